"""A posterior density for samplers such as blackjax and NumPyro."""

import warnings
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ...common.arrays import is_traced, replace_fields, to_device
from ...common.compilation import model_jit
from ...common.display import Displayed
from ...common.status import Status
from ...data.records import Experiment, Record, count_inputs
from ...engine.tracing.primitives import any_lane
from ...errors import OptionError
from ...filters.base import AbstractFilter
from ...models.parameters import Parameter
from ..problem.methods import first_method, may_switch, next_method
from ..problem.objective import Objective, pose
from ..problem.priors import Prior
from ..problem.unconstrained import constrained, unconstrained

_MOST_STATES = 20
"""Beyond this, a stiff solver that may never run takes too long to compile."""


class LogDensity(Displayed, eqx.Module):
    """The log posterior of a *position*, up to a constant. It works under any JAX transformation.

    A position maps each free name to unconstrained values: the logarithm of a positive parameter,
    the logit of a bounded one, and any other itself. The density includes the Jacobian of that map.
    It is minus infinity where the filter fails.

    With state noise and no `solver`, it takes `Rosenbrock` at each position that is too stiff for
    the explicit solver. Under `jit` both are compiled, unless the start is stiff already. With
    more than 20 states, only the start decides, and a stiff position then gives a warning.
    """

    _objective: Objective
    _method: AbstractFilter

    def __call__(self, position: Mapping[str, PyTree]) -> Float[Array, ""]:
        space = self._objective.space
        wanted, given = (jax.tree.map(jnp.shape, dict(tree)) for tree in (self.start, position))
        if given != wanted:
            raise OptionError(f"A position must have the shapes {wanted}, but it has {given}.")
        z = space.gather(position) / space.scale
        density = -_cost(self._objective, self._method, z)
        for name, parameter in zip(space.names, space.parameters, strict=True):
            for leaf in jax.tree.leaves(position[name]):
                density += jnp.sum(parameter.log_slope(jnp.asarray(leaf)))
        return jnp.where(jnp.isnan(density), -jnp.inf, density)

    @property
    def start(self) -> dict[str, PyTree]:
        """The position of the filter's own values."""
        return unconstrained(self._parameters)

    def params(self, position: Mapping[str, PyTree]) -> dict[str, PyTree]:
        """The natural values of a position, or of a stack of draws."""
        return constrained(self._parameters, position, "A position")

    @property
    def _parameters(self) -> dict[str, Parameter]:
        space = self._objective.space
        return dict(zip(space.names, space.parameters, strict=True))

    # A sampler may use the density as a key of its cache of compiled code.
    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other


def log_density(
    flt: AbstractFilter,
    data: Record | Experiment | Sequence[Record | Experiment],
    priors: Mapping[str, Prior] | None = None,
    free: Sequence[str] | None = None,
    *,
    per_experiment: Sequence[str] = (),
) -> LogDensity:
    """The log posterior over unconstrained parameters, for a sampler.

    Args:
        flt: Any filter. Its parameters' values give the density's `start`.
        data: As for `fit`.
        priors: As for `fit`. A parameter with none has a flat prior on its natural scale.
        free: As for `fit`.
        per_experiment: As for `fit`.
    """
    objective = pose(flt, data, free, per_experiment, priors).objective
    start = objective.space.start  # Refuses a value on its bound, which has no position.
    method = first_method(objective)
    if may_switch(method):
        _, status = _outcome(objective, method, to_device(start))
        if not is_traced(status) and status == Status.MAX_STEPS:
            method = next_method(objective, method) or method
    return LogDensity(objective, method)


@model_jit
def _outcome(objective: Objective, method: AbstractFilter, z: Array) -> tuple[Array, Array]:
    return replace_fields(objective, flt=method).outcome(z)


def _cost(objective: Objective, method: AbstractFilter, z: Array) -> Float[Array, ""]:
    cost, status = _outcome(objective, method, z)
    is_stiff = status == Status.MAX_STEPS
    is_needed = any_lane(is_stiff)
    if not may_switch(method) or not (is_traced(is_needed) or is_needed):
        return cost
    states = method.model.sizes(count_inputs(objective.stacks[0].data.inputs))[0]
    if is_traced(is_needed) and states > _MOST_STATES:
        return cost + _warn_if(is_needed)
    other = next_method(objective, method) or method
    again = lambda: jnp.where(is_stiff, _outcome(objective, other, z)[0], cost)
    return jax.lax.cond(is_needed, again, lambda: cost) if is_traced(is_needed) else again()


def _warn_if(is_stiff: Bool[Array, ""]) -> Float[Array, ""]:
    """Zero. Add it to a result, or a compiled program will drop the warning."""
    zero = jnp.zeros(())

    def warn() -> np.ndarray:
        warnings.warn(
            "The log density is minus infinity at a position where the model is too stiff for the "
            "explicit solver, so a sampler cannot go there. If such values are plausible, give "
            "the filter solver=bucy.Rosenbrock().",
            stacklevel=1,
        )
        return np.zeros((), zero.dtype)

    call_host = lambda: jax.pure_callback(warn, jax.ShapeDtypeStruct((), zero.dtype))
    return jax.lax.cond(is_stiff, call_host, lambda: zero)
