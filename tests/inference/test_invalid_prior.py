"""A prior that is a function of parameters, and is no law for some of their values."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from support.decay import BACKENDS

import bucy

# Two constant states, read once in each experiment. The readings vary together more than the
# prior's unit variances and the noise allow, so a correlation above one would fit better.
DRAWS = 1.12 * np.random.default_rng(0).choice([-1.0, 1.0], (12, 1)) * np.ones(2)
RUNS = [bucy.Samples([0.0], [row]) for row in DRAWS]


def filter_with(cov, params, backend):
    prior = lambda p: bucy.Gaussian(jnp.zeros(2), cov(p))
    model = bucy.Model(lambda t, x, u, p: 0 * x, noise=0.5, prior=prior, params=params)
    return bucy.ExtendedFilter(model, solver=diffrax.Euler(), dt=1.0, backend=backend)


def correlated(p):
    return jnp.array([[1.0, p["rho"]], [p["rho"], 1.0]])


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_fit_keeps_a_correlation_within_one(backend):
    flt = filter_with(correlated, {"rho": 0.0}, backend)
    for start in (0.0, 1.1):
        with pytest.warns(bucy.ConvergenceWarning, match=r"prior is not valid.*bounded\(...\)"):
            result = bucy.fit(flt.with_params({"rho": start}), RUNS)
        assert result.params["rho"] == pytest.approx(1, abs=1e-3)
        assert np.linalg.eigvalsh(result.filter.model.initial_law().cov).min() > -1e-6
    assert "prior is not valid" in result.notes[0] and "start was moved" in result.notes[0]


@pytest.mark.slow
def test_a_bound_cures_it_and_a_sampler_cannot_pass():
    flt = filter_with(correlated, {"rho": 0.0}, "auto")
    assert bucy.log_density(flt, RUNS)({"rho": 1.1}) == -np.inf
    result = bucy.fit(flt.with_params({"rho": bucy.bounded(0.0, -1, 1)}), RUNS)
    assert result.converged and result.verdicts == {"rho": "on its bound"}


@pytest.mark.slow
def test_a_fit_keeps_a_variance_above_zero():
    flt = filter_with(lambda p: p["v"] * jnp.eye(2), {"v": 1.0}, "auto")
    with pytest.warns(bucy.ConvergenceWarning, match="prior is not valid"):
        result = bucy.fit(flt, [bucy.Samples([0.0], [row / 5]) for row in DRAWS])
    assert 0 <= result.params["v"] < 1e-3
    result = bucy.fit(flt.with_params({"v": -0.1}), RUNS)
    assert result.converged and result.params["v"] == pytest.approx(1.12**2 - 0.25, rel=1e-4)
