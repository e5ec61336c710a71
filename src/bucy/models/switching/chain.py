"""A Markov chain with no continuous state, seen through noise."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...common.arrays import replace_fields, to_device
from ...common.types import Input, Params, State, Time, Values
from ...errors import ModelError
from ..base import holding
from ..gaussian import Gaussian
from ..model import Model, Source, with_known_start
from ..parameters import finite_array
from .base import AbstractSwitchingModel, ChainSource, Rates, merge_parameters


class MarkovChain(AbstractSwitchingModel):
    """A hidden Markov chain in continuous time.

    Its state `x` is the indicator of the mode: 1 in that mode's place and 0 elsewhere. So
    `x @ p["levels"]` is the current mode's level, and an estimate's mean is the probabilities.

    Args:
        modes: The modes' names.
        sensor: A level, or a row of levels, for each mode; or a function of `(t, x, u, p)`.
        noise: The sensor's square-root factor, as for `Model`. To give each mode its own, use a
            function such as `x @ p["sd"]`.
        generator: A matrix, or a function of `p` that returns one. Row i, column j is the rate of
            jumps from mode i to mode j, and each row sums to zero.
        rates: In place of `generator`, `{("from", "to"): rate}`. Each becomes a positive parameter
            named `rate_from_to`. It may be wrapped in `bounded` or `fixed`.
        initial: A mode's name, a probability for each mode, or a function of `p` that returns
            those. The default is the chain's stationary law.
        params: Name to value, as for `Model`.
        t0: When `initial` holds. The default is the record's first time.
        outputs: Names of the sensor's channels.
        inputs: Names of the inputs.
    """

    _model: Model

    def __init__(
        self,
        modes: Sequence[str],
        sensor: Source,
        noise: Source,
        generator: ChainSource = None,
        *,
        rates: Rates | None = None,
        initial: str | ChainSource = None,
        params: Params | None = None,
        t0: Values | None = None,
        outputs: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
    ):
        declared = self._describe_chain(modes, generator, rates, initial)
        self._describe(t0, merge_parameters(params, declared), self.modes, outputs, inputs)
        count = len(self.modes)
        if not callable(sensor):
            levels = finite_array(sensor, "sensor")
            if levels.ndim not in (1, 2) or len(levels) != count:
                raise ModelError(
                    f"sensor has shape {levels.shape}, but {count} modes need the shape "
                    f"({count},) or ({count}, outputs)."
                )
            sensor = _Levels(to_device(levels))
        model = Model(
            _at_rest,
            sensor=sensor,
            noise=noise,
            prior=Gaussian(np.zeros(count), 0.0),
            params=self.parameters,
            states=self.states,
            outputs=self.outputs,
            inputs=self.inputs,
        )
        self._model = with_known_start(holding(model, ()), None)

    def mode(self, which: int | str) -> Model:
        """A model whose state rests at one mode's indicator."""
        indicator = np.eye(len(self.modes))[self.index_of(which)]
        model = holding(self._model, self.parameters.values())
        return replace_fields(with_known_start(model, indicator), t0=self.t0)

    def state_on_entry(self, mode: Int[Array, ""], x: State) -> State:
        return (jnp.arange(x.size) == mode).astype(x.dtype)

    def sizes(self, n_inputs: int) -> tuple[int, int]:
        return self.mode(0).sizes(n_inputs)


class _Levels(eqx.Module):
    levels: Float[Array, "k *m"]

    def __call__(self, t: Time, x: State, u: Input, p: Params) -> Array:
        return x @ self.levels


def _at_rest(t: Time, x: State, u: Input, p: Params) -> State:
    return jnp.zeros_like(x)
