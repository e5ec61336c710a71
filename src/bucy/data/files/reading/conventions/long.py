"""Long tables: one column names the quantity in each row, and another holds its value."""

import dataclasses
import itertools
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from .....errors import DataError
from ...writing import unguard_text
from ..blocks import Table
from ..cells import ROWS_SEARCHED, Cell, cell_at, quoted, some_of, text_of
from ..headers import NAMES, TIME, VALUES, Key, Request, Title, match_titles, option, unclear
from ..layout import Header, is_time, is_value, rows_below
from ..numbers import is_blank, is_number
from ..titles import words
from .labels import filled_down, is_label_title

_MOST_NAMES = 10_000
_VALUE_WORDS = frozenset("value values val dv result reading measurement observation".split())
_NOT_VALUE_WORDS = frozenset(
    "sd std stdev se sem err error sigma uncertainty n index unnamed row no nr cycle quality flag "
    "mdv evid amt cmt dose doses bolus".split()
)


def long_request(header: Header, request: Request, skip_rows: Collection[int]) -> Request | None:
    """The request for the same names as rows, if a column under this header holds them."""
    match = header.match
    if header.line is None or TIME not in match.places:
        return None
    absent = {
        k: t for k, t in request.wanted.items() if k.role == "value" and k not in match.places
    }
    long = {**request.long, **absent}
    # An output with a column of its own would be counted again in each row of its time.
    if any(key in match.places for key in request.outputs):
        return None
    if not long or any(key not in match.places and key not in absent for key in request.wanted):
        return None
    data = lambda: (
        line.cells
        for line in rows_below(header, skip_rows)
        if is_time(cell_at(line.cells, match.places[TIME]))
    )
    sample = list(itertools.islice(data(), ROWS_SEARCHED))
    names = match.places.get(NAMES)
    if names is None:
        worded = [p for p in match.spare if any(_is_word(cell_at(cells, p)) for cells in sample)]
        found: dict[int, dict[str, None]] = {place: {} for place in worded}
        for cells in data() if worded else ():
            for place, seen in found.items():
                if len(seen) < _MOST_NAMES:
                    seen[_name(cell_at(cells, place))] = None
        counts = {
            p: len(match_titles(list(seen), _texts(long)).places) for p, seen in found.items()
        }
        best = [place for place, count in counts.items() if count == max(counts.values()) > 0]
        if not best:
            return None
        if len(best) > 1:
            raise _error(header, unclear(NAMES, "the names", best, match.titles))
        names = best[0]
    values = match.places[VALUES] if VALUES in match.places else _values(header, names, sample)
    wanted = {key: title for key, title in request.wanted.items() if key not in absent}
    for key, place in ((NAMES, names), (VALUES, values)):
        title = match.titles[place]
        wanted[key] = title if title and match.titles.count(title) == 1 else place + 1
    return dataclasses.replace(request, wanted=wanted, long=long, unnamed=(), lone=None)


