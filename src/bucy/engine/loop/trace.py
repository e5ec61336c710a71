"""A walk as Python functions, and how it is traced."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.core import Tracer
from jaxtyping import Array, Bool, PyTree

from ..tracing.loop_program import Parts, Piece, Program, Shared

Move = Callable[[PyTree, PyTree, PyTree], tuple[PyTree, PyTree, Bool[Array, ""]]]


class Loop(NamedTuple):
    """The pieces of the loop in `native.program`, on pytrees. They may close over tracers."""

    pending: Callable[[PyTree, PyTree], Bool[Array, ""]]
    advance: Move
    due: Callable[[PyTree, PyTree], Bool[Array, ""]]
    update: Move
    finish: Callable[[PyTree, PyTree], PyTree]
    report: Callable[[PyTree, PyTree, PyTree], PyTree]


def trace(
    walk: Loop, state: PyTree, control: PyTree, events: PyTree
) -> tuple[Program, list[Array], Any]:
    """The program, the tracers that it closes over, and the tree structure of a report."""
    state, control = jax.tree.map(_type_of, (state, control))
    event = jax.tree.map(lambda rows: jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype), events)
    consts: dict[int, tuple[Shared, Array]] = {}

    def shared(value: Any) -> Any:
        if not isinstance(value, Tracer):
            return value
        return consts.setdefault(id(value), (Shared(len(consts)), value))[0]

    def piece(function: Callable[..., PyTree], expected: PyTree = None) -> tuple[Piece, PyTree]:
        closed, types = jax.make_jaxpr(function, return_shape=True)(state, control, event)
        types = jax.tree.map(_type_of, types)
        if expected is not None and jax.tree.flatten(types) != jax.tree.flatten(expected):
            raise TypeError(f"A step of a walk must return {expected}, but returned {types}.")
        return Piece(closed.jaxpr, tuple(map(shared, closed.consts))), types

    flag = jax.ShapeDtypeStruct((), bool)
    pieces = {
        "pending": piece(lambda _, c, e: walk.pending(c, e), flag)[0],
        "advance": piece(lambda s, c, e: tuple(walk.advance(s, c, e)), (state, control, flag))[0],
        "due": piece(lambda _, c, e: walk.due(c, e), flag)[0],
        "update": piece(lambda s, c, e: tuple(walk.update(s, c, e)), (state, control, flag))[0],
        "finish": piece(lambda _, c, e: walk.finish(c, e), control)[0],
    }
    report, reported = piece(lambda s, c, e: walk.report(s, c, e))
    tracers = [value for _, value in consts.values()]
    types = Parts(list(map(_type_of, tracers)), *map(jax.tree.leaves, (state, control, event)))
    report_types, structure = jax.tree.flatten(reported)
    return Program(types, tuple(report_types), report=report, **pieces), tracers, structure


def _type_of(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)
