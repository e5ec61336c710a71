"""What a filter is told at one time."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float


class Observation(NamedTuple):
    """A reading of the sensor, whose noise has the model's covariance divided by `exposure`.

    A sample has an exposure of one. An increment `dy` over `dt` is the reading `dy / dt`, with an
    exposure of `dt`. So one update serves both kinds of record.
    """

    y: Float[Array, " m"]
    """Zero at the channels that are missing."""
    seen: Bool[Array, " m"]
    exposure: Float[Array, ""]
