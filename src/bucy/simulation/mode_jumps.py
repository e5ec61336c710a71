"""The path of a Markov chain, drawn jump by jump."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..common.random import Draws
from ..models.switching.base import AbstractSwitchingModel
from .sde import Mode, pick


class Jumps(NamedTuple):
    thresholds: Float[Array, "k k-1"]
    """Row i: the cumulative law of the mode that follows mode i."""
    stay: Float[Array, " k"]
    """The mean time spent in each mode."""
    initial: Float[Array, " k-1"]

    @classmethod
    def of(cls, model: AbstractSwitchingModel) -> "Jumps":
        generator, initial = model.generator_matrix(), model.initial_probabilities()
        rates = jnp.where(jnp.eye(len(initial), dtype=bool), 0, generator)
        stay = jnp.where(jnp.isfinite(initial).all(), 1 / jnp.abs(rates.sum(axis=1)), jnp.nan)
        return cls(_cumulative(rates), stay, _cumulative(initial))

    def first(self, draws: Draws) -> tuple[Mode, Float[Array, ""]]:
        """The mode at the start, and how long it lasts. That is NaN if the chain is no chain."""
        return self._draw(self.initial, draws)

    def following(self, mode: Mode, draws: Draws) -> tuple[Mode, Float[Array, ""]]:
        """The next mode, and how long it lasts."""
        return self._draw(pick(mode, self.thresholds), draws)

    def _draw(self, thresholds: Array, draws: Draws) -> tuple[Mode, Float[Array, ""]]:
        which, when = draws.uniforms(2)
        mode = (which >= thresholds).sum(dtype=jnp.int32)
        return mode, -jnp.log(when) * pick(mode, self.stay)


def _cumulative(weights: Array) -> Array:
    sums = jnp.cumsum(weights, axis=-1)
    total = sums[..., -1:]
    return sums[..., :-1] / jnp.where(total > 0, total, 1)
