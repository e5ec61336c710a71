"""IEEE's results at zero, wherever a program could tell them from the graph's.

Sparsity needs rewrites that are wrong at zero: `0 * x` to `0`, `0 / x` to `0`, `x + 0` to `x`,
`0 - x` to `-x` and `-a - b` to `-(a + b)`. They can do two kinds of harm, and each is undone here.

The sign of a zero may change. Only a few operations can see that, such as a division or `arctan2`.
Their operands are computed again without those rewrites, from a record of how each array was made.

A NaN may be lost, if `x` is not finite. So a zero that the program writes as a number, or in a
vector of numbers, is multiplied like any other. Every other zero is structural, and vanishes.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .nodes import Graph
from .scalar import Scalar, where
from .tensors import Nodes, each

Recipe = Callable[..., list[Nodes]]
"""Takes a graph and the operands."""

_SEES_SIGNS = {
    **dict.fromkeys(("atan2", "lt_to", "le_to", "eq_to"), (0, 1)),
    **dict.fromkeys(("rsqrt", "pow", "integer_pow", "bitcast_convert_type"), (0,)),
    "div": (1,),
}
"""For a primitive, the operands in which -0 and +0 may give results of different values."""
_SETS_SIGNS = frozenset(
    "abs square exp exp2 log log2 logistic cos cosh acos acosh erfc lgamma digamma polygamma "
    "cholesky lu triangular_solve".split()
)
"""Primitives whose zeros are +0, or in XLA have no particular sign."""
_SOURCES = {
    **dict.fromkeys(
        "slice dynamic_slice gather unstack convert_element_type neg".split(), slice(1)
    ),
    "select_n": slice(1, None),
    "stack": slice(None),
}
"""A result counts as written if these operands do. So does any scalar, if all its operands do."""
_DEPTH = 4
"""How far to look for proof of a sign."""


class StrictGraph(Graph):
    """Adds nodes to another graph, by only those rewrites that keep IEEE's result."""

    drops_zeros = False

    def __init__(self, graph: Graph):
        vars(self).update(vars(graph))

    def apply(self, op: str, *args: int) -> int:
        if op in self.routines:
            return super().apply(op, *args)
        key = ("strict", op, args)
        if key not in self._known:
            self._known[key] = node = self._strictly(op, args)
            self.signed.add(node)
        return self._known[key]

    def _strictly(self, op: str, args: tuple[int, ...]) -> int:
        kind, first, last = self.kinds[args[-1]], args[0], args[-1]
        if kind[0] != "f" or op not in ("add", "sub", "mul", "div", "neg", "max", "min"):
            return super().apply(op, *args)
        if first in self.values and last in self.values and op not in ("max", "min"):
            return self._folded(op, args, kind)
        if op in ("max", "min"):
            return self._extreme_with_sign(op, first, last)
        has_zero = self.values.get(first) == 0 or self.values.get(last) == 0
        negates_sum = self.ops[first] == "neg" and (op, self.ops[last] == "neg") in _NEGATED_SUMS
        if has_zero or negates_sum:
            return self._append(op, args, kind, self.invariant[first] and self.invariant[last])
        return super().apply(op, *args)

    def _extreme_with_sign(self, op: str, a: int, b: int) -> int:
        """Of two zeros, the greater is the positive one."""
        value = Scalar(self, super().apply(op, a, b))
        if self.values.get(a) or self.values.get(b) or (_is_plus(self, a) and _is_plus(self, b)):
            return value.node
        x, y = (Scalar(self, node).bitcast(f"u{value.kind[1]}") for node in (a, b))
        tied = (x & y if op == "max" else x | y).bitcast(value.kind)
        return value.apply(
            "custom", where(Scalar(self, a).equals(Scalar(self, b)), tied, value)
        ).node


_NEGATED_SUMS = (("sub", False), ("add", True))
"""What `Graph` writes as `-(a + b)`, after a negation: by whether the second operand is one."""


class _Origin(NamedTuple):
    """An array is the result at `place` of a primitive's recipe."""

    name: str
    recipe: Recipe
    operands: Sequence[Nodes]
    results: list[Nodes]
    place: int


