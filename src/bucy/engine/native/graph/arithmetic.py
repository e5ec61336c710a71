"""JAX's primitives that compute, on arrays of nodes.

A rule takes the graph, the equation and the operands, and returns an array or a list of them.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from jax.extend.core import JaxprEqn

from ...tracing.jaxprs import FUSED, type_of
from .nodes import BOOL, Graph, Unsupported, kind_of
from .scalar import Scalar, where
from .tensors import Nodes, along, applied, as_rows, constants, each, formula, is_looped, reduced

Rule = Callable[..., Nodes | list[Nodes]]

_HIGHEST_ORDER = 20


def result_kind(equation: JaxprEqn) -> str:
    return kind_of(type_of(equation.outvars[0]).dtype)


def converted(graph: Graph, equation: JaxprEqn, nodes: Nodes) -> Nodes:
    kind = result_kind(equation)
    if nodes.size == 0 or graph.kind(nodes.flat[0]) == kind:
        return nodes
    return each(graph, lambda node: graph.cast("convert", node, kind), nodes)


def _direct(op: str) -> Rule:
    return lambda graph, equation, *operands: applied(graph, op, *operands)


def _promoting(op: str) -> Rule:
    def rule(graph: Graph, equation: JaxprEqn, *operands: Nodes) -> Nodes:
        name = _ON_BOOLS[op] if result_kind(equation) == BOOL else op
        return applied(graph, name, *(converted(graph, equation, nodes) for nodes in operands))

    return rule


def _written(function: Callable[..., Scalar]) -> Rule:
    return lambda graph, equation, *operands: formula(graph, function, *operands)


def whole_power(x: Scalar, exponent: int) -> Scalar:
    if exponent < 0:
        return 1 / whole_power(x, -exponent)
    if exponent < 2:
        return x if exponent else x.like(1)
    half = whole_power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def _power(x: Scalar, y: Scalar) -> Scalar:
    if x.kind[0] != "f":
        raise Unsupported("it has no rule for a power of an integer")
    exponent = x.graph.values.get(y.node)
    if exponent is not None and abs(exponent) <= 16 and exponent == int(exponent):
        # The reciprocal comes first, so that nothing leaves the range before the result does.
        return whole_power(1 / x if exponent < 0 else x, abs(int(exponent)))
    if exponent == 0.5:
        return where(x.equals(-math.inf), math.inf, abs(x.apply("sqrt")))
    return x.apply("pow", y.convert(x.kind))


def _clamp(low: Scalar, x: Scalar, high: Scalar) -> Scalar:
    value = x.apply("max", low).apply("min", high)
    if x.kind[0] != "f":
        return value
    # At a bound the derivative is the bound's alone, where `max` would share it.
    chosen = where(high <= x, high, where(x <= low, low.apply("min", high), x))
    return chosen.apply("custom", value.apply("stop"))


def _polygamma(order: Scalar, x: Scalar) -> Scalar:
    if order.graph.values.get(order.node) not in range(_HIGHEST_ORDER + 1):
        raise Unsupported(f"its polygamma needs a constant order of at most {_HIGHEST_ORDER}")
    return x.apply("polygamma", order)


def _sine_of_half_turns(x: Scalar, is_cosine: bool) -> Scalar:
    """`sin(pi x)` or `cos(pi x)`. Whole half turns are taken off first, which is exact."""
    whole = x.apply("rint")
    rest = 0.5 - abs(x - whole) if is_cosine else x - whole
    value = (math.pi * rest).apply("sin")
    return where(whole.equals(2 * (0.5 * whole).apply("rint")), value, -value)


def _sign(x: Scalar) -> Scalar:
    negative = x if x.kind[0] == "u" else where(x < 0, -1, x)
    return where(x > 0, 1, negative).apply("stop")


def _rank(x: Scalar) -> Scalar:
    """An integer that puts floats in their total order, NaN included."""
    if x.kind[0] != "f":
        return x
    bits = x.bitcast(f"i{x.kind[1]}")
    return where(bits < 0, bits ^ np.iinfo(bits.kind).max, bits)


def _logistic(x: Scalar) -> Scalar:
    # Its own derivative rule, since the quotient's would be NaN where the exponential overflows.
    y = (1 / (1 + (-x).apply("exp"))).apply("stop")
    return (x.apply("delta") * (y * (1 - y))).apply("custom", y)


def _round(graph: Graph, equation: JaxprEqn, nodes: Nodes) -> Nodes:
    def away_from_zero(x: Scalar) -> Scalar:
        nearest = x.apply("rint")
        return where(abs(x - nearest).equals(0.5), x + 0.5 * _sign(x), nearest).apply("stop")

    if equation.params["rounding_method"].name == "AWAY_FROM_ZERO":
        return formula(graph, away_from_zero, nodes)
    return applied(graph, "rint", nodes)


def choose(graph: Graph, index: Nodes, *cases: Nodes) -> Nodes:
    """The case that a flag or a whole number picks."""
    if index.size and graph.kind(index.flat[0]) == BOOL and len(cases) == 2:
        return applied(graph, "select", index, cases[1], cases[0])
    chosen = cases[0]
    for k, case in enumerate(cases[1:], 1):
        matches = formula(graph, lambda i, k=k: i.equals(k), index)
        chosen = applied(graph, "select", matches, case, chosen)
    return chosen


def _bitcast(graph: Graph, equation: JaxprEqn, nodes: Nodes) -> Nodes:
    if nodes.shape != type_of(equation.outvars[0]).shape:
        raise Unsupported("it has no rule for a bitcast that changes the width")
    return each(graph, lambda node: graph.cast("bitcast", node, result_kind(equation)), nodes)


def _identity_of(graph: Graph, op: str, kind: str) -> int:
    if op in ("max", "min"):
        info = None if kind[0] == "f" else np.iinfo(kind)
        low, high = (-math.inf, math.inf) if info is None else (info.min, info.max)
        return graph.constant(low if op == "max" else high, kind)
    return graph.constant(~np.dtype(kind).type(0) if op == "and" else op == "mul", kind)


def _reduction(op: str) -> Rule:
    def rule(graph: Graph, equation: JaxprEqn, nodes: Nodes) -> Nodes:
        kind = result_kind(equation)
        name = _ON_BOOLS.get(op, op) if kind == BOOL else op
        rows = as_rows(nodes, equation.params["axes"])
        result = reduced(graph, name, rows, _identity_of(graph, name, kind))
        is_extreme = name in ("max", "min") and kind[0] == "f"
        return _shared(graph, rows, result) if is_extreme and rows.size else result

    return rule


def _shared(graph: Graph, rows: Nodes, extremes: Nodes) -> Nodes:
    """The extreme of each row, with its derivative shared evenly among ties, as JAX does."""
    kind, values = graph.kind(rows.flat[0]), applied(graph, "stop", extremes)
    tied = formula(graph, lambda x, top: x.equals(top).convert(kind), rows, values[..., None])
    moves = applied(graph, "mul", tied, deltas(graph, rows))
    tangent, count = (reduced(graph, "add", a, graph.constant(0, kind)) for a in (moves, tied))
    marked = applied(graph, "custom", applied(graph, "div", tangent, count), values)
    return np.where(graph.are_constant(extremes), extremes, marked)


def deltas(graph: Graph, nodes: Nodes) -> Nodes:
    """The marks that stand for the tangents of some nodes."""

    def delta(node: int) -> int:
        fixed = node in graph.values
        return graph.constant(0, graph.kinds[node]) if fixed else graph.apply("delta", node)

    return each(graph, delta, nodes)


def position(graph: Graph, rows: Nodes, kind: str, largest: bool) -> Nodes:
    """Where each row first has its extreme, or a NaN."""

    def search(row: list[int]) -> int:
        best, place = Scalar(graph, row[0]), Scalar(graph, graph.constant(0, kind))
        for k, node in enumerate(row[1:], 1):
            x = Scalar(graph, node)
            better = ~(x <= best if largest else x >= best) & best.equals(best)
            best, place = where(better, x, best), where(better, k, place)
        return place.node

    if not is_looped(graph, rows.size // 2) or graph.kind(rows.flat[0]) == BOOL:
        return along(graph, rows, search)
    op, last = "max" if largest else "min", graph.constant(rows.shape[-1] - 1, kind)
    extremes = reduced(graph, op, rows, _identity_of(graph, op, graph.kind(rows.flat[0])))
    places = constants(graph, np.arange(rows.shape[-1]), np.dtype(kind))
    found = formula(graph, lambda x, top: x.equals(top) | x.differs(x), rows, extremes[..., None])
    return reduced(graph, "min", applied(graph, "select", found, places, last), last)


def _position(largest: bool) -> Rule:
    def rule(graph: Graph, equation: JaxprEqn, nodes: Nodes) -> Nodes:
        rows = as_rows(nodes, equation.params["axes"])
        return position(graph, rows, result_kind(equation), largest)

    return rule


def _cumulative(op: str) -> Rule:
    def rule(graph: Graph, equation: JaxprEqn, nodes: Nodes) -> Nodes:
        totals = nodes.copy()
        rows = np.moveaxis(totals, equation.params["axis"], 0)
        rows = rows[::-1] if equation.params["reverse"] else rows
        for k in range(1, len(rows)):
            rows[k] = applied(graph, op, rows[k - 1], rows[k])
        return totals

    return rule


def _threefry(graph: Graph, equation: JaxprEqn, *words: Nodes) -> list[Nodes]:
    """Salmon and others' Threefry-2x32, with 20 rounds."""

    def hashed(half: int, k0: Scalar, k1: Scalar, a: Scalar, b: Scalar) -> Scalar:
        keys = (k0, k1, k0 ^ k1 ^ 0x1BD11BDA)
        a, b = a + k0, b + k1
        for block in range(1, 6):
            for turn in (13, 15, 26, 6) if block % 2 else (17, 29, 16, 24):
                a = a + b
                b = a ^ ((b << turn) | (b >> (32 - turn)))
            a, b = a + keys[block % 3], b + (keys[(block + 1) % 3] + block)
        return (a, b)[half]

    return [formula(graph, functools.partial(hashed, half), *words) for half in range(2)]


