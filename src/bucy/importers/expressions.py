"""Formulas as graphs of operations. A file's text becomes one of these, and is never run."""

import functools
import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from ..errors import LimitError, ModelError
from ..limits import MAX_FORMULA_OPERATIONS

COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
LOGICAL = ("logical_and", "logical_or", "logical_xor", "logical_not")
ELEMENTARY = tuple(
    """exp log sqrt abs sign floor ceil sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh
    arccosh arctanh""".split()
)

_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan"}
_RECIPROCALS |= {name + "h": plain + "h" for name, plain in _RECIPROCALS.items()}
OF_ONE_ARGUMENT = (*ELEMENTARY, *_RECIPROCALS, *("arc" + name for name in _RECIPROCALS))

_INSIDE_DOMAIN = {"divide": 1.0, "power": 1.0, "log": 1.0, "sqrt": 1.0, "exp": 0.0}
_INSIDE_DOMAIN |= {"arcsin": 0.0, "arccos": 0.0, "arctanh": 0.0, "arccosh": 2.0}
"""The operations that can give NaN or infinity, each with an argument at which it does not."""


class Expression:
    """A number, a symbol, or an operation that has its NumPy name. Equal ones are one object."""

    __slots__ = ("op", "args", "value", "__weakref__")
    op: str
    args: tuple["Expression", ...]
    value: float | str | None

    def __add__(self, other: "Expression") -> "Expression":
        return apply("add", self, other)

    def __sub__(self, other: "Expression") -> "Expression":
        return apply("subtract", self, other)

    def __mul__(self, other: "Expression") -> "Expression":
        return apply("multiply", self, other)

    def __truediv__(self, other: "Expression") -> "Expression":
        return apply("divide", self, other)

    def __neg__(self) -> "Expression":
        return apply("negative", self)

    @property
    def constant(self) -> float | None:
        """The value, if this is a number."""
        return self.value if isinstance(self.value, float) else None

    @property
    def name(self) -> str | None:
        """The name, if this is a symbol."""
        return self.value if isinstance(self.value, str) else None


_KNOWN: weakref.WeakValueDictionary[tuple, Expression] = weakref.WeakValueDictionary()


def _node(op: str, args: tuple[Expression, ...], value: float | str | None = None) -> Expression:
    key = (op, tuple(map(id, args)), repr(value))
    if (found := _KNOWN.get(key)) is None:
        found = _KNOWN[key] = Expression()
        found.op, found.args, found.value = op, args, value
    return found


def number(value: float) -> Expression:
    return _node("number", (), float(value) + 0.0)


def symbol(name: str) -> Expression:
    return _node("symbol", (), name)


ZERO, ONE, NAN = number(0), number(1), number(math.nan)
CLOCK = "(time)"
"""The name of the time. Like every name made here, it is no valid identifier in a file."""
TIME = symbol(CLOCK)


def apply(op: str, *args: Expression) -> Expression:
    """The operation, with constants folded. A term that a zero switches off is dropped."""
    first, last = args[0], args[-1]
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(getattr(np, op)(*(arg.value for arg in args)))
    if op == "where" and (first.constant is not None or args[1] is last):
        return args[1] if first.constant else last
    if (op in ("add", "subtract") and last is ZERO) or (
        op in ("multiply", "divide", "power") and last is ONE
    ):
        return first
    if (op == "add" and first is ZERO) or (op == "multiply" and first is ONE):
        return last
    if op == "logical_and" and first is ONE and last.op in COMPARISONS + LOGICAL:
        return last
    if (op in ("multiply", "logical_and") and ZERO in args) or (op == "divide" and first is ZERO):
        return ZERO
    return _node(op, args)


def chain(op: str, args: Iterable[Expression], empty: Expression | None = None) -> Expression:
    """An operation on two arguments, applied from left to right."""
    args = list(args)
    return functools.reduce(functools.partial(apply, op), args or [empty or NAN])


