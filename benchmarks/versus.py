"""bucy against cd-dynamax, in the same run and through the public API."""

import diffrax
import jax
import numpy as np
import peer
import workloads
from measure import Figure, best_times, in_new_process, seconds, speedup
from workloads import job, ours


def best_settings():
    """Both take one Heun step per interval."""
    problem = workloads.terpolymer()
    for name, target in {"W1": 25, "W2": 40, "W3": 70, "W4": 120}.items():
        yield _race(name, name, problem, problem.dt, target)


def default_settings():
    """Each chooses its own steps."""
    problem = workloads.terpolymer()
    for name, target in {"W1": 20, "W2": 50, "W3": 50}.items():
        yield _race(name, name, problem, None, target)
    fine = ours(problem.model, solver=diffrax.Dopri8(), rtol=1e-12, backend="xla")
    exact = job("W1", fine, problem)()
    pairs = (ours(problem.model), peer.log_likelihood(problem.model))
    mine, theirs = (abs(job("W1", function, problem)() - exact) for function in pairs)
    yield Figure("error in W1", f"{mine:.1e} against {theirs:.1e}", bool(mine <= theirs))


def other_models():
    for label, problem in (
        ("Lorenz-63", workloads.lorenz63()),
        ("Lorenz-96", workloads.lorenz96()),
    ):
        for name in ("W1", "W2"):
            yield _race(f"{label} {name}", name, problem, problem.dt, 1)


def first_gradient():
    """From the first call to the first gradient, each in a new process with no cache."""
    for label, fixed in (("Heun steps", True), ("default steps", False)):
        mine, theirs = (
            min(in_new_process(f"versus.cold_gradient({own}, {fixed})")[0] for _ in range(2))
            for own in (True, False)
        )
        yield speedup(label, mine, theirs, 3 if fixed else None)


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
    "best": best_settings,
    "defaults": default_settings,
    "models": other_models,
    "compile": first_gradient,
}
