"""Reading a record from a file or a DataFrame."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from ...common.arrays import listing, real_array
from ...errors import DataError, ModelError, OptionError
from ...models.base import AbstractModel, names_or_default
from ...models.parameters import check_names
from ..records import Experiment, Inputs
from .reading.assembly import check_restarts, group_rows, input_schedule, make_record, own_values
from .reading.headers import CALENDAR, DATE, SPLIT, TIME, Key, Request
from .reading.layout import find_table
from .reading.numbers import NumberReader
from .reading.sources import open_grids
from .reading.times import TimeOptions, check_one_day, read_times

Title = str | int


def read_table(
    path: Any,
    model: AbstractModel,
    *,
    columns: Mapping[str, Title | None] | None = None,
    time: Title | tuple[Title, Title] | None = None,
    time_unit: str | None = None,
    origin: Any = None,
    day_first: bool | None = None,
    time_format: str | None = None,
    past_midnight: bool | None = None,
    inputs: Inputs | Mapping[str, float] | None = None,
    interpolation: Literal["hold", "linear"] = "hold",
    split: Title | None = None,
    params: Sequence[str] = (),
    kind: Literal["samples", "increments", "cumulative"] = "samples",
    missing: Sequence[str | float] = (),
    decimal: Literal[".", ","] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    skip_rows: Iterable[int] = (),
    comment: str | None = None,
) -> Any:
    """Read a table, with its columns matched to the model's outputs and inputs.

    The encoding, delimiter, decimal mark, sheet and header are found from the file. Titles match
    whatever their case, spacing or unit. Rows are sorted by time. Where a file could be read in
    two ways, the error names the row, the column and the option that settles it. Nothing in the
    file is ever run.

    Args:
        path: A CSV, TSV, whitespace or xlsx file, which may be gzipped; an open file; or a pandas
            or polars DataFrame.
        model: The model whose names are looked for.
        columns: A model's name to its column's title, or number from 1. None marks an output that
            was not measured.
        time: The time column, or a pair of a date column and a clock column. By default it is
            found by its title, such as "t", "time" or "date".
        time_unit: The model's unit of time: "us", "ms", "s", "min", "h", "day", "week" or "year".
            Dates and clock times need it. Numbers are converted to it from their title's unit.
        origin: The table's time at which the model's is zero, or "first" for each experiment's
            earliest. Dates and clock times default to "first", unless the model has a `t0`.
        day_first: Whether 01/02/2024 is in February.
        time_format: A `strptime` format for the time column.
        past_midnight: Whether a clock time that goes back is on the next day, or out of order.
        inputs: `Inputs` to use in place of the table's; or constants for some inputs, by name.
        interpolation: How the table's inputs pass from row to row.
        split: A column whose labels divide the rows into experiments.
        params: The parameters that have a column, with one value in each experiment.
        kind: `"increments"` reads continuous observations. Each is in the row of the time at
            which it ends, under a blank first row, or starts, above a blank last row.
            `"cumulative"` reads them from running totals.
        missing: More cells to read as missing, such as -999 or "<*", where `*` is any text.
        decimal: The decimal mark.
        delimiter: The character between cells. A space stands for any run of whitespace.
        encoding: The text's encoding, such as "cp1251".
        sheet: A workbook's sheet, by name or by number from 1.
        skip_rows: Rows to leave out. A file's count from 1, and a DataFrame's from 0.
        comment: What starts a comment row, in place of "#", "%" and "//". "" is for none.

    Returns:
        `Samples` or `Increments`, as `kind` says. With `params`, an `Experiment`. With `split`,
        a list of `Experiment`.
    """
    if not isinstance(model, AbstractModel):
        raise ModelError(f"read_table(path, model) needs a model, not {type(model).__name__}.")
    _check_choice("kind", kind, ("samples", "increments", "cumulative"))
    _check_choice("interpolation", interpolation, ("hold", "linear"))
    _check_choice("decimal", decimal, (None, ".", ","))
    params, skipped = _several(params), set(_several(skip_rows))
    check_names(params, model.params)
    if not all(isinstance(row, int | np.integer) for row in skipped):
        raise OptionError(f"skip_rows must be a list of row numbers, not {skip_rows!r}.")
    if not isinstance(comment, str | None):
        raise OptionError(f'comment must be text, such as "#", not {comment!r}.')
    given = inputs if isinstance(inputs, Inputs) else None
    constants = {} if given else _constants(inputs, model)
    fed = () if given else model.inputs or ()
    outputs = output_names(model, given.u.shape[-1] if given else len(fed))
    names = [*outputs, *(name for name in fed if name not in constants), *params]
    request = _request(model, names, outputs, columns, time, split)
    needs_origin = model.t0 is not None or given is not None
    clock = TimeOptions(
        time_unit, origin, day_first, time_format, past_midnight, time is not None, needs_origin
    )

    titles = [title for title in request.wanted.values() if isinstance(title, str)]
    with open_grids(path, titles, delimiter, encoding, sheet) as grids:
        table = find_table(grids, request, skipped, comment)
    found = {name: column for (role, name), column in table.columns.items() if role == "value"}
    when = table.columns[TIME]
    numbers = NumberReader([when, *found.values()], table.delimiter, decimal, _several(missing))
    groups = {"": np.arange(when.rows.size)} if split is None else group_rows(table.columns[SPLIT])
    check_one_day(when, table.columns.get(CALENDAR), list(groups.values()), clock)
    times = read_times(when, table.columns.get(DATE), list(groups.values()), numbers, clock)
    read = {name: (column, numbers.read(column)) for name, column in found.items()}
    y = np.full((when.rows.size, len(outputs)), np.nan)
    for place, name in enumerate(outputs):
        if name in read:
            y[:, place] = read[name][1]
            if np.isnan(y[:, place]).all():
                warnings.warn(f"{when.source}: column {found[name].title} is empty.", stacklevel=2)

    experiments = []
    t0 = None if model.t0 is None else float(model.t0)
    sources = [constants[name] if name in constants else read[name] for name in fed]
    for (label, rows), t in zip(groups.items(), times, strict=True):
        check_restarts(table, when, rows, t)
        order = np.argsort(t, kind="stable")
        rows, t = rows[order], t[order]
        schedule = input_schedule(t, rows, sources, t0, interpolation) if fed else given
        record = make_record(kind, when, rows, t, y[rows], schedule)
        own = own_values({name: read[name] for name in params}, rows)
        experiments.append(Experiment(record, own, label or None))
    if split is not None:
        return experiments
    return experiments[0] if params else experiments[0].data


def output_names(model: AbstractModel, n_inputs: int) -> tuple[str, ...]:
    """The titles of the model's outputs in a table."""
    return model.outputs or names_or_default(None, "y", model.sizes(n_inputs)[1])


