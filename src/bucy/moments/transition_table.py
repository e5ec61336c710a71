"""The transitions that a record needs, computed once.

The record's most common gap has an entry of its own. Any other gap is a sum of the table's lengths,
which are powers of two, and of a remainder that is within the reach of Taylor's series.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..common.arrays import select
from ..common.types import Flag, Scalar
from ..engine.loop.run import traverse
from ..engine.loop.trace import Loop
from .transition import (
    TERMS,
    LinearSystem,
    Transition,
    first_term,
    halvings,
    next_term,
    power_of_two,
    series_reach,
    summed,
    twice,
)

Row = Int[Array, ""]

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
    systems: list[LinearSystem],
    gaps: Float[Array, " gaps"],
    common: CommonGap,
    backend: str = "auto",
) -> Table:
    """The table by which all of these systems cross these gaps."""
    longest = jnp.where(common.matches(gaps), 0, jax.lax.stop_gradient(gaps)).max()
    builder, rows = _Builder(systems, common.length, longest), np.arange(TERMS + POWERS + 1)
    moves = (builder.pending, builder.double, lambda *_: True, builder.add_term, builder.finish)
    loop = Loop(*moves, builder.report)  # type: ignore
    found = traverse(loop, *builder.begin(), rows.astype(np.int32), backend=backend).reports
    terms = jax.tree.map(lambda table: table[:TERMS], found[0])
    entries, lengths, losses = jax.tree.map(lambda table: table[TERMS:], found)
    lengths, losses = jax.lax.stop_gradient((lengths, losses))
    return Table(common, lengths, entries, terms, losses)


class _Sums(NamedTuple):
    weight: Scalar
    """That of the latest term, in the common gap's series."""
    terms: list[Transition]
    powers: list[Transition]
    common: list[Transition]


class _Count(NamedTuple):
    status: Int[Array, ""]
    doublings: Int[Array, ""]
    overflows: Bool[Array, " 2"]
    """Of the powers' transition, and of the common gap's."""


class _Builder(NamedTuple):
    """A loop whose first rows each add a term of the series, and whose others make the entries.

    As separate operations of XLA these few would take seconds to compile.
    """

    systems: list[LinearSystem]
    common: Scalar
    longest: Scalar
    """Of the other gaps."""

    def begin(self) -> tuple[_Sums, _Count]:
        def zero_of(system: LinearSystem) -> Transition:
            like = jax.eval_shape(first_term, system, self.common)
            return jax.tree.map(lambda part: np.zeros(part.shape, part.dtype), like)

        zeros, dtype = list(map(zero_of, self.systems)), self.common.dtype
        ones = [zero._replace(matrix=np.eye(zero.excess.size, dtype=dtype)) for zero in zeros]
        count = _Count(jnp.int32(0), jnp.int32(0), jnp.zeros(2, bool))
        return _Sums(jnp.ones((), dtype), zeros, ones, ones), count

    def pending(self, count: _Count, row: Row) -> Flag:
        return (count.doublings < self._plan(row)[1]) & ~(count.overflows & _kind(row)).any()

    def double(self, sums: _Sums, count: _Count, row: Row) -> tuple[_Sums, _Count, Flag]:
        is_common = _kind(row)[1]
        found = list(map(twice, select(is_common, sums.common, sums.powers)))
        fits = jnp.isfinite(sum(part.sum() for part in jax.tree.leaves(found)))
        powers, common = select(is_common, (sums.powers, found), (found, sums.common))
        count = _Count(count.status, count.doublings + 1, count.overflows | (_kind(row) & ~fits))
        return sums._replace(powers=powers, common=common), count, fits

    def add_term(self, sums: _Sums, count: _Count, row: Row) -> tuple[_Sums, _Count, bool]:
        shortest = power_of_two(self._exponent(), self.common)
        halved = self.common * power_of_two(-halvings(self.common, shortest), self.common)
        weight, order = sums.weight * (halved / shortest), (row + 1).astype(shortest.dtype)

        def following(system: LinearSystem, term: Transition) -> Transition:
            first = first_term(system, shortest)
            term = select(row == 0, first, next_term(first, term, order))
            return jax.tree.map(lambda part: jnp.where(row < TERMS, part, 0), term)

        terms = list(map(following, self.systems, sums.terms))
        powers = jax.tree.map(jnp.add, sums.powers, terms)
        common = jax.tree.map(lambda total, term: total + weight * term, sums.common, terms)
        return _Sums(weight, terms, powers, common), count, True

    def finish(self, count: _Count, row: Row) -> _Count:
        return count._replace(doublings=jnp.zeros_like(count.doublings))

    def report(
        self, sums: _Sums, count: _Count, row: Row
    ) -> tuple[list[Transition], Scalar, Scalar]:
        length, overflows = self._plan(row)[0], (count.overflows & _kind(row)).any()
        found = select(row < TERMS, sums.terms, select(_kind(row)[1], sums.common, sums.powers))
        losses = [rounding_loss(*pair, length) for pair in zip(self.systems, found, strict=True)]
        found = [each._replace(matrix=jnp.where(overflows, jnp.nan, each.matrix)) for each in found]
        return found, length, jnp.stack(losses).max()

    def _exponent(self) -> Int[Array, ""]:
        """That of the shortest power."""
        reach = jnp.stack([series_reach(system.matrix) for system in self.systems]).min()
        bound = 2 * jnp.maximum(self.longest, self.common)
        bound = jnp.minimum(reach, jnp.where(bound > 0, bound, 1))
        return jnp.floor(jnp.log2(bound)).astype(jnp.int32)

    def _plan(self, row: Row) -> tuple[Scalar, Int[Array, ""]]:
        """The length of the row's entry, and the doublings that lead to it."""
        shortest = power_of_two(exponent := self._exponent(), self.common)
        stride = jnp.maximum((halvings(self.longest, shortest) + (POWERS - 1)) // POWERS, 1)
        length = power_of_two(exponent + stride * (row - TERMS), self.common)
        # An entry that no gap needs is not computed.
        doublings = jnp.where((row > TERMS) & (length <= self.longest), stride, 0)
        own = self.common, halvings(self.common, shortest)
        return select(_kind(row)[1], own, (length, doublings))


def _kind(row: Row) -> Bool[Array, " 2"]:
    """Whether the row is for the powers, and whether it is for the common gap."""
    return jnp.stack([row < TERMS + POWERS, row == TERMS + POWERS])


def rounding_loss(system: LinearSystem, found: Transition, length: Scalar) -> Scalar:
    """By how much a rounding of each rate on the diagonal can change a transition's trace.

    That is large only where fast rates cancel, as in a fast reversible reaction over a long time.
    """
    rates, kept = (abs(jnp.diagonal(each.matrix)) for each in (system, found))
    roundings = jax.lax.stop_gradient(length * (kept @ rates) / jnp.maximum(kept.max(), 1))
    return jnp.where(roundings > _EXCUSED, roundings * (jnp.finfo(rates.dtype).eps / 2), 0)
