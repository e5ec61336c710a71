import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from support import continuous as linear
from support.kalman import kalman

import bucy

T = np.linspace(0, 2, 11)
Y = np.sin(2 * T)


def relaxing(t, x, u, p):
    return p["b"] - p["a"] * x


def sensor(t, x, u, p):
    return x + p["cube"] * x**3


MODEL = bucy.Model(
    drift=relaxing,
    diffusion=lambda t, x, u, p: p["g"],
    sensor=sensor,
    noise=lambda t, x, u, p: p["sd"],
    prior=lambda p: bucy.Gaussian(p["mean"], p["var"]),
    params={"a": 1.0, "b": 0.0, "g": 0.6, "cube": 0.0, "sd": 0.4, "mean": 0.5, "var": 0.3},
)
# One program serves most of these tests.
GRID = bucy.GridFilter(MODEL, bounds=(-4, 4), points=161, keep_density=True)


def exact(y=Y, **changes):
    p = {name: float(value) for name, value in MODEL.params.items()} | changes
    return kalman(
        T, y, A=-p["a"], b=p["b"], G=p["g"], C=1.0, D=p["sd"], mean=p["mean"], cov=p["var"]
    )


def error(estimate, reference):
    return max(
        abs(estimate.mean - reference.mean).max(),
        abs(estimate.cov - reference.cov).max(),
        abs(estimate.log_likelihood - reference.log_likelihood),
    )


@pytest.mark.slow
def test_the_error_falls_with_the_fourth_power_of_the_spacing():
    y = np.where(np.arange(len(Y)) == 4, np.nan, Y)
    coarse, fine = (
        error(GRID.replace(bounds=(-half, half))(bucy.Samples(T, y)), exact(y)) for half in (12, 6)
    )
    assert fine < 3e-4 and 12 < coarse / fine < 20


def test_the_density_is_that_of_bayes_rule_for_a_cubic_sensor():
    y = np.where(T == 0, 0.7, np.nan)
    estimate = GRID.with_params({"cube": 1.0})(bucy.Samples(T, y))
    normal = scipy.stats.norm.pdf
    joint = lambda x: normal(x, 0.5, 0.3**0.5) * normal(0.7, x + x**3, 0.4)
    evidence = scipy.integrate.quad(joint, -4, 4)[0]
    np.testing.assert_allclose(estimate.density[0], joint(GRID.axes[0]) / evidence, atol=1e-8)
    assert estimate.log_likelihood == pytest.approx(np.log(evidence), abs=1e-8)


@pytest.mark.parametrize(("mean", "var"), [(0.5, 0.0), (0.512, 0.0), (0.512, 0.001)])
def test_a_prior_narrower_than_a_cell_costs_less_than_a_cell(mean, var):
    start = {"mean": mean, "var": var}
    estimate, reference = GRID.with_params(start)(bucy.Samples(T, Y)), exact(**start)
    np.testing.assert_allclose(estimate.cov, reference.cov, atol=0.05**2 / 4)
    np.testing.assert_allclose(estimate.mean, reference.mean, atol=0.002)


def test_edge_mass_reports_what_has_left():
    estimate = GRID.with_params({"a": 0.0, "g": 0.4})(bucy.Samples(T, np.full_like(Y, np.nan)))
    beyond = scipy.stats.norm.sf(4, 0.5, np.sqrt(0.3 + 0.16 * 2))
    assert beyond < estimate.edge_mass[-1] < 4 * beyond
    assert estimate.edge_mass[0] < 1e-8


@pytest.mark.parametrize(
    ("params", "y", "status", "message"),
    [
        ({"b": 6.0}, np.nan, "LEFT_GRID", "between t = .* Widen bounds"),
        ({"mean": 3.0}, np.nan, "LEFT_GRID", "at t = 0"),
        ({"mean": 1e3}, np.nan, "LEFT_GRID", "at t = 0"),
        ({}, 1e3, "LEFT_GRID", "edge"),
        ({"sd": 0.01}, 0.3, "DEGENERATE", "narrower than the grid's spacing"),
        ({"g": 0.0, "var": 0.0, "b": 2.0}, np.nan, "DEGENERATE", "narrower"),
    ],
)
def test_a_grid_that_cannot_hold_the_density_says_so(params, y, status, message):
    flt, data = GRID.with_params(params), bucy.Samples(T, np.full_like(Y, y))
    assert flt(data, throw=False).status == bucy.Status[status]
    with pytest.raises(bucy.FilterError, match=message):
        flt(data)


