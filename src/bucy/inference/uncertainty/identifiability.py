"""Level ridges of the likelihood: which parameters lie along one, and what the data do fix."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...common.arrays import float_dtype
from ..optimize.coroutines import Point, Search
from ..optimize.hessian import Curvature, Mask
from ..problem.parameter_vector import Space

_MOST_NAMED = 12


class Combination(NamedTuple):
    """A product or a sum of parameters that is determined, though none of them is."""

    formula: str
    value: float
    stderr: float


def on_ridges(curvature: Curvature) -> Mask:
    """The entries whose uncertainty depends on an axis that has no curvature."""
    level = ~curvature.is_positive
    axes = curvature.axes[:, level]
    least_variance = axes**2 @ (1 / (curvature.noise + curvature.bias)[level])
    share = np.abs(axes / curvature.sizes[:, None]).max(axis=1, initial=0)
    matters = least_variance > 0.1 * np.sum(curvature.root**2, axis=1)
    return (share > 0.05) | (matters & (share > np.finfo(float_dtype()).eps ** 0.25))


def name_combinations(
    point: Point, curvature: Curvature, space: Space, labels: Sequence[str]
) -> Search[list[Combination]]:
    """Products of whole powers, or sums of whole multiples, that describe the ridges.

    At one point a product and a sum may look alike, so each guess is tried some way along.
    """
    involved = np.flatnonzero(on_ridges(curvature))
    if not 2 <= involved.size <= _MOST_NAMED:
        return []
    natural, names = space.natural(point.z), [labels[i] for i in involved.tolist()]
    values, slope = natural[involved], space.slope(point.z)[involved]
    ridges, root = curvature.axes[involved][:, ~curvature.is_positive], curvature.root[involved]
    least_change, found = 10 * point.tolerance, []
    for is_product in (True, False):
        unit = (slope / values if is_product else slope)[:, None]
        rows = _whole_normals(unit * ridges) if np.isfinite(unit).all() else None
        if rows is None:
            continue
        tries = []
        for along in np.linalg.svd(rows)[2][len(rows) :]:
            along = 0.3 * along / np.max(np.abs(along / unit[:, 0]) / curvature.sizes[involved])
            for move in (along, -along):
                moved = natural.copy()
                moved[involved] = values * np.exp(move) if is_product else values + move
                tries.append(space.from_natural(moved))
        change = max(abs(each.cost - point.cost) for each in (yield tries))
        if change < least_change:
            describe = _product if is_product else _sum
            errors = np.linalg.norm(rows @ (unit * root), axis=1)
            least_change = change
            found = [describe(*pair, values, names) for pair in zip(rows, errors, strict=True)]
    return found


def _whole_normals(ridges: np.ndarray) -> np.ndarray | None:
    """Rows of small whole numbers that span all that is perpendicular to the ridges."""
    rows = np.linalg.svd(ridges)[0][:, ridges.shape[1] :].T
    pivots: list[int] = []
    for column in range(len(ridges)):
        if len(rows) and np.linalg.matrix_rank(rows[:, [*pivots, column]], 1e-2) > len(pivots):
            pivots.append(column)
    if not pivots or len(pivots) < len(rows):
        return None
    whole = []
    for row in np.linalg.solve(rows[:, pivots], rows):
        multiples = [k * row for k in (1, 2, 3, 4)]
        fitting = [m.round() for m in multiples if np.abs(m - m.round()).max() < 0.03]
        if not fitting or np.abs(fitting[0]).max() > 6 or np.count_nonzero(fitting[0]) < 2:
            return None
        whole.append(fitting[0].astype(int))
    return np.array(whole)


def _product(powers: np.ndarray, error: float, values: np.ndarray, names: list[str]) -> Combination:
    terms = [(n if abs(k) == 1 else f"{n}^{abs(k)}", k) for n, k in zip(names, powers, strict=True)]
    formula = "·".join(t for t, k in terms if k > 0) + "".join(f"/{t}" for t, k in terms if k < 0)
    value = float(np.prod(values**powers))
    return Combination(formula, value, abs(value) * error)


def _sum(weights: np.ndarray, error: float, values: np.ndarray, names: list[str]) -> Combination:
    formula = "".join(
        (" + " if k > 0 else " - ") + (name if abs(k) == 1 else f"{abs(k)}·{name}")
        for name, k in zip(names, weights, strict=True)
        if k
    )
    return Combination(formula.removeprefix(" + "), float(weights @ values), error)
