"""Filters compared over many simulated runs, on common random numbers."""

import math
import time
import warnings
from collections.abc import Mapping
from typing import Literal

import diffrax
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike

from ..common.arrays import is_traced, replace_fields
from ..common.checks import integer_option
from ..common.progress import progress_bar
from ..common.random import checked_key
from ..common.sharding import checked_mesh, device_count
from ..data.files.writing import FilePath
from ..data.records import Doses, Increments, Inputs
from ..data.schedule import Schedule
from ..data.timeline import check_doses, check_schedule
from ..driver.long_increments import warn_of_long_increments
from ..errors import OptionError
from ..filters.base import AbstractFilter
from ..limits import MAX_RUNS
from ..models.base import AbstractModel, names_or_default
from ..simulation.run import simulate_scenario
from ..simulation.scenario import checked_scenario
from .checkpoint import Checkpoint
from .chunks import Job, Measure, batching, footprint
from .metrics import Metrics
from .probe import PROBE_RUNS
from .result import DivergenceWarning, Study, study_of
from .runner import Runner, first_job
from .running_moments import running_sums
from .track_loss import checked_track_loss

_SECONDS_BETWEEN_SAVES = 5.0


def monte_carlo(
    filters: Mapping[str, AbstractFilter],
    model: AbstractModel,
    t: ArrayLike,
    *,
    runs: int,
    key: PRNGKeyArray,
    kind: Literal["samples", "increments"] = "samples",
    inputs: Inputs | None = None,
    x0: ArrayLike | None = None,
    schedule: Schedule | None = None,
    solver: diffrax.AbstractSolver | None = None,
    dt: float | None = None,
    backend: Literal["auto", "native", "xla"] = "auto",
    track_loss: tuple[float, int] = (3.2905, 5),
    measure: Measure | None = None,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    max_dt: float | None = None,
    max_steps: int = 100_000,
    doses: Doses | None = None,
) -> Study:
    """Simulate a model many times, and give every record to every filter.

    Run `i` is `simulate(model, t, key=jax.random.fold_in(key, i))`. Only sums are kept, so memory
    does not grow with `runs`. The chunk size and the mesh change the result only by rounding, or
    within the solvers' tolerance if a filter turns to its stiff solver in only some runs.

    Args:
        filters: Name to filter. A filter's model may differ from the true one.
        model: The true model.
        t: The times of each record.
        runs: How many runs to make.
        key: Decides all the runs.
        kind: `"samples"`, or `"increments"` for continuous observations.
        inputs: As for `simulate`.
        x0: As for `simulate`.
        schedule: As for `simulate`.
        solver: The simulation's solver. Each filter has its own.
        dt: The simulation's largest fixed step. With none, its steps are error-controlled.
        backend: The simulation's back end.
        track_loss: A track is lost if a state's error exceeds this many of the filter's standard
            deviations, this many times in a row. The default is Browne's rule.
        measure: A function of a run's `Simulation` and its dict of estimates, in JAX, that returns
            a dict of further arrays to average.
        chunk: The runs on one device at a time. The default follows from the memory that they
            need, and that the device has.
        mesh: Devices among which to share the runs. Every process makes the same call.
        checkpoint: A file in which to keep the sums. If it exists, the study goes on from it.
        progress: Whether to show a bar. By default one appears on a terminal or in a notebook, once
            the study has taken two seconds.
        max_dt: The simulation's longest error-controlled step.
        max_steps: The simulation's most steps between two consecutive times.
        doses: As for `simulate`. Every filter is told of them.
    """
    scenario = checked_scenario(
        model,
        t,
        inputs,
        kind,
        x0,
        None,
        schedule,
        solver,
        dt,
        None,
        0.0,
        max_steps,
        backend,
        max_dt,
        doses,
    )
    runs = integer_option("runs", runs, limit=MAX_RUNS)
    chunk = None if chunk is None else integer_option("chunk", chunk, limit=MAX_RUNS)
    mesh, key = checked_mesh(mesh), checked_key(key)
    if measure is not None and not callable(measure):
        raise OptionError(f"measure must be a function of (truth, estimates), not {measure!r}.")
    names, members = _checked_filters(filters)
    seed = jax.random.key_data(key), jax.random.key_impl(key)
    job = Job(scenario, names, members, *seed, checked_track_loss(track_loss), measure)
    if is_traced(job):
        raise OptionError(
            "monte_carlo loops on the host, so it cannot run under jit, vmap or grad."
        )
    for flt in members:
        check_schedule(flt.model, scenario.t, inputs)
        check_doses(flt.model, scenario.t, doses)
        if kind == "increments":
            rows = np.zeros((scenario.t.size - 1, scenario.equation.m))
            warn_of_long_increments(flt, Increments(scenario.t, rows, inputs))
    store = None if checkpoint is None else Checkpoint(checkpoint, job, mesh)
    backends, run_bytes = footprint(first_job(job))
    devices = device_count(mesh)
    shape = (
        devices,
        *batching(chunk, math.ceil(runs / devices), run_bytes, len(scenario.t), backends, mesh),
    )

    runner, done, sums = Runner(job, shape, mesh), 0, None
    if store is not None:
        runner, probe = _probed(runner, store)
        done, sums = store.resume(probe, runs)
    sums = _gather(runner, runs, done, sums, store, progress)
    backends, _ = footprint(runner.latest_job)
    if sums.failed.runs == runs:
        simulate_scenario(scenario, job.key_of(0), throw=True)
    states = names_or_default(model.states, "x", scenario.equation.n)
    study = study_of(sums, dict(zip(names, backends, strict=True)), scenario.t, runs, kind, states)
    _warn(study, int(sums.failed.first))
    return study


