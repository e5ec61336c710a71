"""Reverse-mode derivatives of a program on XLA, in bounded memory.

A long record is taped one stretch at a time, from checkpoints. The steps within an event are
recovered by bisection. A rejected step is left out by a select, so its NaN goes nowhere.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from ..tracing.loop_program import Parts, Piece, Program
from ..tracing.primitives import any_lane
from .xla_forward import (
    Place,
    Visit,
    blank_rows,
    cross_events,
    row_of,
    select,
    start_of,
    visit,
    with_row,
)

_TAPE_BYTES = 2**22
"""For each run. A longer tape is cut into stretches."""
_DEPTH = 16
"""Checkpoints within one event."""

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


def is_smooth(array: Array | jax.ShapeDtypeStruct) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.inexact))


def pull_back(
    program: Program, parts: Parts, seeds: Seeds, wanted: Sequence[int]
) -> tuple[Place, list[Array]]:
    """The final place, and the cotangents of the flat arguments at the positions `wanted`."""
    positions = program.split(range(len(parts.flat())))
    zeros = lambda group, places: {
        i: jnp.zeros_like(array) for i, array in enumerate(group) if places[i] in wanted
    }
    state = {i: jnp.zeros_like(leaf) for i, leaf in enumerate(parts.state) if is_smooth(leaf)}
    adjoint = _Adjoint(
        zeros(parts.consts, positions.consts),
        state | seeds.state,
        zeros(parts.event, positions.event),
    )
    start, count = start_of(parts), len(parts.event[0])
    row_bytes = 2 * sum(leaf.nbytes for leaf in jax.tree.leaves(start))
    if count * row_bytes <= _TAPE_BYTES:
        end, adjoint = _reverse_stretch(program, parts, seeds, start, 0, count, count, adjoint)
    else:
        length = math.isqrt(count) + 1
        firsts = jnp.arange(0, count, length)
        stop = lambda first: jnp.minimum(first + length, count)

        def onward(place: Place, first: Array) -> tuple[Place, Place]:
            return cross_events(program, parts, place, first, stop(first)), place

        def backward(adjoint: _Adjoint, item: tuple[Place, Array]) -> tuple[_Adjoint, None]:
            stretch = (*item, stop(item[1]), length)
            return _reverse_stretch(program, parts, seeds, *stretch, adjoint)[1], None

        end, checkpoints = lax.scan(onward, start, firsts)
        adjoint, _ = lax.scan(backward, adjoint, (checkpoints, firsts), reverse=True)
    groups = zip((positions.consts, positions.state, positions.event), adjoint, strict=True)
    found = {places[i]: array for places, group in groups for i, array in group.items()}
    flat = parts.flat()
    return end, [found[i] if i in found else jnp.zeros_like(flat[i]) for i in wanted]


def _reverse_stretch(
    program: Program,
    parts: Parts,
    seeds: Seeds,
    start: Place,
    first: Array | int,
    stop: Array | int,
    length: int,
    adjoint: _Adjoint,
) -> tuple[Place, _Adjoint]:
    def record(k: Array, carry: tuple[Place, PyTree]) -> tuple[Place, PyTree]:
        place, tape = carry
        here = visit(program, parts, k)
        arrived, steps = here.arrive(place)
        return here.leave(arrived), with_row(tape, k - first, (place, arrived, steps))

    def rewind(
        done: Array, carry: tuple[_Adjoint, Place, PyTree]
    ) -> tuple[_Adjoint, Place, PyTree]:
        total, left, stack = carry
        k = stop - 1 - done
        here = visit(program, parts, k)
        entered, arrived, steps = row_of(tape, k - first)
        local = total._replace(event=row_of(total.event, k))
        if seeds.reports and seeds.slots is not None:
            local = _undo_report(here, left, local, seeds.reports, seeds.slots[k])
        due = here.holds(program.due, arrived)
        undo_update = lambda local: _undo_move(here, program.update, due, arrived, local)
        local = lax.cond(any_lane(due), undo_update, lambda local: local, local)
        local, stack = _undo_steps(here, with_row(stack, 0, entered), steps, local)
        return local._replace(event=with_row(total.event, k, local.event)), entered, stack

    blank = blank_rows((start, start, jnp.int32(0)), length)
    end, tape = lax.fori_loop(first, stop, record, (start, blank))
    carry = (adjoint, end, blank_rows(start, _DEPTH))
    return end, lax.fori_loop(0, stop - first, rewind, carry)[0]


def _undo_steps(
    here: Visit, stack: PyTree, steps: Array, adjoint: _Adjoint
) -> tuple[_Adjoint, PyTree]:
    """`stack[0]` is the place before the first step, and `marks[i]` counts the steps to each."""

    def undo_last(carry: PyTree) -> PyTree:
        adjoint, left, *checkpoints = carry

        def bisect(checkpoints: PyTree) -> PyTree:
            stack, marks, top = checkpoints
            target = jnp.where(top == _DEPTH - 2, left - 1, (marks[top] + left) // 2)
            step = lambda _, place: here.step(place)
            place = lax.fori_loop(marks[top], target, step, row_of(stack, top))
            return [*with_row((stack, marks), top + 1, (place, target)), top + 1]

        stack, marks, top = lax.while_loop(lambda c: c[1][c[2]] < left - 1, bisect, checkpoints)
        place = row_of(stack, top)
        live = here.holds(here.program.pending, place)
        adjoint = _undo_move(here, here.program.advance, live, place, adjoint)
        return adjoint, left - 1, stack, marks, top - 1

    carry = (adjoint, steps, stack, jnp.zeros(_DEPTH, jnp.int32), jnp.int32(0))
    adjoint, _, stack, _, _ = lax.while_loop(lambda carry: carry[1] > 0, undo_last, carry)
    return adjoint, stack


def _undo_move(here: Visit, piece: Piece, live: Array, place: Place, adjoint: _Adjoint) -> _Adjoint:
    def move(parts: Parts) -> tuple[Sparse, Array]:
        state, _, accept = here.program.split_move(piece(parts))
        return {i: state[i] for i in adjoint.state}, accept

    pulled, accept = _vjp(move, here.parts(place), adjoint, adjoint.state)
    moved = jax.tree.map(jnp.add, adjoint, pulled)._replace(state=pulled.state)
    return select(live & accept, moved, adjoint)


def _undo_report(
    here: Visit, place: Place, adjoint: _Adjoint, cotangents: Sparse, slot: Array
) -> _Adjoint:
    def report(parts: Parts) -> tuple[Sparse, None]:
        values = here.program.report(parts)
        return {i: values[i] for i in cotangents}, None

    pulled, _ = _vjp(report, here.parts(place), adjoint, row_of(cotangents, slot))
    kept = slot < len(next(iter(cotangents.values())))
    return select(kept, jax.tree.map(jnp.add, adjoint, pulled), adjoint)


def _vjp(
    function: Callable[[Parts], tuple[Sparse, PyTree]], parts: Parts, like: _Adjoint, seed: Sparse
) -> tuple[_Adjoint, PyTree]:
    groups = (parts.consts, parts.state, parts.event)

    def of_free(free: _Adjoint) -> tuple[Sparse, PyTree]:
        consts, state, event = (
            [some.get(i, array) for i, array in enumerate(group)]
            for some, group in zip(free, groups, strict=True)
        )
        return function(Parts(consts, state, parts.control, event))

    free = _Adjoint(
        *({i: group[i] for i in some} for some, group in zip(like, groups, strict=True))
    )
    _, pull, extra = jax.vjp(of_free, free, has_aux=True)
    return pull(seed)[0], extra
