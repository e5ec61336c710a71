"""Reading a record from a file or a DataFrame."""

import dataclasses
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Literal, TypedDict, TypeVar, Unpack, cast, overload

import numpy as np

from ...common.arrays import listing, real_array
from ...errors import DataError, ModelError, OptionError
from ...models.base import AbstractModel, names_or_default
from ...models.model import Model
from ...models.parameters import check_names
from ...models.switching.base import AbstractSwitchingModel
from ..records import Doses, Experiment, Increments, Inputs, Record, Samples
from .reading.assembly import (
    input_schedule,
    make_record,
    own_values,
    stack_censoring,
    stack_deviations,
    stack_replicates,
)
from .reading.blocks import Table, read_body
from .reading.cells import Grid
from .reading.conventions.censoring import split_censoring
from .reading.conventions.doses import dose_columns, note_overlooked_doses, read_dosing
from .reading.conventions.labels import check_restarts, group_rows, split_advice
from .reading.conventions.long import long_request, merge_rows, spread
from .reading.conventions.nonmem import check_events, note_unapplied_doses, read_events
from .reading.conventions.side_by_side import as_long_table
from .reading.conventions.transposed import transposed
from .reading.headers import CALENDAR, DATE, NAMES, TIME, VALUES, Key, Request, Title
from .reading.layout import Header, choose_header, find_headers
from .reading.numbers import NumberReader, is_declared
from .reading.sources import TableSource, open_grids
from .reading.times import ClockGoesBack, Origin, TimeOptions, check_one_day, read_times

_Item = TypeVar("_Item")
_Kind = Literal["samples", "increments", "cumulative"]
_Titles = Title | Mapping[str, Title]


class _Options(TypedDict, total=False):
    """The arguments that do not bear on the type of the result."""

    columns: Mapping[str, Title | Sequence[Title] | None] | None
    time: Title | tuple[Title, Title] | None
    time_unit: str | None
    origin: Origin | None
    day_first: bool | None
    time_format: str | None
    past_midnight: bool | None
    inputs: Inputs | Mapping[str, float] | None
    interpolation: Literal["hold", "linear"]
    missing: Sequence[str | float]
    decimal: Literal[".", ","] | None
    delimiter: str | None
    encoding: str | None
    sheet: str | int | None
    skip_rows: Iterable[int]
    comment: str | None
    block: str | int | None
    names_from: Title | None
    values_from: Title | None
    doses: _Titles | Doses | Literal[False] | None
    sd: _Titles | None
    censored: bool


