r"""The delta method: what the uncertainty of a fit adds to anything that its filter computes.

If the filter gives the mean $m(\theta)$ and the covariance $P(\theta)$, and the estimate has the
covariance $\Sigma$, then the error of $m(\hat\theta)$ has the covariance

$$P(\hat\theta) + J \Sigma J^\top, \qquad J = \partial_\theta m(\hat\theta).$$

$J$ comes from central differences along the columns of a root of $\Sigma$. They run the program
that is already compiled, so they serve any filter.

J. D. Hamilton, "A standard error for the estimated state vector of a state-space model", Journal of
Econometrics 33 (1986), 387-397.
"""

import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ...common.arrays import float_dtype, listing
from ...filters.base import AbstractFilter
from ..problem.parameter_vector import Entry, Vector
from ..result import basis_of
from ..uncertainty.profiles import quantile
from ..uncertainty.standard_errors import ON_BOUND, POOR, UNASSESSED, UNDETERMINED
from .axes import EDGE_LEVEL, axes_of
from .band import Band, BandWarning
from .noise_levels import NoiseLevels, noise_levels
from .subject import Subject

Table = Float[Array | np.ndarray, "times k"]
Moments = Callable[[AbstractFilter], tuple[Table, Table]]
"""The means and the standard deviations that a filter gives. They are NaN if it fails."""

_NEGLIGIBLE = 0.1
"""A slope along a ridge, in standard deviations, that does not matter to a band."""


class Spread(NamedTuple):
    root: Float[np.ndarray, "times k axes"]
    """A factor of the covariance that the parameters add."""
    is_unbounded: Bool[np.ndarray, "times k"]
    """Where the quantity changes with something that the data do not determine."""
    band: Band
    levels: NoiseLevels = NoiseLevels()

    @property
    def variance(self) -> Float[np.ndarray, "times k"]:
        return np.sum(self.root**2, axis=-1)


def spread_of(
    subject: Subject,
    moments: Moments,
    central: tuple[Table, Table],
    names: Sequence[str],
    states: Float[Array, "times n"],
) -> Spread:
    """What the fit's uncertainty adds to the `central` moments of the quantities with these names.

    `states` are typical ones. Each reason to doubt the band is also given as a warning.
    """
    fit, (mean, std) = subject.fit, (np.asarray(each, float) for each in central)
    assert fit is not None
    nothing = np.zeros((*mean.shape, 0)), np.zeros(mean.shape, bool)
    if UNASSESSED in fit.verdicts.values():
        note = (
            "The fit has no standard errors, so the band leaves out the uncertainty of the "
            "parameters. It needs a fit that converged, with stderr=True."
        )
        return Spread(*nothing, _announced(Band(notes=(note,), caveat="no standard errors")))
    if np.isnan(mean).any():
        return Spread(*nothing, Band(has_parameters=True))
    entries, axes = basis_of(fit).entries, axes_of(fit)
    used = np.concatenate([np.zeros(0, int), *subject.places.values()])

    def change(move: Vector) -> Float[np.ndarray, "2 times k"]:
        if not move[used].any():
            return np.zeros((2, *mean.shape))
        flt = subject.filter_at(_natural(entries, axes.centre + move, fit.estimates, move != 0))
        return np.asarray(jax.device_get(moments(flt)), float) - [mean, std]

    def slope(axis: Vector, share: float) -> Float[np.ndarray, "2 times k"]:
        length = np.max(np.abs(axis) / axes.sizes)
        eps = float(np.finfo(float_dtype()).eps)
        step = np.clip(share * length, 100 * eps, eps**0.2) / length
        # A filter that draws random numbers is smooth only over a long step.
        step = 1.0 if hasattr(subject.filter, "key") else step
        return _central(change(step * axis) / step, -change(-step * axis) / step)

    share = 0.03 if float_dtype() == np.float64 else 0.3
    columns = [slope(axis, share)[0] for axis in axes.determined]
    for shift, widening in map(change, axes.edges):
        # Such a parameter has no slope. The band is made to reach what its profile allows.
        growth = np.maximum((std + widening) ** 2 - std**2, 0)
        columns.append(np.copysign(np.sqrt(shift**2 + growth), shift) / quantile(EDGE_LEVEL))
    root = np.stack(columns, axis=-1) if columns else nothing[0]
    total = np.sqrt(std**2 + np.sum(root**2, axis=-1))
    rounding = np.finfo(float_dtype()).eps ** 0.6 * np.abs(mean).max(axis=0)
    free = [(slope(axis, 1.0), _NEGLIGIBLE) for axis in axes.level]
    free += [(change(move), 1.0) for move in axes.distant]
    # A comparison with NaN is false, so a filter that fails beside the estimate gives no bound.
    is_still = (np.abs(each).max(axis=0) <= most * total + rounding for each, most in free)
    is_unbounded = ~np.all([total >= 0, *is_still], axis=0)
    verdicts = {entries[index].label: fit.verdicts[entries[index].label] for index in used}
    notes, caveat = _doubts(verdicts, is_unbounded, names, basis_of(fit).profiler is None)
    everywhere = np.ones(len(entries), bool)
    nearby = _natural(entries, axes.centre + 0.01 * axes.sizes, fit.estimates, everywhere)
    levels = noise_levels(subject, nearby, states)
    dof = max(fit.observations - len(axes.determined) + levels.count, 1)
    band = Band(True, dof if levels.count else math.inf, fit.observations, notes, caveat)
    return Spread(np.nan_to_num(root), is_unbounded, _announced(band), levels)


