"""One formula for all experiments, from a formula for each."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..evaluation import Place
from ..expressions import Expression, apply, number, symbol

PARAMETER = "(experiment)"
"""The model's parameter that holds an experiment's own numbers."""

_Group = tuple[Expression, ...]


class Columns:
    """A table of numbers with a row for each experiment, which grows as formulas are merged."""

    def __init__(self, count: int):
        self.count = count
        self._columns: dict[tuple[float, ...], str] = {}
        self._merged: dict[_Group, Expression] = {}

    @property
    def table(self) -> Float[np.ndarray, "experiments columns"]:
        return np.array(list(self._columns)).reshape(-1, self.count).T

    @property
    def places(self) -> dict[str, Place]:
        return {name: (PARAMETER, index) for index, name in enumerate(self._columns.values())}

    def numbers(self, values: Sequence[float]) -> Expression:
        if len(set(values)) == 1:
            return number(values[0])
        key = tuple(map(float, values))
        return symbol(self._columns.setdefault(key, f"(column {len(self._columns)})"))

    def merge(self, formulas: Sequence[Expression | None]) -> Expression:
        """A formula that equals each of these in its own row. None stands for any.

        What the formulas share is kept once. Where they differ in a number, that becomes a column,
        and where they differ in form, a column chooses among the forms.
        """
        root = _filled(formulas)
        stack = [root]
        while stack:
            if (group := stack.pop()) not in self._merged:
                parts = _parts(group)
                if waiting := [part for part in parts if part not in self._merged]:
                    stack += [group, *waiting]
                else:
                    self._merged[group] = self._joined(group, [self._merged[p] for p in parts])
        return self._merged[root]

    def _joined(self, group: _Group, parts: list[Expression]) -> Expression:
        forms = list(dict.fromkeys(map(_form, group)))
        if len(forms) > 1:
            choice, result = self.numbers([forms.index(_form(each)) for each in group]), parts[0]
            for index, part in enumerate(parts[1:], 1):
                result = apply("where", apply("equal", choice, number(index)), part, result)
            return result
        if parts:
            return apply(group[0].op, *parts)
        return group[0] if len(set(group)) == 1 else self.numbers([e.constant or 0 for e in group])


def _filled(formulas: Sequence[Expression | None]) -> _Group:
    filler = next(each for each in formulas if each is not None)
    return tuple(each or filler for each in formulas)


def _form(formula: Expression) -> object:
    """A number that is not finite is a form of its own, since a parameter cannot hold it."""
    is_plain = formula.args or (formula.constant is not None and math.isfinite(formula.constant))
    return formula.op if is_plain else formula


def _parts(group: _Group) -> list[_Group]:
    if len(set(group)) == 1:
        return []
    forms = list(map(_form, group))
    if len(set(forms)) == 1:
        return list(zip(*(each.args for each in group), strict=True))
    pairs = list(zip(group, forms, strict=True))
    return [_filled([e if f == form else None for e, f in pairs]) for form in dict.fromkeys(forms)]
