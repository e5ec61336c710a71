"""A warning for increments that are too long for a filter that does not integrate the sensor."""

import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..common.arrays import cast_floats, is_traced
from ..common.compilation import model_jit
from ..common.status import warn_if
from ..common.types import Input, Scalar, State, Time
from ..data.records import Increments, Inputs, Record, count_inputs
from ..data.timeline import input_at
from ..models.base import AbstractModel
from ..models.model import Model, as_matrix
from ..models.switching.base import AbstractSwitchingModel
from .choice import integrating_filter, with_known_noise
from .protocol import Filter

_MOST_ERROR = 0.05
"""The square error in a reading that passes in silence, as a share of its noise's variance."""
_PROBES = 16

Channels = Float[Array, " m"]


def warn_of_long_increments(flt: Filter, data: Record) -> Scalar | None:
    """Warn if the sensor's value in the middle of an increment is not its average.

    Under `jit`, multiply a result by the one that is returned. None needs nothing.
    """
    if not isinstance(data, Increments):
        return None
    held = lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf
    found = _worst_increment(*jax.tree.map(held, (with_known_noise(flt), data)))
    if found is None or not (is_traced(found) or found[0]):
        return None
    describe = functools.partial(_describe, type(flt).__name__, isinstance(flt.model, Model))
    return warn_if(found[0], describe, found[1])


def _describe(name: str, has_no_modes: bool, span: np.ndarray) -> str:
    other = (
        ", or a Gaussian filter such as ExtendedFilter with its default scheme and solver, which "
        "integrates the sensor over an increment of any length. Under a vague prior that needs "
        "float64"
    )
    return (
        f"{name} takes the sensor to be constant within an increment. Over the length {span:.3g} "
        "it changes by too much for that, so the estimate and the likelihood are biased. Use "
        f"shorter increments{other if has_no_modes else ''}."
    )


@model_jit
def _worst_increment(flt: Filter, data: Increments) -> tuple[Array, Scalar] | None:
    """Whether any increment that is probed is too long, and the length of the worst."""
    flt, data = cast_floats((flt, data))
    n_inputs = count_inputs(data.inputs)
    ode = flt.as_ode_filter(n_inputs) if flt.constants_are_zero else None
    if integrating_filter(ode or flt, data) is not None:
        return None
    if flt.model.sizes(n_inputs)[1] != data.dy.shape[1]:
        return None
    seen = ~jnp.isnan(data.dy)
    spans = jnp.where(seen.any(axis=1), jnp.diff(data.t), 0)
    spread = np.linspace(0, spans.size - 1, min(spans.size, _PROBES)).astype(np.int32)
    rows = jnp.append(spread, jnp.int32(jnp.argmax(spans)))
    error = lambda t, span: _midpoint_error(flt.model, data.inputs, t + span / 2, span)
    errors = jax.vmap(error)(data.t[rows], spans[rows])
    errors = jnp.where(seen[rows][:, None] & ~jnp.isnan(errors), errors, 0).max(axis=(1, 2))
    return errors.max() > _MOST_ERROR, spans[rows][jnp.argmax(errors)]


def _midpoint_error(
    model: AbstractModel, inputs: Inputs | None, t: Time, span: Scalar
) -> Float[Array, "modes m"]:
    """The mean square of the sensor's average less its middle value, over the noise's variance.

    It is taken near the prior's mean. Noise of intensity q adds q span / 12 if it drives the
    sensor's value, and q span³ / 320 if it drives its slope. Jumps between modes count as noise.
    """
    u = lambda t: input_at(inputs, t[None])[0]
    if isinstance(model, AbstractSwitchingModel):
        modes = [model.mode(name) for name in model.modes]
    else:
        modes = [cast(Model, model)]

    def of_mode(i: int, mode: Model) -> Channels:
        x = mode.initial_law().mean
        factor = as_matrix(mode.diffusion_at(t, x, u(t)))
        # Off the mean, since a curved sensor may be flat just there.
        spread = jnp.sqrt(span * (factor**2).sum(axis=1))
        points = jnp.stack([x, x - spread, x + spread])
        slopes = jax.vmap(jax.jacfwd(lambda x: _value_and_rate(mode, t, x, u(t))))(points)
        intensity = jnp.nanmax(((slopes @ factor) ** 2).sum(axis=-1), axis=0)
        if isinstance(model, AbstractSwitchingModel):
            entered = [model.state_on_entry(jnp.int32(j), x) for j in range(len(modes))]
            ends = jnp.stack(
                [_value_and_rate(m, t, z, u(t)) for m, z in zip(modes, entered, strict=True)]
            )
            intensity += jnp.tensordot(model.generator_matrix()[i], (ends - ends[i]) ** 2, 1)

        def read_after(s: Scalar) -> Channels:
            halfway = x + s / 2 * mode.drift_at(t, x, u(t))
            moved = x + s * mode.drift_at(t + s / 2, halfway, u(t + s / 2))
            return mode.sensor_at(t + s, moved, u(t + s))

        before, middle, after = jax.vmap(read_after)(span * jnp.array([-1.0, 0, 1]) / 12**0.5)
        bias = (before + after) / 2 - middle
        error = bias**2 + intensity[0] * span / 12 + intensity[1] * span**3 / 320
        return error * span / (as_matrix(mode.noise_at(t, x, u(t))) ** 2).sum(axis=1)

    return jnp.stack([of_mode(i, mode) for i, mode in enumerate(modes)])


def _value_and_rate(model: Model, t: Time, x: State, u: Input) -> Float[Array, "2 m"]:
    """The sensor's value, and how fast the drift changes it."""
    sensor = lambda x: model.sensor_at(t, x, u)
    return jnp.stack(jax.jvp(sensor, (x,), (model.drift_at(t, x, u),)))
