"""How a simulation with no `solver` and no `dt` gets its method.

The explicit solver always goes first, and only a run that it cannot finish is repeated with the
stiff one. So a run's numbers do not depend on the other runs of its batch.
"""

import jax

from ..common.arrays import float_dtype, is_traced, replace_fields
from ..models.model import Model
from ..solvers.rosenbrock import Rosenbrock
from .scenario import Scenario

_MOST_STATES = 500
"""Past this, compiling a factorisation that may never run is too costly."""


def scenarios_to_try(scenario: Scenario) -> list[Scenario]:
    """The scenarios to try in turn in a compiled program, if a run ends in `Status.MAX_STEPS`."""
    if not scenario.automatic or stiff_version(scenario) is None:
        return [scenario]
    return [scenario, replace_fields(scenario, falls_back=True)]


def stiff_version(scenario: Scenario) -> Scenario | None:
    """The scenario with the stiff solver, or None if that cannot take its drift."""
    equation, inputs = scenario.equation, scenario.inputs
    size = equation.n + equation.m * equation.continuous
    if size > _MOST_STATES:
        return None
    shapes = ((), (size,), (0 if inputs is None else inputs.u.shape[-1],))
    point = [jax.ShapeDtypeStruct(shape, float_dtype()) for shape in shapes]
    try:
        jax.eval_shape(jax.jacfwd(lambda t, z, u: equation.drift(t, z, u, 0), (0, 1, 2)), *point)  # type: ignore
    except (NotImplementedError, TypeError, ValueError):
        # A callback or a custom_vjp has no forward derivative.
        return None
    settings = replace_fields(scenario.settings, solver=Rosenbrock())
    return replace_fields(scenario, settings=settings, automatic=False, falls_back=False)


def is_stiff(scenario: Scenario) -> bool:
    """Whether a run that failed had the stiff solver."""
    return scenario.falls_back or isinstance(scenario.settings.solver, Rosenbrock)


def has_no_state_noise(scenario: Scenario) -> bool:
    """As far as can be told. The diffusion of a model that was passed into `jit` has no value."""
    equation, model = scenario.equation, scenario.equation.model
    if equation.zero_diffusion or equation.disturbance is not None:
        return True
    if not isinstance(model, Model) or callable(model.diffusion):
        return False
    return is_traced(model.diffusion) and model.was_built_as_ode
