"""How an interval is cut into steps: evenly, or under error control.

Progress is a fraction of the interval. So the last step ends exactly at the stop, and derivatives
in the times pass through the lengths of the steps.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from ..common.status import Status, first_failure, status_if
from ..common.types import Flag, Scalar
from ..data.timeline import Interval


class Proposal(NamedTuple):
    """The next step, as fractions of the interval."""

    done: Scalar
    share: Scalar
    is_last: Flag


class Verdict(NamedTuple):
    pace: Any
    accept: Flag
    status: Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class EvenSteps:
    """The fewest equal steps that are no longer than `dt`. Its pace is the count taken so far."""

    dt: Scalar
    max_steps: int

    def begin(self, size: PyTree) -> Int[Array, ""]:
        return jnp.int32(0)

    def restart(self, taken: Array) -> Array:
        return jnp.zeros_like(taken)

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


class Pace(NamedTuple):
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
    """The classical controller, on the ratio of the estimated error to the tolerance."""

    order: float
    max_steps: int
    dtype: Any

    def begin(self, size: PyTree) -> Pace:
        zero, longest = jnp.zeros((), self.dtype), jnp.array(jnp.inf, self.dtype)
        return self.restart(Pace(zero, longest, jnp.int32(0), jnp.array(False), size))

    def restart(self, pace: Pace) -> Pace:
        return jax.tree.map(jnp.zeros_like, pace)._replace(length=pace.length)

    def pending(self, pace: Pace) -> Flag:
        return pace.done < 1

    def propose(self, pace: Pace, interval: Interval) -> Proposal:
        span = jax.lax.stop_gradient(interval.end - interval.start)
        share, left = jnp.maximum(pace.length / span, self._least(pace)), 1 - pace.done
        is_last = 1.05 * share >= left
        # Two even steps are better than a long one and a sliver.
        return Proposal(pace.done, jnp.where(is_last, left, jnp.minimum(share, left / 2)), is_last)

    def judge(
        self, pace: Pace, interval: Interval, proposal: Proposal, ratio: Scalar, finite: Flag
    ) -> Verdict:
        ratio = jnp.where(finite & ~jnp.isnan(ratio), ratio, jnp.inf)
        accurate, shortest = ratio <= 1, proposal.share <= 1.1 * self._least(pace)
        # One shortest step may cross a jump in the vector field. A blow-up asks for more.
        accept = accurate | (shortest & ~pace.forced & jnp.isfinite(ratio))
        factor = 0.9 * jnp.exp(jnp.log(jnp.clip(ratio, 1e-12, 1e12)) * (-1 / self.order))
        length = proposal.share * (interval.end - interval.start) * jnp.clip(factor, 0.1, 10)
        length = jnp.where(
            proposal.is_last & (factor > 1), jnp.maximum(length, pace.length), length
        )
        done = jnp.where(proposal.is_last, 1, pace.done + proposal.share)
        done = jnp.where(accept, done, pace.done)
        status = first_failure(
            status_if(shortest & ~finite, Status.NOT_FINITE),
            status_if(shortest & ~accept, Status.STEP_TOO_SMALL),
            status_if((done < 1) & (pace.tried + 1 >= self.max_steps), Status.MAX_STEPS),
        )
        forced = jnp.where(accept, ~accurate, pace.forced)
        return Verdict(Pace(done, length, pace.tried + 1, forced, pace.peak), accept, status)

    def _least(self, pace: Pace) -> Scalar:
        eps = float(jnp.finfo(self.dtype).eps)
        return 4 * eps * pace.done + eps**3
