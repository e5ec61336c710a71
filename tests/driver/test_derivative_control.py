"""Steps that suit the solution may be too long for its derivative. These are such cases."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from support.filters import for_a_solver, ode, slow, xla_is_slow

import bucy

T = np.arange(1.0, 11.0)


def slope(flt, data, name):
    """The log-likelihood's derivative in one parameter, as a function of them all."""
    gradient = jax.jit(jax.grad(lambda p: flt.with_params(p).log_likelihood(data)))
    return lambda **params: gradient(params)[name]


@xla_is_slow
def test_a_short_lived_intermediate(backend):
    @for_a_solver
    def drift(t, x, u, p):
        return jnp.stack([-p["a"] * x[0], p["a"] * x[0] - p["b"] * x[1], p["b"] * x[1]])

    product = lambda a, b: 1 - (b * jnp.exp(-a * T) - a * jnp.exp(-b * T)) / (b - a)
    y = product(0.33, 50.0)
    exact = jax.grad(lambda p: -0.5 * jnp.sum(((y - product(**p)) / 0.01) ** 2))
    sensor, params = lambda t, x, u, p: x[2], {"a": 0.3, "b": 1.0}
    model = ode(drift, np.array([1.0, 0, 0]), sensor=sensor, noise=0.01, params=params)
    flt, data = bucy.ExtendedFilter(model, backend=backend), bucy.Samples(T, y)
    gradient = jax.jit(jax.grad(lambda p: flt.with_params(p).log_likelihood(data)))
    for b in 10.0 ** np.arange(10):
        point = {"a": 0.3, "b": b}
        assert_allclose(*(jax.tree.leaves(f(point)) for f in (gradient, exact)), rtol=1e-3)


@xla_is_slow
@pytest.mark.parametrize(("level", "diffusion"), [(1.0, 0.0), (1.0, 1e-6), slow(0.0, 0.0)])
def test_a_state_at_rest(level, diffusion, backend):
    drift = for_a_solver(lambda t, x, u, p: p["b"] - p["k"] * (x - level))
    model = ode(drift, level, diffusion=diffusion, noise=0.1, params={"b": 0.0, "k": 1.0})
    data = bucy.Samples(T[:5], np.full(5, level + 0.05))
    found = slope(bucy.ExtendedFilter(model, backend=backend), data, "b")
    for k in (3.0, 5.0, 20.0):
        assert_allclose(found(b=0.0, k=k), np.sum(5 * (1 - np.exp(-k * T[:5])) / k), rtol=1e-4)


@xla_is_slow
@pytest.mark.parametrize(("diffusion", "unit"), [(0.05, 1.0), slow(0.0, 1e-9)])
def test_a_term_that_is_off(diffusion, unit, backend):
    drift = lambda t, x, u, p: -0.02 * x + p["a"] * jnp.sin(2 * np.pi * t / 1.1)
    model = ode(drift, unit, diffusion=diffusion * unit, noise=0.1 * unit, params={"a": 0.0})
    t, w = 4 * T, 2 * np.pi / 1.1
    y = 1 + 0.2 * np.sin(T)
    response = (0.02 * np.sin(w * t) - w * np.cos(w * t) + w * np.exp(-0.02 * t)) / (0.02**2 + w**2)
    apart, together = np.abs(t - t[:, None]), t + t[:, None]
    cov = diffusion**2 / 0.04 * (np.exp(-0.02 * apart) - np.exp(-0.02 * together))
    exact = response @ np.linalg.solve(cov + 0.01 * np.eye(10), y - np.exp(-0.02 * t)) / unit
    flt = bucy.ExtendedFilter(model, backend=backend)
    assert_allclose(slope(flt, bucy.Samples(t, y * unit), "a")(a=0.0), exact, rtol=1e-3)


def test_an_input_that_is_off_in_forward_mode():
    drift = for_a_solver(lambda t, x, u, p: p["gain"] * u - 30 * (x - 293.15))
    flt = bucy.ExtendedFilter(ode(drift, 293.15, params={"gain": 0.0}))
    data = bucy.Samples(T / 10, np.full(10, 293.0), bucy.Inputs([0.0], [2.0]))
    found = jax.jacfwd(lambda gain: flt.with_params({"gain": gain})(data).mean[:, 0])(0.0)
    assert_allclose(found, 2 / 30 * (1 - np.exp(-3 * T)), rtol=1e-4)


@xla_is_slow
def test_a_root_at_zero(backend):
    drift = lambda t, x, u, p: jnp.stack([p["feed"], -p["k"] * x[1] * jnp.sqrt(x[0])])
    params = {"feed": 0.5, "k": 0.3}
    model = ode(drift, np.array([0.0, 1]), sensor=lambda t, x, u, p: x[1], params=params)
    monomer = lambda feed, k: jnp.exp(-k * jnp.sqrt(feed) * T**1.5 / 1.5)
    flt, data = bucy.ExtendedFilter(model, backend=backend), bucy.Samples(T, np.full(10, 0.5))
    assert_allclose(flt(data).mean[:, 1], monomer(**params), rtol=1e-5)
    found = jax.grad(lambda p: flt.with_params(p).log_likelihood(data))(params)
    exact = jax.grad(lambda p: -0.5 * jnp.sum((0.5 - monomer(**p)) ** 2))(params)
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(exact), rtol=1e-4)


@pytest.mark.slow
def test_a_relaxation_oscillation():
    field = lambda x, mu: [x[1], mu * (1 - x[0] ** 2) * x[1] - x[0]]
    t = np.linspace(0, 3000, 31)
    options = {"rtol": 1e-13, "atol": 1e-14, "mxstep": 10**6}
    path = lambda mu: integrate.odeint(lambda x, _: field(x, mu), [2.0, 0], t, **options)[1:, 0]
    y = path(1000.0) + 0.03 * np.random.default_rng(0).normal(size=30)
    score = lambda mu: stats.norm.logpdf(y, path(mu), 0.03).sum()
    model = ode(
        lambda t, x, u, p: jnp.stack(field(x, p["mu"])),
        np.array([2.0, 0]),
        sensor=lambda t, x, u, p: x[0],
        noise=0.03,
        params={"mu": 1000.0},
    )
    found = slope(bucy.ExtendedFilter(model), bucy.Samples(t[1:], y), "mu")(mu=1000.0)
    assert_allclose(found, (score(1000.001) - score(999.999)) / 0.002, rtol=1e-3)
