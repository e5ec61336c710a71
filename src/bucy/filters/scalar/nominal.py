"""The "KF" of Saydy and Blankenship, which ignores a weak nonlinearity."""

import equinox as eqx

from ...common.arrays import Boxed
from ...common.types import Input, Scalar, Time
from ...models.gaussian import Gaussian
from ...models.structure import require_scalar
from ...moments.rule import Linearization, Rule, TangentRule
from ..gaussian.kalman import GaussianFilter
from .sector_bounds import Slope, number, number_at, scalar_function, slope_of


def as_nominal_slope(given: Slope | Boxed | None) -> Boxed | None:
    if given is None or isinstance(given, Boxed):
        return given
    return Boxed(given if callable(given) else number(given, "A nominal slope"))


class NominalKalmanFilter(GaussianFilter):
    r"""The Kalman filter of a weakly nonlinear model's linear part, run on the model's own data.

    About the state $x_0$, with the slopes $a$ and $c$, it takes the drift and the sensor to be

    $$f(x_0) + a\,(x - x_0), \qquad h(x_0) + c\,(x - x_0).$$

    Use it to see what ignoring a weak nonlinearity costs. The estimate's `cov` is the variance of
    that linear model, which is no bound on the error.

    Reference: L. Saydy and G. L. Blankenship, "A bound approach to asymptotic optimality in
    nonlinear filtering of diffusion processes", Systems Research Center, University of Maryland.
    This is their filter KF.

    Args:
        model: A model with one state, one output and additive noise.
        drift_slope: A number, or a function of `t` or of `(t, p)`. The default is the drift's own
            slope at `about`.
        sensor_slope: The same for the sensor.
        about: The state at which the linear part is exact.
    """

    drift_slope: Boxed | None = eqx.field(default=None, converter=as_nominal_slope)
    sensor_slope: Boxed | None = eqx.field(default=None, converter=as_nominal_slope)
    about: Scalar = eqx.field(default=0.0, converter=lambda x: number(x, "about"))

    @property
    def rule(self) -> Rule:
        return TangentRule()

    def _admit(self, t: Time, u: Input) -> None:
        require_scalar(self.model, u.size, type(self).__name__)

    def linear_part(self, role: str, t: Time, x: Scalar, u: Input) -> tuple[Scalar, Scalar]:
        """The value at `x` and the slope of the linear part of the "drift" or the "sensor"."""
        given, about = getattr(self, f"{role}_slope"), self.about.astype(x.dtype)
        if given is None:
            slope = slope_of(role, self.model, t, u)(about)
        else:
            slope = number_at(given.open(), f"{role}_slope", t, self.model)
        return scalar_function(role, self.model, t, u)(about) + slope * (x - about), slope

    def linear_drift(self, t: Time, belief: Gaussian, u: Input) -> Linearization:
        value, slope = self.linear_part("drift", t, belief.mean[0], u)
        return Linearization(value[None], slope[None, None])

    def linear_sensor(self, t: Time, belief: Gaussian, u: Input) -> tuple[Linearization, None]:
        value, slope = self.linear_part("sensor", t, belief.mean[0], u)
        return Linearization(value[None], slope[None, None]), None
