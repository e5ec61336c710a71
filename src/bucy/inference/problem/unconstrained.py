"""Parameters by name on their unconstrained scale, for an optimiser or a sampler of the user's."""

from collections.abc import Mapping, Sequence
from typing import Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...common.arrays import is_traced, listing, to_device
from ...common.display import Displayed
from ...errors import ModelError, OptionError
from ...filters.base import AbstractFilter
from ...models.base import AbstractModel
from ...models.parameters import Parameter
from .parameter_vector import choose_free, fitted_part, flatten

_Whole = TypeVar("_Whole", bound=AbstractFilter | AbstractModel)


class Rebuild(Displayed, eqx.Module, Generic[_Whole]):
    """The function from `theta` to the filter. It is a pytree, which holds all that is not free."""

    whole: _Whole
    free: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, theta: Mapping[str, PyTree]) -> _Whole:
        parameters = _model_of(self.whole).parameters
        chosen = {name: parameters[name] for name in self.free}
        return self.whole.with_params(constrained(chosen, theta, "theta"))

    def __hash__(self) -> int:
        # For `jax.jit(rebuild)`.
        return id(self)


def partition(
    flt: _Whole, free: Sequence[str] | None = None
) -> tuple[dict[str, PyTree], Rebuild[_Whole]]:
    """Split a filter for a training loop of your own, which then moves only what `fit` would.

    Args:
        flt: Any filter, or a model.
        free: The names to train. The default is all that are not `fixed`.

    Returns:
        `theta` and `rebuild`. `theta` maps each free name to unconstrained values: the logarithm of
        a positive parameter, the logit of a bounded one, and any other itself. `rebuild(theta)` is
        the filter at those values, and works under any JAX transformation.
    """
    if not isinstance(flt, AbstractFilter | AbstractModel):
        raise OptionError(f"partition takes a filter or a model, not {type(flt).__name__}.")
    parameters = _model_of(flt).parameters
    names = choose_free(_model_of(flt), free)
    if not names:
        raise OptionError(
            "There is nothing to train: no parameter is free. The model's parameters are: "
            f"{listing(parameters)}."
        )
    theta = unconstrained({name: parameters[name] for name in names})
    for name, value in theta.items():
        if not is_traced(value) and not np.isfinite(flatten(value)).all():
            raise ModelError(
                f"The parameter {name!r} starts on its bound, where training cannot move it. Start "
                f"it strictly between {parameters[name].lower:g} and {parameters[name].upper:g}."
            )
    return theta, Rebuild(flt, names)


def unconstrained(parameters: Mapping[str, Parameter]) -> dict[str, PyTree]:
    """Their present values. A leaf that is no array of real numbers becomes None."""
    return {
        name: jax.tree.map(lambda a, p=p: p.unconstrain(jnp.asarray(a)), fitted_part(p.value))
        for name, p in parameters.items()
    }


def constrained(
    parameters: Mapping[str, Parameter], values: Mapping[str, PyTree], role: str
) -> dict[str, PyTree]:
    """The inverse of `unconstrained`. The values may have leading axes."""
    if not isinstance(values, Mapping):
        raise OptionError(
            f"{role} must be a dict of {listing(parameters)}, not {type(values).__name__}."
        )
    if set(values) != set(parameters):
        raise OptionError(
            f"{role} must give {listing(parameters)}, but it gives {listing(values)}."
        )
    return {
        name: eqx.combine(
            jax.tree.map(lambda leaf, p=p: p.constrain(to_device(leaf)), values[name]), p.value
        )
        for name, p in parameters.items()
    }


def _model_of(whole: AbstractFilter | AbstractModel) -> AbstractModel:
    return whole.model if isinstance(whole, AbstractFilter) else whole
