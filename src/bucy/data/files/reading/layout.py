"""Finding the table in a grid: its header, and the rows that hold data."""

import dataclasses
import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from ....common.arrays import listing
from ....errors import DataError
from .cells import Column, Grid, Row, quoted, text_of
from .datetimes import kind_of
from .headers import (
    CALENDAR,
    DATE,
    TIME,
    Key,
    Match,
    Request,
    counts_days,
    match_header,
    seconds_in,
)
from .numbers import is_blank, is_number
from .text import SPACES, WIDE_SPACES

_SPACED = (SPACES, WIDE_SPACES)
_ROWS_SEARCHED = 2000
_ROWS_PER_BLOCK = 4096
_COMMENT_MARKS = ("#", "%", "//")
_SPREADSHEET_ERROR = re.compile(r"#(N/?[ADVB]|[A-Z/0]+[!?]|#+)", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"\s*[-+−]?[.,]?\d")
_CLOCK_UNIT = re.compile(r"[(\[]?[hm]+(:[ms]+)+[)\]]?", re.IGNORECASE)
_DIGIT = re.compile(r"\d")


@dataclasses.dataclass
class Header:
    grid: Grid
    row: int | None
    """None if the columns are given by number, so that no header is needed."""
    match: Match
    fits: bool = False
    """Whether the first row of data is as wide."""
    calendar: int | None = None


@dataclasses.dataclass
class Table:
    columns: dict[Key, Column]
    delimiter: str | None
    restarts: dict[int, int]
    """For each repeat of the header, the index of the next row of data, and its own number."""


def find_table(
    grids: Sequence[Grid], request: Request, skip_rows: Collection[int], comment: str | None
) -> Table:
    """The wanted columns, from the one grid that has them."""
    headers, failure = [], None
    for grid in grids:
        try:
            header = _find_header(grid, request, skip_rows)
        except DataError as error:
            # Quotation marks that are sound at one delimiter may not be at another.
            failure = failure or error
            continue
        headers += [header] if header else []
        if header and header.fits and grid.sheet is None:
            break
    whole = [header for header in headers if header.match.complaint is None]
    if failure and (not whole or grids[0].sheet is not None):
        raise failure
    if not headers:
        raise DataError(f"{grids[0].name} is empty.")
    if not whole:
        best = max(headers, key=lambda header: _closeness(header.match))
        row = f", row {best.row}" if best.row is not None and best.row >= 0 else ""
        raise DataError(f"{best.grid.name}{row}: {best.match.complaint}")
    filled = [header for header in whole if header.fits] or whole[:1]
    if len(filled) > 1:
        sheets = [quoted(header.grid.sheet) for header in filled]
        raise DataError(
            f"{filled[0].grid.name} is one of several with these columns: {listing(sheets)}. "
            f"Choose, as in sheet={sheets[0]}."
        )
    return _Body(filled[0], request, comment).collect(skip_rows)


def _closeness(match: Match) -> tuple[int, int]:
    return len(match.places), sum(map(bool, match.titles))


def _filled_rows(grid: Grid, skip_rows: Collection[int]) -> Iterator[Row]:
    for number, cells in grid.rows():
        if number not in skip_rows and any(map(text_of, cells)):
            yield number, cells