def function(name: str, argument: Expression) -> Expression:
    """One of `OF_ONE_ARGUMENT`."""
    if name in _RECIPROCALS:
        return ONE / apply(_RECIPROCALS[name], argument)
    if name[3:] in _RECIPROCALS:
        return apply("arc" + _RECIPROCALS[name[3:]], ONE / argument)
    return apply(name, argument)


def piecewise(args: Sequence[Expression]) -> Expression:
    """Pairs of a value and its condition, and then the value otherwise, which is NaN if absent."""
    pieces, is_left = [], ONE
    for value, condition in zip(args[::2], args[1::2], strict=False):
        is_taken = condition if is_left is ONE else apply("logical_and", is_left, condition)
        pieces.append((condition, _guarded(value, is_taken)))
        is_left = apply("logical_and", is_left, apply("logical_not", condition))
    result = _guarded(args[-1], is_left) if len(args) % 2 else NAN
    for condition, value in reversed(pieces):
        result = apply("where", condition, value, result)
    return result


def _guarded(branch: Expression, is_taken: Expression) -> Expression:
    """The branch, made finite where it is not taken. A NaN there would reach the gradient."""

    def rebuilt(node: Expression, args: list[Expression]) -> Expression:
        if node.op in COMPARISONS:
            return node
        place = int(node.op == "divide")
        if may_be_singular(node):
            args[place] = apply("where", is_taken, args[place], number(_INSIDE_DOMAIN[node.op]))
        return apply(node.op, *args) if args else node

    return transform([branch], rebuilt)[0]


def may_be_singular(node: Expression) -> bool:
    if node.op not in _INSIDE_DOMAIN or node.args[node.op == "divide"].op == "number":
        return False
    exponent = node.args[-1].constant if node.op == "power" else None
    return exponent is None or exponent < 0 or not exponent.is_integer()


def in_order(
    roots: Iterable[Expression], definitions: Mapping[str, Expression] | None = None
) -> Iterator[Expression]:
    """Each node once, after its arguments. A symbol comes after its definition, if it has one."""
    is_done: dict[Expression, bool] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            is_done[node] = True
            yield node
        elif node not in is_done:
            is_done[node] = False
            if len(is_done) > MAX_FORMULA_OPERATIONS:
                raise LimitError(
                    f"The formulas expand to over {MAX_FORMULA_OPERATIONS:,} operations, which is "
                    "the limit."
                )
            defined = definitions.get(node.name) if definitions and node.name else None
            stack.append((node, True))
            stack.extend((arg, False) for arg in ([defined] if defined else node.args[::-1]))
        elif not is_done[node]:
            names = [each.name for each, is_open in stack if is_open and each.name]
            raise ModelError(f"{node.name or names[-1]} is defined in terms of itself.")


def transform(
    roots: Sequence[Expression], rebuilt: Callable[[Expression, list[Expression]], Expression]
) -> list[Expression]:
    """Each node is replaced by `rebuilt(node, its new arguments)`."""
    new: dict[Expression, Expression] = {}
    for node in in_order(roots):
        new[node] = rebuilt(node, [new[arg] for arg in node.args])
    return [new[root] for root in roots]


def substitute(roots: Iterable[Expression], values: Mapping[str, Expression]) -> list[Expression]:
    """Symbols are replaced all at once, so a value may hold the symbol that it replaces."""
    replaced = lambda node, args: apply(node.op, *args) if args else values.get(node.value, node)
    return transform(list(roots), replaced)


def resolve(roots: Iterable[Expression], definitions: Mapping[str, Expression]) -> list[Expression]:
    """Symbols are replaced by their definitions, until none that has one is left."""
    roots, new = list(roots), {}
    for node in in_order(roots, definitions):
        if node.args:
            new[node] = apply(node.op, *(new[arg] for arg in node.args))
        else:
            defined = definitions.get(node.name or "")
            new[node] = new[defined] if defined else node
    return [new[root] for root in roots]


def symbols_in(roots: Iterable[Expression]) -> list[str]:
    return [node.name for node in in_order(roots) if node.name]
