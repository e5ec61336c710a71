"""Rewrites the roots and powers in a jaxpr, so that their derivatives are finite at zero.

The slope of `sqrt(x)` is infinite at zero. The chain rule multiplies it by the derivative of `x`,
which is zero for a species that is absent or a tank that is empty, and the product is NaN. A
guarded root has the same value everywhere. A derivative of it that would be infinite is zero.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array


@jax.jit
def guarded_sqrt(x: Array) -> Array:
    outside = x <= 0
    return jnp.where(outside, jnp.where(x < 0, jnp.nan, 0), jnp.sqrt(jnp.where(outside, 1, x)))


@jax.jit
def guarded_cbrt(x: Array) -> Array:
    return jnp.where(x == 0, 0, jnp.cbrt(jnp.where(x == 0, 1, x)))


@jax.jit
def guarded_pow(x: Array, y: Array) -> Array:
    y = y.astype(x.dtype)
    undefined = (x < 0) & (y != jnp.floor(y))
    # Whole powers are smooth at zero. A stiff filter's gradient takes three derivatives of them.
    near = jnp.where(x == 0, x, 0)
    at_zero = jnp.where(y > 0, 0, jnp.where(y == 0, 1, jnp.inf)).astype(x.dtype)
    for whole in (1, 2, 3):
        at_zero = jnp.where(y == whole, near**whole, at_zero)
    elsewhere = jax.lax.pow(jnp.where((x == 0) | undefined, 1, x), y)
    return jnp.where(x == 0, at_zero, jnp.where(undefined, jnp.nan, elsewhere))


_GUARDS: dict[str, Callable[..., Array]] = {
    "sqrt": guarded_sqrt,
    "cbrt": guarded_cbrt,
    "pow": guarded_pow,
}
_ORIGINALS = {f"guarded_{name}": name for name in _GUARDS}


def operation_of(equation: JaxprEqn) -> str:
    """The name of an equation's primitive, or of the one that it guards."""
    name = equation.primitive.name
    return _ORIGINALS.get(equation.params["name"], name) if name == "jit" else name


def unguarded(equation: JaxprEqn) -> JaxprEqn:
    """The equation as the user wrote it."""
    name = operation_of(equation)
    if name == equation.primitive.name:
        return equation
    return _calling(getattr(jax.lax, name), equation)


def with_guards(program: ClosedJaxpr, arguments: int | None = None) -> ClosedJaxpr:
    """The program with its roots and powers guarded, or the same program if it has none.

    With `arguments`, only those are guarded that depend on so many of its first arguments.
    """
    jaxpr = program.jaxpr
    moving, equations = set(jaxpr.invars[:arguments]), []
    for equation in jaxpr.eqns:
        variables = (atom for atom in equation.invars if not isinstance(atom, Literal))
        if arguments is None or not moving.isdisjoint(variables):
            moving.update(equation.outvars)
            equation = _guarded(equation)
        equations.append(equation)
    if _same(equations, jaxpr.eqns):
        return program
    return ClosedJaxpr(jaxpr.replace(eqns=equations), program.consts)


def _guarded(equation: JaxprEqn) -> JaxprEqn:
    name = equation.primitive.name
    if name in _GUARDS and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):  # type: ignore
        return _calling(_GUARDS[name], equation)
    # A function with a derivative rule of its own keeps that rule.
    if name.startswith("custom_") or operation_of(equation) != name:
        return equation
    params = {key: _guarded_within(value) for key, value in equation.params.items()}
    if _same(list(params.values()), list(equation.params.values())):
        return equation
    return equation.replace(params=params)


def _guarded_within(param: object) -> object:
    """A parameter of an equation, which may be the body of a call, a loop or a branch."""
    if isinstance(param, ClosedJaxpr):
        return with_guards(param)
    if isinstance(param, Jaxpr):
        equations = [_guarded(equation) for equation in param.eqns]
        return param if _same(equations, param.eqns) else param.replace(eqns=equations)
    if type(param) is tuple:
        items = [_guarded_within(item) for item in param]
        return param if _same(items, list(param)) else tuple(items)
    return param


def _calling(function: Callable[..., Array], equation: JaxprEqn) -> JaxprEqn:
    """The equation with another operation on the same variables."""
    model = jax.make_jaxpr(function)(*(atom.aval for atom in equation.invars)).eqns[-1]
    return equation.replace(primitive=model.primitive, params=model.params)


def _same(new: list, old: list) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))
