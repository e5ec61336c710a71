"""The update by channels that each read one state, in the form that suits XLA.

It is the sequential update of `conditioning.py`. A row of the sensor has one entry, so no product
needs a sum, and a channel is one elementwise operation on the covariance and the mean together.
The kernel finds that by itself, from the zeros of the sensor.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..common.arrays import reciprocal
from .rule import Cov

_MOST_UNROLLED = 24


def reads_single_states(slope: Float[Array, "m n"]) -> Bool[Array, ""]:
    return jnp.all(jnp.isfinite(slope)) & jnp.all((slope != 0).sum(axis=1) <= 1)


def absorb_direct(
    cov: Cov, channels: tuple[Array, ...], is_rounding: Callable[[Array, Array], Array]
) -> tuple[tuple[Array, Cov], tuple]:
    """The shift of the mean and the covariance, and each channel's part in the density.

    `channels` holds the rows, the residuals, the variances, what is seen, and the least spreads.
    """
    rows, surprises, variances, seen, least = channels
    n, states, weights = len(cov), jnp.argmax(rows != 0, axis=1), rows.sum(axis=1)
    is_read, last = jnp.pad(rows != 0, ((0, 0), (0, 1))), np.arange(n + 1) == n
    # Under a vague prior the difference cancels in the row and column of the state that is read.
    pivots = (is_read[:, :n, None] | is_read[:, None, :]) & ~last[None, None]

    def spread_of(own: Array, weight: Array, variance: Array, *tests: Array) -> tuple[Array, Array]:
        spread, (is_seen, least) = weight * (weight * own) + variance, tests
        return spread, is_seen & ~(jnp.abs(spread) <= least)

    def absorb(joint: Array, channel: tuple[Array, ...]) -> tuple[Array, tuple]:
        # The last column of `joint` is the shift.
        state, pivot, surprise, weight, variance, *tests = channel
        line = lax.dynamic_index_in_dim(joint, state, 0, False, allow_negative_indices=False)
        own = lax.dynamic_slice(joint, (state, state), (1, 1), allow_negative_indices=False)[0, 0]
        spread, used = spread_of(own, weight, variance, *tests)
        inverse = jnp.where(used, reciprocal(jnp.where(used, spread, 1)), 0)
        gain, cross = weight * line[:n] * inverse, weight * line - jnp.where(last, surprise, 0)
        kept = jnp.where(used, variance * inverse, 1)
        after = jnp.where(pivot, kept * joint, joint - jnp.outer(gain, cross))
        lost = None
        if joint.dtype == np.float32:
            terms = weight * weight * own
            each = is_rounding(jnp.diagonal(after), jnp.diagonal(joint) + gain * gain * terms)
            lost = (each & ~jnp.diagonal(pivot)).any() | is_rounding(spread, terms)
        return after, (line, lost)

    start, each = jnp.pad(cov, ((0, 0), (0, 1))), (weights, variances, seen, least)
    unroll = len(rows) if 0 < len(rows) <= _MOST_UNROLLED else 1
    joint, (lines, lost) = lax.scan(
        absorb, start, (states, pivots, surprises, *each), unroll=unroll
    )
    owns = jnp.take_along_axis(lines, states[:, None], 1, mode="promise_in_bounds")[:, 0]
    lost = None if lost is None else lost & seen & (variances > 0)
    innovations = surprises - weights * lines[:, n]
    return (joint[:, n], joint[:, :n]), (innovations, *spread_of(owns, *each), lost)
