"""Any model as a Markov chain over ordinary models, for the filters that serve both kinds."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...common.arrays import float_dtype
from ...errors import ModelError
from ..base import AbstractModel
from ..model import Model
from .model import SwitchingModel


class Regimes(NamedTuple):
    models: tuple[Model, ...]
    probabilities: Float[Array, " modes"]
    """At the start."""
    rates: Float[Array, "modes modes"] | None
    """The generator, with a row for the mode that is left. None for an ordinary model."""


def regimes_of(model: AbstractModel) -> Regimes:
    if isinstance(model, Model):
        return Regimes((model,), jnp.ones(1, float_dtype()), None)
    if not isinstance(model, SwitchingModel):
        raise ModelError(
            "The filter takes a model with a continuous state, a Model or a SwitchingModel, not a "
            f"{type(model).__name__}. For a bare Markov chain, WonhamFilter is exact."
        )
    models = tuple(model.mode(j) for j in range(len(model.modes)))
    return Regimes(models, model.initial_probabilities(), model.generator_matrix())
