"""Implicit solvers, on Robertson's kinetics and on steps that must be rejected."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from numpy.testing import assert_allclose
from support.filters import differences, ode, slow, unobserved

import bucy
from bucy.errors import FilterError

NOISE = np.array([0.05, 1e-6, 0.05])


def robertson(t, x, u, p):
    first, second, third = p["k"] * x[0], 3e7 * x[1] ** 2, 1e4 * x[1] * x[2]
    return [third - first, first - second - third, second]


MODEL = ode(robertson, [1.0, 0.0, 0.0], noise=NOISE, params={"k": 0.04})


def radau(t, k=0.04):
    field = lambda time, x: robertson(time, x, None, {"k": float(k)})
    options = {"t_eval": t, "rtol": 1e-10, "atol": 1e-20}
    return scipy.integrate.solve_ivp(field, (0, t[-1]), [1, 0, 0], "Radau", **options).y.T


@pytest.mark.parametrize(
    ("solver", "max_steps"), [(diffrax.Kvaerno5(), 200), slow(diffrax.KenCarp4(), 600)]
)
def test_robertson_in_few_steps(solver, max_steps):
    t = [0.4, 40.0, 4e5]
    flt = bucy.ExtendedFilter(MODEL, solver=solver, max_steps=max_steps)
    assert_allclose(flt(unobserved(t, 3)).mean, radau(t), rtol=1e-6)


def test_an_explicit_solver_says_what_to_try():
    with pytest.raises(FilterError, match="between t = 0 and t = 4000: .*max_steps.*Rosenbrock"):
        bucy.ExtendedFilter(MODEL, solver=diffrax.Tsit5())(unobserved([4e3], 3))


@pytest.mark.slow
def test_long_fixed_steps_converge_from_a_cold_start():
    flt = bucy.ExtendedFilter(MODEL, solver=diffrax.ImplicitEuler(), dt=1.0)
    errors = [flt.replace(dt=dt)(unobserved([40.0], 3)).mean / radau([40.0]) - 1 for dt in (2, 1)]
    assert abs(errors[1]).max() < 0.02
    assert_allclose(errors[0] / errors[1], 2, rtol=0.05)


@pytest.mark.slow
def test_the_gradient_on_robertson():
    t, y = [0.4, 40.0], np.array([[0.9, 3e-5, 0.0], [0.7, 1e-5, 0.3]])
    flt, data = bucy.ExtendedFilter(MODEL, solver=diffrax.Kvaerno5()), bucy.Samples(t, y)
    value, slope = jax.value_and_grad(lambda k: flt.with_params({"k": k}).log_likelihood(data))(
        0.04
    )
    exact = lambda k: scipy.stats.norm.logpdf(y, radau(t, k), NOISE).sum()
    assert_allclose([value, slope], [exact(0.04), *differences(exact, 0.04, 1e-6)], rtol=1e-5)


def test_a_first_guess_that_is_right_is_no_divergence():
    # On a linear equation Newton's second correction is only rounding, and may exceed the first.
    model = ode(lambda t, x, u, p: -x, 1.0, diffusion=1.0)
    flt = bucy.KalmanFilter(model, solver=diffrax.KenCarp4(), max_steps=30)
    assert_allclose(flt.log_likelihood(bucy.Samples([1.0], [1.0])), -1.238075, atol=5e-7)


@pytest.mark.slow
def test_a_step_that_leaves_the_domain_spoils_no_gradient():
    # Newton's first guess for a long step is negative, and one run of the batch fails outright.
    model = ode(lambda t, x, u, p: -p["k"] * jnp.sqrt(x), 1.0, params={"k": 1.0})
    flt = bucy.ExtendedFilter(model, solver=diffrax.ImplicitEuler(), rtol=1e-6, throw=False)
    score = lambda k: flt.with_params({"k": k}).log_likelihood(bucy.Samples([1.8], [1.0]))
    values, slopes = jax.vmap(jax.value_and_grad(score))(jnp.array([1.0, np.nan]))
    exact = lambda k: jax.scipy.stats.norm.logpdf(1.0, (1 - 0.9 * k) ** 2)
    assert_allclose([values[0], slopes[0]], jax.value_and_grad(exact)(1.0), rtol=0.01)
    assert [values[1], slopes[1]] == [-np.inf, 0]


@pytest.mark.slow
def test_robertson_in_float32_with_strict_promotion(float32):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        model = ode(robertson, [1.0, 0.0, 0.0], params={"k": 0.04})
        estimate = bucy.ExtendedFilter(model, solver=diffrax.Kvaerno3())(unobserved([40.0], 3))
    assert_allclose(estimate.mean, radau([40.0]), rtol=1e-3)
