"""Sparse LU factorisation and solves, on arrays of nodes.

The pivots are on the diagonal, in Markowitz's order: next comes the one whose row and column have
the least product of counts. H. M. Markowitz, "The elimination form of the inverse and its
application to linear programming", Management Science 3 (1957), 255-269.
"""

import functools
import math
import weakref
from typing import NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from ...tracing.linear_solve import LEAST_PIVOT
from .nodes import Graph, Unsupported
from .scalar import Scalar, where
from .tensors import Nodes

_MOST_PRODUCTS = 200_000

Row = dict[int, int]
"""The node in each column that is not zero."""


class _Factors(NamedTuple):
    entries: list[Row]
    order: list[int]
    inverse: dict[int, int]
    """Of each pivot."""
    lower: list[Row]
    """Not divided by the pivots."""
    upper: list[Row]
    """Divided by them."""


_FACTORED: weakref.WeakKeyDictionary[Graph, dict[bytes, _Factors]] = weakref.WeakKeyDictionary()


def _factor(graph: Graph, matrix: Nodes) -> _Factors:
    apply, zero = graph.apply, graph.constant(0, graph.kinds[matrix[0, 0]])
    is_entry = lambda node: node != zero and graph.values.get(node) != 0
    entries = [{j: node for j, node in enumerate(row) if is_entry(node)} for row in matrix.tolist()]
    rows = [{j: apply("stop", node) for j, node in row.items()} for row in entries]
    columns = [{i for i, row in enumerate(rows) if j in row} for j in range(len(rows))]
    factors = _Factors(entries, [], {}, [{} for _ in rows], [{} for _ in rows])
    left, products = set(range(len(rows))), 0
    while left:
        k = min(left, key=lambda k: ((len(rows[k]) - 1) * (len(columns[k]) - 1), k))
        left.remove(k)
        pivot = Scalar(graph, rows[k].pop(k, zero))
        inverse = where(abs(pivot) < LEAST_PIVOT, math.nan, 1 / pivot).node
        upper = {j: apply("mul", node, inverse) for j, node in rows[k].items()}
        factors.order.append(k)
        factors.inverse[k], factors.upper[k] = inverse, upper
        products += len(upper) * len(columns[k])
        if products > _MOST_PRODUCTS:
            raise Unsupported("the factors of the step's Jacobian are too large for it")
        for j in upper:
            columns[j].discard(k)
        for i in sorted(columns[k] - {k}):
            row = rows[i]
            factors.lower[i][k] = lead = row.pop(k)
            for j, node in upper.items():
                row[j] = apply("sub", row.get(j, zero), apply("mul", lead, node))
                columns[j].add(i)
    return factors


def _less_products(graph: Graph, total: int, row: Row, vector: list[int]) -> int:
    for j, node in row.items():
        total = graph.apply("sub", total, graph.apply("mul", node, vector[j]))
    return total


def _substitute(graph: Graph, factors: _Factors, rhs: list[int]) -> list[int]:
    x = list(rhs)
    for k in factors.order:
        x[k] = graph.apply(
            "mul", _less_products(graph, x[k], factors.lower[k], x), factors.inverse[k]
        )
    for k in reversed(factors.order):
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
    solved = rhs.copy()
    for index in np.ndindex(rhs.shape[:-1] if rhs.size else (0,)):
        solved[index] = _solve_one(graph, matrices[index], rhs[index].tolist())
    return solved


RULES = {"bucy_sparse_solve": _solve}
