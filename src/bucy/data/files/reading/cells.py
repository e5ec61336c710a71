"""What the stages of reading pass to each other."""

import dataclasses
import json
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ....errors import DataError

Cell = object
"""Text; or, from a sheet or a DataFrame, also a number, a date or None."""
Row = tuple[int, Sequence[Cell]]
"""A row's number, as its program shows it, and its cells."""
Index = int | np.integer

COMMENT_MARKS = ("#", "%", "//")
ROWS_SEARCHED = 2000


class Line(NamedTuple):
    """A row that is not empty."""

    position: int
    """How many such rows come before it."""
    number: int
    cells: Sequence[Cell]
    after_gap: bool


@dataclasses.dataclass(frozen=True)
class Grid:
    """The cells of a text file, a sheet or a DataFrame."""

    name: str
    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    """None if the cells were never joined as text. They may then be numbers and dates."""
    sheet: str | None = None

    def lines(self, skip_rows: Collection[int]) -> Iterator[Line]:
        position, after_gap = 0, False
        for number, cells in self.rows():
            if not any(map(text_of, cells)):
                after_gap = True
            elif number not in skip_rows:
                yield Line(position, number, cells, after_gap)
                position, after_gap = position + 1, False


@dataclasses.dataclass(frozen=True)
class Column:
    """The cells of one column, in the rows that hold data."""

    source: str
    title: str
    cells: np.ndarray
    rows: np.ndarray
    unit: str = ""
    """What a row of units says."""

    @property
    def name(self) -> str:
        """The title as it was written, and not as a message shows it."""
        return str(json.loads(self.title))

    def where(self, index: Index) -> str:
        return f"{self.source}, row {self.rows[index]}, column {self.title}"

    def error(self, index: Index, complaint: str) -> DataError:
        return DataError(f"{self.where(index)}: {complaint}")

    def shown(self, index: Index) -> str:
        return quoted(self.cells[index])

    def blanked(self, rows: np.ndarray) -> "Column":
        """The column with these rows made empty."""
        cells = self.cells.copy()
        cells[rows] = ""
        return dataclasses.replace(self, cells=cells)


def cell_at(cells: Sequence[Cell], place: int) -> Cell:
    return cells[place] if place < len(cells) else ""


def text_of(cell: Cell) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None or cell != cell else str(cell).strip()


def quoted(cell: Cell) -> str:
    """A cell for a message: short, and with no control characters."""
    text = text_of(cell)
    text = text if len(text) <= 60 else text[:57] + "..."
    return json.dumps(text, ensure_ascii=not text.isprintable())


def some_of(texts: Sequence[str], most: int = 30) -> str:
    """The start of a list, for a message."""
    return ", ".join(texts[:most]) + ", ..." * (len(texts) > most) or "(none)"
