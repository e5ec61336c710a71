"""Each remedy that a failed run or the manual offers cures its failure."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.filters import ode, unobserved

import bucy
from bucy import Status
from bucy.errors import FilterError

DECAY = bucy.Model(lambda t, x, u, p: -4 * x, noise=1.0, prior=bucy.Gaussian(1.0, 1.0), t0=0.0)
ONCE = unobserved([1.0])


def fails(flt, data, status, words):
    assert flt(data, throw=False).status == status
    with pytest.raises(FilterError, match=words):
        flt(data)


def test_a_smaller_dt_or_none():
    cubic = ode(lambda t, x, u, p: -(x**3), 10.0)
    for model, status, exact in [
        (cubic, Status.NOT_FINITE, 10 / np.sqrt(201)),
        (DECAY, Status.NOT_POSITIVE, np.exp(-4)),
    ]:
        dt = 0.1 if model is cubic else 1.0
        flt = bucy.ExtendedFilter(model, solver=diffrax.Bosh3(), dt=dt)
        fails(flt, ONCE, status, "smaller dt, or none")
        for dt in (1e-3, None):
            assert_allclose(flt.replace(dt=dt)(ONCE).mean[0, 0], exact, rtol=1e-4)


def test_a_smaller_rtol_is_offered_only_if_one_was_set():
    flt = bucy.KalmanFilter(DECAY, solver=diffrax.Bosh3(), rtol=100.0)
    fails(flt, ONCE, Status.NOT_POSITIVE, "smaller rtol, or none")
    assert_allclose(flt.replace(rtol=1e-6)(ONCE).cov[0, 0, 0], np.exp(-8), rtol=1e-3)
    assert "rtol" not in bucy.KalmanFilter(DECAY).advice(Status.NOT_POSITIVE)


def test_a_negative_weight():
    model = DECAY.replace(sensor=lambda t, x, u, p: x**2, noise=0.1)
    data = bucy.Samples([0.0], [2.0])
    fails(bucy.UnscentedFilter(model, beta=-1.0), data, Status.NOT_POSITIVE, "CubatureFilter")
    assert bucy.CubatureFilter(model)(data).cov[0, 0, 0] > 0


def test_a_longer_dt():
    flt = bucy.KalmanFilter(DECAY, dt=1e-6)
    fails(flt, ONCE, Status.MAX_STEPS, "Raise dt or max_steps")
    for cured in (flt.replace(dt=0.01), flt.replace(max_steps=10**7)):
        assert_allclose(cured(ONCE).mean[0, 0], np.exp(-4), rtol=1e-6)


@pytest.mark.slow
def test_more_steps_or_longer_ones():
    wave = ode(lambda t, x, u, p: 100 * jnp.cos(100 * t) + 0 * x, 2.0)
    flt = bucy.ExtendedFilter(wave, rtol=1e-12, max_steps=400)
    fails(flt, ONCE, Status.MAX_STEPS, "Raising max_steps or rtol")
    short = flt.replace(rtol=1e-6, max_dt=1e-3)
    fails(short, ONCE, Status.MAX_STEPS, "Raising max_steps, max_dt or rtol")
    for cured in (flt.replace(rtol=1e-6), flt.replace(max_steps=10**5), short.replace(max_dt=0.1)):
        assert_allclose(cured(ONCE).mean[0, 0], 2 + np.sin(100), rtol=1e-3)


def test_the_stiff_solver():
    model = ode(lambda t, x, u, p: 1 - jnp.where(t > 0.5, 1e9, 0) * (x - 2), 1.0)
    flt = bucy.ExtendedFilter(model, solver=diffrax.Tsit5())
    fails(flt, ONCE, Status.MAX_STEPS, r"solver=bucy.Rosenbrock\(\)")
    assert_allclose(flt.replace(solver=bucy.Rosenbrock())(ONCE).mean[0, 0], 2, rtol=1e-6)


def test_noise_for_an_exact_sensor():
    model, data = ode(lambda t, x, u, p: -x, 1.0, noise=0.0), bucy.Samples([1.0], [0.4])
    fails(bucy.KalmanFilter(model), data, Status.IMPOSSIBLE, "give the sensor some noise")
    assert np.isfinite(bucy.KalmanFilter(model.replace(noise=0.1)).log_likelihood(data))


def test_a_guard_for_a_root():
    drain = lambda guard: ode(lambda t, x, u, p: -jnp.sqrt(guard(x)) - 0.1, 0.1)
    fails(bucy.ExtendedFilter(drain(lambda x: x)), ONCE, Status.NOT_FINITE, "model is defined")
    level = bucy.ExtendedFilter(drain(lambda x: jnp.maximum(x, 0)))(ONCE).mean[0, 0]
    empty = 2 * (np.sqrt(0.1) - 0.1 * np.log(1 + np.sqrt(0.1) / 0.1))
    assert_allclose(level, -0.1 * (1 - empty), rtol=1e-4)
