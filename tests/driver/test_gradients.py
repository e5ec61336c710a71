"""Derivatives in everything that a run depends on, against finite differences."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.filters import differences, flat, ode, slow, xla_is_slow

import bucy

MISSING = np.array([[0, 0], [0, 1], [1, 1], [0, 0]], bool)
POINT = {
    "k": 0.8,
    "q": 0.3,
    "r": 0.4,
    "mean": np.array([0.5, -0.2]),
    "variance": 0.2,
    "t0": -0.1,
    "t": np.array([0.2, 0.7, 0.9, 1.6]),
    "y": np.array([[0.4, 0.1], [0.9, 0.0], [0.0, 0.0], [0.2, -0.5]]),
    "knots": np.array([-0.5, 0.4, 1.1]),
    "u": np.array([1.0, -0.5, 0.3]),
}


def drift(t, x, u, p):
    return jnp.array([x[1] + u[0], -p["k"] * x[0] * (1 + x[0] * x[1]) + t])


def sensor(t, x, u, p):
    return jnp.array([x[0] + 0.1 * u[0], x[0] * x[1]])


def diffusion(t, x, u, p):
    return p["q"] * jnp.array([1.0, x[0]])


def job(point, kind, interpolation, **settings):
    model = bucy.Model(
        drift,
        diffusion,
        sensor,
        point["r"],
        bucy.Gaussian(point["mean"], point["variance"]),
        t0=point["t0"],
        params={"k": point["k"], "q": point["q"]},
        inputs=["u"],
    )
    inputs = bucy.Inputs(point["knots"], point["u"], interpolation)
    data = bucy.Samples(point["t"], jnp.where(MISSING, jnp.nan, point["y"]), inputs)
    return kind(model, **settings), data


@pytest.mark.parametrize(
    ("kind", "interpolation", "settings"),
    [
        (bucy.PolynomialFilter, "hold", {"backend": "native", "rtol": 1e-11}),
        (
            bucy.UnscentedFilter,
            "linear",
            {"backend": "native", "solver": diffrax.Heun(), "dt": 0.07},
        ),
        slow(bucy.ExtendedFilter, "linear", {"backend": "xla", "rtol": 1e-11}),
    ],
)
def test_the_gradient_in_parameters_prior_times_data_and_inputs(kind, interpolation, settings):
    def score(point):
        flt, data = job(point, kind, interpolation, **settings)
        return flt.log_likelihood(data, throw=False)

    both = jax.jit(jax.value_and_grad(score))
    point = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)), POINT)
    expected = differences(lambda point: both(point)[0], point)
    assert_allclose(flat(both(point)[1]), expected, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
def test_the_gradient_of_the_estimates():
    def summary(point):
        flt, data = job(point, bucy.ExtendedFilter, "hold", solver=diffrax.Heun(), dt=0.07)
        estimate = flt(data)
        return jnp.sin(estimate.mean).sum() + estimate.std[1, 0] + estimate.log_likelihood

    both = jax.jit(jax.value_and_grad(summary))
    point = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)), POINT)
    expected = differences(lambda point: both(point)[0], point)
    assert_allclose(flat(both(point)[1]), expected, rtol=1e-5, atol=1e-7)


def test_a_dead_time_that_puts_the_knots_on_the_samples():
    flt = bucy.KalmanFilter(ode(lambda t, x, u, p: u[0] - x, 0.0))

    def score(lag):
        inputs = bucy.Inputs(jnp.array([-1.0, 1.0, 2.0]) + lag, [0, 1, 3], "linear")
        return flt.log_likelihood(bucy.Samples([1, 2, 3], [1, 1, 1], inputs))

    both = jax.jit(jax.value_and_grad(score))
    expected = (both(1e-4)[0] - both(-1e-4)[0]) / 2e-4
    assert_allclose(both(0.0)[1], expected, rtol=1e-4)


def test_the_derivative_in_a_start_that_is_also_a_sample():
    model = ode(lambda t, x, u, p: -x, 1.0)
    score = lambda t0: bucy.KalmanFilter(model.replace(t0=t0)).log_likelihood(data)
    data = bucy.Samples([0.0], [3.0])
    assert_allclose(jax.grad(score)(0.0), 2.0)


@xla_is_slow
def test_the_nan_of_a_rejected_step_goes_nowhere(backend):
    # The first step to be tried spans the interval, and takes the root of a negative number.
    model = ode(lambda t, x, u, p: -p["k"] * x**1.5, 1.0, params={"k": 30.0})
    flt, data = bucy.ExtendedFilter(model, backend=backend), bucy.Samples([1.0], [1.0])
    found = jax.value_and_grad(lambda k: flt.with_params({"k": k}).log_likelihood(data))(30.0)
    exact = lambda k: jax.scipy.stats.norm.logpdf(1.0, (1 + k / 2) ** -2)
    assert_allclose(found, jax.value_and_grad(exact)(30.0), rtol=1e-5)


@pytest.mark.parametrize("scheme", ["split", "sde"])
def test_the_gradient_on_increments(scheme):
    noise = lambda t, x, u, p: p["r"]
    prior, params = bucy.Gaussian(0.2, 0.1), {"k": 1.0, "r": 0.7}
    model = bucy.Model(lambda t, x, u, p: -p["k"] * x**3, 0.5, None, noise, prior, params=params)
    flt = bucy.PolynomialFilter(model, solver=diffrax.Heun(), dt=0.3, scheme=scheme)

    def score(point):
        return flt.with_params(point[0]).log_likelihood(bucy.Increments(*point[1:]), throw=False)

    point = (model.params, jnp.array([0, 0.1, 0.3, 0.35]), jnp.array([0.1, -0.2, 0.05]))
    both = jax.jit(jax.value_and_grad(score))
    assert_allclose(flat(both(point)[1]), differences(lambda p: both(p)[0], point), rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "backend", "x64", "settings"),
    [
        (bucy.PolynomialFilter, "xla", False, {"solver": diffrax.Heun()}),
        slow(bucy.UnscentedFilter, "native", True, {"solver": diffrax.Euler(), "dt": 0.07}),
    ],
)
def test_no_implicit_promotion(kind, backend, x64, settings):
    def everything(point):
        flt, data = job(point, kind, "linear", backend=backend, **settings)
        increments = bucy.Increments(data.t, data.y[1:], data.inputs)
        return flt.replace(scheme="sde")(increments).log_likelihood, flt(data)

    def slope(point):
        flt, data = job(point, kind, "hold", backend=backend, **settings)
        return flt.log_likelihood(data)

    with (
        jax.enable_x64(x64),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        score, estimate = jax.eval_shape(everything, POINT)
        gradient = jax.jit(jax.grad(slope)).lower(POINT).out_info
    dtypes = {leaf.dtype for leaf in (score, estimate.mean, estimate.cov, *gradient.values())}
    assert dtypes == {np.dtype(np.float64 if x64 else np.float32)}
