"""Probability masses on an evenly spaced grid, and the Fokker-Planck equation that moves them.

The differences are central and of fourth order, so they add no artificial diffusion, and serve a
state with no noise of its own. Beyond the grid the mass is zero: what leaves is lost.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from ...models.gaussian import Gaussian

Mass = Float[Array, "*points"]

_FIRST = np.array([1, -8, 0, 8, -1]) / 12
_SECOND = np.array([-1, 16, -30, 16, -1]) / 12
# The largest eigenvalues of those two stencils.
_FIRST_RADIUS, _SECOND_RADIUS = 1.373, 16 / 3
# A variance, in cells squared, below which samples of a Gaussian density misstate its moments.
_NARROW = 0.7
_RIM = 0.02
RESOLVED = 0.55
"""The `overlap` of a Gaussian whose standard deviation is 0.65 cells."""
_REACH = range(-2, 4)
"""The nodes, counted from the one below a point, among which a shift shares out its mass."""


class Lattice(NamedTuple):
    lower: Float[Array, " n"]
    spacing: Float[Array, " n"]
    shape: tuple[int, ...]

    def axes(self) -> tuple[Array, ...]:
        return tuple(
            self.lower[i] + self.spacing[i] * np.arange(count, dtype=self.lower.dtype)
            for i, count in enumerate(self.shape)
        )

    def nodes(self) -> Float[Array, "*points n"]:
        return jnp.stack(jnp.meshgrid(*self.axes(), indexing="ij"), axis=-1)

    def evaluate(self, function: Callable[[Array], Array]) -> Array:
        """A function of the state at every node. The grid's axes come first."""
        for _ in self.shape:
            function = jax.vmap(function)
        return function(self.nodes())

    def spread(self, law: Gaussian) -> Mass:
        """Masses with the law's mean and, as far as the spacing allows, its covariance."""
        mean = (law.mean - self.lower) / self.spacing
        cov = law.cov / jnp.outer(self.spacing, self.spacing)
        first = _on_line(mean[0], cov[0, 0], self.shape[0])
        if len(self.shape) == 1:
            return first
        slope = cov[0, 1] / jnp.where(cov[0, 0] > 0, cov[0, 0], 1)
        means = mean[1] + slope * (np.arange(self.shape[0], dtype=mean.dtype) - mean[0])
        given_first = lambda mean: _on_line(mean, cov[1, 1] - slope * cov[0, 1], self.shape[1])
        return first[:, None] * jax.vmap(given_first)(means)

    def shifted(self, mass: Mass, amounts: Float[Array, " n"]) -> Mass:
        """The masses of the state plus `amounts`. What passes the edge is lost."""
        for axis, cells in enumerate(amounts / self.spacing):
            mass = jnp.moveaxis(_shifted(jnp.moveaxis(mass, axis, 0), cells), 0, axis)
        return mass

    def outside(self, law: Gaussian) -> Float[Array, ""]:
        """A bound on the law's probability beyond the grid."""
        std = jnp.sqrt(jnp.maximum(jnp.diagonal(law.cov), (1e-3 * self.spacing) ** 2))
        upper = jnp.stack([axis[-1] for axis in self.axes()])
        return jnp.sum(ndtr((self.lower - law.mean) / std) + ndtr((law.mean - upper) / std))

    def moments(self, mass: Mass) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        coordinates = jnp.meshgrid(*self.axes(), indexing="ij", sparse=True)
        mean = [jnp.sum(mass * x) for x in coordinates]
        gaps = [x - centre for x, centre in zip(coordinates, mean, strict=True)]
        return jnp.stack(mean), jnp.array([[jnp.sum(mass * (a * b)) for a in gaps] for b in gaps])

    def rim(self, mass: Mass) -> Float[Array, ""]:
        """The mass in the outer fiftieth of the grid, at each side."""
        outer = np.ones(self.shape, mass.dtype)
        widths = (max(1, round(_RIM * count)) for count in self.shape)
        outer[tuple(slice(width, -width) for width in widths)] = 0
        return jnp.sum(mass * outer)

    def flow(self, mass: Mass, drift: Array, noise: Array) -> Mass:
        """The rate of change of `mass`, given the drift and the noise covariance at each node.

        `noise` has one trailing axis if it is diagonal, and two if not.
        """
        rate = jnp.zeros_like(mass)
        speeds, variances, crossed = self._in_cells(drift, noise)
        for i in range(mass.ndim):
            rate += _difference(variances[i] / 2 * mass, _SECOND, i)
            rate -= _difference(speeds[i] * mass, _FIRST, i)
        for (i, j), covariance in crossed.items():
            rate += _difference(_difference(covariance * mass, _FIRST, i), _FIRST, j)
        return rate

    def stiffness(self, drift: Array, noise: Array) -> Float[Array, ""]:
        """One over the longest step at which an explicit solver keeps `flow` stable."""
        speeds, variances, crossed = self._in_cells(drift, noise)
        decay = _SECOND_RADIUS / 2 * sum(variances)
        decay += _FIRST_RADIUS**2 * sum(map(jnp.abs, crossed.values()))
        swing = _FIRST_RADIUS * sum(map(jnp.abs, speeds))
        # Runge-Kutta methods of order three and above are stable out to -2 and to 1.7i.
        return jnp.sqrt(jnp.max((decay / 2) ** 2 + (swing / 1.7) ** 2))

    def _in_cells(
        self, drift: Array, noise: Array
    ) -> tuple[list[Array], list[Array], dict[tuple[int, int], Array]]:
        per_cell, states = 1 / self.spacing, range(len(self.shape))
        speeds = [drift[..., i] * per_cell[i] for i in states]
        if noise.ndim == drift.ndim:
            return speeds, [noise[..., i] * per_cell[i] ** 2 for i in states], {}
        entry = lambda i, j: noise[..., i, j] * (per_cell[i] * per_cell[j])
        crossed = {(i, j): entry(i, j) for i, j in itertools.combinations(states, 2)}
        return speeds, [entry(i, i) for i in states], crossed


