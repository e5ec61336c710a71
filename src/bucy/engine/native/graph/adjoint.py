"""Reverse-mode differentiation of a graph.

Five operations are marks that only matter here. Each has the value of its last argument:

    stop(x)         has no derivative
    gate(c, x)      passes a derivative only where `c` holds: an operand of a `cond`'s branch
    custom(t, x)    has the derivative of `t`, the result of a user's JVP rule
    delta(x)        stands for the tangent of `x` in such a rule
    opaque(a, x)    depends on `a` by a rule that the kernel cannot follow
"""

import math
from collections.abc import Callable, Iterable, Sequence

from .arrays import adjoints as arrays
from .nodes import Graph, Unsupported
from .scalar import Scalar, where

MARKS = frozenset(("stop", "gate", "custom", "delta", "opaque"))
_FLAT = frozenset(("stop", "floor", "ceil", "rint", "bitcast"))


def active_nodes(graph: Graph, sources: Iterable[int]) -> set[int]:
    """The floating-point nodes whose derivative in the sources may not be zero."""
    active = {node for node in sources if graph.kinds[node][0] == "f"}
    for node, (op, args, kind) in enumerate(zip(graph.ops, graph.args, graph.kinds, strict=True)):
        if kind[0] == "f" and op not in _FLAT:
            if not active.isdisjoint(args[:1] if op == "custom" else graph.tables.get(node, args)):
                active.add(node)
    return active


def backward(
    graph: Graph, seeds: Iterable[tuple[int, int]], active: set[int], is_end: Callable[[int], bool]
) -> dict[int, int]:
    """The adjoint of each active node at which the sweep ends, given those of some results."""
    adjoints: dict[int, int] = {}
    received: dict[int, list[arrays.Terms]] = {}

    def add(node: int, term: int) -> None:
        adjoints[node] = graph.apply("add", adjoints[node], term) if node in adjoints else term

    for node, seed in seeds:
        if node in active:
            add(node, seed)
    ends = {}
    for node in reversed(graph.ancestors(adjoints)):
        if node in received:
            if node in adjoints and node in graph.sizes:
                received[node].append(
                    arrays.whole(graph, adjoints.pop(node), graph.sizes[node], node)
                )
            add(node, arrays.total(graph, received.pop(node), graph.sizes.get(node, 1)))
        if node not in adjoints or graph.values.get(adjoints[node]) == 0:
            continue
        if is_end(node):
            ends[node] = adjoints[node]
            continue
        op, args = graph.ops[node], graph.args[node]
        if op in graph.routines:
            for arg, terms in arrays.pulled(graph, node, adjoints[node], active):
                received.setdefault(arg, []).append(terms)
            continue
        for place, arg in enumerate(args):
            if arg in active and not (op == "custom" and place):
                term = _term(graph, node, place, adjoints[node])
                if node in graph.sizes and arg not in graph.sizes:
                    terms = arrays.whole(graph, term, graph.sizes[node], arg)
                    received.setdefault(arg, []).append(terms)
                else:
                    add(arg, term)
    return ends


def _term(graph: Graph, node: int, place: int, adjoint: int) -> int:
    """What the argument at `place` receives."""
    op, args = graph.ops[node], graph.args[node]
    if op in ("add", "custom", "delta") or (place == 0 and op in ("sub", "rem")):
        return adjoint
    if op == "mul":
        return graph.apply("mul", adjoint, args[1 - place])
    if op in ("sub", "neg"):
        return graph.apply("neg", adjoint)
    if op == "convert":
        return graph.cast("convert", adjoint, graph.kinds[args[0]])
    bar, y = Scalar(graph, adjoint), Scalar(graph, node)
    x = [Scalar(graph, arg) for arg in args]
    if op in ("select", "gate"):
        return (where(x[0], bar, 0) if place == 1 else where(x[0], 0, bar)).node
    if op == "div":
        return (bar / x[1] if place == 0 else -(bar / x[1]) * y).node
    if op == "abs":
        return where(x[0] >= 0, bar, -bar).node
    return (bar * _slope(op, place, x, y)).node


def _slope(op: str, place: int, x: Sequence[Scalar], y: Scalar) -> Scalar:
    """A partial derivative, with JAX's choices at ties and at zero."""
    if op in _UNARY:
        return _UNARY[op](x[0], y)
    if op in ("max", "min"):
        return where(x[place].equals(y), where(x[1 - place].equals(y), y.like(0.5), 1), 0)
    if op == "pow" and place == 0:
        return where(x[1].equals(0), 0, x[1] * x[0].apply("pow", x[1] - 1))
    if op == "pow":
        return where(x[0].equals(0), 1, x[0]).apply("log") * y
    if op == "polygamma":
        return x[0].apply(op, x[1] + 1)
    if op == "atan2":
        return (-x[0] if place else x[1]) / (x[0] * x[0] + x[1] * x[1])
    if op == "rem":
        return -((x[0] - y) / x[1]).apply("rint")
    name = "a custom rule" if op == "opaque" else op
    raise Unsupported(f"it cannot differentiate {name}")


_UNARY: dict[str, Callable[[Scalar, Scalar], Scalar]] = {
    "sqrt": lambda x, y: 0.5 / y,
    "cbrt": lambda x, y: (1 / 3) / (y * y),
    "exp": lambda x, y: y,
    "expm1": lambda x, y: y + 1,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (x + 1),
    "sin": lambda x, y: x.apply("cos"),
    "cos": lambda x, y: -x.apply("sin"),
    "tan": lambda x, y: 1 + y * y,
    "sinh": lambda x, y: x.apply("cosh"),
    "cosh": lambda x, y: x.apply("sinh"),
    "tanh": lambda x, y: (1 + y) * (1 - y),
    "asin": lambda x, y: 1 / (1 - x * x).apply("sqrt"),
    "acos": lambda x, y: -1 / (1 - x * x).apply("sqrt"),
    "atan": lambda x, y: 1 / (1 + x * x),
    "asinh": lambda x, y: 1 / (x * x + 1).apply("sqrt"),
    "acosh": lambda x, y: 1 / (x * x - 1).apply("sqrt"),
    "atanh": lambda x, y: 1 / (1 - x * x),
    "lgamma": lambda x, y: x.apply("polygamma", 0),
    "erf": lambda x, y: 2 / math.sqrt(math.pi) * (-x * x).apply("exp"),
    "erfc": lambda x, y: -2 / math.sqrt(math.pi) * (-x * x).apply("exp"),
}
