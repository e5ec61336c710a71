"""The curvature of the cost at an optimum.

The observed information, which is the Hessian, comes from differences of the exact gradient. Near a
blow-up, or in single precision, those fail. An ODE's expected information, which comes from its
sensitivities with no differences, then takes its place.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...common.arrays import float_dtype
from ..problem.parameter_vector import Matrix, Space, Vector
from .coroutines import Point, Required, Search

Mask = Bool[np.ndarray, " free"]
Axes = Float[np.ndarray, "free axes"]
PerAxis = Float[np.ndarray, " axes"]

_LEVEL = 1e-4
"""A curvature that counts as none: the standard error is a hundred times the parameter's size."""


class Curvature(NamedTuple):
    """The Hessian on axes that diagonalise it. Entries that were held have no part in them."""

    sizes: Vector
    axes: Axes
    """Each moves some entry by that entry's size, and none by more."""
    values: PerAxis
    noise: PerAxis
    """A curvature that the differences cannot tell from zero."""
    bias: PerAxis
    """The curvature that a bent, level ridge shows when the point is not quite on it."""
    doubtful: Axes
    """Directions in which the cost may be level, or may even fall."""
    is_expected: bool = False
    """Whether this is the expected information, and not the observed."""

    @property
    def is_positive(self) -> Bool[np.ndarray, " axes"]:
        return self.values > self.noise + self.bias

    @property
    def diagonal(self) -> Vector:
        return self.values @ np.linalg.pinv(self.axes) ** 2

    @property
    def root(self) -> Axes:
        """A factor of the covariance of `z`, over the axes of positive curvature."""
        return self.axes[:, self.is_positive] / np.sqrt(self.values[self.is_positive])

    @property
    def metric(self) -> Matrix:
        """A square matrix that whitens the Hessian, as far as that is safe."""
        columns = self.axes / np.sqrt(np.maximum(np.abs(self.values), np.maximum(self.noise, 0.1)))
        return np.pad(columns, [(0, 0), (0, len(columns) - self.values.size)])

    def expected_gain(self, gradient: Vector) -> float:
        """What Newton's step would gain."""
        slopes = gradient @ self.axes
        return float(np.sum(slopes**2 / np.maximum(np.abs(self.values), self.noise)) / 2)


def measure(point: Point, space: Space, held: Mask) -> Search[Curvature | None]:
    """The curvature at a point, or None if it cannot be had since the filter fails beside it."""
    sizes = space.extents(point.z)
    if point.root is None or held.all():
        steps = _short_step() * space.sizes(point.z) / sizes
        axes, steps = np.diag(sizes)[:, ~held], steps[~held]
        return (yield from _observed(point, sizes, axes, 0 * steps, steps))
    expected = _expected(point.root, sizes, held)
    if space.has_corners:
        return expected
    axes, guess = expected.axes, expected.values
    observed = yield from _observed(point, sizes, axes, guess, 2 * _suited(guess))
    if observed is None:
        # At the edge of a model's domain, as for a root at zero, no slope does not mean no effect.
        return expected if expected.is_positive.all() else None
    is_accurate = observed.is_positive & (observed.noise - _least() < 0.15 * observed.values)
    if is_accurate.sum() >= expected.is_positive.sum():
        return observed
    return expected._replace(doubtful=np.hstack([expected.doubtful, observed.doubtful]))


def _least() -> float:
    """The curvature that counts as none in differences, over a parameter's whole size."""
    return max(_LEVEL, 30 * float(np.finfo(float_dtype()).eps) ** 0.5)


def _short_step() -> float:
    """The share of a size at which a central difference's rounding and truncation balance."""
    return float(np.finfo(float_dtype()).eps) ** (1 / 3)


def _suited(values: PerAxis) -> PerAxis:
    """Steps that are a small part of a standard error, and a smaller part of the entries' sizes."""
    eps = float(np.finfo(float_dtype()).eps)
    return np.minimum(eps**0.125 / np.sqrt(np.abs(values) + _least()), eps**0.22)


