"""Runs a function of `(t, x, u)` with the values of its switches held.

A switch is an operation whose result jumps as a number `z` moves: a comparison, which reads the
sign of `z`, or a rounding or a table search, which reads a whole number. With that value held the
function is smooth, and it is right for as long as `z` stays within the bounds of the value.

F. E. Cellier and E. Kofman, "Continuous System Simulation", Springer (2006), chapter 9.
"""

import enum
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, Bool

from ..jaxprs import apply, body_of, opened, type_of
from ..polynomials.clipped_root import clipped_root
from ..root_guards import operation_of


class Kind(enum.IntEnum):
    """How a value moves while the switches are held."""

    CONSTANT = 0
    AFFINE = 1
    """At a constant rate in time."""
    TIME = 2
    STATE = 3


class Site(NamedTuple):
    """An array of switches, as one operation has them."""

    number: int
    """The operation's place in the function, which does not depend on what is held."""
    kind: Kind
    depth: int
    """The most held switches in a chain that leads to `z`."""
    is_kink: bool
    """Whether the operation is continuous, as `maximum` is."""
    is_sign: bool
    """Whether the value is -1, 0 or 1. Otherwise it is any whole number."""
    z: Array
    natural: Array
    """The value that `z` gives."""
    bounds: Callable[[Array], tuple[Array, Array]]
    """The least and the greatest `z` that give a value."""


Hold = Callable[[Site], Array | None]
"""Gives a site's held values, or None to leave it as it is written."""

_COMPARISONS = {"lt": operator.lt, "le": operator.le, "gt": operator.gt, "ge": operator.ge}
_ROUNDINGS = {"floor": (1, 0.0), "ceil": (-1, 0.0), "round": (1, 0.5)}
"""Each is `sign * floor(sign * z + shift)`."""
_LINEAR = frozenset(
    "add add_any sub neg convert_element_type broadcast_in_dim reshape squeeze expand_dims slice "
    "concatenate stack unstack split transpose rev pad copy copy_p reduce_sum cumsum select_n "
    "dynamic_slice dynamic_update_slice gather scatter scatter-add".split()
)
_KINKS = frozenset(("max", "min", "abs", "relu"))
_ROOTS = frozenset(("sqrt", "pow"))
_JUMPS = frozenset((*_COMPARISONS, *_ROUNDINGS, "sign", "rem", "argmax", "argmin"))


class _Value(NamedTuple):
    array: Array
    kind: Kind = Kind.CONSTANT
    depth: int = 0


