"""The loop for a linear model with constant coefficients, whose prediction needs no solver."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..common.arrays import select
from ..common.status import Status, first_failure, status_if
from ..common.types import Flag, Matrix, Scalar, Time, Vector
from ..data.timeline import Interval, Stop
from ..engine.loop.trace import Loop
from ..models.gaussian import Gaussian
from ..moments.linear_form import LinearDynamics, LinearForm, linear_form
from ..moments.transition import Motion, Transition
from ..moments.transition_table import POWERS, common_gap, entry, tabulate
from .beliefs import Belief, all_finite, clip_variances, pack, unpack
from .observation import Observation, has_plain_readings
from .predict_update import Control, FilterLoop, Move, State
from .protocol import Filter
from .stops import Reading

_FEWEST_STOPS, _FEWEST_STATES = 200, 4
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
    kind = SettlingLoop if may_settle(flt, dynamics, stops.at) else ExactLoop
    return kind(flt, cross_empty, dynamics, cast(list[LinearForm], forms), stops.interval)


def may_settle(flt: Filter, dynamics: LinearDynamics, readings: Reading) -> bool:
    """Whether the covariance can come to repeat itself over these readings, with some gain."""
    pays = len(readings.values) >= _FEWEST_STOPS and dynamics.equations[0].size >= _FEWEST_STATES
    return (
        pays and has_plain_readings(flt.model, cast(Observation, readings)) and dynamics.settles()
    )


class _Progress(NamedTuple):
    covered: Scalar
    """The time since the interval's start."""
    moves: Int[Array, ""]
    """Those made within the interval, or -1 at its end."""
    loss: Scalar
    settling: "_Settling | None" = None


class ExactLoop(FilterLoop):
    """Each move applies one transition of the table."""

    method = "exact"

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

    def loop(self) -> Loop:
        return Loop(self.pending, self.advance, self.due, self.update, self.finish, self.report)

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
        control = _counted(control, is_last)._replace(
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
    source: Float[Array, " n"]
    """The variances from which the latest prediction began. Negative until that error has gone."""
    is_read: Flag
    """Whether the latest move was a reading."""
    holds: Flag
    """Whether the variances are those again, so that the same prediction would follow."""


class _Remembering(NamedTuple):
    log_likelihood: Scalar
    packed: PyTree
    predicted: PyTree
    """The latest prediction that was computed in full."""


class SettlingLoop(ExactLoop):
    """Once the covariance repeats itself, only the mean is predicted, as part of the update.

    A covariance may be constant while its derivative is not, as when it starts at its steady
    state. Both converge as the square of an error in the mean does, so such an error is followed
    until it has vanished. Any other gap or missing value makes the next prediction a full one.
    """

    def begin(
        self, belief: Belief, t: Array, in_order: Array, counts: bool
    ) -> tuple[State, Control]:
        state, control = super().begin(belief, t, in_order, counts)
        variances, no = _variances(state.packed), jnp.array(False)
        settling = _Settling(_disturbance(variances), -jnp.ones_like(variances), no, no)
        return cast(State, _Remembering(state.log_likelihood, state.packed, state.packed)), _with(
            control, settling
        )

    def pending(self, control: Control, stop: Stop) -> Flag:
        return super().pending(control, stop) & ~self._repeats(control, stop)

    def due(self, control: Control, stop: Stop) -> Flag:
        return super().due(control, stop) | ((control.status == 0) & self._repeats(control, stop))

    def advance(self, state: State, control: Control, stop: Stop) -> Move:
        (moved, control, accept), (motion,) = self._advance(state, control, stop)
        variances = _variances(moved.packed)
        earlier = _variances(cast(_Remembering, state).predicted)
        is_calm = self._is_common(stop) & (abs(variances - earlier) <= 1e-3 * variances).all()
        settling, no = control.progress.settling, jnp.array(False)
        error, first = motion.matrix @ settling.error, _disturbance(variances)
        is_gone = is_calm & (error * error <= self._eps * first * first).all()
        settling = _Settling(
            jnp.where(is_calm, jnp.where(is_gone, 0, error), first),
            jnp.where(is_gone & settling.is_read, _variances(state.packed), -1),
            is_read=no,
            holds=no,
        )
        return (
            state._replace(packed=moved.packed, predicted=moved.packed),
            _with(control, settling),
            accept,
        )

    def update(self, state: State, control: Control, stop: Stop) -> Move:
        total, packed, predicted = cast(_Remembering, state)
        repeats, settling = self._repeats(control, stop), control.progress.settling
        common = jax.tree.map(lambda stack: stack[POWERS], self.table.entries)
        zero = jnp.zeros((), self.dtype)
        (motion,) = self._motions(common, stop.interval, zero, self.table.common.length)
        recalled = _with_mean(predicted, motion.matrix @ _mean(packed) + motion.shift)
        packed = select(repeats, recalled, packed)
        plain_update: Callable[..., Move] = super().update

        def updated(mean: Vector) -> tuple[Vector, Move]:
            move = plain_update(State(total, _with_mean(packed, mean)), control, stop)
            return _mean(move[0].packed), move

        _, error, move = jax.jvp(updated, (_mean(packed),), (settling.error,), has_aux=True)
        if self._has_knots(stop):
            unread = State(total, packed), control, control.status == 0
            due = super().due(control, stop)
            move, error = select(due, (move, error), (unread, settling.error))
        moved, after, accept = move
        change = abs(_variances(moved.packed) - settling.source)
        holds = stop.at.is_due & (change <= 32 * self._eps * settling.source).all()
        settling = _Settling(error, settling.source, stop.at.is_due, holds)
        after = _with(_counted(after, repeats), settling)
        return (
            state._replace(log_likelihood=moved.log_likelihood, packed=moved.packed),
            after,
            accept,
        )

    @property
    def _eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    def _is_common(self, stop: Stop) -> Flag:
        return self.table.common.matches(stop.interval.end - stop.interval.start)

    def _has_knots(self, stop: Stop) -> bool:
        """Inputs on the samples' own times put a stop with no reading before each sample."""
        return stop.u.size > 0

    def _repeats(self, control: Control, stop: Stop) -> Flag:
        repeats = control.progress.settling.holds & self._is_common(stop)
        is_read = stop.at.is_due | (stop.dose is not None)
        return repeats if self._has_knots(stop) else repeats & is_read


def _counted(control: Control, crossed: Flag) -> Control:
    """An interval counts as one step."""
    if control.steps is None:
        return control
    return control._replace(steps=control.steps + crossed.astype(jnp.int32))


def _with(control: Control, settling: _Settling) -> Control:
    return control._replace(progress=control.progress._replace(settling=settling))


def _mean(packed: PyTree) -> Vector:
    return jax.tree.leaves(packed)[0]


def _with_mean(packed: PyTree, mean: Vector) -> PyTree:
    leaves, structure = jax.tree.flatten(packed)
    return jax.tree.unflatten(structure, [mean, *leaves[1:]])


def _variances(packed: PyTree) -> Vector:
    law = jax.tree.leaves(unpack(packed), is_leaf=lambda node: isinstance(node, Gaussian))[0]
    return jnp.diagonal(jax.lax.stop_gradient(cast(Matrix, law.cov)))


def _disturbance(variances: Vector) -> Vector:
    """About a deviation in each state, in a direction that no model singles out."""
    weights = np.random.default_rng(0).uniform(0.5, 1.5, variances.size).astype(variances.dtype)
    return weights * jnp.sqrt(jnp.where(variances > 0, variances, 1))