def _probed(runner: Runner, store: Checkpoint) -> tuple[Runner, Metrics]:
    """The runner that goes on from the checkpoint, and its sums of the first runs."""
    probe_of = lambda runner: [*running_sums(runner, PROBE_RUNS, math.prod(runner.shape))][-1][1]
    probe, job = probe_of(runner), store.job
    if not job.scenario.equation.continuous or store.fits(probe):
        return runner, probe
    # In release 0.1.0 the default scheme was the midpoint rule. One study must not mix the two.
    filters = (
        replace_fields(f, scheme="midpoint") if f.scheme == "split" else f for f in job.filters
    )
    runner = Runner(job._replace(filters=tuple(filters)), runner.shape, runner.mesh)
    if store.fits(probe := probe_of(runner)):
        warnings.warn(
            f'{store.path} was begun with scheme="midpoint", which was once the default, and the '
            "study goes on with that scheme. Give it to the filters to silence this warning.",
            stacklevel=3,
        )
    return runner, probe


def _gather(
    runner: Runner,
    runs: int,
    done: int,
    sums: Metrics | None,
    store: Checkpoint | None,
    progress: bool | None,
) -> Metrics:
    size = math.prod(runner.shape)
    latest, saved, saved_at = (done, sums), done, -math.inf
    try:
        with progress_bar("Monte Carlo", progress, " runs", total=runs, initial=done) as bar:
            for latest in running_sums(runner, runs, size, done, sums):
                if store is not None and time.monotonic() > saved_at + _SECONDS_BETWEEN_SAVES:
                    store.save(*latest)
                    saved, saved_at = latest[0], time.monotonic()
                bar.update(latest[0] - done)
                done = latest[0]
    finally:
        if store is not None and latest[1] is not None and latest[0] > saved:
            store.save(latest[0], latest[1])
    assert latest[1] is not None
    return latest[1]


def _warn(study: Study, first_failed: int) -> None:
    faults = [
        f"{name!r} diverged in {count:,} (first in run {study.first_diverged[name]})"
        for name, count in study.diverged.items()
        if count
    ]
    faults += [f"{label!r} is not finite in {n:,}" for label, n in study.unmeasured.items() if n]
    if study.failed:
        faults.append(f"the simulation failed in {study.failed:,} (first in run {first_failed})")
    if faults:
        warnings.warn(
            f"Of {study.runs:,} runs, {'; '.join(faults)}. The averages leave those out. "
            "To see why, repeat run i with simulate(model, t, key=jax.random.fold_in(key, i)).",
            DivergenceWarning,
            stacklevel=3,
        )


def _checked_filters(filters: object) -> tuple[tuple[str, ...], tuple[AbstractFilter, ...]]:
    example = 'such as {"EKF": bucy.ExtendedFilter(model)}'
    if not isinstance(filters, Mapping) or not filters:
        raise OptionError(f"filters must be a dict of names and filters, {example}.")
    for name, flt in filters.items():
        if not isinstance(name, str) or not isinstance(flt, AbstractFilter):
            raise OptionError(
                f"filters must map names to filters, {example}, but it maps {name!r} to a "
                f"{type(flt).__name__}."
            )
    return tuple(filters), tuple(filters.values())
