"""Choosing a text file's delimiter from its structure alone.

The model's names play no part. If they did, a name that is only a word of a title would be found
by cutting that title at its spaces, and every column after it would shift.
"""

import collections
import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from .cells import COMMENT_MARKS, ROWS_SEARCHED
from .datetimes import looks_like_stamp
from .numbers import is_blank, is_number

SPACES, WIDE_SPACES = " ", "  "
WHITESPACE = (WIDE_SPACES, SPACES)
# In order of preference. The later ones also occur within numbers and titles.
_DELIMITERS = ("\t", ";", "|", ",", *WHITESPACE)
_NUMERIC_LINES, _CELLS_JUDGED, _CHARACTERS_JUDGED = 200, 24, 2**22
_TITLE_ROWS = 4
# A quoted cell, or a word with any unit in brackets that follows it.
_WORD = re.compile(r'"([^"]{0,999})"|(\S+(?: ?\([^()]{0,40}\)| ?\[[^\[\]]{0,40}\])?)')


class _Evidence(NamedTuple):
    """What the start of a file looks like when it is cut at one delimiter."""

    rows: int = 0
    """Rows of data."""
    numeric_starts: int = 0
    """Those of them that start with a number or a date."""
    titles: int = 0
    """Rows just above the data that are as wide: a header, and perhaps units."""
    is_clean: bool = False
    """Whether the cells hold single numbers, and not several joined by another delimiter."""


def choose_delimiter(lines: Iterable[str], choices: Sequence[str] = _DELIMITERS) -> str:
    """The delimiter that gives rows of numbers under a header of the same width."""
    sample = list(_sample(lines))
    present = [d for d in choices if d in WHITESPACE or any(d in line for line in sample)]
    evidence = {delimiter: _evidence(sample, delimiter) for delimiter in present}
    # Settings above a table are often aligned by spaces, but they start with a word.
    most = max(e.numeric_starts if d in WHITESPACE else e.rows for d, e in evidence.items())
    likely = [d for d, e in evidence.items() if e.rows and 2 * e.rows >= most]
    if not likely:
        split = {d: sum(len(split_line(line, d)) > 1 for line in sample) for d in present}
        return next(d for d in present if 2 * split[d] >= max(split.values()))
    if "\t" in likely and evidence["\t"].is_clean and _has_tabbed_titles(sample):
        likely = [delimiter for delimiter in likely if delimiter != SPACES]
    best = max(likely, key=lambda d: (evidence[d].titles > 0, evidence[d].is_clean))
    if best in WHITESPACE and not evidence[best].titles:
        # Cells of text that hold numbers, such as dates of an unknown form, mislead the count.
        best = next((d for d in present if d not in WHITESPACE and _is_regular(sample, d)), best)
    if best == WIDE_SPACES and SPACES in likely:
        # A footer that is cut at its spaces may pass for a row, but it starts with a word.
        count = lambda d: evidence[d].numeric_starts or evidence[d].rows
        return max(WHITESPACE, key=lambda d: (evidence[d].titles, count(d)))
    return best


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == WIDE_SPACES:
        return list(_widely_spaced(line))
    if delimiter == SPACES:
        return [inner or word for inner, word in _WORD.findall(line)]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _widely_spaced(line: str) -> Iterator[str]:
    """Cells that may hold single spaces. In aligned columns, a long number leaves only one."""
    for cell in re.split(r"\s{2,}|\t", line.strip()):
        words = cell.split()
        if len(words) > 1 and all(is_number(word) or is_blank(word) for word in words):
            yield from words
        else:
            yield from (
                [inner or word for inner, word in _WORD.findall(cell)] if '"' in cell else [cell]
            )


def _sample(lines: Iterable[str]) -> Iterator[str]:
    numeric = size = 0
    for line in itertools.islice(filter(str.strip, lines), ROWS_SEARCHED + _NUMERIC_LINES):
        yield line.rstrip("\n")
        size += len(line)
        start = line[:200]
        is_comment = start.startswith(COMMENT_MARKS)
        numeric += not is_comment and sum(map(str.isdigit, start)) > sum(map(str.isalpha, start))
        if numeric == _NUMERIC_LINES or size > _CHARACTERS_JUDGED:
            return