def _find_header(grid: Grid, request: Request, skip_rows: Collection[int]) -> Header | None:
    rows = itertools.islice(_filled_rows(grid, skip_rows), _ROWS_SEARCHED)
    by_number = TIME in request.wanted and all(isinstance(t, int) for t in request.wanted.values())
    best, best_rank = None, (-1, 0, 0)
    for number, cells in rows:
        if best and best.match.complaint is None and _is_data(cells, best.match):
            best.fits = grid.delimiter is None or len(cells) == len(best.match.titles)
            best.calendar = _find_calendar(cells, best.match)
            break
        if by_number:
            match = match_header([""] * len(cells), request)
            if _is_data(cells, match) and number >= 0:
                fits = max(match.places.values()) < len(cells)
                return Header(grid, None, match, fits, _find_calendar(cells, match))
            best = Header(grid, number, dataclasses.replace(match, complaint="no row has data."))
        elif best is None or not all(is_number(cell) or is_blank(cell) for cell in cells):
            header = Header(grid, number, match_header(_uncommented(cells, grid), request))
            # Of the rows that name every column, the last is the header. A comment seldom is.
            whole = header.match.complaint is None
            rank = (
                (1, not _is_commented(cells), number) if whole else (0, *_closeness(header.match))
            )
            if rank > best_rank:
                best, best_rank = header, rank
    return best


def _find_calendar(cells: Sequence[Any], match: Match) -> int | None:
    """Beside a clock time in the first row of data, an unused column of dates or days."""
    if DATE in match.places or kind_of(cells[match.places[TIME]]) != "clock time":
        return None
    for place, (cell, title) in enumerate(zip(cells, match.titles, strict=False)):
        if place not in match.places.values() and (kind_of(cell) == "date" or counts_days(title)):
            return place
    return None


def _is_commented(cells: Sequence[Any]) -> bool:
    return text_of(cells[0]).startswith(_COMMENT_MARKS)


def _uncommented(cells: Sequence[Any], grid: Grid) -> Sequence[Any]:
    """The row as a header. NumPy writes its header as a comment."""
    if not _is_commented(cells) or (text_of(cells[0])[0] == "%" and grid.delimiter not in _SPACED):
        return cells
    first = text_of(cells[0]).lstrip("#%/ ")
    return cells[1:] if not first and grid.delimiter in _SPACED else [first, *cells[1:]]


def _is_data(cells: Sequence[Any], match: Match) -> bool:
    place = match.places[TIME]
    return place < len(cells) and not _is_commented(cells) and _is_time(cells[place])


def _is_time(cell: Any) -> bool:
    if not isinstance(cell, str):
        return not is_blank(cell)
    return bool(_STARTS_AS_NUMBER.match(cell) or re.match(r"\s*[A-Za-z]{3,9}\W+\d+\W+\d{4}", cell))


