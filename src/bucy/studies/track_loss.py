"""The rule by which a filter has lost track of the state."""

import math
import numbers
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..common.checks import integer_option
from ..errors import OptionError
from ..limits import MAX_RUNS


class TrackLoss(NamedTuple):
    """A track is lost when an error exceeds `deviations` of the filter's own, `times` in a row."""

    deviations: float
    times: int

    def exceeded(self, x: Array, mean: Array, variance: Array) -> Bool[Array, "..."]:
        """Whether each error is too large, or is NaN."""
        # A filter that claims certainty is allowed its solver's error, and no more.
        limit = jnp.where(variance > 0, self.deviations**2 * variance, (1e-4 * x) ** 2)
        return ~((mean - x) ** 2 <= limit)

    def losses(self, x: Array, mean: Array, variance: Array) -> Bool[Array, "runs starts n"]:
        """Whether a loss begins at each time. The arguments have the shape (runs, times, n)."""
        flags, length = self.exceeded(x, mean, variance), 1
        while length < self.times and flags.shape[1]:
            shift = min(length, self.times - length)
            flags, length = flags[:, shift:] & flags[:, :-shift], length + shift
        return flags


def checked_track_loss(rule: object) -> TrackLoss:
    match rule:
        case [numbers.Real() as deviations, times] if 0 < float(deviations) < math.inf:
            times = integer_option("track_loss's number of times", times, limit=MAX_RUNS)
            return TrackLoss(float(deviations), times)
    raise OptionError(
        f"track_loss must be a pair (standard deviations, consecutive times), not {rule!r}."
    )
