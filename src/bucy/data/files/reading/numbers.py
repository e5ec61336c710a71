"""Cells as numbers: decimal and thousands marks, and missing values."""

import dataclasses
import decimal as decimals
import fnmatch
import math
import numbers
import re
from collections.abc import Sequence

import numpy as np

from .cells import Cell, Column, Index, quoted, text_of

_MISSING = frozenset(
    ("", "-", "--", "---", "–", "—", ".", "?", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "nat")
    + ("?????", "null", "none", "missing", "#n/a", "#na", "#nv", "#n/d", "#n/b")
)
# Not NFKC, which would turn 10² into 102.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "−–\u00a0\u202f\u2009’", "--   '"
)
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eEdD][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_TO_PYTHON = {mark: str.maketrans(f"{mark}dD", ".ee", f"{other} '") for mark, other in (".,", ",.")}
_SIMPLE = re.compile(r"[+-]?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?", re.ASCII)
_ACCOUNTING = re.compile(r"\(([\d.,][^()]*)\)|([\d.,].*)-")
_WITH_UNIT = re.compile(r"[-+]?[\d.,]*\d ?(?![eE]$)([%°]|[^\W\d])[^\d\s]{0,10}")
_LIMIT = re.compile(r"([<>≤≥⩽⩾])=?\s*(.+)")
_TRUTH = {"true": 1.0, "false": 0.0}


def is_blank(cell: Cell) -> bool:
    """Whether the cell is empty, or is a usual word for a missing value."""
    return text_of(cell).casefold() in _MISSING


def is_number(cell: Cell) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, numbers.Real | decimals.Decimal) and cell == cell
    text = cell.strip().translate(_PLAIN)
    return any(form.fullmatch(text) for form in _FORMS.values())


def has_unit(cell: Cell) -> bool:
    """Whether the cell is a number followed by a unit, such as "5 min"."""
    return bool(_WITH_UNIT.fullmatch(text_of(cell).translate(_PLAIN)))


def split_limit(cell: Cell) -> tuple[int, str] | None:
    """For a cell such as "<0.01": -1 for below or 1 for above, and the limit."""
    found = isinstance(cell, str) and _LIMIT.fullmatch(cell.strip().translate(_PLAIN))
    return (-1 if found[1] in "<≤⩽" else 1, found[2]) if found and is_number(found[2]) else None


def is_declared(text: str, missing: Sequence[str | float]) -> bool:
    """Whether the text is one of those that the user calls missing. Only * is a wildcard."""
    patterns = (text_of(each).replace("[", "[[]").replace("?", "[?]") for each in missing)
    return any(fnmatch.fnmatchcase(text, pattern) for pattern in patterns)


def rough_number(cell: Cell) -> float | None:
    """A cell's number, with its last mark as the decimal one: enough to judge order and flags."""
    if not is_number(cell):
        return None
    text = text_of(cell).translate(_PLAIN)
    try:
        return float(text.translate(_TO_PYTHON["," if text.rfind(",") > text.rfind(".") else "."]))
    except ValueError:
        return None


@dataclasses.dataclass
class _Marks:
    """What a column's text shows of its decimal mark."""

    proof: dict[str, int]
    """For each mark, the first cell that is a number only with that mark."""
    doubts: dict[str, int]
    """For each mark, the first cell in which it may equally separate thousands."""
    has_whole: bool


