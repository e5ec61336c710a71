"""Each remedy in the message of a failed simulation cures that failure."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.paths import SCALAR

import bucy

KEY = jax.random.key(0)
T = [0.0, 1.0, 2.0]
DECAY = SCALAR.with_params({"c1": -1.0, "start": 1.0})


def fails(message, model, **options):
    with pytest.raises(bucy.FilterError, match=message):
        bucy.simulate(model, T, key=KEY, **options)


def end(model, **options):
    return float(bucy.simulate(model, T, key=KEY, **options).x[-1, 0])


def test_a_smaller_dt_or_none():
    model = SCALAR.with_params({"c3": -100.0, "start": 1.0})
    fails("smaller dt, or none", model, dt=1.0)
    for dt in (1e-3, None):
        assert end(model, dt=dt) == pytest.approx(401**-0.5, rel=1e-6)


def test_a_larger_dt():
    fails("Raise dt or max_steps", DECAY, dt=1e-6)
    assert end(DECAY, dt=1e-2) == pytest.approx(np.exp(-2))


def test_a_larger_max_dt_or_more_steps():
    options = {"solver": diffrax.Tsit5(), "max_dt": 8e-6}
    fails("Raise max_dt or max_steps", DECAY, **options)
    for remedy in ({"max_dt": 1e-2}, {"max_steps": 200_000}):
        assert end(DECAY, **options | remedy) == pytest.approx(np.exp(-2))


def test_a_guard_under_a_root():
    fails("NaN.*jnp.maximum", SCALAR.with_params({"c0": -3.0, "bare": 1e-4, "start": 1.0}))
    guarded = SCALAR.with_params({"c0": -3.0, "root": 1e-2, "start": 1.0})
    assert end(guarded) == pytest.approx(-5, abs=0.05)


@pytest.mark.slow
def test_the_stiff_solver_inside_jit():
    model = SCALAR.with_params({"c0": 1e7, "c1": -1e7, "b0": 1.0})
    run = lambda **options: jax.jit(lambda key: bucy.simulate(model, T, key=key, **options).x)(KEY)
    with pytest.raises(Exception, match=r"pass solver=bucy.Rosenbrock\(\)"):
        run().block_until_ready()
    assert run(solver=bucy.Rosenbrock())[-1, 0] == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_less_noise_on_a_fast_state():
    model = SCALAR.with_params({"c0": 1e7, "c3": -1e7, "start": 1.0})
    fails("less noise", model.with_params({"b0": 3e3}))
    assert end(model.with_params({"b0": 1e-3})) == pytest.approx(1, abs=1e-5)


def test_a_prior_within_its_range():
    prior = lambda p: bucy.Gaussian(jnp.zeros(2), jnp.array([[1, p["r"]], [p["r"], 1]]))
    model = bucy.Model(lambda t, x, u, p: -x, prior=prior, params={"r": 0.5})
    status = lambda r: bucy.simulate(model.with_params({"r": r}), T, key=KEY, throw=False).status
    assert jax.vmap(status)(jnp.array([1.1, 0.9])).tolist() == [bucy.Status.BAD_PRIOR, 0]
