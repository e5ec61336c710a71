"""What the data say about each fitted number, in figures and in words."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...common.arrays import float_dtype, listing
from ..optimize.convergence import Optimum
from ..problem.parameter_vector import Entry, Matrix, Space
from .identifiability import Combination, on_ridges

DETERMINED = "determined"
POOR = "poorly determined"
UNDETERMINED = "not determined"
ON_BOUND = "on its bound"
UNASSESSED = "not assessed"

_POOR_SPREAD = 1.0
"""A standard error, on the logarithmic scale, of 100%."""
_MOST_LISTED = 12


class Assessment(NamedTuple):
    verdicts: list[str]
    cov: Matrix | None
    """On the natural scale."""
    notes: list[str]


def assess(
    optimum: Optimum, space: Space, entries: Sequence[Entry], combinations: Sequence[Combination]
) -> Assessment:
    curvature = optimum.curvature
    if curvature is None or not optimum.converged:
        return Assessment([UNASSESSED] * space.size, None, [])
    root, ridge = curvature.root, on_ridges(curvature)
    # A plain parameter may well be near zero, so it is measured against its starting size too.
    spread = np.linalg.norm(root, axis=1) / space.extents(optimum.point.z)
    poor = ~ridge & (spread > np.where(space.is_constrained, _POOR_SPREAD, 10 * _POOR_SPREAD))
    verdicts = np.where(ridge, UNDETERMINED, np.where(poor, POOR, DETERMINED)).tolist()
    notes = _ridge_notes(_labels(entries, ridge), combinations)
    if ridge.any() and not combinations and float_dtype() != np.float64:
        notes.append(
            f"The precision of {float_dtype()} may be the cause, as it cannot tell a narrow valley "
            'from a level ridge. Fit again after jax.config.update("jax_enable_x64", True).'
        )
    for index, plateau in optimum.plateaus.items():
        verdicts[index], note = _plateau_verdict(entries[index], plateau.side)
        notes.append(note)
    if ON_BOUND in verdicts and DETERMINED in verdicts:
        notes.append("The other standard errors take a parameter on its bound as known.")
    if poor.any():
        notes.append(
            f"Poorly determined: {_listed(_labels(entries, poor))}. The standard error exceeds "
            "100%, so no interval is given. A profile gives one; better data would narrow it."
        )
    rough = ~ridge & ~poor & space.is_constrained & (spread > _POOR_SPREAD / 2)
    if rough.sum() > (0 if notes else 1):
        notes.append(
            f"The standard error exceeds 50% for {_listed(_labels(entries, rough))}, so the "
            "interval is rough. A profile gives a better one."
        )
    if curvature.is_expected and not ridge.all() and not space.has_corners:
        notes.append(
            "The standard errors come from the expected information, because differences of the "
            "gradient did not give the observed information accurately."
        )
    root = root * space.slope(optimum.point.z)[:, None]
    cov = root @ root.T
    for index, verdict in enumerate(verdicts):
        if verdict in (UNDETERMINED, ON_BOUND):
            cov[index, :] = cov[:, index] = np.nan
            cov[index, index] = np.inf if verdict == UNDETERMINED else np.nan
    return Assessment(verdicts, cov, notes)


def _ridge_notes(labels: list[str], combinations: Sequence[Combination]) -> list[str]:
    if not labels:
        return []
    if len(labels) == 1:
        return [f"{labels[0]} is not determined: the likelihood does not change with it."]
    if not combinations:
        return [
            f"{_listed(labels)} are not determined separately: a change in one can be offset by "
            "the others. Fix one of them, or add an experiment."
        ]
    known = listing(f"{c.formula} = {c.value:.5g} ± {c.stderr:.2g}" for c in combinations)
    return [f"{_listed(labels)} are not determined separately. The data determine only {known}."]


def _plateau_verdict(entry: Entry, side: int) -> tuple[str, str]:
    if side == 0:
        return UNDETERMINED, _ridge_notes([entry.label], [])[0]
    end = entry.lower if side < 0 else entry.upper
    if np.isfinite(end):
        which = "lower" if side < 0 else "upper"
        return ON_BOUND, f"{entry.label} is on its {which} bound, {end:g}."
    return UNDETERMINED, (
        f"{entry.label} is not determined: the data limit it from one side only, and any "
        f"{'lower' if side < 0 else 'higher'} value fits as well."
    )


def _labels(entries: Sequence[Entry], chosen: np.ndarray) -> list[str]:
    return [entries[index].label for index in np.flatnonzero(chosen).tolist()]


def _listed(labels: list[str]) -> str:
    more = len(labels) - _MOST_LISTED
    return listing(labels[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")
