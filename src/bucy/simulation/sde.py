"""The one Itô equation that a simulation integrates, for any kind of model and record."""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from ..common.arrays import float_dtype, real_array
from ..common.random import Draws
from ..common.types import Input, State, Time
from ..errors import OptionError
from ..models.base import AbstractModel
from ..models.model import Factor, Model, as_matrix
from ..models.switching.base import AbstractSwitchingModel
from ..moments.ldl import ldl
from ..solvers.platen import times

Disturbance = Callable[[Time], ArrayLike]
Mode = Int[Array, ""]
Joint = Float[Array, " joint"]
"""The state, followed under continuous observation by the increment gathered so far."""


class SDE(eqx.Module):
    """A model's coefficients as functions of the joint state and the mode."""

    model: AbstractModel
    disturbance: tuple[Disturbance, Disturbance] | None
    n: int = eqx.field(static=True)
    m: int = eqx.field(static=True)
    continuous: bool = eqx.field(static=True)
    zero_diffusion: bool = eqx.field(static=True)
    """Whether the model's diffusion is known to be a constant zero."""

    def start(self, mode: Mode, x0: State | None, draws: Draws | None) -> Joint:
        """`x0`, or else a draw from the prior, or else its mean."""

        def from_prior(model: Model) -> State:
            prior = model.initial_law()
            if draws is None:
                return prior.mean
            lower, pivots = ldl(prior.cov)
            # Rounding can leave a pivot of a singular prior slightly negative.
            off = (pivots <= 0) & (pivots >= -1e-3 * jnp.diagonal(prior.cov))
            spread = jnp.where(off, 0, jnp.sqrt(jnp.where(off, 1, pivots)))
            return prior.mean + lower @ (spread * draws.normals(self.n))

        return self.joint(self._in_mode(mode, from_prior) if x0 is None else x0)

    def joint(self, x: State) -> Joint:
        """A state with no increment gathered."""
        return jnp.concatenate([x, jnp.zeros(self.m * self.continuous, x.dtype)])

    def entering(self, mode: Mode, z: Joint) -> Joint:
        """The joint state just after a jump to `mode`."""
        assert isinstance(self.model, AbstractSwitchingModel)
        return jnp.concatenate([self.model.state_on_entry(mode, z[: self.n]), z[self.n :]])

    def drift(self, t: Time, z: Joint, u: Input, mode: Mode) -> Joint:
        x = z[: self.n]

        def of(model: Model) -> Joint:
            rate = model.drift_at(t, x, u)
            if self.disturbance is not None:
                rate += _disturbed(model.diffusion_at(t, x, u), self.disturbance[0], t, "state")
            return (
                jnp.concatenate([rate, self._signal(model, t, x, u)]) if self.continuous else rate
            )

        return self._in_mode(mode, of)

    def factor(self, t: Time, z: Joint, u: Input, mode: Mode) -> Factor:
        x = z[: self.n]
        state = self._factor_in_mode(mode, lambda model: model.diffusion_at(t, x, u))
        if not self.continuous:
            return state
        sensor = self._factor_in_mode(mode, lambda model: model.noise_at(t, x, u))
        if state.ndim == sensor.ndim == 1:
            return jnp.concatenate([state, sensor])
        return block_diag(as_matrix(state), as_matrix(sensor))

    def reading(self, t: Time, z: Joint, u: Input, mode: Mode, draws: Draws) -> Float[Array, " m"]:
        """The increment gathered, or a sample."""
        if self.continuous:
            return z[self.n :]
        signal = self._in_mode(mode, lambda model: self._signal(model, t, z, u))
        if self.disturbance is not None:
            return signal
        noise = self._factor_in_mode(mode, lambda model: model.noise_at(t, z, u))
        return signal + times(noise, draws.normals(noise.shape[-1]))

    def _signal(self, model: Model, t: Time, x: State, u: Input) -> Float[Array, " m"]:
        signal = model.sensor_at(t, x, u)
        if self.disturbance is None:
            return signal
        return signal + _disturbed(model.noise_at(t, x, u), self.disturbance[1], t, "sensor")

    def models(self) -> list[Model]:
        """The model of each mode."""
        model = self.model
        if isinstance(model, AbstractSwitchingModel):
            return [model.mode(j) for j in range(len(model.modes))]
        assert isinstance(model, Model)
        return [model]

    def _in_mode(self, mode: Mode, function: Callable[[Model], Array]) -> Array:
        return pick(mode, [function(model) for model in self.models()])

    def _factor_in_mode(self, mode: Mode, function: Callable[[Model], Factor]) -> Factor:
        factors = [function(model) for model in self.models()]
        if len({factor.shape for factor in factors}) > 1:
            width = max(factor.shape[-1] for factor in factors)
            factors = [jnp.pad(as_matrix(f), ((0, 0), (0, width - f.shape[-1]))) for f in factors]
        return pick(mode, factors)


def pick(mode: Mode, options: Sequence[Array] | Array) -> Array:
    """`options[mode]`, by selections, which suit vector lanes better than an index does."""
    select = lambda chosen, j: jnp.where(mode == j, options[j], chosen)
    return functools.reduce(select, range(1, len(options)), options[0])


def _disturbed(factor: Factor, disturbance: Disturbance, t: Time, role: str) -> Array:
    try:
        value = real_array(disturbance(t), "The value of disturbance", OptionError)
    except (jax.errors.JAXTypeError, TypeError) as cause:
        raise OptionError(
            "disturbance must be a function of t alone, written with jax.numpy, such as jnp.sin."
        ) from cause
    count = factor.shape[-1]
    if value.shape not in ((), (count,)):
        raise OptionError(
            f"disturbance returned shape {value.shape}, but the {role} has noise of shape "
            f"({count},). A pair of functions gives the state and the sensor one each."
        )
    return times(factor, jnp.broadcast_to(jnp.asarray(value, float_dtype()), (count,)))
