"""Records survive copying, pickling and the journey to another process."""

import concurrent.futures
import copy
import multiprocessing
import pickle

import equinox as eqx
import jax
import numpy as np
import pytest
from support.tables import model_of, read

import bucy

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T = [0.0, 0.1, 2.0]
MODEL = model_of("a", inputs=("u",), params={"dose": 1.0})


def records():
    inputs = bucy.Inputs(T, [1, 2, 3], "linear")
    samples = bucy.Samples(T, [1, 0.5, 1 / 3], inputs)
    return [
        inputs,
        samples,
        bucy.Increments(T, [1, 2], inputs),
        bucy.Schedule(T, ["on", 1, "on"]),
        bucy.Experiment(samples, {"dose": 2.0, "nested": {"a": 1.0}}, "first"),
        jax.vmap(lambda y: bucy.Samples(T, y))(np.ones((4, 3))),
        read("run,t,a,u,dose\nx,0,1,2,3\ny,1,4,5,6", MODEL, split="run", params=["dose"]),
    ]


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))], ids=["copy", "pickle"]
)
def test_a_copy_is_equal(duplicate):
    assert eqx.tree_equal(duplicate(records()), records(), typematch=True)


def test_a_loss_of_precision_is_pointed_out():
    stored = pickle.dumps(bucy.Samples(1.7e9 + np.arange(3), T))
    with jax.enable_x64(False), pytest.warns(UserWarning, match="rounded.*jax_enable_x64"):
        pickle.loads(stored)


USE_FLOAT64 = exec, ("import jax; jax.config.update('jax_enable_x64', True)",)


@pytest.mark.slow
def test_a_spawned_process_gets_them_whole():
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, *USE_FLOAT64) as pool:
        returned = pool.submit(copy.deepcopy, records()).result()
    assert eqx.tree_equal(returned, records(), typematch=True)
