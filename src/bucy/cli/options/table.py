"""The options of `read_table`, as flags."""

import contextlib
import functools
import json
from typing import Any

import click

from ...data.files.reading.headers import Title
from .flags import Command, Decorator, assignments, comma_separated, names_option, together

Reading = dict[str, Any]
"""Keyword arguments for `read_table`."""


def _title(text: str) -> Title | None:
    """A column's title, or its number. Quotation marks make a number a title."""
    if len(text) > 1 and text[0] == text[-1] == '"':
        return text[1:-1]
    return int(text) if text.isascii() and text.isdigit() else text or None


def _titles(text: str) -> Title | list[Title | None] | None:
    """As `_title`, but [2, 3] and ["a", "b"] are lists, for replicates."""
    with contextlib.suppress(ValueError):
        if isinstance(titles := json.loads(text), list) and len(titles) > 1:
            return titles
    return _title(text)


def _split_columns(
    ctx: click.Context, param: click.Parameter, values: tuple[str, ...]
) -> list[Title] | None:
    return [title for title in map(_title, values) if title is not None] or None


def _row_numbers(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> list[int]:
    return [click.INT(row, param, ctx) for row in comma_separated(ctx, param, values)]


def _time_columns(
    ctx: click.Context, param: click.Parameter, values: tuple[str, ...]
) -> Title | tuple[Title | None, ...] | None:
    if len(values) > 2:
        raise click.BadParameter("give one column, or a date column and a clock column.")
    titles = tuple(map(_title, values))
    return titles if len(titles) == 2 else next(iter(titles), None)


def _named_titles(
    ctx: click.Context, param: click.Parameter, values: tuple[str, ...]
) -> Title | dict[str, Title | None] | None:
    """One column, or a column for each of some names."""
    if all("=" in text for text in values):
        pairs = (text.partition("=") for text in values)
        return {name.strip(): _title(title) for name, _, title in pairs} or None
    if len(values) > 1:
        raise click.BadParameter("to give several columns, write each as NAME=TITLE.")
    return _title("".join(values))


def _delimiter(ctx: click.Context, param: click.Parameter, text: str | None) -> str | None:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text or "", text)


_FLAGS = {
    "columns": assignments(
        "--column",
        "columns",
        parse=_titles,
        metavar="NAME=TITLE",
        help="The column for one of the model's names: a title, a number, a list of "
        "replicates such as [2, 3, 4], or nothing.",
    ),
    "time": click.option(
        "--time", multiple=True, callback=_time_columns, metavar="TITLE", help="The time column."
    ),
    "time_unit": click.option(
        "--time-unit", metavar="UNIT", help="The model's unit: us, ms, s, min, h, day, week, year."
    ),
    "origin": click.option("--origin", metavar="TIME", help='The table\'s time zero, or "first".'),
    "day_first": click.option(
        "--day-first/--no-day-first", default=None, help="Whether 01/02/2024 is in February."
    ),
    "time_format": click.option("--time-format", metavar="FORMAT", help="A strptime format."),
    "past_midnight": click.option(
        "--past-midnight/--no-past-midnight",
        default=None,
        help="Whether a clock time that goes back is on the next day.",
    ),
    "inputs": assignments("--input", "inputs", help="A constant input, in place of a column."),
    "interpolation": click.option(
        "--interpolation",
        type=click.Choice(["hold", "linear"]),
        default="hold",
        help="How inputs pass from row to row.",
    ),
    "split": click.option(
        "--split",
        multiple=True,
        callback=_split_columns,
        metavar="TITLE",
        help="A column that names each experiment.",
    ),
    "params": names_option(
        "--known", "params", help="Parameters that have a column, with one value per experiment."
    ),
    "kind": click.option(
        "--kind",
        type=click.Choice(["samples", "increments", "cumulative"]),
        default="samples",
        help="Samples, or continuous observations.",
    ),
    "missing": click.option(
        "--missing", multiple=True, metavar="TEXT", help="A cell to read as missing. * is any text."
    ),
    "decimal": click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    "delimiter": click.option(
        "--delimiter", callback=_delimiter, metavar="CHAR", help='A character, "tab" or "space".'
    ),
    "encoding": click.option("--encoding", metavar="NAME", help="The encoding, such as cp1251."),
    "sheet": click.option("--sheet", metavar="NAME", help="A workbook's sheet, or its number."),
    "skip_rows": click.option(
        "--skip-row",
        "skip_rows",
        multiple=True,
        callback=_row_numbers,
        metavar="ROWS",
        help="Rows to leave out, from 1.",
    ),
    "comment": click.option("--comment", metavar="TEXT", help="What starts a comment row."),
    "block": click.option(
        "--block", metavar="NAME", help="Which of a file's tables to read: a caption or a number."
    ),
    "names_from": click.option(
        "--names-from", type=_title, metavar="TITLE", help="A long table's column of names."
    ),
    "values_from": click.option(
        "--values-from", type=_title, metavar="TITLE", help="A long table's column of values."
    ),
    "doses": click.option(
        "--dose",
        "doses",
        multiple=True,
        callback=_named_titles,
        metavar="STATE=TITLE",
        help="A column of amounts that are added to a state.",
    ),
    "no_doses": click.option("--no-doses", is_flag=True, help="Apply no doses, not even AMT."),
    "sd": click.option(
        "--sd",
        multiple=True,
        callback=_named_titles,
        metavar="[OUTPUT=]TITLE",
        help="A column of each value's own deviation.",
    ),
    "censored": click.option(
        "--censored", is_flag=True, help="Read cells such as <0.01 as censored at that limit."
    ),
}


def reading_flags(*, without: tuple[str, ...] = ()) -> Decorator:
    """Adds the flags to a command, which gets them as one dict, `reading`."""
    flags = {name: flag for name, flag in _FLAGS.items() if name not in without}

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gathered(**options: object) -> None:
            reading = {name: options.pop(name) for name in flags}
            if reading.pop("no_doses"):
                if reading["doses"] is not None:
                    raise click.UsageError("Give either --dose or --no-doses.")
                reading["doses"] = False
            return command(reading=reading, **options)

        return together(*flags.values())(gathered)

    return decorate
