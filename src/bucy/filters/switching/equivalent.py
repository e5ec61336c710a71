"""The Kalman filter of a model whose chain is replaced by a Gaussian process."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...common.arrays import float_dtype, is_traced, stack_trees
from ...common.compilation import model_jit
from ...common.status import Status
from ...common.types import Input, State, Time
from ...data.records import Record
from ...driver.beliefs import natural_magnitude
from ...driver.observation import Observation
from ...driver.step import Step
from ...errors import ModelError
from ...models.gaussian import Gaussian, gaussian_like
from ...models.model import Model, UnnamedInputs, as_matrix, square
from ...models.switching.model import SwitchingModel
from ...moments.rule import Linearization, tangent_at
from ..base import AbstractFilter
from ..gaussian.kalman import ExtendedFilter, KalmanFilter
from .bank import filters_by_mode, merge
from .mode_probabilities import all_alike

Role = Callable[[Model, Time, State, Input], Array]

_NEEDS = (
    "A Gaussian process can stand for the chain only if the mode adds an offset to the drift and "
    "the sensor, and does not multiply the state. IMMFilter takes any switching model."
)


class Joint(NamedTuple):
    law: Gaussian
    """Of the state, followed by the indicators of all modes but the first."""
    unconditional: Float[Array, " k"]
    """The modes' probabilities given no data, which set the strength of the noises."""


class EquivalentKalmanFilter(AbstractFilter):
    r"""The Kalman filter in which a Gaussian process takes the place of the Markov chain.

    The vector $s$ of the modes' indicators is appended to the state. With the generator $\Lambda$
    and the unconditional probabilities $\pi$, it follows

    $$ds = \Lambda^\top s\,dt + dM, \qquad \mathrm{Cov}[dM] / dt
    = \sum_{i \ne j} \pi_i \Lambda_{ij} (e_j - e_i)(e_j - e_i)^\top,$$

    which has the chain's mean and autocovariance. Use it for the best filter that is linear in the
    data. Its covariance is its true mean square error. The modes must be linear, and may differ
    only in their offsets, noises and priors.

    The estimate's `probabilities` are the linear estimates of the modes' indicators, clipped at
    zero and scaled to sum to one.

    Reference: P. J. Browne, "A comparison of algorithms to filter noisy observations of a linear
    differential system driven by Brownian motion and a simple Markov switching process",
    *Kybernetika* 30(3), 233-244, 1994. This is algorithm A3.

    Args:
        model: A `SwitchingModel`.
    """

    model: SwitchingModel
    _takes_empty_steps = True

    def __check_init__(self) -> None:
        filters_by_mode(self, KalmanFilter)
        with contextlib.suppress(UnnamedInputs):
            self._require_offsets(len(self.model.inputs or ()))

    def validate(self, data: Record) -> None:
        if self.model.inputs is None and data.inputs is not None:
            self._require_offsets(data.inputs.u.shape[-1])

    def initial(self, t: Time, u: Input) -> Joint:
        priors = stack_trees([flt.initial(t, u) for flt in filters_by_mode(self, KalmanFilter)])
        weights = self.model.initial_probabilities()
        added = len(weights) - 1
        means = jnp.concatenate([priors.mean, jnp.eye(added + 1, dtype=weights.dtype)[:, 1:]], 1)
        covs = jnp.pad(priors.cov, ((0, 0), (0, added), (0, added)))
        return Joint(merge(weights, gaussian_like(means, covs)), weights)

    def vector_field(self, t: Time, belief: Joint, u: Input) -> Joint:
        return self._rates(belief, self._kalman(belief).vector_field(t, belief.law, u))

    def observed_field(self, t: Time, belief: Joint, u: Input, observation: Observation) -> Joint:
        rate = self._kalman(belief).observed_field(t, belief.law, u, observation)
        return self._rates(belief, rate)

    def update(
        self, t: Time, belief: Joint, u: Input, observation: Observation
    ) -> tuple[Joint, Float[Array, ""]]:
        law, density = self._kalman(belief).update(t, belief.law, u, observation)
        return belief._replace(law=law), density

    def dosed(self, t: Time, belief: Joint, u: Input, amounts: State) -> Joint:
        mean = belief.law.mean + jnp.pad(amounts, (0, len(self.model.modes) - 1))
        return belief._replace(law=gaussian_like(mean, belief.law.cov))

    def propagate(self, belief: Joint, step: Step) -> tuple[Joint, Float[Array, ""]]:
        if step.adaptive:
            return step.solve(self.vector_field, belief)

        # A fixed step carries the covariance by the solver's own transition matrix. That keeps it
        # positive, and with Euler's method it is the paper's discrete filter.
        def field(t: Time, pair: tuple[Joint, Array], u: Input) -> tuple[Joint, Array]:
            slope = self._kalman(pair[0]).linear_drift(t, pair[0].law, u).slope
            return self.vector_field(t, pair[0], u), slope @ pair[1]

        mean, cov = belief.law.mean, belief.law.cov
        certain = belief._replace(law=gaussian_like(mean, jnp.zeros_like(cov)))
        (moved, carry), ratio = step.solve(field, (certain, jnp.eye(mean.size, dtype=mean.dtype)))
        law = gaussian_like(moved.law.mean, carry @ cov @ carry.T + moved.law.cov)
        return moved._replace(law=law), ratio

    def magnitude(self, belief: Joint) -> Joint:
        return natural_magnitude(belief)._replace(unconditional=jnp.ones_like(belief.unconditional))

    def summarize(self, belief: Joint) -> dict[str, Array]:
        x, indicators = _split(belief.law.mean, len(self.model.modes))
        shares = jnp.maximum(indicators, 0)
        cov = belief.law.cov[: x.size, : x.size]
        return {"mean": x, "cov": cov, "probabilities": shares / shares.sum()}

    def advice(self, status: Status) -> str:
        return super().advice(status) + (f" {_NEEDS}" if status == Status.NOT_FINITE else "")

    def _kalman(self, belief: Joint) -> "_JointKalman":
        return _JointKalman(self.model.mode(0), self.model, belief.unconditional)

    def _rates(self, belief: Joint, law: Gaussian) -> Joint:
        return Joint(law, belief.unconditional @ self.model.generator_matrix())

    def _require_offsets(self, n_inputs: int) -> None:
        """Refuse early what the run would otherwise find as a NaN."""
        verdicts = _slopes_agree(self.model, n_inputs)
        for role, agree in verdicts.items():
            if not is_traced(agree) and not agree:
                raise ModelError(
                    f"EquivalentKalmanFilter does not suit this model: the slope of its {role} "
                    f"depends on the mode. {_NEEDS}"
                )


