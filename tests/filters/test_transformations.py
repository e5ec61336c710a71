"""Every public filter under `jit`, `grad` and `vmap`, and as a copy."""

import copy
import pickle

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.filters import slow

import bucy

T = 0.1 * np.arange(4)
Y = np.array([[0.3, 0.1, np.nan, 0.4], [-0.2, 0.0, 0.5, 0.2]])
RATES = {("a", "b"): 0.5, ("b", "a"): 1.0}
FILTERS = sorted(
    name
    for name in bucy.__all__
    if name.endswith("Filter") and name not in ("AbstractFilter", "GaussianFilter")
)


_LIKE_OTHERS = ("KalmanFilter", "UnscentedFilter", "SimplifiedIMMFilter", "LinearGainFilter")


def drift(t, x, u, p):
    return p["feed"] - x


def sensor(t, x, u, p):
    return p["gain"] * x[-1]


def model_for(name):
    params = {"feed": 0.2, "gain": 1.0}
    plain = bucy.Model(drift, 0.5, sensor, 0.5, bucy.Gaussian(0.1, 0.2), params=params)
    if name == "WonhamFilter":
        return bucy.MarkovChain(("a", "b"), sensor, 0.5, rates=RATES, params=params)
    if "IMM" in name or name in ("SwitchingMomentFilter", "EquivalentKalmanFilter"):
        modes = {"a": plain, "b": plain.with_params({"feed": -0.5})}
        return bucy.SwitchingModel(modes, rates=RATES, per_mode=["feed"])
    return plain


OPTIONS = {
    "GridFilter": {"points": 41},
    # Without resampling the likelihood is smooth, so differences can check its gradient.
    "ParticleFilter": {"particles": 20, "key": jax.random.key(0), "resample_below": 0.0},
    "EnsembleFilter": {"members": 20, "key": jax.random.key(0)},
}


def build(name, backend):
    # Euler's method compiles soonest, and the transformations are the same for any solver.
    settings = {"solver": diffrax.Euler(), "dt": 0.05, "backend": backend}
    return getattr(bucy, name)(model_for(name), **settings, **OPTIONS.get(name, {}))


def record(name, y):
    is_continuous = name in ("ConstantGainFilter", "LinearGainFilter")
    return bucy.Increments(T, 0.1 * y[1:]) if is_continuous else bucy.Samples(T, y)


def cases():
    yield "ExtendedFilter", "native"
    yield slow("ParticleFilter", "xla")
    yield slow("ExtendedFilter", "xla")
    for name in FILTERS:
        if name not in ("ExtendedFilter", "ParticleFilter"):
            yield slow(name, "xla" if name in ("GridFilter", "EnsembleFilter") else "native")


@pytest.mark.parametrize(("name", "backend"), list(cases()))
def test_transformations_and_copies_agree_with_plain_calls(name, backend):
    flt, gains = build(name, backend), jnp.array([1.0, 1.2])

    def score(gain, y, flt=flt):
        return flt.with_params({"gain": gain}).log_likelihood(record(name, y), throw=False)

    @jax.jit
    def transformed(gains, ys):
        over_data = jax.vmap(score, (None, 0))(gains[0], ys)
        return over_data, jax.vmap(jax.value_and_grad(score), (0, None))(gains, ys[0])

    over_data, (over_gains, slopes) = transformed(gains, Y)
    assert_allclose(over_data, [score(1.0, y) for y in Y], rtol=1e-10)
    assert_allclose(over_gains, [score(gain, Y[0]) for gain in gains], rtol=1e-10)
    central = [(score(g + 1e-5, Y[0]) - score(g - 1e-5, Y[0])) / 2e-5 for g in gains]
    assert_allclose(slopes, central, rtol=1e-6)
    for other in (copy.deepcopy(flt), pickle.loads(pickle.dumps(flt))):
        assert score(1.0, Y[0], other) == score(1.0, Y[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", sorted({*FILTERS} - {"ParticleFilter", "EnsembleFilter", *_LIKE_OTHERS})
)
def test_the_stiff_solver_agrees_with_an_explicit_one(name):
    flt = build(name, "auto").replace(solver=diffrax.Tsit5(), dt=None, rtol=1e-10)
    data = record(name, Y[0])

    def score(gain, flt):
        return flt.with_params(
            dict.fromkeys({"gain", "feed", "feed_a"} & set(flt.model.params), gain)
        ).log_likelihood(data)

    stiff = flt.replace(solver=bucy.Rosenbrock(), rtol=None)
    value, slope = jax.value_and_grad(score)(1.0, stiff)
    assert_allclose(value, score(1.0, flt), rtol=1e-5)
    assert_allclose(slope, (score(1.0001, flt) - score(0.9999, flt)) / 2e-4, rtol=1e-3)


@pytest.mark.slow
def test_a_particle_filter_fits_several_records():
    flt = build("ParticleFilter", "xla")
    records = [bucy.Samples(T, y) for y in Y]
    result = bucy.fit(flt, records, free=["gain"])
    total = sum(result.filter.log_likelihood(data) for data in records)
    assert_allclose(result.log_likelihood, total, rtol=1e-10)
