"""The equations of the Gaussian filters, for the exact transition of a linear model."""

from typing import cast

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from ...common.arrays import float_dtype
from ...common.types import Input, State, Time
from ...driver.beliefs import PointMass
from ...models.model import Model, as_matrix, square
from ...moments.linear_form import (
    Equation,
    LinearDynamics,
    equation_of,
    has_constant_slope,
    is_constant,
)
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

    def settles() -> bool:
        is_fixed = has_constant_slope(model.sensor_at, n, n_inputs)
        return is_fixed and is_constant(model.noise_at, n, n_inputs)

    move = lambda law, motions, _: motions[0].of(law)
    return LinearDynamics([equation_of(model, n_inputs)], move, settles)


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

    return dynamics._replace(equations=[Equation(joint_drift, joint_noise, n + m)])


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
