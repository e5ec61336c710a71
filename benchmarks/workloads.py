"""The models, the records and the four jobs that the benchmarks time."""

import pathlib
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import bucy

jax.config.update("jax_enable_x64", True)

JOBS = {
    "W1": "Likelihood",
    "W2": "Gradient",
    "W3": "256 likelihoods",
    "W4": "Gradient of 32 records",
}


class Problem(NamedTuple):
    model: bucy.Model
    t: np.ndarray
    y: np.ndarray
    dt: float


def terpolymer():
    path = pathlib.Path(__file__).parents[1] / "tests" / "data" / "terpolymer_run.csv"
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    return Problem(bucy.catalog.terpolymer(0.05, 0.05, feeds=1.0), table[:, 0], table[:, 1:], 0.02)


def lorenz63():
    def drift(t, x, u, p):
        rates = (p["sigma"] * (x[1] - x[0]), x[0] * (p["rho"] - x[2]) - x[1])
        return jnp.stack([*rates, x[0] * x[1] - p["beta"] * x[2]])

    return _simulated(drift, [1.0, 1.0, 20.0], {"sigma": 10.0, "rho": 28.0, "beta": 8 / 3})


def lorenz96(states=40, samples=500):
    def drift(t, x, u, p):
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + p["forcing"]

    return _simulated(drift, 3 * np.sin(np.arange(states) ** 2), {"forcing": 8.0}, samples=samples)


def dense(states=20, samples=500):
    """Every state acts on every other, and all the weights are parameters."""
    drift = lambda t, x, u, p: p["weights"] @ jnp.tanh(x) - 0.5 * x
    params = {"weights": np.random.default_rng(0).normal(size=(states, states)) / states**0.5}
    return _simulated(drift, np.sin(np.arange(states) ** 2), params, samples=samples)


def network(width=64, samples=500):
    drift = lambda t, x, u, p: p["out"] @ jnp.tanh(p["hidden"] @ jnp.tanh(p["in"] @ x)) - x
    shapes, random = (
        {"in": (width, 2), "hidden": (width, width), "out": (2, width)},
        np.random.default_rng(0),
    )
    params = {name: random.normal(size=shape) / shape[1] ** 0.5 for name, shape in shapes.items()}
    return _simulated(drift, [1.0, 1.0], params, samples=samples)


def _simulated(drift, start, params, dt=0.01, samples=500):
    model = bucy.Model(drift, 0.5, noise=1.0, prior=bucy.Gaussian(start, 1.0), params=params)
    t = dt * np.arange(samples)
    return Problem(model, t, np.asarray(bucy.simulate(model, t, key=jax.random.key(0)).data.y), dt)


def heun(dt):
    return {} if dt is None else {"solver": diffrax.Heun(), "dt": dt}


def ours(model, dt=None, kind=bucy.ExtendedFilter, **settings):
    """A function of `(params, t, y)`: with one Heun step per interval of `dt`, or the defaults."""
    flt = kind(model, **heun(dt), **settings)
    return lambda params, t, y: flt.with_params(params).log_likelihood(bucy.Samples(t, y))


def records(problem, count):
    """Different records: the problem's own, each with a little more noise."""
    jitter = np.random.default_rng(0).normal(size=(count, *problem.y.shape))
    return problem.y + 0.2 * float(problem.model.noise) * jitter


def job(name, log_likelihood, problem):
    """One of W1 to W4, as a call with no arguments. Data and parameters are not constants in it."""
    batch = jax.vmap(log_likelihood, (None, None, 0))
    function, y = {
        "W1": lambda: (log_likelihood, problem.y),
        "W2": lambda: (jax.value_and_grad(log_likelihood), problem.y),
        "W3": lambda: (batch, records(problem, 256)),
        "W4": lambda: (jax.grad(lambda *a: batch(*a).sum()), records(problem, 32)),
    }[name]()
    compiled, arguments = jax.jit(function), jax.device_put((problem.model.params, problem.t, y))
    return lambda: jax.block_until_ready(compiled(*arguments))
