"""Reverse-mode derivatives of a program on XLA, in bounded memory.

The moves are taped, and then undone from the last to the first. If they do not fit on the tape,
they are cut into *stretches* that do, and each is taped anew from a checkpoint. A step that was
rejected, or not needed, is left out by a select, so its NaN goes nowhere.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from ...common.memory import bytes_of
from ..tracing.loop_program import Parts, Piece
from .xla_forward import Move, Place, Walk, blank_rows, row_of, select, with_row
from .xla_packing import Packing

_TAPE_BYTES = 2**22
"""For each run."""
_LEVELS, _LEAST_RADIX = 5, 8

Sparse = dict[int, Array]
"""Some arrays of a group, by their position in it."""


class _Adjoint(NamedTuple):
    consts: Sparse
    state: Sparse
    event: Sparse


class Seeds(NamedTuple):
    """The cotangents of a run's results."""

    state: Sparse
    reports: Sparse
    slots: Int[Array, " events"] | None


class _Search(NamedTuple):
    """The loop over stretches, which are numbered from zero."""

    place: PyTree
    at: Int[Array, ""]
    """The stretch that starts at that place."""
    last: Int[Array, ""]
    """The one to undo next. It is huge until the end has been found."""
    checkpoints: PyTree
    marks: Int[Array, " slots"]
    """The stretch that starts at each checkpoint."""
    end: PyTree
    adjoint: _Adjoint


def is_smooth(array: Array | jax.ShapeDtypeStruct) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.inexact))


def pull_back(walk: Walk, seeds: Seeds, wanted: Sequence[int]) -> tuple[Place, list[Array]]:
    """The final place, and the cotangents of the flat arguments at the positions `wanted`."""
    parts = walk.parts
    positions = walk.program.split(range(len(parts.flat())))
    zeros = lambda group, places: {
        i: jnp.zeros_like(array) for i, array in enumerate(group) if places[i] in wanted
    }
    state = {i: jnp.zeros_like(leaf) for i, leaf in enumerate(parts.state) if is_smooth(leaf)}
    adjoint = _Adjoint(
        zeros(parts.consts, positions.consts),
        state | seeds.state,
        zeros(parts.event, positions.event),
    )
    end, adjoint = _by_stretches(walk, seeds, adjoint)
    groups = zip((positions.consts, positions.state, positions.event), adjoint, strict=True)
    found = {places[i]: array for places, group in groups for i, array in group.items()}
    flat = parts.flat()
    return end, [found[i] if i in found else jnp.zeros_like(flat[i]) for i in wanted]


