"""A simulated path as a walk.

Time is cut into cells, and the noise of each is applied as one kick at its middle. A diffrax
solver carries the drift from kick to kick. This is Strang's splitting: its weak order is two, and
its meaning is Itô's whatever the solver. Times within an interval count from its start.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from ..common.arrays import float_dtype
from ..common.random import Draws, blocks
from ..common.status import Status, first_failure, status_if
from ..common.types import Input, State, Time
from ..data.timeline import Interval
from ..engine.loop.trace import Loop
from ..engine.tracing.dependence import depends_on
from ..solvers.diffrax_step import Solved, error_order, take_step
from ..solvers.platen import kick
from .mode_jumps import Jumps
from .noise_step_control import drift_strain, factor_strain, row_variances
from .sde import SDE, Joint, Mode

# Each stop has a stream of each kind, so a sample's noise does not depend on the steps before it.
_STEPS, _JUMPS, _SENSOR, _START = (np.uint32(kind << 30) for kind in range(4))
# A step may be this much too long, so that rounding never decides how many there are.
_SLACK = 1e-3


class Settings(eqx.Module):
    dt: Time | None
    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    solver: diffrax.AbstractSolver = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)


class Event(NamedTuple):
    interval: Interval
    u: Input
    index: UInt32[Array, ""]
    row: Int[Array, ""]
    """The row of the record that is observed here, or -1."""
    mode: Mode | None
    """The mode that a schedule sets here, or -1."""


class Place(NamedTuple):
    score: Float[Array, ""]
    z: Joint
    reading: Float[Array, " m"]


class Control(NamedTuple):
    status: Int[Array, ""]
    failed_between: Float[Array, " 2"]
    words: UInt32[Array, " 2"]
    mode: Mode
    now: Time
    covered: Time
    """The end of the latest cell. The noise up to then has been applied."""
    next_jump: Time
    step: Time
    cell: Time
    """With `step`, the longest to try next."""
    peak: Joint
    tried: UInt32[Array, ""]
    kicks: UInt32[Array, ""]
    jumps: UInt32[Array, ""]


class _Plan(NamedTuple):
    """The next error-controlled step. It ends at the middle of `cell` if it `kicks`."""

    end: Time
    cell: Time
    covered: Time
    kicks: Bool[Array, ""]


Move = tuple[Place, Control, Bool[Array, ""]]


class PathWalk:
    """The pieces of the walk. `jumps` is None unless the modes are random."""

    def __init__(self, equation: SDE, settings: Settings, jumps: Jumps | None):
        self.equation, self.settings, self.jumps = equation, settings, jumps
        self.noisy, self.adaptive = equation.disturbance is None, settings.dt is None

    def walk(self) -> Loop:
        return Loop(self.pending, self.advance, self.due, self.update, self.finish, self.report)

    def begin(
        self, words: Array | None, x0: State | None, mode: Mode, t: Time, in_order: Array
    ) -> tuple[Place, Control]:
        zero, never = jnp.zeros((), float_dtype()), jnp.array(jnp.inf, float_dtype())
        count, next_jump = jnp.uint32(0), never
        draws = None if words is None else Draws(words, _START, count)
        if self.jumps is not None and draws is not None:
            mode, next_jump = self.jumps.first(draws)
        z = self.equation.start(mode, x0, draws and draws.after(2))
        status = first_failure(
            status_if(~in_order, Status.BAD_RECORD),
            status_if(~jnp.isfinite(z).all() | jnp.isnan(next_jump), Status.NOT_FINITE),
        )
        words = jnp.zeros(2, jnp.uint32) if words is None else words
        longest = never if self.settings.dt is None else self.settings.dt
        times = (zero, zero, next_jump, longest, longest)
        control = Control(status, jnp.stack([t, t]), words, mode, *times, abs(z), *[count] * 3)
        return Place(zero, z, jnp.zeros(self.equation.m, z.dtype)), control

    def pending(self, control: Control, event: Event) -> Array:
        return (control.status == 0) & (control.now < event.interval.end - event.interval.start)

    def advance(self, place: Place, control: Control, event: Event) -> Move:
        equation, interval, mode = self.equation, event.interval, control.mode
        span = jax.lax.stop_gradient(interval.end - interval.start)
        start, settings = interval.start, self.settings
        drift = lambda s, z: equation.drift(start + s, z, interval.input(start + s), mode)
        factor = lambda s, z: equation.factor(start + s, z, interval.input(start + s), mode)

        def solve(first: Time, last: Time, z: Joint) -> Solved:
            field, size = lambda s, z: drift(first + s, z), lambda: control.peak
            return take_step(settings.solver, field, None, z, last - first, size, settings.rtol)

        def kicked(middle: Time, cell: Time, z: Joint) -> Joint:
            return z + _noise(lambda z: factor(middle, z), z, cell, control, event)

        horizon = jnp.minimum(span, control.next_jump)
        if self.adaptive:
            plan = self._plan(control, horizon)
            solved = solve(control.now, plan.end, place.z)
            control, accept = self._judge(control, plan, place.z, solved, span, drift, factor)
            z = solved.value
            if self.noisy:
                z = jnp.where(
                    plan.kicks, kicked(plan.end, jnp.where(plan.kicks, plan.cell, 1), z), z
                )
            peak, kicks = jnp.maximum(control.peak, abs(z)), control.kicks + plan.kicks
            moved = control._replace(now=plan.end, covered=plan.covered, kicks=kicks, peak=peak)
        else:
            now, end, accept = control.now, _stride(control.now, horizon, control.step), True
            middle = (now + end) / 2 if self.noisy else end
            z, _, converged = solve(now, middle, place.z)
            if self.noisy:
                z, _, also = solve(middle, end, kicked(middle, end - now, z))
                converged &= also
            too_many = span > (settings.max_steps + _SLACK) * control.step
            moved = _failing(control, too_many, Status.MAX_STEPS)
            moved = _failing(moved, ~converged, Status.NOT_FINITE)
            moved = moved._replace(now=end, kicks=control.kicks + 1)
        if self.jumps is not None:
            z, moved = self._jump(self.jumps, z, moved, event)
        moved = _failing(moved, ~jnp.isfinite(z).all(), Status.NOT_FINITE)
        control = jax.tree.map(lambda new, old: jnp.where(accept, new, old), moved, control)
        tried = control.tried + 1
        spent = (tried >= settings.max_steps) & (control.now < span)
        control = _failing(control, spent, Status.MAX_STEPS)
        control = control._replace(tried=tried, failed_between=_bounds(interval))
        return place._replace(z=z), control, accept & (control.status == 0)

    def due(self, control: Control, event: Event) -> Array:
        return control.status == 0

    def update(self, place: Place, control: Control, event: Event) -> Move:
        equation, z, mode = self.equation, place.z, control.mode
        if event.mode is not None:
            mode = jnp.where(event.mode >= 0, event.mode, mode)
            z = jnp.where(mode != control.mode, equation.entering(mode, z), z)
        observed = event.row >= 0
        draws = Draws(control.words, _SENSOR | event.row.astype(jnp.uint32), 0)
        reading = jnp.where(
            observed, equation.reading(event.interval.end, z, event.u, mode, draws), 0
        )
        z = jnp.where(observed, equation.joint(z[: equation.n]), z)
        control = _failing(control, ~jnp.isfinite(reading).all(), Status.NOT_FINITE)
        control = control._replace(mode=mode, failed_between=_bounds(event.interval))
        return Place(place.score, z, reading), control, control.status == 0

    def finish(self, control: Control, event: Event) -> Control:
        fresh = {
            name: jnp.zeros_like(getattr(control, name))
            for name in ("now", "covered", "tried", "kicks", "jumps")
        }
        return control._replace(next_jump=control.next_jump - control.now, **fresh)

    def report(self, place: Place, control: Control, event: Event) -> dict[str, Array]:
        fine = control.status == 0
        rows = {"x": place.z[: self.equation.n], "y": place.reading}
        rows = {name: jnp.where(fine, row, jnp.nan) for name, row in rows.items()}
        if self.jumps is not None or event.mode is not None:
            rows["mode"] = jnp.where(fine, control.mode, -1)
        return rows

    def _plan(self, control: Control, horizon: Time) -> _Plan:
        now, step = control.now, control.step
        if not self.noisy:
            return _Plan(_stride(now, horizon, step), now, horizon, jnp.array(False))
        left = control.covered
        right = _stride(left, horizon, jnp.minimum(control.cell, step))
        middle = (left + right) / 2
        # The drift passes the start of a cell only in the step that kicks, so that a cell which
        # proves too long can still be shortened.
        kicks = (right > left) & (middle - now <= step * (1 + _SLACK))
        end = jnp.where(kicks, middle, _stride(now, left, step))
        return _Plan(end, right - left, jnp.where(kicks, right, left), kicks)

    def _judge(
        self,
        control: Control,
        plan: _Plan,
        before: Joint,
        solved: Solved,
        span: Time,
        drift: Any,
        factor: Any,
    ) -> tuple[Control, Array]:
        """The lengths to try next, and whether this step stands. It sees none of its noise."""
        before, (after, error, converged) = jax.lax.stop_gradient((before, solved))
        assert error is not None
        settings, info, length = self.settings, jnp.finfo(span.dtype), plan.end - control.now
        # What grows from nothing has no size yet, so judge it by what it will reach at this rate.
        size = jnp.where(before == 0, abs(after) * (span / length), abs(before))
        size = jnp.fmax(size, jnp.maximum(abs(after), settings.rtol * control.peak))
        allowed = settings.rtol * size + (settings.atol + info.tiny / info.eps)
        strain, cell = jnp.zeros_like(span), control.cell
        if self.noisy:
            variances = row_variances(factor(plan.end, after))
            allowed += jnp.fmax(1e-4 * jnp.sqrt(variances * length), 0)
            strain = drift_strain(lambda z: drift(plan.end, z), after, variances, plan.cell, span)
            if depends_on(factor, plan.end, after):
                velocity = drift(plan.end, after)
                varying = factor_strain(factor, plan.end, after, velocity, plan.cell, span)
                strain = jnp.maximum(strain, varying)
        finite = jnp.isfinite(after).all()
        ratio = jnp.max(abs(error) / allowed)
        ratio = jnp.where(finite & converged & ~jnp.isnan(ratio), ratio, jnp.inf)
        growth = jnp.clip(0.9 / _root(ratio, error_order(settings.solver)), 0.1, 10)
        step = jnp.where(growth >= 1, jnp.maximum(growth * length, control.step), growth * length)
        accurate = ratio <= 1
        judged = accurate & plan.kicks
        cell = jnp.where(judged, plan.cell * jnp.maximum(0.9 / strain, 0.1), cell)
        accept = accurate & ~(judged & (strain > 1 + _SLACK))
        least = 4 * info.eps * control.now + info.eps**3 * span
        stalled = (step < least) | (~accept & (cell < least))
        control = _failing(control, stalled & ~finite, Status.NOT_FINITE)
        control = _failing(control, stalled, Status.STEP_TOO_SMALL)
        return control._replace(step=step, cell=cell), accept

    def _jump(
        self, jumps: Jumps, z: Joint, control: Control, event: Event
    ) -> tuple[Joint, Control]:
        due = control.now >= control.next_jump
        draws = Draws(control.words, _JUMPS | event.index, control.jumps)
        mode, stay = jumps.following(control.mode, draws)
        return jnp.where(due, self.equation.entering(mode, z), z), control._replace(
            mode=jnp.where(due, mode, control.mode),
            next_jump=jnp.where(due, control.now + stay, control.next_jump),
            jumps=control.jumps + due,
        )


def _noise(factor: Any, z: Joint, cell: Time, control: Control, event: Event) -> Joint:
    count, varies = jax.eval_shape(factor, z).shape[-1], depends_on(factor, z)
    offset = control.kicks * jnp.uint32(blocks(count) * (1 + varies))
    draws = Draws(control.words, _STEPS | event.index, offset)
    signs = jnp.sign(draws.after(count).uniforms(count) - 0.5) if varies else None
    return kick(factor, z, cell, draws.normals(count), signs)


def _stride(start: Time, end: Time, longest: Time) -> Time:
    """The end of the first of the fewest equal steps from `start` to `end`."""
    count = jnp.ceil((end - start) / longest - _SLACK)
    return jnp.where(count > 1, start + (end - start) / count, end)


def _root(ratio: Array, order: float) -> Array:
    """A root of at least this order. Square roots cost far less than a power."""
    return ratio if order <= 1 else _root(jnp.sqrt(ratio), order / 2)


def _failing(control: Control, condition: Array, status: Status) -> Control:
    return control._replace(status=first_failure(control.status, status_if(condition, status)))


def _bounds(interval: Interval) -> Array:
    return jnp.stack([interval.start, interval.end])
