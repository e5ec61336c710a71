"""Arrays of node numbers. NumPy moves them about, and these functions compute with them."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from jax.typing import ArrayLike, DTypeLike

from .nodes import Graph, kind_of
from .scalar import Scalar

Nodes = np.ndarray

_LARGE = 48
_KEEP_ZEROS = dict.fromkeys(("add", "sub", "mul", "neg", "stop"), 0) | {"select": 1, "gate": 1}
"""The operations that give zero if their arguments from this one on are zero."""


def each(function: Callable[..., int], *arrays: Nodes | int) -> Nodes:
    """Apply a function of nodes, with broadcasting."""
    return _mapped(function, np.broadcast_arrays(*arrays))


def applied(graph: Graph, op: str, *arrays: Nodes | int) -> Nodes:
    """Apply an operation of the graph. The zeros of a large array cost no call each."""
    shaped = np.broadcast_arrays(*arrays)
    step = functools.partial(graph.apply, op)
    if shaped[0].size < _LARGE or op not in _KEEP_ZEROS or not graph.drops_zeros:
        return _mapped(step, shaped)
    zero = graph.constant(0, graph.kinds[shaped[-1].flat[0]])
    present = [array != zero for array in shaped[_KEEP_ZEROS[op] :]]
    needed = functools.reduce(np.logical_and if op == "mul" else np.logical_or, present)
    results = np.full(needed.shape, zero, np.int64)
    results[needed] = _mapped(step, [array[needed] for array in shaped])
    return results


def _mapped(function: Callable[..., int], arrays: Sequence[Nodes]) -> Nodes:
    results = list(map(function, *(array.ravel().tolist() for array in arrays)))
    return np.array(results, np.int64).reshape(arrays[0].shape)


def formula(graph: Graph, function: Callable[..., Scalar], *arrays: Nodes | int) -> Nodes:
    """Apply a function of `Scalar`s."""
    return each(lambda *nodes: function(*(Scalar(graph, node) for node in nodes)).node, *arrays)


def constants(graph: Graph, values: ArrayLike, dtype: DTypeLike) -> Nodes:
    kind, values = kind_of(dtype), np.asarray(values, dtype)
    distinct, index = np.unique(values.reshape(-1).view(f"u{values.itemsize}"), return_inverse=True)
    nodes = [graph.constant(value, kind) for value in distinct.view(dtype)]
    return np.array(nodes, np.int64)[index].reshape(values.shape)


def numbers(graph: Graph, nodes: Nodes, dtype: DTypeLike) -> np.ndarray | None:
    """The values of an array, if they are all constants."""
    values = [graph.values.get(node) for node in nodes.ravel().tolist()]
    if any(value is None for value in values):
        return None
    return np.array(values, dtype).reshape(nodes.shape)


def along(nodes: Nodes, axes: Sequence[int], function: Callable[[list[int]], int]) -> Nodes:
    """Reduce some axes by a function of a list."""
    moved = np.moveaxis(nodes, axes, range(nodes.ndim - len(axes), nodes.ndim))
    shape = moved.shape[: nodes.ndim - len(axes)]
    count = int(np.prod([nodes.shape[axis] for axis in axes]))
    rows = moved.reshape(int(np.prod(shape)), count).tolist()
    return np.array([function(row) for row in rows], np.int64).reshape(shape)


def combine(graph: Graph, op: str, nodes: Sequence[int], identity: int) -> int:
    """Reduce by an associative operation, in a few chains that the processor can overlap."""
    if graph.drops_zeros:
        nodes = [node for node in nodes if node != identity]
    step = functools.partial(graph.apply, op)
    if len(nodes) >= 12:
        nodes = [functools.reduce(step, nodes[i::4]) for i in range(4)]
    return functools.reduce(step, nodes) if nodes else identity