def spread(table: Table, request: Request) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Give each name a column of its own, which is blank in the rows of the others.

    Returns a code for each row's name, and for each of the model's names, which rows give it.
    """
    names, values = table.columns.pop(NAMES), table.columns.pop(VALUES)
    texts = filled_down([_name(cell) for cell in names.cells])
    for index, text in enumerate(texts):
        if not text and not is_blank(values.cells[index]):
            raise names.error(
                index,
                f"the row has a value, but no name. Fill it in, or pass "
                f"skip_rows=[{names.rows[index]}].",
            )
    codes = {text: code for code, text in enumerate(dict.fromkeys(texts))}
    series = np.array([codes[text] for text in texts])
    match = match_titles(list(codes), _texts(request.long), request.outputs)
    absent = [key for key in request.long if key not in match.places]
    if absent or match.complaint:
        key = absent[0] if absent else next(iter(match.places))
        shown = [quoted(text) for text in codes if text]
        spare = [quoted(match.titles[place]) for place in match.spare] or shown
        cause = (
            f"no row is found for {quoted(request.long[key])}" if absent else "a name is unclear"
        )
        other = ""
        if absent and key in request.inputs:
            other = f", or give a constant, as in inputs={{{quoted(key.name)}: 1.0}}"
        elif absent and key in request.outputs:
            other = f", or pass {option(key, 'None')} if it was not measured"
        raise DataError(
            f"{names.source}, column {names.title}: {cause}. The names are: {some_of(shown)}. "
            f"Give the right one, as in {option(key, spare[0] if spare else quoted('its name'))}"
            f"{other}."
        )
    present = {}
    for name in dict.fromkeys(key.name for key in match.places):
        own = [code for key, code in match.places.items() if key.name == name]
        present[name] = np.isin(series, own)
        table.columns[Key("value", name)] = values.blanked(~present[name])
    _check_units(table, present)
    return series, present


def merge_rows(t: np.ndarray, y: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join the rows of one time. An output that comes again at that time starts a further row.

    `t` is in order, and `present` says which outputs each row gives. The first time is kept even if
    no output is read at it, since the run starts there. Returns the rows kept, and their y.
    """
    start = np.searchsorted(t, t)
    rows, channels = np.nonzero(present)
    count = np.cumsum(present, axis=0) - present
    # The k-th value of an output at a time goes to the k-th row of that time.
    target = start[rows] + count[rows, channels] - count[start[rows], channels]
    merged = np.full_like(y, np.nan)
    merged[target, channels] = y[rows, channels]
    kept = np.union1d([0], target).astype(int)
    return kept, merged[kept]


def _check_units(table: Table, present: Mapping[str, np.ndarray]) -> None:
    """Values are never converted, so each name must keep to one unit."""
    titles = table.match.titles
    places = [p for p in table.match.spare if words(titles[p]) in (["unit"], ["units"], ["uom"])]
    for units in table.other_columns(places):
        for name, own in present.items():
            given = table.columns[Key("value", name)].cells
            rows = [
                r
                for r in np.flatnonzero(own)
                if not (is_blank(units.cells[r]) or is_blank(given[r]))
            ]
            for row in [r for r in rows if units.cells[r] != units.cells[rows[0]]][:1]:
                raise units.error(
                    row,
                    f"{name} is in {units.shown(row)} here, but in {units.shown(rows[0])} in row "
                    f"{units.rows[rows[0]]}. Convert the values to one unit, or pass "
                    f"skip_rows=[{units.rows[row]}].",
                )


def _values(header: Header, names: int, sample: Sequence[Sequence[Cell]]) -> int:
    titles = header.match.titles
    numeric = [
        place
        for place in header.match.spare
        if place != names
        and any(is_number(cell_at(cells, place)) for cells in sample)
        and not _NOT_VALUE_WORDS.intersection(words(titles[place]))
        and not is_label_title(titles[place])
    ]
    titled = [place for place in numeric if _VALUE_WORDS.intersection(words(titles[place]))]
    # A column with one value for each name describes the name, as a well's dose does.
    distinct = lambda *places: len({tuple(cell_at(cells, p) for p in places) for cells in sample})
    varying = [place for place in numeric if distinct(names, place) > distinct(names)]
    found = titled or varying or numeric
    if len(found) == 1:
        return found[0]
    start = f"column {quoted(titles[names])} holds the model's names, and"
    if found:
        raise _error(header, unclear(VALUES, f"{start} their values", found, titles))
    shown = some_of([quoted(title) for title in titles if title])
    raise _error(
        header,
        f"{start} no column is found for their values. The columns are: {shown}. Name the right "
        f"one, as in values_from={quoted(titles[-1])}.",
    )


def _texts(wanted: Mapping[Key, Title]) -> dict[Key, Title]:
    """A number is here a name, such as a compartment's, and not a column's place."""
    return {key: str(title) for key, title in wanted.items()}


def _name(cell: Cell) -> str:
    return unguard_text(text_of(cell))[:300]


def _is_word(cell: Cell) -> bool:
    return not is_value(cell) and not is_blank(cell)


def _error(header: Header, complaint: str) -> DataError:
    return DataError(f"{header.grid.name}: {complaint}")
