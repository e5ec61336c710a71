"""A simulated path as a loop over the stops of its record.

Time is cut into cells. The noise of each cell is applied at its middle, by Platen's scheme, and a
diffrax solver carries the drift from one middle to the next. With `D` for the flow of the drift and
`N` for that of `dx = diffusion dW`, a cell of length `h` is

    x(t + h) = D(h / 2) N(h) D(h / 2) x(t).

The weak order is two, and the solution is Itô's whatever the solver. Times within an interval count
from its start.

G. Strang, "On the construction and comparison of difference schemes", SIAM Journal on Numerical
Analysis 5 (1968), 506-517.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, UInt32

from ..common.arrays import select
from ..common.random import Draws, blocks
from ..common.status import Status, first_failure, status_if
from ..common.types import Flag, Input, Scalar, State, Time
from ..data.timeline import Interval
from ..engine.loop.trace import Loop
from ..engine.tracing.dependence import depends_on
from ..solvers.diffrax_step import Solved, take_step
from ..solvers.platen import noise_increment
from ..solvers.rosenbrock import Rosenbrock
from ..solvers.sensitivity_control import TrialStep, controlling_sensitivity
from .mode_jumps import Jumps
from .noise_step_control import Diffusion, Drift
from .sde import SDE, Joint, Mode
from .step_control import SLACK, Controller, Progress, Settings, stride

# Each stop has a stream of each kind, so a sample's noise does not depend on the steps before it.
_STEPS, _JUMPS, _SENSOR, _START = (np.uint32(kind << 30) for kind in range(4))


class PathStop(NamedTuple):
    interval: Interval
    u: Input
    index: UInt32[Array, ""]
    row: Int[Array, ""]
    """The row of the record that is observed here, or -1."""
    mode: Mode | None
    """The mode that a schedule sets here, or -1."""
    dose: State | None = None
    """What is added to the state here. None if the run has no doses."""

    @property
    def span(self) -> Time:
        return jax.lax.stop_gradient(self.interval.end - self.interval.start)

    @property
    def scale(self) -> Scalar | float:
        """One, with the derivative by which the steps stretch when the time of a dose moves."""
        if self.dose is None:
            return 1.0
        span = self.span
        return 1 + (self.interval.end - self.interval.start - span) / jnp.where(span > 0, span, 1)

    def time(self, since_start: Time) -> Time:
        return self.interval.start + self.scale * since_start


class PathState(NamedTuple):
    score: Float[Array, ""]
    z: Joint
    reading: Float[Array, " m"]


class Control(NamedTuple):
    status: Int[Array, ""]
    derivative_ratio: Scalar
    """The error that the next step makes in a derivative, as a multiple of its tolerance."""
    failed_between: Float[Array, " 2"]
    words: UInt32[Array, " 2"]
    mode: Mode
    next_jump: Time
    progress: Progress
    tried: UInt32[Array, ""]
    jumps: UInt32[Array, ""]
    course: PyTree = None
    """For a model with switches, which side of each the path is on."""


Move = tuple[PathState, Control, Flag]
Trial = tuple[Joint, Control, Flag]


class Splitting:
    """The pieces of the loop. `jumps` is None unless the modes are random."""

    def __init__(self, equation: SDE, settings: Settings, jumps: Jumps | None):
        self.equation, self.settings, self.jumps = equation, settings, jumps
        white = equation.disturbance is None
        is_noisy = white and (equation.continuous or not equation.zero_diffusion)
        # Other solvers keep their cells, so that a path does not jump as its noise goes to zero.
        has_cells = is_noisy if isinstance(settings.solver, Rosenbrock) else white
        self.controller = Controller(settings, has_cells, is_noisy)

    def loop(self) -> Loop:
        moves = (self.pending, self.advance, self.due, self.update, self.finish, self.report)
        if self.settings.dt is not None:
            return Loop(*moves)
        # Noise moves a derivative in ways that the drift's own sensitivity does not show.
        excite = self.controller.is_noisy
        return Loop(
            *moves, controlling_sensitivity(self.settings.solver, self._trial, self._field, excite)
        )

    def begin(
        self, words: Array | None, x0: State | None, mode: Mode, t: Time, in_order: Array
    ) -> tuple[PathState, Control]:
        zero, count = jnp.zeros_like(t), jnp.uint32(0)
        next_jump = zero + jnp.inf
        draws = None if words is None else Draws(words, _START, count)
        if self.jumps is not None and draws is not None:
            mode, next_jump = self.jumps.first(draws)
        z = self.equation.start(mode, x0, draws and draws.after(2))
        status = first_failure(
            status_if(~in_order, Status.BAD_RECORD),
            status_if(x0 is None and ~self.equation.model.prior_is_valid(), Status.BAD_PRIOR),
            status_if(~jnp.isfinite(z).all() | jnp.isnan(next_jump), Status.NOT_FINITE),
        )
        words = jnp.zeros(2, jnp.uint32) if words is None else words
        between, progress = jnp.stack([t, t]), Progress.first(z, self.settings)
        control = Control(status, zero, between, words, mode, next_jump, progress, count, count)
        return PathState(zero, z, jnp.zeros(self.equation.m, z.dtype)), control

    def pending(self, control: Control, stop: PathStop) -> Flag:
        return (control.status == 0) & (control.progress.now < stop.span)

    def advance(self, state: PathState, control: Control, stop: PathStop) -> Move:
        z, control, accept = self.take(state.z, control, stop)
        moved = control
        if self.jumps is not None:
            z, moved = self._jump(self.jumps, z, moved, stop)
        moved = _failing(moved, ~jnp.isfinite(z).all(), Status.NOT_FINITE)
        control = select(accept, moved, control)
        tried = control.tried + 1
        spent = (tried >= self.settings.max_steps) & (control.progress.now < stop.span)
        control = _failing(control, spent, Status.MAX_STEPS)
        control = control._replace(tried=tried, failed_between=_bounds(stop.interval))
        return state._replace(z=z), control, accept & (control.status == 0)

    def due(self, control: Control, stop: PathStop) -> Flag:
        return control.status == 0

    def update(self, state: PathState, control: Control, stop: PathStop) -> Move:
        equation, z, mode = self.equation, state.z, control.mode
        if stop.dose is not None:
            # An interval of no length takes no step, but has a derivative in the dose's time.
            start, end = stop.interval[:2]
            z = self._carried(jnp.where(end == start, end - start, 0), end, z, mode, stop)
            z += equation.joint(stop.dose)
        if stop.mode is not None:
            mode = jnp.where(stop.mode >= 0, stop.mode, mode)
            z = jnp.where(mode != control.mode, equation.entering(mode, z), z)
        observed = stop.row >= 0
        draws = Draws(control.words, _SENSOR | stop.row.astype(jnp.uint32), 0)
        reading = jnp.where(
            observed, equation.reading(stop.interval.end, z, stop.u, mode, draws), 0
        )
        z = jnp.where(observed, equation.joint(z[: equation.n]), z)
        control = _failing(control, ~jnp.isfinite(reading).all(), Status.NOT_FINITE)
        control = control._replace(mode=mode, failed_between=_bounds(stop.interval))
        return PathState(state.score, z, reading), control, control.status == 0

    def finish(self, control: Control, stop: PathStop) -> Control:
        return control._replace(
            next_jump=control.next_jump - control.progress.now,
            progress=control.progress.restarted(),
            tried=jnp.zeros_like(control.tried),
            jumps=jnp.zeros_like(control.jumps),
        )

    def report(self, state: PathState, control: Control, stop: PathStop) -> dict[str, Array]:
        fine = control.status == 0
        rows = {"x": state.z[: self.equation.n], "y": state.reading}
        rows = {name: jnp.where(fine, row, jnp.nan) for name, row in rows.items()}
        if self.jumps is not None or stop.mode is not None:
            rows["mode"] = jnp.where(fine, control.mode, -1)
        return rows

    def take(self, z: Joint, control: Control, stop: PathStop) -> Trial:
        """Try one step."""
        take = self._controlled_step if self.settings.dt is None else self._fixed_step
        return take(z, control, stop)

    def equation_at(self, control: Control, stop: PathStop) -> SDE:
        """The equation that the next step solves."""
        return self.equation

    def check_fixed_step(self, converged: Flag, stop: PathStop) -> Int[Array, ""]:
        too_many = stop.span > (self.settings.max_steps + SLACK) * self.settings.dt  # type: ignore
        return first_failure(
            status_if(too_many, Status.MAX_STEPS), status_if(~converged, Status.NOT_FINITE)
        )

    def _horizon(self, control: Control, stop: PathStop) -> Time:
        """The next stop or the next jump of the mode, whichever comes first."""
        return jnp.minimum(stop.span, control.next_jump)

    def _controlled_step(self, z: Joint, control: Control, stop: PathStop) -> Trial:
        progress, horizon = control.progress, self._horizon(control, stop)
        step = self.controller.propose(progress, horizon)
        solved = self._solve(progress.now, step.end, z, control, stop)
        equation, ends = self._coefficients(control, stop), (horizon, stop.span)
        progress, accept, status = self.controller.judge(
            progress, step, z, solved, control.derivative_ratio, equation, ends
        )
        z = solved.value
        if self.controller.is_noisy:
            width = jnp.where(step.applies_noise, step.width, 1)
            z = jnp.where(step.applies_noise, self._add_noise(step.end, width, z, control, stop), z)
        peak = jnp.where(accept, jnp.maximum(progress.peak, abs(z)), progress.peak)
        control = control._replace(progress=progress._replace(peak=peak))
        return z, control._replace(status=first_failure(control.status, status)), accept

    def _fixed_step(self, z: Joint, control: Control, stop: PathStop) -> Trial:
        progress, has_cells = control.progress, self.controller.has_cells
        now, end = progress.now, stride(progress.now, self._horizon(control, stop), progress.step)
        middle = (now + end) / 2 if has_cells else end
        z, _, converged = self._solve(now, middle, z, control, stop)
        if self.controller.is_noisy:
            z = self._add_noise(middle, end - now, z, control, stop)
        if has_cells:
            z, _, also = self._solve(middle, end, z, control, stop)
            converged &= also
        status = first_failure(control.status, self.check_fixed_step(converged, stop))
        progress = progress._replace(now=end, cells=progress.cells + 1)
        return z, control._replace(status=status, progress=progress), jnp.array(True)

    def _trial(self, state: PathState, control: Control, stop: PathStop) -> TrialStep:
        progress, settings = control.progress, self.settings
        end = self.controller.propose(progress, self._horizon(control, stop)).end
        return TrialStep(
            start=stop.interval.start + progress.now,
            length=end - progress.now,
            span=stop.span,
            value=state.z,
            size=jnp.maximum(abs(state.z), settings.rtol * progress.peak),
            rtol=settings.rtol,
            atol=settings.atol,
            least_ratio=jnp.zeros_like(end),
        )

    def _field(
        self, state: PathState, control: Control, stop: PathStop, t: Time, z: Joint
    ) -> Joint:
        return self.equation_at(control, stop).drift(t, z, stop.interval.input(t), control.mode)

    def _coefficients(self, control: Control, stop: PathStop) -> tuple[Drift, Diffusion]:
        equation, scale = self.equation_at(control, stop), stop.scale

        def at(coefficient: Callable[..., Array], s: Time, z: Joint) -> Array:
            return coefficient(stop.time(s), z, stop.interval.input(stop.time(s)), control.mode)

        return (
            lambda s, z: scale * at(equation.drift, s, z),
            lambda s, z: scale**0.5 * at(equation.factor, s, z),
        )

    def _carried(self, length: Time, t: Time, z: Joint, mode: Mode, stop: PathStop) -> Joint:
        """The state after a `length` whose value is zero, and whose derivative is not."""
        rate = self.equation.drift(t, z, stop.interval.input(t), mode)
        return z + length * jax.lax.stop_gradient(jnp.where(jnp.isfinite(rate), rate, 0))

    def _solve(self, first: Time, last: Time, z: Joint, control: Control, stop: PathStop) -> Solved:
        drift, settings = self._coefficients(control, stop)[0], self.settings
        field, size = lambda s, z: drift(first + s, z), lambda: control.progress.peak
        return take_step(settings.solver, field, None, z, last - first, size, settings.rtol)

    def _add_noise(self, t: Time, width: Time, z: Joint, control: Control, stop: PathStop) -> Joint:
        factor = lambda z: self._coefficients(control, stop)[1](t, z)
        count, varies = jax.eval_shape(factor, z).shape[-1], depends_on(factor, z)
        offset = control.progress.cells * jnp.uint32(blocks(count) * (1 + varies))
        draws = Draws(control.words, _STEPS | stop.index, offset)
        signs = jnp.sign(draws.after(count).uniforms(count) - 0.5) if varies else None
        return z + noise_increment(factor, z, width, draws.normals(count), signs)

    def _jump(
        self, jumps: Jumps, z: Joint, control: Control, stop: PathStop
    ) -> tuple[Joint, Control]:
        now = control.progress.now
        due = now >= control.next_jump
        draws = Draws(control.words, _JUMPS | stop.index, control.jumps)
        mode, stay = jumps.following(control.mode, draws)
        if stop.dose is None:
            entered = self.equation.entering(mode, z)
        else:
            # The steps move with a dose's time, and the jump must not.
            t = stop.time(now)
            late = t - jax.lax.stop_gradient(t)
            entered = self.equation.entering(mode, self._carried(-late, t, z, control.mode, stop))
            entered = self._carried(late, t, entered, mode, stop)
        return jnp.where(due, entered, z), control._replace(
            mode=jnp.where(due, mode, control.mode),
            next_jump=jnp.where(due, now + stay, control.next_jump),
            jumps=control.jumps + due,
        )


def _failing(control: Control, condition: Array, status: Status) -> Control:
    return control._replace(status=first_failure(control.status, status_if(condition, status)))


def _bounds(interval: Interval) -> Array:
    return jnp.stack([interval.start, interval.end])
