"""A record laid out as the sequence of stops that the driver visits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..common.arrays import is_traced, listing
from ..errors import DataError
from ..models.base import AbstractModel
from .records import Inputs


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
    """What happens at the stop: NaN where only an input changes."""
    during: PyTree
    """What holds throughout the interval that leads to the stop."""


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
) -> Timeline:
    """Merge the times `t` with those of the inputs. `at` and `during` have a row per time."""
    start = t[0] if t0 is None else t0
    in_order = jnp.all(t[1:] >= t[:-1]) & (t[0] >= start) & jnp.isfinite(t[-1] - start)
    position = jnp.arange(t.size, dtype=jnp.int32)
    if inputs is None:
        level = jnp.zeros((t.size, 0), t.dtype)
        interval = Interval(jnp.concatenate([start[None], t[:-1]]), t, level, None)
        return Timeline(Stop(interval, level, at, during), position, start, level[0], in_order)

    in_order &= jnp.all(inputs.t[1:] >= inputs.t[:-1]) & _covers(inputs.t[0], start)
    if inputs.t.size > 1:
        # The first knot is at or before the start, so it is no stop.
        knots = jnp.clip(inputs.t[1:], start, t[-1])
        position = position + jnp.searchsorted(knots, t, side="right").astype(jnp.int32)
        given = jnp.zeros(t.size + knots.size, bool).at[position].set(True)
        earlier = jnp.cumsum(given, dtype=jnp.int32) - given.astype(jnp.int32)
        following = jnp.minimum(earlier, t.size - 1)
        knot = jnp.maximum(jnp.cumsum(~given, dtype=jnp.int32) - 1, 0)
        t = jnp.where(given, t[following], knots[knot])
        at = jax.tree.map(lambda rows: _where_rows(given, rows[following], jnp.nan), at)
        during = jax.tree.map(lambda rows: rows[following], during)
    times = jnp.concatenate([start[None], t])
    level, slope = _interpolate(inputs, times)
    interval = Interval(times[:-1], t, level[:-1], None if slope is None else slope[:-1])
    return Timeline(Stop(interval, level[1:], at, during), position, start, level[0], in_order)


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


def _covers(first_knot: Array | np.floating, start: Array | float) -> Array | np.ndarray | np.bool:
    return first_knot <= start + 4 * np.finfo(first_knot.dtype).eps * abs(start)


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
