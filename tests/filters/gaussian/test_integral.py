"""Increments of any length, against the joint Gaussian law of all states and totals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose
from support.filters import differences, slow, xla_is_slow

import bucy

NAN = np.nan
A, B = np.array([[-0.4, 1.0], [-1.5, -0.3]]), np.array([0.2, 1.0])
G, L = np.array([[0.5, 0.0], [0.2, 0.6]]), np.array([[0.1, 0.0], [0.05, 0.2]])
H, D = np.array([[1.0, 0.3], [0.0, 2.0]]), np.array([0.5, -1.0])
MEAN = np.array([0.5, -0.2])
T = np.array([0.5, 0.51, 2.0, 3.0, 7.0, 8.5])
DY = np.array([[0.02, 0.0], [1.5, NAN], [NAN, NAN], [4.0, -6.0], [0.3, -2.0]])
INPUTS = bucy.Inputs([0.0, 1.2, 3.0], [1.0, -0.5, 0.7])
DATA = bucy.Increments(T, DY, INPUTS)


def drift(t, x, u, p):
    return p["speed"] * A @ x + B * u[0]


def sensor(t, x, u, p):
    return H @ x + D * u[0]


def linear(diffusion=G, variance=0.3):
    prior = bucy.Gaussian(MEAN, variance)
    return bucy.Model(drift, diffusion, sensor, L, prior, t0=0.0, params={"speed": 1.0})


def joint_law(diffusion, speed):
    """(x, y) at each time as `offset + loading @ x(0)` plus noise, by Van Loan's exponential."""
    F = np.zeros((5, 5))
    F[:4, :2] = np.vstack([speed * A, H])
    Q = scipy.linalg.block_diag(diffusion @ diffusion.T, L @ L.T, 0)
    times = np.union1d(T, INPUTS.t)
    maps, noise = [np.eye(5)], np.zeros((len(times), 5, len(times), 5))
    for k, span in enumerate(np.diff(times)):
        F[:4, 4] = np.append(B, D) * float(INPUTS.u[np.sum(times[k] >= INPUTS.t) - 1, 0])
        blocks = scipy.linalg.expm(span * np.block([[-F, Q], [0 * F, F.T]]))
        move = blocks[5:, 5:].T
        maps.append(move @ maps[-1])
        noise[k + 1] = np.tensordot(move, noise[k], 1)
        noise[:, :, k + 1] = noise[:, :, k] @ move.T
        noise[k + 1, :, k + 1] += move @ blocks[:5, 5:]
    kept = np.searchsorted(times, T)
    return np.array(maps)[kept].reshape(30, 5), noise[kept][:, :, kept].reshape(30, 30)


def exact(rows=5, diffusion=G, variance=0.3, speed=1.0):
    """The means and covariances given the first `rows` increments, and the whitened totals."""
    maps, noise = joint_law(diffusion, speed)
    mean, cov = maps @ [*MEAN, 0, 0, 1], noise + variance * maps[:, :2] @ maps[:, :2].T
    seen = ~np.isnan(DY) & (np.arange(5) < rows)[:, None]
    reads = np.diff(np.eye(30).reshape(6, 5, 30)[:, 2:4], axis=0)[seen]
    surprise, spread = DY[seen] - reads @ mean, reads @ cov @ reads.T
    gain = np.linalg.solve(spread, reads @ cov).T
    mean, cov = mean + gain @ surprise, (cov - gain @ reads @ cov).reshape(6, 5, 6, 5)
    root = np.linalg.cholesky(spread)
    white = np.linalg.solve(root, surprise)
    density = scipy.stats.norm.logpdf(white).sum() - np.log(np.diag(root)).sum()
    return mean.reshape(6, 5)[:, :2], np.einsum("kikj->kij", cov)[:, :2, :2], density, white


def assert_filtered(estimate, **model):
    for k in range(6):
        mean, cov, density, _ = exact(k, **model)
        assert_allclose(estimate.mean[k], mean[k], rtol=1e-5, atol=1e-6)
        assert_allclose(estimate.cov[k], cov[k], rtol=1e-4, atol=1e-7)
    assert_allclose(estimate.log_likelihood, density, rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (bucy.KalmanFilter, {"backend": "native"}),
        slow(bucy.KalmanFilter, {"backend": "xla"}),
        slow(bucy.CubatureFilter, {"dt": 0.05}),
        slow(bucy.LinearizedFilter, {"solver": bucy.Rosenbrock(), "rtol": 1e-8}),
    ],
)
def test_a_linear_model_is_filtered_exactly(kind, options):
    assert_filtered(kind(linear(), **options)(DATA))


