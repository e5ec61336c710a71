"""JAX's primitives of linear algebra and sorting, on arrays of nodes."""

import collections
import math
from collections.abc import Iterator, Sequence

import numpy as np
from jax.extend.core import JaxprEqn

from ...tracing.jaxprs import type_of
from .arithmetic import Rule, converted, position, result_kind
from .arrays import factors
from .arrays.entries import SHORTEST, scalars
from .arrays.products import product
from .nodes import BOOL, Graph, Unsupported
from .scalar import Scalar, where
from .tensors import Nodes, applied, is_looped, reduced


def _dot(graph: Graph, equation: JaxprEqn, *operands: Nodes) -> Nodes:
    """Only the products of two entries that are not zero are visited."""
    kind = result_kind(equation)
    zero = graph.constant(0, kind)
    times, plus = ("and", "or") if kind == BOOL else ("mul", "add")
    left, right = _as_matrices(equation, [converted(graph, equation, nodes) for nodes in operands])
    results, apply = np.full((*left.shape[:2], right.shape[1]), zero), graph.apply
    if kind != BOOL and is_looped(graph, left.size * right.shape[1] // 4):
        return _looped_dot(graph, left, right).reshape(type_of(equation.outvars[0]).shape)
    left, right = scalars(graph, left), scalars(graph, right)
    for rows, columns, result in zip(left, right, results, strict=True):
        partners = [_entries(line, zero) for line in columns.T]
        for row, target in zip(rows, result, strict=True):
            terms: dict[int, list[tuple[int, int]]] = collections.defaultdict(list)
            for k, a in _entries(row, zero):
                for j, b in partners[k]:
                    terms[j].append((a, b))
            for j in sorted(terms):
                total = apply(times, *terms[j][0])
                for a, b in terms[j][1:]:
                    total = apply(plus, total, apply(times, a, b))
                target[j] = total
    return results.reshape(type_of(equation.outvars[0]).shape)


def _looped_dot(graph: Graph, left: Nodes, right: Nodes) -> Nodes:
    if len(left) > 1 and left[0].size * right.shape[1] < SHORTEST * len(left):
        # Many small products are one loop over the batch.
        terms = applied(graph, "mul", left[:, :, None], right[:, None])
        return reduced(graph, "add", terms, graph.constant(0, graph.kind(left.flat[0])))
    return np.stack([product(graph, a, b.T) for a, b in zip(left, right, strict=True)])


def _as_matrices(equation: JaxprEqn, operands: Sequence[Nodes]) -> Iterator[Nodes]:
    """Each side of a product, with one axis for the batch, one that is free and one summed."""
    for nodes, summed, batch in zip(operands, *equation.params["dimension_numbers"], strict=True):
        free = [axis for axis in range(nodes.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(nodes.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        yield nodes.transpose(*batch, *free, *summed).reshape(sizes)


def _entries(line: Nodes, zero: int) -> list[tuple[int, int]]:
    (places,) = (line != zero).nonzero()
    return list(zip(places.tolist(), line[places].tolist(), strict=True))


def _scalars(graph: Graph, matrix: Nodes) -> list[list[Scalar]]:
    return [[Scalar(graph, node) for node in row] for row in scalars(graph, matrix).tolist()]


def _nodes(matrix: list[list[Scalar]], shape: tuple[int, ...]) -> Nodes:
    return np.array([[entry.node for entry in row] for row in matrix], np.int64).reshape(shape)


def _cholesky(graph: Graph, equation: JaxprEqn, matrices: Nodes) -> Nodes:
    def of_block(matrix: Nodes) -> Nodes:
        a = _scalars(graph, matrix)
        for j in range(len(a)):
            for i in range(j, len(a)):
                for k in range(j):
                    a[i][j] = a[i][j] - a[i][k] * a[j][k]
            a[j][j] = where(a[j][j] > 0, a[j][j], math.nan).apply("sqrt")
            for i in range(j + 1, len(a)):
                a[i][j], a[j][i] = a[i][j] * (1 / a[j][j]), a[j][j].like(0)
        return _nodes(a, matrix.shape)

    results = matrices.copy()
    for index in np.ndindex(matrices.shape[:-2]):
        results[index] = factors.cholesky(graph, matrices[index], of_block)
    return results


def _triangular_solve(graph: Graph, equation: JaxprEqn, a: Nodes, b: Nodes) -> Nodes:
    params = equation.params
    flipped = params["transpose_a"] == params["left_side"]
    a, lower = (a.mT, not params["lower"]) if flipped else (a, params["lower"])
    b = b if params["left_side"] else b.mT
    solved = b.copy()
    order = slice(None, None, 1 if lower else -1)
    for index in np.ndindex(b.shape[:-2] if b.size else (0,)):
        matrix, rhs = a[index][order, order], b[index][order]
        solved[index] = factors.solve_lower(graph, matrix, rhs, params["unit_diagonal"])[order]
    return solved if params["left_side"] else solved.mT


def _lu(graph: Graph, equation: JaxprEqn, matrices: Nodes) -> list[Nodes]:
    """Partial pivoting. Each row carries its first position along, which gives the permutation."""
    results = [np.empty(type_of(variable).shape, np.int64) for variable in equation.outvars]
    number = lambda k: Scalar(graph, graph.constant(k, "i4"))
    for index in np.ndindex(matrices.shape[:-2]):
        if is_looped(graph, matrices[index].size // 4):
            greatest = lambda column: int(position(graph, column, "i4", largest=True))
            for k, part in enumerate(factors.lu(graph, matrices[index], greatest)):
                results[k][index] = part
            continue
        rows = [[*row, number(k)] for k, row in enumerate(_scalars(graph, matrices[index]))]
        pivots = []
        for j in range(min(matrices.shape[-2:])):
            best, pivot = rows[j], number(j)
            for i in range(j + 1, len(rows)):
                better = abs(rows[i][j]) > abs(best[j])
                best, pivot = _either(better, rows[i], best), where(better, i, pivot)
            for i in range(j + 1, len(rows)):
                row = _either(pivot.equals(i), rows[j], rows[i])
                factor = row[j] * (1 / where(best[j].equals(0), 1, best[j]))
                rest = [
                    v - factor * w for v, w in zip(row[j + 1 : -1], best[j + 1 : -1], strict=True)
                ]
                rows[i] = [*row[:j], factor, *rest, row[-1]]
            rows[j] = best
            pivots.append(pivot.node)
        results[0][index] = _nodes([row[:-1] for row in rows], matrices.shape[-2:])
        results[1][index], results[2][index] = pivots, [row[-1].node for row in rows]
    return results


def _either(condition: Scalar, chosen: list[Scalar], other: list[Scalar]) -> list[Scalar]:
    return [where(condition, a, b) for a, b in zip(chosen, other, strict=True)]


def _sort(graph: Graph, equation: JaxprEqn, *operands: Nodes) -> list[Nodes]:
    """Exchanges of neighbours, which keep ties in order. NaN goes last."""
    if equation.params["num_keys"] != 1 or graph.kind(operands[0].flat[0]) == BOOL:
        raise Unsupported("it sorts only by one numeric key")
    axis = equation.params["dimension"]
    table = np.stack([np.moveaxis(nodes, axis, -1) for nodes in operands], -1)
    for index in np.ndindex(table.shape[:-2]):
        graph.check_size(table[index].size * len(table[index]) // 2)
        rows = _scalars(graph, table[index])
        for sweep in range(len(rows)):
            for i in range(sweep % 2, len(rows) - 1, 2):
                a, b = rows[i], rows[i + 1]
                swap = ~(a[0] <= b[0]) & b[0].equals(b[0])
                rows[i], rows[i + 1] = _either(swap, b, a), _either(swap, a, b)
        table[index] = _nodes(rows, table.shape[-2:])
    return [np.moveaxis(table[..., k], -1, axis) for k in range(len(operands))]


def work_of(graph: Graph, equation: JaxprEqn, operands: Sequence[Nodes]) -> int:
    """Roughly how many scalar operations an equation takes, beyond one for each result."""
    name = equation.primitive.name
    if name == "dot_general":
        zero = graph.constant(0, result_kind(equation))
        left, right = ((side != zero).sum(axis=1) for side in _as_matrices(equation, operands))
        return 10 * int((left * right).sum())
    if name in RULES:
        return 4 * max(type_of(equation.invars[0]).shape) * type_of(equation.outvars[0]).size
    return 0


RULES: dict[str, Rule] = {
    "dot_general": _dot,
    "cholesky": _cholesky,
    "lu": _lu,
    "sort": _sort,
    "triangular_solve": _triangular_solve,
}
