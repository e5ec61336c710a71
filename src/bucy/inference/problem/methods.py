"""Which filter runs: the mean alone for an ODE, and a stiff solver once the parameters need it."""

import equinox as eqx
import jax

from ...common.arrays import float_dtype, replace_fields
from ...data.records import Experiment, Record, count_inputs
from ...driver.choice import candidates, known_ode_filter, with_known_noise
from ...driver.run import checked_call
from ...errors import OptionError
from ...filters.base import AbstractFilter
from ...filters.gaussian.augmented import is_plain_gaussian
from ...filters.gaussian.ode import ODEFilter
from ...models.parameters import Parameter
from ...solvers.automatic import Automatic
from .objective import Objective


def checked_gaussian(
    flt: AbstractFilter, data: Record | Experiment, caller: str
) -> tuple[AbstractFilter, Record]:
    """The filter, with an experiment's own values, and the record."""
    if not is_plain_gaussian(flt):
        raise OptionError(
            f"{caller} needs a Gaussian filter, such as KalmanFilter, PolynomialFilter or "
            f"ExtendedFilter, but got a {type(flt).__name__}."
        )
    return checked_call(flt, data)


def first_method(objective: Objective) -> AbstractFilter:
    """The filter to begin with: that of the mean alone, if the model is an ODE at every `z`."""
    flt = with_known_noise(objective.flt)
    if not flt.constants_are_zero:
        return candidates(flt)[0]
    n_inputs, found = count_inputs(objective.stacks[0].data.inputs), [flt]

    def inspect(varied: dict[str, Parameter]) -> None:
        # Only what may change is traced, so a noise level that is fixed at zero counts as none.
        ode = known_ode_filter(flt.with_params(varied), n_inputs)
        if isinstance(ode, ODEFilter):
            found.append(replace_fields(ode, model=flt.model))

    names = {*objective.space.names, *(name for stack in objective.stacks for name in stack.known)}
    jax.eval_shape(inspect, {name: flt.model.parameters[name] for name in names})
    return candidates(found[-1])[0]


def may_switch(flt: AbstractFilter) -> bool:
    is_exact = isinstance(flt, ODEFilter) and flt.is_exact
    return is_exact or (isinstance(flt.solver, Automatic) and flt.solver.may_switch)


def next_method(objective: Objective, flt: AbstractFilter) -> AbstractFilter | None:
    """The filter to take after `flt` has ended in `Status.MAX_STEPS`, if there is another."""
    if not may_switch(flt):
        return None
    stiff = candidates(flt)[-1]
    z = jax.ShapeDtypeStruct((objective.space.size,), float_dtype())
    try:
        eqx.filter_eval_shape(Objective.cost, replace_fields(objective, flt=stiff), z)
    except (TypeError, ValueError, NotImplementedError):
        # The belief is too large for Rosenbrock, or the drift has no Jacobian. The explicit solver
        # must then no longer give up early.
        return replace_fields(flt, solver=objective.flt.solver)
    return stiff