def test_a_vague_prior_keeps_its_digits():
    estimate = bucy.KalmanFilter(linear(variance=1e6), backend="native")(DATA)
    assert_filtered(estimate, variance=1e6)


@xla_is_slow
def test_an_ode_is_exact(backend):
    estimate = bucy.ExtendedFilter(linear(0.0, 0.0), backend=backend)(DATA)
    assert_filtered(estimate, diffusion=0 * G, variance=0.0)


@pytest.mark.slow
def test_smoothing(backend):
    smoothed = bucy.smooth(bucy.KalmanFilter(linear(), backend=backend), DATA)
    mean, cov, density, _ = exact()
    assert_allclose(smoothed.mean, mean, atol=1e-6)
    assert_allclose(smoothed.cov, cov, atol=1e-6)
    assert_allclose(smoothed.log_likelihood, density, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("diffusion", "variance"), [(G, 0.3), (0 * G, 0.0)])
def test_innovations_online_and_forecasts(diffusion, variance):
    flt = bucy.KalmanFilter(linear(diffusion, variance))
    mean, cov, density, white = exact(5, diffusion, variance)
    found = bucy.diagnose(flt, DATA).innovations
    assert_allclose(found[~np.isnan(DY)], white, rtol=1e-5, atol=1e-5)

    first = bucy.Increments(T[:3], DY[:2], INPUTS)
    online = bucy.Online(flt).extend(first).extend(bucy.Increments(T[2:], DY[2:], INPUTS))
    assert online.belief.mean.shape == (2,)
    assert_allclose(online.log_likelihood, density, rtol=1e-6)
    assert_allclose(online.cov, cov[-1], atol=1e-6)
    ahead = bucy.forecast(flt, first, T[3:])
    assert_allclose(ahead.mean, exact(2, diffusion, variance)[0][3:], atol=1e-6)


@pytest.mark.slow
def test_the_gradient(backend):
    flt = bucy.KalmanFilter(linear(), backend=backend)
    found = jax.grad(lambda speed: flt.with_params({"speed": speed}).log_likelihood(DATA))(1.0)
    assert_allclose(found, differences(lambda s: exact(speed=float(s))[2], 1.0)[0], rtol=1e-5)


def relaxing(t, x, u, p):
    return -p["k"] * x


def daily(sensor=None):
    params = {"k": bucy.positive(1.0), "g": bucy.positive(1.0)}
    diffusion = lambda t, x, u, p: p["g"]
    return bucy.Model(relaxing, diffusion, sensor, 0.05, bucy.Gaussian(0.0, 0.5), params=params)


def totals(model):
    return bucy.simulate(model, np.arange(1001.0), key=jax.random.key(0), kind="increments").data


@pytest.mark.slow
def test_daily_totals_are_fitted_without_bias():
    data = totals(daily())
    result = bucy.fit(bucy.KalmanFilter(daily().with_params({"k": 0.3, "g": 0.5})), data)
    assert 0.05 < result.stderr["k"] < 0.1
    assert all(abs(result.params[name] - 1) < 2.5 * result.stderr[name] for name in "kg")
    assert bucy.diagnose(result.filter, data).passed


@pytest.mark.slow
def test_the_totals_of_a_curved_sensor_have_the_predicted_spread():
    model = daily(lambda t, x, u, p: x * x).with_params({"k": 4.0, "g": 2.0})
    innovations = bucy.diagnose(bucy.PolynomialFilter(model), totals(model)).innovations
    # Were the curvature's part taken not to average out, this would be 0.47.
    assert innovations.std() == pytest.approx(1, abs=0.12)


@pytest.mark.slow
def test_weekly_cases_of_an_epidemic_with_noise_that_follows_them():
    cases = lambda t, x, u=None, p=None: 0.4 * x[0] * x[1] / 1e6
    rates = lambda t, x, u=None, p=None: [-cases(t, x), cases(t, x) - 0.1 * x[1]]
    model = bucy.Model(
        lambda *point: jnp.array(rates(*point)),
        sensor=cases,
        noise=lambda *point: 3 * jnp.sqrt(cases(*point)),
        prior=bucy.Gaussian([1e6, 10.0], 0.0),
    )
    t = 7.0 * np.arange(13)
    path = scipy.integrate.solve_ivp(rates, t[[0, -1]], [1e6, 10], "DOP853", t, rtol=1e-12)
    expected = -np.diff(path.y[0])
    counts = np.random.default_rng(0).normal(expected, 3 * np.sqrt(expected))
    density = scipy.stats.norm.logpdf(counts, expected, 3 * np.sqrt(expected)).sum()
    found = bucy.ExtendedFilter(model).log_likelihood(bucy.Increments(t, counts))
    assert_allclose(found, density, atol=5e-3)
