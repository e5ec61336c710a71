"""Simulation against diffrax, with the same method and steps on both sides."""

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import workloads
from measure import best_times, speedup

import bucy

METHODS = {"Euler": diffrax.Euler(), "Heun": diffrax.Heun()}


def theirs(problem, solver):
    """A path and its readings. `UnsafeBrownianPath` is diffrax's fastest source of noise."""
    model, prior = problem.model, problem.model.initial_law()
    drift = diffrax.ODETerm(lambda t, x, p: model.drift(t, x, jnp.zeros(0), p))

    def path(params, t, key):
        keys, shape = jax.random.split(key, 3), prior.mean.shape
        noise = diffrax.UnsafeBrownianPath(shape, keys[0])
        scale = lambda t, x, p: lineax.DiagonalLinearOperator(jnp.full(shape, model.diffusion))
        x = diffrax.diffeqsolve(
            diffrax.MultiTerm(drift, diffrax.ControlTerm(scale, noise)),
            solver,
            t[0],
            t[-1],
            None,
            prior.mean + jnp.sqrt(jnp.diag(prior.cov)) * jax.random.normal(keys[1], shape),
            params,
            saveat=diffrax.SaveAt(t0=True, steps=True),
            stepsize_controller=diffrax.StepTo(t),
            adjoint=diffrax.ForwardMode(),
            max_steps=len(t) - 1,
        ).ys
        return x + model.noise * jax.random.normal(keys[2], x.shape)

    return path


def against_diffrax(paths=256, methods=METHODS):
    problem = workloads.terpolymer()
    for name in methods:
        solver = METHODS[name]

        def ours(params, t, key, solver=solver):
            model = problem.model.with_params(params)
            return bucy.simulate(model, t, key=key, solver=solver, dt=problem.dt).data.y

        pair = ours, theirs(problem, solver)
        batched = [jax.vmap(function, (None, None, 0)) for function in pair]
        keys = jax.random.split(jax.random.key(0), paths)
        one, many = (
            [_call(function, problem, key) for function in functions]
            for functions, key in ((pair, keys[0]), (batched, keys))
        )
        mine, other = (np.asarray(work())[:, 100:] for work in many)
        for moment in (np.mean, np.std):
            found, expected = moment(mine, (0, 1)), moment(other, (0, 1))
            np.testing.assert_allclose(found, expected, 0.05, err_msg="not the same work")
        yield speedup(f"{name}, one path", *best_times(*one))
        yield speedup(f"{name}, {paths} paths", *best_times(*many))


def _call(function, problem, key):
    compiled, arguments = jax.jit(function), jax.device_put((problem.model.params, problem.t, key))
    return lambda: jax.block_until_ready(compiled(*arguments))


PARTS = {"simulation": against_diffrax}