class Interpreter:
    """One run of a function.

    Args:
        hold: It is asked about each site in turn.
        outside: Whether a held value is not the natural one. A branch is then run a little beyond
            its switch, so a root of a negative number is taken as zero.
    """

    def __init__(self, hold: Hold, outside: Bool[Array, ""] | None = None):
        self._hold, self._outside, self._count = hold, outside, 0
        self.has_roots = False
        self.unhandled: list[str] = []
        """The operations that may jump and cannot be held."""

    def __call__(
        self, function: Callable[..., Array], point: Sequence[Array], kinds: Sequence[Kind]
    ) -> tuple[Array, Kind]:
        types = (jax.ShapeDtypeStruct(array.shape, array.dtype) for array in point)
        program = jax.make_jaxpr(lambda *point: function(*point))(*types)
        (value,) = self._run(program, list(map(_Value, point, kinds)))
        return jnp.asarray(value.array), value.kind

    def _run(self, program: ClosedJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr = program.jaxpr
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        values.update(zip(jaxpr.constvars, map(_Value, program.consts), strict=True))
        read = lambda atom: _Value(atom.val) if isinstance(atom, Literal) else values[atom]
        for equation in jaxpr.eqns:
            results = self._step(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _step(self, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        name = _name(equation)
        if name == "jit":
            return self._run(body_of(equation), operands)
        self._count += 1
        arrays = [operand.array for operand in operands]
        kind = max((operand.kind for operand in operands), default=Kind.CONSTANT)
        depth = max((operand.depth for operand in operands), default=0)
        if kind == Kind.CONSTANT:
            return [_Value(result, kind, depth) for result in apply(equation, *arrays)]
        moving = [operand.kind != Kind.CONSTANT for operand in operands]
        if kind == Kind.AFFINE and not _stays_affine(name, equation, moving):
            kind = Kind.TIME
        if _has_floats(equation) and (switch := _switch(name, equation, arrays)):
            held = self._hold(Site(self._count, kind, depth, name in _KINKS, *switch[:4]))
            if held is not None:
                result = jnp.asarray(switch.result(held), type_of(equation.outvars[0]).dtype)
                return [_Value(result, kind if switch.moves else Kind.CONSTANT, depth + 1)]
            kind = max(kind, Kind.TIME)
        elif jump := _jump_within(equation, moving):
            self.unhandled.append(jump if jump == name else f"{jump} inside {name}")
        if name in _ROOTS and _has_floats(equation):
            self.has_roots = True
            if self._outside is not None:
                beyond = self._outside & (arrays[0] < 0)
                if name == "pow":
                    beyond &= arrays[1] != jnp.floor(arrays[1])
                arrays[0] = _zero_where(beyond, arrays[0], equation)
        return [_Value(result, kind, depth) for result in apply(equation, *arrays)]


class _Switch(NamedTuple):
    is_sign: bool
    z: Array
    natural: Array
    bounds: Callable[[Array], tuple[Array, Array]]
    result: Callable[[Array], Array]
    """The operation's result, given the held values."""
    moves: bool
    """Whether that still depends on the operands."""


def _switch(name: str, equation: JaxprEqn, arrays: list[Array]) -> _Switch | None:
    a, b = arrays[0], arrays[-1]
    if name in _COMPARISONS:
        return _by_sign(a - b, lambda held: _COMPARISONS[name](held, 0))
    if name == "sign":
        return _by_sign(a, lambda held: held)
    if name in _ROUNDINGS:
        sign, shift = _ROUNDINGS[name]
        return _by_floor(sign * a + shift, lambda held: sign * held)
    if name == "convert_element_type" and type_of(equation.outvars[0]).dtype.kind in "iu":
        return _by_floor(a, _towards_zero)
    if name == "floor_divide":
        return _by_floor(a / b, lambda held: held)
    if name == "remainder":
        return _by_floor(a / b, lambda held: a - b * held, moves=True)
    if name == "rem":
        return _by_floor(a / b, lambda held: a - b * _towards_zero(held), moves=True)
    if name == "searchsorted":
        return _by_search(a, b, apply(equation, *arrays)[0])
    if name in ("max", "min"):
        pick = lambda held: jnp.where((held > 0) == (name == "max"), a, b)
        return _by_sign(a - b, pick, moves=True)
    if name in ("abs", "relu"):
        return _by_sign(a, lambda held: jnp.where(held > 0, a, -a * (name == "abs")), moves=True)
    return None


def _by_sign(z: Array, result: Callable[[Array], Array], moves: bool = False) -> _Switch:
    bounds = lambda held: (jnp.where(held < 0, -jnp.inf, 0), jnp.where(held > 0, jnp.inf, 0))
    # A comparison with NaN is false, so either value serves, and neither is ever left.
    return _Switch(True, z, jnp.where(jnp.isnan(z), -1, jnp.sign(z)), bounds, result, moves)


def _by_floor(z: Array, result: Callable[[Array], Array], moves: bool = False) -> _Switch:
    return _Switch(False, z, jnp.floor(z), lambda held: (held, held + 1), result, moves)


def _by_search(table: Array, z: Array, place: Array) -> _Switch:
    z = jnp.asarray(z, jnp.result_type(z, 1.0))
    edges = jnp.pad(jnp.asarray(table, z.dtype), 1, constant_values=(-jnp.inf, jnp.inf))
    bounds = lambda held: (edges[held.astype(jnp.int32)], edges[held.astype(jnp.int32) + 1])
    return _Switch(False, z, place.astype(z.dtype), bounds, lambda held: held, False)


def _towards_zero(floor: Array) -> Array:
    return floor + (floor < 0)


def _zero_where(condition: Array, base: Array, equation: JaxprEqn) -> Array:
    """The base of a power in its own shape, which may be smaller than the exponent's."""
    shape = type_of(equation.invars[0]).shape
    return jnp.where(condition if condition.shape == shape else condition.all(), 0, base)


def _name(equation: JaxprEqn) -> str:
    """The operation, with the functions that are taken whole by their names."""
    name = operation_of(equation)
    if name == "custom_jvp_call":
        inner = [each.params.get("name") for each in opened(body_of(equation)).eqns]
        return "relu" if inner == ["relu"] else name
    if name != "jit":
        return name
    called, operands = equation.params["name"], equation.invars
    if called == clipped_root.__name__:  # type: ignore
        return called
    if len(operands) == 2 and len(equation.outvars) == 1:
        is_search = called.lstrip("_") == "searchsorted" and type_of(operands[0]).ndim == 1
        if is_search or called in ("remainder", "floor_divide"):
            return called.lstrip("_")
    return name


def _has_floats(equation: JaxprEqn) -> bool:
    return any(type_of(atom).dtype.kind == "f" for atom in equation.invars)


def _stays_affine(name: str, equation: JaxprEqn, moving: list[bool]) -> bool:
    """For a switch, whether its `z` does."""
    if name in ("mul", "dot_general"):
        return not all(moving)
    if name in ("div", "rem", "remainder", "floor_divide"):
        return not moving[1]
    if name == "searchsorted":
        return not moving[0]
    return name in _LINEAR or name in _JUMPS or name in _KINKS


def _jump_within(equation: JaxprEqn, moving: list[bool]) -> str | None:
    """An operation that may jump with the moving operands, here or in a branch or a loop."""
    name = _name(equation)
    if name in _JUMPS and _has_floats(equation):
        return name
    if name == "cond":
        bodies, moving = equation.params["branches"], moving[1:]
    elif name in ("jit", "scan", "remat2", "checkpoint"):
        bodies = [equation.params["jaxpr"]]
    else:
        return None
    return next(filter(None, (_jump_in(opened(body), moving) for body in bodies)), None)


def _jump_in(jaxpr: Jaxpr, moving: list[bool]) -> str | None:
    moved = {variable for variable, moves in zip(jaxpr.invars, moving, strict=True) if moves}
    for equation in jaxpr.eqns:
        own = [not isinstance(atom, Literal) and atom in moved for atom in equation.invars]
        if any(own):
            if jump := _jump_within(equation, own):
                return jump
            moved.update(equation.outvars)
    return None
