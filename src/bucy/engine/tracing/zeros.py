"""Whether a traced function is zero for all arguments. The test errs towards no."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jaxtyping import Array, ArrayLike

from .jaxprs import body_of

_ANY = frozenset(("mul", "dot_general"))
_ALL = frozenset("add add_any sub max min concatenate stack pad".split())
_FIRST = frozenset(
    "abs broadcast_in_dim convert_element_type copy div neg reshape reduce_sum slice sqrt square "
    "squeeze tile transpose".split()
)


def is_always_zero(function: Callable[..., Array], *types: jax.ShapeDtypeStruct) -> bool:
    closed = jax.make_jaxpr(lambda *point: function(*point))(*types)
    return all(_zeros(closed, [False] * len(closed.in_avals)))


def _is_zero(value: ArrayLike) -> bool:
    if isinstance(value, Tracer) or jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key):
        return False
    return not np.asarray(value).any()


def _zeros(closed: ClosedJaxpr | Jaxpr, operands: Sequence[bool]) -> list[bool]:
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    flags = [*map(_is_zero, consts), *operands]
    known: dict[Var, bool] = dict(zip([*jaxpr.constvars, *jaxpr.invars], flags, strict=True))
    read = lambda atom: _is_zero(atom.val) if isinstance(atom, Literal) else known[atom]
    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, [read(atom) for atom in equation.invars]
        if name in ("jit", "pjit"):
            found = _zeros(body_of(equation), given)
        else:
            found = len(equation.outvars) * [
                (name in _ANY and any(given))
                or (name in _ALL and all(given))
                or (name in _FIRST and given[0])
                or (name == "select_n" and all(given[1:]))
            ]
        known.update(zip(equation.outvars, found, strict=True))
    return [read(atom) for atom in jaxpr.outvars]
