"""Studies of stiff models and of ODEs, at default settings."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm
from support.filters import for_a_solver
from support.series import RATES, START, T, exact_variances, series

import bucy
from bucy.solvers import rosenbrock

KEY = jax.random.key(0)
SOLVED = series().replace(drift=for_a_solver(series().drift))


@pytest.mark.slow
def test_a_stiff_model_with_state_noise():
    model, expected = SOLVED, exact_variances()
    study = bucy.monte_carlo({"f": bucy.KalmanFilter(model)}, model, T, runs=256, key=KEY)
    assert (study.failed, study.diverged, study.backends) == (0, {"f": 0}, {"f": "native"})
    np.testing.assert_allclose(study.variance["f"], expected, rtol=1e-4)
    assert (abs(study.mse["f"] - expected) <= 4 * study.mse_stderr["f"]).all()


@pytest.mark.slow
def test_a_stiff_ode():
    model = series(0.0, 0.0)
    wrong = model.replace(drift=lambda t, x, u, p: 0.9 * RATES @ x)
    filters = {"right": bucy.ExtendedFilter(model), "wrong": bucy.UnscentedFilter(wrong)}
    study = bucy.monte_carlo(filters, model, T, runs=8, key=KEY)
    expected = [(expm(0.9 * RATES * t) - expm(RATES * t)) @ START for t in T]
    np.testing.assert_allclose(study.bias["wrong"], expected, atol=1e-6)
    assert abs(study.bias["right"]).max() < 1e-6 and not study.variance["right"].any()
    assert study.lost == {"right": 0, "wrong": 8}


@pytest.mark.slow
def test_the_simulation_s_remedies_are_arguments_of_a_study():
    pulse = lambda t, x, u, p: jax.scipy.stats.norm.pdf(t, 3.3, 0.003) + 0 * x
    model = bucy.Model(pulse, 0.0, noise=1.0, prior=bucy.Gaussian(0.0, 0.0))
    last = lambda truth, estimates: {"x": truth.x[-1, 0]}
    options = {"runs": 2, "key": KEY, "measure": last, "max_dt": 0.005}
    filters = {"f": bucy.ExtendedFilter(model, dt=0.1)}
    with pytest.raises(bucy.FilterError, match="Raise max_dt or max_steps"):
        bucy.monte_carlo(filters, model, T, max_steps=50, **options)
    assert bucy.monte_carlo(filters, model, T, **options).measured["x"] == pytest.approx(
        1, rel=1e-5
    )


@pytest.mark.slow
def test_a_filter_that_is_too_large_for_the_stiff_solver_counts_as_diverged(monkeypatch):
    monkeypatch.setattr(rosenbrock, "MOST_UNKNOWNS", 5)
    model = SOLVED
    with pytest.warns(bucy.DivergenceWarning, match="'f' diverged in 2"):
        study = bucy.monte_carlo({"f": bucy.ExtendedFilter(model)}, model, T[:2], runs=2, key=KEY)
    assert study.failed == 0
