"""The differential equations of each mode's probability, mean and covariance."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...common.status import Status
from ...common.types import Input, Time
from ...driver.observation import Observation
from ...driver.step import Step
from ...models.gaussian import Gaussian, gaussian_like
from ...models.model import as_matrix
from . import mode_probabilities
from .bank import FilterBank, Mixture, mix, moments_about, outer

# A variance this far below zero, as a share of the terms that cancel in it, is taken for error.
_CANCELLATION = 0.01
# A mode that begins a step with less than this share of its final probability has no past.
_NEWBORN = 1e-3


class SwitchingMomentFilter(FilterBank):
    r"""A Gaussian for each mode, with the modes mixed continuously in time.

    With the generator $\Lambda$ and the inflows $r_{ij} = \Lambda_{ij} p_i / p_j$, it predicts by

    $$\dot p_j = \sum_i p_i \Lambda_{ij}, \qquad
    \dot m_j = \mathbb{E}_j[f_j] + \sum_i r_{ij} (m_i - m_j),$$

    $$\dot P_j = A_j P_j + P_j A_j^\top + Q_j
    + \sum_i r_{ij} \left[P_i - P_j + (m_i - m_j)(m_i - m_j)^\top\right],$$

    and it updates as `IMMFilter` does. For linear modes the prediction has the exact probabilities,
    means and covariances, over a gap of any length. So use it for sparse or uneven data, for
    forecasts, and to fit the rates. On `Increments`, `scheme="sde"` integrates the paper's own
    equations. Those go unstable at a long step, which the default scheme does not.

    The estimate has `probabilities` and `log_probabilities`, with the shape (times, modes).

    Reference: P. J. Browne, "A comparison of algorithms to filter noisy observations of a linear
    differential system driven by Brownian motion and a simple Markov switching process",
    *Kybernetika* 30(3), 233-244, 1994. This is algorithm A2, for any number of modes and states.

    Args:
        model: A `SwitchingModel`.
        base: The Gaussian filter for each mode, as for `IMMFilter`.
    """

    _takes_empty_steps = True

    def initial(self, t: Time, u: Input) -> Mixture:
        belief = super().initial(t, u)
        return belief._replace(working=jnp.zeros_like(belief.laws.mean))

    def vector_field(self, t: Time, belief: Mixture, u: Input) -> Mixture:
        return self._with_jumps(belief, self._own_rates(t, belief.laws, u))

    def observed_field(
        self, t: Time, belief: Mixture, u: Input, observation: Observation
    ) -> Mixture:
        laws = belief.laws
        own = self._each(laws, lambda flt, law: flt.observed_field(t, law, u, observation))
        readings = self._each(laws, lambda flt, law: flt.linear_sensor(t, law, u)[0].value)
        noises = self._each(laws, lambda flt, law: as_matrix(flt.sensor_noise(t, law, u)))
        rates = self._with_jumps(belief, own)
        evidence = mode_probabilities.evidence(belief.logs, readings, list(noises), observation)
        return rates._replace(logs=rates.logs + evidence)

    def propagate(self, belief: Mixture, step: Step) -> tuple[Mixture, Float[Array, ""]]:
        """A step in moments that are weighted by the probabilities.

        The equations of `vector_field` divide by each probability, so they are as stiff as the
        least likely mode is unlikely. These are not. Within the step, the places of the belief
        hold: each mode's weight; an anchor near its mean, with the weighted second moment about
        that; and the weighted first moment. The unit of weight is the mode's probability at the
        step's end, which is known exactly, so nothing underflows.
        """
        generator = self.model.generator_matrix()
        logs, origins = mode_probabilities.jump(belief.logs, generator, step.length)
        mixed = mix(origins, belief.laws)
        unit, anchors = jax.lax.stop_gradient((logs, mixed))
        reached = mode_probabilities.unfloored(unit) > -jnp.inf
        coupling = mode_probabilities.held_inflows(jnp.where(reached, generator, 0), unit)
        held = jnp.exp(belief.logs - unit)

        def field(t: Time, moments: Mixture, u: Input) -> Mixture:
            weights, laws = moments.logs, _unweighted(moments, anchors)
            own, flows = self._own_rates(t, laws, u), weights[:, None] * coupling
            first, second = moments_about(moments.laws.mean, flows, laws)
            # An anchor keeps pace with its mean, so that nothing cancels. But the mean of a mode
            # that is filling from almost nothing changes abruptly, and must be followed gently.
            pace = jnp.where(held > 0.5, 1, weights)[:, None] * own.mean
            lag = outer(own.mean - pace, moments.working)
            second += weights[:, None, None] * own.cov + lag + lag.mT
            first += weights[:, None] * (own.mean - pace)
            return Mixture(flows.sum(axis=0), gaussian_like(pace, second), first)

        first, second = moments_about(anchors.mean, jnp.diag(held), belief.laws)
        start = Mixture(held, gaussian_like(anchors.mean, second), first)
        end, ratio = step.solve(field, start)
        # Each weight should end at one. Far from it, a fixed step has gone unstable.
        drift = mode_probabilities.normalize(unit).probabilities @ jnp.abs(end.logs - 1)
        logs = jnp.where(drift < 0.25, logs, jnp.nan)
        # A mode that is many jumps away fills as a high power of time, which has the same relative
        # error in a step of any length. One brief step by plain mixing is soon outweighed.
        brief = step.length <= jnp.finfo(held.dtype).eps ** 0.5 * (step.stop - step.start)
        newborn = step.adaptive & brief & (held < _NEWBORN)
        pick = lambda a, b: jnp.where(newborn.reshape(-1, *(1,) * (a.ndim - 1)), a, b)
        laws = jax.tree.map(pick, mixed, _unweighted(end, anchors))
        return belief._replace(logs=logs, laws=laws), jnp.where(newborn.any(), 0, ratio)

    def magnitude(self, belief: Mixture) -> Mixture:
        size = super().magnitude(belief)
        # Modes that agree on a state have a spread in it that is only rounding.
        grain = jnp.finfo(size.logs.dtype).eps * outer(size.laws.mean, size.laws.mean)
        laws = gaussian_like(size.laws.mean, size.laws.cov + grain)
        return size._replace(laws=laws, working=size.laws.mean)

    def advice(self, status: Status) -> str:
        if status in (Status.NOT_FINITE, Status.NOT_POSITIVE, Status.STEP_TOO_SMALL):
            if self.scheme == "sde":
                return f"{mode_probabilities.UNSTABLE}, or IMMFilter, which is stable at any step."
            if self.dt is not None:
                return f"{super().advice(status)} IMMFilter's mixing is stable at any step."
        return super().advice(status)

    def _with_jumps(self, belief: Mixture, own: Gaussian) -> Mixture:
        """The rates of change `own`, plus those that jumps between the modes cause."""
        flows = mode_probabilities.inflows(self.model.generator_matrix(), belief.logs, belief.logs)
        first, second = moments_about(belief.laws.mean, flows, belief.laws)
        growth = flows.sum(axis=0)
        cov = own.cov + second - growth[:, None, None] * belief.laws.cov
        return Mixture(growth, gaussian_like(own.mean + first, cov), jnp.zeros_like(first))


def _unweighted(moments: Mixture, otherwise: Gaussian) -> Gaussian:
    """The laws that weighted moments stand for. A mode with no weight yet has no law of its own."""
    eps = jnp.finfo(moments.logs.dtype).eps
    present = moments.logs > eps
    scale = jnp.where(present, 1 / jnp.where(present, moments.logs, 1), 0)
    offsets, second = scale[:, None] * moments.working, scale[:, None, None] * moments.laws.cov
    mean, cov = moments.laws.mean + offsets, second - outer(offsets, offsets)
    slack = _CANCELLATION * outer(offsets, offsets) + eps * eps * outer(mean, mean)
    is_error = jnp.eye(mean.shape[1], dtype=bool) & (cov < 0) & (cov >= -slack)
    cov = jnp.where(is_error, 0, cov)
    return gaussian_like(mean, jnp.where(present[:, None, None], cov, otherwise.cov))
