"""Columns of doses: those that are asked for, NONMEM's AMT, and those that may be overlooked."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from .....common.arrays import float_dtype, listing
from .....errors import LimitError
from .....limits import MAX_TIMES
from ....records import Doses
from ..blocks import Table
from ..cells import Column, quoted, text_of
from ..headers import TIME, Key, option
from ..numbers import NumberReader, is_blank, rough_number
from ..titles import folded, names_a_dose, words

_UNSUPPORTED = {
    "RATE": "an infusion",
    "DUR": "an infusion",
    "TINF": "an infusion",
    "SS": "a dose at steady state",
}
_REMEDIES = {
    "an infusion": "Give the model an input for its rate, or write it in the drift.",
    "a dose at steady state": "Write out the doses that lead up to it, with ADDL and II.",
}


@dataclasses.dataclass(frozen=True)
class Dosing:
    """The doses of a table, by row."""

    amounts: np.ndarray
    """A column for each state."""
    repeats: np.ndarray
    interval: np.ndarray
    is_ordered: bool
    """Whether rows at one time happen in the order of the table, as NONMEM's do."""

    def of(
        self, rows: np.ndarray, t: np.ndarray, observed: np.ndarray
    ) -> tuple[Doses | None, np.ndarray]:
        """The doses of these rows, which are in order of time; and the times of the rows.

        A sample sees a dose at its own time. So a dose that must follow a sample at the same time
        is put a few rounding errors later, with the samples that follow it.
        """
        t, observed, amounts = t[rows], observed[rows], self.amounts[rows]
        is_dose = amounts.any(axis=1)
        if not is_dose.any():
            return None, t
        counts = np.where(is_dose, 1 + self.repeats[rows], 0).astype(int)
        origin = np.repeat(np.arange(rows.size), counts)
        repeat = np.arange(origin.size) - np.searchsorted(origin, origin)
        times = t[origin] + repeat * self.interval[rows][origin]
        if self.is_ordered:
            grain = 32 * float(np.finfo(float_dtype()).eps)
            nudge = lambda at: grain * np.where(at == 0, np.ptp(t) or 1, abs(at))
            start = np.searchsorted(t, t)
            so_far = lambda flags: (total := np.cumsum(flags)) - (total - flags)[start] > 0
            is_late = so_far(is_dose & so_far(observed) & ~observed)
            # A sample at the time of an implied dose is the trough before it.
            sampled, reach = t[observed], nudge(times) / 4
            meets = np.searchsorted(sampled, times + reach) > np.searchsorted(
                sampled, times - reach
            )
            times = times + np.where(repeat > 0, meets, is_late[origin]) * nudge(times)
            t = t + so_far(is_late & observed) * nudge(t)
        order = np.argsort(times, kind="stable")
        return Doses(times[order], amounts[origin][order]), t


def dose_columns(table: Table, events: Mapping[str, Column], may_find: bool) -> dict[Key, Column]:
    """The columns that were asked for; or else NONMEM's, unless it is read as something else."""
    asked = {key: column for key, column in table.columns.items() if key.role == "doses"}
    if asked or not may_find or "AMT" not in events:
        return asked
    is_used = any(column.title == events["AMT"].title for column in table.columns.values())
    return {} if is_used else {Key("doses"): events["AMT"]}


def read_dosing(
    table: Table,
    columns: Mapping[Key, Column],
    events: Mapping[str, Column],
    states: Sequence[str],
    numbers: NumberReader,
    groups: list[np.ndarray],
    t: np.ndarray,
) -> Dosing:
    amounts, zero = np.zeros((t.size, len(states))), np.zeros(t.size)
    is_event = np.zeros(t.size, bool)
    for key, column in columns.items():
        values = np.nan_to_num(numbers.read(column))
        rows = np.flatnonzero(values)
        is_amt = "AMT" in events and column.title == events["AMT"].title
        is_event[rows] |= is_amt
        if rows.size:
            marks = events.get("CMT") if is_amt else None
            amounts[rows, _targets(table, key, column, rows, marks, states)] += values[rows]
    if not is_event.any():
        return Dosing(amounts, zero, zero, False)
    _refuse_unsupported(table, events, is_event, groups)
    return Dosing(amounts, *_repeats(table, events, is_event, t), True)


def note_overlooked_doses(
    table: Table, events: Mapping[str, Column], states: Sequence[str]
) -> None:
    """Warn of an unused column that is titled as a dose, and has one in only some rows."""
    places = [place for place in table.match.spare if names_a_dose(table.match.titles[place])]
    for column in table.other_columns(places):
        is_set = np.array([bool(rough_number(cell)) for cell in column.cells])
        is_known = "AMT" in events and column.title == events["AMT"].title
        if is_set.any() and not is_set.all() and not is_known:
            title = folded(column.name)
            named = [
                s for s in states if folded(s) in words(column.name) or title.endswith(folded(s))
            ]
            state = max(named, key=len, default=states[0])
            table.notes.append(
                f"{column.source}: column {column.title} seems to hold doses, which are not "
                f"applied. To add them to a state, pass {option(Key('doses', state), column.title)}"
                ". If they are no doses, pass doses=False."
            )


