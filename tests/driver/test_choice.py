"""With no solver and no dt, the driver chooses the method."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from support.filters import KINDS, for_a_solver, ode, slow, unobserved, xla_is_slow

import bucy
from bucy.errors import OptionError

T = np.arange(1.0, 6.0)
Y = np.array([0.3, 0.4, 0.65, 0.7, 0.8])
DATA = bucy.Samples(T, Y)


@for_a_solver
def chain(t, x, u, p):
    return jnp.stack([-0.3 * x[0], 0.3 * x[0] - p["k"] * x[1], p["k"] * x[1]])


def product(t, x, u, p):
    return x[2]


def model(k, diffusion=0.0, prior=None, **params):
    prior = prior or bucy.Gaussian(np.array([1.0, 0, 0]), 0.0)
    return bucy.Model(chain, diffusion, product, 0.05, prior, t0=0.0, params={"k": k} | params)


def kalman(k, q=0.0, start=1.0, variance=0.0):
    """The log-likelihood, and the last mean and covariance, by exact transitions."""
    slope = np.array([[-0.3, 0, 0], [0.3, -k, 0], [0, k, 0]])
    # The covariance's equation is linear too, with a constant term.
    lyapunov = np.zeros((10, 10))
    lyapunov[:9, :9] = np.kron(slope, np.eye(3)) + np.kron(np.eye(3), slope)
    lyapunov[:9, 9] = q**2 * np.eye(3).ravel()
    mean, cov, total = np.array([start, 0, 0]), variance * np.eye(3), 0.0
    for y in Y:
        mean = linalg.expm(slope) @ mean
        cov = (linalg.expm(lyapunov) @ np.append(cov, 1))[:9].reshape(3, 3)
        spread = cov[2, 2] + 0.05**2
        total += stats.norm.logpdf(y, mean[2], spread**0.5)
        gain = cov[2] / spread
        mean, cov = mean + gain * (y - mean[2]), cov - np.outer(gain, cov[2])
    return total, mean, cov


@pytest.mark.parametrize("kind", [KINDS[0], *map(slow, KINDS[1:])])
def test_every_gaussian_filter_sees_an_ode(kind):
    estimate = kind(model(1e7))(DATA)
    assert estimate.steps.method == "Rosenbrock" and 5 < estimate.steps.accepted < 300
    assert_allclose(estimate.log_likelihood, kalman(1e7)[0], atol=1e-5)
    assert estimate.cov.shape == (5, 3, 3) and not estimate.cov.any()


def test_an_ode_whose_start_is_a_parameter():
    prior = lambda p: bucy.Gaussian(jnp.array([p["a"], 0, 0]), 0.0)
    flt = bucy.CubatureFilter(model(1e7, prior=prior, a=1.0))
    slope = jax.jit(jax.grad(lambda a: flt.with_params({"a": a}).log_likelihood(DATA)))(0.9)
    exact = (kalman(1e7, start=0.901)[0] - kalman(1e7, start=0.899)[0]) / 0.002
    assert_allclose(slope, exact, rtol=1e-5)


def test_a_filter_that_is_an_argument_of_jit_may_be_an_ode_or_not():
    score = jax.jit(lambda flt: flt.log_likelihood(DATA))
    flt = bucy.ExtendedFilter(model(1e7))
    assert_allclose(score(flt), kalman(1e7)[0], atol=1e-5)
    noisy = bucy.ExtendedFilter(model(2.0, 0.1))
    changed = jax.tree.unflatten(jax.tree.structure(flt), jax.tree.leaves(noisy))
    assert_allclose(score(changed), kalman(2.0, 0.1)[0], atol=1e-5)
    both = jax.tree.map(lambda *a: jnp.stack(a), flt.with_params({"k": 2.0}), noisy)
    assert_allclose(jax.vmap(score)(both), [kalman(2.0)[0], kalman(2.0, 0.1)[0]], atol=1e-5)


def test_the_derivative_in_a_variance_that_is_zero():
    exact = (kalman(2.0, variance=1e-8)[0] - kalman(2.0, variance=-1e-8)[0]) / 2e-8
    prior = lambda p: bucy.Gaussian(jnp.array([1.0, 0, 0]), p["v"])
    flt = bucy.KalmanFilter(model(2.0, prior=prior, v=0.0))
    slope = jax.grad(lambda v: flt.with_params({"v": v}).log_likelihood(DATA))(0.0)
    assert_allclose(slope, exact, rtol=1e-4)

    def with_constant_prior(v):
        law = bucy.Gaussian(jnp.array([1.0, 0, 0]), v)
        return bucy.KalmanFilter(model(2.0, prior=law)).log_likelihood(DATA)

    assert_allclose(jax.grad(with_constant_prior)(0.0), exact, rtol=1e-4)


@pytest.mark.slow
def test_the_gradient_of_a_whole_filter_of_an_ode():
    gradient = eqx.filter_jit(eqx.filter_grad(lambda flt: flt.log_likelihood(DATA)))
    for k in (2.0, 1e5):
        found = gradient(bucy.KalmanFilter(model(k))).model
        exact = (kalman(1.01 * k)[0] - kalman(0.99 * k)[0]) / (0.02 * k)
        assert_allclose(found.params["k"], exact, rtol=1e-3)
        exact = (kalman(k, variance=1e-7)[0] - kalman(k, variance=-1e-7)[0]) / 2e-7
        assert_allclose(np.trace(found.prior.cov), exact, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("is_function", [False, True])
def test_an_ode_that_is_built_inside_jit(is_function):
    def score(k):
        prior = lambda p: bucy.Gaussian(jnp.array([1.0, 0, 0]), jnp.zeros((3, 3)))
        diffusion = lambda t, x, u, p: jnp.zeros_like(x)
        if not is_function:
            prior, diffusion = prior(None), jnp.zeros(3)
        return bucy.ExtendedFilter(model(k, diffusion, prior)).log_likelihood(DATA)

    assert_allclose(jax.jit(score)(1e7), kalman(1e7)[0], atol=1e-5)


def test_state_noise_switches_only_where_it_is_stiff():
    flt = bucy.KalmanFilter(model(2.0, 0.1))
    for k, method in [(2.0, "Tsit5"), (1e7, "Rosenbrock")]:
        estimate, (total, mean, cov) = flt.with_params({"k": k})(DATA), kalman(k, 0.1)
        assert estimate.steps.method == method
        assert_allclose(estimate.log_likelihood, total, atol=1e-4)
        assert_allclose(estimate.mean[-1], mean, rtol=1e-4)
        assert_allclose(np.diag(estimate.cov[-1]), np.diag(cov), rtol=1e-4)


@pytest.mark.slow
def test_every_call_switches():
    flt, (total, mean, _) = bucy.KalmanFilter(model(1e7, 0.1)), kalman(1e7, 0.1)
    online = bucy.Online(flt).extend(bucy.Samples(T[:2], Y[:2])).extend(bucy.Samples(T[2:], Y[2:]))
    smoothed, ahead = bucy.smooth(flt, DATA), bucy.forecast(flt, DATA, [5.0, 6.0])
    for found in (online.mean, smoothed.mean[-1], ahead.mean[0]):
        assert_allclose(found, mean, rtol=1e-4)
    assert_allclose(ahead.mean[1, 0], mean[0] * np.exp(-0.3), rtol=1e-4)
    assert (smoothed.std[0] < flt(DATA).std[0])[0]
    batch = jax.vmap(lambda k: flt.with_params({"k": k}).log_likelihood(DATA))
    assert_allclose(batch(np.array([2.0, 1e7])), [kalman(2.0, 0.1)[0], total], atol=1e-4)


def test_under_jit_a_stiff_run_with_state_noise_stops_soon_and_names_the_remedy():
    flt = bucy.KalmanFilter(model(1e7, 0.1))
    estimate = jax.jit(lambda flt: flt(DATA, throw=False))(flt)
    assert estimate.status == bucy.Status.MAX_STEPS
    assert estimate.steps.accepted + estimate.steps.rejected <= 5000
    assert "solver=bucy.Rosenbrock()" in flt.advice(bucy.Status.MAX_STEPS)
    cured = jax.jit(lambda flt: flt(DATA))(flt.replace(solver=bucy.Rosenbrock()))
    assert_allclose(cured.log_likelihood, kalman(1e7, 0.1)[0], atol=1e-4)


def test_stiffness_that_sets_in_during_a_run():
    rate = lambda t: 10 ** (2 * t - 2)
    drift = lambda t, x, u, p: -rate(t) * (x - jnp.sin(t)) + jnp.cos(t)
    ramp = bucy.Model(drift, 0.1, noise=1.0, prior=bucy.Gaussian(0.0, 0.0), t0=0.0)
    estimate = bucy.ExtendedFilter(ramp)(unobserved(T))
    assert_allclose(estimate.mean[:, 0], np.sin(T), rtol=1e-5)
    assert_allclose(estimate.cov[-1, 0, 0], 0.1**2 / (2 * rate(5.0)), rtol=1e-4)


def test_a_named_solver_or_a_fixed_step_is_kept():
    flt = bucy.KalmanFilter(model(2.0))
    assert flt.replace(solver=diffrax.Dopri5())(DATA).steps.method == "Dopri5"
    steps = flt.replace(dt=0.25)(DATA).steps
    assert (steps.method, steps.accepted, steps.rejected) == ("Tsit5", 20, 0)


def test_a_subclass_with_its_own_equations_or_constructor():
    class Inflated(bucy.KalmanFilter):
        def state_noise(self, t, belief, u):
            return jnp.full(3, 0.1**2)

    class Built(bucy.KalmanFilter):
        def __init__(self, k):
            super().__init__(model(k))

    assert_allclose(Inflated(model(2.0)).log_likelihood(DATA), kalman(2.0, 0.1)[0], atol=1e-5)
    assert_allclose(Built(1e7).log_likelihood(DATA), kalman(1e7)[0], atol=1e-5)


@xla_is_slow
def test_max_dt_finds_a_pulse(backend):
    pulse = ode(lambda t, x, u, p: jnp.exp(-(((t - 7.3) / 0.02) ** 2)) + 0 * x, 1.0)
    estimate = bucy.ExtendedFilter(pulse, max_dt=0.05, backend=backend)(unobserved([12.0]))
    assert_allclose(estimate.mean[0, 0], 1 + 0.02 * np.sqrt(np.pi), rtol=1e-6)
    assert estimate.steps.accepted >= 240
    with pytest.raises(OptionError, match="Give one"):
        bucy.ExtendedFilter(pulse, max_dt=0.05, dt=0.1)


@pytest.mark.slow
def test_a_healthy_run_passes_jax_debug_nans(backend):
    flt = bucy.KalmanFilter(model(2.0, 0.1), backend=backend)
    with jax.debug_nans(True):
        estimate = flt(DATA)
        assert_allclose(flt.log_likelihood(DATA), estimate.log_likelihood)
        assert flt(bucy.Samples(T, np.where(T == 2, np.nan, Y))).status == 0
        if backend == "native":
            assert np.isfinite(bucy.smooth(flt, DATA).mean).all()
            assert np.isfinite(bucy.forecast(flt, DATA, 6.0, throw=False).mean).all()
            assert np.isfinite(bucy.Online(flt).extend(DATA).mean).all()
        assert np.isnan(np.asarray(estimate.failed_between)).all()
