"""`fit`: maximum likelihood, or the maximum of a posterior."""

import math
import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from ..common.arrays import float_dtype, listing
from ..common.progress import progress_bar
from ..data.records import Experiment, Record
from ..errors import FilterError, LimitError, OptionError
from ..filters.base import AbstractFilter
from ..limits import MAX_HESSIAN
from .optimize.convergence import Optimum, check_cheaply, longest_leg, settle
from .optimize.coroutines import ConvergenceWarning, Point, side_by_side
from .optimize.evaluation import Evaluator
from .optimize.growing_horizon import approach
from .optimize.lbfgs import Descent, follow, lbfgs
from .optimize.multistart import starting_points
from .problem.experiments import blaming, count_observations
from .problem.objective import Problem, pose
from .problem.parameter_vector import Space
from .result import FitResult
from .uncertainty.identifiability import name_combinations
from .uncertainty.profiles import Profiler
from .uncertainty.standard_errors import assess

_STEPS, _SECOND_STEPS, _MOST_ASSESSED = 1000, 200, 200
_SMALL_FIT = 2000
"""Observations up to which a second descent costs too little to matter."""


def fit(
    flt: AbstractFilter,
    data: Record | Experiment | Sequence[Record | Experiment],
    free: Sequence[str] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    *,
    per_experiment: Sequence[str] = (),
    priors: Mapping[str, Any] | None = None,
    starts: int | Sequence[Mapping[str, Any]] = 1,
    key: PRNGKeyArray | None = None,
    max_steps: int | None = None,
    stderr: bool | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Find the parameters that make the data most likely, starting from the model's values.

    A fit that does not converge warns, and says so in its result. Ctrl-C ends the search, and the
    result then holds the best point so far.

    Args:
        flt: Any filter. Its model holds the parameters.
        data: A record, an `Experiment`, or a list of them, of any lengths.
        free: The names to fit. The default is all that are not `fixed`.
        optimizer: Any optax optimizer. It sees a dict of the free parameters, unconstrained and
            scaled to like size. The default is L-BFGS, finished by Newton's method.
        per_experiment: Names that are fitted once for each experiment. An experiment's own value
            is then its starting value.
        priors: Name to `Normal`, `LogNormal`, an object with `log_prob`, or a function that returns
            a log density. The fit is then the mode of the posterior, on the natural scale.
        starts: How many starting points to try, or a list of dicts of starting values. They run as
            one batch, and the best is kept.
        key: Decides how a count of starts is scattered. The default is a fixed seed.
        max_steps: The most steps that the optimizer takes from each start. The default is 1,000.
        stderr: Whether to compute standard errors, which takes four to twelve gradients for each
            number. By default they are, unless a network or over 200 numbers are fitted.
        mesh: Devices over which to spread the starts or, with one start, the experiments.
        progress: Whether to show progress. By default it is shown on long work, in a terminal or a
            notebook.
    """
    problem = pose(flt, data, free, per_experiment, priors)
    objective, space = problem.objective, problem.objective.space
    max_steps = _STEPS if max_steps is None else max_steps
    _check_options(optimizer, max_steps)
    stderr = _wants_errors(space, stderr)
    origins = starting_points(space, starts, key)
    evaluator = Evaluator(objective, len(origins), mesh)
    descents, combinations, interrupted = [], [], False
    try:
        with progress_bar("fit", progress, " evaluations") as bar:
            leg = longest_leg(max_steps) if stderr and optimizer is None else max_steps
            descents = _descend(problem, evaluator, origins, optimizer, leg, bar)
            best = min(descents, key=lambda descent: descent.point.cost)
            # Another optimizer's answer is judged, but left as it is.
            steps = max_steps if optimizer is None else 0
            search = settle(best, space, steps) if stderr else check_cheaply(best, space)
            optimum = evaluator.run(search, bar)
            if optimum.curvature is not None and optimum.converged:
                labels = [entry.label for entry in problem.entries]
                search = name_combinations(optimum.point, optimum.curvature, space, labels)
                combinations = evaluator.run(search, bar)
    except KeyboardInterrupt:
        if evaluator.best is None:
            raise
        optimum, interrupted = Optimum(evaluator.best, [], math.inf), True

    entries, z = problem.entries, optimum.point.z
    verdicts, cov, notes = assess(optimum, space, entries, combinations)
    shared, *filters = problem.filters_at(space.parameters_on_host(z))
    log_prior = float(_log_prior(objective, z.astype(float_dtype()))) if objective.priors else None
    result = FitResult(
        _values=problem.params_at(z),
        _entries=entries,
        estimates=space.natural(z),
        _cov=cov,
        verdicts={entry.label: verdict for entry, verdict in zip(entries, verdicts, strict=True)},
        log_likelihood=-optimum.point.cost - (log_prior or 0.0),
        log_prior=log_prior,
        converged=optimum.converged,
        interrupted=interrupted,
        message=_message(optimum, interrupted, max_steps, optimizer),
        notes=notes + _notes_on_collapse(problem, optimum) + _notes_on_starts(descents, optimum),
        observations=count_observations(problem.experiments),
        evaluations=evaluator.count,
        history=-np.array(optimum.costs),
        optima=-np.array([descent.point.cost for descent in descents]),
        _filter=shared,
        _filters=filters,
        _profiler=Profiler(objective, evaluator.width, mesh, optimum, entries),
    )
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def _descend(
    problem: Problem, evaluator: Evaluator, origins: Any, optimizer: Any, steps: int, bar: Any
) -> list[Descent]:
    """Where each start leads."""
    objective, space = problem.objective, problem.objective.space
    points = evaluator.evaluate(list(origins), bar)
    if all(point.failed for point in points):
        _explain_failure(problem, points[0])
    if optimizer is not None:
        return evaluator.run(
            side_by_side(follow(p, objective, steps, optimizer) for p in points), bar
        )
    descents = evaluator.run(side_by_side(lbfgs(point, space, steps) for point in points), bar)
    is_small = 4 * space.size <= count_observations(problem.experiments) <= _SMALL_FIT
    if len(points) == 1 and is_small and space.size <= _MOST_ASSESSED and steps >= _SECOND_STEPS:
        (point,) = evaluator.evaluate([approach(evaluator, origins[0], bar)], bar)
        second = evaluator.run(lbfgs(point, space, _SECOND_STEPS), bar)
        if second.point.cost < descents[0].point.cost - 10 * second.point.tolerance:
            return [second]
    return descents


@eqx.filter_jit
def _log_prior(objective: Any, z: Any) -> Any:
    return objective.log_prior(z)


def _check_options(optimizer: Any, max_steps: Any) -> None:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise OptionError(
            f"optimizer must be one of optax's, such as optax.adam(0.01), not {optimizer!r}."
        )
    if not isinstance(max_steps, Integral) or isinstance(max_steps, bool) or max_steps < 0:
        raise OptionError(f"max_steps must be a whole number, at least 0, but it is {max_steps!r}.")


def _wants_errors(space: Space, stderr: bool | None) -> bool:
    if stderr and space.size > MAX_HESSIAN:
        raise LimitError(
            f"Standard errors are computed for at most {MAX_HESSIAN:,} numbers, and this fit has "
            f"{space.size:,}. Pass stderr=False."
        )
    is_network = lambda node: isinstance(node, eqx.Module)
    leaves = jax.tree.leaves([each.value for each in space.parameters], is_leaf=is_network)
    is_small = space.size <= _MOST_ASSESSED and not any(map(is_network, leaves))
    return is_small if stderr is None else bool(stderr)


def _explain_failure(problem: Problem, point: Point) -> None:
    objective, lead = problem.objective, "The fit cannot start from these values."
    if not np.isfinite(_log_prior(objective, point.z.astype(float_dtype()))):
        raise OptionError(f"{lead} The priors give them no probability.")
    _, *filters = problem.filters_at(objective.space.parameters_on_host(point.z))
    try:
        for index, (flt, experiment) in enumerate(zip(filters, problem.experiments, strict=True)):
            with blaming(problem.names, index):
                flt.log_likelihood(experiment.data, throw=True)
    except FilterError as cause:
        raise FilterError(f"{lead} {cause}") from None
    raise FilterError(
        f"{lead} The log-likelihood is finite there, but its gradient is not. Look for a root, a "
        "power or a norm that is taken at zero, or a NaN in the unused side of a jnp.where."
    )


def _message(optimum: Optimum, interrupted: bool, max_steps: int, optimizer: Any) -> str:
    steps = len(optimum.costs)
    if interrupted:
        return "The fit was interrupted, and has not converged. This is the best point so far."
    if optimum.converged:
        return f"The fit converged in {steps} step{'' if steps == 1 else 's'}."
    if steps >= max_steps:
        cause = f"it reached max_steps={max_steps}. Raise that, or go on from result.filter"
    elif math.isnan(optimum.promise):
        cause = "the filter fails right beside the best point. Bound the parameters"
    elif optimizer is not None:
        cause = "the optimizer stopped gaining. Try another learning rate, or the default optimizer"
    else:
        cause = (
            "the likelihood still slopes, but no step gains. It may be rough or unbounded: try a "
            "smaller rtol or a fixed dt in the filter, float64, or bounds on the noise levels"
        )
    return f"The fit did not converge: {cause}."


def _notes_on_collapse(problem: Problem, optimum: Optimum) -> list[str]:
    space, point = problem.objective.space, optimum.point
    falling = (point.z < space.start - 10) & (point.gradient > 0.5) & space.is_constrained
    if optimum.converged or not falling.any():
        return []
    labels = listing(entry.label for entry, it in zip(problem.entries, falling, strict=True) if it)
    return [
        f"The likelihood keeps rising as {labels} falls. If that is a noise level, the model "
        "matches some data exactly: fix it, or give it a lower bound above zero."
    ]


def _notes_on_starts(descents: list[Descent], optimum: Optimum) -> list[str]:
    if len(descents) < 2:
        return []
    best = optimum.point
    tied = [d.point for d in descents if d.point.cost <= best.cost + 10 * best.tolerance]
    failed = sum(descent.point.failed for descent in descents)
    note = f"{max(len(tied), 1)} of {len(descents)} starts reached this likelihood."
    notes = [note + (f" The filter failed at {failed}." if failed else "")]
    curvature = optimum.curvature
    if curvature is not None and curvature.is_firm.all() and not optimum.edges:
        spread = np.linalg.norm(curvature.root, axis=1)
        if any((np.abs(point.z - best.z) > 3 * spread).any() for point in tied):
            notes.append("Quite different values fit equally well: the optimum is not unique.")
    return notes
