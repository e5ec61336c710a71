"""The parametric bootstrap: simulate from a fit, and fit each run.

Each run has the times, inputs, doses and gaps of the data, and is drawn from the model at the
estimates `θ̂`. The spread of the runs' estimates `θ*` about `θ̂` stands in for that of `θ̂` about the
truth. So the bias is `mean(θ*) - θ̂`, and an interval lies between two quantiles of `θ*`. It needs
no quadratic likelihood, so it serves as a check of the standard errors on a short record.

B. Efron and R. J. Tibshirani, *An Introduction to the Bootstrap*, Chapman and Hall, 1993.
"""

import warnings
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ...common.arrays import replace_fields
from ...common.checks import integer_option
from ...common.display import Table, View, view_of
from ...common.memory import bytes_of, runs_at_once
from ...common.random import checked_key
from ...common.sharding import to_host
from ...common.status import Status
from ...data.records import Experiment, Record, Samples, count_inputs, observed
from ...errors import DataError, FilterError, LimitError, OptionError
from ...filters.base import AbstractFilter
from ...limits import MAX_CHUNK_BYTES
from ...simulation.run import simulate
from ..optimize.coroutines import ConvergenceWarning
from ..problem.experiments import Stack, blaming, count_observations, with_observed
from ..problem.objective import Problem, pose
from ..problem.parameter_vector import Vector, count
from ..result import FitResult, objective_of
from ..uncertainty.profiles import quantile
from ..uncertainty.standard_errors import ON_BOUND, UNDETERMINED
from .fits import FitResults, Summary
from .job import Job
from .records import Group, Records, Rows


class Bootstrap(FitResults):
    """The fits of the simulated runs, and what they say about the fit that they were drawn from.

    `params`, `stderr`, `converged` and `[i]` are the runs', as in `FitResults`. The summaries are
    over the runs that converged.

    Attributes:
        result: The original fit.
    """

    def __init__(
        self,
        problem: Problem,
        summaries: Sequence[Summary],
        run: Callable[[int], FitResult],
        result: FitResult,
    ):
        super().__init__(problem, summaries, run)
        self.result = result
        self._is_free = np.array([each == UNDETERMINED for each in result.verdicts.values()])

    @property
    def bias(self) -> dict[str, PyTree]:
        """Name to the runs' mean less the estimate. It is NaN for what is not determined."""
        return self.by_name(self._bias())

    @property
    def coverage(self) -> dict[str, PyTree]:
        """Name to the share of runs whose own 95% interval holds the value they were drawn with."""
        return self.by_name(self._coverage())

    def interval(self, level: float = 0.95) -> dict[str, tuple[PyTree, PyTree]]:
        """The percentile intervals. What the fit did not determine has its whole range."""
        lower, upper = map(self.by_name, self._percentiles(level))
        return {name: (lower[name], upper[name]) for name in lower}

    def _percentiles(self, level: float) -> Float[np.ndarray, "2 free"]:
        quantile(level)  # Refuses a level that is no probability.
        ends = np.quantile(self.estimates[self.converged], [0.5 - level / 2, 0.5 + level / 2], 0)
        # Along a ridge every run stays near its start, which says nothing of the uncertainty.
        return np.where(self._is_free, np.array([e[2:] for e in self._entries]).T, ends)

    def _bias(self) -> Vector:
        bias = self.estimates[self.converged].mean(axis=0) - self.result.estimates
        return np.where(self._is_free, np.nan, bias)

    def _coverage(self) -> Vector:
        (lower, upper), drawn = self.ends(0.95), self.result.estimates
        return ((lower <= drawn) & (drawn <= upper))[self.converged].mean(axis=0)


