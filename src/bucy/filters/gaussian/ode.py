"""What a Gaussian filter comes to when there is no state noise and the start is known."""

from typing import Protocol, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...common.arrays import float_dtype, replace_fields
from ...common.types import Input, Scalar, Time
from ...driver.beliefs import PointMass
from ...driver.observation import Observation, is_normal, readings_of, with_deviations
from ...engine.tracing.zeros import is_always_zero
from ...models.gaussian import Gaussian
from ...models.model import Model
from ...moments.conditioning import NoiseCov, score_known
from ...moments.linear_form import LinearDynamics
from ...moments.rule import Linearization, TangentRule
from ...solvers.automatic import Automatic
from ...solvers.rosenbrock import MOST_UNKNOWNS, Rosenbrock
from ..base import AbstractFilter, with_settings_of
from . import linear
from .integral import ODEIntegralFilter


class Linearizing(Protocol):
    def initial(self, t: Time, u: Input) -> Gaussian: ...
    def linear_drift(self, t: Time, belief: Gaussian, u: Input) -> Linearization: ...
    def linear_reading(
        self, t: Time, belief: Gaussian, u: Input, exposure: Scalar
    ) -> tuple[Linearization, NoiseCov]: ...
    def dosed(self, t: Time, belief: Gaussian, u: Input, amounts: Array) -> Gaussian: ...
    def summarize(self, belief: Gaussian) -> dict[str, Array]: ...
    def check(self, belief: Gaussian) -> Int[Array, ""]: ...


class ODEFilter(AbstractFilter):
    r"""The mean alone: $\dot m = f(t, m, u)$, and a reading has the law $N(h(t, m, u), R)$.

    The covariance of a Gaussian filter stays zero for such a model, and so does its gain. The
    driver puts this filter in its place.
    """

    model: Model
    source: Linearizing
    """The filter that it stands for, less the model."""
    is_plain: bool = eqx.field(static=True, default=True)
    """Whether that filter's expectations at a point are the values of the model's functions."""
    takes_any_reading = True
    is_exact: bool = eqx.field(static=True, default=False)
    """Whether the model is linear, so that the exact transition is tried before the solver."""

    @classmethod
    def of(cls, source: AbstractFilter, n_inputs: int, is_plain: bool) -> Self | None:
        """None unless the diffusion and the prior's variance are zero, where they are functions.

        A parameter that is not traced is taken at its value.
        """
        model = cast(Model, source.model)
        n = model.state_size
        point = [jax.ShapeDtypeStruct(shape, float_dtype()) for shape in ((), (n,), (n_inputs,))]
        if callable(model.diffusion) and not is_always_zero(model.diffusion_at, *point):
            return None
        # A steady state has no variance if the diffusion is zero.
        may_vary = callable(model.prior) and not model.starts_at_rest
        if may_vary and not is_always_zero(lambda: model.initial_law().cov):
            return None
        is_free = isinstance(source.solver, Automatic) and source.dt is None
        is_implicit = is_free and n <= MOST_UNKNOWNS and _has_jacobian(model, point)
        return with_settings_of(
            cls,
            source,
            solver=Rosenbrock() if is_implicit else source.solver,
            source=replace_fields(source, model=None),
            is_plain=is_plain,
            is_exact=linear.is_linear_ode(source, n_inputs),
        )

    @property
    def _source(self) -> Linearizing:
        return replace_fields(self.source, model=self.model)

    def linear_dynamics(self, n_inputs: int) -> LinearDynamics | None:
        return linear.of_point(self, n_inputs) if self.is_exact else None

    def with_integral(self, n_inputs: int) -> ODEIntegralFilter:
        return ODEIntegralFilter.of(self, n_inputs)

    def initial(self, t: Time, u: Input) -> PointMass:
        return PointMass(self._source.initial(t, u).mean)

    def mean_of(self, belief: PointMass) -> Float[Array, " n"]:
        return belief.mean

    def vector_field(self, t: Time, belief: PointMass, u: Input) -> PointMass:
        if self.is_plain:
            return PointMass(self.model.drift_at(t, belief.mean, u))
        return PointMass(self._source.linear_drift(t, belief.as_gaussian(), u).value)

    def observed_field(
        self, t: Time, belief: PointMass, u: Input, observation: Observation
    ) -> PointMass:
        return self.vector_field(t, belief, u)

    def linear_reading(
        self, t: Time, belief: PointMass, u: Input, exposure: Scalar
    ) -> tuple[Linearization, NoiseCov]:
        """The sensor's value and noise. Its slope plays no part, and is given as zero."""
        if self.is_plain:
            value = self.model.sensor_at(t, belief.mean, u)
            factor = lambda x: self.model.noise_at(t, x, u)
            noise = TangentRule().expect_square(factor, belief.mean, belief.cov) * (1 / exposure)
        else:
            (value, _), noise = self._source.linear_reading(t, belief.as_gaussian(), u, exposure)
        return Linearization(value, jnp.zeros((value.size, belief.mean.size), value.dtype)), noise

    def absorb(
        self, t: Time, belief: PointMass, u: Input, observation: Observation
    ) -> tuple[PointMass, Scalar, Float[Array, " m"]]:
        (value, _), noise = self.linear_reading(t, belief, u, observation.exposure)
        if not is_normal(self.model, observation):
            readings = readings_of(self.model, noise, observation)
            return belief, readings.log_probability(value), readings.root_deviances(value)
        noise = with_deviations(noise, observation)
        return belief, *score_known(value, noise, observation.y, observation.seen)

    def update(
        self, t: Time, belief: PointMass, u: Input, observation: Observation
    ) -> tuple[PointMass, Scalar]:
        return self.absorb(t, belief, u, observation)[:2]

    def dosed(self, t: Time, belief: PointMass, u: Input, amounts: Array) -> PointMass:
        return PointMass(self._source.dosed(t, belief.as_gaussian(), u, amounts).mean)

    def summarize(self, belief: PointMass) -> dict[str, Array]:
        return self._source.summarize(belief.as_gaussian())

    def check(self, belief: PointMass) -> Int[Array, ""]:
        return self._source.check(belief.as_gaussian())


def _has_jacobian(model: Model, point: list[jax.ShapeDtypeStruct]) -> bool:
    """A filter of sigma points takes a drift with no forward derivative, such as a callback."""

    def slope(t: Time, x: Array, u: Input) -> Array:
        return jax.jvp(lambda t, x: model.drift_at(t, x, u), (t, x), (t, x))[1]

    try:
        return "custom_lin" not in {e.primitive.name for e in jax.make_jaxpr(slope)(*point).eqns}
    except (TypeError, ValueError, NotImplementedError):
        return False
