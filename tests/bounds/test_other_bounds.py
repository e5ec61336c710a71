import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bucy
from bucy.errors import LimitError, ModelError, OptionError

T = np.linspace(0, 2, 21)
KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.parametrize("epsilon, bound", [(0.2, 0.043517), (0.1, 0.040095), (0.05, 0.038578)])
def test_bound_23_in_example_1(epsilon, bound):
    flt = bucy.NominalKalmanFilter(bucy.catalog.weakly_nonlinear(epsilon), -1.0)
    assert bucy.error_bound(flt, T, epsilon=epsilon)[-1] == pytest.approx(bound, rel=1e-4)


@pytest.mark.slow
def test_the_best_epsilon_tightens_bound_23_and_it_still_holds():
    flt = bucy.NominalKalmanFilter(bucy.catalog.weakly_nonlinear(0.2), -1.0)
    assert 0.043061 < bucy.error_bound(flt, T)[-1] < 0.043517


@pytest.mark.slow
def test_the_first_order_terms_in_example_1():
    model, slopes = bucy.catalog.weakly_nonlinear(0.01), (-1.0, -0.99)
    series, exact = bucy.weak_expansion(model, T, -1.0, slopes), bucy.mse_bounds(model, T, slopes)
    assert series.leading[-1] == pytest.approx(0.03717253, rel=1e-6)
    assert (series.optimum - series.leading)[-1] / 0.01 == pytest.approx(0.0249, abs=5e-5)
    np.testing.assert_allclose([series.lower, series.upper], [exact.lower, exact.upper], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "epsilon, expected",
    [
        (0.3, (0.42858, 0.54186, 0.16942)),
        (0.1, (0.11111, 0.14215, 0.07326)),
        (0.05, (0.05263, 0.06422, 0.04019)),
    ],
)
def test_bounds_43_and_44_and_gilman_rhodes_in_example_2(epsilon, expected):
    model = bucy.catalog.low_noise(epsilon)
    bounds = (
        bucy.error_bound(bucy.ConstantGainFilter(model, (0.0, 1.0)), T),
        bucy.error_bound(bucy.LinearGainFilter(model), T, over=(-13.0, 13.0)),
        bucy.gilman_rhodes_bound(model, T, (0.0, 1.0)),
    )
    np.testing.assert_allclose([bound[-1] for bound in bounds], expected, rtol=2e-4)


@pytest.mark.slow
def test_for_a_linear_model_every_bound_is_the_kalman_bucy_variance():
    model = bucy.Model(
        lambda t, x, u, p: 1 - 0.7 * x, 0.8, lambda t, x, u, p: 3 * x, 0.4, bucy.Gaussian(1.0, 2.0)
    )
    rate = lambda t, p: 0.64 - 1.4 * p - 9 / 0.16 * p**2
    exact = solve_ivp(rate, (0, 2), [2.0], t_eval=T, rtol=1e-11, atol=1e-13).y[0]
    bounds = bucy.mse_bounds(model, T)
    cramer_rao = bucy.cramer_rao_bound(model, T, key=KEY, runs=16)
    kalman = bucy.KalmanFilter(model, scheme="sde", rtol=1e-9)(bucy.Increments(T, np.zeros(20)))
    for values in (bounds.lower, bounds.upper, cramer_rao.lower[:, 0], kalman.cov[:, 0, 0]):
        np.testing.assert_allclose(values, exact, rtol=1e-7)
    assert cramer_rao.stderr.max() < 1e-12