def _targets(
    table: Table,
    key: Key,
    column: Column,
    rows: np.ndarray,
    marks: Column | None,
    states: Sequence[str],
) -> list[int] | int:
    """The state that gets each dose: the one named, or else that of NONMEM's compartment."""
    advice = option(Key("doses", states[0]), column.title)
    if marks is None or all(is_blank(cell) for cell in marks.cells[rows]):
        if not key.name and len(states) > 1:
            table.notes.append(
                f"{column.where(rows[0])}: the doses are added to the first state, "
                f"{quoted(states[0])}. To confirm that, or to choose another, pass {advice}."
            )
        return states.index(key.name) if key.name else 0
    texts = [text_of(rough_number(cell) or cell) for cell in marks.cells[rows]]
    if key.name:
        for row in [row for row, text in zip(rows, texts, strict=True) if text != texts[0]][:1]:
            raise marks.error(
                row,
                f"the doses go to several compartments, and not to {quoted(key.name)} alone. Leave "
                "out the option for doses, so that each goes to the state of that number.",
            )
        return states.index(key.name)
    # To NONMEM, compartment 0 is the default one.
    places = {"0": 0} | {str(i + 1): i for i in range(len(states))}
    places |= {name: i for i, name in enumerate(states)}
    for row in [row for row, text in zip(rows, texts, strict=True) if text not in places][:1]:
        raise marks.error(
            row,
            f"{marks.shown(row)} is not a state, by its name or its number from 1. The states are: "
            f"{listing(states)}. To give every dose to one of them, pass {advice}.",
        )
    return [places[text] for text in texts]


def _refuse_unsupported(
    table: Table, events: Mapping[str, Column], is_dose: np.ndarray, groups: list[np.ndarray]
) -> None:
    without = "To read the table without its doses, pass doses=False."
    for item, kind in _UNSUPPORTED.items():
        for row in np.flatnonzero(is_dose & (_numbers(events, item) != 0))[:1]:
            raise events[item].error(
                row,
                f"{item} makes this {kind}, which is not supported. {_REMEDIES[kind]} {without}",
            )
    is_stray = is_dose & (~np.isin(_numbers(events, "EVID"), (1, 4)) if "EVID" in events else False)
    if "EVID" not in events and is_dose.all() and is_dose.size > 1:
        is_stray = _numbers(events, "MDV") == 0
    for row in np.flatnonzero(is_stray)[:1]:
        raise events["AMT"].error(row, f"the row has an amount, but is not a dose row. {without}")
    for rows in groups if "ID" in events else ():
        labels = events["ID"].cells[rows]
        for row in rows[(labels != labels[0]) & (labels != "")][:1]:
            titles = [c.title for key, c in table.columns.items() if key.role == "split"]
            split = (
                f"[{', '.join([*titles, events['ID'].title])}]" if titles else events["ID"].title
            )
            raise events["ID"].error(
                row, f"one record would get the doses of several subjects. Pass split={split}."
            )


def _repeats(
    table: Table, events: Mapping[str, Column], is_dose: np.ndarray, t: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """NONMEM's count of additional doses, and the interval between them in the model's time."""
    counts, interval = (np.where(is_dose, _numbers(events, item), 0) for item in ("ADDL", "II"))
    if not counts.any():
        return counts, np.zeros(t.size)
    is_bad = ~(counts >= 0) | (counts % 1 != 0) | ((counts > 0) & ~(interval > 0))
    for row in np.flatnonzero(is_bad)[:1]:
        raise events["ADDL"].error(
            row, "ADDL must be a count of further doses, with a positive interval in a column II."
        )
    if counts.sum() > MAX_TIMES:
        raise LimitError(f"ADDL gives {counts.sum():,.0f} doses, and the limit is {MAX_TIMES:,}.")
    # II is in the unit of the table's times, which may have been converted.
    written = np.array([rough_number(cell) for cell in table.columns[TIME].cells], float)
    if np.isnan(written).any():
        raise events["ADDL"].error(
            np.flatnonzero(counts)[0],
            "ADDL is not supported with dates or clock times. Give each dose a row.",
        )
    steps = np.flatnonzero(np.diff(written) > 0)
    scale = np.median(np.diff(t)[steps] / np.diff(written)[steps]) if steps.size else 1
    return counts, np.where(counts > 0, scale * interval, 0)


def _numbers(events: Mapping[str, Column], item: str) -> np.ndarray:
    """An item in each row: zero if it is blank or absent, and NaN if it is no number."""
    if item not in events:
        return np.zeros(events["AMT"].rows.size)
    cells = events[item].cells
    return np.array([0 if is_blank(cell) else rough_number(cell) for cell in cells], float)
