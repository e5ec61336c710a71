"""NONMEM's event records, in which a row may be a dose and not an observation.

A row is no observation if MDV or EVID is not 0. A table with neither column marks its doses by AMT.
"""

import numpy as np

from ..blocks import Table
from ..cells import Column, quoted, some_of
from ..headers import VALUES, Key, Request, option
from ..numbers import is_blank, rough_number
from ..titles import split_unit

_KINDS_OF_OBSERVATION = ("DVID", "YTYPE", "CMT")
_CENSORING = ("CENS", "BLQ", "BQL")
_ITEMS = ("C", "MDV", "EVID", "AMT", "ADDL", "SS", *_KINDS_OF_OBSERVATION, *_CENSORING)


def read_events(table: Table, request: Request) -> dict[str, Column]:
    """Blank the outputs in the rows that are no observations. Returns NONMEM's own columns."""
    places = {split_unit(title)[0].upper(): place for place, title in enumerate(table.match.titles)}
    keys = [k for k in table.columns if k._replace(repeat=0) in request.outputs or k == VALUES]
    outputs = {table.match.places[key] for key in keys}
    items = {item: places[item] for item in _ITEMS if places.get(item, -1) not in (-1, *outputs)}
    if not ({"MDV", "EVID"} & items.keys() or "AMT" in items and {"ID", "DV"} & places.keys()):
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
    unobserved = np.any(flags, axis=0)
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
    t: np.ndarray,
    observed: np.ndarray,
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
    if "AMT" in events and (doses := _is_set(events["AMT"])).any():
        _note_doses(table, events, request, [rows[doses[rows]] for rows in groups], groups, t)
    for item in _CENSORING:
        for row in np.flatnonzero(_is_set(events[item]) & observed)[:1] if item in events else ():
            table.notes.append(
                f"{events[item].where(row)}: the value is marked as censored, but is read as a "
                f"measurement. To leave it out, pass skip_rows=[{events[item].rows[row]}]."
            )
    if "EVID" in events:
        resets = [i for i, cell in enumerate(events["EVID"].cells) if rough_number(cell) in (3, 4)]
        starts = {rows[0] for rows in groups}
        for row in [row for row in resets if row not in starts][:1]:
            table.notes.append(
                f"{events['EVID'].where(row)}: the state is not reset here. To start anew, give "
                "the rows from here on a label of their own, and pass that column as split."
            )


def _note_doses(
    table: Table,
    events: dict[str, Column],
    request: Request,
    doses: list[np.ndarray],
    groups: list[np.ndarray],
    t: np.ndarray,
) -> None:
    amounts = events["AMT"]
    users: list[Key] = [
        key
        for key, column in table.columns.items()
        if key.role == "value" and column.title == amounts.title
    ]
    if any(key in request.inputs for key in users):
        return
    repeats = any(_is_set(events[item]).any() for item in ("ADDL", "SS") if item in events)
    only_at_start = not repeats and all(
        own.size <= 1 and (t[own] == t[rows].min()).all()
        for own, rows in zip(doses, groups, strict=True)
    )
    if users and only_at_start:
        return
    first = min(own[0] for own in doses if own.size)
    table.notes.append(
        f"{amounts.where(first)}: dose rows are not observations, and their amounts are not "
        "applied to the model's state. A single dose at the start can be a parameter that the "
        f'prior uses, as in params=["dose"] and columns={{"dose": {amounts.title}}}.'
    )


def _is_set(column: Column) -> np.ndarray:
    return np.array([bool(rough_number(cell)) for cell in column.cells])
