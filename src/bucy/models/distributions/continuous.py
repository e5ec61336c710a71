"""Readings that are the sensor's value plus an error, or times one."""

import abc
import math
from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import polygamma
from jaxtyping import Array, Float

from ...common.arrays import float_dtype, safe_root
from ...common.types import Scalar
from .base import Distribution, Fault, as_argument
from .special import HALF_LOG_TAU, bisect, log_count_tail, normal_below, stirling_error

Nodes = Float[Array, " nodes"]

_NODES = 48
_DEPTH = 17.0
"""A mixture's nodes reach to where the logarithm of its integrand has fallen by this much."""


class Additive(Distribution):
    """The sensor's value plus the noise times an error, which is a mixture of centred normals."""

    @abc.abstractmethod
    def log_standard(self, z: Array) -> Array:
        """The error's log density."""

    @abc.abstractmethod
    def log_below(self, z: Array) -> Array:
        """The logarithm of the error's distribution function."""

    @abc.abstractmethod
    def standard_at(self, z: Array) -> Array:
        """The error's quantile at a normal score."""

    @abc.abstractmethod
    def mixture(self, z: Scalar, spread: Scalar) -> tuple[Nodes, Nodes]:
        """The log weights and the variances of the normals.

        They are placed to give the density at `z` of the error plus an independent normal one of
        the variance `spread`.
        """

    def log_density(self, y: Array, value: Array, square: Array) -> Array:
        safe = jnp.where(square == 0, 1, square)
        density = self.log_standard((y - value) * jax.lax.rsqrt(safe)) - 0.5 * jnp.log(safe)
        return jnp.where(square == 0, certainty(y - value, 0), density)

    def log_tail(self, y: Array, value: Array, square: Array, side: Array) -> Array:
        z = side * (value - y) * jax.lax.rsqrt(jnp.where(square == 0, 1, square))
        return jnp.where(square == 0, certainty(y - value, side), self.log_below(z))

    def at_score(self, z: Array, value: Array, square: Array) -> Array:
        return value + safe_root(square) * self.standard_at(z)

    def root_deviance(self, y: Array, value: Array, square: Array) -> Array:
        z = (y - value) * jax.lax.rsqrt(square)
        return jnp.sign(z) * safe_root(2 * (self.log_standard(0 * z) - self.log_standard(z)))


def certainty(error: Array, side: Array | int) -> Array:
    """The log probability of a reading that has no noise."""
    agrees = jnp.where(side == 0, error == 0, side * error <= 0)
    return jnp.where(agrees, 0, jnp.where(jnp.isnan(error), error, -jnp.inf))


class Normal(Additive):
    name = "normal"

    def log_standard(self, z: Array) -> Array:
        return -0.5 * z * z - HALF_LOG_TAU

    def log_below(self, z: Array) -> Array:
        return normal_below(z)[0]

    def standard_at(self, z: Array) -> Array:
        return z

    def mixture(self, z: Scalar, spread: Scalar) -> tuple[Nodes, Nodes]:
        return jnp.zeros(1, z.dtype), jnp.ones(1, z.dtype)

    def information(self, value: Scalar, square: Scalar) -> Float[Array, "2 3"]:
        return jnp.diag(jnp.stack([jax.lax.rsqrt(square), 0.5**0.5 / square, 0]))[:2]


class Laplace(Additive):
    """The density `exp(-|z|) / 2`: a normal whose variance is twice an exponential number."""

    name, has_corner = "laplace", True

    def corner(self, y: Array, value: Array, square: Array) -> Array:
        return (y - value) * jax.lax.rsqrt(square)

    def log_standard(self, z: Array) -> Array:
        return -jnp.sign(z) * z - math.log(2)

    def log_below(self, z: Array) -> Array:
        above = jnp.log1p(-0.5 * jnp.exp(-jnp.where(z > 0, z, 0)))
        return jnp.where(z > 0, above, z - math.log(2))

    def standard_at(self, z: Array) -> Array:
        return -jnp.sign(z) * (normal_below(-jnp.abs(z))[0] + math.log(2))

    def mixture(self, z: Scalar, spread: Scalar) -> tuple[Nodes, Nodes]:
        # The integrand's exponent is -w - z² / (4w + 2 spread). Its level set is a quadratic's.
        pull, floor = jax.lax.stop_gradient((jnp.abs(z) / 2, spread / 2))
        peak = jnp.maximum(pull, floor)
        half = ((peak - pull) * (1 + pull / jnp.where(peak > 0, peak, 1)) - _DEPTH) / 2
        larger = jnp.abs(half) + jnp.sqrt(half * half + _DEPTH * peak)
        smaller = _DEPTH * peak / larger
        below, above = jnp.where(half > 0, larger, smaller), jnp.where(half > 0, smaller, larger)
        least = jnp.clip(math.exp(-_DEPTH) * (peak + pull), math.exp(-26), math.exp(-_DEPTH))
        low = jnp.maximum(peak - floor - below, least)
        u, step = _even_nodes(jnp.log(low), jnp.log(peak - floor + above))
        return u - jnp.exp(u) + jnp.log(step), 2 * jnp.exp(u)

    def information(self, value: Scalar, square: Scalar) -> Float[Array, "2 3"]:
        return jnp.diag(jnp.stack([jax.lax.rsqrt(square), 0.5 / square, 0]))[:2]


