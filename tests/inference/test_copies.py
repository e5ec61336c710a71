"""A fit that is copied, sent to another process, or saved and loaded with another model."""

import concurrent.futures
import copy
import multiprocessing
import operator
import pickle
import warnings

import cloudpickle
import jax
import numpy as np
import pytest
from support.decay import BACKENDS, T, curve, decay, fitted, record

import bucy

COPIERS = (copy.deepcopy, lambda result: pickle.loads(cloudpickle.dumps(result)))


def assert_same(other, result, data):
    assert str(other) == str(result) and other.to_dict() == result.to_dict()
    assert other.filters[0].log_likelihood(data) == result.filters[0].log_likelihood(data)
    name = result.labels[0]
    assert other.profile(name)[name].interval == result.profile(name)[name].interval


def test_a_pickled_fit():
    assert_same(pickle.loads(pickle.dumps(fitted())), fitted(), record())


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "copier"), list(zip(("xla", "native"), COPIERS, strict=True)))
def test_a_copy_with_a_constant_prior_priors_and_experiments(backend, copier):
    flt = curve(lambda t, p: p["b"] * t + p["c"], {"b": 1.0, "c": 1.0}, backend=backend)
    runs = [bucy.Experiment(record(seed), {"c": 2.0 - seed / 9}) for seed in (0, 1)]
    result = bucy.fit(flt, runs, priors={"b": bucy.Normal(0.0, 1.0)})
    assert_same(copier(result), result, runs[0].data)


@pytest.mark.slow
def test_copies_of_the_other_results():
    flt = fitted().filter
    density = bucy.log_density(flt, record())
    results = (bucy.diagnose(flt, record()), bucy.fisher_information(flt, T), fitted().profile("k"))
    for copier in COPIERS:
        assert all(repr(copier(result)) == repr(result) for result in results)
        assert copier(density)(density.start) == density(density.start)


@pytest.mark.slow
def test_a_fit_goes_to_a_spawned_process_and_another_comes_back():
    flt = decay()
    here, context = bucy.fit(flt, record()), multiprocessing.get_context("spawn")
    setup = ("import jax; jax.config.update('jax_enable_x64', True)",)
    with concurrent.futures.ProcessPoolExecutor(1, context, exec, setup) as worker:
        there = worker.submit(bucy.fit, flt, record()).result()
        profile = worker.submit(operator.methodcaller("profile", "k"), here).result()
    assert_same(there, here, record())
    assert profile["k"].interval == here.profile("k")["k"].interval


def line(t, p):
    return p["b"] * t + p["c"].sum()


@pytest.fixture(scope="module", params=BACKENDS)
def saved(request, tmp_path_factory):
    params = {"b": bucy.bounded(-1.0, -5, 5), "c": bucy.fixed([0.1, 1.3])}
    flt, path = (
        curve(line, params, backend=request.param),
        tmp_path_factory.mktemp("fit") / "a.json",
    )
    result = bucy.fit(flt, record())
    result.save(path)
    return path, params, result


@pytest.mark.parametrize(
    ("changes", "differences"),
    [
        ({}, []),
        ({"b": bucy.bounded(3.0, -5, 5)}, []),
        ({"lag": 1.0}, ["no value of 'lag'"]),
        (
            {"c": bucy.fixed([0.1, 1.4])},
            ["'c' was held at 0.1, 1.3, and the model now has 0.1, 1.4"],
        ),
        ({"b": 1.0, "z": bucy.fixed(0.0)}, ["'b' was fitted within [-5, 5]", "no value of 'z'"]),
        ({"c": [0.1, 1.3 + 1e-9]}, ["now has 0.1, 1.300000001"]),
        ({"b": bucy.fixed(bucy.bounded(3.0, -5, 5))}, []),
    ],
)
def test_a_saved_fit_warns_of_each_difference(saved, changes, differences):
    path, params, result = saved
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        loaded = bucy.load_fit(path, curve(line, params | changes))
    for warning, words in zip(caught, differences, strict=True):
        assert words in str(warning.message)
    assert loaded.filter.model.params["b"] == result.params["b"]
    np.testing.assert_array_equal(loaded.filter.model.params["c"], [0.1, 1.3])


def test_another_precision_is_no_difference(saved):
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        params = {"b": bucy.bounded(-1.0, -5, 5), "c": bucy.fixed([0.1, 1.3])}
        loaded = bucy.load_fit(saved[0], curve(line, params))
    assert loaded.estimates == saved[2].estimates
