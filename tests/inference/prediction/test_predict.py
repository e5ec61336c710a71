"""Predictions against closed forms, and against the delta method computed with SciPy."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import bucy

T = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 12])
GRID = np.array([15.0, 0.0, 0.1, 2.0, 2.0, 7.3])


def series(t, k1, k2):
    """A → B → nothing, by SciPy."""
    rate = lambda t, x: [-k1 * x[0], k1 * x[0] - k2 * x[1]]
    run = integrate.solve_ivp(
        rate, (0, 20), [1, 0], "DOP853", dense_output=True, rtol=1e-12, atol=1e-14
    )
    return run.sol(t).T


def sensed(t, k1, k2):
    return series(t, k1, k2) @ [0.1, 2.5]


def slopes(function, t, values):
    steps = 1e-5 * np.diag(values)
    columns = [(function(t, *values + h) - function(t, *values - h)) / (2 * h.sum()) for h in steps]
    return np.stack(columns, axis=-1)


@functools.cache
def series_filter():
    model = bucy.Model(
        drift=lambda t, x, u, p: jnp.array([-p["k1"] * x[0], p["k1"] * x[0] - p["k2"] * x[1]]),
        sensor=lambda t, x, u, p: 0.1 * x[0] + 2.5 * x[1],
        noise=lambda t, x, u, p: p["sd"],
        prior=bucy.Gaussian([1.0, 0.0], 0.0),
        t0=0.0,
        params={"k1": bucy.positive(1.0), "k2": bucy.positive(0.1), "sd": bucy.positive(0.03)},
        states=("A", "B"),
        outputs=("signal",),
    )
    return bucy.ExtendedFilter(model)


@functools.cache
def series_fit():
    y = sensed(T, 0.9, 0.2) + 0.03 * np.random.default_rng(0).normal(size=T.size)
    data = bucy.Samples(T, y)
    return bucy.fit(series_filter(), data), data


def delta_cov(function, t, result):
    jacobian = slopes(function, t, result.estimates[:2])
    return jacobian @ result.cov[:2, :2] @ jacobian.swapaxes(-1, -2)


def test_the_deviation_of_an_ode_is_the_delta_methods():
    result, data = series_fit()
    found = bucy.predict(result, data, GRID)
    np.testing.assert_array_equal(found.t, GRID)
    np.testing.assert_allclose(found.mean[:, 0], sensed(GRID, *result.estimates[:2]), rtol=1e-6)
    expected = np.sqrt(np.diag(delta_cov(sensed, GRID, result)))
    np.testing.assert_allclose(found.std[:, 0], expected, rtol=1e-4, atol=1e-12)
    assert found.notes == () and "with parameter uncertainty" in repr(found)


def test_the_bands_are_those_of_scipys_regression():
    result, data = series_fit()
    y = np.asarray(data.y)[:, 0]
    values, cov = optimize.curve_fit(sensed, T, y, [1.0, 0.1], diff_step=1e-6, method="trf")
    jacobian, noise = slopes(sensed, GRID, values), np.sum((y - sensed(T, *values)) ** 2) / 12
    variance, found = np.diag(jacobian @ cov @ jacobian.T), bucy.predict(result, data, GRID)
    # SciPy takes the expected information, and the fit the observed.
    for band, total in (
        (found.confidence(0.9), variance),
        (found.prediction(0.9), variance + noise),
    ):
        reach = stats.t.ppf(0.95, 12) * np.sqrt(total)
        np.testing.assert_allclose((band[1] - band[0])[:, 0] / 2, reach, rtol=0.02, atol=1e-9)
    table = found.to_pandas(0.9)
    np.testing.assert_array_equal(table["signal_new_upper"], found.prediction(0.9)[1][:, 0])
    np.testing.assert_array_equal(table["signal_lower"], found.confidence(0.9)[0][:, 0])


def test_a_known_noise_takes_the_normal_quantile():
    data = series_fit()[1]
    found = bucy.predict(bucy.fit(series_filter(), data, ["k1", "k2"]), data, GRID)
    np.testing.assert_allclose(found.confidence()[1], found.mean + 1.959964 * found.std, rtol=1e-7)


def test_the_states_of_a_fit():
    result, data = series_fit()
    smoothed, ahead = bucy.smooth(result, data, GRID), bucy.forecast(result, data, [15.0])
    np.testing.assert_allclose(smoothed.cov, delta_cov(series, GRID, result), rtol=2e-3, atol=1e-16)
    np.testing.assert_allclose(ahead.cov[0], smoothed.cov[0], rtol=1e-3)
    lower, upper = smoothed.confidence()
    reach = stats.t.ppf(0.975, 12) * np.sqrt(14 / 12)
    np.testing.assert_allclose(upper - lower, 2 * reach * smoothed.std, atol=1e-14)
    assert not bucy.smooth(flt=result.filter, data=data, t=GRID).cov.any()
    assert not bucy.forecast(flt=result.filter, data=data, t=[15.0]).cov.any()


def test_a_loaded_fit_has_the_same_band(tmp_path):
    result, data = series_fit()
    result.save(tmp_path / "fit.json")
    own, loaded = (
        bucy.predict(each, data, GRID).confidence()
        for each in (result, bucy.load_fit(tmp_path / "fit.json", series_filter()))
    )
    np.testing.assert_allclose(loaded, own, rtol=1e-4)


def test_a_rate_on_its_bound_widens_the_band_to_its_profile(tmp_path):
    y = sensed(T, 0.9, -0.003) + 0.05 * np.random.default_rng(0).normal(size=T.size)
    data, flt = bucy.Samples(T, y), series_filter().with_params({"sd": 0.05})
    result = bucy.fit(flt, data, ["k1", "k2"])
    assert result.verdicts["k2"] == "on its bound"
    cost = lambda k1, k2: np.sum((y - sensed(T, k1, k2)) ** 2) / 0.05**2
    profile = lambda k2: optimize.minimize_scalar(cost, (0.8, 1.0), args=(k2,), tol=1e-4)
    least = profile(0.0).fun
    k2 = optimize.brentq(lambda k2: profile(k2).fun - least - 3.841, 0, 0.05, xtol=1e-6)
    lower, upper = bucy.predict(result, data, GRID).confidence()
    lowest = sensed(15.0, profile(k2).x, k2)
    assert lower[0, 0] == pytest.approx(lowest, abs=0.05 * (2.5 - lowest))
    result.save(tmp_path / "fit.json")
    with pytest.warns(UserWarning, match="takes k2 to be on its bound"):
        bucy.predict(bucy.load_fit(tmp_path / "fit.json", flt), data, GRID)


def test_a_fit_without_standard_errors_says_so():
    data = series_fit()[1]
    with pytest.warns(UserWarning, match="leaves out the uncertainty") as caught:
        found = bucy.predict(bucy.fit(series_filter(), data, stderr=False), data, GRID)
    assert caught[0].filename == __file__ and "no standard errors" in found.band.meaning


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r, d: bucy.predict(r, d, [-1.0]), "before the prior holds"),
        (lambda r, d: bucy.predict(r, d, [np.nan]), "finite"),
        (lambda r, d: bucy.predict(r, d, [[1.0]]), "vector of times"),
        (lambda r, d: bucy.predict(r.filter.model, d), "must be a filter"),
        (lambda r, d: bucy.predict(r, d.y), "data must be"),
        (lambda r, d: bucy.predict(r, d, GRID).confidence(95), "between 0 and 1"),
        (lambda r, d: bucy.smooth(r, d, flt=r.filter), "Give one"),
        (lambda r, d: bucy.smooth(r, [d]), "one record"),
        (lambda r, d: bucy.forecast(r, d), "needs the times"),
        (lambda r, d: jax.jit(lambda d: bucy.predict(r, d))(d), "Its .filter can"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(bucy.BucyError, match=message):
        call(*series_fit())


def level_model(**more):
    """A random walk with an unknown trend."""
    settings = {
        "drift": lambda t, x, u, p: p["trend"] + 0 * x,
        "diffusion": 0.3,
        "sensor": lambda t, x, u, p: 2 * x,
        "noise": 0.5,
        "prior": bucy.Gaussian(0.0, 1.0),
        "params": {"trend": 1.0},
    }
    return bucy.Model(**(settings | more), t0=0.0)


def kriged(y, t, noise):
    """Universal kriging: the outputs' mean, their variance, and what the trend adds to that."""
    kernel = lambda a, b: 4 * (1 + 0.09 * np.minimum.outer(a, b))
    inverse = np.linalg.inv(kernel(T, T) + np.diag(noise))
    weights, information = kernel(t, T) @ inverse, T @ inverse @ T
    rest = t - weights @ T
    mean = weights @ y + rest * (T @ inverse @ y) / information
    return mean, np.diag(kernel(t, t) - weights @ kernel(T, t)), rest**2 / information


