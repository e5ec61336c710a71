"""Dates and clock times, as whole nanoseconds."""

import datetime as dt
import functools
import re
from typing import Literal, NamedTuple

from .cells import Cell, Column, text_of

SECOND = 10**9
DAY = 86400 * SECOND

_CLOCK = re.compile(
    r"(\d{1,9}):([0-5]\d)(?::([0-5]\d))?(?:[.,](\d{1,12}))? ?(?:([AP])\.?M\.?)?"
    r" ?(Z|UTC|GMT|(?:UTC|GMT)?([+-])(\d\d):?(\d\d)?)?",
    re.IGNORECASE | re.ASCII,
)
_DATE_AND_CLOCK = re.compile(r"(.*?\d)(?:T|,? )(\d{1,2}:\d\d.*)")
_DAYS_AND_CLOCK = re.compile(r"(\d{1,6}) days?,? (\d\d?:\d\d:\d\d(?:\.\d+)?)", re.ASCII)
_ISO_DURATION = re.compile(
    r"P(?=T?\d)(?:(\d{1,6})D)?(?:T(?:(\d{1,9})H)?(?:(\d{1,9})M)?(?:(\d{1,9}(?:\.\d+)?)S)?)?",
    re.ASCII,
)
_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", re.ASCII)
_ANY_STAMP = re.compile(
    r"(?:\d{1,4}([-/.])\w{1,3}\1\d{1,4}|\d{4}[-/]\d\d|\d{1,2} [A-Z]{3,9} \d{2,4}"
    r"|[A-Z]{3,9} \d\d?,? \d{4}|\d+ days?)?"
    r"(?:(?:^|T|,? )\d+:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[AP]\.?M\.?)?(?: ?(?:Z|UTC|[-+][\d:]+))?)?",
    re.IGNORECASE | re.ASCII,
)
_WEEKDAY = re.compile(r"(?:Mon|Tues?|Wed(?:nes)?|Thu(?:rs)?|Fri|Sat(?:ur)?|Sun)(?:day)?\.?,? +")
_YEAR_LAST = re.compile(r"^([A-Za-z]{3}) +(\d\d?) (\d\d:[\d:.]+) (\d{4})$")
_WAKING_HOURS = range(6, 24)
_CLEAR_DATES = (
    *("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y"),
    *("%Y %b %d", "%b %Y", "%B %Y"),
)


class Stamp(NamedTuple):
    kind: Literal["date", "date with a time zone", "clock time", "duration"]
    nanoseconds: int


def parse_stamp(cell: Cell, day_first: bool | None, time_format: str | None) -> Stamp | None:
    """None if the cell is no date or time. `day_first` must be settled if it matters."""
    if isinstance(cell, dt.date | dt.time | dt.timedelta):
        return _from_object(cell)
    text = " ".join(text_of(cell).split())
    if len(text) > 80:
        return None
    if time_format not in (None, "%H:%M", "%M:%S"):
        try:
            moment = dt.datetime.strptime(text, time_format)
        except (ValueError, re.error):
            return None
        return _from_object(moment if re.search("%[dmbByYjcx]", time_format) else moment.time())
    if clock := _CLOCK.fullmatch(text):
        nanoseconds = None if clock[6] else _clock(clock, time_format == "%M:%S")
        return None if nanoseconds is None else Stamp("clock time", nanoseconds)
    if (span := _DAYS_AND_CLOCK.fullmatch(text)) and (rest := parse_stamp(span[2], None, None)):
        return Stamp("duration", int(span[1]) * DAY + rest.nanoseconds)
    text = _without_weekday(text)
    if span := _ISO_DURATION.fullmatch(text):
        days, hours, minutes, seconds = (float(part or 0) for part in span.groups())
        whole = int((days * 24 + hours) * 60 + minutes) * 60
        return Stamp("duration", whole * SECOND + round(seconds * SECOND))
    parts = _DATE_AND_CLOCK.fullmatch(text)
    date, clock = (parts[1], _CLOCK.fullmatch(parts[2])) if parts else (text, None)
    day = _day(date, day_first)
    time = _clock(clock, False) if clock else 0
    if day is None or time is None or time > DAY or (parts and not clock):
        return None
    if not clock or not clock[6]:
        return Stamp("date", day * DAY + time)
    offset = (int(clock[8] or 0) * 60 + int(clock[9] or 0)) * (-60 if clock[7] == "-" else 60)
    return Stamp("date with a time zone", day * DAY + time - offset * SECOND)


def kind_of(cell: Cell) -> str | None:
    """A stamp's kind, whichever of its day and its month comes first."""
    stamp = parse_stamp(cell, True, None) or parse_stamp(cell, False, None)
    return stamp.kind if stamp else None


