"""The Gaussian smoother, against published values and the joint Gaussian law."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
from support.files import ROOT
from support.filters import for_a_solver
from support.kalman import predict

import bucy
from bucy.errors import FilterError, OptionError

T = np.array([0.1, 0.15, 0.15, 0.9, 1.0, 2.7, 2.75, 4.0])
KNOTS, LEVELS = np.array([0.0, 0.5, 1.0, 3.0]), np.array([1.0, -2.0, 0.5, 3.0])


def drift(t, x, u, p):
    return p["A"] @ x + u[0] * jnp.array([0.0, 1.0])


SOLVED = for_a_solver(drift)


def sensor(t, x, u, p):
    return p["C"] @ x


def diffusion(t, x, u, p):
    return p["G"]


def noise(t, x, u, p):
    return p["D"]


def prior(p):
    return bucy.Gaussian(jnp.array([1.0, -1.0]), p["P"])


def problem(seed=0, **changes):
    rng = np.random.default_rng(seed)
    p = {name: rng.normal(size=(2, 2)) for name in "ACGD"} | {"P": np.array([[2, 0.5], [0.5, 1]])}
    p["A"] -= np.eye(2)
    p |= {name: np.asarray(value, float) for name, value in changes.items()}
    y = rng.normal(size=(T.size, 2))
    y[0] = y[4] = y[7] = y[2, 0] = y[1, 1] = np.nan
    model = bucy.Model(drift, diffusion, sensor, noise, prior, t0=0.0, params=p, inputs=["u"])
    return model, p, bucy.Samples(T, y, bucy.Inputs(KNOTS, LEVELS))


def joint_law(p, t):
    """The mean and covariance of the states at all the times, stacked."""
    b = lambda time: [0, LEVELS[np.searchsorted(KNOTS, time, side="right") - 1]]
    mean, cov, now, laws = np.array([1.0, -1.0]), p["P"], 0.0, []
    for time in t:
        for end in [*KNOTS[(now < KNOTS) & (KNOTS < time)], time]:
            mean, cov = predict(mean, cov, now, end, A=p["A"], G=p["G"], b=b(now))
            now = end
        laws.append((mean, cov))
    later = lambda i, j: scipy.linalg.expm(p["A"] * (t[i] - t[j])) @ laws[j][1]
    rows = [
        [later(i, j) if i >= j else later(j, i).T for j in range(len(t))] for i in range(len(t))
    ]
    return np.concatenate([law[0] for law in laws]), np.block(rows)


def conditioned(p, t, y, exposure=None):
    mean, cov = joint_law(p, t)
    seen = ~np.isnan(y.ravel())
    H = np.kron(np.eye(len(t)), p["C"])[seen]
    weights = np.eye(len(t)) if exposure is None else np.diag(1 / exposure)
    R = np.kron(weights, p["D"] @ p["D"].T)[np.ix_(seen, seen)]
    gain = np.linalg.solve(H @ cov @ H.T + R, H @ cov).T
    keep = np.eye(mean.size) - gain @ H
    mean, cov = mean + gain @ (y.ravel()[seen] - H @ mean), keep @ cov @ keep.T + gain @ R @ gain.T
    return mean.reshape(-1, 2), np.array([cov[i : i + 2, i : i + 2] for i in range(0, len(cov), 2)])


def assert_law(estimate, law, tolerance=1e-6):
    np.testing.assert_allclose(estimate.mean, law[0], rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(estimate.cov, law[1], rtol=tolerance, atol=tolerance)


def nile():
    table = pd.read_csv(ROOT / "tests/data/nile.csv")
    model = bucy.catalog.nile().with_params({"q": 1469.1, "r": 15099.0})
    reference = pd.read_csv(ROOT / "tests/data/nile_reference.csv")
    return model, bucy.Samples(table.iloc[:, 0], table.iloc[:, 1]), reference


def test_the_nile_matches_the_reference(backend):
    model, data, reference = nile()
    estimate = bucy.smooth(bucy.KalmanFilter(model, backend=backend), data)
    np.testing.assert_allclose(estimate.mean[:, 0], reference["smooth_mean"], rtol=1e-6)
    np.testing.assert_allclose(estimate.cov[:, 0, 0], reference["smooth_var"], rtol=1e-6)
    assert estimate.log_likelihood == pytest.approx(-638.68344699, abs=1e-7)
    assert estimate.backend == backend


def test_a_vague_prior_before_a_gap_in_float32(float32):
    model = bucy.Model(lambda t, x, u, p: 0 * x, noise=1.0, prior=bucy.Gaussian(0.0, 1e8))
    estimate = bucy.smooth(bucy.KalmanFilter(model), bucy.Samples([0.0, 1.0], [np.nan, 3.0]))
    assert estimate.mean.dtype == np.float32
    assert_law(estimate, (np.full((2, 1), 3.0), np.ones((2, 1, 1))), 1e-5)


ZERO = np.zeros((2, 2))
CASES = {
    "known start": {"P": ZERO},
    "singular prior and no state noise": {"P": np.ones((2, 2)), "G": ZERO},
    "nothing uncertain": {"P": ZERO, "G": ZERO},
    "exact sensor": {"D": ZERO},
    "one exact channel": {"D": np.diag([0.0, 1.0])},
    "stiff with no state noise": {"A": [[-40, 1], [39, -1.5]], "G": ZERO},
    "vague prior": {"P": 1e7 * np.eye(2)},
}


@pytest.mark.parametrize("changes", [{}, *CASES.values()], ids=["plain", *CASES])
def test_uneven_times_equal_direct_conditioning(changes):
    for seed in range(3):
        model, p, data = problem(seed, **changes)
        law = conditioned(p, T, np.asarray(data.y))
        assert_law(bucy.smooth(bucy.KalmanFilter(model), data), law)
        assert_law(
            bucy.smooth(bucy.KalmanFilter(model.replace(drift=SOLVED), rtol=1e-10), data), law
        )


def test_the_default_tolerance_and_other_units():
    model, p, data = problem()
    small = model.replace(drift=SOLVED).with_params({"C": 1e-9 * p["C"], "D": 1e-9 * p["D"]})
    estimate = bucy.smooth(
        bucy.KalmanFilter(small, rtol=1e-7), bucy.Samples(T, 1e-9 * data.y, data.inputs)
    )
    assert_law(estimate, conditioned(p, T, np.asarray(data.y)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*constant within an increment")
def test_increments_are_readings_at_the_midpoints():
    model, p, data = problem()
    t, dy = np.unique(T), np.asarray(data.y)[1:-1]
    record, flt = bucy.Increments(t, dy, data.inputs), bucy.ExtendedFilter(model, scheme="midpoint")
    every, y, exposure = np.zeros(2 * t.size - 1), np.full((2 * t.size - 1, 2), np.nan), np.ones(13)
    every[::2], every[1::2] = t, (t[1:] + t[:-1]) / 2
    y[1::2], exposure[1::2] = dy / np.diff(t)[:, None], np.diff(t)
    estimate = bucy.smooth(flt, record)
    assert_law(estimate, [x[::2] for x in conditioned(p, every, y, exposure)])
    np.testing.assert_allclose(estimate.log_likelihood, flt.log_likelihood(record), atol=1e-5)


@pytest.mark.slow
def test_the_gradient_matches_finite_differences():
    model, p, data = problem(P=ZERO)
    flt, step = bucy.KalmanFilter(model, dt=0.02), np.array([[1.0, 0.3], [-0.5, 2.0]])

    def summary(s):
        estimate = bucy.smooth(flt.with_params({"A": p["A"] + s * step}), data)
        return estimate.mean.sum() + estimate.cov.sum()

    def exact(s):
        return sum(x.sum() for x in conditioned(p | {"A": p["A"] + s * step}, T, np.array(data.y)))

    assert jax.grad(summary)(0.0) == pytest.approx((exact(1e-5) - exact(-1e-5)) / 2e-5, rel=1e-5)


@pytest.mark.slow
def test_a_nonlinear_smoother_is_calibrated_and_beats_its_filter():
    model = bucy.reaction_network(
        ["2 A -> B, k"], {"k": 1.0}, bucy.Gaussian([1.0, 0.0], 0.01), feeds={"A": 1.0},
        outflow=0.5, diffusion=0.1, noise=0.1, measured=["B"],
    )  # fmt: skip
    flt, t = bucy.PolynomialFilter(model), np.linspace(0, 5, 50)

    def errors(key):
        run = bucy.simulate(model, t, key=key)
        smoothed = bucy.smooth(flt, run.data)
        return smoothed.mean - run.x, smoothed.std, flt(run.data).mean - run.x

    error, std, filtered = jax.jit(jax.vmap(errors))(jax.random.split(jax.random.key(0), 200))
    np.testing.assert_allclose(np.mean((error / std) ** 2, axis=(0, 1)), 1, atol=0.08)
    assert (np.mean(error**2, axis=(0, 1)) < 0.98 * np.mean(filtered**2, axis=(0, 1))).all()


def test_a_failure_names_the_filter_or_sets_the_status():
    model = bucy.Model(lambda t, x, u, p: x**2, noise=1.0, prior=bucy.Gaussian(1.0, 0.0))
    flt, data = bucy.ExtendedFilter(model), bucy.Samples([0.0, 2.0], [1.0, 1.0])
    with pytest.raises(FilterError, match="ExtendedFilter failed between t = 0 and t = 2"):
        bucy.smooth(flt, data)
    estimate = bucy.smooth(flt, data, throw=False)
    assert estimate.status != 0 and np.isnan(estimate.mean).all()
    with pytest.raises(OptionError, match="no smoother for a Model"):
        bucy.smooth(model, data)


@pytest.mark.slow
def test_settled_factors_change_nothing():
    rates = np.array([1, 1.3, 1.6, 2])
    chain = np.diag(rates[:-1], -1) - np.diag(rates)
    start, ends = bucy.Gaussian(np.ones(4), 1e4), lambda t, x, u, p: x[1::2]
    flt = bucy.KalmanFilter(bucy.Model(lambda t, x, u, p: chain @ x + 1, 0.3, ends, 0.1, start))
    t = 0.3 * np.arange(900) + 0.1 * (np.arange(900) > 600)
    y = np.random.default_rng(0).normal(size=(900, 2))
    y[300, 0] = y[301] = np.nan
    settled = bucy.smooth(flt, bucy.Samples(t, y))
    # Deviations of zero keep the factors from settling, and change nothing else.
    plain = bucy.smooth(flt, bucy.Samples(t, y, sd=0.0))
    assert_law(settled, (plain.mean, plain.cov), 1e-11)
    assert (settled.cov[150] == settled.cov[151]).all()


@pytest.mark.slow
def test_own_deviations_and_a_jump_of_the_state():
    halve = bucy.Event(lambda t, x, u, p: t - 1.5, lambda t, x, u, p: x / 2)
    model = bucy.Model(
        lambda t, x, u, p: 0 * x, noise=0.3, prior=bucy.Gaussian(0, 4), events=[halve]
    )
    y, sd, shares = np.array([1.2, 0.9, 0.6]), np.array([0.1, 0.5, 0.2]), np.array([1, 1, 0.5])
    estimate = bucy.smooth(bucy.ExtendedFilter(model), bucy.Samples([0.0, 1, 2], y, sd=sd))
    variance = 1 / (1 / 4 + np.sum(shares**2 / (0.09 + sd**2)))
    mean = variance * np.sum(shares * y / (0.09 + sd**2))
    assert_law(estimate, (mean * shares[:, None], variance * shares[:, None, None] ** 2))


def test_iterations_reach_the_most_probable_path():
    # With no state noise the path follows from its start, so this is nonlinear least squares.
    t, path = np.linspace(0.5, 4, 8), lambda start: start / (1 + start * t)
    y = np.sqrt(path(3.0)) + 0.02 * np.random.default_rng(0).normal(size=8)
    sensor, prior = lambda t, x, u, p: jnp.sqrt(x), bucy.Gaussian(0.5, 4.0)
    flt = bucy.ExtendedFilter(bucy.Model(lambda t, x, u, p: -x * x, 0, sensor, 0.02, prior, t0=0))
    errors = lambda start: np.append((np.sqrt(path(start)) - y) / 0.02, (start - 0.5) / 2)
    best = scipy.optimize.least_squares(errors, 1.0, xtol=1e-14)
    std = (path(best.x) / best.x) ** 2 / np.linalg.norm(best.jac)
    estimate = bucy.smooth(flt, bucy.Samples(t, y), iterations=20)
    assert estimate.converged.all()
    np.testing.assert_allclose(estimate.mean[:, 0], path(best.x), rtol=1e-5)
    np.testing.assert_allclose(estimate.std[:, 0], std, rtol=1e-3)


@pytest.mark.slow
def test_iterations_with_state_noise_in_a_batch_and_too_few_of_them():
    t, y = np.arange(6.0), np.exp([1.0, 1.4, 2.1, np.nan, 1.2, 0.3])
    growth = lambda t, x, u, p: jnp.exp(x)
    flt = bucy.ExtendedFilter(
        bucy.Model(lambda t, x, u, p: 0 * x, 0.5, growth, 0.2, bucy.Gaussian(0, 1))
    )

    def most_probable(y):
        errors = lambda x: np.nan_to_num(np.r_[x[0], np.diff(x) / 0.5, (np.exp(x) - y) / 0.2])
        return scipy.optimize.least_squares(errors, np.ones(6), xtol=1e-14, ftol=1e-14).x

    means = lambda y: bucy.smooth(flt, bucy.Samples(t, y), iterations=30).mean[:, 0]
    batch = np.stack([y, y / 3])
    np.testing.assert_allclose(jax.vmap(means)(batch), list(map(most_probable, batch)), atol=1e-4)
    with pytest.warns(UserWarning, match="iterations=1 the smoother has not converged"):
        assert not bucy.smooth(flt, bucy.Samples(t, y), iterations=1).converged.all()


@pytest.mark.slow
def test_iterations_leave_a_linear_model_as_it_is():
    model, _, data = problem()
    doses = bucy.Doses([0.0, 0.9], [[1.0, 0], [0, 2]])
    record = bucy.Increments(np.unique(T), np.asarray(data.y)[1:-1], data.inputs, doses=doses)
    flt = bucy.CubatureFilter(model)
    once = bucy.smooth(flt, record)
    twice = bucy.smooth(flt, record, iterations=1)
    assert_law(twice, (once.mean, once.cov), 1e-9)
    assert twice.converged.all()


def test_what_cannot_be_iterated():
    model, _, data = problem()
    with pytest.raises(OptionError, match="iterations must be an integer of at least 0"):
        bucy.smooth(bucy.KalmanFilter(model), data, iterations=-1)
    censored = bucy.Samples(T, data.y, data.inputs, censored=np.zeros((T.size, 2)))
    with pytest.raises(OptionError, match="needs normal readings"):
        bucy.smooth(bucy.KalmanFilter(model.replace(noise=1.0)), censored, iterations=1)
