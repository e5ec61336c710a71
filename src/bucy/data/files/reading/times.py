"""A table's time column, in the model's unit."""

import dataclasses
import datetime as dt
import re

import numpy as np

from ....errors import DataError, OptionError
from .cells import Column, quoted, text_of
from .datetimes import (
    DAY,
    SECOND,
    Stamp,
    check_two_part_clocks,
    kind_of,
    parse_stamp,
    settle_day_first,
)
from .numbers import NumberReader, has_unit, is_blank, is_number
from .titles import counts_days, seconds_in, split_unit, time_unit_of

Origin = str | float | dt.date | dt.time | dt.timedelta

_WITHOUT_DATE = {"clock time", "duration"}
_CLOCK_UNITS = {
    "%M:%S": re.compile(r"(m+|min)(:(s+|sec))?|mins|minutes", re.IGNORECASE),
    "%H:%M": re.compile(r"(h+|hr)(:(m+|min))?|hrs|hours", re.IGNORECASE),
}


class ClockGoesBack(DataError):
    """A clock time is earlier than the one above it, and no option says why."""


@dataclasses.dataclass(frozen=True)
class TimeOptions:
    """The arguments of `read_table` that bear on the time."""

    time_unit: str | None = None
    origin: Origin | None = None
    day_first: bool | None = None
    time_format: str | None = None
    past_midnight: bool | None = None
    is_chosen: bool = False
    """Whether the user named the column."""
    needs_origin: bool = False
    """Whether it would be a guess to call the first row time zero."""

    def __post_init__(self) -> None:
        if self.time_unit is not None and seconds_in(str(self.time_unit)) is None:
            raise OptionError(
                'time_unit must be "us", "ms", "s", "min", "h", "day", "week" or "year", not '
                f"{self.time_unit!r}."
            )
        for name in ("day_first", "past_midnight"):
            if getattr(self, name) not in (None, True, False):
                raise OptionError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if not isinstance(self.time_format, str | None):
            raise OptionError(f"time_format must be a strptime format, not {self.time_format!r}.")

    @property
    def from_first(self) -> bool:
        return isinstance(self.origin, str) and self.origin == "first"


def read_times(
    column: Column,
    dates: Column | None,
    groups: list[np.ndarray],
    series: np.ndarray,
    numbers: NumberReader,
    options: TimeOptions,
) -> np.ndarray:
    """The time of each row.

    Each of `groups` has its own time zero. Among rows with equal `series`, a clock runs forward.
    """
    for index, cell in enumerate(column.cells):
        if is_blank(cell):
            raise column.error(
                index,
                f"the row has values, but no time. Give it one, or pass "
                f"skip_rows=[{column.rows[index]}] to leave it out.",
            )
    if options.time_format is None and any(map(is_number, column.cells)):
        t = numbers.read(column, "time")
        for rows in groups:
            t[rows] = _from_numbers(column, t[rows], options)
        return t
    stamps, day_first = _stamps(column, dates, options)
    if options.time_unit is None:
        raise column.error(
            0,
            f"{column.shown(0)} is a {stamps[0].kind}. Say what the model's unit of time is, as in "
            'time_unit="s", "min", "h" or "day".',
        )
    options = dataclasses.replace(options, day_first=day_first)
    t = np.empty(len(stamps))
    for rows in groups:
        t[rows] = _from_stamps(column, stamps, rows, series[rows], options)
    return t


def check_one_day(
    time: Column, calendar: Column | None, groups: list[np.ndarray], options: TimeOptions
) -> None:
    """Raise if clock times would be taken for one day's, though another column says otherwise."""
    if calendar is None or options.past_midnight is not None:
        return
    for rows in groups:
        written = [row for row in rows if not is_blank(calendar.cells[row])]
        for row in written:
            if text_of(calendar.cells[row]) != text_of(calendar.cells[written[0]]):
                raise calendar.error(
                    row,
                    f"{calendar.shown(row)} may be the day of the clock time {time.shown(row)}. "
                    f"Pass time=({calendar.title}, {time.title}) if so, or past_midnight=False if "
                    "all the times are on one day.",
                )


def _from_numbers(column: Column, t: np.ndarray, options: TimeOptions) -> np.ndarray:
    name, unit = split_unit(column.name)
    if name.casefold() == "date" and not options.is_chosen:
        raise column.error(
            0,
            f'{column.shown(0)} is a plain number. Pass a format, as in time_format="%Y%m%d", or '
            f"time={column.title} to take the numbers as they are.",
        )
    if options.from_first:
        t = t - t.min()
    elif options.origin is not None:
        try:
            t = t - float(options.origin)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            raise OptionError(
                f'The times are numbers, so origin must be one, or "first", not {options.origin!r}.'
            ) from None
    if options.time_unit is None:
        return t
    seconds = seconds_in(unit) or seconds_in(column.unit) or time_unit_of(column.name)
    if seconds is None:
        raise column.error(
            0,
            "the times are plain numbers with no unit in their title, so they cannot be converted "
            f"to time_unit={quoted(options.time_unit)}. Leave that out, to take them as they are.",
        )
    wanted = seconds_in(options.time_unit) or 1
    return t if seconds == wanted else t * seconds / wanted


