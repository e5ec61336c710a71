"""Small cases that break filters which hold probabilities naively."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.kalman import kalman

import bucy

slow = lambda kind: pytest.param(kind, marks=pytest.mark.slow)
BANKS = [bucy.IMMFilter, slow(bucy.SimplifiedIMMFilter), slow(bucy.SwitchingMomentFilter)]
SWAPS = np.array([[-1.0, 1.0], [3.0, -3.0]])


def params(**changes):
    # Every case has one program: they differ only in values.
    values = {"q": np.zeros((2, 2)), "start": [0.5, 0.5], "level": 1.0, "sd": 1.0, "walk": 0.0}
    return {name: jnp.asarray(value) for name, value in (values | changes).items()}


def model_for(kind):
    chain = {"generator": lambda p: p["q"], "initial": lambda p: p["start"]}
    noise = lambda t, x, u, p: p["sd"]
    if kind is bucy.WonhamFilter:
        sensor = lambda t, x, u, p: p["level"] * x[1]
        return bucy.MarkovChain(("a", "b"), sensor, noise, params=params(), **chain)
    modes = [
        bucy.Model(
            lambda t, x, u, p: 0 * x,
            lambda t, x, u, p: p["walk"],
            lambda t, x, u, p, j=j: x + j * p["level"],
            noise,
            bucy.Gaussian(0.0, 0.0),
            params=params(),
        )
        for j in range(2)
    ]
    return bucy.SwitchingModel(modes, **chain)


@pytest.fixture(scope="module", params=[*BANKS, bucy.WonhamFilter])
def flt(request):
    return request.param(model_for(request.param))


@jax.jit
@jax.grad
def gradient(values, flt, data):
    return flt.with_params(values).log_likelihood(data)


def record(first, second):
    return bucy.Samples([0.0, 1.0], [first, second])


def test_mode_underflow(flt):
    data = record(100.0, np.nan)
    estimate = flt(data)
    assert estimate.log_likelihood == pytest.approx(-4902.112086, abs=1e-6)
    np.testing.assert_allclose(estimate.log_probabilities, [[-99.5, 0]] * 2, atol=1e-9)
    slopes = gradient(params(), flt, data)
    assert all(np.isfinite(slope).all() for slope in slopes.values())
    assert (slopes["level"], slopes["sd"]) == pytest.approx((99, 99**2 - 1))


def test_a_mode_comes_back_from_far_below_the_smallest_float(flt):
    estimate = flt(record(2000.5, -1999.5))
    assert estimate.log_probabilities[0, 0] == pytest.approx(-2000)
    np.testing.assert_allclose(estimate.probabilities[1], 0.5, rtol=1e-7)


def test_impossible_mode(flt):
    walk = 0.0 if isinstance(flt, bucy.WonhamFilter) else 0.7
    values, data = params(start=[1.0, 0.0], walk=walk, level=50.0), record(50.0, 50.0)
    estimate = flt.with_params(values)(data)
    expected = kalman(data.t, data.y, A=0, G=walk, C=1, D=1, mean=0, cov=0)
    assert estimate.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-12)
    np.testing.assert_array_equal(estimate.probabilities, [[1, 0]] * 2)
    np.testing.assert_array_equal(estimate.log_probabilities, [[0, -np.inf]] * 2)
    if walk:
        np.testing.assert_allclose(estimate.mean, expected.mean)
        np.testing.assert_allclose(estimate.cov, expected.cov)
    slopes = gradient(values, flt, data)
    assert all(np.isfinite(slope).all() for slope in slopes.values())
    assert slopes["level"] == 0


def test_direction_of_the_generator(flt):
    estimate = flt.with_params(params(q=SWAPS, start=[1.0, 0.0]))(record(np.nan, np.nan))
    assert estimate.probabilities[1, 0] == pytest.approx(0.754579, abs=1e-6)
    with pytest.raises(bucy.ModelError, match="transposed"):
        flt.with_params(params(q=SWAPS.T))


def test_an_observation_that_no_mode_allows(flt):
    estimate = flt.with_params(params(sd=0.0))(record(1.0, 0.5), throw=False)
    assert estimate.status == bucy.Status.IMPOSSIBLE
    np.testing.assert_array_equal(estimate.probabilities[0], [0, 1])
