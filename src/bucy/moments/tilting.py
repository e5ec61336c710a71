"""The mass and the moments of a normal distribution times the likelihood of one reading."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..common.types import Scalar
from ..models.distributions.base import Distribution
from ..models.distributions.continuous import Additive, Normal, Wrapped, certainty
from ..models.distributions.special import HALF_LOG_TAU, bisect, normal_below

Curve = Callable[[Scalar], Scalar]
"""The sensor's value, as a function of the state's distance from its mean in deviations."""

_DEPTH = 18.0
"""The quadrature reaches to where the logarithm of its integrand has fallen by this much."""
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(16)


class Tilt(NamedTuple):
    """What a reading does to z ~ N(mean, v). It becomes N(mean + v slope, v kept).

    T. P. Minka, "A family of algorithms for approximate Bayesian inference", MIT, 2001.
    """

    log_mass: Scalar
    slope: Scalar
    """The derivative of `log_mass` in the mean."""
    curvature: Scalar
    """Minus the second derivative. It is negative where an outlier widens the distribution."""
    kept: Scalar
    """`1 - v curvature`, without that difference's rounding."""


def is_additive(law: Distribution) -> bool:
    """Whether the likelihood depends only on the reading less the sensor's value."""
    return isinstance(law, Additive | Wrapped)


def tilt(
    law: Distribution, y: Scalar, square: Scalar, side: Scalar | None, curve: Curve, v: Scalar
) -> Tilt:
    """An additive distribution takes the `curve` to be straight, and reads it only at zero."""
    if not is_additive(law):
        return _by_quadrature(law, y, square, side, curve, v)
    error = y - curve(jnp.zeros_like(v))
    if isinstance(law, Additive):
        return _by_mixture(law, error, square, side, v)
    # The nearest turn serves. The others would widen the belief by periods, which mean nothing.
    assert isinstance(law, Wrapped)
    nearest = _by_mixture(Normal(), law.wrap(error), square, None, v)
    return nearest._replace(log_mass=law.log_probability(error, 0 * error, square + v, side))


def _by_mixture(
    law: Additive, error: Scalar, square: Scalar, side: Scalar | None, v: Scalar
) -> Tilt:
    is_certain = square + v == 0
    unit = jnp.where(is_certain, 1, square + v)
    unit = jax.lax.stop_gradient(unit)
    # In units of the prediction's own deviation, nothing leaves the range of float32.
    per_unit = jax.lax.rsqrt(unit)
    e, v, square = error * per_unit, v / unit, jnp.where(is_certain, 1, square / unit)
    floor = jax.lax.stop_gradient(jnp.maximum(square, float(jnp.finfo(e.dtype).eps) ** 2))
    surprise = e if side is None else jnp.where(side * e < 0, 0, e)
    log_weights, variances = law.mixture(surprise * jax.lax.rsqrt(floor), v / floor)
    noise = square * variances
    weight = jax.lax.rsqrt(v + noise)
    z, kept = e * weight, noise * weight * weight
    logs = jnp.log(weight * per_unit) - 0.5 * z * z - HALF_LOG_TAU
    pulls, shrinks = z, jnp.ones_like(z)
    if side is not None:
        log_mass, ratio, variance = normal_below(-side * z)
        logs, pulls = jnp.where(side == 0, logs, log_mass), jnp.where(side == 0, z, side * ratio)
        left = jnp.where(side == 0, 0, variance)
        shrinks, kept = 1 - left, kept + left * v * weight * weight
    log_mass, shares = _normalised(log_weights + logs)
    slope = shares @ (pulls * weight)
    scatter = shares @ (pulls * weight - slope) ** 2
    curvature = shares @ (shrinks * weight * weight) - scatter
    found = Tilt(log_mass, slope * per_unit, curvature / unit, shares @ kept + v * scatter)
    return unless(is_certain, found, certainty(error, 0 if side is None else side))


def _by_quadrature(
    law: Distribution, y: Scalar, square: Scalar, side: Scalar | None, curve: Curve, v: Scalar
) -> Tilt:
    """Gauss-Legendre quadrature on three panels, which are fitted to the integrand."""
    fixed = jax.lax.stop_gradient((law, y, square, side))
    edges = _panels(*fixed, lambda x: curve(x))
    edges = jax.lax.stop_gradient(edges)
    halves = jnp.diff(edges)[:, None] / 2
    x = (edges[:-1, None] + halves * (1 + _POINTS).astype(v.dtype)).ravel()
    log_weights = jnp.log((halves * _WEIGHTS.astype(v.dtype)).ravel()) - 0.5 * x * x - HALF_LOG_TAU
    logs = law.log_probability(y, jax.vmap(curve)(x), square, side)
    log_mass, shares = _normalised(log_weights + logs)
    mean = shares @ x
    kept, safe = shares @ (x - mean) ** 2, jnp.where(v > 0, v, 1)
    found = Tilt(log_mass, mean * jax.lax.rsqrt(safe), (1 - kept) / safe, kept)
    return unless(~(v > 0) | (log_mass == -jnp.inf), found, log_mass)


