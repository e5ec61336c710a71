"""From where a descent stopped to a verified optimum.

A logarithmic scale flattens the cost near a bound, so a zero gradient proves little. Each loose
parameter is scanned across its range, and each direction without curvature is tried.
"""

import math
from typing import NamedTuple

import numpy as np

from ...common.arrays import float_dtype
from ..problem.parameter_vector import Space, Vector
from .coroutines import Descent, Point, Required, Search, side_by_side, visit
from .hessian import Curvature, gain_along_gradient, measure
from .lbfgs import lbfgs
from .trust_region import descend, gain_in_reach

_ROUNDS = 12
_LOOSE = 0.1
"""A curvature, on a logarithmic scale, below which a parameter may be on a plateau."""


class Plateau(NamedTuple):
    """A parameter that can go to an end of its range at no cost."""

    side: int
    """-1 for the lower end, 1 for the upper, and 0 for either."""
    onset: float
    """The `z` at which it starts to matter."""


class Optimum(NamedTuple):
    point: Point
    costs: list[float]
    expected_gain: float
    """What more there seems to be to gain. NaN if the filter fails right beside the point."""
    curvature: Curvature | None = None
    plateaus: dict[int, Plateau] = {}

    @property
    def converged(self) -> bool:
        return self.expected_gain <= self.point.tolerance


def check_cheaply(descent: Descent, space: Space) -> Search[Optimum]:
    """Judge the end of a descent without the Hessian."""
    point = descent.point
    gain = yield from gain_along_gradient(point, space.sizes(point.z))
    if point.root is not None:
        reachable = gain_in_reach(point, space)
        gain = reachable if math.isinf(gain) else max(gain, reachable)
    return Optimum(*descent, gain)


