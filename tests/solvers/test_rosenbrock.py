"""The Rosenbrock solver: its order, its use in diffrax, and its sparse factorisation."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bucy
from bucy.engine.tracing.linear_solve import factorized


def forced(t, y, xp=jnp):
    return xp.stack([y[1] * xp.cos(2 * t), -xp.sin(y[0]) - y[1] * y[0] + t])


def solved(field, y0, t1, dt0, **options):
    term = diffrax.ODETerm(lambda t, y, args: field(t, y))
    return diffrax.diffeqsolve(term, bucy.Rosenbrock(), 0.0, t1, dt0, y0, **options).ys


def test_the_order_is_five_and_that_of_the_dense_output_too():
    times = np.linspace(0.013, 2, 41)
    exact = solve_ivp(forced, (0, 2), [1, 0.5], "DOP853", times, args=(np,), rtol=1e-13, atol=1e-14)
    run = lambda dt: solved(forced, jnp.array([1, 0.5]), 2.0, dt, saveat=diffrax.SaveAt(ts=times))
    errors = np.abs(jax.vmap(run)(jnp.array([1 / 16, 1 / 32, 1 / 64])) - exact.y.T).max(axis=2)
    for error in (errors[:, -1], errors.max(axis=1)):
        np.testing.assert_allclose(np.log2(error[:-1] / error[1:]), 5, atol=0.35)


@pytest.mark.slow
def test_diffrax_solves_and_differentiates_a_stiff_pytree():
    def last(k):
        field = lambda t, y: {"a": -k[0] * y["a"], "b": k[0] * y["a"] - k[1] * y["b"]}
        controller = diffrax.PIDController(rtol=1e-8, atol=1e-18)
        return solved(field, {"a": 1.0, "b": 0.0}, 5.0, None, stepsize_controller=controller)["b"][
            0
        ]

    exact = lambda k: k[0] / (k[1] - k[0]) * (jnp.exp(-5 * k[0]) - jnp.exp(-5 * k[1]))
    k = jnp.array([0.3, 1e7])
    for found, wanted in zip(
        jax.value_and_grad(last)(k), jax.value_and_grad(exact)(k), strict=True
    ):
        np.testing.assert_allclose(found, wanted, rtol=1e-6)


@pytest.mark.parametrize("size", [1, 5, 70])
def test_a_solve_and_its_derivative_in_any_units(size):
    rng = np.random.default_rng(size)
    plain, rhs = 2 * size**0.5 * np.eye(size) + rng.normal(size=(size, size)), rng.normal(size=size)
    unit = 10.0 ** rng.uniform(-20, 20, size)
    ours = lambda a, b: (factorized(a * unit[:, None] / unit)(b * unit) / unit)[0]
    theirs = lambda a, b: jnp.linalg.solve(a, b)[0]
    found, wanted = (jax.jit(jax.value_and_grad(f, (0, 1)))(plain, rhs) for f in (ours, theirs))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), found, wanted)


def test_a_vanishing_pivot_fails_a_fixed_step_and_shortens_a_controlled_one(backend):
    rate = 1 / 0.21193756319429014
    model = bucy.Model(lambda t, x, u, p: rate * x, noise=1.0, prior=bucy.Gaussian(1.0, 0.0), t0=0)
    run = lambda **settings: bucy.ExtendedFilter(
        model, solver=bucy.Rosenbrock(), backend=backend, throw=False, **settings
    )(bucy.Samples([1.0], [100.0]))
    assert run(dt=1.0).status == bucy.Status.NOT_FINITE
    np.testing.assert_allclose(run().mean[0, 0], np.exp(rate), rtol=1e-6)