@pytest.mark.slow
def test_cramer_rao_for_a_pendulum_is_the_information_recursion_in_the_limit():
    # The noise reaches the angle only through the velocity, the input jumps, and the sensor's
    # noise depends on the state.
    model = bucy.Model(
        lambda t, x, u, p: jnp.array([x[1], u[0] - 3 * jnp.sin(x[0])]),
        diffusion=lambda t, x, u, p: jnp.array([0.0, 1.0]) * p["kick"],
        sensor=lambda t, x, u, p: (1 + u) * jnp.sin(x[:1]),
        noise=lambda t, x, u, p: 0.2 * jnp.exp(x[0] / 2),
        prior=bucy.Gaussian([1.0, 0.0], [0.2, 0.0]),
        params={"kick": 0.7},
        inputs=["torque"],
    )
    settings = dict(key=KEY, runs=4096, kind="samples", inputs=bucy.Inputs([0, 1], [0.0, 1.0]))
    bound = bucy.cramer_rao_bound(model, T, **settings)

    rng, h = np.random.default_rng(0), 0.002
    angle, speed = 1 + 0.2**0.5 * rng.standard_normal(20000), np.zeros(20000)
    cov, expected = np.diag([0.2, 0.0]), []
    for step in range(1001):
        torque, cosine = float(step >= 500), np.cos(angle)
        if step % 50 == 0:
            information = np.mean((1 + torque) ** 2 * cosine**2 / (0.04 * np.exp(angle))) + 0.5
            cov = cov - np.outer(cov[0], cov[0]) / (cov[0, 0] + 1 / information)
            expected.append(cov)
        cov = cov - np.outer(cov[0], cov[0]) / (cov[0, 0] + 0.49 / (9 * cosine.var() * h))
        move = np.array([[1, h], [-3 * cosine.mean() * h, 1]])
        cov = move @ cov @ move.T + np.diag([0, 0.49 * h])
        angle = angle + h * speed
        speed = speed + h * (torque - 3 * np.sin(angle)) + 0.7 * h**0.5 * rng.standard_normal(20000)
    expected = np.diagonal(expected, axis1=1, axis2=2)
    assert (abs(bound.lower - expected) <= 4 * bound.stderr + 0.01 * expected).all()
    assert (bound.stderr <= 0.04 * bound.lower).all()
    with pytest.raises(ModelError, match="diffusion in every direction"):
        bucy.cramer_rao_bound(model.with_params({"kick": 0.0}), T, **settings)


def test_cramer_rao_refusals():
    model = bucy.catalog.low_noise()
    with pytest.raises(ModelError, match="`diffusion` depends on the state"):
        bucy.cramer_rao_bound(model.replace(diffusion=lambda t, x, u, p: x), T, key=KEY)
    with pytest.raises(OptionError, match="kind must be"):
        bucy.cramer_rao_bound(model, T, key=KEY, kind="continuous")
    with pytest.raises(OptionError, match="runs must be"):
        bucy.cramer_rao_bound(model, T, key=KEY, runs=3)
    with pytest.raises(LimitError, match="fewer runs"):
        bucy.cramer_rao_bound(model, T, key=KEY, runs=10**9)


@pytest.mark.slow
def test_time_varying_bounds_have_batched_gradients_in_float32(float32):
    def upper(k):
        drift = lambda t, x, u, p: p["k"] * t * jnp.tanh(x)
        model = bucy.Model(drift, 1.0, None, 0.5, bucy.Gaussian(0.0, 0.0), params={"k": k})
        return bucy.mse_bounds(model, T, (0.0, lambda t, p: p["k"] * t)).upper[-1]

    def expected(k):
        rate = lambda t, s: [
            1 + 2 * k * t * s[0] - 4 * s[0] ** 2,
            2 * t * s[0] + (2 * k * t - 8 * s[0]) * s[1],
        ]
        return solve_ivp(rate, (0, 2), [0, 0], rtol=1e-9, atol=1e-12).y[:, -1]

    actual = jax.jit(jax.vmap(jax.value_and_grad(upper)))(jnp.array([0.5, 2.0]))
    np.testing.assert_allclose(np.transpose(actual), [expected(0.5), expected(2.0)], rtol=2e-4)


@pytest.mark.slow
def test_bound_44_with_an_input_that_jumps():
    model = bucy.Model(lambda t, x, u, p: u + 0 * x, 1.0, None, 0.5, bucy.Gaussian(0.0, 0.0))
    inputs = bucy.Inputs([0.0, 0.55], [0.0, 2.0])
    bound = bucy.error_bound(bucy.LinearGainFilter(model), T, inputs=inputs, over=(-8.0, 11.0))
    rate = lambda t, v: 2 + 4 * (t > 0.55) * np.sqrt(abs(v)) - 4 * v
    expected = solve_ivp(rate, (0, 2), [0.0], t_eval=T, rtol=1e-10, atol=1e-12).y[0]
    np.testing.assert_allclose(bound, expected, rtol=1e-6)
