"""A fit as a table, in text and in HTML."""

import itertools
import math
from collections.abc import Iterable, Sequence

from ..common.display import Table, View
from .problem.parameter_vector import Entry
from .uncertainty.standard_errors import DETERMINED, UNASSESSED

Row = tuple[str, str, str, str]

_HEADER: Row = ("parameter", "estimate", "std. error", "95% interval")
_MOST_UNASSESSED = 20


def rows(numbers: Iterable[tuple[Entry, float, float, float, float, str]]) -> list[Row]:
    """A row for each number. A verdict stands in for an interval that is not to be trusted."""
    found = []
    for name, group in itertools.groupby(numbers, key=lambda number: number[0].name):
        group = list(group)
        if len(group) > _MOST_UNASSESSED and group[0][-1] == UNASSESSED:
            found.append((name, f"{len(group):,} numbers", "-", UNASSESSED))
            continue
        for entry, estimate, error, lower, upper, verdict in group:
            digits = _digits(estimate, error)
            interval = f"[{lower:.{digits - 1}g}, {upper:.{digits - 1}g}]"
            spread = f"{float(f'{error:.3g}'):g}"
            found.append(
                (
                    entry.label,
                    f"{estimate:.{digits}g}",
                    spread if math.isfinite(error) else "-",
                    interval if verdict == DETERMINED else verdict,
                )
            )
    return found


def as_text(summary: Sequence[str], body: Sequence[Row], notes: Sequence[str]) -> str:
    return _view(summary, body, notes).as_text()


def as_html(summary: Sequence[str], body: Sequence[Row], notes: Sequence[str]) -> str:
    return _view(summary, body, notes).as_html()


def _view(summary: Sequence[str], body: Sequence[Row], notes: Sequence[str]) -> View:
    return View(summary, [Table(_HEADER, body, (False, True, True, False))], notes)


def _digits(estimate: float, error: float) -> int:
    """Enough to show the interval's ends apart."""
    if not (0 < error < math.inf and estimate):
        return 6
    return min(max(6, math.ceil(math.log10(abs(estimate) / error)) + 3), 16)
