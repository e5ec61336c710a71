"""A posterior density for samplers such as blackjax and NumPyro."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...common.arrays import listing, to_device
from ...data.records import Experiment, Record
from ...errors import OptionError
from ...filters.base import AbstractFilter
from ..problem.objective import Objective, pose
from ..problem.parameter_vector import fitted_part


class LogDensity(eqx.Module):
    """The log posterior of a *position*, up to a constant. It works under any JAX transformation.

    A position maps each free name to unconstrained values: the logarithm of a positive parameter,
    the logit of a bounded one, and any other itself. The density includes the Jacobian of that map.
    It is minus infinity where the filter fails.
    """

    _objective: Objective

    def __call__(self, position: Mapping[str, PyTree]) -> Float[Array, ""]:
        space = self._objective.space
        wanted, given = (jax.tree.map(jnp.shape, dict(tree)) for tree in (self.start, position))
        if given != wanted:
            raise OptionError(f"A position must have the shapes {wanted}, but it has {given}.")
        density = -self._objective.cost(space.gather(position) / space.scale)
        for name, parameter in zip(space.names, space.parameters, strict=True):
            for leaf in jax.tree.leaves(position[name]):
                density += jnp.sum(parameter.log_slope(jnp.asarray(leaf)))
        return jnp.where(jnp.isnan(density), -jnp.inf, density)

    @property
    def start(self) -> dict[str, PyTree]:
        """The position of the filter's own values."""
        space = self._objective.space
        return {
            name: jax.tree.map(parameter.unconstrain, fitted_part(parameter.value))
            for name, parameter in zip(space.names, space.parameters, strict=True)
        }

    def params(self, position: Mapping[str, PyTree]) -> dict[str, PyTree]:
        """The natural values of a position, or of a stack of draws."""
        space = self._objective.space
        if set(position) != set(space.names):
            raise OptionError(
                f"A position must give {listing(space.names)}, but it gives {listing(position)}."
            )
        return {
            name: eqx.combine(
                jax.tree.map(
                    lambda leaf, p=parameter: p.constrain(to_device(leaf)), position[name]
                ),
                parameter.value,
            )
            for name, parameter in zip(space.names, space.parameters, strict=True)
        }

    # A sampler may use the density as a key of its cache of compiled code.
    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other


def log_density(
    flt: AbstractFilter,
    data: Record | Experiment | Sequence[Record | Experiment],
    priors: Mapping[str, Any] | None = None,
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
    _ = objective.space.start  # Refuses a value on its bound, which has no position.
    return LogDensity(objective)
