"""Special functions with a derivative in every argument, in operations that the kernel can run."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike

HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)

_FAR = 6.0
"""Past this many deviations, a normal tail comes from Laplace's continued fraction."""
_POISSON_SIZE = 1e18
_GRID = np.arange(-3.0, 6.0, 0.25)
_DISTANCES = np.exp(_GRID - np.exp(-_GRID))
_WEIGHTS = 0.25 * _DISTANCES * (1 + np.exp(-_GRID))
"""With `_DISTANCES`, a double-exponential rule for a function that decays on the half line."""


def normal_below(z: Array) -> tuple[Array, Array, Array]:
    """For a standard normal X: `log P(X < z)`, and minus the mean and the variance given that."""
    is_far = z < -_FAR
    near, x = jnp.where(is_far, 0, z), jnp.where(is_far, -z, _FAR)
    tail = 0.5 * jax.lax.erfc(jnp.where(near > 0, near, -near) * 0.5**0.5)
    mass = jnp.where(near > 0, 1 - tail, tail)
    ratio = jnp.exp(-0.5 * near * near - HALF_LOG_TAU) / mass
    second = jnp.zeros_like(x)
    for depth in range(14, 1, -1):
        second = depth / (x + second)
    first = 1 / (x + second)
    log_mass = jnp.log(jnp.where(is_far, 1 / (x + first), mass))
    return (
        log_mass - jnp.where(is_far, 0.5 * x * x + HALF_LOG_TAU, 0),
        jnp.where(is_far, x + first, ratio),
        jnp.where(is_far, first * (second - first), 1 - ratio * (ratio + near)),
    )


def stirling_error(a: Array) -> Array:
    """`log Γ(a)` less Stirling's formula. Densities made of it keep their digits for a large a."""
    small, inverse = jnp.where(a < 10, a, 1), 1 / jnp.where(a < 10, 10, a)
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - HALF_LOG_TAU
    q = inverse * inverse
    series = inverse * (1 / 12 - q * (1 / 360 - q * (1 / 1260 - q * (1 / 1680 - q / 1188))))
    return jnp.where(a < 10, direct, series)


def log_ratio(a: Array, b: Array, difference: Array) -> Array:
    """`log(a / b)` for positive numbers, given `a - b` too."""
    is_near = jnp.abs(difference) < 0.5 * b
    close = jnp.log1p(jnp.where(is_near, difference, 0) / b)
    return jnp.where(is_near, close, jnp.log(a) - jnp.log(b))


def half_deviance(count: Array, mean: Array, size: Array | None) -> Array:
    """`log p(count | count) - log p(count | mean)`, for a mean above zero.

    p is the negative binomial distribution of that `size`, or Poisson's if it is None.
    """
    gap, some = count - mean, jnp.where(count > 0, count, mean)
    if size is None:
        return count * log_ratio(some, mean, some - mean) - gap
    apart = (some - mean) / (some + size) * (size / (mean + size))
    own = count * log_ratio(some / (some + size), mean / (mean + size), apart)
    return own - size * log_ratio(count + size, mean + size, gap)


def log_count_mass(count: Array, mean: Array, size: Array | None) -> Array:
    """`log p(count | mean)`, after C. Loader, "Fast and accurate computation of binomial
    probabilities", 2000."""
    some = jnp.where(count > 0, count, 1)
    peak = -stirling_error(some) - 0.5 * jnp.log(some) - HALF_LOG_TAU
    if size is not None:
        peak += stirling_error(some + size) - stirling_error(size) - 0.5 * jnp.log1p(some / size)
    return jnp.where(count > 0, peak, 0) - half_deviance(count, mean, size)


def log_count_tail(count: Array, mean: Array, size: Array | None, upper: ArrayLike) -> Array:
    """`log P(Y ≥ count)` where `upper` holds, and otherwise `log P(Y < count)`, for `count > 0`.

    With `q = mean / (mean + size)`, the first is the integral of the beta density of `count` and
    `size` up to q, and the second is the rest. The side without the peak is integrated, in the
    logarithm of the distance to its end.
    """
    other = jnp.asarray(_POISSON_SIZE, mean.dtype) if size is None else size
    downward = mean < count
    a, b = jnp.where(downward, count, other), jnp.where(downward, other, count)
    odds = jnp.where(downward, mean, other) / jnp.where(downward, other, mean)
    length = 1 / (jnp.abs(a - b * odds) + jnp.sqrt(b * odds) * jnp.sqrt(1 + odds))
    each = lambda array: array[..., None]
    length = jax.lax.stop_gradient(length)
    v = each(length) * _DISTANCES.astype(length.dtype)
    falls = each(b - 1) * jnp.log1p(-each(odds) * jnp.expm1(-v)) - each(a) * v
    integral = (1 + odds) * length * (jnp.exp(falls) @ _WEIGHTS.astype(length.dtype))
    direct = log_count_mass(count, mean, size) + jnp.log(count * integral)
    is_direct = downward == upper
    return jnp.where(is_direct, direct, jnp.log1p(-jnp.exp(jnp.where(is_direct, -1, direct))))


def bisect(
    holds: Callable[[Array], Array], low: Array, high: Array, steps: int | Array
) -> tuple[Array, Array]:
    """A narrow bracket of the point up to which a condition holds."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        fine = holds(middle)
        return jnp.where(fine, middle, bracket[0]), jnp.where(fine, bracket[1], middle)

    return jax.lax.fori_loop(0, steps, halve, (low, high))
