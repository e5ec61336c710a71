"""The filter of Perez, Perez and Soto (2010) for polynomial sensors."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...common.types import Input, State, Time
from ...engine.tracing.dependence import depends_on, jump_in
from ...engine.tracing.polynomials.degree import Polynomial
from ...engine.tracing.polynomials.roots import without_roots
from ...errors import ModelError, OptionError
from ...models.gaussian import Gaussian, gaussian_like
from ...models.model import as_matrix
from ...moments.rule import Linearization
from .kalman import PolynomialFilter


class LiftedFilter(PolynomialFilter):
    r"""Makes the reading $z = h(t, x)$ a state of its own, so that the sensor becomes linear.

    Itô's formula gives the equation of each channel,

    $$dz = [\partial_t h + \nabla h^\top f + \tfrac12 \mathrm{tr}(G G^\top \nabla^2 h)]\,dt
    + \nabla h^\top G\,dW,$$

    and the pair $(z, x)$ is then taken to be Gaussian. Use it to reproduce the paper. Nothing ties
    $z$ back to $x$, so `PolynomialFilter` is usually the more accurate. The estimate's `mean` and
    `cov` are those of $x$; `lifted_mean` and `lifted_cov` are those of $(z, x)$.

    Reference: J. Perez, J. P. Perez and R. Soto, "Optimal filtering for linear states over
    polynomial observations", in *Stochastic Control*, edited by C. Myers, 2010.

    Args:
        model: Any that `PolynomialFilter` takes. The sensor may vary with time, but may not jump,
            nor read the inputs.
        prior: A `Gaussian` over (z, x). The default has the exact moments of the model's prior.
    """

    prior: Gaussian | None = None

    def __check_init__(self) -> None:
        if not isinstance(self.prior, Gaussian | None):
            raise OptionError(f"prior must be a bucy.Gaussian over (z, x), not {self.prior!r}.")

    def initial(self, t: Time, u: Input) -> Gaussian:
        law = super().initial(t, u)
        sensor = lambda x: self.model.sensor_at(t, x, u)
        if self.prior is not None:
            n, m = self.model.sizes(u.size)
            if self.prior.mean.shape != (m + n,):
                raise OptionError(
                    f"The lifted prior covers the {m} readings and then the {n} states, so its "
                    f"mean must have shape ({m + n},), but it has shape {self.prior.mean.shape}."
                )
            return self.prior
        value, slope = self.rule.linearize(sensor, law.mean, law.cov)
        residual = self.rule.residual(sensor, law.mean, law.cov)
        cross = slope @ law.cov
        own = cross @ slope.T + (0 if residual is None else residual)
        cov = jnp.block([[own, cross], [cross.T, law.cov]])
        return gaussian_like(jnp.concatenate([value, law.mean]), cov)

    def linear_drift(self, t: Time, belief: Gaussian, u: Input) -> Linearization:
        value, slope = self.rule.linearize(lambda x: self._drift(t, x, u), *self._state(belief))
        return Linearization(value, jnp.pad(slope, ((0, 0), (len(value) - slope.shape[1], 0))))

    def state_noise(self, t: Time, belief: Gaussian, u: Input) -> Array:
        return self.rule.expect_square(lambda x: self._diffusion(t, x, u), *self._state(belief))

    def linear_sensor(self, t: Time, belief: Gaussian, u: Input) -> tuple[Linearization, None]:
        size = belief.mean.size
        m = size - self._state(belief)[0].size
        return Linearization(belief.mean[:m], jnp.eye(m, size, dtype=belief.mean.dtype)), None

    def sensor_noise(self, t: Time, belief: Gaussian, u: Input) -> Array:
        noise = lambda x: self.model.noise_at(t, x, u)
        return self.rule.expect_square(noise, *self._state(belief))

    def summarize(self, belief: Gaussian) -> dict[str, Array]:
        mean, cov = self._state(belief)
        return {"mean": mean, "cov": cov, "lifted_mean": belief.mean, "lifted_cov": belief.cov}

    def _state(self, belief: Gaussian) -> tuple[State, Float[Array, "n n"]]:
        n = self.model.state_size
        return belief.mean[-n:], belief.cov[-n:, -n:]

    def _drift(self, t: Time, x: State, u: Input) -> Float[Array, " m+n"]:
        drift = self.model.drift_at(t, x, u)
        _, carried = jax.jvp(lambda t, x: self._sensor(t, x, u), (t, x), (jnp.ones_like(t), drift))
        curvature = jax.jacfwd(jax.jacfwd(lambda x: self._sensor(t, x, u)))(x)
        factor = lambda x: self.model.diffusion_at(t, x, u)
        halves = without_roots(factor, x)
        left, right = (factor(x),) * 2 if halves is None else halves(x)
        noise = as_matrix(left) @ as_matrix(right).T
        return jnp.concatenate([carried + jnp.tensordot(curvature, noise, 2) / 2, drift])

    def _diffusion(self, t: Time, x: State, u: Input) -> Float[Array, "m+n k"]:
        factor = as_matrix(self.model.diffusion_at(t, x, u))
        return jnp.concatenate([jax.jacfwd(lambda x: self._sensor(t, x, u))(x) @ factor, factor])

    def _sensor(self, t: Time, x: State, u: Input) -> Float[Array, " m"]:
        return Polynomial(lambda x: self.model.sensor_at(t, x, u), x)(x)

    def _admit(self, t: Time, u: Input) -> None:
        super()._admit(t, u)
        x = self.model.initial_law().mean
        if u.size and depends_on(lambda u: self.model.sensor_at(t, x, u), u):
            raise ModelError(
                "LiftedFilter needs the sensor's rate of change, so the sensor may not read the "
                "inputs u, which can jump. PolynomialFilter has no such limit."
            )
        if jump := jump_in(lambda t: self.model.sensor_at(t, x, u), t):
            raise ModelError(
                "LiftedFilter needs the sensor's rate of change, so the sensor may not jump in "
                f"time, as it can where it uses {jump}. PolynomialFilter has no such limit."
            )
