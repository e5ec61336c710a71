"""A loop over a sequence of events, as traced functions of flat arrays.

For each event:

    while pending(control, event):
        propose a state and a control with `advance`; keep the state if it is accepted
    if due(control, event):
        the same with `update`
    control = finish(control, event)
    report(state, control, event)

`state[0]` is a score, whose gradient can be asked for. `control[0]` is a status, zero while all
is well. No derivative passes through the control.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr
from jaxtyping import Array

_T = TypeVar("_T")
Types = tuple[jax.ShapeDtypeStruct, ...]


class Parts(NamedTuple):
    """The four groups of arrays that every piece takes, in order."""

    consts: Sequence[Any]
    state: Sequence[Any]
    control: Sequence[Any]
    event: Sequence[Any]

    def flat(self) -> list[Any]:
        return [*self.consts, *self.state, *self.control, *self.event]


@dataclasses.dataclass(frozen=True, eq=False)
class Piece:
    """A traced function of `Parts`."""

    jaxpr: Jaxpr
    captured: tuple["Array | Shared", ...]
    """For each constant of the jaxpr, its value, or its position among the shared consts."""

    def constants(self, consts: Sequence[Array]) -> list[Array]:
        return [consts[item.index] if isinstance(item, Shared) else item for item in self.captured]

    def __call__(self, parts: Parts, *more: Array) -> list[Array]:
        arguments = (*parts.state, *parts.control, *parts.event, *more)
        return eval_jaxpr(self.jaxpr, self.constants(parts.consts), *arguments)


@dataclasses.dataclass(frozen=True)
class Shared:
    index: int


class Extension(NamedTuple):
    """A program with further consts and further control, each after the original's."""

    program: "Program"
    prepare: Callable[[Parts], tuple[list[Array], list[Array]]]
    """Their values, from the original's arguments."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program:
    """`advance` and `update` return the state, the control and whether to accept the state."""

    types: Parts
    """Those of the event are for one row."""
    report_types: Types
    pending: Piece
    advance: Piece
    due: Piece
    update: Piece
    finish: Piece
    report: Piece
    extend: Callable[["Program", tuple[int, ...]], Extension | None] | None = None
    """What to run instead, when a derivative is taken in the flat arguments at some positions."""
    derived: dict[object, Any] = dataclasses.field(default_factory=dict)
    """What has been made from this program, such as its kernel."""

    def split(self, flat: Sequence[Any]) -> Parts:
        items = iter(flat)
        return Parts(*([next(items) for _ in group] for group in self.types))

    def split_move(self, flat: Sequence[_T]) -> tuple[list[_T], list[_T], _T]:
        count = len(self.types.state)
        return list(flat[:count]), list(flat[count:-1]), flat[-1]
