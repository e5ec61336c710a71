"""The motion of a state among the surfaces of a model, and its margins to them."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...common.types import Time, Vector
from ...data.timeline import Interval
from ...engine.tracing.jaxprs import pruned
from ...models.base import AbstractModel
from ...models.hybrid.regime import Holding, Regime, with_regime
from ...models.hybrid.runs import Point, Role, Sides
from ...models.hybrid.surfaces import Surfaces

_Tree = TypeVar("_Tree")

Margins = Float[Array, " 2*surfaces"]
"""The distance of each surface's `z` from its lower bound, and then from its upper bound."""


class Flow(eqx.Module):
    """Its vector `y` begins with the state. It may be empty, if no surface depends on the state."""

    surfaces: Surfaces = eqx.field(static=True)
    model: AbstractModel
    interval: Interval
    motion: Callable[["Flow", Regime, Time, Vector], Vector]
    """The rate of `y`. It is a pytree, so that each use after the first needs no tracing."""

    def rate(self, regime: Regime, t: Time, y: Vector) -> Vector:
        return _rate(self, regime, t, y)

    def held(self, tree: _Tree, regime: Regime) -> _Tree:
        """A filter or an equation, with the switches of its model held."""
        return with_regime(tree, self.model, self.surfaces, regime, self.interval.slope)

    def point(self, t: Time, y: Vector) -> Point:
        n = self.surfaces.n
        return t, y[:n] if y.size else jnp.zeros(n, t.dtype), self.interval.input(t)

    def sides(self, regime: Regime, t: Time, y: Vector) -> Sides:
        return self.surfaces.sides(self.model, regime.held, self.point(t, y))

    def speeds(self, regime: Regime, t: Time, y: Vector, rate: Vector) -> Array:
        """How fast each `z` changes, if `y` does at this rate."""
        z = lambda t, y: self.sides(regime, t, y).z
        return jax.jvp(z, (t, y), (jnp.ones_like(t), rate))[1]

    def bounded(self, regime: Regime, t: Time, y: Vector) -> Margins:
        """The margins to the bounds of the held values. One with no bound is a constant."""
        z, _, lower, upper = self.sides(regime, t, y)
        margins = jnp.concatenate([z - lower, upper - z])
        return jnp.where(jnp.isfinite(margins), margins, 1)

    def margins(self, regime: Regime, t: Time, y: Vector) -> Margins:
        """The regime ends when one is negative. A sliding state's are those of its share."""
        margins, which = self.bounded(regime, t, y), self.surfaces.may_slide
        if not len(which):
            return margins
        holding = Holding(regime, self.interval.slope, self.surfaces, 0)
        sliding = holding.sliding(self.model, self.point(t, y))
        # The mean of a filter need not move as the drift at the mean does.
        own = self.rate(Regime(regime.held, regime.held), t, y)[: self.surfaces.n]
        shares = sliding.shares(sliding.speeds + sliding.normals @ own)
        weights = jnp.diagonal(sliding.effects) * jnp.sign(regime.held - regime.other)[which]
        # The state is let go a little late, so that it is clearly moving away.
        late = float(jnp.finfo(t.dtype).eps) ** 0.5
        ends = jnp.stack([shares + late, 1 + late - shares]) * weights
        rows = margins.reshape(2, -1)
        return rows.at[:, which].set(jnp.where(sliding.slides, ends, rows[:, which])).ravel()

    def approach(self, regime: Regime, t: Time, y: Vector) -> tuple[Margins, Margins]:
        """The margins, and their rates of change."""
        return _approach(self, regime, t, y)

    def delay(self, regime: Regime, t: Time, y: Vector, margin: Int[Array, ""]) -> Time:
        """Newton's estimate of the time until one margin is zero."""
        value, rate = (pick(margin, each) for each in self.approach(regime, t, y))
        return jnp.where(rate < 0, -value / jnp.where(rate < 0, rate, -1), 0)

    def reset(self, event: Int[Array, ""], t: Time, y: Vector) -> Vector:
        """`y` after an event, which is numbered among the surfaces' events. None is -1."""
        if not (self.surfaces.events and y.size):
            return y
        thens = [Role(0, "then", k).of(self.model) for k in self.surfaces.events]
        x = jax.lax.switch(event + 1, [lambda t, x, u: x, *thens], *self.point(t, y))
        return jnp.concatenate([x, y[x.size :]])


@jax.jit
def _rate(flow: Flow, regime: Regime, t: Time, y: Vector) -> Vector:
    return pruned(lambda flow, *point: flow.motion(flow, *point), flow, regime, t, y)


@jax.jit
def _approach(flow: Flow, regime: Regime, t: Time, y: Vector) -> tuple[Margins, Margins]:
    margins = lambda t, y: flow.margins(regime, t, y)
    value, rate = jax.jvp(margins, (t, y), (jnp.ones_like(t), flow.rate(regime, t, y)))
    rate, which = jnp.where(jnp.isfinite(rate), rate, 0), ~flow.surfaces.is_affine
    if not which.any():
        return value, rate
    # A state that has settled on a surface is not to be chased across it by rounding.
    size, eps = jnp.tile(_magnitudes(flow, regime, t, y), 2), float(jnp.finfo(t.dtype).eps)
    is_quiet = np.tile(which, 2) & ~jnp.tile(regime.slides, 2) & (abs(value) < 16 * eps * size)
    is_quiet &= abs(rate) * (flow.interval.end - flow.interval.start) < eps**0.5 * size
    return jnp.where(is_quiet, 0, value), jnp.where(is_quiet, 0, rate)


def _magnitudes(flow: Flow, regime: Regime, t: Time, y: Vector) -> Array:
    """About the size of the terms of each `z` that depend on `y`."""
    flow, t, y = jax.lax.stop_gradient((flow, t, y))
    weights = np.random.default_rng(0).normal(size=(2, y.size)).astype(y.dtype)
    change = lambda weights: jax.jvp(lambda y: flow.sides(regime, t, y).z, (y,), (weights * y,))[1]
    return abs(jax.vmap(change)(weights)).sum(axis=0)


def pick(index: Int[Array, ""], values: Array) -> Array:
    """`values[index]`, by selections, which suit vector lanes better than an index does."""
    chosen = jnp.arange(len(values)) == index
    if values.dtype == bool:
        return (chosen & values).any()
    return jnp.where(chosen, values, 0).sum(dtype=values.dtype)