@view_of.register
def _view(runs: Bootstrap) -> View:
    spread = np.where(runs._is_free, np.inf, runs.estimates[runs.converged].std(axis=0))
    columns = runs.result.estimates, runs._bias(), spread, *runs._percentiles(0.95)
    rows = [
        (label, f"{at:.6g}", f"{bias:.2g}", f"{sd:.3g}", f"[{low:.5g}, {high:.5g}]", f"{share:.0%}")
        if np.isfinite(sd)
        else (label, f"{at:.6g}", "-", "-", UNDETERMINED, "-")
        for label, share, at, bias, sd, low, high in zip(
            runs.labels, runs._coverage(), *columns, strict=True
        )
    ]
    header = ("parameter", "estimate", "bias", "std. dev.", "95% interval", "coverage")
    note = "The coverage is that of the runs' own 95% intervals, from their standard errors."
    return View(
        [runs.message], [Table(header, rows, (False, True, True, True, False, True))], [note]
    )


def bootstrap(
    result: FitResult,
    data: Record | Experiment | Sequence[Record | Experiment],
    runs: int = 1000,
    key: PRNGKeyArray | None = None,
    *,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Simulate the experiments again at the estimates, and fit each run as the data were fitted.

    A run starts from a draw of the model's prior. Its fit starts from the estimates.

    Args:
        result: A fit that converged.
        data: What was fitted.
        runs: How many runs to make.
        key: Decides the runs. The default is a fixed seed.
        chunk: As for `fit_each`.
        mesh: As for `fit_each`.
        progress: As for `fit`.
    """
    runs = integer_option("runs", runs, least=2)
    key = jax.random.key(0) if key is None else checked_key(key)
    problem = _problem(result, data)
    objective, space = problem.objective, problem.objective.space
    if runs * bytes_of([each.data for each in problem.experiments]) > MAX_CHUNK_BYTES:
        raise LimitError(
            f"The records of {runs:,} runs need over {MAX_CHUNK_BYTES / 2**30:.0f} GiB. Make "
            "fewer runs in each of several calls, with different keys."
        )
    z = space.from_natural(result.estimates)
    _, *filters = problem.filters_at(space.parameters_on_host(z))
    drawn, statuses = [], np.zeros(runs, int)
    for index, (flt, experiment) in enumerate(zip(filters, problem.experiments, strict=True)):
        with blaming(problem.names, index):
            record, status = _runs(flt, experiment.data, runs, jax.random.fold_in(key, index))
        drawn.append(_repeated(experiment, runs, data=record))
        statuses = np.maximum(statuses, status)
    stacks = tuple(_stacked(stack, drawn, runs) for stack in objective.stacks)
    records = Records(runs, [Group(np.arange(runs), stacks)], Rows(drawn))
    # The cost is level near a bound, so a search that began there would stay.
    is_level = [each in (ON_BOUND, UNDETERMINED) for each in result.verdicts.values()]
    start = space.parameters_on_host(np.where(is_level, space.start, z))
    shared = objective.per_experiment, objective.priors, [start]
    job = Job(objective.flt, records, _free(problem), *shared, None, None, None)
    for run in np.flatnonzero(statuses).tolist():
        job.outcomes[run] = f"The simulation failed: {Status(statuses[run]).cause}."
    summaries = job.run("bootstrap", chunk, mesh, progress)
    found = Bootstrap(job.problem, summaries, job.result, result)
    if found.converged.sum() < 2:
        raise FilterError(f"The bootstrap has too few runs to summarise. {found.message}")
    if not found.converged.all():
        left_out = "The bootstrap leaves out some runs, so its intervals may be too narrow."
        warnings.warn(f"{left_out} {found.message}", ConvergenceWarning, stacklevel=2)
    return found


def _free(problem: Problem) -> list[str]:
    objective = problem.objective
    return [name for name in objective.space.names if name not in objective.per_experiment]


def _problem(
    result: FitResult, data: Record | Experiment | Sequence[Record | Experiment]
) -> Problem:
    """That which the fit solved."""
    if not isinstance(result, FitResult):
        raise OptionError(f"bootstrap takes the result of bucy.fit, not {type(result).__name__}.")
    if not result.converged:
        raise OptionError(f"bootstrap needs a fit that converged. {result.message}")
    if (objective := objective_of(result)) is not None:
        flt, own, priors = objective.flt, objective.per_experiment, objective.priors
    elif result.log_prior is not None:
        raise OptionError("A loaded fit does not hold its priors. Fit again from its filter.")
    else:
        flt, priors = result.filter, None
        sizes = {name: count(value) for name, value in flt.model.params.items()}
        own = [name for name, rows in result.stderr.items() if count(rows) > sizes[name]]
    problem = pose(flt, data, [name for name in result.stderr if name not in own], own, priors)
    observations = count_observations(problem.experiments)
    if (observations, len(problem.entries)) != (result.observations, len(result.labels)):
        raise DataError(
            f"The fit had {result.observations:,} observations, and these data have "
            f"{observations:,} in {len(problem.experiments)} experiments. Pass what was fitted."
        )
    return problem


def _runs(
    flt: AbstractFilter, data: Record, runs: int, key: PRNGKeyArray
) -> tuple[Record, Int[np.ndarray, " runs"]]:
    """A batch of records like this one, and the status of each simulation."""
    limits = _limits(data)

    def one(run: Array | np.ndarray) -> tuple[Array, Array]:
        drawn = simulate(
            flt.model,
            data.t,
            key=jax.random.fold_in(key, run),
            kind="samples" if isinstance(data, Samples) else "increments",
            max_dt=flt.dt if flt.max_dt is None else flt.max_dt,
            throw=False,
            inputs=data.inputs,
            doses=data.doses,
            sd=data.sd if isinstance(data, Samples) else None,
        )
        return observed(drawn.data), drawn.status

    states = flt.model.sizes(count_inputs(data.inputs))[0]
    size = runs_at_once(runs, (2 + 2 * states) * bytes_of(data), "native")
    parts = [to_host(jax.vmap(one)(first + np.arange(size))) for first in range(0, runs, size)]
    rows, status = (np.concatenate(part)[:runs] for part in zip(*parts, strict=True))
    rows[:, np.isnan(np.asarray(observed(data)))] = np.nan
    batch = with_observed(_repeated(data, runs), rows)
    if limits is None:
        return batch, status
    flags = (rows > limits[1]).astype(rows.dtype) - (rows < limits[0])
    return replace_fields(batch, y=np.clip(rows, *limits), censored=flags), status


def _limits(data: Record) -> Float[np.ndarray, "2 m"] | None:
    """Each channel's lower and upper limits of detection, as its censored readings show them."""
    if not isinstance(data, Samples) or data.censored is None:
        return None
    y, flags = np.asarray(data.y), np.asarray(data.censored)
    limits = np.empty((2, y.shape[1]), y.dtype)
    for row, side in enumerate((-1, 1)):
        is_censored, beyond = (flags == side) & ~np.isnan(y), side * y
        limit = np.where(is_censored, beyond, np.inf).min(axis=0)
        if (beyond > limit).any():
            raise DataError(
                "bootstrap censors each run as the data were, which needs one limit of detection "
                f"for each channel and side. Channel {np.argmax((beyond > limit).any(axis=0))} has "
                "several, or a reading beyond its limit. Use result.profile() instead."
            )
        limits[row] = side * limit
    return limits


def _repeated(tree: PyTree, runs: int, **fields: PyTree) -> PyTree:
    """With a leading axis that takes no memory, and with some fields that have it already."""
    repeat = lambda leaf: np.broadcast_to(np.asarray(leaf), (runs, *np.shape(leaf)))
    return replace_fields(jax.tree.map(repeat, tree), **fields)


def _stacked(stack: Stack, drawn: Sequence[Experiment], runs: int) -> Stack:
    """The stack in each run, which has that run's readings in the place of the data's."""
    repeated, fields = _repeated(stack, runs), {}
    for name in ("y", "dy", "censored"):
        if getattr(repeated.data, name, None) is not None:
            fields[name] = rows = np.array(getattr(repeated.data, name))
            for member, index in enumerate(np.asarray(stack.index).tolist()):
                if (own := getattr(drawn[index].data, name)) is not None:
                    rows[:, member, : own.shape[1]] = own
    return replace_fields(repeated, data=replace_fields(repeated.data, **fields))
