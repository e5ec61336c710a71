"""The loop for a linear model with constant coefficients, whose prediction needs no solver."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..common.arrays import compensated_sum, select
from ..common.status import Status, first_failure, status_if
from ..common.types import Flag, Matrix, Scalar, Time, Vector
from ..data.timeline import Interval, Stop, Timeline
from ..engine.loop.trace import Loop
from ..models.gaussian import Gaussian
from ..moments.linear_form import LinearDynamics, LinearForm, SettledGain, linear_form
from ..moments.transition import Motion, Transition
from ..moments.transition_table import POWERS, common_gap, entry, tabulate
from .beliefs import Belief, all_finite, clip_variances, pack, unpack
from .observation import Observation, has_plain_readings
from .predict_update import Control, FilterLoop, Move, State
from .protocol import Filter
from .stops import Reading

_FEWEST_STOPS = 300
"""With fewer, it does not pay to watch for a settled covariance."""


def exact_loop(flt: Filter, stops: Stop, cross_empty: Flag | bool) -> "ExactLoop | None":
    """None where the filter's equations need a solver, or where it has been given one."""
    n_inputs, held = stops.u.shape[-1], stops.interval.slope is None
    dynamics = None if stops.during is not None else flt.linear_dynamics(n_inputs)
    if dynamics is None:
        return None
    forms = [linear_form(equation, n_inputs, held) for equation in dynamics.equations]
    if any(form is None for form in forms):
        return None
    loop = ExactLoop(flt, cross_empty, dynamics, cast(list[LinearForm], forms), stops.interval)
    # Doses would break the pattern of an input's knots, or leave increments without a span.
    is_regular = stops.dose is None or not (n_inputs or stops.at.span is not None)
    rule = settled_gain(flt, dynamics, stops.at) if is_regular else None
    return SettlingLoop(loop, rule, jax.tree.map(lambda rows: rows[0], stops)) if rule else loop


def settled_gain(flt: Filter, dynamics: LinearDynamics, readings: Reading) -> SettledGain | None:
    """None unless the covariance can come to repeat itself over these readings, and that pays."""
    is_plain = has_plain_readings(flt.model, cast(Observation, readings))
    return dynamics.settled() if is_plain and len(readings.values) >= _FEWEST_STOPS else None


class _Progress(NamedTuple):
    covered: Scalar
    """The time since the interval's start."""
    moves: Int[Array, ""]
    """Those made within the interval, or -1 at its end."""
    loss: Scalar
    settling: "_Settling | None" = None


