"""Modes that are forced at known times."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from ..common.types import Values
from ..errors import DataError
from ..models.switching.base import AbstractSwitchingModel
from .records import Timed, checked_times


class Schedule(Timed):
    """The modes of a simulation, forced in place of the chain's random jumps.

    Args:
        t: Strictly increasing times. The first must not be later than the start of the run.
        modes: The mode from each time on, by name or by position.
    """

    t: Float[Array, " switches"]
    modes: tuple[str | int, ...] = eqx.field(static=True)

    def __init__(self, t: Values, modes: Sequence[str | int]):
        self.t = checked_times(t, "Schedule", strict=True)
        listed = np.asarray(modes, object)
        if listed.shape != self.t.shape:
            raise DataError(
                f"Schedule: t has shape {self.t.shape}, so modes must have that shape too, but it "
                f"has shape {listed.shape}."
            )
        self.modes = tuple(listed)

    def indices(self, model: AbstractSwitchingModel) -> Int[np.ndarray, " switches"]:
        """The position of each mode in the model."""
        return np.array([model.index_of(mode) for mode in self.modes], np.int32)
