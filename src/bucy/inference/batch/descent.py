"""The descent of `optimize/trust_region.py` and `optimize/lbfgs.py`, on arrays over many lanes.

A small fit spends most of its time in these loops' own Python, which is shared here. Each lane
takes the steps that it would take alone, so that it ends in the same local optimum. Those two files
give the methods and the reasons for each rule, and `tests/inference/batch/test_descent.py` holds
the two forms to the same path.
"""

import collections
import math
from collections.abc import Callable

import numpy as np

from ..optimize.lbfgs import FLATTER, MEMORY, SUFFICIENT, TRIALS
from ..optimize.trust_region import LEAST_DAMPING, WIDEST
from .lanes import Flags, Index, PerLane, Points, Vectors


class Descents:
    """Descents that advance together. `points` and `costs` are where each has got to.

    Args:
        points: Where they start.
        evaluate: The points of some lanes, at a `z` for each.
        sizes: `Space.sizes` of some lanes, likewise.
        steps: The most steps of a lane.
        gain: A lane stops once a step gains less.
    """

    def __init__(
        self,
        points: Points,
        evaluate: Callable[[Index, Vectors], Points],
        sizes: Callable[[Index, Vectors], Vectors],
        steps: int,
        gain: float = 1e-9,
    ):
        self.evaluate, self.sizes, self.steps, self.gain = evaluate, sizes, steps, gain
        lanes = np.arange(len(points.z))
        self.points = points.take(lanes)
        self.costs: list[list[float]] = [[] for _ in lanes]
        self._taken = np.zeros_like(lanes)

    def run(self) -> "Descents":
        points = self.points
        scored = np.flatnonzero(points.has_root)
        self._scoring(scored)
        goes_on, scored = ~points.failed, np.flatnonzero(points.has_root)
        reachable = self._step(scored, points.take(scored), np.full(scored.size, WIDEST))[1]
        goes_on[scored] = ~(reachable <= points.tolerance[scored])
        self._lbfgs(np.flatnonzero(goes_on))
        return self

    def _advance(self, lanes: Index, points: Points) -> None:
        self.points.put(lanes, points)
        self._taken[lanes] += 1
        for lane, cost in zip(lanes.tolist(), points.cost.tolist(), strict=True):
            self.costs[lane].append(cost)

    def _recent_gain(self, lanes: Index, since: Index) -> PerLane:
        """That of the last ten steps, if more were taken after step number `since`."""
        gains = np.full(lanes.size, math.inf)
        for at in np.flatnonzero(self._taken[lanes] - since > 10).tolist():
            costs = self.costs[lanes[at]]
            gains[at] = costs[-11] - costs[-1]
        return gains

    def _step(self, lanes: Index, at: Points, radius: PerLane) -> tuple[Vectors, PerLane, PerLane]:
        """Scoring's best step within the radius, its predicted gain, and its scaled length."""
        if not lanes.size:
            return at.z, radius, radius
        sizes = self.sizes(lanes, at.z)
        _, singular, turn = np.linalg.svd(at.root * sizes[:, None])
        values, slopes = singular**2, np.einsum("lij,lj->li", turn, at.gradient * sizes)
        damping = np.maximum(LEAST_DAMPING, (np.abs(slopes) / radius[:, None] - values).max(axis=1))
        move, length = slopes, radius
        for _ in range(30):
            damped = values + damping[:, None]
            move = -slopes / damped
            length = np.linalg.norm(move, axis=1)
            if not (is_long := length > 1.01 * radius).any():
                break
            change = (length / radius - 1) * length**2 / _dot(move, move / damped)
            damping = np.where(is_long, damping + change, damping)
        step = sizes * np.einsum("lij,li->lj", turn, move)
        return step, -_dot(move, slopes + values * move / 2), length

    def _scoring(self, lanes: Index) -> None:
        radii = np.ones(len(self.costs))
        while (
            lanes := lanes[(self._taken < self.steps)[lanes] & self.points.has_root[lanes]]
        ).size:
            step, predicted, length = self._step(lanes, self.points.take(lanes), radii[lanes])
            on = (self.gain < predicted) & (predicted < math.inf) & ~(radii[lanes] < 1e-9)
            lanes, step, predicted, length = lanes[on], step[on], predicted[on], length[on]
            at, radius = self.points.take(lanes), radii[lanes]
            trial = self.evaluate(lanes, at.z + step)
            is_small = predicted < np.maximum(0.01 * at.tolerance, at.rounding)
            is_poor = trial.has_root & (at.cost - trial.cost < predicted / 4) & ~is_small
            poor = np.flatnonzero(is_poor)
            back, recovery, _ = self._step(lanes[poor], trial.take(poor), length[poor] / 4)
            helps = trial.cost[poor] - recovery < (at.cost - predicted / 4)[poor]
            poor = poor[helps]
            corrected = self.evaluate(lanes[poor], trial.z[poor] + back[helps])
            is_better = corrected.cost < trial.cost[poor]
            trial.put(poor[is_better], corrected.take(is_better))
            ratio = (at.cost - trial.cost) / predicted
            wider = np.minimum(np.maximum(radius, 2 * length), WIDEST)
            radii[lanes] = np.where(ratio < 0.25, length / 3, np.where(ratio > 0.6, wider, radius))
            gains = ratio > 0
            self._advance(lanes[gains], trial.take(gains))
            recent = self._recent_gain(lanes, 0 * lanes)
            lanes = lanes[(gains | ~is_small) & ~(recent < 0.01 * self.points.tolerance[lanes])]

    def _lbfgs(self, lanes: Index) -> None:
        points, gain, since = self.points, self.gain, self._taken.copy()
        units = self.sizes(np.arange(len(points.z)), points.z)
        memory, last_gain = _Memory(len(points.z)), np.full(len(points.z), math.inf)
        while (lanes := lanes[self._taken[lanes] < self.steps]).size:
            at = points.take(lanes)
            sizes = self.sizes(lanes, at.z)
            has_outgrown = np.abs(np.log(sizes / units[lanes])).max(axis=1) > 2
            units[lanes[has_outgrown]] = sizes[has_outgrown]
            memory.forget(lanes[has_outgrown])
            gradient = at.gradient * units[lanes]
            step = -memory.turned(lanes, gradient)
            expected = -_dot(gradient, step)
            has_arrived = (0 <= expected) & (expected < gain)
            has_arrived &= last_gain[lanes] < np.maximum(gain, at.rounding)
            on = ~has_arrived & gradient.any(axis=1)
            lanes, at, step, expected = lanes[on], at.take(on), step[on], expected[on]
            is_downhill = (0 < expected) & (expected < math.inf)
            found, length = self._line_search(lanes, at, step * units[lanes], is_downhill)
            moves, is_tiny = length > 0, (0 < expected) & (expected < 1e-3 * at.tolerance)
            stops = ~moves & (memory.is_fresh[lanes] | is_tiny)
            change = (found.gradient - at.gradient) * units[lanes]
            memory.add(lanes, length[:, None] * step, change)
            last_gain[lanes[moves]] = (at.cost - found.cost)[moves]
            self._advance(lanes[moves], found.take(moves))
            recent = self._recent_gain(lanes, since[lanes])
            lanes = lanes[~stops & ~(moves & (recent < np.maximum(10 * gain, found.rounding)))]

    def _line_search(
        self, lanes: Index, start: Points, direction: Vectors, wanted: Flags
    ) -> tuple[Points, PerLane]:
        slopes, rounding, tolerance = (
            _dot(start.gradient, direction),
            start.rounding,
            start.tolerance,
        )
        longest = 1 / (np.abs(direction) / self.sizes(lanes, start.z)).max(axis=1)
        best, on = start.take(np.arange(lanes.size)), np.flatnonzero(wanted)
        lows, highs = np.zeros(lanes.size), np.full(lanes.size, math.inf)
        lengths = np.minimum(1.0, longest)
        for _ in range(TRIALS):
            if not on.size:
                break
            slope, length = slopes[on], lengths[on]
            trial = self.evaluate(lanes[on], start.z[on] + length[:, None] * direction[on])
            trial_slope, rise = _dot(trial.gradient, direction[on]), trial.cost - start.cost[on]
            is_lower = rise <= SUFFICIENT * length * slope
            is_lower |= (rise <= rounding[on]) & (np.abs(trial_slope) <= -FLATTER * slope)
            best.put(on[is_lower], trial.take(is_lower))
            low = lows[on] = np.where(is_lower, length, lows[on])
            high = highs[on] = np.where(is_lower, highs[on], length)
            is_met = is_lower & ((trial_slope >= FLATTER * slope) | (length >= longest[on]))
            is_narrow = (-slope * high < 1e-6 * tolerance[on]) | (high - low < 0.05 * high)
            lengths[on] = np.select(
                [np.isinf(high), (low == 0) & ~trial.failed],
                [
                    np.minimum(4 * length, longest[on]),
                    length * np.clip(-slope * length / (2 * (rise - slope * length)), 0.05, 0.5),
                ],
                low + np.where(low > 0, 0.5, 0.25) * (high - low),
            )
            on = on[~is_met & ~(np.isfinite(high) & is_narrow)]
        return best, lows


