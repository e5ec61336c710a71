"""PEtab's test suite and published problems, none of which ship with bucy.

`run.py --petab FOLDER` gives their place. The folder holds `suite/v1/0001`, `suite/v2/0001` and so
on, from PEtab-dev/petab_test_suite, and `published/Boehm_JProteomeRes2014` and so on, from
Benchmarking-Initiative/Benchmark-Models-PEtab. Every problem found there is run.
"""

import functools
import os
import pathlib
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import yaml
from measure import Figure, best_times, in_new_process, seconds, within

import bucy

jax.config.update("jax_enable_x64", True)

# The log-likelihoods at the nominal values, as AMICI's tests expect them.
EXPECTED = {
    "Bachmann": 418.4057,
    "Beer": 58622.9146,
    "Boehm": -138.2220,
    "Brannmark": -141.8891,
    "Bruno": 46.6882,
    "Crauste": -190.965,
    "Elowitz": 63.2028,
    "Fujita": 53.0838,
    "Isensee": -3949.3760,
}
FIRST_GRADIENT = dict.fromkeys(("Boehm", "Elowitz", "Brannmark", "Fujita"), 10)
FIRST_GRADIENT |= {"Bachmann": 60, "Isensee": 60}
BEST = {"Boehm": -138.23, "Bruno": 46.68}
# The standard errors of the logarithms by Gauss-Newton, with three rates held at their bounds.
CRAUSTE = {"mu_N": 0.139, "rho_P": 0.117, "rho_E": 0.218, "delta_LM": 0.275}


def needs_folder(part):
    @functools.wraps(part)
    def checked():
        if "BUCY_PETAB" in os.environ:
            yield from part()
        else:
            yield Figure("not run", "give the problems' folder, with --petab FOLDER")

    return checked


def folder():
    return pathlib.Path(os.environ["BUCY_PETAB"])


def published():
    paths = sorted(folder().glob("published/*/*.yaml"))
    assert paths, f"{folder()} has no published problems"
    return {path.parent.name.partition("_")[0]: path for path in paths}


@needs_folder
def suite():
    for version in ("v1", "v2"):
        cases = sorted((folder() / "suite" / version).iterdir())
        failed = [case.name for case in cases if not passes(case)]
        text = f"{len(cases) - len(failed)} of {len(cases)} pass. " + " ".join(failed)
        yield Figure(f"format {version[1]}", text, not failed)


def passes(case):
    """Whether each number of the case's solution is met, at its own tolerance."""
    problem = bucy.read_petab(case / f"_{case.name}.yaml")
    solution = yaml.safe_load((case / f"_{case.name}_solution.yaml").read_text())
    table = problem.simulate()
    wanted = pd.concat(pd.read_csv(case / name, sep="\t") for name in solution["simulation_files"])
    log_likelihood = float(problem.log_likelihood())
    found = {"llh": log_likelihood, "chi2": problem.chi2()}
    found |= {"unnorm_log_posterior": log_likelihood + float(problem.log_prior())}
    met = [abs(found[k] - solution[k]) < solution[f"tol_{k}"] for k in found if k in solution]
    for name, value in solution.get("log_prior", {}).items():
        density = problem.priors[name].log_prob(jnp.asarray(problem.nominal[name]))
        met.append(abs(density - value) < solution["tol_log_prior"])
    ours, theirs = paired(table, wanted)
    return (
        all(met)
        and len(table) == len(wanted)
        and abs(ours - theirs).max() < solution["tol_simulations"]
    )


def paired(table, wanted):
    """The simulated values of the two tables, row for row."""
    names = ["observableId", "simulationConditionId", "preequilibrationConditionId", "time"]
    names += ["experimentId"] * ("simulationConditionId" not in table)
    keys = [name for name in names if name in table and name in wanted]
    wanted = wanted.rename(columns={"measurement": "simulation"})
    sides = []
    for side in (table, wanted):
        side = side.astype({"time": float}).astype({key: object for key in keys}).fillna("")
        sides.append(side.assign(repeat=side.groupby(keys).cumcount()))
    both = sides[0].merge(sides[1], "left", on=[*keys, "repeat"])
    return both["simulation_x"].to_numpy(float), both["simulation_y"].to_numpy(float)