class ExactLoop(FilterLoop):
    """Each move applies one transition of the table."""

    def __init__(
        self,
        flt: Filter,
        cross_empty: Flag | bool,
        dynamics: LinearDynamics,
        forms: Sequence[LinearForm],
        intervals: Interval,
    ):
        super().__init__(flt, cross_empty)
        self.dynamics, self.forms = dynamics, forms
        # Only the series has a derivative in the length, so then every interval ends with it.
        common = common_gap(intervals.start, intervals.end, ~jnp.asarray(cross_empty))
        systems = [form.system for form in forms]
        self.table = tabulate(systems, intervals.end - intervals.start, common, flt.backend)

    @property
    def method(self) -> str:
        return "exact"

    def loop(self) -> Loop:
        return Loop(self.pending, self.advance, self.due, self.update, self.finish, self.report)

    def rearranged(self, timeline: Timeline) -> Timeline:
        """The same stops, in the form that suits this loop."""
        return timeline

    def begin(
        self, belief: Belief, t: Array, in_order: Array, counts: bool
    ) -> tuple[State, Control]:
        state, control = super().begin(belief, t, in_order, counts)
        zero = jnp.zeros((), self.dtype)
        progress = _Progress(zero, jnp.int32(0), zero)
        return state, control._replace(progress=progress, sensitivity_ratio=None, stiff_steps=None)

    def pending(self, control: Control, stop: Stop) -> Flag:
        has_length = (stop.interval.end > stop.interval.start) | self.cross_empty
        return (control.status == 0) & has_length & (control.progress.moves >= 0)

    def advance(self, state: State, control: Control, stop: Stop) -> Move:
        return self._advance(state, control, stop)[0]

    def finish(self, control: Control, stop: Stop) -> Control:
        covered, moves, loss, settling = control.progress
        # With no noise the errors of all the intervals add up. Otherwise the readings remove them.
        loss = loss if self.forms[0].system.noise is None else jnp.zeros_like(loss)
        progress = _Progress(jnp.zeros_like(covered), jnp.zeros_like(moves), loss, settling)
        return control._replace(progress=progress)

    def _advance(self, state: State, control: Control, stop: Stop) -> tuple[Move, list[Motion]]:
        flt, table, interval, progress = self.flt, self.table, stop.interval, control.progress
        span, before = interval.end - interval.start, unpack(state.packed)
        left = span - progress.covered
        choice = table.choice(left, table.common.matches(span))
        length = jnp.where(choice < 0, left, entry(table.lengths, choice))
        motions = self._motions(table.transitions(choice, left), interval, progress.covered, length)
        after = self.dynamics.move(before, motions, interval.end)

        is_last = (choice < 0) | (choice == POWERS) | ((length == left) & ~self._has_moving_times)
        loss = progress.loss + entry(table.losses, choice)
        finite = all_finite(pack(after))
        after, negative = clip_variances(after, before, flt.atol)
        # A solver does not lose the digits that a matrix of cancelling rates has lost.
        needs_solver = loss > 10 * self.tolerance.relative
        status = first_failure(
            status_if(~finite, Status.NOT_FINITE),
            status_if(
                needs_solver | (~is_last & (progress.moves >= flt.max_steps)), Status.MAX_STEPS
            ),
            status_if(negative, Status.NOT_POSITIVE),
            flt.check(after),
        )
        moves = jnp.where(is_last, -1, progress.moves + 1)
        control = _counted(control, is_last & ((span > 0) | self._has_moving_times))._replace(
            status=status,
            failed_between=jnp.stack([interval.start, interval.end]),
            progress=progress._replace(covered=progress.covered + length, moves=moves, loss=loss),
        )
        return (State(state.log_likelihood, pack(after)), control, status == 0), motions

    @property
    def _has_moving_times(self) -> Flag:
        return jnp.asarray(self.cross_empty)

    def _motions(
        self, transitions: Sequence[Transition], interval: Interval, after: Time, length: Scalar
    ) -> list[Motion]:
        """What the transitions do, from a time `after` the interval's start and for a length."""

        def motion(form: LinearForm, found: Transition) -> Motion:
            if interval.slope is None:
                shift = found.held @ form.drive(interval.level)
            else:
                level, rise = interval.level + interval.slope * after, interval.slope * length
                shift = found.held @ form.drive(level) + found.ramp[:, 1:] @ rise
            # The kernel drops the products with these zeros.
            noise = None if found.noise is None else jnp.where(form.correlates, found.noise, 0)
            return Motion(jnp.where(form.reaches, found.matrix, 0), shift, noise)

        return [motion(*pair) for pair in zip(self.forms, transitions, strict=True)]


class _Settling(NamedTuple):
    error: Float[Array, " n"]
    """What is left of an error that was put into the mean when the covariance last changed."""
    seen: Bool[Array, " m"]
    """The channels that were read at the latest move, if that crossed the common gap."""
    holds: Flag
    """Whether another such move would end in the same covariance."""


class _Remembering(NamedTuple):
    log_likelihood: Scalar
    packed: PyTree
    gain: PyTree
    """That of the latest update that was computed in full."""


