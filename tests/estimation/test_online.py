"""Online filtering, saved states and forecasts."""

import json

import jax
import numpy as np
import pytest
from support.kalman import kalman

import bucy
from bucy.errors import DataError, FilterError, OptionError

T = np.array([0.2, 0.5, 0.5, 1.3, 2.0])
Y = np.array([0.3, np.nan, 0.9, -0.2, 0.4])
U = np.array([1.0, -1.0, 0.5, 2.0, 0.7])
INPUTS = bucy.Inputs(np.r_[0, T], np.r_[3, U])
DATA = bucy.Samples(T, Y, INPUTS)


def tank(t, x, u, p):
    return u - p["k"] * x


def make(**settings):
    prior, names = bucy.Gaussian(1.0, 0.5), {"states": ["level"], "inputs": ["flow"]}
    model = bucy.Model(tank, 0.4, None, 0.2, prior, t0=0.0, params={"k": 0.8}, **names)
    return bucy.KalmanFilter(model, **settings)


def oracle(t, y, knots, levels):
    b = lambda time: [levels[np.searchsorted(knots, time, side="right") - 1]]
    return kalman(t, y, A=-0.8, G=0.4, C=1.0, D=0.2, mean=1, cov=0.5, b=b, t0=0.0, breaks=knots)


def follow(online, rows):
    for row in rows:
        online = online.update(T[row], Y[row], U[row])
    return online


@pytest.mark.parametrize("backend", ["auto", pytest.param("xla", marks=pytest.mark.slow)])
def test_online_equals_batch(backend):
    flt = make(dt=0.1, backend=backend)
    batch, online = flt(DATA), bucy.Online(flt, u=3.0)
    for row in range(T.size):
        online = follow(online, [row])
        np.testing.assert_allclose(online.mean, batch.mean[row], rtol=1e-13)
        np.testing.assert_allclose(online.cov, batch.cov[row], rtol=1e-13)
    np.testing.assert_allclose(online.log_likelihood, batch.log_likelihood, rtol=1e-13)
    assert online.t == T[-1]


def test_a_saved_state_resumes_exactly(tmp_path):
    flt, path = make(dt=0.1), tmp_path / "state.json"
    halfway = follow(bucy.Online(flt, u=3.0), [0, 1])
    halfway.save(path)
    resumed, unbroken = (follow(start, [3, 4]) for start in (bucy.Online.load(path, flt), halfway))
    for name in ("mean", "cov", "log_likelihood", "t", "u"):
        np.testing.assert_array_equal(getattr(resumed, name), getattr(unbroken, name))

    stored = json.loads(path.read_text())
    for change, complaint in [
        ({"format_version": 3}, "version 3"),
        ({"format": "other"}, "not a saved filter state"),
        ({"filter": "GridFilter"}, "GridFilter, not KalmanFilter"),
        ({"states": ["depth"]}, "depth"),
        ({"belief": [[1.0, 2.0], [[1.0]]]}, r"shape \(2,\)"),
        ({"belief": [[None], [[1.0]]]}, "not finite"),
        ({"belief": 3}, "damaged"),
        ({"t": "noon"}, "damaged"),
    ]:
        path.write_text(json.dumps(stored | change))
        with pytest.raises(DataError, match=complaint):
            bucy.Online.load(path, flt)
    path.write_text(json.dumps(stored)[:40])
    with pytest.raises(DataError, match="not valid JSON"):
        bucy.Online.load(path, flt)


def test_misuse_is_named_and_loses_nothing():
    fresh = bucy.Online(make(dt=0.1), u=3.0)
    online = follow(fresh, [0, 1])
    with pytest.raises(OptionError, match="Call update first"):
        _ = fresh.mean
    with pytest.raises(DataError, match="cannot go back to 0.1"):
        online.update(0.1, 1.0)
    with pytest.raises(DataError, match=r"shape \(2,\)"):
        online.update(1.0, 1.0, [1.0, 2.0])
    with pytest.raises(DataError, match="flow"):
        bucy.Online(make()).update(1.0, 1.0)
    with pytest.raises(FilterError, match="KalmanFilter failed"):
        online.update(1e9, 1.0, 1.0)
    assert online.t == T[1]


def test_a_forecast_with_future_inputs():
    ahead, future = np.array([2.0, 2.4, 5.0]), bucy.Inputs([2.2, 3.0], [-4.0, 1.5])
    estimate = bucy.forecast(make(dt=0.1), DATA, ahead, future)
    knots, levels = np.r_[0, T, 2.2, 3], np.r_[3, U, -4, 1.5]
    wanted = oracle(np.r_[T, ahead], np.r_[Y, np.nan * ahead], knots, levels)
    np.testing.assert_allclose(estimate.mean, wanted.mean[-3:], rtol=1e-6)
    np.testing.assert_allclose(estimate.cov, wanted.cov[-3:], rtol=1e-6)
    np.testing.assert_allclose(estimate.log_likelihood, wanted.log_likelihood, rtol=1e-6)
    with pytest.raises(DataError, match="cannot go back"):
        bucy.forecast(make(dt=0.1), DATA, 1.0)


@pytest.mark.slow
def test_a_forecast_under_vmap_keeps_the_runs_that_did_not_fail():
    run = lambda k: bucy.forecast(make(dt=0.1).with_params({"k": k}), DATA, 3.0, throw=False)
    estimate = jax.jit(jax.vmap(run))(np.array([0.8, -1e9]))
    wanted = oracle(np.r_[T, 3], np.r_[Y, np.nan], np.r_[0, T], np.r_[3, U])
    np.testing.assert_allclose(estimate.mean[0], wanted.mean[-1:], rtol=1e-6)
    assert estimate.status[0] == 0 != estimate.status[1]
    assert np.isnan(estimate.mean[1]).all() and estimate.failed_between[1, 1] <= 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["increments", "imm", "particle"])
def test_other_filters_resume_piece_by_piece(kind, tmp_path):
    t, y = np.linspace(0, 0.8, 9), np.random.default_rng(0).normal(size=9) / 20
    piece = lambda a, b: bucy.Increments(t[a : b + 1], y[a:b])
    model = bucy.Model(lambda t, x, u, p: -(x**3), 0.5, None, 0.3, bucy.Gaussian(0.0, 1.0))
    flt = {
        "increments": lambda: bucy.PolynomialFilter(model, dt=0.05),
        "imm": lambda: bucy.IMMFilter(bucy.catalog.telegraph(sigma=0.2), dt=0.01),
        "particle": lambda: bucy.ParticleFilter(model, 50, key=jax.random.key(1), dt=0.05),
    }[kind]()
    bucy.Online(flt).extend(piece(0, 4)).save(tmp_path / "state.json")
    online, batch = (
        bucy.Online.load(tmp_path / "state.json", flt).extend(piece(4, 8)),
        flt(piece(0, 8)),
    )
    np.testing.assert_allclose(online.mean, batch.mean[-1], rtol=1e-10)
    np.testing.assert_allclose(online.log_likelihood, batch.log_likelihood, rtol=1e-10)


@pytest.mark.slow
def test_float32(float32):
    flt = make()
    online = follow(bucy.Online(flt, u=3.0), range(T.size))
    assert online.mean.dtype == np.float32
    np.testing.assert_allclose(online.mean, oracle(T, Y, np.r_[0, T], np.r_[3, U]).mean[-1], 1e-4)
    with pytest.raises(DataError, match="float32 cannot tell"):
        online.update(2.0000003, 1.0)
