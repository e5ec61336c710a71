"""Finding a table's header, and settling which column is the time."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Sequence

from ....common.arrays import listing
from ....errors import DataError
from .cells import COMMENT_MARKS, ROWS_SEARCHED, Cell, Grid, Line, cell_at, quoted, text_of
from .datetimes import kind_of, looks_like_stamp, parse_stamp
from .delimiter import WHITESPACE
from .headers import DATE, TIME, Match, Request, match_header, option, unclear, unread_replicates
from .numbers import is_blank, is_number, rough_number, split_limit
from .titles import counts_days, counts_rows, split_unit

_CAPTION_ROWS = 4
_STARTS_AS_NUMBER = re.compile(r"\s*[-+−]?[.,]?\d")
_STARTS_AS_DATE = re.compile(r"\s*[A-Za-z]{3,9}\W+\d+\W+\d{4}")


@dataclasses.dataclass
class Header:
    """The row of a grid that best serves as its header."""

    grid: Grid
    line: Line | None
    """None if the columns are given by number, so that no header is needed."""
    match: Match
    has_data: bool = False
    calendar: int | None = None
    """Beside clock times, an unused column of dates or days."""
    caption: str = ""
    notes: list[str] = dataclasses.field(default_factory=list)
    """What the user must be warned of."""


def find_headers(
    grids: Sequence[Grid], request: Request, skip_rows: Collection[int]
) -> list[Header]:
    """The best header of each grid that is not empty. It may not have every column."""
    return [header for grid in grids if (header := _find_header(grid, request, skip_rows))]


def choose_header(headers: Sequence[Header]) -> Header:
    """The one header that has every column, or an error that says what is lacking."""
    whole = [header for header in headers if header.match.complaint is None]
    if not whole:
        best = max(headers, key=lambda header: _closeness(header.match))
        row = f", row {best.line.number}" if best.line and best.line.number >= 0 else ""
        raise DataError(f"{best.grid.name}{row}: {best.match.complaint}")
    filled = [header for header in whole if header.has_data] or whole[:1]
    filled = [header for header in filled if not header.match.time_is_guessed] or filled
    if len(filled) > 1:
        sheets = [quoted(header.grid.sheet) for header in filled]
        raise DataError(
            f"{filled[0].grid.name} is one of several with these columns: {listing(sheets)}. "
            f"Choose, as in sheet={sheets[0]}."
        )
    return filled[0]


def rows_below(header: Header, skip_rows: Collection[int]) -> Iterator[Line]:
    start = header.line.position + 1 if header.line else 0
    return itertools.islice(header.grid.lines(skip_rows), start, None)


def is_time(cell: Cell) -> bool:
    """Whether the cell starts as a time would. If it is no time after all, that is an error."""
    if not isinstance(cell, str):
        return not is_blank(cell)
    return bool(_STARTS_AS_NUMBER.match(cell) or _STARTS_AS_DATE.match(cell)) or looks_like_stamp(
        cell
    )


def is_value(cell: Cell) -> bool:
    return is_number(cell) or looks_like_stamp(cell) or split_limit(cell) is not None


def rough_time(cell: Cell) -> float | None:
    """A number that orders the cells of one time column, if no option is needed to read them."""
    if (number := rough_number(cell)) is not None:
        return number
    stamp = parse_stamp(cell, None, None)
    return None if stamp is None else float(stamp.nanoseconds)


def caption_among(lines: Sequence[Line], alone: bool = False) -> str:
    """What the rows above a header call its table.

    That is a row that starts with "Label"; or else the nearest that is one piece of text; or else,
    unless `alone` is set, the start of the last row.
    """
    texts = [[text for cell in line.cells if (text := text_of(cell))] for line in lines]
    is_single = lambda filled: len(filled) == 1 and not is_time(filled[0])
    labels = [row for row in texts if is_single(row) and row[0].casefold().startswith("label")]
    # Text that is far above the header is the file's title, and not this table's.
    single = list(filter(is_single, texts[-_CAPTION_ROWS:]))
    found = labels or single or ([] if alone else texts)
    return " ".join(found[-1][:4]).lstrip("#/ ") if found else ""


def uncommented(cells: Sequence[Cell], grid: Grid) -> Sequence[Cell]:
    """The row as a header. NumPy writes its header as a comment."""
    spaced = grid.delimiter in WHITESPACE
    if not _is_commented(cells) or (text_of(cells[0])[0] == "%" and not spaced):
        return cells
    first = text_of(cells[0]).lstrip("#%/ ")
    return cells[1:] if not first and spaced else [first, *cells[1:]]


def _closeness(match: Match) -> tuple[int, int]:
    return len(match.places), sum(map(bool, match.titles))


def _find_header(grid: Grid, request: Request, skip_rows: Collection[int]) -> Header | None:
    by_number = TIME in request.wanted and all(isinstance(t, int) for t in request.wanted.values())
    seen: list[Line] = []
    whole: Header | None = None
    partial: list[Header] = []
    for line in itertools.islice(grid.lines(skip_rows), ROWS_SEARCHED):
        seen.append(line)
        cells = line.cells
        if whole and _is_data(cells, whole.match):
            return _settled(whole, request, seen, skip_rows)
        if by_number:
            match = match_header([""] * len(cells), request)
            if _is_data(cells, match) and line.number >= 0:
                has_data = max(match.places.values()) < len(cells)
                return Header(grid, None, match, has_data, _find_calendar(cells, match))
            partial = [Header(grid, line, dataclasses.replace(match, complaint="no row has data."))]
        elif len(seen) == 1 or not all(is_value(cell) or is_blank(cell) for cell in cells):
            header = Header(grid, line, match_header(uncommented(cells, grid), request))
            if header.match.complaint is not None:
                partial.append(header)
            # Of the rows that name every column, the last is the header. A comment seldom is.
            elif not (
                whole and whole.line and _is_commented(cells) > _is_commented(whole.line.cells)
            ):
                whole = header
    if whole or not partial:
        return whole
    best = max(partial, key=lambda header: _likeness(header, seen))
    _point_to_other_block(best, partial, request)
    return best


def _point_to_other_block(best: Header, partial: Sequence[Header], request: Request) -> None:
    """Say so, if an output that this header lacks is under another."""
    lacking = [key for key in request.outputs if key not in best.match.places]
    if TIME not in best.match.places or len(lacking) == len(request.outputs):
        return
    for other in partial:
        for key in lacking:
            if other.line and {TIME, key} <= other.match.places.keys():
                best.match.complaint = (
                    f"{quoted(key.name)} is in another block, at row {other.line.number}. To read "
                    "both, put the blocks side by side, each with its time column. To read only "
                    f"this one, pass {option(key, 'None')}."
                )
                return


def _likeness(header: Header, seen: Sequence[Line]) -> tuple[int, ...]:
    """Ranks the rows that lack a column, so that a message lists the table's true titles."""
    assert header.line is not None
    titles = [title for title in header.match.titles if title]
    below = seen[header.line.position + 1 :][:3]
    is_text = 2 * sum(map(is_value, titles)) < len(titles) > 1
    heads_data = is_text and any(sum(map(is_value, line.cells)) > 1 for line in below)
    named = sum(key.role == "value" for key in header.match.places)
    return heads_data and named, heads_data, *_closeness(header.match)


