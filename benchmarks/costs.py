"""How cost grows with the length, the batch and the number of states; and the demo's cost."""

import os
import tempfile

import jax
import numpy as np
import workloads
from measure import Figure, best_times, growth, in_new_process, memory, seconds
from workloads import job, ours

import bucy
import bucy.cli


def length():
    short, long = (_lengthened(samples) for samples in (10_000, 100_000))
    for name in ("W1", "W2"):
        works = [job(name, ours(p.model, p.dt), p) for p in (short, long)]
        yield growth(f"{name}, 10⁴ to 10⁵ samples", *best_times(*works))
    yield memory("gradient over 10⁶ samples", "costs.long_gradient()")


def long_gradient():
    problem = _lengthened(10**6)
    value, _ = job("W2", ours(problem.model), problem)()
    assert np.isfinite(value)


def _lengthened(samples):
    problem = workloads.terpolymer()
    settled = problem.y[250:]
    y = np.resize(settled, (samples, settled.shape[1]))
    return problem._replace(t=problem.dt * np.arange(samples), y=y)


def batch():
    problem, times = workloads.terpolymer(), {}
    function = jax.jit(jax.vmap(ours(problem.model, problem.dt), (None, None, 0)))
    for runs in (1, 8, 100, 1000):
        arguments = jax.device_put(
            (problem.model.params, problem.t, workloads.records(problem, runs))
        )
        (times[runs],) = best_times(lambda a=arguments: function(*a).block_until_ready())
        each = 1e3 * times[runs] / runs
        yield Figure(
            f"batch of {runs}",
            f"{each:.3f} ms a record",
            None,
            {"records": runs, "ms for each record": each},
        )
    yield growth("100 to 1,000 records", times[100], times[1000])


def states():
    """Lorenz-96, with every state measured, on each back end."""
    for count in (5, 10, 20, 40):
        yield from _back_ends(
            f"Lorenz-96, {count} states", workloads.lorenz96(count), bucy.ExtendedFilter
        )


def filters():
    """The terpolymer under each Gaussian filter."""
    for kind in (bucy.ExtendedFilter, bucy.PolynomialFilter, bucy.CubatureFilter):
        yield from _back_ends(f"Reactor, `{kind.__name__}`", workloads.terpolymer(), kind)


def _back_ends(label, problem, kind):
    data = bucy.Samples(problem.t, problem.y)
    chosen = kind(problem.model, **workloads.heun(problem.dt)).backend_for(data)
    for backend in ("native", "xla") if jax.default_backend() == "cpu" else ("xla",):
        function, figures = ours(problem.model, problem.dt, kind, backend=backend), []
        cells = {"model": label, "back end": backend}
        for name, heading in (("W1", "likelihood"), ("W2", "gradient")):
            work = job(name, function, problem)
            first, (best,) = seconds(work), best_times(work, rounds=2)
            figures.append(f"{name} {1e3 * best:8.2f} ms (first call {first:4.1f} s)")
            cells |= {f"{heading}, ms": 1e3 * best, f"first {heading}, s": first}
        title = f"{label}, {backend}{' (auto)' * (backend == chosen)}"
        yield Figure(title, ", ".join(figures), None, cells)


def demo():
    """`bucy demo` with no cache, imports included."""
    figures = []
    elapsed = seconds(lambda: figures.extend(in_new_process("costs.run_demo()")))
    text = f"{elapsed:.1f} s (target 30), {figures[1]:.0f} MB (target 1,000)"
    yield Figure("cold start", text, elapsed < 30 and figures[1] < 1000)


def run_demo():
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ["BUCY_NO_CACHE"] = "1"
        bucy.cli.main(["demo"], standalone_mode=False)


PARTS = {"length": length, "batch": batch, "states": states, "filters": filters, "demo": demo}
