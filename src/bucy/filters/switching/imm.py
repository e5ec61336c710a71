"""The interacting multiple model filter, and its simplification."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...common.arrays import replace_fields, stack_trees
from ...common.types import Input, Time
from ...driver.step import Step
from ...models.gaussian import Gaussian, gaussian_like
from ...moments.linear_form import LinearDynamics
from ...moments.transition import Motion
from . import mode_probabilities
from .bank import FilterBank, Mixture, filters_by_mode, law_of, mix


class IMMFilter(FilterBank):
    r"""The interacting multiple model filter: a Gaussian for each mode, mixed once an interval.

    With the generator $\Lambda$, the transition matrix $T = e^{\Lambda \Delta t}$ and the modes'
    probabilities $p$, the mixing is

    $$p_j^- = \sum_i p_i T_{ij}, \quad w_{ij} = p_i T_{ij} / p_j^-, \quad
    \bar m_j = \sum_i w_{ij} m_i, \quad
    \bar P_j = \sum_i w_{ij} \left[P_i + (m_i - \bar m_j)(m_i - \bar m_j)^\top\right].$$

    Each mode's filter then predicts as if the mode held, and updates. Each probability is
    multiplied by its mode's likelihood.

    Use it when a jump between two times of the record is unlikely. It is stable at any step. For
    longer gaps, use `SwitchingMomentFilter`, which is its limit, or give a `dt`, so that it mixes
    once a step. The estimate has `probabilities` and `log_probabilities`, of shape (times, modes).

    Reference: H. A. P. Blom and Y. Bar-Shalom, "The interacting multiple model algorithm for
    systems with Markovian switching coefficients", *IEEE Transactions on Automatic Control* 33(8),
    780-783, 1988. It is algorithm A1 in Browne's comparison.

    Args:
        model: A `SwitchingModel`.
        base: The Gaussian filter for each mode: a class, or a function of a model. The default,
            `ExtendedFilter`, is exact for linear modes. Its own solver settings are not used.
    """

    _takes_empty_steps = True

    def initial(self, t: Time, u: Input) -> Mixture:
        # The working value is the time up to which the jumps have been allowed for.
        return super().initial(t, u)._replace(working=t)

    def vector_field(self, t: Time, belief: Mixture, u: Input) -> Mixture:
        return jax.tree.map(jnp.zeros_like, belief)._replace(
            laws=self._own_rates(t, belief.laws, u)
        )

    def propagate(self, belief: Mixture, step: Step) -> tuple[Mixture, Float[Array, ""]]:
        # Mixing at each error-controlled step would make the answer depend on the controller.
        until = step.stop if step.adaptive else step.start + step.length
        length = until - belief.working if step.adaptive else step.length
        return step.solve(self.vector_field, self._after_jumps(belief, length, until))

    def linear_dynamics(self, n_inputs: int) -> LinearDynamics | None:
        own = ("initial", "vector_field", "propagate", "_mix")
        if not all(getattr(type(self), name) is getattr(IMMFilter, name) for name in own):
            return None
        settings = {"solver": self.solver, "dt": self.dt, "max_dt": self.max_dt}
        modes = [replace_fields(flt, **settings) for flt in filters_by_mode(self, self.base)]
        each = [flt.linear_dynamics(n_inputs) for flt in modes]
        if None in each:
            return None

        def move(belief: Mixture, motions: list[Motion], stop: Time) -> Mixture:
            belief = self._after_jumps(belief, stop - belief.working, stop)
            laws = [motion.of(law_of(belief.laws, j)) for j, motion in enumerate(motions)]
            return belief._replace(laws=stack_trees(laws))

        return LinearDynamics([dynamics.equations[0] for dynamics in each if dynamics], move)

    def _after_jumps(self, belief: Mixture, length: Time, until: Time) -> Mixture:
        logs, origins = mode_probabilities.jump(belief.logs, self.model.generator_matrix(), length)
        return Mixture(logs, self._mix(belief, origins), until)

    def _mix(self, belief: Mixture, origins: mode_probabilities.Matrix) -> Gaussian:
        return mix(origins, belief.laws)


class SimplifiedIMMFilter(IMMFilter):
    r"""`IMMFilter` with a cruder mixing. Use it only to reproduce Browne's comparison.

    Each mode takes the mean of its most probable predecessor, and all take one covariance:

    $$\bar m_j = m_{\arg\max_i w_{ij}}, \qquad \bar P_j = \sum_i p_i P_i.$$

    It understates its error, and loses tracks that `IMMFilter` keeps. Its likelihood jumps where a
    predecessor changes, so it does not suit `fit`.

    Reference: P. J. Browne, "A comparison of algorithms to filter noisy observations of a linear
    differential system driven by Brownian motion and a simple Markov switching process",
    *Kybernetika* 30(3), 233-244, 1994. This is a reconstruction of algorithm A1s, which the
    paper uses and does not define.

    Args:
        model: A `SwitchingModel`.
        base: The Gaussian filter for each mode, as for `IMMFilter`.
    """

    _takes_empty_steps = False

    def _mix(self, belief: Mixture, origins: mode_probabilities.Matrix) -> Gaussian:
        laws, modes = belief.laws, jnp.arange(len(origins))
        chosen = (modes[:, None] == jnp.argmax(origins, axis=0)).astype(origins.dtype)
        shared = jnp.tensordot(jnp.exp(belief.logs), laws.cov, 1)
        return gaussian_like(chosen.T @ laws.mean, jnp.broadcast_to(shared, laws.cov.shape))
