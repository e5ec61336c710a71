"""Takes many fits through their stages, a chunk at a time."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from ...common.arrays import replace_fields
from ...common.checks import integer_option
from ...common.memory import bytes_of, device_of, runs_at_once
from ...common.progress import progress_bar
from ...common.sharding import checked_mesh, device_count
from ...data.records import Experiment, Increments
from ...driver.long_increments import warn_of_long_increments
from ...driver.reading_checks import check_readings
from ...driver.run import drive, needs_midpoint
from ...errors import DataError, FilterError
from ...filters.base import AbstractFilter
from ..advice import closing_message
from ..fitting import checked_steps, fit, log_prior_at, result_of, wants_errors
from ..optimize.coroutines import ConvergenceWarning
from ..optimize.evaluation import Evaluator
from ..optimize.lbfgs import MEMORY
from ..optimize.multistart import starting_points
from ..optimize.search import Optimization
from ..problem.experiments import blaming
from ..problem.information import has_sensitivities
from ..problem.methods import first_method, next_method
from ..problem.objective import Objective, Problem, pose
from ..problem.priors import Prior
from ..result import FitResult
from ..uncertainty.standard_errors import assess
from .fits import Summary, failed_fit
from .lanes import Index, Lanes
from .records import Group, Records
from .stages import Found, Stages

if TYPE_CHECKING:
    from tqdm import tqdm

_MOST_TOGETHER = 8192
"""With more records in a chunk, the host's share of the work leaves an accelerator idle."""
_CPU_LANES, _CPU_LANES_IF_SHORT, _SHORT = 16, 64, 100
"""A CPU pays for each unused lane, and for a record of few times it pays more for the call."""


class _Plan(NamedTuple):
    group: Group
    objective: Objective
    method: AbstractFilter
    together: int
    """The records in a chunk, over all devices."""
    width: int
    """The lanes in a call, likewise."""
    mesh: Mesh | None


