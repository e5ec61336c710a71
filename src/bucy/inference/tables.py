"""A fit as a table, in text and in HTML."""

import html
import itertools
import math
import textwrap
from collections.abc import Iterable, Sequence

from ..common.text_table import text_table
from .problem.parameter_vector import Entry
from .uncertainty.standard_errors import DETERMINED, UNASSESSED

Row = tuple[str, str, str, str]

_HEADER: Row = ("parameter", "estimate", "std. error", "95% interval")
_MOST_UNASSESSED = 20
_WIDTH = 100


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
    cells = [tuple(map(_printable, row)) for row in body]
    table = text_table(_HEADER, cells, right=(False, True, True, False))
    wrapped = lambda sentences: [textwrap.fill(_printable(each), _WIDTH) for each in sentences]
    return "\n\n".join(
        "\n".join(part) for part in (wrapped(summary), table, wrapped(notes)) if part
    )


def as_html(summary: Sequence[str], body: Sequence[Row], notes: Sequence[str]) -> str:
    tagged = lambda tag, texts: "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)
    lines = "".join(f"<tr>{tagged('td', row)}</tr>" for row in body)
    table = f"<table><thead><tr>{tagged('th', _HEADER)}</tr></thead><tbody>{lines}</tbody></table>"
    # The classes keep a notebook from reading a name between dollar signs as mathematics.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"{tagged('p', summary)}{table}{tagged('p', notes)}</div>"
    )


def _digits(estimate: float, error: float) -> int:
    """Enough to show the interval's ends apart."""
    if not (0 < error < math.inf and estimate):
        return 6
    return min(max(6, math.ceil(math.log10(abs(estimate) / error)) + 3), 16)


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
