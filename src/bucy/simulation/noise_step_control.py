"""How long a stretch of noise may be lumped into one kick.

The verdict rests on probes one standard deviation from the state, and never on the noise about
to be drawn. Rejecting a step for the noise it drew would cut the tails off the law of the path.
Each test compares a component with its own noise, so none depends on units.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..common.types import Time
from ..models.model import Factor
from ..solvers.platen import neighbours
from .sde import Joint

# Rate times length. A variance is then out by at most the square of this over six.
_TOLERANCE = 0.1
# Noise that vanishes at a boundary would ask for kicks without end.
_FINEST = 2.0**-12


def row_variances(factor: Factor) -> Joint:
    return factor**2 if factor.ndim == 1 else (factor**2).sum(axis=-1)


def drift_strain(
    drift: Callable[[Joint], Joint], z: Joint, variances: Joint, length: Time, span: Time
) -> Float[Array, ""]:
    """How much the drift reshapes noise during the stretch. Above 1, the stretch is too long."""
    spread = jnp.sqrt(variances * length)
    here, moves = drift(z), jnp.diag(spread)
    ahead, behind = (length * (jax.vmap(drift)(z + way * moves) - here) for way in (1, -1))
    response = (ahead**2 + behind**2) / 2
    own = _ratio(jnp.diagonal(response), spread**2)
    # Noise that only passes on to another component is right once a span has a few kicks.
    passed = jnp.minimum(_ratio(response.sum(axis=0), spread**2), (length / span) ** 2)
    squares = jnp.maximum(own, passed)
    if z.size > 1:
        echo = length * jnp.abs(drift(z + ahead.sum(axis=0)) - here)
        squares = jnp.maximum(squares, _ratio(jnp.where(spread > 0, echo, 0), spread))
    strain = jnp.sqrt(squares.max()) / _TOLERANCE
    return jnp.where(jnp.isfinite(strain), strain, length / (_FINEST * span))


def factor_strain(
    factor: Callable[[Time, Joint], Factor],
    t: Time,
    z: Joint,
    velocity: Joint,
    length: Time,
    span: Time,
) -> Float[Array, ""]:
    """How much the factor changes during a stretch centred on `t`, by drift and by noise."""
    here = factor(t, z)
    variances = row_variances(here)
    ends = [factor(t + half, z + half * velocity) for half in (-length / 2, length / 2)]
    drifted = jnp.maximum(*(jnp.abs(row_variances(end) - variances) for end in ends))
    nearby = jnp.concatenate(neighbours(lambda z: factor(t, z), z, jnp.sqrt(length)))
    shaken = jax.vmap(row_variances)(nearby - here).sum(axis=0) / 2
    # The higher moments feel this error most, so it counts fourfold.
    strain = _ratio(jnp.maximum(drifted, 4 * shaken), variances).max() / _TOLERANCE
    return jnp.fmin(strain, length / (_FINEST * span))


def _ratio(part: Array, whole: Array) -> Array:
    return jnp.where(part == 0, 0, part / whole)
