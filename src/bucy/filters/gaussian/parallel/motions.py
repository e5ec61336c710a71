"""A linear model's transition over each interval of a record, all found at once."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ....common.status import Status, status_if
from ....common.types import Input, Matrix, Scalar, Time
from ....data.timeline import Interval, Stop
from ....driver.beliefs import unpack
from ....driver.observation import Observation
from ....driver.predict_update import FilterLoop
from ....engine.loop.run import traverse
from ....engine.tracing.primitives import is_differentiated
from ....models.gaussian import Gaussian, gaussian_like
from ....moments.linear_form import LinearForm, linear_form
from ....moments.transition import Motion, transition
from ....moments.transition_table import rounding_loss
from ....solvers.automatic import method_name
from ...base import AbstractFilter, with_settings_of
from ..integral import Source
from .scan import in_blocks, in_order


class Crossed(NamedTuple):
    motion: Motion
    status: Int[Array, ""]
    steps: Int[Array, " 2"]
    """Those accepted, and all that were tried."""


def cross_intervals(flt: AbstractFilter, stops: Stop) -> tuple[Crossed, str]:
    """A row for each stop, and the name of the method."""
    n_inputs, interval = stops.u.shape[1], stops.interval
    dynamics = flt.linear_dynamics(n_inputs)
    form = dynamics and linear_form(dynamics.equations[0], n_inputs, interval.slope is None)
    cross = _exactly(flt, form) if form else _by_solver(flt, interval)
    # A sixteenth at a time, because a gradient keeps many arrays for each interval.
    blocks = in_blocks(stops, jax.tree.map(lambda table: table[-1], stops))
    found = jax.lax.map(jax.checkpoint(jax.vmap(cross)), blocks)  # type: ignore
    return in_order(found, len(stops.u)), "exact" if form else method_name(flt.solver)


def _exactly(flt: AbstractFilter, form: LinearForm) -> Callable[[Stop], Crossed]:
    most_lost = 10 * FilterLoop(flt).tolerance.relative

    def cross(stop: Stop) -> Crossed:
        interval = stop.interval
        span = interval.end - interval.start
        found = transition(form.system, span)
        shift = found.held @ form.drive(interval.level)
        if interval.slope is not None:
            shift += found.ramp[:, 1:] @ (interval.slope * span)
        steps = jnp.full(2, span > 0, jnp.int32)
        # As in the sequential filter, a solver takes over where fast rates cancel.
        status = status_if(rounding_loss(form.system, found, span) > most_lost, Status.MAX_STEPS)
        return Crossed(Motion(found.matrix, shift, found.noise), status, steps)

    return cross


def _by_solver(flt: AbstractFilter, intervals: Interval) -> Callable[[Stop], Crossed]:
    flow = with_settings_of(_Flow, flt, source=flt)
    moves = FilterLoop(flow, is_differentiated(intervals.start, intervals.end))
    loop = moves.loop()._replace(due=lambda *_: jnp.array(False), report=lambda *_: None)
    start = flow.initial(intervals.start[0], intervals.level[0])

    def cross(stop: Stop) -> Crossed:
        state, control = moves.begin(start, stop.interval.start, jnp.array(True), counts=True)
        alone = jax.tree.map(lambda row: row[None], stop._replace(dose=None))
        end = traverse(loop, state, control, alone, backend=flt.backend)
        law, matrix = unpack(end.state.packed)
        return Crossed(Motion(matrix, law.mean, law.cov), end.control.status, end.control.steps)

    return cross


_Belief = tuple[Gaussian, Matrix]


class _Flow(AbstractFilter):
    """The law that grows from a state known to be zero, and the transition matrix beside it."""

    source: AbstractFilter
    _takes_empty_steps = True

    def initial(self, t: Time, u: Input) -> _Belief:
        mean = self.source.initial(t, u).mean
        identity = jnp.eye(mean.size, dtype=mean.dtype)
        return gaussian_like(jnp.zeros_like(mean), jnp.zeros_like(identity)), identity

    def vector_field(self, t: Time, belief: _Belief, u: Input) -> _Belief:
        slope = cast(Source, self.source).linear_drift(t, belief[0], u).slope
        return self.source.vector_field(t, belief[0], u), slope @ belief[1]

    def update(
        self, t: Time, belief: _Belief, u: Input, observation: Observation
    ) -> tuple[_Belief, Scalar]:
        return belief, jnp.zeros_like(t)

    def fastest_decay(self, t: Time, belief: _Belief, u: Input) -> Scalar | None:
        return self.source.fastest_decay(t, belief[0], u)
