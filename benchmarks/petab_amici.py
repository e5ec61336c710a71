"""The gradients of four published problems, against AMICI's in the same run.

AMICI needs a C++ compiler, and about 30 s to build each model. It keeps them in `amici_models`, or
in the folder that `AMICI_MODELS_ROOT` names.
"""

import functools
import importlib.util
import logging
import os

import numpy as np
from measure import Figure, best_times, speedup
from petab_problems import gradient, needs_folder, published

import bucy

NAMES = ("Boehm", "Elowitz", "Brannmark", "Fujita")


@needs_folder
def against_amici():
    if importlib.util.find_spec("amici") is None:
        yield Figure("not run", 'install AMICI, with pip install "amici[petab]>=1"')
        return
    for name in NAMES:
        ours = gradient(bucy.read_petab(published()[name]))
        methods = dict(amici_gradients(published()[name], ours()[0]))
        assert methods, f"AMICI gives no gradient of {name}"
        mine, *times = best_times(ours, *methods.values(), rounds=3)
        yield speedup(f"{name}, {list(methods)[np.argmin(times)]}", mine, min(times), 5)


def amici_gradients(path, log_likelihood):
    """A call for each of its methods that works. It leaves out AMICI's work in Python."""
    import amici.sim.sundials as sundials
    import petab.v1
    from amici.importers.petab.v1 import import_petab_problem
    from amici.sim.sundials.petab.v1 import LLH, simulate_petab

    problem = petab.v1.Problem.from_yaml(path)
    model = import_petab_problem(problem, verbose=logging.ERROR)
    # Newton's method alone fails where totals are conserved.
    model.set_steady_state_sensitivity_mode(
        sundials.SteadyStateSensitivityMode.integrateIfNewtonFails
    )
    for method in ("forward", "adjoint"):
        solver = model.create_solver()
        solver.set_max_steps(10**6)
        solver.set_sensitivity_order(sundials.SensitivityOrder.first)
        solver.set_sensitivity_method(getattr(sundials.SensitivityMethod, method))
        result = simulate_petab(problem, amici_model=model, solver=solver)
        if any(run.status != sundials.AMICI_SUCCESS for run in result["rdatas"]):
            continue
        assert abs(result[LLH] - log_likelihood) < 0.01, "not the same work"
        solver.set_return_data_reporting_mode(sundials.RDataReporting.likelihood)
        arguments = (model, solver, result["edatas"])
        yield (
            method,
            functools.partial(sundials.run_simulations, *arguments, num_threads=os.cpu_count()),
        )


PARTS = {"petab-amici": against_amici}
