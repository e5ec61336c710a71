import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import bucy
from bucy.bounds.mse import _share
from bucy.bounds.riccati import riccati
from bucy.errors import DataError, FilterError, ModelError, OptionError

T = np.linspace(0, 2, 21)


def scalar(drift=None, sensor=None, diffusion=1.0, noise=0.5, **others):
    drift = drift or (lambda t, x, u, p: jnp.arctan(x))
    others = {"prior": bucy.Gaussian(0.0, 0.5)} | others
    return bucy.Model(drift, diffusion, sensor, noise, **others)


def integrated(rate, start, t=T):
    return solve_ivp(rate, (t[0], t[-1]), start, "LSODA", t, rtol=1e-11, atol=1e-14).y


@pytest.mark.parametrize(
    "epsilon, lower, upper",
    [(0.2, 0.03696287, 0.04302480), (0.1, 0.03711972, 0.03992467), (0.05, 0.03715930, 0.03850806)],
)
def test_example_1(epsilon, lower, upper):
    model = bucy.catalog.weakly_nonlinear(epsilon)
    bounds = bucy.mse_bounds(model, T, drift_slope=(-1.0, -1 + epsilon))
    np.testing.assert_allclose([bounds.lower[-1], bounds.upper[-1]], [lower, upper], rtol=1e-6)


def test_the_nominal_variance_of_example_1_has_the_corrected_closed_form():
    nominal = bucy.mse_bounds(bucy.catalog.weakly_nonlinear(0.0), T, (-1.0, -1.0)).nominal
    a = (0.09 * (np.sqrt(2) - 1) - 0.01) / (0.01 + 0.09 * (np.sqrt(2) + 1))
    assert a == pytest.approx(0.120025141)
    fading = a * np.exp(-2 * np.sqrt(2) * T)
    np.testing.assert_allclose(nominal, 0.09 * (np.sqrt(2) * (1 - fading) / (1 + fading) - 1))
    assert nominal[-1] == pytest.approx(0.03717253, rel=1e-6)


@pytest.mark.parametrize(
    "epsilon, lower, upper",
    [(0.3, 0.28734803, 0.40320927), (0.1, 0.09950372, 0.11049876), (0.05, 0.04993762, 0.05256246)],
)
def test_example_2(epsilon, lower, upper):
    bounds = bucy.mse_bounds(bucy.catalog.low_noise(epsilon), T, (0.0, 1.0))
    np.testing.assert_allclose([bounds.lower[-1], bounds.upper[-1]], [lower, upper], rtol=1e-6)


def test_the_closed_form_solves_any_riccati_equation():
    rng = np.random.default_rng(0)
    solve = jax.jit(riccati)
    for _ in range(60):
        start, noise, information = 10 ** rng.uniform(-3, 3, 3) * (rng.random(3) > 0.2)
        slope = rng.choice([-1, 0, 1]) * 10 ** rng.uniform(-4, 0.5)
        rate = lambda t, p, q=noise, a=slope, s=information: q + 2 * a * p - s * p**2
        expected = integrated(rate, [start])[0]
        actual = solve(start, noise, slope, information, T)
        np.testing.assert_allclose(actual, expected, rtol=1e-7, atol=1e-12)


def test_the_closed_form_has_its_gradient_where_every_coefficient_is_zero():
    gradient = jax.jit(jax.grad(lambda c: riccati(*c, 2.0)))(jnp.array([3.0, 0, 0, 0]))
    np.testing.assert_allclose(gradient, [1, 2, 12, -18])


def test_very_low_noise_is_no_harder():
    bounds = bucy.mse_bounds(bucy.catalog.low_noise(1e-9), T, (0.0, 1.0))
    np.testing.assert_allclose([bounds.lower[1:], bounds.upper[1:]], 1e-9, rtol=1e-8)


@pytest.mark.slow
def test_time_varying_coefficients_slopes_and_inputs():
    model = scalar(
        lambda t, x, u, p: p["k"] * (1 + t) * jnp.tanh(x) - x,
        lambda t, x, u, p: -u * x - jnp.tanh(x),
        diffusion=lambda t, x, u, p: 1 + jnp.sin(3 * t) / 2,
        params={"k": 0.7},
        inputs=["gain"],
        t0=-0.5,
    )
    inputs = bucy.Inputs([-0.5, 2.0], [1.0, 2.0], "linear")
    slopes = (-1.0, lambda t, p: p["k"] * (1 + t) - 1), lambda t: (-2.2 - 0.4 * t, -1.2 - 0.4 * t)
    bounds = bucy.mse_bounds(model, T, *slopes, inputs=inputs)

    def rate(t, p):
        q, width, c = (1 + np.sin(3 * t) / 2) ** 2, 0.7 * (1 + t), 1.2 + 0.4 * t
        information = np.array([c + 1, c, c + 0.5]) ** 2 / 0.25 + [width**2 / q, 0, 0]
        return q + 2 * (np.array([0, width, width / 2]) - 1) * p - information * p**2

    expected = integrated(rate, [0.5] * 3, np.r_[-0.5, T])[:, 1:]
    np.testing.assert_allclose([bounds.lower, bounds.upper, bounds.nominal], expected, rtol=1e-7)


def test_gradients_and_batches():
    def width(point):
        bounds = bucy.mse_bounds(bucy.catalog.low_noise(point[0]), T, (0.0, point[1]))
        return bounds.upper[-1] - bounds.lower[-1]

    point, steps = np.array([0.3, 1.5]), 1e-6 * np.eye(2)
    nearby = jax.jit(jax.vmap(width))(np.concatenate([point + steps, point - steps]))
    gradient = jax.jit(jax.grad(width))(point)
    np.testing.assert_allclose(gradient, (nearby[:2] - nearby[2:]) / 2e-6, rtol=1e-6)


