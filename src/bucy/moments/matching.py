"""Conditioning a Gaussian on readings of any distribution, by matching moments."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from ..common.arrays import safe_root
from ..common.types import Scalar, State
from ..models.distributions.base import Distribution
from ..models.distributions.channels import Group, by_channel
from ..models.distributions.continuous import Wrapped
from ..models.gaussian import Gaussian, gaussian_like
from .conditioning import Channels, NoiseCov, Seen, shrink
from .rule import Linearization
from .tilting import Tilt, is_additive, tilt, unless


class Readings(NamedTuple):
    """One time's readings, whose errors are independent given the state."""

    groups: list[Group]
    y: Channels
    seen: Seen
    squares: Channels
    """Of each channel's scale."""
    sides: Channels | None

    def filled(self) -> "Readings":
        """With harmless numbers where nothing is seen, so that no NaN reaches a gradient."""
        fill = lambda array: jnp.where(self.seen, array, 1)
        return self._replace(y=fill(self.y), squares=fill(self.squares))

    def log_probability(self, values: Channels) -> Scalar:
        """Given the sensor's values."""
        groups, y, seen, squares, sides = self.filled()
        each = lambda law, *arrays: law.log_probability(*arrays)
        logs = by_channel(groups, each, y, jnp.where(seen, values, 1), squares, sides)
        return jnp.where(seen, logs, 0).sum()

    def root_deviances(self, values: Channels) -> Channels:
        groups, y, seen, squares, _ = self.filled()
        each = lambda law, *arrays: law.root_deviance(*arrays)
        return jnp.where(seen, by_channel(groups, each, y, values, squares), 0)


class Sensor(NamedTuple):
    """A sensor as a Gaussian filter sees it."""

    fit: Linearization
    residual: Float[Array, "m m"] | None
    """The covariance of what the fit leaves out."""
    function: Callable[[State], Channels] | None
    """The sensor itself, unless the filter is meant to use only the fit."""


class Matched(NamedTuple):
    belief: Gaussian
    log_density: Scalar
    innovations: Channels
    """The standardised innovations of the equivalent readings."""
    errors: Channels
    """Each equivalent reading, less the value of the sensor's fit."""
    noise: NoiseCov
    """The equivalent readings' covariance."""
    log_tails: Float[Array, "m 2"] | None
    """The log probabilities of a value below each reading and above it, given the earlier ones."""


def match(belief: Gaussian, sensor: Sensor, readings: Readings, tails: bool = False) -> Matched:
    """Take in one channel after another, each time keeping the exact mean and covariance.

    This is assumed density filtering. An additive error is added to the sensor's fit. Any other
    distribution reads the sensor itself, along the line in which the channel moves the mean.

    The *equivalent* readings are normal ones of the fit that would give the same belief. An outlier
    may widen the belief, as no normal reading does. Its equivalent only moves the mean.
    """
    groups, y, seen, squares, sides = readings.filled()
    n, m = belief.mean.size, y.size
    values, rows = (
        jnp.where(seen, sensor.fit.value, 1),
        jnp.where(seen[:, None], sensor.fit.slope, 0),
    )
    cov, residual = belief.cov, sensor.residual
    if residual is not None:
        # What the fit leaves out is carried as further states, since the channels share it.
        adds = [is_additive(law) or sensor.function is None for law, _ in groups]
        used = seen & np.repeat(adds, [part.stop - part.start for _, part in groups])
        residual = jnp.where(jnp.outer(used, used), residual, 0)
        cov, rows = block_diag(cov, residual), jnp.hstack([rows, jnp.eye(m, dtype=rows.dtype)])

    def absorb(
        law: Distribution, carry: tuple[Array, Array], channel: tuple
    ) -> tuple[tuple, tuple]:
        (shift, cov), (index, row, value, y, is_seen, square, side) = carry, channel
        cross = cov @ row
        v, moved = row @ cross, row @ shift
        v = jnp.where(v < 0, 0, v)

        def curve(x: Scalar) -> Scalar:
            if is_additive(law) or sensor.function is None:
                return value + moved + (0 if is_additive(law) else x * safe_root(v))
            line = cross[:n] * jnp.where(v > 0, jax.lax.rsqrt(jnp.where(v > 0, v, 1)), 0)
            state = belief.mean + shift[:n] + x * line
            # A sensor need not be defined where it is not read.
            state = jnp.where(is_seen, state, jax.lax.stop_gradient(state))
            return jnp.where(is_seen, sensor.function(state)[index], 1)

        found = unless(~is_seen, tilt(law, y, square, side, curve, v), 0.0)
        cov = shrink(cov, row, cross * found.curvature, cross, found.kept)[0]
        beside = _log_tails(law, y, square, curve, v) if tails else None
        return (shift + cross * found.slope, cov), (
            found.log_mass,
            *_equivalent(found, v, square),
            moved,
            beside,
        )

    carry, results = (jnp.zeros(len(cov), cov.dtype), cov), []
    for law, part in groups:
        channels = (np.arange(m), rows, values, y, seen, squares, sides)
        channels = jax.tree.map(lambda array, part=part: array[part], channels)
        carry, result = jax.lax.scan(lambda *both, law=law: absorb(law, *both), carry, channels)
        results.append(result)
    logs, innovations, errors, noise, moved, log_tails = jax.tree.map(
        lambda *parts: jnp.concatenate(parts), *results
    )
    return Matched(
        gaussian_like(belief.mean + carry[0][:n], carry[1][:n, :n]),
        logs.sum(),
        innovations,
        errors + moved,
        noise if residual is None else jnp.diag(noise) + residual,
        log_tails,
    )


def _equivalent(found: Tilt, v: Scalar, square: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """The standardised innovation, the innovation and the noise of the equivalent reading."""
    least = float(jnp.finfo(v.dtype).eps) ** 0.6
    scale = jnp.where(v > 0, v, jnp.where(square > 0, square, 1))
    is_weak = found.curvature * scale < least
    spread = jnp.where(is_weak, scale / least, 1 / jnp.where(is_weak, 1, found.curvature))
    noise = jnp.where(is_weak, spread - v, found.kept * spread)
    return found.slope * jnp.sqrt(spread), found.slope * spread, noise


def _log_tails(
    law: Distribution, y: Scalar, square: Scalar, curve: Callable[[Scalar], Scalar], v: Scalar
) -> Float[Array, " 2"]:
    sides = jnp.array([-1, 1], y.dtype)
    if isinstance(law, Wrapped):
        return law.log_tail(y, curve(0 * y), square + v, sides)
    return jax.vmap(lambda side: tilt(law, y, square, side, curve, v).log_mass)(sides)


def unwrapped(
    groups: list[Group], function: Callable[[State], Channels], mean: State
) -> Callable[[State], Channels]:
    """The sensor without the jump of a period that an angle may have near its value at the mean."""
    if not any(isinstance(law, Wrapped) for law, _ in groups):
        return function
    centre = function(mean)

    def near(law: Distribution, value: Array, centre: Array) -> Array:
        return centre + law.wrap(value - centre) if isinstance(law, Wrapped) else value

    return lambda x: by_channel(groups, near, function(x), centre)
