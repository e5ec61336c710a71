"""Finds the roots of clipped quantities in a function, such as `sqrt(maximum(x, 0))`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array

from .jaxprs import apply, body_of
from .root_guards import operation_of

_CLIPS = frozenset(("max", "min", "clamp", "abs", "select_n", "custom_jvp_call"))
_ORDERS = {"sqrt": 1 / 2, "cbrt": 1 / 3}


class Root(NamedTuple):
    radicand: Array
    order: Array | float
    value: Array


class _Value(NamedTuple):
    array: Array | None
    moves: bool = False
    """Whether it depends on the function's argument."""
    clipped: bool = False


class ClippedRoots:
    """A function of one array, in which the values of such roots can be read and replaced."""

    def __init__(self, function: Callable[[Array], Array], x: Array):
        self._program = jax.make_jaxpr(lambda x: function(x))(
            jax.ShapeDtypeStruct(x.shape, x.dtype)
        )
        self.count = 0
        self._run(self._program, [_Value(None, moves=True)], None)

    def at(self, x: Array) -> list[Root]:
        roots: list[Root] = []
        self.evaluate(x, lambda root: roots.append(root) or root.value)
        return roots

    def evaluate(self, x: Array, replace: Callable[[Root], Array]) -> Array:
        """The function's value, with `replace(root)` for each root in turn."""
        return jax.numpy.asarray(self._run(self._program, [_Value(x, True)], replace)[0].array)

    def _run(
        self,
        program: ClosedJaxpr,
        arguments: Sequence[_Value],
        replace: Callable[[Root], Array] | None,
    ) -> list[_Value]:
        """With no `replace`, it only counts the roots."""
        jaxpr = program.jaxpr
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        values.update(zip(jaxpr.constvars, map(_Value, program.consts), strict=True))
        read = lambda atom: _Value(atom.val) if isinstance(atom, Literal) else values[atom]
        for equation in jaxpr.eqns:
            results = self._step(equation, [read(atom) for atom in equation.invars], replace)
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _step(
        self, equation: JaxprEqn, operands: list[_Value], replace: Callable[[Root], Array] | None
    ) -> list[_Value]:
        name = operation_of(equation)
        if name == "jit":
            return self._run(body_of(equation), operands, replace)
        moves = any(operand.moves for operand in operands)
        clipped = (moves and name in _CLIPS) or any(operand.clipped for operand in operands)
        # A guarded root that has been differentiated keeps its name, and has more results.
        is_root = name in ("sqrt", "cbrt", "pow") and len(equation.outvars) == 1
        is_root = is_root and operands[0].clipped
        if replace is None:
            self.count += is_root
            return [_Value(None, moves, clipped)] * len(equation.outvars)
        arrays: list = [operand.array for operand in operands]
        results = apply(equation, *arrays)
        if is_root:
            order = _ORDERS[name] if name in _ORDERS else arrays[-1]
            results = [replace(Root(arrays[0], order, results[0]))]
        return [_Value(result, moves, clipped) for result in results]
