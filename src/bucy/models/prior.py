"""What a model takes as its prior."""

import abc

import equinox as eqx

from ..common.display import Displayed
from ..common.types import Input, State, Time
from .base import AbstractModel
from .gaussian import Gaussian

STEADY_STATE_ADVICE = (
    "Check that the model settles, and does not grow or oscillate, or try another guess. A "
    "derivative also needs an equilibrium that depends on the guess only through conserved totals. "
    "Otherwise give a Gaussian prior at an earlier t0."
)


class AbstractSteadyState(Displayed, eqx.Module):
    """A prior that follows from the model's equations. Finding it needs the solvers."""

    guess: State

    @abc.abstractmethod
    def law(self, model: AbstractModel, t: Time, u: Input, backend: str = "auto") -> Gaussian:
        """The law at rest, with the time and the inputs held. It is NaN if there is none."""


Prior = Gaussian | AbstractSteadyState
