"""From columns of numbers to records."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...records import Increments, Inputs, Record, Samples
from .cells import Column
from .headers import Key


def stack_replicates(
    read: Mapping[Key, tuple[Column, np.ndarray]],
    outputs: Sequence[str],
    size: int,
    notes: list[str],
) -> np.ndarray:
    """The outputs by row, replicate and channel. An output with fewer replicates has NaN."""
    measured = {key: pair for key, pair in read.items() if key.name in outputs}
    count = 1 + max((key.repeat for key in measured), default=0)
    y = np.full((size, count, len(outputs)), np.nan)
    for key, (column, values) in measured.items():
        y[:, key.repeat, outputs.index(key.name)] = values
        if np.isnan(values).all():
            notes.append(f"{column.source}: column {column.title} is empty.")
    return y


def input_schedule(
    t: np.ndarray,
    rows: np.ndarray,
    inputs: list[float | tuple[Column, np.ndarray]],
    t0: float | None,
    interpolation: str,
    is_long: bool,
) -> Inputs:
    """Inputs, from a constant or a column for each. A blank cell does not change its input."""
    u = np.empty((t.size, len(inputs)))
    for place, source in enumerate(inputs):
        if not isinstance(source, tuple):
            u[:, place] = source
            continue
        column, values = source[0], source[1][rows]
        known = ~np.isnan(values)
        first = int(np.argmax(known))
        if not known[first] or t[first] > t[0]:
            raise column.error(rows[0], "an input needs a value at the first time. Fill it in.")
        filled = values[np.maximum.accumulate(np.where(known, np.arange(t.size), first))]
        if interpolation == "linear":
            filled = np.where(known, values, np.interp(t, t[known], values[known]))
        u[:, place] = filled
    if not any(isinstance(source, tuple) for source in inputs):
        return Inputs([t[0] if t0 is None else min(t0, t[0])], u[:1])
    if is_long:
        # The rows of one time are one row of a wide table, and the last has every input.
        last = np.append(np.diff(t) > 0, True)
        t, u = t[last], u[last]
    if interpolation == "linear":
        return Inputs(t, u, "linear")
    # Every time of the inputs costs the filter a stop.
    changes = np.concatenate([[True], (u[1:] != u[:-1]).any(axis=1)])
    return Inputs(t[changes], u[changes])


def make_record(
    kind: str, time: Column, rows: np.ndarray, t: np.ndarray, y: np.ndarray, inputs: Inputs | None
) -> Record:
    if kind == "samples":
        return Samples(t, y, inputs)
    for index in map(int, np.flatnonzero(np.diff(t) == 0)[:1]):
        raise time.error(
            rows[index + 1],
            f"the time is that of row {time.rows[rows[index]]}, but increments need distinct "
            f"times. Correct it, or pass skip_rows=[{time.rows[rows[index + 1]]}].",
        )
    if kind == "cumulative":
        return Increments(t, np.diff(y, axis=0), inputs)
    first_blank, last_blank = np.isnan(y[0]).all(), np.isnan(y[-1]).all()
    if first_blank == last_blank:
        raise time.error(
            rows[0],
            "n increments need n + 1 times. Leave the values blank in the first row, if each "
            "increment ends at its row's time, or else in the last row, but not in both. For "
            'running totals, pass kind="cumulative".',
        )
    return Increments(t, y[1:] if first_blank else y[:-1], inputs)


def own_values(
    params: Mapping[str, tuple[Column, np.ndarray]], rows: np.ndarray
) -> dict[str, float]:
    """The one value that each parameter's column has in an experiment's rows."""
    values = {}
    for name, (column, numbers) in params.items():
        known = rows[~np.isnan(numbers[rows])]
        if not known.size:
            raise column.error(rows[0], f"this experiment has no value for {name}. Fill it in.")
        for row in known[numbers[known] != numbers[known[0]]][:1]:
            raise column.error(
                row,
                f"{column.shown(row)} differs from {column.shown(known[0])} in row "
                f"{column.rows[known[0]]}, but a parameter has one value in an experiment.",
            )
        values[name] = float(numbers[known[0]])
    return values