def test_state_noise_against_universal_kriging():
    y = 1.4 * T + np.random.default_rng(1).normal(size=T.size)
    data = bucy.Samples(T, y)
    result = bucy.fit(bucy.KalmanFilter(level_model()), data)
    mean, known, added = kriged(y, GRID, np.full(T.size, 0.25))
    found = bucy.predict(result, data, GRID)
    np.testing.assert_allclose(found.mean[:, 0], mean, rtol=1e-5)
    np.testing.assert_allclose(found.std[:, 0] ** 2, known + added, rtol=1e-5)
    reach = 1.959964 * np.sqrt(known + added + 0.25)
    np.testing.assert_allclose(found.prediction()[1][:, 0], mean + reach, rtol=1e-5)
    np.testing.assert_allclose(bucy.predict(result.filter, data, GRID).std[:, 0] ** 2, known, 1e-5)


@pytest.mark.slow
def test_only_the_fitted_share_of_a_variance_takes_students_t():
    y = 1.4 * T + np.random.default_rng(1).normal(size=T.size)
    model = level_model(
        noise=lambda t, x, u, p: jnp.sqrt(p["r"]), params={"trend": 1.0, "r": bucy.positive(1.0)}
    )
    data = bucy.Samples(T, y)
    result = bucy.fit(bucy.KalmanFilter(model), data)
    found = bucy.predict(result, data, GRID)
    variance, r = np.asarray(found.std[:, 0]) ** 2, result.params["r"]
    known, more = (kriged(y, GRID, np.full(14, r * factor))[1] for factor in (1, 1 + 1e-6))
    share = (variance - known + (more - known) / 1e-6) / variance
    reach = stats.t.ppf(0.975, 13 / share**2) * np.sqrt(1 + share / 13)
    np.testing.assert_allclose(
        (found.confidence()[1] - found.mean)[:, 0], reach * variance**0.5, 1e-3
    )
    assert share.max() < 0.9


