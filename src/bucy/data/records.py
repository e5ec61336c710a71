"""Observations and known inputs, as pytrees of arrays."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from typing import Literal, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..common.arrays import float_dtype, is_traced, real_array, to_device
from ..common.display import Displayed
from ..common.types import Values
from ..errors import DataError


class Timed(Displayed, eqx.Module):
    """Values at times. JAX rounds an unpickled array to the precision in force, so this warns."""

    def __getstate__(self) -> dict[str, object]:
        is_double = getattr(vars(self)["t"], "dtype", None) == np.float64
        return vars(self) | {"was_float64": is_double}

    def __setstate__(self, state: dict[str, object]) -> None:
        # A copy from an earlier release lacks the optional fields that were added since.
        optional = [field.name for field in dataclasses.fields(self) if field.default is None]  # type: ignore
        vars(self).update(dict.fromkeys(optional) | state)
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


class Doses(Timed):
    """Amounts that are added to the state at known times. A sample at such a time sees the dose.

    Args:
        t: Times, in order. None may be before the start of the run.
        amounts: A row per time, with an entry per state. For one state, a vector will do.
    """

    t: Float[Array, " doses"]
    amounts: Float[Array, "doses n"]

    def __init__(self, t: Values, amounts: Values):
        times, rows = real_array(t, "Doses: t", DataError), amounts
        if times.ndim == 0:
            times, rows = times[None], real_array(rows, "Doses: amounts", DataError).reshape(1, -1)
        self.t = checked_times(times, "Doses")
        self.amounts = _checked_rows(
            rows, "Doses", "amounts", self.t.shape, self.t.size, allow_missing=False, per="states"
        )


class _Observed(Timed):
    """A record. One that `jax.vmap` has made is a batch, which is a sequence of records."""

    def __len__(self) -> int:
        t = vars(self)["t"]
        if t.ndim < 2:
            raise TypeError(
                f"This is one record of {type(self).__name__}, and only a batch is a sequence. "
                "Its times are in .t."
            )
        return len(t)

    def __getitem__(self, index: ArrayLike | slice | list[int]) -> Self:
        count = len(self)
        # NumPy refuses an index that is out of range, where JAX would take the last record.
        rows = index if is_traced(index) else np.arange(count)[index]  # type: ignore
        return jax.tree.map(lambda leaf: leaf[rows], self)

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        return True


class Samples(_Observed):
    """Observations at instants: `y[k] = sensor(x(t[k])) + noise · N(0, I)`.

    Args:
        t: Times, in order. They may be irregular or repeated.
        y: A row per time, or a vector for one channel. NaN is a missing value, per channel.
        inputs: The known inputs, if the model takes any.
        doses: Amounts added to the state. Those after the last time count only in a forecast.
        sd: Each value's own known deviation, which adds in quadrature to the model's `noise`. It
            has the shape of `y`, or is one number, or one per channel.
        censored: With the shape of `y`: -1 where the reading was below `y`, 1 where it was above,
            and 0 where it is `y`.
    """

    t: Float[Array, " times"]
    y: Float[Array, "times m"]
    inputs: Inputs | None
    doses: Doses | None = None
    sd: Float[Array, "times m"] | None = None
    censored: Float[Array, "times m"] | None = None

    def __init__(
        self,
        t: Values,
        y: Values,
        inputs: Inputs | None = None,
        *,
        doses: Doses | None = None,
        sd: Values | None = None,
        censored: Values | None = None,
    ):
        self.t = checked_times(t, "Samples")
        self.y = _checked_rows(y, "Samples", "y", self.t.shape, self.t.size)
        self.inputs, self.doses = checked_inputs(inputs), checked_doses(doses)
        self.sd = None if sd is None else _checked_deviations(sd, self.y)
        self.censored = None if censored is None else _checked_censoring(censored, self.y)


class Increments(_Observed):
    """Continuous observations: `dy = sensor dt + noise dV`.

    Args:
        t: Strictly increasing times. Estimates are given at each.
        dy: One row fewer than there are times: `dy[k]` covers `t[k]` to `t[k + 1]`. NaN is a
            missing value, per channel.
        inputs: The known inputs, if the model takes any.
        doses: Amounts added to the state. Those after the last time count only in a forecast.
    """

    t: Float[Array, " times"]
    dy: Float[Array, "times-1 m"]
    inputs: Inputs | None
    doses: Doses | None = None

    def __init__(
        self, t: Values, dy: Values, inputs: Inputs | None = None, *, doses: Doses | None = None
    ):
        self.t = checked_times(t, "Increments", strict=True)
        if self.t.size < 2:
            raise DataError("Increments needs at least two times, to span one increment.")
        self.dy = _checked_rows(dy, "Increments", "dy", self.t.shape, self.t.size - 1)
        self.inputs, self.doses = checked_inputs(inputs), checked_doses(doses)


Record = Samples | Increments


class Experiment(Displayed, eqx.Module):
    """One record of several in a fit, with the parameter values that are its own.

    Args:
        data: The record.
        params: Values that replace the model's in this experiment, such as a temperature.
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


