"""How a traced function may depend on its arguments. Both tests err towards yes."""

import itertools
from collections.abc import Callable, Iterable, Iterator

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import PyTree

from .jaxprs import CALLS, Atom, body_of, opened, type_of
from .root_guards import operation_of

_JUMPS = frozenset(
    "lt le gt ge lt_to le_to floor ceil round sign rem atan2 argmax argmin scan while cond "
    "call_hi_primitive".split()
)
_CONTINUOUS_CALLS = frozenset(("sinc", "softplus", "logaddexp", "relu"))


def depends_on(function: Callable[..., PyTree], *arguments: PyTree) -> bool:
    """Whether a function's value may change with its arguments."""

    def follow(jaxpr: Jaxpr, moving: set[Var]) -> list[bool]:
        for equation in _reached(jaxpr, moving):
            moved = [True] * len(equation.outvars)
            if equation.primitive.name in CALLS:
                body = opened(body_of(equation))
                pairs = zip(body.invars, equation.invars, strict=True)
                moved = follow(body, {inner for inner, a in pairs if _any_in([a], moving)})
            moving.update(itertools.compress(equation.outvars, moved))
        return [_any_in([atom], moving) for atom in jaxpr.outvars]

    jaxpr = _traced(function, arguments)
    return any(follow(jaxpr, set(jaxpr.invars)))


def jump_in(function: Callable[..., PyTree], *arguments: PyTree) -> str | None:
    """An operation by which the function may jump as its arguments change, if there is one."""

    def search(jaxpr: Jaxpr, moving: set[Var]) -> str | None:
        for equation in _reached(jaxpr, moving):
            name = operation_of(equation)
            if name in CALLS and equation.params.get("name") not in _CONTINUOUS_CALLS:
                body = opened(body_of(equation))
                pairs = zip(body.invars, equation.invars, strict=True)
                if found := search(body, {inner for inner, a in pairs if _any_in([a], moving)}):
                    return found
            elif name in _JUMPS:
                return name
            elif name == "convert_element_type" and type_of(equation.outvars[0]).dtype.kind in "iu":
                return "a cast to an integer"
            moving.update(equation.outvars)
        return None

    jaxpr = _traced(function, arguments)
    return search(jaxpr, set(jaxpr.invars))


def _traced(function: Callable[..., PyTree], arguments: tuple[PyTree, ...]) -> Jaxpr:
    return jax.make_jaxpr(lambda *given: function(*given))(*arguments).jaxpr


def _reached(jaxpr: Jaxpr, moving: set[Var]) -> Iterator[JaxprEqn]:
    return (equation for equation in jaxpr.eqns if _any_in(equation.invars, moving))


def _any_in(atoms: Iterable[Atom], variables: set[Var]) -> bool:
    return any(not isinstance(atom, Literal) and atom in variables for atom in atoms)