@pytest.mark.slow
def test_a_filters_prediction_is_transformed():
    flt, y = bucy.KalmanFilter(level_model()), 1.4 * T
    mean = lambda y, t: bucy.predict(flt, bucy.Samples(T, y), t).mean[:, 0]
    batch = jax.jit(jax.vmap(mean, (0, None)))(np.stack([y, y + np.eye(14)[3]]), GRID)
    np.testing.assert_allclose(batch[0], mean(y, GRID), rtol=1e-9)
    slope = jax.grad(lambda y: mean(y, GRID).sum())(y)
    np.testing.assert_allclose(slope[3], (batch[1] - batch[0]).sum(), rtol=1e-6)


def decay_filter(params, rate, sensor=lambda t, x, u, p: x):
    model = bucy.Model(
        drift=lambda t, x, u, p: -rate(p) * x,
        sensor=sensor,
        noise=0.02,
        prior=lambda p: bucy.Gaussian(p["x0"], 0.0),
        t0=0.0,
        params=params,
    )
    return bucy.ExtendedFilter(model)


def decay_data(x0, k, seed, t=T):
    return bucy.Samples(
        t, x0 * np.exp(-k * t) + 0.02 * np.random.default_rng(seed).normal(size=t.size)
    )


@pytest.mark.slow
def test_a_ridge_leaves_the_output_determined_and_the_state_not(tmp_path):
    params = {name: bucy.positive(1.0) for name in ("k", "x0", "gain")}
    flt = decay_filter(params, lambda p: p["k"], lambda t, x, u, p: p["gain"] * x)
    data = decay_data(2.0, 0.3, 2)
    result = bucy.fit(flt, data)
    assert result.verdicts["gain"] == "not determined"
    with warnings.catch_warnings(action="error"):
        found = bucy.predict(result, data, GRID)
    curve = lambda t, k, size: size * np.exp(-k * t)
    values, cov = optimize.curve_fit(
        curve, T, data.y[:, 0], sigma=0.02 + 0 * T, absolute_sigma=True
    )
    jacobian = slopes(curve, GRID, values)
    np.testing.assert_allclose(found.std[:, 0] ** 2, np.diag(jacobian @ cov @ jacobian.T), 0.02)
    with pytest.warns(UserWarning, match="x0 is infinite.*do not determine x0, gain"):
        assert np.isinf(bucy.smooth(result, data, GRID).std).all()
    # A file does not hold the direction of the ridge.
    result.save(tmp_path / "fit.json")
    with pytest.warns(UserWarning, match="infinite"):
        loaded = bucy.predict(bucy.load_fit(tmp_path / "fit.json", flt), data, GRID)
    assert np.isinf(loaded.confidence()).all()


