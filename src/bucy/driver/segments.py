"""The loop of a filter whose model has switches or events.

Each interval is cut into segments that end where a surface is crossed. Within one the switches are
held, so the filter's equations are smooth, and its own controller takes the steps. The ends of a
segment are part of the state, so a derivative includes the times of the crossings.
"""

import dataclasses
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..common.arrays import select
from ..common.status import Status, first_failure, status_if
from ..common.types import Flag, Input, Scalar, Time, Vector
from ..data.timeline import Interval, Stop, Timeline
from ..errors import ModelError
from ..models.hybrid.regime import Regime
from ..models.hybrid.selection import Scope
from ..models.hybrid.surfaces import Surfaces, find_surfaces, warn_of_unhandled
from ..solvers.controllers import Proposal
from ..solvers.crossings.flow import Flow
from ..solvers.crossings.search import Plan, Search, plan, rounding, watch
from ..solvers.crossings.transition import Transition, cross, has_no_end
from .beliefs import Belief, all_finite, pack, unpack
from .predict_update import Control, FilterLoop, Move, State
from .protocol import Filter, claims_empty_steps
from .step import Step, conform


class Course(NamedTuple):
    """How far a run has come among the segments of an interval."""

    search: Search
    plan: Plan
    is_new: Flag
    """Whether the next step begins a segment."""
    done: Scalar
    """The share of the latest segment at which that one begins, or -1 for the interval's start."""
    has_arrived: Flag
    counts: Int[Array, " 2"]
    """The interval's transitions, and all its steps."""


@dataclasses.dataclass(frozen=True)
class FilterCrossing:
    """A change of regime, as a filter's `crossed` sees it."""

    transition: Transition
    surfaces: Surfaces
    stop: Stop
    t: Time

    @property
    def point(self) -> tuple[Time, Input]:
        return self.t, self.stop.interval.input(self.t)

    def carry(self, flt: Filter, belief: Belief) -> Belief:
        """The belief after it, for a filter that acts on its mean."""
        mean = flt.mean_of(belief)
        if mean is None or (self.surfaces.is_affine.all() and not self.surfaces.events):
            return belief
        point = (_flow(flt, belief, self.surfaces, self.stop), self.t, mean)
        return flt.jumped(belief, self.transition.moved(*point), self.transition.saltation(*point))

    def carry_with_time(self, flt: Filter, belief: Belief) -> Belief:
        """The same value. Its derivative includes that of the time, as one inside a filter must."""
        change, (t, u) = self.transition, self.point
        flow = _flow(flt, belief, self.surfaces, self.stop)
        delay = flow.delay(change.before, t, _mean(flt, belief), change.target)
        delay = jnp.where(change.is_timed, delay - jax.lax.stop_gradient(delay), 0)

        def flowed(belief: Belief, regime: Regime, length: Time) -> Belief:
            rate = flow.held(flt, regime).vector_field(t, belief, u)
            return jax.tree.map(lambda value, rate: value + length * rate, belief, rate)

        there = dataclasses.replace(self, t=t + delay)
        return flowed(there.carry(flt, flowed(belief, change.before, delay)), change.after, -delay)

    def reset(self, flt: Filter, x: Vector) -> Vector:
        """One state after it, for a filter that acts on each path."""
        flow = _flow(flt, None, self.surfaces, self.stop)
        return flow.reset(self.transition.event, self.t, x)


def surfaces_for(flt: Filter, belief: Belief, timeline: Timeline, with_sensor: bool) -> Surfaces:
    """Those at which the driver stops this filter. It is told of any that nothing can handle."""
    interval, name = timeline.stops.interval, type(flt).__name__
    options = {"inputs_vary": interval.slope is not None, "with_sensor": with_sensor}
    find = lambda scope: find_surfaces(flt.model, timeline.start_input.size, scope, **options)
    every = find(Scope.STATE | Scope.KINKS)
    warn_of_unhandled(every)
    if claims_empty_steps(flt) and flt.uses_slope_at_mean and flt.mean_of(belief) is not None:
        return find(Scope.STATE | Scope.KINKS | Scope.CORNERS)
    if not len(every) or (claims_empty_steps(flt) and flt.mean_of(belief) is not None):
        return every
    if every.events and not flt.acts_on_paths:
        raise ModelError(f"{name} cannot take a model with events. {_REMEDY}")
    if every.in_state.any() and not flt.acts_on_paths:
        warnings.warn(
            f"The model jumps with the state, and {name} cannot locate such a switch. It may take "
            f"many steps there, and its gradient leaves out the jump. {_REMEDY}",
            stacklevel=2,
        )
    return find(Scope.KINKS)


