"""Whether a stochastic equation is linear with constant coefficients, from its traced functions."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..common.arrays import float_dtype
from ..common.types import Input, State, Time, Vector
from ..engine.tracing.dependence import depends_on
from ..engine.tracing.polynomials.degree import Polynomial, degree_at_most
from ..models.model import Model, as_matrix, square
from .transition import LinearSystem, Motion

Function = Callable[[Time, State, Input], Array]


class Equation(NamedTuple):
    """`dx = drift dt + G dW`, for a state of the given size."""

    drift: Function
    noise: Function | None
    """`G Gᵀ`, as a diagonal or a matrix. None asks for the mean alone."""
    size: int


class LinearForm(NamedTuple):
    system: LinearSystem
    drive: Callable[[Input], Float[Array, " p"]]
    """The system's `w`, given the inputs."""
    reaches: Bool[np.ndarray, "n n"]
    """Where a transition matrix can differ from zero."""
    correlates: Bool[np.ndarray, "n n"]
    """Where a transition's noise can."""


class Gain(NamedTuple):
    """What an update makes of the innovation, given the covariance and the channels seen."""

    correction: Float[Array, "n m"]
    whitening: Float[Array, "m m"]
    log_density: Float[Array, ""]
    """That of no innovation. It is NaN if a channel is seen and has no spread."""


class SettledGain(NamedTuple):
    gain: Callable[..., Gain]
    """Given the predicted belief, the input and the observation."""
    update: Callable[..., tuple[PyTree, Float[Array, ""]]]
    """The belief and the log density, given the time, the belief after the last update, the
    predicted mean, the input, the observation and the gain. It changes only means."""


class LinearDynamics(NamedTuple):
    """How a filter predicts, should its equations prove to be linear."""

    equations: list[Equation]
    move: Callable[[PyTree, list[Motion], Time], PyTree]
    """The belief after a motion for each equation, on the way to the stop at that time."""
    settled: Callable[[], SettledGain | None] = lambda: None
    """For a belief that begins with a Gaussian, whose covariance the data cannot change."""


def equation_of(model: Model, n_inputs: int) -> Equation:
    noise = lambda t, x, u: square(model.diffusion_at(t, x, u))
    return Equation(model.drift_at, noise, model.sizes(n_inputs)[0])


def linear_form(equation: Equation, n_inputs: int, held: bool) -> LinearForm | None:
    """None unless the equation is linear in the state, with constant coefficients.

    Inputs that are `held` between their knots may be added through any function. Otherwise the
    drift must be linear in them too.
    """
    drift, noise, n = equation
    point = t, x, u = _origin(n, n_inputs)
    if depends_on(lambda t: drift(t, x, u), t) or (noise and depends_on(noise, *point)):
        return None
    joint = lambda z: drift(t, z[:n], z[n:])
    if degree_at_most(1, joint, origin := jnp.concatenate([x, u])):
        exact = Polynomial(joint, origin)
        matrix, gain = jnp.split(jax.jacfwd(exact)(origin), [n], axis=1)
        forcing = jnp.column_stack([exact(origin), gain])
        drive = lambda u: jnp.concatenate([np.ones(1, u.dtype), u])
    elif held and has_constant_slope(drift, n, n_inputs):
        matrix, forcing = _slope(drift, *point), jnp.eye(n, dtype=x.dtype)
        drive = lambda u: drift(t, x, u)
    else:
        return None
    reaches = _closure(_links(drift, *point))
    intensity = None if noise is None else noise(*point)
    sources = np.ones((n, n)) if intensity is None or intensity.ndim == 2 else np.eye(n)
    system = LinearSystem(matrix, forcing, None if intensity is None else as_matrix(intensity))
    return LinearForm(system, drive, reaches, reaches @ sources @ reaches.T > 0)


def with_tangent(
    equation_at: Callable[[Vector], Equation], z: Vector, direction: Vector
) -> Equation:
    """The equation of a state and of its derivative as `z` moves. See `split_tangent`."""
    _, noise, n = equation_at(z)

    def joint_drift(t: Time, both: State, u: Input) -> State:
        rate = lambda z, x: equation_at(z).drift(t, x, u)
        return jnp.concatenate(jax.jvp(rate, (z, both[:n]), (direction, both[n:])))

    def joint_noise(t: Time, both: State, u: Input) -> Array:
        intensity = lambda z: as_matrix(cast(Function, equation_at(z).noise)(t, both[:n], u))
        own, change = jax.jvp(intensity, (z,), (direction,))
        return jnp.block([[own, change / 2], [change / 2, jnp.zeros_like(own)]])

    return Equation(joint_drift, noise and joint_noise, 2 * n)


def split_tangent(joint: Motion) -> tuple[Motion, Motion]:
    """A motion and its derivative, from the motion of an equation `with_tangent`."""
    (matrix, shift, noise), n = joint, joint.shift.size // 2
    own, change = (None, None) if noise is None else (noise[:n, :n], noise[n:, :n] + noise[:n, n:])
    return Motion(matrix[:n, :n], shift[:n], own), Motion(matrix[n:, :n], shift[n:], change)


def has_constant_slope(function: Function, n: int, n_inputs: int) -> bool:
    """Whether it is linear in the state, with a slope that neither time nor an input changes."""
    t, x, u = _origin(n, n_inputs)
    found: list[bool] = []
    # At a traced time and input, so that no product with a known zero hides a term.
    is_linear = lambda t, u: found.append(degree_at_most(1, lambda x: function(t, x, u), x))
    jax.eval_shape(is_linear, t, u)
    return found[0] and not depends_on(lambda t, u: _slope(function, t, x, u), t, u)


def is_constant(function: Function, n: int, n_inputs: int) -> bool:
    return not depends_on(function, *_origin(n, n_inputs))


def _origin(n: int, n_inputs: int) -> tuple[Time, State, Input]:
    t, x, u = (jnp.zeros(shape, float_dtype()) for shape in ((), n, n_inputs))
    return t, x, u


def _slope(function: Function, t: Time, x: State, u: Input) -> Float[Array, "rows n"]:
    return jax.jacfwd(Polynomial(lambda x: function(t, x, u), x))(x)


def _links(drift: Function, t: Time, x: State, u: Input) -> Bool[np.ndarray, "n n"]:
    """Which states each rate may depend on."""
    links = np.zeros((x.size, x.size), bool)

    def survey(x: State, u: Input) -> None:
        series = Polynomial(lambda x: drift(t, x, u), x).about(x)
        for monomial, pattern in zip(series.monomials, series.pattern, strict=True):
            links[:, list(monomial)] |= pattern[:, None]

    jax.eval_shape(survey, x, u)
    return links


def _closure(links: Bool[np.ndarray, "n n"]) -> Bool[np.ndarray, "n n"]:
    reaches = links | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        reaches = reaches.astype(float) @ reaches > 0
    return reaches
