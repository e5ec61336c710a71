"""The stages of a fit's search, from its starting points to a verified optimum."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import optax
from jaxtyping import Float

from ...common.arrays import replace_fields
from ..problem.experiments import count_observations
from ..problem.objective import Objective, Problem
from ..problem.parameter_vector import Space
from .convergence import Optimum, check_cheaply, refine, steps_per_round
from .coroutines import Descent, Point, Required, side_by_side
from .evaluation import Evaluator
from .growing_horizon import approach
from .lbfgs import follow
from .multistart import move_start
from .scaling import rescale
from .trust_region import descend

if TYPE_CHECKING:
    from tqdm import tqdm

MOST_ASSESSED = 200
"""The fitted numbers up to which work on each single one is done by default."""
SECOND_STEPS = 200
_SMALL_FIT = 2000
"""Observations up to which a second descent costs too little to matter."""


def deserves_second_descent(space: Space, observations: int, steps: int) -> bool:
    is_small = 4 * space.size <= observations <= _SMALL_FIT
    return is_small and space.size <= MOST_ASSESSED and steps >= SECOND_STEPS


@dataclasses.dataclass
class Optimization:
    """One fit's search, and what it has met on the way."""

    problem: Problem
    evaluator: Evaluator
    optimizer: optax.GradientTransformation | None
    max_steps: int
    with_hessian: bool
    bar: "tqdm"
    space: Space = dataclasses.field(init=False)
    moved: list[tuple[Point, Point]] = dataclasses.field(default_factory=list)
    """Each start at which the filter failed, with the point that replaced it."""
    descents: list[Descent] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.space = self.problem.objective.space

    @property
    def objective(self) -> Objective:
        return replace_fields(self.problem.objective, space=self.space)

    def begin(self, origins: Float[np.ndarray, "starts free"]) -> list[Point]:
        """The starts, of which those that fail have been moved where that is possible."""
        points = self.evaluator.evaluate(Required(origins), self.bar)
        if self.max_steps == 0:
            # The caller asks about these very values.
            return points
        if all(point.failed for point in points):
            self._move(points, [0], None)
        best = min(points, key=lambda point: point.cost)
        if not best.failed:
            self._move(points, [i for i, point in enumerate(points) if point.failed], best)
        return points

    def run(self, points: list[Point]) -> Optimum:
        self._rescale(next(point for point in points if not point.failed))
        self.descents = self._descend(points)
        best = min(self.descents, key=lambda descent: descent.point.cost)
        if len(best.costs) >= steps_per_round(self.max_steps):
            best = self._with_scoring(best)
        optimum = self._judge(best)
        curvature = optimum.curvature
        is_sound = optimum.converged and (curvature is None or curvature.is_positive.all())
        if is_sound or len(optimum.costs) >= self.max_steps:
            return optimum
        # A parameter may have had no effect at the start, and so have shown no scale there.
        is_rescaled, best = self._rescale(optimum.point), Descent(optimum.point, optimum.costs)
        scored = self._with_scoring(best)
        return self._judge(scored) if is_rescaled or scored is not best else optimum

    def _with_scoring(self, descent: Descent) -> Descent:
        """Go on by scoring, if that was put off for its cost. Otherwise, the same descent."""
        steps = steps_per_round(self.max_steps - len(descent.costs))
        if self.optimizer is not None or not steps or not self.evaluator.add_information():
            return descent
        (point,) = self.evaluator.evaluate([descent.point.z], self.bar)
        if point.failed:
            return descent
        point, costs = self.evaluator.run(descend(point, self.space, steps), self.bar)
        return Descent(point, descent.costs + costs)

    def _move(self, points: list[Point], failed: list[int], working: Point | None) -> None:
        searches = side_by_side(move_start(points[i], self.space, working) for i in failed)
        for index, point in zip(failed, self.evaluator.run(searches, self.bar), strict=True):
            if not point.failed:
                self.moved.append((points[index], point))
                points[index] = point

    def _rescale(self, point: Point) -> bool:
        """Whether any entry got a new unit."""
        before = self.space
        if before.size <= MOST_ASSESSED and not before.has_network:
            self.space = self.evaluator.probe(rescale(point, before), self.bar)
        return self.space is not before

    def _descend(self, points: list[Point]) -> list[Descent]:
        """Where each start leads."""
        evaluator, space, bar, steps = self.evaluator, self.space, self.bar, self.max_steps
        if self.optimizer is not None:
            searches = [follow(point, self.objective, steps, self.optimizer) for point in points]
            return evaluator.run(side_by_side(searches), bar)
        steps = steps_per_round(steps) if self.with_hessian else steps
        descents = evaluator.run(side_by_side(descend(each, space, steps) for each in points), bar)
        observations = count_observations(self.problem.experiments)
        if len(points) == 1 and deserves_second_descent(space, observations, steps):
            (point,) = evaluator.evaluate([approach(evaluator, space, points[0].z, bar)], bar)
            second = evaluator.run(descend(point, space, SECOND_STEPS), bar)
            if second.point.cost < descents[0].point.cost - 10 * second.point.tolerance:
                return [second]
        return descents

    def _judge(self, descent: Descent) -> Optimum:
        if not self.with_hessian:
            return self.evaluator.run(check_cheaply(descent, self.space), self.bar)
        # Another optimizer's answer is judged, but left as it is.
        steps = self.max_steps if self.optimizer is None else 0
        return self.evaluator.run(refine(descent, self.space, steps), self.bar)
