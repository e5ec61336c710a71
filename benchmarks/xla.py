"""The XLA path: its times on the CPU, and what it compiles to for an A100, with no device.

`python benchmarks/xla.py CHECKOUT` compares its time to compile with that of another checkout.
"""

import importlib.util
import math
import os
import pathlib
import re
import sys

import jax
import numpy as np
import workloads
from measure import ROOT, Figure, best_times, in_new_process, seconds, speedup
from workloads import job, ours

import bucy

A100 = """
platform_name: "CUDA" device_description_str: "A100 80GB" dnn_version_info { major: 9 minor: 8 }
gpu_device_info {
  cuda_compute_capability { major: 8 } core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.1105
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 l2_cache_size: 41943040
  device_memory_size: 79050250240 memory_bandwidth: 2039000000000
}"""
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
"""Instructions that launch nothing."""


def plain_scan(model):
    # An older checkout, in which `compiling` runs this file, lacks that module.
    return importlib.import_module("bucy.catalog.devices.plain_scan").plain_scan(model)


def compiling(checkout):
    """The first call on XLA, here and in another checkout, each in a new process."""
    for name in ("W1", "W2"):
        call = f"xla.first_call({name!r})"
        mine, theirs = (in_new_process(call, root)[0] for root in (ROOT, checkout))
        yield Figure(name, f"{mine:6.1f} s against {theirs:6.1f} s", mine <= theirs)


def first_call(name):
    problem = workloads.terpolymer()
    return seconds(job(name, ours(problem.model, problem.dt, backend="xla"), problem))


def on_the_cpu():
    """W1 to W4 with `backend="xla"`, against a plain scan and against cd-dynamax."""
    import peer

    problem = workloads.terpolymer()
    model, dt = problem.model, problem.dt
    functions = ours(model, dt, backend="xla"), plain_scan(model), peer.log_likelihood(model, dt)
    for name in ("W1", "W2", "W3", "W4"):
        works = [job(name, function, problem) for function in functions]
        found, expected = (np.hstack(jax.tree.leaves(work())) for work in works[:2])
        np.testing.assert_allclose(found, expected, rtol=1e-7, err_msg="not the same work")
        mine, plain, theirs = best_times(*works, rounds=3)
        text = (
            f"{1e3 * mine:9.2f} ms against {1e3 * plain:9.1f} ms: {mine / plain:6.2f} times as long"
        )
        cells = {"job": workloads.JOBS[name], "bucy on XLA, ms": 1e3 * mine}
        cells |= {"plain scan, ms": 1e3 * plain, "cd-dynamax, ms": 1e3 * theirs}
        yield Figure(f"{name}, a plain scan", f"{text} (target 1.5)", mine <= 1.5 * plain, cells)
        yield speedup(f"{name}, cd-dynamax", mine, theirs, 1)._replace(cells=None)


def for_an_a100():
    if importlib.util.find_spec("jax_cuda12_plugin") is None:
        yield Figure("not run", "It needs XLA's GPU compiler: pip install -e '.[a100]'")
        return
    before = dict(os.environ)
    os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")
    try:
        rows = in_new_process("xla.a100_counts()")[0]
    finally:
        os.environ.clear()
        os.environ.update(before)
    for name, method, launches, waits, memory in rows:
        text = f"{launches:6.1f} operations, {waits:5.3f} waits, {memory:6.0f} bytes per sample"
        most = {"W1": 50, "W2": 250}[name]
        target, met = {
            "Heun steps": (f" (targets {most}, 1/16)", launches <= most and waits <= 1 / 16),
            "default steps": (" (target 1/2 waits)", waits <= 1 / 2),
        }.get(method, ("", None))
        yield Figure(f"{name}, {method}", text + target, met)


def a100_counts(methods=("Heun steps", "default steps", "a plain scan"), names=("W1", "W2")):
    from jax.experimental import topologies

    topology = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    place = jax.sharding.SingleDeviceSharding(topology.devices[0])
    model, t, y, dt = workloads.terpolymer()
    shape = lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=place)
    arguments, rows = jax.tree.map(shape, (model.params, t, y)), []
    functions = {
        "Heun steps": ours(model, dt, throw=False),
        "default steps": ours(model, throw=False),
        "a plain scan": plain_scan(model),
    }
    for name in names:
        for method in methods:
            function = functions[method] if name == "W1" else jax.value_and_grad(functions[method])
            compiled = jax.jit(function).lower(*arguments).compile()
            moves = _default_moves(model, t, y, name == "W2") if "default" in method else len(t)
            totals = (
                *count(compiled.as_text(), moves),
                compiled.memory_analysis().temp_size_in_bytes,
            )
            rows.append((name, method, *(total / len(t) for total in totals)))
    return rows


def _default_moves(model, t, y, differentiated):
    """The steps that error control tries, as counted on the CPU, and one for the first sample."""
    run = lambda params: bucy.ExtendedFilter(model).with_params(params)(bucy.Samples(t, y)).steps
    steps = (
        jax.jvp(run, (model.params,), (model.params,))[0] if differentiated else run(model.params)
    )
    return int(steps.accepted + steps.rejected) + 1


def count(hlo, moves):
    """The launches and the waits of a compiled program, whose loop makes that many moves.

    A launch is a fusion, a copy or a library call. A wait is a conditional, or the test of a loop
    whose length XLA does not know. Such a loop runs through the moves, in blocks if it holds just
    one loop of a known length. One that holds other such loops is the gradient's, and runs once.
    """
    bodies, body, entry = {}, [], None
    for line in hlo.splitlines():
        if head := re.match(r"(ENTRY )?%?([\w.-]+) .*\{$", line):
            body = bodies[head[2]] = []
            entry = head[2] if head[1] else entry
        elif (found := re.match(r"\s+.*? = .*? ([a-z-]+)\((.*)", line)) and found[1] not in FREE:
            body.append(found.groups())
    called = lambda role, rest: re.search(rf"{role}=%?([\w.-]+)", rest)[1]
    length = lambda rest: int((re.findall(r'known_trip_count":\{"n":"(\d+)', rest) or [0])[0])

    def total(name):
        return sum((cost(*instruction) for instruction in bodies[name]), np.zeros(2))

    def cost(kind, rest):
        if kind == "call":
            return total(called("to_apply", rest))
        if kind == "conditional":
            branches = re.findall(r"[\w.-]+", re.search(r"branch_computations=\{(.*?)\}", rest)[1])
            return np.max([total(branch) for branch in branches], axis=0) + [0, 1]
        if kind != "while":
            return np.array([1, 0])
        if length(rest):
            return length(rest) * total(called("body", rest))
        inner = [length(more) for each, more in bodies[called("body", rest)] if each == "while"]
        trips = 1 if 0 in inner else math.ceil(moves / (inner[0] if len(inner) == 1 else 1))
        test = total(called("condition", rest)) + [0, 1]
        return trips * total(called("body", rest)) + (trips + 1) * test

    return total(entry).tolist()


PARTS = {"xla": on_the_cpu, "a100": for_an_a100}

if __name__ == "__main__":
    from run import report

    sys.exit(report("compiling", compiling(pathlib.Path(sys.argv[1]).resolve())))
