"""Arrays of node numbers. NumPy moves them about, and these functions compute with them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .nodes import Graph, kind_of
from .scalar import Scalar

Nodes = np.ndarray


def each(function: Callable[..., int], *arrays: Any) -> Nodes:
    """Apply a function of nodes, with broadcasting."""
    shaped = np.broadcast_arrays(*arrays)
    results = list(map(function, *(array.ravel().tolist() for array in shaped)))
    return np.array(results, np.int64).reshape(shaped[0].shape)


def applied(graph: Graph, op: str, *arrays: Any) -> Nodes:
    return each(functools.partial(graph.apply, op), *arrays)


def formula(graph: Graph, function: Callable[..., Scalar], *arrays: Any) -> Nodes:
    """Apply a function of `Scalar`s."""
    return each(lambda *nodes: function(*(Scalar(graph, node) for node in nodes)).node, *arrays)


def constants(graph: Graph, values: Any, dtype: Any) -> Nodes:
    kind, values = kind_of(dtype), np.asarray(values, dtype)
    distinct, index = np.unique(values.reshape(-1).view(f"u{values.itemsize}"), return_inverse=True)
    nodes = [graph.constant(value, kind) for value in distinct.view(dtype)]
    return np.array(nodes, np.int64)[index].reshape(values.shape)


def numbers(graph: Graph, nodes: Nodes, dtype: Any) -> np.ndarray | None:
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
    nodes = [node for node in nodes if node != identity]
    step = functools.partial(graph.apply, op)
    if len(nodes) >= 12:
        nodes = [functools.reduce(step, nodes[i::4]) for i in range(4)]
    return functools.reduce(step, nodes) if nodes else identity
