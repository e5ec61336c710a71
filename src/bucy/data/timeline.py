"""A record laid out as the sequence of stops that the driver visits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..common.arrays import float_dtype, is_traced, listing
from ..errors import DataError
from ..models.base import AbstractModel
from ..models.switching.chain import MarkovChain
from .records import Doses, Inputs


class Interval(NamedTuple):
    """The stretch of time between two stops. The inputs are smooth on it."""

    start: Float[Array, ""]
    end: Float[Array, ""]
    level: Float[Array, " q"]
    slope: Float[Array, " q"] | None

    def input(self, t: Float[Array, ""]) -> Float[Array, " q"]:
        """The input at `t`. Even at `end`, this is never the next interval's value."""
        return self.level if self.slope is None else self.level + self.slope * (t - self.start)


class Stop(NamedTuple):
    """A time at which integration halts."""

    interval: Interval
    u: Float[Array, " q"]
    """The input at the stop itself: at a jump, the new value."""
    at: PyTree
    """What happens at the stop: NaN where only an input changes, or a dose is given."""
    during: PyTree
    """What holds throughout the interval that leads to the stop."""
    dose: Float[Array, " n"] | None = None
    """What is added to the state at the stop, before `at`. None if the run has no doses."""


class Timeline(NamedTuple):
    stops: Stop
    """Every leaf has a leading axis over the stops."""
    position: Int[Array, " times"]
    """Where each of the given times is among the stops."""
    start: Float[Array, ""]
    start_input: Float[Array, " q"]
    in_order: Bool[Array, ""]
    """False if traced times are out of order, or precede the prior or the inputs."""


def lay_out(
    t: Float[Array, " times"],
    t0: Float[Array, ""] | None,
    inputs: Inputs | None,
    at: PyTree = None,
    during: PyTree = None,
    doses: Doses | None = None,
) -> Timeline:
    """Merge the times `t` with those of the doses and the inputs, each a stop of its own.

    `at` and `during` have a row per time.
    """
    start = t[0] if t0 is None else t0
    in_order = jnp.all(t[1:] >= t[:-1]) & (t[0] >= start) & jnp.isfinite(t[-1] - start)
    position = jnp.arange(t.size, dtype=jnp.int32)
    rows = _Rows(t, at, during, None)
    if doses is not None:
        in_order &= jnp.all(_covers(start, doses.t))
        times, amounts = doses_within(doses, start, t)
        rows, position = _merged(rows, times, amounts)
    if inputs is None:
        t, at, during, dose = rows
        level = jnp.zeros((t.size, 0), t.dtype)
        interval = Interval(jnp.concatenate([start[None], t[:-1]]), t, level, None)
        stops = Stop(interval, level, at, during, dose)
        return Timeline(stops, position, start, level[0], in_order)

    in_order &= jnp.all(inputs.t[1:] >= inputs.t[:-1]) & _covers(inputs.t[0], start)
    if inputs.t.size > 1:
        # The first knot is at or before the start, so it is no stop.
        rows, moved = _merged(rows, jnp.clip(inputs.t[1:], start, t[-1]))
        position = moved if doses is None else moved[position]
    t, at, during, dose = rows
    times = jnp.concatenate([start[None], t])
    level, slope = _interpolate(inputs, times)
    interval = Interval(times[:-1], t, level[:-1], None if slope is None else slope[:-1])
    stops = Stop(interval, level[1:], at, during, dose)
    return Timeline(stops, position, start, level[0], in_order)


class _Rows(NamedTuple):
    t: Float[Array, " stops"]
    at: PyTree
    during: PyTree
    dose: Float[Array, "stops n"] | None


def _merged(
    rows: _Rows, times: Float[Array, " added"], amounts: Float[Array, "added n"] | None = None
) -> tuple[_Rows, Int[Array, " stops"]]:
    """The rows with stops at `times`, ahead of any at the same time; and the old rows' places."""
    size = rows.t.size
    ahead = jnp.searchsorted(times, rows.t, side="right").astype(jnp.int32)
    position = jnp.arange(size, dtype=jnp.int32) + ahead
    given = jnp.zeros(size + times.size, bool).at[position].set(True)
    earlier = jnp.cumsum(given, dtype=jnp.int32) - given.astype(jnp.int32)
    following = jnp.minimum(earlier, size - 1)
    added = jnp.maximum(jnp.cumsum(~given, dtype=jnp.int32) - 1, 0)
    dose = None if rows.dose is None else _where_rows(given, rows.dose[following], 0)
    merged = _Rows(
        jnp.where(given, rows.t[following], times[added]),
        jax.tree.map(lambda leaf: _where_rows(given, leaf[following], jnp.nan), rows.at),
        jax.tree.map(lambda leaf: leaf[following], rows.during),
        dose if amounts is None else _where_rows(~given, amounts[added], 0),
    )
    return merged, position