_ON_BOOLS = {"add": "or", "max": "or", "mul": "and", "min": "and"}
_SAME_NAME = (
    "sub div rem neg abs lt le eq ne and or xor sqrt cbrt floor ceil exp expm1 log log1p sin cos "
    "tan sinh cosh tanh asin acos atan atan2 asinh acosh atanh erf erfc lgamma"
)
_FORMULAS: dict[str, Callable[..., Scalar]] = FUSED | {
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "lt_to": lambda a, b: _rank(a) < _rank(b),
    "le_to": lambda a, b: _rank(a) <= _rank(b),
    "eq_to": lambda a, b: _rank(a).equals(_rank(b)),
    "not": lambda x: ~x,
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "exp2": lambda x: (x * math.log(2)).apply("exp"),
    "log2": lambda x: x.apply("log") * (1 / math.log(2)),
    "is_finite": lambda x: abs(x) < math.inf,
    "clamp": _clamp,
    "digamma": lambda x: x.apply("polygamma", 0),
    "polygamma": _polygamma,
    "sinpi": lambda x: _sine_of_half_turns(x, is_cosine=False),
    "cospi": lambda x: _sine_of_half_turns(x, is_cosine=True),
    "pow": _power,
    "sign": _sign,
    "logistic": _logistic,
}

RULES: dict[str, Rule] = {
    **{name: _direct(name) for name in _SAME_NAME.split()},
    **{name: _promoting(name) for name in _ON_BOOLS},
    **{name: _written(function) for name, function in _FORMULAS.items()},
    **{f"reduce_{op}": _reduction(op) for op in ("max", "min", "and", "or", "xor")},
    **{f"cum{op}": _cumulative(op) for op in ("max", "min")},
    "add_any": _direct("add"),
    "shift_left": _direct("shl"),
    "shift_right_logical": _direct("lshr"),
    "shift_right_arithmetic": _direct("ashr"),
    "stop_gradient": _direct("stop"),
    "reduce_sum": _reduction("add"),
    "reduce_prod": _reduction("mul"),
    "cumsum": _cumulative("add"),
    "cumprod": _cumulative("mul"),
    "argmax": _position(largest=True),
    "argmin": _position(largest=False),
    "integer_pow": lambda g, e, nodes: formula(g, lambda x: whole_power(x, e.params["y"]), nodes),
    "select_n": lambda graph, equation, index, *cases: choose(graph, index, *cases),
    "convert_element_type": converted,
    "bitcast_convert_type": _bitcast,
    "round": _round,
    "threefry2x32": _threefry,
}
