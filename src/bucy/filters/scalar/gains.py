"""The three filters of Saydy and Blankenship, whose gains do not depend on the data."""

import abc
import contextlib
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...common.arrays import Boxed, is_traced, reciprocal, safe_root
from ...common.types import Input, Scalar, Time
from ...data.records import Record, Samples
from ...driver.observation import Observation
from ...errors import DataError
from ...models.gaussian import Gaussian, gaussian_like
from ...models.model import Model, UnnamedInputs
from ...models.structure import require_scalar
from ...moments.conditioning import residual_log_density
from ..base import AbstractFilter
from .sector_bounds import Coefficients, SectorBounds, as_range, as_slopes, slope_of
from .sector_checks import check_sectors, is_timeless


class GainFilter(AbstractFilter):
    """`dm = drift(m) dt + gain (dy - sensor(m) dt)`, with a bound on its error as the variance."""

    model: Model
    drift_slope: Boxed | None = eqx.field(default=None, converter=as_slopes)
    sensor_slope: Boxed | None = eqx.field(default=None, converter=as_slopes)
    over: Float[Array, " 2"] | None = eqx.field(default=None, converter=as_range)
    _needs: ClassVar[tuple[str, ...]] = ()
    """The slopes for which the slope at the estimate cannot stand in."""

    def __check_init__(self) -> None:
        model, who = self.model, type(self).__name__
        # Only the data tell how many inputs there are, if the model does not name them.
        with contextlib.suppress(UnnamedInputs):
            n_inputs = len(model.inputs or ())
            require_scalar(model, n_inputs, who)
            for role in self._needs:
                self.sectors.require(role, model, n_inputs)
            if n_inputs == 0 and not is_traced(self) and is_timeless(model, self.sectors, 0):
                start = jnp.zeros(1) if model.t0 is None else model.t0[None]
                check_sectors(model, self.sectors, start, None, who)

    @property
    def sectors(self) -> SectorBounds:
        return SectorBounds(self.drift_slope, self.sensor_slope, self.over)

    @abc.abstractmethod
    def gain(self, c: Coefficients, variance: Scalar) -> Scalar:
        """The magnitude of the gain on `dy`."""

    @abc.abstractmethod
    def weight(self, c: Coefficients, variance: Scalar, exposure: Scalar) -> Scalar:
        """The magnitude of the gain on one reading."""

    def coefficients(self, t: Time, belief: Gaussian, u: Input) -> Coefficients:
        return self.sectors.at(self.model, t, u, near=belief.mean[0])

    def validate(self, data: Record) -> None:
        # A fit may pass through parameters at which the slopes do not hold.
        if not is_traced((self, data.t, data.inputs)):
            check_sectors(self.model, self.sectors, data.t, data.inputs, type(self).__name__)

    def initial(self, t: Time, u: Input) -> Gaussian:
        require_scalar(self.model, u.size, type(self).__name__)
        for role in self._needs:
            self.sectors.require(role, self.model, u.size)
        return self.model.initial_law()

    def vector_field(self, t: Time, belief: Gaussian, u: Input) -> Gaussian:
        c = self.coefficients(t, belief, u)
        growth = c.state_noise + 2 * c.drift_high * belief.cov
        return gaussian_like(self.model.drift_at(t, belief.mean, u), growth)

    def observed_field(
        self, t: Time, belief: Gaussian, u: Input, observation: Observation
    ) -> Gaussian:
        c, free = self.coefficients(t, belief, u), self.vector_field(t, belief, u)
        gain = jnp.where(observation.seen[0], self.gain(c, belief.cov[0, 0]), 0)
        residual = observation.y - self.model.sensor_at(t, belief.mean, u)
        return gaussian_like(
            free.mean + c.sensor_sign * gain * residual,
            free.cov + correction_rate(c, gain, belief.cov),
        )

    def update(
        self, t: Time, belief: Gaussian, u: Input, observation: Observation
    ) -> tuple[Gaussian, Array]:
        c, variance = self.coefficients(t, belief, u), belief.cov[0, 0]
        noise = c.sensor_noise / observation.exposure
        weight = self.weight(c, variance, observation.exposure)
        residual = observation.y - self.model.sensor_at(t, belief.mean, u)
        posterior = gaussian_like(
            belief.mean + c.sensor_sign * weight * residual,
            (1 - weight * c.sensor_low) ** 2 * belief.cov + weight**2 * noise,
        )
        spread = slope_of("sensor", self.model, t, u)(belief.mean[0]) ** 2 * variance + noise
        return posterior, residual_log_density(residual, spread[None], observation.seen)


def correction_rate(c: Coefficients, gain: Scalar, bound: Array) -> Array:
    """What observing with this gain adds to the rate of a bound on the mean square error."""
    return gain * (gain * c.sensor_noise - 2 * c.sensor_low * bound)


