"""How objects print: sentences and tables, as text and as HTML."""

import functools
import html
import textwrap
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .text_table import text_table

_WIDTH = 100


class Table(NamedTuple):
    header: Sequence[str]
    """With none, the rows are pairs of a label and a value."""
    rows: Sequence[Sequence[str]]
    right: Sequence[bool] = ()
    """Which columns are aligned to the right in text. By default none is."""


class View(NamedTuple):
    """What an object shows. Every string is plain text, and may hold any name of a user's."""

    summary: Sequence[str]
    tables: Sequence[Table] = ()
    notes: Sequence[str] = ()

    def as_text(self) -> str:
        wrapped = lambda texts: [textwrap.fill(_printable(each), _WIDTH) for each in texts]
        parts = [wrapped(self.summary)]
        for table in filter(lambda table: table.rows, self.tables):
            if table.header:
                parts.append(_columns(table))
            else:
                parts[-1] += _pairs(table)
        return "\n\n".join("\n".join(part) for part in (*parts, wrapped(self.notes)) if part)

    def as_html(self) -> str:
        tables = "".join(_html_table(table) for table in self.tables if table.rows)
        # The classes keep a notebook from reading a name between dollar signs as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"{_tagged('p', self.summary)}{tables}{_tagged('p', self.notes)}</div>"
        )


@functools.singledispatch
def view_of(value: object) -> View:
    """Each kind of `Displayed` registers its own. Those of the pytrees are in `printing.py`."""
    return View([type(value).__name__])


class Displayed:
    """Prints as its `view_of`. It goes before `equinox.Module` among a class's bases."""

    def __repr__(self) -> str:
        return view_of(self).as_text()

    def _repr_html_(self) -> str:
        return view_of(self).as_html()

    def __pdoc__(self, **options: object) -> object:
        """Inside another pytree that equinox prints, it takes one line."""
        import wadler_lindig

        return wadler_lindig.TextDoc(f"<{_printable(view_of(self).summary[0])}>")


def _columns(table: Table) -> list[str]:
    header, *rows = ([_printable(cell) for cell in row] for row in (table.header, *table.rows))
    return text_table(header, rows, table.right or [False] * len(header))


def _pairs(table: Table) -> list[str]:
    pairs = [(_printable(label), _printable(value)) for label, value in table.rows]
    width = max(len(label) for label, _ in pairs) + 4
    return [
        textwrap.fill(
            value, _WIDTH, initial_indent=f"  {label}".ljust(width), subsequent_indent=" " * width
        )
        for label, value in pairs
    ]


def _html_table(table: Table) -> str:
    if not table.header:
        left = ' style="text-align: left"'
        cells = (_tagged("th", row[:1], left) + _tagged("td", row[1:], left) for row in table.rows)
        return f"<table><tbody>{''.join(f'<tr>{each}</tr>' for each in cells)}</tbody></table>"
    lines = "".join(f"<tr>{_tagged('td', row)}</tr>" for row in table.rows)
    head = f"<thead><tr>{_tagged('th', table.header)}</tr></thead>"
    return f"<table>{head}<tbody>{lines}</tbody></table>"


def _tagged(tag: str, texts: Iterable[str], attributes: str = "") -> str:
    return "".join(f"<{tag}{attributes}>{html.escape(_printable(text))}</{tag}>" for text in texts)


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