def _is_regular(sample: Sequence[str], delimiter: str) -> bool:
    """Whether most lines have one width, and the first of them holds only words."""
    rows = [split_line(line, delimiter) for line in sample]
    width, count = collections.Counter(map(len, rows)).most_common(1)[0]
    first = next(cells for cells in rows if len(cells) == width)
    has_values = any(_is_value(word) for cell in first[:_CELLS_JUDGED] for word in cell.split())
    return width > 1 and 2 * count > len(rows) and not has_values


def _is_value(cell: str) -> bool:
    return is_number(cell) or looks_like_stamp(cell)


def _is_joined(cell: str) -> bool:
    pieces = re.split(r"[,;|\s]+", cell.strip(), maxsplit=_CELLS_JUDGED)[:_CELLS_JUDGED]
    values = sum(map(_is_value, pieces))
    return values > 1 and 2 * (values + sum(map(is_blank, pieces))) > len(pieces)


def _evidence(sample: Sequence[str], delimiter: str) -> _Evidence:
    rows = [split_line(line, delimiter) for line in sample]
    by_width: dict[int, list[int]] = collections.defaultdict(list)
    table_widths, unclean = set(), set()
    for index, cells in enumerate(rows):
        if len(cells) < 2 or cells[0].startswith(COMMENT_MARKS) and not _is_value(cells[1]):
            continue
        judged = cells if len(cells) <= _CELLS_JUDGED else [*cells[:12], *cells[-12:]]
        others = [cell for cell in judged if not _is_value(cell)]
        values, joined = len(judged) - len(others), sum(map(_is_joined, others))
        if values > joined and not (cells[0] in COMMENT_MARKS and delimiter in WHITESPACE):
            by_width[len(cells)].append(index)
            unclean.update([index] * bool(joined))
            # A list of settings has one value to a row, and a table has more.
            if values + sum(is_blank(cell) for cell in others if cell.strip()) > 1:
                table_widths.add(len(cells))
    if not table_widths:
        return _Evidence()
    main = max((by_width[w] for w in table_widths), key=lambda found: (len(found), found[-1]))
    data = main if delimiter in WHITESPACE else [i for w in table_widths for i in by_width[w]]
    starts = sum(_is_value(rows[index][0]) for index in data)
    # The first rows of the table may be wider than most, if later ones lack cells.
    near = [by_width[w] for w in table_widths if main[0] - _TITLE_ROWS <= by_width[w][0] <= main[0]]
    titles = max(_titles_above(rows, found, delimiter) for found in near)
    return _Evidence(len(data), starts, titles, 2 * len(unclean.intersection(data)) < len(data))


def _titles_above(rows: Sequence[list[str]], data: Sequence[int], delimiter: str) -> int:
    """The most rows of titles that stand just above any of the data."""
    # A header with numbers among its titles passes for data, so the second row is tried too.
    starts = {
        *data[:2],
        *(index for before, index in itertools.pairwise(data) if index > before + 1),
    }
    return max(
        sum(
            _fits(row, rows[index], delimiter) and _has_more_words(row, rows[index])
            for row in rows[max(index - _TITLE_ROWS, 0) : index]
        )
        for index in sorted(starts)[:20]
    )


def _has_more_words(titles: list[str], cells: list[str]) -> bool:
    above, below = (
        sum(not _is_value(cell) and not is_blank(cell) for cell in row[:_CELLS_JUDGED])
        for row in (titles, cells)
    )
    return above > below


def _fits(titles: list[str], cells: list[str], delimiter: str) -> bool:
    if delimiter in WHITESPACE:
        return len(titles) - (titles[:1] in [[mark] for mark in COMMENT_MARKS]) == len(cells)
    if len(titles) == len(cells):
        return True
    # Some programs end a row with a delimiter, and some leave out its last empty cells.
    titles, cells = _trimmed(titles), _trimmed(cells)
    return len(titles) == len(cells) or (len(titles) > len(cells) and all(titles[1:]))


def _trimmed(cells: list[str]) -> list[str]:
    filled = [place for place, cell in enumerate(cells) if cell.strip()]
    return cells[: filled[-1] + 1] if filled else []


def _has_tabbed_titles(sample: Sequence[str]) -> bool:
    """Whether the row above the first numbers has tabs. NumPy's header may have only spaces."""
    rows = (split_line(line, "\t")[:_CELLS_JUDGED] for line in sample)
    return any(
        len(above) > 1 and not _is_value(above[0]) and sum(map(_is_value, cells)) > 1
        for above, cells in itertools.pairwise(rows)
    )
