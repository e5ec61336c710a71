"""Models with many states or a network in the drift, against cd-dynamax, at default settings."""

import jax
import numpy as np
import peer
import workloads
from measure import Figure, best_times, in_new_process, seconds
from workloads import job, ours

SAMPLES = 100
MODELS = {
    "Dense, 20 states": lambda samples: workloads.dense(20, samples),
    "Lorenz-96, 40 states": lambda samples: workloads.lorenz96(40, samples),
    "Lorenz-96, 100 states": lambda samples: workloads.lorenz96(100, samples),
    "A network of 64 by 64, 2 states": lambda samples: workloads.network(64, samples),
}


def against_cd_dynamax(samples=SAMPLES, names=MODELS):
    """Each model has a new process, so that its first gradient finds nothing compiled."""
    for name in names:
        first, times = in_new_process(f"large.race({name!r}, {samples})")[0]
        cells = {"model": name}
        for label, (mine, theirs) in zip(("likelihood", "gradient"), times, strict=True):
            cells |= {f"{label}, ms": 1e3 * mine, f"{label}, times as fast": theirs / mine}
        cells["first gradient, s"] = first
        ratios = [theirs / mine for mine, theirs in times]
        text = "{:.1f} and {:.1f} times as fast (target 3), ".format(*ratios)
        text += f"first gradient {first:.1f} s (target 15)"
        yield Figure(name, text, min(ratios) >= 3 and first <= 15, cells)


def race(name, samples):
    problem = MODELS[name](samples)
    functions = ours(problem.model, backend="auto"), peer.log_likelihood(problem.model)
    pairs = [[job(kind, function, problem) for function in functions] for kind in ("W1", "W2")]
    first = seconds(pairs[1][0])
    mine, theirs = (np.hstack([np.ravel(a) for a in jax.tree.leaves(w())]) for w in pairs[1])
    np.testing.assert_allclose(mine, theirs, rtol=1e-4, atol=1e-2, err_msg="not the same work")
    return first, [best_times(*pair, rounds=2) for pair in pairs]


def growth(samples=SAMPLES, counts=(20, 40, 100)):
    """The cube of five is 125."""
    for label, make in (("Lorenz-96", workloads.lorenz96), ("Dense", workloads.dense)):
        times = []
        for count in counts:
            problem = make(count, samples)
            works = [job(kind, ours(problem.model), problem) for kind in ("W1", "W2")]
            first = seconds(works[1])
            times.append(np.array(best_times(*works, rounds=2)))
            cells = {"model": f"{label}, {count} states", "likelihood, ms": 1e3 * times[-1][0]}
            cells |= {"gradient, ms": 1e3 * times[-1][1], "first gradient, s": first}
            text = "{:8.2f} ms, gradient {:8.2f} ms".format(*1e3 * times[-1])
            yield Figure(cells["model"], f"{text}, first gradient {first:.1f} s", None, cells)
        ratios, cube = times[-1] / times[0], (counts[-1] / counts[0]) ** 3
        text = "{:.0f} times, gradient {:.0f} times".format(*ratios) + f" (target {cube:.0f})"
        yield Figure(f"{counts[0]} to {counts[-1]} states", text, bool(ratios.max() <= cube))


PARTS = {"large": against_cd_dynamax, "large-growth": growth}
