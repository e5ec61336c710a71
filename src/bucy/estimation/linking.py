"""The smoother's forward pass, which also finds the linear model from each time to the next."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..common.arrays import replace_fields
from ..common.types import Input, Matrix, Scalar, Time, Vector
from ..data.records import Record, Samples
from ..driver.beliefs import PointMass
from ..driver.estimate import Estimate
from ..driver.observation import Observation
from ..driver.run import estimate_unchecked
from ..driver.step import Step
from ..driver.stops import Reading
from ..engine.tracing.dependence import depends_on
from ..filters.gaussian.augmented import (
    AugmentedFilter,
    Entries,
    entries,
    from_entries,
    linear_reading,
)
from ..filters.gaussian.integral import IntegralFilter
from ..filters.gaussian.kalman import GaussianFilter
from ..models.gaussian import Gaussian, gaussian_like
from ..models.model import as_matrix
from ..moments.linear_form import Gain, LinearDynamics, SettledGain
from ..moments.transition import Motion


class Link(NamedTuple):
    """The linearised way from the previous time to this one. Laws are kept as their `entries`."""

    transition: Float[Array, "n n"]
    noise: Entries
    """The law of the noise that has entered on the way."""
    predicted: Entries
    """The law on arrival. It is only the mean, unless the sensor's linearisation needs more."""
    law: Entries
    """The law after the reading."""


class Visit(NamedTuple):
    """A time of the record, with the input and the reading there."""

    t: Time
    u: Input
    reading: Reading


class LinearReading(NamedTuple):
    """A channel that was not seen has a zero slope, a zero innovation and unit noise."""

    slope: Float[Array, "m n"]
    noise: Float[Array, "m m"]
    innovation: Float[Array, " m"]


def linearised_reading(flt: GaussianFilter, visit: Visit, law: Gaussian) -> LinearReading:
    observation = visit.reading.observation()
    sensor, noise = linear_reading(flt, visit.t, law, visit.u, observation)
    return LinearReading(sensor.slope, noise, observation.y - sensor.value)


def law_from(numbers: Entries) -> Gaussian:
    """The law with these entries. A mean alone has no spread."""
    point = PointMass(numbers[0]).as_gaussian()
    return point if len(numbers) == 1 else from_entries(numbers, point)


def filtered_links(flt: GaussianFilter, data: Record, visits: Visit) -> tuple[Link, Estimate]:
    """A link for each time, and the run that made them, which has no means."""
    t, _, readings = visits
    # A last column, the span, is always seen, so that a link ends even where nothing was measured.
    spans = jnp.ones_like(t) if readings.span is None else readings.span
    widened = lambda rows: jnp.column_stack([rows, jnp.zeros_like(t)])
    notes = jax.tree.map(widened, {"sd": readings.sd, "censored": readings.censored})
    rows = Samples(t, jnp.column_stack([readings.values, spans]), data.inputs, doses=data.doses)
    first = jax.tree.map(lambda table: table[0], visits)
    mean, cov = jax.tree.leaves(flt.initial(first.t, first.u))
    keeps_cov = depends_on(
        lambda cov: linearised_reading(flt, first, gaussian_like(mean, cov)), cov
    )
    return _links(_Linking.on(flt, keeps_cov=keeps_cov), replace_fields(rows, **notes))


def links_along(
    flt: GaussianFilter, data: Record, t: Float[Array, " times"], laws: Entries
) -> tuple[Link, Estimate]:
    """The links that set out from these laws, in place of the filter's own."""
    rows = jnp.concatenate([part.reshape(t.size, -1) for part in laws], axis=1)
    return _links(
        _Following.on(flt, keeps_cov=False), Samples(t, rows, data.inputs, doses=data.doses)
    )


def _links(flt: "_Linking", rows: Samples) -> tuple[Link, Estimate]:
    run = estimate_unchecked(flt, rows)[0]
    links = jax.tree.map(lambda rows: jnp.where(run.status != 0, 0, rows), run.extras["link"])
    return links, replace_fields(run, extras={})


class _Linked(NamedTuple):
    law: Gaussian
    transition: Float[Array, "n n"]
    noise: Entries
    predicted: Entries
    is_complete: Scalar
    """One after a reading, so that the link is reported. Whatever comes next begins another."""


