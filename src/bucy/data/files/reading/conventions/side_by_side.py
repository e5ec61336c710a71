"""Series that stand side by side, each to the right of its own time column."""

import dataclasses
from collections.abc import Collection, Iterator

from .....errors import DataError
from ..blocks import aligned_cells, is_comment
from ..cells import Grid, Line, Row, cell_at, quoted, text_of
from ..headers import NAMES, TIME, VALUES, Request
from ..layout import Header, rows_below
from ..numbers import is_blank
from ..titles import is_time_unit


def as_long_table(
    header: Header, request: Request, skip_rows: Collection[int], comment: str | None
) -> tuple[Grid, Request]:
    """The series one below another, under their rows' numbers, and the request that reads them."""
    grid, match = header.grid, header.match
    long = {key._replace(repeat=0): key.name for key in match.own_times}
    values = " or ".join(dict.fromkeys(match.titles[match.places[key]] for key in match.own_times))
    titles = {TIME: match.titles[match.places[TIME]], NAMES: "name of the series", VALUES: values}

    def rows() -> Iterator[Row]:
        yield 0, list(titles.values())
        for key, time in match.own_times.items():
            for line in rows_below(header, skip_rows):
                if is_comment(line, comment):
                    continue
                _check_times(header, line)
                cells = line.cells
                if grid.delimiter is not None:
                    cells = aligned_cells(grid.name, line, len(match.titles), 0, grid.delimiter)
                when, value = cell_at(cells, time), cell_at(cells, match.places[key])
                # The shorter series end in blank cells.
                if not (is_blank(when) and is_blank(value)):
                    yield line.number, [when, key.name, value]

    return (
        Grid(grid.name, rows, grid.delimiter, grid.sheet),
        dataclasses.replace(request, wanted=titles, long=long, unnamed=(), lone=None),
    )


def _check_times(header: Header, line: Line) -> None:
    match, where = header.match, f"{header.grid.name}, row {line.number}"
    texts = {time: text_of(cell_at(line.cells, time)) for time in match.own_times.values()}
    if any(text == match.titles[time] for time, text in texts.items()):
        raise DataError(
            f"{where}: the header is repeated, but series with their own times are read from one "
            "block only. Save each block as a file of its own."
        )
    units = list(dict.fromkeys(filter(is_time_unit, texts.values())))
    if len(units) > 1:
        raise DataError(
            f"{where}: one series has its times in {quoted(units[0])}, and another in "
            f"{quoted(units[1])}. Convert them to one unit."
        )
