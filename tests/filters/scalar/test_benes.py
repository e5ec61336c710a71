import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import erf
from scipy.integrate import solve_ivp
from scipy.stats import norm

import bucy
from bucy.errors import FilterError, ModelError, OptionError

T = np.linspace(0, 2, 201)


def record(epsilon, speed=1.0):
    noise = np.random.default_rng(0).standard_normal(200)
    return bucy.Increments(T, speed * T[1:] * 0.01 + epsilon * 0.1 * noise)


def assert_agrees_with_the_grid(flt, data, bounds, points):
    exact, grid = flt(data), bucy.GridFilter(flt.model, bounds, points)(data)
    print("largest gaps:", abs(exact.mean - grid.mean).max(), abs(exact.cov - grid.cov).max())
    np.testing.assert_allclose(exact.mean, grid.mean, atol=1e-3)
    np.testing.assert_allclose(exact.cov, grid.cov, atol=1e-3)
    np.testing.assert_allclose(exact.log_likelihood, grid.log_likelihood, atol=1e-3)
    return exact


@pytest.mark.parametrize("epsilon", [1.0, 0.3, 0.1])
@pytest.mark.slow
def test_it_agrees_with_the_grid_filter(epsilon):
    flt = bucy.BenesFilter(bucy.catalog.benes(epsilon))
    assert_agrees_with_the_grid(flt, record(epsilon), (-8, 8), 641)


def test_it_is_the_papers_equation_58():
    estimate = bucy.BenesFilter(bucy.catalog.benes(0.5))(bucy.Increments(T, np.diff(T**2)))
    rate = lambda t, mu: np.tanh(t / 0.5) / 0.5 * (2 * t - mu)
    mu, theta = solve_ivp(rate, (0, 2), [0], t_eval=T, rtol=1e-9).y[0], 0.5 * np.tanh(T / 0.5)
    np.testing.assert_allclose([estimate.mu, estimate.theta], [mu, theta], atol=1e-4)
    np.testing.assert_allclose(estimate.mean[:, 0], mu + theta * np.tanh(mu), atol=1e-4)
    np.testing.assert_allclose(estimate.cov[:, 0, 0], theta + (theta / np.cosh(mu)) ** 2, atol=1e-4)


@pytest.mark.parametrize("start", [0.3, 25.0])
def test_the_likelihood_and_its_gradient_are_those_of_a_mixture_of_two_drifts(start):
    # From 25, tanh is 1 to every digit, and yet the reading makes the other drift the likelier.
    def expected(k):
        logs = [
            s * k * (start - 1) + norm.logpdf(-60, start + s * 8 * k, 8.25**0.5) for s in (1, -1)
        ]
        return np.logaddexp(*logs) - np.logaddexp(k * (start - 1), -k * (start - 1))

    prior = bucy.Gaussian(start, 0.0)
    model = bucy.Model(scaled_tanh, 2.0, None, 0.5, prior, t0=0.0, params={"k": 1.0})
    value, gradient = score(1.3, bucy.BenesFilter(model), bucy.Samples([2.0], [-60.0]))
    assert value == pytest.approx(expected(1.3), rel=1e-10)
    assert gradient == pytest.approx((expected(1.3001) - expected(1.2999)) / 2e-4, rel=1e-6)


def scaled_tanh(t, x, u, p):
    return 4 * p["k"] * jnp.tanh(p["k"] * (x - 1))


@jax.jit
@jax.value_and_grad
def score(k, flt, data):
    return flt.with_params({"k": k}).log_likelihood(data)


@pytest.mark.slow
def test_a_prior_of_some_width_on_the_kernel():
    flt = bucy.BenesFilter(bucy.catalog.benes()).replace(
        model=bucy.catalog.benes(0.5, bucy.Gaussian(0.5, 1.0))
    )
    assert assert_agrees_with_the_grid(flt, record(0.5), (-8, 8), 641).backend == "native"
    with pytest.raises(FilterError, match="Raise nodes"):
        flt.replace(model=bucy.catalog.benes(50.0, bucy.Gaussian(0.5, 400.0)))(record(50.0))


def runaway(t, x, u, p):
    """ψ' / ψ with ψ = exp(x² / 2) (1.5 + erf x), so that f' + f² = x² + 1."""
    return x + 2 / np.sqrt(np.pi) * jnp.exp(-(x**2)) / (1.5 + erf(x))


@pytest.mark.slow
@pytest.mark.parametrize("variance", [0.0, 0.3])
def test_the_general_case_by_quadrature(variance):
    model = bucy.Model(runaway, 1.0, None, 0.5, bucy.Gaussian(-0.5, variance))
    flt = bucy.BenesFilter(model, nodes=41, backend="xla" if variance else "native")
    estimate = assert_agrees_with_the_grid(flt, record(0.5, -1.0), (-8, 8), 641)
    if variance == 0:
        kappa = np.sqrt(1.25)
        theta = 0.5 / kappa * np.tanh(kappa * T / 0.5)
        np.testing.assert_allclose(estimate.theta, theta, atol=1e-4)


def test_a_linear_drift_gives_the_kalman_filter():
    model = bucy.Model(lambda t, x, u, p: -x, 1.0, None, 1.0, bucy.Gaussian(1.0, 0.0), t0=0.0)
    value = bucy.BenesFilter(model).log_likelihood(bucy.Samples([1.0], [1.0]))
    assert value == pytest.approx(-1.238075, abs=1e-6)


@pytest.mark.slow
def test_the_kernel_serves_in_float32_and_agrees_with_xla(float32):
    flt, data = bucy.BenesFilter(bucy.catalog.benes(0.3)), record(0.3)
    native, xla = (flt.replace(backend=backend)(data) for backend in ("native", "xla"))
    assert native.backend == "native" and native.mean.dtype == np.float32
    np.testing.assert_allclose([native.mean, native.std], [xla.mean, xla.std], atol=1e-5)
    np.testing.assert_allclose(native.log_likelihood, xla.log_likelihood, rtol=1e-5)


@pytest.mark.parametrize(
    "changes, message",
    [
        (dict(diffusion=0.9), "is a quadratic"),
        (dict(drift=lambda t, x, u, p: t * jnp.tanh(x)), "neither time nor inputs"),
        (dict(sensor=lambda t, x, u, p: x**3), "sensor that is linear"),
        (dict(diffusion=lambda t, x, u, p: x), "additive"),
        (dict(prior=bucy.Gaussian([0, 0], 1), states=None, outputs=None), "one state"),
    ],
)
def test_other_models_are_refused(changes, message):
    with pytest.raises(ModelError, match=message):
        bucy.BenesFilter(bucy.catalog.benes().replace(**changes))


def test_nodes_must_be_odd():
    with pytest.raises(OptionError, match="odd"):
        bucy.BenesFilter(bucy.catalog.benes(), nodes=64)


@pytest.mark.slow
def test_parameters_that_break_the_condition_fail_the_run():
    model = bucy.catalog.benes().replace(
        diffusion=lambda t, x, u, p: p["sigma"], params={"sigma": 1.0, "epsilon": 1.0}
    )
    with pytest.raises(FilterError, match="is a quadratic"):
        bucy.BenesFilter(model).with_params({"sigma": 1.1}).log_likelihood(record(1.0))
