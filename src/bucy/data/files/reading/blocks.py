"""The rows below a header: which hold data, and where one block ends and another starts."""

import dataclasses
import itertools
import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from ....errors import DataError, OptionError
from .cells import COMMENT_MARKS, Cell, Column, Line, cell_at, quoted, some_of, text_of
from .datetimes import kind_of, looks_like_stamp
from .delimiter import WHITESPACE
from .headers import CALENDAR, DATE, NAMES, TIME, VALUES, Key, Match, Request, match_header
from .layout import (
    Header,
    caption_among,
    is_time,
    is_value,
    rough_time,
    rows_below,
    uncommented,
)
from .numbers import is_blank, is_number
from .titles import folded, is_time_unit, split_slash_unit

_ROWS_PER_CHUNK = 4096
_SPREADSHEET_ERROR = re.compile(r"#(N/?[ADVB]|[A-Z/0]+[!?]|#+)", re.IGNORECASE)
_SUMMARIES = frozenset(("total", "totals", "grand total", "sum", "mean", "average", "avg"))
_DIGIT = re.compile(r"\d")


@dataclasses.dataclass(eq=False)
class Block:
    """A stretch of rows that has the wanted columns."""

    match: Match
    row: int
    """The number of its header, or of its first row if it has none."""
    caption: str
    has_header: bool
    calendar: int | None
    conflict: str | None = None
    """Why it cannot continue the block before it."""
    time_unit: str = ""
    first_time: Cell = None
    last_time: Cell = None

    @property
    def places(self) -> dict[Key, int]:
        return self.match.places | ({} if self.calendar is None else {CALENDAR: self.calendar})


@dataclasses.dataclass
class Table:
    """The wanted columns, and a way back to the others."""

    columns: dict[Key, Column]
    header: Header
    match: Match
    inputs: tuple[Key, ...]
    skip_rows: Collection[int]
    positions: np.ndarray
    """For each row of data, its `Line.position`."""
    blocks: list[Block]
    block_of: np.ndarray
    """For each row of data, its index in `blocks`."""
    notes: list[str]
    """What the user must be warned of."""

    def other_columns(self, places: Sequence[int]) -> list[Column]:
        """Read the file again for these columns. Few tables need that, so none are kept."""
        if not places:
            return []
        wanted, rows = set(self.positions.tolist()), self.columns[TIME].rows
        lines = (
            line for line in rows_below(self.header, self.skip_rows) if line.position in wanted
        )
        chunks = []
        while chunk := list(itertools.islice(lines, _ROWS_PER_CHUNK)):
            texts = [[text_of(cell_at(line.cells, place)) for place in places] for line in chunk]
            chunks.append(np.array(texts, np.dtypes.StringDType()))
        cells = np.concatenate(chunks)
        return [
            Column(self.header.grid.name, _title(self.match, place), cells[:, i], rows)
            for i, place in enumerate(places)
        ]

    def select(self, keep: np.ndarray) -> None:
        """Keep only these rows."""
        self.positions, self.block_of = self.positions[keep], self.block_of[keep]
        self.columns = {
            key: dataclasses.replace(column, cells=column.cells[keep], rows=column.rows[keep])
            for key, column in self.columns.items()
        }


def read_body(
    header: Header,
    request: Request,
    skip_rows: Collection[int],
    comment: str | None,
    choice: str | int | None,
    past_midnight: bool | None,
) -> Table:
    """The rows of the chosen block; or of all, if each continues the one before."""
    grid = header.grid
    scan = lambda: _Scanner(header, request, comment, past_midnight)
    number = None
    if choice is not None:
        survey = scan()
        for _ in survey.rows(skip_rows):
            pass
        number = _chosen(grid.name, survey.blocks, choice) if survey.blocks else None
    scanner = scan()
    rows = _aligned_rows(scanner, skip_rows, number)
    # NumPy's strings take a quarter of the memory of Python's.
    kind = object if grid.delimiter is None else np.dtypes.StringDType()
    indices, chunks = [], []
    while chunk := list(itertools.islice(rows, _ROWS_PER_CHUNK)):
        indices.append(np.array([index for index, _ in chunk]))
        cells = (cell for _, kept in chunk for cell in kept)
        flat = np.fromiter(cells, object) if kind is object else np.array(list(cells), kind)
        chunks.append(flat.reshape(len(chunk), -1))
    if not chunks:
        raise DataError(f"{grid.name} has a header, but no rows of data.")
    cells, (block_of, positions, numbers) = np.concatenate(chunks), np.concatenate(indices).T
    block = scanner.blocks[block_of[0]]
    columns = {
        key: Column(grid.name, _title(block.match, place), cells[:, i], numbers, block.time_unit)
        for i, (key, place) in enumerate(block.places.items())
    }
    notes = [*header.notes, *(scanner.notes if choice is None else [])]
    return Table(
        columns,
        header,
        block.match,
        request.inputs,
        skip_rows,
        positions,
        scanner.blocks,
        block_of,
        notes,
    )