class _Memory:
    """L-BFGS's pairs of a step and the gradient's change. One that is forgotten has no weight."""

    def __init__(self, count: int):
        self.is_fresh, self._scale = np.ones(count, bool), np.ones(count)
        self._pairs: collections.deque[tuple[Vectors, Vectors, PerLane]] = collections.deque(
            maxlen=MEMORY
        )

    def forget(self, lanes: Index) -> None:
        self.is_fresh[lanes] = True
        for *_, weights in self._pairs:
            weights[lanes] = 0

    def add(self, lanes: Index, step: Vectors, change: Vectors) -> None:
        curvature = _dot(step, change)
        is_good = curvature > 0
        self.forget(lanes[~is_good])
        lanes, step, change, curvature = (a[is_good] for a in (lanes, step, change, curvature))
        steps, changes = np.zeros((2, self.is_fresh.size, step.shape[1]))
        weights = np.zeros(self.is_fresh.size)
        steps[lanes], changes[lanes], weights[lanes] = step, change, 1 / curvature
        self._pairs.append((steps, changes, weights))
        self.is_fresh[lanes], self._scale[lanes] = False, curvature / _dot(change, change)

    def turned(self, lanes: Index, gradient: Vectors) -> Vectors:
        """The inverse Hessian's estimate times the gradient, by the two-loop recursion."""
        pairs = [[part[lanes] for part in pair] for pair in self._pairs]
        first = 1 / np.maximum(1.0, np.linalg.norm(gradient, axis=1))
        shares = []
        for step, change, weight in reversed(pairs):
            shares.append(weight * _dot(step, gradient))
            gradient = gradient - shares[-1][:, None] * change
        turned = np.where(self.is_fresh[lanes], first, self._scale[lanes])[:, None] * gradient
        for (step, change, weight), share in zip(pairs, reversed(shares), strict=True):
            turned = turned + (share - weight * _dot(change, turned))[:, None] * step
        return turned


def _dot(left: Vectors, right: Vectors) -> PerLane:
    return np.einsum("li,li->l", left, right)
