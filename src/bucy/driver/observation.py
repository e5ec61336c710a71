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
    sd: Float[Array, " m"] | None = None
    """Each value's own deviation, added in quadrature to the noise. Zero where none is seen."""
    censored: Float[Array, " m"] | None = None
    """-1 where the reading was below `y`, +1 where above, and 0 where it is `y` or is missing."""