_REMEDY = "ExtendedFilter, CubatureFilter and ParticleFilter can."


def with_last_events(timeline: Timeline) -> Timeline:
    """One more stop, for an event that the last update has set off. A later run would miss it."""
    last = jax.tree.map(lambda rows: rows[-1], timeline.stops)
    last = last._replace(
        interval=_part(last.interval, last.interval.end, last.interval.end),
        at=jax.tree.map(lambda row: jnp.full_like(row, jnp.nan), last.at),
        dose=jax.tree.map(jnp.zeros_like, last.dose),
    )
    append = lambda rows, row: jnp.concatenate([rows, row[None]])
    return timeline._replace(stops=jax.tree.map(append, timeline.stops, last))


class SegmentLoop(FilterLoop):
    """`first` is the first stop. A run `resumes` if it starts from an earlier one's belief."""

    def __init__(
        self, flt: Filter, cross_empty: Flag | bool, surfaces: Surfaces, first: Stop, resumes: bool
    ):
        # A dose or an update may set off an event, which a sample at the same time must see.
        super().__init__(flt, True if surfaces.events else cross_empty)
        self.surfaces, self.first, self.resumes = surfaces, first, resumes

    def begin(
        self, belief: Belief, t: Array, in_order: Array, counts: bool
    ) -> tuple[State, Control]:
        state, control = super().begin(belief, t, in_order, counts)
        flow = _flow(self.flt, belief, self.surfaces, self.first)
        search = Search.first(flow, t, _mean(self.flt, belief), self.resumes)
        return state._replace(segment=jnp.stack([t, t])), control._replace(course=_started(search))

    def pending(self, control: Control, stop: Stop) -> Flag:
        has_length = (stop.interval.end > stop.interval.start) | self.cross_empty
        return (control.status == 0) & has_length & ~control.course.has_arrived

    def advance(self, state: State, control: Control, stop: Stop) -> Move:
        course: Course = control.course
        loop, within, planned = self._segment(state, control, stop)
        step, proposal = loop.next_step(state, control, within)
        moved, judged, accept = loop.advance(state, control, within)
        before, after = unpack(state.packed), unpack(moved.packed)
        flow = _flow(self.flt, before, self.surfaces, stop)
        ends = (_mean(self.flt, before), _mean(self.flt, after))
        sighting = watch(flow, course.search, step.start, step.length, *ends)
        is_void, search = accept & sighting.is_void, select(accept, sighting.search, course.search)
        accept &= ~is_void
        is_over = accept & proposal.is_last
        search = search._replace(
            aim=jnp.where(accept, jnp.inf, search.aim),
            target=jnp.where(
                accept | is_void, jnp.where(is_over, planned.target, -1), search.target
            ),
        )

        def change() -> tuple[PyTree, Time, Search, Flag]:
            end = within.interval.end
            transition, changed, is_endless = cross(flow, search, planned, end, ends[1])
            crossed = self.flt.crossed(after, FilterCrossing(transition, self.surfaces, stop, end))
            return pack(conform(crossed, after, "crossed")), transition.delay, changed, is_endless

        crosses = is_over & planned.crosses
        stay = lambda: (moved.packed, jnp.zeros((), self.dtype), search, jnp.array(False))
        packed, delay, search, is_endless = jax.lax.cond(crosses, change, stay)

        is_cut = is_void | is_over | (accept & sighting.has_passed)
        done = jnp.where(is_over, 1, proposal.done + jnp.where(accept, proposal.share, 0))
        # A segment whose first step is void was never stored.
        done = jnp.where(is_cut & (accept | ~course.is_new), done, course.done)
        has_arrived = is_over & planned.arrives & ~sighting.has_passed
        counts = course.counts + jnp.int32(jnp.stack([crosses, True]))
        is_spent = (counts[1] >= self.flt.max_steps) & ~has_arrived
        status = first_failure(
            judged.status,
            status_if(is_endless | (is_spent & has_no_end(*counts)), Status.ENDLESS),
            status_if(is_spent, Status.MAX_STEPS),
            status_if(~all_finite(packed), Status.NOT_FINITE),
        )
        is_new = is_cut | (course.is_new & ~accept)
        longest = jnp.where(is_void, jnp.maximum(search.aim, step.length / 10), jnp.inf)
        restarted = self.controller.resume(judged.progress, jax.lax.stop_gradient(longest))
        control = judged._replace(
            status=status,
            failed_between=jnp.stack([stop.interval.start, stop.interval.end]),
            progress=select(is_cut, restarted, judged.progress),
            course=Course(search, planned, is_new, done, has_arrived, counts),
        )
        if control.steps is not None:
            control = control._replace(steps=control.steps - jnp.int32(jnp.stack([is_void, False])))
        segment = jnp.stack([within.interval.start, within.interval.end + delay])
        return moved._replace(packed=packed, segment=segment), control, accept & (status == 0)

    def finish(self, control: Control, stop: Stop) -> Control:
        return super().finish(control, stop)._replace(course=_started(control.course.search))

    def next_step(self, state: State, control: Control, stop: Stop) -> tuple[Step, Proposal]:
        loop, within, _ = self._segment(state, control, stop)
        return loop.next_step(state, control, within)

    def filter_at(self, control: Control, stop: Stop) -> Filter:
        return _flow(self.flt, None, self.surfaces, stop).held(
            self.flt, control.course.search.regime
        )

    def _segment(self, state: State, control: Control, stop: Stop) -> tuple[FilterLoop, Stop, Plan]:
        """The plain loop with the switches held, and a stop at the end of the current segment."""
        course, interval, belief = control.course, stop.interval, unpack(state.packed)
        stored: Float[Array, " 2"] = state.segment  # type: ignore
        now = jnp.where(
            course.done < 1, stored[0] + course.done * (stored[1] - stored[0]), stored[1]
        )
        now = jnp.where(course.done < 0, interval.start, now)
        flow = _flow(self.flt, belief, self.surfaces, stop)
        end, planned = plan(flow, course.search, now, _mean(self.flt, belief), interval.end)
        least = 0.0
        if not claims_empty_steps(self.flt):
            least = 1e-9 * (interval.end - interval.start) + rounding(now) + 1e-18
        end += jax.lax.stop_gradient(jnp.maximum(now + least - end, 0))
        start, end = jnp.where(course.is_new, jnp.stack([now, end]), stored)
        loop = FilterLoop(self.filter_at(control, stop))
        within = stop._replace(interval=_part(interval, start, end))
        return loop, within, select(course.is_new, planned, course.plan)


