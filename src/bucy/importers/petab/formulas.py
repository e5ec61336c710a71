"""The syntax of PEtab's formulas, parsed by precedence climbing."""

import functools
import math
import re

from ...errors import DataError, LimitError
from ...limits import MAX_FORMULA_OPERATIONS, MAX_SBML_DEPTH
from ..expressions import (
    COMPARISONS,
    OF_ONE_ARGUMENT,
    ONE,
    TIME,
    ZERO,
    Expression,
    apply,
    chain,
    function,
    number,
    piecewise,
    symbol,
)

IDENTIFIER = re.compile(r"[A-Za-z_][A-Za-z_0-9]*")
NUMBER = re.compile(r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{NUMBER.pattern}|{IDENTIFIER.pattern}|\*\*|&&|\|\||[<>=!]=|\S")

_BINARY = {"&&": (1, "logical_and"), "||": (1, "logical_or")}
_BINARY |= {sign: (2, op) for sign, op in zip("< <= > >= == !=".split(), COMPARISONS, strict=True)}
_BINARY |= {"+": (3, "add"), "-": (3, "subtract"), "*": (4, "multiply"), "/": (4, "divide")}
_UNARY, _POWER = 5, 6
_BINARY |= {"^": (_POWER, "power"), "**": (_POWER, "power")}
_WORDS = {"true": ONE, "false": ZERO, "inf": number(math.inf), "time": TIME}
_BASES = {"log2": 2, "log10": 10}
_SYNONYMS = {"ln": "log", "Abs": "abs", "Min": "min", "Max": "max"}
_SYNONYMS |= {"a" + name[3:]: name for name in OF_ONE_ARGUMENT if name.startswith("arc")}


@functools.lru_cache(maxsize=4096)
def parse_formula(text: str) -> Expression:
    if len(text) > MAX_FORMULA_OPERATIONS:
        raise LimitError(f"The formula has over {MAX_FORMULA_OPERATIONS:,} characters, the limit.")
    parser = _Parser(text)
    result = parser.expression(0, 0)
    parser.expect("")
    return result


class _Parser:
    def __init__(self, text: str):
        self.text, self.tokens = text, ["", *reversed(_TOKEN.findall(text))]

    def expression(self, least: int, depth: int) -> Expression:
        if depth > MAX_SBML_DEPTH:
            raise LimitError(f"The formula is nested over {MAX_SBML_DEPTH} deep, the limit.")
        left = self._operand(depth + 1)
        while self.tokens[-1] in _BINARY and _BINARY[self.tokens[-1]][0] >= least:
            level, op = _BINARY[self.tokens.pop()]
            left = apply(op, left, self.expression(level + (level != _POWER), depth + 1))
        return left

    def expect(self, token: str) -> None:
        if self.tokens[-1] != token:
            raise self._unexpected(self.tokens[-1])
        self.tokens.pop()

    def _operand(self, depth: int) -> Expression:
        token = self.tokens.pop()
        if token in ("+", "-", "!"):
            inner = self.expression(_UNARY, depth)
            return (
                inner if token == "+" else -inner if token == "-" else apply("logical_not", inner)
            )
        if token == "(":
            inner = self.expression(0, depth)
            self.expect(")")
            return inner
        if NUMBER.fullmatch(token):
            return number(float(token))
        if not IDENTIFIER.fullmatch(token):
            raise self._unexpected(token)
        if self.tokens[-1] != "(":
            return _WORDS.get(token) or symbol(token)
        args = []
        while self.tokens[-1] == ("," if args else "("):
            self.tokens.pop()
            args.append(self.expression(0, depth))
        self.expect(")")
        return _call(_SYNONYMS.get(token) or token, args)

    def _unexpected(self, token: str) -> DataError:
        shown = self.text if len(self.text) < 80 else self.text[:77] + "..."
        fault = f"has an unexpected {token[:20]!r}" if token else "ends too early"
        return DataError(f"The formula {shown!r} {fault}.")


def _call(name: str, args: list[Expression]) -> Expression:
    count = len(args)
    if name in OF_ONE_ARGUMENT and count == 1:
        return function(name, args[0])
    if name in _BASES and count == 1:
        return apply("log", args[0]) / number(math.log(_BASES[name]))
    if name == "log" and count == 2:
        return apply("log", args[0]) / apply("log", args[1])
    if name == "pow" and count == 2:
        return apply("power", *args)
    if name in ("min", "max") and count > 1:
        return chain(name + "imum", args)
    if name == "piecewise" and count > 1 and count % 2:
        return piecewise(args)
    raise DataError(f"PEtab has no function {name} of {count} argument{'s' * (count != 1)}.")
