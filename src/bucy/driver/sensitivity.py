"""Which of a filter's equations steer its steps when a derivative is taken."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from ..common.types import Input, Time, Vector
from ..data.timeline import Stop
from ..engine.loop.trace import Extend, PieceTracer
from ..engine.tracing.dependence import depends_on
from ..models.gaussian import Gaussian
from ..models.model import Model
from ..solvers.diffrax_step import error_order, is_implicit
from ..solvers.error_norm import Tolerance
from ..solvers.sensitivity_control import TrialStep, controlling_sensitivity
from .beliefs import has_zero_variance, pack, unpack
from .protocol import Filter, claims_empty_steps
from .step import Step, conform

_MOST_WHOLE = 4
"""States up to which a covariance's sensitivity is always carried."""
_STABLE = 0.8
"""An explicit step of that share of the fastest time constant is stable for a covariance."""


def sensitivity_control(
    flt: Filter,
    filter_at: Callable[[PyTree, Stop], Filter],
    step_at: Callable[[PyTree, PyTree, Stop], Step],
    tolerance: Tolerance,
) -> Callable[[PieceTracer], Extend | None]:
    """The loop's `for_derivatives`, given the filter and the step that it will try next.

    A large covariance would double the cost. Its modes are sums of the mean's, so unless time
    enters the equations, the mean's sensitivity stands in for it, with all of its modes excited.
    """

    def traced(piece: PieceTracer) -> Extend | None:
        found: list[bool] = []
        piece(lambda state, _, stop: found.append(_mean_suffices(flt, unpack(state.packed), stop)))
        (mean_only,) = found
        flat = lambda belief: belief.mean if mean_only else ravel_pytree(pack(belief))[0]

        def trial(state: PyTree, control: PyTree, stop: Stop) -> TrialStep:
            belief, step = unpack(state.packed), step_at(state, control, stop)
            flt = filter_at(control, stop)
            value, unstable = flat(belief), 0
            rate = None
            if not is_implicit(flt.solver):
                rate = flt.fastest_decay(step.start, belief, step.input(step.start))
            if rate is not None:
                # A variance of exactly zero escapes error control, but its adjoint would overflow.
                excess = jnp.maximum(rate * step.length / _STABLE, 0) ** round(
                    error_order(flt.solver)
                )
                unstable = jnp.where(has_zero_variance(belief), excess, 0)
            size = flat(flt.magnitude(belief))
            numbers = (jnp.asarray(x, value.dtype) for x in (size, *tolerance, unstable))
            return TrialStep(step.start, step.length, step.span, value, *numbers)

        def field(state: PyTree, control: PyTree, stop: Stop, t: Time, value: Vector) -> Vector:
            u, flt = stop.interval.input(t), filter_at(control, stop)
            if mean_only:
                return _mean_rate(flt, t, value, u)
            belief = unpack(ravel_pytree(state.packed)[1](value))
            return flat(conform(flt.vector_field(t, belief, u), belief, "vector field"))

        return controlling_sensitivity(flt.solver, trial, field, excite=mean_only)(piece)

    is_affordable = flt.takes_implicit_steps or is_implicit(flt.solver)
    # A filter with a `propagate` of its own may have no vector field.
    follows_its_field = claims_empty_steps(flt) is not None
    return traced if is_affordable and follows_its_field else lambda _: None


def _mean_suffices(flt: Filter, belief: PyTree, stop: Stop) -> bool:
    model = flt.model
    if not (isinstance(belief, Gaussian) and isinstance(model, Model)):
        return False
    (n, m), roles = model.sizes(stop.u.size), [model.drift_at, model.diffusion_at]
    if _carries_integral(flt):
        roles += [model.sensor_at, model.noise_at]
    if belief.mean.size <= _MOST_WHOLE or belief.mean.shape != (n + m * _carries_integral(flt),):
        return False
    each = lambda t: [role(t, belief.mean[:n], stop.u) for role in roles]
    return not depends_on(each, jax.ShapeDtypeStruct((), belief.mean.dtype))


def _mean_rate(flt: Filter, t: Time, mean: Vector, u: Input) -> Vector:
    model = cast(Model, flt.model)
    if not _carries_integral(flt):
        return model.drift_at(t, mean, u)
    x = mean[: model.sizes(u.size)[0]]
    return jnp.concatenate([model.drift_at(t, x, u), model.sensor_at(t, x, u)])


def _carries_integral(flt: Filter) -> bool:
    return getattr(flt, "carries_integral", False)
