"""Bands for each kind of reading. The curve is a constant, so each has a closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import bucy

pytestmark = pytest.mark.slow

T = np.arange(6.0)
Y = np.array([3.0, 7.0, 4.0, 6.0, 2.0, 8.0])


def constant(data, **settings):
    model = bucy.Model(
        drift=lambda t, x, u, p: jnp.zeros_like(x),
        prior=lambda p: bucy.Gaussian(p["level"], 0.0),
        params={"level": bucy.positive(4.0)},
        **settings,
    )
    return bucy.fit(bucy.ExtendedFilter(model), data)


def legend(figure):
    return {text.get_text() for text in figure.legends[0].get_texts()}


def test_own_deviations_weigh_the_mean_and_belong_to_a_new_reading():
    sd, y = np.array([1.0, 2.0, np.nan, 4.0, 1.0, 3.0]), np.where(T == 2, np.nan, Y)
    data = bucy.Samples(T, y, sd=sd)
    result, weights = constant(data), np.nan_to_num(sd**-2)
    found = bucy.predict(result, data, [1.0, 2.0, 9.0])
    np.testing.assert_allclose(found.mean, weights @ Y / weights.sum(), 1e-6)
    np.testing.assert_allclose(found.std, weights.sum() ** -0.5, 1e-4)
    reach = 1.959964 * np.sqrt(1 / weights.sum() + np.array([2.0, 3.0, 3.0]) ** 2)
    np.testing.assert_allclose((found.prediction()[1] - found.mean)[:, 0], reach, 1e-4)
    assert "± known deviation" in legend(bucy.plot_fit(result, data))


def test_censored_values():
    data = bucy.Samples(T, Y.clip(3.5, 7.5), censored=[-1, 0, 0, 0, -1, 1])
    score = lambda m: (
        stats.norm.logpdf(Y[1:4], m, 2).sum()
        + 2 * stats.norm.logcdf(3.5, m, 2)
        + stats.norm.logsf(7.5, m, 2)
    )
    best = optimize.minimize_scalar(lambda m: -score(m)).x
    information = (2 * score(best) - score(best + 1e-3) - score(best - 1e-3)) / 1e-6
    result = constant(data, noise=2.0)
    found = bucy.predict(result, data, [2.5])
    np.testing.assert_allclose([found.mean[0, 0], found.std[0, 0]], [best, information**-0.5], 1e-4)
    assert {"below the limit", "above the limit"} <= legend(bucy.plot_fit(result, data))


def test_a_lognormal_reading_has_a_skewed_band():
    data = bucy.Samples(T, Y)
    found = bucy.predict(constant(data, noise=0.3, distribution="lognormal"), data, [2.5])
    expected = stats.lognorm.interval(0.95, 0.3 * np.sqrt(7 / 6), scale=stats.gmean(Y))
    np.testing.assert_allclose(np.ravel(found.prediction()), expected, 0.01)


def test_a_count_has_whole_ends():
    data = bucy.Samples(T, Y)
    found = bucy.predict(constant(data, distribution="poisson"), data, [2.5])
    np.testing.assert_allclose([found.mean[0, 0], found.std[0, 0]], [5, np.sqrt(5 / 6)], 1e-4)
    # A Poisson count whose rate has a gamma law, of that mean and deviation.
    np.testing.assert_array_equal(
        np.ravel(found.prediction()), stats.nbinom.interval(0.95, 30, 6 / 7)
    )


def test_heavy_tails():
    data = bucy.Samples(T, Y)
    found = bucy.predict(constant(data, noise=2.0, distribution=bucy.StudentT(3)), data, [2.5])
    mean, std, upper = (float(a[0, 0]) for a in (found.mean, found.std, found.prediction()[1]))
    below = lambda z: stats.norm.pdf(z) * stats.t.cdf(upper, 3, mean + std * z, 2)
    assert integrate.quad(below, -8, 8)[0] == pytest.approx(0.975, abs=1e-3)


def test_an_angle_is_drawn_beside_its_curve():
    model = bucy.Model(
        lambda t, x, u, p: 0 * x + 100,
        noise=5.0,
        prior=bucy.Gaussian(0.0, 0.0),
        distribution=bucy.Wrapped(360),
    )
    (panel,) = bucy.plot_fit(bucy.ExtendedFilter(model), bucy.Samples(T, (100 * T + Y) % 360)).axes
    np.testing.assert_allclose(panel.lines[0].get_ydata(), 100 * T + Y)
