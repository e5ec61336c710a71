"""From columns of numbers to records."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...records import Doses, Increments, Inputs, Record, Samples
from .cells import Column
from .headers import Key


def stack_replicates(
    read: Mapping[Key, tuple[Column, np.ndarray]],
    outputs: Sequence[str],
    size: int,
    notes: list[str],
) -> np.ndarray:
    """The outputs by row, replicate and channel. An output with fewer replicates has NaN."""
    measured = {
        key: pair for key, pair in read.items() if key.role == "value" and key.name in outputs
    }
    count = 1 + max((key.repeat for key in measured), default=0)
    y = np.full((size, count, len(outputs)), np.nan)
    for key, (column, values) in measured.items():
        y[:, key.repeat, outputs.index(key.name)] = values
        if np.isnan(values).all():
            notes.append(f"{column.source}: column {column.title} is empty.")
    return y


def stack_censoring(
    sides: Mapping[Key, np.ndarray], outputs: Sequence[str], y: np.ndarray
) -> np.ndarray:
    """On which side of its limit each entry of `y` is."""
    censored = np.zeros_like(y)
    for key, values in sides.items():
        censored[:, key.repeat, outputs.index(key.name)] = values
    return np.where(np.isnan(y), 0, censored)


def stack_deviations(
    read: Mapping[Key, tuple[Column, np.ndarray]],
    outputs: Sequence[str],
    y: np.ndarray,
    censored: np.ndarray,
) -> np.ndarray:
    """The deviation of each entry of `y`. A column that names no output serves them all."""
    sd = np.zeros_like(y)
    for key, (column, values) in read.items():
        if key.role != "sd":
            continue
        channels = [outputs.index(key.name)] if key.name else list(range(len(outputs)))
        is_measured = (~np.isnan(y) & (censored == 0))[..., channels].any(axis=(1, 2))
        for row in np.flatnonzero((values < 0) | (np.isnan(values) & is_measured))[:1]:
            raise column.error(
                row,
                f"a reading needs a deviation of zero or more, and this is {column.shown(row)}. "
                "Write 0 if the model's noise is all that it has.",
            )
        sd[..., channels] = np.nan_to_num(values)[:, None, None]
    return sd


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
    kind: str,
    time: Column,
    rows: np.ndarray,
    t: np.ndarray,
    y: np.ndarray,
    inputs: Inputs | None,
    doses: Doses | None,
    notes: Mapping[str, np.ndarray],
) -> Record:
    """`notes` are the `sd` and the `censored` of samples, if they have them."""
    if kind == "samples":
        return Samples(
            t, y, inputs, doses=doses, sd=notes.get("sd"), censored=notes.get("censored")
        )
    for index in map(int, np.flatnonzero(np.diff(t) == 0)[:1]):
        raise time.error(
            rows[index + 1],
            f"the time is that of row {time.rows[rows[index]]}, but increments need distinct "
            f"times. Correct it, or pass skip_rows=[{time.rows[rows[index + 1]]}].",
        )
    if kind == "cumulative":
        return Increments(t, np.diff(y, axis=0), inputs, doses=doses)
    first_blank, last_blank = np.isnan(y[0]).all(), np.isnan(y[-1]).all()
    if first_blank == last_blank:
        raise time.error(
            rows[0],
            "n increments need n + 1 times. Leave the values blank in the first row, if each "
            "increment ends at its row's time, or else in the last row, but not in both. For "
            'running totals, pass kind="cumulative".',
        )
    return Increments(t, y[1:] if first_blank else y[:-1], inputs, doses=doses)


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
