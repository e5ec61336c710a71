"""Which entries of a linear or bilinear operation's result can differ from zero.

A pattern is a Boolean array with a leading axis over monomials. The usual operations are written
in NumPy, because running one in JAX costs a compilation.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from ..jaxprs import apply, eagerly, type_of
from .constants import Constant

_ALL = slice(None)

LINEAR: dict[str, slice] = {
    **dict.fromkeys(
        "add add_any sub neg copy copy_p convert_element_type reduce_precision real conj name "
        "device_put sharding_constraint optimization_barrier slice squeeze reshape transpose rev "
        "broadcast_in_dim concatenate stack unstack split tile pad reduce_sum cumsum "
        "reduce_window_sum".split(),
        _ALL,
    ),
    **dict.fromkeys(("gather", "dynamic_slice"), slice(1)),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), slice(0, 3, 2)),
    **dict.fromkeys(("select_n", "triangular_solve"), slice(1, None)),
    "dynamic_update_slice": slice(2),
    "custom_linear_solve": slice(-1, None),
}
"""For each linear primitive, the operands in which it is linear."""

ELEMENTWISE = frozenset(
    "add add_any sub neg copy copy_p convert_element_type reduce_precision real conj name "
    "sharding_constraint select_n".split()
)
_DENSE = frozenset(("triangular_solve", "custom_linear_solve", "scatter-sub"))


def linear_patterns(
    equation: JaxprEqn, operands: Sequence[np.ndarray | Constant]
) -> list[np.ndarray]:
    """The patterns of the results, given patterns for the linear operands."""
    name = equation.primitive.name
    patterns = [operand for operand in operands if isinstance(operand, np.ndarray)]
    others = [operand for operand in operands if isinstance(operand, Constant)]
    count = len(patterns[0])
    shapes = [(count, *type_of(variable).shape) for variable in equation.outvars]
    known = all(other.is_known for other in others)
    if name == "select_n" and known:
        return [np.choose(others[0].numbers().astype(int), patterns)]
    if name in ELEMENTWISE:
        return [np.logical_or.reduce([_spread(pattern, shapes[0]) for pattern in patterns])]
    if name in _IN_NUMPY and equation.params.get("dimensions" * (name == "reshape")) is None:
        results = _IN_NUMPY[name](patterns, equation.params, shapes[0])
        return [
            np.asarray(result).reshape(shape) for result, shape in zip(results, shapes, strict=True)
        ]
    flat = np.concatenate([pattern.reshape(count, -1) for pattern in patterns], axis=1)
    anywhere = np.asarray(flat.any(axis=1))
    if name in _DENSE or not known or (anywhere == flat.all(axis=1)).all():
        return [_spread(anywhere, shape) for shape in shapes]
    arrays = [
        operand.numbers()
        if isinstance(operand, Constant)
        else operand.astype(type_of(variable).dtype)
        for operand, variable in zip(operands, equation.invars, strict=True)
    ]
    axes = [None if isinstance(operand, Constant) else 0 for operand in operands]
    results = eagerly(jax.vmap(lambda *a: apply(equation, *a), tuple(axes)), *arrays)
    return [np.asarray(result) != 0 for result in results]


def bilinear_pattern(equation: JaxprEqn, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The pattern of a `dot_general` or a convolution, for each pair of patterns."""
    if equation.primitive.name != "dot_general":
        both = left.reshape(len(left), -1).any(axis=1) & right.reshape(len(left), -1).any(axis=1)
        return _spread(np.asarray(both), (len(left), *type_of(equation.outvars[0]).shape))
    summed, batch = equation.params["dimension_numbers"]
    first = list(range(1, left.ndim))
    second = list(range(left.ndim, left.ndim + right.ndim - 1))
    for i, j in zip((*summed[0], *batch[0]), (*summed[1], *batch[1]), strict=True):
        second[j] = first[i]
    result = [first[i] for i in batch[0]]
    result += [axis for axis in first + second if (axis in first) != (axis in second)]
    return np.einsum(left, [0, *first], right, [0, *second], [0, *result])


def _spread(pattern: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    padding = (1,) * (len(shape) - pattern.ndim)
    return np.broadcast_to(pattern.reshape(pattern.shape + padding), shape)


def _slice(patterns: list[np.ndarray], params: dict, shape: Sequence[int]) -> list[np.ndarray]:
    starts = params["start_indices"]
    strides = params["strides"] or (1,) * len(starts)
    return [patterns[0][(_ALL, *map(slice, starts, params["limit_indices"], strides))]]


def _broadcast(patterns: list[np.ndarray], params: dict, shape: Sequence[int]) -> list[np.ndarray]:
    new = [axis for axis in range(1, len(shape)) if axis - 1 not in params["broadcast_dimensions"]]
    return [np.broadcast_to(np.expand_dims(patterns[0], new), shape)]


def _shifted(axes: Sequence[int]) -> tuple[int, ...]:
    return tuple(axis + 1 for axis in axes)


_IN_NUMPY: dict[
    str, Callable[[list[np.ndarray], dict, Sequence[int]], Sequence[np.ndarray | np.bool_]]
] = {
    "slice": _slice,
    "broadcast_in_dim": _broadcast,
    "squeeze": lambda a, params, shape: a,
    "reshape": lambda a, params, shape: a,
    "transpose": lambda a, params, shape: [a[0].transpose(0, *_shifted(params["permutation"]))],
    "rev": lambda a, params, shape: [np.flip(a[0], _shifted(params["dimensions"]))],
    "concatenate": lambda a, params, shape: [np.concatenate(a, params["dimension"] + 1)],
    "stack": lambda a, params, shape: [np.stack(a, params["axis"] + 1)],
    "unstack": lambda a, params, shape: list(np.moveaxis(a[0], params["axis"] + 1, 0)),
    "reduce_sum": lambda a, params, shape: [a[0].any(axis=_shifted(params["axes"]))],
}
