"""A record with rows added at the times that are asked for. Nothing is observed in them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...common.arrays import float_dtype, is_traced, real_array, replace_fields, to_device
from ...common.types import Values
from ...data.records import Increments, Record, Samples
from ...errors import DataError
from ...models.base import AbstractModel

Rows = Int[Array | np.ndarray, " times"]


def start_of(model: AbstractModel, record: Record) -> float:
    return float(np.asarray(record.t)[0] if model.t0 is None else model.t0)


def checked_grid(t: Values, model: AbstractModel, record: Record) -> Float[Array, " times"]:
    """One time or several, in any order, none before the run starts."""
    t = real_array(t, "t", DataError)
    if t.ndim > 1 or t.size == 0:
        raise DataError(f"t must be one time or a vector of times, but it has shape {t.shape}.")
    t = t.reshape(-1)
    if not is_traced(t) and not np.isfinite(t).all():
        raise DataError(f"t must be finite, but it holds {t[~np.isfinite(t)][0]}.")
    if not is_traced((t, record.t, model.t0)):
        first, start = t.astype(float_dtype()).min(), start_of(model, record)
        if first < start:
            remedy = " Give the model a t0 to start it earlier." if model.t0 is None else ""
            raise DataError(
                f"t = {first:.12g} is before the prior holds, at t = {start:.12g}.{remedy}"
            )
    return to_device(t)


def with_times(record: Record, t: Float[Array, " times"]) -> tuple[Record, Rows]:
    """The record with a row for each of the times `t`, and where those rows are."""
    return _among_samples(record, t) if isinstance(record, Samples) else _among_edges(record, t)


@jax.jit
def _among_samples(record: Samples, t: Float[Array, " times"]) -> tuple[Samples, Rows]:
    times = jnp.concatenate([record.t, t])
    # A stable sort puts each new row after the samples of its time.
    order = jnp.argsort(times, stable=True)

    def extended(rows: Array | None, blank: float) -> Array | None:
        if rows is None:
            return None
        return jnp.pad(rows, [(0, t.size), (0, 0)], constant_values=blank)[order]

    notes = {name: extended(getattr(record, name), 0) for name in ("sd", "censored")}
    merged = replace_fields(record, t=times[order], y=extended(record.y, jnp.nan), **notes)
    return merged, jnp.argsort(order)[record.t.size :]


def _among_edges(record: Increments, t: Float[Array, " times"]) -> tuple[Increments, Rows]:
    if is_traced((record, t)):
        raise DataError("With Increments, t= is not available under jax.jit, jax.vmap or jax.grad.")
    edges, dy, wanted = np.asarray(record.t), np.asarray(record.dy), np.asarray(t)
    rounding = 4 * np.finfo(edges.dtype).eps * np.abs(edges).max()
    nearest = edges[np.searchsorted(edges, wanted - rounding).clip(max=edges.size - 1)]
    wanted = np.where(np.abs(wanted - nearest) <= rounding, nearest, wanted)
    times = np.union1d(edges, wanted)
    old = np.searchsorted(times, edges)
    is_whole = np.diff(old) == 1
    for k in np.flatnonzero(~is_whole & ~np.isnan(dy).all(axis=1))[:1]:
        raise DataError(
            f"t = {times[old[k] + 1]:.12g} lies within the increment from {edges[k]:.12g} to "
            f"{edges[k + 1]:.12g}, which cannot be divided. Ask for times of the record, or for "
            "times at which nothing is observed."
        )
    rows = np.full((times.size - 1, dy.shape[1]), np.nan)
    rows[old[:-1]] = dy
    merged = replace_fields(record, t=to_device(times), dy=to_device(rows))
    return merged, np.searchsorted(times, wanted)
