"""Lanes, threads and tapes: a run's result does not depend on its company or its length."""

import os
import pathlib
import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.filters import ode, slow
from support.random_models import assert_same

import bucy
from bucy.common.status import Status
from bucy.driver.run import score

MODEL = bucy.Model(
    lambda t, x, u, p: jnp.array([x[1], u[0] - p["k"] * x[0] ** 3 - 0.3 * x[1]]),
    [0.0, 0.2],
    lambda t, x, u, p: x[0],
    0.5,
    bucy.Gaussian([1.0, 0.0], 0.01),
    params={"k": 1.0},
    inputs=["u"],
)


def runs(count, rows=10):
    """Runs with their own times, inputs, gaps and stiffness. The second blows up."""
    rng = np.random.default_rng(count)
    k = 10 ** rng.uniform(-1, 2.5, count)
    k[1:2] = -50
    t = np.cumsum(rng.uniform(0, 0.4, (count, rows)), axis=1)
    y = np.where(rng.random((count, rows)) < 0.3, np.nan, rng.normal(size=(count, rows)))
    y[1:2, 2:] = np.nan
    return k, t, y, np.sort(rng.uniform(0, 3, (count, 3))) * [0, 1, 1], rng.normal(size=(count, 3))


def job(k, t, y, knots, u):
    flt = bucy.ExtendedFilter(MODEL, backend="native", throw=False).with_params({"k": k})
    return flt, bucy.Samples(t, y, bucy.Inputs(knots, u))


estimate = jax.jit(lambda *run: (lambda flt, data: flt(data))(*job(*run)))
gradient = jax.jit(jax.value_and_grad(lambda *run: score(*job(*run)), (0, 2, 4), has_aux=True))


@pytest.mark.parametrize("count", [0, slow(1), slow(3), 9, slow(33)])
@pytest.mark.parametrize("function", [estimate, gradient], ids=["estimate", "gradient"])
def test_a_batch_equals_its_runs(function, count):
    batch = runs(count)
    together = jax.tree.map(np.asarray, jax.jit(jax.vmap(function))(*batch))
    assert all(len(leaf) == count for leaf in jax.tree.leaves(together))
    for i in range(count):
        alone = function(*(array[i] for array in batch))
        assert_same(jax.tree.map(lambda leaf, i=i: leaf[i], together), alone)
    status = together.status if function is estimate else together[0][1]
    assert np.flatnonzero(status != Status.OK).tolist() == [1][: max(count - 1, 0)]


@pytest.mark.parametrize("lanes", [2, slow(16)])
def test_the_shape_of_a_group_changes_no_bit(lanes, monkeypatch):
    batch = runs(19)
    expected = jax.vmap(estimate)(*batch)
    monkeypatch.setattr("bucy.engine.native.kernel.lanes_for", lambda *_: lanes)
    jax.clear_caches()
    found = jax.vmap(estimate)(*batch)
    jax.tree.map(np.testing.assert_array_equal, found, expected)


@pytest.mark.parametrize(
    ("precision", "rows"), [("float64", 60_000), slow("float64", 10), slow("float32", 10)]
)
def test_work_on_shared_times_is_done_once_to_the_same_effect(precision, rows):
    # 60,000 rows outgrow the table that holds that work, and the tape.
    rng = np.random.default_rng(rows)
    t, y = np.cumsum(rng.uniform(0.01, 0.2, rows)), rng.normal(size=(37, rows))
    with jax.enable_x64(precision == "float64"):
        flt = bucy.IMMFilter(bucy.catalog.telegraph(0.5, 1.0), solver=diffrax.Euler(), dt=0.1)
        run = lambda rate, t, y: flt.with_params({"rate": rate}).log_likelihood(bucy.Samples(t, y))
        both = jax.value_and_grad(run, (0, 2))
        shared = jax.jit(jax.vmap(both, (None, None, 0)))(2.0, t, y)
        apart = jax.jit(jax.vmap(both))(np.full(len(y), 2.0), np.tile(t, (len(y), 1)), y)
    jax.tree.map(np.testing.assert_array_equal, shared, apart)


def geometric_sum(k, y, steps):
    """The log-likelihood of Euler's steps on a known decay, and so its gradient, in closed form."""
    x = (1 - k / steps[-1]) ** steps
    return jax.scipy.stats.norm.logpdf(y, x).sum()


@pytest.mark.parametrize(
    ("backend", "rows", "each"),
    [
        ("native", 200_000, 1),
        ("native", 3, 100_000),
        slow("xla", 200_000, 1),
        slow("xla", 3, 70_000),
    ],
)
def test_gradients_that_outgrow_the_tape(backend, rows, each):
    model = ode(lambda t, x, u, p: -p["k"] * x, 1.0, params={"k": 1.0})
    flt = bucy.KalmanFilter(model, solver=diffrax.Euler(), dt=1 / (rows * each), backend=backend)
    steps, y = each * np.arange(1.0, rows + 1), np.random.default_rng(0).normal(size=rows)
    run = lambda k, y: flt.with_params({"k": k}).log_likelihood(bucy.Samples(steps / steps[-1], y))
    ks = jnp.array([0.5, 1.0, 3.0])
    derive = lambda f: jax.value_and_grad(f, (0, 1))
    batch = lambda f: jax.jit(jax.vmap(derive(f), (0, None)))(ks, y)
    expected = batch(lambda k, y: geometric_sum(k, y, steps))
    assert_same(batch(run), expected, rtol=1e-8)
    if backend == "native":
        assert_same(jax.jit(derive(run))(ks[0], y), jax.tree.map(lambda a: a[0], expected), 1e-8)


def test_lanes_with_their_own_steps_share_a_checkpointed_tape():
    batch = runs(9, rows=9000)
    together = jax.tree.map(np.asarray, jax.jit(jax.vmap(gradient))(*batch))
    for i in (0, 1, 8):
        alone = gradient(*(array[i] for array in batch))
        assert_same(jax.tree.map(lambda leaf, i=i: leaf[i], together), alone, rtol=1e-7)


_DIGEST = """
import hashlib, os, runpy, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[2])])
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
here = runpy.run_path(sys.argv[1])
results = jax.jit(jax.vmap(here["gradient"]))(*here["runs"](67, rows=200))
raw = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(results))
print(hashlib.sha256(raw).hexdigest())
"""


@pytest.mark.slow
def test_the_thread_count_changes_no_bit():
    if not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2:
        pytest.skip("It needs two cores, and a way to give one up.")

    def digest(cores):
        # XLA makes a thread for each core that the process may use.
        env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, "-c", _DIGEST, __file__, str(cores)]
        return subprocess.run(command, env=env, capture_output=True, text=True, check=True).stdout

    assert len(one := digest(1)) > 64
    assert one == digest(64)


def test_many_calls_leave_no_memory_behind():
    statm = pathlib.Path("/proc/self/statm")
    if not statm.exists():
        pytest.skip("It reads the process's size from /proc.")
    call, batch = jax.jit(jax.vmap(gradient)), jax.device_put(runs(9))

    def size_after(calls):
        for _ in range(calls):
            jax.block_until_ready(call(*batch))
        return int(statm.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    # A leak shows in every round, and an allocator's growth in few. A lost tape is over 100 kB.
    assert np.diff([size_after(50) for _ in range(5)]).min() < 50 * 1000
