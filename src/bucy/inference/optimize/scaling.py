"""The distance over which each parameter matters, where its own size misleads.

A search takes a parameter's size for the scale of its steps. That is far too long for the time of
a narrow peak on a calendar, and far too short for an offset that was started at 1e-10. Both show
in how well a parabola describes the cost along the parameter.
"""

import numpy as np

from ..problem.parameter_vector import Space, Vector
from .coroutines import Point, Search, side_by_side

_PROBE = 0.01
"""The share of its size over which the cost of a well-scaled parameter is a parabola."""


def rescale(point: Point, space: Space) -> Search[Space]:
    """The space with new units for the entries that need them, or the same object if none does."""
    sizes, units = space.sizes(point.z), {}
    # Unequal signs and lengths keep the probe off a ridge of a sum or a product.
    everything = np.random.default_rng(0).uniform(0.5, 1, space.size) * sizes
    everything[1::2] *= -1
    if not (yield from _is_parabola(point, _PROBE * everything)):
        found = yield from side_by_side(_shorter(point, axis) for axis in np.diag(sizes))
        units |= {i: factor * sizes[i] for i, factor in enumerate(found) if factor < 1}
    is_level = np.abs(point.gradient) * sizes < 10 * point.tolerance
    level = [i for i in np.flatnonzero(is_level & ~space.is_constrained).tolist() if i not in units]
    found = yield from side_by_side(_longer(point, np.diag(sizes)[i]) for i in level)
    units |= {i: factor * sizes[i] for i, factor in zip(level, found, strict=True) if factor > 1}
    return space.with_units(units, point.z) if units else space


def _shorter(point: Point, axis: Vector) -> Search[float]:
    """The factor by which a step along `axis` must shrink, or 1."""
    factor = 1.0
    while np.abs(_PROBE * factor * axis).max() > 4 * np.abs(axis * point.resolution).max():
        if (yield from _is_parabola(point, _PROBE * factor * axis)):
            # The cost bends somewhere between this probe and the last.
            return 1.0 if factor == 1 else 10 * _PROBE * factor
        factor /= 10
    return 1.0


def _longer(point: Point, axis: Vector) -> Search[float]:
    """The factor by which a step along `axis` must grow before the cost changes, or 1."""
    noticeable = max(1.0, 100 * point.rounding)

    def matters(exponent: int) -> Search[bool]:
        ends = yield [point.z + side * 10.0**exponent * axis for side in (-1, 1)]
        return any(abs(end.cost - point.cost) > noticeable for end in ends)

    low, high = 0, 1
    while not (yield from matters(high)):
        if high > 200:
            return 1.0
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if (yield from matters(middle)) else (middle, high)
    # An overflow, or the far end of a plateau, changes the cost too, and is no scale.
    step = 10.0**low * axis
    ends = yield [point.z - step, point.z + step]
    is_felt = any(1e-3 * noticeable < abs(end.cost - point.cost) < np.inf for end in ends)
    return 10.0**high if low and is_felt and all(_agrees(point, end) for end in ends) else 1.0


def _is_parabola(point: Point, step: Vector) -> Search[bool]:
    ends = yield [point.z - step, point.z + step]
    return all(_agrees(point, end) for end in ends if not end.failed)


def _agrees(point: Point, end: Point) -> bool:
    """Whether the trapezoidal rule on the two gradients gives the change of the cost."""
    slopes = np.array([point.gradient, end.gradient]) @ (end.z - point.z)
    mismatch = abs(end.cost - point.cost - slopes.mean())
    return bool(mismatch <= 0.05 * np.abs(slopes).sum() + point.tolerance)
