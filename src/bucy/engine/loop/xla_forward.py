"""A program run by XLA. Forward-mode derivatives pass through these loops unaided."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree, ScalarLike

from ..tracing.loop_program import Parts, Piece, Program
from ..tracing.primitives import any_lane


class Place(NamedTuple):
    """Where a run stands."""

    state: list[Array]
    control: list[Array]


class Visit(NamedTuple):
    """A program at one event."""

    program: Program
    consts: Sequence[Array]
    event: Sequence[Array]

    def parts(self, place: Place) -> Parts:
        return Parts(self.consts, *place, self.event)

    def holds(self, test: Piece, place: Place) -> Array:
        return test(self.parts(place))[0]

    def move(self, piece: Piece, live: Array, place: Place) -> Place:
        state, control, accept = self.program.split_move(piece(self.parts(place)))
        control = select(live, lax.stop_gradient(control), place.control)
        return Place(select(live & accept, state, place.state), control)

    def step(self, place: Place) -> Place:
        return self.move(self.program.advance, self.holds(self.program.pending, place), place)

    def arrive(self, place: Place) -> tuple[Place, Int[Array, ""]]:
        """Take every pending step, and count those of the run that takes the most."""
        return lax.while_loop(
            lambda carry: any_lane(self.holds(self.program.pending, carry[0])),
            lambda carry: (self.step(carry[0]), carry[1] + 1),
            (place, jnp.int32(0)),
        )

    def leave(self, place: Place) -> Place:
        due = self.holds(self.program.due, place)
        update = lambda place: self.move(self.program.update, due, place)
        place = lax.cond(any_lane(due), update, lambda place: place, place)
        return Place(place.state, lax.stop_gradient(self.program.finish(self.parts(place))))

    def cross(self, place: Place) -> Place:
        return self.leave(self.arrive(place)[0])


def visit(program: Program, parts: Parts, k: Int[Array, ""]) -> Visit:
    return Visit(program, parts.consts, row_of(parts.event, k))


def start_of(parts: Parts) -> Place:
    return Place(list(parts.state), lax.stop_gradient(list(parts.control)))


def cross_events(
    program: Program, parts: Parts, place: Place, first: ScalarLike, stop: ScalarLike
) -> Place:
    return lax.fori_loop(first, stop, lambda k, at: visit(program, parts, k).cross(at), place)


def run_reporting(
    program: Program, parts: Parts, slots: Int[Array, " events"], rows: int
) -> tuple[Place, list[Array]]:
    """The final place, and each event's report at its slot. The slot `rows` discards it."""

    def body(k: Array, carry: tuple[Place, list[Array]]) -> tuple[Place, list[Array]]:
        here = visit(program, parts, k)
        place = here.cross(carry[0])
        return place, with_row(carry[1], slots[k], program.report(here.parts(place)))

    blank = blank_rows(list(program.report_types), rows + 1)
    place, reports = lax.fori_loop(0, len(slots), body, (start_of(parts), blank))
    return place, [table[:rows] for table in reports]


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
