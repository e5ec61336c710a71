"""A filter that does not integrate the sensor says when an increment is too long for it."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bucy
from bucy.driver.long_increments import warn_of_long_increments

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("error:.*constant within an increment")
warns = lambda match="": pytest.warns(UserWarning, match=f"constant within an increment.*{match}")


def relaxing(t, x, u, p):
    return -p["k"] * x


MODEL = bucy.Model(relaxing, 1.0, None, 0.05, bucy.Gaussian(0.0, 0.5), params={"k": 1.0})
RATES = {("a", "b"): 0.5, ("b", "a"): 0.5}


def record(span, count=4):
    return bucy.Increments(span * np.arange(count + 1), np.full(count, 0.1 * span))


def chain():
    level = lambda t, x, u, p: x[1]
    return bucy.WonhamFilter(bucy.MarkovChain(("a", "b"), level, 0.1, rates=RATES))


def grid(*arguments, **options):
    return bucy.GridFilter(MODEL.replace(*arguments, **options))


CANNOT = {
    "grid": grid,
    "particle": lambda: bucy.ParticleFilter(MODEL, key=KEY),
    "modes": lambda: bucy.IMMFilter(bucy.SwitchingModel({"a": MODEL, "b": MODEL}, rates=RATES)),
    "chain": chain,
    "gain": lambda: bucy.ConstantGainFilter(MODEL),
    "Euler": lambda: bucy.KalmanFilter(MODEL, solver=diffrax.Euler(), dt=0.01),
    "sde": lambda: bucy.KalmanFilter(MODEL, scheme="sde"),
    "seasons": lambda: grid(diffusion=0.0, sensor=lambda t, x, u, p: x + jnp.sin(4 * t)),
    "a square": lambda: grid(sensor=lambda t, x, u, p: x * x),
}


@pytest.mark.parametrize("name", CANNOT)
def test_long_increments_warn_and_shorter_ones_do_not(name):
    flt = CANNOT[name]()
    with warns("length 1 .*shorter increments"):
        warn_of_long_increments(flt, record(1.0))
    warn_of_long_increments(flt, record(0.01))


def test_a_long_gap_with_nothing_seen_is_no_fault():
    warn_of_long_increments(grid(), bucy.Increments([0, 0.01, 5, 5.01, 5.02], [0, np.nan, 0, 0]))


@pytest.mark.slow
def test_a_call_warns_even_under_jit_and_a_gaussian_filter_is_the_cure():
    flt, data = bucy.KalmanFilter(MODEL, scheme="midpoint"), record(1.0)
    with warns("Gaussian filter"):
        plain = flt.log_likelihood(data)
    with warns():
        assert jax.jit(flt.log_likelihood)(data) == plain
    assert abs(bucy.ExtendedFilter(MODEL).log_likelihood(data) - plain) > 0.1


@pytest.mark.slow
def test_a_fit_and_a_study_warn():
    flt = bucy.KalmanFilter(MODEL, scheme="midpoint")
    data = bucy.simulate(MODEL, np.arange(50.0), key=KEY, kind="increments").data
    with warns():
        bucy.fit(flt, data)
    with warns():
        bucy.monte_carlo({"f": flt}, MODEL, data.t, runs=2, key=KEY, kind="increments")


@pytest.mark.slow
def test_the_midpoint_scheme_cures_a_vague_prior_in_float32():
    vague = lambda: bucy.Model(relaxing, 1.0, None, 0.05, bucy.Gaussian(0.0, 1e8), params={"k": 1})
    double = bucy.KalmanFilter(vague()).log_likelihood(record(0.01))
    with jax.enable_x64(False):
        flt = bucy.KalmanFilter(vague())
        with pytest.raises(Exception, match='jax_enable_x64.*scheme="midpoint"'):
            jax.jit(flt.log_likelihood)(record(0.01)).block_until_ready()
        single = jax.jit(flt.replace(scheme="midpoint").log_likelihood)(record(0.01))
        assert flt.log_likelihood(record(0.01)) == single
        slope = jax.grad(lambda k: flt.with_params({"k": k}).log_likelihood(record(0.01)))
        assert np.isfinite(slope(1.0))
        data = bucy.simulate(MODEL, 0.01 * np.arange(2000), key=KEY, kind="increments").data
        fitted = bucy.fit(flt, data)
        assert fitted.converged and abs(fitted.params["k"] - 1) < 3 * fitted.stderr["k"]
        with warns():
            flt.log_likelihood(record(1.0))
    assert_allclose(single, double, atol=0.02)
