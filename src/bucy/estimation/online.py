"""Filtering one observation at a time, with a state that can be saved and resumed."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Float

from ..common.arrays import (
    cast_floats,
    compensated_sum,
    float_dtype,
    is_traced,
    real_array,
    replace_fields,
    to_device,
)
from ..common.compilation import model_jit
from ..common.display import Displayed
from ..common.types import Values
from ..data.dosing import doses_due, joined
from ..data.files.json_files import read_stored, write_stored
from ..data.files.writing import FilePath
from ..data.records import Doses, Inputs, Record, Samples, checked_inputs, checked_times
from ..data.timeline import check_doses, input_at
from ..driver.beliefs import Belief
from ..driver.estimate import Estimate
from ..driver.run import drive
from ..errors import BucyError, DataError, OptionError
from ..filters.base import AbstractFilter

FORMAT, VERSION = "bucy-online", 2
"""Version 2 adds the doses. A state without any is still written as version 1."""


class Online(Displayed, eqx.Module):
    """A filter part of the way through a record. It never changes: each step returns a new one.

    A step that fails raises `FilterError`, and the state from before it is still good.

    Args:
        flt: Any filter.
        u: The inputs from the model's `t0` until the first update, if that comes later.

    Attributes:
        t: The time reached, or None before the first update.
        u: The inputs in force.
        belief: The filter's belief.
        log_likelihood: The log density of everything seen so far.
        doses: Every dose that it has been told of. Those after `t` are still to be given. A new
            dose at the time of a known one is taken for the same dose, so each piece of a record
            may bring its own doses, or all of them.
    """

    filter: AbstractFilter
    t: Float[Array, ""] | None
    u: Float[Array, " q"] | None
    belief: Belief
    log_likelihood: Float[Array, ""]
    _rounding: Float[Array, ""] | None = eqx.field(default=None, repr=False)
    """What the sum of the log-likelihood has gained by rounding, in single precision."""
    doses: Doses | None = None

    def __init__(self, flt: AbstractFilter, u: Values | None = None):
        if not isinstance(flt, AbstractFilter):
            raise OptionError(f"The first argument must be a filter, not a {type(flt).__name__}.")
        self.filter, self.t, self.belief = flt, None, None
        self.u = None if u is None else Inputs([0.0], _row(u, "u")).u[0]
        self.log_likelihood = to_device(0.0)
        self._rounding = None if float_dtype() == "float64" else self.log_likelihood

    @property
    def mean(self) -> Float[Array, " n"]:
        return self.summary["mean"]

    @property
    def cov(self) -> Float[Array, "n n"]:
        return self.summary["cov"]

    @property
    def summary(self) -> dict[str, Array]:
        """The `"mean"`, the `"cov"`, and whatever else the filter reports."""
        self._need_start("an estimate")
        return _summarize(self.filter, self.belief)

    def update(
        self,
        t: Values,
        y: Values,
        u: Values | None = None,
        *,
        doses: Doses | None = None,
        sd: Values | None = None,
        censored: Values | None = None,
    ) -> Self:
        """Move on to the time `t`, and take in the sample `y`. NaN is a missing value.

        `u` holds from `t` on. Without it, the inputs stay as they were. The keywords are
        those of `Samples`.
        """
        t = real_array(t, "t", DataError)
        if t.shape != ():
            raise DataError(f"update takes one time, but t has shape {t.shape}. Use extend.")
        inputs = None if u is None else Inputs(t[None], _row(u, "u"))
        sample = Samples(t[None], _row(y, "y"), inputs, doses=doses, sd=sd, censored=censored)
        return self.extend(sample)

    def extend(self, data: Record) -> Self:
        """Take in a further piece of the record: `Samples` or `Increments`."""
        if not isinstance(data, Record):
            raise DataError(f"extend takes Samples or Increments, not {type(data).__name__}.")
        data, doses = self._continued(data), data.doses
        estimate, belief = self._drive(data, throw=True)
        reached = _reached(data, self.log_likelihood, self._rounding, estimate.log_likelihood)
        return replace_fields(self, belief=belief, doses=joined(self.doses, doses), **reached)

    def forecast(
        self,
        t: Values,
        inputs: Inputs | None = None,
        *,
        throw: bool = True,
        doses: Doses | None = None,
    ) -> Estimate:
        """The state's law at the later times `t`. Without `inputs`, the present ones hold.

        `doses` are given besides those that are still to come.
        """
        t = checked_times(real_array(t, "t", DataError).reshape(np.shape(t) or 1), "forecast")
        given = self.u if checked_inputs(inputs) is None else inputs.u  # type: ignore
        channels = self.filter.model.sizes(0 if given is None else given.shape[-1])[1]
        blank = self._continued(
            Samples(t, np.full((t.size, channels), np.nan), inputs, doses=doses)
        )
        estimate = self._drive(blank, throw)[0]
        total = estimate.log_likelihood + self.log_likelihood
        return replace_fields(estimate, log_likelihood=total)

    def save(self, path: FilePath) -> None:
        """Write the state as versioned JSON, with every digit. The model is not saved."""
        self._need_start("anything to save")
        content = _identity(self.filter) | {
            "t": np.asarray(self.t).tolist(),
            "u": None if self.u is None else np.asarray(self.u).tolist(),
            "log_likelihood": np.asarray(self.log_likelihood).tolist(),
            "belief": [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(self.belief)],
        }
        if self.doses is not None:
            content["doses"] = [np.asarray(a).tolist() for a in (self.doses.t, self.doses.amounts)]
        write_stored(path, FORMAT, 1 if self.doses is None else VERSION, content)

    @classmethod
    def load(cls, path: FilePath, flt: AbstractFilter) -> Self:
        """Resume from a saved state. `flt` is the same kind of filter; its values may be new."""
        fresh = cls(flt)
        stored = read_stored(path, FORMAT, VERSION, "a saved filter state")
        for name, value in _identity(flt).items():
            if stored.get(name) != value:
                raise DataError(
                    f"{path} was saved with the {name} {stored.get(name)}, not {value}."
                )
        try:
            return replace_fields(fresh, **_restored(stored, flt))
        except BucyError:
            raise
        except (LookupError, OverflowError, TypeError, ValueError) as cause:
            raise DataError(f"{path} is damaged, or is of another model: {cause}.") from None

    def _drive(self, data: Record, throw: bool) -> tuple[Estimate, Belief]:
        start = None if self.t is None else (self.t, self.belief)
        return drive(self.filter, data, start=start, throw=throw)

    def _continued(self, data: Record) -> Record:
        """The record, with the doses that are due, and inputs from the time reached on."""
        if self.t is not None and not is_traced((self.t, data.t)):
            _check_later(float(self.t), float(np.asarray(data.t).flat[0]))
        if self.t is not None and (self.doses or data.doses):
            if self.doses is not None:
                check_doses(self.filter.model, None, data.doses, self.doses.amounts.shape[1])
            data = replace_fields(data, doses=doses_due(self.doses, data.doses, self.t, data.t))
        if self.u is None:
            return data
        if data.inputs is not None and data.inputs.u.shape[1:] != self.u.shape:
            raise DataError(
                f"The inputs so far have shape {self.u.shape}, but each new row has shape "
                f"{data.inputs.u.shape[1:]}."
            )
        since = self.filter.model.t0 if self.t is None else self.t
        return replace_fields(data, inputs=_held_until(data, since, self.u))

    def _need_start(self, wanted: str) -> None:
        if self.t is None:
            raise OptionError(f"Call update first: until then, there is not {wanted}.")


@model_jit
def _summarize(flt: AbstractFilter, belief: Belief) -> dict[str, Array]:
    return flt.summarize(belief)


@jax.jit
def _reached(
    data: Record, total: Array, rounding: Array | None, added: Array
) -> dict[str, Array | None]:
    u = None if data.inputs is None else input_at(data.inputs, data.t[-1:])[0]
    total, rounding = compensated_sum(total, rounding, added)
    return {"t": data.t[-1], "u": u, "log_likelihood": total, "_rounding": rounding}


@jax.jit
def _held_until(data: Record, since: Array | None, u: Array) -> Inputs:
    inputs, since = data.inputs, data.t[0] if since is None else since
    if inputs is None:
        return Inputs(since[None], u[None])
    t = jnp.concatenate([jnp.minimum(since, inputs.t[:1]), inputs.t])
    return replace_fields(inputs, t=t, u=jnp.concatenate([u[None], inputs.u]))


def _check_later(now: float, t: float) -> None:
    if t < now:
        raise DataError(f"The filter has reached t = {now:.12g}, and cannot go back to {t:.12g}.")
    if float_dtype() == np.float32 and 0 < t - now < 4 * np.spacing(np.float32(abs(t))):
        raise DataError(
            f"float32 cannot tell t = {t:.15g} from the time before. Subtract the first time, or "
            'call jax.config.update("jax_enable_x64", True).'
        )


def _row(values: Values, name: str) -> Array | np.ndarray:
    values = real_array(values, name, DataError)
    if values.ndim > 1:
        raise DataError(f"{name} must be a number or a vector, but it has shape {values.shape}.")
    return values.reshape(1, -1)


def _identity(flt: AbstractFilter) -> dict[str, str | list[str] | None]:
    states = flt.model.states
    return {"filter": type(flt).__name__, "states": None if states is None else list(states)}


def _restored(stored: dict[str, Any], flt: AbstractFilter) -> dict[str, Any]:
    def array(values: Values, shape: tuple[int, ...], dtype: DTypeLike | None = None) -> Array:
        found = np.asarray(values, dtype or float_dtype())
        if found.size == 0 and 0 in shape:
            found = found.reshape(shape)
        if found.shape != shape:
            raise ValueError(f"it has an array of shape {found.shape} in place of {shape}")
        if not np.isfinite(found).all():
            raise ValueError("it has a number that is not finite")
        return jnp.asarray(found)

    t = array(stored["t"], ())
    u = None if stored["u"] is None else array(stored["u"], (len(stored["u"]),))
    initial = lambda t, u: cast_floats(jax.tree.map(jnp.asarray, flt.initial(t, u)))
    kinds, structure = jax.tree.flatten(
        jax.eval_shape(initial, t, jnp.zeros(0) if u is None else u)
    )
    if len(stored["belief"]) != len(kinds):
        raise ValueError(f"its belief has {len(stored['belief'])} arrays, not {len(kinds)}")
    leaves = [array(v, k.shape, k.dtype) for v, k in zip(stored["belief"], kinds, strict=True)]
    belief = jax.tree.unflatten(structure, leaves)
    total, doses = array(stored["log_likelihood"], ()), None
    if stored["format_version"] > 1:
        (times, amounts), n = stored["doses"], flt.model.sizes(0 if u is None else u.size)[0]
        doses = Doses(array(times, (len(times),)), array(amounts, (len(times), n)))
    return {"t": t, "u": u, "belief": belief, "log_likelihood": total, "doses": doses}
