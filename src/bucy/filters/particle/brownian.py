"""Brownian increments that belong to one path, however an interval is halved."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ...common.random import Draws, key_words
from ...common.types import Scalar
from .sample import drawn


def bridged(key: PRNGKeyArray, done: Scalar, share: Scalar, count: int) -> tuple[Array, Array]:
    """Standard normal increments over a part of an interval, and random signs.

    The part begins at `done` and has the length `share`, a power of a half. This is Lévy's
    construction: given the standardised increment z of a part, those of its halves are
    `(z ± w) / √2`, with a w that is the part's own.
    """
    done, share = jax.lax.stop_gradient((done, share))
    own = lambda key, stream: drawn(Draws(key_words(key), stream, jnp.uint32(0)), count)

    def halve(part: tuple[PRNGKeyArray, Scalar, Scalar, Array]) -> tuple:
        key, start, length, z = part
        is_late = done >= start + length / 2
        z = (z + jnp.where(is_late, -1, 1) * own(key, 1)[0]) * 0.5**0.5
        start = jnp.where(is_late, start + length / 2, start)
        return jax.random.fold_in(key, jnp.uint32(is_late)), start, length / 2, z

    whole = (key, jnp.zeros_like(done), jnp.ones_like(share), own(key, 0)[0])
    key, *_, z = jax.lax.while_loop(lambda part: part[2] > share, halve, whole)
    return z, own(key, 2)[1]
