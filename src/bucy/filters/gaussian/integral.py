"""What a Gaussian filter comes to on `Increments`: it carries the integral of the sensor."""

from typing import Protocol, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from ...common.arrays import float_dtype, reciprocal, replace_fields
from ...common.types import Input, Scalar, Time
from ...driver.beliefs import PointMass, natural_magnitude, resized
from ...driver.observation import Observation
from ...driver.step import Step
from ...models.gaussian import Gaussian, gaussian_like
from ...models.model import Model, as_matrix
from ...moments.conditioning import NoiseCov, condition, is_rounding, score_known
from ...moments.linear_form import LinearDynamics
from ...moments.rule import Linearization
from ...solvers.diffrax_step import order
from ..base import AbstractFilter, with_settings_of
from . import linear

_LEAST_ORDER = 3
"""The variance that state noise gives the integral is a cubic in time. A fixed step of a lower
order could leave a covariance that is not positive."""
_HARMLESS_SHRINKAGE = 100
"""An update may shrink a variance by that factor before the tolerance is tightened."""


class Source(Protocol):
    def initial(self, t: Time, u: Input) -> Gaussian: ...
    def linear_drift(self, t: Time, belief: Gaussian, u: Input) -> Linearization: ...
    def state_noise(self, t: Time, belief: Gaussian, u: Input) -> NoiseCov: ...
    def sensor_rate(self, t: Time, belief: Gaussian, u: Input) -> Linearization: ...
    def sensor_noise(self, t: Time, belief: Gaussian, u: Input) -> NoiseCov: ...
    def linear_sensor(
        self, t: Time, belief: Gaussian, u: Input
    ) -> tuple[Linearization, Float[Array, "m m"] | None]: ...


class _Extending(AbstractFilter):
    """A filter of its `source`'s state, followed by integrals that each update clears."""

    source: AbstractFilter
    """The filter that it stands for, less the model."""
    n: int = eqx.field(static=True)
    m: int = eqx.field(static=True)

    @classmethod
    def of(cls, source: AbstractFilter, n_inputs: int) -> Self:
        point = [jax.ShapeDtypeStruct(shape, float_dtype()) for shape in ((), (n_inputs,))]
        return with_settings_of(
            cls,
            source,
            source=replace_fields(source, model=None),
            n=jax.eval_shape(lambda t, u: source.initial(t, u), *point).mean.size,
            m=source.model.sizes(n_inputs)[1],
        )

    @property
    def _source(self) -> AbstractFilter:
        return replace_fields(self.source, model=self.model)

    def summarize(self, belief: Gaussian | PointMass) -> dict[str, Array]:
        return self._source.summarize(resized(belief, self.n))

    @property
    def uses_slope_at_mean(self) -> bool:
        return self._source.uses_slope_at_mean

    def mean_of(self, belief: Gaussian | PointMass) -> Array | None:
        return None if self._source.mean_of(resized(belief, self.n)) is None else belief.mean

    def dosed(
        self, t: Time, belief: Gaussian | PointMass, u: Input, amounts: Array
    ) -> Gaussian | PointMass:
        state = self._source.dosed(t, resized(belief, self.n), u, amounts).mean
        return replace_fields(belief, mean=jnp.concatenate([state, belief.mean[self.n :]]))

    def check(self, belief: Gaussian | PointMass) -> Int[Array, ""]:
        return self._source.check(resized(belief, self.n))

    def fastest_decay(self, t: Time, belief: Gaussian | PointMass, u: Input) -> Scalar | None:
        return self._source.fastest_decay(t, resized(belief, self.n), u)


