"""Stiff models at default settings, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg
from support import stiff
from support.paths import SCALAR, assert_mean, assert_moments, many

import bucy

KEY = jax.random.key(0)
LINEAR = bucy.Model(
    lambda t, x, u, p: p["a"] @ x,
    lambda t, x, u, p: p["b"],
    noise=0.1,
    prior=bucy.Gaussian([1.0, 0.0], 0.0),
    params={"a": np.eye(2), "b": np.ones(2)},
    t0=0.0,
)
FAST = {"a": np.array([[-1.0, 2.0], [1e7, -3e7]]), "b": np.array([0.3, 2e3])}


def radau(name):
    problem, t = stiff.PROBLEMS[name], stiff.table(name)[0]
    field = lambda _, x: problem.rates(x, problem.constants)
    solution = integrate.solve_ivp(
        field, (0, t[-1]), problem.start, "Radau", t, rtol=1e-8, atol=1e-22
    )
    return t, solution.y.T


@pytest.mark.parametrize("name", ["robertson", pytest.param("radical", marks=pytest.mark.slow)])
def test_kinetics_agree_with_radau(name):
    t, wanted = radau(name)
    run = bucy.simulate(stiff.model(name), t, key=KEY)
    assert run.backend == "native"
    np.testing.assert_allclose(run.x, wanted, rtol=1e-5, atol=1e-20)


@pytest.mark.slow
def test_each_run_of_a_compiled_batch_gets_the_solver_that_it_needs(backend):
    drift = lambda t, x, u, p: p["k"] * (jnp.cos(t) - x)
    model = bucy.Model(drift, prior=bucy.Gaussian(0.0, 0.0), params={"k": 1.0}, t0=0.0)
    k = np.array([1.0, 1e3, 1e9])
    end = lambda k: bucy.simulate(model.with_params({"k": k}), [2.0], key=KEY, backend=backend).x
    wanted = k * (k * np.cos(2) + np.sin(2) - k * np.exp(-2 * k)) / (k**2 + 1)
    np.testing.assert_allclose(jax.jit(jax.vmap(end))(k)[:, 0, 0], wanted, rtol=1e-6)


@pytest.mark.slow
def test_noise_on_a_fast_and_a_slow_state_has_the_right_law():
    a, b = FAST["a"], FAST["b"]
    run = many(LINEAR.with_params(FAST), [1.0], 4000, solver=bucy.Rosenbrock())
    steady, carry = linalg.solve_continuous_lyapunov(a, -np.diag(b**2)), linalg.expm(a)
    assert_moments(run.x[:, 0], carry[:, 0], steady - carry @ steady @ carry.T)


def test_with_noise_the_default_is_the_stiff_solver_s_run():
    model = LINEAR.with_params(FAST)
    chosen = bucy.simulate(model, [1.0], key=KEY, solver=bucy.Rosenbrock())
    np.testing.assert_array_equal(bucy.simulate(model, [1.0], key=KEY).x, chosen.x)


@pytest.mark.slow
def test_the_stiff_solver_keeps_the_law_of_a_nonlinear_model():
    model = SCALAR.with_params({"c3": -1.0, "b0": 1.0})
    x = many(model, [0.0, 6.0], 8000, solver=bucy.Rosenbrock()).x[:, 1, 0]
    weight = lambda power: integrate.quad(lambda x: x**power * np.exp(-(x**4) / 2), -9, 9)[0]
    assert_mean(x**2, weight(2) / weight(0))


@pytest.mark.slow
def test_langevin_noise_in_a_fast_equilibrium():
    params = {"on": 1e5, "off": 3e5, "k": 4.0}
    model = bucy.reaction_network(["A <-> B, on, off", "B -> C, k"], params, {"A": 1e6}, size=1)
    x = many(model, [0.0, 1.0], 1000, solver=bucy.Rosenbrock()).x[:, 1]
    # The molecules are independent, so the counts are multinomial.
    share = linalg.expm(np.array([[-1e5, 3e5, 0], [1e5, -3e5 - 4, 0], [0, 4, 0]]))[:, 0]
    assert_moments(x, 1e6 * share, 1e6 * (np.diag(share) - np.outer(share, share)))


@pytest.mark.slow
def test_a_study_of_a_stiff_model_needs_no_settings():
    model = LINEAR.with_params(FAST)
    filters = {"EKF": bucy.ExtendedFilter(model)}
    study = bucy.monte_carlo(filters, model, [0.5, 1.0], runs=64, key=KEY, progress=False)
    assert study.failed == 0
    assert (abs(study.nees["EKF"] - 2) < 4 * study.nees_stderr["EKF"]).all()