def is_comment(line: Line, comment: str | None) -> bool:
    first = line.cells[0].strip() if isinstance(line.cells[0], str) else ""
    is_marked = comment != "" and first.startswith(comment or COMMENT_MARKS)
    return is_marked and not _SPREADSHEET_ERROR.fullmatch(first)


def describe_blocks(blocks: Sequence[Block]) -> str:
    """The blocks, and how to pick one, for a message."""
    shown = [
        f"{number} ({f'{quoted(block.caption)}, ' if block.caption else ''}row {block.row})"
        for number, block in enumerate(blocks, 1)
    ]
    return f"The file has {len(blocks)} blocks: {some_of(shown, 12)}. Choose one, as in block=1."


def restart_advice(blocks: Sequence[Block], block: Block) -> str:
    return (
        f"{describe_blocks(blocks)} If they are runs of one quantity, add a column that names each "
        f'run and pass split="run", or pass skip_rows=[{block.row}] to merge them.'
    )


def _chosen(name: str, blocks: Sequence[Block], choice: str | int) -> int:
    """The index of the block with this caption, or this number, or this part of a caption."""
    captions, text = [block.caption.casefold() for block in blocks], str(choice).strip().casefold()
    by_caption = [index for index, caption in enumerate(captions) if caption == text]
    by_number = [index for index in range(len(blocks)) if str(index + 1) == text]
    by_part = [index for index, caption in enumerate(captions) if text in caption]
    found = by_number if isinstance(choice, int) else by_caption or by_number or by_part
    if len(found) != 1:
        count = "more than one" if found else "no"
        raise OptionError(f"{name} has {count} block {choice!r}. {describe_blocks(blocks)}")
    return found[0]


def _title(match: Match, place: int) -> str:
    title = cell_at(match.titles, place)
    return quoted(title) if title else str(place + 1)


def _aligned_rows(
    scanner: "_Scanner", skip_rows: Collection[int], chosen: int | None
) -> Iterator[tuple[tuple[int, int, int], list[Cell]]]:
    """Each row's block, position and number, and its wanted cells."""
    grid, rows = scanner.grid, scanner.rows(skip_rows)
    current, places, reach = None, [], 0
    for line in rows:
        index, block = len(scanner.blocks) - 1, scanner.blocks[-1]
        if chosen is not None and index != chosen:
            continue
        is_first = block is not current
        if is_first:
            if chosen is None and block.conflict:
                for _ in rows:
                    pass
                raise DataError(f"{grid.name}, {block.conflict} {_advice(scanner.blocks, block)}")
            order = (current or block).places
            current, places = block, [block.places[key] for key in order]
            reach = max(places) + 1
            if scanner.header.line is not None and reach > len(block.match.titles):
                raise DataError(f"{grid.name} has no column {reach}.")
        cells = line.cells
        if grid.delimiter is not None:
            cells = aligned_cells(
                grid.name, line, len(block.match.titles), reach, grid.delimiter, is_first
            )
        yield (index, line.position, line.number), [cell_at(cells, place) for place in places]


def _advice(blocks: Sequence[Block], block: Block) -> str:
    same = all(each.match.titles == block.match.titles for each in blocks)
    return restart_advice(blocks, block) if same else describe_blocks(blocks)