class _Linking(AugmentedFilter):
    keeps_cov: bool = eqx.field(static=True)
    _takes_empty_steps = True

    @property
    def carries_integral(self) -> bool:
        return isinstance(self.host, IntegralFilter)

    def initial(self, t: Time, u: Input) -> _Linked:
        law = self.host.initial(t, u)
        noise, one = jax.tree.map(jnp.zeros_like, entries(law)), jnp.ones((), law.mean.dtype)
        return _Linked(law, jnp.zeros_like(law.cov), noise, self._kept(law), one)

    def vector_field(self, t: Time, belief: _Linked, u: Input) -> _Linked:
        law, still = belief.law, jax.tree.map(jnp.zeros_like, belief)
        slope = self.host.linear_drift(t, law, u).slope
        flow = slope @ law_from(belief.noise).cov
        growth = flow + flow.T + as_matrix(self.host.state_noise(t, law, u))
        return still._replace(
            law=self.host.vector_field(t, law, u),
            transition=slope @ belief.transition,
            noise=_centred(growth),
        )

    def propagate(self, belief: _Linked, step: Step) -> tuple[_Linked, Scalar]:
        return super().propagate(self._opened(belief), step)

    def linear_dynamics(self, n_inputs: int) -> LinearDynamics | None:
        if (own := self.host.linear_dynamics(n_inputs)) is None:
            return None

        def move(belief: _Linked, motions: list[Motion], stop: Time) -> _Linked:
            return self._moved(belief, own.move(belief.law, motions, stop), motions[0])

        return LinearDynamics(
            own.equations, move, lambda: (rule := own.settled()) and _for_links(rule)
        )

    def jumped(self, belief: _Linked, value: Vector, slope: Matrix | None) -> _Linked:
        law = self.host.jumped(belief.law, value, slope)
        if slope is None:
            return belief._replace(law=law)
        return self._moved(belief, law, Motion(slope, jnp.zeros_like(law.mean), None))

    def update(
        self, t: Time, belief: _Linked, u: Input, observation: Observation
    ) -> tuple[_Linked, Scalar]:
        law, density = self._read(t, belief.law, u, observation)
        predicted, one = self._kept(belief.law), jnp.ones_like(belief.is_complete)
        return self._opened(belief)._replace(law=law, predicted=predicted, is_complete=one), density

    def magnitude(self, belief: _Linked) -> _Linked:
        size = self.host.magnitude(belief.law)
        std = jnp.sqrt(jnp.diagonal(size.cov))
        # The map's action on a state that is known exactly does not matter.
        reach = jnp.where(std > 0, std[:, None] * (1 / std), jnp.inf)
        return jax.tree.map(jnp.ones_like, belief)._replace(
            law=size, transition=jnp.abs(belief.transition) + reach, noise=entries(size)
        )

    def summarize(self, belief: _Linked) -> dict[str, Array]:
        link = Link(belief.transition, belief.noise, belief.predicted, entries(belief.law))
        return {"mean": jnp.zeros(()), "cov": jnp.zeros(()), "link": link}  # type: ignore

    def _read(
        self, t: Time, law: Gaussian, u: Input, observation: Observation
    ) -> tuple[Gaussian, Scalar]:
        reading = _reading_in(observation)
        own = reading.observation()._replace(sd=reading.sd, censored=reading.censored)
        law, density = self.host.update(t, law, u, own)
        return law, density + reading.log_jacobian()

    def _kept(self, law: Gaussian) -> Entries:
        return entries(law) if self.keeps_cov else (law.mean,)

    def _opened(self, belief: _Linked) -> _Linked:
        size = belief.law.mean.size
        # A reading clears the sensor's integral, so nothing later depends on that.
        kept = np.arange(size) < (self.host.n if isinstance(self.host, IntegralFilter) else size)
        is_new = belief.is_complete > 0.5
        return belief._replace(
            transition=jnp.where(is_new, np.diag(kept), belief.transition),
            noise=jax.tree.map(lambda part: jnp.where(is_new, 0, part), belief.noise),
            is_complete=jnp.zeros_like(belief.is_complete),
        )

    def _moved(self, belief: _Linked, law: Gaussian, motion: Motion) -> _Linked:
        belief = self._opened(belief)
        noise = _centred(motion.of(law_from(belief.noise)).cov)
        return belief._replace(law=law, transition=motion.matrix @ belief.transition, noise=noise)


class _Following(_Linking):
    """Its observations are the entries of the law from which the next link sets out."""

    def _read(
        self, t: Time, law: Gaussian, u: Input, observation: Observation
    ) -> tuple[Gaussian, Scalar]:
        mean, spread = jnp.split(observation.y, [law.mean.size])
        return law_from((mean, spread.reshape(entries(law)[1].shape))), jnp.zeros((), mean.dtype)


def _reading_in(observation: Observation) -> Reading:
    """Without the last column, which is its span."""
    values = jnp.where(observation.seen, observation.y, jnp.nan)
    notes = jax.tree.map(lambda row: row[:-1], (observation.sd, observation.censored))
    return Reading(values[:-1], jnp.where(observation.seen[-1], observation.y[-1], 1), *notes)


def _for_links(rule: SettledGain) -> SettledGain:
    """A settled link is the last one again, but for its means."""

    def gain(belief: _Linked, u: Input, observation: Observation) -> Gain:
        return rule.gain(belief.law, u, _reading_in(observation).observation())

    def update(
        t: Time, belief: _Linked, mean: Vector, u: Input, observation: Observation, gain: Gain
    ) -> tuple[_Linked, Scalar]:
        reading = _reading_in(observation)
        law, density = rule.update(t, belief.law, mean, u, reading.observation(), gain)
        belief = belief._replace(law=law, predicted=(mean, *belief.predicted[1:]))
        return belief, density + reading.log_jacobian()

    return SettledGain(gain, update)


def _centred(cov: Matrix) -> Entries:
    return entries(gaussian_like(jnp.zeros_like(cov[0]), cov))
