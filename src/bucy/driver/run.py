"""The one driver: it takes any filter through any record."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..common.arrays import cast_floats, listing, replace_fields
from ..common.compilation import model_jit
from ..common.status import raise_on_status, tied
from ..common.types import Scalar, Time
from ..data.records import Experiment, Increments, Record, Samples, count_inputs, observed
from ..data.timeline import Timeline, check_doses, check_schedule
from ..engine.loop.run import final_score, traverse
from ..engine.tracing.primitives import is_differentiated, is_staged
from ..errors import DataError
from ..models.gaussian import Gaussian
from .beliefs import Belief, PointMass, resized, unpack
from .choice import (
    by_kind_of_model,
    first_that_serves,
    integrating_filter,
    midpoint_after,
    with_known_noise,
)
from .estimate import Estimate, Steps
from .exact import exact_loop
from .long_increments import warn_of_long_increments
from .predict_update import Control, FilterLoop, State
from .protocol import Filter, claims_empty_steps
from .reading_checks import check_readings
from .segments import SegmentLoop, surfaces_for, with_last_events
from .stops import at_start, events_of

Start = tuple[Time, Belief]
_Filter = TypeVar("_Filter", bound=Filter)
_Results = TypeVar("_Results")


def drive(
    flt: Filter,
    data: Record | Experiment,
    *,
    start: Start | None = None,
    throw: bool,
    extras: bool = True,
) -> tuple[Estimate, Belief]:
    """The estimate and the final belief.

    `start` is a time and a belief that replace the prior. The kernel computes all that it is asked
    for, used or not, so a caller that reads only the mean and the covariance declines the `extras`.
    """
    belief = None if start is None else start[1]
    if start is not None:
        flt = replace_fields(flt, model=replace_fields(flt.model, t0=jnp.asarray(start[0], float)))
    flt, record = checked_call(flt, data)

    def attempt(flt: Filter) -> tuple[tuple[Estimate, Belief], Array]:
        results = _estimate(with_known_noise(flt, belief), record, belief, extras)
        return results, results[0].status

    results, served = first_that_serves(flt, attempt)
    if midpoint := midpoint_after(flt, record, lambda: results[0].status):
        return drive(midpoint, record, start=start, throw=throw, extras=extras)
    if not throw:
        return results
    return unless_failed(served, results[0], _with_staged_warning(flt, record, results))


def score(
    flt: Filter, data: Record | Experiment, *, throw: bool = False
) -> tuple[Scalar, Int[Array, ""]]:
    """The log-likelihood and the status. No trajectory is stored."""
    flt, record = checked_call(flt, data)
    attempt = lambda flt: (found := _score(flt, record), found[1])
    (value, status, between), served = first_that_serves(flt, attempt)
    if midpoint := midpoint_after(flt, record, lambda: status):
        return score(midpoint, record, throw=throw)
    if not throw:
        return value, status
    results = _with_staged_warning(flt, record, (value, status))
    return raise_on_failure(served, status, between, results)


def needs_midpoint(flt: Filter, data: Experiment) -> bool:
    """Whether a plain call would change to that scheme, which one under `jit` cannot do."""
    status = lambda: _score(with_known_noise(flt.with_params(data.params)), data.data)[1]
    return midpoint_after(flt, data.data, status) is not None


def _with_staged_warning(flt: Filter, data: Record, results: _Results) -> _Results:
    """Under `jit` a warning needs a call to the host, so only a run that may raise has one."""
    one = warn_of_long_increments(flt, data) if is_staged() else None
    return results if one is None else tied(results, one)


@model_jit
def _estimate(flt: Filter, data: Record, belief: Belief, extras: bool) -> tuple[Estimate, Belief]:
    flt, data, belief = cast_floats((flt, data, belief))
    check_channels(flt, data)
    run = lambda flt, belief: estimate_unchecked(flt, data, belief, extras)
    return by_kind_of_model(flt, count_inputs(data.inputs), belief, run)


def estimate_unchecked(
    flt: Filter, data: Record, belief: Belief = None, extras: bool = True
) -> tuple[Estimate, Belief]:
    """One run of just this filter, inside a caller's own `jit`."""
    if found := flt.run_at_once(data, belief):
        return found
    moves, state, control, timeline = _set_out(flt, data, belief, counts=True)
    loop = moves.loop() if extras else moves.loop()._replace(report=moves.report_moments)
    every_stop = len(timeline.position) == len(timeline.stops.u)
    keep = None if every_stop else timeline.position
    outcome = traverse(loop, state, control, timeline.stops, keep=keep, backend=flt.backend)
    reports, status = dict(outcome.reports), outcome.control.status
    accepted, tried = outcome.control.steps
    estimate = Estimate(
        t=data.t,
        mean=reports.pop("mean"),
        cov=reports.pop("cov"),
        log_likelihood=jnp.where(status == 0, outcome.state.log_likelihood, -jnp.inf),
        status=status,
        failed_between=outcome.control.failed_between,
        backend=outcome.backend,
        states=flt.model.states,
        extras=reports,
        # A filter's own report of that name keeps its place.
        steps=reports.get("steps", Steps(accepted, tried - accepted, moves.method)),
    )
    last = unpack(outcome.state.packed)
    if moves.flt is not flt and isinstance(last, Gaussian | PointMass):
        own = jax.eval_shape(lambda: flt.initial(timeline.start, timeline.start_input))
        last = resized(last, own.mean.size)
    return estimate, last.as_gaussian() if isinstance(last, PointMass) else last


