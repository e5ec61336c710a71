"""What a study keeps of its runs: each filter's errors, summed."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..engine.loop.run import traverse
from ..engine.loop.trace import Loop
from ..moments.ldl import ldl
from .running_moments import Incidents, Runs, Sums, sums_of
from .track_loss import TrackLoss

_MOST_ON_KERNEL = 48
"""States up to which the kernel factors a covariance."""


class Errors(NamedTuple):
    """One filter's errors, summed over runs."""

    error: Sums
    squared: Sums
    variance: Sums
    nees: Sums
    diverged: Incidents
    lost: Incidents


class Metrics(NamedTuple):
    """All the sums of a study. The order of the leaves is part of the checkpoint's format."""

    filters: tuple[Errors, ...]
    averages: Sums
    """Each filter's squared error, averaged over time: the shape is (filters, states)."""
    differences: Sums
    """Those averages, subtracted run by run: (filters, filters, states)."""
    measured: dict[str, Sums]
    failed: Incidents


class Outcome(eqx.Module):
    """One filter on a batch of runs."""

    mean: Float[Array, "runs times n"]
    cov: Float[Array, "runs times n n"]
    succeeded: Runs
    backend: str = eqx.field(static=True, default="auto")


def metrics_of(
    x: Float[Array, "runs times n"],
    simulated: Runs,
    outcomes: list[Outcome],
    measured: Mapping[str, Array],
    index: Array,
    wanted: Runs,
    track_loss: TrackLoss,
) -> Metrics:
    """The sums over the runs that are `wanted`. The others only fill the batch."""
    counted = wanted & simulated
    scored = [_score(x, outcome, index, counted, track_loss) for outcome in outcomes]
    filters, averages, kept = zip(*scored, strict=True)
    averages, kept = jnp.stack(averages, axis=1), jnp.stack(kept, axis=1)
    finite = lambda values: jnp.isfinite(values).reshape(len(values), -1).all(axis=1)
    return Metrics(
        filters,
        Sums.of(averages, kept),
        Sums.of(averages[:, :, None] - averages[:, None], kept[:, :, None] & kept[:, None]),
        {label: Sums.of(values, counted & finite(values)) for label, values in measured.items()},
        Incidents.of(wanted & ~simulated, index),
    )


def _score(
    x: Array, outcome: Outcome, index: Array, counted: Runs, track_loss: TrackLoss
) -> tuple[Errors, Array, Runs]:
    def quantities(x: Array, mean: Array, variance: Array, *normalised: Array) -> list[Array]:
        squared, is_certain = (mean - x) ** 2, ~(variance > 0)
        nees = normalised[0] if normalised else jnp.where(is_certain, 0, squared / variance)
        is_wrong = track_loss.exceeded(x, mean, variance)
        wrongly_certain = (is_wrong & is_certain).any(axis=-1, keepdims=True)
        return [mean - x, squared, variance, jnp.where(wrongly_certain, jnp.inf, nees)]

    arrays = [x, outcome.mean, jnp.diagonal(outcome.cov, axis1=-2, axis2=-1)]
    average, bounded = _average((outcome.mean - x) ** 2)
    kept = counted & outcome.succeeded & bounded
    lost = counted & (~kept | track_loss.losses(*arrays).any(axis=(1, 2)))
    if x.shape[-1] > 1:
        arrays.append(_normalised(outcome.mean - x, outcome.cov, outcome.backend)[..., None])
    *sums, nees = sums_of(quantities, arrays, kept)
    incidents = (Incidents.of(happened, index) for happened in (counted & ~kept, lost))
    return Errors(*sums, Sums(*(leaf[..., 0] for leaf in nees)), *incidents), average, kept  # type: ignore


def _average(squared: Float[Array, "runs times n"]) -> tuple[Float[Array, "runs n"], Runs]:
    """The mean over time. An error whose square cannot be summed has diverged, though finite."""
    times = squared.shape[1]
    small = squared < 1e-5 * jnp.finfo(squared.dtype).max / times
    if squared.dtype != np.float64:
        return squared.mean(axis=1), small.all(axis=(1, 2))
    # One joint pass is several times as fast. It adds in turn, which float32 could not bear.
    both = lambda a, b: (a[0] + b[0], a[1] & b[1])
    total, small = jax.lax.reduce((squared, small), (np.float64(0), np.True_), both, (1,))
    return total / times, small.all(axis=1)


def _normalised(
    error: Float[Array, "runs times n"], cov: Array, backend: str
) -> Float[Array, "runs times"]:
    """`error @ inv(cov) @ error`, over the directions in which `cov` is not singular."""

    def last_pivot(_: Array, __: Array, event: tuple[Array, Array]) -> Array:
        error, cov = event
        corner = jnp.zeros((1, 1), cov.dtype)
        return -ldl(jnp.block([[cov, error[:, None]], [error[None], corner]]))[1][-1]

    # A loop that only reports: the kernel factors small matrices far faster than XLA does.
    never, stay = lambda *_: jnp.array(False), lambda s, c, _: (s, c, jnp.array(False))
    loop = Loop(never, stay, never, stay, lambda control, _: control, last_pivot)
    start = jnp.zeros((), cov.dtype), jnp.int32(0)
    backend = backend if error.shape[-1] <= _MOST_ON_KERNEL else "xla"
    return jax.vmap(lambda *events: traverse(loop, *start, events, backend=backend).reports)(
        error, cov
    )