class NumberReader:
    """Reads the numeric columns of one table, which are taken to share a decimal mark."""

    def __init__(
        self,
        columns: Sequence[Column],
        delimiter: str | None,
        decimal: str | None,
        missing: Sequence[str | float],
    ):
        self.delimiter, self.decimal, self.missing = delimiter, decimal, missing
        self.sentinels = [
            float(text) for text in map(text_of, missing) if _SIMPLE.fullmatch(text) is not None
        ]
        self.marks = {id(column): self._survey(column) for column in columns}
        self.proven = {mark for marks in self.marks.values() for mark in marks.proof}

    def read(self, column: Column, role: str = "value") -> np.ndarray:
        """The column as floats, with NaN where a value is missing."""
        mark = self._mark(column)
        values = np.fromiter(
            (
                float(cell)
                if mark == "." and isinstance(cell, str) and _SIMPLE.fullmatch(cell)
                else self._value(column, index, mark, role)
                for index, cell in enumerate(column.cells)
            ),
            np.float64,
            len(column.cells),
        )
        if role != "time":
            values[np.isin(values, self.sentinels)] = np.nan
        for index in np.flatnonzero(np.isinf(values)):
            if not self._is_declared(text_of(column.cells[index])):
                raise self._refusal(column, index, role, "is not a finite number")
            values[index] = np.nan
        return values

    def _survey(self, column: Column) -> _Marks:
        marks = _Marks({}, {}, False)
        if self.decimal is not None:
            return marks
        for index, cell in enumerate(column.cells):
            if not isinstance(cell, str) or ("." in marks.proof and "," not in cell):
                continue
            text = cell.strip().translate(_PLAIN)
            fits = [mark for mark, form in _FORMS.items() if form.fullmatch(text)]
            if not fits or self._is_declared(text):
                continue
            if len(fits) == 1:
                marks.proof.setdefault(fits[0], index)
            elif "." in text or "," in text:
                marks.doubts.setdefault("." if "." in text else ",", index)
            elif text.strip("+-0"):
                marks.has_whole = True
        return marks

    def _mark(self, column: Column) -> str:
        if self.decimal is not None:
            return self.decimal
        marks = self.marks[id(column)]
        if len(marks.proof) == 2:
            first, second = sorted(marks.proof.values())
            raise column.error(
                second,
                f"{column.shown(second)} has another decimal mark than {column.shown(first)} in "
                f"row {column.rows[first]}. Correct one of them.",
            )
        if marks.proof:
            return next(iter(marks.proof))
        if len(self.proven) == 1:
            return next(iter(self.proven))
        # Programs that separate cells by commas or spaces do not group thousands with points.
        # Those that use tabs may, and then their smaller numbers have no mark at all.
        usual = self.delimiter in (",", " ", "  ") or (
            self.delimiter in ("\t", "|") and not marks.has_whole
        )
        for mark, index in marks.doubts.items():
            if mark == "," or not usual:
                other = "." if mark == "," else ","
                raise column.error(
                    index,
                    f'in {column.shown(index)}, "{mark}" may mark decimals or thousands. Pass '
                    f'decimal="{mark}" for decimals, or decimal="{other}" for thousands.',
                )
        return "."

    def _value(self, column: Column, index: int, mark: str, role: str) -> float:
        cell = column.cells[index]
        if is_number(cell) and not isinstance(cell, str):
            try:
                return float(cell)
            except OverflowError:
                return math.inf
        text = text_of(cell)
        if text.casefold() in _MISSING or (role != "time" and self._is_declared(text)):
            return math.nan
        plain = text.translate(_PLAIN)
        if _FORMS[mark].fullmatch(plain):
            return float(plain.translate(_TO_PYTHON[mark]))
        if text.casefold() in _TRUTH and role != "time":
            return _TRUTH[text.casefold()]
        if text.startswith("="):
            raise column.error(
                index,
                f"{quoted(text)} is a formula with no stored value. Formulas are never run: open "
                "the file in a spreadsheet, and save it again.",
            )
        if (inner := _ACCOUNTING.fullmatch(plain)) and is_number(inner[1] or inner[2]):
            # To offer `missing` here would invite dropping every negative value.
            raise column.error(
                index,
                f"{quoted(text)} may be a negative number, as accounts write them. If so, write "
                f"it as -{inner[1] or inner[2]}, or save the column in a plain number format.",
            )
        if role == "sample" and split_limit(text):
            raise column.error(
                index,
                f"{quoted(text)} is a limit, and not a number. Pass censored=True to read it as a "
                f"censored value, or missing=[{quoted(text)}] to drop it, which biases a fit.",
            )
        if has_unit(text):
            complaint = "is not a plain number. A unit belongs in the column's title"
            raise self._refusal(column, index, role, complaint)
        complaint = f' with decimal="{mark}"' if is_number(text) else ""
        raise self._refusal(column, index, role, f"is not a number{complaint}")

    def _is_declared(self, text: str) -> bool:
        return bool(self.missing) and is_declared(text, self.missing)

    def _refusal(self, column: Column, index: Index, role: str, complaint: str) -> Exception:
        shown = column.shown(index)
        remedy = f"missing=[{shown}] to read it as a missing value"
        if role == "time":
            remedy = f"skip_rows=[{column.rows[index]}] to leave the row out"
        return column.error(index, f"{shown} {complaint}. Correct it, or pass {remedy}.")