class IntegralFilter(_Extending):
    r"""The Gaussian filter of the pair $(x, z)$, where $z$ is the increment gathered so far:

    $$dx = f\,dt + G\,dW, \qquad dz = h\,dt + L\,dV.$$

    An increment is an exact reading of $z$, which then starts again from zero. That is exact for
    a linear model, over an interval of any length. The driver runs it in its source's place.

    Reference: A. C. Harvey, *Forecasting, Structural Time Series Models and the Kalman Filter*,
    Cambridge University Press, 1989, where such a total is a flow variable.
    """

    carries_integral = True
    _takes_empty_steps = True

    @staticmethod
    def can_follow(source: AbstractFilter) -> bool:
        """Whether the source's solver can integrate the joint covariance."""
        return source.dt is None or order(source.solver) >= _LEAST_ORDER

    @property
    def _gaussian(self) -> Source:
        return self._source  # type: ignore

    def initial(self, t: Time, u: Input) -> Gaussian:
        return resized(self._gaussian.initial(t, u), self.n + self.m)

    def linear_drift(self, t: Time, belief: Gaussian, u: Input) -> Linearization:
        value, slope = self._rates(t, belief, u)
        return Linearization(value, jnp.pad(slope, ((0, 0), (0, self.m))))

    def state_noise(self, t: Time, belief: Gaussian, u: Input) -> NoiseCov:
        source, law = self._gaussian, resized(belief, self.n)
        parts = source.state_noise(t, law, u), source.sensor_noise(t, law, u)
        if all(part.ndim == 1 for part in parts):
            return jnp.concatenate(parts)
        return block_diag(*map(as_matrix, parts))

    def vector_field(self, t: Time, belief: Gaussian, u: Input) -> Gaussian:
        value, slope = self._rates(t, belief, u)
        flow = slope @ belief.cov[: self.n]
        return gaussian_like(value, flow + flow.T + as_matrix(self.state_noise(t, belief, u)))

    def propagate(self, belief: Gaussian, step: Step) -> tuple[Gaussian, Scalar]:
        moved, ratio = step.solve(self.vector_field, belief)
        return moved, ratio * self.error_growth(moved) if step.adaptive else ratio

    def linear_dynamics(self, n_inputs: int) -> LinearDynamics | None:
        own = self._source.linear_dynamics(n_inputs)
        return own and linear.with_integral(own, cast(Model, self.model), self.m)

    def error_growth(self, belief: Gaussian) -> Scalar | float:
        """By how much to tighten the tolerance, since the update will subtract like variances."""
        n, cov = self.n, jax.lax.stop_gradient(belief.cov)
        if cov.dtype != np.float64:
            return 1.0
        variances = jnp.diagonal(cov)
        inverse = 1 / jnp.where(variances > 0, variances, jnp.inf)
        explained = (cov[:n, n:] * inverse[:n, None] * (cov[:n, n:] * inverse[n:])).max()
        # No tolerance is taken below a thousand roundings.
        least = 1e3 * np.finfo(cov.dtype).eps / (1e-7 if self.rtol is None else self.rtol)
        return 1 / jnp.minimum(jnp.maximum(_HARMLESS_SHRINKAGE * (1 - explained), least), 1)

    def linear_reading(
        self, t: Time, belief: Gaussian, u: Input, exposure: Scalar
    ) -> tuple[Linearization, NoiseCov]:
        """The increment over its length, and the noise that the integral does not hold."""
        value, slope = self._integral(belief)
        average = Linearization(value * (1 / exposure), slope * (1 / exposure))
        return average, self._mean_residual(t, resized(belief, self.n), u, exposure)

    def absorb(
        self, t: Time, belief: Gaussian, u: Input, observation: Observation
    ) -> tuple[Gaussian, Scalar, Float[Array, " m"]]:
        (y, seen, span), before = observation[:3], resized(belief, self.n)
        # In terms of the total the slope is a constant, which the kernel folds.
        noise = self._mean_residual(t, before, u, span) * (span * span)
        joint, density, innovations = condition(
            belief, self._integral(belief), noise, y * span, seen
        )
        after = resized(joint, self.n)
        density += seen.sum(dtype=span.dtype) * jnp.log(span)
        if y.dtype == np.float32:
            noisy = (seen & (jnp.diagonal(self._sensor_noise(t, before, u)) > 0)).any()
            lost = is_rounding(jnp.diagonal(after.cov), jnp.diagonal(before.cov)).any()
            density = jnp.where(noisy & lost, jnp.inf, density)
        return resized(after, self.n + self.m), density, innovations

    def update(
        self, t: Time, belief: Gaussian, u: Input, observation: Observation
    ) -> tuple[Gaussian, Scalar]:
        return self.absorb(t, belief, u, observation)[:2]

    def magnitude(self, belief: Gaussian) -> Gaussian:
        n, size = self.n, natural_magnitude(belief)
        own = self._source.magnitude(resized(belief, n))
        cov = jnp.block([[own.cov, size.cov[:n, n:]], [size.cov[n:]]])
        return gaussian_like(jnp.concatenate([own.mean, size.mean[n:]]), cov)

    def _rates(self, t: Time, belief: Gaussian, u: Input) -> Linearization:
        source, law = self._gaussian, resized(belief, self.n)
        parts = source.linear_drift(t, law, u), source.sensor_rate(t, law, u)
        return Linearization(*map(jnp.concatenate, zip(*parts, strict=True)))

    def _integral(self, belief: Gaussian) -> Linearization:
        rows = np.eye(self.m, self.n + self.m, self.n, belief.mean.dtype)
        return Linearization(belief.mean[self.n :], jnp.asarray(rows))

    def _sensor_noise(self, t: Time, law: Gaussian, u: Input) -> Float[Array, "m m"]:
        return as_matrix(self._gaussian.sensor_noise(t, law, u))

    def _mean_residual(self, t: Time, law: Gaussian, u: Input, span: Scalar) -> NoiseCov:
        """The covariance of the average, over the span, of what the sensor's affine fit leaves out.

        That remainder r loses its autocorrelation at the rate E[∇rᵀ Q ∇r] / (2 Var r). For a
        quadratic, the numerator is the derivative of Var r as the covariance moves along Q.
        """
        source = self._gaussian
        residual = lambda cov: source.linear_sensor(t, gaussian_like(law.mean, cov), u)[1]
        if jax.eval_shape(residual, law.cov) is None:
            return jnp.zeros(self.m, law.mean.dtype)
        cov, growth = jax.jvp(residual, (law.cov,), (as_matrix(source.state_noise(t, law, u)),))
        variances, fading = jnp.diagonal(cov), jnp.maximum(jnp.diagonal(growth), 0) * (span / 2)
        usable = variances > jnp.finfo(cov.dtype).eps * fading
        a = jnp.where(usable, fading * reciprocal(jnp.where(usable, variances, 1)), 0)
        # Within 4% of 2 (a - 1 + exp(-a)) / a², the share that an average over `a` decays keeps.
        root = jax.lax.rsqrt(jnp.sqrt(1 + a * (2 / 3 + a / 4)))
        return cov * jnp.outer(root, root)


