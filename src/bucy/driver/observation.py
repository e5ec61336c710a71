"""What a filter is told at one time."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..data.records import Record
from ..models.base import AbstractModel
from ..models.distributions.channels import by_channel, require_independent
from ..models.model import Model
from ..moments.conditioning import NoiseCov
from ..moments.matching import Readings


class _Fields(NamedTuple):
    y: Float[Array, " m"]
    """Zero at the channels that are missing."""
    seen: Bool[Array, " m"]
    exposure: Float[Array, ""]
    sd: Float[Array, " m"] | None = None
    """Each value's own deviation, added in quadrature to the noise. Zero where none is seen."""
    censored: Float[Array, " m"] | None = None
    """-1 where the reading was below `y`, +1 where above, and 0 where it is `y` or is missing."""


class Observation(_Fields):
    """A reading of the sensor, whose noise has the model's covariance divided by `exposure`.

    A sample has an exposure of one. An increment `dy` over `dt` is the reading `dy / dt`, with an
    exposure of `dt`. So one update serves both kinds of record.

    It has `y`, `seen` and `exposure`. Its `sd` and `censored` are None unless the record has them.
    """

    __slots__ = ()

    def __iter__(self) -> Iterator[Array | None]:
        # A filter that takes only plain readings may write `y, seen, exposure = observation`.
        return iter(self[: 3 if self.sd is None and self.censored is None else 5])

    def _replace(self, **fields: Array | None) -> "Observation":  # type: ignore
        return Observation(*_Fields(*self[:])._replace(**fields))


def has_plain_readings(model: AbstractModel, data: Record | Observation) -> bool:
    """Whether every reading is normal, with the model's own noise, and none is censored."""
    return is_normal(model, data) and getattr(data, "sd", None) is None


def is_normal(model: AbstractModel, data: Record | Observation) -> bool:
    """Whether every reading is normal, and none is censored."""
    return model.has_normal_readings and getattr(data, "censored", None) is None


def with_deviations(noise: NoiseCov, observation: Observation) -> NoiseCov:
    """The noise's covariance, with the values' own variances added."""
    if observation.sd is None:
        return noise
    own = observation.sd * observation.sd
    return noise + (own if noise.ndim == 1 else jnp.diag(own))


def readings_of(model: Model, noise: NoiseCov, observation: Observation) -> Readings:
    """An observation with its distributions. `noise` is the square of the model's."""
    require_independent(noise.shape)
    groups, noise = model.distributions(len(noise)), noise.reshape(-1)
    y, seen, _, sd, censored = observation[:]
    if sd is not None:
        # A record that is traced has not been checked.
        refused = lambda law, sd: (sd != 0) & (not law.has_scale)
        y = jnp.where(by_channel(groups, refused, sd), jnp.nan, y)
    return Readings(groups, y, seen, with_deviations(noise, observation), censored)
