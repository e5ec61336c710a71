"""Observations and known inputs, as pytrees of arrays."""

import warnings
from collections.abc import Mapping
from typing import Literal

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..common.arrays import float_dtype, is_traced, real_array, to_device
from ..common.types import Values
from ..errors import DataError


class Timed(eqx.Module):
    """Values at times. JAX rounds an unpickled array to the precision in force, so this warns."""

    def __getstate__(self) -> dict[str, object]:
        is_double = getattr(vars(self)["t"], "dtype", None) == np.float64
        return vars(self) | {"was_float64": is_double}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        if vars(self).pop("was_float64", False) and float_dtype() != np.float64:
            warnings.warn(
                f"A copy of {type(self).__name__} was made in float64, and is rounded to float32 "
                'here. Call jax.config.update("jax_enable_x64", True) before it is loaded: for a '
                "worker process, at the top of the script or in the pool's initializer.",
                stacklevel=2,
            )


class Inputs(Timed):
    """Known inputs on their own time grid. Integration stops at each of their times.

    Args:
        t: Times, in order. The first must not be later than the start of the run.
        u: A row of values per time. The last row holds from its time on.
        interpolation: `"hold"` keeps each row until the next time; `"linear"` joins the rows.
    """

    t: Float[Array, " knots"]
    u: Float[Array, "knots q"]
    interpolation: str = eqx.field(static=True)

    def __init__(self, t: Values, u: Values, interpolation: Literal["hold", "linear"] = "hold"):
        if interpolation not in ("hold", "linear"):
            raise DataError(f'interpolation must be "hold" or "linear", not {interpolation!r}.')
        self.t = checked_times(t, "Inputs")
        self.u = _checked_rows(u, "Inputs", "u", self.t.shape, self.t.size, allow_missing=False)
        self.interpolation = interpolation


class Samples(Timed):
    """Observations at instants: `y[k] = sensor(x(t[k])) + noise · N(0, I)`.

    Args:
        t: Times, in order. They may be irregular or repeated.
        y: A row per time, or a vector for one channel. NaN is a missing value, per channel.
        inputs: The known inputs, if the model takes any.
    """

    t: Float[Array, " times"]
    y: Float[Array, "times m"]
    inputs: Inputs | None

    def __init__(self, t: Values, y: Values, inputs: Inputs | None = None):
        self.t = checked_times(t, "Samples")
        self.y = _checked_rows(y, "Samples", "y", self.t.shape, self.t.size)
        self.inputs = checked_inputs(inputs)


class Increments(Timed):
    """Continuous observations: `dy = sensor dt + noise dV`.

    Args:
        t: Strictly increasing times. Estimates are given at each.
        dy: One row fewer than there are times: `dy[k]` covers `t[k]` to `t[k + 1]`. NaN is a
            missing value, per channel.
        inputs: The known inputs, if the model takes any.
    """

    t: Float[Array, " times"]
    dy: Float[Array, "times-1 m"]
    inputs: Inputs | None

    def __init__(self, t: Values, dy: Values, inputs: Inputs | None = None):
        self.t = checked_times(t, "Increments", strict=True)
        if self.t.size < 2:
            raise DataError("Increments needs at least two times, to span one increment.")
        self.dy = _checked_rows(dy, "Increments", "dy", self.t.shape, self.t.size - 1)
        self.inputs = checked_inputs(inputs)


Record = Samples | Increments


class Experiment(eqx.Module):
    """One record of several in a fit, with the parameter values that are its own.

    Args:
        data: The record.
        params: Values that replace the model's in this experiment, such as a dose.
        name: A label for tables and messages.
    """

    data: Record
    params: dict[str, PyTree]
    name: str | None = eqx.field(static=True)

    def __init__(
        self, data: Record, params: Mapping[str, PyTree] | None = None, name: str | None = None
    ):
        if not isinstance(data, Record):
            raise DataError(
                f"An Experiment holds Samples or Increments, not {type(data).__name__}."
            )
        if params is not None and not isinstance(params, Mapping):
            raise DataError(f"An Experiment's params must map names to values, not {params!r}.")
        self.data, self.name = data, name
        self.params = {
            key: value
            if isinstance(value, eqx.Module | Mapping | tuple)
            else to_device(real_array(value, f"The experiment's value of {key!r}", DataError))
            for key, value in (params or {}).items()
        }


def observed(data: Record) -> Float[Array, "rows m"]:
    return data.y if isinstance(data, Samples) else data.dy


def checked_inputs(inputs: object) -> Inputs | None:
    if inputs is not None and not isinstance(inputs, Inputs):
        raise DataError(f"inputs must be bucy.Inputs(t, u), not {type(inputs).__name__}.")
    return inputs


def checked_times(times: Values, owner: str, strict: bool = False) -> Float[Array, " times"]:
    t = real_array(times, f"{owner}: t", DataError)
    if t.ndim != 1 or t.size == 0:
        raise DataError(f"{owner}: t must be a vector with at least one time, not shape {t.shape}.")
    if is_traced(t):
        return to_device(t)
    if not np.isfinite(t).all():
        row = int(np.argmin(np.isfinite(t)))
        raise DataError(f"{owner}: times must be finite, but row {row} has t[{row}] = {t[row]}.")
    gaps = np.diff(t)
    backward = gaps <= 0 if strict else gaps < 0
    if backward.any():
        row = int(np.argmax(backward)) + 1
        raise DataError(
            f"{owner}: times must be {'strictly increasing' if strict else 'in order'}, but row "
            f"{row} has t[{row}] = {t[row]:.12g} after t[{row - 1}] = {t[row - 1]:.12g}."
        )
    blurred = np.abs(np.diff(t.astype(float_dtype())) - gaps) > 0.25 * gaps
    if blurred.any():
        row = int(np.argmax(blurred)) + 1
        raise DataError(
            f"{owner}: {float_dtype()} cannot tell t[{row}] = {t[row]:.15g} from the time before. "
            'Subtract the first time, or call jax.config.update("jax_enable_x64", True).'
        )
    return to_device(t)


def _checked_rows(
    given: Values,
    owner: str,
    name: str,
    time_shape: tuple[int, ...],
    rows: int,
    allow_missing: bool = True,
) -> Float[Array, "rows columns"]:
    values = real_array(given, f"{owner}: {name}", DataError)
    if values.ndim not in (1, 2) or values.shape[0] != rows:
        hint = ""
        if values.ndim == 2 and values.shape[1] == rows:
            hint = " It looks transposed."
        elif values.ndim > 2:
            hint = f" For a batch of records, build the {owner} under jax.vmap."
        raise DataError(
            f"{owner}: t has shape {time_shape}, so {name} must have shape ({rows},) or "
            f"({rows}, channels), but it has shape {values.shape}.{hint}"
        )
    values = values[:, None] if values.ndim == 1 else values
    if not is_traced(values):
        bad = np.abs(values) > np.finfo(float_dtype()).max
        if not allow_missing:
            bad |= np.isnan(values)
        if bad.any():
            row, column = np.argwhere(bad)[0]
            hint = " Use NaN for a missing value." if allow_missing else ""
            raise DataError(
                f"{owner}: {name} must be finite in {float_dtype()}, but row {row}, column "
                f"{column} is {values[row, column]}.{hint}"
            )
    return to_device(values)


def count_inputs(inputs: Inputs | None) -> int:
    return 0 if inputs is None else inputs.u.shape[-1]
