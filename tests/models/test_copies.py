"""Models, filters and their results survive a copy, a pickle and another process."""

import copy
import pickle
import subprocess
import sys

import cloudpickle
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bucy

DATA = bucy.Samples([0.0, 1.0, 2.0], [0.9, 0.4, 0.1])
PRIOR = bucy.Gaussian(1.0, 0.1)


def decay(t, x, u, p):
    return -p["k"] * x


def named():
    return bucy.Model(decay, 0.1, None, 0.1, PRIOR, params={"k": bucy.positive(1.0)})


def with_a_network():
    net = eqx.nn.MLP(1, 1, 2, 1, jnp.tanh, key=jax.random.key(0))
    return bucy.Model(lambda t, x, u, p: p["net"](x), 0.1, None, 0.1, PRIOR, params={"net": net})


def with_tensors():
    return bucy.Model(bucy.polynomial(0.1, lambda t, u, p: -1.0), 0.1, None, 0.1, PRIOR)


COPIES = (copy.copy, copy.deepcopy, lambda value: pickle.loads(cloudpickle.dumps(value)))


@pytest.mark.parametrize("make", [named, with_a_network, with_tensors])
def test_a_copy_of_a_model_has_its_values(make):
    model, point = make(), (0.0, jnp.array([0.7]), jnp.zeros(0))
    for duplicate in COPIES:
        other = duplicate(model)
        assert other.drift_at(*point) == model.drift_at(*point)
        assert other.initial_law().cov == PRIOR.cov
        assert other.with_params(model.params).replace(noise=0.2).sizes(0) == (1, 1)


def test_copies_of_an_estimate_and_of_an_online_filter(backend):
    flt = bucy.ExtendedFilter(named(), backend=backend)
    estimate, online = flt(DATA), bucy.Online(flt).extend(DATA)
    for duplicate in COPIES:
        other = duplicate(estimate)
        assert other.to_pandas().equals(estimate.to_pandas())
        assert np.isnan(other.failed_between).all() and other.steps.method == "exact"
        assert duplicate(flt)(DATA).log_likelihood == estimate.log_likelihood
        assert duplicate(online).mean == online.mean


WORKER = """
import pickle, sys, jax
jax.config.update("jax_enable_x64", True)
print(*(float(flt.log_likelihood(data)) for flt, data in pickle.load(sys.stdin.buffer)))
"""


@pytest.mark.slow
def test_another_process_gets_the_same_likelihood():
    filters = [bucy.ExtendedFilter(with_a_network()), bucy.PolynomialFilter(with_tensors())]
    jobs = cloudpickle.dumps([(flt, DATA) for flt in filters])
    done = subprocess.run([sys.executable, "-c", WORKER], input=jobs, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    found = [float(word) for word in done.stdout.split()]
    assert_allclose(found, [flt.log_likelihood(DATA) for flt in filters], rtol=1e-12)
