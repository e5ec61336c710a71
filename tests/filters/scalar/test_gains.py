import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bucy
from bucy.errors import DataError, ModelError, OptionError

T = np.linspace(0, 2, 401)
KINDS = (bucy.BoundOptimalFilter, bucy.ConstantGainFilter, bucy.LinearGainFilter)
SMOOTH = np.diff(np.sin(2 * T))


def example(kind, epsilon=0.3, c=1.0, **settings):
    return kind(bucy.catalog.low_noise(epsilon, c), drift_slope=(0.0, 1.0), **settings)


def by_scipy(rate):
    return solve_ivp(rate, (0, 2), [0, 0.5], t_eval=T, rtol=1e-10, atol=1e-12).y


@pytest.mark.parametrize("kind", KINDS)
def test_each_filter_follows_its_equation_whatever_the_sensors_sign(kind):
    optimal, drifts = kind is bucy.BoundOptimalFilter, kind is not bucy.LinearGainFilter

    def rate(t, state):
        mean, bound = state
        gain = 2 * bound / 0.25 if optimal else 1 / 0.5
        return [
            drifts * np.arctan(mean) + gain * (2 * np.cos(2 * t) - 2 * mean),
            1 + gain**2 * 0.25 + 2 * (drifts - 2 * gain) * bound,
        ]

    for sign in (1, -1):
        estimate = example(kind, 0.5, 2.0 * sign)(bucy.Increments(T, sign * SMOOTH))
        actual = [estimate.mean[:, 0], estimate.cov[:, 0, 0]]
        np.testing.assert_allclose(actual, by_scipy(rate), atol=1e-4)


def test_the_nominal_filter_is_the_kalman_filter_of_the_linear_part():
    model = bucy.catalog.weakly_nonlinear(0.2, prior=bucy.Gaussian(0.0, 0.5))
    estimate = bucy.NominalKalmanFilter(model, -1.0)(bucy.Increments(T, SMOOTH))
    rate = lambda t, s: [
        -s[0] + s[1] / 0.09 * (2 * np.cos(2 * t) - s[0]),
        0.09 - 2 * s[1] - s[1] ** 2 / 0.09,
    ]
    np.testing.assert_allclose(
        [estimate.mean[:, 0], estimate.cov[:, 0, 0]], by_scipy(rate), atol=1e-4
    )


def test_a_long_increment_does_not_overshoot():
    estimate = example(bucy.LinearGainFilter, 1e-6)(bucy.Increments(T, np.diff(T)))
    np.testing.assert_allclose(estimate.mean[1:], 1)


def test_on_samples_the_bound_is_the_worst_case_over_the_sensors_slopes():
    sensor = lambda t, x, u, p: x + 4 * jnp.tanh(x)
    model = bucy.Model(lambda t, x, u, p: 0 * x, 0.0, sensor, 0.1, bucy.Gaussian(0.0, 1.0))
    flt = bucy.BoundOptimalFilter(model, sensor_slope=(1.0, 5.0))
    estimate = flt(bucy.Samples([0.0, 1.0], [1.0, np.nan]))
    gains = np.linspace(0, 1, 30001)
    worst = np.maximum((1 - gains) ** 2, (1 - 5 * gains) ** 2) + 0.01 * gains**2
    np.testing.assert_allclose(estimate.cov[:, 0, 0], worst.min())
    np.testing.assert_allclose(estimate.mean[:, 0], gains[worst.argmin()])
    assert estimate.log_likelihood == pytest.approx(-(np.log(2 * np.pi * 25.01) + 1 / 25.01) / 2)


def test_refusals():
    model = bucy.catalog.low_noise()
    with pytest.raises(OptionError, match="slopes are needed"):
        bucy.BoundOptimalFilter(model)
    with pytest.raises(ModelError, match="H1 fails"):
        bucy.BoundOptimalFilter(model, (0.0, 0.5))
    with pytest.raises(ModelError, match="changes sign"):
        bucy.ConstantGainFilter(model.replace(sensor=lambda t, x, u, p: x**2))
    with pytest.raises(DataError, match="takes Increments"):
        example(bucy.ConstantGainFilter)(bucy.Samples(T, T))
    for kind in (*KINDS, bucy.NominalKalmanFilter):
        with pytest.raises(ModelError, match="more than one state"):
            kind(model.replace(prior=bucy.Gaussian([0, 0], 1), states=None, outputs=None))
    with pytest.raises(OptionError, match="not ExtendedFilter"):
        bucy.error_bound(bucy.ExtendedFilter(model), T)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*KINDS, bucy.NominalKalmanFilter])
def test_the_kernel_serves_in_float32_and_agrees_with_xla(kind, float32):
    slope = 0.5 if kind is bucy.NominalKalmanFilter else (0.0, 1.0)
    flt = kind(bucy.catalog.low_noise(), slope, dt=0.01, solver=diffrax.Heun())
    data = bucy.Increments(T, SMOOTH)
    native, xla = (flt.replace(backend=backend)(data) for backend in ("native", "xla"))
    assert native.backend == "native" and native.mean.dtype == np.float32
    np.testing.assert_allclose(native.mean, xla.mean, atol=1e-5)
    np.testing.assert_allclose(native.cov, xla.cov, rtol=1e-4)


@pytest.mark.slow
def test_the_ito_equation_slopes_over_a_range_and_the_gradient():
    data = bucy.Increments(T, SMOOTH)
    found = bucy.BoundOptimalFilter(bucy.catalog.low_noise(), over=(-30.0, 30.0), scheme="sde")
    estimate = found(data)
    assert estimate.backend == "native"
    np.testing.assert_allclose(
        estimate.mean, example(bucy.BoundOptimalFilter)(data).mean, atol=2e-4
    )
    assert estimate.cov[-1, 0, 0] == pytest.approx(0.40320927, rel=1e-6)
    flt = example(bucy.BoundOptimalFilter)
    score = jax.jit(
        jax.value_and_grad(lambda s: flt.with_params({"sigma": s}).log_likelihood(data))
    )
    difference = (score(1.001)[0] - score(0.999)[0]) / 0.002
    np.testing.assert_allclose(score(1.0)[1], difference, rtol=1e-4)
