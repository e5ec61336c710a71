"""`fit`: maximum likelihood, or the maximum of a posterior."""

import math
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..common.arrays import float_dtype
from ..common.checks import integer_option
from ..common.compilation import model_jit
from ..common.progress import progress_bar
from ..data.records import Experiment, Record
from ..driver.long_increments import warn_of_long_increments
from ..driver.run import needs_midpoint
from ..errors import FilterError, LimitError, OptionError
from ..filters.base import AbstractFilter
from ..limits import MAX_HESSIAN
from .advice import closing_message, notes_on_search
from .optimize.convergence import Optimum
from .optimize.coroutines import ConvergenceWarning, Point
from .optimize.evaluation import Evaluator
from .optimize.multistart import starting_points
from .optimize.search import MOST_ASSESSED, Optimization
from .problem.experiments import blaming, count_observations
from .problem.objective import Objective, Problem, pose
from .problem.parameter_vector import Space, Vector
from .problem.priors import Prior
from .result import FitResult
from .uncertainty.identifiability import Combination, name_combinations
from .uncertainty.profiles import Profiler
from .uncertainty.standard_errors import assess

_STEPS = 1000


def fit(
    flt: AbstractFilter,
    data: Record | Experiment | Sequence[Record | Experiment],
    free: Sequence[str] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    *,
    per_experiment: Sequence[str] = (),
    priors: Mapping[str, Prior] | None = None,
    starts: int | Sequence[Mapping[str, PyTree]] = 1,
    key: PRNGKeyArray | None = None,
    max_steps: int | None = None,
    stderr: bool | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Find the parameters that make the data most likely, starting from the model's values.

    A fit that does not converge warns, and says so in its result. Ctrl-C ends the search, and the
    result then holds the best point so far. A start at which the filter fails is moved to a nearby
    point where it runs, and the result's notes say so.

    Args:
        flt: Any filter. Its model holds the parameters.
        data: A record, an `Experiment`, or a list of them, of any lengths.
        free: The names to fit. The default is all that are not `fixed`.
        optimizer: Any optax optimizer. It sees a dict of the free parameters, unconstrained and
            scaled to like size. The default is Fisher scoring in a trust region for a model with
            no state noise, where that pays, and otherwise L-BFGS. Newton's method finishes both.
        per_experiment: Names that are fitted once for each experiment. An experiment's own value
            is then its starting value.
        priors: Name to `Normal`, `LogNormal`, an object with `log_prob`, or a function that returns
            a log density. The fit is then the mode of the posterior, on the natural scale.
        starts: How many starting points to try, or a list of dicts of starting values. They run as
            one batch, and the best is kept.
        key: Decides how a count of starts is scattered. The default is a fixed seed.
        max_steps: The most steps that the optimizer takes from each start. The default is 1,000.
        stderr: Whether to compute standard errors, which takes two to six gradients for each
            number. By default they are, unless a network or over 200 numbers are fitted.
        mesh: Devices over which to spread the starts or, with one start, the experiments.
        progress: Whether to show progress. By default it is shown on long work, in a terminal or a
            notebook.
    """
    problem = pose(flt, data, free, per_experiment, priors)
    if any(needs_midpoint(flt, experiment) for experiment in problem.experiments):
        problem = pose(flt.replace(scheme="midpoint"), data, free, per_experiment, priors)
    max_steps = checked_steps(max_steps)
    _check_optimizer(optimizer)
    stderr = wants_errors(problem.objective.space, stderr)
    origins = starting_points(problem.objective.space, starts, key)
    evaluator = Evaluator(problem.objective, len(origins), mesh)
    combinations, interrupted = [], False
    with progress_bar("fit", progress, " evaluations") as bar:
        search = Optimization(problem, evaluator, optimizer, max_steps, stderr, bar)
        try:
            points = search.begin(origins)
            if all(point.failed for point in points):
                _explain_failure(problem, points[0])
            optimum = search.run(points)
            if optimum.curvature is not None and optimum.converged:
                labels = [entry.label for entry in problem.entries]
                naming = name_combinations(optimum.point, optimum.curvature, search.space, labels)
                combinations = evaluator.run(naming, bar)
            message = closing_message(search, optimum)
        except KeyboardInterrupt:
            if evaluator.best is None:
                raise
            optimum, interrupted = Optimum(evaluator.best, [], math.inf), True
            message = (
                "The fit was interrupted, and has not converged. This is the best point so far."
            )

    result = result_of(search, optimum, combinations, message, interrupted)
    for own, experiment in zip(result.filters, problem.experiments, strict=True):
        warn_of_long_increments(own, experiment.data)
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def result_of(
    search: Optimization,
    optimum: Optimum,
    combinations: Sequence[Combination],
    message: str,
    interrupted: bool = False,
) -> FitResult:
    problem, evaluator = search.problem, search.evaluator
    objective, space, mesh = search.objective, search.space, evaluator.mesh
    entries, z = problem.entries, optimum.point.z
    verdicts, cov, notes = assess(optimum, space, entries, combinations)
    shared, *filters = problem.filters_at(space.parameters_on_host(z))
    log_prior = log_prior_at(objective, z)
    values = problem.params_at(z)
    return FitResult(
        _values=values,
        _given=[name for name in objective.flt.model.parameters if name not in values],
        _entries=entries,
        estimates=space.natural(z),
        _cov=cov,
        verdicts={entry.label: verdict for entry, verdict in zip(entries, verdicts, strict=True)},
        log_likelihood=-optimum.point.cost - (log_prior or 0.0),
        log_prior=log_prior,
        converged=optimum.converged,
        interrupted=interrupted,
        message=message,
        notes=notes + notes_on_search(search, optimum),
        observations=count_observations(problem.experiments),
        evaluations=evaluator.count,
        history=-np.array(optimum.costs),
        optima=-np.array([descent.point.cost for descent in search.descents]),
        _filter=shared,
        _filters=filters,
        _profiler=Profiler(objective, evaluator.width, mesh, evaluator.method, optimum, entries),
    )


def checked_steps(max_steps: int | None) -> int:
    return _STEPS if max_steps is None else integer_option("max_steps", max_steps, least=0)


def log_prior_at(objective: Objective, z: Vector) -> float | None:
    return float(_log_prior(objective, z.astype(float_dtype()))) if objective.priors else None


@model_jit
def _log_prior(objective: Objective, z: Vector) -> Array:
    return objective.log_prior(z)


def _check_optimizer(optimizer: optax.GradientTransformation | None) -> None:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise OptionError(
            f"optimizer must be one of optax's, such as optax.adam(0.01), not {optimizer!r}."
        )


def wants_errors(space: Space, stderr: bool | None) -> bool:
    if stderr and space.size > MAX_HESSIAN:
        raise LimitError(
            f"Standard errors are computed for at most {MAX_HESSIAN:,} numbers, and this fit has "
            f"{space.size:,}. Pass stderr=False."
        )
    is_small = space.size <= MOST_ASSESSED and not space.has_network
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