def _natural(entries: Sequence[Entry], at: Vector, estimates: Vector, moved: np.ndarray) -> Vector:
    values = estimates.copy()
    for index in np.flatnonzero(moved).tolist():
        values[index] = entries[index].scale.constrain(at[index])
    return values


def _central(ahead: np.ndarray, behind: np.ndarray) -> np.ndarray:
    """The mean of two one-sided differences, or one of them if the other met a jump or failed."""
    sizes = np.nan_to_num(np.abs([ahead, behind]), nan=np.inf)
    smaller = np.where(sizes[0] < sizes[1], ahead, behind)
    return np.where(sizes.max(axis=0) / 10 > sizes.min(axis=0), smaller, (ahead + behind) / 2)


def _doubts(
    verdicts: dict[str, str], is_unbounded: np.ndarray, names: Sequence[str], is_loaded: bool
) -> tuple[tuple[str, ...], str]:
    """The notes of a band, and its caveat."""
    having = lambda wanted: [label for label, verdict in verdicts.items() if verdict == wanted]
    notes, loose = [], having(POOR) + having(ON_BOUND) * is_loaded
    if is_unbounded.any():
        cause = "the filter fails beside the estimates"
        if open_ended := having(UNDETERMINED) or having(ON_BOUND):
            cause = f"the data do not determine {listing(open_ended)}"
        which = listing(
            name for name, flags in zip(names, is_unbounded.T, strict=True) if any(flags)
        )
        notes.append(f"The band of {which} is infinite at some or all times, because {cause}.")
    if having(POOR):
        notes.append(
            f"The band is rough wherever it depends on {listing(having(POOR))}, which the data "
            "determine poorly."
        )
    if having(ON_BOUND) and is_loaded:
        notes.append(
            f"The band takes {listing(having(ON_BOUND))} to be on its bound, and is too narrow "
            "wherever a value off the bound would matter. A loaded fit has no data to tell more."
        )
    caveat = f"rough in {listing(loose) if len(loose) <= 3 else f'{len(loose)} parameters'}"
    return tuple(notes), caveat if loose else ""


def _announced(band: Band) -> Band:
    # The warning points at the user's own line, however deep the call.
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("bucy."):
        frame, depth = frame.f_back, depth + 1
    for note in band.notes:
        warnings.warn(note, BandWarning, stacklevel=depth)
    return band