class StudentT(Additive):
    """Student's t distribution, for readings with outliers. `noise` is its scale.

    Args:
        df: The degrees of freedom: a positive number, or the name of a parameter.
    """

    name = "StudentT"
    df: Scalar = eqx.field(converter=as_argument)

    def log_standard(self, z: Array) -> Array:
        a = self.df / 2
        peak = a * jnp.log1p(0.5 / a) - 0.5 + stirling_error(a + 0.5) - stirling_error(a)
        return peak - HALF_LOG_TAU - (a + 0.5) * jnp.log1p(z * z / self.df)

    def log_below(self, z: Array) -> Array:
        is_central = jnp.abs(z) < 1e-4
        central = 0.5 + jnp.where(is_central, z, 0) * jnp.exp(self.log_standard(0 * self.df))
        half = jnp.asarray(0.5, z.dtype)
        outside = log_count_tail(half, jnp.where(is_central, 1, z * z / 2), self.df / 2, False)
        tail = jnp.where(z > 0, jnp.log1p(-0.5 * jnp.exp(outside)), outside - math.log(2))
        return jnp.where(is_central, jnp.log(central), tail)

    def standard_at(self, z: Array) -> Array:
        target, fixed = normal_below(-jnp.abs(z))[0], jax.lax.stop_gradient(self)
        reach = jnp.full_like(target, 0.45 * math.log(jnp.finfo(target.dtype).max))
        inside = lambda u: fixed.log_below(-jnp.sinh(u)) > jax.lax.stop_gradient(target)
        t = jnp.sinh(bisect(inside, 0 * reach, reach, 18)[0])
        # Newton's steps give the last digits, and the derivatives.
        for _ in range(2):
            tail = self.log_below(-t)
            t += (tail - target) * jnp.exp(tail - self.log_standard(t))
        return jnp.sign(z) * t

    def mixture(self, z: Scalar, spread: Scalar) -> tuple[Nodes, Nodes]:
        # The precision exp(u) has a gamma distribution. An outlier draws it towards zero.
        a, pull, spread = jax.lax.stop_gradient((self.df / 2, z * z / 2, spread))
        fall = lambda depth: depth / a + jnp.sqrt(2 * depth / a) * jax.lax.rsqrt(1 + depth / a)
        shift = jnp.log1p(pull / a)
        low = -jnp.minimum(fall(_DEPTH) + shift, fall(_DEPTH + pull / (spread + 1)))
        high = jnp.log1p(_DEPTH / a + jnp.sqrt(2 * _DEPTH / a))
        variance = pull / (_DEPTH + (a + 0.5) * (1 + shift)) - spread
        high = jnp.minimum(high, -jnp.log(jnp.maximum(variance, jnp.exp(-high))))
        u, step = _even_nodes(jnp.maximum(low, 0.4 * math.log(jnp.finfo(z.dtype).tiny)), high)
        a = self.df / 2
        peak = 0.5 * jnp.log(a) - HALF_LOG_TAU - stirling_error(a)
        return peak + a * (u - jnp.expm1(u)) + jnp.log(step), jnp.exp(-u)

    def information(self, value: Scalar, square: Scalar) -> Float[Array, "3 3"]:
        # K. L. Lange, R. J. A. Little and J. M. G. Taylor, JASA 84 (1989), 881-896, appendix B.
        df = self.df
        scale = jnp.sqrt(2 * df / (df + 3))
        cross = -2 / ((df + 1) * (df + 3) * scale)
        own = (polygamma(1, df / 2) - polygamma(1, (df + 1) / 2)) / 4
        own -= (df + 5) / (2 * df * (df + 1) * (df + 3)) + cross * cross
        is_large = df > float(jnp.finfo(df.dtype).eps) ** -0.17
        own = jnp.sqrt(jnp.where(is_large, 1.5 * (1 / (df + 1)) ** 4, own))
        location = jnp.sqrt((df + 1) / (df + 3) / square)
        return jnp.array([[location, 0, 0], [0, scale / (2 * square), cross], [0, 0, own]])


def _even_nodes(low: Scalar, high: Scalar) -> tuple[Nodes, Scalar]:
    step = (high - low) / (_NODES - 1)
    return low + step * np.arange(_NODES, dtype=float_dtype()), step


