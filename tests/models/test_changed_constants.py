"""A model that is built again sees the new value of whatever its functions read."""

import diffrax
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.filters import ode, unobserved, xla_is_slow

import bucy

settings = {"rate": 1.0}
rates = np.ones(1)


def from_a_dict(t, x, u, p):
    return -settings["rate"] * x


def from_an_array(t, x, u, p):
    return -rates * x


class Plant:
    rate = 1.0

    def drift(self, t, x, u, p):
        return -self.rate * x


plant = Plant()
CASES = {
    "a dict": (from_a_dict, lambda rate: settings.update(rate=rate)),
    "an array changed in place": (from_an_array, rates.fill),
    "an attribute": (plant.drift, lambda rate: setattr(plant, "rate", rate)),
}


def at_one(model, backend):
    flt = bucy.ExtendedFilter(model, solver=diffrax.Heun(), dt=1e-3, backend=backend)
    return flt(unobserved([1.0])).mean[0, 0]


@xla_is_slow
@pytest.mark.parametrize("case", CASES)
def test_each_model_keeps_the_value_that_it_was_built_with(case, backend):
    drift, change = CASES[case]
    models = {}
    for rate in (1.0, 2.0):
        change(rate)
        models[rate] = ode(drift, 1.0)
    for rate, model in models.items():
        assert_allclose(at_one(model, backend), np.exp(-rate), rtol=1e-5)


def test_an_unchanged_model_is_the_same_program():
    structure = lambda: jax.tree.structure(ode(from_a_dict, 1.0))
    settings["rate"] = 1.0
    first = structure()
    assert structure() == first
    settings["rate"] = 2.0
    assert structure() != first


def test_a_prior_and_a_noise_are_seen_anew_too():
    noise = lambda t, x, u, p: settings["rate"]
    prior = lambda p: bucy.Gaussian(0.0, settings["rate"] ** 2)
    for rate in (1.0, 2.0):
        settings["rate"] = rate
        model = bucy.Model(from_an_array, noise=noise, prior=prior)
        flt = bucy.KalmanFilter(model, solver=diffrax.Euler(), dt=1.0)
        found = flt.log_likelihood(bucy.Samples([0.0], [0.0]))
        assert_allclose(found, -0.5 * np.log(4 * np.pi * rate**2))
