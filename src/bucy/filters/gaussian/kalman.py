"""The Gaussian filters: one set of equations, and a rule for the expectations in it."""

import abc
import contextlib
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...common.arrays import float_dtype
from ...common.status import Status
from ...common.types import Input, Time
from ...data.records import Record
from ...driver.estimate import Estimate
from ...driver.observation import Observation, is_normal, with_deviations
from ...engine.tracing.polynomials.degree import NotPolynomial, degree, degree_at_most
from ...errors import ModelError
from ...models.gaussian import Gaussian, gaussian_like
from ...models.model import Model, UnnamedInputs, as_matrix
from ...moments.conditioning import NoiseCov, condition, solve_seen
from ...moments.linear_form import LinearDynamics
from ...moments.polynomial import PolynomialRule
from ...moments.rule import Linearization, Rule, TangentRule
from ...moments.sigma_points import CubatureRule, UnscentedRule
from ..base import AbstractFilter
from . import linear
from .integral import IntegralFilter
from .ode import ODEFilter
from .parallel.run import check_parallel, run_in_parallel
from .readings import matched

_LINEAR_EQUATIONS = "vector_field propagate update absorb dosed check"
_PLAIN_RULES = (TangentRule, PolynomialRule, CubatureRule, UnscentedRule)


class GaussianFilter(AbstractFilter):
    r"""A filter whose belief is a `Gaussian`. A subclass names the rule for its expectations.

    For $dx = f\,dt + G\,dW$, the mean $m$ and the covariance $P$ follow

    $$
    \dot m = E[f], \qquad \dot P = A P + P A^\top + E[G G^\top], \qquad A = E[\partial_x f],
    $$

    with the expectations taken over $N(m, P)$. A sample $y = h(x) + v$, whose noise has the
    covariance $R$, changes them by

    $$
    S = \operatorname{Cov}[h] + E[R], \qquad K = \operatorname{Cov}[x, h]\, S^{-1}, \qquad
    m \gets m + K (y - E[h]), \qquad P \gets P - K S K^\top,
    $$

    and adds $\log N(y; E[h], S)$ to the log-likelihood. For a reading that is censored, or is not
    normal, $m$ and $P$ become the mean and the covariance of $N(m, P)$ times its likelihood.

    S. Särkkä and A. Solin, "Applied Stochastic Differential Equations", Cambridge University Press
    (2019), chapters 9 and 10.
    """

    model: Model
    takes_any_reading = True

    def __check_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise ModelError(
                f"{type(self).__name__} takes a bucy.Model, not a {type(self.model).__name__}."
            )
        # Only the data tell how many inputs there are, if the model does not name them.
        with contextlib.suppress(UnnamedInputs):
            u = jax.ShapeDtypeStruct((len(self.model.inputs or ()),), float_dtype())
            jax.eval_shape(lambda u: self._admit(jnp.zeros(()), u), u)

    @property
    @abc.abstractmethod
    def rule(self) -> Rule:
        """How expectations are taken."""

    def _admit(self, t: Time, u: Input) -> None:
        """Raise if the model is outside the method."""

    def linear_drift(self, t: Time, belief: Gaussian, u: Input) -> Linearization:
        drift = lambda x: self.model.drift_at(t, x, u)
        return self.rule.linearize_rate(drift, belief.mean, belief.cov)

    def state_noise(self, t: Time, belief: Gaussian, u: Input) -> Float[Array, "n ..."]:
        """The expected square of the diffusion: a diagonal or a matrix."""
        diffusion = lambda x: self.model.diffusion_at(t, x, u)
        return self.rule.expect_square(diffusion, belief.mean, belief.cov)

    def linear_sensor(
        self, t: Time, belief: Gaussian, u: Input
    ) -> tuple[Linearization, Float[Array, "m m"] | None]:
        """The sensor's affine fit, and the covariance of what that leaves out."""
        arguments = (lambda x: self.model.sensor_at(t, x, u), belief.mean, belief.cov)
        return self.rule.linearize(*arguments), self.rule.residual(*arguments)

    def sensor_rate(self, t: Time, belief: Gaussian, u: Input) -> Linearization:
        """The sensor's affine fit, for integration in time."""
        if not self.inherits("linear_sensor"):
            return self.linear_sensor(t, belief, u)[0]
        sensor = lambda x: self.model.sensor_at(t, x, u)
        return self.rule.linearize_rate(sensor, belief.mean, belief.cov)

    def sensor_noise(self, t: Time, belief: Gaussian, u: Input) -> NoiseCov:
        noise = lambda x: self.model.noise_at(t, x, u)
        return self.rule.expect_square(noise, belief.mean, belief.cov)

    def initial(self, t: Time, u: Input) -> Gaussian:
        if self.model.inputs is None and u.size:
            jax.eval_shape(lambda t, u: self._admit(t, u), t, u)
        return self.model.initial_law(t, u)

    @property
    def uses_slope_at_mean(self) -> bool:
        return type(self.rule) is TangentRule

    def mean_of(self, belief: Gaussian) -> Float[Array, " n"] | None:
        n = self.model.state_size
        return belief.mean if type(belief) is Gaussian and belief.mean.shape == (n,) else None

    def fastest_decay(self, t: Time, belief: Gaussian, u: Input) -> Float[Array, ""]:
        return jnp.max(-jnp.diagonal(self.linear_drift(t, belief, u).slope))

    def as_ode_filter(self, n_inputs: int) -> ODEFilter | None:
        equations = "initial state_noise vector_field propagate update absorb observed_field"
        if not self.inherits(*equations.split(), "magnitude", "dosed"):
            return None
        is_plain = type(self.rule) in _PLAIN_RULES
        is_plain &= self.inherits("linear_drift", "linear_sensor", "sensor_noise")
        return ODEFilter.of(self, n_inputs, is_plain)

    def linear_dynamics(self, n_inputs: int) -> LinearDynamics | None:
        motion = "initial linear_drift state_noise vector_field propagate magnitude"
        reading = "linear_sensor sensor_rate sensor_noise linear_reading update absorb dosed"
        is_plain = type(self.rule) in _PLAIN_RULES and self.inherits(*f"{motion} {reading}".split())
        is_exact = is_plain and linear.may_be_exact(self, self.model, n_inputs)
        return linear.of_law(self.model, n_inputs) if is_exact else None

    def with_integral(self, n_inputs: int) -> IntegralFilter | None:
        is_plain = self.inherits("vector_field", "propagate", "update", "absorb", "linear_reading")
        serves = is_plain and self.inherits("dosed") and IntegralFilter.can_follow(self)
        return IntegralFilter.of(self, n_inputs) if serves else None

    def inherits(self, *methods: str) -> bool:
        """Whether no subclass has changed these methods."""
        return all(getattr(type(self), name) is getattr(GaussianFilter, name) for name in methods)

    def vector_field(self, t: Time, belief: Gaussian, u: Input) -> Gaussian:
        drift = self.linear_drift(t, belief, u)
        flow = drift.slope @ belief.cov
        return gaussian_like(drift.value, flow + flow.T + as_matrix(self.state_noise(t, belief, u)))

    def update(
        self, t: Time, belief: Gaussian, u: Input, observation: Observation
    ) -> tuple[Gaussian, Float[Array, ""]]:
        return self.absorb(t, belief, u, observation)[:2]

    def absorb(
        self, t: Time, belief: Gaussian, u: Input, observation: Observation
    ) -> tuple[Gaussian, Float[Array, ""], Float[Array, " m"]]:
        """The update, and the standardised innovations too."""
        if not is_normal(self.model, observation):
            return matched(self, t, belief, u, observation)[1][:3]
        sensor, noise = self.linear_reading(t, belief, u, observation.exposure)
        noise = with_deviations(noise, observation)
        return condition(belief, sensor, noise, observation.y, observation.seen)

    def linear_reading(
        self, t: Time, belief: Gaussian, u: Input, exposure: Float[Array, ""]
    ) -> tuple[Linearization, NoiseCov]:
        """The linear sensor that an update assumes, and all the noise about it."""
        sensor, residual = self.linear_sensor(t, belief, u)
        noise = self.sensor_noise(t, belief, u) * (1 / exposure)
        return sensor, noise if residual is None else as_matrix(noise) + residual

    def observed_field(
        self, t: Time, belief: Gaussian, u: Input, observation: Observation
    ) -> Gaussian:
        sensor, _ = self.linear_sensor(t, belief, u)
        cross = sensor.slope @ belief.cov
        gain = solve_seen(self.sensor_noise(t, belief, u), observation.seen, cross).T
        free = self.vector_field(t, belief, u)
        return gaussian_like(
            free.mean + gain @ (observation.y - sensor.value), free.cov - gain @ cross
        )


