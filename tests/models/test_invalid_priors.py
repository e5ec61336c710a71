"""Parameters can make a prior that is no distribution. The failure then names the prior."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.filters import xla_is_slow

import bucy

EULER = {"solver": diffrax.Euler(), "dt": 1.0}
DATA = bucy.Samples([0.0], [[1.0, 1.1, 0.0]])


def still(t, x, u, p):
    return 0 * x


def correlated(p):
    r, s = p["r"], p["s"]
    return bucy.Gaussian(jnp.zeros(3), jnp.array([[1, r, s], [r, 1, s], [s, s, p["v"]]]))


def model(r=0.5):
    return bucy.Model(still, noise=0.1, prior=correlated, params={"r": r, "s": 0.0, "v": 1.0})


# In the second, each pair of states is valid alone.
INVALID = [{"r": 1.1}, {"r": -0.9, "s": 0.9}, {"v": -1e-3}, {"v": 0.0, "s": 1e-3}]


@xla_is_slow
def test_the_failure_names_the_prior(backend):
    flt = bucy.KalmanFilter(model(), backend=backend, **EULER)
    for values in INVALID:
        with pytest.raises(bucy.FilterError, match="the prior is not valid.*bucy.bounded"):
            flt.with_params(values)(DATA)
    assert flt.with_params({"r": 1.0})(DATA).status == bucy.Status.OK


@pytest.mark.slow
def test_a_particle_filter_and_a_simulation_name_it_too():
    invalid, key = model().with_params({"r": 1.1}), jax.random.key(0)
    with pytest.raises(bucy.FilterError, match="the prior is not valid"):
        bucy.ParticleFilter(model(), 10, key=key, **EULER).with_params({"r": 1.1})(DATA)
    with pytest.raises(bucy.FilterError, match="the prior is not valid"):
        bucy.simulate(invalid, [0.0, 1.0], key=key)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bucy.ConvergenceWarning")
@pytest.mark.parametrize("r", [0.5, bucy.bounded(0.5, -1, 1)], ids=["plain", "bounded"])
def test_a_fit_that_is_drawn_past_a_correlation_of_one_stays_valid(r):
    result = bucy.fit(bucy.KalmanFilter(model(r), **EULER), DATA, free=["r"])
    assert 0.99 < result.params["r"] <= 1 + 1e-7
    assert np.isfinite(result.log_likelihood)
