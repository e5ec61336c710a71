"""Finds constant indices that are out of range, which JAX would clamp or drop in silence."""

from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from .jaxprs import type_of

_Known = np.ndarray | None

# What lies between an index as it is written and the operation that uses it.
_ARITHMETIC: dict[str, Callable[..., np.ndarray]] = {
    "add": lambda params, a, b: a + b,
    "sub": lambda params, a, b: a - b,
    "lt": lambda params, a, b: a < b,
    "select_n": lambda params, which, *cases: np.choose(which.astype(int), cases),
    "convert_element_type": lambda params, a: a.astype(params["new_dtype"]),
    "concatenate": lambda params, *parts: np.concatenate(parts, params["dimension"]),
    "broadcast_in_dim": lambda params, a: np.broadcast_to(
        np.expand_dims(
            a, tuple({*range(len(params["shape"]))} - {*params["broadcast_dimensions"]})
        ),
        params["shape"],
    ),
}


def overruns(
    program: ClosedJaxpr, arguments: Sequence[_Known] | None = None
) -> Iterator[tuple[int, ...]]:
    """The shape of each array that a closed jaxpr indexes out of range."""
    jaxpr = program.jaxpr
    known = dict(zip(jaxpr.invars, arguments or [None] * len(jaxpr.invars), strict=True))
    for variable, const in zip(jaxpr.constvars, program.consts, strict=True):
        if not isinstance(const, Tracer) and str(type_of(variable).dtype).startswith(
            ("int", "bool")
        ):
            known[variable] = np.asarray(const)
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        values = [
            np.asarray(atom.val) if isinstance(atom, Literal) else known.get(atom)
            for atom in equation.invars
        ]
        if name == "jit":
            yield from overruns(equation.params["jaxpr"], values)
        elif name in _ARITHMETIC and all(value is not None for value in values):
            known[equation.outvars[0]] = np.asarray(_ARITHMETIC[name](equation.params, *values))
        for axis, start, length in _windows(equation, values):
            shape = type_of(equation.invars[0]).shape
            if start is not None and np.any((start < 0) | (start + length > shape[axis])):
                yield shape


def _windows(equation: JaxprEqn, values: list[_Known]) -> list[tuple[int, _Known, int]]:
    """For each axis that an equation indexes: where it starts, if known, and how much it takes."""
    name, params = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        return [(axis, values[axis + 1], n) for axis, n in enumerate(params["slice_sizes"])]
    if len(values) < 2 or values[1] is None:
        return []
    # A gather in any other mode has asked for clipping or filling.
    if name == "gather" and params["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        axes = params["dimension_numbers"].start_index_map
    elif name.startswith("scatter") and params["mode"] != jax.lax.GatherScatterMode.CLIP:
        axes = params["dimension_numbers"].scatter_dims_to_operand_dims
    else:
        return []
    return [(axis, values[1][..., i], 1) for i, axis in enumerate(axes)]