class _JointKalman(ExtendedFilter):
    """The linear system of the state and the indicators. Its own `model` is not used."""

    whole: SwitchingModel
    unconditional: Float[Array, " k"]

    def linear_drift(self, t: Time, belief: Gaussian, u: Input) -> Linearization:
        def chain(joint: Array) -> Array:
            return (_split(joint, len(self.unconditional))[1] @ self.whole.generator_matrix())[1:]

        parts = self._linear(Model.drift_at, t, belief, u), tangent_at(chain, belief.mean)
        return Linearization(*map(jnp.concatenate, zip(*parts, strict=True)))

    def state_noise(self, t: Time, belief: Gaussian, u: Input) -> Array:
        flux = self.unconditional[:, None] * self.whole.generator_matrix()
        jumps = jnp.diag(flux.sum(axis=0)) - flux - flux.T
        diffusion = self._average(Model.diffusion_at, t, belief, u)
        return jax.scipy.linalg.block_diag(as_matrix(diffusion), jumps[1:, 1:])

    def linear_sensor(self, t: Time, belief: Gaussian, u: Input) -> tuple[Linearization, None]:
        return self._linear(Model.sensor_at, t, belief, u), None

    def sensor_noise(self, t: Time, belief: Gaussian, u: Input) -> Array:
        return self._average(Model.noise_at, t, belief, u)

    def _linear(self, role: Role, t: Time, belief: Gaussian, u: Input) -> Linearization:
        x, indicators = _split(belief.mean, len(self.unconditional))
        # Offsets are taken at the origin, where they are not lost beside a large state.
        offsets, slopes = _tangents(self.whole, role, t, jnp.zeros_like(x), u)
        slope = jnp.where(all_alike(list(slopes)), slopes[0], jnp.nan)
        effects = (offsets[1:] - offsets[0]).T
        value = offsets[0] + slope @ x + effects @ indicators[1:]
        return Linearization(value, jnp.concatenate([slope, effects], axis=1))

    def _average(self, role: Role, t: Time, belief: Gaussian, u: Input) -> Array:
        x, _ = _split(belief.mean, len(self.unconditional))
        covs = [square(role(self.whole.mode(mode), t, x, u)) for mode in self.whole.modes]
        if any(cov.ndim == 2 for cov in covs):
            covs = [as_matrix(cov) for cov in covs]
        return jnp.tensordot(self.unconditional, jnp.stack(covs), 1)


def _split(joint: Array, count: int) -> tuple[State, Float[Array, " k"]]:
    """The state, and the indicators of all the modes."""
    n = joint.size - count + 1
    return joint[:n], jnp.concatenate([1 - joint[n:].sum(keepdims=True), joint[n:]])


def _tangents(model: SwitchingModel, role: Role, t: Time, x: State, u: Input) -> Linearization:
    at = lambda mode: tangent_at(lambda x: role(model.mode(mode), t, x, u), x)
    return stack_trees([at(mode) for mode in model.modes])


@model_jit
def _slopes_agree(model: SwitchingModel, n_inputs: int) -> dict[str, Bool[Array, ""]]:
    # Two parameters that happen to be equal now would part in a fit, so part them here.
    leaves, structure = jax.tree.flatten(model.parameters)
    parted = [
        leaf + (0.01 + 0.01 * abs(leaf)) * jnp.cos(i + jnp.arange(leaf.size).reshape(leaf.shape))
        if eqx.is_inexact_array(leaf)
        else leaf
        for i, leaf in enumerate(leaves)
    ]
    model = model.with_params(jax.tree.unflatten(structure, parted))
    t, u = jnp.asarray(0.7, float_dtype()), jnp.linspace(0.3, 0.9, n_inputs, dtype=float_dtype())
    x = jnp.zeros_like(model.mode(0).initial_law().mean)
    return {
        name: all_alike(list(_tangents(model, role, t, x, u).slope))
        for name, role in (("drift", Model.drift_at), ("sensor", Model.sensor_at))
    }
