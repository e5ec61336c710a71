"""Standardised innovations, their tests and their figure."""

import io

import jax
import numpy as np
import pytest
import scipy.stats

import bucy
from bucy.errors import DataError, OptionError
from bucy.inference.diagnostics.statistics import judge, least_of


def constant(t, x, u, p):
    return 0 * x


def twice(t, x, u, p):
    return x[np.array([0, 0])]


NAMES = ["<b>a</b>", r"$\oops$"]
PAIR = bucy.Model(constant, 0.0, twice, 1.0, bucy.Gaussian(0.0, 1.0), outputs=NAMES)
T = np.arange(40.0)


def test_innovations_whiten_the_joint_law(backend):
    y = np.random.default_rng(0).normal(size=(40, 2))
    y[3] = y[5, 0] = y[9, 1] = np.nan
    found = bucy.diagnose(bucy.KalmanFilter(PAIR, backend=backend), bucy.Samples(T, y))
    seen = ~np.isnan(y)
    root = np.linalg.cholesky(1 + np.eye(seen.sum()))
    np.testing.assert_allclose(found.innovations[seen], np.linalg.solve(root, y[seen]), atol=1e-12)
    assert np.isnan(found.innovations[~seen]).all() and found.passed
    assert list(found.to_pandas()["count"]) == [38, 38]


def test_a_misfit_is_named_in_text_html_and_the_figure():
    y = np.random.default_rng(0).normal(size=(40, 2))
    y[:, 1] = 2 * np.sin(T / 3)
    found = bucy.diagnose(bucy.KalmanFilter(PAIR), bucy.Samples(T, y))
    assert not found.passed and found.p_values["whiteness"] < 1e-6
    assert f"errors in {NAMES[1]} are correlated" in str(found)
    assert "<b>" not in found._repr_html_() and "&lt;b&gt;a" in found._repr_html_()
    figure = bucy.plot_diagnostics(found)
    figure.savefig(io.BytesIO(), format="png")
    np.testing.assert_array_equal(figure.axes[0].lines[1].get_ydata(), found.innovations[:, 1])


def test_too_little_data_is_said():
    flt, y = bucy.KalmanFilter(PAIR), np.full((40, 2), np.nan)
    with pytest.raises(DataError, match="nothing to test"):
        bucy.diagnose(flt, bucy.Samples(T, y))
    y[0, 0] = 1.0
    found = bucy.diagnose(flt, bucy.Samples(T, y))
    assert "Too few" in str(found) and np.isnan(found.p_values["whiteness"])
    bucy.plot_diagnostics(found).savefig(io.BytesIO(), format="png")
    for options in ({"lags": 0}, {"level": 5}):
        with pytest.raises(OptionError, match=next(iter(options))):
            bucy.diagnose(flt, bucy.Samples(T, y), **options)
    with pytest.raises(OptionError, match="needs a Gaussian filter"):
        bucy.diagnose(PAIR, bucy.Samples(T, y))


def test_the_statistics_match_their_definitions():
    values = np.random.default_rng(1).normal(0.1, 1.2, 50)
    verdict, centred = judge(values, 3), values - values.mean()
    r = np.correlate(centred, centred, "full")[50:53] / (centred @ centred)
    statistic = 50 * 52 * (r**2 / [49, 48, 47]).sum()
    assert verdict.p_whiteness == pytest.approx(scipy.stats.chi2.sf(statistic / 1.08, 3 / 1.08))
    assert verdict.p_mean == pytest.approx(2 * scipy.stats.norm.sf(abs(values.sum()) / 50**0.5))
    assert verdict.p_scale == pytest.approx(2 * scipy.stats.chi2.sf(values @ values, 50))
    assert least_of(np.array([0.1, np.nan, 0.5])) == pytest.approx(1 - 0.9**2)


@pytest.mark.parametrize("count", [20, 50])
def test_short_white_series_fail_at_the_nominal_rate(count):
    series = np.random.default_rng(count).normal(size=(4000, count))
    p_values = np.array([judge(values, 10)[-3:] for values in series])
    np.testing.assert_allclose((p_values < 0.05).mean(axis=0), 0.05, atol=0.012)


@pytest.mark.slow
def test_increments_in_float32(float32):
    t, dy = np.cumsum(np.linspace(0.1, 1, 9)), np.random.default_rng(0).normal(size=(8, 2))
    found = bucy.diagnose(bucy.KalmanFilter(PAIR), bucy.Increments(t, dy))
    spans = np.repeat(np.diff(t), 2)
    root = np.linalg.cholesky(np.outer(spans, spans) + np.diag(spans))
    wanted = np.linalg.solve(root, dy.ravel())
    np.testing.assert_allclose(found.innovations.ravel(), wanted, atol=1e-5)
    np.testing.assert_allclose(found.t, t[1:], rtol=1e-6)


@pytest.mark.slow
def test_the_true_model_fails_at_the_nominal_rate_and_a_missing_reaction_is_found():
    def network(lines, params):
        options = {"feeds": ["A"], "outflow": 0.5, "diffusion": 0.03, "noise": 0.03}
        return bucy.reaction_network(lines, params, bucy.Gaussian([1, 0, 0], 1e-3), **options)

    lines = ["2 A -> B, k1", "B -> C, k2", "A + B -> C, k3"]
    true = network(lines, {"k1": 1.0, "k2": 0.5, "k3": 0.7})
    t, feed = np.linspace(0, 20, 200), bucy.Inputs(np.arange(0, 20, 2), np.resize([2, 0.2], 10))
    draw = lambda key: bucy.simulate(true, t, key=key, inputs=feed).data.y
    ys = np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 600)))
    records, flt = [bucy.Samples(t, y, feed) for y in ys], bucy.PolynomialFilter(true)
    found = [bucy.diagnose(flt, record) for record in records]
    rates = {test: np.mean([d.p_values[test] < 0.05 for d in found]) for test in found[0].p_values}
    rates["all"] = np.mean([not d.passed for d in found])
    print(rates)
    # Three standard errors of a rate of 5% over 600 records.
    assert all(abs(rate - 0.05) < 0.027 for rate in rates.values()), rates

    short = bucy.PolynomialFilter(network(lines[:2], {"k1": 1.0, "k2": 0.5}))
    for record in records[:10]:
        assert not bucy.diagnose(bucy.fit(short, record).filter, record).passed
