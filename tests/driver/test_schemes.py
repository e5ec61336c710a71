"""The two ways to use `Increments`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from support.continuous import kalman_bucy, oscillator, steady_cov, wave

import bucy

HEUN = {"solver": diffrax.Heun(), "dt": 1e3}


def coefficients(t, xp=np):
    """(A, b, G, C, d, D), each of which varies with time."""
    values = (-1 + xp.sin(t) / 2, xp.cos(t), 0.5 + t / 4, 1 + t / 2, 2 - t, 0.4 + t / 10)
    return [xp.reshape(v, (1,) if i in (1, 4) else (1, 1)) for i, v in enumerate(values)]


def varying():
    part = lambda i: lambda t, *_: coefficients(t, jnp)[i]
    return bucy.Model(
        drift=bucy.polynomial(part(1), part(0)),
        diffusion=part(2),
        sensor=bucy.polynomial(part(4), part(3)),
        noise=part(5),
        prior=bucy.Gaussian(1.0, 0.5),
    )


def padded(t, dy, rows):
    """A record of a fixed shape, so that several step sizes share one program."""
    more = rows - len(dy)
    t = np.concatenate([t, t[-1] + 1e-6 * np.arange(1, more + 1)])
    return bucy.Increments(t, jnp.append(dy, np.full(more, np.nan)))


@pytest.mark.parametrize("scheme", ["split", "sde"])
def test_second_order_with_varying_coefficients_and_a_sensor_offset(scheme):
    flt, errors = bucy.KalmanFilter(varying(), scheme=scheme, **HEUN), []
    for steps in (40, 80, 160):
        t = np.linspace(0, 2, steps + 1)
        mean, cov = kalman_bucy(t, lambda t: np.sin(2 * t), coefficients, [1.0], [[0.5]])
        estimate = flt(padded(t, wave(t).dy, 160))
        rows = slice(steps + 1)
        errors.append([abs(estimate.mean[rows] - mean).max(), abs(estimate.cov[rows] - cov).max()])
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 2, atol=0.3)
    assert np.max(errors[-1]) < 5 * (2 / 160) ** 2


@pytest.mark.parametrize(("scheme", "tolerance"), [("split", 1e-5), ("sde", 1e-9)])
def test_kalman_reaches_the_algebraic_riccati_solution(scheme, tolerance):
    flt = bucy.KalmanFilter(oscillator(), scheme=scheme, **HEUN)
    estimate = flt(wave(np.linspace(0, 20, 4001)))
    np.testing.assert_allclose(estimate.cov[-1], steady_cov(), atol=tolerance)


def test_the_likelihood_is_the_density_of_the_increments():
    # For a constant state, the increments are jointly Gaussian in closed form.
    model = bucy.Model(
        lambda t, x, u, p: 0 * x, 0.0, lambda t, x, u, p: 2 * x + 1, 0.5, bucy.Gaussian(0.3, 0.8)
    )
    t, dy = np.array([0, 0.1, 0.5, 0.6, 2.0]), np.array([0.2, 0.1, np.nan, 3.0])
    seen = ~np.isnan(dy)
    spans = np.diff(t)[seen]
    cov = 4 * 0.8 * np.outer(spans, spans) + 0.25 * np.diag(spans)
    expected = scipy.stats.multivariate_normal.logpdf(dy[seen], 1.6 * spans, cov)
    value = bucy.KalmanFilter(model, **HEUN).log_likelihood(bucy.Increments(t, dy))
    assert value == pytest.approx(expected, rel=1e-12)


def cubic_records(runs, steps, end):
    """Times, and increments of the cubic sensor by Euler's method in NumPy."""
    rng, dt = np.random.default_rng(0), end / steps
    moves = dt + np.sqrt(dt) * rng.normal(size=(runs, steps))
    x = rng.normal(size=(runs, 1)) + np.cumsum(moves, axis=1) - moves
    dy = (x**3 + x) * dt + np.sqrt(dt) * rng.normal(size=(runs, steps))
    return np.linspace(0, end, steps + 1), dy


def closure_by_euler(t, dy):
    """The Itô equation of the Gaussian closure on the cubic sensor, at its last time."""
    m, p, dt = np.zeros(len(dy)), np.ones(len(dy)), t[1] - t[0]
    for increment in dy.T:
        gain, innovation = p * (3 * m**2 + 3 * p + 1), increment - (m**3 + 3 * m * p + m) * dt
        m, p = m + dt + gain * innovation, p + (1 - gain**2) * dt
    return m


def test_both_schemes_converge_to_the_ito_solution_and_so_to_each_other():
    t, dy = cubic_records(8, 25_600, 0.25)
    ito, errors = closure_by_euler(t, dy), {}
    for scheme in ("split", "sde"):
        flt = bucy.PolynomialFilter(bucy.catalog.cubic_sensor(), scheme=scheme, **HEUN)
        for steps in (25, 400, 6400):
            coarse = dy.reshape(len(dy), steps, -1).sum(axis=-1)
            records = [padded(t[:: 25_600 // steps], row, 6400) for row in coarse]
            errors[scheme, steps] = np.array([flt(data).mean[steps, 0] for data in records]) - ito
    size = lambda error: np.sqrt(np.mean(error**2))
    gaps = [size(errors["split", steps] - errors["sde", steps]) for steps in (25, 400, 6400)]
    assert gaps[0] > 3 * gaps[1] > 9 * gaps[2]
    # Stratonovich's solution is about 0.1 away.
    assert size(errors["split", 6400]) < 0.01 and size(errors["sde", 6400]) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", ["LiftedFilter", "ExtendedFilter", "PolynomialFilter"])
def test_no_run_of_the_cubic_sensor_blows_up_under_the_default_scheme(name):
    flt = getattr(bucy, name)(bucy.catalog.cubic_sensor(), throw=False)
    for thinning in (1, 10):
        t, dy = cubic_records(3000, 300, 3.0)
        dy = dy.reshape(3000, -1, thinning).sum(axis=-1)
        records = jax.vmap(lambda dy, t=t[::thinning]: padded(t, dy, 300))(dy)
        estimates = jax.vmap(flt)(records)
        assert not estimates.status.any()
        assert np.isfinite(estimates.mean).all()
        if thinning == 1:
            assert abs(estimates.mean).max() < 20


@pytest.mark.slow
def test_euler_on_the_papers_equations_does_blow_up_and_says_so():
    t, dy = cubic_records(3000, 300, 3.0)
    flt = bucy.LiftedFilter(
        bucy.catalog.cubic_sensor(), scheme="sde", solver=diffrax.Euler(), dt=0.01, throw=False
    )
    status = jax.vmap(lambda dy: flt(bucy.Increments(t, dy)).status)(dy)
    assert 0.04 < np.mean(status != 0) < 0.15
