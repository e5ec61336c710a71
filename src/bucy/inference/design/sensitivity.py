"""A filter that simulates an experiment, and carries its own derivative in one direction.

At each sample it draws the observation from its own prediction, so its path is a smooth function
of the inputs and of some standard normal numbers, which are its record. The information of
each sample along the direction, a sum of squared terms as in `problem/information.py`, is the
filter's score. So the driver's gradient of a score is the gradient of a design.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...common.types import Input, Time
from ...driver.observation import Observation, readings_of
from ...driver.protocol import Crossing
from ...filters.gaussian.augmented import (
    AugmentedFilter,
    Entries,
    entries,
    from_entries,
    linear_reading,
)
from ...filters.gaussian.kalman import GaussianFilter
from ...models.gaussian import Gaussian
from ...models.model import Model
from ...moments.ldl import ldl
from ...moments.linear_form import LinearDynamics, split_tangent, with_tangent
from ...moments.transition import Motion
from ..problem.information import Whitening
from ..problem.parameter_vector import Space


class Sensitive(NamedTuple):
    law: Gaussian
    tangent: Entries
    terms: Float[Array, " terms"]
    """Those of the latest sample, if they are kept."""


class SensitivityFilter(AugmentedFilter):
    """`direction` is a tangent to `z`, the point of `space` at which the host stands."""

    space: Space
    z: Float[Array, " free"]
    direction: Float[Array, " free"]
    keep_terms: bool = eqx.field(static=True)
    takes_any_reading = True

    def initial(self, t: Time, u: Input) -> Sensitive:
        start = lambda z: self._host_at(z).initial(t, u)
        law, tangent = jax.jvp(start, (self.z,), (self.direction,))
        m = self.model.sizes(u.size)[1]
        count = m * (m + 3) // 2
        if not self.model.has_normal_readings:
            one = jnp.ones(m)
            plain = Observation(one, one > 0, one[0])
            readings = readings_of(cast(Model, self.model), one, plain)
            count = jax.eval_shape(readings.information, one).size // 3
        return Sensitive(law, entries(tangent), jnp.zeros(self.keep_terms * count))

    def vector_field(self, t: Time, belief: Sensitive, u: Input) -> Sensitive:
        rate, tangent = self._push(lambda flt, law: flt.vector_field(t, law, u), belief)
        return Sensitive(rate, entries(tangent), jnp.zeros_like(belief.terms))

    def linear_dynamics(self, n_inputs: int) -> LinearDynamics | None:
        if (own := self.host.linear_dynamics(n_inputs)) is None:
            return None
        dynamics_at = lambda z: cast(LinearDynamics, self._host_at(z).linear_dynamics(n_inputs))
        joint = with_tangent(lambda z: dynamics_at(z).equations[0], self.z, self.direction)

        def move(belief: Sensitive, motions: list[Motion], stop: Time) -> Sensitive:
            motion, change = split_tangent(motions[0])
            moved = lambda law, motion: own.move(law, [motion], stop)
            tangent = from_entries(belief.tangent, belief.law)
            law, tangent = jax.jvp(moved, (belief.law, motion), (tangent, change))
            return Sensitive(law, entries(tangent), belief.terms)

        return LinearDynamics([joint], move)

    def update(
        self, t: Time, belief: Sensitive, u: Input, observation: Observation
    ) -> tuple[Sensitive, Float[Array, ""]]:
        if not self.model.has_normal_readings:
            return self._update_known(t, belief, u, observation)

        def predict(flt: GaussianFilter, law: Gaussian) -> tuple[Array, Array]:
            sensor, noise = linear_reading(flt, t, law, u, observation)
            return sensor.value, sensor.slope @ law.cov @ sensor.slope.T + noise

        (mean, cov), (mean_change, cov_change) = self._push(predict, belief)
        lower, variances = whitening = Whitening(*ldl(cov))
        terms = whitening.terms(mean_change, cov_change)
        # A value that moves with the parameters and has no noise would give infinite information.
        endless = jnp.any(~(variances > 0) & (whitening.inverse @ mean_change != 0))

        errors = lower @ (whitening.weights * variances * observation.y)
        drawn = observation._replace(y=mean + errors)
        law, tangent = self._push(lambda flt, law: flt.update(t, law, u, drawn)[0], belief)
        after = Sensitive(law, entries(tangent), terms[: belief.terms.size])
        return after, jnp.where(endless, -jnp.inf, terms @ terms)

    def _update_known(
        self, t: Time, belief: Sensitive, u: Input, observation: Observation
    ) -> tuple[Sensitive, Float[Array, ""]]:
        """For an ODE, whose state no reading moves, so that none need be drawn."""

        def predict(flt: GaussianFilter, law: Gaussian) -> tuple[Array, Array]:
            (value, _), noise = flt.linear_reading(t, law, u, observation.exposure)
            readings = readings_of(flt.model, noise, observation)
            return readings.coordinates(value), readings.information(value)

        (_, roots), (change, _) = self._push(predict, belief)
        terms = (roots @ jnp.where(observation.seen[:, None], change, 0)[..., None]).ravel()
        return belief._replace(terms=terms[: belief.terms.size]), terms @ terms

    def crossed(self, belief: Sensitive, crossing: Crossing) -> Sensitive:
        law, tangent = self._push(crossing.carry_with_time, belief)
        return Sensitive(law, entries(tangent), belief.terms)

    def magnitude(self, belief: Sensitive) -> Sensitive:
        size = self.host.magnitude(belief.law)
        tangent = jax.tree.map(lambda own, law: jnp.abs(own) + law, belief.tangent, entries(size))
        return Sensitive(size, tangent, jnp.ones_like(belief.terms))

    def summarize(self, belief: Sensitive) -> dict[str, Array]:
        return {"mean": jnp.zeros(()), "cov": jnp.zeros(()), "terms": belief.terms}

    def _host_at(self, z: Array) -> GaussianFilter:
        return self.host.with_params(self.space.parameters_at(z))

    def _push(
        self, function: Callable[[GaussianFilter, Gaussian], PyTree], belief: Sensitive
    ) -> tuple[PyTree, PyTree]:
        """A function of the filter and its law, and the function's derivative."""
        tangent = from_entries(belief.tangent, belief.law)
        moved = lambda z, law: function(self._host_at(z), law)
        return jax.jvp(moved, (self.z, belief.law), (self.direction, tangent))