@pytest.mark.slow
def test_slopes_are_found_over_a_range_even_between_the_points_of_the_survey():
    model = scalar(lambda t, x, u, p: jnp.arctan(3 * (x - 0.123)), lambda t, x, u, p: x**3 + x)
    found = bucy.mse_bounds(model, T, over=(-7.0, 9.0))
    given = bucy.mse_bounds(model, T, (3 / (1 + 9 * 8.877**2), 3.0), (1.0, 244.0), over=(-7, 9))
    np.testing.assert_allclose([found.lower, found.upper], [given.lower, given.upper], rtol=2e-5)


def test_float32(float32):
    bounds = bucy.mse_bounds(bucy.catalog.low_noise(0.05), T, (0.0, 1.0))
    assert bounds.lower.dtype == np.float32
    np.testing.assert_allclose(
        [bounds.lower[-1], bounds.upper[-1]], [0.04993762, 0.05256246], rtol=1e-6
    )


def test_the_gilman_rhodes_share_is_lamberts():
    d = np.array([1e-6, 1e-2, 0.5, 3, 50])
    np.testing.assert_allclose(_share(d), -lambertw(-np.exp(-1 - d)).real, rtol=1e-9)
    assert _share(np.zeros(5))[0] == 1


def test_the_low_noise_expansion_has_an_error_of_third_order():
    def errors(epsilon):
        model = bucy.catalog.low_noise(epsilon, c=2.0, sigma=0.7)
        exact, series = (
            f(model, T, (-0.5, 1.0)) for f in (bucy.mse_bounds, bucy.low_noise_expansion)
        )
        assert series.leading[-1] == pytest.approx(0.35 * epsilon)
        return np.array([series.lower[-1] - exact.lower[-1], series.upper[-1] - exact.upper[-1]])

    np.testing.assert_allclose(errors(0.02) / errors(0.01), 8, rtol=0.02)


def test_the_low_noise_expansion_lags_a_changing_diffusion():
    model = scalar(diffusion=lambda t, x, u, p: 1 + t, noise=0.01)
    exact = integrated(lambda t, p: (1 + t) ** 2 + 2 * p - 1e4 * p**2, [0.5])[0, -1]
    assert bucy.low_noise_expansion(model, T, (0, 1)).upper[-1] == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize(
    "model, message",
    [
        (dict(prior=bucy.Gaussian([0, 0], 1)), "more than one state"),
        (dict(sensor=lambda t, x, u, p: jnp.tile(x, 2)), "one output"),
        (dict(diffusion=lambda t, x, u, p: x), "additive noise, but `diffusion`"),
        (dict(noise=lambda t, x, u, p: 1 + x**2), "additive noise, but `noise`"),
        (dict(sensor=lambda t, x, u, p: x**2), "H2 fails: the sensor's slope changes sign"),
        (dict(drift=lambda t, x, u, p: t * jnp.tanh(x)), r"H1 fails.* at x = 0, t = 1\.0"),
    ],
)
def test_a_model_outside_the_theory_is_told_which_hypothesis_fails(model, message):
    with pytest.raises(ModelError, match=message):
        bucy.mse_bounds(scalar(**model), T, (0.0, 1.0), (1.0, 1.0))


def test_slopes_and_noises_outside_the_theory():
    model = scalar()
    for changes, slopes, message in [
        ({}, ((0.0, 0.9), (1.0, 1.0)), r"H1 fails: drift_slope is \(0, 0.9\).* is 1 at x = 0"),
        ({}, ((0.2, 1.0), (1.0, 1.0)), "H1 fails"),
        ({}, ((0.0, 1.0), (1.1, 2.0)), "H2 fails: sensor_slope"),
        ({}, ((0.0, 1.0), (-1.0, 1.0)), "changes sign"),
        ({}, ((1.0, 0.0), (1.0, 1.0)), "low ≤ high"),
        ({"noise": 0.0}, ((0.0, 1.0), (1.0, 1.0)), "noise above zero"),
        ({"diffusion": 0.0}, ((0.0, 1.0), (1.0, 1.0)), "diffusion above zero"),
    ]:
        with pytest.raises(ModelError, match=message):
            bucy.mse_bounds(model.replace(**changes), T, *slopes)


def test_a_traced_model_is_checked_too():
    upper = lambda high: bucy.mse_bounds(bucy.catalog.low_noise(), T, (0.0, high)).upper
    with pytest.raises((FilterError, jax.errors.JaxRuntimeError, ValueError), match="H1 fails"):
        jax.block_until_ready(jax.jit(upper)(0.5))


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({}, "drift is not linear, so its slopes are needed"),
        (dict(drift_slope=1.0), "must be a pair"),
        (dict(drift_slope=(0, np.inf)), "must be finite"),
        (dict(drift_slope=(0, np.ones(21))), "give a function of t"),
        (dict(drift_slope=(0, lambda: 1)), r"must take \(t\) or \(t, p\)"),
        (dict(drift_slope=(0, lambda t: 1 + np.sin(t))), "jax.numpy"),
        (dict(over=(1, -1)), "over must be a finite range"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(OptionError, match=message):
        bucy.mse_bounds(bucy.catalog.low_noise(), T, **arguments)


def test_bad_times():
    with pytest.raises(DataError, match="row 2"):
        bucy.mse_bounds(bucy.catalog.low_noise(), [0, 2, 1], (0, 1))