def _by_stretches(walk: Walk, seeds: Seeds, adjoint: _Adjoint) -> tuple[Place, _Adjoint]:
    """Walk on from the latest checkpoint to the last stretch that is left, undo it, and repeat.

    The count of stretches is not known in advance. So each leaves a checkpoint in a slot named by
    the lowest digit of its number that is not zero. Recent ones are then dense and old ones sparse,
    and a stretch is walked at most once more than its number has digits.
    """
    start = walk.pack(walk.start)
    fitting = max(_TAPE_BYTES // (2 * bytes_of(start)), math.isqrt(walk.count), 16)
    length = walk.block * math.ceil(min(max(2 * walk.count, 64), fitting) / walk.block)
    radix = max(walk.count // length + 2, _LEAST_RADIX)
    strides = jnp.array([radix**k for k in range(_LEVELS) if radix**k < 2**30], jnp.int32)
    unknown = jnp.iinfo(jnp.int32).max

    def visit(search: _Search) -> _Search:
        level = jnp.sum(search.at % strides[1:] == 0, dtype=jnp.int32)
        slot = 1 + level * radix + search.at // strides[level] % radix
        saved = (search.checkpoints, search.marks)
        saved = with_row(saved, jnp.where(search.at == 0, 0, slot), (search.place, search.at))
        after, tape, moves = _record(walk, search.place, length)
        ends = ~walk.is_under_way(after)
        is_last = ends | (search.at == search.last)
        adjoint = _rewind(walk, seeds, after, tape, jnp.where(is_last, moves, 0), search.adjoint)
        nearest = jnp.argmax(jnp.where(saved[1] < search.at, saved[1], -1))
        place, at = select(is_last, row_of(saved, nearest), (after, search.at + 1))
        last = jnp.where(is_last, search.at - 1, search.last)
        return _Search(
            place, at, last, saved[0], saved[1], select(ends, after, search.end), adjoint
        )

    slots = 1 + radix * len(strides)
    saved = blank_rows(start, slots), jnp.full(slots, unknown, jnp.int32)
    search = _Search(start, jnp.int32(0), jnp.int32(unknown), saved[0], saved[1], start, adjoint)
    search = lax.while_loop(lambda search: search.last >= 0, visit, search)
    return walk.unpack(search.end), search.adjoint


def _row_packing(walk: Walk) -> Packing:
    flag = jnp.array(False)
    return Packing((walk.start, Move(walk.start, flag, flag, flag)))


def _record(walk: Walk, start: PyTree, length: int) -> tuple[PyTree, PyTree, Int[Array, ""]]:
    """The place after one stretch, the tape, and the count of its moves."""
    packing = _row_packing(walk)

    def body(carry: tuple[PyTree, PyTree, Array]) -> tuple[PyTree, PyTree, Array]:
        place, tape, moves = walk.unpack(carry[0]), *carry[1:]
        after, move = walk.move(place)
        return walk.pack(after), with_row(tape, moves, packing.pack((place, move))), moves + 1

    goes_on = lambda carry: walk.is_under_way(carry[0]) & (carry[2] < length)
    row = packing.pack((walk.start, Move(walk.start, False, False, False)))  # type: ignore
    return walk.in_blocks(goes_on, body, (start, blank_rows(row, length), jnp.int32(0)))


def _rewind(
    walk: Walk, seeds: Seeds, end: PyTree, tape: PyTree, moves: Array, adjoint: _Adjoint
) -> _Adjoint:
    """Undo that many moves of the tape, which lead to the place `end`."""
    program, packing, sums = walk.program, _row_packing(walk), Packing(adjoint[:2])

    def body(carry: PyTree) -> PyTree:
        packed, events, after, moves = carry
        before, move = packing.unpack(row_of(tape, moves - 1))
        consts, state = sums.unpack(packed)
        local = _Adjoint(consts, state, row_of(events, before.event))
        if seeds.reports and seeds.slots is not None:
            slot, here = row_of(seeds.slots, before.event), walk.unpack(after)
            kept = move.left & (slot < len(next(iter(seeds.reports.values()))))
            parts = walk.at(here._replace(event=before.event))
            local = _undo_report(walk, parts, kept, row_of(seeds.reports, slot), local)
            after = walk.pack(before)
        local = _undo(walk, program.update, walk.at(move.arrived), move.updated, local)
        local = _undo(walk, program.advance, walk.at(before), move.stepped, local)
        return sums.pack(local[:2]), with_row(events, before.event, local.event), after, moves - 1

    start = (sums.pack(adjoint[:2]), adjoint.event, end, moves)
    packed, events, _, _ = walk.in_blocks(lambda carry: carry[3] > 0, body, start)
    consts, state = sums.unpack(packed)
    return _Adjoint(consts, state, events)


def _undo(walk: Walk, piece: Piece, parts: Parts, accepted: Array, adjoint: _Adjoint) -> _Adjoint:
    def work(adjoint: _Adjoint) -> _Adjoint:
        pulled = _vjp(piece, parts, adjoint, adjoint.state)
        moved = jax.tree.map(jnp.add, adjoint, pulled)._replace(state=pulled.state)
        return select(accepted, moved, adjoint)

    return walk.where_needed(accepted, work, adjoint)


def _undo_report(
    walk: Walk, parts: Parts, kept: Array, seed: Sparse, adjoint: _Adjoint
) -> _Adjoint:
    def work(adjoint: _Adjoint) -> _Adjoint:
        pulled = _vjp(walk.program.report, parts, adjoint, seed)
        return select(kept, jax.tree.map(jnp.add, adjoint, pulled), adjoint)

    return walk.where_needed(kept, work, adjoint)


def _vjp(
    piece: Callable[[Parts], list[Array]], parts: Parts, like: _Adjoint, seed: Sparse
) -> _Adjoint:
    """The cotangents of the arguments that `like` has, given those of some of the results."""
    groups = (parts.consts, parts.state, parts.event)

    def of_free(free: _Adjoint) -> Sparse:
        consts, state, event = (
            [some.get(i, array) for i, array in enumerate(group)]
            for some, group in zip(free, groups, strict=True)
        )
        results = piece(Parts(consts, state, parts.control, event))
        return {i: results[i] for i in seed}

    free = _Adjoint(
        *({i: group[i] for i in some} for some, group in zip(like, groups, strict=True))
    )
    return jax.vjp(of_free, free)[1](seed)[0]