@pytest.mark.slow
def test_a_parameter_that_acts_only_after_the_record():
    model = bucy.Model(
        drift=lambda t, x, u, p: -(p["k"] + p["later"] * u) * x,
        noise=0.02,
        prior=bucy.Gaussian(1.0, 0.0),
        t0=0.0,
        params={"k": bucy.positive(1.0), "later": bucy.positive(0.5)},
        inputs=["switch"],
    )
    data = bucy.Samples(T, decay_data(1.0, 0.3, 3).y, bucy.Inputs([0.0, 13.0], [0.0, 1.0]))
    with pytest.warns(UserWarning, match="do not determine later"):
        found = bucy.predict(bucy.fit(bucy.ExtendedFilter(model), data), data, GRID)
    np.testing.assert_array_equal(np.isinf(found.std[:, 0]), GRID > 13)


@pytest.mark.slow
def test_each_experiment_has_its_own_values(tmp_path):
    params = {"k": bucy.positive(1.0), "x0": bucy.positive(1.0), "heat": bucy.fixed(1.0)}
    flt = decay_filter(params, lambda p: p["k"] * p["heat"])
    records = [decay_data(1.0, 0.3, 4), decay_data(3.0, 0.6, 5, T[:9])]
    data = [bucy.Experiment(r, {"heat": i + 1.0, "x0": 2.0}) for i, r in enumerate(records)]
    result = bucy.fit(flt, data, per_experiment=["x0"])
    result.save(tmp_path / "fit.json")
    loaded = bucy.load_fit(tmp_path / "fit.json", flt)
    curve = lambda t, k, first, second: second * np.exp(-2 * k * t)
    jacobian = slopes(curve, GRID, result.estimates)
    for found in (
        bucy.predict(result, data, GRID)[1],
        bucy.predict(result, data[::-1], GRID)[0],
        bucy.predict(result, records[1], GRID),
        bucy.predict(loaded, data, GRID)[1],
    ):
        np.testing.assert_allclose(found.mean[:, 0], curve(GRID, *result.estimates), rtol=1e-5)
        np.testing.assert_allclose(
            found.std[:, 0] ** 2, np.diag(jacobian @ result.cov @ jacobian.T), 1e-3
        )
    new = decay_data(1.0, 0.3, 6)
    with pytest.raises(bucy.OptionError, match="cannot tell which"):
        bucy.predict(result, new)
    with pytest.raises(bucy.OptionError, match="its own value of heat"):
        bucy.predict(result, bucy.Experiment(new, {"x0": 5.0}))
    planned = bucy.predict(result, bucy.Experiment(new, {"x0": 5.0, "heat": 3.0}), [0.0])
    assert (planned.mean[0, 0], planned.std[0, 0]) == (5.0, 0.0)


@pytest.mark.slow
def test_increments_are_predicted_at_their_own_times_and_beyond():
    flt, t = bucy.KalmanFilter(level_model()), np.linspace(0, 2, 9)
    data = bucy.Increments(t, np.diff(t**2))
    found = bucy.predict(flt, data, [3.0, 0.5, 2.0])
    np.testing.assert_allclose(found.mean[1:], 2 * bucy.smooth(flt, data).mean[np.array([2, 8])])
    np.testing.assert_allclose(found.std[0] ** 2, found.std[2] ** 2 + 4 * 0.09, rtol=1e-6)
    reach = 1.959964 * np.sqrt(found.std**2 + 0.25 / 0.25)
    np.testing.assert_allclose(found.prediction()[1], found.mean + reach, rtol=1e-6)
    with pytest.raises(bucy.DataError, match="within the increment from 0.5 to 0.75"):
        bucy.predict(flt, data, [0.6])


@pytest.mark.slow
def test_a_filter_with_no_smoother_predicts_only_ahead():
    data = bucy.Samples(T, 2 * T)
    flt = bucy.ParticleFilter(level_model(), 4000, key=jax.random.key(0), dt=0.25)
    found, exact = (bucy.predict(f, data, [14.0]) for f in (flt, bucy.KalmanFilter(flt.model)))
    np.testing.assert_allclose([found.mean, found.std], [exact.mean, exact.std], atol=0.08)
    with pytest.raises(bucy.OptionError, match="no smoother for a ParticleFilter"):
        bucy.predict(flt, data)


@pytest.mark.slow
def test_a_chain_mixes_its_levels():
    chain = bucy.MarkovChain(["off", "on"], [1.0, 4.0], 2.0, [[-1.0, 1.0], [1.0, -1.0]], t0=0.0)
    flt, data = bucy.WonhamFilter(chain), bucy.Samples(T, 2.5 + 1.5 * np.sin(T))
    on, found = bucy.smooth(flt, data, GRID).probabilities[:, 1], bucy.predict(flt, data, GRID)
    np.testing.assert_allclose(found.mean[:, 0], 1 + 3 * on)
    np.testing.assert_allclose(found.std[:, 0], 3 * np.sqrt(on * (1 - on)))
