"""Tables whose time runs along a row, as some plate readers write them."""

import collections
import itertools
from collections.abc import Iterator, Sequence

from ..cells import ROWS_SEARCHED, Cell, Grid, Line, Row, text_of
from ..headers import TIME, Request, match_header
from ..layout import caption_among, is_value


def transposed(grid: Grid, request: Request) -> Grid:
    """The grid's tables that start with a row of times, turned. Its rows are the file's columns."""
    time = request.wanted.get(TIME)
    only_time = Request({TIME: time} if isinstance(time, str) else {})

    def rows() -> Iterator[Row]:
        above: collections.deque[Line] = collections.deque(maxlen=50)
        table: list[Line] = []
        start, found = 0, False
        for line in grid.lines(()):
            place = _title_of_times(line.cells, only_time)
            if table and (line.after_gap or place is not None or not _has_title(line, start)):
                yield from _turned(table, start)
                table = []
            if place is not None:
                yield from [(0, []), (0, [caption_among(above)])]
                above.clear()
                table, start, found = [line], place, True
            elif table:
                table.append(line)
            elif found or line.position < ROWS_SEARCHED:
                above.append(line)
            else:
                return
        yield from _turned(table, start)

    return Grid(f"{grid.name} (transposed)", rows, None, grid.sheet)


def _title_of_times(cells: Sequence[Cell], request: Request) -> int | None:
    """Where the row's title is, if it is that of the time, and times follow it."""
    filled = [place for place, cell in enumerate(cells) if text_of(cell)]
    if len(filled) < 3 or not all(is_value(cells[place]) for place in filled[1:]):
        return None
    title = cells[filled[0]]
    if is_value(title) or (match := match_header([title], request)).complaint:
        return None
    # A row named T holds temperatures.
    return None if match.time_is_guessed and text_of(title) == "T" else filled[0]


def _has_title(line: Line, start: int) -> bool:
    return len(line.cells) > start and bool(text_of(line.cells[start]))


def _turned(table: Sequence[Line], start: int) -> Iterator[Row]:
    columns = itertools.zip_longest(*(line.cells[start:] for line in table), fillvalue="")
    return enumerate(columns, start + 1)
