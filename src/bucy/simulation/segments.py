"""A simulated path of a model that has switches or events.

The cells of the noise are those of `splitting`. A step of the drift that would cross a surface is
taken in segments that end there. Noise may carry the path across too, which takes no time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..common.arrays import select
from ..common.status import Status, first_failure, status_if
from ..common.types import Flag, Scalar, State, Time
from ..models.hybrid.regime import Regime
from ..models.hybrid.selection import Scope
from ..models.hybrid.surfaces import Surfaces, find_surfaces, warn_of_unhandled
from ..solvers.crossings.flow import Flow
from ..solvers.crossings.search import Search, plan, rounding, watch
from ..solvers.crossings.transition import cross, has_no_end
from ..solvers.diffrax_step import take_step
from .mode_jumps import Jumps
from .sde import SDE, Joint, Mode
from .splitting import Control, PathState, PathStop, Splitting
from .step_control import Progress, Proposal, Settings, stride

_DEVIATIONS = 3
"""A cell is short enough if a surface is that many deviations of its noise away."""
_FINEST_AT_EVENT = 1e-6
_FINEST, _COARSEST, _OF_LAYER, _GRADING = 1e-4, 1 / 30, 0.02, 0.05
"""At a switch, a cell is between those shares of the interval. It resolves the time in which the
jump outweighs the noise, but only as the next stop comes near."""


class Course(NamedTuple):
    search: Search
    is_unsettled: Flag
    """Whether a surface may have been crossed at the present time."""
    transitions: Int[Array, ""]


def path_loop(equation: SDE, settings: Settings, jumps: Jumps | None, stops: PathStop) -> Splitting:
    """The loop that suits the model."""
    plain = Splitting(equation, settings, jumps)
    # A kink does no harm, and to stop at it would change the path that a key gives.
    scope = Scope.STATE if plain.controller.is_noisy else Scope.STATE | Scope.KINKS
    options = {"inputs_vary": stops.interval.slope is not None, "with_sensor": equation.continuous}
    surfaces = find_surfaces(equation.model, stops.u.shape[1], scope, **options)
    warn_of_unhandled(surfaces)
    if len(equation.model.hybrid_parts()) > 1:
        surfaces = find_surfaces(equation.model, stops.u.shape[1], scope & ~Scope.STATE, **options)
    if not len(surfaces):
        return plain
    first = jax.tree.map(lambda rows: rows[0], stops)
    return SegmentedSplitting(equation, settings, jumps, surfaces, first)


class SegmentedSplitting(Splitting):
    def __init__(
        self,
        equation: SDE,
        settings: Settings,
        jumps: Jumps | None,
        surfaces: Surfaces,
        first: PathStop,
    ):
        super().__init__(equation, settings, jumps)
        self.surfaces, self.first = surfaces, first

    def begin(
        self, words: Array | None, x0: State | None, mode: Mode, t: Time, in_order: Array
    ) -> tuple[PathState, Control]:
        state, control = super().begin(words, x0, mode, t, in_order)
        search = Search.first(self._flow(control, self.first), t, state.z, resumes=False)
        return state, control._replace(course=self._started(search))

    def pending(self, control: Control, stop: PathStop) -> Flag:
        return super().pending(control, stop) | (control.status == 0) & control.course.is_unsettled

    def finish(self, control: Control, stop: PathStop) -> Control:
        return super().finish(control, stop)._replace(course=self._started(control.course.search))

    def equation_at(self, control: Control, stop: PathStop) -> SDE:
        return self._flow(control, stop).held(self.equation, control.course.search.regime)

    def take(self, z: Joint, control: Control, stop: PathStop) -> tuple[Joint, Control, Flag]:
        flow, search, now = self._flow(control, stop), control.course.search, control.progress.now
        progress, goal = self._goal(z, control, stop)
        t, scale = stop.time(now), stop.scale
        end, planned = plan(flow, search, t, z, stop.time(goal.end))
        length = jnp.where(planned.arrives, scale * (goal.end - now), end - t)
        is_whole = jax.lax.stop_gradient(planned.arrives | (end >= stop.time(goal.end)))
        reached = jnp.where(is_whole, goal.end, now + jax.lax.stop_gradient(length))
        step = goal._replace(end=reached, applies_noise=goal.applies_noise & is_whole)

        field = lambda s, z: flow.rate(search.regime, t + s, z)
        solver, rtol = self.settings.solver, self.settings.rtol
        solved = take_step(solver, field, None, z, length, lambda: progress.peak, rtol)
        if self.settings.dt is None:
            ends = (self._horizon(control, stop), stop.span)
            ratio, equation = control.derivative_ratio, self._coefficients(control, stop)
            judged, accept, status = self.controller.judge(
                progress, step, z, solved, ratio, equation, ends
            )
            rest = judged._replace(
                target=goal.end, substep=jnp.maximum(judged.substep, goal.end - now)
            )
            judged = select(accept & ~is_whole, rest, judged)
        else:
            cell = {"middle": goal.middle, "covered": goal.covered, "width": goal.width}
            judged = progress._replace(
                now=reached, cells=progress.cells + step.applies_noise, **cell
            )
            accept, status = solved.converged, self.check_fixed_step(solved.converged, stop)
        sighting = watch(flow, search, t, length, z, solved.value)
        is_void, search = accept & sighting.is_void, select(accept, sighting.search, search)
        accept &= ~is_void
        # A step of no length opens no cell, since the regime is about to change.
        is_empty = accept & (reached == now) & ~is_whole
        judged = select(is_void | is_empty, control.progress, judged)
        search = search._replace(
            aim=jnp.where(accept, jnp.inf, search.aim),
            target=jnp.where(accept, planned.target, jnp.where(is_void, -1, search.target)),
        )

        def change() -> tuple[Joint, Time, Search, Flag]:
            transition, changed, is_endless = cross(flow, search, planned, end, solved.value)
            return transition.moved(flow, end, solved.value), transition.delay, changed, is_endless

        crosses = accept & planned.crosses
        stay = lambda: (solved.value, jnp.zeros_like(t), search, jnp.array(False))
        z, delay, search, is_endless = jax.lax.cond(crosses, change, stay)
        # The times of the steps have no derivative, so that of the crossing goes into the state.
        late = stop.time(reached) - end
        late = jnp.where(planned.arrives, 0, late - jax.lax.stop_gradient(late) - delay)
        z = _heun(flow, search.regime, end + delay, z, late)

        transitions = control.course.transitions + jnp.int32(crosses)
        is_unsettled = ~(accept & planned.arrives & ~sighting.has_passed)
        control = control._replace(course=Course(search, is_unsettled, transitions))
        if self.controller.is_noisy:
            width = jnp.where(step.applies_noise, step.width, 1)
            z = jnp.where(step.applies_noise, self._add_noise(reached, width, z, control, stop), z)
        tried = jnp.int32(control.tried) + 1
        is_spent = tried >= self.settings.max_steps
        status = first_failure(
            status,
            status_if(is_endless | (is_spent & has_no_end(transitions, tried)), Status.ENDLESS),
            status_if(is_spent & is_unsettled, Status.MAX_STEPS),
        )
        peak = jnp.where(accept, jnp.maximum(judged.peak, abs(z)), judged.peak)
        judged = judged._replace(peak=jax.lax.stop_gradient(peak))
        return z, control._replace(progress=judged, status=status), accept

    def _started(self, search: Search) -> Course:
        search = search._replace(is_close=jnp.array(False), target=jnp.int32(-1))
        # A dose may set off an event, which a sample at the same time must see.
        return Course(search, jnp.array(bool(self.surfaces.events)), jnp.int32(0))

    def _flow(self, control: Control, stop: PathStop) -> Flow:
        motion = jax.tree_util.Partial(_rate, self.equation, control.mode)
        return Flow(self.surfaces, self.equation.model, stop.interval, motion)

    def _goal(self, z: Joint, control: Control, stop: PathStop) -> tuple[Progress, Proposal]:
        """The step that would be taken if there were no surface."""
        progress, horizon = control.progress, self._horizon(control, stop)
        if self.settings.dt is None:
            if self.controller.is_noisy and self.surfaces.in_state.any():
                longest = jax.lax.stop_gradient(self._longest_cell(z, control, stop))
                progress = progress._replace(cell=jnp.minimum(progress.cell, longest))
            return progress, self.controller.propose(progress, horizon)
        now = progress.now
        opens, right = (
            (now >= progress.covered) & (now < horizon),
            stride(now, horizon, progress.step),
        )
        new = ((now + right) / 2 if self.controller.has_cells else right, right, right - now)
        middle, covered, width = select(
            opens, new, (progress.middle, progress.covered, progress.width)
        )
        end = jnp.where(now < middle, middle, covered)
        return progress, Proposal(end, middle, covered, width, opens, now < middle)

    def _horizon(self, control: Control, stop: PathStop) -> Time:
        """Under error control, a cell also ends where the noise switches in time."""
        horizon, surfaces = super()._horizon(control, stop), self.surfaces
        in_noise = any(role.name in ("diffusion", "noise") for role in surfaces.places)
        if not (in_noise and self.settings.dt is None):
            return horizon
        start, regime = stop.interval.start, control.course.search.regime
        approach = self._flow(control, stop).approach(regime, start, control.progress.peak)
        (margins, rates), blur = jax.lax.stop_gradient((approach, 4 * rounding(stop.time(horizon))))
        times = jnp.where(np.tile(surfaces.is_affine, 2) & (rates < 0), margins / -rates, jnp.inf)
        is_between = (times > control.progress.now + blur) & (times < horizon - blur)
        return jnp.where(is_between, times, horizon).min()

    def _longest_cell(self, z: Joint, control: Control, stop: PathStop) -> Scalar:
        """The longest whose noise would hardly reach a surface, within limits."""
        z, control, stop = jax.lax.stop_gradient((z, control, stop))
        flow, regime, now = (
            self._flow(control, stop),
            control.course.search.regime,
            control.progress.now,
        )
        which, t = np.flatnonzero(self.surfaces.in_state), stop.time(now)
        normals = jax.jacfwd(lambda z: flow.sides(regime, t, z).z[which])(z)
        factor = self._coefficients(control, stop)[1](now, z)
        variances = ((normals * factor if factor.ndim == 1 else normals @ factor) ** 2).sum(axis=1)
        value, _, lower, upper = (each[which] for each in flow.sides(regime, t, z))
        gaps = jnp.maximum(jnp.minimum(value - lower, upper - value), 0)
        speed = lambda held: flow.speeds(regime, t, z, flow.rate(Regime(held, held), t, z))[which]
        others = jnp.where(self.surfaces.is_sign & (regime.held > 0), -1, regime.held + 1)
        others = jnp.where(self.surfaces.is_sign & (regime.held < 0), 1, others)
        sides = jnp.where(which[:, None] == np.arange(len(others)), others, regime.held)
        own = speed(regime.held)
        jumps = jnp.diagonal(jax.vmap(speed)(sides)) - own

        spread = _DEVIATIONS * jnp.sqrt(variances)
        clear = (2 * gaps / (spread + jnp.sqrt(spread**2 + 4 * jnp.abs(own) * gaps))) ** 2
        graded = jnp.fmax(_OF_LAYER * variances / jumps**2, _GRADING * (stop.span - now))
        least = jnp.clip(graded, _FINEST * stop.span, _COARSEST * stop.span)
        is_armed = (self.surfaces.is_event & (regime.held < 0))[which]
        least = jnp.where(is_armed, _FINEST_AT_EVENT * stop.span, least)
        return jnp.where((variances > 0) & (stop.span > 0), jnp.fmax(clear, least), jnp.inf).min()


def _rate(equation: SDE, mode: Mode, flow: Flow, regime: Regime, t: Time, z: Joint) -> Joint:
    return flow.held(equation, regime).drift(t, z, flow.interval.input(t), mode)


def _heun(flow: Flow, regime: Regime, t: Time, z: Joint, length: Time) -> Joint:
    """A step so short that it matters chiefly for its first and second derivatives."""
    first = flow.rate(regime, t, z)
    return z + length / 2 * (first + flow.rate(regime, t + length, z + length * first))
