"""Simulated laws against closed forms. The times are far apart on purpose."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, stats
from support.paths import SCALAR, assert_mean, assert_moments, many

import bucy


def final(end, **params):
    return np.asarray(many(SCALAR.with_params(params), [0.0, end]).x[:, 1, 0])


def test_multiplicative_noise_is_ito():
    x = final(1.0, b1=1.0, start=1.0)
    assert_mean(x, 1)
    assert_mean((x - 1) ** 2, np.e - 1)
    assert stats.kstest(np.log(x), stats.norm(-0.5, 1).cdf).pvalue > 0.01


def test_a_gap_of_many_relaxation_times_far_from_the_origin():
    x = final(2.0, c0=1e7, c1=-10.0, b0=1.0, start=1e6)
    assert_moments(x[:, None], 1e6, 0.05)


def test_a_drift_that_is_flat_at_the_start_reaches_its_stationary_law():
    x = final(6.0, c3=-1.0, b0=1.0)
    weight = lambda power: integrate.quad(lambda x: x**power * np.exp(-(x**4) / 2), -9, 9)[0]
    assert_mean(x**2, weight(2) / weight(0))


def test_noise_that_is_zero_at_the_start_the_middle_and_the_end():
    assert_moments(final(1.0, wave=2 * np.pi)[:, None], 0, 0.5)


def test_square_root_noise_from_zero():
    x = final(1.0, c0=1.0, c1=-1.0, root=1.0)
    scale = (1 - np.exp(-1)) / 2
    assert stats.kstest(x, stats.gamma(2, scale=scale).cdf).pvalue > 0.01


def test_the_prior_and_the_sensor_noise():
    run = many(SCALAR.with_params({"start": 2.0, "spread": 3.0, "sd": 0.5}), [0.0, 0.0])
    np.testing.assert_array_equal(run.x[:, 0], run.x[:, 1])
    rows = np.column_stack([run.x[:, 0], (run.data.y - run.x)[..., 0]])
    assert_moments(rows, [2, 0, 0], np.diag([9, 0.25, 0.25]))


def linear_law(a, b, mean, cov, end):
    """By Van Loan's matrix exponential."""
    n = len(a)
    blocks = linalg.expm(end * np.block([[-a, b @ b.T], [np.zeros((n, n)), a.T]]))
    carry = blocks[n:, n:].T
    return carry @ mean, carry @ cov @ carry.T + carry @ blocks[:n, n:]


LINEAR = bucy.Model(
    lambda t, x, u, p: p["a"] @ x,
    lambda t, x, u, p: p["b"],
    lambda t, x, u, p: x[:1],
    0.1,
    lambda p: bucy.Gaussian(jnp.zeros(2), p["cov"]),
    params={"a": np.eye(2), "b": np.ones((2, 1)), "cov": np.eye(2)},
)


@pytest.mark.parametrize(
    "a, b, cov",
    [
        ([[0, 1], [0, 0]], [0, 1], [[0, 0], [0, 0]]),
        # Ten even increments of noise would all meet this oscillator in the same phase.
        ([[0, 1], [-((10 * np.pi) ** 2), 0]], [0, 1], [[0, 0], [0, 0]]),
        ([[-1, 2], [-0.5, -3]], [1, -2], [[1, 1], [1, 1]]),
    ],
    ids=["integrator", "oscillator", "singular prior"],
)
def test_the_joint_law_of_a_state_and_its_increment(a, b, cov):
    a, b, cov = np.array(a, float), np.array(b, float)[:, None], np.array(cov, float)
    run = many(LINEAR.with_params({"a": a, "b": b, "cov": cov}), [0, 2.0], 8000, kind="increments")
    joint = np.block([[a, np.zeros((2, 1))], [np.array([[1.0, 0, 0]])]])
    law = linear_law(joint, linalg.block_diag(b, 0.1), np.zeros(3), np.pad(cov, (0, 1)), 2.0)
    assert_moments(np.column_stack([run.x[:, 1], run.data.dy[:, 0]]), *law)


def test_random_modes_have_the_chain_s_law_and_exact_jump_times():
    modes = {
        name: bucy.Model(lambda t, x, u, p, v=speed: v + 0 * x, prior=bucy.Gaussian(0.0, 0.0))
        for name, speed in (("on", 1.0), ("off", 0.0))
    }
    model = bucy.SwitchingModel(modes, [[-1.0, 1.0], [3.0, -3.0]], initial="on")
    run = many(model, [0.0, 0.3, 1.0], solver=diffrax.Euler(), dt=1.0)
    assert_mean(run.mode[:, 2] == 0, 0.754579)
    assert_mean(run.x[:, 2, 0], 0.75 + (1 - np.exp(-4)) / 16)
    assert_mean(run.x[:, 2, 0] > 1 - 1e-12, np.exp(-1))


@pytest.mark.slow
def test_fixed_steps_have_weak_order_two():
    model = SCALAR.with_params({"c1": -1.0, "b0": 1.0})
    for dt in (1.0, 0.5):
        x = many(model, [0.0, 8.0], 200_000, dt=dt).x[:, 1]
        # The scheme's own stationary variance, which is the true 1/2 less dt²/12.
        assert_moments(x, 0, dt / np.sinh(dt) / 2)


@pytest.mark.slow
def test_the_error_of_the_default_steps_is_below_half_a_percent():
    additive = SCALAR.with_params({"c1": -1.0, "b0": 1.0})
    x = np.asarray(many(additive, [0.0, 1.0], 1_000_000).x[:, 1, 0])
    assert x.var() == pytest.approx((1 - np.exp(-2)) / 2, rel=0.005)
    geometric = SCALAR.with_params({"b1": 1.0, "start": 1.0})
    x = np.log(many(geometric, [0.0, 1.0], 1_000_000).x[:, 1, 0])
    assert (x.mean(), x.var()) == pytest.approx((-0.5, 1), abs=0.005)


@pytest.mark.slow
def test_sensor_noise_that_depends_on_the_state():
    model = bucy.Model(
        lambda t, x, u, p: 0 * x, 1.0, lambda t, x, u, p: 0 * x, lambda t, x, u, p: 3 + x,
        bucy.Gaussian(0.0, 0.0),
    )  # fmt: skip
    run = many(model, [0.0, 1.0, 2.0], kind="increments")
    assert_moments(run.data.dy[..., 0], 0, np.diag([9.5, 10.5]))
