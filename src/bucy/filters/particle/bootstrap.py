"""The bootstrap particle filter."""

import dataclasses
import functools
import math
import numbers
from typing import ClassVar, Literal, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from ... import limits
from ...common.checks import integer_option
from ...common.random import Draws, checked_key, key_words
from ...common.status import Status, status_if
from ...common.types import Input, Time
from ...driver.observation import Observation
from ...driver.protocol import Crossing
from ...driver.step import Step
from ...engine.tracing.dependence import depends_on
from ...errors import ModelError, OptionError
from ...models.model import Model
from ...moments.ldl import ldl
from ...solvers.platen import noise_increment
from ..base import AbstractFilter
from ..point_likelihood import log_weight, require_explicit, require_noise, solver_slack
from .crossings import Paths
from .resampling import effective_size, resample

# The share of the ensemble's variance that the splitting may misplace in one step. On a linear
# model that keeps rate times step near 0.1, and the variance within 0.2%.
_MOST_SPLITTING_ERROR = 2e-3
_CROSSING_ERROR = 0.01
"""The error that the crossings of a step may make, as a share of the ensemble's deviation."""


class Ensemble(NamedTuple):
    x: Float[Array, "particles n"]
    log_weights: Float[Array, " particles"]
    """Their exponentials sum to one."""
    ess: Float[Array, ""]
    """The effective sample size after the latest update."""
    steps: UInt32[Array, ""]
    """Each step draws from a stream of its own."""


