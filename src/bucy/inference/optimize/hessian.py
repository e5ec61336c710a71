"""The Hessian of the cost, from differences of its exact gradient."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...common.arrays import float_dtype
from ..problem.parameter_vector import Matrix, Vector
from .coroutines import Point, Search

Mask = Bool[np.ndarray, " free"]
Axes = Float[np.ndarray, "free axes"]
PerAxis = Float[np.ndarray, " axes"]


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

    @property
    def is_firm(self) -> Bool[np.ndarray, " axes"]:
        return self.values > self.noise + self.bias

    @property
    def is_downhill(self) -> Bool[np.ndarray, " axes"]:
        return self.values < -self.noise - self.bias

    @property
    def diagonal(self) -> Vector:
        return self.values @ np.linalg.pinv(self.axes) ** 2

    @property
    def root(self) -> Axes:
        """A factor of the covariance of `z`, over the firm axes."""
        return self.axes[:, self.is_firm] / np.sqrt(self.values[self.is_firm])

    @property
    def metric(self) -> Matrix:
        """A square matrix that whitens the Hessian, as far as that is safe."""
        columns = self.axes / np.sqrt(np.maximum(np.abs(self.values), np.maximum(self.noise, 0.1)))
        return np.pad(columns, [(0, 0), (0, len(columns) - self.values.size)])

    def promise(self, gradient: Vector) -> float:
        """What Newton's step would gain."""
        slopes = gradient @ self.axes
        return float(np.sum(slopes**2 / np.maximum(np.abs(self.values), self.noise)) / 2)


def measure(point: Point, sizes: Vector, held: Mask) -> Search[Curvature | None]:
    """The curvature at a point, or None if the filter fails right beside it.

    Differences along the coordinates lose a small eigenvalue among large ones. So they are taken
    again along the eigenvectors, with a step to suit each, and the change estimates the error.
    """
    eps = float(np.finfo(float_dtype()).eps)
    least = max(1e-4, 30 * eps**0.5)
    axes = np.diag(sizes)[:, ~held]
    values = error = np.zeros(axes.shape[1])
    steps = np.full_like(values, eps ** (1 / 3))
    for attempt in range(3 if values.size else 0):
        hessian = yield from _differences(point, axes, steps)
        if hessian is None:
            return None
        turn, found = _diagonalise(hessian, axes, sizes)
        error = np.abs(found - values @ turn**2)
        axes, values = axes @ turn, found
        if np.all(error <= 0.01 * np.abs(values)):
            break
        # A small part of a standard error, and a smaller part of the parameters' own sizes.
        steps = np.minimum(eps**0.125 / np.sqrt(np.abs(values) + least), eps**0.22) / 2**attempt
    bias = 10 * (np.abs(point.gradient) / sizes) @ axes**2
    return Curvature(sizes, axes, values, 3 * error + least, bias)


def promise_along_gradient(point: Point, sizes: Vector) -> Search[float]:
    """What the best step along the gradient would gain: a cheap stand-in for `promise`."""
    axis = point.gradient * sizes**2
    if not axis.any():
        return 0.0
    axis = axis / np.max(np.abs(axis) / sizes)
    step = float(np.finfo(float_dtype()).eps) ** (1 / 3)
    hessian = yield from _differences(point, axis[:, None], np.array([step]))
    if hessian is None:
        return np.inf
    return float((point.gradient @ axis) ** 2 / max(hessian[0, 0], 1e-4) / 2)


def _differences(point: Point, axes: Axes, steps: PerAxis) -> Search[np.ndarray | None]:
    for _ in range(3):
        moves = (axes * steps).T
        points = yield [*(point.z + moves), *(point.z - moves)]
        failed = np.reshape([each.failed for each in points], (2, -1)).any(axis=0)
        if not failed.any():
            ahead, behind = np.split(np.stack([each.gradient for each in points]), 2)
            hessian = (ahead - behind) @ axes / (2 * steps[:, None])
            # Of each pair of entries, trust more the one from the longer step.
            weights = steps[:, None] ** 2 / (steps[:, None] ** 2 + steps**2)
            return weights * hessian + (weights * hessian).T
        steps = np.where(failed, steps / 30, steps)
    return None


def _diagonalise(hessian: np.ndarray, axes: Axes, sizes: Vector) -> tuple[np.ndarray, PerAxis]:
    balance = 1 / np.sqrt(np.maximum(np.abs(np.diag(hessian)), 1.0))
    values, vectors = np.linalg.eigh(hessian * np.outer(balance, balance))
    turn = balance[:, None] * vectors
    reach = np.max(np.abs(axes @ turn) / sizes[:, None], axis=0)
    return turn / reach, values / reach**2
