"""Reads lines such as `2 A + B -> C, k1`."""

import re
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

from ...common.arrays import listing
from ...errors import ModelError
from ...limits import MAX_DEGREE

Side = tuple[tuple[str, float], ...]
"""Species with their coefficients."""


class Reaction(NamedTuple):
    reactants: Side
    products: Side
    constant: str | float
    mass_action: bool = True
    """Whether the constant is multiplied by the reactants' amounts, or is the whole rate."""

    def changes(self) -> dict[str, float]:
        """The net change in each species that changes."""
        net = dict(self.products)
        for name, count in self.reactants:
            net[name] = net.get(name, 0) - count
        return {name: change for name, change in net.items() if change}

    def factors(self) -> list[str]:
        """The species that multiply the constant, each as often as its order."""
        reactants = self.reactants if self.mass_action else ()
        return [name for name, count in reactants for _ in range(int(count))]


_TOKEN = re.compile(
    r"(?P<both><->|<=>|⇌)|(?P<arrow>-->|->|→)|(?P<plus>\+)|(?P<comma>[,;])|(?P<nothing>∅)"
    r"|(?P<number>[0-9]+(?:\.[0-9]*)?)|(?P<name>[^\W\d]\w*)|(?P<other>\S)"
)
_MAX_COEFFICIENT = 999_999


def parse(
    lines: str | Sequence[str], constants: Sequence[str], laws: Sequence[str]
) -> tuple[Reaction, ...]:
    """The reactions in some lines. Each names one of the rate `constants` or of the `laws`."""
    if isinstance(lines, str):
        lines = lines.splitlines()
    if not isinstance(lines, list | tuple) or not all(isinstance(line, str) for line in lines):
        raise ModelError(
            f'reactions must be text or a list of lines such as "A + B -> C, k", not {lines!r}.'
        )
    found = []
    for number, line in enumerate(lines, start=1):
        text = line.partition("#")[0].strip().expandtabs(1)
        if text:
            found += _Line(text, number, constants, laws).reactions()
    if not found:
        raise ModelError('There are no reactions. Write one a line, as in "A + B -> C, k".')
    return tuple(found)


class _Line:
    def __init__(self, text: str, number: int, constants: Sequence[str], laws: Sequence[str]):
        self._text, self._number, self._constants, self._laws = text, number, constants, laws
        self._tokens = list(_TOKEN.finditer(text))
        self._place = 0

    def reactions(self) -> list[Reaction]:
        left = self._side()
        reversible = self._take("both") is not None
        if not reversible:
            self._need("arrow", 'expected "+", "->" or "<->"')
        right_start = self._place
        right = self._side()
        if sorted(left) == sorted(right):
            self._fail("both sides are the same, so nothing reacts", back=1)
        self._need("comma", 'expected "+", or a comma and the name of the rate constant')
        found = [self._reaction(left, right, 0)]
        if reversible:
            self._need("comma", '"<->" needs a second rate constant, for the reverse reaction')
            found.append(self._reaction(right, left, right_start))
        if self._place < len(self._tokens):
            self._fail('expected the end of the line: "->" takes one constant, and "<->" two')
        return found

    def _reaction(self, reactants: Side, products: Side, start: int) -> Reaction:
        """`start` is the position of the reactants' first token."""
        name = self._constant()
        if name in self._laws:
            return Reaction(reactants, products, name, mass_action=False)
        if any(count % 1 for _, count in reactants):
            self._fail(
                "under mass action a reactant's coefficient is its order, and must be a whole "
                "number; for any other order, name a rate law from rates=",
                back=self._place - start,
            )
        if sum(count for _, count in reactants) > MAX_DEGREE:
            self._fail(f"a reaction's order may be at most {MAX_DEGREE}", back=self._place - start)
        return Reaction(reactants, products, name)

    def _side(self) -> Side:
        if self._take("nothing"):
            return ()
        counts: dict[str, float] = {}
        while True:
            count = self._take("number") or "1"
            if count == "0" and not counts and self._kind() != "name":
                return ()
            if not 0 < float(count) <= _MAX_COEFFICIENT:
                limits = f"above 0 and at most {_MAX_COEFFICIENT}"
                self._fail(f"a coefficient must be a whole number or a decimal, {limits}", back=1)
            name = self._need("name", "expected a species" + ("" if counts else ", or 0 for none"))
            counts[name] = counts.get(name, 0) + float(count)
            if not self._take("plus"):
                return tuple(counts.items())

    def _constant(self) -> str:
        name = self._need("name", "expected the name of a rate constant; its value goes in params")
        if name not in self._constants and name not in self._laws:
            nor = f"; nor in rates, which has: {listing(self._laws)}" if self._laws else ""
            self._fail(f"{name!r} is not in params, which has: {listing(self._constants)}{nor}", 1)
        return name

    def _kind(self) -> str | None:
        return self._tokens[self._place].lastgroup if self._place < len(self._tokens) else None

    def _take(self, kind: str) -> str | None:
        if self._kind() != kind:
            return None
        self._place += 1
        return self._tokens[self._place - 1].group()

    def _need(self, kind: str, complaint: str) -> str:
        return self._take(kind) or self._fail(complaint)

    def _fail(self, complaint: str, back: int = 0) -> NoReturn:
        place = self._place - back
        column = self._tokens[place].start() if place < len(self._tokens) else len(self._text)
        raise ModelError(
            f"Reaction line {self._number}, column {column + 1}: {complaint}.\n"
            f"    {self._text}\n    {' ' * column}^"
        )
