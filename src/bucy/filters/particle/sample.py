"""What the particle and ensemble filters share: a sample of states, each following the model."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, Literal

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from ...common.random import Draws, checked_key, key_words
from ...common.types import Input, Time
from ...driver.protocol import Crossing
from ...driver.step import Step
from ...engine.tracing.dependence import depends_on
from ...errors import ModelError
from ...models.model import Model
from ...moments.ldl import ldl
from ...solvers.platen import noise_increment
from ..base import AbstractFilter
from ..point_likelihood import require_explicit, solver_slack
from .crossings import Paths

Sample = PyTree
"""A named tuple whose field `x` has a row for each point."""
Noise = Callable[[int], tuple[Array, Array]]
"""From a count to that many standard normal numbers, and that many random signs."""

# The share of the ensemble's variance that the splitting may misplace in one step. On a linear
# model that keeps rate times step near 0.1, and the variance within 0.2%.
_MOST_SPLITTING_ERROR = 2e-3
_CROSSING_ERROR = 0.01
"""The error that the crossings of a step may make, as a share of the ensemble's deviation."""


def drawn(draws: Draws, count: int) -> tuple[Array, Array]:
    return draws.normals(count), jnp.sign(draws.after(count).uniforms(count) - 0.5)


class SampleFilter(AbstractFilter):
    """A filter whose belief is a `Sample`."""

    model: Model
    key: PRNGKeyArray = eqx.field(default=None, converter=checked_key, kw_only=True)
    solver: diffrax.AbstractSolver = eqx.field(
        default_factory=diffrax.Bosh3, static=True, kw_only=True
    )
    # XLA does well on long arrays, and the kernel is slow to compile them.
    backend: Literal["auto", "native", "xla"] = eqx.field(default="xla", static=True, kw_only=True)

    takes_implicit_steps: ClassVar[bool] = False
    acts_on_paths: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise ModelError(
                f"{type(self).__name__} takes a bucy.Model, not a {type(self.model).__name__}."
            )
        require_explicit(self)

    def vector_field(self, t: Time, belief: Sample, u: Input) -> Sample:
        """The drift alone. `propagate` adds the noise."""
        return jax.tree.map(jnp.zeros_like, belief)._replace(x=self._drift(t, belief.x, u))

    def magnitude(self, belief: Sample) -> Sample:
        size = jnp.abs(belief.x) + solver_slack(1000) * jnp.std(belief.x, axis=0)
        return jax.tree.map(jnp.ones_like, belief)._replace(x=size)

    def dosed(self, t: Time, belief: Sample, u: Input, amounts: Array) -> Sample:
        x, paths = belief.x + amounts, Paths.of(self.model, t, u, None)
        return belief._replace(x=x if paths is None else paths.fired(t, belief.x, x))

    def crossed(self, belief: Sample, crossing: Crossing) -> Sample:
        t, u = crossing.point
        x, paths = (
            jax.vmap(lambda x: crossing.reset(self, x))(belief.x),
            Paths.of(self.model, t, u, None),
        )
        return belief._replace(x=x if paths is None else paths.fired(t, belief.x, x))

    def _first_normals(self, count: int) -> Float[Array, "count n"]:
        return self._draws(0).normals(count * self.model.state_size).reshape(count, -1)

    def _from_prior(self, normals: Float[Array, "count n"]) -> Float[Array, "count n"]:
        law = self.model.initial_law()
        lower, pivots = ldl(law.cov)
        roots = jnp.where(pivots > 0, jnp.sqrt(jnp.where(pivots > 0, pivots, 1)), 0)
        return law.mean + normals @ (lower * roots).T

    def _moved(self, belief: Sample, step: Step, noise: Noise) -> tuple[Sample, Array]:
        """The belief after a step, and the error ratio. All of its leaves must be floats."""
        # Strang's splitting: half of the drift, all of the noise, and the other half.
        half = dataclasses.replace(step, length=step.length / 2)
        middle = step.start + half.length
        paths = Paths.of(self.model, step.start, step.input(step.start), step.input_rate)
        early, early_error = self._drifted(belief, half, paths)
        kicked = early.x + self._noise_increments(middle, early.x, step, noise)
        diffused = early._replace(
            x=kicked if paths is None else paths.fired(middle, early.x, kicked)
        )
        late, late_error = self._drifted(diffused, dataclasses.replace(half, start=middle), paths)
        error = jnp.maximum(early_error, late_error)
        if step.adaptive:
            path = jax.lax.stop_gradient((belief.x, early.x, kicked, late.x))
            misplaced = self._splitting_error(step, paths, *path)
            error = jnp.maximum(error, misplaced / _MOST_SPLITTING_ERROR)
            if paths is not None:
                error = jnp.maximum(error, paths.kick_ratio(step, middle, *path[1:3]))
        return late, error

    def _draws(self, stream: ArrayLike) -> Draws:
        return Draws(key_words(self.key), stream, jnp.uint32(0))

    def _drift(self, t: Time, x: Array, u: Input) -> Array:
        return jax.vmap(lambda x: self.model.drift_at(t, x, u))(x)

    def _drifted(self, belief: Sample, step: Step, paths: Paths | None) -> tuple[Sample, Array]:
        if paths is None:
            return step.solve(self.vector_field, belief)
        held, still = paths.held(step, belief.x), jax.tree.map(jnp.zeros_like, belief)
        field = lambda t, belief, u: still._replace(x=paths.drift(held, t, belief.x))
        moved, ratio = step.solve(field, belief)
        x, errors = paths.mended(held, step, belief.x, moved.x)
        allowed = _CROSSING_ERROR * jnp.std(x, axis=0) + 1e-6 * jnp.maximum(abs(x), abs(belief.x))
        excess = jnp.sqrt(jnp.mean(jnp.where(errors > 0, errors / allowed, 0) ** 2, axis=0)).max()
        return moved._replace(x=x), jnp.maximum(ratio, excess) if step.adaptive else ratio

    def _noise_increments(self, t: Time, x: Array, step: Step, noise: Noise) -> Array:
        factor = lambda x: self.model.diffusion_at(t, x, step.input(t))
        shape = len(x), jax.eval_shape(factor, x[0]).shape[-1]
        normals, signs = (array.reshape(shape) for array in noise(shape[0] * shape[1]))
        signs = signs if depends_on(factor, x[0]) else None
        return jax.vmap(lambda x, *noise: noise_increment(factor, x, step.length, *noise))(
            x, normals, signs
        )

    def _splitting_error(
        self,
        step: Step,
        paths: Paths | None,
        start: Array,
        early: Array,
        diffused: Array,
        end: Array,
    ) -> Array:
        """The variance that the splitting misplaces, as a share of the ensemble's.

        It is a mean over the points, so rejecting a step hardly selects among the draws.
        """
        first, middle, last = (step.start + share * step.length for share in (0, 0.5, 1))
        drift = lambda x: self._drift(middle, x, step.input(middle))
        if paths is not None:
            drift = functools.partial(paths.drift, paths.held(step, start), middle)
        factor = lambda t, x: jax.vmap(lambda x: self.model.diffusion_at(t, x, step.input(t)))(x)
        misplaced = jnp.mean((step.length * (drift(diffused) - drift(early))) ** 2, axis=0)
        if depends_on(factor, middle, early):
            used = factor(middle, early)
            changes = (factor(first, start) - used) ** 2 + (factor(last, end) - used) ** 2
            misplaced += step.length * changes.mean(axis=0).reshape(len(misplaced), -1).sum(axis=1)
        # A state that is still certain has no variance yet, so judge it by what it will reach.
        reach = step.span / step.length
        variance = jnp.var(end - end[0], axis=0)
        variance *= jnp.where((start == start[0]).all(axis=0), reach**2, 1)
        rounding = (100 * jnp.finfo(end.dtype).eps * jnp.abs(end).max(axis=0)) ** 2
        return jnp.where(variance > rounding, misplaced / variance, 0).max()
