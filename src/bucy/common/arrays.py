"""Small helpers on arrays and pytrees that every layer shares."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float, PyTree

from ..errors import BucyError
from .types import Values

_Tree = TypeVar("_Tree")


def float_dtype() -> np.dtype:
    """The floating-point type in force: float64 only if the user has switched it on."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_known_zero(array: Array) -> bool:
    return not is_traced(array) and not np.asarray(array).any()


class Hint:
    """A static guess about a module's arrays, which outlives their tracing.

    All hints are equal, so that modules still stack. The arrays may have changed since, so a hint
    may choose among programs only if each of them is right for any arrays.
    """

    def __init__(self, holds: bool):
        self.holds = holds

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hint)

    def __hash__(self) -> int:
        return 0


def real_array(value: PyTree, name: str, error: type[BucyError]) -> Array | np.ndarray:
    """`value` as a float64 NumPy array, which can be checked, or as a tracer, which cannot."""
    try:
        if is_traced(value):
            array = jnp.asarray(value)
            kind = array.dtype.kind
        else:
            if np.ma.isMaskedArray(value):
                value = np.ma.filled(value.astype(np.float64), np.nan)
            array = np.asarray(value)
            kind = array.dtype.kind
        if kind in "cMm" or value is None:
            raise TypeError(f"its type is {'None' if value is None else array.dtype}")
        return array.astype(float_dtype() if isinstance(array, Tracer) else np.float64)
    except (TypeError, ValueError) as cause:
        raise error(f"{name} must be a number or an array of real numbers: {cause}.") from None


def to_device(array: Values) -> Float[Array, "..."]:
    """An array of the type in force. It stays concrete inside a trace, if it was."""
    if isinstance(array, Tracer):
        return jnp.asarray(array, float_dtype())
    # NaN marks a missing value.
    with jax.ensure_compile_time_eval(), jax.debug_nans(False):
        return jnp.asarray(np.asarray(array, float_dtype()))


def cast_floats(tree: PyTree) -> PyTree:
    """Bring every floating-point leaf to the type in force."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, float_dtype()) if eqx.is_inexact_array(leaf) else leaf, tree
    )


def safe_root(value: Array) -> Array:
    """A square root that is zero, with a zero derivative, at zero and below."""
    return jnp.where(value <= 0, 0, jnp.sqrt(jnp.where(value <= 0, 1, value)))


def reciprocal(value: Array) -> Array:
    """`1 / value`, with a derivative in any units.

    JAX differentiates a quotient through `value**-2`, which soon leaves the range of float32.
    """
    return _reciprocal(value) if value.dtype == np.float32 else 1 / value


@jax.custom_jvp
def _reciprocal(value: Array) -> Array:
    return 1 / value


@_reciprocal.defjvp
def _(point: tuple[Array], change: tuple[Array]) -> tuple[Array, Array]:
    inverse = _reciprocal(*point)
    return inverse, -(change[0] * inverse) * inverse


def compensated_sum(
    total: Array, rounding: Array | None, term: Array
) -> tuple[Array, Array | None]:
    """Kahan's sum: the new total, and what it has gained by rounding. With None, a plain sum."""
    if rounding is None:
        return total + term, None
    term = term - rounding
    summed = total + term
    return summed, (summed - total) - term


def select(condition: Array, chosen: _Tree, other: _Tree) -> _Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def stack_trees(trees: list[PyTree]) -> PyTree:
    """One pytree with a leading batch axis, for `jax.vmap`."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


class Boxed(eqx.Module):
    """Any pytree, stored so that only its arrays are leaves.

    Functions and networks hold leaves that are not arrays. Boxing them lets a model pass through
    plain `jax.jit` and `jax.vmap`.
    """

    arrays: tuple[Array, ...]
    others: tuple[object, ...] = eqx.field(static=True)
    structure: PyTree = eqx.field(static=True)

    def __init__(self, tree: PyTree):
        leaves, self.structure = jax.tree.flatten(tree)
        self.arrays = tuple(leaf for leaf in leaves if eqx.is_array(leaf))
        self.others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)

    def open(self) -> PyTree:
        arrays = iter(self.arrays)
        leaves = [next(arrays) if other is None else other for other in self.others]
        return jax.tree.unflatten(self.structure, leaves)

    def __reduce__(self) -> tuple[Callable[..., "Boxed"], tuple[object, ...]]:
        # The structure of an equinox module holds markers that a copy would not be equal to.
        leaves = [0 if other is None else other for other in self.others]
        fields = {name: value for name, value in vars(self).items() if name != "structure"}
        return _reboxed, (type(self), jax.tree.unflatten(self.structure, leaves), fields)


def _reboxed(kind: type[Boxed], like: PyTree, fields: dict[str, object]) -> Boxed:
    return replace_fields(object.__new__(kind), structure=jax.tree.structure(like), **fields)


def replace_fields(module: Any, **fields: Any) -> Any:
    """A copy of an equinox module with some fields replaced, static ones included."""
    copy = object.__new__(type(module))
    copy.__dict__.update(module.__dict__)
    copy.__dict__.update(fields)
    return copy


def listing(names: Iterable[object]) -> str:
    """Names for a message."""
    return ", ".join(map(str, names)) or "(none)"
