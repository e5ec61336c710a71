import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support.decay import T, curve, fitted, log_likelihood, record

import bucy

NOISE = 0.1 * np.random.default_rng(1).standard_normal(T.size)
LINE = bucy.Samples(T, 0.5 + 3 * T + NOISE)
DESIGN = np.stack([np.ones_like(T), T], axis=1)
OFFSET, SLOPE = np.linalg.lstsq(DESIGN, np.asarray(LINE.y)[:, 0])[0]
ERRORS = 0.1 * np.sqrt(np.diag(np.linalg.inv(DESIGN.T @ DESIGN)))


def check_ridge(result, formula):
    assert result.converged
    assert result.verdicts == {"k1": "not determined", "k2": "not determined", "c": "determined"}
    assert f"only {formula} = {SLOPE:.5g} ± {ERRORS[1]:.2g}" in result.notes[0]
    assert result.stderr["k1"] == np.inf and str(result).count("[") == 1
    assert result.stderr["c"] == pytest.approx(ERRORS[0], rel=1e-3)


def ridged_line(t, p):
    k1, k2 = p["k1"], p["k2"]
    return p["c"] + p["form"] @ jnp.stack([k1 * k2, k1 + k2, k1 / k2**2]) * t


@pytest.mark.parametrize(
    ("form", "formula", "kind"),
    [
        (0, "k1·k2", bucy.positive),
        (0, "k1·k2", float),
        (1, "k1 + k2", bucy.positive),
        (1, "k1 + k2", float),
        (2, "k1/k2^2", bucy.positive),
    ],
)
@pytest.mark.parametrize("is_ode", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_ridge_is_named(form, formula, kind, is_ode):
    params = {"k1": kind(1.0), "k2": kind(1.0), "c": 1.0, "form": bucy.fixed(np.eye(3)[form])}
    flt = curve(ridged_line, params, is_ode=is_ode)
    for k1, k2 in [(1.0, 1.0), *np.exp(np.random.default_rng(0).uniform(-1.5, 1.5, (4, 2)))]:
        check_ridge(bucy.fit(flt.with_params({"k1": k1, "k2": k2}), LINE), formula)


@pytest.mark.slow
def test_a_rate_that_is_a_product_under_error_control():
    model = bucy.Model(
        drift=lambda t, x, u, p: -p["k1"] * p["k2"] * x,
        diffusion=0.02,
        noise=0.05,
        prior=bucy.Gaussian(2.0, 0.01),
        params={"k1": bucy.positive(0.3), "k2": 1.5},
    )
    result = bucy.fit(bucy.ExtendedFilter(model), record())
    assert result.converged and "determine only k1·k2 = 1.2" in str(result)
    assert result.intervals == {"k1": (0, np.inf), "k2": (-np.inf, np.inf)}
    assert [each.interval for each in result.profile("k1").values()] == [(0, np.inf)]


def test_a_ridge_in_float32(float32):
    params = {"k1": bucy.positive(1.0), "k2": bucy.positive(2.0), "c": 1.0}
    flt = curve(lambda t, p: p["c"] + p["k1"] * p["k2"] * t, params)
    check_ridge(bucy.fit(flt, bucy.Samples(T, LINE.y)), "k1·k2")


def test_strong_correlation_is_not_taken_for_a_ridge():
    flt = curve(lambda t, p: p["c"] + p["b"] * (t + 1e4), {"c": 1.0, "b": 1.0})
    result = bucy.fit(flt, LINE)
    assert result.converged and not result.notes and result.correlation[0, 1] < -0.99999999
    assert result.params["b"] == pytest.approx(SLOPE)
    assert result.stderr["b"] == pytest.approx(ERRORS[1], rel=1e-3)


def test_bounds_and_parameters_without_effect():
    params = {
        "c": 1.0,
        "b": bucy.bounded(1.0, 0, 2),
        "dip": bucy.positive(1.0),
        "fast": bucy.positive(1.0),
        "idle": 1.0,
        "spare": bucy.positive(1.0),
    }
    flt = curve(lambda t, p: p["c"] + (p["b"] - p["dip"] - 1 / p["fast"]) * t, params)
    result = bucy.fit(flt, LINE)
    assert result.converged and result.params["b"] == pytest.approx(2, abs=1e-6)
    assert list(result.verdicts.values()) == [
        "determined",
        *["on its bound"] * 2,
        *["not determined"] * 3,
    ]
    assert result.stderr["c"] == pytest.approx(0.1 / 5, rel=1e-4) and np.isnan(result.stderr["b"])
    for words in ("b is on its upper bound, 2", "dip is on its lower bound, 0", "any higher value"):
        assert words in " ".join(result.notes)
    assert str(result).count("[") == 1


def test_a_saddle_is_left():
    result = bucy.fit(curve(lambda t, p: p["a"] ** 2 * t, {"a": 0.0}), bucy.Samples(T, 4 * T))
    assert result.converged and abs(result.params["a"]) == pytest.approx(2)


def test_weak_data_give_no_interval_and_a_one_sided_profile():
    flt, error = curve(lambda t, p: p["b"] * t, {"b": bucy.positive(1.0)}), 0.1 / np.sqrt(T @ T)
    for slope, verdict in ((0.5 * error, "poorly determined"), (-error, "on its bound")):
        result = bucy.fit(flt, bucy.Samples(T, slope * T))
        assert result.verdicts == {"b": verdict} and "[" not in str(result)
        upper = slope + np.hypot(1.959964 * error, min(slope, 0))
        assert result.profile()["b"].interval == pytest.approx((0, upper), rel=2e-3)


def test_a_profile_lets_another_parameter_leave_its_bound():
    flt = curve(lambda t, p: p["c"] + p["b"] * t, {"c": 1.0, "b": bucy.positive(1.0)})
    y = 1 - 0.002 * T
    result = bucy.fit(flt, bucy.Samples(T, y))
    assert result.verdicts["b"] == "on its bound"
    cost = lambda c: np.sum((y - c - max((y - c) @ T / (T @ T), 0) * T) ** 2) / 0.02
    lower = scipy.optimize.brentq(lambda c: cost(c) - cost(y.mean()) - 1.920729, 0, y.mean())
    assert result.profile("c")["c"].interval[0] == pytest.approx(lower, abs=2e-4)


def test_profiles_match_the_closed_form():
    result, data = fitted(), record()
    y = np.asarray(data.y)[:, 0]

    def drop(k):
        shape = np.exp(-k * T)
        x0 = shape @ y / (shape @ shape)
        sd = np.sqrt(np.mean((y - x0 * shape) ** 2))
        return result.log_likelihood - log_likelihood(data, k, x0, sd)

    profile = result.profile(level=0.99)["k"]
    np.testing.assert_allclose(profile.drop, [drop(k) for k in profile.values], atol=1e-4)
    np.testing.assert_allclose([drop(k) for k in profile.interval], 3.317448, atol=2e-3)
    with pytest.raises(bucy.OptionError, match="k, x0, sd"):
        result.profile("rate")
    with pytest.raises(bucy.OptionError, match="between 0 and 1"):
        result.interval(95)


def test_many_starts_find_the_best_of_many_optima():
    flt = curve(lambda t, p: jnp.sin(p["w"] * t), {"w": bucy.positive(3.0)})
    data = bucy.Samples(T, np.sin(9 * T))
    result = bucy.fit(flt, data, starts=20)
    assert result.params["w"] == pytest.approx(9) and result.optima.shape == (20,)
    assert result.optima.max() == pytest.approx(result.log_likelihood)
    assert result.optima.min() < result.log_likelihood - 100
    assert "of 20 starts reached" in result.notes[0]


def test_starts_that_fail_or_tie_are_reported():
    flt = curve(lambda t, p: jnp.sqrt(p["a"] ** 2 - 1) * t, {"a": 2.0})
    result = bucy.fit(flt, bucy.Samples(T, 2 * T), starts=[{"a": 0.5}, {"a": 2.0}, {"a": -3.0}])
    assert abs(result.params["a"]) == pytest.approx(np.sqrt(5))
    assert result.notes[0] == (
        "3 of 3 starts reached this likelihood. The filter failed at 1, which the fit moved to "
        "where it runs."
    )
    assert "not unique" in result.notes[1]