class Wrapped(Distribution):
    """A normal error on a circle, for an angle or a phase. `noise` is its deviation.

    Readings that differ by whole periods are the same reading.

    Args:
        period: Such as `2 * math.pi` or 360: a positive number, or the name of a parameter.
    """

    name = "Wrapped"
    period: Scalar = eqx.field(converter=as_argument, default=2 * math.pi)

    def wrap(self, angle: Array) -> Array:
        """The same angle, within half a period of zero."""
        return angle - self.period * jnp.round(angle / self.period)

    def log_density(self, y: Array, value: Array, square: Array) -> Array:
        error = self.wrap(y - value)
        square, turns = self._turns(square)
        exponents = -turns * (error[..., None] + turns / 2) / jnp.where(square == 0, 1, square)
        others = jnp.log(jnp.where((square == 0) & (turns != 0), 0, jnp.exp(exponents)).sum(-1))
        return Normal().log_density(error, 0 * error, square[..., 0]) + others

    def log_tail(self, y: Array, value: Array, square: Array, side: Array) -> Array:
        """On the period that is centred on `value`."""
        error = (-side * self.wrap(y - value))[..., None]
        square, turns = self._turns(square)
        below = lambda end: jax.lax.erfc(-(end + turns) * jax.lax.rsqrt(2 * square)) / 2
        return jnp.log((below(error) - below(-self.period / 2)).sum(-1))

    def log_probability(self, y: Array, value: Array, square: Array, side: Array | None) -> Array:
        density = self.log_density(y, value, square)
        return density if side is None else jnp.where(side == 0, density, jnp.nan)

    def at_score(self, z: Array, value: Array, square: Array) -> Array:
        """Before it is wrapped, so that a band stays in one piece."""
        return Normal().at_score(z, value, square)

    def root_deviance(self, y: Array, value: Array, square: Array) -> Array:
        return self.wrap(y - value) * jax.lax.rsqrt(square)

    def information(self, value: Scalar, square: Scalar) -> Float[Array, "32 3"]:
        reach = jax.lax.stop_gradient(jnp.minimum(self.period / 2, 8 * jnp.sqrt(square)))
        errors = reach * ((np.arange(32, dtype=float_dtype()) + 0.5) / 16 - 1)

        def density(point: Array) -> Array:
            # The period tells only through readings of other turns, which a plan cannot foresee.
            return jax.lax.stop_gradient(self).log_density(errors, point[0], point[1])

        point = jnp.stack([0, square, 0])
        return (
            jnp.sqrt(reach / 16) * jnp.exp(density(point) / 2)[:, None] * jax.jacfwd(density)(point)
        )

    def faults(self, y: np.ndarray, side: np.ndarray) -> Iterator[Fault]:
        yield side != 0, "A Wrapped reading cannot be censored, since a circle has no sides"

    def _turns(self, square: Array) -> tuple[Array, Array]:
        # With a deviation of one period the distribution is uniform to eight digits.
        turns = self.period * np.arange(-6, 7, dtype=float_dtype())
        return jnp.minimum(square, self.period**2)[..., None], turns


class Logarithmic(Distribution):
    """The reading's logarithm is that of the sensor's value, plus an error.

    A value that is not positive counts as zero: it is below any limit, and explains no reading.
    """

    error: ClassVar[Additive]

    def log_density(self, y: Array, value: Array, square: Array) -> Array:
        density = self.error.log_density(_log(y), _log(value), square) - _log(y)
        return jnp.where((y <= 0) | (value <= 0), -jnp.inf, density)

    def log_tail(self, y: Array, value: Array, square: Array, side: Array) -> Array:
        tail = self.error.log_tail(_log(y), _log(value), square, side)
        tail = jnp.where(value <= 0, jnp.where(side < 0, 0, -jnp.inf), tail)
        return jnp.where(y <= 0, -jnp.inf, tail)

    def at_score(self, z: Array, value: Array, square: Array) -> Array:
        return jnp.where(value <= 0, 0, value) * jnp.exp(self.error.at_score(z, 0 * z, square))

    def root_deviance(self, y: Array, value: Array, square: Array) -> Array:
        value = jnp.maximum(value, jnp.finfo(value.dtype).tiny)
        return self.error.root_deviance(_log(y), _log(value), square)

    def information(self, value: Scalar, square: Scalar) -> Float[Array, "terms 3"]:
        slopes = jnp.stack([1 / jnp.where(value <= 0, 1, value), 1, 1])
        return jnp.where(value <= 0, 0, self.error.information(value, square) * slopes)

    def faults(self, y: np.ndarray, side: np.ndarray) -> Iterator[Fault]:
        remedy = "for one below a detection limit, give the limit, with censored=-1"
        yield y <= 0, f"A {self.name} reading must be positive ({remedy})"


class LogNormal(Logarithmic):
    name, error = "lognormal", Normal()


class LogLaplace(Logarithmic):
    name, error, has_corner = "loglaplace", Laplace(), True

    def corner(self, y: Array, value: Array, square: Array) -> Array:
        return self.error.corner(_log(y), _log(value), square)


def _log(value: Array) -> Array:
    return jnp.log(jnp.where(value <= 0, 1, value))
