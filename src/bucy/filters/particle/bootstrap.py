"""The bootstrap particle filter."""

import dataclasses
import math
import numbers
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int, UInt32

from ... import limits
from ...common.random import Draws, checked_key, key_words
from ...common.status import Status, status_if
from ...common.types import Input, Time
from ...driver.observation import Observation
from ...driver.step import Step
from ...engine.tracing.dependence import depends_on
from ...errors import LimitError, ModelError, OptionError
from ...models.model import Model
from ...moments.ldl import ldl
from ...solvers.platen import kick
from ..base import AbstractFilter
from ..point_likelihood import log_weight, require_explicit, require_noise, solver_slack
from .resampling import effective_size, resample

# The share of the cloud's variance by which one step may reshape its own noise. On a linear model
# that keeps rate times step near 0.1, and the variance within 0.2%.
_MOST_RESHAPED = 2e-3


class Cloud(NamedTuple):
    x: Float[Array, "particles n"]
    log_weights: Float[Array, " particles"]
    """Their exponentials sum to one."""
    ess: Float[Array, ""]
    """The effective sample size after the latest update."""
    steps: UInt32[Array, ""]
    """Each step draws from a stream of its own."""


class ParticleFilter(AbstractFilter):
    """A weighted sample of the posterior, in any dimension: a yardstick for other filters.

    Its error falls with the square root of the number of particles. The likelihood is unbiased,
    and its gradient converges to the true one. It is not continuous in the parameters, as
    resampling is not. The estimate has the effective sample size, `ess`, at each time.

    Args:
        model: A `Model` with noise on every channel.
        particles: How many.
        key: A JAX random key. The same key gives the same result.
        resample_below: Resample when `ess` falls below this share of the particles.
        min_ess: The run fails if `ess` falls below this.
    """

    particles: int = eqx.field(default=1000, static=True)
    key: Any = eqx.field(default=None, converter=checked_key, kw_only=True)
    resample_below: float = eqx.field(default=0.5, static=True, kw_only=True)
    min_ess: float = eqx.field(default=2.0, static=True, kw_only=True)
    solver: Any = eqx.field(default_factory=diffrax.Bosh3, static=True, kw_only=True)
    # XLA does well on long arrays, and the kernel is slow to compile them.
    backend: Any = eqx.field(default="xla", static=True, kw_only=True)

    takes_implicit_steps: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise ModelError(
                f"ParticleFilter takes a bucy.Model, not a {type(self.model).__name__}."
            )
        if not isinstance(self.particles, numbers.Integral) or self.particles < 2:
            raise OptionError(f"particles must be a whole number above 1, not {self.particles!r}.")
        if self.particles > limits.MAX_PARTICLES:
            raise LimitError(
                f"particles is {self.particles:,}, but the limit is {limits.MAX_PARTICLES:,}."
            )
        for name, most in (("resample_below", 1), ("min_ess", self.particles)):
            value = getattr(self, name)
            if not (isinstance(value, numbers.Real) and 0 <= float(value) <= most):
                raise OptionError(f"{name} must be from 0 to {most}, but it is {value!r}.")
        require_noise(self.model, self)
        require_explicit(self)

    def initial(self, t: Time, u: Input) -> Cloud:
        law, count = self.model.initial_law(), self.particles
        lower, pivots = ldl(law.cov)
        roots = jnp.where(pivots > 0, jnp.sqrt(jnp.where(pivots > 0, pivots, 1)), 0)
        normals = self._draws(0).normals(count * roots.size).reshape(count, -1)
        even = jnp.full(count, -math.log(count), t.dtype)
        x = law.mean + normals @ (lower * roots).T
        return Cloud(x, even, jnp.array(count, t.dtype), jnp.uint32(1))

    def vector_field(self, t: Time, belief: Cloud, u: Input) -> Cloud:
        """The drift alone. `propagate` adds the noise."""
        return jax.tree.map(jnp.zeros_like, belief)._replace(x=self._drift(t, belief.x, u))

    def magnitude(self, belief: Cloud) -> Cloud:
        size = jnp.abs(belief.x) + solver_slack(1000) * jnp.std(belief.x, axis=0)
        return jax.tree.map(jnp.ones_like, belief)._replace(x=size)

    def propagate(self, belief: Cloud, step: Step) -> tuple[Cloud, Array]:
        draws = self._draws(belief.steps)
        # Resampling waits until now, so that an estimate comes from the weighted particles.
        is_uneven = -logsumexp(2 * belief.log_weights) < jnp.log(
            self.resample_below * self.particles
        )
        drawn = lambda x, log_weights: resample(x, log_weights, draws.uniforms(1)[0])
        x, log_weights = jax.lax.cond(is_uneven, drawn, lambda *same: same, *belief[:2])
        cloud = Cloud(x, log_weights, belief.ess, jnp.zeros_like(belief.ess))

        # Strang's splitting: half of the drift, all of the noise, and the other half.
        half = dataclasses.replace(step, length=step.length / 2)
        middle = step.start + half.length
        early, early_error = half.solve(self.vector_field, cloud)
        kicked = early._replace(x=early.x + self._kicks(middle, early.x, step, draws.after(1)))
        late, late_error = dataclasses.replace(half, start=middle).solve(self.vector_field, kicked)
        error = jnp.maximum(early_error, late_error)
        if step.adaptive:
            path = jax.lax.stop_gradient((x, early.x, kicked.x, late.x))
            error = jnp.maximum(error, self._reshaping(step, *path) / _MOST_RESHAPED)
        return Cloud(late.x, log_weights, belief.ess, belief.steps + 1), error

    def update(
        self, t: Time, belief: Cloud, u: Input, observation: Observation
    ) -> tuple[Cloud, Array]:
        logs = jax.vmap(lambda x: log_weight(self.model, t, x, u, observation))(belief.x)
        # An outlier's huge logarithms would swallow the digits of the weights.
        peak = jax.lax.stop_gradient(jnp.maximum(logs.max(), jnp.finfo(logs.dtype).min))
        logs = belief.log_weights + (logs - peak)
        total = logsumexp(logs)
        log_weights = logs - total
        is_certain = (self.model.initial_law().cov == 0).all() & (belief.x == belief.x[0]).all()
        ess = jnp.where(is_certain, self.particles, effective_size(belief.x, log_weights))
        return belief._replace(log_weights=log_weights, ess=ess), peak + total

    def summarize(self, belief: Cloud) -> dict[str, Array]:
        weights = jax.nn.softmax(belief.log_weights)
        mean = weights @ belief.x
        gaps = belief.x - mean
        return {"mean": mean, "cov": gaps.T @ (weights[:, None] * gaps), "ess": belief.ess}

    def check(self, belief: Cloud) -> Int[Array, ""]:
        return status_if(belief.ess < self.min_ess, Status.DEGENERATE)

    def advice(self, status: Status) -> str:
        return {
            Status.DEGENERATE: "Too few particles explain the data. Use more, check the data "
            "there for an outlier, or lower min_ess.",
            Status.NOT_FINITE: "The model must be finite wherever a particle may go: write a root "
            "as jnp.sqrt(jnp.maximum(x, 0)).",
            Status.MAX_STEPS: "Raise max_steps, or fix the step with dt.",
        }.get(status) or super().advice(status)

    def _draws(self, stream: Any) -> Draws:
        return Draws(key_words(self.key), stream, jnp.uint32(0))

    def _drift(self, t: Time, x: Array, u: Input) -> Array:
        return jax.vmap(lambda x: self.model.drift_at(t, x, u))(x)

    def _kicks(self, t: Time, x: Array, step: Step, draws: Draws) -> Array:
        factor = lambda x: self.model.diffusion_at(t, x, step.input(t))
        count = len(x) * jax.eval_shape(factor, x[0]).shape[-1]
        normals, signs = draws.normals(count).reshape(len(x), -1), None
        if depends_on(factor, x[0]):
            signs = jnp.sign(draws.after(count).uniforms(count) - 0.5).reshape(normals.shape)
        return jax.vmap(lambda x, *noise: kick(factor, x, step.length, *noise))(x, normals, signs)

    def _reshaping(
        self, step: Step, start: Array, early: Array, kicked: Array, end: Array
    ) -> Array:
        """The variance that lumping the step's noise misplaces, as a share of the cloud's.

        It is a mean over the particles, so rejecting a step hardly selects among the draws.
        """
        first, middle, last = (step.start + share * step.length for share in (0, 0.5, 1))
        drift = lambda x: self._drift(middle, x, step.input(middle))
        factor = lambda t, x: jax.vmap(lambda x: self.model.diffusion_at(t, x, step.input(t)))(x)
        misplaced = jnp.mean((step.length * (drift(kicked) - drift(early))) ** 2, axis=0)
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
