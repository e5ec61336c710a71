"""A model with its switches held, which is smooth, and the motion along a surface.

Where the drift points at a surface `z(t, x) = 0` from both sides, the state slides along it. With
`f` the drift on one side and `f + d` that on the other, it follows `f + α d`, where `α` is the
share that keeps `z` at zero. It leaves when `α` reaches 0 or 1. Each further surface adds a term.

A. F. Filippov, "Differential Equations with Discontinuous Righthand Sides", Kluwer (1988), §4.
"""

from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...common.arrays import replace_fields
from ...common.types import Input, State
from ..base import AbstractModel
from .runs import Held, Point, Role
from .surfaces import Surfaces

_Tree = TypeVar("_Tree")


class Regime(NamedTuple):
    held: Held
    other: Held
    """The value on the other side of a surface that the state slides on. Elsewhere it is `held`."""

    @property
    def slides(self) -> Bool[Array, " surfaces"]:
        return self.other != self.held


class Sliding(NamedTuple):
    """The surfaces on which a state may slide, at a point. `k` counts them."""

    drift: State
    """That of the held values."""
    changes: Float[Array, "k n"]
    normals: Float[Array, "k n"]
    speeds: Float[Array, " k"]
    """How fast each `z` changes at a fixed state."""
    slides: Bool[Array, " k"]

    @property
    def effects(self) -> Float[Array, "k k"]:
        """What each change does to the rate of each `z`."""
        eye = np.eye(len(self.slides), dtype=bool)
        effects = self.normals @ self.changes.T
        # A trial step may run on past the end of the sliding, to where a change has no effect.
        effects = jnp.where(eye & (effects == 0), jnp.finfo(effects.dtype).tiny ** 0.25, effects)
        return jnp.where(jnp.outer(self.slides, self.slides), effects, eye)

    def shares(self, rates: Float[Array, " k"]) -> Float[Array, " k"]:
        """The shares of the `changes` that cancel these rates of `z`."""
        effects, rates = self.effects, jnp.where(self.slides, rates, 0)
        return -rates / effects[0, 0] if len(effects) == 1 else -jnp.linalg.solve(effects, rates)

    def along(self) -> State:
        """The drift along the surfaces."""
        drift = self.drift + self.shares(self.speeds + self.normals @ self.drift) @ self.changes
        # A state that rests on a limit must not move by rounding, which error control would chase.
        alone = (self.normals != 0) & ((self.normals != 0).sum(axis=1) == 1)[:, None]
        inverse = jnp.where(alone, 1 / jnp.where(alone, self.normals, 1), 0)
        return jnp.where(alone.any(axis=0), -self.speeds @ inverse, drift)


class Holding(eqx.Module):
    """What a model evaluates its functions through while its switches are held."""

    regime: Regime
    input_rate: Input | None
    surfaces: Surfaces = eqx.field(static=True)
    mode: int = eqx.field(static=True)

    def evaluate(self, model: AbstractModel, name: str, point: Point) -> Array:
        model = model.with_holding(None)
        if name == "drift" and len(self.surfaces.may_slide):
            return _sliding_drift(self, model, point)
        return self.surfaces.evaluate(model, Role(self.mode, name), self.regime.held, point)

    def sliding(self, model: AbstractModel, point: Point) -> Sliding:
        return _sliding(self, model.with_holding(None), point)


# These are compiled functions so that each is traced once, and not at each stage of each step.
@jax.jit
def _sliding_drift(holding: Holding, model: AbstractModel, point: Point) -> State:
    return _sliding(holding, model, point).along()


@jax.jit
def _sliding(holding: Holding, model: AbstractModel, point: Point) -> Sliding:
    surfaces, (held, other), (t, x, u) = holding.surfaces, holding.regime, point
    which, slides = surfaces.may_slide, holding.regime.slides[surfaces.may_slide]
    sides = jnp.where(np.arange(len(held)) == np.append(-1, which)[:, None], other, held)
    drifts = jax.vmap(lambda h: surfaces.evaluate(model, Role(0, "drift"), h, point))(sides)

    def z(moved: Array) -> Array:
        now = u if holding.input_rate is None else u + moved[0] * holding.input_rate
        return surfaces.sides(model, held, (t + moved[0], x + moved[1:], now)).z[which]

    slopes = jnp.where(slides[:, None], jax.jacfwd(z)(jnp.zeros(1 + x.size)), 0)
    return Sliding(drifts[0], drifts[1:] - drifts[0], slopes[:, 1:], slopes[:, 0], slides)


def with_regime(
    tree: _Tree, model: AbstractModel, surfaces: Surfaces, regime: Regime, input_rate: Input | None
) -> _Tree:
    """A filter or an equation in which each copy of the model has its switches held."""
    holding = lambda mode: Holding(regime, input_rate, surfaces, mode)
    is_model = lambda node: isinstance(node, AbstractModel)
    form = lambda model: jax.tree.structure(replace_fields(model.with_holding(None), t0=None))
    own = form(model)

    def hold(node: object) -> object:
        if is_model(node) and form(node) == own:
            return node.with_holding(holding)  # type: ignore
        return node

    return jax.tree.map(hold, tree, is_leaf=is_model)
