"""What the stages of reading pass to each other."""

import dataclasses
import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ....errors import DataError

Row = tuple[int, Sequence[Any]]
"""A row's number, as its program shows it, and its cells."""


@dataclasses.dataclass(frozen=True)
class Grid:
    """One way to cut a source into cells: a sheet, a DataFrame, or text at one delimiter."""

    name: str
    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    """None if the cells were never joined as text. They may then be numbers and dates."""
    sheet: str | None = None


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

    def error(self, index: Any, complaint: str) -> DataError:
        return DataError(f"{self.source}, row {self.rows[index]}, column {self.title}: {complaint}")

    def shown(self, index: Any) -> str:
        return quoted(self.cells[index])


def text_of(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None or cell != cell else str(cell).strip()


def quoted(cell: Any) -> str:
    """A cell for a message: short, and with no control characters."""
    text = text_of(cell)
    text = text if len(text) <= 60 else text[:57] + "..."
    return json.dumps(text, ensure_ascii=not text.isprintable())
