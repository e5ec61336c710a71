"""JAX's primitives of linear algebra, on arrays of nodes."""

import math
from typing import Any

import numpy as np

from .arithmetic import Rule, result_kind
from .graph import BOOL, Graph
from .scalar import Scalar, where
from .tensors import Nodes, each


def dot_work(equation: Any) -> int:
    """The number of products in a dense `dot_general`."""
    (contracted, _), _ = equation.params["dimension_numbers"]
    length = math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
    return length * equation.outvars[0].aval.size


def _dot(graph: Graph, equation: Any, *operands: Nodes) -> Nodes:
    kind = result_kind(equation)
    zero = graph.constant(0, kind)
    times, plus = ("and", "or") if kind == BOOL else ("mul", "add")
    sides = []
    for nodes, summed, batch in zip(operands, *equation.params["dimension_numbers"], strict=True):
        nodes = each(lambda node: graph.cast("convert", node, kind), nodes)
        free = [axis for axis in range(nodes.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(nodes.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        sides.append(nodes.transpose(*batch, *free, *summed).reshape(sizes).tolist())
    results, apply = [], graph.apply
    for left, right in zip(*sides, strict=True):
        for row in left:
            entries = [(k, a) for k, a in enumerate(row) if a != zero]
            for column in right:
                total = zero
                for k, a in entries:
                    if column[k] != zero:
                        total = apply(plus, total, apply(times, a, column[k]))
                results.append(total)
    return np.array(results, np.int64).reshape(equation.outvars[0].aval.shape)


def _scalars(graph: Graph, matrix: Nodes) -> list[list[Scalar]]:
    return [[Scalar(graph, node) for node in row] for row in matrix.tolist()]


def _nodes(matrix: list[list[Scalar]], shape: tuple[int, ...]) -> Nodes:
    return np.array([[entry.node for entry in row] for row in matrix], np.int64).reshape(shape)


def _cholesky(graph: Graph, equation: Any, matrices: Nodes) -> Nodes:
    factors = matrices.copy()
    for index in np.ndindex(matrices.shape[:-2]):
        a = _scalars(graph, matrices[index])
        for j in range(len(a)):
            for i in range(j, len(a)):
                for k in range(j):
                    a[i][j] = a[i][j] - a[i][k] * a[j][k]
            a[j][j] = where(a[j][j] > 0, a[j][j], math.nan).apply("sqrt")
            for i in range(j + 1, len(a)):
                a[i][j], a[j][i] = a[i][j] * (1 / a[j][j]), a[j][j].like(0)
        factors[index] = _nodes(a, matrices.shape[-2:])
    return factors


def _triangular_solve(graph: Graph, equation: Any, a: Nodes, b: Nodes) -> Nodes:
    params = equation.params
    flipped = params["transpose_a"] == params["left_side"]
    a, lower = (a.mT, not params["lower"]) if flipped else (a, params["lower"])
    b = b if params["left_side"] else b.mT
    solved = b.copy()
    order = list(range(a.shape[-1]))[:: 1 if lower else -1]
    for index in np.ndindex(b.shape[:-2]):
        matrix, x = _scalars(graph, a[index]), _scalars(graph, b[index])
        for done, i in enumerate(order):
            for k in order[:done]:
                x[i] = [v - matrix[i][k] * w for v, w in zip(x[i], x[k], strict=True)]
            if not params["unit_diagonal"]:
                x[i] = [v * (1 / matrix[i][i]) for v in x[i]]
        solved[index] = _nodes(x, b.shape[-2:])
    return solved if params["left_side"] else solved.mT


RULES: dict[str, Rule] = {
    "dot_general": _dot,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
}
