"""One chunk of a study: its runs simulated, filtered and summed, all on the devices."""

from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree, UInt32

from ..common.arrays import float_dtype, listing, replace_fields
from ..common.compilation import model_jit
from ..common.memory import bytes_of, device_bytes, runs_at_once
from ..common.random import checked_key
from ..common.sharding import spread
from ..common.status import Status
from ..driver.estimate import Estimate
from ..driver.run import drive
from ..errors import LimitError, ModelError, OptionError
from ..filters.base import AbstractFilter
from ..simulation.run import Simulation, run_scenario
from ..simulation.scenario import Scenario
from .metrics import Metrics, Outcome, metrics_of
from .running_moments import Incidents, joined
from .track_loss import TrackLoss

Measure = Callable[[Simulation, dict[str, Estimate]], Mapping[str, ArrayLike]]

_MOST_ROUNDS, _TIMES_PER_CALL = 16, 2**12


class Job(NamedTuple):
    """Everything that decides a study, but for how many runs it has."""

    scenario: Scenario
    names: tuple[str, ...]
    filters: tuple[AbstractFilter, ...]
    key_data: UInt32[Array, " words"]
    key_kind: Hashable
    track_loss: TrackLoss
    measure: Measure | None

    def key_of(self, run: Array | int) -> Array:
        return jax.random.fold_in(jax.random.wrap_key_data(self.key_data, impl=self.key_kind), run)  # type: ignore


class ChunkSums(NamedTuple):
    metrics: Metrics
    out_of_steps: tuple[Incidents, ...]
    """The runs that ended in `Status.MAX_STEPS`: in the simulation, and then in each filter."""


@model_jit
def sum_chunk(job: Job, index: Int[Array, " runs"], wanted: Bool[Array, " runs"]) -> ChunkSums:
    """The sums over the runs with these numbers."""

    def one(run: Array) -> tuple[Array, list[Array], list[Outcome], dict[str, Array]]:
        truth, estimates, _ = _run(job, run)
        outcomes = [_outcome(name, truth, estimate) for name, estimate in estimates.items()]
        statuses = [each.status for each in (truth, *estimates.values())]
        return truth.x, statuses, outcomes, _measured(job.measure, truth, estimates)

    x, statuses, outcomes, measured = jax.vmap(one)(index)
    return ChunkSums(
        metrics_of(x, statuses[0] == 0, outcomes, measured, index, wanted, job.track_loss),
        tuple(Incidents.of(wanted & (status == Status.MAX_STEPS), index) for status in statuses),
    )


@model_jit
def sum_on_devices(job: Job, index: np.ndarray, wanted: np.ndarray, mesh: Mesh | None) -> ChunkSums:
    """The sums for each device. `index` and `wanted` have the shape (devices, rounds, chunk)."""

    def on_device(job: Job, rows: tuple[Array, Array]) -> ChunkSums:
        index, wanted = rows[0][0], rows[1][0]
        chunk = lambda k: sum_chunk(job, index[k], wanted[k])
        # Rounds within one call use the same memory, which spares the cache and the host.
        rounds = wanted[:, 0].sum(dtype=jnp.int32)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(chunk, 0))
        total = jax.lax.fori_loop(0, rounds, lambda k, total: joined(total, chunk(k)), blank)
        return jax.tree.map(lambda leaf: leaf[None], total)

    return spread(on_device, mesh)(job, (index, wanted))


@model_jit
def footprint(job: Job) -> tuple[tuple[str, ...], int]:
    """Each filter's back end, and the bytes that one run needs. Nothing is computed."""
    truth, estimates, beliefs = jax.eval_shape(lambda: _run(job, 0))
    # Sums need a copy of each estimate, and a solver needs one of the belief per stage.
    needed = 2 * bytes_of((truth, estimates)) + 16 * bytes_of(beliefs)
    return tuple(estimates[name].backend for name in job.names), needed


def batching(
    chunk: int | None,
    runs: int,
    run_bytes: int,
    times: int,
    backends: tuple[str, ...],
    mesh: Mesh | None,
) -> tuple[int, int]:
    """The chunks in one call, and the runs in each, on a device that has `runs` to make."""
    rounds, backend = 1, "native" if set(backends) == {"native"} else "xla"
    if chunk is None and backend == "native":
        rounds = min(max(_TIMES_PER_CALL // times, 1), _MOST_ROUNDS)
    chunk = runs_at_once(runs, run_bytes, backend, mesh) if chunk is None else min(chunk, runs)
    if chunk * run_bytes > (limit := device_bytes(mesh)):
        raise LimitError(
            f"A chunk of {chunk:,} runs needs about {chunk * run_bytes / 2**30:,.0f} GiB, and the "
            f"limit is {limit / 2**30:.0f}. Use a smaller chunk, or fewer times."
        )
    return rounds, chunk


def _run(job: Job, run: Array | int) -> tuple[Simulation, dict[str, Estimate], list[PyTree]]:
    truth = run_scenario(job.scenario, job.key_of(run))
    extras = job.measure is not None
    results = [
        drive(_reseeded(flt, run), truth.data, throw=False, extras=extras) for flt in job.filters
    ]
    estimates, beliefs = zip(*results, strict=True)
    return truth, dict(zip(job.names, estimates, strict=True)), list(beliefs)


def _reseeded(flt: AbstractFilter, run: Array | int) -> AbstractFilter:
    """With one key for all runs, a random filter's own error would not average out."""
    key = getattr(flt, "key", None)
    if not eqx.is_array(key):
        return flt
    fresh = jax.random.fold_in(checked_key(key), run)
    return replace_fields(flt, key=jax.random.key_data(fresh) if key.ndim else fresh)  # type: ignore


def _outcome(name: str, truth: Simulation, estimate: Estimate) -> Outcome:
    """The estimate of the true model's states. A filter's model may name further ones."""
    mean, cov, ours, theirs = estimate.mean, estimate.cov, truth.states, estimate.states
    if ours and theirs and ours != theirs and set(ours) <= set(theirs):
        chosen = np.array([theirs.index(state) for state in ours])
        mean, cov = mean[:, chosen], cov[:, chosen][:, :, chosen]
    if mean.shape != truth.x.shape:
        raise ModelError(
            f"The filter {name!r} estimates {mean.shape[1]} states, but the true model has "
            f"{truth.x.shape[1]}. They are matched by name if the filter's "
            f"({listing(theirs or ())}) include the true model's ({listing(ours or ())})."
        )
    return Outcome(mean, cov, estimate.status == 0, "xla" if estimate.backend == "xla" else "auto")


def _measured(
    measure: Measure | None, truth: Simulation, estimates: dict[str, Estimate]
) -> dict[str, Array]:
    values = {} if measure is None else measure(truth, estimates)
    if not isinstance(values, Mapping) or not all(isinstance(label, str) for label in values):
        raise OptionError("measure(truth, estimates) must return a dict of labels and arrays.")
    return {label: jnp.asarray(value, float_dtype()) for label, value in values.items()}