@pytest.mark.parametrize(
    ("settings", "kind", "message"),
    [
        ({"bounds": (1, 1)}, bucy.OptionError, "low < high"),
        ({"bounds": (0, np.inf)}, bucy.OptionError, "finite"),
        ({"bounds": 3}, bucy.OptionError, "pair per state"),
        ({"bounds": [(0, 1), (0, 1)]}, bucy.OptionError, "2 states, but the model has 1"),
        ({"points": 3}, bucy.OptionError, "at least 9"),
        ({"points": 100.5}, bucy.OptionError, "whole number"),
        ({"points": 10**12}, bucy.LimitError, "limit"),
        ({"edge_tolerance": -1}, bucy.OptionError, "edge_tolerance"),
        ({"solver": diffrax.Kvaerno3()}, bucy.OptionError, "explicit"),
        ({"model": MODEL.with_params({"var": 0.0})}, bucy.OptionError, "Pass bounds"),
        ({"model": MODEL.replace(noise=0.0)}, bucy.ModelError, "noise on every channel"),
        ({"model": bucy.catalog.terpolymer()}, bucy.ModelError, "ParticleFilter"),
        ({"model": "model"}, bucy.ModelError, "takes a model"),
    ],
)
def test_bad_settings_are_refused(settings, kind, message):
    with pytest.raises(kind, match=message):
        bucy.GridFilter(**{"model": MODEL} | settings)


@pytest.mark.slow
def test_two_states_converge_to_kalman_bucy_and_its_riccati_solution():
    data = linear.wave(np.linspace(0, 8, 401))
    estimate = bucy.GridFilter(linear.oscillator(), bounds=(-3, 3), points=(61, 51))(data)
    constants = lambda t: (linear.A, 0, linear.G, linear.C, 0, np.array([[linear.D]]))
    slope = lambda t: np.sin(2 * t)
    mean, cov = linear.kalman_bucy(np.asarray(data.t), slope, constants, linear.MEAN, linear.COV)
    np.testing.assert_allclose(estimate.mean, mean, atol=3e-4)
    np.testing.assert_allclose(estimate.cov, cov, atol=2e-4)
    np.testing.assert_allclose(estimate.cov[-1], linear.steady_cov(), atol=5e-5)


@pytest.mark.slow
def test_multiplicative_noise_has_its_ito_meaning_in_float32(float32):
    model = bucy.Model(
        lambda t, x, u, p: 0.2 * x, lambda t, x, u, p: 0.2 * x, None, 1.0, bucy.Gaussian(1.0, 0.01)
    )
    flt = bucy.GridFilter(model, bounds=(0, 5), points=101)
    estimate = flt(bucy.Samples([0.0, 1.0], [np.nan, np.nan]))
    assert estimate.mean.dtype == jnp.float32
    assert estimate.mean[-1, 0] == pytest.approx(np.exp(0.2), rel=2e-4)
    assert estimate.cov[-1, 0, 0] == pytest.approx(
        np.exp(0.4) * (1.01 * np.exp(0.04) - 1), rel=2e-3
    )


@pytest.mark.slow
def test_the_gradient_is_the_kalman_filters():
    flt = bucy.GridFilter(MODEL, (-4, 4), 81, solver=diffrax.Heun(), dt=0.005)
    at = {"a": 1.0, "g": 0.6, "sd": 0.4, "mean": 0.5, "var": 0.3}
    gradient = jax.grad(lambda p: flt.with_params(p).log_likelihood(bucy.Samples(T, Y)))(at)
    for name, value in at.items():
        up, down = (exact(**{name: value + shift}).log_likelihood for shift in (1e-5, -1e-5))
        assert gradient[name] == pytest.approx((up - down) / 2e-5, rel=2e-3, abs=2e-3)


@pytest.mark.slow
def test_the_kernel_agrees_and_an_unstable_fixed_step_is_reported():
    flt = bucy.GridFilter(MODEL, (-3.5, 3.5), 41, solver=diffrax.Heun(), dt=0.02)
    native, xla = (flt.replace(backend=name)(bucy.Samples(T, Y)) for name in ("native", "xla"))
    assert error(native, xla) < 1e-11
    with pytest.raises(bucy.FilterError, match="dt is too long"):
        flt.replace(dt=0.2)(bucy.Samples(T, Y))