def steps_per_round(steps: int) -> int:
    """The steps after which a slow descent is helped along with the Hessian."""
    return min(steps, max(200, steps // 5))


def refine(descent: Descent, space: Space, steps: int) -> Search[Optimum]:
    """Judge the end of a descent, and improve on it while it has taken fewer than `steps`."""
    point, costs = descent.point, list(descent.costs)
    for rounds_left in reversed(range(_ROUNDS)):
        if len(costs) < steps:
            point = yield from _onto_plateaus(point, space)
        optimum, better = yield from _examine(point, costs, space)
        curvature = optimum.curvature
        if curvature is not None and len(costs) >= steps > 0 and not curvature.is_positive.all():
            # A descent that was cut short in a level valley has not shown it to be level.
            return optimum._replace(expected_gain=math.inf)
        if (curvature is None and better is None) or len(costs) >= steps or not rounds_left:
            return optimum
        allowed = min(steps - len(costs), steps_per_round(steps))
        if better is not None:
            point, more = yield from descend(better, space, allowed - 1)
            costs += [better.cost, *more]
            continue
        assert curvature is not None
        if not optimum.converged:
            # Where scoring has nothing more to offer, the Hessian's other terms may.
            scores = point.root is not None and gain_in_reach(point, space) > point.tolerance
            method = descend if scores else lbfgs
            point, more = yield from method(point, space, allowed, curvature.metric)
            costs += more
        point = yield from _polish(point, curvature)
        before, after = (_newton_gain(each, curvature) for each in (optimum.point, point))
        if optimum.converged:
            # The verdict on a weak axis depends on how near the optimum the Hessian was taken.
            if before < 1e-6 and curvature.is_positive.all() or after >= 0.01 * before:
                return optimum._replace(point=point)
        elif optimum.point.cost - point.cost <= point.rounding and after >= 0.5 * before:
            return optimum
    raise AssertionError("The last round returns.")


def _onto_plateaus(point: Point, space: Space) -> Search[Point]:
    """An equally good point, at which each entry that the data let go to an end has gone there.

    Near a blow-up, a rate that is all but zero still matters when it moves alone, though the least
    change of the others makes up for it. A scan of that one entry would miss its plateau.
    """
    least_angle, ceiling = (
        float(np.finfo(float_dtype()).eps) ** 0.55,
        point.cost + point.tolerance / 2,
    )
    for index in np.flatnonzero(space.is_constrained).tolist():
        if point.root is None:
            break
        sizes = space.extents(point.z)
        scaled = point.root * sizes
        lengths = np.linalg.norm(scaled, axis=0)
        column, is_other = scaled[:, index], (np.arange(space.size) != index) & (lengths > 0.01)
        others, count = scaled[:, is_other], int(is_other.sum())
        if lengths[index] <= 0.01 or not count:
            continue
        # Least squares, with a penalty on the others' moves, which must be small.
        damped, target = np.vstack([others, np.eye(count)]), np.pad(column, (0, count))
        offset = np.linalg.lstsq(damped, target)[0]
        if np.sum((damped @ offset - target) ** 2) > 4 * point.tolerance:
            continue
        others = others / lengths[is_other]
        left = column - others @ np.linalg.lstsq(others, column)[0]
        if np.linalg.norm(left) < least_angle * lengths[index]:
            # On an exact ridge no end of the range is special.
            continue
        for side in (-1, 1):
            z = point.z.copy()
            z[is_other] -= side * offset * sizes[is_other]
            z[index] += side * math.log(1000 * lengths[index])
            trial = yield from visit(z)
            if trial.cost < point.cost + 1:
                trial = (yield from descend(trial, space, 10, held=index)).point
            if trial.cost <= ceiling:
                point = trial
                break
    return point


def _examine(
    point: Point, costs: list[float], space: Space
) -> Search[tuple[Optimum, Point | None]]:
    """The verdict on a point, and a clearly better one if that turns up."""
    held, curvature = np.zeros(space.size, bool), None
    if point.root is not None:
        diagonal = np.sum(point.root**2, axis=0)
    elif (curvature := (yield from measure(point, space, held))) is not None:
        diagonal = curvature.diagonal
    else:
        diagonal = np.full(space.size, np.inf)
    loose = np.flatnonzero(space.is_constrained & (np.abs(diagonal) < _LOOSE)).tolist()
    scans = yield from side_by_side(_scan(point, space, i, side) for i in loose for side in (-1, 1))
    plateaus = {}
    for index, down, up in zip(loose, scans[::2], scans[1::2], strict=True):
        if (plateau := _plateau(point, index, down, up)) is not None:
            plateaus[index], held[index] = plateau, True
    if plateaus or point.root is not None:
        curvature = yield from measure(point, space, held)
    weak = np.diag(space.sizes(point.z)) if curvature is None else curvature.doubtful.T
    tries = yield [point.z + length * axis for axis in weak for length in (-1, -0.1, 0.1, 1)]
    best = min([point, *tries, *(each for scan in scans for each in scan)], key=lambda p: p.cost)
    gain = point.cost - best.cost
    expected = math.nan if curvature is None else max(gain, curvature.expected_gain(point.gradient))
    optimum = Optimum(point, costs, expected, curvature, plateaus)
    return optimum, best if gain > point.tolerance else None


def _scan(point: Point, space: Space, index: int, side: int) -> Search[list[Point]]:
    """Move one entry until the cost rises, or is level well past both here and its start."""
    span = max(4.5, side * (space.start[index] - point.z[index]) + 4.5)
    points, z, distance = [point], point.z, 0.0
    while points[-1].cost <= point.cost + 1 and distance < span + 60:
        steepness = [abs(each.gradient[index]) for each in points[-2:]]
        if distance >= span and steepness[-1] <= 1.5 * steepness[0]:
            break
        distance += 1.5
        z = z.copy()
        z[index] = point.z[index] + side * distance
        # While the cost is level, the verdict hangs on the next point.
        is_level = points[-1].cost <= point.cost + point.tolerance
        points += yield Required([z]) if is_level else [z]
    return points[1:]


def _plateau(point: Point, index: int, down: list[Point], up: list[Point]) -> Plateau | None:
    is_level = lambda each: each.cost <= point.cost + point.tolerance
    falls, climbs = all(map(is_level, down)), all(map(is_level, up))
    if not (falls or climbs):
        return None
    inward = [] if falls and climbs else up if falls else down
    near = [each for each in inward if each.cost <= point.cost + 0.05]
    return Plateau(climbs - falls, float([point, *near][-1].z[index]))


def _polish(point: Point, curvature: Curvature) -> Search[Point]:
    """Newton's steps, judged by the gradient, since their gain is lost in the cost's noise."""
    for _ in range(5):
        gain = _newton_gain(point, curvature)
        if not 1e-14 < gain < 1:
            break
        trial = yield from visit(point.z + _newton_step(point, curvature))
        is_worse = trial.cost > point.cost + max(0.01 * point.tolerance, point.rounding)
        if is_worse or _newton_gain(trial, curvature) > 0.5 * gain:
            break
        point = trial
    return point


def _newton_step(point: Point, curvature: Curvature) -> Vector:
    return -curvature.root @ (point.gradient @ curvature.root)


def _newton_gain(point: Point, curvature: Curvature) -> float:
    return float(-point.gradient @ _newton_step(point, curvature) / 2)
