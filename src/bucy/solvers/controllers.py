"""How an interval is cut into steps: evenly, or under error control.

What is done is a fraction of the interval. So the last step ends exactly at the stop, and
derivatives in the times pass through the lengths of the steps.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Int, PyTree, ScalarLike

from ..common.status import Status, first_failure, status_if
from ..common.types import Flag, Scalar, Setting
from ..data.timeline import Interval

_TRIAL_STEPS, _OVERSHOOT = 2000, 4
"""After that many steps, a run is given up if it is on course for that many times `max_steps`."""


class Proposal(NamedTuple):
    """The next step, as fractions of the interval."""

    done: Scalar
    share: Scalar
    is_last: Flag


class Verdict(NamedTuple):
    progress: PyTree
    accept: Flag
    status: Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class EvenSteps:
    """The fewest equal steps that are no longer than `dt`. Its progress is the count taken."""

    dt: Setting
    max_steps: int

    def begin(self, size: PyTree) -> Int[Array, ""]:
        return jnp.int32(0)

    def restart(self, taken: Array) -> Array:
        return jnp.zeros_like(taken)

    def resume(self, taken: Array, longest: Scalar) -> Array:
        return self.restart(taken)

    def pending(self, taken: Array) -> Flag:
        return taken >= 0

    def propose(self, taken: Array, interval: Interval) -> Proposal:
        count = self._count(interval)
        done = taken.astype(count.dtype)
        return Proposal(done * (1 / count), 1 / count, done + 1 >= count)

    def judge(
        self, taken: Array, interval: Interval, proposal: Proposal, ratio: Scalar, finite: Flag
    ) -> Verdict:
        status = first_failure(
            status_if(self._count(interval) > self.max_steps, Status.MAX_STEPS),
            status_if(~finite | ~jnp.isfinite(ratio), Status.NOT_FINITE),
        )
        return Verdict(jnp.where(proposal.is_last, -1, taken + 1), status == 0, status)

    def _count(self, interval: Interval) -> Scalar:
        # Rounding in the times must not add a step.
        start, end = jax.lax.stop_gradient((interval.start, interval.end))
        eps = jnp.finfo(end.dtype).eps
        length = (end - start) * (1 - max(1e-9, 4 * eps)) - 2 * eps * (abs(start) + abs(end))
        return jnp.maximum(jnp.ceil(length * (1 / jax.lax.stop_gradient(self.dt))), 1)


class Progress(NamedTuple):
    done: Scalar
    length: Scalar
    """The length to try next. It carries over from one interval to the next."""
    tried: Int[Array, ""]
    forced: Flag
    """Whether the latest accepted step was the shortest possible, and still too inaccurate."""
    peak: PyTree
    """The greatest magnitude of each entry of the belief within this interval."""


@dataclasses.dataclass(frozen=True)
class ControlledSteps:
    """The classical controller, on the ratio `r` of the estimated error to the tolerance.

    A step of length `h` is accepted if `r <= 1`, and the next is `0.9 h r ** (-1 / order)`, within
    a tenth and ten times `h`. E. Hairer, S. P. Nørsett and G. Wanner, "Solving Ordinary
    Differential Equations I", 2nd edition, Springer (1993), section II.4.
    """

    order: float
    max_steps: int
    dtype: DTypeLike
    max_dt: Setting | None = None
    looks_ahead: bool = False
    """Whether to fail as soon as the steps are far too short to arrive within `max_steps`."""

    def begin(self, size: PyTree) -> Progress:
        zero, longest = jnp.zeros((), self.dtype), jnp.array(jnp.inf, self.dtype)
        return self.restart(Progress(zero, longest, jnp.int32(0), jnp.array(False), size))

    def restart(self, progress: Progress) -> Progress:
        return jax.tree.map(jnp.zeros_like, progress)._replace(length=progress.length)

    def resume(self, progress: Progress, longest: Scalar) -> Progress:
        """The progress at the start of a further segment of the same interval."""
        length = jnp.minimum(progress.length, longest)
        return self.restart(progress)._replace(length=length, peak=progress.peak)

    def pending(self, progress: Progress) -> Flag:
        return progress.done < 1

    def propose(self, progress: Progress, interval: Interval) -> Proposal:
        span = jax.lax.stop_gradient(interval.end - interval.start)
        length, stretch = progress.length, 1.05
        if self.max_dt is not None:
            longest = jax.lax.stop_gradient(self.max_dt)
            length = jnp.minimum(length, longest)
            stretch = jnp.minimum(stretch, longest / length * (1 + 1e-9))
        share, left = jnp.maximum(length / span, least_length(progress.done, 1)), 1 - progress.done
        is_last = stretch * share >= left
        # Two even steps are better than a long one and a sliver.
        return Proposal(
            progress.done, jnp.where(is_last, left, jnp.minimum(share, left / 2)), is_last
        )

    def judge(
        self,
        progress: Progress,
        interval: Interval,
        proposal: Proposal,
        ratio: Scalar,
        finite: Flag,
    ) -> Verdict:
        ratio = jnp.where(finite & ~jnp.isnan(ratio), ratio, jnp.inf)
        accurate, shortest = ratio <= 1, proposal.share <= 1.1 * least_length(progress.done, 1)
        # One shortest step may cross a jump in the vector field. A blow-up asks for more.
        accept = accurate | (shortest & ~progress.forced & jnp.isfinite(ratio))
        excess = jnp.exp(jnp.log(jnp.clip(ratio, 1e-12, 1e12)) * (1 / self.order))
        planned = jnp.where(proposal.is_last, progress.length, 0)
        length = next_length(proposal.share * (interval.end - interval.start), excess, planned)
        done = jnp.where(proposal.is_last, 1, progress.done + proposal.share)
        done = jnp.where(accept, done, progress.done)
        tried = progress.tried + 1
        too_many = tried >= self.max_steps
        if self.looks_ahead:
            reach = _OVERSHOOT * float(self.max_steps)
            slow = (reach * done < tried) & (reach * length < interval.end - interval.start)
            too_many |= slow & (tried >= _TRIAL_STEPS)
        status = first_failure(
            status_if(shortest & ~finite, Status.NOT_FINITE),
            status_if(shortest & ~accept, Status.STEP_TOO_SMALL),
            status_if((done < 1) & too_many, Status.MAX_STEPS),
        )
        forced = jnp.where(accept, ~accurate, progress.forced)
        return Verdict(Progress(done, length, tried, forced, progress.peak), accept, status)


class HalvedSteps(ControlledSteps):
    """The same control, with each step a half of the interval, or a half of such a half, and so on.

    The steps then stay as they are under a small change of the parameters.
    """

    def propose(self, progress: Progress, interval: Interval) -> Proposal:
        done, length = progress.done, progress.length
        if self.max_dt is not None:
            length = jnp.minimum(length, jax.lax.stop_gradient(self.max_dt) * (1 + 1e-9))
        span = jax.lax.stop_gradient(interval.end - interval.start)
        wanted = jnp.maximum(length / span, least_length(done, 1))
        counts = 2.0 ** np.arange(3 * jnp.finfo(done.dtype).nmant + 1, dtype=done.dtype)
        fits = ~(wanted * counts < 1) & (jnp.floor(done * counts) == done * counts)
        share = jnp.where(fits, 1 / counts, 1 / counts[-1]).max()
        return Proposal(done, share, done + share >= 1)


def next_length(length: Scalar, excess: Scalar, planned: Scalar) -> Scalar:
    """The step after one that was `excess` times as long as its error allows.

    A step that was cut short to meet a stop says nothing against the `planned` length.
    """
    growth = jnp.clip(0.9 / excess, 0.1, 10)
    return jnp.where(growth >= 1, jnp.maximum(growth * length, planned), growth * length)


def least_length(done: Scalar, span: ScalarLike) -> Scalar:
    """The shortest step that still moves the time, once `done` of `span` is covered."""
    eps = float(jnp.finfo(done.dtype).eps)
    return 4 * eps * done + eps**3 * span
