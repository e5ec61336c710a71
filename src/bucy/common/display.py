"""How objects print: sentences and tables, as text and as HTML."""

import functools
import html
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from .text_table import text_table

_WIDTH, _MOST_LISTED, _MOST_NUMBERS = 100, 20, 8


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
    """By default an object's fields. The pytrees register their own views in `printing.py`."""
    return View([type(value).__name__], [Table((), fields_of(value))])


class Displayed:
    """Prints as its `view_of`. It goes before `equinox.Module` among a class's bases."""

    def __repr__(self) -> str:
        return _view(self).as_text()

    def _repr_html_(self) -> str:
        return _view(self).as_html()

    def __pdoc__(self, **options: object) -> object:
        """Inside another pytree that equinox prints, it takes one line."""
        import wadler_lindig

        return wadler_lindig.TextDoc(f"<{_printable(brief(self))}>")


def fields_of(value: object) -> list[tuple[str, str]]:
    """The public attributes that are set."""
    fields = vars(value).items()
    return [(name, brief(each)) for name, each in fields if name[0] != "_" and each is not None]


def concrete(value: object) -> np.ndarray | None:
    """The values of an array of numbers, if they are known here."""
    if isinstance(value, jax.Array):
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        if isinstance(value, Tracer) or is_key or value.is_deleted():
            return None
        return np.asarray(value) if value.is_fully_addressable else None
    is_number = isinstance(value, np.ndarray | np.number) and value.dtype.kind in "biuf"
    return np.asarray(value) if is_number else None


def brief(value: object) -> str:
    """Any value in a few words: a small array by its numbers, and a large one by its shape."""
    if isinstance(value, Displayed):
        return _view(value).summary[0]
    if isinstance(value, float):
        return f"{value:.6g}"
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return _brief_array(value)
    if isinstance(value, Mapping):
        return f"{{{shortened([f'{key}: {brief(each)}' for key, each in value.items()])}}}"
    if isinstance(value, list | tuple):
        return f"[{shortened([brief(each) for each in value])}]"
    if isinstance(value, eqx.Module):
        name, numbers = type(value).__name__, sum(map(np.size, _arrays(value)))
        if not callable(value) and (fields := fields_of(value)):
            inner = ", ".join(f"{field}={text}" for field, text in fields)
            name = f"{name}({inner})" if len(inner) < 60 else name
        if callable(value) and name[0] == "_":
            name = "a function"
        return f"{name} of {numbers:,} numbers" if callable(value) and numbers > 1 else name
    if callable(value) and not isinstance(value, type):
        name = getattr(value, "__name__", "_")
        return "a function" if name[0] in "<_" else f"the function {name}"
    return textwrap.shorten(str(value), 80, placeholder=" ...")


def shortened(texts: Sequence[str]) -> str:
    more = len(texts) - _MOST_LISTED
    return ", ".join(texts[:_MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")


def _view(value: Displayed) -> View:
    try:
        return view_of(value)
    except (AttributeError, LookupError, TypeError, ValueError):
        # A pytree may hold anything in the place of its arrays, such as the axes for a `vmap`.
        return view_of.dispatch(object)(value)


def _arrays(tree: object) -> list[jax.Array]:
    return jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))


def _brief_array(value: Any) -> str:
    array, shape = concrete(value), " × ".join(map(str, value.shape))
    if array is None:
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            return "a random key"
        kind = "traced" if isinstance(value, Tracer) else "not at hand"
        return f"{shape} numbers ({kind})" if shape else f"({kind})"
    if not array.ndim:
        return f"{array.item():.6g}" if array.dtype.kind == "f" else str(array.item())
    if array.size <= _MOST_NUMBERS:
        return f"[{', '.join(map(_brief_array, array))}]"
    if array.min() == array.max():
        return f"{shape} numbers, all {_brief_array(array.flat[0])}"
    finite = array[np.isfinite(array)]
    span = f" from {finite.min():.4g} to {finite.max():.4g}" if finite.size else ""
    return f"{shape} numbers{span}"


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