@overload
def read_table(
    path: TableSource,
    model: AbstractModel,
    *,
    kind: Literal["samples"] = ...,
    **options: Unpack[_Options],
) -> Samples: ...
@overload
def read_table(
    path: TableSource,
    model: AbstractModel,
    *,
    kind: Literal["increments", "cumulative"],
    **options: Unpack[_Options],
) -> Increments: ...
@overload
def read_table(
    path: TableSource,
    model: AbstractModel,
    *,
    split: Title | Sequence[Title],
    params: Sequence[str] = ...,
    kind: _Kind = ...,
    **options: Unpack[_Options],
) -> list[Experiment]: ...
@overload
def read_table(
    path: TableSource,
    model: AbstractModel,
    *,
    params: Sequence[str],
    kind: _Kind = ...,
    **options: Unpack[_Options],
) -> Experiment: ...
def read_table(
    path: TableSource,
    model: AbstractModel,
    *,
    columns: Mapping[str, Title | Sequence[Title] | None] | None = None,
    time: Title | tuple[Title, Title] | None = None,
    time_unit: str | None = None,
    origin: Origin | None = None,
    day_first: bool | None = None,
    time_format: str | None = None,
    past_midnight: bool | None = None,
    inputs: Inputs | Mapping[str, float] | None = None,
    interpolation: Literal["hold", "linear"] = "hold",
    split: Title | Sequence[Title] | None = None,
    params: Sequence[str] = (),
    kind: Literal["samples", "increments", "cumulative"] = "samples",
    missing: Sequence[str | float] = (),
    decimal: Literal[".", ","] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    skip_rows: Iterable[int] = (),
    comment: str | None = None,
    block: str | int | None = None,
    names_from: Title | None = None,
    values_from: Title | None = None,
    doses: _Titles | Doses | Literal[False] | None = None,
    sd: _Titles | None = None,
    censored: bool = False,
) -> Record | Experiment | list[Experiment]:
    """Read a table, with its columns matched to the model's outputs and inputs.

    The encoding, delimiter, decimal mark, sheet and header are found from the file. Titles match
    whatever their case, spacing or unit. Rows are sorted by time. Long tables, replicates side by
    side, series with their own times, transposed tables and NONMEM's records are recognised. Where
    a file could be read in two ways, the error names the row, the column and the option that
    settles it. Nothing in the file is ever run.

    Args:
        path: A CSV, TSV, whitespace, xlsx, xls or ods file, which may be gzipped; an open file; or
            a pandas or polars DataFrame. For xls and ods, install `bucy[spreadsheets]`.
        model: The model whose names are looked for.
        columns: A model's name to its column's title, or number from 1. A list gives an output's
            replicates, and None marks an output that was not measured. In a long table, it gives
            the name that the table uses.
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
        split: A column, or a list of columns, whose labels divide the rows into experiments.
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
        block: Which of several tables in the file to read, by its caption or its number from 1.
        names_from: In a long table, the column that names the quantity in each row. By default it
            is the one that holds the model's names.
        values_from: In a long table, the column of values.
        doses: A state's name to the column of the amounts that are added to it, in which a blank
            cell is no dose; or `Doses` to use in place of the table's; or False for none. By
            default NONMEM's AMT is applied, to the state that CMT numbers, or else to the first.
        sd: The column of each value's own deviation, or an output's name to its column.
        censored: Whether to read cells such as "<0.01" and ">100", and values that NONMEM's CENS
            or BLQ marks, as censored at that limit.

    Returns:
        `Samples` or `Increments`, as `kind` says. With `params`, an `Experiment`. With `split`,
        a list of `Experiment`.
    """
    if not isinstance(model, AbstractModel):
        raise ModelError(f"read_table(path, model) needs a model, not {type(model).__name__}.")
    _check_choice("kind", kind, ("samples", "increments", "cumulative"))
    _check_choice("interpolation", interpolation, ("hold", "linear"))
    _check_choice("decimal", decimal, (None, ".", ","))
    _check_choice("censored", censored, (False, True))
    if kind != "samples" and (censored or sd is not None):
        raise OptionError(f'sd and censored are for samples, and not for kind="{kind}".')
    params, skipped = _several(params), set(_several(skip_rows))
    check_names(params, model.params)
    if not all(isinstance(row, int | np.integer) for row in skipped):
        raise OptionError(f"skip_rows must be a list of row numbers, not {skip_rows!r}.")
    if not isinstance(comment, str | None):
        raise OptionError(f'comment must be text, such as "#", not {comment!r}.')
    if block is not None and type(block) not in (str, int):
        raise OptionError(f"block must be a caption or a number from 1, not {block!r}.")
    given = inputs if isinstance(inputs, Inputs) else None
    constants = {} if given else _constants(inputs, model)
    fed = () if given else model.inputs or ()
    outputs = output_names(model, given.u.shape[-1] if given else len(fed))
    states = model.states or names_or_default(None, "x", _state_size(model))
    names = [*outputs, *(name for name in fed if name not in constants), *params]
    fixed_doses = doses if isinstance(doses, Doses) else None
    extra = _by_name("sd", sd, outputs, "outputs")
    extra |= _by_name("doses", None if fixed_doses or doses is False else doses, states, "states")
    request = _request(model, names, outputs, columns, time, split, names_from, values_from, extra)
    needs_origin = model.t0 is not None or given is not None
    clock = TimeOptions(
        time_unit, origin, day_first, time_format, past_midnight, time is not None, needs_origin
    )

    sought = [*request.wanted.values(), *request.long.values()]
    titles = [title for title in sought if isinstance(title, str)]
    with open_grids(path, titles, delimiter, encoding, sheet) as grids:
        header, request = _locate(grids, request, skipped, comment)
        table = read_body(header, request, skipped, comment, block, past_midnight)
        events = read_events(table, request)
        when = table.columns[TIME]
        series, present = np.zeros(when.rows.size, int), {}
        if request.long:
            series, present = spread(table, request)
        found = {
            key: column for key, column in table.columns.items() if key.role in ("value", "sd")
        }
        measured = [key for key in found if key.role == "value" and key.name in outputs]
        blanks, sides = _several(missing), {}
        for key in measured if censored else ():
            is_missing = lambda text: is_declared(text, blanks)
            found[key], sides[key] = split_censoring(found[key], events, is_missing)
        amounts = dose_columns(table, events, may_find=doses is None)
        numeric = [when, *found.values(), *amounts.values()]
        numbers = NumberReader(numeric, header.grid.delimiter, decimal, blanks)
        labels = [column for key, column in table.columns.items() if key.role == "split"]
        groups = group_rows(labels, when.rows.size)
        t = _times(table, list(groups.values()), series, numbers, clock)
        role = lambda key: "sample" if key in measured and kind == "samples" else "value"
        read = {key: (column, numbers.read(column, role(key))) for key, column in found.items()}
        dosing = read_dosing(table, amounts, events, states, numbers, list(groups.values()), t)
        if doses is not False and fixed_doses is None:
            note_overlooked_doses(table, events, states)
            if "AMT" in events and not dosing.is_ordered:
                note_unapplied_doses(table, events, request, list(groups.values()), t)
    y = stack_replicates(read, outputs, when.rows.size, table.notes)
    if y.shape[1] > 1 and kind != "samples":
        raise OptionError(f'Replicates are samples, so they cannot be read with kind="{kind}".')
    observed = np.asarray(~np.isnan(y).all(axis=(1, 2)))
    check_events(
        table, events, request, list(groups.values()), observed, dosing.is_ordered, censored
    )
    flags = stack_censoring(sides, outputs, y)
    notes = {"censored": flags} if flags.any() else {}
    if sd is not None:
        notes["sd"] = stack_deviations(read, outputs, y, flags)

    experiments = []
    t0 = None if model.t0 is None else float(model.t0)
    sources = [constants[name] if name in constants else read[Key("value", name)] for name in fed]
    gives = np.column_stack([present.get(name, np.zeros(t.size, bool)) for name in outputs])
    for label, rows in groups.items():
        rows = rows[np.argsort(t[rows], kind="stable")]
        own = own_values({name: read[Key("value", name)] for name in params}, rows)
        schedule = given
        if fed:
            schedule = input_schedule(t[rows], rows, sources, t0, interpolation, bool(request.long))
        given_doses, t[rows] = dosing.of(rows, t, observed)
        arrays = {"y": y, **notes}
        if request.long:
            merged = {
                name: merge_rows(t[rows], a[rows, 0], gives[rows]) for name, a in arrays.items()
            }
            rows, arrays = rows[merged["y"][0]], {name: a for name, (_, a) in merged.items()}
        else:
            arrays = {name: a[rows].reshape(-1, len(outputs)) for name, a in arrays.items()}
            rows = np.repeat(rows, y.shape[1])
        values, given_doses = arrays.pop("y"), fixed_doses or given_doses
        record = make_record(kind, when, rows, t[rows], values, schedule, given_doses, arrays)
        experiments.append(Experiment(record, own, label or None))
    for note in table.notes:
        warnings.warn(note, stacklevel=2)
    if labels:
        return experiments
    return experiments[0] if params else experiments[0].data