def doses_within(
    doses: Doses, start: Float[Array, ""], t: Float[Array, " times"]
) -> tuple[Float[Array, " doses"], Float[Array, "doses n"]]:
    """The doses' times, sorted, and their amounts. One after the last of `t` is zero, and at it."""
    order = jnp.argsort(doses.t)
    times, amounts = doses.t[order], doses.amounts[order]
    # A dose that is meant to fall on a time of the record, or on the start, must not be rounded
    # past it. It keeps its own derivative.
    reached = jnp.searchsorted(t + _rounding(t), times, side="left")
    nearest = jnp.clip(times, start, t[jnp.minimum(reached, t.size - 1)])
    moved = jax.lax.stop_gradient(nearest) + (times - jax.lax.stop_gradient(times))
    is_given = _covers(times, t[-1])
    return jnp.where(is_given, moved, t[-1]), _where_rows(is_given, amounts, 0)


def is_given_by(times: Array | np.ndarray, end: Array | np.ndarray) -> Array | np.ndarray:
    """Whether a sample at the time `end` sees the doses at `times`."""
    return _covers(times, end)  # type: ignore


def input_at(inputs: Inputs | None, t: Float[Array, " times"]) -> Float[Array, "times q"]:
    """The inputs at the times `t`: at a jump, the new value."""
    return jnp.zeros((t.size, 0), t.dtype) if inputs is None else _interpolate(inputs, t)[0]


def check_schedule(model: AbstractModel, t: Float[Array, " times"], inputs: Inputs | None) -> None:
    """Raise if the times and inputs do not suit the model, as far as that can be known yet."""
    count = 0 if inputs is None else inputs.u.shape[-1]
    if model.inputs is not None and count != len(model.inputs):
        wanted = f"The model takes {len(model.inputs)} inputs: {listing(model.inputs)}."
        if inputs is None:
            raise DataError(f"{wanted} The record has none. Pass inputs=bucy.Inputs(t, u).")
        raise DataError(f"{wanted} The record's u has shape {inputs.u.shape}.")
    if is_traced((t, model.t0)):
        return
    first = float(np.asarray(t)[0])
    start = first if model.t0 is None else float(model.t0)
    if first < start:
        raise DataError(
            f"Row 0 has t = {first:.12g}, which is before the prior holds, at t0 = {start:.12g}."
        )
    if inputs is not None and not is_traced(inputs.t):
        knot = np.asarray(inputs.t)[0]
        if not _covers(knot, start):
            raise DataError(
                f"The run starts at t = {start:.12g}, but the inputs begin at t = {knot:.12g}. "
                "Give the inputs a row at or before the start."
            )


def check_doses(
    model: AbstractModel,
    t: Float[Array, " times"] | None,
    doses: Doses | None,
    n: int | None = None,
) -> None:
    """Raise if a dose comes before the start, or if it does not have an entry for `n` states."""
    if doses is None:
        return
    if isinstance(model, MarkovChain):
        raise DataError("A MarkovChain's state is its mode, so it cannot take doses.")
    if n is not None and doses.amounts.shape[-1] != n:
        names = "" if model.states is None else f" ({listing(model.states)})"
        raise DataError(
            f"The state has shape ({n},){names}, so the doses' amounts must have shape "
            f"({doses.t.size}, {n}), but they have shape {doses.amounts.shape}. Give zero to a "
            "state that gets no dose."
        )
    start = t if model.t0 is None else model.t0
    if t is None or is_traced((start, doses.t)):
        return
    first, start = np.asarray(doses.t).min(), np.asarray(start).flat[0]
    if not _covers(start, first):
        remedy = "Give the model a t0" if model.t0 is None else "Move the model's t0 to a time"
        raise DataError(
            f"A dose at t = {first:.12g} comes before the run starts, at t = {start:.12g}. "
            f"{remedy} at or before the first dose."
        )


def _covers(first: Array | np.ndarray | np.floating, t: Array | np.ndarray | float) -> Array:
    """Whether `first` is at or before `t`, but for rounding."""
    return first <= t + _rounding(t)  # type: ignore


def _rounding(t: Array | np.ndarray | float) -> Array | np.ndarray | float:
    return 4 * float(np.finfo(float_dtype()).eps) * abs(t)


def _interpolate(inputs: Inputs, t: Array) -> tuple[Array, Array | None]:
    row = jnp.maximum(jnp.searchsorted(inputs.t, t, side="right") - 1, 0)
    if inputs.interpolation == "hold":
        return inputs.u[row], None
    following = jnp.minimum(row + 1, inputs.t.size - 1)
    span = (inputs.t[following] - inputs.t[row])[:, None]
    rise = inputs.u[following] - inputs.u[row]
    slope = jnp.where(span > 0, rise / jnp.where(span > 0, span, 1), 0)
    return inputs.u[row] + slope * (t - inputs.t[row])[:, None], slope


def _where_rows(keep: Bool[Array, " rows"], rows: Array, other: float) -> Array:
    return jnp.where(keep.reshape(-1, *(1,) * (rows.ndim - 1)), rows, other)
