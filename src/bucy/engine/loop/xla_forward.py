"""A program run by XLA, as one flat loop. Forward-mode derivatives pass through it unaided.

A *move* takes a step if one is pending, and leaves the event if then none is. Each run of a batch
keeps its own count of events, so no run waits for another. What a run does not need is computed
and discarded, since on a GPU the host would have to wait for the device to learn of it. For the
same reason the moves come in blocks of a fixed length, with one test for the end after each.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree, ScalarLike

from ..tracing.loop_program import Parts, Piece, Program
from ..tracing.primitives import any_lane
from .xla_packing import Packing
from .xla_pieces import for_xla

_T = TypeVar("_T")

_BLOCK = 64
_MOST_MASKED = 2**15
"""Numbers in a state. With more, a needless update costs more than a wait does."""


class Place(NamedTuple):
    """Where a run stands."""

    state: list[Array]
    control: list[Array]
    event: Int[Array, ""]
    """The count of events that it has left."""


class Move(NamedTuple):
    """What a move did, besides reaching a new place."""

    arrived: Place
    """After the step, and before the update."""
    stepped: Bool[Array, ""]
    updated: Bool[Array, ""]
    """These two say whether a new state was accepted."""
    left: Bool[Array, ""]


class Walk:
    """A program with its arguments. `on_cpu` says that a test costs next to nothing."""

    def __init__(self, program: Program, parts: Parts, on_cpu: bool):
        self.branches = on_cpu or sum(leaf.size for leaf in parts.state) > _MOST_MASKED
        self.program, self.parts = for_xla(program, self.branches), parts
        self.count = len(parts.event[0])
        # Equal blocks waste the fewest moves where each event takes one.
        even = math.ceil(self.count / max(math.ceil(self.count / _BLOCK), 1))
        self.block = 1 if self.branches else max(even, 4)
        self.start = Place(list(parts.state), lax.stop_gradient(list(parts.control)), jnp.int32(0))
        self._packings = Packing(self.start.state), Packing(self.start[1:])

    def pack(self, place: Place) -> PyTree:
        state, rest = self._packings
        return state.pack(place.state), rest.pack(place[1:])

    def unpack(self, packed: PyTree) -> Place:
        state, rest = self._packings
        return Place(state.unpack(packed[0]), *rest.unpack(packed[1]))

    def is_under_way(self, packed: PyTree) -> Bool[Array, ""]:
        return any_lane(self.unpack(packed).event < self.count)

    def at(self, place: Place) -> Parts:
        """The arguments of a piece. A run that has ended reads the last event."""
        event = row_of(self.parts.event, jnp.minimum(place.event, self.count - 1))
        return Parts(self.parts.consts, place.state, place.control, event)

    def where_needed(self, needed: Array, work: Callable[[_T], _T], value: _T) -> _T:
        """`work(value)`, which must change nothing in a run that does not need it."""
        if not self.branches:
            return work(value)
        return lax.cond(any_lane(needed), work, lambda value: value, value)

    def in_blocks(self, goes_on: Callable[[_T], Array], body: Callable[[_T], _T], start: _T) -> _T:
        """A `while_loop` whose body does no harm if it runs on past the end."""
        block = lambda carry: lax.scan(lambda c, _: (body(c), None), carry, length=self.block)[0]
        return lax.while_loop(goes_on, block if self.block > 1 else body, start)

    def move(self, place: Place) -> tuple[Place, Move]:
        program, live, here = self.program, place.event < self.count, self.at(place)
        at = lambda place: here._replace(state=place.state, control=place.control)

        def attempt(piece: Piece, wanted: Array, place: Place) -> tuple[Place, Array]:
            def work(carry: tuple[Place, Array]) -> tuple[Place, Array]:
                place = carry[0]
                state, control, accept = program.split_move(piece(at(place)))
                state = select(wanted & accept, state, place.state)
                control = select(wanted, lax.stop_gradient(control), place.control)
                return Place(state, control, place.event), wanted & accept

            return self.where_needed(wanted, work, (place, jnp.array(False)))

        arrived, stepped = attempt(program.advance, live & program.pending(here)[0], place)
        left = live & ~program.pending(at(arrived))[0]
        place, updated = attempt(program.update, left & program.due(at(arrived))[0], arrived)
        control = select(left, lax.stop_gradient(program.finish(at(place))), place.control)
        return Place(place.state, control, place.event + left.astype(place.event.dtype)), Move(
            arrived, stepped, updated, left
        )


def run_silently(walk: Walk) -> Place:
    """The final place."""
    body = lambda packed: walk.pack(walk.move(walk.unpack(packed))[0])
    return walk.unpack(walk.in_blocks(walk.is_under_way, body, walk.pack(walk.start)))


def run_reporting(walk: Walk, slots: Int[Array, " events"], rows: int) -> tuple[Place, list[Array]]:
    """The final place, and each event's report at its slot. The slot `rows` discards it."""
    blank = [jnp.zeros(kind.shape, kind.dtype) for kind in walk.program.report_types]

    def body(carry: tuple[PyTree, list[Array]]) -> tuple[PyTree, list[Array]]:
        before = walk.unpack(carry[0])
        after, move = walk.move(before)
        slot = jnp.where(move.left, row_of(slots, before.event), rows)
        report = lambda _: walk.program.report(walk.at(after._replace(event=before.event)))
        row = walk.where_needed(slot < rows, report, blank)
        return walk.pack(after), with_row(carry[1], slot, row)

    start = walk.pack(walk.start), blank_rows(blank, rows + 1)
    end, reports = walk.in_blocks(lambda carry: walk.is_under_way(carry[0]), body, start)
    return walk.unpack(end), [table[:rows] for table in reports]


def select(condition: Array, chosen: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def blank_rows(row: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), row)


def row_of(tables: PyTree, k: ScalarLike) -> PyTree:
    pick = lambda table: lax.dynamic_index_in_dim(table, k, 0, False, allow_negative_indices=False)
    return jax.tree.map(pick, tables)


def with_row(tables: PyTree, k: ScalarLike, row: PyTree) -> PyTree:
    def put(table: Array, leaf: Array) -> Array:
        return lax.dynamic_update_index_in_dim(table, leaf, k, 0, allow_negative_indices=False)

    return jax.tree.map(put, tables, row)
