"""What any interpreter of jaxprs needs, in the forms that the supported versions of JAX share."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, ArrayLike, PyTree

_T = TypeVar("_T")
Atom = Var | Literal

CALLS = frozenset(
    "jit pjit closed_call core_call eval_jaxpr remat2 checkpoint custom_jvp_call "
    "custom_vjp_call".split()
)
"""The primitives whose value is that of their body."""

FUSED: dict[str, Callable[..., Any]] = {
    "polynomial": lambda x, *terms: functools.reduce(lambda y, term: y * x + term, terms[::-1]),
    "one_minus_square": lambda x: 1 - x * x,
    **dict.fromkeys(("fma", "fmuladd"), lambda a, b, c: a * b + c),
}
"""Primitives that are short for plain arithmetic."""


def type_of(atom: Atom) -> ShapedArray:
    return cast(ShapedArray, atom.aval)


def opened(program: ClosedJaxpr | Jaxpr) -> Jaxpr:
    return cast(Jaxpr, getattr(program, "jaxpr", program))


def body_of(call: JaxprEqn) -> ClosedJaxpr:
    return call.params["jaxpr" if "jaxpr" in call.params else "call_jaxpr"]


def equations_within(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Its equations, and those of the jaxprs that they call."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, Jaxpr | ClosedJaxpr):
                yield from equations_within(opened(inner))


def scan_counts(scan: JaxprEqn) -> tuple[int, int]:
    """The numbers of constants and of carried arrays."""
    # The names of these counts change between JAX versions, and the ranks do not.
    body = scan.params["jaxpr"]
    same_rank = lambda outer, inner: sum(
        a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True)
    )
    carried = same_rank(scan.outvars, body.out_avals)
    return same_rank(scan.invars, body.in_avals) - carried, carried


def apply(equation: JaxprEqn, *operands: ArrayLike) -> list[Array]:
    """Run one equation of a jaxpr."""
    primitive = equation.primitive
    params = primitive.get_bind_params(equation.params)
    functions, params = params if isinstance(params, tuple) else ((), params)
    results = primitive.bind(*functions, *operands, **params)
    return list(results) if primitive.multiple_results else [results]


def pruned(function: Callable[..., _T], *arguments: PyTree) -> _T:
    """Call a function without the operations that its result does not need."""
    program, types = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, _ = dce_jaxpr(program.jaxpr, [True] * len(program.out_avals), instantiate=True)
    leaves = jaxpr_as_fun(ClosedJaxpr(jaxpr, program.consts))(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(types), leaves)


def eagerly(function: Callable[..., _T], *arguments: object) -> _T:
    """Call a JAX function on concrete arrays now, even inside a trace."""
    with getattr(jax.core, "eval_context", jax.ensure_compile_time_eval)():  # type: ignore
        return function(*arguments)