class SettlingLoop(ExactLoop):
    """Once the covariance repeats itself, only the mean is carried on, by the gain that it has.

    So `advance` also makes the full update on arrival, and `update` is the cheap move.

    A covariance may be constant while its derivative is not, as when it starts at its steady
    state. Both converge as the square of an error in the mean does, so such an error is followed
    until it has vanished. Any other gap, or other missing values, make the next move a full one.
    """

    def __init__(self, loop: ExactLoop, rule: SettledGain, first: Stop):
        vars(self).update(vars(loop))
        self.rule, self.first = rule, first

    def rearranged(self, timeline: Timeline) -> Timeline:
        """An input's knot at a sample's own time leaves the interval before it to the sample."""
        stops, rows = timeline.stops, timeline.stops.interval
        if stops.u.size == 0:
            return timeline
        is_knot = jnp.ones(len(stops.u), bool).at[timeline.position].set(False)
        is_knot &= ~jax.vmap(lambda reading: reading.is_due)(stops.at)
        gives = is_knot & jnp.append((rows.end == rows.start)[1:], False) & ~self._has_moving_times
        earlier = jax.tree.map(lambda table: jnp.roll(table, 1, axis=0), rows)
        rows = rows._replace(start=jnp.where(gives, rows.end, rows.start))
        intervals = jax.vmap(select)(jnp.roll(gives, 1), earlier, rows)
        return timeline._replace(stops=stops._replace(interval=intervals))

    def begin(
        self, belief: Belief, t: Array, in_order: Array, counts: bool
    ) -> tuple[State, Control]:
        state, control = super().begin(belief, t, in_order, counts)
        like = jax.eval_shape(self.rule.gain, belief, self.first.u, self.first.at.observation())
        gain, unseen = jax.tree.map(jnp.zeros_like, (like, self.first.at.seen))
        settling = _Settling(_disturbance(_variances(state.packed)), unseen, jnp.array(False))
        state = _Remembering(state.log_likelihood, state.packed, gain)
        return cast(State, state), _with(control, settling)

    def pending(self, control: Control, stop: Stop) -> Flag:
        is_read = super().due(control, stop) & (control.progress.moves >= 0)
        return (super().pending(control, stop) | is_read) & ~self.due(control, stop)

    def due(self, control: Control, stop: Stop) -> Flag:
        is_next = (control.status == 0) & (control.progress.moves == 0)
        return is_next & control.progress.settling.holds & self._is_as_before(control, stop)

    def advance(self, state: State, control: Control, stop: Stop) -> Move:
        (moved, after, _), (motion,) = self._advance(state, control, stop)
        is_read = (after.progress.moves < 0) & super().due(after, stop)
        t, predicted, sound = stop.interval.end, unpack(moved.packed), _with_a_span(stop)
        moved, after = select(is_read, super().update(moved, after, sound)[:2], (moved, after))
        gain = self.rule.gain(predicted, stop.u, observation := sound.at.observation())

        def corrected(mean: Vector) -> Vector:
            belief = self.rule.update(t, predicted, mean, stop.u, observation, gain)[0]
            return _mean(pack(belief))

        error = motion.matrix @ control.progress.settling.error
        error = jax.jvp(corrected, (_mean(pack(predicted)),), (error,))[1]
        variances = _variances(moved.packed)
        change, first = abs(variances - _variances(state.packed)), _disturbance(variances)
        is_calm = self._is_as_before(control, stop) & (change <= 1e-3 * variances).all()
        is_gone = is_calm & (error * error <= self._eps * first * first).all()
        settling = _Settling(
            jnp.where(is_calm, jnp.where(is_gone, 0, error), first),
            stop.at.seen & self._is_common(stop),
            is_gone & (change <= 32 * self._eps * variances).all() & jnp.isfinite(gain.log_density),
        )
        state = cast(State, _Remembering(moved.log_likelihood, moved.packed, gain))
        return state, _with(after, settling), after.status == 0

    def update(self, state: State, control: Control, stop: Stop) -> Move:
        (total, packed, gain), interval = cast(_Remembering, state), stop.interval
        common = jax.tree.map(lambda stack: stack[POWERS], self.table.entries)
        zero, observation = jnp.zeros((), self.dtype), stop.at.observation()
        (motion,) = self._motions(common, interval, zero, self.table.common.length)
        mean = motion.matrix @ _mean(packed) + motion.shift
        after, density = self.rule.update(
            interval.end, unpack(packed), mean, stop.u, observation, gain
        )
        total, rounding = compensated_sum(total, control.rounding, density + stop.at.log_jacobian())
        status = first_failure(
            status_if(density == -jnp.inf, Status.IMPOSSIBLE),
            status_if(~all_finite((total, _mean(pack(after)))), Status.NOT_FINITE),
            self.flt.check(after),
        )
        control = _counted(control, jnp.array(True))._replace(
            status=status,
            rounding=rounding,
            failed_between=jnp.stack([interval.start, interval.end]),
        )
        return cast(State, _Remembering(total, pack(after), gain)), control, status == 0

    @property
    def _eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    def _is_common(self, stop: Stop) -> Flag:
        return self.table.common.matches(stop.interval.end - stop.interval.start)

    def _is_as_before(self, control: Control, stop: Stop) -> Flag:
        seen = control.progress.settling.seen
        return self._is_common(stop) & seen.any() & (stop.at.seen == seen).all()


def _with_a_span(stop: Stop) -> Stop:
    """Where no increment ends the span is NaN, which would reach a gradient even if unused."""
    span = stop.at.span
    if span is None:
        return stop
    return stop._replace(at=stop.at._replace(span=jnp.where(jnp.isnan(span), 1, span)))


def _counted(control: Control, crossed: Flag) -> Control:
    """An interval counts as one step."""
    if control.steps is None:
        return control
    return control._replace(steps=control.steps + crossed.astype(jnp.int32))


def _with(control: Control, settling: _Settling) -> Control:
    return control._replace(progress=control.progress._replace(settling=settling))


def _mean(packed: PyTree) -> Vector:
    return jax.tree.leaves(packed)[0]


def _variances(packed: PyTree) -> Vector:
    law = jax.tree.leaves(unpack(packed), is_leaf=lambda node: isinstance(node, Gaussian))[0]
    return jnp.diagonal(jax.lax.stop_gradient(cast(Matrix, law.cov)))


def _disturbance(variances: Vector) -> Vector:
    """About a deviation in each state, in a direction that no model singles out."""
    weights = np.random.default_rng(0).uniform(0.5, 1.5, variances.size).astype(variances.dtype)
    return jnp.sqrt(jnp.where(variances > 0, variances, 1)) * weights
