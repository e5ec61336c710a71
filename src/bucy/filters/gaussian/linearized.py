"""The two filters with which Basin and Alcorta García (2003) compare their own."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...common.arrays import to_device
from ...common.types import Values
from ...errors import OptionError
from ...models.model import Model
from ...models.parameters import finite_array
from ...moments.polynomial import PolynomialRule
from ...moments.rule import Cov, Function, Linearization, Mean, Rule, tangent_at
from .kalman import GaussianFilter, PolynomialFilter


class _FixedTangentRule(Rule):
    """Replaces each function by its tangent at one point, whatever the mean."""

    point: Mean
    follows_mean = False

    def expect(self, function: Function, mean: Mean, cov: Cov) -> Array:
        return function(self.point)

    def linearize(self, function: Function, mean: Mean, cov: Cov) -> Linearization:
        value, slope = tangent_at(function, self.point)
        return Linearization(value + slope @ (mean - self.point), slope)

    def residual(self, function: Function, mean: Mean, cov: Cov) -> None:
        return None


class _MixedRule(_FixedTangentRule):
    def linearize(self, function: Function, mean: Mean, cov: Cov) -> Linearization:
        value = PolynomialRule().expect(function, mean, cov)
        return Linearization(value, tangent_at(function, self.point).slope)


def _point(point: Values | None) -> Float[Array, "..."] | None:
    return None if point is None else to_device(finite_array(point, "point"))


class _AboutPoint(GaussianFilter):
    point: Float[Array, "..."] | None = eqx.field(default=None, converter=_point)

    def __check_init__(self) -> None:
        if isinstance(self.model, Model):
            self._centre()

    def _centre(self) -> Mean:
        mean = jnp.zeros(self.model.state_size)
        if self.point is None:
            return mean
        if self.point.shape not in ((), mean.shape):
            raise OptionError(
                f"point has shape {self.point.shape}, but the state has shape {mean.shape}."
            )
        return jnp.broadcast_to(self.point, mean.shape).astype(mean.dtype)


class LinearizedFilter(_AboutPoint):
    r"""The Kalman filter of the model's tangent at a fixed point $x_0$.

    With the Jacobians $A$ and $H$ of the drift and the sensor at that point, it predicts by

    $$\dot m = f(x_0) + A\,(m - x_0), \qquad \dot P = A P + P A^\top + Q,$$

    and takes the sensor to be $h(x_0) + H\,(x - x_0)$. Use it for a system that stays near an
    operating point, or as a baseline for the nonlinear filters.

    Reference: M. V. Basin and M. A. Alcorta García, "Optimal filtering for bilinear system states
    and its application to terpolymerization process identification", 2003, equations (12) and (13).

    Args:
        model: Any smooth model. Noise that depends on the state is taken at the point.
        point: A state, or one number for every state. The default is the origin.
    """

    @property
    def rule(self) -> Rule:
        return _FixedTangentRule(self._centre())


class MixedFilter(_AboutPoint, PolynomialFilter):
    r"""The mean of `PolynomialFilter` with the covariance of `LinearizedFilter`:

    $$\dot m = \mathbb{E}[f], \qquad \dot P = A P + P A^\top + Q,$$

    where $A$ is the drift's Jacobian at a fixed point. The covariance and the gain do not depend on
    the observed values. Use it to reproduce the paper's comparison.

    Reference: M. V. Basin and M. A. Alcorta García, "Optimal filtering for bilinear system states
    and its application to terpolymerization process identification", 2003, equations (8) and (13).

    Args:
        model: A model whose drift and sensor are polynomials in the state.
        point: A state, or one number for every state. The default is the origin.
    """

    @property
    def rule(self) -> Rule:
        return _MixedRule(self._centre())
