"""SBML's subset of MathML, as expressions."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

from ...errors import LimitError, ModelError
from ...limits import MAX_FORMULA_OPERATIONS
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
    in_order,
    number,
    piecewise,
    substitute,
    symbol,
)
from ..files import library

if TYPE_CHECKING:
    import libsbml

_CONSTANTS = {
    "CONSTANT_E": number(math.e),
    "CONSTANT_PI": number(math.pi),
    "CONSTANT_TRUE": ONE,
    "CONSTANT_FALSE": ZERO,
    "NAME_AVOGADRO": number(6.02214179e23),
    "NAME_TIME": TIME,
}
_CHAINS = {
    "PLUS": ("add", ZERO),
    "TIMES": ("multiply", ONE),
    "FUNCTION_MIN": ("minimum", None),
    "FUNCTION_MAX": ("maximum", None),
}
_CONNECTIVES = {"LOGICAL_AND": ONE, "LOGICAL_OR": ZERO, "LOGICAL_XOR": ZERO}
_RELATIONS = dict(zip("LT LEQ GT GEQ EQ NEQ".split(), COMPARISONS, strict=True))
_OF_ONE = {name.upper(): name for name in OF_ONE_ARGUMENT if name not in ("log", "sqrt", "ceil")}
_OF_ONE |= {"LN": "log", "CEILING": "ceil"}
_MOST_NESTED = 50


def _quotient(a: Expression, b: Expression) -> Expression:
    return apply("sign", a / b) * apply("floor", apply("abs", a / b))


def _root(degree: Expression, a: Expression) -> Expression:
    if degree.constant == 2:
        return apply("sqrt", a)
    if degree.constant is not None and degree.constant % 2 == 1:
        return apply("sign", a) * apply("power", apply("abs", a), ONE / degree)
    return apply("power", a, ONE / degree)


_OF_TWO: dict[str, Callable[[Expression, Expression], Expression]] = {
    "MINUS": lambda a, b: a - b,
    "DIVIDE": lambda a, b: a / b,
    "POWER": lambda a, b: apply("power", a, b),
    "ROOT": _root,
    "LOG": lambda base, a: apply("log", a) / apply("log", base),
    "QUOTIENT": _quotient,
    "REM": lambda a, b: a - b * _quotient(a, b),
    "LOGICAL_IMPLIES": lambda a, b: apply("logical_or", apply("logical_not", a), b),
}


def rate_of(name: str) -> str:
    return f"rateOf({name})"


class MathReader:
    """Reads the formulas of one model, with calls of its function definitions expanded."""

    def __init__(self, model: "libsbml.Model"):
        sbml = library("libsbml")
        self._kinds = {getattr(sbml, n): n[4:] for n in dir(sbml) if n.startswith("AST_")}
        self._definitions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self._bodies: dict[str, Expression] = {}
        self._calling: list[str] = []
        self._expanded = 0

    def read(
        self,
        root: "libsbml.ASTNode | None",
        owner: str,
        local: Mapping[str, Expression] | None = None,
    ) -> Expression:
        if root is None:
            raise ModelError(f"{owner} has no formula.")
        # No recursion, since libsbml nests a sum as deeply as it is long.
        stack, values = [(root, False)], []
        while stack:
            node, is_ready = stack.pop()
            count = node.getNumChildren()
            if count and not is_ready:
                stack.append((node, True))
                stack.extend((node.getChild(i), False) for i in reversed(range(count)))
            else:
                rest = len(values) - count
                values[rest:] = [self._convert(node, values[rest:], owner, local or {})]
        return values[0]

    def _convert(
        self,
        node: "libsbml.ASTNode",
        args: list[Expression],
        owner: str,
        local: Mapping[str, Expression],
    ) -> Expression:
        kind = self._kinds.get(node.getType(), "")
        short, count = kind.removeprefix("FUNCTION_").removeprefix("RELATIONAL_"), len(args)
        if kind == "REAL_E":
            # libsbml's own product rounds twice, and two equal times would then differ.
            return number(float(f"{node.getMantissa():.20f}e{node.getExponent()}"))
        if node.isNumber():
            return number(node.getValue())
        if kind == "NAME":
            return local.get(node.getName()) or symbol(node.getName())
        if kind == "FUNCTION":
            return self._call(node.getName(), args, owner)
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind in _CHAINS:
            return chain(_CHAINS[kind][0], args, _CHAINS[kind][1])
        if kind in _CONNECTIVES:
            return chain(kind.lower(), args if count > 1 else [_CONNECTIVES[kind], *args])
        if short in _RELATIONS and count > 1:
            pairs = (apply(_RELATIONS[short], *pair) for pair in itertools.pairwise(args))
            return chain("logical_and", pairs)
        if short == "PIECEWISE":
            return piecewise(args)
        if short in _OF_TWO and count == 2:
            return _OF_TWO[short](*args)
        if count == 1:
            if short in _OF_ONE:
                return function(_OF_ONE[short], args[0])
            if kind in ("MINUS", "LOGICAL_NOT"):
                return apply("negative" if kind == "MINUS" else "logical_not", args[0])
            if short == "FACTORIAL" and args[0].constant in range(171):
                return number(math.factorial(int(args[0].constant or 0)))
            if short == "RATE_OF" and args[0].name and not self._calling:
                return symbol(rate_of(args[0].name))
        name = "delay" if short == "DELAY" else node.getName() or short.lower()
        raise ModelError(
            f"{owner} uses {name} with {count} argument{'s' * (count != 1)}, which bucy does not "
            "support."
        )

    def _call(self, name: str, args: Sequence[Expression], owner: str) -> Expression:
        definition = self._definitions.get(name)
        if definition is None:
            raise ModelError(f"{owner} calls the function {name}, which is not defined.")
        if definition.getNumArguments() != len(args):
            raise ModelError(
                f"{owner} gives {name} {len(args)} arguments, but it takes "
                f"{definition.getNumArguments()}."
            )
        slots = [f"({index})" for index in range(len(args))]
        if name not in self._bodies:
            if name in self._calling:
                raise ModelError(f"The function {name} calls itself.")
            if len(self._calling) == _MOST_NESTED:
                raise LimitError(f"Functions call each other over {_MOST_NESTED} deep, the limit.")
            names = [definition.getArgument(i).getName() for i in range(len(args))]
            local = dict(zip(names, map(symbol, slots), strict=True))
            self._calling.append(name)
            self._bodies[name] = self.read(definition.getBody(), f"The function {name}", local)
            self._calling.pop()
        self._expanded += sum(1 for _ in in_order([self._bodies[name]]))
        if self._expanded > MAX_FORMULA_OPERATIONS:
            raise LimitError(
                f"The calls of functions expand to over {MAX_FORMULA_OPERATIONS:,} operations, "
                "which is the limit."
            )
        return substitute([self._bodies[name]], dict(zip(slots, args, strict=True)))[0]
