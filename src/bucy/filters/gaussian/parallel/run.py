"""A run of `KalmanFilter(parallel=True)`: from the record to the scan, and on to the estimate."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ....common.arrays import cast_floats
from ....common.status import Status, first_failure
from ....data.records import Record, count_inputs
from ....data.timeline import Stop
from ....driver.beliefs import resized
from ....driver.choice import integrating_filter
from ....driver.estimate import Estimate, Steps, blanked
from ....driver.observation import with_deviations
from ....driver.predict_update import FilterLoop
from ....driver.stops import at_start, events_of
from ....errors import OptionError
from ....models.gaussian import Gaussian
from ....models.model import Model
from ...base import AbstractFilter
from .elements import Sensed
from .motions import cross_intervals
from .scan import scan_record


def check_parallel(flt: AbstractFilter, parallel: object, is_plain: bool) -> None:
    """`is_plain` says that no subclass has changed the filter's equations."""
    if not isinstance(parallel, bool | np.bool_):
        raise OptionError(f"parallel must be True or False, not {parallel!r}.")
    if not parallel:
        return
    if not is_plain:
        raise _refusal(f"the equations of {type(flt).__name__}, which has its own")
    if flt.scheme == "sde":
        raise _refusal('scheme="sde"')
    if flt.backend == "native":
        raise _refusal('backend="native", since the scan runs on XLA')
    _check_model(flt.model, None)  # type: ignore


def _refusal(what: str) -> OptionError:
    return OptionError(f"KalmanFilter(parallel=True) cannot take {what}. Use parallel=False.")


def _check_model(model: Model, n_inputs: int | None) -> None:
    """Raise for what makes the readings or the motion other than linear and Gaussian."""
    if not model.has_normal_readings:
        raise _refusal("a distribution that is not normal")
    if model.events:
        raise _refusal("a model with events")
    if n_inputs is not None and model.has_switches(n_inputs):
        raise _refusal("a model with switches, unless they are given as held inputs")


def run_in_parallel(
    flt: AbstractFilter, data: Record, belief: Gaussian | None = None, smooths: bool = False
) -> tuple[Estimate, Gaussian]:
    """The estimate and the final law. `belief` replaces the prior."""
    _check_model(flt.model, count_inputs(data.inputs))  # type: ignore
    if getattr(data, "censored", None) is not None:
        raise _refusal("censored readings")
    integrating = integrating_filter(flt, data)
    timeline = events_of(data, flt.model.t0, flt.scheme, integrating is not None)
    host, bad_prior = at_start(integrating or flt, timeline, belief is not None)
    stops, point = timeline.stops, (timeline.start, timeline.start_input)
    prior = cast_floats(host.initial(*point))
    n, size = jax.eval_shape(lambda: flt.initial(*point)).mean.size, prior.mean.size
    prior = prior if belief is None else resized(belief, size)
    moves = FilterLoop(host)
    moves.bad_prior = bad_prior
    begun = moves.begin(prior, timeline.start, timeline.in_order, False)[1].status

    (motions, statuses, steps), method = cross_intervals(host, stops)
    if stops.dose is not None:
        motions = motions._replace(shift=motions.shift.at[:, :n].add(stops.dose))
    if integrating is not None:
        # A reading clears the sensor's integral, so nothing later depends on that.
        is_cleared = jnp.roll(jax.vmap(lambda at: at.is_due)(stops.at), 1).at[0].set(False)
        columns = jnp.where(is_cleared[:, None, None], 0, motions.matrix[:, :, n:])
        motions = motions._replace(matrix=motions.matrix.at[:, :, n:].set(columns))
    origin = jax.tree.map(jnp.zeros_like, prior)
    readings, jacobians = jax.vmap(lambda stop: _sensed(host, origin, stop))(stops)
    passed = scan_record(smooths, prior, motions, readings)

    statuses = first_failure(statuses.at[0].set(first_failure(begun, statuses[0])), passed.statuses)
    first = jnp.argmax(statuses != 0)
    status, interval = statuses[first], stops.interval
    between = jnp.stack([interval.start[first], interval.end[first]])
    between = jnp.where(begun == 0, between, timeline.start)
    laws = jax.tree.map(lambda table: table[timeline.position], passed.laws)
    summary = jax.vmap(host.summarize)(laws)
    is_blank = (status != 0) & (timeline.position >= first)
    if smooths:
        overflow = (status == 0) & ~(jnp.isfinite(laws.mean).all() & jnp.isfinite(laws.cov).all())
        status = jnp.where(overflow, jnp.int32(Status.NOT_FINITE), status)
        between = jnp.where(overflow, jnp.stack([timeline.start, interval.end[-1]]), between)
        is_blank = jnp.broadcast_to(status != 0, is_blank.shape)
    summary = jax.vmap(blanked)(summary, is_blank)
    accepted, tried = steps.sum(axis=0, dtype=steps.dtype)
    estimate = Estimate(
        t=data.t,
        mean=summary.pop("mean"),
        cov=summary.pop("cov"),
        log_likelihood=jnp.where(status == 0, (passed.densities + jacobians).sum(), -jnp.inf),
        status=status,
        failed_between=between,
        backend="xla",
        states=flt.model.states,
        extras=summary,
        steps=Steps(accepted, tried - accepted, method),
    )
    # A failed run ends with a finite law, as it does in the driver.
    last = jax.tree.map(lambda a, b: jnp.where(status == 0, a[-1], b), passed.laws, prior)
    return estimate, resized(last, n)


def _sensed(flt: AbstractFilter, origin: Gaussian, stop: Stop) -> tuple[Sensed, Array]:
    """The stop's readings, and what turns their log density into that of the record's row."""
    reading = stop.at
    if reading.span is not None:
        reading = reading._replace(span=jnp.where(jnp.isnan(reading.span), 1, reading.span))
    observation, t = reading.observation(), stop.interval.end
    sensor, noise = flt.linear_reading(t, origin, stop.u, observation.exposure)  # type: ignore
    noise, seen = with_deviations(noise, observation), observation.seen
    sensed = Sensed(
        slope=jnp.where(seen[:, None], sensor.slope, 0),
        values=jnp.where(seen, observation.y - sensor.value, 0),
        noise=jnp.where(seen if noise.ndim == 1 else jnp.outer(seen, seen), noise, 0),
        seen=seen.astype(t.dtype),
    )
    return sensed, jnp.asarray(reading.log_jacobian(), t.dtype)
