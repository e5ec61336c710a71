"""The interacting multiple model filter, and its simplification."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...common.types import Input, Time
from ...driver.step import Step
from ...models.gaussian import Gaussian, gaussian_like
from . import mode_probabilities as odds
from .bank import FilterBank, Mixture, mix


class IMMFilter(FilterBank):
    """Blom's interacting multiple model filter: Browne's A1.

    It mixes the modes' laws, predicts each as if the mode held, and updates each. It mixes once
    between two times of the record, or once per step if `dt` is given. That is stable at any
    step, and accurate while a jump within one step is unlikely. For longer gaps, give a `dt` or
    use `SwitchingMomentFilter`, which is its limit.

    The estimate has `probabilities` and `log_probabilities`, with the shape (times, modes).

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
        logs, origins = odds.jump(belief.logs, self.model.generator_matrix(), length)
        return step.solve(self.vector_field, Mixture(logs, self._mix(belief, origins), until))

    def _mix(self, belief: Mixture, origins: odds.Matrix) -> Gaussian:
        return mix(origins, belief.laws)


class SimplifiedIMMFilter(IMMFilter):
    """A reconstruction of Browne's A1s, which the paper uses and does not define.

    In place of mixing, each mode takes the mean of its most probable predecessor, and all take
    one covariance. It understates its error, and loses tracks that `IMMFilter` keeps. Its
    likelihood jumps where a predecessor changes, so it does not suit `fit`.

    Args:
        model: A `SwitchingModel`.
        base: The Gaussian filter for each mode, as for `IMMFilter`.
    """

    _takes_empty_steps = False

    def _mix(self, belief: Mixture, origins: odds.Matrix) -> Gaussian:
        laws, modes = belief.laws, jnp.arange(len(origins))
        chosen = (modes[:, None] == jnp.argmax(origins, axis=0)).astype(origins.dtype)
        shared = jnp.tensordot(jnp.exp(belief.logs), laws.cov, 1)
        return gaussian_like(chosen.T @ laws.mean, jnp.broadcast_to(shared, laws.cov.shape))
