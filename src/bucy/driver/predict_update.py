"""A filter as a loop: the prediction on the way to each stop, and the update at it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree, ScalarLike

from ..common.arrays import compensated_sum, float_dtype
from ..common.status import Status, first_failure, status_if
from ..common.types import Flag, Scalar
from ..data.timeline import Stop
from ..engine.loop.trace import Loop
from ..errors import ModelError
from ..solvers.automatic import Automatic, method_name
from ..solvers.controllers import ControlledSteps, EvenSteps, HalvedSteps, Proposal
from ..solvers.diffrax_step import error_order
from ..solvers.error_norm import Tolerance, larger
from ..solvers.rosenbrock import Rosenbrock
from .beliefs import Belief, all_finite, clip_variances, on_covariances, pack, unpack
from .estimate import blanked
from .protocol import Filter
from .sensitivity import sensitivity_control
from .step import Step, conform

_COVARIANCE_SLACK = 100
"""By default, `Rosenbrock` allows a covariance that many times the mean's tolerance. Variances that
grow from zero would otherwise set most of its steps, and they move the likelihood far less."""
_STIFF_STEP, _STIFF_PER_STOP, _MOST_STIFF = 0.3, 20, 3000
"""An explicit step is limited by stability if it is longer than that share of the fastest time
constant. That many such steps are excused at each stop, and that many more end the run."""
_MOST_TO_SWITCH = 350
"""With more numbers in the belief, `Rosenbrock` is the last resort."""


class State(NamedTuple):
    log_likelihood: Scalar
    packed: PyTree
    segment: Float[Array, " 2"] | None = None
    """For a model with switches, the ends of the current part of the interval."""


class Control(NamedTuple):
    """What a run does not need is None."""

    status: Int[Array, ""]
    sensitivity_ratio: Scalar | None
    failed_between: Float[Array, " 2"]
    progress: PyTree
    steps: Int[Array, " 2"] | None
    """Those accepted, and all that were tried."""
    stiff_steps: Int[Array, ""] | None
    rounding: Scalar | None
    """What the sum of the log-likelihood has gained by rounding, in single precision."""
    course: PyTree = None
    """For a model with switches, which side of each it is on."""


Move = tuple[State, Control, Flag]


class FilterLoop:
    """The pieces of the loop. A failed move is never accepted, so the state stays finite.

    An interval of no length is skipped, unless `cross_empty` holds.
    """

    bad_prior = Status.BAD_PRIOR
    """How a run ends if the model's prior is not valid."""

    def __init__(self, flt: Filter, cross_empty: Flag | bool = False):
        self.flt, self.dtype, self.cross_empty = flt, float_dtype(), cross_empty
        self.is_automatic = isinstance(flt.solver, Automatic) and flt.takes_implicit_steps
        default = 1e-7 if self.dtype == "float64" else 1e-4
        self.tolerance = Tolerance(default if flt.rtol is None else flt.rtol, flt.atol)
        controlled = HalvedSteps if flt.halves_steps else ControlledSteps
        self.controller: ControlledSteps | EvenSteps = (
            controlled(
                error_order(flt.solver), flt.max_steps, self.dtype, flt.max_dt, self.is_automatic
            )
            if flt.dt is None
            else EvenSteps(flt.dt, flt.max_steps)
        )

    @property
    def method(self) -> str:
        return method_name(self.flt.solver)

    def loop(self) -> Loop:
        moves = (self.pending, self.advance, self.due, self.update, self.finish, self.report)
        if self.flt.dt is not None:
            return Loop(*moves)
        step_at = lambda state, control, stop: self.next_step(state, control, stop)[0]
        return Loop(*moves, sensitivity_control(self.flt, self.filter_at, step_at, self.tolerance))

    def begin(
        self, belief: Belief, t: Array, in_order: Array, counts: bool
    ) -> tuple[State, Control]:
        flt, packed, zero = self.flt, pack(belief), jnp.zeros((), self.dtype)
        status = first_failure(
            status_if(~in_order, Status.BAD_RECORD),
            status_if(clip_variances(belief, belief)[1], Status.NOT_POSITIVE),
            status_if(~flt.model.prior_is_valid(), self.bad_prior),
            status_if(~all_finite(packed), Status.NOT_FINITE),
            flt.check(belief),
        )
        is_small = sum(leaf.size for leaf in jax.tree.leaves(packed)) <= _MOST_TO_SWITCH
        may_switch = isinstance(flt.solver, Automatic) and flt.solver.may_switch and is_small
        control = Control(
            status,
            sensitivity_ratio=zero if flt.dt is None else None,
            failed_between=jnp.stack([t, t]),
            progress=self.controller.begin(jax.eval_shape(self._size, belief)),
            steps=jnp.zeros(2, jnp.int32) if counts else None,
            stiff_steps=jnp.int32(0) if may_switch else None,
            rounding=None if self.dtype == "float64" else zero,
        )
        return State(zero, packed), control

    def pending(self, control: Control, stop: Stop) -> Flag:
        has_length = (stop.interval.end > stop.interval.start) | self.cross_empty
        return (control.status == 0) & has_length & self.controller.pending(control.progress)

    def advance(self, state: State, control: Control, stop: Stop) -> Move:
        flt, interval, before = self.flt, stop.interval, unpack(state.packed)
        step, proposal, progress = self._step(state, control.progress, stop)
        if stop.during is None:
            after, ratio = _pair(flt.propagate(before, step), "propagate", "error ratio")
        else:
            after, ratio = step.solve_observed(
                flt.observed_field, before, stop.during.observation()
            )
        after = conform(after, before, "propagate")
        ratio = jax.lax.stop_gradient(jnp.asarray(ratio, self.dtype))
        if control.sensitivity_ratio is not None:
            ratio = larger(control.sensitivity_ratio, ratio)
        finite = all_finite(pack(after))
        verdict = self.controller.judge(progress, interval, proposal, ratio, finite)
        # A variance is judged at the stop, so that a slow drift below zero is not mended unseen.
        recent = unpack(progress.peak) if step.adaptive else before
        after, negative = clip_variances(after, recent, flt.atol, when=proposal.is_last)
        own = first_failure(status_if(negative, Status.NOT_POSITIVE), flt.check(after))
        status = first_failure(verdict.status, jnp.where(verdict.accept, own, 0))
        if control.stiff_steps is not None:
            stiff_steps = control.stiff_steps + jnp.int32(self._is_stiff(before, step))
            control = control._replace(stiff_steps=stiff_steps)
            too_stiff = stiff_steps > _MOST_STIFF
            status = first_failure(status, status_if(too_stiff, Status.MAX_STEPS))
        accept = verdict.accept & (status == 0)
        if control.steps is not None:
            control = control._replace(steps=control.steps + jnp.int32(jnp.stack([accept, True])))
        between = jnp.stack([interval.start, interval.end])
        control = control._replace(status=status, failed_between=between, progress=verdict.progress)
        return state._replace(packed=pack(after)), control, accept

    def due(self, control: Control, stop: Stop) -> Flag:
        # A dose of zero has a derivative too, so none is skipped.
        return (control.status == 0) & (stop.at.is_due | (stop.dose is not None))

    def update(self, state: State, control: Control, stop: Stop) -> Move:
        t, before = stop.interval.end, unpack(state.packed)

        def read() -> tuple[Belief, Scalar]:
            result = self.flt.update(t, before, stop.u, stop.at.observation())
            after, density = _pair(result, "update", "log density")
            after = before if stop.during is not None else conform(after, before, "update")
            return after, jnp.asarray(density, self.dtype) + stop.at.log_jacobian()

        def dose() -> tuple[Belief, Scalar]:
            after = self.flt.dosed(t, before, stop.u, stop.dose)  # type: ignore
            return conform(after, before, "dosed"), jnp.zeros((), self.dtype)

        # A dose has a stop of its own, where the sensor may not even be defined.
        after, density = read() if stop.dose is None else jax.lax.cond(stop.at.is_due, read, dose)
        after, negative = clip_variances(after, before, self.flt.atol)
        total, rounding = compensated_sum(state.log_likelihood, control.rounding, density)
        moved = state._replace(log_likelihood=total, packed=pack(after))
        control = control._replace(rounding=rounding)
        status = first_failure(
            status_if(density == -jnp.inf, Status.IMPOSSIBLE),
            status_if((density == jnp.inf) & (self.dtype != "float64"), Status.IMPRECISE),
            status_if(~all_finite(moved), Status.NOT_FINITE),
            status_if(negative, Status.NOT_POSITIVE),
            self.flt.check(after),
        )
        between = jnp.stack([stop.interval.start, t])
        return moved, control._replace(status=status, failed_between=between), status == 0

    def finish(self, control: Control, stop: Stop) -> Control:
        if control.stiff_steps is not None:
            left = jnp.maximum(control.stiff_steps - _STIFF_PER_STOP, 0)
            control = control._replace(stiff_steps=left)
        return control._replace(progress=self.controller.restart(control.progress))

    def report(self, state: State, control: Control, stop: Stop) -> dict[str, Array]:
        summary = self.flt.summarize(unpack(state.packed))
        if not (isinstance(summary, dict) and {"mean", "cov"} <= summary.keys()):
            raise ModelError('The filter\'s summarize must return a dict with "mean" and "cov".')
        mean, cov = jnp.shape(summary["mean"]), jnp.shape(summary["cov"])
        if cov != 2 * mean:
            raise ModelError(
                'The filter\'s summarize must return a "mean" of shape (n,) and a "cov" of shape '
                f"(n, n), but they have the shapes {mean} and {cov}."
            )
        return blanked(summary, control.status != 0)

    def report_moments(self, state: State, control: Control, stop: Stop) -> dict[str, Array]:
        summary = self.report(state, control, stop)
        return {"mean": summary["mean"], "cov": summary["cov"]}

    def next_step(self, state: State, control: Control, stop: Stop) -> tuple[Step, Proposal]:
        """The step that `advance` will try."""
        return self._step(state, control.progress, stop)[:2]

    def filter_at(self, control: Control, stop: Stop) -> Filter:
        """The filter whose equations that step solves."""
        return self.flt

    def _step(self, state: State, progress: PyTree, stop: Stop) -> tuple[Step, Proposal, PyTree]:
        """The step to try next, and the progress with its peak brought up to date."""
        flt, interval, belief = self.flt, stop.interval, unpack(state.packed)
        floor = slack = None
        if flt.dt is None:
            peak = jax.tree.map(larger, progress.peak, self._size(belief))
            progress = progress._replace(peak=peak)
            # Without a floor, what decays to nothing would be followed to ever more digits.
            depth = float(jnp.finfo(self.dtype).eps) ** 0.55
            floor = jax.tree.map(lambda peak: depth * peak, peak)
        if isinstance(flt.solver, Rosenbrock) and flt.rtol is None and self.dtype == "float64":
            slack = pack(on_covariances(belief, _COVARIANCE_SLACK))
        proposal, span = self.controller.propose(progress, interval), interval.end - interval.start
        step = Step(
            start=interval.start + proposal.done * span,
            length=proposal.share * span,
            adaptive=flt.dt is None,
            _interval=interval,
            _solver=flt.solver,
            _tolerance=self.tolerance,
            _magnitude=flt.magnitude,
            _like=state.packed,
            _floor=floor,
            _slack=slack,
            place=proposal,
        )
        return step, proposal, progress

    def _is_stiff(self, belief: Belief, step: Step) -> Flag | bool:
        rate = self.flt.fastest_decay(step.start, belief, step.input(step.start))
        return False if rate is None else rate * step.length > _STIFF_STEP

    def _size(self, belief: Belief) -> PyTree:
        size = pack(self.flt.magnitude(jax.lax.stop_gradient(belief)))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, self.dtype), size)


def _pair(result: object, method: str, number: str) -> tuple[Belief, ScalarLike]:
    if not (isinstance(result, tuple) and len(result) == 2 and jnp.shape(result[1]) == ()):
        raise ModelError(f"The filter's {method} must return a belief and one {number}.")
    return result
