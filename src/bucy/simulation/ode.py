"""An ordinary differential equation, solved under error control with no data."""

import abc
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..common.compilation import model_jit
from ..common.status import Status, first_failure, status_if
from ..common.types import Flag, Input, Scalar, Time, Vector
from ..data.records import Inputs
from ..data.timeline import Stop, lay_out
from ..engine.loop.run import traverse
from ..engine.loop.trace import Loop
from ..solvers.controllers import ControlledSteps, Progress, Proposal
from ..solvers.diffrax_step import error_order, take_step
from ..solvers.error_norm import Tolerance, error_ratio, larger
from ..solvers.rosenbrock import Rosenbrock
from ..solvers.sensitivity_control import TrialStep, controlling_sensitivity

Times = Float[Array, " times"]

_MOST_ON_KERNEL, _MOST_IMPLICIT_ON_KERNEL = 78, 28
"""Unknowns of a dense equation: the covariances of 12 and of 7 states. XLA takes larger ones."""


class ODE(eqx.Module):
    """An ordinary differential equation, which may jump at the times at which it is wanted."""

    @abc.abstractmethod
    def initial(self) -> Vector: ...

    @abc.abstractmethod
    def rate(self, t: Time, value: Vector, u: Input) -> Vector: ...

    def jump(self, value: Vector, u: Input) -> Vector:
        return value

    def magnitude(self, value: Vector) -> Vector:
        """The size of each entry, against which its error is measured."""
        return jnp.abs(value)


class Solution(NamedTuple):
    values: Float[Array, "times size"]
    status: Int[Array, ""]
    failed_at: Time


@model_jit
def integrate(
    equation: ODE,
    t0: Time | None,
    t: Times,
    inputs: Inputs | None,
    solver: diffrax.AbstractSolver,
    max_steps: int,
    rtol: float | None = None,
    backend: str = "auto",
) -> Solution:
    """The solution at the times `t`. After a failure it is the last value that was reached."""
    # A stop that only the inputs ask for has NaN in place of this zero.
    timeline, value = lay_out(t, t0, inputs, at=jnp.zeros_like(t)), equation.initial()
    integrator = _Integrator(equation, solver, max_steps, value.dtype, rtol)
    status = first_failure(
        status_if(~timeline.in_order, Status.BAD_RECORD),
        status_if(~jnp.isfinite(value).all(), Status.NOT_FINITE),
    )
    progress = integrator.controller.begin(jax.lax.stop_gradient(value))
    control = _Control(status, jnp.zeros((), value.dtype), timeline.start, progress)
    most = _MOST_IMPLICIT_ON_KERNEL if isinstance(solver, Rosenbrock) else _MOST_ON_KERNEL
    options = {"keep": timeline.position, "backend": backend if value.size <= most else "xla"}
    end = traverse(integrator.loop(), value, control, timeline.stops, **options)
    return Solution(end.reports, end.control.status, end.control.goal)


class _Control(NamedTuple):
    status: Int[Array, ""]
    sensitivity_ratio: Scalar
    goal: Time
    progress: Progress


_Move = tuple[Vector, _Control, Flag]


class _Integrator:
    """The pieces of the loop: steps to each stop, and the jump at it."""

    def __init__(
        self,
        equation: ODE,
        solver: diffrax.AbstractSolver,
        max_steps: int,
        dtype: np.dtype,
        rtol: float | None,
    ):
        self.equation, self.solver = equation, solver
        self.controller = ControlledSteps(error_order(solver), max_steps, dtype)
        self.rtol = rtol or (1e-9 if dtype == np.float64 else 1e-5)

    def loop(self) -> Loop:
        pending = lambda control, stop: (
            (control.status == 0)
            & (stop.interval.end > stop.interval.start)
            & self.controller.pending(control.progress)
        )
        due = lambda control, stop: (control.status == 0) & (stop.at == 0)
        finish = lambda control, _: control._replace(
            progress=self.controller.restart(control.progress)
        )
        trial = lambda *parts: self.trial(*parts)[0]
        rate = lambda _, __, stop, t, value: self.equation.rate(t, value, stop.interval.input(t))
        sensitivity = controlling_sensitivity(self.solver, trial, rate)
        return Loop(pending, self.advance, due, self.jump, finish, lambda v, *_: v, sensitivity)

    def trial(
        self, value: Vector, control: _Control, stop: Stop
    ) -> tuple[TrialStep, Proposal, Progress]:
        interval, size = stop.interval, self.equation.magnitude(jax.lax.stop_gradient(value))
        progress = control.progress._replace(peak=larger(control.progress.peak, size))
        proposal, span = self.controller.propose(progress, interval), interval.end - interval.start
        # Without a floor, what decays to nothing would be followed to ever more digits.
        size = larger(size, float(jnp.finfo(size.dtype).eps) * progress.peak)
        start, zero = interval.start + proposal.done * span, jnp.zeros((), size.dtype)
        step = TrialStep(
            start, proposal.share * span, span, value, size, zero + self.rtol, zero, zero
        )
        return step, proposal, progress

    def advance(self, value: Vector, control: _Control, stop: Stop) -> _Move:
        step, proposal, progress = self.trial(value, control, stop)
        field = lambda s, y: self.equation.rate(
            step.start + s, y, stop.interval.input(step.start + s)
        )
        after, error, _ = take_step(
            self.solver, field, None, value, step.length, lambda: step.size, self.rtol
        )
        assert error is not None
        sizes = step.size, self.equation.magnitude(after)
        judged = jax.lax.stop_gradient((error, *sizes, step.length, step.span))
        ratio = larger(control.sensitivity_ratio, error_ratio(*judged, Tolerance(self.rtol, 0.0)))
        progress, accept, status = self.controller.judge(
            progress, stop.interval, proposal, ratio, jnp.isfinite(after).all()
        )
        control = control._replace(status=status, goal=stop.interval.end, progress=progress)
        return after, control, accept & (status == 0)

    def jump(self, value: Vector, control: _Control, stop: Stop) -> _Move:
        after = self.equation.jump(value, stop.u)
        status = status_if(~jnp.isfinite(after).all(), Status.NOT_FINITE)
        return after, control._replace(status=status, goal=stop.interval.end), status == 0
