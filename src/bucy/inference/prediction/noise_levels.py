"""Which fitted numbers are noise levels, and how much of a variance is in proportion to them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...common.arrays import float_dtype
from ...common.compilation import model_jit
from ...data.records import Inputs
from ...data.timeline import input_at
from ...filters.base import AbstractFilter
from ...models.model import Model
from ..problem.parameter_vector import Vector
from ..result import basis_of
from ..uncertainty.standard_errors import DETERMINED, POOR
from .subject import Subject


class NoiseLevels(NamedTuple):
    """The fitted numbers that change the noise or the diffusion, and not the drift or sensor."""

    count: int = 0
    """Over all experiments."""
    moved: tuple[tuple[AbstractFilter, float], ...] = ()
    """For each of this experiment's, a filter in which it is a little different, and the change
    in the logarithm of that noise's variance."""

    def part_of(
        self, variance: np.ndarray, variance_with: Callable[[AbstractFilter], np.ndarray]
    ) -> np.ndarray:
        """The derivative of a variance in the logarithm of a common factor of these noises'."""
        changes = ((variance_with(flt) - variance) / step for flt, step in self.moved)
        return np.nan_to_num(sum(changes, 0 * variance), nan=math.inf).clip(0, variance)


def noise_levels(subject: Subject, nearby: Vector, states: Float[Array, "times n"]) -> NoiseLevels:
    """`nearby` has a value near each estimate, and the model is tried at the size of `states`."""
    fit, record = subject.fit, subject.record
    # A prior is information that no count of observations would show.
    if fit is None or fit.log_prior is not None or not isinstance(subject.filter.model, Model):
        return NoiseLevels()
    entries, typical = basis_of(fit).entries, np.abs(np.asarray(states)).mean(axis=0)
    x = np.where(typical > 0, typical, 1).astype(float_dtype())
    t = np.quantile(np.asarray(record.t), np.linspace(0, 1, 9)).astype(float_dtype())
    terms = lambda flt: jax.device_get(_terms(flt.model, t, x, record.inputs))
    (means, noises), count, moved = terms(subject.filter_at(fit.estimates)), 0, []
    for name, own in subject.places.items():
        for index in own:
            if fit.verdicts[entries[index].label] not in (DETERMINED, POOR):
                continue
            flt = subject.filter_at(
                np.where(np.arange(nearby.size) == index, nearby, fit.estimates)
            )
            new_means, new_noises = terms(flt)
            with np.errstate(divide="ignore", invalid="ignore"):
                changes = np.nan_to_num(2 * np.log(new_noises / noises), posinf=0, neginf=0)
            if changes.any() and np.array_equal(means, new_means, equal_nan=True):
                count += sum(entry.name == name for entry in entries) // own.size
                moved.append((flt, float(changes[np.abs(changes).argmax()])))
    return NoiseLevels(count, tuple(moved))


@model_jit
def _terms(model: Model, t: ArrayLike, x: ArrayLike, inputs: Inputs | None) -> list[Array]:
    """The drift and the sensor, and then the two noises."""
    u = input_at(inputs, jnp.asarray(t))
    at = lambda function: jax.vmap(function, (0, None, 0))(t, x, u).ravel()
    pairs = ((model.drift_at, model.sensor_at), (model.diffusion_at, model.noise_at))
    return [jnp.concatenate([at(first), at(second)]) for first, second in pairs]
