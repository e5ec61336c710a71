"""What a study keeps of its runs: sums that can be merged, so that no run need be stored."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..arrays import is_traced
from ..limits import MAX_RUNS
from ..moments.factor import ldl
from ..walk.api import traverse
from ..walk.plan import Walk

Runs = Bool[Array, " runs"]


class Sums(NamedTuple):
    """A quantity over some runs."""

    runs: Any
    total: Any
    spread: Any
    """The root of the sum of squares about the mean. The sum itself can leave float32's range."""

    @classmethod
    def of(cls, values: Float[Array, "runs ..."], kept: Bool[Array, "runs ..."]) -> "Sums":
        return _sums([values], kept)[0]

    def merge(self, other: "Sums") -> "Sums":
        """By the formula of Chan, Golub and LeVeque."""
        xp: Any = jnp if is_traced(other) else np
        runs = self.runs + other.runs
        with np.errstate(all="ignore"):
            gap = self.total / self.runs - other.total / other.runs
            between = gap * xp.sqrt(self.runs * (other.runs / xp.asarray(runs, gap.dtype)))
        between = xp.where((self.runs > 0) & (other.runs > 0), between, 0)
        spread = xp.hypot(xp.hypot(self.spread, other.spread), between)
        return Sums(runs, self.total + other.total, spread)

    @property
    def mean(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(self.total / self.runs)

    @property
    def stderr(self) -> np.ndarray:
        """Infinite where one run, or an infinite mean, leaves the spread unknown."""
        with np.errstate(all="ignore"):
            stderr = self.spread / np.sqrt(self.runs * (self.runs - 1))
        return np.where(np.isnan(self.mean), np.nan, np.where(np.isnan(stderr), np.inf, stderr))


class Incidents(NamedTuple):
    """The runs in which something happened."""

    runs: Any
    first: Any

    @classmethod
    def of(cls, happened: Runs, index: Array) -> "Incidents":
        return cls(happened.sum(dtype=jnp.int32), jnp.where(happened, index, MAX_RUNS).min())

    def merge(self, other: "Incidents") -> "Incidents":
        xp: Any = jnp if is_traced(other) else np
        firsts = (xp.where(each.runs > 0, each.first, MAX_RUNS) for each in (self, other))
        return Incidents(self.runs + other.runs, xp.minimum(*firsts))


class Errors(NamedTuple):
    """One filter's share of a tally."""

    error: Sums
    squared: Sums
    variance: Sums
    nees: Sums
    diverged: Incidents
    lost: Incidents


class Tally(NamedTuple):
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
    fine: Runs
    backend: str = eqx.field(static=True, default="auto")


def tally(
    x: Float[Array, "runs times n"],
    simulated: Runs,
    outcomes: list[Outcome],
    measured: Mapping[str, Array],
    index: Array,
    wanted: Runs,
    track_loss: tuple[float, int],
) -> Tally:
    """The sums over the runs that are `wanted`. The others only fill the batch."""
    counted = wanted & simulated
    scored = [_score(x, outcome, index, counted, track_loss) for outcome in outcomes]
    filters, averages, kept = zip(*scored, strict=True)
    averages, kept = jnp.stack(averages, axis=1), jnp.stack(kept, axis=1)
    finite = lambda values: jnp.isfinite(values).reshape(len(values), -1).all(axis=1)
    return Tally(
        filters,
        Sums.of(averages, kept),
        Sums.of(averages[:, :, None] - averages[:, None], kept[:, :, None] & kept[:, None]),
        {label: Sums.of(values, counted & finite(values)) for label, values in measured.items()},
        Incidents.of(wanted & ~simulated, index),
    )


def merged(earlier: Tally | None, later: PyTree) -> Tally:
    """Two tallies as one, in float64 on the host."""
    later = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), later)
    return later if earlier is None else joined(earlier, later)


def joined(earlier: PyTree, later: PyTree) -> Tally:
    is_part = lambda node: isinstance(node, Sums | Incidents)
    return jax.tree.map(lambda a, b: a.merge(b), earlier, later, is_leaf=is_part)


