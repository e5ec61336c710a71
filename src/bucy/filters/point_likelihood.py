"""What the grid and particle filters share: both weigh many points by their likelihood."""

import numpy as np
from jaxtyping import Array, Float

from ..common.arrays import float_dtype, is_traced
from ..common.types import Input, State, Time
from ..driver.observation import Observation, is_normal, readings_of, with_deviations
from ..errors import ModelError, OptionError
from ..models.distributions.channels import declared_laws
from ..models.model import Model, square
from ..moments.conditioning import residual_log_density
from ..solvers.diffrax_step import is_implicit
from .base import AbstractFilter


def log_weight(
    model: Model, t: Time, x: State, u: Input, observation: Observation
) -> Float[Array, ""]:
    noise = square(model.noise_at(t, x, u)) / observation.exposure
    value = model.sensor_at(t, x, u)
    if not is_normal(model, observation):
        return readings_of(model, noise, observation).log_probability(value)
    noise = with_deviations(noise, observation)
    return residual_log_density(observation.y - value, noise, observation.seen)


def require_noise(model: Model, flt: AbstractFilter) -> None:
    """Refuse a sensor that is known to be exact, which no point would match."""
    if callable(model.noise) or is_traced(model.noise):
        return
    factor = np.atleast_1d(np.asarray(model.noise))
    if not model.has_normal_readings:
        # A count needs no scale.
        scaled = [law.has_scale for law in declared_laws(model.distribution)]
        factor = np.where(scaled, np.abs(factor).reshape(len(factor), -1).max(axis=1), 1)
    factor = np.diag(factor) if factor.ndim == 1 else factor
    lengths = np.linalg.norm(factor, axis=1, keepdims=True)
    if not lengths.all() or np.linalg.matrix_rank(factor / lengths) < len(factor):
        raise ModelError(
            f"{type(flt).__name__} needs noise on every channel of the sensor, but the model's "
            "noise is zero or singular. If a record's sd= is all of the noise, give a tiny one."
        )


def require_explicit(flt: AbstractFilter) -> None:
    if is_implicit(flt.solver):
        raise OptionError(
            f"{type(flt).__name__} needs an explicit solver. An implicit one would form a dense "
            "Jacobian over all of its points."
        )


def solver_slack(in_float64: float) -> float:
    """How far to relax the default tolerance, which in float64 is needlessly tight here."""
    return in_float64 if float_dtype() == np.float64 else 1