@model_jit
def _score(flt: Filter, data: Record) -> tuple[Array, Array, Array]:
    flt, data = cast_floats((flt, data))
    check_channels(flt, data)

    def run(flt: Filter, belief: None) -> tuple[Array, Array, Array]:
        if found := flt.run_at_once(data):
            return found[0].log_likelihood, found[0].status, vars(found[0])["failed_between"]
        moves, state, control, timeline = _set_out(flt, data, belief, counts=False)
        value, end = final_score(moves.loop(), state, control, timeline.stops, backend=flt.backend)
        return jnp.where(end.status == 0, value, -jnp.inf), end.status, end.failed_between

    return by_kind_of_model(flt, count_inputs(data.inputs), None, run)


def _set_out(
    flt: Filter, data: Record, belief: Belief, counts: bool
) -> tuple[FilterLoop, State, Control, Timeline]:
    integrating = integrating_filter(flt, data)
    timeline = events_of(data, flt.model.t0, flt.scheme, integrating is not None)
    flt, resumes = integrating or flt, belief is not None
    flt, bad_prior = at_start(flt, timeline, resumes)
    initial = lambda: flt.initial(timeline.start, timeline.start_input)
    if belief is None:
        belief = initial()
    elif integrating is not None:
        belief = resized(belief, jax.eval_shape(initial).mean.size)
    belief = cast_floats(jax.tree.map(jnp.asarray, belief))
    # Where two times coincide, a step of no length changes no value, but it carries a part of the
    # derivative in them. It is too costly to take otherwise.
    interval = timeline.stops.interval
    takes_empty = flt.scheme == "sde" or bool(claims_empty_steps(flt))
    cross_empty = takes_empty and is_differentiated(interval.start, interval.end)
    # The smoother passes its increments on as samples.
    with_sensor = isinstance(data, Increments) or getattr(flt, "carries_integral", False)
    surfaces = surfaces_for(flt, belief, timeline, with_sensor)
    if len(surfaces):
        timeline = with_last_events(timeline) if surfaces.events else timeline
        first = jax.tree.map(lambda rows: rows[0], timeline.stops)
        moves = SegmentLoop(flt, cross_empty, surfaces, first, resumes)
    elif moves := exact_loop(flt, timeline.stops, cross_empty):
        timeline = moves.rearranged(timeline)
    else:
        moves = FilterLoop(flt, cross_empty)
    moves.bad_prior = bad_prior
    return moves, *moves.begin(belief, timeline.start, timeline.in_order, counts), timeline


def checked_call(flt: _Filter, data: Record | Experiment) -> tuple[_Filter, Record]:
    """The checks that need values, and so come before any tracing."""
    if isinstance(data, Experiment):
        flt, data = flt.with_params(data.params), data.data
    if not isinstance(data, Record):
        kinds = "bucy.Samples(t, y) or bucy.Increments(t, dy)"
        raise DataError(f"A filter takes {kinds}, not {type(data).__name__}.")
    if data.t.ndim != 1 or observed(data).ndim != 2:
        raise DataError(
            f"The record is a batch, with observations of shape {observed(data).shape}. "
            "Call the filter under jax.vmap."
        )
    check_schedule(flt.model, data.t, data.inputs)
    check_doses(flt.model, data.t, data.doses)
    check_readings(flt, data)
    flt.validate(data)
    if not is_staged():
        warn_of_long_increments(flt, data)
    return flt, data


def check_channels(flt: Filter, data: Record) -> None:
    n, channels = flt.model.sizes(count_inputs(data.inputs))
    check_doses(flt.model, data.t, data.doses, n)
    rows = observed(data)
    if rows.shape[1] != channels:
        names = "" if flt.model.outputs is None else f" ({listing(flt.model.outputs)})"
        field = "y" if isinstance(data, Samples) else "dy"
        raise DataError(
            f"The sensor has shape ({channels},){names}, so {field} must have shape "
            f"({len(rows)}, {channels}), but it has shape {rows.shape}."
        )


def unless_failed(flt: Filter, run: Estimate, results: _Results) -> _Results:
    """`results`, or the error that the filter itself would raise for this run."""
    return raise_on_failure(flt, run.status, vars(run)["failed_between"], results)


def raise_on_failure(flt: Filter, status: Array, between: Array, results: _Results) -> _Results:
    return raise_on_status(type(flt).__name__, flt.advice, status, between, results)