def output_names(model: AbstractModel, n_inputs: int) -> tuple[str, ...]:
    """The titles of the model's outputs in a table."""
    return model.outputs or names_or_default(None, "y", model.sizes(n_inputs)[1])


def _state_size(model: AbstractModel) -> int:
    # A model whose inputs have no names cannot be traced without them.
    first = model.mode(0) if isinstance(model, AbstractSwitchingModel) else model
    return cast(Model, first).state_size


def _by_name(role: str, given: object, names: Sequence[str], kind: str) -> dict[Key, Title]:
    """The columns that an option asks for: one title, or one for each of some names."""
    if not isinstance(given, Mapping):
        return {} if given is None else {Key(role): cast(Title, given)}
    if unknown := [name for name in given if name not in names]:
        raise OptionError(
            f"{role} maps the model's {kind} to the table's titles, but {unknown[0]!r} is not one "
            f"of them: {listing(names)}."
        )
    return {Key(role, name): title for name, title in given.items()}


def _locate(
    grids: Sequence[Grid], request: Request, skipped: Collection[int], comment: str | None
) -> tuple[Header, Request]:
    """The header of a plain table; or else of a long one; or else of a transposed one."""
    headers = find_headers(grids, request, skipped)
    if not headers:
        raise DataError(f"{grids[0].name} is empty.")
    is_whole = lambda found: any(header.match.complaint is None for header in found)
    if is_whole(headers) and not request.long:
        header = choose_header(headers)
        if header.match.own_times:
            grid, request = as_long_table(header, request, skipped, comment)
            header = choose_header(find_headers([grid], request, ()))
        return header, request
    for header in headers:
        if long := long_request(header, request, skipped):
            return choose_header(find_headers(grids, long, skipped)), long
    if request.long and is_whole(headers):
        raise DataError(
            f"{grids[0].name}: no column holds the model's names. Pass names_from with the title "
            "of the one that does."
        )
    turned = find_headers([transposed(grid, request) for grid in grids], request, skipped)
    named = lambda found: max((len(header.match.places) for header in found), default=0)
    is_turned = is_whole(turned) or named(turned) >= max(named(headers), 1)
    return choose_header(turned if is_turned and not request.long else headers), request


