"""Expressions as a model's functions of `(t, x, u, p)`."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..common.arrays import float_dtype
from ..common.types import Input, Params, State, Time
from .expressions import CLOCK, LOGICAL, Expression, in_order, may_be_singular

Place = tuple[str, int]
"""Where a symbol's value is: an entry of the state, of the inputs, or of a named parameter."""
STATE, INPUT = "(state)", "(input)"


class _Instruction(NamedTuple):
    op: str
    args: tuple[int, ...]
    value: float | str | Place | None


@dataclasses.dataclass(frozen=True, repr=False)
class Formulas:
    """A vector of formulas. A symbol that has no other place is the parameter of that name."""

    instructions: tuple[_Instruction, ...]
    results: tuple[int, ...]

    @classmethod
    def of(cls, expressions: Sequence[Expression], places: Mapping[str, Place]) -> Self:
        index: dict[Expression, int] = {}
        instructions = []
        for node in in_order(expressions):
            index[node] = len(instructions)
            value = places.get(node.name, node.name) if node.name else node.value
            instructions.append(_Instruction(node.op, tuple(index[a] for a in node.args), value))
        return cls(tuple(instructions), tuple(index[each] for each in expressions))

    def __call__(self, t: Time, x: State, u: Input, p: Params) -> Float[Array, " formulas"]:
        return self.at(self.symbols(t, x, u, p))

    def __repr__(self) -> str:
        return f"Formulas({len(self.results)})"

    def symbols(self, t: Time, x: State, u: Input, p: Params) -> list[Array]:
        known = {**p, CLOCK: t, STATE: x, INPUT: u}
        wanted = (value for op, _, value in self.instructions if op == "symbol")
        return [known[at[0]][at[1]] if isinstance(at, tuple) else known[str(at)] for at in wanted]

    def at(self, symbols: Iterable[Array]) -> Float[Array, " formulas"]:
        symbols, values = iter(symbols), []
        for op, args, value in self.instructions:
            if args:
                values.append(_operate(op, [values[arg] for arg in args]))
            else:
                values.append(next(symbols) if op == "symbol" else value)
        return jnp.stack([jnp.asarray(values[index], float_dtype()) for index in self.results])


@dataclasses.dataclass(frozen=True)
class Formula:
    """A single formula, whose value is a scalar."""

    formulas: Formulas

    def __call__(self, t: Time, x: State, u: Input, p: Params) -> Float[Array, ""]:
        return self.formulas(t, x, u, p)[0]


@dataclasses.dataclass(frozen=True)
class Channels:
    """Formulas of which only some are measured at a time.

    One that is not finite gets no derivative, since its NaN would reach those of the others.
    """

    channels: tuple[tuple[Formulas, bool], ...]

    @classmethod
    def of(cls, expressions: Sequence[Expression], places: Mapping[str, Place]) -> Self:
        is_risky = lambda each: any(map(may_be_singular, in_order([each])))
        return cls(tuple((Formulas.of([each], places), is_risky(each)) for each in expressions))

    def __call__(self, t: Time, x: State, u: Input, p: Params) -> Float[Array, " channels"]:
        values = []
        for formula, is_risky in self.channels:
            symbols = formula.symbols(t, x, u, p)
            if is_risky:
                held = jax.lax.stop_gradient(symbols)
                is_finite = jnp.isfinite(formula.at(held)[0])
                symbols = [jnp.where(is_finite, *pair) for pair in zip(symbols, held, strict=True)]
            values.append(formula.at(symbols))
        return jnp.concatenate(values)


def state_places(states: Sequence[str]) -> dict[str, Place]:
    return {name: (STATE, index) for index, name in enumerate(states)}


def _operate(op: str, args: list[Array | float]) -> Array:
    """Truth values and numbers convert to each other, as both formats prescribe."""
    if op in LOGICAL:
        return getattr(jnp, op)(*map(_truth, args))
    if op == "where":
        return jnp.where(_truth(args[0]), *map(_real, args[1:]))
    if op == "power" and isinstance(args[1], float) and args[1].is_integer() and abs(args[1]) < 99:
        return jax.lax.integer_pow(_real(args[0]), int(args[1]))
    return getattr(jnp, op)(*map(_real, args))


def _is_truth(value: Array | float) -> bool:
    return getattr(value, "dtype", None) == jnp.bool_


def _truth(value: Array | float) -> Array | bool:
    return value if _is_truth(value) else value != 0  # type: ignore


def _real(value: Array | float) -> Array | float:
    return jnp.asarray(value, float_dtype()) if _is_truth(value) else value
