"""The likelihood of one state, by which the grid and particle filters weigh their points."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..arrays import is_traced
from ..errors import ModelError
from ..models.model import Input, Model, State, Time, square
from ..moments.conditioning import log_density
from .observation import Observation


def log_weight(
    model: Model, t: Time, x: State, u: Input, observation: Observation
) -> Float[Array, ""]:
    noise = square(model.noise_at(t, x, u)) / observation.exposure
    return log_density(observation.y - model.sensor_at(t, x, u), noise, observation.seen)


def require_noise(model: Model, flt: Any) -> None:
    """Refuse a sensor that is known to be exact, which no point would match."""
    if callable(model.noise) or is_traced(model.noise):
        return
    factor = np.atleast_1d(np.asarray(model.noise))
    factor = np.diag(factor) if factor.ndim == 1 else factor
    lengths = np.linalg.norm(factor, axis=1, keepdims=True)
    if not lengths.all() or np.linalg.matrix_rank(factor / lengths) < len(factor):
        raise ModelError(
            f"{type(flt).__name__} needs noise on every channel of the sensor, but the model's "
            "noise is zero or singular."
        )
