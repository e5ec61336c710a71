"""The directions in which a fit's estimates are uncertain."""

import weakref
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..problem.parameter_vector import Vector
from ..result import FitResult, basis_of
from ..uncertainty.profiles import Profiler

Moves = Float[np.ndarray, "moves free"]

EDGE_LEVEL = 0.95
_FAR = 3.0
"""A long move, as the logarithm of a factor."""


class Axes(NamedTuple):
    """Moves from the estimates, a row for each, on the scale on which the fit works."""

    centre: Vector
    sizes: Vector
    determined: Moves
    """A root of the covariance."""
    level: Moves
    """Along these the likelihood does not change. Each is as long as a parameter's size."""
    edges: Moves
    """For a parameter that the data limit on one side only, to that end of its profile interval."""
    distant: Moves
    """Long moves of one parameter, towards a side on which the data do not limit it."""


# Profiles are costly, and every experiment of a fit needs the same.
_known: "weakref.WeakKeyDictionary[FitResult, Axes]" = weakref.WeakKeyDictionary()


def axes_of(fit: FitResult) -> Axes:
    if fit not in _known:
        profiler = basis_of(fit).profiler
        _known[fit] = _from_covariance(fit) if profiler is None else _from_curvature(profiler)
    return _known[fit]


def _from_curvature(profiler: Profiler) -> Axes:
    optimum, scale = profiler.optimum, np.asarray(profiler.objective.space.scale)
    curvature, z, unit = optimum.curvature, optimum.point.z, np.eye(scale.size)
    assert curvature is not None
    sides = [(index, -plateau.side) for index, plateau in optimum.plateaus.items() if plateau.side]
    ends = profiler.ends(sides, EDGE_LEVEL) if sides else []
    edges = {side: end - z for side, end in zip(sides, ends, strict=True) if end is not None}
    open_sides = [(i, side) for i in optimum.plateaus for side in (-1, 1) if (i, side) not in edges]
    distant = [_FAR * side * unit[index] for index, side in open_sides]
    level = curvature.axes[:, ~curvature.is_positive].T
    moves = (curvature.root.T, level, list(edges.values()), distant)
    scaled = (np.reshape(each, (-1, scale.size)) * scale for each in moves)
    return Axes(z * scale, curvature.sizes * scale, *scaled)


def _from_covariance(fit: FitResult) -> Axes:
    """A loaded fit has only the covariance of the numbers that have standard errors."""
    entries = basis_of(fit).entries
    with np.errstate(divide="ignore"):
        pairs = zip(entries, fit.estimates, strict=True)
        centre = np.array([entry.scale.unconstrain(value) for entry, value in pairs]).clip(-1e300)
    slopes = np.exp([e.scale.log_slope(at) for e, at in zip(entries, centre, strict=True)])
    errors = np.sqrt(np.diag(fit.cov))
    known = np.isfinite(errors) & (errors > 0)
    values, vectors = np.linalg.eigh(fit.correlation[np.ix_(known, known)])
    root = np.zeros((int((values > 0).sum()), len(entries)))
    root[:, known] = (vectors * np.sqrt(values.clip(0))).T[values > 0] * (errors / slopes)[known]
    plain = np.maximum(np.abs(centre), np.where(known, errors, centre == 0))
    sizes = np.where([entry.is_constrained for entry in entries], 1.0, plain)
    level = np.diag(sizes)[np.isinf(errors)]
    return Axes(centre, sizes, root, level, level[:0], level[:0])
