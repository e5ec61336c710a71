"""The bounds on stiff models and on ODEs, at default settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import erf
from support.series import T, exact_variances, series

import bucy
from bucy import limits

KEY = jax.random.key(0)


def radau(rate, start):
    return solve_ivp(rate, (T[0], T[-1]), start, "Radau", T, rtol=1e-9, atol=1e-20).y


def quiet_sensor(noise):
    """Its Riccati equations relax at the rate 2 / noise."""
    diffusion = lambda t, x, u, p: 1 + jnp.sin(t) / 2
    return bucy.catalog.low_noise(noise).replace(diffusion=diffusion)


@pytest.mark.slow
def test_a_stiff_riccati_equation():
    model = quiet_sensor(1e-7)
    start = float(model.initial_law().cov[0, 0])
    expected = radau(lambda t, u: (1 + np.sin(t) / 2) ** 2 + 2 * u - 1e14 * u**2, [start])[0]
    np.testing.assert_allclose(bucy.mse_bounds(model, T, (0.0, 1.0)).upper, expected, rtol=1e-7)


@pytest.mark.slow
def test_a_stiff_riccati_equation_has_its_gradient_under_jit():
    upper = lambda noise: bucy.mse_bounds(quiet_sensor(noise), T, (0.0, 1.0)).upper[-1]
    # As the noise falls, the bound tends to the product of the two noises.
    assert jax.jit(jax.grad(upper))(1e-7) == pytest.approx(1 + np.sin(T[-1]) / 2, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("noises", [(0.03, 0.01), (0.0, 0.01), (0.0, 0.0)])
def test_cramer_rao_for_a_stiff_linear_model_is_the_kalman_variance(noises):
    bound = bucy.cramer_rao_bound(series(*noises), T, key=KEY, runs=16, kind="samples", steps=8)
    np.testing.assert_allclose(bound.lower, exact_variances(*noises), rtol=1e-5, atol=1e-24)


@pytest.mark.slow
def test_a_bound_that_needs_the_grid_on_a_stiff_model():
    drift = lambda t, x, u, p: -1e5 * x + jnp.tanh(x)
    model = bucy.Model(drift, 1.0, None, 0.1, bucy.Gaussian(0.0, 5e-6))
    # The sensor tells almost nothing, and at rest E[tanh² x] is the variance, 1 / (2 (1e5 - 1)).
    bound = bucy.error_bound(bucy.NominalKalmanFilter(model, -1e5), T)
    assert bound[-1] == pytest.approx(1 / (2 * (1e5 - 1)), rel=1e-6)


def burst(rate, at=0.0):
    """A linear model that grows briefly, and its exact bound."""
    slope = lambda t: 0.3 * rate * jnp.exp(-((rate * (t - at)) ** 2)) - 0.3
    model = bucy.Model(lambda t, x, u, p: slope(t) * x, 0.0, None, 1e6, bucy.Gaussian(0.0, 1.0))
    area = 0.15 * np.sqrt(np.pi) * (erf(rate * (T - at)) + erf(rate * at))
    return model, np.exp(2 * area - 0.6 * T)


@pytest.mark.slow
def test_cramer_rao_resolves_a_fast_transient_at_the_start():
    model, expected = burst(1e6)
    bound = bucy.cramer_rao_bound(model, T, key=KEY, runs=16)
    np.testing.assert_allclose(bound.lower[:, 0], expected, rtol=0.01)


@pytest.mark.slow
def test_cramer_rao_asks_for_more_steps_where_they_are_needed():
    model, expected = burst(100.0, at=3.0)
    with pytest.raises(bucy.ModelError, match="cannot be trusted at t = 3.*Raise steps"):
        bucy.cramer_rao_bound(model, T, key=KEY, runs=16)
    bound = bucy.cramer_rao_bound(model, T, key=KEY, runs=16, steps=8192)
    np.testing.assert_allclose(bound.lower[:, 0], expected, rtol=0.01)


def test_a_bound_that_overflows_says_when():
    growing = lambda t, x, u, p: 60 * (1 + t / 100) * x
    model = bucy.Model(growing, 1.0, lambda t, x, u, p: 0 * x, 1.0, bucy.Gaussian(0.0, 1.0))
    with pytest.raises(bucy.FilterError, match="could not be solved as far as t = 6"):
        bucy.mse_bounds(model, T)


@pytest.mark.slow
def test_fewer_runs_steps_or_times_bring_cramer_rao_within_its_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_TIMES", 32 * 16)
    model, usual = bucy.catalog.low_noise(), {"t": T, "runs": 32, "steps": 8, "key": KEY}
    with pytest.raises(bucy.LimitError, match="fewer runs, steps or times"):
        bucy.cramer_rao_bound(model, **usual)
    for remedy in ({"runs": 16}, {"steps": 7}, {"t": T[:-1]}):
        assert 0.01 < bucy.cramer_rao_bound(model, **usual | remedy).lower[-1, 0] < 1
