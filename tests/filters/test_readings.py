"""Readings that are censored, have their own deviations or are not normal, in each filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from support.distributions import COUNTS, NAMES, POSITIVE, bucy_law, log_probability

import bucy

slow = pytest.mark.slow
KEY = jax.random.key(0)


def reverting(name, sensor=None, level=6.0, spread=1.5, noise=0.4):
    return bucy.Model(
        drift=lambda t, x, u, p: p["level"] - x,
        diffusion=2**0.5 * spread,
        sensor=sensor,
        noise=0.0 if name in COUNTS else noise,
        prior=lambda p: bucy.Gaussian(p["level"], p["spread"] ** 2),
        params={"level": level, "spread": spread, "a": 4.0},
        distribution=bucy_law(name, "a"),
    )


def posterior(name, y, side, level=6.0, spread=1.5, a=4.0):
    """The log mass, the mean and the variance after one reading of the state."""
    x = np.arange(-15, 30, 0.002) + 0.001
    value = np.maximum(x, 1e-200) if name in POSITIVE else x
    with np.errstate(all="ignore"):
        logs = log_probability(name, y, value, 0.4, a, side) + stats.norm.logpdf(x, level, spread)
    weights = special.softmax(logs)
    mean = weights @ x
    return special.logsumexp(logs) + np.log(0.002), mean, weights @ (x - mean) ** 2


@pytest.mark.parametrize(
    "name", [n if n == "normal" else pytest.param(n, marks=slow) for n in NAMES]
)
def test_a_gaussian_update_has_the_exact_moments(name):
    flt = bucy.KalmanFilter(reverting(name))
    prior, nothing = flt.model.initial_law(), jnp.zeros(0)

    @jax.jit
    def update(y, side):
        reading = bucy.Observation(y[None], jnp.ones(1, bool), jnp.ones(()), None, side[None])
        law, density = flt.update(jnp.zeros(()), prior, nothing, reading)
        return density, law.mean[0], law.cov[0, 0]

    for y, side in [(7.0, 0.0), (14.0, 0.0), (1.0, 0.0), (4.0, -1.0), (9.0, 1.0), (2.0, 1.0)]:
        # The corner of a log-Laplace density need not fall on the edge of a panel.
        close = 5e-3 if name == "loglaplace" else 2e-5
        np.testing.assert_allclose(
            update(y, side), posterior(name, y, side), rtol=close, atol=close
        )


@slow
@pytest.mark.parametrize(
    ("name", "backend"),
    [("student", "native"), ("negative binomial", "native"), ("lognormal", "xla")],
)
def test_the_gradient_of_an_update(name, backend):
    flt = bucy.KalmanFilter(reverting(name), backend=backend)
    side = 0 if name in COUNTS else -1
    data = bucy.Samples([0.0], [4.0], censored=side or None)
    value, gradient = jax.value_and_grad(lambda p: flt.with_params(p).log_likelihood(data))(
        flt.model.params
    )
    assert value == pytest.approx(posterior(name, 4.0, side)[0], abs=1e-5)
    for key, at in flt.model.params.items():
        ahead, behind = (
            posterior(name, 4.0, side, **{key: float(at) + h})[0] for h in (1e-5, -1e-5)
        )
        assert gradient[key] == pytest.approx((ahead - behind) / 2e-5, rel=1e-3, abs=1e-9)


@slow
def test_lognormal_readings_of_an_exponential_are_normal_readings_of_the_logarithm():
    t, logs = np.arange(12.0), np.random.default_rng(0).normal(size=12)
    model = reverting("lognormal", lambda t, x, u, p: jnp.exp(x), level=0.0)
    model = model.replace(prior=bucy.Gaussian(0.0, 400.0))
    found = bucy.smooth(bucy.ExtendedFilter(model), bucy.Samples(t, np.exp(logs)))
    plain = bucy.KalmanFilter(model.replace(sensor=None, distribution="normal"))
    expected = bucy.smooth(plain, bucy.Samples(t, logs))
    assert found.log_likelihood == pytest.approx(
        float(expected.log_likelihood) - logs.sum(), abs=1e-5
    )
    np.testing.assert_allclose(found.mean, expected.mean, atol=1e-5)
    np.testing.assert_allclose(found.cov, expected.cov, rtol=1e-4)


@slow
def test_own_deviations_add_in_quadrature():
    rng, t = np.random.default_rng(0), np.arange(8.0)
    y, sd = 6 + rng.normal(size=8), rng.uniform(0, 2, 8)
    cov = 1.5**2 * np.exp(-abs(t[:, None] - t))
    total = cov + np.diag(0.4**2 + sd**2)
    flt = bucy.KalmanFilter(reverting("normal"))
    found = bucy.smooth(flt, bucy.Samples(t, y, sd=sd))
    assert found.log_likelihood == pytest.approx(stats.multivariate_normal.logpdf(y - 6, cov=total))
    np.testing.assert_allclose(found.mean[:, 0], 6 + cov @ np.linalg.solve(total, y - 6), rtol=1e-6)


@slow
def test_flags_of_zero_change_nothing_under_a_rule_with_a_residual():
    sensor = lambda t, x, u, p: jnp.array([x[0] ** 2 / 6, jnp.sin(x[0] / 4) * x[0], x[0]])
    flt = bucy.UnscentedFilter(reverting("normal", sensor))
    t, y = np.arange(4.0), 6 + np.random.default_rng(0).normal(size=(4, 3))
    y[1, 0] = np.nan
    plain, flagged = (bucy.smooth(flt, bucy.Samples(t, y, censored=c)) for c in (None, 0))
    for name in ("mean", "cov", "log_likelihood"):
        np.testing.assert_allclose(getattr(flagged, name), getattr(plain, name), rtol=1e-7)


@slow
def test_the_grid_and_the_particles_weigh_by_the_exact_likelihood():
    model, data = reverting("poisson"), bucy.Samples([0.0], [5.0], censored=-1)
    expected = posterior("poisson", 5.0, -1)
    grid = bucy.GridFilter(model, backend="xla")
    for flt, close in (grid, 1e-4), (bucy.ParticleFilter(model, 20_000, key=KEY), 0.04):
        run = flt(data)
        found = run.log_likelihood, run.mean[0, 0], run.cov[0, 0, 0]
        np.testing.assert_allclose(found, expected, rtol=close)


@slow
@pytest.mark.parametrize(("name", "close"), [("normal", 1e-6), ("student", 0.15)])
def test_the_smoother_agrees_with_rauch_tung_and_striebel(name, close):
    """It departs from them only where an outlier widens the belief."""
    y, sides = [6.0, 5.0, 5.0, 5.0, 14.0, 6.5, 7.0, -20.0], [0, -1, -1, 0, 0, 0, 1, 1]
    flt = bucy.KalmanFilter(reverting(name))
    data, decay = bucy.Samples(0.3 * np.arange(8), y, censored=sides), np.exp(-0.3)
    filtered, found = flt(data), bucy.smooth(flt, data)
    mean, variance = np.array(filtered.mean[:, 0]), np.array(filtered.cov[:, 0, 0])
    for k in reversed(range(7)):
        ahead = decay**2 * variance[k] + 1.5**2 * (1 - decay**2)
        gain = variance[k] * decay / ahead
        mean[k] += gain * (mean[k + 1] - 6 - decay * (mean[k] - 6))
        variance[k] += gain**2 * (variance[k + 1] - ahead)
    np.testing.assert_allclose((found.mean[:, 0] - mean) / variance**0.5, 0, atol=close)
    np.testing.assert_allclose(found.std[:, 0], variance**0.5, rtol=close)


def bearing_problem():
    """A target that crosses the negative x axis, where the bearing jumps by a whole turn."""
    model = bucy.Model(
        drift=lambda t, x, u, p: jnp.concatenate([x[2:], jnp.zeros(2)]),
        diffusion=[0.0, 0.0, 0.05, 0.05],
        sensor=lambda t, x, u, p: jnp.array([jnp.arctan2(x[1], x[0]), jnp.hypot(x[0], x[1])]),
        noise=[0.03, 1.0],
        prior=bucy.Gaussian([-50.0, 20.0, 0.0, -1.0], [9.0, 9.0, 0.01, 0.01]),
        outputs=["bearing", "range"],
        distribution={"bearing": bucy.Wrapped(2 * np.pi)},
    )
    rng, t = np.random.default_rng(3), np.arange(40.0)
    north = 20 - t
    bearings = np.angle(np.exp(1j * (np.arctan2(north, -50) + 0.03 * rng.normal(size=40))))
    assert abs(np.diff(bearings)).max() > 6
    return model, bucy.Samples(t, np.c_[bearings, np.hypot(north, 50) + rng.normal(size=40)])


def wrapped_extended_filter(model, data):
    move = np.kron([[1, 1], [0, 1]], np.eye(2))
    gathered = 0.05**2 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
    mean, cov, means, total = np.array(model.prior.mean), np.array(model.prior.cov), [], 0.0
    for y in np.asarray(data.y):
        (east, north), reach = mean[:2], np.hypot(*mean[:2])
        slope = np.array([[-north / reach, east / reach, 0, 0], [east, north, 0, 0]]) / reach
        error = y - [np.arctan2(north, east), reach]
        error[0] = (error[0] + np.pi) % (2 * np.pi) - np.pi
        spread = slope @ cov @ slope.T + np.diag([0.03**2, 1])
        gain = cov @ slope.T @ np.linalg.inv(spread)
        total += stats.multivariate_normal.logpdf(error, cov=spread)
        means.append(mean + gain @ error)
        mean, cov = move @ means[-1], move @ (cov - gain @ slope @ cov) @ move.T + gathered
    return np.array(means), total


@pytest.mark.parametrize("backend", ["native", pytest.param("xla", marks=slow)])
def test_a_target_that_passes_behind_a_bearing_sensor(backend):
    model, data = bearing_problem()
    means, total = wrapped_extended_filter(model, data)
    found = bucy.ExtendedFilter(model, backend=backend)(data)
    np.testing.assert_allclose(found.mean, means, atol=1e-6)
    assert found.log_likelihood == pytest.approx(total, abs=1e-6)


@slow
def test_sigma_points_may_lie_on_both_sides_of_the_jump():
    model, data = bearing_problem()
    found = bucy.CubatureFilter(model)(data)
    np.testing.assert_allclose(found.mean, wrapped_extended_filter(model, data)[0], atol=0.15)


@slow
def test_a_bank_of_filters_honours_each_modes_distribution():
    modes = {name: reverting(name) for name in ("normal", "laplace")}
    model = bucy.SwitchingModel(modes, generator=[[-1.0, 1.0], [1.0, -1.0]], initial=[0.5, 0.5])
    found = bucy.IMMFilter(model).log_likelihood(bucy.Samples([0.0], [11.0]))
    expected = np.logaddexp(*(posterior(name, 11.0, 0)[0] for name in modes)) - np.log(2)
    assert found == pytest.approx(expected, abs=1e-5)


def test_what_cannot_honour_a_reading_says_so():
    class Own(bucy.ExtendedFilter):
        def update(self, t, belief, u, observation):
            y, seen, exposure = observation
            return belief, -y @ y

    plain, data = reverting("normal"), bucy.Samples([0.0], [2.0])
    assert Own(plain, backend="xla").log_likelihood(data) == -4
    with pytest.raises(bucy.OptionError, match=r"Own cannot honour Model\(distribution=\)"):
        Own(reverting("laplace"))(data)
    with pytest.raises(bucy.OptionError, match=r"BenesFilter cannot honour Samples\(sd=\)"):
        bucy.BenesFilter(plain)(bucy.Samples([0.0], [2.0], sd=1.0))
    with pytest.raises(bucy.DataError, match="is for Samples"):
        bucy.KalmanFilter(reverting("poisson"))(bucy.Increments([0.0, 1.0], [2.0]))
    with pytest.raises(bucy.ModelError, match="needs normal readings"):
        bucy.mse_bounds(reverting("laplace"), t=[0.0, 1.0])
