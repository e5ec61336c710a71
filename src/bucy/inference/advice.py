"""What a fit says about its search: how it ended, and what to try."""

import math

import numpy as np

from ..common.arrays import float_dtype, listing, replace_fields
from ..common.status import Status
from .optimize.convergence import Optimum
from .optimize.coroutines import Point, visit
from .optimize.evaluation import Evaluator
from .optimize.search import Optimization

_MOST_LISTED = 12


def closing_message(search: Optimization, optimum: Optimum) -> str:
    steps = len(optimum.costs)
    if optimum.converged:
        return f"The fit converged in {steps} step{'' if steps == 1 else 's'}."
    if steps >= search.max_steps:
        cause = f"it reached max_steps={search.max_steps}. Raise that, or go on from result.filter"
    elif (failure := _failure_beside(search, optimum)) or math.isnan(optimum.expected_gain):
        reason = f", where {failure.status.cause}" if failure and failure.status else ""
        has_own_prior = callable(getattr(search.objective.flt.model, "prior", None))
        if failure and failure.status == Status.NOT_POSITIVE and has_own_prior:
            reason += ", as it does if the prior is not valid"
        cause = (
            f"the filter fails right beside the best point{reason}. Keep the parameters where the "
            "model is defined, with positive(...) or bounded(...)"
        )
    elif search.optimizer is not None:
        cause = "the optimizer stopped gaining. Try another learning rate, or the default optimizer"
    else:
        cause = f"the likelihood still slopes, but no step gains. {_remedy(search, optimum)}"
    return f"The fit did not converge: {cause}."


def notes_on_search(search: Optimization, optimum: Optimum) -> list[str]:
    notes = _notes_on_starts(search, optimum) + _notes_on_moves(search)
    if labels := _collapsing(search, optimum):
        collapse = (
            f"The likelihood keeps rising as {listing(labels)} falls. If that is a noise level, "
            "the model matches some data exactly: fix it, or give it a lower bound above zero."
        )
        return [collapse, *notes]
    return notes


def _remedy(search: Optimization, optimum: Optimum) -> str:
    if _collapsing(search, optimum):
        return "It has no maximum, as the note explains"
    if float_dtype() != np.float64:
        return (
            f"The precision of {float_dtype()} may be the cause. Fit again after "
            'jax.config.update("jax_enable_x64", True)'
        )
    point = optimum.point
    is_coarse = np.abs(point.gradient) * point.resolution > point.tolerance
    if labels := [search.problem.entries[i].label for i in np.flatnonzero(is_coarse).tolist()]:
        return (
            f"The last digit of {listing(labels)} changes it too much. Fit the difference from a "
            "nearby origin instead"
        )
    if (rtol := _better_tolerance(search, optimum)) is not None:
        return (
            f"The solver's error makes it rough. Give the filter a smaller rtol, such as {rtol:g}"
        )
    return (
        "It may have a corner or a jump there. Look for abs, maximum or where on a parameter, and "
        "smooth it, or fix that parameter"
    )


def _failure_beside(search: Optimization, optimum: Optimum) -> Point | None:
    """The point a little way downhill, if the filter fails there."""
    point = optimum.point
    sizes = search.space.sizes(point.z)
    slopes = point.gradient * sizes
    if not slopes.any():
        return None
    z = point.z - 1e-3 * sizes * slopes / np.abs(slopes).max()
    beside = search.evaluator.probe(visit(z), search.bar)
    return beside if beside.failed else None


def _better_tolerance(search: Optimization, optimum: Optimum) -> float | None:
    """A smaller `rtol`, if the solver's error is large enough to stall the search."""
    flt, point = search.objective.flt, optimum.point
    if flt.dt is not None:
        return None
    rtol = 1e-10 if flt.rtol is None else min(1e-7, float(flt.rtol) / 1000)
    if rtol < 1e-13:
        return None
    method = replace_fields(search.evaluator.method, rtol=flt.replace(rtol=rtol).rtol)
    tighter = Evaluator(search.objective, method=method)
    (exact,) = tighter.evaluate([point.z], search.bar)
    return rtol if point.tolerance < abs(exact.cost - point.cost) < math.inf else None


def _collapsing(search: Optimization, optimum: Optimum) -> list[str]:
    """The labels of the noise levels, as they seem, that are on their way to zero."""
    space, point = search.space, optimum.point
    if optimum.converged or not optimum.costs:
        return []
    found = []
    for index in np.flatnonzero((point.z < space.start - 10) & space.is_constrained).tolist():
        # The solver's error ends the fall. Above that, the cost is linear in the logarithm.
        above = [point.z + rise * (np.arange(space.size) == index) for rise in (4, 6)]
        near, far = (each.gradient[index] for each in search.evaluator.evaluate(above, None))
        if near > 0.5 and abs(far - near) < 0.2 * near:
            found.append(search.problem.entries[index].label)
    return found


def _notes_on_starts(search: Optimization, optimum: Optimum) -> list[str]:
    descents, best = search.descents, optimum.point
    if len(descents) < 2:
        return []
    tied = [d.point for d in descents if d.point.cost <= best.cost + 10 * best.tolerance]
    failed = sum(descent.point.failed for descent in descents)
    note = f"{max(len(tied), 1)} of {len(descents)} starts reached this likelihood."
    if search.moved:
        note += f" The filter failed at {len(search.moved)}, which the fit moved to where it runs."
    notes = [note + (f" It could not begin at {failed}." if failed else "")]
    curvature = optimum.curvature
    if curvature is not None and curvature.is_positive.all() and not optimum.plateaus:
        spread = np.linalg.norm(curvature.root, axis=1)
        if any((np.abs(point.z - best.z) > 3 * spread).any() for point in tied):
            notes.append("Quite different values fit equally well: the optimum is not unique.")
    return notes


def _notes_on_moves(search: Optimization) -> list[str]:
    if len(search.descents) > 1 or not search.moved:
        return []
    failed, moved = search.moved[0]
    cause = "the cost or its gradient is not finite there"
    if failed.status != Status.OK:
        cause = failed.status.cause
    pairs = zip(search.problem.entries, search.space.natural(moved.z), strict=True)
    values = [f"{entry.label} = {value:.4g}" for entry, value in pairs]
    where = listing(values) if len(values) <= _MOST_LISTED else "a nearby point"
    return [f"The filter failed at the starting values: {cause}. The start was moved to {where}."]
