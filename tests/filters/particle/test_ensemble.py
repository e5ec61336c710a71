"""The ensemble Kalman filter against the Kalman filter, and on Lorenz's model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support.lorenz import error_of, lorenz_96

import bucy
from bucy.filters.particle.brownian import bridged

slow = pytest.mark.slow
KEY = jax.random.key(0)
MODEL = bucy.Model(
    drift=lambda t, x, u, p: jnp.array([x[1], -p["k"] * x[0] - 0.5 * x[1]]),
    diffusion=lambda t, x, u, p: jnp.array([0.1, p["q"]]),
    noise=[[0.3, 0.0], [0.2, 0.4]],
    prior=bucy.Gaussian([1.0, 0.0], [[1.0, 0.3], [0.3, 0.5]]),
    params={"k": bucy.positive(2.0), "q": bucy.positive(0.6)},
)


def record(**more):
    rng = np.random.default_rng(0)
    y = 0.6 * rng.normal(size=(12, 2))
    y[3, 0] = y[7] = np.nan
    return bucy.Samples(np.cumsum(rng.uniform(0.1, 1.0, 12)), y, **more)


@slow
def test_without_diffusion_a_few_members_are_the_kalman_filter():
    model, data = MODEL.replace(diffusion=0.0), record(sd=0.2, doses=bucy.Doses(2.0, [1.0, 0.0]))
    found, exact = (
        bucy.EnsembleFilter(model, 3, key=KEY, inflation=1)(data),
        bucy.KalmanFilter(model)(data),
    )
    np.testing.assert_allclose(found.mean, exact.mean, atol=2e-3)
    np.testing.assert_allclose(found.cov, exact.cov, atol=2e-4)
    assert found.log_likelihood == pytest.approx(float(exact.log_likelihood), abs=0.02)


@slow
def test_it_converges_to_the_kalman_filter():
    exact, errors = bucy.KalmanFilter(MODEL)(record()), []
    for members in (40, 4000):
        found = bucy.EnsembleFilter(MODEL, members, key=KEY)(record())
        errors.append(np.sqrt(np.mean(((found.mean - exact.mean) / exact.std) ** 2)))
    assert errors[1] < min(0.03, errors[0] / 4)
    # Four standard errors of the deviation of a sample.
    np.testing.assert_allclose(found.std, exact.std, rtol=4 / (2 * 4000) ** 0.5)
    assert found.log_likelihood == pytest.approx(float(exact.log_likelihood), abs=0.3)


@slow
def test_the_gradient_for_a_key_matches_differences():
    flt, data = bucy.EnsembleFilter(MODEL, 30, key=KEY), record()
    score = jax.jit(jax.value_and_grad(lambda p: flt.with_params(p).log_likelihood(data)))
    params = flt.model.params
    for name, slope in score(params)[1].items():
        ahead, behind = (score(params | {name: params[name] + h})[0] for h in (1e-6, -1e-6))
        assert float(slope) == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-5)


def test_halves_of_a_part_are_independent_and_add_up_to_it():
    part = jax.jit(lambda done, share: bridged(KEY, done, share, 4000)[0] * share**0.5)
    parts = np.array([part(0.5, 0.25), part(0.75, 0.125), part(0.875, 0.125), part(0.0, 0.5)])
    np.testing.assert_allclose(parts.sum(axis=0), part(0.0, 1.0), atol=1e-12)
    np.testing.assert_allclose(np.cov(parts), np.diag([0.25, 0.125, 0.125, 0.5]), atol=0.02)


@slow
def test_lorenz_96_is_tracked_at_default_settings():
    model, data, truth = lorenz_96(300)
    assert error_of(bucy.EnsembleFilter(model, 40, key=KEY)(data), truth, after=100) < 0.25


@slow
def test_localization_lets_ten_members_track_it():
    model, data, truth = lorenz_96(200)
    apart = abs(np.arange(40)[:, None] - np.arange(40))
    weights = np.exp(-((np.minimum(apart, 40 - apart) / 4) ** 2) / 2)
    flt = bucy.EnsembleFilter(model, 10, key=KEY, inflation=1.04, dt=0.05, localization=weights)
    assert error_of(flt(data), truth, after=50) < 0.3
    assert error_of(flt.replace(localization=np.ones((40, 40)))(data), truth, after=50) > 1


def test_an_update_honours_censoring_and_inflates_only_what_it_reads():
    still = lambda t, x, u, p: 0 * x
    model = bucy.Model(still, sensor=lambda t, x, u, p: x[0], prior=bucy.Gaussian([0.0, 0.0], 1.0))
    flt, zero, one = bucy.EnsembleFilter(model, 20, key=KEY), jnp.zeros(()), jnp.ones(1)

    @jax.jit
    def update():
        reading = bucy.Observation(-one, one > 0, one[0], None, -one)
        after, density = flt.update(zero, flt.initial(zero, one[:0]), one[:0], reading)
        return flt.summarize(after), density

    (summary, density), law = update(), stats.truncnorm(-np.inf, -1)
    assert float(density) == pytest.approx(stats.norm.logcdf(-1))
    np.testing.assert_allclose(summary["mean"], [law.mean(), 0], atol=1e-9)
    np.testing.assert_allclose(np.diag(summary["cov"]), [law.var() * 1.05**2, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"members": 1}, "members"),
        ({"inflation": 0.02}, "at least 1"),
        ({"localization": 3.0}, "matrix of weights"),
        ({"localization": np.ones((3, 2))}, r"shape \(2, 2\)"),
        ({"key": None}, "key must be"),
    ],
)
def test_a_bad_setting_is_named(settings, words):
    with pytest.raises(bucy.OptionError, match=words):
        bucy.EnsembleFilter(MODEL, **{"key": KEY} | settings)(record())