class ExtendedFilter(GaussianFilter):
    r"""The extended Kalman filter: each function is replaced by its tangent at the mean.

    Use it when the spread is small against the model's curvature, when the states are many, or
    when the model is not defined away from the mean. With $A = \partial_x f$ and
    $H = \partial_x h$ at $m$,

    $$
    \dot m = f(m), \qquad \dot P = A P + P A^\top + G(m) G(m)^\top,
    $$

    and a sample gives $S = H P H^\top + R$, $K = P H^\top S^{-1}$, $m \gets m + K (y - h(m))$ and
    $P \gets P - K S K^\top$.

    A. H. Jazwinski, "Stochastic Processes and Filtering Theory", Academic Press (1970), chapter 8.
    """

    @property
    def rule(self) -> Rule:
        return TangentRule()


class KalmanFilter(GaussianFilter):
    r"""The exact filter for a linear model. On `Increments` it is the Kalman-Bucy filter.

    It refuses any other model. For the drift $A x + b$ and the sensor $H x + c$,

    $$
    \dot m = A m + b, \qquad \dot P = A P + P A^\top + G G^\top,
    $$

    and a sample gives $S = H P H^\top + R$, $K = P H^\top S^{-1}$, $m \gets m + K (y - H m - c)$
    and $P \gets P - K S K^\top$.

    R. E. Kalman and R. S. Bucy, "New results in linear filtering and prediction theory", Journal of
    Basic Engineering 83 (1961), 95-108.

    Args:
        parallel: Whether to filter and smooth by an associative scan, so that one long record can
            fill a GPU. The results are the same. On a CPU it is slower.
    """

    parallel: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        check_parallel(self, self.parallel, self.inherits(*_LINEAR_EQUATIONS.split()))

    def run_at_once(
        self, data: Record, belief: Gaussian | None = None, smooths: bool = False
    ) -> tuple[Estimate, Gaussian] | None:
        return run_in_parallel(self, data, belief, smooths) if self.parallel else None

    def as_ode_filter(self, n_inputs: int) -> ODEFilter | None:
        return None if self.parallel else super().as_ode_filter(n_inputs)

    def advice(self, status: Status) -> str:
        is_ours = self.parallel and status == Status.IMPRECISE
        return (
            "Use parallel=False, which loses fewer digits." if is_ours else super().advice(status)
        )

    @property
    def rule(self) -> Rule:
        return TangentRule()

    def _admit(self, t: Time, u: Input) -> None:
        x = self.model.initial_law().mean
        for role, function in _roles(self.model, t, u):
            is_factor = role in ("diffusion", "noise")
            if not degree_at_most(0 if is_factor else 1, function, x):
                fault = "depends on the state" if is_factor else "is not linear in the state"
                raise ModelError(
                    f"KalmanFilter is for linear models, and this one's {role} {fault}. Use "
                    "PolynomialFilter for a polynomial model, or ExtendedFilter for any other."
                )


