"""A recorded run of the reactor, against values that were computed with SciPy."""

import json
import pathlib

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.filters import slow

import bucy

DATA = pathlib.Path(__file__).parents[2] / "data"
REFERENCE = json.loads((DATA / "terpolymer_reference.json").read_text())["terpolymer_run.csv"]


def reactor(**settings):
    table = np.loadtxt(DATA / "terpolymer_run.csv", delimiter=",", skiprows=1)
    model = bucy.catalog.terpolymer(diffusion=0.05, noise=0.05, feeds=1.0)
    return bucy.PolynomialFilter(model, **settings), bucy.Samples(table[:, 0], table[:, 1:])


@pytest.mark.parametrize("backend", ["native", slow("xla")])
def test_log_likelihood_and_gradient(backend):
    flt, data = reactor(backend=backend)
    score = lambda params: flt.with_params(params).log_likelihood(data)
    value, gradient = jax.value_and_grad(score)(flt.model.params)
    assert value == pytest.approx(REFERENCE["log_likelihood"], abs=1e-6)
    gradient = {name: float(slope) for name, slope in gradient.items()}
    assert gradient == pytest.approx(REFERENCE["gradient"], abs=6e-5)


@pytest.mark.slow
def test_final_mean():
    flt, data = reactor()
    estimate = flt(data)
    assert_allclose(estimate.mean[-1], REFERENCE["final mean"], atol=6e-8)
    assert estimate.log_likelihood == pytest.approx(REFERENCE["log_likelihood"], abs=1e-6)


@pytest.mark.slow
def test_float32(float32):
    flt, data = reactor(backend="native")
    value, gradient = jax.value_and_grad(lambda p: flt.with_params(p).log_likelihood(data))(
        flt.model.params
    )
    assert value == pytest.approx(REFERENCE["log_likelihood"], abs=0.05)
    gradient = {name: float(slope) for name, slope in gradient.items()}
    assert gradient == pytest.approx(REFERENCE["gradient"], abs=2e-3)
