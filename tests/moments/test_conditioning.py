"""The update at its edges: vague priors, exact channels, and channels that are not read."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from support.filters import differences, flat, ode

import bucy
from bucy.models.gaussian import gaussian_like
from bucy.moments.conditioning import condition, residual_log_density, solve_seen
from bucy.moments.rule import Linearization


@jax.jit
def update(cov, slope, noise, y):
    seen, zeros = ~jnp.isnan(y), jnp.zeros(len(cov))
    sensor = Linearization(slope @ zeros, slope)
    law, density, _ = condition(gaussian_like(zeros, cov), sensor, noise, jnp.nan_to_num(y), seen)
    return law.mean, law.cov, density


def only(y, count):
    return np.where(np.arange(len(y)) < count, y, np.nan)


@pytest.mark.parametrize("channels", [5, 26])
@pytest.mark.parametrize("seed", range(8))
def test_exact_channels_that_repeat_others_add_nothing(channels, seed):
    rng = np.random.default_rng(seed)
    root, slope = rng.normal(size=(3, 3)), rng.normal(size=(channels, 3))
    slope[1] = 0.3 * slope[0]
    x, cov, noise = rng.normal(size=3), root @ root.T, np.zeros((channels, channels))
    mean, after, density = update(cov, slope, noise, slope @ x)
    telling = slope[[0, 2, 3]]
    expected = scipy.stats.multivariate_normal.logpdf(telling @ x, cov=telling @ cov @ telling.T)
    assert_allclose(density, expected, rtol=1e-8)
    assert_allclose(mean, x, rtol=1e-8)
    assert abs(after).max() < 1e-12
    assert update(cov, slope, noise, slope @ x + 1e-6 * np.eye(channels)[-1])[2] == -np.inf


@pytest.mark.parametrize("seed", range(5))
def test_channels_that_share_all_their_noise_count_once(seed):
    rng = np.random.default_rng(seed)
    root, copies = rng.normal(size=(3, 3)), rng.normal(size=5)
    slope, noise = np.outer(copies, rng.normal(size=3)), 0.7 * np.outer(copies, copies)
    once, often = (update(root @ root.T, slope, noise, y) for y in (only(copies, 1), copies))
    assert_allclose(flat(often), flat(once), rtol=1e-10)


def test_an_exact_balance_may_be_read_at_every_time():
    prior = bucy.Gaussian([1.0, 0.2], [0.3, 0.7])
    drift = lambda t, x, u, p: (x[0] - 0.4 * x[1]) * jnp.array([-0.7, 0.3])
    model = bucy.Model(
        drift, [[0.07], [-0.03]], lambda t, x, u, p: x @ jnp.array([3, 7.0]), 0, prior
    )
    estimate = bucy.KalmanFilter(model)(bucy.Samples(np.arange(20), [4.1] * 20))
    expected = scipy.stats.norm.logpdf(4.1, 4.4, np.sqrt(9 * 0.3 + 49 * 0.7))
    assert_allclose(estimate.log_likelihood, expected, rtol=1e-12)


@pytest.mark.parametrize("channels", [5, 26])
def test_a_vague_prior_in_float32(channels, float32):
    y = np.linspace(0, 2, channels)
    slope = np.outer(np.ones(channels), [0.0, 2.0, 0.0])
    mean, cov, _ = update(np.diag([1e8, 1e8, 1.0]), slope, np.eye(channels), y)
    assert_allclose(mean, [0, 0.5, 0], atol=1e-6)
    assert_allclose(np.diag(cov), [1e8, 0.25 / channels, 1], rtol=1e-5)


def test_a_vague_state_beside_a_known_one_against_exact_arithmetic():
    prior, row = np.diag([Fraction(10**20), Fraction(1), Fraction(3)]), np.array([2, 1, -1])
    cross = prior @ row
    expected = prior - np.outer(cross, cross) / (row @ cross + 1)
    slope = np.outer(np.ones(5), row)
    cov = update(prior.astype(float), slope, np.eye(5), only(np.ones(5), 1))[1]
    assert_allclose(cov, expected.astype(float), rtol=1e-12, atol=1e-15)


@pytest.mark.slow
def test_a_batch_of_sound_and_vague_updates_has_their_gradients():
    rng = np.random.default_rng(0)
    slope, y = rng.normal(size=(26, 3)), rng.normal(size=26)
    density = lambda power: update(jnp.exp(power) * np.eye(3), slope, np.eye(26), y)[2]
    for powers in ([0.0, 1.0], [0.0, 17.0]):
        expected = [differences(density, power, 1e-2)[0] for power in powers]
        assert_allclose(jax.vmap(jax.grad(density))(jnp.array(powers)), expected, rtol=1e-4)


def test_a_sensor_need_not_be_defined_where_it_is_not_read():
    drift = lambda t, x, u, p: p["k"] * x[0] * jnp.array([-1.0, 1.0])
    model = ode(drift, [1.0, 0.0], sensor=lambda t, x, u, p: jnp.log(x), params={"k": 1.0})
    flt = bucy.ExtendedFilter(model)
    data = bucy.Samples([0, 1], [[0.1, np.nan], [-1.2, -0.4]])

    def exact(k):
        return jax.scipy.stats.norm.logpdf(
            jnp.array([0.1, k - 1.2, -0.4 - jnp.log1p(-jnp.exp(-k))])
        )

    found = jax.value_and_grad(lambda k: flt.with_params({"k": k}).log_likelihood(data))(1.0)
    assert_allclose(found, jax.value_and_grad(lambda k: exact(k).sum())(1.0), rtol=1e-6)


@pytest.mark.parametrize("full", [False, True])
def test_densities_and_solves_leave_out_what_is_not_seen(full):
    rng = np.random.default_rng(1)
    root, residual = rng.normal(size=(4, 4)), rng.normal(size=4)
    cov, seen = root @ root.T if full else np.diag(root[0] ** 2), np.array([1, 0, 1, 1], bool)
    noise, kept = jnp.asarray(cov if full else np.diag(cov)), cov[np.ix_(seen, seen)]
    expected = scipy.stats.multivariate_normal.logpdf(residual[seen], cov=kept)
    assert_allclose(jax.jit(residual_log_density)(residual, noise, seen), expected)
    solved = np.asarray(jax.jit(solve_seen)(noise, seen, residual))
    assert_allclose(solved, np.insert(np.linalg.solve(kept, residual[seen]), 1, 0))


def test_two_negative_variances_do_not_cancel():
    assert np.isnan(jax.jit(residual_log_density)(jnp.ones(2), -jnp.ones(2), jnp.ones(2, bool)))


@pytest.mark.parametrize(
    ("kind", "settings", "alpha", "beta", "kappa"),
    [
        (bucy.CubatureFilter, {}, 1, 0, 0),
        (bucy.UnscentedFilter, {"alpha": 0.7, "beta": 2.0, "kappa": 1.0}, 0.7, 2, 1),
    ],
)
def test_sigma_point_updates_are_the_textbook_ones(kind, settings, alpha, beta, kappa):
    mean, cov, y = np.array([0.3, 1.0]), np.array([[0.5, 0.2], [0.2, 0.3]]), np.array([0.8, 1.9])
    sensor = lambda t, x, u, p: jnp.array([jnp.sin(x[0]) * x[1], jnp.exp(x[1] - x[0])])
    model = bucy.Model(lambda t, x, u, p: -x, 0.0, sensor, 0.4, bucy.Gaussian(mean, cov))
    estimate = kind(model, **settings)(bucy.Samples([0], [y]))

    reach = alpha**2 * (2 + kappa)
    offsets = np.linalg.cholesky(reach * cov).T
    offsets = np.vstack([np.zeros(2), offsets, -offsets])
    weights = np.array([1 - 2 / reach, *[0.5 / reach] * 4])
    seen = np.array([sensor(0, mean + offset, 0, 0) for offset in offsets])
    predicted = weights @ seen
    weights[0] += 1 - alpha**2 + beta
    spread = (seen - predicted).T * weights @ (seen - predicted) + 0.16 * np.eye(2)
    gain = offsets.T * weights @ (seen - predicted) @ np.linalg.inv(spread)
    assert_allclose(estimate.mean[0], mean + gain @ (y - predicted))
    assert_allclose(estimate.cov[0], cov - gain @ spread @ gain.T)
    density = scipy.stats.multivariate_normal.logpdf(y, predicted, spread)
    assert_allclose(estimate.log_likelihood, density)
