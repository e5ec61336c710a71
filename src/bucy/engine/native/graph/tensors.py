"""Arrays of node numbers. NumPy moves them about, and these functions compute with them.

In a graph that has loops, what is done to many entries is done once, to a node of them all.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from jax.typing import ArrayLike, DTypeLike

from .arrays.entries import SHORTEST, Nodes, array_of, entries_of, scalars, side_by_side, summed
from .nodes import BOOL, Graph, kind_of
from .scalar import Scalar

_LARGE = 48
_KEEP_ZEROS = dict.fromkeys(("add", "sub", "mul", "neg", "stop"), 0) | {"select": 1, "gate": 1}
"""The operations that give zero if their arguments from this one on are zero."""


def each(graph: Graph, function: Callable[..., int], *arrays: Nodes | int) -> Nodes:
    """Apply a function of nodes, with broadcasting."""
    shaped = np.broadcast_arrays(*arrays)
    if not is_looped(graph, shaped[0].size):
        return _mapped(graph, function, shaped)
    return _completed(graph, function, shaped, np.full(shaped[0].shape, -1))


def applied(graph: Graph, op: str, *arrays: Nodes | int) -> Nodes:
    """Apply an operation of the graph. The zeros of a large array cost no call each."""
    shaped = np.broadcast_arrays(*arrays)
    step = functools.partial(graph.apply, op)
    if is_looped(graph, shaped[0].size):
        return _completed(graph, step, shaped, _evident(graph, op, shaped))
    if shaped[0].size < _LARGE or op not in _KEEP_ZEROS or not graph.drops_zeros:
        return _mapped(graph, step, shaped)
    zero = graph.constant(0, graph.kinds[shaped[-1].flat[0]])
    present = [array != zero for array in shaped[_KEEP_ZEROS[op] :]]
    needed = functools.reduce(np.logical_and if op == "mul" else np.logical_or, present)
    results = np.full(needed.shape, zero, np.int64)
    results[needed] = _mapped(graph, step, [array[needed] for array in shaped])
    return results


def is_looped(graph: Graph, size: int) -> bool:
    return graph.has_loops and size >= SHORTEST


def _mapped(graph: Graph, function: Callable[..., int], arrays: Sequence[Nodes]) -> Nodes:
    results = list(map(function, *(scalars(graph, array).ravel().tolist() for array in arrays)))
    return np.array(results, np.int64).reshape(arrays[0].shape)


def _evident(graph: Graph, op: str, arrays: Sequence[Nodes]) -> Nodes:
    """The results that are an operand, by the graph's own rules, and -1 for the others."""
    first, last, kind = arrays[0], arrays[-1], graph.kind(arrays[-1].flat[0])
    zero, one = (graph.constant(value, kind) for value in (0, 1))
    cases: list[tuple[np.ndarray, Nodes]] = []
    if op == "select":
        yes, no = (graph.constant(value, BOOL) for value in (True, False))
        cases = [(first == yes, arrays[1]), ((first == no) | (arrays[1] == last), last)]
    elif op == "gate":
        cases = [(graph.are_constant(last), last)]
    elif (kind == BOOL and op in ("and", "or")) or (graph.drops_zeros and op in ("mul", "add")):
        neutral, absorbing = (one, zero) if op in ("and", "mul") else (zero, one)
        cases = [(first == neutral, last), (last == neutral, first)]
        cases += [(side == absorbing, side) for side in arrays if op != "add"]
    elif graph.drops_zeros and op == "sub":
        cases = [(last == zero, first)]
    elif graph.drops_zeros and op == "div" and kind[0] == "f":
        cases = [((first == zero) & ~graph.are_constant(last), first)]
    results = np.full(last.shape, -1)
    for holds, operand in cases:
        np.copyto(results, operand, where=holds)
    return results


def _completed(
    graph: Graph, function: Callable[..., int], arrays: Sequence[Nodes], results: Nodes
) -> Nodes:
    """Fill in the results that are -1. Constants are folded, and the rest is one loop."""
    fixed = results < 0
    for array in arrays:
        if fixed.any():
            fixed &= graph.are_constant(array)
    if fixed.any():
        operands = [array[fixed] for array in arrays]
        keys = operands[0]
        for k, operand in enumerate(operands[1:]):
            # Ranks keep the keys within 64 bits.
            keys = np.unique(keys, return_inverse=True)[1] if k else keys
            keys = keys * len(graph.ops) + operand
        _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
        results[fixed] = _mapped(graph, function, [nodes[firsts] for nodes in operands])[places]
    rest = results < 0
    if (count := int(rest.sum())) < SHORTEST:
        results[rest] = _mapped(graph, function, [array[rest] for array in arrays])
    else:
        operands = [array_of(graph, _compact(graph, array)[rest]) for array in arrays]
        results[rest] = entries_of(graph, function(*operands), count)
    return results


def _compact(graph: Graph, nodes: Nodes) -> Nodes:
    """What is broadcast is first put side by side."""
    own = nodes[tuple(slice(None) if stride else slice(1) for stride in nodes.strides)]
    if not 1 < own.size <= nodes.size // 4:
        return nodes
    return np.broadcast_to(side_by_side(graph, own), nodes.shape)


def formula(graph: Graph, function: Callable[..., Scalar], *arrays: Nodes | int) -> Nodes:
    """Apply a function of `Scalar`s."""
    return each(graph, lambda *nodes: function(*(Scalar(graph, n) for n in nodes)).node, *arrays)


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


def as_rows(nodes: Nodes, axes: Sequence[int]) -> Nodes:
    """These axes joined into the last."""
    moved = np.moveaxis(nodes, axes, range(nodes.ndim - len(axes), nodes.ndim))
    count = math.prod(nodes.shape[axis] for axis in axes)
    return moved.reshape((*moved.shape[: nodes.ndim - len(axes)], count))


def along(graph: Graph, rows: Nodes, function: Callable[[list[int]], int]) -> Nodes:
    """Reduce the last axis by a function of a list."""
    lists = scalars(graph, rows).reshape(math.prod(rows.shape[:-1]), rows.shape[-1]).tolist()
    return np.array([function(row) for row in lists], np.int64).reshape(rows.shape[:-1])


def reduced(graph: Graph, op: str, rows: Nodes, identity: int) -> Nodes:
    """Reduce the last axis by an associative operation."""
    if op == "add" and is_looped(graph, rows.size):
        count, terms = math.prod(rows.shape[:-1]), rows.reshape(-1, rows.shape[-1])
        targets = np.broadcast_to(np.arange(count)[:, None], terms.shape)
        # The terms are taken in the order in which they lie.
        if (np.diff(terms, axis=0) == 1).sum() > (np.diff(terms, axis=1) == 1).sum():
            terms, targets = terms.T, targets.T
        return summed(graph, terms.ravel(), targets.ravel(), count).reshape(rows.shape[:-1])
    while (half := rows.shape[-1] // 2) and is_looped(graph, rows.size // 2):
        pairs = applied(graph, op, rows[..., :half], rows[..., half : 2 * half])
        rows = np.concatenate([pairs, rows[..., 2 * half :]], -1)
    return along(graph, rows, lambda row: combine(graph, op, row, identity))


def combine(graph: Graph, op: str, nodes: Sequence[int], identity: int) -> int:
    """Reduce by an associative operation, in a few chains that the processor can overlap."""
    if graph.drops_zeros:
        nodes = [node for node in nodes if node != identity]
    step = functools.partial(graph.apply, op)
    if len(nodes) >= 12:
        nodes = [functools.reduce(step, nodes[i::4]) for i in range(4)]
    return functools.reduce(step, nodes) if nodes else identity
