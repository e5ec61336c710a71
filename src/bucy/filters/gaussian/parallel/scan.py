"""The filter and the smoother as an associative scan, in three stages.

The stops are cut into blocks of 16, and each block is folded into one element. A scan by doubling
(Hillis and Steele) joins those, which gives the law at the start of every block. The plain filter
then runs through all blocks at once. So the work is about three times the sequential filter's, the
depth grows as the logarithm of the length, and the program that XLA compiles does not grow at all.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ....common.status import Status, first_failure, status_if
from ....driver.beliefs import all_finite, clip_variances
from ....models.gaussian import Gaussian, gaussian_like
from ....moments.transition import Motion
from .elements import Element, Likelihood, Sensed, predicted, standing_still

_T = TypeVar("_T")

_BLOCK = 16


class Passed(NamedTuple):
    """A row for each stop."""

    laws: Gaussian
    densities: Float[Array, " stops"]
    statuses: Int[Array, " stops"]


def in_blocks(rows: _T, filler: _T) -> _T:
    """Tables over the stops, with the axes (place in a block, block), filled up at the end."""

    def cut(table: Array, row: Array) -> Array:
        length = min(_BLOCK, len(table))
        more = jnp.broadcast_to(row, (-len(table) % length, *table.shape[1:]))
        whole = jnp.concatenate([table, more])
        return whole.reshape(len(whole) // length, length, *table.shape[1:]).swapaxes(0, 1)

    return jax.tree.map(cut, rows, filler)


def in_order(blocks: _T, count: int) -> _T:
    """The inverse of `in_blocks`."""
    joined = lambda table: jax.lax.collapse(table.swapaxes(0, 1), 0, 2)[:count]
    return jax.tree.map(joined, blocks)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def scan_record(smooths: bool, prior: Gaussian, motions: Motion, readings: Sensed) -> Passed:
    """Each stop's filtered or smoothed law. `motions` lead to the stops, where `readings` are."""
    return _scan_record(smooths, prior, motions, readings)


@scan_record.defjvp
def _(smooths: bool, point: tuple, change: tuple) -> tuple[Passed, Passed]:
    # As in the driver, the gradient of a failed run is zero, whatever NaN it has met.
    passed, linear = jax.linearize(functools.partial(_scan_record, smooths), *point)
    is_sound = ~passed.statuses.any()
    return passed, linear(*jax.tree.map(lambda leaf: jnp.where(is_sound, leaf, 0), change))


def _scan_record(smooths: bool, prior: Gaussian, motions: Motion, readings: Sensed) -> Passed:
    count, still = len(motions.shift), Element.of(standing_still(prior.mean))
    typical = lax.stop_gradient(_variances(motions.noise).mean(axis=0))  # type: ignore
    scale = jnp.where(typical > 0, typical, _variances(prior.cov))
    unseen = jax.tree.map(lambda table: jnp.zeros_like(table[0]), readings)
    stops = in_blocks((motions, readings), (still.motion, unseen))

    def fold(element: Element, stop: tuple[Motion, Sensed]) -> tuple[Element, None]:
        return element.moved(stop[0]).read(stop[1].blurred(scale)), None

    first = Element.of(Motion(jnp.zeros_like(prior.cov), prior.mean, prior.cov))
    blocks = _through(fold, _shifted(_repeated(still, stops[0].shift.shape[1]), 1, first), stops)[0]
    ends = _joined(blocks, still, reverse=False).motion
    ends = gaussian_like(ends.shift, ends.noise)  # type: ignore
    last, (passed, spreads) = _through(_filter_step, _shifted(ends, 1, prior), stops)
    # The next block set out from the scan's law, so this is where lost digits would show.
    sizes = (typical, spreads[-1], jnp.nanmax(abs(passed.laws.mean), axis=(0, 1)))
    is_lost = ~_agree(last, ends, *lax.stop_gradient(sizes)).at[-1].set(True)
    statuses = passed.statuses.at[-1].set(
        first_failure(passed.statuses[-1], status_if(is_lost, Status.IMPRECISE))
    )
    laws = passed.laws
    if smooths:
        later = _shifted(_joined(blocks, still, reverse=True), -1, still).likelihood
        laws = _through(_smoother_step, later, (*stops, laws, spreads), reverse=True)[1]
    return in_order(Passed(laws, passed.densities, statuses), count)


