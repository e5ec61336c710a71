"""Readings that are counts, whose mean is the sensor's value."""

import abc
import math
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...common.arrays import float_dtype, safe_root
from ...common.types import Scalar
from .base import Distribution, Fault, as_argument
from .special import bisect, half_deviance, log_count_mass, log_count_tail, normal_below


class Count(Distribution):
    """A mean that is not positive counts as zero, so a solver's error about zero does no harm."""

    has_scale = False
    is_discrete = True

    @property
    @abc.abstractmethod
    def size(self) -> Scalar | None:
        """The k of the variance `mean + mean² / k`, or None where it is infinite."""

    def log_density(self, y: Array, value: Array, square: Array) -> Array:
        mass = log_count_mass(y, jnp.where(value <= 0, 1, value), self.size)
        mass = jnp.where(value <= 0, jnp.where(y == 0, 0, -jnp.inf), mass)
        return jnp.where((y < 0) | (y != jnp.floor(y)), -jnp.inf, mass)

    def log_tail(self, y: Array, value: Array, square: Array, side: Array) -> Array:
        upper = side > 0
        count = jnp.where(upper, jnp.floor(y) + 1, jnp.ceil(y))
        safe = jnp.maximum(count, 1), jnp.where(value <= 0, 1, value)
        tail = log_count_tail(*safe, self.size, upper)
        is_sure = (count <= 0) == upper
        return jnp.where((count <= 0) | (value <= 0), jnp.where(is_sure, 0, -jnp.inf), tail)

    def at_score(self, z: Array, value: Array, square: Array) -> Array:
        fixed, value = jax.lax.stop_gradient((self, value))
        tail = lambda limit, side: fixed.log_tail(limit, value, square, side)
        # The upper tail falls at least as fast as that of a gamma distribution of this scale.
        scale = 1 if fixed.size is None else 1 + jnp.abs(value) / fixed.size
        most = 2 * jnp.abs(value) + (z * z + 10) * scale
        return jnp.where(jnp.isnan(most), most, count_at_score(tail, z, most))

    def root_deviance(self, y: Array, value: Array, square: Array) -> Array:
        value = jnp.maximum(value, float(jnp.finfo(value.dtype).tiny) ** 0.4)
        return jnp.sign(y - value) * safe_root(2 * half_deviance(y, value, self.size))

    def information(self, value: Scalar, square: Scalar) -> Float[Array, "2 3"]:
        mean, size = jnp.where(value <= 0, 1, value), self.size
        variance = mean if size is None else mean + mean * (mean / size)
        own = 0 if size is None else safe_root(_size_information(mean, size))
        root = jnp.array([[jax.lax.rsqrt(variance), 0, 0], [0, 0, own]])
        return jnp.where(value <= 0, 0, root)

    def faults(self, y: np.ndarray, side: np.ndarray) -> Iterator[Fault]:
        yield y < 0, f"A {self.name} reading is a count, so it cannot be negative"
        is_whole = (side != 0) | (y == np.floor(y))
        yield ~is_whole, f"A {self.name} reading is a count, so it must be a whole number"
        yield (y == 0) & (side < 0), "A count that is censored at -1 is strictly below its limit"


class Poisson(Count):
    name = "poisson"

    @property
    def size(self) -> None:
        return None


class NegativeBinomial(Count):
    """Counts that vary more than Poisson's: about a mean h, the variance is `h + h² / dispersion`.

    Args:
        dispersion: A positive number, or the name of a parameter. It is the k of epidemiology and
            the `size` of R's `dnbinom`. As it grows, the counts become Poisson's.
    """

    name = "NegativeBinomial"
    dispersion: Scalar = eqx.field(converter=as_argument)

    @property
    def size(self) -> Scalar:
        return self.dispersion


def count_at_score(log_tail: Callable[[Array, Array], Array], z: Array, most: Array) -> Array:
    """The least count whose distribution function reaches that of the normal score `z`.

    `log_tail(limit, side)` is the log probability of a count strictly on that side of the limit.
    """
    side, target = jnp.where(z > 0, 1, -1).astype(z.dtype), normal_below(-jnp.abs(z))[0]
    is_short = lambda k: side * (log_tail(jnp.floor(k) + 0.5, side) - target) > 0
    most, target = jax.lax.stop_gradient((most, target))
    # A bracket that is a power of two wide is halved onto whole numbers.
    width = jnp.round(jnp.exp(jnp.ceil(jnp.log2(most + 2)) * math.log(2)))
    steps = jnp.round(jnp.log2(jnp.where(jnp.isfinite(width), width, 1).max())).astype(int)
    return jnp.round(bisect(is_short, -jnp.ones_like(width), width - 1, steps)[1])


def _size_information(mean: Scalar, size: Scalar) -> Scalar:
    """`ψ'(k) - E ψ'(k + Y) - mean / (k (k + mean))`, by the integral that defines ψ'."""
    u = np.arange(-22.0, 4.0, 0.4).astype(float_dtype())
    t = np.exp(u) / size
    gone = -jnp.expm1(-t)
    missed = -jnp.expm1(-size * jnp.log1p(mean / size * gone))
    share = mean / (size + mean)
    exact = 0.4 * jnp.sum(t * t * np.exp(-np.exp(u)) * missed / gone) - share / size
    is_large = size > float(jnp.finfo(size.dtype).eps) ** -0.2
    return jnp.where(is_large, 0.5 * share**2 / (size * (size + 1)), exact)
