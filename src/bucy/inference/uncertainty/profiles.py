"""Profile likelihoods: the best that can be done with one number held at each of many values.

The profile of `θ_i` is `P(v) = max {L(θ) : θ_i = v}`, for the log-likelihood `L`. Its interval
holds the `v` where `2 (max L - P(v))` is below the quantile of χ² with one degree of freedom.

A. Raue and others, "Structural and practical identifiability analysis of partially observed
dynamical models by exploiting the profile likelihood", Bioinformatics 25 (2009) 1923-1929.
"""

import math
import statistics
import warnings
from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from ...common.arrays import listing
from ...common.progress import progress_bar
from ...errors import OptionError
from ...filters.base import AbstractFilter
from ..optimize.convergence import Optimum
from ..optimize.coroutines import ConvergenceWarning, Point, Required, Search, side_by_side
from ..optimize.evaluation import Evaluator
from ..optimize.trust_region import descend
from ..problem.objective import Objective
from ..problem.parameter_vector import Entry, Space, as_names

_MOST_POINTS, _STEPS = 60, 200
_FARTHEST = 7.0
"""How far to look, as the logarithm of a factor, past both the estimate and the start."""


class Profile(NamedTuple):
    """How the log-likelihood falls as one number moves and the others are fitted again."""

    label: str
    estimate: float
    values: Float[np.ndarray, " points"]
    drop: Float[np.ndarray, " points"]
    """The fall from the maximum at each value. With priors, it is that of the log posterior."""
    level: float
    interval: tuple[float, float]
    """Where the drop is below `threshold`. A side that stays below ends at the range's end."""

    @property
    def threshold(self) -> float:
        return quantile(self.level) ** 2 / 2


class Profiler(NamedTuple):
    """What a result keeps of its fit, in order to profile it."""

    objective: Objective
    width: int
    mesh: Mesh | None
    method: AbstractFilter
    optimum: Optimum
    entries: list[Entry]

    def __reduce__(self) -> tuple[type, tuple]:
        # Devices belong to one process, and the results do not depend on them.
        return Profiler, tuple(self._replace(mesh=None))

    def __call__(
        self, names: str | Sequence[str] | None, level: float, progress: bool | None
    ) -> dict[str, Profile]:
        reach, chosen = quantile(level), _chosen(names, self.entries)
        if not self.optimum.converged or self.optimum.curvature is None:
            raise OptionError("A profile needs a fit that converged, and that has standard errors.")
        space, top = self.objective.space, self.optimum.point
        evaluator = self._evaluator()
        branches = [
            _Branch(self.optimum, space, i, side, reach) for i in chosen for side in (-1, 1)
        ]
        with progress_bar("profile", progress, " evaluations") as bar:
            ends = evaluator.run(side_by_side(branch.follow() for branch in branches), bar)
        profiles = {}
        for n, index in enumerate(chosen):
            entry, value = self.entries[index], lambda z, i=index: float(space.natural(z)[i])
            points = [top, *branches[2 * n].points, *branches[2 * n + 1].points]
            values, drop = np.array(sorted((value(p.z), p.cost - top.cost) for p in points)).T
            lower, upper = (
                limit if end is None else value(end)
                for end, limit in zip(ends[2 * n : 2 * n + 2], entry[2:], strict=True)
            )
            label = entry.label
            profiles[label] = Profile(label, value(top.z), values, drop, level, (lower, upper))
            if drop.min() < -20 * top.tolerance:
                warnings.warn(
                    f"The fit is only a local optimum: {label} = {values[drop.argmin()]:.6g} is "
                    f"better by {-drop.min():.3g}. Fit again from there, or with more starts.",
                    ConvergenceWarning,
                    stacklevel=3,
                )
        return profiles

    def ends(self, sides: Sequence[tuple[int, int]], level: float) -> list[np.ndarray | None]:
        """For each entry and side, the whole `z` at that end of its interval, if there is one."""
        space, reach = self.objective.space, quantile(level)
        branches = [_Branch(self.optimum, space, index, side, reach) for index, side in sides]
        with progress_bar("profile", None, " evaluations") as bar:
            return self._evaluator().run(side_by_side(each.follow() for each in branches), bar)

    def _evaluator(self) -> Evaluator:
        evaluator = Evaluator(self.objective, self.width, self.mesh, self.method)
        if self.optimum.point.root is not None:
            evaluator.add_information()
        return evaluator


