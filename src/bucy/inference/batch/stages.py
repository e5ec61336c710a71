"""The stages of `optimize/search.py`, for all the records of a chunk at once.

Only the descent has a form of its own. Every other stage is the coroutine that `fit` runs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...common.arrays import replace_fields
from ..optimize import growing_horizon
from ..optimize.convergence import Optimum, check_cheaply, refine, steps_per_round
from ..optimize.coroutines import Descent, Point
from ..optimize.multistart import move_start
from ..optimize.scaling import rescale
from ..optimize.search import MOST_ASSESSED, SECOND_STEPS, deserves_second_descent
from ..problem.parameter_vector import Space
from ..uncertainty.identifiability import Combination, name_combinations, on_ridges
from .descent import Descents
from .lanes import Index, Lanes, Points, Stacks


class Found(NamedTuple):
    """The search of one record that has converged."""

    optimum: Optimum
    space: Space
    descents: list[Descent]
    moved: list[tuple[Point, Point]]
    combinations: list[Combination]
    evaluations: int


class Stages:
    def __init__(self, lanes: Lanes, max_steps: int, with_hessian: bool):
        self.lanes, self.max_steps, self.with_hessian = lanes, max_steps, with_hessian
        self.space = lanes.objective.space
        self.spaces = [self.space] * len(lanes.blocked)
        self.moved: list[list[tuple[Point, Point]]] = [[] for _ in self.spaces]

    def run(self, origins: Float[np.ndarray, "starts free"]) -> dict[int, Found]:
        """The records that converge by the usual stages. The others are left out."""
        lanes, starts = self.lanes, len(origins)
        records = np.repeat(np.flatnonzero(lanes.observations), starts)
        z = np.tile(origins, (records.size // starts, 1))
        points = lanes.evaluate(records, z, required=True)
        if self.max_steps:
            self._move(records, points, starts)
        working = np.flatnonzero(~points.failed)[::-1]
        self._rescale(
            dict(zip(records[working].tolist(), points.take(working).each(), strict=True))
        )
        descents = self._descend(records, points, starts)
        best = {r: min(each, key=lambda d: d.point.cost) for r, each in descents.items()}
        # A fit that has put off scoring for its cost turns to it where this route falls short.
        would_score = lanes.can_score and not lanes.is_forward
        slow = steps_per_round(self.max_steps) if would_score else np.inf
        optima = self._judge(
            {r: d for r, d in best.items() if not d.point.failed and len(d.costs) < slow}
        )
        doubtful = [r for r, optimum in optima.items() if self._is_doubtful(optimum)]
        if would_score:
            optima = {r: optimum for r, optimum in optima.items() if r not in doubtful}
        else:
            again = self._rescale({r: optima[r].point for r in doubtful})
            optima |= self._judge({r: Descent(optima[r].point, optima[r].costs) for r in again})
        optima = {r: optimum for r, optimum in optima.items() if optimum.converged}
        named = self._name_combinations(optima)
        return {
            r: Found(
                optimum,
                self.spaces[r],
                descents[r],
                self.moved[r],
                named.get(r, []),
                int(lanes.counts[r]),
            )
            for r, optimum in optima.items()
            if not lanes.blocked[r]
        }

    def _is_doubtful(self, optimum: Optimum) -> bool:
        curvature = optimum.curvature
        is_sound = optimum.converged and (curvature is None or curvature.is_positive.all())
        return not is_sound and len(optimum.costs) < self.max_steps

    def _move(self, records: Index, points: Points, starts: int) -> None:
        """Move the first start of a record that has none that works, and then all its others."""

        def move(working: dict[int, Point | None]) -> None:
            failed = dict(
                zip(working, points.take(np.array(list(working), int)).each(), strict=True)
            )
            searches = {i: move_start(failed[i], self.space, working[i]) for i in working}
            for lane, point in self.lanes.run(searches, records).items():
                if not point.failed:
                    self.moved[records[lane]].append((failed[lane], point))
                    points.put_one(lane, point)

        hopeless = np.flatnonzero(points.failed.reshape(-1, starts).all(axis=1))
        move(dict.fromkeys((starts * hopeless).tolist()))
        best = points.cost.reshape(-1, starts).argmin(axis=1) + np.arange(0, records.size, starts)
        best = np.repeat(best, starts)
        left = np.flatnonzero(points.failed & ~points.failed[best])
        move(dict(zip(left.tolist(), points.take(best[left]).each(), strict=True)))

    def _rescale(self, points: dict[int, Point]) -> list[int]:
        """The records that got new units."""
        if self.space.size > MOST_ASSESSED or self.space.has_network:
            return []
        searches = {r: rescale(point, self.spaces[r]) for r, point in points.items()}
        found = self.lanes.run(searches, probe=True)
        changed = [r for r, space in found.items() if space is not self.spaces[r]]
        for record in changed:
            self.spaces[record] = found[record]
        return changed

    def _descend(self, records: Index, points: Points, starts: int) -> dict[int, list[Descent]]:
        lanes = self.lanes
        steps = steps_per_round(self.max_steps) if self.with_hessian else self.max_steps
        first = _listed(self._descents(records, points, steps))
        found = {int(records[i]): first[i : i + starts] for i in range(0, records.size, starts)}
        counts = lanes.observations[records].tolist()
        is_small = [deserves_second_descent(self.space, count, steps) for count in counts]
        chosen = np.array(is_small, bool) & ~points.failed
        if starts > 1 or not chosen.any():
            return found
        records, z = records[chosen], points.z[chosen]
        for share in growing_horizon.SHARES:
            stacks = tuple(growing_horizon.opening(stack, share) for stack in lanes.stacks)
            start = lanes.evaluate(records, z, probe=True, stacks=stacks)
            limits = growing_horizon.STEPS, growing_horizon.GAIN
            z = self._descents(records, start, *limits, stacks).points.z
        second = _listed(self._descents(records, lanes.evaluate(records, z), SECOND_STEPS))
        for record, descent in zip(records.tolist(), second, strict=True):
            if descent.point.cost < found[record][0].point.cost - 10 * descent.point.tolerance:
                found[record] = [descent]
        return found

    def _descents(
        self,
        records: Index,
        points: Points,
        steps: int,
        gain: float = 1e-9,
        stacks: Stacks | None = None,
    ) -> Descents:
        centre = np.array([space.centre for space in self.spaces])[records]
        unit = np.array([space.unit for space in self.spaces])[records]
        return Descents(
            points,
            lambda i, z: self.lanes.evaluate(records[i], z, probe=bool(stacks), stacks=stacks),
            lambda i, z: replace_fields(self.space, centre=centre[i], unit=unit[i]).sizes(z),
            steps,
            gain,
        ).run()

    def _judge(self, descents: dict[int, Descent]) -> dict[int, Optimum]:
        steps, spaces = self.max_steps, self.spaces
        return self.lanes.run(
            {
                r: refine(d, spaces[r], steps) if self.with_hessian else check_cheaply(d, spaces[r])
                for r, d in descents.items()
            }
        )

    def _name_combinations(self, optima: dict[int, Optimum]) -> dict[int, list[Combination]]:
        labels = self.space.labels
        return self.lanes.run(
            {
                r: name_combinations(optimum.point, curvature, self.spaces[r], labels)
                for r, optimum in optima.items()
                if (curvature := optimum.curvature) is not None and on_ridges(curvature).any()
            }
        )


def _listed(descents: Descents) -> list[Descent]:
    return list(map(Descent, descents.points.each(), descents.costs))
