"""How long a cell may be, given that all of its noise is applied at its middle.

Each test returns the cell's length as a multiple of the length that it allows. The tests probe
the model one standard deviation from the state, and never see the noise that is about to be drawn:
rejecting a cell for its noise would cut the tails off the law of the path. Each compares a
component with its own noise, so none depends on units.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..common.types import Scalar, Time
from ..engine.tracing.linear_solve import factorized
from ..models.model import Factor
from ..solvers.platen import neighbours, times
from .sde import Joint

# Rate times length. A variance is then out by at most the square of this over six.
_TOLERANCE = 0.1
# Noise that vanishes at a boundary would ask for cells without end.
_FINEST = 2.0**-12
# A long cell over the time left to the next stop. A variance is out by its square over twelve.
_GRADING = 0.2
_NONLINEARITY, _JACOBIAN_CHANGE, _GROWTH = 0.05, 0.2, 0.5
_POWER_ITERATIONS, _COUNTED_ITERATIONS = 12, 4

Drift = Callable[[Time, Joint], Joint]
Diffusion = Callable[[Time, Joint], Factor]


class Cell(NamedTuple):
    """A stretch of time whose noise is applied at once."""

    length: Time
    span: Time
    """The length of the interval between the two stops around it."""


def row_variances(factor: Factor) -> Joint:
    return factor**2 if factor.ndim == 1 else (factor**2).sum(axis=-1)


def drift_excess(drift: Callable[[Joint], Joint], z: Joint, variances: Joint, cell: Cell) -> Scalar:
    """The test that the drift hardly reshapes the noise during the cell."""
    length, span = cell
    spread = jnp.sqrt(variances * length)
    here, moves = drift(z), jnp.diag(spread)
    ahead, behind = (length * (jax.vmap(drift)(z + way * moves) - here) for way in (1, -1))
    response = (ahead**2 + behind**2) / 2
    own = _ratio(jnp.diagonal(response), spread**2)
    # Noise that only passes on to another component is right once a span has a few cells.
    passed = jnp.minimum(_ratio(response.sum(axis=0), spread**2), (length / span) ** 2)
    squares = jnp.maximum(own, passed)
    if z.size > 1:
        returned = length * jnp.abs(drift(z + ahead.sum(axis=0)) - here)
        squares = jnp.maximum(squares, _ratio(jnp.where(spread > 0, returned, 0), spread))
    excess = jnp.sqrt(squares.max()) / _TOLERANCE
    return jnp.where(jnp.isfinite(excess), excess, length / (_FINEST * span))


def diffusion_excess(factor: Diffusion, t: Time, z: Joint, velocity: Joint, cell: Cell) -> Scalar:
    """The test that the factor hardly changes during a cell whose middle is at `t`."""
    excess = jnp.maximum(*_factor_changes(factor, t, z, velocity, cell.length))
    return jnp.fmin(excess, cell.length / (_FINEST * cell.span))


def stiff_excess(
    drift: Drift,
    factor: Diffusion,
    t: Time,
    z: Joint,
    signs: Float[Array, " k"],
    negligible: Joint,
    cell: Cell,
    left: Time,
) -> Scalar:
    """The tests for a cell from `t` that may be far longer than the drift's fast time constants.

    Under a linear drift with the Jacobian `J`, the noise adds the covariance
    `∫ exp(J s) B B' exp(J' s) ds` by the next stop, where `s` is the time left. Applying each
    cell's noise at its middle takes this integral by the midpoint rule. For a mode that decays, the
    rule is accurate at any rate if each cell is a small share of `s`. So cells shrink geometrically
    towards a stop, and their number grows only as the logarithm of the stiffness.

    That argument needs a drift that is nearly linear across the cell's noise, a Jacobian and a
    factor that change little during the cell, and no fast mode that grows or oscillates.

    Args:
        signs: One for each noise. They choose the direction in which the drift is probed.
        negligible: For each component, a change that is too small to matter.
        left: The time from `t` to the next stop.
    """
    h, at_start = cell.length, lambda z: drift(t, z)
    here, slope = jax.linearize(at_start, z)
    # The inverse of I - h J removes from a displacement what decays within the cell.
    damped = factorized(jnp.eye(z.size, dtype=z.dtype) - h * jax.jacfwd(at_start)(z))
    root = factor(t, z) * jnp.sqrt(h)
    displacement, advance = times(root, signs), damped(h * here)
    lasting = damped(displacement)
    size = jnp.sqrt(row_variances(root)) + jnp.abs(lasting) + negligible

    def effect(rate: Joint) -> Scalar:
        return jnp.max(jnp.abs(damped(h * rate)) / size)

    def nonlinearity(move: Joint) -> Scalar:
        return effect(at_start(z + move) - here - slope(move)) / _NONLINEARITY

    def jacobian_change(share: float) -> Scalar:
        later = jax.jvp(lambda z: drift(t + share * h, z), (z + share * advance,), (lasting,))[1]
        return effect(later - slope(lasting)) / _JACOBIAN_CHANGE

    by_drift, by_noise = _factor_changes(factor, t + h / 2, z + advance / 2, advance / h, h)
    tests = [
        h / (_GRADING * (left - h / 2)),
        *map(nonlinearity, (displacement, lasting)),
        *map(jacobian_change, (0.5, 1.0)),
        (_spectral_radius(damped, displacement, size + jnp.abs(z)) - 1) / _GROWTH,
        jnp.fmin(by_drift, h / (_FINEST * cell.span)),
        2 * by_noise,
    ]
    excess = jnp.max(jnp.stack(tests))
    return jnp.where(jnp.isnan(excess), jnp.inf, excess)


def _spectral_radius(damped: Callable[[Joint], Joint], start: Joint, size: Joint) -> Scalar:
    """That of `I + 8 h J (I - h J)^-2`, by power iteration.

    It is at most 1 if every eigenvalue of `J` is real and not positive. It passes 1.5 if `h` times
    an eigenvalue is above 0.06, or is imaginary with a modulus from 0.2 to 5. Cells grow gradually,
    so they cannot pass over that range.
    """

    def iterate(vector: Joint, _: None) -> tuple[Joint, Scalar]:
        once = damped(vector)
        vector += 8 * (damped(once) - once)
        return vector, jnp.max(jnp.abs(vector) / size)

    norms = jax.lax.scan(iterate, start, length=_POWER_ITERATIONS)[1]
    # A norm can vanish by chance, so the greatest of the earlier ones stands for them.
    growth = _ratio(norms[-1], norms[:-_COUNTED_ITERATIONS].max())
    return growth ** (1 / _COUNTED_ITERATIONS)


def _factor_changes(
    factor: Diffusion, t: Time, z: Joint, velocity: Joint, length: Time
) -> tuple[Scalar, Scalar]:
    """The change that the drift makes in the noise's variance, and that which the noise makes."""
    here = factor(t, z)
    variances = row_variances(here)
    ends = [factor(t + half, z + half * velocity) for half in (-length / 2, length / 2)]
    by_drift = jnp.maximum(*(jnp.abs(row_variances(end) - variances) for end in ends))
    nearby = jnp.concatenate(neighbours(lambda z: factor(t, z), z, jnp.sqrt(length)))
    # The higher moments feel this error most, so it counts fourfold.
    by_noise = 4 * (jax.vmap(row_variances)(nearby - here).sum(axis=0) / 2)
    worst = lambda change: _ratio(change, variances).max() / _TOLERANCE
    return worst(by_drift), worst(by_noise)


def _ratio(part: Array, whole: Array) -> Array:
    return jnp.where(part == 0, 0, part / whole)