def _sums(quantities: Sequence[Array], kept: Array) -> list[Sums]:
    """The sums of arrays of one shape, in one pass that stores nothing between."""
    kept = kept.reshape(kept.shape + (1,) * (quantities[0].ndim - kept.ndim))
    runs, first = kept.sum(axis=0, dtype=jnp.int32), kept.argmax(axis=0, keepdims=True)
    # The mean is not known yet. Any one run is near enough to it to save the digits and the range.
    centres = [jnp.take_along_axis(values, first, 0, mode="clip")[0] for values in quantities]
    centres = [jnp.where(jnp.isfinite(centre), centre, 0) for centre in centres]
    units = [jnp.where(abs(c) > jnp.finfo(c.dtype).tiny, abs(c), 1) for c in centres]
    terms = []
    for values, centre, unit in zip(quantities, centres, units, strict=True):
        offset = jnp.where(kept, values - centre, 0)
        terms.append((offset, (offset * (1 / unit)) ** 2))
    zeros = jax.tree.map(lambda term: np.zeros((), term.dtype), terms)
    totals = jax.lax.reduce(terms, zeros, lambda a, b: jax.tree.map(jnp.add, a, b), (0,))
    sums = []
    for (total, squares), centre, unit in zip(totals, centres, units, strict=True):
        centred = jnp.maximum(squares - (total / unit) ** 2 / jnp.maximum(runs, 1), 0)
        sums.append(Sums(runs, total + runs * centre, unit * jnp.sqrt(centred)))
    return sums


def _score(
    x: Array, outcome: Outcome, index: Array, counted: Runs, track_loss: tuple[float, int]
) -> tuple[Errors, Array, Runs]:
    error = outcome.mean - x
    squared, variance = error**2, jnp.diagonal(outcome.cov, axis1=-2, axis2=-1)
    average = squared.mean(axis=1)
    # An error whose square cannot be summed has diverged, though it is finite.
    bounded = (average < 1e-5 * jnp.finfo(x.dtype).max / x.shape[1]).all(axis=1)
    kept = counted & outcome.fine & bounded
    # A filter that claims certainty is allowed its solver's error, and no more.
    limit = jnp.where(variance > 0, track_loss[0] ** 2 * variance, (1e-4 * x) ** 2)
    astray = squared > limit
    wrongly_certain = (astray & ~(variance > 0)).any(axis=-1)
    nees = jnp.where(wrongly_certain, jnp.inf, _normalised(error, outcome.cov, outcome.backend))
    lost = counted & (~kept | _persists(astray, track_loss[1]))
    sums = [*_sums([error, squared, variance], kept), Sums.of(nees, kept)]
    incidents = (Incidents.of(happened, index) for happened in (counted & ~kept, lost))
    return Errors(*sums, *incidents), average, kept  # type: ignore


def _normalised(
    error: Float[Array, "runs times n"], cov: Array, backend: str
) -> Float[Array, "runs times"]:
    """`error @ inv(cov) @ error`, over the directions in which `cov` is not singular."""
    if error.shape[-1] == 1:
        return jnp.where(cov[..., 0, 0] > 0, error[..., 0] ** 2 / cov[..., 0, 0], 0)

    def last_pivot(_: Any, __: Any, event: tuple[Array, Array]) -> Array:
        error, cov = event
        corner = jnp.zeros((1, 1), cov.dtype)
        return -ldl(jnp.block([[cov, error[:, None]], [error[None], corner]]))[1][-1]

    # A walk that only reports: the kernel factors small matrices far faster than XLA does.
    never, stay = lambda *_: jnp.array(False), lambda s, c, _: (s, c, jnp.array(False))
    walk = Walk(never, stay, never, stay, lambda control, _: control, last_pivot)
    start = jnp.zeros((), cov.dtype), jnp.int32(0)
    return jax.vmap(lambda *events: traverse(walk, *start, events, backend=backend).reports)(
        error, cov
    )


def _persists(flags: Bool[Array, "runs times n"], length: int) -> Runs:
    """Whether any state is flagged at `length` times running."""
    held = 1
    while held < length and flags.shape[1]:
        shift = min(held, length - held)
        flags, held = flags[:, shift:] & flags[:, :-shift], held + shift
    return flags.any(axis=(1, 2))
