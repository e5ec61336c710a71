"""A filter as a walk: what happens on the way to each stop, and at it."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..common.arrays import float_dtype
from ..common.status import Status, first_failure, status_if
from ..data.timeline import Stop
from ..engine.loop.trace import Loop
from ..errors import ModelError
from ..solvers.controllers import ControlledSteps, EvenSteps
from ..solvers.diffrax_step import error_order
from .beliefs import Belief, all_finite, larger, pack, settle, unpack
from .step import Step, conform

if TYPE_CHECKING:
    from ..filters.base import AbstractFilter


class State(NamedTuple):
    log_likelihood: Float[Array, ""]
    packed: PyTree


class Control(NamedTuple):
    status: Int[Array, ""]
    failed_between: Float[Array, " 2"]
    pace: Any


Move = tuple[State, Control, Bool[Array, ""]]


class FilterLoop:
    """The pieces of the walk. A failed move is never accepted, so the state stays finite.

    An interval of no length is skipped, unless `cross_empty` holds.
    """

    def __init__(self, flt: "AbstractFilter", cross_empty: Any = False):
        self.flt, self.dtype, self.cross_empty = flt, float_dtype(), cross_empty
        self.stepper: Any = (
            ControlledSteps(error_order(flt.solver), flt.max_steps, self.dtype)
            if flt.dt is None
            else EvenSteps(flt.dt, flt.max_steps)
        )

    def walk(self) -> Loop:
        return Loop(self.pending, self.advance, self.due, self.update, self.finish, self.report)

    def begin(self, belief: Belief, t: Array, in_order: Array) -> tuple[State, Control]:
        packed = pack(belief)
        status = first_failure(
            status_if(~in_order, Status.BAD_RECORD),
            status_if(~all_finite(packed), Status.NOT_FINITE),
            status_if(settle(belief, belief)[1], Status.NOT_POSITIVE),
            self.flt.check(belief),
        )
        pace = self.stepper.begin(jax.eval_shape(self._size, belief))
        control = Control(status, jnp.stack([t, t]), pace)
        return State(jnp.zeros((), self.dtype), packed), control

    def pending(self, control: Control, stop: Stop) -> Array:
        has_length = (stop.interval.end > stop.interval.start) | self.cross_empty
        return (control.status == 0) & has_length & self.stepper.pending(control.pace)

    def advance(self, state: State, control: Control, stop: Stop) -> Move:
        flt, interval, pace = self.flt, stop.interval, control.pace
        before = recent = unpack(state.packed)
        floor = None
        if flt.dt is None:
            pace = pace._replace(peak=jax.tree.map(larger, pace.peak, self._size(before)))
            # Without a floor, what decays to nothing would be followed to ever more digits.
            depth = float(jnp.finfo(self.dtype).eps) ** 0.55
            floor, recent = jax.tree.map(lambda peak: depth * peak, pace.peak), unpack(pace.peak)
        proposal, span = self.stepper.propose(pace, interval), interval.end - interval.start
        step = Step(
            start=interval.start + proposal.done * span,
            length=proposal.share * span,
            adaptive=flt.dt is None,
            _interval=interval,
            _solver=flt.solver,
            _rtol=flt.rtol if flt.rtol is not None else 1e-7 if self.dtype == "float64" else 1e-4,
            _atol=flt.atol,
            _magnitude=flt.magnitude,
            _like=state.packed,
            _floor=floor,
        )
        if stop.during is None:
            after, ratio = _pair(flt.propagate(before, step), "propagate", "error ratio")
        else:
            after, ratio = step.solve_observed(
                flt.observed_field, before, stop.during.observation()
            )
        after = conform(after, before, "propagate")
        ratio = jax.lax.stop_gradient(jnp.asarray(ratio, self.dtype))
        verdict = self.stepper.judge(pace, interval, proposal, ratio, all_finite(pack(after)))
        # A variance is judged at the stop, so that a slow drift below zero is not mended unseen.
        after, negative = settle(after, recent, flt.atol, when=proposal.is_last)
        own = first_failure(status_if(negative, Status.NOT_POSITIVE), flt.check(after))
        status = first_failure(verdict.status, jnp.where(verdict.accept, own, 0))
        control = Control(status, jnp.stack([interval.start, interval.end]), verdict.pace)
        return State(state.log_likelihood, pack(after)), control, verdict.accept & (status == 0)

    def due(self, control: Control, stop: Stop) -> Array:
        return (control.status == 0) & stop.at.seen.any()

    def update(self, state: State, control: Control, stop: Stop) -> Move:
        t, before = stop.interval.end, unpack(state.packed)
        result = self.flt.update(t, before, stop.u, stop.at.observation())
        after, density = _pair(result, "update", "log density")
        after = before if stop.during is not None else conform(after, before, "update")
        density = jnp.asarray(density, self.dtype) + stop.at.log_jacobian()
        after, negative = settle(after, before, self.flt.atol)
        moved = State(state.log_likelihood + density, pack(after))
        status = first_failure(
            status_if(density == -jnp.inf, Status.IMPOSSIBLE),
            status_if(~all_finite(moved), Status.NOT_FINITE),
            status_if(negative, Status.NOT_POSITIVE),
            self.flt.check(after),
        )
        return (
            moved,
            Control(status, jnp.stack([stop.interval.start, t]), control.pace),
            status == 0,
        )

    def finish(self, control: Control, stop: Stop) -> Control:
        return control._replace(pace=self.stepper.restart(control.pace))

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

        def blanked(value: Any) -> Array:
            value = jnp.asarray(value)
            is_float = jnp.issubdtype(value.dtype, jnp.floating)
            return jnp.where(control.status == 0, value, jnp.nan) if is_float else value

        return jax.tree.map(blanked, summary)

    def report_moments(self, state: State, control: Control, stop: Stop) -> dict[str, Array]:
        summary = self.report(state, control, stop)
        return {"mean": summary["mean"], "cov": summary["cov"]}

    def _size(self, belief: Belief) -> PyTree:
        size = pack(self.flt.magnitude(jax.lax.stop_gradient(belief)))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, self.dtype), size)


def _pair(result: Any, method: str, number: str) -> tuple[Belief, Any]:
    if not (isinstance(result, tuple) and len(result) == 2 and jnp.shape(result[1]) == ()):
        raise ModelError(f"The filter's {method} must return a belief and one {number}.")
    return result
