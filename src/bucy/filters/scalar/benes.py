"""The exact filter of Beneš (1981)."""

import numbers
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ... import limits
from ...common.arrays import float_dtype, is_traced, replace_fields, safe_root
from ...common.compilation import model_jit
from ...common.status import Status
from ...common.types import Input, Time
from ...driver.observation import Observation
from ...driver.step import Step
from ...errors import LimitError, ModelError, OptionError
from ...models.gaussian import Gaussian, gaussian_like
from ...models.model import Model, UnnamedInputs, square
from ...models.structure import is_linear, is_steady, require_additive
from ...moments.conditioning import condition
from ...moments.rule import Linearization, tangent_at
from ..base import AbstractFilter
from .benes_drift import BenesDrift, Form, Weighed, mix, standard_nodes

_CONDITION = (
    "BenesFilter needs a diffusion σ above zero, and a drift f for which σ² f' + f² is a quadratic "
    "in x, such as σ² k tanh(k x). "
)


class _Belief(NamedTuple):
    linear: Gaussian
    """The Kalman filter's for the drift's line: the state and, unless it is known, the start,
    standardised by the prior."""
    law: Weighed
    """The true law of the state, which follows from that."""


class BenesFilter(AbstractFilter):
    r"""The exact filter for one state whose drift $f$ meets Beneš's condition,

    $$\sigma^2 f' + f^2 = a x^2 + b x + c.$$

    From a known start the posterior density is proportional to

    $$\exp\left(\frac{1}{\sigma^2} \int^x f - \frac{(x - \mu)^2}{2 \theta}\right),$$

    where $\mu$ and $\theta$ follow from a Kalman filter. The estimate has them as `mu` and `theta`.
    Use it to test other filters on a nonlinear model whose answer is known.

    The moments and the likelihood are explicit for $f = \sigma^2 k \tanh k (x - x_1)$ from a
    known start. Any other such drift, or a prior of some width, adds a quadrature, and a run fails
    if that is not resolved.

    Reference: V. E. Beneš, "Exact finite-dimensional filters for certain diffusions with nonlinear
    drift", *Stochastics* 5(1-2), 65-92, 1981.

    Args:
        model: A model with one state, a linear sensor, additive noise, and a drift and a diffusion
            that depend on neither the time nor the inputs.
        nodes: Points of each quadrature: an odd number.
    """

    model: Model
    nodes: int = eqx.field(default=65, static=True)
    _form: Form = eqx.field(default="general", static=True, init=False, repr=False)
    _known_start: bool = eqx.field(default=False, static=True, init=False, repr=False)
    _takes_empty_steps = True

    def __post_init__(self) -> None:
        self._form, self._known_start = _classify(self.model)

    def __check_init__(self) -> None:
        if not (isinstance(self.nodes, numbers.Integral) and self.nodes >= 17 and self.nodes % 2):
            raise OptionError(f"nodes must be an odd number of at least 17, not {self.nodes!r}.")
        if self.nodes**2 > limits.MAX_GRID_POINTS:
            raise LimitError(
                f"nodes² is {self.nodes**2:,}, and the limit is {limits.MAX_GRID_POINTS:,}."
            )

    def replace(self, **settings: PyTree) -> Self:
        """A copy with some of the constructor's arguments replaced."""
        copy = super().replace(**settings)
        if "model" not in settings:
            return copy
        form, known_start = _classify(copy.model)
        return replace_fields(copy, _form=form, _known_start=known_start)

    def initial(self, t: Time, u: Input) -> _Belief:
        prior = self.model.initial_law()
        if self._known_start:
            return self._tilted(prior)
        loading = jnp.stack([safe_root(prior.cov[0, 0]), jnp.ones_like(t)])
        mean = jnp.concatenate([prior.mean, jnp.zeros_like(prior.mean)])
        return self._tilted(gaussian_like(mean, jnp.outer(loading, loading)))

    def vector_field(self, t: Time, belief: _Belief, u: Input) -> _Belief:
        still = jax.tree.map(jnp.zeros_like, belief.law)
        return _Belief(self._linear_field(t, belief.linear, u), still)

    def propagate(self, belief: _Belief, step: Step) -> tuple[_Belief, Array]:
        linear, error = step.solve(self._linear_field, belief.linear)
        return self._tilted(linear), error

    def update(
        self, t: Time, belief: _Belief, u: Input, observation: Observation
    ) -> tuple[_Belief, Array]:
        before, drift = belief.linear, self._drift()
        x = before.mean[:1]
        value, slope = tangent_at(lambda x: self.model.sensor_at(t, x, u), x)
        sensor = Linearization(value, jnp.pad(slope, ((0, 0), (0, before.mean.size - 1))))
        noise = square(self.model.noise_at(t, x, u)) / observation.exposure
        after, log_density, _ = condition(before, sensor, noise, observation.y, observation.seen)
        posterior = self._tilted(after)
        gain = posterior.law.log_mass - belief.law.log_mass + drift.rezero(x[0], after.mean[0])
        if not self._known_start:
            gain -= drift.rezero(self._start(before.mean[1]), self._start(after.mean[1]))
        return posterior, log_density + gain

    def summarize(self, belief: _Belief) -> dict[str, Array]:
        linear, law = belief
        summary = {"mean": law.mean[None], "cov": law.variance[None, None]}
        if self._known_start:
            drift, mean, variance = self._drift(), linear.mean[0], linear.cov[0, 0]
            value, slope = drift.line()
            theta = variance / (1 + slope * variance / drift.noise)
            shift = theta * (value + slope * (mean - drift.centre)) / drift.noise
            # With no diffusion, which only a linear drift may have, the state is known.
            summary["mu"] = jnp.where(variance > 0, mean - shift, mean)
            summary["theta"] = jnp.where(variance > 0, theta, 0)
        return summary

    def check(self, belief: _Belief) -> Int[Array, ""]:
        status = jnp.where(belief.law.doubt > 1, Status.DEGENERATE, Status.OK)
        if self._form != "linear":
            # Parameters may have changed since the filter was made.
            outside = _outside(self.model, self._form) | self._drift().misfits(belief.law.mean)
            status = jnp.where(outside, Status.IMPOSSIBLE, status)
        return status.astype(jnp.int32)

    def advice(self, status: Status) -> str:
        usual = super().advice(status)
        return {
            Status.DEGENERATE: "The quadrature does not resolve the density. Raise nodes.",
            Status.IMPOSSIBLE: f"{_CONDITION}If new parameters changed its kind, make the filter "
            f"again. Otherwise: {usual}",
        }.get(status, usual)

    def _drift(self) -> BenesDrift:
        return _drift_of(self.model, self._form)

    def _linear_field(self, t: Time, linear: Gaussian, u: Input) -> Gaussian:
        drift = self._drift()
        value, slope = drift.line()
        first = np.eye(linear.mean.size, dtype=linear.mean.dtype)[0]
        stretch = slope * first[:, None] * linear.cov
        return gaussian_like(
            first * (value + slope * (linear.mean[0] - drift.centre)),
            stretch + stretch.T + drift.noise * np.diag(first),
        )

    def _start(self, standardised: Array) -> Array:
        prior = self.model.initial_law()
        return prior.mean[0] + safe_root(prior.cov[0, 0]) * standardised

    def _tilted(self, linear: Gaussian) -> _Belief:
        drift, mean, cov = self._drift(), linear.mean, linear.cov
        if self._known_start or self._form == "linear":
            law = drift.tilt(mean[:1], cov[0, 0], self.nodes)
            return _Belief(linear, jax.tree.map(lambda leaf: leaf[0], law))
        spread, nodes = safe_root(cov[1, 1]), standard_nodes(self.nodes, mean.dtype)
        loading = cov[0, 1] / jnp.where(spread > 0, spread, 1)
        rest = jnp.maximum(cov[0, 0] - loading**2, 0)
        given_start = drift.tilt(mean[0] + loading * nodes, rest, self.nodes)
        heights = drift.height(self._start(mean[1] + spread * nodes))
        return _Belief(linear, mix(given_start._replace(log_mass=given_start.log_mass - heights)))


