"""Squares a noise factor without taking the square roots in it.

Chemical Langevin and Cox-Ingersoll-Ross factors hold roots of polynomials. Their squares are
polynomials, and are smooth where a root has an infinite slope.
"""

from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array, ArrayLike

from ....errors import LimitError
from ..jaxprs import Atom, apply, body_of, type_of
from ..root_guards import operation_of
from .clipped_root import clipped_root
from .constants import Constant
from .interpreter import Expansion, NotPolynomial
from .series import Series

Halves = Callable[[Array], tuple[Array, Array]]


def without_roots(factor: Callable[[Array], Array], x: Array) -> Halves | None:
    """A function of x that gives `left` and `right`, with `B @ B.T = left @ right.T`.

    If each column of B (each entry, of a vector) is `c * sqrt(q)` for a single q, then `left` is
    B with one in place of each root, and `right` is B with q in its place. The result is None if B
    has no roots of the state, or is not of that form.
    """
    x_type = jax.ShapeDtypeStruct(x.shape, x.dtype)
    program = jax.make_jaxpr(lambda x: factor(x))(x_type)
    if not _has_root(program):
        return None
    radicands = lambda x: _Substitution(None).radicands_of(program, x)
    with_roots = lambda x, roots: _Substitution(roots).value_of(program, x)
    types = jax.eval_shape(radicands, x_type)
    if not types or not _one_root_per_column(jax.make_jaxpr(with_roots)(x_type, types), x, types):
        return None

    def halves(x: Array) -> tuple[Array, Array]:
        ones = [jnp.ones(root.shape, root.dtype) for root in types]
        return with_roots(x, ones), with_roots(x, radicands(x))

    return halves


def _one_root_per_column(
    program: ClosedJaxpr, x: Array, roots: Sequence[jax.ShapeDtypeStruct]
) -> bool:
    variables, count = [], 0
    for root in roots:
        monomials = tuple((count + i,) for i in range(root.size))
        pattern = np.eye(root.size, dtype=bool).reshape(root.size, *root.shape)
        variables.append(Series(monomials, pattern, None))
        count += root.size
    try:
        expansion = Expansion(evaluate=False, see_zeros=True)
        pattern = expansion.result(program, Constant(x.shape), *variables).pattern
    except (NotPolynomial, LimitError):
        return False
    in_column = pattern.any(axis=1) if pattern.ndim == 3 else pattern
    return bool((in_column.sum(axis=0) <= 1).all())


def _is_root(equation: JaxprEqn) -> bool:
    name = operation_of(equation)
    if name == "pow":
        exponent = equation.invars[1]
        return isinstance(exponent, Literal) and bool(exponent.val == 0.5)
    if name == "jit":
        return equation.params["name"] == clipped_root.__name__  # type: ignore
    return name == "sqrt"


def _has_root(program: ClosedJaxpr) -> bool:
    return any(
        _is_root(equation) or (operation_of(equation) == "jit" and _has_root(body_of(equation)))
        for equation in program.jaxpr.eqns
    )


class _Node:
    """A value, which hashes by identity, and whether it depends on the state."""

    def __init__(self, value: ArrayLike, moves: bool = False):
        self.value, self.moves = value, moves


class _Substitution:
    """One run of a jaxpr, with given values for the distinct roots of the state, in order."""

    def __init__(self, roots: Sequence[Array] | None):
        self._roots = roots
        self._radicands: list[Array] = []
        # Equal expressions are run once, so that a root that is written twice is one root.
        self._nodes: dict[Hashable, list[_Node]] = {}

    def value_of(self, program: ClosedJaxpr, x: Array) -> Array:
        return jnp.asarray(self._run(program, [_Node(x, moves=True)])[0].value)

    def radicands_of(self, program: ClosedJaxpr, x: Array) -> list[Array]:
        self.value_of(program, x)
        return self._radicands

    def _run(self, program: ClosedJaxpr, arguments: Sequence[_Node]) -> list[_Node]:
        jaxpr = program.jaxpr
        nodes = dict(zip(jaxpr.invars, arguments, strict=True))
        nodes.update(zip(jaxpr.constvars, map(_Node, program.consts), strict=True))

        def read(atom: Atom) -> _Node:
            if not isinstance(atom, Literal):
                return nodes[atom]
            number = np.asarray(atom.val, type_of(atom).dtype)  # type: ignore
            key = (number.dtype, number.shape, number.tobytes())
            return self._nodes.setdefault(key, [_Node(number)])[0]

        for equation in jaxpr.eqns:
            operands = tuple(read(atom) for atom in equation.invars)
            key = (equation.primitive, tuple(equation.params.items()), operands)
            if key not in self._nodes:
                self._nodes[key] = self._step(equation, operands)
            nodes.update(zip(equation.outvars, self._nodes[key], strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _step(self, equation: JaxprEqn, operands: Sequence[_Node]) -> list[_Node]:
        if operation_of(equation) == "jit" and not _is_root(equation):
            return self._run(body_of(equation), operands)
        moves = any(operand.moves for operand in operands)
        if moves and _is_root(equation):
            self._radicands.append(jnp.asarray(operands[0].value))
            if self._roots is not None:
                return [_Node(self._roots[len(self._radicands) - 1], moves)]
        results = apply(equation, *(operand.value for operand in operands))
        return [_Node(result, moves) for result in results]
