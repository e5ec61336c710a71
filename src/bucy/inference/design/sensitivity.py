"""A filter that rehearses an experiment, and carries its own derivative in one direction.

At each sample it draws the observation from its own prediction, so its path is a smooth function
of the inputs and of some standard normal numbers, which are its record. With a predicted mean `y`
and covariance `S`, the sample's information along the direction is

    dyᵀ S⁻¹ dy + ½ tr(S⁻¹ dS S⁻¹ dS),

a sum of squares of *terms* that are linear in the direction. That information is the filter's
score, so the driver's gradient of a score is the gradient of a design.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ...common.types import Input, Time
from ...driver.observation import Observation
from ...filters.gaussian.augmented import (
    AugmentedFilter,
    Entries,
    entries,
    from_entries,
    linear_reading,
)
from ...filters.gaussian.kalman import GaussianFilter
from ...models.gaussian import Gaussian
from ...moments.ldl import ldl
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

    def initial(self, t: Time, u: Input) -> Sensitive:
        start = lambda z: self._host_at(z).initial(t, u)
        law, tangent = jax.jvp(start, (self.z,), (self.direction,))
        m = self.model.sizes(u.size)[1]
        return Sensitive(law, entries(tangent), jnp.zeros(self.keep_terms * m * (m + 3) // 2))

    def vector_field(self, t: Time, belief: Sensitive, u: Input) -> Sensitive:
        rate, tangent = self._push(lambda flt, law: flt.vector_field(t, law, u), belief)
        return Sensitive(rate, entries(tangent), jnp.zeros_like(belief.terms))

    def update(
        self, t: Time, belief: Sensitive, u: Input, observation: Observation
    ) -> tuple[Sensitive, Float[Array, ""]]:
        def predict(flt: GaussianFilter, law: Gaussian) -> tuple[Array, Array]:
            sensor, noise = linear_reading(flt, t, law, u, observation)
            return sensor.value, sensor.slope @ law.cov @ sensor.slope.T + noise

        (mean, cov), (mean_change, cov_change) = self._push(predict, belief)
        lower, variances = ldl(cov)
        uncertain = variances > 0
        weights = jnp.where(uncertain, jax.lax.rsqrt(jnp.where(uncertain, variances, 1)), 0)
        unit = jnp.eye(mean.size, dtype=mean.dtype)
        inverse = solve_triangular(lower, unit, lower=True, unit_diagonal=True)
        shift = inverse @ mean_change
        stretch = inverse @ cov_change @ inverse.T
        stretch = stretch * jnp.outer(weights, weights) * jnp.where(unit > 0, 0.5**0.5, 1.0)
        terms = jnp.concatenate([weights * shift, stretch[np.tril_indices(mean.size)]])
        # A value that moves with the parameters and has no noise would give infinite information.
        endless = jnp.any(~uncertain & (shift != 0))

        drawn = observation._replace(y=mean + lower @ (weights * variances * observation.y))
        law, tangent = self._push(lambda flt, law: flt.update(t, law, u, drawn)[0], belief)
        after = Sensitive(law, entries(tangent), terms[: belief.terms.size])
        return after, jnp.where(endless, -jnp.inf, terms @ terms)

    def magnitude(self, belief: Sensitive) -> Sensitive:
        size = self.host.magnitude(belief.law)
        tangent = jax.tree.map(lambda own, law: jnp.abs(own) + law, belief.tangent, entries(size))
        return Sensitive(size, tangent, jnp.ones_like(belief.terms))

    def summarize(self, belief: Sensitive) -> dict[str, Any]:
        return {"mean": jnp.zeros(()), "cov": jnp.zeros(()), "terms": belief.terms}

    def _host_at(self, z: Array) -> GaussianFilter:
        return self.host.with_params(self.space.parameters_at(z))

    def _push(
        self, function: Callable[[GaussianFilter, Gaussian], Any], belief: Sensitive
    ) -> tuple[Any, Any]:
        """A function of the filter and its law, and the function's derivative."""
        tangent = from_entries(belief.tangent, belief.law)
        moved = lambda z, law: function(self._host_at(z), law)
        return jax.jvp(moved, (self.z, belief.law), (self.direction, tangent))