def _panels(
    law: Distribution, y: Scalar, square: Scalar, side: Scalar | None, curve: Curve
) -> Float[Array, " 4"]:
    """The integrand's two ends, its peak, and the point at which the likelihood starts to fall.

    Each is found by bisection, so the likelihood may be far narrower than the prior, far from it,
    or a step. The search uses the normal approximation to the root of the deviance.
    """
    zero = jnp.zeros_like(y)
    flag = zero if side is None else side

    def height(x: Scalar) -> tuple[Scalar, Scalar]:
        value = curve(x)
        root = law.root_deviance(y, value, square)
        fit = -0.5 * root * root
        if side is not None:
            fit = jnp.where(side == 0, fit, normal_below(-side * root)[0])
        return fit - 0.5 * x * x, value

    is_void = lambda value: (value <= 0) & ((flag > 0) | ((flag == 0) & (y > 0)))

    def survey(x: Scalar) -> tuple[Scalar, Scalar]:
        """The height, and the way up. Where the reading is impossible, the sensor must rise."""
        level, slope, value = jax.jvp(height, (x,), (zero + 1,), has_aux=True)
        return jnp.where(is_void(value), -jnp.inf, level), jnp.where(is_void(value), 1, slope)

    level, slope = survey(zero)
    way = jnp.where(slope > 0, 1, zero - 1)

    def climb(_: int, state: tuple[Scalar, Scalar, Scalar]) -> tuple[Scalar, Scalar, Scalar]:
        near, far, best = state
        middle = jnp.sqrt(near * far)
        level, slope = survey(way * middle)
        # The second test keeps to the nearest peak of a sensor that turns back.
        on = (slope * way > 0) & (level >= best - 1 - 1e-3 * jnp.abs(best))
        return jnp.where(on, middle, near), jnp.where(on, far, middle), jnp.where(on, level, best)

    near, far, _ = jax.lax.fori_loop(0, 28, climb, (zero + 1e-9, zero + 1e5, level))
    peak = way * (near + far) / 2
    least = height(peak)[0] - _DEPTH

    def is_inside(x: Scalar) -> Array:
        level, value = height(x)
        return (level > least) & ~is_void(value)

    ways = np.array([-1, 1], y.dtype)
    inside = lambda logs: jax.vmap(is_inside)(peak + ways * jnp.exp(logs))
    shortest = jnp.full(2, math.log(1e-9), y.dtype)
    low, high = peak + ways * jnp.exp(bisect(inside, shortest, 0 * shortest + 2.5, 14)[0])
    # A count of zero is certain until the sensor's value turns positive.
    knee = jnp.where(flag == 0, jnp.where(y > 0, -2.0, -0.01), -4 * flag)
    knee = bisect(lambda x: law.root_deviance(y, curve(x), square) > knee, low, high, 12)[0]
    return jnp.stack([low, jnp.minimum(peak, knee), jnp.maximum(peak, knee), high])


def _normalised(logs: Float[Array, " nodes"]) -> tuple[Scalar, Float[Array, " nodes"]]:
    """The logarithm of the sum of the exponentials, and each one's share."""
    if logs.size == 1:
        return logs[0], jnp.ones_like(logs)
    peak = jax.lax.stop_gradient(jnp.maximum(logs.max(), jnp.finfo(logs.dtype).min))
    terms = jnp.exp(logs - peak)
    total = terms.sum()
    safe = jnp.where(total == 0, 1, total)
    return jnp.where(total == 0, -jnp.inf, peak + jnp.log(safe)), terms / safe


def unless(is_idle: Array, found: Tilt, log_mass: Scalar | float) -> Tilt:
    """`found`, or where `is_idle` holds, a tilt of that mass which changes nothing."""
    idle = Tilt(log_mass, 0, 0, 1)  # type: ignore
    return Tilt(*(jnp.where(is_idle, a, b) for a, b in zip(idle, found, strict=True)))
