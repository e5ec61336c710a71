"""How a filter gets its method: the mean alone for an ODE, and a stiff solver where needed."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from ..common.arrays import float_dtype, is_known_zero, is_traced, replace_fields
from ..common.status import Status
from ..data.records import Increments, Record, count_inputs
from ..engine.tracing.primitives import (
    any_lane,
    is_differentiated,
    is_known_to_be_differentiated,
    is_staged,
)
from ..errors import LimitError
from ..models.gaussian import Gaussian
from ..models.model import Model
from ..solvers.automatic import Automatic
from ..solvers.rosenbrock import Rosenbrock
from .beliefs import Belief, PointMass
from .protocol import Filter

_Filter = TypeVar("_Filter", bound=Filter)
_Result = TypeVar("_Result")

_MOST_ALWAYS_STIFF = 10
_MOST_ON_KERNEL = 24
"""With more states, a covariance that is unlikely to be needed is left to XLA."""


def candidates(flt: _Filter) -> list[_Filter]:
    """The filters to try in turn. The next is for when a run ends in `Status.MAX_STEPS`.

    Each knows what its arrays' values say of the noise, so it may be passed into `jax.jit`.
    """
    flt = with_known_noise(flt)
    if getattr(flt, "is_exact", False):
        return [flt, *candidates(replace_fields(flt, is_exact=False))]
    if not (isinstance(flt.solver, Automatic) and flt.dt is None and flt.takes_implicit_steps):
        return [flt]
    return [replace_fields(flt, solver=solver) for solver in _SOLVERS]


_SOLVERS = (Automatic(may_switch=True), Rosenbrock())


def first_that_serves(
    flt: _Filter, attempt: Callable[[_Filter], tuple[_Result, Int[Array, ""]]]
) -> tuple[_Result, _Filter]:
    """The result of `attempt`, which also returns its status, and the filter that gave it."""
    flt, *others = [_only_attempt(flt)] if is_staged() else candidates(flt)
    result, status = attempt(flt)
    for other in others:
        if not _ended_in(status, Status.MAX_STEPS):
            break
        try:
            (result, status), flt = attempt(other), other
        except LimitError:
            break
    return result, flt


def _ended_in(status: Int[Array, ""], failure: Status) -> bool:
    """Under `vmap`, whether any run did."""
    return bool(any_lane(status == failure)) if is_traced(status) else int(status) == failure


def with_known_noise(flt: _Filter, belief: Belief = None) -> _Filter:
    """The filter with `constants_are_zero` set, unless only a run can tell.

    `belief` is one that replaces the prior.
    """
    if not isinstance(flt.model, Model):
        return flt
    constants = _noise_constants(flt.model, belief)
    if not all(is_traced(array) or is_known_zero(array) for array in constants):
        verdict = False
    elif not is_traced(constants):
        verdict = True
    elif belief is None and flt.constants_are_zero is not None:
        return flt
    else:
        verdict = None if flt.model.was_built_as_ode else False
    return replace_fields(flt, constants_are_zero=verdict)


def _only_attempt(flt: _Filter) -> _Filter:
    """The filter to run under `jit`, where no status can be read."""
    *_, stiff = candidates(flt)
    flt = with_known_noise(flt)
    if flt.constants_are_zero is not None or not isinstance(flt.model, Model):
        return flt
    if not is_known_to_be_differentiated(*flt.model.noise_constants):
        return flt
    # The gradient of a whole filter of an ODE includes that in its zero variance, so it needs the
    # covariance. It keeps an ODE's solver if that is cheap.
    is_small = flt.model.state_size <= _MOST_ALWAYS_STIFF
    return replace_fields(stiff if is_small else flt, constants_are_zero=False)


def known_ode_filter(flt: _Filter, n_inputs: int) -> _Filter:
    """The filter of the mean alone if the model is known to be an ODE, and otherwise `flt`."""
    flt = with_known_noise(flt)
    return (flt.as_ode_filter(n_inputs) if flt.constants_are_zero else None) or flt  # type: ignore


def by_kind_of_model(
    flt: Filter, n_inputs: int, belief: Belief, run: Callable[[Filter, Belief], _Result]
) -> _Result:
    """`run(flt, belief)`, with the mean alone if the model is an ODE."""
    ode = None if flt.constants_are_zero is False else flt.as_ode_filter(n_inputs)
    if ode is None or not isinstance(flt.model, Model):
        return run(flt, belief)
    run_ode = lambda: run(ode, None if belief is None else PointMass(belief.mean))
    if flt.constants_are_zero:
        return run_ode()
    # The constants are traced, so both programs are compiled. The ODE's names the back end.
    constants, structures = _noise_constants(flt.model, belief), []
    noisy = is_differentiated(*constants) | jnp.array([array.any() for array in constants]).any()

    def leaves(result: PyTree) -> list[Array]:
        flat, structure = jax.tree.flatten(result)
        structures.append(structure)
        return flat

    if flt.backend == "auto" and flt.model.state_size > _MOST_ON_KERNEL:
        flt = replace_fields(flt, backend="xla")
    found = jax.lax.cond(
        ~any_lane(noisy), lambda: leaves(run_ode()), lambda: leaves(run(flt, belief))
    )
    return jax.tree.unflatten(structures[0], found)


def integrating_filter(flt: _Filter, data: Record) -> _Filter | None:
    """The filter that carries the sensor's integral in `flt`'s place, if this record gets one."""
    if isinstance(data, Increments) and flt.scheme == "split":
        return flt.with_integral(count_inputs(data.inputs))  # type: ignore
    return None


def midpoint_after(
    flt: _Filter, data: Record, status: Callable[[], Int[Array, ""]]
) -> _Filter | None:
    """The filter to try if the integral has lost a vague prior's digits, as it can in float32."""
    may_help = isinstance(data, Increments) and flt.scheme == "split" and float_dtype() != "float64"
    if may_help and not is_staged() and _ended_in(status(), Status.IMPRECISE):
        return replace_fields(flt, scheme="midpoint")
    return None


def _noise_constants(model: Model, belief: Belief) -> list[Array]:
    return model.noise_constants + ([belief.cov] if isinstance(belief, Gaussian) else [])
