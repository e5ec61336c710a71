"""The transitions that a record needs, computed once.

The record's most common gap has an entry of its own. Any other gap is a sum of the table's lengths,
which are powers of two, and of a remainder that is within the reach of Taylor's series.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..common.types import Flag, Scalar
from .transition import (
    LinearSystem,
    Transition,
    doubled,
    halvings,
    power_of_two,
    series,
    series_reach,
    summed,
)

POWERS = 8
"""Entries for powers of two. The common gap's follows. A wider range leaves some powers out."""
_CANDIDATES = 32
_EXCUSED = 100
"""Roundings in one transition that are not counted as a loss of accuracy."""


class CommonGap(NamedTuple):
    length: Scalar
    slack: Scalar
    """By how much a gap may differ from it. It is negative if none is to be taken for equal."""

    def matches(self, gap: Array) -> Bool[Array, "..."]:
        return abs(gap - self.length) <= self.slack


class Table(NamedTuple):
    common: CommonGap
    lengths: Float[Array, " entries"]
    """The first is also the length for which the series is made."""
    entries: list[Transition]
    """For each system, a stack of transitions."""
    terms: list[Transition]
    losses: Float[Array, " entries"]
    """The relative error that rounding leaves in each entry, where that is not negligible."""

    def choice(self, left: Scalar, is_common: Flag) -> Int[Array, ""]:
        """The entry to take next, with a time `left` to cover, or -1 for the series."""
        fitting = (self.lengths[:POWERS] <= left).sum(dtype=jnp.int32)
        return jnp.where(is_common, POWERS, fitting - 1)

    def transitions(self, choice: Int[Array, ""], left: Scalar) -> list[Transition]:
        share = jnp.where(choice < 0, left, 0) * (1 / self.lengths[0])
        pick = lambda short, stack: jnp.where(choice < 0, short, entry(stack, choice))
        pairs = zip(self.terms, self.entries, strict=True)
        return [jax.tree.map(pick, summed(terms, share), stack) for terms, stack in pairs]


def entry(stack: Float[Array, "entries *shape"], choice: Int[Array, ""]) -> Float[Array, "*shape"]:
    return jax.lax.dynamic_index_in_dim(
        stack, jnp.maximum(choice, 0), 0, False, allow_negative_indices=False
    )


def common_gap(
    starts: Float[Array, " gaps"], ends: Float[Array, " gaps"], is_wanted: Flag
) -> CommonGap:
    """The gap that is most often met, but for the rounding of the times."""
    starts, ends = jax.lax.stop_gradient((starts, ends))
    gaps, eps = ends - starts, float(jnp.finfo(ends.dtype).eps)
    rounding = 4 * eps * jnp.maximum(abs(starts[0]), abs(ends[-1]))
    # Far from the origin the rounding may be a large share of a gap, which then counts as it is.
    slack_of = lambda gap: jnp.minimum(rounding, max(1e-9, 8 * eps) * gap)
    # At random places, since a pattern in the record could hide from evenly spread ones.
    some = gaps[np.random.default_rng(0).permutation(gaps.size)[:_CANDIDATES]]
    votes = (abs(some - some[:, None]) <= slack_of(some)).sum(axis=0)
    guess = some[jnp.argmax(jnp.where(some > 0, votes, 0))]
    equal = CommonGap(guess, slack_of(guess)).matches(gaps)
    # The roundings of consecutive gaps cancel in their mean.
    length = guess + jnp.where(equal, gaps - guess, 0).sum() / jnp.maximum(equal.sum(), 1)
    exists = is_wanted & (length > 0)
    return CommonGap(jnp.where(exists, length, 0), jnp.where(exists, slack_of(length), -1))


def tabulate(
    systems: Sequence[LinearSystem], gaps: Float[Array, " gaps"], common: CommonGap
) -> Table:
    """The table by which all of these systems cross these gaps."""
    gaps = jax.lax.stop_gradient(gaps)
    reach = jnp.stack([series_reach(system.matrix) for system in systems]).min()
    longest = jnp.where(common.matches(gaps), 0, gaps).max()
    bound = 2 * jnp.maximum(longest, common.length)
    bound = jnp.minimum(reach, jnp.where(bound > 0, bound, 1))
    exponent = jnp.floor(jnp.log2(bound)).astype(jnp.int32)
    shortest = power_of_two(exponent, gaps)
    stride = jnp.maximum(-(-halvings(longest, shortest) // POWERS), 1)
    powers = power_of_two(exponent + stride * np.arange(POWERS, dtype=np.int32), gaps)
    to_common = halvings(common.length, shortest)
    # An entry that no gap needs is not computed, since it might overflow.
    counts = jnp.where(powers <= longest, stride, 0).at[0].set(0)
    share = common.length * power_of_two(-to_common, gaps) / shortest

    def entries_of(terms: Transition) -> Transition:
        seed = summed(terms, share)

        def following(last: Transition, row: tuple[Array, Array]) -> tuple[Transition, Transition]:
            count, is_common = row
            found = doubled(
                jax.tree.map(lambda a, b: jnp.where(is_common, a, b), seed, last), count
            )
            return found, found

        rows = jnp.append(counts, to_common), np.arange(POWERS + 1) == POWERS
        return jax.lax.scan(following, summed(terms, 1.0), rows)[1]

    terms = [series(system, shortest) for system in systems]
    entries, lengths = list(map(entries_of, terms)), jnp.append(powers, common.length)
    losses = jnp.stack([_losses(*pair, lengths) for pair in zip(systems, entries, strict=True)])
    return Table(common, lengths, entries, terms, losses.max(axis=0))


def _losses(system: LinearSystem, stack: Transition, lengths: Array) -> Float[Array, " entries"]:
    """By how much a rounding of each rate on the diagonal can change a transition's trace.

    That is large only where fast rates cancel, as in a fast reversible reaction over a long time.
    """
    rates = abs(jnp.diagonal(system.matrix))
    kept = abs(jnp.diagonal(stack.matrix, axis1=1, axis2=2))
    roundings = lengths * (kept @ rates) / jnp.maximum(kept.max(axis=1), 1)
    losses = jnp.where(roundings > _EXCUSED, roundings * jnp.finfo(rates.dtype).eps / 2, 0)
    return jax.lax.stop_gradient(losses)
