"""How a traced function may depend on its arguments. Both tests err towards yes."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
from jax.extend.core import Literal

from .jaxprs import CALLS, body_of
from .root_guards import operation_of

_JUMPS = frozenset(
    "lt le gt ge lt_to le_to floor ceil round sign rem atan2 argmax argmin scan while cond "
    "call_hi_primitive".split()
)
_CONTINUOUS_CALLS = frozenset(("sinc", "softplus", "logaddexp", "relu"))


def depends_on(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether a function's value may change with its arguments."""
    jaxpr = _traced(function, arguments)
    moving = set(jaxpr.invars)
    for equation in _reached(jaxpr, moving):
        moving.update(equation.outvars)
    return _any_in(jaxpr.outvars, moving)


def jump_in(function: Callable[..., Any], *arguments: Any) -> str | None:
    """An operation by which the function may jump as its arguments change, if there is one."""

    def search(jaxpr: Any, moving: set[Any]) -> str | None:
        for equation in _reached(jaxpr, moving):
            name = operation_of(equation)
            if name in CALLS and equation.params.get("name") not in _CONTINUOUS_CALLS:
                body = getattr(body_of(equation), "jaxpr", body_of(equation))
                pairs = zip(body.invars, equation.invars, strict=True)
                if found := search(body, {inner for inner, a in pairs if _any_in([a], moving)}):
                    return found
            elif name in _JUMPS:
                return name
            elif name == "convert_element_type" and equation.outvars[0].aval.dtype.kind in "iu":
                return "a cast to an integer"
            moving.update(equation.outvars)
        return None

    jaxpr = _traced(function, arguments)
    return search(jaxpr, set(jaxpr.invars))


def _traced(function: Callable[..., Any], arguments: Any) -> Any:
    return jax.make_jaxpr(lambda *given: function(*given))(*arguments).jaxpr


def _reached(jaxpr: Any, moving: set[Any]) -> Iterator[Any]:
    return (equation for equation in jaxpr.eqns if _any_in(equation.invars, moving))


def _any_in(atoms: Iterable[Any], variables: set[Any]) -> bool:
    return any(not isinstance(atom, Literal) and atom in variables for atom in atoms)