def _started(search: Search) -> Course:
    no, unset = jnp.array(False), jnp.full_like(search.aim, -1)
    search = search._replace(is_close=no, target=jnp.int32(-1))
    return Course(search, Plan.none(), ~no, unset, no, jnp.zeros(2, jnp.int32))


def _part(interval: Interval, start: Time, end: Time) -> Interval:
    return Interval(start, end, interval.input(start), interval.slope)


def _mean(flt: Filter, belief: Belief) -> Vector:
    mean = flt.mean_of(belief)
    return jnp.zeros(0) if mean is None else mean


def _flow(flt: Filter, belief: Belief, surfaces: Surfaces, stop: Stop) -> Flow:
    motion = jax.tree_util.Partial(_mean_rate, flt, belief, stop.during)
    return Flow(surfaces, flt.model, stop.interval, motion)


def _mean_rate(
    flt: Filter, belief: Belief, during: PyTree, flow: Flow, regime: Regime, t: Time, mean: Vector
) -> Vector:
    if not mean.size or flow.surfaces.is_affine.all():
        return jnp.zeros_like(mean)
    held, point = (
        flow.held(flt, regime),
        (t, flt.jumped(belief, mean, None), flow.interval.input(t)),
    )
    if during is None:
        return _mean(flt, held.vector_field(*point))
    return _mean(flt, held.observed_field(*point, during.observation()))