class _Body:
    """Sorts the rows under a header into data and notes. No row with a value is dropped unasked."""

    def __init__(self, header: Header, request: Request, comment: str | None):
        self.header, self.grid, self.request, self.comment = header, header.grid, request, comment
        self.places, self.titles = header.match.places, header.match.titles
        self.values = [place for key, place in self.places.items() if key[0] == "value"]
        self.kept = self.places | ({} if header.calendar is None else {CALENDAR: header.calendar})
        self.reach = max(self.kept.values()) + 1
        self.restarts: dict[int, int] = {}
        self.time_unit = ""

    def collect(self, skip_rows: Collection[int]) -> Table:
        # NumPy's strings take a quarter of the memory of Python's.
        kind = object if self.grid.delimiter is None else np.dtypes.StringDType()
        rows, numbers, blocks = self._data_rows(skip_rows), [], []
        while block := list(itertools.islice(rows, _ROWS_PER_BLOCK)):
            numbers.append(np.array([number for number, _ in block]))
            cells = (row[place] for _, row in block for place in self.kept.values())
            flat = np.fromiter(cells, object) if kind is object else np.array(list(cells), kind)
            blocks.append(flat.reshape(len(block), -1))
        if not blocks:
            raise DataError(f"{self.grid.name} has a header, but no rows of data.")
        cells, numbers = np.concatenate(blocks), np.concatenate(numbers)
        columns = {
            key: Column(self.grid.name, self._title(place), cells[:, i], numbers, self.time_unit)
            for i, (key, place) in enumerate(self.kept.items())
        }
        return Table(columns, self.grid.delimiter, self.restarts)

    def _title(self, place: int) -> str:
        title = self.titles[place] if place < len(self.titles) else ""
        return quoted(title) if title else str(place + 1)

    def _data_rows(self, skip_rows: Collection[int]) -> Iterator[Row]:
        if self.header.row is not None and self.reach > len(self.titles):
            raise DataError(f"{self.grid.name} has no column {self.reach}.")
        count = 0
        for number, cells in _filled_rows(self.grid, skip_rows):
            if self.header.row is not None and number <= self.header.row:
                continue
            padded = [*cells, *[""] * (self.reach - len(cells))]
            if self._is_comment(number, padded):
                continue
            if not _is_time(padded[self.places[TIME]]) and self._is_note(number, padded, count):
                continue
            if self.grid.delimiter is not None:
                padded = self._aligned(number, cells, count == 0)
            count += 1
            yield number, padded

    def _is_comment(self, number: int, cells: Sequence[Any]) -> bool:
        first = cells[0].strip() if isinstance(cells[0], str) else ""
        if self.comment is not None:
            marked = bool(self.comment) and first.startswith(self.comment)
            return marked and not _SPREADSHEET_ERROR.fullmatch(first)
        if not first.startswith(_COMMENT_MARKS) or _SPREADSHEET_ERROR.fullmatch(first):
            return False
        is_label = 0 not in (*self.values, self.places[TIME]) and re.match(r"#\w", first)
        if is_label and _is_time(cells[self.places[TIME]]):
            raise DataError(
                f"{self.grid.name}, row {number}, column {self._title(0)}: {quoted(first)} may be "
                'a label or start a comment. Pass comment="" to read such rows, or comment="#" to '
                "leave them out."
            )
        return True

    def _is_note(self, number: int, cells: Sequence[Any], count: int) -> bool:
        """Whether a row with no time holds only units, a remark, or the header again."""
        values, time = [cells[place] for place in self.values], text_of(cells[self.places[TIME]])
        is_unit = seconds_in(time) or _CLOCK_UNIT.fullmatch(time)
        if any(map(is_number, values)) and (count or not is_unit):
            return False
        if self.header.row is None:
            return count == 0 or not any(_DIGIT.search(text_of(value)) for value in values)
        again = match_header(cells, self.request)
        if again.complaint is None and count:
            if again.places != self.places:
                raise DataError(
                    f"{self.grid.name}, row {number}: a second header has its columns in another "
                    "order. Put each table in its own file."
                )
            self.restarts[count] = number
            return True
        if count == 0 and not _DIGIT.search(time):
            self.time_unit = self.time_unit or time
            return True
        alone = sum(bool(text_of(cell)) for cell in cells) == 1
        return alone or not any(_DIGIT.search(text_of(value)) for value in values)

    def _aligned(self, number: int, cells: Sequence[str], is_first: bool) -> Sequence[str]:
        """The row's cells, if each is surely under its own title."""
        width = len(self.titles)
        if len(cells) == width and width >= self.reach and "#" not in cells[-1]:
            return cells
        for place, cell in enumerate(cells):
            before, mark, after = cell.partition("#")
            trails = place >= width or (before[-1:].isspace() and is_number(before))
            if place and mark and trails and not _SPREADSHEET_ERROR.fullmatch(mark + after):
                cells = [*cells[:place], before] if before else cells[:place]
                break
        spaced = self.grid.delimiter in _SPACED
        if any(cell.strip() for cell in cells[width:]):
            cause = "Is a cell split, by a delimiter within it? Put it in quotation marks"
            if is_first and len(cells) == width + 1:
                cause = f"If the first column has no title, as R writes it, give it one. {cause}"
        elif len(cells) < (max(width, self.reach) if spaced else self.reach):
            cause = "Is the row cut short? Write NA for each missing value"
        else:
            return cells
        raise DataError(
            f"{self.grid.name}, row {number} has {len(cells)} cells, but the table has "
            f"{max(width, self.reach)} columns. {cause}, or pass skip_rows=[{number}]."
        )
