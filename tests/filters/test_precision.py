"""In float32 a filter agrees with float64, or says that precision is the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.filters import flat, slow, xla_is_slow

import bucy

T = np.arange(1.0, 13.0)
NOISE = np.random.default_rng(0).normal(size=(12, 2))


def in_both(function):
    with jax.enable_x64(False):
        single = function()
    return flat(single), flat(function())


def relaxing(t, x, u, p):
    return -p["k"] * x


def scaled(channels):
    """The same model in any unit, with the gradient in numbers that are free of it."""
    mixing = np.array([[1.0, 0.0], [0.6, 0.8]]) if channels == 2 else 1.0
    return bucy.Model(
        relaxing,
        lambda t, x, u, p: p["g"] * p["unit"],
        noise=lambda t, x, u, p: p["r"] * p["unit"] * mixing,
        prior=lambda p: bucy.Gaussian(jnp.full(channels, p["unit"]), p["unit"] ** 2),
        params={"k": 0.5, "g": 0.3, "r": 0.2, "unit": 1.0},
    )


UNIT_CASES = {
    "one state": lambda **o: bucy.KalmanFilter(scaled(1), **o),
    "correlated noise": lambda **o: bucy.KalmanFilter(scaled(2), **o),
    "gain": lambda **o: bucy.BoundOptimalFilter(scaled(1), **o),
}


@pytest.mark.parametrize(
    ("case", "backend"),
    [
        ("one state", "xla"),
        slow("one state", "native"),
        *(slow(case, "xla") for case in list(UNIT_CASES)[1:]),
    ],
)
def test_the_gradient_is_the_same_in_any_unit(case, backend, float32):
    flt = UNIT_CASES[case](backend=backend)
    y = 0.4 * NOISE[:, : flt.model.sizes(0)[1]]

    @jax.jit
    def gradient(unit):
        data = bucy.Samples(T, y * unit)
        score = lambda p: flt.with_params(p | {"unit": unit}).log_likelihood(data)
        return jax.grad(score)({"k": 0.5, "g": 0.3, "r": 0.2})

    for unit in (1e-9, 1e11):
        assert_allclose(flat(gradient(unit)), flat(gradient(1.0)), rtol=3e-3)


def trend(t, x, u, p):
    return jnp.append(x[1:], 0.0)


def level(t, x, u, p):
    return x[0]


def total(t, x, u, p):
    return jnp.array([x[0] + x[1], x[0] + 1.01 * x[1]])


VAGUE_CASES = {
    "level and slope": (trend, level, 2),
    "and curvature": (trend, level, 3),
    "two near sums": (lambda t, x, u, p: 0 * x, total, 2),
}


def vague_run(case, variance, backend):
    drift, sensor, n = VAGUE_CASES[case]
    model = bucy.Model(drift, 0.01, sensor, 0.5, bucy.Gaussian(np.zeros(n), variance))
    y = 3 + 0.5 * NOISE[:, : model.sizes(0)[1]]
    estimate = bucy.KalmanFilter(model, backend=backend)(bucy.Samples(T, y))
    return estimate.log_likelihood, np.log(estimate.std[-1])


@pytest.mark.parametrize(
    ("case", "backend"),
    [
        ("level and slope", "native"),
        slow("level and slope", "xla"),
        slow("and curvature", "native"),
        slow("two near sums", "native"),
    ],
)
def test_a_vague_prior_is_right_or_refused_and_both_remedies_cure_it(case, backend):
    refused = []
    for variance in 10.0 ** np.arange(2, 10):
        double = flat(vague_run(case, variance, backend))
        try:
            with jax.enable_x64(False):
                assert_allclose(flat(vague_run(case, variance, backend)), double, atol=0.1)
        except bucy.FilterError as error:
            assert "jax_enable_x64" in str(error) and "less vague" in str(error)
            refused.append(variance)
    assert 1e3 < min(refused) <= 1e7


@pytest.mark.slow
def test_a_bank_of_filters_says_so_too(float32):
    model = bucy.Model(trend, 0.01, level, 0.5, bucy.Gaussian([0.0, 0.0], 1e8))
    modes = bucy.SwitchingModel([model, model.replace(noise=1.0)], generator=[[-1, 1], [1, -1]])
    with pytest.raises(bucy.FilterError, match="jax_enable_x64"):
        bucy.IMMFilter(modes)(bucy.Samples(T, NOISE[:, 0]))


def distance(t, x, u, p):
    return jnp.sqrt(x @ x)


def bearing(t, x, u, p):
    return 500 * jnp.arctan2(x[1], x[0])


def close_points(sensor, make, backend):
    model = bucy.Model(relaxing, 1.0, sensor, 0.5, prior(), params={"k": 0.0})
    y = sensor(0, np.array([400.0, 300.0]), 0, 0) + NOISE[:, 0]
    estimate = make(model, backend=backend)(bucy.Samples(T, y))
    return estimate.std[-1], estimate.mean[-1], estimate.log_likelihood


def prior():
    return bucy.Gaussian([400.0, 300.0], 25.0)


@xla_is_slow
def test_close_sigma_points(backend):
    make = lambda model, **options: bucy.UnscentedFilter(model, alpha=1e-3, **options)
    assert_allclose(*in_both(lambda: close_points(distance, make, backend)), rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("sensor", "alpha"), [(bearing, 1e-4), (distance, 0.3)])
def test_sigma_points_at_other_distances(sensor, alpha):
    make = lambda model, **options: bucy.UnscentedFilter(model, alpha=alpha, **options)
    assert_allclose(*in_both(lambda: close_points(sensor, make, "native")), rtol=2e-3)
