"""Derivatives of a path in cases where steps that suit the state do not suit its derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bucy

KEY = jax.random.key(0)
T = np.arange(1.0, 6.0)


def known_start(drift, start, diffusion=0.0, **params):
    prior = bucy.Gaussian(start, 0.0)
    return bucy.Model(drift, diffusion, prior=prior, params=params, t0=0.0)


def total(model, t=T):
    """The sum of the last state over the times, as a function of the parameters."""
    return lambda params: bucy.simulate(model.with_params(params), t, key=KEY).x[:, -1].sum()


def chain(t, x, u, p):
    first, second = p["k1"] * x[0], p["k2"] * x[1]
    return jnp.stack([-first, first - second, second])


@pytest.mark.slow
def test_a_short_lived_intermediate():
    def exact(p):
        # This form has no cancellation in the derivative in a large k2.
        slow, fast = (jnp.exp(-p[name] * T) for name in ("k1", "k2"))
        return (1 - slow - p["k1"] * (slow - fast) / (p["k2"] - p["k1"])).sum()

    gradient = jax.grad(total(known_start(chain, [1.0, 0, 0], k1=0.3, k2=1.0)))
    for k2 in (1.0, 100.0, 1e6, 1e9):
        params = {"k1": 0.3, "k2": k2}
        found, wanted = gradient(params), jax.grad(exact)(params)
        assert found["k1"] == pytest.approx(float(wanted["k1"]), rel=1e-5)
        assert found["k2"] == pytest.approx(float(wanted["k2"]), rel=1e-3, abs=0)


@pytest.mark.slow
def test_a_state_at_rest():
    model = known_start(lambda t, x, u, p: p["b"] - p["k"] * (x - 1), 1.0, b=0.0, k=1.0)
    for k in (3.0, 5.0, 20.0):
        found = jax.grad(total(model))({"b": 0.0, "k": k})["b"]
        assert found == pytest.approx((1 - np.exp(-k * T)).sum() / k, rel=1e-5)


@pytest.mark.slow
def test_a_term_that_is_off_and_the_path_stays_the_same():
    w, t = 2 * np.pi / 1.1, 4 * T
    drift = lambda t, x, u, p: -0.02 * x + p["a"] * jnp.sin(w * t)
    function = total(known_start(drift, 1.0, 0.05, a=0.0), t)
    value, gradient = jax.value_and_grad(function)({"a": 0.0})
    response = ((np.exp(1j * w * t) - np.exp(-0.02 * t)) / (0.02 + 1j * w)).imag
    assert gradient["a"] == pytest.approx(response.sum(), rel=1e-4)
    assert value == pytest.approx(float(function({"a": 0.0})), rel=1e-8)


@pytest.mark.slow
def test_a_root_at_zero():
    drift = lambda t, x, u, p: jnp.stack([p["feed"], -p["k"] * x[1] * jnp.sqrt(x[0])])
    params = {"feed": 0.5, "k": 0.3}
    exact = lambda p: jnp.exp(-p["k"] * p["feed"] ** 0.5 * T**1.5 / 1.5).sum()
    found = jax.value_and_grad(total(known_start(drift, [0.0, 1.0], **params)))(params)
    wanted = jax.value_and_grad(exact)(params)
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(wanted), rtol=1e-5)


@pytest.mark.slow
def test_a_noisy_tank_that_runs_empty():
    drift = lambda t, x, u, p: -p["k"] * jnp.sqrt(jnp.maximum(x, 0))
    model = known_start(drift, 1.0, 0.02, k=1.0)
    path = lambda k: bucy.simulate(model.with_params({"k": k}), T, key=KEY).x[:, 0]
    level, pull = jax.vjp(path, 1.0)
    assert abs(level[-1]) < 0.15 and np.isfinite(pull(jnp.ones(5))).all()
    # Without noise the level is (1 - k t / 2)², whose derivative at t = 1 is -1/2.
    assert pull(jnp.eye(5)[0])[0] == pytest.approx(-0.5, abs=0.03)
