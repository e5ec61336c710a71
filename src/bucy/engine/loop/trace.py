"""A loop as Python functions, and how it is traced."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax.core import Tracer
from jaxtyping import Array, PyTree

from ...common.types import Flag
from ..tracing.loop_program import Extension, Parts, Piece, Program, Shared
from ..tracing.primitives import tracing_a_loop

Move = Callable[[PyTree, PyTree, PyTree], tuple[PyTree, PyTree, Flag]]
PieceTracer = Callable[..., tuple[Piece, PyTree]]
"""Takes a function of the state, the control, the event and more, and the types of those more.
Returns the piece and the types of its results."""
Extend = Callable[[Program, tuple[int, ...]], Extension | None]


class Loop(NamedTuple):
    """The pieces of the loop in `tracing.loop_program`, on pytrees. They may close over tracers."""

    pending: Callable[[PyTree, PyTree], Flag]
    advance: Move
    due: Callable[[PyTree, PyTree], Flag]
    update: Move
    finish: Callable[[PyTree, PyTree], PyTree]
    report: Callable[[PyTree, PyTree, PyTree], PyTree]
    for_derivatives: Callable[[PieceTracer], Extend | None] | None = None
    """Makes `Program.extend`, which runs later, and so may hold pieces but no tracers."""


def trace(
    loop: Loop, state: PyTree, control: PyTree, event: PyTree, known: Sequence[Array] = ()
) -> tuple[Program, list[Array], PyTree]:
    """The program, the tracers that it closes over, and the tree structure of a report.

    The `known` tracers come first, whether they are used or not.
    """
    state, control, event = jax.tree.map(_type_of, (state, control, event))
    consts = {id(value): (Shared(i), value) for i, value in enumerate(known)}

    def shared(value: Array) -> Array | Shared:
        if not isinstance(value, Tracer):
            return value
        return consts.setdefault(id(value), (Shared(len(consts)), value))[0]

    def piece(function: Callable[..., PyTree], *more: PyTree) -> tuple[Piece, PyTree]:
        with tracing_a_loop():
            closed, types = jax.make_jaxpr(function, return_shape=True)(
                state, control, event, *more
            )
        return Piece(closed.jaxpr, tuple(map(shared, closed.consts))), jax.tree.map(_type_of, types)

    def checked(function: Callable[..., PyTree], expected: PyTree) -> Piece:
        traced, types = piece(function)
        if jax.tree.flatten(types) != jax.tree.flatten(expected):
            raise TypeError(f"A step of a loop must return {expected}, but returned {types}.")
        return traced

    flag = jax.ShapeDtypeStruct((), bool)
    pieces = (
        checked(lambda _, c, e: loop.pending(c, e), flag),
        checked(lambda s, c, e: tuple(loop.advance(s, c, e)), (state, control, flag)),
        checked(lambda _, c, e: loop.due(c, e), flag),
        checked(lambda s, c, e: tuple(loop.update(s, c, e)), (state, control, flag)),
        checked(lambda _, c, e: loop.finish(c, e), control),
    )
    report, reported = piece(lambda s, c, e: loop.report(s, c, e))
    extend = None if loop.for_derivatives is None else loop.for_derivatives(piece)
    tracers = [value for _, value in consts.values()]
    types = Parts(list(map(_type_of, tracers)), *map(jax.tree.leaves, (state, control, event)))
    report_types, structure = jax.tree.flatten(reported)
    return Program(types, tuple(report_types), *pieces, report, extend), tracers, structure


def derive(types: Parts, loop_of: Callable[[list[Array]], Loop]) -> Program:
    """The program of a loop on flat lists of these types, which is given the consts."""
    made: list[Program] = []
    rest = map(list, types[1:])
    build = lambda consts: made.append(trace(loop_of(consts), *rest, known=consts)[0])
    jax.eval_shape(build, list(types.consts))
    return made[0]


def _type_of(array: Array | jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)
