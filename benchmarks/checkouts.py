"""The reactor at default settings, in this checkout and in another."""

import numpy as np
import workloads
from measure import ROOT, Figure, best_times, in_new_process, seconds
from workloads import job, ours

JOBS = ("W1", "W2", "W3", "W4")
MOST_SLOWDOWN = 1.15


def compare(other, rounds=4):
    """The two take turns, each time in a new process. The least time of each job counts."""
    call, checkouts = "checkouts.times()", (ROOT, other.resolve())
    runs = [[in_new_process(call, each)[0] for each in checkouts] for _ in range(rounds)]
    for label, here, there in zip((*JOBS, "first gradient"), *np.min(runs, axis=0), strict=True):
        text = f"{1e3 * here:9.2f} ms against {1e3 * there:9.2f} ms: {here / there:.2f} of its time"
        yield Figure(label, f"{text} (target {MOST_SLOWDOWN})", bool(here <= MOST_SLOWDOWN * there))


def times():
    problem = workloads.terpolymer()
    works = {name: job(name, ours(problem.model), problem) for name in JOBS}
    first = seconds(works["W2"])
    return [*best_times(*works.values(), rounds=6), first]