class BoundOptimalFilter(GainFilter):
    r"""The filter of one state whose gain gives the least upper bound on its error.

    If the drift's slope is at most $a$, and the sensor's is at least $c > 0$, it is

    $$dm = f(m)\,dt + (c u / R)\,(dy - h(m)\,dt), \qquad \dot u = Q + 2 a u - c^2 u^2 / R.$$

    Use it for a guarantee: the estimate's `cov` is $u$, the bound on the mean square error
    that `mse_bounds(...).upper` gives. On `Samples` it is the same bound for readings at instants.
    The likelihood treats the bound as a variance, and is an approximation.

    Reference: L. Saydy and G. L. Blankenship, "A bound approach to asymptotic optimality in
    nonlinear filtering of diffusion processes", Systems Research Center, University of Maryland.
    This is their filter F1.

    Args:
        model: A model with one state, one output and additive noise.
        drift_slope: The drift's least and greatest slope, in any form that `mse_bounds` takes.
        sensor_slope: The same for the sensor.
        over: A range of the state, over which slopes that are not given are found.
    """

    _needs: ClassVar[tuple[str, ...]] = ("drift", "sensor")

    def gain(self, c: Coefficients, variance: Scalar) -> Scalar:
        return c.sensor_low * variance * reciprocal(c.sensor_noise)

    def weight(self, c: Coefficients, variance: Scalar, exposure: Scalar) -> Scalar:
        spread = c.sensor_low**2 * variance + c.sensor_noise / exposure
        weight = c.sensor_low * variance * reciprocal(spread)
        # Past this, the overshoot where the sensor is steepest would be the worst case.
        middle = (c.sensor_low + c.sensor_high) / 2
        capped = weight * middle > 1
        return jnp.where(capped, 1 / jnp.where(capped, middle, 1), weight)


class ConstantGainFilter(GainFilter):
    r"""The filter of one state with the gain to which the best one tends as the noise falls:

    $$dm = f(m)\,dt \pm \sqrt{Q / R}\,(dy - h(m)\,dt),$$

    with the sign of the sensor's slope. Use it on `Increments` from a precise sensor. With slopes,
    the estimate's `cov` is a bound on its mean square error. Without them, it is the error variance
    of the model's tangent at the estimate.

    Reference: L. Saydy and G. L. Blankenship, "A bound approach to asymptotic optimality in
    nonlinear filtering of diffusion processes", Systems Research Center, University of Maryland.
    This is their filter F2, and the bound is their equation (43).

    Args:
        model: A model with one state, one output and additive noise.
        drift_slope: The drift's least and greatest slope, in any form that `mse_bounds` takes.
        sensor_slope: The same for the sensor.
        over: A range of the state, over which slopes that are not given are found.
    """

    def validate(self, data: Record) -> None:
        if isinstance(data, Samples):
            raise DataError(
                f"{type(self).__name__} takes Increments: its gain is a rate, which means nothing "
                "for readings at instants. BoundOptimalFilter takes Samples."
            )
        super().validate(data)

    def gain(self, c: Coefficients, variance: Scalar) -> Scalar:
        return safe_root(c.state_noise * reciprocal(c.sensor_noise))

    def weight(self, c: Coefficients, variance: Scalar, exposure: Scalar) -> Scalar:
        # The error decays as it would in continuous time, so a long increment cannot overshoot.
        weight = self.gain(c, variance) * exposure
        decay = weight * (c.sensor_low + c.sensor_high) / 2
        small = decay < 1e-6
        safe = jnp.where(small, 1, decay)
        return weight * jnp.where(small, 1 - decay / 2, -jnp.expm1(-safe) / safe)


class LinearGainFilter(ConstantGainFilter):
    r"""`ConstantGainFilter` without the drift, and so a plain low-pass filter:

    $$dm = \pm \sqrt{Q / R}\,(dy - h(m)\,dt).$$

    Use it on `Increments` from a sensor so precise that the drift does not matter. The estimate's
    `cov` is its error if there were no drift, which is the leading term as the noise falls.
    `error_bound` gives a bound that allows for the drift.

    Reference: L. Saydy and G. L. Blankenship, "A bound approach to asymptotic optimality in
    nonlinear filtering of diffusion processes", Systems Research Center, University of Maryland.
    This is their filter F3, and the bound is their equation (44).

    Args:
        model: A model with one state, one output and additive noise.
        drift_slope: Not needed. It is checked if it is given.
        sensor_slope: The sensor's least and greatest slope, in any form that `mse_bounds` takes.
        over: A range of the state, over which slopes that are not given are found.
    """

    def vector_field(self, t: Time, belief: Gaussian, u: Input) -> Gaussian:
        growth = self.coefficients(t, belief, u).state_noise
        return gaussian_like(jnp.zeros_like(belief.mean), growth.reshape(1, 1))