def looks_like_stamp(cell: Cell) -> bool:
    """A quick test of the form alone, for judging the structure of a file."""
    if not isinstance(cell, str):
        return isinstance(cell, dt.date | dt.time | dt.timedelta)
    text = _without_weekday(cell.strip()) if 3 < len(cell) < 80 else ""
    return bool(text and (_ANY_STAMP.fullmatch(text) or _ISO_DURATION.fullmatch(text)))


def settle_day_first(column: Column) -> bool | None:
    """Whether the day comes before the month, if the column's dates prove it. Raise if unclear."""
    proofs, doubt, typed, written = {}, None, None, None
    for index, cell in enumerate(column.cells):
        if isinstance(cell, dt.date):
            typed = index
        elif isinstance(cell, str) and (date := _DAY_AND_MONTH.match(cell.strip())):
            first, second, written = int(date[1]), int(date[3]), index
            # With a short year, 24/01/02 may even have its year first.
            if len(date[4]) == 4 and max(first, second) > 12:
                proofs.setdefault(first > 12, index)
            elif doubt is None and (first != second or len(date[4]) == 2):
                doubt = index
    if typed is not None and written is not None:
        raise column.error(
            written,
            f"{column.shown(written)} is text, but row {column.rows[typed]} holds a real date. A "
            "spreadsheet does this when it mistakes the day for the month, so check the dates. If "
            "they are right, pass day_first=True or day_first=False.",
        )
    if len(proofs) == 2:
        raise column.error(
            proofs[True],
            f"{column.shown(proofs[True])} has its day first, but {column.shown(proofs[False])} "
            f"in row {column.rows[proofs[False]]} has its month first. Correct one of them.",
        )
    if doubt is not None and not proofs:
        raise column.error(
            doubt,
            f"{column.shown(doubt)} may have its day or its month first. Pass day_first=True or "
            "day_first=False.",
        )
    return next(iter(proofs), None)


def check_two_part_clocks(column: Column) -> None:
    """Raise if times such as 00:30 look as much like a stopwatch's as a clock's."""
    for index, cell in enumerate(column.cells):
        clock = _CLOCK.fullmatch(cell.strip()) if isinstance(cell, str) else None
        if clock and not any(clock.group(3, 4, 5)) and int(clock[1]) not in _WAKING_HOURS:
            raise column.error(
                index,
                f"{column.shown(index)} may be hours and minutes, or minutes and seconds. Pass "
                'time_format="%H:%M" or time_format="%M:%S".',
            )


def _without_weekday(text: str) -> str:
    """`Jan 13 2024 10:00:00` for `Sat Jan 13 10:00:00 2024`, as C's `ctime` writes it."""
    if not (weekday := _WEEKDAY.match(text)):
        return text
    return _YEAR_LAST.sub(r"\1 \2 \4 \3", text[weekday.end() :])


def _clock(clock: re.Match[str], minutes_first: bool) -> int | None:
    first, second, third, fraction, half = clock.groups()[:5]
    if third is None and (minutes_first or fraction):
        first, second, third = 0, first, second
    hours = int(first)
    if half:
        if not 0 < hours <= 12:
            return None
        hours = hours % 12 + 12 * (half.upper() == "P")
    seconds = (hours * 60 + int(second)) * 60 + int(third or 0)
    return seconds * SECOND + int((fraction or "").ljust(9, "0")[:9])


@functools.lru_cache(maxsize=256)
def _day(text: str, day_first: bool | None) -> int | None:
    if date := _DAY_AND_MONTH.fullmatch(text):
        if day_first is None and int(date[1]) != int(date[3]):
            return None
        forms = [("%d %m " if day_first else "%m %d ") + ("%Y" if len(date[4]) == 4 else "%y")]
    else:
        forms = ["%Y %m"] if re.fullmatch(r"\d{4}[-/]\d\d", text) else _CLEAR_DATES
    for form in forms:
        try:
            return dt.datetime.strptime(re.sub(r"[-/.,\s]+", " ", text), form).toordinal()
        except ValueError:
            continue
    return None


def _from_object(value: dt.date | dt.time | dt.timedelta) -> Stamp:
    if isinstance(value, dt.timedelta):
        microseconds = (value.days * 86400 + value.seconds) * 10**6 + value.microseconds
        return Stamp("duration", microseconds * 1000 + getattr(value, "nanoseconds", 0))
    if not isinstance(value, dt.datetime | dt.time):
        return Stamp("date", value.toordinal() * DAY)
    seconds = (value.hour * 60 + value.minute) * 60 + value.second
    time = seconds * SECOND + value.microsecond * 1000 + getattr(value, "nanosecond", 0)
    if isinstance(value, dt.time):
        return Stamp("clock time", time)
    time += value.toordinal() * DAY
    offset = value.utcoffset()
    if offset is None:
        return Stamp("date", time)
    return Stamp("date with a time zone", time - _from_object(offset).nanoseconds)
