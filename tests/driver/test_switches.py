"""Switches in a model's functions, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from support.switches import assert_matches, assert_path_matches, blank, ode, path

import bucy

where = jnp.where


def lagged(lag=3.1, gain=2.0, **more):
    drift = lambda t, x, u, p: where(t > p["lag"], p["gain"], 0.0) - x
    return ode(drift, 0.0, {"lag": lag, "gain": gain}, **more)


def step_response(p, t):
    return p["gain"] * -jnp.expm1(-jnp.maximum(t - p["lag"], 0))


def test_a_lag_has_its_likelihood_and_gradient(backend):
    assert_matches(lagged(), np.arange(11), step_response, backend=backend)


@pytest.mark.slow
def test_a_lag_is_fitted_as_by_scipy():
    t = np.linspace(0, 10, 51)
    y = np.asarray(step_response({"lag": 3.1, "gain": 2.0}, t))
    y = y + 0.1 * np.random.default_rng(1).normal(size=t.size)
    # The start is a sample's time, where the likelihood has a kink.
    result = bucy.fit(bucy.ExtendedFilter(lagged(2.4, 1.0)), bucy.Samples(t, y))
    curve = lambda t, lag, gain: np.asarray(step_response({"lag": lag, "gain": gain}, t))
    best, cov = optimize.curve_fit(curve, t, y, [3.0, 2.0], np.full(t.size, 0.1), True)
    assert result.converged
    np.testing.assert_allclose([result.params[k] for k in ("lag", "gain")], best, rtol=1e-4)
    errors = [result.stderr[k] for k in ("lag", "gain")]
    np.testing.assert_allclose(errors, np.sqrt(np.diag(cov)), rtol=0.03)


def test_a_short_infusion_is_never_missed():
    def drift(t, x, u, p):
        return where((t >= p["start"]) & (t < p["start"] + 0.5), 200.0, 0.0) - 0.1 * x

    model, starts = ode(drift, 0.0, {"start": 0.0}), np.linspace(0, 11.5, 10)
    exact = 2000 * -np.expm1(-0.05) * np.exp(-0.1 * (11.5 - starts))
    flt, data = bucy.ExtendedFilter(model), blank([0, 12])
    found = [flt.with_params({"start": s})(data).mean[1, 0] for s in starts]
    np.testing.assert_allclose(found, exact, rtol=1e-6)
    found = [path(model.with_params({"start": s}), [0, 12])[1] for s in starts]
    np.testing.assert_allclose(found, exact, rtol=1e-5)


TIMES, LEVELS = np.array([0.0, 50.0, 50.5, 51.0]), np.array([0.0, 0.0, 4.0, 0.0])
PULSES = {
    "remainder": (lambda t: where(t % 24 < 1, 1.0, 0.0), 5.0),
    "sine": (
        lambda t: where(jnp.sin(2 * np.pi * t / 10) > 0.999, 1.0, 0.0),
        100 * np.arccos(0.999) / np.pi,
    ),
    "table": (lambda t: jnp.asarray(LEVELS)[jnp.searchsorted(TIMES, t, "right") - 1], 2.0),
    "interpolation": (lambda t: jnp.interp(t, TIMES, LEVELS), 2.0),
    "triangle": (lambda t: jnp.maximum(0.25 - jnp.abs(t - 70), 0), 1 / 16),
    "index": (lambda t: jnp.zeros(101).at[37].set(3.0)[t.astype(int)], 3.0),
    "sign": (lambda t: jnp.sign(t - 60) - jnp.heaviside(t - 60.1, 1.0) * 2 + 1, 0.2),
    "ceiling": (lambda t: 1.0 * (jnp.ceil(t) == 40) + (t // 0.5 == 7), 1.5),
    "select": (lambda t: jnp.select([t < 20, t < 20.5], [0.0, 2.0], 0.0), 1.0),
    "root": (lambda t: where((t > 30) & (t < 31), jnp.sqrt(t - 30), 0), 2 / 3),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "remainder")) for n in PULSES]
)
def test_a_pulse_is_found_however_it_is_written(name):
    rate, total = PULSES[name]
    model = ode(lambda t, x, u, p: rate(t) + 0 * x, 1.0)
    found = bucy.ExtendedFilter(model)(blank([0, 100])).mean[1, 0]
    assert found - 1 == pytest.approx(total, rel=1e-5)


def two_rates(**more):
    """Growth at the rate `a` up to `c`, and at the rate `b` from there."""
    drift = lambda t, x, u, p: where(x > p["c"], p["b"], p["a"]) * x
    return ode(drift, 1.0, {"a": 0.5, "b": 0.1, "c": 2.0}, **more)


def two_rates_exact(p, t):
    when = jnp.log(p["c"]) / p["a"]
    return where(t < when, jnp.exp(p["a"] * t), p["c"] * jnp.exp(p["b"] * (t - when)))


def test_a_switch_in_the_state_has_its_likelihood_and_gradient():
    assert_matches(two_rates(), np.arange(6), two_rates_exact, backend="native")


@pytest.mark.slow
def test_a_stiff_model_crosses_a_switch():
    def drift(t, x, u, p):
        return jnp.array([1e7 * (x[1] - x[0]), where(x[0] > p["c"], p["b"], p["a"]) * x[1]])

    model = two_rates().replace(
        drift=drift, sensor=lambda t, x, u, p: x[1], prior=bucy.Gaussian([1.0, 1.0], 0.0)
    )
    assert_matches(model, np.arange(6), two_rates_exact)


@pytest.mark.slow
def test_the_covariance_and_the_smoother_get_the_term_of_the_jump():
    # A deviation at the start is three times as large once the speed has tripled.
    model = ode(lambda t, x, u, p: where(x > 1, 3.0, 1.0), 0.0, variance=0.01)
    flt, data = bucy.ExtendedFilter(model), bucy.Samples([0.0, 2.0], [np.nan, 4.2])
    assert flt.log_likelihood(data) == pytest.approx(stats.norm.logpdf(4.2, 4, np.sqrt(0.1)))
    smoothed = bucy.smooth(flt, data)
    np.testing.assert_allclose(smoothed.mean[:, 0], [0.06, 4.18], rtol=1e-7)
    np.testing.assert_allclose(smoothed.cov[:, 0, 0], [0.001, 0.009], rtol=1e-7)


def filling(form):
    """A level that rises at `a - t` until it is full, and falls once that is negative."""
    drifts = {
        "pushed back": lambda t, x, u, p: where(x > p["top"], -1.0, p["a"] - t),
        "stopped": lambda t, x, u, p: where(x >= p["top"], jnp.minimum(p["a"] - t, 0), p["a"] - t),
    }
    return ode(drifts[form], 0.0, {"a": 2.2, "top": 1.0})


def filling_exact(p, t):
    rise = jnp.minimum(p["a"] * t - t * t / 2, p["top"])
    return where(t < p["a"], rise, p["top"] - (t - p["a"]) ** 2 / 2)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["pushed back", "stopped"])
def test_a_state_rests_on_a_limit_and_leaves_it(form):
    model, t = filling(form), np.arange(0, 4, 0.5)
    assert_matches(model, t, filling_exact)
    steps = bucy.ExtendedFilter(model)(blank(t)).steps
    assert steps.accepted + steps.rejected < 150
    np.testing.assert_allclose(path(model, t), filling_exact(model.params, t), atol=1e-6)


@pytest.mark.slow
def test_dry_friction_brings_a_mass_to_rest():
    # Each swing loses twice the friction, and the fourth ends where the spring is too weak.
    drift = lambda t, x, u, p: jnp.array([x[1], -x[0] - 0.11 * jnp.sign(x[1])])
    model = ode(drift, [1.0, 0.0], sensor=lambda t, x, u, p: x[0])
    estimate = bucy.ExtendedFilter(model)(blank([0, 1000]))
    np.testing.assert_allclose(estimate.mean[1], [0.1, 0], atol=1e-6)
    assert estimate.steps.accepted < 500


def test_a_comparison_that_leaves_the_drift_continuous_is_no_switch():
    continuous = lambda t, x, u, p: where(x > 0, -jnp.sqrt(x), 0) + jax.nn.elu(x - 3)
    assert not ode(continuous, 1.0).has_switches()
    assert not ode(lambda t, x, u, p: where(p["k"] > 1, x, -x), 1.0, {"k": 2.0}).has_switches()
    rare = lambda t, x, u, p: where((x[0] > 1e6) & (x[1] < -1e7), 1.0, 0.0) - x
    assert ode(rare, [1.0, 1.0]).has_switches()


def test_a_switch_that_cannot_be_located_gets_a_warning():
    def drift(t, x, u, p):
        return jax.lax.cond(p["k"] > 0, lambda: where(t > 1, 1.0, 0.0), lambda: 0.0) - x

    with pytest.warns(UserWarning, match="drift uses gt inside cond"):
        bucy.ExtendedFilter(ode(drift, 0.0, {"k": 1.0})).backend_for(blank([0, 2]))
    model = two_rates(diffusion=0.1, variance=0.01)
    with pytest.warns(UserWarning, match="GridFilter cannot locate"):
        bucy.GridFilter(model, (-1, 5), 21).backend_for(blank([0, 2]))


@pytest.mark.slow
def test_a_comparison_of_inputs_switches_where_they_are_interpolated():
    model = ode(lambda t, x, u, p: where(u[0] > 0.99, 1.0, 0.0) + 0 * x, 0.0, inputs=["u"])
    inputs = bucy.Inputs([0.0, 5.0, 10.0], [0.0, 1.0, 0.0], interpolation="linear")
    found = bucy.ExtendedFilter(model)(bucy.Samples([0.0, 10.0], [np.nan] * 2, inputs))
    assert found.mean[1, 0] == pytest.approx(0.1)


@pytest.mark.slow
def test_a_design_has_the_information_of_a_switch():
    t = np.arange(11.0)
    for model, exact in ((lagged(), step_response), (two_rates(), two_rates_exact)):
        slopes = jax.jacfwd(exact)(model.params, t)
        slopes = np.column_stack([slopes[name] for name in model.params])
        found = bucy.fisher_information(bucy.ExtendedFilter(model), t)
        expected = np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes / 0.01)))
        np.testing.assert_allclose([found.stderr[k] for k in model.params], expected, rtol=1e-4)


@pytest.mark.slow
def test_a_simulated_path_has_the_derivatives_of_its_switches():
    assert_path_matches(lagged(), np.arange(6), step_response, dt=0.1)
    assert_path_matches(two_rates(), np.arange(6), two_rates_exact)


@pytest.mark.slow
def test_noise_against_a_relay_has_the_laplace_law():
    model = ode(lambda t, x, u, p: -jnp.sign(x), 0.0, diffusion=1.0)
    x = path(model, np.arange(0, 20000, 5.0), key=jax.random.key(0))
    assert stats.kstest(x[1:], stats.laplace(scale=0.5).cdf).pvalue > 0.01
    flt = bucy.ParticleFilter(model, 4000, key=jax.random.key(0))
    assert flt(blank(np.arange(7.0))).cov[-1, 0, 0] == pytest.approx(0.5, rel=0.12)


@pytest.mark.slow
def test_a_short_burst_of_noise_is_simulated():
    model = ode(
        lambda t, x, u, p: 0 * x, 0.0, diffusion=lambda t, x, u, p: where(t % 10 > 9.9, 2.0, 0.0)
    )
    x = path(model, np.arange(0, 40000, 20.0), key=jax.random.key(0))
    assert np.diff(x).var() == pytest.approx(0.8, rel=0.1)


@pytest.mark.slow
def test_the_gradient_of_a_covariance_has_the_time_of_a_corner():
    drift = lambda t, x, u, p: 1 - 2 * jnp.maximum(x - p["weir"], 0)
    flt = bucy.ExtendedFilter(ode(drift, 0.0, {"weir": 1.0}, variance=0.25))
    # The variance holds until the weir is reached, and then decays at twice the rate of the mean.
    mean = lambda weir: weir - jnp.expm1(-2 * (2 - weir)) / 2
    spread = lambda weir: jnp.sqrt(0.01 + 0.25 * jnp.exp(-4 * (2 - weir)))
    exact = jax.grad(lambda weir: jax.scipy.stats.norm.logpdf(1.4, mean(weir), spread(weir)))
    data = bucy.Samples([0.0, 2.0], [np.nan, 1.4])
    found = jax.grad(lambda weir: flt.with_params({"weir": weir}).log_likelihood(data))(1.0)
    np.testing.assert_allclose(found, exact(1.0), rtol=1e-4)
