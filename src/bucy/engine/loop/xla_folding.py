"""Primitives on small constants, evaluated in NumPy, since running one in JAX costs a compilation.

These are the ones that lead to a loop's counter, an index, or the slope of a linear function.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from ..tracing.jaxprs import type_of

MOST_FOLDED = 2**14
"""Entries of a constant."""


def is_foldable(aval: object) -> bool:
    dtype = getattr(aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf" and aval.size <= MOST_FOLDED  # type: ignore


def folded(equation: JaxprEqn, operands: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """The results of an equation, or None if they are left to XLA."""
    name, types = equation.primitive.name, [type_of(variable) for variable in equation.outvars]
    if not all(map(is_foldable, types)):
        return None
    # A newer JAX may rename a primitive's parameters, and XLA can still run the equation.
    with np.errstate(all="ignore"), contextlib.suppress(KeyError):
        if name in _ELEMENTWISE:
            results = _ELEMENTWISE[name](*operands)
        elif name in _SHAPED:
            results = _SHAPED[name](equation.params, types[0].shape, *operands)
        else:
            return None
        if results is None:
            return None
        results = results if equation.primitive.multiple_results else [results]
        return [np.asarray(a).astype(t.dtype) for a, t in zip(results, types, strict=True)]
    return None


def gathered_from(params: dict, shape: Sequence[int], starts: np.ndarray) -> np.ndarray | None:
    """The flat position in its operand of each entry of a gather, if all are within bounds."""
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    if numbers.operand_batching_dims or not starts.size or 0 in sizes:
        return None
    kept = [axis for axis in range(len(shape)) if axis not in numbers.collapsed_slice_dims]
    offsets = np.indices(sizes).reshape(len(shape), *(sizes[axis] for axis in kept))
    batch = starts.ndim - 1
    index = list(offsets)
    for column, axis in enumerate(numbers.start_index_map):
        index[axis] = index[axis] + starts[..., column].reshape(
            starts.shape[:-1] + (1,) * len(kept)
        )
    if any(((i < 0) | (i >= size)).any() for i, size in zip(index, shape, strict=True)):
        return None
    flat = np.asarray(np.ravel_multi_index(np.broadcast_arrays(*index), tuple(shape)))
    return np.moveaxis(flat, range(batch, batch + len(kept)), numbers.offset_dims)


def _gather(params: dict, _: object, array: np.ndarray, starts: np.ndarray) -> np.ndarray | None:
    sources = gathered_from(params, array.shape, starts)
    return None if sources is None else array.ravel()[sources]


def _broadcast(params: dict, shape: Sequence[int], array: np.ndarray) -> np.ndarray:
    kept = params["broadcast_dimensions"]
    added = [axis for axis in range(len(shape)) if axis not in kept]
    return np.broadcast_to(np.expand_dims(array.transpose(np.argsort(kept)), added), shape)


def _dynamic_slice(_: dict, shape: Sequence[int], array: np.ndarray, *at: np.ndarray) -> np.ndarray:
    firsts = np.clip(np.array(at, np.int64), 0, np.subtract(array.shape, shape))
    return array[tuple(map(slice, firsts, firsts + shape))]


def _slice(params: dict, shape: Sequence[int], array: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * len(shape)
    return array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _convert(params: dict, _: object, array: np.ndarray) -> np.ndarray | None:
    # XLA saturates where a float is too large for an integer, and NumPy does not.
    is_risky = array.dtype.kind == "f" and jax.numpy.issubdtype(params["new_dtype"], np.integer)
    return None if is_risky else array


def _reduction(function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    return lambda params, _, array: function(array, axis=tuple(params["axes"]))


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("copy", "nonbatchable", "stop_gradient", "name", "stage"), lambda x: x),
    **dict.fromkeys(("unvmap_any", "bucy_any_lane"), np.any),
    **dict.fromkeys(("add", "add_any"), np.add),
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "abs": np.abs,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "is_finite": np.isfinite,
    "select_n": lambda which, *cases: np.select(
        [which == k for k in range(len(cases))], cases, cases[0]
    ),
    "bucy_is_unrolled": lambda: np.False_,
    "bucy_is_always": lambda flag: flag,
}
_SHAPED: dict[str, Callable[..., Any]] = {
    "convert_element_type": _convert,
    "broadcast_in_dim": _broadcast,
    "dynamic_slice": _dynamic_slice,
    "slice": _slice,
    "gather": _gather,
    "iota": lambda params, shape: np.indices(shape)[params["dimension"]],
    "squeeze": lambda _, shape, x: x.reshape(shape),
    "reshape": lambda params, shape, x: None if params["dimensions"] else x.reshape(shape),
    "transpose": lambda params, _, x: x.transpose(params["permutation"]),
    "concatenate": lambda params, _, *xs: np.concatenate(xs, params["dimension"]),
    "stack": lambda params, _, *xs: np.stack(xs, params["axis"]),
    "split": lambda params, _, x: np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"]),
    "argmax": lambda params, _, x: np.argmax(x, *params["axes"]),
    "reduce_sum": _reduction(np.sum),
    "reduce_or": _reduction(np.any),
    "reduce_and": _reduction(np.all),
}