def overlap(mass: Mass) -> Float[Array, ""]:
    """How alike neighbouring masses are, along the worst axis: 0 for a spike, near 1 if smooth.

    For a Gaussian with a standard deviation of s cells it is about exp(-1 / 4s²).
    """
    along = (jnp.moveaxis(mass, i, 0) for i in range(mass.ndim))
    return jnp.stack([jnp.sum(m[1:] * m[:-1]) for m in along]).min() / jnp.sum(mass * mass)


def _shifted(mass: Mass, cells: Float[Array, ""]) -> Mass:
    """A shift along the first axis, by Lagrange's weights, which keep five moments exactly.

    Some are negative, so a spike takes the two linear weights, which keep its mean.
    """
    whole, count = jnp.floor(cells), len(mass)
    part = cells - whole
    is_smooth = jnp.sum(mass[1:] * mass[:-1]) > RESOLVED * jnp.sum(mass * mass)
    origin = np.arange(count) - jnp.clip(whole, -2 * count, 2 * count).astype(jnp.int32)
    total = jnp.zeros_like(mass)
    for k in _REACH:
        lagrange = math.prod((part - j) / (k - j) for j in _REACH if j != k)
        weight = jnp.where(is_smooth, lagrange, {0: 1 - part, 1: part}.get(k, 0))
        rows = mass.at[origin - k].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        total += weight * rows
    return total


def _difference(values: Mass, stencil: np.ndarray, axis: int) -> Mass:
    count = values.shape[axis]
    padded = jnp.pad(values, [(2, 2) if i == axis else (0, 0) for i in range(values.ndim)])
    shifted = lambda k: jax.lax.slice_in_dim(padded, k, k + count, axis=axis)
    terms = [float(weight) * shifted(k) for k, weight in enumerate(stencil) if weight]
    return sum(terms[1:], terms[0])


def _on_line(mean: Array, variance: Array, count: int) -> Float[Array, " count"]:
    """Masses at 0, 1, 2, ...: a sampled Gaussian, or three masses with its moments if narrow."""
    index = np.arange(count, dtype=mean.dtype)
    wide = jnp.maximum(variance, _NARROW)
    sampled = jnp.exp(-((index - mean) ** 2) / (2 * wide)) / jnp.sqrt(2 * np.pi * wide)
    nearest = jnp.round(mean)
    offset, place = mean - nearest, index - nearest
    second = jnp.maximum(variance + offset**2, jnp.abs(offset))
    beside = jnp.where(jnp.abs(place) == 1, (second + place * offset) / 2, 0)
    return jnp.where(variance >= _NARROW, sampled, jnp.where(place == 0, 1 - second, beside))
