"""The bootstrap particle filter."""

import functools
import math
import numbers
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int, UInt32

from ... import limits
from ...common.checks import integer_option
from ...common.status import Status, status_if
from ...common.types import Input, Time
from ...driver.observation import Observation
from ...driver.step import Step
from ...errors import OptionError
from ...models.model import Model
from ..point_likelihood import log_weight, require_noise
from .resampling import effective_size, resample
from .sample import SampleFilter, drawn


class Ensemble(NamedTuple):
    x: Float[Array, "particles n"]
    log_weights: Float[Array, " particles"]
    """Their exponentials sum to one."""
    ess: Float[Array, ""]
    """The effective sample size after the latest update."""
    steps: UInt32[Array, ""]
    """Each step draws from a stream of its own."""


class ParticleFilter(SampleFilter):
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

    particles: int = eqx.field(default=1000, static=True)
    resample_below: float = eqx.field(default=0.5, static=True, kw_only=True)
    min_ess: float = eqx.field(default=2.0, static=True, kw_only=True)
    takes_any_reading = True

    def __check_init__(self) -> None:
        if not isinstance(self.particles, numbers.Integral):
            raise OptionError(f"particles must be a whole number, not {self.particles!r}.")
        integer_option("particles", self.particles, 2, limits.MAX_PARTICLES)
        for name, most in (("resample_below", 1), ("min_ess", self.particles)):
            value = getattr(self, name)
            if not (isinstance(value, numbers.Real) and 0 <= float(value) <= most):
                raise OptionError(f"{name} must be from 0 to {most}, but it is {value!r}.")
        if isinstance(self.model, Model):
            require_noise(self.model, self)

    def initial(self, t: Time, u: Input) -> Ensemble:
        count = self.particles
        even = jnp.full(count, -math.log(count), t.dtype)
        x = self._from_prior(self._first_normals(count))
        return Ensemble(x, even, jnp.array(count, t.dtype), jnp.uint32(1))

    def propagate(self, belief: Ensemble, step: Step) -> tuple[Ensemble, Array]:
        draws = self._draws(belief.steps)
        # Resampling waits until now, so that an estimate comes from the weighted particles.
        is_uneven = -logsumexp(2 * belief.log_weights) < jnp.log(
            self.resample_below * self.particles
        )
        chosen = lambda x, log_weights: resample(x, log_weights, draws.uniforms(1)[0])
        x, log_weights = jax.lax.cond(is_uneven, chosen, lambda *same: same, *belief[:2])
        ensemble = Ensemble(x, log_weights, belief.ess, jnp.zeros_like(belief.ess))

        late, error = self._moved(ensemble, step, functools.partial(drawn, draws.after(1)))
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
