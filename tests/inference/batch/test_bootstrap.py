"""The bootstrap against the exact laws of linear regression."""

import functools

import jax
import numpy as np
import pytest
import scipy.stats
from support.decay import curve

import bucy

T = np.linspace(0.0, 1.0, 10)
PARAMS = {"a": 1.0, "b": 1.0, "sd": bucy.positive(1.0)}
LINE = curve(lambda t, p: p["a"] + p["b"] * t, PARAMS, noise=lambda t, x, u, p: p["sd"])


def line(seed=0, a=2.0, t=T):
    return a + 3 * t + 0.2 * np.random.default_rng(seed).standard_normal(len(t))


DATA = bucy.Samples(T, np.where(np.isin(np.arange(10), [2, 7]), np.nan, line()))


@functools.cache
def fitted():
    return bucy.fit(LINE, DATA)


@pytest.mark.slow
def test_it_finds_the_laws_of_a_regression():
    result, count = fitted(), 600
    runs = bucy.bootstrap(result, DATA, runs=count, key=jax.random.key(3))
    sd, b, error = result.params["sd"], result.params["b"], result.stderr["b"]
    assert runs.converged.all() and runs[5].observations == 8 and runs.params["b"].shape == (count,)
    # With 8 readings and 2 coefficients, the noise level's estimate is sd·χ(6)/√8.
    law = scipy.stats.chi(6, scale=sd / np.sqrt(8))
    assert scipy.stats.kstest(runs.params["sd"], law.cdf).pvalue > 0.01
    assert runs.bias["sd"] == pytest.approx(law.mean() - sd, abs=3 * law.std() / count**0.5)
    assert runs.bias["b"] == pytest.approx(0, abs=3 * error / count**0.5)
    assert runs.intervals["b"] == pytest.approx(
        scipy.stats.norm(b, error).interval(0.95), abs=error / 3
    )
    assert runs.interval(0.5)["sd"] == pytest.approx(law.interval(0.5), rel=0.06)
    covered = 1 - 2 * scipy.stats.t(6).sf(1.96 * np.sqrt(6 / 8))
    assert runs.coverage["b"] == pytest.approx(covered, abs=0.045) and covered < 0.87
    assert "coverage" in repr(runs) and "<table>" in runs._repr_html_()


def test_mistakes_are_named():
    with pytest.raises(bucy.OptionError, match="result of bucy.fit"):
        bucy.bootstrap(LINE, DATA)
    with pytest.raises(bucy.DataError, match="Pass what was fitted"):
        bucy.bootstrap(fitted(), bucy.Samples(T, line()))
    with pytest.raises(bucy.OptionError, match="runs"):
        bucy.bootstrap(fitted(), DATA, runs=1)
    with pytest.raises(bucy.LimitError, match="fewer runs"):
        bucy.bootstrap(fitted(), DATA, runs=10**9)
    with pytest.warns(bucy.ConvergenceWarning):
        short = bucy.fit(LINE, DATA, max_steps=1)
    with pytest.raises(bucy.OptionError, match="converged"):
        bucy.bootstrap(short, DATA)


@pytest.mark.slow
def test_the_key_decides_the_runs_of_a_fit_or_of_its_file(tmp_path):
    fitted().save(tmp_path / "fit.json")
    loaded = bucy.load_fit(tmp_path / "fit.json", LINE)
    first, again, other = (
        bucy.bootstrap(result, DATA, 8, jax.random.key(seed)).estimates
        for result, seed in ((fitted(), 0), (loaded, 0), (fitted(), 1))
    )
    np.testing.assert_allclose(again, first, rtol=1e-5)
    assert (first != other).all()


@pytest.mark.slow
def test_several_experiments_are_repeated_together():
    times = [T, T[:6], T[3:]]
    data = [bucy.Samples(t, line(n, 10.0 * n + 1, t)) for n, t in enumerate(times)]
    data[2] = bucy.Experiment(data[2], {"sd": 0.4}, "rough")
    result = bucy.fit(LINE.with_params({"sd": 0.2}), data, ["b"], per_experiment=["a"])
    runs = bucy.bootstrap(result, data, 300)
    assert runs.params["a"].shape == (300, 3) and runs[0].labels == result.labels
    for name, error in result.stderr.items():
        np.testing.assert_allclose(runs.params[name].std(axis=0), error, rtol=0.15)
        assert (np.abs(runs.bias[name]) < 0.2 * error).all()


@pytest.mark.slow
def test_what_is_not_determined_gets_no_narrow_interval():
    flt = curve(lambda t, p: p["a"] + p["c"] + p["b"] * t, {"a": 1.0, "c": 2.0, "b": 1.0}, 0.2)
    runs = bucy.bootstrap(bucy.fit(flt, DATA), DATA, 8)
    assert runs.intervals["a"] == (-np.inf, np.inf) and np.isnan(runs.bias["a"])
    assert np.isfinite(runs.intervals["b"]).all() and "not determined" in repr(runs)


@pytest.mark.slow
def test_a_run_has_the_deviations_and_the_limit_of_the_data():
    flt, t = curve(lambda t, p: p["a"] + 0 * t, {"a": 0.5}, 0.3), np.arange(60.0)
    y = 1 + 0.5 * np.random.default_rng(0).standard_normal(60)
    data = bucy.Samples(t, np.maximum(y, 1.1), sd=0.4, censored=-1 * (y < 1.1))
    result = bucy.fit(flt, data)
    runs = bucy.bootstrap(result, data, 400)
    # The information of a censored normal reading about its mean.
    z, normal = (1.1 - result.params["a"]) / 0.5, scipy.stats.norm
    information = (normal.sf(z) + z * normal.pdf(z) + normal.pdf(z) ** 2 / normal.cdf(z)) / 0.25
    assert runs.stderr["a"].mean() == pytest.approx((60 * information) ** -0.5, rel=0.02)
    assert runs.params["a"].std() == pytest.approx((60 * information) ** -0.5, rel=0.1)
    assert abs(runs.bias["a"]) < 0.015
    two_limits = bucy.Samples(
        t, np.maximum(y, 1.1 + 0.1 * (t > 30)), sd=0.4, censored=data.censored
    )
    with pytest.raises(bucy.DataError, match="one limit of detection"):
        bucy.bootstrap(result, two_limits)
