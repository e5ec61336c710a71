"""From where a descent stopped to a verified optimum.

A logarithmic scale flattens the cost near a bound, so a zero gradient proves little. Each loose
parameter is walked across its range, and each direction without curvature is tried.
"""

import math
from typing import NamedTuple

import numpy as np

from ..problem.parameter_vector import Space, Vector
from .coroutines import Point, Search, side_by_side, visit
from .hessian import Curvature, measure, promise_along_gradient
from .lbfgs import Descent, lbfgs

_ROUNDS = 12
_LOOSE = 0.1
"""A curvature, on a logarithmic scale, below which a parameter may be on a plateau."""


class Edge(NamedTuple):
    """A parameter that can go to an end of its range at no cost."""

    side: int
    """-1 for the lower end, 1 for the upper, and 0 for either."""
    knee: float
    """The `z` at which it starts to matter."""


class Optimum(NamedTuple):
    point: Point
    costs: list[float]
    promise: float
    """What more there seems to be to gain. NaN if the filter fails right beside the point."""
    curvature: Curvature | None = None
    edges: dict[int, Edge] = {}

    @property
    def converged(self) -> bool:
        return self.promise <= self.point.tolerance


def check_cheaply(descent: Descent, space: Space) -> Search[Optimum]:
    promise = yield from promise_along_gradient(descent.point, space.sizes(descent.point.z))
    return Optimum(*descent, promise)


def longest_leg(steps: int) -> int:
    """The steps after which a slow descent is helped along with the Hessian."""
    return min(steps, max(200, steps // 5))


def settle(descent: Descent, space: Space, steps: int) -> Search[Optimum]:
    """Judge the end of a descent, and improve on it while it has taken fewer than `steps`."""
    point, costs = descent.point, list(descent.costs)
    for rounds_left in reversed(range(_ROUNDS)):
        optimum, better = yield from _examine(point, costs, space)
        curvature = optimum.curvature
        if curvature is not None and len(costs) >= steps > 0 and not curvature.is_firm.all():
            # A descent that was cut short in a level valley has not shown it to be level.
            return optimum._replace(promise=math.inf)
        if curvature is None or len(costs) >= steps or not rounds_left:
            return optimum
        leg = min(steps - len(costs), longest_leg(steps))
        if better is not None:
            point, more = yield from lbfgs(better, space, leg - 1)
            costs += [better.cost, *more]
            continue
        if not optimum.converged:
            point, more = yield from lbfgs(point, space, leg, curvature.metric)
            costs += more
        point = yield from _polish(point, curvature)
        before, after = (_firm_promise(each, curvature) for each in (optimum.point, point))
        if optimum.converged:
            # The verdict on a weak axis depends on how near the optimum the Hessian was taken.
            if before < 1e-6 and curvature.is_firm.all() or after >= 0.01 * before:
                return optimum._replace(point=point)
        elif optimum.point.cost - point.cost <= point.rounding and after >= 0.5 * before:
            return optimum
    raise AssertionError("The last round returns.")


def _examine(
    point: Point, costs: list[float], space: Space
) -> Search[tuple[Optimum, Point | None]]:
    """The verdict on a point, and a clearly better one if that turns up."""
    sizes, held = space.sizes(point.z), np.zeros(space.size, bool)
    curvature = yield from measure(point, sizes, held)
    if curvature is None:
        return Optimum(point, costs, math.nan), None
    loose = np.flatnonzero(space.is_constrained & (np.abs(curvature.diagonal) < _LOOSE)).tolist()
    walks = yield from side_by_side(_walk(point, space, i, side) for i in loose for side in (-1, 1))
    edges = {}
    for index, down, up in zip(loose, walks[::2], walks[1::2], strict=True):
        if (edge := _edge(point, index, down, up)) is not None:
            edges[index], held[index] = edge, True
    if edges:
        curvature = yield from measure(point, sizes, held)
        if curvature is None:
            return Optimum(point, costs, math.nan), None
    weak = curvature.axes[:, ~curvature.is_firm].T
    tries = yield [point.z + length * axis for axis in weak for length in (-1, -0.1, 0.1, 1)]
    best = min([point, *tries, *(each for walk in walks for each in walk)], key=lambda p: p.cost)
    gain = point.cost - best.cost
    promise = max(gain, curvature.promise(point.gradient))
    return Optimum(
        point, costs, promise, curvature, edges
    ), best if gain > point.tolerance else None


def _walk(point: Point, space: Space, index: int, side: int) -> Search[list[Point]]:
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
        points.append((yield from visit(z)))
    return points[1:]


def _edge(point: Point, index: int, down: list[Point], up: list[Point]) -> Edge | None:
    is_level = lambda each: each.cost <= point.cost + point.tolerance
    falls, climbs = all(map(is_level, down)), all(map(is_level, up))
    if not (falls or climbs):
        return None
    inward = [] if falls and climbs else up if falls else down
    near = [each for each in inward if each.cost <= point.cost + 0.05]
    return Edge(climbs - falls, float([point, *near][-1].z[index]))


def _polish(point: Point, curvature: Curvature) -> Search[Point]:
    """Newton's steps, judged by the gradient, since their gain is lost in the cost's noise."""
    for _ in range(5):
        promise = _firm_promise(point, curvature)
        if not 1e-14 < promise < 1:
            break
        trial = yield from visit(point.z + _newton_step(point, curvature))
        is_worse = trial.cost > point.cost + max(0.01 * point.tolerance, point.rounding)
        if is_worse or _firm_promise(trial, curvature) > 0.5 * promise:
            break
        point = trial
    return point


def _newton_step(point: Point, curvature: Curvature) -> Vector:
    return -curvature.root @ (point.gradient @ curvature.root)


def _firm_promise(point: Point, curvature: Curvature) -> float:
    return float(-point.gradient @ _newton_step(point, curvature) / 2)
