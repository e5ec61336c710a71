"""NONMEM's event records, in which a row may be a dose and not an observation.

A row is no observation if MDV or EVID is not 0. A table with neither column marks its doses by AMT.
"""

import numpy as np

from ..blocks import Table
from ..cells import Column, quoted, some_of
from ..headers import VALUES, Request, option
from ..numbers import is_blank, rough_number
from ..titles import split_unit
from .censoring import FLAGS, LIMITS

_KINDS_OF_OBSERVATION = ("DVID", "YTYPE", "CMT")
_DOSING = ("AMT", "ADDL", "II", "SS", "RATE", "DUR", "TINF")
_ITEMS = ("C", "ID", "MDV", "EVID", "LIMIT", *_DOSING, *_KINDS_OF_OBSERVATION, *FLAGS, *LIMITS)


def read_events(table: Table, request: Request) -> dict[str, Column]:
    """Blank the outputs in the rows that are no observations. Returns NONMEM's own columns."""
    places = {split_unit(title)[0].upper(): place for place, title in enumerate(table.match.titles)}
    keys = [k for k in table.columns if k._replace(repeat=0) in request.outputs or k == VALUES]
    outputs = {table.match.places[key] for key in keys}
    items = {item: places[item] for item in _ITEMS if places.get(item, -1) not in (-1, *outputs)}
    has_doses = "AMT" in items and {"ID", "DV"} & places.keys()
    if not ({"MDV", "EVID"} & items.keys() or has_doses or "DV" in places and items.keys() & FLAGS):
        return {}
    columns = dict(zip(items, table.other_columns(list(items.values())), strict=True))
    if items.get("C") == 0:
        # By custom, a C in a first column of that name comments the row out.
        keep = np.array([str(cell).upper() != "C" for cell in columns["C"].cells])
        if keep.any() and not keep.all():
            table.select(keep)
            columns = dict(zip(items, table.other_columns(list(items.values())), strict=True))
    flags = [_is_set(columns[item]) for item in ("MDV", "EVID") if item in columns]
    if "AMT" in columns and "EVID" not in columns and "MDV" not in columns:
        flags.append(_is_set(columns["AMT"]))
        # An amount in every row is some other quantity, such as a chromatograph reports.
        if flags[0].all():
            return {}
    unobserved = np.any([np.zeros(table.positions.size, bool), *flags], axis=0)
    for key in keys:
        column = table.columns[key]
        has_flags = "MDV" in columns or "EVID" in columns
        is_dv = table.match.places[key] == places["DV"] if "DV" in places else has_flags
        # The flags are about DV. In any other column, only a 0 is taken for a placeholder.
        is_zero = np.array([rough_number(cell) == 0 for cell in column.cells])
        table.columns[key] = column.blanked(unobserved & (is_dv | is_zero))
    for key, place in table.match.places.items():
        if place == items.get("AMT") and key.role == "value" and key not in request.inputs:
            table.columns[key] = table.columns[key].blanked(~_is_set(columns["AMT"]))
    return columns


def check_events(
    table: Table,
    events: dict[str, Column],
    request: Request,
    groups: list[np.ndarray],
    observed: np.ndarray,
    is_dosed: bool,
    is_censored: bool,
) -> None:
    """Refuse several quantities in one column, and warn of the events that have no effect."""
    for item in _KINDS_OF_OBSERVATION if not request.long else ():
        for rows in groups if item in events else ():
            column, rows = events[item], rows[observed[rows]]
            kinds = list(dict.fromkeys(c for c in map(str, column.cells[rows]) if not is_blank(c)))
            if len(kinds) > 1:
                key = next(key for key in request.outputs if key in table.columns)
                raise column.error(
                    rows[column.cells[rows] == kinds[1]][0],
                    f"the observations are of several kinds: {some_of(list(map(quoted, kinds)))}. "
                    f"Say which is which output, as in names_from={column.title} and "
                    f"{option(key, quoted(kinds[0]))}.",
                )
    for item in () if is_censored else FLAGS:
        for row in np.flatnonzero(_is_set(events[item]) & observed)[:1] if item in events else ():
            table.notes.append(
                f"{events[item].where(row)}: the value is marked as censored, but is read as a "
                "measurement. Pass censored=True to read it as a limit, or "
                f"skip_rows=[{events[item].rows[row]}] to leave it out."
            )
    if "EVID" in events:
        resets = [i for i, cell in enumerate(events["EVID"].cells) if rough_number(cell) in (3, 4)]
        starts = {rows[0] for rows in groups}
        for row in [row for row in resets if row not in starts][:1]:
            complaint = (
                "EVID 3 and 4 are not supported within a record, so the state is not reset here. "
                "To start anew, give the rows from here on a label of their own, and pass that "
                "column as split."
            )
            if is_dosed:
                raise events["EVID"].error(row, complaint)
            table.notes.append(f"{events['EVID'].where(row)}: {complaint}")


def note_unapplied_doses(
    table: Table,
    events: dict[str, Column],
    request: Request,
    groups: list[np.ndarray],
    t: np.ndarray,
) -> None:
    """Warn if AMT is read as a parameter, which can stand only for one dose at the start."""
    amounts, is_dose = events["AMT"], _is_set(events["AMT"])
    users = [key for key, column in table.columns.items() if column.title == amounts.title]
    if not is_dose.any() or any(key in request.inputs for key in users):
        return
    repeats = any(_is_set(events[item]).any() for item in ("ADDL", "SS") if item in events)
    is_single = lambda rows: is_dose[rows].sum() <= 1
    at_start = lambda rows: (t[rows][is_dose[rows]] == t[rows].min()).all()
    if not users or repeats or not all(is_single(rows) and at_start(rows) for rows in groups):
        table.notes.append(
            f"{amounts.where(np.argmax(is_dose))}: these doses are not applied to the model's "
            "state. To apply them, read the column as nothing else, and name no other for doses."
        )


def _is_set(column: Column) -> np.ndarray:
    return np.array([bool(rough_number(cell)) for cell in column.cells])
