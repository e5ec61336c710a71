"""Samples that are not normal, or that have deviations of their own."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..common.arrays import is_traced
from ..common.types import Input, State, Time, Values
from ..data.records import Samples
from ..errors import OptionError
from ..models.distributions.base import Distribution
from ..models.distributions.channels import by_channel
from ..models.distributions.continuous import Wrapped
from ..models.model import Model, square
from .sde import SDE, pick

Rows = Float[Array, "times m"]

_STREAM = 0x72656164


def checked_deviations(equation: SDE, t: Array, sd: Values | None) -> Rows | None:
    """`sd` with a row per time, having checked that the run can honour it and the distributions."""
    if sd is None and equation.model.has_normal_readings:
        return None
    subject = "A distribution that is not normal" if sd is None else "sd"
    if equation.continuous:
        raise OptionError(f'{subject} is for kind="samples". The noise of increments is white.')
    if equation.disturbance is not None:
        raise OptionError(f"{subject} needs random readings, so it cannot go with a disturbance.")
    rows = Samples(t, np.zeros((t.size, equation.m)), sd=sd).sd
    if rows is not None and not is_traced(rows):
        for law, part in (
            g for model in equation.models() for g in model.distributions(equation.m)
        ):
            if not law.has_scale and np.asarray(rows)[:, part].any():
                raise OptionError(f"A {law.name} reading has no scale, so its sd must be 0.")
    return rows


def redrawn(
    equation: SDE,
    normal: Rows,
    sd: Rows | None,
    points: tuple[Array, Array, Array],
    modes: Int[Array, " times"] | None,
    key: PRNGKeyArray,
) -> Rows:
    """The samples, given those that the loop drew as if they were normal, and `(t, x, u)`.

    Each is a quantile at a normal score, so all but counts have derivatives.
    """
    scores = jax.random.normal(jax.random.fold_in(key, _STREAM), normal.shape, normal.dtype)
    own = jnp.zeros_like(normal) if sd is None else sd

    def draw(
        model: Model, t: Time, x: State, u: Input, normal: Array, z: Array, sd: Array
    ) -> Array:
        if model.has_normal_readings:
            return normal + sd * z
        squares = square(model.noise_at(t, x, u)).reshape(-1) + sd * sd
        return by_channel(
            model.distributions(z.size), _reading, z, model.sensor_at(t, x, u), squares
        )

    each = [
        jax.vmap(functools.partial(draw, model))(*points, normal, scores, own)
        for model in equation.models()
    ]
    rows = each[0] if modes is None else pick(modes[:, None], each)
    return jnp.where(jnp.isnan(normal), jnp.nan, rows)


def _reading(law: Distribution, z: Array, value: Array, square: Array) -> Array:
    reading = law.at_score(z, value, square)
    return law.wrap(reading) if isinstance(law, Wrapped) else reading
