"""The peer for stiff kinetics: CVODES through CasADi, with forward sensitivities.

Each function returns a call with no arguments, which gives the log-likelihood and its gradient in
the logarithms of all the constants.
"""

import casadi
import numpy as np

_OPTIONS = {"abstol": 1e-16, "max_num_steps": 100_000, "disable_internal_warnings": True}


def ode(problem, t, y, reltol=1e-8):
    """One integration through all the times."""
    x, logs, rates = _symbols(problem)
    equation, options = {"x": x, "p": logs, "ode": rates}, _OPTIONS | {"reltol": reltol}
    flow = casadi.integrator("flow", "cvodes", equation, 0, t, options)

    def log_likelihood(logs):
        path = flow(x0=problem.start, p=logs)["xf"][list(problem.measured), :]
        noise = np.array(problem.noise)
        scores = casadi.diag(1 / noise) @ (path - y.T)
        return -casadi.sumsqr(scores) / 2 - len(t) * np.log(np.sqrt(2 * np.pi) * noise).sum()

    return _with_gradient(log_likelihood, problem)


def extended_filter(problem, t, y, level, reltol=1e-7):
    """The moment equations for the diffusion `level * x`, with a Kalman update at each time."""
    x, logs, rates = _symbols(problem)
    n, seen = x.numel(), list(problem.measured)
    lower = casadi.SX.sym("lower", casadi.Sparsity.lower(n))
    pack = lambda mean, cov: casadi.vertcat(mean, casadi.tril(casadi.densify(cov)).nz[:])
    belief, cov, span = casadi.vertcat(x, lower.nz[:]), casadi.tril2symm(lower), casadi.SX.sym("h")
    spread = casadi.jacobian(rates, x) @ cov
    field = span * pack(rates, spread + spread.T + casadi.diag((level * x) ** 2))
    equation = {"x": belief, "p": casadi.vertcat(logs, span), "ode": field}
    flow = casadi.integrator("flow", "cvodes", equation, 0, 1, _OPTIONS | {"reltol": reltol})

    reading, mean, density = casadi.SX.sym("y", len(seen)), x, 0
    for channel, (state, noise) in enumerate(zip(seen, problem.noise, strict=True)):
        variance, innovation = cov[state, state] + noise**2, reading[channel] - mean[state]
        density -= (innovation**2 / variance + casadi.log(2 * np.pi * variance)) / 2
        gain = cov[:, state] / variance
        mean, cov = mean + gain * innovation, cov - gain @ cov[state, :]
    update = casadi.Function("update", [belief, reading], [pack(mean, cov), density])

    def log_likelihood(logs):
        belief, total = np.pad(problem.start, (0, lower.nnz())), 0
        for span, row in zip(np.diff(t, prepend=0), y, strict=True):
            belief, density = update(flow(x0=belief, p=casadi.vertcat(logs, span))["xf"], row)
            total += density
        return total

    return _with_gradient(log_likelihood, problem)


def _symbols(problem):
    x, logs = casadi.SX.sym("x", len(problem.start)), casadi.SX.sym("k", len(problem.constants))
    return x, logs, casadi.vertcat(*problem.rates(x, casadi.exp(logs)))


def _with_gradient(log_likelihood, problem):
    point = np.log(problem.constants)
    logs = casadi.MX.sym("k", point.size)
    value = log_likelihood(logs)
    gradient = casadi.jtimes(value, logs, casadi.DM(np.eye(point.size)))
    function = casadi.Function("both", [logs], [casadi.horzcat(value, gradient)])
    return lambda: function(point).full().ravel()