class Origins:
    """Applies recipes to arrays, and remembers how each array was made.

    Arrays are known by their identity, and are held so that no identity is used twice.
    """

    def __init__(self, graph: Graph):
        self.graph, self.strict = graph, StrictGraph(graph)
        self._origins: dict[int, _Origin] = {}
        self._exact: dict[int, Nodes] = {}
        self._written: dict[int, Nodes] = {}

    def note_written(self, nodes: Nodes) -> None:
        """This array holds numbers that the program wrote, so its zeros are not structural."""
        self._written[id(nodes)] = nodes

    def apply(self, name: str, recipe: Recipe, operands: Sequence[Nodes]) -> list[Nodes]:
        """The results of the primitive `name`."""
        if name in _SEES_SIGNS:
            seen = _SEES_SIGNS[name]
            operands = [self.signed(a) if k in seen else a for k, a in enumerate(operands)]
        results = recipe(self._graph_for(name, operands), *operands)
        for place, nodes in enumerate(results):
            sources = operands[_SOURCES.get(name, slice(0 if nodes.ndim else None))]
            if sources and all(id(source) in self._written for source in sources):
                self.note_written(nodes)
            is_new = not any(nodes is operand for operand in operands)
            if is_new and name not in _SETS_SIGNS and not name.startswith("bucy_"):
                if self._is_float(nodes):
                    self._origins[id(nodes)] = _Origin(name, recipe, operands, results, place)
        return results

    def signed(self, nodes: Nodes) -> Nodes:
        """The same values, with zeros of IEEE's signs."""
        exact = self._recomputed(nodes)
        return nodes if exact is nodes else each(self.graph, self._cheaper, nodes, exact)

    def _graph_for(self, name: str, operands: Sequence[Nodes]) -> Graph:
        if name in ("mul", "div"):
            for factor, other in (operands, operands[::-1])[: 1 + (name == "mul")]:
                # An array with zeros of its own is a row of a sparse Jacobian, and must stay so.
                if id(factor) in self._written and factor.size and self._is_float(other):
                    if self._zeros(factor).any() and not self._zeros(other).any():
                        return self.strict
        return self.graph

    def _recomputed(self, root: Nodes) -> Nodes:
        origins, exact = self._origins, self._exact
        is_open = lambda nodes: id(nodes) in origins and id(nodes) not in exact
        pending = [root]
        while pending:
            if not is_open(pending[-1]):
                pending.pop()
                continue
            origin = origins[id(pending[-1])]
            needed = [] if origin.name == "dot_general" else list(filter(is_open, origin.operands))
            if needed:
                pending += needed
            else:
                exact.update(zip(map(id, origin.results), self._again(origin), strict=True))
        return exact.get(id(root), root)

    def _again(self, origin: _Origin) -> list[Nodes]:
        if origin.name == "dot_general":
            # XLA's sum starts from +0, so no term's sign matters.
            return [each(self.graph, self._plus_zero, origin.results[0])]
        operands = [self._exact.get(id(nodes), nodes) for nodes in origin.operands]
        # XLA too drops a term that is a constant array of zeros.
        terms = {"add": operands, "add_any": operands, "sub": operands[1:]}.get(origin.name, ())
        is_idle = any(self._zeros(nodes).all() for nodes in terms)
        return origin.recipe(self.graph if is_idle else self.strict, *operands)

    def _cheaper(self, plain: int, exact: int) -> int:
        """The two have the same value. Any other user needs `plain`, so it comes free."""
        if exact != plain and _is_never_minus_zero(self.graph, exact):
            return self._plus_zero(plain)
        return exact

    def _plus_zero(self, node: int) -> int:
        if _is_never_minus_zero(self.graph, node):
            return node
        return self.strict.apply("add", node, self.graph.constant(0, self.graph.kinds[node]))

    def _is_float(self, nodes: Nodes) -> bool:
        return nodes.size > 0 and self.graph.kind(nodes.flat[0])[0] == "f"

    def _zeros(self, nodes: Nodes) -> np.ndarray:
        kind = self.graph.kind(nodes.flat[0])
        return (nodes == self.graph.constant(0.0, kind)) | (
            nodes == self.graph.constant(-0.0, kind)
        )


def _is_plus(graph: Graph, node: int, depth: int = _DEPTH) -> bool:
    """Whether a value is surely +0 or more, or else NaN."""
    op, args = graph.ops[node], graph.args[node]
    if op == "constant":
        return not np.signbit(graph.values[node])
    if op in ("abs", "exp") or (op == "mul" and args[0] == args[1]):
        return True
    if depth and op in ("add", "mul", "div", "max", "min", "sqrt", "stop"):
        return all(_is_plus(graph, arg, depth - 1) for arg in args)
    return False


def _is_never_minus_zero(graph: Graph, node: int, depth: int = _DEPTH) -> bool:
    op, args = graph.ops[node], graph.args[node]
    if graph.values.get(node) or _is_plus(graph, node, depth):
        return True
    if depth and op in ("add", "sub", "select", "sqrt", "stop"):
        proofs = [_is_never_minus_zero(graph, arg, depth - 1) for arg in args]
        return any(proofs) if op == "add" else all(proofs[1:]) if op == "select" else proofs[0]
    return False
