"""A node with Python's operators, so that formulas on the graph read as mathematics."""

from collections.abc import Callable
from typing import TypeAlias, cast

from .nodes import Graph

Operand: TypeAlias = "Scalar | float"


def _operator(op: str, swap: bool = False) -> Callable[["Scalar", Operand], "Scalar"]:
    if swap:
        return lambda self, other: self.like(other).apply(op, self)
    return lambda self, other: self.apply(op, other)


class Scalar:
    """A Python number next to one becomes a constant of its type."""

    __slots__ = ("graph", "node")

    def __init__(self, graph: Graph, node: int):
        self.graph, self.node = graph, node

    @property
    def kind(self) -> str:
        return self.graph.kinds[self.node]

    def like(self, value: Operand) -> "Scalar":
        if isinstance(value, Scalar):
            return value
        return Scalar(self.graph, self.graph.constant(value, self.kind))

    def apply(self, op: str, *others: Operand) -> "Scalar":
        nodes = (self.like(other).node for other in others)
        return Scalar(self.graph, self.graph.apply(op, self.node, *nodes))

    def convert(self, kind: str) -> "Scalar":
        return Scalar(self.graph, self.graph.cast("convert", self.node, kind))

    def bitcast(self, kind: str) -> "Scalar":
        return Scalar(self.graph, self.graph.cast("bitcast", self.node, kind))

    def equals(self, other: Operand) -> "Scalar":
        return self.apply("eq", other)

    def differs(self, other: Operand) -> "Scalar":
        return self.apply("ne", other)

    def __neg__(self) -> "Scalar":
        return self.apply("neg")

    def __abs__(self) -> "Scalar":
        return self.apply("abs")

    def __invert__(self) -> "Scalar":
        return Scalar(self.graph, self.graph.negation(self.node))

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swap=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swap=True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", swap=True)
    __le__, __ge__ = _operator("le"), _operator("le", swap=True)
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("lshr")


def where(condition: Scalar, a: Operand, b: Operand) -> Scalar:
    """One of `a` and `b` must be a `Scalar`."""
    typed = a if isinstance(a, Scalar) else cast(Scalar, b)
    return condition.apply("select", typed.like(a), typed.like(b))
