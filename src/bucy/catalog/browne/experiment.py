"""The simulation study of Browne (1994), section 5."""

import dataclasses
import functools
import time
from collections.abc import Sequence
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ...common.arrays import real_array, to_device
from ...common.checks import integer_option
from ...common.compilation import model_jit
from ...common.progress import progress_bar
from ...common.random import checked_key
from ...data.records import Increments, Record, Samples
from ...data.schedule import Schedule
from ...errors import OptionError
from ...filters.base import AbstractFilter
from ...filters.switching.equivalent import EquivalentKalmanFilter
from ...filters.switching.imm import IMMFilter, SimplifiedIMMFilter
from ...filters.switching.moment import SwitchingMomentFilter
from ...limits import MAX_RUNS
from ...models.gaussian import Gaussian
from ...models.switching.model import SwitchingModel
from ...simulation.run import Simulation, simulate
from ...studies.running_moments import Sums, running_sums
from ...studies.track_loss import TrackLoss
from .model import telegraph

DT, STEPS, SWITCHES, TRUE_RHO, SIGMA = 0.001, 300, (50, 150, 250), 0.1, 0.01
RHOS = tuple(i / 100 for i in range(1, 21))
_TRACK_LOSS = TrackLoss(3.2905, 5)
_FILTER_RUNS_AT_ONCE = 2560


class Measured(NamedTuple):
    value: np.ndarray
    stderr: np.ndarray


class Scores(NamedTuple):
    """One filter's results. Each array has a row for each of the filter's values of ρ."""

    rms: Measured
    """At each step, from 0 to 300."""
    overall_rms: Measured
    lost: Measured
    """The share of tracks lost. A run that fails has lost its track."""
    steps_to_loss: Measured
    """A track that is kept counts as 300 steps."""
    failed: np.ndarray
    """Runs that failed, which the RMS errors leave out."""
    seconds: float
    """Processor time for one step of one run, its scoring included."""


@dataclasses.dataclass(frozen=True)
class BrowneStudy:
    rhos: np.ndarray
    runs: int
    scores: dict[str, Scores]


def browne_filters() -> dict[str, AbstractFilter]:
    """A1, A1s, A2 and A3 as the paper ran them: by Euler's method, from a known position."""
    sampled, euler = sampled_telegraph(), {"solver": diffrax.Euler(), "dt": DT}
    return {
        "A1": IMMFilter(sampled, **euler),
        "A1s": SimplifiedIMMFilter(sampled, **euler),
        "A2": SwitchingMomentFilter(sampled.with_params({"sigma": SIGMA}), scheme="sde", **euler),
        "A3": EquivalentKalmanFilter(sampled, **euler),
    }


def sampled_telegraph() -> SwitchingModel:
    """The paper's system, sampled at each step. No error depends on its known start, here 0."""
    return telegraph(TRUE_RHO, SIGMA / DT**0.5, prior=Gaussian(0.0, 0.0))


def browne_run(key: PRNGKeyArray) -> Simulation:
    """One of the paper's runs: 300 steps, with switches forced at steps 50, 150 and 250."""
    schedule = Schedule(DT * np.array([0, *SWITCHES]), ("up", "down", "up", "down"))
    t = DT * np.arange(STEPS + 1)
    model = sampled_telegraph()
    return simulate(model, t, key=key, schedule=schedule, solver=diffrax.Euler(), dt=DT)


def record_for(flt: AbstractFilter, samples: Samples) -> Record:
    """The samples after the start. To an Itô equation, each is `dy / dt` over the last step."""
    if flt.scheme == "sde":
        return Increments(samples.t, samples.y[1:] * jnp.diff(samples.t)[:, None])
    return Samples(samples.t, samples.y.at[0].set(jnp.nan))


