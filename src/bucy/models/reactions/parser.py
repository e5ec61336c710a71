"""Reads lines such as `2 A + B -> C, k1`."""

import re
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

from ...errors import ModelError
from ...limits import MAX_DEGREE

Side = tuple[tuple[str, int], ...]
"""Species with their counts."""


class Reaction(NamedTuple):
    reactants: Side
    products: Side
    constant: str | float

    def change(self, species: str) -> int:
        return dict(self.products).get(species, 0) - dict(self.reactants).get(species, 0)


_TOKEN = re.compile(
    r"(?P<both><->|<=>|⇌)|(?P<arrow>-->|->|→)|(?P<plus>\+)|(?P<comma>[,;])|(?P<nothing>∅)"
    r"|(?P<number>[0-9]+(?:\.[0-9]*)?)|(?P<name>[^\W\d]\w*)|(?P<other>\S)"
)
_MAX_DIGITS = 6


def parse(lines: str | Sequence[str], constants: Sequence[str]) -> tuple[Reaction, ...]:
    """The reactions in some lines, whose rate constants must be among `constants`."""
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
            found += _Line(text, number, constants).reactions()
    if not found:
        raise ModelError('There are no reactions. Write one a line, as in "A + B -> C, k".')
    return tuple(found)


class _Line:
    def __init__(self, text: str, number: int, constants: Sequence[str]):
        self._text, self._number, self._constants = text, number, constants
        self._tokens = list(_TOKEN.finditer(text))
        self._place = 0

    def reactions(self) -> list[Reaction]:
        left = self._side()
        reversible = self._take("both") is not None
        if not reversible:
            self._need("arrow", 'expected "+", "->" or "<->"')
        right = self._side()
        if sorted(left) == sorted(right):
            self._fail("both sides are the same, so nothing reacts", back=1)
        self._need("comma", 'expected "+", or a comma and the name of the rate constant')
        found = [Reaction(left, right, self._constant())]
        if reversible:
            self._need("comma", '"<->" needs a second rate constant, for the reverse reaction')
            found.append(Reaction(right, left, self._constant()))
        if self._place < len(self._tokens):
            self._fail('expected the end of the line: "->" takes one constant, and "<->" two')
        for reaction in found:
            if sum(count for _, count in reaction.reactants) > MAX_DEGREE:
                self._fail(f"a reaction's order may be at most {MAX_DEGREE}", back=self._place)
        return found

    def _side(self) -> Side:
        if self._take("nothing"):
            return ()
        counts: dict[str, int] = {}
        while True:
            count = self._take("number") or "1"
            if count == "0" and not counts and self._kind() != "name":
                return ()
            if not count.isdigit() or len(count) > _MAX_DIGITS or int(count) == 0:
                self._fail(f"a coefficient must be a whole number from 1 to {'9' * _MAX_DIGITS}", 1)
            name = self._need("name", "expected a species" + ("" if counts else ", or 0 for none"))
            counts[name] = counts.get(name, 0) + int(count)
            if not self._take("plus"):
                return tuple(counts.items())

    def _constant(self) -> str:
        name = self._need("name", "expected the name of a rate constant; its value goes in params")
        if name not in self._constants:
            known = ", ".join(self._constants) or "(none)"
            self._fail(f"{name!r} is not in params, which has: {known}", back=1)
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
