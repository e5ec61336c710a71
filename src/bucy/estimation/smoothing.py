"""The state's law at each time, given the whole record."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..common.arrays import cast_floats, replace_fields
from ..common.compilation import model_jit
from ..common.status import Status
from ..common.types import Input, Time
from ..data.records import Experiment, Record, Samples, count_inputs
from ..data.timeline import input_at
from ..driver.choice import by_kind_of_model, first_that_serves, integrating_filter
from ..driver.estimate import Estimate, blanked, wholly_blanked
from ..driver.observation import Observation
from ..driver.run import check_channels, checked_call, estimate_unchecked, unless_failed
from ..driver.stops import Reading, events_of
from ..errors import OptionError
from ..filters.base import AbstractFilter
from ..filters.gaussian.augmented import (
    AugmentedFilter,
    Entries,
    entries,
    from_entries,
    is_plain_gaussian,
    linear_reading,
)
from ..filters.gaussian.integral import IntegralFilter
from ..filters.gaussian.kalman import GaussianFilter
from ..filters.gaussian.ode import ODEFilter
from ..models.gaussian import Gaussian, gaussian_like
from ..models.model import as_matrix
from .backward_information import Link, look_back


def smooth(
    flt: AbstractFilter, data: Record | Experiment, *, throw: bool | None = None
) -> Estimate:
    """The state's law at each time of the record, given all of its observations.

    It is exact for a linear model. For another, it uses the filter's own linearisations. For the
    law at a time that has no observation, add a row of NaN.

    Args:
        flt: A Gaussian filter, `WonhamFilter`, or any filter with a method
            `smoothed(data, throw=...)`.
        data: The record.
        throw: Whether a failed run raises, or only sets `status`. The default is the filter's.
    """
    if hasattr(flt, "smoothed"):
        return flt.smoothed(data, throw=throw)  # type: ignore
    if not is_plain_gaussian(flt):
        raise OptionError(
            f"There is no smoother for a {type(flt).__name__}. smooth takes a Gaussian filter, "
            "such as KalmanFilter, PolynomialFilter or ExtendedFilter, or WonhamFilter."
        )
    flt, record = checked_call(flt, data)
    attempt = lambda flt: (found := _smooth(flt, record), found.status)
    estimate, flt = first_that_serves(flt, attempt)
    throw = flt.throw if throw is None else throw
    return unless_failed(flt, estimate, estimate) if throw else estimate


@model_jit
def _smooth(flt: GaussianFilter, data: Record) -> Estimate:
    flt, data = cast_floats((flt, data))
    check_channels(flt, data)

    def run(flt: GaussianFilter, _: None) -> Estimate:
        if not isinstance(flt, ODEFilter):
            return _both_passes(flt, data)
        # Later observations say nothing more of a state that is known.
        run = estimate_unchecked(flt, data)[0]
        return wholly_blanked(run, run.status != 0)

    return by_kind_of_model(flt, count_inputs(data.inputs), None, run)  # type: ignore


def _both_passes(flt: GaussianFilter, data: Record) -> Estimate:
    flt = replace_fields(flt, scheme="split") if flt.scheme == "sde" else flt
    integrating, t0 = integrating_filter(flt, data), flt.model.t0
    timeline = events_of(
        replace_fields(data, inputs=None, doses=None), t0, "split", integrating is not None
    )
    flt = integrating or flt
    t, readings = timeline.stops.interval.end, timeline.stops.at
    # Each time comes twice, to report the belief before and after. A last column, the span, is
    # always seen in the second row, so that a new link begins there even if nothing was measured.
    spans = jnp.ones_like(t) if readings.span is None else readings.span
    rows = jnp.column_stack([readings.values, spans])
    rows = jnp.stack([jnp.full_like(rows, jnp.nan), rows], axis=1).reshape(2 * t.size, -1)
    twice = Samples(jnp.repeat(t, 2), rows, data.inputs, doses=data.doses)
    run = estimate_unchecked(_Linking.on(flt), twice)[0]

    failed = run.status != 0
    reports = (gaussian_like(run.mean, run.cov), run.transition, run.state_noise)
    laws, transitions, noises = jax.tree.map(lambda x: jnp.where(failed, 0, x), reports)
    if isinstance(flt, IntegralFilter):
        # An update clears the integral, so nothing later depends on it.
        transitions = transitions.at[..., flt.n :].set(0)
    predicted, filtered = (jax.tree.map(lambda x, i=i: x[i::2], laws) for i in (0, 1))

    def link(t: Time, u: Input, reading: Reading, law: Gaussian, *motion: Array) -> Link:
        observation = reading.observation()
        sensor, noise = linear_reading(flt, t, law, u, observation)
        return Link(motion[0], motion[1], law, sensor.slope, noise, observation.y - sensor.value)

    u = input_at(data.inputs, t)
    links = jax.vmap(link)(t, u, readings, predicted, transitions[::2], noises[::2])
    smoothed = jax.tree.map(lambda x: x[timeline.position], look_back(filtered, links))
    overflow = ~failed & ~(jnp.isfinite(smoothed.mean).all() & jnp.isfinite(smoothed.cov).all())
    summary = blanked(jax.vmap(flt.summarize)(smoothed), failed | overflow)
    return Estimate(
        t=data.t,
        mean=summary.pop("mean"),
        cov=summary.pop("cov"),
        log_likelihood=run.log_likelihood,
        status=jnp.where(overflow, jnp.int32(Status.NOT_FINITE), run.status),
        failed_between=jnp.where(overflow, jnp.stack([t[0], t[-1]]), vars(run)["failed_between"]),
        backend=run.backend,
        states=flt.model.states,
        extras=summary,
        steps=run.steps,
    )


class _Linked(NamedTuple):
    law: Gaussian
    transition: Float[Array, "n n"]
    """The linearised map from the state at the latest time of the record."""
    gathered: Entries
    """The law of the noise that has entered since then."""


class _Linking(AugmentedFilter):
    def initial(self, t: Time, u: Input) -> _Linked:
        return _begun(self.host.initial(t, u))

    def vector_field(self, t: Time, belief: _Linked, u: Input) -> _Linked:
        law = belief.law
        slope = self.host.linear_drift(t, law, u).slope
        flow = slope @ from_entries(belief.gathered, law).cov
        growth = flow + flow.T + as_matrix(self.host.state_noise(t, law, u))
        return _Linked(
            self.host.vector_field(t, law, u),
            slope @ belief.transition,
            entries(gaussian_like(jnp.zeros_like(law.mean), growth)),
        )

    def update(
        self, t: Time, belief: _Linked, u: Input, observation: Observation
    ) -> tuple[_Linked, Float[Array, ""]]:
        values = jnp.where(observation.seen, observation.y, jnp.nan)
        reading = Reading(values[:-1], observation.y[-1])
        law, density = self.host.update(t, belief.law, u, reading.observation())
        return _begun(law), density + reading.log_jacobian()

    def magnitude(self, belief: _Linked) -> _Linked:
        size = self.host.magnitude(belief.law)
        std = jnp.sqrt(jnp.diagonal(size.cov))
        # The map's action on a state that is known exactly does not matter.
        reach = jnp.where(std[None, :] > 0, std[:, None] / std[None, :], jnp.inf)
        return _Linked(size, jnp.abs(belief.transition) + reach, entries(size))

    def summarize(self, belief: _Linked) -> dict[str, Array]:
        law, gathered = belief.law, from_entries(belief.gathered, belief.law)
        motion = {"transition": belief.transition, "state_noise": gathered.cov}
        return {"mean": law.mean, "cov": law.cov} | motion


def _begun(law: Gaussian) -> _Linked:
    identity = jnp.eye(law.mean.size, dtype=law.mean.dtype)
    return _Linked(law, identity, jax.tree.map(jnp.zeros_like, entries(law)))