def browne_study(
    key: PRNGKeyArray, runs: int = 1000, rhos: Sequence[float] = RHOS, progress: bool | None = None
) -> BrowneStudy:
    """The paper's four filters on common runs, for each value of the filters' ρ.

    Args:
        key: Decides all the runs.
        runs: How many runs to make. The paper made 100.
        rhos: The diffusions that the filters assume. The true one is 0.1.
        progress: Whether to show a bar, as for `monte_carlo`.

    Returns:
        `.rhos`, `.runs`, and `.scores[name]` for "A1", "A1s", "A2" and "A3". A score has `.rms`,
        `.overall_rms`, `.lost` and `.steps_to_loss`, each with a `.value` and a `.stderr` per ρ.
    """
    key, assumed = checked_key(key), np.asarray(real_array(rhos, "rhos", OptionError))
    runs = integer_option("runs", runs, least=2, limit=MAX_RUNS)
    if assumed.ndim != 1 or not assumed.size or not (np.isfinite(assumed) & (assumed >= 0)).all():
        raise OptionError(f"rhos must be a list of numbers that are not negative, not {rhos!r}.")
    filters, chunk = browne_filters(), min(runs, max(_FILTER_RUNS_AT_ONCE // assumed.size, 1))
    seconds: dict[str, float] = {}

    def timed_sums(index: np.ndarray, wanted: np.ndarray) -> list[dict[str, tuple[Sums, ...]]]:
        truth, sums = jax.block_until_ready(_runs(key, index)), {}
        for name, flt in filters.items():
            sweep = functools.partial(_sweep, flt, to_device(assumed), truth, jnp.asarray(wanted))
            if name not in seconds:
                jax.block_until_ready(sweep())  # Compiling is no part of a filter's cost.
            began = time.process_time()
            sums[name] = jax.block_until_ready(sweep())
            seconds[name] = min(seconds.get(name, np.inf), time.process_time() - began)
        return [sums]

    sums: dict[str, tuple[Sums, ...]] = {}
    with progress_bar("Browne's study", progress, " runs", total=runs) as bar:
        for done, sums in running_sums(timed_sums, runs, chunk):  # noqa: B007
            bar.update(done - bar.n)
    steps = chunk * assumed.size * STEPS
    scores = {name: _scores(sums[name], runs, seconds[name] / steps) for name in filters}
    return BrowneStudy(assumed, runs, scores)


@jax.jit
def _runs(key: PRNGKeyArray, index: Array) -> Simulation:
    return jax.vmap(lambda i: browne_run(jax.random.fold_in(key, i)))(index)


@model_jit
def _sweep(flt: AbstractFilter, rhos: Array, truth: Simulation, wanted: Array) -> tuple[Sums, ...]:
    def scored(rho: Float[Array, ""]) -> tuple[Sums, ...]:
        assuming = flt.with_params({"rho": rho})
        estimate = jax.vmap(lambda data: assuming(record_for(flt, data), throw=False))(truth.data)
        squared = (estimate.mean - truth.x)[..., 0] ** 2
        loss = _TRACK_LOSS.losses(truth.x, estimate.mean, estimate.cov[..., 0])[..., 0]
        lost_at = jnp.where(loss, jnp.arange(_TRACK_LOSS.times - 1, STEPS + 1), STEPS).min(axis=1)
        succeeded = estimate.status == 0
        return (
            Sums.of(squared, wanted & succeeded),
            Sums.of(squared[:, 1:].mean(axis=1), wanted & succeeded),
            Sums.of((loss.any(axis=1) | ~succeeded).astype(squared.dtype), wanted),
            Sums.of(lost_at.astype(squared.dtype), wanted),
        )

    return jax.vmap(scored)(rhos)


def _scores(sums: tuple[Sums, ...], runs: int, seconds: float) -> Scores:
    squared, overall, *others = sums
    lost, steps = (Measured(each.mean, each.stderr) for each in others)
    return Scores(
        _root(squared), _root(overall), lost, steps, runs - np.asarray(overall.runs, int), seconds
    )


def _root(squares: Sums) -> Measured:
    root = np.sqrt(squares.mean)
    return Measured(root, squares.stderr / (2 * np.where(root > 0, root, 1)))