def _request(
    model: AbstractModel,
    names: list[str],
    outputs: Sequence[str],
    columns: Any,
    time: Any,
    split: Any,
) -> Request:
    if not isinstance(columns, Mapping | None):
        raise OptionError(f"columns must map the model's names to titles, not {columns!r}.")
    columns = dict(columns or {})
    if unknown := [name for name in columns if name not in names]:
        raise OptionError(
            f"columns maps the model's names to the table's titles, but {unknown[0]!r} is not one "
            f"of those to be read: {listing(names)}."
        )
    wanted: dict[Key, Any] = {
        ("value", name): columns.get(name, name)
        for name in names
        if not (name in outputs and columns.get(name, name) is None)
    }
    if isinstance(time, tuple | list) and len(time) == 2:
        wanted[DATE], time = time
    wanted |= {key: title for key, title in ((TIME, time), (SPLIT, split)) if title is not None}
    for title in wanted.values():
        if not (isinstance(title, str) or (type(title) is int and 0 < title <= 2**22)):
            raise OptionError(
                f"A column is given by its title or its number from 1, not {title!r}."
            )
    unnamed = tuple(("value", name) for name in outputs if model.outputs is None and not columns)
    return Request(wanted, tuple(("value", name) for name in model.inputs or ()), unnamed)


def _constants(inputs: Any, model: AbstractModel) -> dict[str, float]:
    if not isinstance(inputs, Mapping | None):
        raise OptionError(f"inputs must be bucy.Inputs, or map names to numbers, not {inputs!r}.")
    constants = {}
    for name, value in (inputs or {}).items():
        if name not in (model.inputs or ()):
            raise OptionError(
                f"The model has no input {name!r}. Its inputs are: {listing(model.inputs or ())}."
            )
        value = real_array(value, f"The input {name!r}", DataError)
        if value.shape != () or not np.isfinite(value):
            raise OptionError(f"The input {name!r} must be one finite number, not {value}.")
        constants[name] = float(value)
    return constants


def _several(values: Any) -> list[Any]:
    if values is None:
        return []
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )


def _check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise OptionError(f"{name} must be one of {listing(map(repr, choices))}, not {value!r}.")
