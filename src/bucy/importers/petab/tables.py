"""PEtab's tables of tab-separated text. An error names the file, the line and the column."""

import csv
import io
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from ...common.arrays import listing
from ...errors import DataError, LimitError
from ...limits import MAX_PETAB_BYTES
from ..expressions import Expression
from ..files import read_text
from .formulas import IDENTIFIER, NUMBER, parse_formula

_EMPTY = ("", "nan", "NaN", "NAN", "NA", "N/A", "#N/A")
_MOST_CELLS = 10_000_000


class Row(NamedTuple):
    cells: dict[str, str]
    """Empty where the file has nothing, or NaN."""
    path: str
    line: int

    def text(self, column: str) -> str:
        return self.cells.get(column, "")

    def error(self, message: str) -> DataError:
        return DataError(f"{self.path}, line {self.line}: {message}")

    def identifier(self, column: str) -> str:
        if not IDENTIFIER.fullmatch(self.text(column)):
            raise self._wrong(column, "a name of letters, digits and underscores")
        return self.text(column)

    def number(self, column: str, default: float | None = None) -> float:
        if not self.text(column) and default is not None:
            return default
        value = as_number(self.text(column))
        if value is None:
            raise self._wrong(column, "a number, written like 1234.5")
        return value

    def numbers(self, column: str) -> list[float]:
        values = list(map(as_number, self.parts(column)))
        if None in values:
            raise self._wrong(column, "numbers with semicolons between them")
        return [value for value in values if value is not None]

    def parts(self, column: str) -> list[str]:
        return [part.strip() for part in self.text(column).split(";")] if self.text(column) else []

    def choice(self, column: str, options: Collection[str], default: str = "") -> str:
        if (self.text(column) or default) not in options:
            raise self._wrong(column, f"one of {listing(options)}")
        return self.text(column) or default

    def formula(self, column: str, text: str | None = None) -> Expression:
        """The formula in a cell, or in `text`, which is a part of that cell."""
        try:
            return parse_formula(self.text(column) if text is None else text)
        except (DataError, LimitError) as error:
            raise type(error)(f"{self.path}, line {self.line}, {column}: {error}") from None

    def _wrong(self, column: str, wanted: str) -> DataError:
        found = repr(self.text(column)[:60]) if self.text(column) else "empty"
        return self.error(f"{column} must be {wanted}, but it is {found}.")


def as_number(text: str) -> float | None:
    bare = text[1:] if text.startswith(("+", "-")) else text
    if bare.lower() in ("inf", "infinity"):
        return -math.inf if text[0] == "-" else math.inf
    return float(text) if NUMBER.fullmatch(bare) and math.isfinite(float(text)) else None


def read_rows(
    paths: Sequence[str], required: Sequence[str], known: Sequence[str] = ()
) -> list[Row]:
    """The rows of all the files. `known` lists the optional columns that have a meaning."""
    return [row for path in paths for row in _read(path, required, known)]


def by_identifier(rows: Sequence[Row], column: str) -> dict[str, Row]:
    found = {}
    for row in rows:
        if found.setdefault(row.identifier(column), row) is not row:
            raise row.error(f"{column} {row.text(column)} is given twice.")
    return found


def _read(path: str, required: Sequence[str], known: Sequence[str]) -> list[Row]:
    text = read_text(path, MAX_PETAB_BYTES, DataError)
    if text.count("\t") + text.count("\n") + text.count("\r") > _MOST_CELLS:
        raise LimitError(f"{path} has over {_MOST_CELLS:,} cells, which is the limit.")
    reader = csv.reader(io.StringIO(text, newline=""), delimiter="\t", strict=True)
    header, rows = None, []
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if not any(cells):
                continue
            if header is None:
                header = _checked_header(path, cells, required, known)
                continue
            named = {n: c for n, c in zip(header, cells, strict=False) if c not in _EMPTY}
            rows.append(Row(named, path, reader.line_num))
            if any(cells[len(header) :]) or "" in named:
                raise rows[-1].error("a value stands in a column that has no name.")
    except csv.Error as cause:
        raise DataError(f"{path}, line {reader.line_num}: it is damaged: {cause}.") from None
    if header is None:
        raise DataError(f"{path} is empty.")
    return rows


def _checked_header(
    path: str, header: list[str], required: Sequence[str], known: Sequence[str]
) -> list[str]:
    plain = lambda name: "".join(filter(str.isalnum, name)).lower()
    meant, seen = {plain(name): name for name in (*required, *known)}, set()
    for name in filter(None, header):
        # Other columns are allowed, so a misspelt one would lose its meaning unseen.
        if meant.get(plain(name), name) != name:
            raise DataError(f"{path}: the column {name!r} must be spelt {meant[plain(name)]}.")
        if name in seen:
            raise DataError(f"{path} has the column {name} twice.")
        seen.add(name)
    if missing := [name for name in required if name not in seen]:
        shown = "\t".join(header)[:100]
        raise DataError(
            f"{path} has no column {listing(missing)}. Its first line must name the columns, with "
            f"tabs between them, but it is {shown!r}."
        )
    return header
