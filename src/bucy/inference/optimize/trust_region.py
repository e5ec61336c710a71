"""Fisher scoring in a trust region. With known noise levels, that is the Gauss-Newton method.

Each step `s` minimises `g·s + ½ |R s|²` subject to `|s / sizes| ≤ radius`, where `g` is the
gradient of the cost and `RᵀR` the Fisher information. The radius follows the ratio of the actual
gain to the predicted one. The method needs few steps however badly the problem is scaled, as
long as the model can fit the data. L-BFGS serves where there is no information to be had.

J. Nocedal and S. J. Wright, *Numerical Optimization*, 2nd ed., Springer, 2006: algorithm 4.1 for
the radius, and section 10.3 for the step.
"""

import numpy as np

from ..problem.parameter_vector import Matrix, Space, Vector
from .coroutines import Descent, Point, Search, visit
from .lbfgs import lbfgs

WIDEST = 3.0
"""The largest radius. Further away lie stiffness and plateaus."""
LEAST_DAMPING = 1e-6
"""It keeps the rounding error of a gradient from driving a step along a level ridge."""


def descend(
    point: Point,
    space: Space,
    steps: int,
    metric: Matrix | None = None,
    held: int | None = None,
    gain: float = 1e-9,
) -> Search[Descent]:
    """Descend by scoring as far as that goes, and by L-BFGS in `metric` otherwise.

    The entry `held` stays as it is. L-BFGS then runs only in a `metric` whose row there is zero.
    """
    point, costs = yield from _scoring(point, space, steps, held, gain)
    if point.root is not None and gain_in_reach(point, space, held) <= point.tolerance:
        return Descent(point, costs)
    if held is not None and metric is None:
        return Descent(point, costs)
    point, more = yield from lbfgs(point, space, steps - len(costs), metric, gain)
    return Descent(point, costs + more)


def gain_in_reach(point: Point, space: Space, held: int | None = None) -> float:
    """What scoring expects to gain by its longest step."""
    return _Quadratic(point, space, held).step(WIDEST)[1]


class _Quadratic:
    """The model of the cost about a point, on the singular vectors of the scaled root."""

    def __init__(self, point: Point, space: Space, held: int | None):
        assert point.root is not None
        sizes = space.sizes(point.z)
        if held is not None:
            sizes[held] = 0
        _, singular, turn = np.linalg.svd(point.root * sizes)
        self.values = np.pad(singular**2, (0, sizes.size - singular.size))
        self.axes = sizes[:, None] * turn.T
        self.slopes = point.gradient @ self.axes

    def step(self, radius: float) -> tuple[Vector, float, float]:
        """The best step within the radius, its predicted gain, and its scaled length."""
        damping = max(LEAST_DAMPING, float(np.max(np.abs(self.slopes) / radius - self.values)))
        for _ in range(30):
            move = -self.slopes / (self.values + damping)
            length = float(np.linalg.norm(move))
            if not length > 1.01 * radius:
                break
            # Newton's method on 1 / length, which is almost linear in the damping.
            damping += (length / radius - 1) * length**2 / np.sum(move**2 / (self.values + damping))
        return self.axes @ move, -float(move @ (self.slopes + self.values * move / 2)), length


def _scoring(
    point: Point, space: Space, steps: int, held: int | None, gain: float
) -> Search[Descent]:
    costs: list[float] = []
    radius = 1.0
    while len(costs) < steps and point.root is not None:
        step, predicted, length = _Quadratic(point, space, held).step(radius)
        if not gain < predicted < np.inf or radius < 1e-9:
            break
        trial = yield from visit(point.z + step)
        is_small = predicted < max(0.01 * point.tolerance, point.rounding)
        if trial.root is not None and point.cost - trial.cost < predicted / 4 and not is_small:
            # In a curved valley a straight step climbs the wall. A short second one comes down.
            back, recovery, _ = _Quadratic(trial, space, held).step(length / 4)
            if trial.cost - recovery < point.cost - predicted / 4:
                corrected = yield from visit(trial.z + back)
                trial = min(trial, corrected, key=lambda each: each.cost)
        ratio = (point.cost - trial.cost) / predicted
        if ratio < 0.25:
            radius = length / 3
        elif ratio > 0.6:
            radius = min(max(radius, 2 * length), WIDEST)
        if ratio > 0:
            point = trial
            costs.append(point.cost)
        elif is_small:
            # So small a gain may be lost in the solver's own error.
            break
        if len(costs) > 10 and costs[-11] - point.cost < 0.01 * point.tolerance:
            break
    return Descent(point, costs)
