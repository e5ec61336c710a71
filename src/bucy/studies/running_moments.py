"""Sums over runs that can be merged, so that no run need be stored."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..common.arrays import is_traced
from ..limits import MAX_RUNS

Runs = Bool[Array, " runs"]
Sum = Array | np.ndarray
"""On a device while a chunk is summed, and then on the host."""


class Sums(NamedTuple):
    """A quantity over some runs."""

    runs: Sum
    total: Sum
    spread: Sum
    """The root of the sum of squares about the mean. The sum itself can leave float32's range."""

    @classmethod
    def of(cls, values: Float[Array, "runs ..."], kept: Bool[Array, "runs ..."]) -> "Sums":
        return sums_of(lambda values: [values], [values], kept)[0]

    def merge(self, other: "Sums") -> "Sums":
        """By the pairwise formula `S = S₁ + S₂ + (m₁ - m₂)² n₁ n₂ / (n₁ + n₂)`.

        T. F. Chan, G. H. Golub and R. J. LeVeque, "Algorithms for computing the sample variance:
        analysis and recommendations", The American Statistician 37(3), 242-247, 1983.
        """
        xp: ModuleType = jnp if is_traced(other) else np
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

    runs: Sum
    first: Sum

    @classmethod
    def of(cls, happened: Runs, index: Array) -> "Incidents":
        return cls(happened.sum(dtype=jnp.int32), jnp.where(happened, index, MAX_RUNS).min())

    def merge(self, other: "Incidents") -> "Incidents":
        xp: ModuleType = jnp if is_traced(other) else np
        own, theirs = (xp.where(each.runs > 0, each.first, MAX_RUNS) for each in (self, other))
        return Incidents(self.runs + other.runs, xp.minimum(own, theirs))


def running_sums(
    sums_over: Callable[[np.ndarray, np.ndarray], Iterable[PyTree]],
    runs: int,
    size: int,
    done: int = 0,
    total: PyTree | None = None,
) -> Iterator[tuple[int, PyTree]]:
    """How many runs are done, and their sums, after each batch of `size` runs.

    `sums_over(index, wanted)` gives one or more trees of sums over the runs with those numbers.
    Every batch has the same size, so that one program serves. The last is filled with runs that
    are not `wanted`.
    """
    for first in range(done, runs, size):
        index = np.arange(first, first + size)
        for part in sums_over(np.minimum(index, runs - 1).astype(np.int32), index < runs):
            total = merged(total, part)
        yield min(first + size, runs), total


def merged(earlier: PyTree | None, later: PyTree) -> PyTree:
    """Two trees of sums as one, in float64 on the host."""
    later = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), later)
    return later if earlier is None else joined(earlier, later)


def joined(earlier: PyTree, later: PyTree) -> PyTree:
    is_part = lambda node: isinstance(node, Sums | Incidents)
    return jax.tree.map(lambda a, b: a.merge(b), earlier, later, is_leaf=is_part)


def sums_of(
    derive: Callable[..., Sequence[Array]], arrays: Sequence[Array], kept: Array
) -> list[Sums]:
    """The sums of the quantities `derive(*arrays)`, which are never stored.

    `derive` must work run by run. It is also given one run alone, without that axis.
    """
    quantities, first = derive(*arrays), kept.argmax(axis=0)
    lifted = lambda array: array.reshape(array.shape + (1,) * (quantities[0].ndim - kept.ndim))
    if kept.ndim == 1:
        examples = [jax.lax.dynamic_index_in_dim(array, first, 0, False) for array in arrays]
    else:
        examples = [jnp.take_along_axis(a, lifted(first[None]), 0, mode="clip")[0] for a in arrays]
    # The mean is not known yet. Any one run is near enough to it to save the digits and the range.
    centres = [jnp.where(jnp.isfinite(centre), centre, 0) for centre in derive(*examples)]
    units = [jnp.where(abs(c) > jnp.finfo(c.dtype).tiny, abs(c), 1) for c in centres]
    terms = []
    for values, centre, unit in zip(quantities, centres, units, strict=True):
        offset = jnp.where(lifted(kept), values - centre, 0)
        terms += [offset, (offset * (1 / unit)) ** 2]
    totals, runs, sums = _totals(terms), lifted(kept).sum(axis=0, dtype=jnp.int32), []
    for total, squares, centre, unit in zip(totals[::2], totals[1::2], centres, units, strict=True):
        centred = jnp.maximum(squares - (total / unit) ** 2 / jnp.maximum(runs, 1), 0)
        sums.append(Sums(runs, total + runs * centre, unit * jnp.sqrt(centred)))
    return sums


def _totals(terms: Sequence[Array]) -> list[Array]:
    """The sums along the first axis, in one pass for each shape."""
    # XLA fuses a joint reduction with the terms' making, and vectorises it only if it is short.
    group, totals = math.gcd(len(terms[0]), 4), {}
    for shape in dict.fromkeys(term.shape for term in terms):
        parts = {
            k: term.reshape(group, shape[0] // group, *shape[1:])
            for k, term in enumerate(terms)
            if term.shape == shape
        }
        zeros = {k: np.zeros((), part.dtype) for k, part in parts.items()}
        totals |= jax.lax.reduce(parts, zeros, lambda a, b: jax.tree.map(jnp.add, a, b), (0,))
    return [totals[k].sum(axis=0) for k in range(len(terms))]
