"""Filters compared over many simulated runs, on common random numbers."""

import math
import numbers
import time
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import diffrax
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from ..common.arrays import is_traced
from ..common.progress import progress_bar
from ..common.random import checked_key
from ..common.sharding import checked_mesh, device_count, to_host
from ..data.files.writing import FilePath
from ..data.records import Inputs
from ..data.timeline import check_schedule
from ..errors import LimitError, OptionError
from ..filters.base import AbstractFilter
from ..limits import MAX_RUNS
from ..models.base import AbstractModel, names_or_default
from ..simulation.run import run_scenario, unless_failed
from ..simulation.scenario import checked_scenario
from .checkpoint import PROBE_RUNS, Checkpoint
from .chunks import Job, Measure, batching, survey, tally_on_devices
from .metrics import Metrics
from .result import DivergenceWarning, Study, study_of
from .running_moments import merged

_SECONDS_BETWEEN_SAVES = 5.0

Shape = tuple[int, int, int]
"""The runs of one call: devices, rounds and chunk."""


def monte_carlo(
    filters: Mapping[str, AbstractFilter],
    model: AbstractModel,
    t: Any,
    *,
    runs: int,
    key: PRNGKeyArray,
    kind: Literal["samples", "increments"] = "samples",
    inputs: Inputs | None = None,
    x0: Any = None,
    schedule: Any = None,
    solver: diffrax.AbstractSolver | None = None,
    dt: Any = None,
    backend: Literal["auto", "native", "xla"] = "auto",
    track_loss: tuple[float, int] = (3.2905, 5),
    measure: Measure | None = None,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Study:
    """Simulate a model many times, and give every record to every filter.

    Run `i` is `simulate(model, t, key=jax.random.fold_in(key, i))`. Only sums are kept, so memory
    does not grow with `runs`. The chunk size and the mesh change the result only by rounding.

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
            deviations, this many times running.
        measure: A function of a run's `Simulation` and its dict of estimates, in JAX, that returns
            a dict of further arrays to average.
        chunk: The runs on one device at a time. The default follows from the memory they need.
        mesh: Devices among which to share the runs. Every process makes the same call.
        checkpoint: A file in which to keep the sums. If it exists, the study goes on from it.
        progress: Whether to show a bar. By default one appears on a terminal or in a notebook, once
            the study has taken two seconds.
    """
    scenario = checked_scenario(
        model, t, inputs, kind, x0, None, schedule, solver, dt, None, 0.0, 100_000, backend
    )
    runs, mesh, key = _checked_count(runs, "runs"), checked_mesh(mesh), checked_key(key)
    chunk = None if chunk is None else _checked_count(chunk, "chunk")
    if measure is not None and not callable(measure):
        raise OptionError(f"measure must be a function of (truth, estimates), not {measure!r}.")
    names, members = _checked_filters(filters)
    seed = jax.random.key_data(key), jax.random.key_impl(key)
    job = Job(scenario, names, members, *seed, _checked_track_loss(track_loss), measure)
    if is_traced(job):
        raise OptionError(
            "monte_carlo loops on the host, so it cannot run under jit, vmap or grad."
        )
    for flt in members:
        check_schedule(flt.model, scenario.t, inputs)
    store = None if checkpoint is None else Checkpoint(checkpoint, job, mesh)
    backends, run_bytes = survey(job)
    devices = device_count(mesh)
    shape = (
        devices,
        *batching(chunk, math.ceil(runs / devices), run_bytes, len(scenario.t), backends),
    )

    tally = _gather(job, runs, shape, mesh, store, progress)
    if tally.failed.runs == runs:
        unless_failed(run_scenario(scenario, job.key_of(0)), fixed=dt is not None)
    states = names_or_default(model.states, "x", scenario.equation.n)
    study = study_of(tally, dict(zip(names, backends, strict=True)), scenario.t, runs, kind, states)
    _warn(study, int(tally.failed.first))
    return study


def _gather(
    job: Job, runs: int, shape: Shape, mesh: Mesh | None, store: Checkpoint | None, progress: Any
) -> Metrics:
    done, tally = 0, None
    if store is not None:
        *_, (_, probe) = _running(job, 0, None, PROBE_RUNS, shape, mesh)
        done, tally = store.resume(probe, runs)
    latest, saved, saved_at = (done, tally), done, -math.inf
    try:
        with progress_bar("Monte Carlo", progress, " runs", total=runs, initial=done) as bar:
            for latest in _running(job, done, tally, runs, shape, mesh):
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


def _running(
    job: Job, done: int, tally: Metrics | None, runs: int, shape: Shape, mesh: Mesh | None
) -> Iterator[tuple[int, Metrics]]:
    """How many runs are done, and their tally, after each call."""
    devices, rounds, chunk = shape
    for first in range(done, runs, math.prod(shape)):
        end = first + math.prod(shape)
        index = np.arange(first, end).reshape(rounds, devices, chunk).swapaxes(0, 1)
        filled = np.minimum(index, runs - 1).astype(np.int32)
        tallies = to_host(tally_on_devices(job, filled, index < runs, mesh))
        for device in range(devices):
            tally = merged(tally, jax.tree.map(lambda leaf, row=device: leaf[row], tallies))
        assert tally is not None
        yield min(end, runs), tally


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


def _checked_filters(filters: Any) -> tuple[tuple[str, ...], tuple[AbstractFilter, ...]]:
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


def _checked_count(count: Any, name: str) -> int:
    if not isinstance(count, numbers.Integral) or isinstance(count, bool) or count < 1:
        raise OptionError(f"{name} must be a positive integer, not {count!r}.")
    if int(count) > MAX_RUNS:
        raise LimitError(f"{name} is {count:,}, but the limit is {MAX_RUNS:,}.")
    return int(count)


def _checked_track_loss(rule: Any) -> tuple[float, int]:
    paired = isinstance(rule, tuple | list) and len(rule) == 2
    if not (paired and isinstance(rule[0], numbers.Real) and 0 < float(rule[0]) < math.inf):
        raise OptionError(
            f"track_loss must be a pair (standard deviations, times running), not {rule!r}."
        )
    return float(rule[0]), _checked_count(rule[1], "track_loss's number of times")
