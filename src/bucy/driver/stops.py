"""A record as the stops of a run, for each scheme."""

import functools
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..common.arrays import replace_fields
from ..common.status import Status
from ..data.records import Record, Samples
from ..data.timeline import Timeline, lay_out
from .observation import Observation
from .protocol import Filter

_Filter = TypeVar("_Filter", bound=Filter)


class Reading(NamedTuple):
    """A row of a record, with NaN where nothing is seen."""

    values: Float[Array, " m"]
    span: Float[Array, ""] | None
    """The length of an increment, or None for a sample."""
    sd: Float[Array, " m"] | None = None
    censored: Float[Array, " m"] | None = None

    @property
    def seen(self) -> Array:
        return ~jnp.isnan(self.values)

    @property
    def is_due(self) -> Array:
        """Whether the filter's update is called."""
        return self.seen.any()

    def observation(self) -> Observation:
        y = jnp.where(self.seen, self.values, 0)
        if self.span is None:
            notes = {"sd": self.sd, "censored": self.censored}
            notes = {name: jnp.where(self.seen, a, 0) for name, a in notes.items() if a is not None}
            return Observation(y, self.seen, jnp.ones((), y.dtype), **notes)
        return Observation(y * (1 / self.span), self.seen, self.span)

    def log_jacobian(self) -> Array | float:
        """What turns the log density of the observation into that of the row."""
        if self.span is None:
            return 0.0
        return -self.seen.sum(dtype=self.span.dtype) * jnp.log(self.span)


class Total(Reading):
    """An increment read at its end. The update clears the integral, even if nothing is seen."""

    @property
    def is_due(self) -> Array:
        return ~jnp.isnan(self.span)  # type: ignore


def events_of(
    data: Record, t0: Float[Array, ""] | None, scheme: str, integrated: bool = False
) -> Timeline:
    """The stops of a run. Their `at` and `during` are readings; `position` finds `data.t`.

    `integrated` says that the filter carries the sensor's integral.
    """
    laid_out = functools.partial(lay_out, t0=t0, inputs=data.inputs, doses=data.doses)
    if isinstance(data, Samples):
        return laid_out(data.t, at=Reading(data.y, None, data.sd, data.censored))
    gaps = jnp.diff(data.t)
    # A record is padded with empty increments of no length, which must not be divided by.
    spans = jnp.where((gaps == 0) & jnp.isnan(data.dy).all(axis=1), 1, gaps)
    blank, one = jnp.full_like(data.dy[:1], jnp.nan), jnp.ones_like(spans[:1])
    behind = jnp.concatenate([blank, data.dy]), jnp.concatenate([one, spans])
    if integrated:
        return laid_out(data.t, at=Total(*behind))
    if scheme == "sde":
        # Each increment is scored at its start, and then drives the belief to its end.
        ahead = Reading(jnp.concatenate([data.dy, blank]), jnp.concatenate([spans, one]))
        return laid_out(data.t, at=ahead, during=Reading(*behind))
    # An update in the middle of each increment makes the splitting symmetric, so second order.
    times = _interleave(data.t[:1], data.t[:-1] + gaps / 2, data.t[1:])
    readings = Reading(
        _interleave(blank, data.dy, jnp.full_like(data.dy, jnp.nan)), _interleave(one, spans, spans)
    )
    timeline = laid_out(times, at=readings)
    return timeline._replace(position=timeline.position[::2])


def _interleave(first: Array, odd: Array, even: Array) -> Array:
    return jnp.concatenate([first, jnp.stack([odd, even], axis=1).reshape(-1, *odd.shape[1:])])


def at_start(flt: _Filter, timeline: Timeline, resumes: bool) -> tuple[_Filter, Status]:
    """The filter with any steady state found, and how its run ends if the prior is not valid."""
    if not flt.model.starts_at_rest:
        return flt, Status.BAD_PRIOR
    model = flt.model.started(timeline.start, timeline.start_input, flt.backend)
    # A run that goes on from a belief needs no equilibrium under its present inputs.
    return replace_fields(flt, model=model), Status.OK if resumes else Status.NO_STEADY_STATE