class ParticleFilter(AbstractFilter):
    r"""The bootstrap particle filter: a weighted sample of the posterior, in any dimension.

    Each particle follows the model's own equation, and a reading reweights it:

    $$dx_i = f(x_i)\,dt + G(x_i)\,dW_i, \qquad w_i \propto w_i^-\,N(y;\,h(x_i), R).$$

    The particles are resampled when the effective sample size $1 / \sum_i w_i^2$ is low. The
    estimate has that size, `ess`, at each time.

    Use it as a reference for other filters when there are too many states for `GridFilter`. Its
    error falls with the square root of the number of particles. The likelihood is unbiased, and its
    gradient converges to the true one. Resampling makes it jump as the parameters change.

    References: N. J. Gordon, D. J. Salmond and A. F. M. Smith, "Novel approach to
    nonlinear/non-Gaussian Bayesian state estimation", *IEE Proceedings F* 140(2), 107-113, 1993.
    For the gradient, A. Ścibior and F. Wood, "Differentiable particle filtering without modifying
    the forward pass", arXiv:2106.10314, 2021.

    Args:
        model: A `Model` with noise on every channel.
        particles: How many.
        key: A JAX random key. The same key gives the same result.
        resample_below: Resample when `ess` falls below this share of the particles.
        min_ess: The run fails if `ess` falls below this.
    """

    model: Model
    particles: int = eqx.field(default=1000, static=True)
    key: PRNGKeyArray = eqx.field(default=None, converter=checked_key, kw_only=True)
    resample_below: float = eqx.field(default=0.5, static=True, kw_only=True)
    min_ess: float = eqx.field(default=2.0, static=True, kw_only=True)
    solver: diffrax.AbstractSolver = eqx.field(
        default_factory=diffrax.Bosh3, static=True, kw_only=True
    )
    # XLA does well on long arrays, and the kernel is slow to compile them.
    backend: Literal["auto", "native", "xla"] = eqx.field(default="xla", static=True, kw_only=True)

    takes_implicit_steps: ClassVar[bool] = False
    takes_any_reading = True
    acts_on_paths = True

    def __check_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise ModelError(
                f"ParticleFilter takes a bucy.Model, not a {type(self.model).__name__}."
            )
        if not isinstance(self.particles, numbers.Integral):
            raise OptionError(f"particles must be a whole number, not {self.particles!r}.")
        integer_option("particles", self.particles, 2, limits.MAX_PARTICLES)
        for name, most in (("resample_below", 1), ("min_ess", self.particles)):
            value = getattr(self, name)
            if not (isinstance(value, numbers.Real) and 0 <= float(value) <= most):
                raise OptionError(f"{name} must be from 0 to {most}, but it is {value!r}.")
        require_noise(self.model, self)
        require_explicit(self)

    def initial(self, t: Time, u: Input) -> Ensemble:
        law, count = self.model.initial_law(), self.particles
        lower, pivots = ldl(law.cov)
        roots = jnp.where(pivots > 0, jnp.sqrt(jnp.where(pivots > 0, pivots, 1)), 0)
        normals = self._draws(0).normals(count * roots.size).reshape(count, -1)
        even = jnp.full(count, -math.log(count), t.dtype)
        x = law.mean + normals @ (lower * roots).T
        return Ensemble(x, even, jnp.array(count, t.dtype), jnp.uint32(1))

    def vector_field(self, t: Time, belief: Ensemble, u: Input) -> Ensemble:
        """The drift alone. `propagate` adds the noise."""
        return jax.tree.map(jnp.zeros_like, belief)._replace(x=self._drift(t, belief.x, u))

    def magnitude(self, belief: Ensemble) -> Ensemble:
        size = jnp.abs(belief.x) + solver_slack(1000) * jnp.std(belief.x, axis=0)
        return jax.tree.map(jnp.ones_like, belief)._replace(x=size)

    def propagate(self, belief: Ensemble, step: Step) -> tuple[Ensemble, Array]:
        draws = self._draws(belief.steps)
        # Resampling waits until now, so that an estimate comes from the weighted particles.
        is_uneven = -logsumexp(2 * belief.log_weights) < jnp.log(
            self.resample_below * self.particles
        )
        drawn = lambda x, log_weights: resample(x, log_weights, draws.uniforms(1)[0])
        x, log_weights = jax.lax.cond(is_uneven, drawn, lambda *same: same, *belief[:2])
        ensemble = Ensemble(x, log_weights, belief.ess, jnp.zeros_like(belief.ess))

        # Strang's splitting: half of the drift, all of the noise, and the other half.
        half = dataclasses.replace(step, length=step.length / 2)
        middle = step.start + half.length
        paths = Paths.of(self.model, step.start, step.input(step.start), step.input_rate)
        early, early_error = self._drifted(ensemble, half, paths)
        kicked = early.x + self._noise_increments(middle, early.x, step, draws.after(1))
        diffused = early._replace(
            x=kicked if paths is None else paths.fired(middle, early.x, kicked)
        )
        late, late_error = self._drifted(diffused, dataclasses.replace(half, start=middle), paths)
        error = jnp.maximum(early_error, late_error)
        if step.adaptive:
            path = jax.lax.stop_gradient((x, early.x, kicked, late.x))
            misplaced = self._splitting_error(step, paths, *path)
            error = jnp.maximum(error, misplaced / _MOST_SPLITTING_ERROR)
            if paths is not None:
                error = jnp.maximum(error, paths.kick_ratio(step, middle, *path[1:3]))
        return Ensemble(late.x, log_weights, belief.ess, belief.steps + 1), error

    def update(
        self, t: Time, belief: Ensemble, u: Input, observation: Observation
    ) -> tuple[Ensemble, Array]:
        logs = jax.vmap(lambda x: log_weight(self.model, t, x, u, observation))(belief.x)
        # An outlier's huge logarithms would swallow the digits of the weights.
        peak = jax.lax.stop_gradient(jnp.maximum(logs.max(), jnp.finfo(logs.dtype).min))
        logs = belief.log_weights + (logs - peak)
        total = logsumexp(logs)
        log_weights = logs - total
        is_certain = (self.model.initial_law().cov == 0).all() & (belief.x == belief.x[0]).all()
        ess = jnp.where(is_certain, self.particles, effective_size(belief.x, log_weights))
        return belief._replace(log_weights=log_weights, ess=ess), peak + total

    def dosed(self, t: Time, belief: Ensemble, u: Input, amounts: Array) -> Ensemble:
        x, paths = belief.x + amounts, Paths.of(self.model, t, u, None)
        return belief._replace(x=x if paths is None else paths.fired(t, belief.x, x))

    def crossed(self, belief: Ensemble, crossing: Crossing) -> Ensemble:
        t, u = crossing.point
        x, paths = (
            jax.vmap(lambda x: crossing.reset(self, x))(belief.x),
            Paths.of(self.model, t, u, None),
        )
        return belief._replace(x=x if paths is None else paths.fired(t, belief.x, x))

    def summarize(self, belief: Ensemble) -> dict[str, Array]:
        weights = jax.nn.softmax(belief.log_weights)
        mean = weights @ belief.x
        gaps = belief.x - mean
        return {"mean": mean, "cov": gaps.T @ (weights[:, None] * gaps), "ess": belief.ess}

    def check(self, belief: Ensemble) -> Int[Array, ""]:
        return status_if(belief.ess < self.min_ess, Status.DEGENERATE)

    def advice(self, status: Status) -> str:
        return {
            Status.DEGENERATE: "Too few particles explain the data. Use more, check the data "
            "there for an outlier, or lower min_ess.",
            Status.NOT_FINITE: "The model must be finite wherever a particle may go: write a root "
            "as jnp.sqrt(jnp.maximum(x, 0)).",
            Status.MAX_STEPS: "Raise max_steps, or fix the step with dt.",
        }.get(status) or super().advice(status)

    def _draws(self, stream: ArrayLike) -> Draws:
        return Draws(key_words(self.key), stream, jnp.uint32(0))

    def _drift(self, t: Time, x: Array, u: Input) -> Array:
        return jax.vmap(lambda x: self.model.drift_at(t, x, u))(x)

    def _drifted(self, belief: Ensemble, step: Step, paths: Paths | None) -> tuple[Ensemble, Array]:
        if paths is None:
            return step.solve(self.vector_field, belief)
        held, still = paths.held(step, belief.x), jax.tree.map(jnp.zeros_like, belief)
        field = lambda t, belief, u: still._replace(x=paths.drift(held, t, belief.x))
        moved, ratio = step.solve(field, belief)
        x, errors = paths.mended(held, step, belief.x, moved.x)
        allowed = _CROSSING_ERROR * jnp.std(x, axis=0) + 1e-6 * jnp.maximum(abs(x), abs(belief.x))
        excess = jnp.sqrt(jnp.mean(jnp.where(errors > 0, errors / allowed, 0) ** 2, axis=0)).max()
        return moved._replace(x=x), jnp.maximum(ratio, excess) if step.adaptive else ratio

    def _noise_increments(self, t: Time, x: Array, step: Step, draws: Draws) -> Array:
        factor = lambda x: self.model.diffusion_at(t, x, step.input(t))
        count = len(x) * jax.eval_shape(factor, x[0]).shape[-1]
        normals, signs = draws.normals(count).reshape(len(x), -1), None
        if depends_on(factor, x[0]):
            signs = jnp.sign(draws.after(count).uniforms(count) - 0.5).reshape(normals.shape)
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

        It is a mean over the particles, so rejecting a step hardly selects among the draws.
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
