"""The peer for one small model: its extended filter as CasADi's generated C.

The step is an `SX` function with one Heun step, scalar updates and one triangle of the covariance.
It is folded over the record, differentiated in reverse, and built with `gcc -O3 -march=native`.
"""

import pathlib
import subprocess

import casadi
import numpy as np

from bucy.catalog.basin.model import RATE_CONSTANTS


def reactor_drift(x, k):
    m1, m2, m3, catalyst, p, q, r = (x[i] for i in range(7))
    start_1, start_2 = k["K_L1"] * (m1 * catalyst), k["K_L2"] * (m2 * catalyst)
    p1, p2, p3 = k["K_11"] * (m1 * p), k["K_12"] * (m2 * p), k["K_13"] * (m3 * p)
    q1, q2, r1 = k["K_21"] * (m1 * q), k["K_22"] * (m2 * q), k["K_31"] * (m1 * r)
    starts, growth_1, growth_2 = start_1 + start_2, p1 + q1 + r1, p2 + q2
    feeds = [1 - start_1 - growth_1, 1 - start_2 - growth_2, 1 - p3]
    chains = [
        1 - k["K_d"] * catalyst - starts,
        start_1 + q1 + r1 - p2 - p3 - k["K_t1"] * p,
        start_2 + p2 - q1 - k["K_t2"] * q,
        p3 - r1 - k["K_t3"] * r,
    ]
    return casadi.vertcat(*feeds, *chains, starts + growth_1, starts + growth_2, starts + p3) - x


def _step(model, n):
    """From the log-likelihood, the mean and the triangle to the same, one sample later."""
    upper, sym = list(zip(*np.triu_indices(n), strict=True)), casadi.SX.sym
    state, event = sym("state", 1 + n + len(upper)), sym("event", 1 + n + len(RATE_CONSTANTS))
    constants = dict(zip(RATE_CONSTANTS, casadi.vertsplit(event[1 + n :]), strict=True))
    x = sym("x", n)
    drift = reactor_drift(x, constants)
    tangent = casadi.Function("tangent", [x, event], [drift, casadi.jacobian(drift, x)])

    def whole(triangle):
        cov = casadi.SX(n, n)
        for k, (i, j) in enumerate(upper):
            cov[i, j] = cov[j, i] = triangle[k]
        return cov

    def rate(z):
        value, slope = tangent(z[:n], event)
        flow, noise = slope @ whole(z[n:]), float(model.diffusion) ** 2
        return casadi.vertcat(
            value, *(flow[i, j] + flow[j, i] + noise * (i == j) for i, j in upper)
        )

    total, z, first = state[0], state[1:], rate(state[1:])
    z = z + event[0] / 2 * (first + rate(z + event[0] * first))
    mean, triangle = z[:n], z[n:]
    for channel in range(n):
        cross = whole(triangle)[:, channel]
        spread, surprise = (
            cross[channel] + float(model.noise) ** 2,
            event[1 + channel] - mean[channel],
        )
        inverse = 1 / spread
        gain = cross * inverse
        mean = mean + gain * surprise
        triangle = triangle - casadi.vertcat(*(gain[i] * cross[j] for i, j in upper))
        total -= (surprise * surprise * inverse + casadi.log(spread) + np.log(2 * np.pi)) / 2
    after = casadi.vertcat(total, mean, triangle)
    return casadi.Function("step", [state, event], [after], {"cse": True})


def reactor_jobs(problem, folder):
    """W1 and W2 as calls with no arguments, which give the log-likelihood and then any gradient."""
    prior, (samples, n) = problem.model.initial_law(), problem.y.shape
    start = np.hstack([0, prior.mean, np.asarray(prior.cov)[np.triu_indices(n)]])
    k, record = casadi.MX.sym("k", len(RATE_CONSTANTS)), casadi.MX.sym("record", 1 + n, samples)
    events = casadi.vertcat(record, casadi.repmat(k, 1, samples))
    total = _step(problem.model, n).fold(samples)(start, events)[0]
    results = {"W1": total, "W2": casadi.vertcat(total, casadi.gradient(total, k))}
    generator = casadi.CodeGenerator("reactor.c")
    for name, result in results.items():
        generator.add(casadi.Function(name, [k, record], [result]))
    source, library = generator.generate(f"{folder}/"), str(pathlib.Path(folder, "reactor.so"))
    flags = ["-O3", "-march=native", "-shared", "-fPIC"]
    subprocess.run(["gcc", *flags, source, "-o", library, "-lm"], check=True)
    arguments = [
        np.array([problem.model.params[name] for name in RATE_CONSTANTS], float),
        np.column_stack([np.diff(problem.t, prepend=problem.t[0]), problem.y]).ravel(),
    ]
    return {name: _call(casadi.external(name, library), arguments) for name in results}


def _call(function, arguments):
    """CasADi's buffers spare the conversion of the arguments at each call."""
    (buffer, evaluate), result = function.buffer(), np.zeros(function.nnz_out(0))
    for k, argument in enumerate(arguments):
        buffer.set_arg(k, memoryview(argument))
    buffer.set_res(0, memoryview(result))

    def call(alive=(function, buffer, arguments)):
        evaluate()
        return result

    return call
