"""The state's law at each time, given the whole record."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..common.arrays import cast_floats, replace_fields
from ..common.checks import integer_option
from ..common.compilation import model_jit
from ..common.status import Status, tied, warn_if
from ..data.records import Experiment, Record, count_inputs
from ..data.timeline import input_at
from ..driver.choice import by_kind_of_model, first_that_serves, integrating_filter
from ..driver.estimate import Estimate, blanked, wholly_blanked
from ..driver.exact import settled_gain
from ..driver.observation import is_normal
from ..driver.run import check_channels, checked_call, estimate_unchecked, unless_failed
from ..driver.stops import events_of
from ..engine.tracing.primitives import is_differentiated
from ..errors import OptionError
from ..filters.base import AbstractFilter
from ..filters.gaussian.augmented import entries, is_plain_gaussian
from ..filters.gaussian.kalman import GaussianFilter
from ..filters.gaussian.ode import ODEFilter
from ..moments.transition_table import common_gap
from .backward_information import look_back
from .iterated_smoothing import iterated
from .linking import Visit, filtered_links, law_from, linearised_reading


def smooth(
    flt: AbstractFilter,
    data: Record | Experiment,
    *,
    throw: bool | None = None,
    iterations: int = 0,
) -> Estimate:
    """The state's law at each time of the record, given all of its observations.

    It is exact for a linear model. For another, it uses the filter's own linearisations. For the
    law at a time that has no observation, add a row of NaN.

    Args:
        flt: A Gaussian filter, `WonhamFilter`, or any filter with a method
            `smoothed(data, throw=...)`.
        data: The record.
        throw: Whether a failed run raises, or only sets `status`. The default is the filter's.
        iterations: The most times that a Gaussian filter's model is linearised again, about the
            smoothed laws. The estimate then has `converged`, for each time. Its `log_likelihood`
            is still the filter's.
    """
    iterations = integer_option("iterations", iterations, least=0)
    if hasattr(flt, "smoothed") and not iterations:
        return flt.smoothed(data, throw=throw)  # type: ignore
    if not is_plain_gaussian(flt):
        kind, other = ("iterated ", "") if iterations else ("", ", or WonhamFilter")
        raise OptionError(
            f"There is no {kind}smoother for a {type(flt).__name__}. smooth takes a Gaussian "
            f"filter, such as KalmanFilter, PolynomialFilter or ExtendedFilter{other}."
        )
    flt, record = checked_call(flt, data)
    if iterations and not is_normal(flt.model, record):
        raise OptionError(
            "The iterated smoother needs normal readings that are not censored. Leave out "
            "iterations, which smooths any kind of reading."
        )
    attempt = lambda flt: (found := _smooth(flt, record, iterations), found.status)
    estimate, flt = first_that_serves(flt, attempt)
    if not (flt.throw if throw is None else throw):
        return estimate
    estimate = unless_failed(flt, estimate, estimate)
    if not iterations:
        return estimate
    describe = lambda t: (
        f"With iterations={iterations} the smoother has not converged, first at t = {t:.9g}. "
        "Raise iterations, or give a prior that is closer to the state."
    )
    converged = estimate.converged
    return tied(estimate, warn_if(~converged.all(), describe, estimate.t[jnp.argmin(converged)]))


@model_jit
def _smooth(flt: GaussianFilter, data: Record, iterations: int) -> Estimate:
    flt, data = cast_floats((flt, data))
    check_channels(flt, data)

    def run(flt: GaussianFilter, _: None) -> Estimate:
        if not iterations and (found := flt.run_at_once(data, smooths=True)):
            return found[0]
        if not isinstance(flt, ODEFilter):
            return _both_passes(flt, data, iterations)
        # Later observations say nothing more of a state that is known.
        run = estimate_unchecked(flt, data)[0]
        if iterations:
            converged = jnp.broadcast_to(run.status == 0, data.t.shape)
            run = replace_fields(run, extras=run.extras | {"converged": converged})
        return wholly_blanked(run, run.status != 0)

    return by_kind_of_model(flt, count_inputs(data.inputs), None, run)  # type: ignore


def _both_passes(flt: GaussianFilter, data: Record, iterations: int) -> Estimate:
    flt = replace_fields(flt, scheme="split") if flt.scheme == "sde" else flt
    integrating = integrating_filter(flt, data)
    visits, position = _visits(flt, data, integrating is not None, from_prior=iterations > 0)
    flt = integrating or flt
    links, run = filtered_links(flt, data, visits)
    status, between = run.status, vars(run)["failed_between"]
    # What has sent the forward pass to XLA would only be met again.
    flt = replace_fields(flt, backend="xla" if run.backend == "xla" else flt.backend)
    summarize = entries if iterations else flt.summarize
    is_as_next = _is_as_next(flt, visits, run)
    read = lambda predicted, visit: linearised_reading(flt, visit, law_from(predicted))
    summary = look_back(links, read, visits, summarize, flt.backend, is_as_next)
    if iterations:
        found = iterated(flt, data, visits, summary, (status, between), iterations)
        summary = jax.vmap(lambda law: flt.summarize(law_from(law)))(found.laws)
        summary["converged"], status, between = found.converged, found.status, found.failed_between
    if len(position) < len(visits.t):
        summary = jax.tree.map(lambda rows: rows[position], summary)
    variances = jnp.diagonal(summary["cov"], axis1=1, axis2=2)
    overflow = (status == 0) & ~(jnp.isfinite(summary["mean"]) & jnp.isfinite(variances)).all()
    summary = blanked(summary, (status != 0) | overflow)
    return Estimate(
        t=data.t,
        mean=summary.pop("mean"),
        cov=summary.pop("cov"),
        log_likelihood=run.log_likelihood,
        status=jnp.where(overflow, jnp.int32(Status.NOT_FINITE), status),
        failed_between=jnp.where(overflow, visits.t[np.array([0, -1])], between),
        backend=run.backend,
        states=flt.model.states,
        extras=summary,
        steps=run.steps,
    )


def _visits(
    flt: GaussianFilter, data: Record, integrated: bool, from_prior: bool
) -> tuple[Visit, Int[Array, " times"]]:
    """The times at which the filter reads, and where the record's own are among them."""
    bare = replace_fields(data, inputs=None, doses=None)
    timeline = events_of(bare, flt.model.t0, "split", integrated)
    t, readings, position = timeline.stops.interval.end, timeline.stops.at, timeline.position
    if from_prior and flt.model.t0 is not None:
        t, position = jnp.append(timeline.start, t), position + 1
        readings = jax.tree.map(lambda rows: jnp.concatenate([rows[:1], rows]), readings)
        readings = readings._replace(values=readings.values.at[0].set(jnp.nan))
    return Visit(t, input_at(data.inputs, t), readings), position


def _is_as_next(flt: GaussianFilter, visits: Visit, run: Estimate) -> Bool[Array, " times"] | None:
    """None unless the backward pass can settle, as the filter can."""
    is_exact = run.steps is not None and run.steps.method == "exact"
    dynamics = flt.linear_dynamics(visits.u.shape[1]) if is_exact else None
    if dynamics is None or not settled_gain(flt, dynamics, visits.reading):
        return None
    t, seen = visits.t, visits.reading.seen
    is_common = common_gap(t[:-1], t[1:], ~is_differentiated(t)).matches(jnp.diff(t))
    return jnp.pad(is_common[:-1] & is_common[1:] & (seen[1:-1] == seen[2:]).all(axis=1), 1)