def checked_doses(doses: object) -> Doses | None:
    if doses is not None and not isinstance(doses, Doses):
        raise DataError(f"doses must be bucy.Doses(t, amounts), not {type(doses).__name__}.")
    return doses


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
    per: str = "channels",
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
            f"({rows}, {per}), but it has shape {values.shape}.{hint}"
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


def _checked_deviations(given: Values, y: Float[Array, "times m"]) -> Float[Array, "times m"]:
    sd = _shaped_like(y, given, "sd")
    if is_traced(sd):
        return to_device(sd)
    is_valid = (sd >= 0) & (sd <= np.finfo(float_dtype()).max)
    return _valid_where_seen(y, sd, is_valid, "sd must be finite and not negative")


def _checked_censoring(given: Values, y: Float[Array, "times m"]) -> Float[Array, "times m"]:
    meaning = "-1 (below y), 0 or 1 (above y)"
    flags = _shaped_like(y, given, "censored")
    if (jax.numpy if is_traced(given) else np).asarray(given).dtype == bool:
        raise DataError(
            f"Samples: censored must be {meaning}, since True does not say on which side. For a "
            "detection limit, pass np.where(is_below, -1, 0)."
        )
    if is_traced(flags):
        return to_device(flags)
    return _valid_where_seen(y, flags, np.isin(flags, (-1, 0, 1)), f"censored must be {meaning}")


def _shaped_like(y: Float[Array, "times m"], given: Values, name: str) -> Array | np.ndarray:
    values = real_array(given, f"Samples: {name}", DataError)
    times, channels = y.shape
    if channels == 1 and values.shape == (times,):
        values = values[:, None]
    # A vector as long as both axes could mean either.
    per_channel = [(1, channels)] + [(channels,)] * (channels != times)
    if values.shape not in ((), y.shape, *per_channel):
        raise DataError(
            f"Samples: y has shape {y.shape}, so {name} must have that shape too, but it has shape "
            f"{values.shape}."
        )
    return values + np.zeros(y.shape, values.dtype)


def _valid_where_seen(
    y: Float[Array, "times m"], values: Array | np.ndarray, is_valid: Array | np.ndarray, rule: str
) -> Float[Array, "times m"]:
    """The values, which may be NaN beside a missing reading. There they become zero."""
    is_excused = np.isnan(values) & (True if is_traced(y) else np.isnan(np.asarray(y)))
    if not (is_valid | is_excused).all():
        row, column = np.argwhere(~(is_valid | is_excused))[0]
        raise DataError(
            f"Samples: {rule}, but row {row}, column {column} is {values[row, column]}."
        )
    return to_device(values if is_traced(y) else np.where(is_excused, 0, values))


def count_inputs(inputs: Inputs | None) -> int:
    return 0 if inputs is None else inputs.u.shape[-1]