def _stamps(
    column: Column, dates: Column | None, options: TimeOptions
) -> tuple[list[Stamp], bool | None]:
    time_format = options.time_format or _format_in_title(column)
    stamps, day_first = _parsed(column, options.day_first, time_format)
    if stamps[0].kind != "clock time":
        return stamps, day_first
    if dates is None:
        if time_format is None:
            check_two_part_clocks(column)
        return stamps, day_first
    days, day_first = _days(_filled_down(dates, stamps), options.day_first)
    joined = (
        Stamp(day.kind, day.nanoseconds // DAY * DAY + clock.nanoseconds)
        for day, clock in zip(days, stamps, strict=True)
    )
    return list(joined), day_first


def _format_in_title(column: Column) -> str | None:
    """What the two parts of 10:30 are, if a unit such as mm:ss says."""
    unit = (split_unit(column.name)[1] or column.unit).strip("()[] ")
    if kind_of(column.cells[0]) != "clock time":
        return None
    return next((form for form, units in _CLOCK_UNITS.items() if units.fullmatch(unit)), None)


def _filled_down(dates: Column, clocks: list[Stamp]) -> Column:
    """Merged cells, and people, write a date once for all the rows of its day."""
    cells = dates.cells.copy()
    for row in range(1, len(cells)):
        if not text_of(cells[row]):
            if clocks[row].nanoseconds < clocks[row - 1].nanoseconds:
                raise dates.error(row, "the clock goes back, and no date is given. Fill it in.")
            cells[row] = cells[row - 1]
    return dataclasses.replace(dates, cells=cells)


def _days(dates: Column, day_first: bool | None) -> tuple[list[Stamp], bool | None]:
    texts = [text_of(cell) for cell in dates.cells]
    if counts_days(dates.name) and all(re.fullmatch("[0-9]{1,4}", text) for text in texts):
        return [Stamp("duration", int(text) * DAY) for text in texts], day_first
    days, day_first = _parsed(dates, day_first, None)
    if days[0].kind != "date":
        raise dates.error(0, f"{dates.shown(0)} is not a plain date.")
    return days, day_first


def _parsed(
    column: Column, day_first: bool | None, time_format: str | None
) -> tuple[list[Stamp], bool | None]:
    if day_first is None and time_format is None:
        day_first = settle_day_first(column)
    stamps = []
    for index, cell in enumerate(column.cells):
        stamp = parse_stamp(cell, day_first, time_format)
        if stamp is None and time_format is None and has_unit(cell):
            raise column.error(
                index,
                f"{column.shown(index)} is not a plain number. Move the unit to the column's "
                'title, as in "time (min)".',
            )
        if stamp is None:
            raise column.error(
                index,
                f"{column.shown(index)} is not a number, a date or a clock time. Correct it, give "
                'its form, as in time_format="%d/%m/%Y %H:%M", or pass '
                f"skip_rows=[{column.rows[index]}].",
            )
        # A spreadsheet gives the elapsed times of the first day as clock times.
        if stamps and {stamp.kind, stamps[0].kind} not in ({stamp.kind}, _WITHOUT_DATE):
            raise column.error(
                index,
                f"{column.shown(index)} is a {stamp.kind}, but {column.shown(0)} in row "
                f"{column.rows[0]} is a {stamps[0].kind}. Write them all in one way.",
            )
        stamps.append(stamp)
    if {stamp.kind for stamp in stamps} == _WITHOUT_DATE:
        stamps = [Stamp("duration", stamp.nanoseconds) for stamp in stamps]
    return stamps, day_first


def _from_stamps(
    column: Column, stamps: list[Stamp], rows: np.ndarray, series: np.ndarray, options: TimeOptions
) -> np.ndarray:
    kind, ticks = stamps[0].kind, [stamps[row].nanoseconds for row in rows]
    if kind == "clock time" and options.past_midnight is not False:
        # Names that take turns share one clock. Only names that come one after another do not.
        if np.count_nonzero(np.diff(series)) >= np.unique(series).size:
            series = np.zeros_like(series)
        ticks = _past_midnight(column, ticks, rows, series, options.past_midnight)
    if options.origin is None and kind == "duration":
        zero = 0
    elif options.origin is None and options.needs_origin:
        raise column.error(
            rows[0],
            f"the model's t0 or inputs count from a time zero, and the table does not say when "
            f"that is. Give it, as in origin={quoted(_written(column, stamps[rows[0]], rows[0]))}, "
            'or pass origin="first" for the earliest row.',
        )
    elif options.origin is None or options.from_first:
        zero = min(ticks)
    else:
        origin = parse_stamp(options.origin, options.day_first, options.time_format)
        origin = origin or parse_stamp(options.origin, options.day_first, None)
        if origin is None or {origin.kind, kind} not in ({kind}, _WITHOUT_DATE):
            raise OptionError(f'origin must be "first" or a {kind}, not {options.origin!r}.')
        zero = origin.nanoseconds
    unit = round((seconds_in(options.time_unit or "") or 1) * SECOND)
    return np.array([(tick - zero) / unit for tick in ticks])


def _written(column: Column, stamp: Stamp, index: int) -> str:
    """A row's time in a form that `origin` takes, though its date be in another column."""
    if stamp.kind != "date":
        return text_of(column.cells[index])
    return str(
        np.datetime64("0001-01-01") + np.timedelta64((stamp.nanoseconds - DAY) // SECOND, "s")
    )


def _past_midnight(
    column: Column, ticks: list[int], rows: np.ndarray, series: np.ndarray, allowed: bool | None
) -> list[int]:
    latest: dict[int, tuple[int, int]] = {}
    unwrapped = []
    for tick, row, name in zip(ticks, rows, series.tolist(), strict=True):
        days, before = latest.get(name, (0, tick))
        if tick < before and not allowed:
            raise ClockGoesBack(
                f"{column.where(row)}: {column.shown(row)} is earlier than the time above it. Pass "
                "past_midnight=True if it is on the next day, or past_midnight=False if the rows "
                "are out of order."
            )
        days += tick < before
        latest[name] = days, tick
        unwrapped.append(tick + days * DAY)
    return unwrapped