def _expected(root: Matrix, sizes: Vector, held: Mask) -> Curvature:
    columns = np.linalg.norm(root, axis=0)
    axes = np.diag(sizes)[:, ~held]
    axes = axes @ np.linalg.svd(root @ axes)[2].T
    axes = axes / np.max(np.abs(axes) / sizes[:, None], axis=0)
    values = np.sum((root @ axes) ** 2, axis=0)
    # Along a ridge large sensitivities cancel, and leave their rounding errors.
    noise = _LEVEL + (float(np.finfo(float_dtype()).eps) ** 0.7 * columns @ np.abs(axes)) ** 2
    return Curvature(sizes, axes, values, noise, 0 * noise, axes[:, values <= noise], True)


def _observed(
    point: Point, sizes: Vector, axes: Axes, values: PerAxis, steps: PerAxis
) -> Search[Curvature | None]:
    """The Hessian in the span of `axes`, on which `values` are a first guess.

    Differences along the coordinates may lose a small eigenvalue among large ones. Unless their
    flaws are far below every eigenvalue, they are taken again along the eigenvectors, with a step
    to suit each, and the change estimates the error.
    """
    error = values
    for attempt in range(3 if values.size else 0):
        if (differences := (yield from _differences(point, axes, steps))) is None:
            return None
        hessian, flaws = differences
        turn, found = _diagonalise(hessian, axes, sizes)
        error = np.abs(found - values @ turn**2)
        bound = np.sum(np.abs(turn) * (flaws @ np.abs(turn)), axis=0)
        # A bent ridge shows a share of the greatest curvature, as large as the step's square.
        bound += 10 * np.abs(found).max() * max(steps.max(), _short_step()) ** 2
        if attempt == 0 and np.all(bound + _least() <= 0.01 * found):
            error = np.minimum(error, bound)
        axes, values = axes @ turn, found
        if np.all(error <= 0.01 * np.abs(values)):
            break
        steps = _suited(values) / 2**attempt
    noise, bias = 3 * error + _least(), 10 * (np.abs(point.gradient) / sizes) @ axes**2
    return Curvature(sizes, axes, values, noise, bias, axes[:, values <= noise + bias])


def gain_along_gradient(point: Point, sizes: Vector) -> Search[float]:
    """What the best step along the gradient would gain: a cheap stand-in for `expected_gain`."""
    axis = point.gradient * sizes**2
    if not axis.any():
        return 0.0
    axis = axis / np.max(np.abs(axis) / sizes)
    step = _short_step()
    if (differences := (yield from _differences(point, axis[:, None], np.array([step])))) is None:
        return np.inf
    hessian, _ = differences
    return float((point.gradient @ axis) ** 2 / max(hessian[0, 0], 1e-4) / 2)


def _differences(point: Point, axes: Axes, steps: PerAxis) -> Search[tuple[Matrix, Matrix] | None]:
    """The Hessian on the axes, and its flaws: what is asymmetric, or differs between the sides."""
    shortest = 16 / np.max(np.abs(axes) / point.resolution[:, None], axis=0)
    for _ in range(3):
        steps = np.maximum(steps, shortest)
        moves = (axes * steps).T
        points = yield Required([*(point.z + moves), *(point.z - moves)])
        failed = np.reshape([each.failed for each in points], (2, -1)).any(axis=0)
        if not failed.any():
            ahead, behind = np.split(np.stack([each.gradient for each in points]), 2)
            hessian = (ahead - behind) @ axes / (2 * steps[:, None])
            sides = (ahead + behind - 2 * point.gradient) @ axes / steps[:, None]
            flaws = np.abs(sides) + np.abs(hessian - hessian.T)
            # Of each pair of entries, trust more the one from the longer step.
            weights = steps[:, None] ** 2 / (steps[:, None] ** 2 + steps**2)
            return weights * hessian + (weights * hessian).T, flaws
        steps = np.where(failed, steps / 30, steps)
    return None


def _diagonalise(hessian: np.ndarray, axes: Axes, sizes: Vector) -> tuple[np.ndarray, PerAxis]:
    balance = 1 / np.sqrt(np.maximum(np.abs(np.diag(hessian)), 1.0))
    values, vectors = np.linalg.eigh(hessian * np.outer(balance, balance))
    turn = balance[:, None] * vectors
    reach = np.max(np.abs(axes @ turn) / sizes[:, None], axis=0)
    return turn / reach, values / reach**2
