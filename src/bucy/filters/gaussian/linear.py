"""The equations of the Gaussian filters, for the exact transition of a linear model."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from ...common.arrays import float_dtype
from ...common.types import Input, Scalar, State, Time
from ...driver.beliefs import PointMass
from ...driver.observation import Observation
from ...models.gaussian import Gaussian, gaussian_like
from ...models.model import Model, as_matrix, square
from ...moments.conditioning import NoiseCov, condition
from ...moments.linear_form import (
    Equation,
    Gain,
    LinearDynamics,
    SettledGain,
    equation_of,
    has_constant_slope,
    is_constant,
)
from ...moments.rule import Linearization
from ...solvers.automatic import Automatic
from ..base import AbstractFilter

_MOST_FOR_A_MEAN = 32
"""A transition is dense, so with more states a sparse solver carries a mean alone faster."""


def may_be_exact(flt: AbstractFilter, model: Model, n_inputs: int) -> bool:
    """Whether the user has asked for no steps, and the model has nothing to stop at."""
    is_free = isinstance(flt.solver, Automatic) and flt.dt is None and flt.max_dt is None
    return is_free and not model.has_switches(n_inputs)


def of_law(model: Model, n_inputs: int) -> LinearDynamics:
    """For a belief that is the Gaussian law of the model's state."""
    n = model.sizes(n_inputs)[0]

    def reading(t: Time, x: State, u: Input, exposure: Scalar) -> tuple[Array, NoiseCov]:
        return model.sensor_at(t, x, u), square(model.noise_at(t, x, u)) * (1 / exposure)

    def settled() -> SettledGain | None:
        is_fixed = has_constant_slope(model.sensor_at, n, n_inputs)
        return (
            _settled(reading, n) if is_fixed and is_constant(model.noise_at, n, n_inputs) else None
        )

    move = lambda law, motions, _: motions[0].of(law)
    return LinearDynamics([equation_of(model, n_inputs)], move, settled)


def with_integral(dynamics: LinearDynamics, model: Model, m: int) -> LinearDynamics:
    """The same for the state followed by the integrals of the `m` channels."""
    drift, noise, n = dynamics.equations[0]

    def joint_drift(t: Time, z: State, u: Input) -> State:
        return jnp.concatenate([drift(t, z[:n], u), model.sensor_at(t, z[:n], u)])

    def joint_noise(t: Time, z: State, u: Input) -> Array:
        parts = cast(Array, noise and noise(t, z[:n], u)), square(model.noise_at(t, z[:n], u))
        if all(part.ndim == 1 for part in parts):
            return jnp.concatenate(parts)
        return block_diag(*map(as_matrix, parts))

    reading = lambda t, z, u, exposure: (z[n:] * (1 / exposure), jnp.zeros(m, z.dtype))
    equation = Equation(joint_drift, joint_noise, n + m)
    return LinearDynamics([equation], dynamics.move, lambda: _settled(reading, n))


def is_linear_ode(flt: AbstractFilter, n_inputs: int) -> bool:
    """Whether the filter's mean alone is best carried by the exact transition."""
    if (dynamics := flt.linear_dynamics(n_inputs)) is None:
        return False
    drift, _, n = dynamics.equations[0]
    return n <= _MOST_FOR_A_MEAN and has_constant_slope(drift, n, n_inputs)


def of_point(flt: AbstractFilter, n_inputs: int) -> LinearDynamics:
    """For a filter whose belief is a `PointMass`."""
    point = (jax.ShapeDtypeStruct(shape, float_dtype()) for shape in ((), (n_inputs,)))
    size = jax.eval_shape(lambda t, u: flt.initial(t, u), *point).mean.size
    drift = lambda t, x, u: flt.vector_field(t, PointMass(x), u).mean
    move = lambda point, motions, _: PointMass(motions[0].matrix @ point.mean + motions[0].shift)
    return LinearDynamics([Equation(drift, None, size)], move)


def _settled(reading: Callable[..., tuple[Array, NoiseCov]], n: int) -> SettledGain:
    """For a sensor's value and noise. An update clears all but the first `n` states."""

    def gain(law: Gaussian, u: Input, observation: Observation) -> Gain:
        (t, zeros), seen = (
            map(jnp.zeros_like, (observation.exposure, observation.y)),
            observation.seen,
        )
        at = lambda x: reading(t, x, u, observation.exposure)
        origin = jnp.zeros_like(law.mean)
        slope, noise = jax.jacfwd(at, has_aux=True)(origin)

        def absorbed(innovation: Array) -> tuple[tuple[State, Array], Scalar]:
            centred, sensor = gaussian_like(origin, law.cov), Linearization(zeros, slope)
            after, density, whitened = condition(centred, sensor, noise, innovation, seen)
            return (after.mean[:n], whitened), density

        (correction, whitening), density = jax.jacfwd(absorbed, has_aux=True)(zeros)
        has_spread = ~seen | (jnp.diagonal(whitening) > 0)
        return Gain(correction, whitening, jnp.where(has_spread.all(), density, jnp.nan))

    def update(
        t: Time, law: Gaussian, mean: State, u: Input, observation: Observation, gain: Gain
    ) -> tuple[Gaussian, Scalar]:
        value = reading(t, mean, u, observation.exposure)[0]
        innovation = jnp.where(observation.seen, observation.y - value, 0)
        whitened = gain.whitening @ innovation
        mean = jnp.pad(mean[:n] + gain.correction @ innovation, (0, mean.size - n))
        return gaussian_like(mean, law.cov), gain.log_density - whitened @ whitened / 2

    return SettledGain(gain, update)