class ODEIntegralFilter(_Extending):
    r"""The same for an ODE: the state, $\int h\,dt$ and $\int R\,dt$ are all known exactly."""

    def initial(self, t: Time, u: Input) -> PointMass:
        start = self._source.initial(t, u)
        return resized(start, jax.eval_shape(lambda: self.vector_field(t, start, u)).mean.size)

    def linear_dynamics(self, n_inputs: int) -> LinearDynamics | None:
        return self._source.linear_dynamics(n_inputs) and linear.of_point(self, n_inputs)

    def vector_field(self, t: Time, belief: PointMass, u: Input) -> PointMass:
        state = resized(belief, self.n)
        (value, _), noise = self._reading(t, state, u)
        drift = self._source.vector_field(t, state, u).mean
        return PointMass(jnp.concatenate([drift, value, noise.ravel()]))

    def linear_reading(
        self, t: Time, belief: PointMass, u: Input, exposure: Scalar
    ) -> tuple[Linearization, NoiseCov]:
        shape = jax.eval_shape(lambda: self._reading(t, resized(belief, self.n), u))[1].shape
        _, total, noise = jnp.split(belief.mean * (1 / exposure), [self.n, self.n + self.m])
        slope = jnp.zeros((self.m, belief.mean.size), total.dtype)
        return Linearization(total, slope), noise.reshape(shape) * (1 / exposure)

    def absorb(
        self, t: Time, belief: PointMass, u: Input, observation: Observation
    ) -> tuple[PointMass, Scalar, Float[Array, " m"]]:
        (value, _), noise = self.linear_reading(t, belief, u, observation.exposure)
        cleared = resized(resized(belief, self.n), belief.mean.size)
        return cleared, *score_known(value, noise, observation.y, observation.seen)

    def update(
        self, t: Time, belief: PointMass, u: Input, observation: Observation
    ) -> tuple[PointMass, Scalar]:
        return self.absorb(t, belief, u, observation)[:2]

    def _reading(self, t: Time, state: PointMass, u: Input) -> tuple[Linearization, NoiseCov]:
        return self._source.linear_reading(t, state, u, jnp.ones((), state.mean.dtype))  # type: ignore
