"""bucy against CasADi's generated C and cd-dynamax, in the same run and through the public API."""

import tempfile

import diffrax
import jax
import numpy as np
import peer
import workloads
from measure import Figure, best_times, in_new_process, seconds, speedup
from workloads import JOBS, job, ours


def against_generated_c():
    """Both take one Heun step per interval."""
    import generated_c

    problem, theirs = workloads.terpolymer(), {}
    with tempfile.TemporaryDirectory() as folder:
        building = seconds(lambda: theirs.update(generated_c.reactor_jobs(problem, folder)))
    works = {name: job(name, ours(problem.model, problem.dt), problem) for name in theirs}
    compiling = seconds(lambda: [work() for work in works.values()])
    (value, slope), names = works["W2"](), generated_c.RATE_CONSTANTS
    for name, mine in {"W1": works["W1"](), "W2": [value, *map(slope.get, names)]}.items():
        np.testing.assert_allclose(mine, theirs[name](), rtol=1e-8, err_msg="not the same work")
    for name, target in {"W1": 1, "W2": 2.5}.items():
        yield speedup(JOBS[name], *best_times(works[name], theirs[name], rounds=10), target)
    yield speedup("Compiling both", compiling, building)


def best_settings():
    """Both take one Heun step per interval."""
    problem = workloads.terpolymer()
    for name, target in {"W1": 25, "W2": 40, "W3": 70, "W4": 120}.items():
        yield _race(f"{JOBS[name]}, Heun", name, problem, problem.dt, target)


def default_settings():
    """Each chooses its own steps."""
    problem = workloads.terpolymer()
    for name, target in {"W1": 20, "W2": 50, "W3": 50}.items():
        yield _race(f"{JOBS[name]}, default steps", name, problem, None, target)
    fine = ours(problem.model, solver=diffrax.Dopri8(), rtol=1e-12, backend="xla")
    exact = job("W1", fine, problem)()
    pairs = (ours(problem.model), peer.log_likelihood(problem.model))
    mine, theirs = (abs(job("W1", function, problem)() - exact) for function in pairs)
    yield Figure("error in W1", f"{mine:.1e} against {theirs:.1e}", bool(mine <= theirs))


def other_models():
    for label, problem in (
        ("Lorenz-63", workloads.lorenz63()),
        ("Lorenz-96 with 40 states", workloads.lorenz96()),
    ):
        for name in ("W1", "W2"):
            yield _race(f"{JOBS[name]}, {label}, Heun", name, problem, problem.dt, 1)


def first_gradient():
    """From the first call to the first gradient, each in a new process with no cache."""
    for label, fixed in (("Heun", True), ("default steps", False)):
        mine, theirs = (
            min(in_new_process(f"versus.cold_gradient({own}, {fixed})")[0] for _ in range(2))
            for own in (True, False)
        )
        yield speedup(f"The first gradient, {label}", mine, theirs, 3 if fixed else None)


def cold_gradient(own, fixed):
    problem = workloads.terpolymer()
    make = ours if own else peer.log_likelihood
    return seconds(lambda: job("W2", make(problem.model, problem.dt if fixed else None), problem)())


def _race(label, name, problem, dt, target):
    works = [job(name, make(problem.model, dt), problem) for make in (ours, peer.log_likelihood)]
    mine, theirs = (np.hstack(jax.tree.leaves(work())) for work in works)
    np.testing.assert_allclose(mine, theirs, rtol=1e-4, atol=1e-2, err_msg="not the same work")
    return speedup(label, *best_times(*works), target)


PARTS = {
    "casadi": against_generated_c,
    "best": best_settings,
    "defaults": default_settings,
    "models": other_models,
    "compile": first_gradient,
}