def _settled(
    header: Header, request: Request, seen: Sequence[Line], skip_rows: Collection[int]
) -> Header:
    """The header, in the light of the rows below it. The last of `seen` is the first with data."""
    assert header.line is not None
    position = header.line.position
    if position + 2 < len(seen):
        titles = uncommented(header.line.cells, header.grid)
        below = uncommented(seen[position + 1].cells, header.grid)
        header.match = match_header(titles, request, below if len(below) > 1 else ())
    match = header.match
    notes = []
    if match.complaint is None and (match.possible_times or match.rival_times):
        lines = itertools.islice(rows_below(header, skip_rows), ROWS_SEARCHED)
        notes += _judge_time(match, [line.cells for line in lines if _is_data(line.cells, match)])
    if match.complaint is None:
        header.calendar = _find_calendar(seen[-1].cells, match)
        notes += unread_replicates(match, request, seen[-1].cells)
    header.notes = [f"{header.grid.name}: {note}" for note in notes]
    above = seen[:position]
    return dataclasses.replace(header, has_data=True, caption=caption_among(above[-50:]))


def _judge_time(match: Match, rows: Sequence[Sequence[Cell]]) -> list[str]:
    """Choose among the columns that may be the time, or else ask. Returns any warning."""
    titles, chosen = match.titles, match.places[TIME]
    column = lambda place: [cell_at(cells, place) for cells in rows]
    distinct = lambda place: len({text_of(cell) for cell in column(place) if is_time(cell)})
    named_t = [place for place in match.possible_times if split_unit(titles[place])[0] == "T"]
    suggested = [
        place
        for place in [*match.possible_times, *match.rival_times]
        if place not in named_t and distinct(place) >= min(2, len(rows))
    ]
    notes = []
    if match.rival_times:
        # A small t is also the symbol of a temperature in degrees Celsius.
        candidates, notes = (
            _judge_t(chosen, suggested, titles, column) if suggested else ([chosen], [])
        )
    elif not match.time_is_guessed:
        # A date alone does not tell apart the samples of one day.
        is_day = counts_days(titles[chosen]) or kind_of(column(chosen)[0]) == "date"
        finer = [place for place in suggested if is_day and distinct(place) > distinct(chosen)]
        candidates = [*finer, chosen]
    elif suggested:
        candidates = suggested + [place for place in named_t if _counts_from_zero(column(place))]
    elif named_t:
        others = [place for place in match.spare if place not in match.possible_times]
        rising = [p for p in others if _may_be_time(column(p)) and not counts_rows(titles[p])]
        candidates, notes = _judge_t(named_t[0], rising, titles, column)
        candidates += named_t[1:]
    else:
        match.complaint = (
            f"the time may be column {quoted(titles[chosen])}, but it does not change. Name the "
            f"right column, as in time={quoted(titles[chosen])}."
        )
        return []
    match.places[TIME] = candidates[0]
    if len(candidates) > 1:
        match.complaint = unclear(TIME, "the time", candidates, titles)
        clock = kind_of(cell_at(rows[0], candidates[0])) == "clock time"
        if clock and not (match.rival_times or chosen in match.possible_times):
            pair = f"{quoted(titles[chosen])}, {quoted(titles[candidates[0]])}"
            match.complaint = f"the day and the clock time seem to be apart. Pass time=({pair})."
    return notes


