"""Conditioning a Gaussian on readings of any distribution, by matching moments."""

import functools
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

    def log_tails(self, values: Channels) -> Float[Array, "m 2 2"]:
        """For the two ends of the range that each reading covers, the mass below and above."""
        groups, y, _, squares, sides = self.filled()

        def one(law: Distribution, y: Scalar, value: Scalar, square: Scalar, side: Scalar) -> Array:
            return _log_tails(law, y, side, lambda end, way: law.log_tail(end, value, square, way))

        each = lambda law, *arrays: jax.vmap(functools.partial(one, law))(*arrays)
        return by_channel(groups, each, y, values, squares, sides)

    def coordinates(self, values: Channels) -> Float[Array, "m 3"]:
        """What each channel's distribution depends on."""
        return by_channel(self.groups, Distribution.coordinates, values, self.squares)

    def information(self, values: Channels) -> Float[Array, "m terms 3"]:
        """A root of each channel's Fisher information in its `coordinates`."""
        groups, y, seen, squares, sides = self.filled()

        def one(law: Distribution, y: Scalar, value: Scalar, square: Scalar, side: Scalar) -> Array:
            root = law.information(value, square)
            if sides is None or isinstance(law, Wrapped):
                return root
            row = law.censored_information(y, value, square, side)
            return jnp.where(side == 0, root, jnp.zeros_like(root).at[0].set(row))

        arrays = (y, jnp.where(seen, values, 1), squares, y if sides is None else sides)
        roots = [
            jax.vmap(functools.partial(one, law))(*(a[part] for a in arrays))
            for law, part in groups
        ]
        most = max(root.shape[1] for root in roots)
        roots = [jnp.pad(root, ((0, 0), (0, most - root.shape[1]), (0, 0))) for root in roots]
        return jnp.where(seen[:, None, None], jnp.concatenate(roots), 0)

    def corners(self, values: Channels) -> Channels:
        """The residuals whose absolute values are terms of minus the log probability."""
        groups, y, seen, squares, sides = self.filled()
        each = lambda law, *arrays: law.corner(*arrays)
        found = by_channel(groups, each, y, jnp.where(seen, values, 1), squares)
        return jnp.where(seen if sides is None else seen & (sides == 0), found, 0)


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
    log_tails: Float[Array, "m 2 2"] | None
    """As `Readings.log_tails`, for each channel's prediction from the earlier ones."""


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

        def tail(limit: Scalar, side: Scalar) -> Scalar:
            if isinstance(law, Wrapped):
                return law.log_tail(limit, value + moved, square + v, side)
            return tilt(law, limit, square, side, curve, v).log_mass

        beside = _log_tails(law, y, side, tail) if tails else None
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
    law: Distribution, y: Scalar, side: Scalar | None, tail: Callable[[Scalar, Scalar], Scalar]
) -> Float[Array, "2 2"]:
    side, ends = 0 * y if side is None else side, jnp.stack([y, y])
    if law.is_discrete:
        start = jnp.where(side > 0, jnp.floor(y) + 1, y)
        ends = jnp.stack([start - 0.5, jnp.where(side < 0, jnp.ceil(y) - 1, y) + 0.5])
    found = jax.vmap(tail)(jnp.repeat(ends, 2), jnp.array([-1, 1, -1, 1], y.dtype)).reshape(2, 2)
    is_open = jnp.stack([(side < 0) | (law.is_discrete & (ends[0] < 0)), side > 0])
    return jnp.where(is_open[:, None], np.array([[-np.inf, 0], [0, -np.inf]], y.dtype), found)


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