class Job:
    """The arguments are those of `fit`, which every fit shares."""

    def __init__(
        self,
        flt: AbstractFilter,
        records: Records,
        free: Sequence[str] | None,
        per_experiment: Sequence[str],
        priors: Mapping[str, Prior] | None,
        starts: int | Sequence[Mapping[str, PyTree]],
        key: PRNGKeyArray | None,
        max_steps: int | None,
        stderr: bool | None,
    ):
        self.flt, self.records, self.free, self.priors = flt, records, free, priors
        self.per_experiment, self.starts, self.key = per_experiment, starts, key
        self.problem = self._first_problem()
        if any(needs_midpoint(flt, experiment) for experiment in self.problem.experiments):
            self.flt = flt.replace(scheme="midpoint")
            self.problem = self._first_problem()
        self.space, self.entries = self.problem.objective.space, self.problem.entries
        self.max_steps, self.stderr = checked_steps(max_steps), wants_errors(self.space, stderr)
        self.origins = starting_points(self.space, starts, key)
        self.outcomes: dict[int, tuple[Found, AbstractFilter] | FitResult | str] = {}
        """A search and the filter that ran, or a fit that was made alone, or why none could be."""

    def run(
        self, title: str, chunk: int | None, mesh: Mesh | None, progress: bool | None
    ) -> list[Summary]:
        chunk, mesh = None if chunk is None else integer_option("chunk", chunk), checked_mesh(mesh)
        count, known = self.records.size, len(self.outcomes)
        plans, names = [], list(map(str, range(count if len(self.records.groups) > 1 else 1)))
        for group in self.records.groups:
            # Records of a shape that does not suit the model are refused before any work is done.
            with blaming(names, group.index[0]):
                plans.append(self._plan(group, chunk, mesh))
        with progress_bar(title, progress, " fits", total=count, initial=known) as bar:
            try:
                for plan in plans:
                    self._fit_group(plan, bar)
            except KeyboardInterrupt:
                if len(self.outcomes) == known:
                    raise
        summaries = list(map(self._summary, range(count)))
        first = next((index for index, each in enumerate(summaries) if each.converged), None)
        if first is not None and isinstance(self.problem.experiments[0].data, Increments):
            for own, each in zip(self.result(first).filters, self._data(first), strict=True):
                warn_of_long_increments(own, each.data)
        return summaries

    def result(self, index: int) -> FitResult:
        outcome = self.outcomes.get(index)
        if isinstance(outcome, FitResult):
            return outcome
        if not isinstance(outcome, tuple):
            message = outcome or "The call was interrupted before this record was fitted."
            return failed_fit(self.problem, message, interrupted=outcome is None)
        found, method = outcome
        problem = self._pose(index)
        evaluator = Evaluator(problem.objective, method=method)
        evaluator.count = found.evaluations
        with progress_bar("fit", False, "") as bar:
            search = Optimization(problem, evaluator, None, self.max_steps, self.stderr, bar)
        search.space, search.moved, search.descents = found.space, found.moved, found.descents
        message = closing_message(search, found.optimum)
        return result_of(search, found.optimum, found.combinations, message)

    def _fit_group(self, plan: _Plan, bar: "tqdm") -> None:
        """Records that need the stiff solver wait for a second pass, so no other pays for it."""
        group, objective, method, together, width, mesh = plan
        rows, evaluations = self._valid_rows(group, bar), 0

        def report(count: int) -> None:
            nonlocal evaluations
            evaluations += count
            if not bar.disable:
                bar.set_postfix_str(f"{evaluations:,} evaluations", refresh=False)
                bar.update(0)

        for is_last in (False, True):
            waiting = []
            for first in range(0, rows.size, together):
                part = group.take(rows[first : first + together])
                lanes = Lanes(objective, method, part.stacks, width, mesh, report)
                # Far from the optimum, a search's own arithmetic may overflow. It checks for that.
                with np.errstate(all="ignore"):
                    found = Stages(lanes, self.max_steps, self.stderr).run(self.origins)
                indices = part.index.tolist()
                self.outcomes |= {indices[row]: (each, method) for row, each in found.items()}
                bar.update(len(found))
                for row in np.flatnonzero(is_last | ~lanes.blocked).tolist():
                    if row not in found:
                        self._fit_alone(indices[row], bar)
                waiting.extend(rows[first : first + together][lanes.blocked])
            if is_last or not waiting:
                return
            rows, method = np.array(waiting), next_method(objective, method) or method

    def _summary(self, index: int) -> Summary:
        outcome = self.outcomes.get(index)
        if not isinstance(outcome, tuple):
            return Summary.of(self.result(index))
        found = outcome[0]
        optimum, space = found.optimum, found.space
        verdicts, cov, _ = assess(optimum, space, self.entries, found.combinations)
        z, cost = optimum.point.z, optimum.point.cost
        log_prior = log_prior_at(self.problem.objective, z) or 0.0
        return Summary(space.natural(z), cov, verdicts, -cost - log_prior, True, "")

    def _data(self, index: int) -> list[Experiment]:
        return jax.device_put(self.records.experiments(index))

    def _pose(self, index: int) -> Problem:
        return pose(self.flt, self._data(index), self.free, self.per_experiment, self.priors)

    def _first_problem(self) -> Problem:
        """That of the first record that is sound. If none is, the fault is the whole batch's."""
        errors = []
        for index in range(self.records.size):
            try:
                return self._pose(index)
            except DataError as error:
                errors = errors or [error]
        raise errors[0]

    def _valid_rows(self, group: Group, bar: "tqdm") -> Index:
        """Those that pass the filter's checks of their values, which a compiled run cannot make."""
        validate = self.flt.validate
        for index in set(group.index.tolist()) - self.outcomes.keys():
            try:
                for experiment in self.records.experiments(index):
                    validate(experiment.data)
                    check_readings(self.flt, experiment.data)
            except DataError as error:
                self.outcomes[index] = str(error)
                bar.update()
        return np.flatnonzero([index not in self.outcomes for index in group.index.tolist()])

    def _fit_alone(self, index: int, bar: "tqdm") -> None:
        """`fit` has further remedies, and finds out why it failed."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                result = fit(
                    self.flt,
                    self._data(index),
                    self.free,
                    per_experiment=self.per_experiment,
                    priors=self.priors,
                    starts=self.starts,
                    key=self.key,
                    max_steps=self.max_steps,
                    stderr=self.stderr,
                    progress=False,
                )
        except (DataError, FilterError) as error:
            self.outcomes[index] = str(error)
        else:
            if result.interrupted:
                raise KeyboardInterrupt
            self.outcomes[index] = result
        bar.update()

    def _plan(self, group: Group, chunk: int | None, mesh: Mesh | None) -> _Plan:
        objective = replace_fields(self.problem.objective, stacks=group.take(0).stacks)
        method, size, starts = first_method(objective), self.space.size, len(self.origins)
        copies = size + 1 if has_sensitivities(replace_fields(objective, flt=method)) else 1
        on_host = bytes_of(objective.stacks) + 8 * size * (2 * MEMORY + size * self.stderr)
        on_device, times, backend = 8 * size**2 * (copies > 1), 0, "native"
        for stack in objective.stacks:
            data = jax.tree.map(lambda leaf: leaf[0], stack.data)
            estimate, belief = eqx.filter_eval_shape(drive, self.flt, data, throw=False)
            # A derivative stores up to a belief for each time, and a solver one for each stage.
            each = 4 * min(copies, 64) * bytes_of((estimate.mean, data)) + bytes_of(estimate.cov)
            on_device += len(stack.index) * (each + 64 * bytes_of(belief))
            times, backend = times + stack.data.t.size, estimate.backend
        devices = device_count(mesh)
        share = -(-len(group.index) // devices)
        if chunk is None:
            chunk = min(runs_at_once(share, starts * on_host, backend, mesh), _MOST_TOGETHER)
        width = min(
            runs_at_once(min(chunk, share) * starts, on_device, backend, mesh), _MOST_TOGETHER
        )
        if device_of(mesh).platform == "cpu":
            is_short = times <= _SHORT and backend == "native"
            width = min(width, _CPU_LANES_IF_SHORT if is_short else _CPU_LANES)
        return _Plan(group, objective, method, chunk * devices, width * devices, mesh)