def gradient(problem):
    """A compiled function of the parameters' relative changes, which gives the value first."""
    nominal = np.array([problem.nominal[name] for name in problem.free])
    sizes = np.where(nominal == 0, 1, nominal)

    def log_likelihood(changes):
        return problem.log_likelihood(
            dict(zip(problem.free, nominal + sizes * changes, strict=True))
        )

    both = jax.jit(lambda changes: jnp.hstack(jax.value_and_grad(log_likelihood)(changes)))
    return lambda changes=np.zeros(nominal.size): np.asarray(both(changes))  # noqa: B008


def gradient_error(problem, both, reach=0.003):
    """Against central differences, away from the optimum, along the gradient and at random."""
    draws = np.random.default_rng(0)
    point = reach * draws.standard_normal(len(problem.free))
    slope, errors = both(point)[1:], []
    for direction in (slope, *draws.standard_normal((3, point.size))):
        step = reach / 300 * direction / np.linalg.norm(direction)
        difference = (both(point + step)[0] - both(point - step)[0]) / 2
        errors.append(abs(difference - slope @ step) / (reach / 300 * np.linalg.norm(slope)))
    return max(errors)


def check(name):
    path, start = published()[name], time.perf_counter()
    problem = bucy.read_petab(path)
    both = gradient(problem)
    found = {"value": float(both()[0]), "first": time.perf_counter() - start}
    # Crauste's model blows up within a millionth of its optimum.
    error = gradient_error(problem, both, 3e-7 if name == "Crauste" else 0.003)
    found |= {"again": best_times(both, rounds=2)[0], "error": error}
    if name not in EXPECTED and (tables := sorted(path.parent.glob("simulat*.tsv"))):
        ours, theirs = paired(problem.simulate(), pd.read_csv(tables[0], sep="\t"))
        found["table"] = (abs(ours - theirs) / (abs(theirs) + 1e-6 * abs(theirs).max())).max()
    return found


@needs_folder
def values():
    """Each problem has a new process, so that its first gradient finds nothing compiled."""
    for name in published():
        found, megabytes = in_new_process(f"petab_problems.check({name!r})")
        value, wanted = found["value"], EXPECTED.get(name)
        if wanted is not None:
            yield Figure(name, f"{value:.4f} (target {wanted})", abs(value - wanted) <= 0.01)
        elif "table" in found:
            text = f"{value:.4f}, and the simulated table to {found['table']:.0e}"
            yield Figure(name, text, found["table"] < 1e-3)
        else:
            yield Figure(name, f"{value:.4f}")
        yield Figure("  against differences", f"{found['error']:.0e}", found["error"] < 1e-3)
        if name in FIRST_GRADIENT:
            yield within("  first gradient", found["first"], FIRST_GRADIENT[name])
        else:
            yield Figure("  first gradient", f"{found['first']:9.2f} s")
        yield Figure("  gradient", f"{1e3 * found['again']:9.2f} ms")
        yield Figure("  memory", f"{megabytes:6.0f} MB (target 2,000)", megabytes < 2000)


def multistart(name, starts=100):
    results = []
    elapsed = seconds(lambda: results.append(bucy.read_petab(published()[name]).fit(starts)))
    return elapsed, results[0].log_likelihood, int((results[0].optima >= BEST[name]).sum())


@needs_folder
def fits():
    for name, wanted in BEST.items():
        elapsed, best, count = in_new_process(f"petab_problems.multistart({name!r})")[0]
        text = f"{best:.4f} (target {wanted}), from {count} of them"
        yield Figure(f"{name}, 100 starts", text, best >= wanted)
        yield within("  in all", elapsed, 30)
    result = bucy.read_petab(published()["Crauste"]).fit(fix=["mu_LE", "mu_P", "mu_PE"])
    for name, wanted in CRAUSTE.items():
        error = result.stderr[name] / result.params[name]
        text = f"{error:.3f} (target {wanted}, to 30%)"
        yield Figure(f"Crauste, error of log {name}", text, abs(error / wanted - 1) <= 0.3)


PARTS = {"petab-suite": suite, "petab-values": values, "petab-fits": fits}
