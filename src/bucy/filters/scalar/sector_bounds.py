"""Bounds on the slopes of a one-state model: hypotheses H1 and H2 of Saydy and Blankenship."""

import inspect
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...common.arrays import Boxed, is_traced, real_array, to_device
from ...common.types import Input, Scalar, Time, Values
from ...errors import ModelError, OptionError
from ...models.model import Model, square
from ...models.structure import is_linear

Slope = Values | Callable[..., Values]
"""A number, or a function of `t` or of `(t, p)`."""
Slopes = Sequence[Slope] | Callable[..., Sequence[Values]] | Slope | Boxed | None
"""The least and the greatest slope, or a function that returns both."""

_SURVEY_POINTS = 129
_ZOOMS = 3


class Coefficients(NamedTuple):
    """All that the bounds use of a model, at one time.

    The sensor's slopes are magnitudes, since y and -y tell the same.
    """

    drift_low: Scalar
    drift_high: Scalar
    sensor_low: Scalar
    sensor_high: Scalar
    sensor_sign: Scalar
    state_noise: Scalar
    """σ²."""
    sensor_noise: Scalar
    """ρ²."""


class SectorBounds(eqx.Module):
    """The least and greatest slopes of a model's drift and sensor: given, or else found."""

    drift_slope: Boxed | None
    sensor_slope: Boxed | None
    over: Float[Array, " 2"] | None

    def slopes(
        self, role: str, model: Model, t: Time, u: Input, near: Scalar | None = None
    ) -> tuple[Scalar, Scalar]:
        """The range for "drift" or "sensor". With `near`, an unknown one is the slope there."""
        given = getattr(self, f"{role}_slope")
        if given is not None:
            return _evaluated(given.open(), f"{role}_slope", t, model)
        slope = slope_of(role, model, t, u)
        if is_linear(role, model, u.size):
            value = slope(model.initial_law().mean[0])
            return value, value
        if self.over is not None:
            return -_greatest(lambda x: -slope(x), self.over), _greatest(slope, self.over)
        if near is None:
            raise _unknown(role)
        value = slope(near)
        return value, value

    def at(self, model: Model, t: Time, u: Input, near: Scalar | None = None) -> Coefficients:
        low, high = self.slopes("sensor", model, t, u, near)
        falling = low + high < 0
        x = model.initial_law().mean
        return Coefficients(
            *self.slopes("drift", model, t, u, near),
            jnp.maximum(jnp.where(falling, -high, low), 0),
            jnp.where(falling, -low, high),
            jnp.where(falling, -1, 1).astype(x.dtype),
            square(model.diffusion_at(t, x, u)).reshape(()),
            square(model.noise_at(t, x, u)).reshape(()),
        )

    def knows(self, role: str, model: Model, n_inputs: int) -> bool:
        given = getattr(self, f"{role}_slope") is not None
        return given or self.over is not None or is_linear(role, model, n_inputs)

    def require(self, role: str, model: Model, n_inputs: int) -> None:
        if not self.knows(role, model, n_inputs):
            raise _unknown(role)


def make_sectors(drift_slope: Slopes, sensor_slope: Slopes, over: Values | None) -> SectorBounds:
    return SectorBounds(as_slopes(drift_slope), as_slopes(sensor_slope), as_range(over))


def as_slopes(given: Slopes) -> Boxed | None:
    """A pair of numbers or functions, or a function that returns a pair, with its arrays traced."""
    if given is None or isinstance(given, Boxed):
        return given
    if callable(given):
        return Boxed(given)
    pair = _pair(given, "A range of slopes")
    return Boxed(tuple(end if callable(end) else number(end, "A slope") for end in pair))


def as_range(over: Values | None) -> Float[Array, " 2"] | None:
    if over is None:
        return None
    ends = real_array(over, "over", OptionError)
    if ends.shape != (2,) or not (
        is_traced(ends) or (np.isfinite(ends).all() and ends[0] < ends[1])
    ):
        raise OptionError(f"over must be a finite range of the state, (low, high), not {over!r}.")
    return to_device(ends)


def number(value: Values, name: str) -> Scalar:
    array = real_array(value, name, OptionError)
    if array.size != 1:
        raise OptionError(
            f"{name} must be one number, but has shape {array.shape}. If it changes in time, give "
            "a function of t. For a batch, use jax.vmap."
        )
    if not is_traced(array) and not np.isfinite(array).all():
        raise OptionError(f"{name} must be finite, but it is {value}.")
    return to_device(array.reshape(()))


def number_at(given: Slope, name: str, t: Time, model: Model) -> Scalar:
    """A number, or the value of a function of `t` or of `(t, p)`."""
    return number(_called(given, name, t, model), name)


def scalar_function(role: str, model: Model, t: Time, u: Input) -> Callable[[Scalar], Scalar]:
    """The "drift" or the "sensor", as a function of the one state."""
    return lambda x: getattr(model, f"{role}_at")(t, x[None], u)[0]


def slope_of(role: str, model: Model, t: Time, u: Input) -> Callable[[Scalar], Scalar]:
    function = scalar_function(role, model, t, u)
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def _greatest(function: Callable[[Scalar], Scalar], over: Float[Array, " 2"]) -> Scalar:
    """A survey of the range, then finer ones about the best point."""
    centre, reach = over.mean(), (over[1] - over[0]) / 2
    values = centre
    for count in (_SURVEY_POINTS, *(9,) * _ZOOMS):
        offsets = np.linspace(-1, 1, count, dtype=over.dtype)
        points = jnp.clip(centre + reach * offsets, over[0], over[1])
        values = jax.vmap(function)(points)
        centre = jnp.where(values == values.max(), points, over[0]).max()
        # A slope that is not a number anywhere in the range must stay so.
        centre = jnp.where(jnp.isnan(values.sum()), jnp.nan, centre)
        reach = reach * (2 / (count - 1))
    return function(centre)


def _unknown(role: str) -> OptionError:
    return OptionError(
        f"The {role} is not linear, so its slopes are needed. Pass {role}_slope=(low, high), or "
        "over=(x_low, x_high) to have them found over that range of the state."
    )


def _pair(given: PyTree, name: str) -> tuple[Slope, Slope]:
    try:
        low, high = given
    except (TypeError, ValueError):
        raise OptionError(f"{name} must be a pair (low, high), but it is {given!r}.") from None
    return low, high


def _evaluated(given: PyTree, name: str, t: Time, model: Model) -> tuple[Scalar, Scalar]:
    low, high = _pair(_called(given, name, t, model), name)
    return number_at(low, name, t, model), number_at(high, name, t, model)


def _called(given: PyTree, name: str, t: Time, model: Model) -> PyTree:
    if not callable(given):
        return given
    for arguments in ((t,), (t, model.params)):
        try:
            inspect.signature(given).bind(*arguments)
        except TypeError:
            continue
        except ValueError:
            pass  # A built-in function has no signature.
        try:
            return given(*arguments)
        except KeyError as cause:
            raise ModelError(f"{name} looks up {cause}, which is not a parameter.") from cause
        except jax.errors.JAXTypeError as cause:
            raise OptionError(f"{name} must be written with jax.numpy, as t is traced.") from cause
    raise OptionError(f"A function in {name} must take (t) or (t, p).")
