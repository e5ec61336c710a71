"""Parameters whose size says nothing of the distance over which they matter."""

import jax.numpy as jnp
import numpy as np
import pytest
from support.decay import T, curve, least_squares

import bucy

NOISE = np.random.default_rng(2).standard_normal(T.size)
JULIAN = 2460000.0

methods = pytest.mark.parametrize(
    "settings",
    [
        pytest.param({"is_ode": True, "backend": "native"}, id="scoring"),
        pytest.param({"is_ode": False, "backend": "native"}, id="lbfgs", marks=pytest.mark.slow),
        pytest.param({"is_ode": True, "backend": "xla"}, id="xla", marks=pytest.mark.slow),
    ],
)


def assert_agrees(result, estimates, errors):
    assert result.converged and set(result.verdicts.values()) == {"determined"}
    np.testing.assert_array_less(np.abs(result.estimates - estimates), 0.02 * errors)
    np.testing.assert_allclose(list(result.stderr.values()), errors, rtol=0.1)


@methods
def test_an_offset_that_starts_far_from_its_scale(settings):
    flt, y = curve(lambda t, p: p["c"], {"c": 1.0}, **settings), 0.5 + 0.1 * NOISE
    for start in (1e-10, -1e-30, 1e-100, 1e12):
        result = bucy.fit(flt.with_params({"c": start}), bucy.Samples(T, y))
        assert_agrees(result, y.mean(), np.array([0.02]))


@methods
def test_several_starts_far_from_their_scales(settings):
    formula = lambda t, p: p["a"] * jnp.exp(-p["k"] * t) + p["c"]
    flt = curve(formula, {"a": 1.0, "k": 1.0, "c": 1.0}, **settings)
    y = 4 * np.exp(-1.5 * T) + 2 + 0.1 * NOISE
    wanted = least_squares(lambda a, k, c: a * np.exp(-k * T) + c, [4, 1.5, 2], y, 0.1)
    for start in ({"a": 1e-9}, {"a": 1e-12, "c": 1e-8}, {"k": 1e-9, "a": 3.0}, {"a": 1e8}):
        assert_agrees(bucy.fit(flt.with_params(start), bucy.Samples(T, y)), *wanted)


def peak(t, p):
    return p["height"] * jnp.exp(-0.5 * ((t - p["time"]) / p["width"]) ** 2)


@methods
@pytest.mark.parametrize("kind", [float, pytest.param(bucy.positive, marks=pytest.mark.slow)])
def test_the_time_of_a_peak_does_not_depend_on_the_origin(settings, kind):
    t, shape = 0.35 + T / 10, lambda height, time, width: dict(locals())
    y = peak(t, shape(1.0, 0.5, 0.05)) + 0.02 * NOISE
    estimates, errors = least_squares(lambda *v: peak(t, shape(*v)), [1, 0.5, 0.05], y, 0.02)
    # A Julian date, and seconds since 1970.
    for origin in (JULIAN, 1.7e9):
        params = shape(0.8, kind(origin + 0.47), bucy.positive(0.07))
        result = bucy.fit(curve(peak, params, 0.02, **settings), bucy.Samples(origin + t, y))
        assert_agrees(result, estimates + [0, origin, 0], errors)
        lower, upper = result.profile("time")["time"].interval
        assert upper - lower == pytest.approx(2 * 1.96 * errors[1], rel=0.05)


@methods
def test_a_frequency_that_is_known_to_many_digits(settings):
    t = np.sort(np.random.default_rng(0).uniform(0, 1e3, T.size))
    formula = lambda t, p: p["a"] * jnp.sin(p["w"] * t)
    y = np.sin(5000 * t) + 0.1 * NOISE
    shifted, errors = least_squares(lambda a, w: a * np.sin((5000 + w) * t), [1, 0], y, 0.1)
    flt = curve(formula, {"a": 0.7, "w": 5000.0005}, **settings)
    assert_agrees(bucy.fit(flt, bucy.Samples(t, y)), shifted + [0, 5000], errors)


KELVIN = np.repeat([340.0, 350.0, 360.0], 8)


def arrhenius(kind, **settings):
    """Yields after an hour at three temperatures, with SciPy's answer for A and E."""
    formula = lambda t, p: 1 - jnp.exp(-60 * p["A"] * jnp.exp(-p["E"] / (8.314 * t)))
    y = 1 - np.exp(-60 * 1e10 * np.exp(-8e4 / (8.314 * KELVIN))) + 0.005 * NOISE[:24]
    in_numpy = lambda a, e: 1 - np.exp(-60 * np.exp(a - 1e4 * e / (8.314 * KELVIN)))
    (a, e), errors = least_squares(in_numpy, [23, 8], y, 0.005)
    flt = curve(formula, {"A": kind(1e10), "E": kind(8e4)}, 0.005, **settings)
    return flt, bucy.Samples(KELVIN, y), np.array([np.exp(a), 1e4 * e]), errors * [np.exp(a), 1e4]


@methods
def test_a_factor_that_is_decades_off(settings):
    flt, data, *wanted = arrhenius(float, **settings)
    for start in (1e10, 1e6, 1e11):
        assert_agrees(bucy.fit(flt.with_params({"A": start}), data), *wanted)


@methods
@pytest.mark.parametrize("kind", [float, pytest.param(bucy.positive, marks=pytest.mark.slow)])
def test_a_narrow_valley_in_float32(float32, settings, kind):
    flt, data, estimates, errors = arrhenius(kind, **settings)
    result = bucy.fit(flt, data)
    if settings["is_ode"] or result.verdicts["E"] == "determined":
        assert result.params["E"] == pytest.approx(estimates[1], abs=0.1 * errors[1])
        assert result.stderr["E"] == pytest.approx(errors[1], rel=0.2)
    else:
        assert "jax_enable_x64" in str(result)


@methods
def test_a_line_far_from_its_origin_in_float32(float32, settings):
    flt = curve(lambda t, p: p["c"] + p["b"] * (t + 2000), {"c": -1.0, "b": 1.0}, **settings)
    result = bucy.fit(flt, bucy.Samples(T, 0.5 * T + 0.1 * NOISE))
    if result.verdicts["b"] == "determined":
        assert result.stderr["b"] == pytest.approx(0.1 / np.sqrt(25 * T.var()), rel=0.2)
        assert result.params["b"] == pytest.approx(np.polyfit(T, 0.5 * T + 0.1 * NOISE, 1)[0], 0.01)
    else:
        assert "jax_enable_x64" in str(result)


def test_starts_cover_a_range_of_many_decades():
    # Away from its resonance, this response is flat.
    formula = lambda t, p: jnp.exp(-((jnp.log10(p["w"]) - 5 - t / 3) ** 2))
    flt = curve(formula, {"w": bucy.bounded(1e-6, 1e-8, 1e8)}, 0.01)
    result = bucy.fit(flt, bucy.Samples(T, np.exp(-((0.3 - T / 3) ** 2))), starts=8)
    assert result.params["w"] == pytest.approx(10**5.3, rel=1e-4)
    assert (result.optima > result.log_likelihood - 0.01).any()
