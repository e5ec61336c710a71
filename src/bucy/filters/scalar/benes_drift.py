"""Drifts for which `σ² f' + f²` is a quadratic, and how they tilt a Gaussian law.

Such a drift is a line plus a remainder r. By Girsanov's theorem, its paths have the law of the
line's paths, weighted by `exp(R(x(t)) - R(x(0)))` and a constant, where `R' = r / σ²`.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...common.arrays import safe_root
from ...common.types import Input, Scalar, Time
from ...models.model import Model, square
from .sector_bounds import scalar_function

Form = Literal["linear", "tanh", "general"]
Points = Float[Array, " nodes"]

_PROBES = np.geomspace(0.03, 6, 12)
# A root of tanh further off than this, in its own widths, is as good as none.
_FAR = 64.0


class Weighed(NamedTuple):
    """A law that has been multiplied by a weight."""

    log_mass: Array
    mean: Array
    variance: Array
    doubt: Array
    """Above one, the quadrature has not resolved it."""


class BenesDrift(NamedTuple):
    function: Callable[[Scalar], Scalar]
    noise: Scalar
    """σ²."""
    centre: Scalar
    """The prior's mean, about which the quadratic is expanded."""
    form: Form

    @classmethod
    def of(cls, model: Model, t: Time, u: Input, form: Form) -> "BenesDrift":
        mean = model.initial_law().mean
        noise = square(model.diffusion_at(t, mean, u)).reshape(())
        return cls(scalar_function("drift", model, t, u), noise, mean[0], form)

    def potential(self, x: Scalar) -> Scalar:
        value, slope = jax.value_and_grad(self.function)(x)
        return self.noise * slope + value**2

    def quadratic(self) -> tuple[Scalar, Scalar, Scalar]:
        """The potential's coefficients in `x - centre`, highest first."""
        level = self.potential(self.centre)
        if self.form == "tanh":
            return jnp.zeros_like(level), jnp.zeros_like(level), level
        slope, curvature = jax.value_and_grad(jax.grad(self.potential))(self.centre)
        return curvature / 2, slope, level

    def line(self) -> tuple[Scalar, Scalar]:
        """The line's value at `centre`, and its slope."""
        value, slope = jax.value_and_grad(self.function)(self.centre)
        if self.form == "linear":
            return value, slope
        a, b, _ = self.quadratic()
        flat = a <= _tolerance(a) * (slope**2 + (value**2 / self.noise) ** 2)
        root = jnp.sqrt(jnp.where(flat, 1, a))
        # Only a straight drift falls that steeply throughout; any other rises in the end.
        root = jnp.where(slope < -0.999 * root, -root, root)
        return jnp.where(flat, 0, b / (2 * root)), jnp.where(flat, 0, root)

    def misfits(self, x: Scalar) -> Bool[Array, ""]:
        """Whether the potential departs from the quadratic at `x`."""
        a, b, c = self.quadratic()
        gap = x - self.centre
        terms = jnp.stack([a * gap**2, b * gap, c, -self.potential(x)])
        size = abs(terms).sum() + self.function(x) ** 2
        return abs(terms.sum()) > _tolerance(size) * size

    def probes(self, spread: Scalar) -> Points:
        """Points at which to try that, on the drift's own scale and on the prior's."""
        value, slope = jax.value_and_grad(self.function)(self.centre)
        speed = jnp.sqrt(value**2 + self.noise * abs(slope))
        length = jnp.where(speed > 0, self.noise / speed, 1)
        gaps = jnp.concatenate(
            [length * _PROBES.astype(length.dtype), spread[None], 3 * spread[None]]
        )
        return self.centre + jnp.concatenate([gaps, -gaps])

    def height(self, points: Points) -> Points:
        """R at points that lie close together in order, from a zero that the middle one fixes."""
        if self.form == "linear":
            return jnp.zeros_like(points)
        if self.form == "general":
            return self._from_middle(points)
        steepness, root = self._tanh()
        distance = steepness * (points - root)
        return jnp.logaddexp(distance, -distance)

    def rezero(self, old: Scalar, new: Scalar) -> Scalar:
        """How far that zero rises when the middle point moves."""
        if self.form != "general":
            return jnp.zeros_like(old)
        return self._rises(old + (new - old) * np.linspace(0, 1, 33, dtype=old.dtype)).sum()

    def tilt(self, means: Points, variance: Scalar, nodes: int) -> Weighed:
        """N(mean, variance) weighted by exp(R), for each of the means."""
        height, none = self.height(means), jnp.zeros_like(means)
        if self.form == "linear":
            return Weighed(height, means, none + variance, none)
        if self.form == "tanh":
            steepness, root = self._tanh()
            pull, reach = jnp.tanh(steepness * (means - root)), steepness * variance
            widened = variance + reach**2 * (1 - pull**2)
            return Weighed(height + steepness * reach / 2, means + reach * pull, widened, none)
        offsets = safe_root(variance) * standard_nodes(nodes, means.dtype)

        def one(mean: Scalar, base: Scalar) -> Weighed:
            still = jnp.zeros_like(offsets)
            law = mix(Weighed(self._from_middle(mean + offsets), offsets, still, still))
            return law._replace(log_mass=base + law.log_mass, mean=mean + law.mean)

        return jax.vmap(one)(means, height)

    def _from_middle(self, points: Points) -> Points:
        if points.size == 1:
            return jnp.zeros_like(points)
        heights = jnp.concatenate([jnp.zeros_like(points[:1]), jnp.cumsum(self._rises(points))])
        return heights - heights[points.size // 2]

    def _rises(self, points: Points) -> Array:
        """The change in R from each point to the next, by Hermite's rule of sixth order."""
        (a, b, c), (value, slope), gap = self.quadratic(), self.line(), points - self.centre
        # The condition itself gives the derivatives, so each point costs one value of the drift.
        drift, scale = jax.vmap(self.function)(points), 1 / self.noise
        first = (c + gap * (b + a * gap) - drift**2) * scale
        second = (b + 2 * a * gap - 2 * drift * first) * scale
        rest, h = drift - value - slope * gap, jnp.diff(points)
        correction = h * (second[1:] + second[:-1]) * (1 / 120) - jnp.diff(first) * (1 / 10)
        return h * ((rest[1:] + rest[:-1]) / 2 + h * correction) * scale

    def _tanh(self) -> tuple[Scalar, Scalar]:
        """k and the root, where the drift is `σ² k tanh(k (x - root))`."""
        level = self.potential(self.centre)
        steepness = safe_root(level) / self.noise
        width = 1 / jnp.where(steepness > 0, steepness, 1)

        # Solving for the root in closed form would lose every digit where tanh saturates.
        def halve(_: Array, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle = (ends[0] + ends[1]) / 2
            above = self.function(middle) > 0
            return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

        ends = jax.lax.stop_gradient((self.centre - _FAR * width, self.centre + _FAR * width))
        root = jax.lax.stop_gradient(jax.lax.fori_loop(0, 32, halve, ends)[0])
        # One Newton step finishes it, and gives it its derivative.
        value = self.function(root)
        found = 4 * value**2 < level
        return steepness, root - jnp.where(
            found, value * self.noise / jnp.where(found, level, 1), 0
        )


def standard_nodes(count: int, dtype: np.dtype) -> np.ndarray:
    """Even nodes for N(0, 1). More of them reach further, and lie closer."""
    return (8 * (count / 65) ** 0.25 * np.linspace(-1, 1, count)).astype(dtype)


def mix(parts: Weighed) -> Weighed:
    """Integrate over N(0, 1), given a law at each of the standard nodes."""
    count, dtype = parts.mean.size, parts.mean.dtype
    logs = parts.log_mass - standard_nodes(count, dtype) ** 2 / 2
    peak = jax.lax.stop_gradient(logs.max())
    weights = jnp.exp(logs - peak)
    total = weights.sum()
    weights = weights / total
    mean = weights @ parts.mean
    variance = weights @ (parts.variance + (parts.mean - mean) ** 2)
    # The trapezoidal rule's error is far below its difference from the rule on every other node.
    alternating = weights * np.cos(math.pi * np.arange(count)).astype(dtype)
    spread = safe_root(variance) + 1e3 * jnp.finfo(dtype).eps * abs(mean) + jnp.finfo(dtype).tiny
    ripple = abs(alternating.sum()) + abs(alternating @ (parts.mean - mean)) / spread
    doubt = ripple / 2e-3 + (weights[0] + weights[-1]) / 1e-6 + weights @ parts.doubt
    return Weighed(peak + jnp.log(total), mean, variance, doubt)


def _tolerance(like: Array) -> float:
    return 1e-7 if like.dtype == np.float64 else 1e-3
