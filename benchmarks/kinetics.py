"""Five stiff kinetic problems, against CVODES in the same run and through the public API."""

import statistics
import sys

import cvodes
import jax
import jax.numpy as jnp
import numpy as np
from measure import ROOT, Figure, best_times, in_new_process, seconds, speedup, within

import bucy

sys.path.append(str(ROOT / "tests"))
from support import stiff as problems  # noqa: E402

jax.config.update("jax_enable_x64", True)


def against_cvodes():
    """Each problem has a new process, so that its first gradient finds nothing compiled."""
    for noisy in (False, True):
        ratios = []
        for name in problems.NAMES:
            times = in_new_process(f"kinetics.race({name!r}, {noisy})")[0]
            ratios.append(times["theirs"] / times["ours"])
            figure = speedup(name + ", state noise" * noisy, times["ours"], times["theirs"], 10)
            cells = figure.cells | {"job": name, "first gradient, s": times["first"]}
            yield figure._replace(
                cells=cells | ({} if noisy else {"a second fit, s": times["fit"]})
            )
            yield within("  first gradient", times["first"], 30 if noisy else 5)
            if not noisy:
                yield within("  second fit", times["fit"], 0.5)
        mean = statistics.geometric_mean(ratios)
        text = f"{mean:9.1f} times as fast" + " (target 25)" * (not noisy)
        yield Figure("geometric mean", text, None if noisy else mean >= 25)


def race(name, noisy):
    """An ODE has the default settings. With state noise the solver is named, as `jit` requires."""
    settings = {"solver": bucy.Rosenbrock()} if noisy else {}
    ours = gradient(name, noisy, **settings)
    times = {"first": seconds(ours)}
    task = (problems.PROBLEMS[name], *problems.table(name))
    level = problems.noise_level(name)
    theirs = cvodes.extended_filter(*task, level) if noisy else cvodes.ode(*task)
    results = []
    once = seconds(lambda: results.append(theirs()))
    mine, peer = ours(), results[0]
    assert abs(mine[0] - peer[0]) < 1e-2 and error(mine, peer) < 1e-2, "not the same work"
    if once > 2:
        times["ours"], times["theirs"] = *best_times(ours, rounds=3), once
    else:
        times["ours"], times["theirs"] = best_times(ours, theirs, rounds=3)
    return times if noisy else times | {"fit": second_fit(name)}


def gradient(name, noisy=False, **settings):
    """A call that gives the log-likelihood, and its gradient in the logarithms of the constants.

    Its keywords are further settings of the filter, which can change with no new compilation.
    """
    model, constants = problems.model(name, noisy), problems.constants(name)

    @jax.jit
    def both(logs, t, y, more):
        def log_likelihood(logs):
            flt = bucy.ExtendedFilter(model, **settings, **more)
            params = dict(zip(constants, jnp.exp(logs), strict=True))
            return flt.with_params(params).log_likelihood(bucy.Samples(t, y))

        return jnp.hstack(jax.value_and_grad(log_likelihood)(logs))

    arguments = jax.device_put((np.log(list(constants.values())), *problems.table(name)))
    return lambda **more: np.asarray(both(*arguments, more))


def error(found, wanted):
    """The relative error of the gradient, in the Euclidean norm."""
    return np.linalg.norm(found[1:] - wanted[1:]) / np.linalg.norm(wanted[1:])


def second_fit(name):
    """The seconds of a fit from three times too low, after one from three times too high."""
    reference, data = problems.reference(name), problems.record(name)
    flt, constants = bucy.ExtendedFilter(problems.model(name)), problems.constants(name)

    def fit(factor):
        start = {key: factor * constants[key] for key in reference["free"]}
        result = bucy.fit(flt.with_params(start), data, reference["free"], progress=False)
        assert abs(result.log_likelihood - reference["best_log_likelihood"]) < 1e-2

    fit(3)
    return seconds(lambda: fit(1 / 3))


PARTS = {"stiff": against_cvodes}
