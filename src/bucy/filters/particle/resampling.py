"""Resampling of weighted particles, in a form that leaves the likelihood's gradient consistent."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Particles = Float[Array, "particles n"]
LogWeights = Float[Array, " particles"]


def resample(
    x: Particles, log_weights: LogWeights, uniform: Float[Array, ""]
) -> tuple[Particles, LogWeights]:
    """Systematic resampling. Copies of one particle lie side by side.

    The new weights are equal, but each keeps its ancestor's derivative, as Ścibior and Wood
    propose. Without that, the gradient would ignore how the parameters decide who survives.
    """
    count = len(x)
    cumulative = jnp.cumsum(jnp.exp(jax.lax.stop_gradient(log_weights)))
    # Each ancestor's copies end where the next one's begin.
    ends = jnp.floor(cumulative[:-1] * (count / cumulative[-1]) + uniform).astype(jnp.int32)
    ancestors = jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop"))
    inherited = log_weights[ancestors]
    return x[ancestors], (inherited - jax.lax.stop_gradient(inherited)) - math.log(count)


def effective_size(x: Particles, log_weights: LogWeights) -> Float[Array, ""]:
    """One over the sum of the squared weights. Copies that no noise has parted count as one."""
    weights = jnp.exp(jax.lax.stop_gradient(log_weights))
    is_copy = (x[1:] == x[:-1]).all(axis=1)

    def merged() -> Array:
        family = jnp.cumsum(jnp.concatenate([jnp.zeros(1, bool), ~is_copy]), dtype=jnp.int32)
        return jax.ops.segment_sum(weights, family, len(x), indices_are_sorted=True)

    return 1 / jnp.sum(jax.lax.cond(is_copy.any(), merged, lambda: weights) ** 2)