def _classify(model: Model) -> tuple[Form, bool]:
    """The drift's form, and whether the start is known. Traced numbers allow no short cut."""
    n_inputs = len(getattr(model, "inputs", None) or ())
    try:
        require_additive(model, n_inputs, "BenesFilter")
    except UnnamedInputs:
        raise ModelError("BenesFilter needs the model to name its inputs.") from None
    x = model.initial_law().mean
    if x.size != 1:
        raise ModelError(f"BenesFilter needs a model with one state, but this one has {x.size}.")
    if not is_linear("sensor", model, n_inputs):
        raise ModelError("BenesFilter needs a sensor that is linear in the state.")
    if not is_steady(lambda t, u: (model.drift_at(t, x, u), model.diffusion_at(t, x, u)), n_inputs):
        raise ModelError(
            "BenesFilter needs a drift and a diffusion that depend on neither time nor inputs."
        )
    prior = model.prior
    known = (
        isinstance(prior, Gaussian) and not is_traced(prior.cov) and not np.any(prior.cov.tolist())
    )
    if is_linear("drift", model, n_inputs):
        return "linear", known
    with jax.ensure_compile_time_eval():
        outside = _outside(model, "tanh")
        if not is_traced(outside) and not outside:
            return "tanh", known
        outside = _outside(model, "general")
        if not is_traced(outside) and outside:
            raise ModelError(f"{_CONDITION}This model's is not.")
    return "general", known


def _drift_of(model: Model, form: Form) -> BenesDrift:
    zero = jnp.zeros((), float_dtype())
    return BenesDrift.of(model, zero, jnp.zeros(len(model.inputs or ()), zero.dtype), form)


@model_jit
def _outside(model: Model, form: Form) -> Bool[Array, ""]:
    """Whether the drift fails the condition."""
    drift = _drift_of(jax.lax.stop_gradient(model), form)
    probes = drift.probes(jnp.sqrt(model.initial_law().cov[0, 0]))
    sound = (drift.noise > 0) & jnp.isfinite(sum(drift.quadratic()))
    return jax.vmap(drift.misfits)(probes).any() | ~sound