def _times(
    table: Table,
    groups: list[np.ndarray],
    names: np.ndarray,
    numbers: NumberReader,
    clock: TimeOptions,
) -> np.ndarray:
    """The time of each row, once it is sure that no two runs are taken for one."""
    when, dates = table.columns[TIME], table.columns.get(DATE)
    series, count = names.copy(), names.max() + 1
    for index, rows in enumerate(groups):
        series[rows] += index * count
    check_one_day(when, table.columns.get(CALENDAR), groups, clock)
    try:
        t = read_times(when, dates, groups, series, numbers, clock)
    except ClockGoesBack as error:
        one_day = dataclasses.replace(clock, past_midnight=False)
        t = read_times(when, dates, groups, series, numbers, one_day)
        check_restarts(table, t, series)
        raise DataError(f"{error} {split_advice(table, t, series)}".strip()) from None
    check_restarts(table, t, series)
    return t


def _request(
    model: AbstractModel,
    names: list[str],
    outputs: Sequence[str],
    columns: Mapping[str, Title | Sequence[Title] | None] | None,
    time: Title | tuple[Title, Title] | None,
    split: Title | Sequence[Title] | None,
    names_from: Title | None,
    values_from: Title | None,
    extra: Mapping[Key, Title],
) -> Request:
    if not isinstance(columns, Mapping | None):
        raise OptionError(f"columns must map the model's names to titles, not {columns!r}.")
    columns = dict(columns or {})
    if unknown := [name for name in columns if name not in names]:
        raise OptionError(
            f"columns maps the model's names to the table's titles, but {unknown[0]!r} is not one "
            f"of those to be read: {listing(names)}."
        )
    wanted: dict[Key, Title] = {}
    for name in names:
        titles = _several(columns.get(name, name))
        if name not in outputs and len(titles) != 1:
            raise OptionError(f"{name!r} is not an output, so it needs exactly one column.")
        wanted |= {Key("value", name, repeat): title for repeat, title in enumerate(titles)}
    if isinstance(time, tuple | list) and len(time) == 2:
        wanted[DATE], time = time
    single = ((TIME, time), (NAMES, names_from), (VALUES, values_from))
    wanted |= {key: title for key, title in single if title is not None}
    wanted |= {Key("split", "", repeat): title for repeat, title in enumerate(_several(split))}
    is_long = names_from is not None or values_from is not None
    long = {key: wanted.pop(key) for key in list(wanted) if is_long and key.name in outputs}
    wanted |= extra
    for title in wanted.values():
        if not (isinstance(title, str) or (type(title) is int and 0 < title <= 2**22)):
            raise OptionError(
                f"A column is given by its title or its number from 1, not {title!r}."
            )
    keys = lambda names: tuple(Key("value", name) for name in names)
    unnamed = keys(outputs) if model.outputs is None and not columns and not is_long else ()
    is_lone = len(outputs) == 1 and outputs[0] not in columns and not is_long
    lone = keys(outputs)[0] if is_lone else None
    return Request(wanted, keys(model.inputs or ()), keys(outputs), unnamed, long, lone)


def _constants(inputs: object, model: AbstractModel) -> dict[str, float]:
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


def _several(values: _Item | Iterable[_Item] | None) -> list[_Item]:
    if values is None:
        return []
    is_list = isinstance(values, Iterable) and not isinstance(values, str)
    return list(values) if is_list else [values]  # type: ignore


def _check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise OptionError(f"{name} must be one of {listing(map(repr, choices))}, not {value!r}.")
