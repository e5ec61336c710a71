"""A matrix product as a loop: by tiles if it is dense, and else over its non-zero terms."""

import numpy as np

from ..nodes import Graph
from ..tensors import applied
from .entries import SHORTEST, Nodes, array_of, entries_of, filled, side_by_side, summed
from .routines import Product

NARROWEST = 4
"""The columns that fill a vector register."""
_DENSE = 0.25
"""With this share of the terms, it is faster to take them all."""


def product(graph: Graph, left: Nodes, right: Nodes) -> Nodes:
    kind = graph.kind(left.flat[0])
    zero = graph.constant(0, kind)
    results = np.full((len(left), right.shape[1]), zero, np.int64)
    in_left, in_right = left != zero, right != zero
    inner = in_left.any(axis=0) & in_right.any(axis=1)
    rows, columns = in_left[:, inner].any(axis=1), in_right[inner].any(axis=0)
    if inner.any():
        left, right = left[rows][:, inner], right[inner][:, columns]
        results[np.ix_(rows, columns)] = _product(graph, left, right, zero)
    return results


def _product(graph: Graph, left: Nodes, right: Nodes, zero: int) -> Nodes:
    (rows, inner), columns = left.shape, right.shape[1]
    in_left, in_right = left != zero, right != zero
    terms = int(in_left.sum(axis=0) @ in_right.sum(axis=1))
    if inner == 1:
        return applied(graph, "mul", left, right)
    # A matrix that picks rows or columns, or scales them, needs no sum.
    if in_left.sum() == rows:
        picked = in_left.argmax(axis=1)
        return applied(graph, "mul", left[np.arange(rows), picked][:, None], right[picked])
    if in_right.sum() == columns:
        return _product(graph, right.T, left.T, zero).T
    is_dense = terms >= _DENSE * rows * inner * columns and terms >= 4 * SHORTEST
    if is_dense and max(rows, columns) >= NARROWEST and graph.kinds[zero][0] == "f":
        if columns < min(rows, 2 * NARROWEST):
            dense = _dense(graph, right.T, left.T).T
        else:
            dense = _dense(graph, left, right)
        if in_left.all() or in_right.all():
            return dense
        return np.where(in_left.astype(np.float32) @ in_right.astype(np.float32), dense, zero)
    if terms / in_left.sum() < terms / in_right.sum():
        return _sparse(graph, right.T, left.T, zero).T
    return _sparse(graph, left, right, zero)


def _dense(graph: Graph, left: Nodes, right: Nodes) -> Nodes:
    (rows, inner), columns = left.shape, right.shape[1]
    transposed = bool((np.diff(left, axis=0) == 1).sum() > (np.diff(left, axis=1) == 1).sum())
    sides = (left.T if transposed else left, right)
    operands = [filled(graph, array_of(graph, side), side.size) for side in sides]
    node = graph.call(Product(rows, inner, columns, transposed), *operands)
    return entries_of(graph, node, rows * columns).reshape(rows, columns)


def _sparse(graph: Graph, left: Nodes, right: Nodes, zero: int) -> Nodes:
    """Each entry on the left scales a row on the right."""
    (row, inner), (_, column) = (left != zero).nonzero(), (right != zero).nonzero()
    lengths = (right != zero).sum(axis=1)
    counts, starts = lengths[inner], (np.cumsum(lengths) - lengths)[inner]
    graph.check_size(entries=int(counts.sum()))
    of_left = np.repeat(np.arange(len(row)), counts)
    of_right = np.arange(len(of_left)) + (starts - np.cumsum(counts) + counts)[of_left]
    a, b = left[left != zero], right[right != zero]
    if len(of_left) < 4 * SHORTEST:
        terms = applied(graph, "mul", a[of_left], b[of_right])
    else:
        factors = (side_by_side(graph, a)[of_left], side_by_side(graph, b)[of_right])
        node = graph.apply("mul", *(array_of(graph, nodes) for nodes in factors))
        terms = entries_of(graph, node, len(of_left))
    shape = len(left), right.shape[1]
    targets = row[of_left] * shape[1] + column[of_right]
    return summed(graph, terms, targets, shape[0] * shape[1]).reshape(shape)