def _filter_step(law: Gaussian, stop: tuple[Motion, Sensed]) -> tuple[Gaussian, tuple]:
    before = predicted(stop[0], law)
    after, density, _ = stop[1].update(before)
    after, negative = clip_variances(after, before)
    status = first_failure(
        status_if(density == -jnp.inf, Status.IMPOSSIBLE),
        status_if((density == jnp.inf) & (density.dtype != np.float64), Status.IMPRECISE),
        status_if(~all_finite((after, density)), Status.NOT_FINITE),
        status_if(negative, Status.NOT_POSITIVE),
    )
    return after, (Passed(after, density, status), _variances(before.cov))


def _smoother_step(
    later: Likelihood, stop: tuple[Motion, Sensed, Gaussian, Array]
) -> tuple[Likelihood, Gaussian]:
    """The two-filter form: a filtered law is conditioned on what all later readings say."""
    motion, own, filtered, spreads = stop
    earlier = Element.of(motion).read(own.blurred(spreads).followed_by(Sensed.of(later)))
    return earlier.likelihood, Sensed.of(later).update(filtered)[0]


def _through(
    step: Callable[[_T, PyTree], PyTree], start: _T, stops: PyTree, reverse: bool = False
) -> tuple[_T, PyTree]:
    """Through the stops of a block in turn, for all blocks at once."""
    return lax.scan(jax.checkpoint(jax.vmap(step)), start, stops, reverse=reverse)  # type: ignore


def _joined(blocks: Element, still: Element, reverse: bool) -> Element:
    """Each block joined to all that come before it, or to all that come after it."""

    def level(found: Element, distance: Array) -> tuple[Element, None]:
        others = _shifted(found, -distance if reverse else distance, still)
        return jax.vmap(Element.followed_by)(
            *((found, others) if reverse else (others, found))
        ), None

    distances = 2 ** np.arange((len(blocks.likelihood) - 1).bit_length(), dtype=np.int32)
    if not distances.size:
        return blocks
    return lax.scan(jax.checkpoint(level), blocks, distances)[0]  # type: ignore


def _shifted(rows: _T, distance: Array | int, filler: _T) -> _T:
    """Row `i - distance` in the place of row `i`, or the filler where there is none."""

    def shifted(table: Array, row: Array) -> Array:
        source = jnp.arange(len(table), dtype=jnp.int32) - distance
        exists = jnp.expand_dims((source >= 0) & (source < len(table)), range(1, table.ndim))
        return jnp.where(exists, jnp.roll(table, distance, axis=0), row[None])

    return jax.tree.map(shifted, rows, filler)


def _repeated(row: _T, count: int) -> _T:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), row)


def _agree(
    filtered: Gaussian, scanned: Gaussian, typical: Array, spreads: Array, largest: Array
) -> Bool[Array, " blocks"]:
    """To a share of the deviations, or to the rounding of the predicted variances and the means."""
    eps = float(jnp.finfo(largest.dtype).eps)
    share = 1e-7 if largest.dtype == np.float64 else 1e-2
    std = jnp.sqrt(_variances(filtered.cov) + (100 * eps / share) * (spreads + typical[None]))
    means = abs(filtered.mean - scanned.mean) <= share * (std + 0.01 * largest[None])
    covs = abs(filtered.cov - scanned.cov) <= share * std[:, :, None] * std[:, None, :]
    return means.all(axis=1) & covs.all(axis=(1, 2))


def _variances(cov: Float[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    return jnp.diagonal(cov, axis1=-2, axis2=-1)
