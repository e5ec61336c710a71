"""Sparse LU factorisation and solves, on arrays of nodes.

The unknowns are put in block triangular form, and only the diagonal blocks are factored. For a
covariance, that parts the mean from it, and the species that act on no other from the rest. The
pivots are on the diagonal, and the next is the one that makes the fewest new entries.
I. S. Duff, A. M. Erisman and J. K. Reid, "Direct Methods for Sparse Matrices", 2nd edition, Oxford
University Press (2017), chapters 6 and 7.
"""

import functools
import graphlib
import heapq
import math
import weakref
from typing import NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from ...tracing.linear_solve import LEAST_PIVOT
from .arrays.entries import scalars
from .nodes import Graph, Unsupported
from .scalar import Scalar, where
from .tensors import Nodes

_MOST_PRODUCTS = 200_000
_CANDIDATES = 30
"""The new entries are counted for that many pivots, those with the fewest products."""

Row = dict[int, int]
"""The node in each column that is not zero."""


class _Factors(NamedTuple):
    entries: list[Row]
    blocks: list[list[int]]
    """The pivots of each, in order."""
    inverse: dict[int, int]
    """Of each pivot."""
    lower: list[Row]
    """Not divided by the pivots. It has the entries to the left of the blocks too."""
    upper: list[Row]
    """Divided by them."""


_FACTORED: weakref.WeakKeyDictionary[Graph, dict[bytes, _Factors]] = weakref.WeakKeyDictionary()


def _diagonal_blocks(rows: list[Row]) -> list[set[int]]:
    """The strongly connected sets of unknowns, each after all that it depends on."""
    from scipy.sparse import csgraph

    pattern = np.zeros((len(rows), len(rows)), bool)
    for i, row in enumerate(rows):
        pattern[i, list(row)] = True
    labels = csgraph.connected_components(pattern, connection="strong")[1]
    members = {a: set(np.flatnonzero(labels == a).tolist()) for a in np.unique(labels)}
    needs = {a: {labels[j] for i in own for j in rows[i]} - {a} for a, own in members.items()}
    return [members[a] for a in graphlib.TopologicalSorter(needs).static_order()]


def _next_pivot(left: set[int], rows: list[Row], columns: list[set[int]]) -> int:
    products = lambda k: ((len(rows[k]) - 1) * (len(columns[k]) - 1), k)
    new_entries = lambda k: sum(len(rows[k].keys() - rows[i].keys()) for i in columns[k])
    return min(heapq.nsmallest(_CANDIDATES, left, key=products), key=new_entries)


def _factor(graph: Graph, matrix: Nodes) -> _Factors:
    apply, zero = graph.apply, graph.constant(0, graph.kinds[matrix[0, 0]])
    is_entry = lambda node: node != zero and graph.values.get(node) != 0
    entries = [{j: node for j, node in enumerate(row) if is_entry(node)} for row in matrix.tolist()]
    rows = [{j: apply("stop", node) for j, node in row.items()} for row in entries]
    factors = _Factors(entries, [], {}, [{} for _ in rows], [{} for _ in rows])
    columns: list[set[int]] = [set() for _ in rows]
    products = 0
    for left in _diagonal_blocks(rows):
        for i in left:
            factors.lower[i] = {j: rows[i].pop(j) for j in list(rows[i]) if j not in left}
            for j in rows[i]:
                columns[j].add(i)
        factors.blocks.append([])
        while left:
            k = _next_pivot(left, rows, columns)
            left.remove(k)
            factors.blocks[-1].append(k)
            products += len(rows[k]) * len(columns[k])
            if products > _MOST_PRODUCTS:
                raise Unsupported("the factors of the step's Jacobian are too large for it")
            _eliminate(graph, factors, k, rows, columns, zero)
    return factors


def _eliminate(
    graph: Graph, factors: _Factors, k: int, rows: list[Row], columns: list[set[int]], zero: int
) -> None:
    apply, pivot = graph.apply, Scalar(graph, rows[k].pop(k, zero))
    inverse = where(abs(pivot) < LEAST_PIVOT, math.nan, 1 / pivot).node
    upper = {j: apply("mul", node, inverse) for j, node in rows[k].items()}
    factors.inverse[k], factors.upper[k] = inverse, upper
    for j in upper:
        columns[j].discard(k)
    for i in sorted(columns[k] - {k}):
        row = rows[i]
        factors.lower[i][k] = lead = row.pop(k)
        for j, node in upper.items():
            row[j] = apply("sub", row.get(j, zero), apply("mul", lead, node))
            columns[j].add(i)


def _less_products(graph: Graph, total: int, row: Row, vector: list[int]) -> int:
    for j, node in row.items():
        total = graph.apply("sub", total, graph.apply("mul", node, vector[j]))
    return total


def _substitute(graph: Graph, factors: _Factors, rhs: list[int]) -> list[int]:
    x = list(rhs)
    for block in factors.blocks:
        for k in block:
            rest = _less_products(graph, x[k], factors.lower[k], x)
            x[k] = graph.apply("mul", rest, factors.inverse[k])
        for k in reversed(block):
            x[k] = _less_products(graph, x[k], factors.upper[k], x)
    return x


def _solve_one(graph: Graph, matrix: Nodes, rhs: list[int]) -> list[int]:
    """The derivative is `dx = inv(A) (db - dA x)`, so none passes through the factorisation."""
    known, key = _FACTORED.setdefault(graph, {}), matrix.tobytes()
    factors = known[key] = known.get(key) or _factor(graph, matrix)
    zero = graph.constant(0, graph.kinds[rhs[0]])
    delta = lambda node: zero if node in graph.values else graph.apply("delta", node)
    x = _substitute(graph, factors, [graph.apply("stop", node) for node in rhs])
    changes = [
        _less_products(graph, delta(b), {j: delta(node) for j, node in row.items()}, x)
        for b, row in zip(rhs, factors.entries, strict=True)
    ]
    marked = functools.partial(graph.apply, "custom")
    pairs = zip(_substitute(graph, factors, changes), x, strict=True)
    return [node if node in graph.values else marked(change, node) for change, node in pairs]


def _solve(graph: Graph, equation: JaxprEqn, matrices: Nodes, _: Nodes, rhs: Nodes) -> Nodes:
    matrices = matrices.mT if equation.params["transposed"] else matrices
    matrices, rhs = scalars(graph, matrices), scalars(graph, rhs)
    solved = rhs.copy()
    for index in np.ndindex(rhs.shape[:-1] if rhs.size else (0,)):
        solved[index] = _solve_one(graph, matrices[index], rhs[index].tolist())
    return solved


RULES = {"bucy_sparse_solve": _solve}