def aligned_cells(
    name: str, line: Line, width: int, reach: int, delimiter: str, is_first: bool = False
) -> Sequence[Cell]:
    """The row's cells, if each is surely under its own title."""
    if len(line.cells) == width and width >= reach and "#" not in str(line.cells[-1]):
        return line.cells
    cells = list(map(str, line.cells))
    for place, cell in enumerate(cells):
        before, mark, after = cell.partition("#")
        trails = place >= width or (before[-1:].isspace() and is_number(before))
        if place and mark and trails and not _SPREADSHEET_ERROR.fullmatch(mark + after):
            cells = [*cells[:place], before] if before else cells[:place]
            break
    if any(cell.strip() for cell in cells[width:]):
        cause = "Is a cell split, by a delimiter within it? Put it in quotation marks"
        if is_first and len(cells) == width + 1:
            cause = f"If the first column has no title, as R writes it, give it one. {cause}"
    elif len(cells) < (max(width, reach) if delimiter in WHITESPACE else reach):
        cause = "Is the row cut short? Write NA for each missing value"
    else:
        return cells
    raise DataError(
        f"{name}, row {line.number} has {len(cells)} cells, but the table has "
        f"{max(width, reach)} columns. {cause}, or pass skip_rows=[{line.number}]."
    )


class _Scanner:
    """Sorts the rows under a header into data, remarks, further headers and other tables.

    A row with values but no time is passed on as data, and so causes an error, unless it is set
    apart from the table by an empty row and a caption or a header.
    """

    def __init__(
        self, header: Header, request: Request, comment: str | None, past_midnight: bool | None
    ):
        self.header, self.grid, self.comment = header, header.grid, comment
        self.past_midnight = past_midnight
        self.time_title = text_of(cell_at(header.match.titles, header.match.places[TIME]))
        if header.match.time_is_guessed:
            request = dataclasses.replace(request, wanted={**request.wanted, TIME: self.time_title})
        self.request = request
        # With labels or names, the time starts again as a matter of course.
        self.is_one_series = not any(key.role == "split" or key == NAMES for key in request.wanted)
        self.blocks: list[Block] = []
        """Those that have had a row so far. A row that is yielded belongs to the last."""
        self.notes: list[str] = []
        row = header.line.number if header.line else 1
        self._open(Block(header.match, row, header.caption, bool(header.line), header.calendar))

    def rows(self, skip_rows: Collection[int]) -> Iterator[Line]:
        for line in rows_below(self.header, skip_rows):
            time = cell_at(line.cells, self.time)
            if self._is_comment(line) or self._is_setting(line):
                self.between.append(line)
            elif not is_time(time):
                yield from self._without_time(line)
            elif self.is_elsewhere:
                self.between.clear()
            elif self._is_unmeasured(line, time):
                self.unmeasured.append(line)
            else:
                if self.between or line.after_gap or self.unmeasured or not self.has_rows:
                    yield from self._resume(line, time)
                if not self.is_elsewhere:
                    self._refuse_summary(line)
                    self.block.last_time = time
                    yield line
        if not self.is_elsewhere and not self._has_caption():
            yield from self._released(self.held)

    def _open(self, block: Block) -> None:
        self.block, self.has_rows, self.is_indented = block, False, False
        self.has_plain_rows = self.is_elsewhere = False
        """Whether the rows are those of a table that lacks the wanted columns."""
        places = block.match.places
        self.time = places[TIME]
        self.values = [
            p for key, p in places.items() if key.role in ("value", "doses", VALUES.role)
        ]
        # A dose row may have no other value, and must not pass for a remark if its time is bad.
        names = [split_slash_unit(title)[0].upper() for title in block.match.titles]
        self.values += [p for p, name in enumerate(names) if name == "AMT"]
        self.label: Cell = None
        """The first cell of the latest row of data. Among numbered subjects, Total is none."""
        self.between: list[Line] = []
        """The rows since the last that had data."""
        self.held: list[Line] = []
        """Those of them that have values, and may yet prove to be part of another table."""
        self.unmeasured: list[Line] = []

    def _released(self, lines: Sequence[Line]) -> Iterator[Line]:
        if lines and not self.has_rows:
            self.blocks.append(self.block)
            self.has_rows = True
        yield from lines

    def _has_caption(self) -> bool:
        return bool(self.held) and any(
            line.position < self.held[0].position for line in self.between
        )

    def _is_comment(self, line: Line) -> bool:
        if not is_comment(line, self.comment):
            return False
        if self.comment is not None:
            return True
        first = text_of(line.cells[0])
        is_label = 0 not in (*self.values, self.time) and re.match(r"#\w", first)
        if is_label and not self.is_elsewhere and is_time(cell_at(line.cells, self.time)):
            raise DataError(
                f"{self.grid.name}, row {line.number}, column {_title(self.block.match, 0)}: "
                f'{quoted(first)} may be a label or start a comment. Pass comment="" to read such '
                'rows, or comment="#" to leave them out.'
            )
        return True

    def _refuse_summary(self, line: Line) -> None:
        """A row of totals has its label in the first column, and may sum the times too."""
        first = line.cells[0]
        if not isinstance(first, str) or first.strip(" :").casefold() not in _SUMMARIES:
            self.has_plain_rows, self.label = True, first
        elif self.has_plain_rows and (
            0 not in self.block.match.places.values() or (self.time != 0 and is_number(self.label))
        ):
            raise DataError(
                f"{self.grid.name}, row {line.number}: {quoted(first)} seems to label a summary of "
                f"other rows. Pass skip_rows=[{line.number}] to leave it out, or change the label."
            )

    def _is_setting(self, line: Line) -> bool:
        """Whether a row such as "End time: 10:48" only happens to reach the time column."""
        first, titles = line.cells[0], self.block.match.titles
        if not self.has_rows or not first or 0 in self.block.match.places.values():
            return False
        if not isinstance(first, str) or not first[0].isalpha():
            return False
        if self.is_indented and len(line.cells) < len(titles):
            return True
        is_apart = line.after_gap or any(each.after_gap for each in self.between)
        has_values = any(is_number(cell_at(line.cells, place)) for place in self.values)
        return is_apart and first.rstrip().endswith(":") and not has_values

    def _is_unmeasured(self, line: Line, time: Cell) -> bool:
        """A plate reader that is stopped early writes 0:00:00 for each read that is left."""
        if not self.has_rows or not all(is_blank(cell_at(line.cells, p)) for p in self.values):
            return False
        if DATE in self.block.match.places or kind_of(time) not in ("clock time", "duration"):
            return False
        return rough_time(time) == 0 or (len(line.cells) == 1 and self.grid.delimiter is not None)

    def _without_time(self, line: Line) -> Iterator[Line]:
        has_words = not all(is_value(cell) or is_blank(cell) for cell in line.cells)
        if has_words and self.header.line is not None and self._starts_table(line):
            return
        is_apart = line.after_gap or any(each.after_gap for each in self.between[:2])
        if self.is_elsewhere or self._is_remark(line, is_apart):
            self.between.append(line)
        elif self.has_rows and (is_apart or self.held):
            self.held.append(line)
            self.between.append(line)
        else:
            yield from self._released([line])

    def _starts_table(self, line: Line) -> bool:
        """If the row is a header, with the wanted columns or with others, move on to its table."""
        assert self.header.line is not None
        same = list(map(text_of, line.cells)) == list(map(text_of, self.header.line.cells))
        again = self.header.match if same else match_header(line.cells, self.request)
        if again.complaint is None and (self.has_rows or self.is_elsewhere):
            fits = again.places == self.header.match.places
            calendar = self.header.calendar if fits else None
            self._open(Block(again, line.number, caption_among(self.between), True, calendar))
            return True
        titles = [title for title in again.titles if title]
        is_apart = line.after_gap or any(each.after_gap for each in self.between)
        is_as_wide = self.has_rows and len(titles) >= sum(map(bool, self.block.match.titles))
        names = {folded(split_slash_unit(title)[0]) for title in titles}
        has_time = bool(names & {folded(split_slash_unit(self.time_title)[0]), "time"})
        if again.complaint is None or len(titles) < 2 or any(map(looks_like_stamp, line.cells)):
            return False
        if not has_time or not (is_apart or is_as_wide) or any(map(is_number, line.cells[:2])):
            return False
        if not is_apart or any(key.role == "value" for key in again.places):
            self._leave_out(line)
        self.is_elsewhere = True
        return True

    def _is_remark(self, line: Line, is_apart: bool) -> bool:
        """Whether a row with no time holds only units or words."""
        values = [cell_at(line.cells, place) for place in self.values]
        time = text_of(cell_at(line.cells, self.time))
        if is_apart and self.has_rows and time.endswith(":"):
            return True
        if any(map(is_number, values)) and (self.has_rows or not is_time_unit(time)):
            return False
        has_digits = any(_DIGIT.search(text_of(value)) for value in values)
        if self.header.line is None:
            return not self.has_rows or not has_digits
        if not self.has_rows and not _DIGIT.search(time):
            self.block.time_unit = self.block.time_unit or time
            return True
        filled = sum(bool(text_of(cell)) for cell in line.cells)
        is_words = is_apart and not any(map(is_value, line.cells))
        return filled == 1 or not has_digits or (is_words and self.has_rows and bool(time))

    def _resume(self, line: Line, time: Cell) -> Iterator[Line]:
        """Decide what a row with a time belongs to, after rows that had none."""
        block = self.block
        if not self.has_rows:
            block.first_time = time
            block.caption = block.caption or caption_among(self.between, alone=True)
            self.is_indented = not text_of(line.cells[0]) and not cell_at(block.match.titles, 0)
            if not self.blocks or not self._continues(self.blocks[-1], block, line):
                self.blocks.append(block)
            else:
                self.block = self.blocks[-1]
            self.has_rows = True
        else:
            is_apart = line.after_gap or any(each.after_gap for each in self.between)
            goes_back = _is_earlier(time, block.last_time)
            is_short = len(line.cells) <= max(block.match.places.values())
            titles = [each for each in self.between if self._may_be_titles(each)]
            if is_apart and (goes_back or is_short) and (titles or self._has_caption()):
                self._leave_out((titles or self.between)[0])
                self.is_elsewhere = True
                return
            yield from sorted([*self.unmeasured, *self.held], key=lambda each: each.position)
            if goes_back and not _is_earlier(block.first_time, time):
                if _is_earlier(block.first_time, block.last_time) and not self.unmeasured:
                    caption = caption_among(self.between)
                    self.block = Block(block.match, line.number, caption, False, block.calendar)
                    self.block.time_unit, self.block.first_time = block.time_unit, time
                    self.blocks.append(self.block)
        self.between, self.held, self.unmeasured = [], [], []

    def _may_be_titles(self, line: Line) -> bool:
        if self.header.line is None or line.cells is not uncommented(line.cells, self.grid):
            return False
        return all(text_of(cell_at(line.cells, place)) for place in (self.time, *self.values[:1]))

    def _continues(self, before: Block, block: Block, line: Line) -> bool:
        """Whether the header is only repeated, as on a new page. If not, note any conflict."""
        if block.match.places != before.match.places:
            block.conflict = f"row {block.row}: a second header has its columns in another order."
            return False
        if any(a and b and a != b for a, b in zip(_units(block), _units(before), strict=True)):
            block.conflict = f"row {block.row}: a second header has other units."
            return False
        has_new_caption = block.caption not in ("", before.caption)
        is_renamed = has_new_caption or block.match.titles != before.match.titles
        goes_back = _is_earlier(block.first_time, before.last_time) or (
            is_renamed and text_of(block.first_time) == text_of(before.first_time)
        )
        may_be_next_day = kind_of(block.first_time) == "clock time" and (
            DATE in block.places
            or CALENDAR in block.places
            or self.past_midnight
            and not is_renamed
        )
        if goes_back and self.is_one_series and not may_be_next_day:
            block.conflict = f"row {line.number}: the header is repeated and the time starts again."
        is_known = rough_time(block.first_time) is not None and DATE not in block.places
        return is_known and self.is_one_series and not (goes_back or is_renamed)

    def _leave_out(self, line: Line) -> None:
        titles = some_of([quoted(cell) for cell in line.cells if text_of(cell)], 4)
        self.notes.append(
            f"{self.grid.name}, row {line.number}: {titles} seems to start another table, which is "
            f"not read. If the rows below it are data, pass skip_rows=[{line.number}]."
        )


def _is_earlier(first: Cell, second: Cell) -> bool:
    times = rough_time(first), rough_time(second)
    return times[0] is not None and times[1] is not None and times[0] < times[1]


def _units(block: Block) -> list[str]:
    titles = (text_of(cell_at(block.match.titles, place)) for place in block.match.places.values())
    return [folded(split_slash_unit(title)[1]) for title in titles]