def quantile(level: float) -> float:
    """How many standard errors a normal interval reaches to either side."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise OptionError(f"level must lie between 0 and 1, as 0.95 does, but it is {level!r}.")
    return statistics.NormalDist().inv_cdf((1 + float(level)) / 2)


class _Branch:
    """One side of one profile, followed in the root of twice the drop, which is near linear."""

    def __init__(self, optimum: Optimum, space: Space, index: int, side: int, reach: float):
        assert optimum.curvature is not None
        self.top, self.plateaus, self.space = optimum.point, optimum.plateaus, space
        self.index, self.side, self.reach = index, side, reach
        self.points: list[Point] = []
        metric = optimum.curvature.metric
        for column, held in enumerate(self.plateaus, start=space.size - len(self.plateaus)):
            metric[held, column] = 1.0
        self.spread = float(np.linalg.norm(metric[index]))
        along = metric[index] / self.spread
        # How the others follow this entry, and what freedom they have left.
        self.trend = metric @ along / self.spread
        self.metric = metric - np.outer(metric @ along, along)
        self.metric[index] = 0

    def follow(self) -> Search[np.ndarray | None]:
        """The `z` at which the drop crosses the threshold, if it does."""
        here, trend = self.top, self.trend
        step, crossing = self.spread * self.reach / 5, None
        for _ in range(_MOST_POINTS):
            size = self.space.sizes(here.z)[self.index]
            step = min(step, size * (2 if self._root(here) < 0.05 else 0.7))
            there = yield from self._refit(here, trend, self.side * step)
            rise = self._root(there) - self._root(here)
            if rise > self.reach / 2 and step > 1e-3 * min(self.spread, size):
                step /= 3
                continue
            if there.failed:
                break
            self.points.append(there)
            if crossing is None and self._root(there) >= self.reach:
                crossing = yield from self._cross(here, there)
            if self._root(there) > 1.15 * self.reach or self._is_far(there):
                break
            trend = (there.z - here.z) / (self.side * step)
            here, step = there, step * self.reach / 5 / max(rise, self.reach / 10)
        return crossing

    def _cross(self, inside: Point, outside: Point) -> Search[np.ndarray]:
        for attempt in range(12):
            low, high = self._root(inside), self._root(outside)
            gap = outside.z - inside.z
            share = (self.reach - low) / (high - low)
            if min(self.reach - low, high - self.reach) < 1e-3 or attempt == 11:
                return inside.z + share * gap
            point = yield from self._refit(inside, gap / gap[self.index], share * gap[self.index])
            if point.failed:
                break
            inside, outside = (
                (point, outside) if self._root(point) < self.reach else (inside, point)
            )
        return outside.z

    def _refit(self, origin: Point, trend: np.ndarray, move: float) -> Search[Point]:
        sizes = 2 * self.space.sizes(origin.z)
        z = origin.z + np.clip(move * trend, -sizes, sizes)
        for held, plateau in self.plateaus.items():
            # On its plateau a parameter has no gradient, and could not come back into play.
            if plateau.side * (z[held] - plateau.onset) > 0 or plateau.side == 0:
                z[held] = plateau.onset
        z[self.index] = origin.z[self.index] + move
        (point,) = yield Required([z])
        descent = yield from descend(point, self.space, _STEPS, self.metric, self.index, gain=1e-6)
        return descent.point

    def _root(self, point: Point) -> float:
        return math.sqrt(2 * max(point.cost - self.top.cost, 0))

    def _is_far(self, point: Point) -> bool:
        known = [self.side * z[self.index] for z in (self.top.z, self.space.start)]
        distance = self.side * point.z[self.index] - max(known)
        if self.space.is_constrained[self.index]:
            return distance > _FARTHEST
        return distance > math.exp(_FARTHEST) * self.space.sizes(self.top.z)[self.index]


def _chosen(names: str | Sequence[str] | None, entries: Sequence[Entry]) -> list[int]:
    if names is None:
        return list(range(len(entries)))
    chosen = []
    for name in as_names(names, "names"):
        matches = [i for i, entry in enumerate(entries) if name in (entry.name, entry.label)]
        if not matches:
            fitted = listing(entry.label for entry in entries)
            raise OptionError(f"{name!r} was not fitted. The fitted parameters are: {fitted}.")
        chosen += matches
    return list(dict.fromkeys(chosen))
