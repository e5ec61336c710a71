"""Factorisations and triangular solves of large matrices, by operations on rows and blocks.

Halving a matrix puts nearly all the work into products. F. G. Gustavson, "Recursion leads to
automatic variable blocking for dense linear-algebra algorithms", IBM Journal of Research and
Development 41 (1997), 737-755.
"""

from collections.abc import Callable

import numpy as np

from ..nodes import Graph
from ..scalar import where
from ..tensors import applied, constants, formula, reduced
from .entries import Nodes
from .products import product

_SMALLEST = 6
"""The order of a block that is not halved."""


def solve_lower(graph: Graph, matrix: Nodes, rhs: Nodes, unit_diagonal: bool) -> Nodes:
    """Forward substitution, for the columns of `rhs`."""
    if graph.has_loops and len(matrix) > _SMALLEST:
        k = len(matrix) // 2
        top = solve_lower(graph, matrix[:k, :k], rhs[:k], unit_diagonal)
        rest = applied(graph, "sub", rhs[k:], product(graph, matrix[k:, :k], top))
        return np.vstack([top, solve_lower(graph, matrix[k:, k:], rest, unit_diagonal)])
    x = rhs.copy()
    for i in range(len(matrix)):
        for k in range(i):
            x[i] = applied(graph, "sub", x[i], applied(graph, "mul", matrix[i, k], x[k]))
        if not unit_diagonal:
            x[i] = applied(graph, "mul", x[i], formula(graph, lambda d: 1 / d, matrix[i, i]))
    return x


def cholesky(graph: Graph, matrix: Nodes, of_block: Callable[[Nodes], Nodes]) -> Nodes:
    """`of_block` factors a small matrix. Only the lower triangle is read."""
    if not graph.has_loops or len(matrix) <= _SMALLEST:
        return of_block(matrix)
    k = len(matrix) // 2
    factor = np.full(matrix.shape, graph.constant(0, graph.kind(matrix[0, 0])))
    factor[:k, :k] = cholesky(graph, matrix[:k, :k], of_block)
    side = solve_lower(graph, factor[:k, :k], matrix[k:, :k].T, unit_diagonal=False)
    rest = applied(graph, "sub", matrix[k:, k:], product(graph, side.T, side))
    factor[k:, :k], factor[k:, k:] = side.T, cholesky(graph, rest, of_block)
    return factor


def lu(
    graph: Graph, matrix: Nodes, position_of_greatest: Callable[[Nodes], int]
) -> tuple[Nodes, Nodes, Nodes]:
    """The factors, the pivots and the permutation, by partial pivoting."""
    kind, count = graph.kind(matrix.flat[0]), len(matrix)
    zero, steps = graph.constant(0, kind), min(matrix.shape)
    # Each row carries its first position along, which gives the permutation.
    rows = np.column_stack([matrix, constants(graph, np.arange(count), np.dtype(kind))])
    pivots, positions = [], constants(graph, np.arange(count), np.dtype("i4"))
    for j in range(steps):
        place = position_of_greatest(applied(graph, "abs", rows[j:, j]))
        pivots.append(graph.apply("add", place, int(positions[j])))
        is_pivot = applied(graph, "eq", positions[: count - j], place)[:, None]
        best = reduced(graph, "add", applied(graph, "select", is_pivot, rows[j:], zero).T, zero)
        below = applied(graph, "select", is_pivot[1:], rows[j], rows[j + 1 :])
        inverse = formula(graph, lambda d: 1 / where(d.equals(0), 1, d), best[j])
        below[:, j] = applied(graph, "mul", below[:, j], inverse)
        change = applied(graph, "mul", below[:, j, None], best[j + 1 : -1])
        below[:, j + 1 : -1] = applied(graph, "sub", below[:, j + 1 : -1], change)
        rows[j], rows[j + 1 :] = best, below
    return rows[:, :-1], np.array(pivots), formula(graph, lambda k: k.convert("i4"), rows[:, -1])