def _judge_t(
    t: int, rivals: list[int], titles: Sequence[str], column: Callable[[int], Sequence[Cell]]
) -> tuple[list[int], list[str]]:
    """The columns that may be the time, if `t` or `T` may be a temperature, and any warning."""
    if _counts_from_zero(column(t)) or looks_like_stamp(column(t)[0]):
        return [t], []
    is_capital = titles[t].startswith("T")
    is_orderly = _may_be_time(column(t))
    likelier = [
        place
        for place in rivals
        if _counts_from_zero(column(place)) or (is_capital and looks_like_stamp(column(place)[0]))
    ]
    if is_capital and (asked := likelier if is_orderly else rivals):
        return [*asked, t], []
    if likelier and not is_orderly:
        return [*likelier, t], []
    if not (likelier or (is_capital and rivals) or (not is_orderly and len(column(t)) > 2)):
        return [t], []
    other = quoted(titles[(likelier or rivals)[0]] if rivals else "its title")
    return [t], [
        f"column {quoted(titles[t])} is read as the time. If it is a temperature, name the time's "
        f"column, as in time={other}. If not, pass time={quoted(titles[t])}."
    ]


def _counts_from_zero(cells: Sequence[Cell]) -> bool:
    values = [value for value in map(rough_time, cells) if value is not None]
    return bool(values) and min(values) == 0 and (len(values) == 1 or max(values) > 0)


def _may_be_time(cells: Sequence[Cell]) -> bool:
    if any(map(looks_like_stamp, cells[:1])):
        return True
    values = [value for value in map(rough_number, cells) if value is not None]
    steps = [after - before for before, after in itertools.pairwise(values) if after != before]
    # It rises, but for a return to the start in each new experiment.
    falls = [after for before, after in itertools.pairwise(values) if after < before]
    return len(values) == len(cells) and len(steps) > 2 * len(falls) and set(falls) <= {values[0]}


def _find_calendar(cells: Sequence[Cell], match: Match) -> int | None:
    if DATE in match.places or kind_of(cell_at(cells, match.places[TIME])) != "clock time":
        return None
    for place, (cell, title) in enumerate(zip(cells, match.titles, strict=False)):
        if place not in match.places.values() and (kind_of(cell) == "date" or counts_days(title)):
            return place
    return None


def _is_commented(cells: Sequence[Cell]) -> bool:
    return text_of(cells[0]).startswith(COMMENT_MARKS)


def _is_data(cells: Sequence[Cell], match: Match) -> bool:
    places = match.possible_times if match.time_is_guessed else [match.places[TIME]]
    return not _is_commented(cells) and any(is_time(cell_at(cells, place)) for place in places)