class PolynomialFilter(GaussianFilter):
    r"""Gaussian moment closure with exact expectations, for polynomials of any degree.

    Use it for mass-action kinetics. The degree is found from the traced functions, and a noise
    factor may be the square root of a polynomial. The equations are those of `GaussianFilter`. At
    degree two, where this is Basin's bilinear filter, they are

    $$
    \dot m_i = f_i(m) + \tfrac12 \operatorname{tr}(P\, \partial_x^2 f_i), \qquad
    \dot P = A P + P A^\top + E[G G^\top], \qquad A = \partial_x f(m).
    $$

    M. V. Basin and M. A. Alcorta García, "Optimal filtering for bilinear system states and its
    application to terpolymerization process identification", 2003.
    """

    @property
    def rule(self) -> Rule:
        return PolynomialRule()

    def _admit(self, t: Time, u: Input) -> None:
        prior = self.model.initial_law()
        for role, function in _roles(self.model, t, u):
            try:
                if role in ("drift", "sensor"):
                    degree(function, prior.mean)
                else:
                    self.rule.expect_square(function, prior.mean, prior.cov)
            except NotPolynomial as cause:
                raise ModelError(
                    f"{type(self).__name__} needs polynomials in the state, but the {role} uses "
                    f"{cause.operation}. CubatureFilter or ExtendedFilter will serve."
                ) from None


class CubatureFilter(GaussianFilter):
    r"""The cubature Kalman filter: expectations from 2n points, exact to degree three.

    Use it for any smooth model that is defined at those points. The equations are those of
    `GaussianFilter`. With $L L^\top = P$ and the columns $L_i$ of $L$,

    $$
    E[g] \approx \frac{1}{2n} \sum_{i=1}^n \left(g(m + \sqrt n L_i) + g(m - \sqrt n L_i)\right).
    $$

    I. Arasaratnam, S. Haykin and T. R. Hurd, "Cubature Kalman filtering for continuous-discrete
    systems: theory and simulations", IEEE Transactions on Signal Processing 58 (2010), 4977-4993.
    """

    @property
    def rule(self) -> Rule:
        return CubatureRule()


class UnscentedFilter(GaussianFilter):
    r"""The unscented Kalman filter: expectations from 2n + 1 points.

    Use it in place of `CubatureFilter` to bring the points closer to the mean. The equations are
    those of `GaussianFilter`. With $L L^\top = P$ and $c^2 = \alpha^2 (n + \kappa)$,

    $$
    E[g] \approx g(m)
    + \frac{1}{2c^2} \sum_{i=1}^n \left(g(m + c L_i) - 2 g(m) + g(m - c L_i)\right).
    $$

    S. Särkkä, "On unscented Kalman filtering for state estimation of continuous-time nonlinear
    systems", IEEE Transactions on Automatic Control 52 (2007), 1631-1641.

    Args:
        alpha: With `kappa`, it puts the points at `alpha * sqrt(n + kappa)` standard deviations.
        beta: The extra weight of the central point in a covariance. Two suits a Gaussian.
        kappa: See `alpha`.
    """

    alpha: float = eqx.field(static=True, default=1.0, kw_only=True)
    beta: float = eqx.field(static=True, default=2.0, kw_only=True)
    kappa: float = eqx.field(static=True, default=0.0, kw_only=True)

    def __check_init__(self) -> None:
        UnscentedRule(self.alpha, self.beta, self.kappa)

    @property
    def rule(self) -> Rule:
        return UnscentedRule(self.alpha, self.beta, self.kappa)

    def advice(self, status: Status) -> str:
        weights = " A negative weight of the central point can do this. CubatureFilter has none."
        return (super().advice(status) + weights * (status == Status.NOT_POSITIVE)).strip()


def _roles(model: Model, t: Time, u: Input) -> Iterator[tuple[str, Callable[[Array], Array]]]:
    yield "drift", lambda x: model.drift_at(t, x, u)
    yield "sensor", lambda x: model.sensor_at(t, x, u)
    yield "diffusion", lambda x: model.diffusion_at(t, x, u)
    yield "noise", lambda x: model.noise_at(t, x, u)
