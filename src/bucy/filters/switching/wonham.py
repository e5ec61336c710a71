"""The exact filter and smoother of a Markov chain that is seen through noise."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...common.arrays import cast_floats, replace_fields
from ...common.compilation import model_jit
from ...common.status import Status
from ...common.types import Input, State, Time
from ...data.records import Experiment, Record
from ...data.timeline import Stop
from ...driver.estimate import Estimate
from ...driver.observation import Observation
from ...driver.step import Step
from ...driver.stops import events_of
from ...errors import ModelError
from ...models.model import Model, square
from ...models.switching.base import AbstractSwitchingModel
from ...models.switching.chain import MarkovChain
from ...models.switching.ctmc import safe_log, transition
from ..base import AbstractFilter
from ..point_likelihood import log_weight
from . import mode_probabilities
from .mode_probabilities import Logs


class WonhamFilter(AbstractFilter):
    r"""The exact filter for a `MarkovChain`, which has no continuous state. `smooth` takes it too.

    With the generator $\Lambda$, the row $p$ of probabilities is predicted and updated by

    $$p^- = p\,e^{\Lambda \Delta t}, \qquad p_j \propto p_j^-\,N(y;\,h_j, R_j),$$

    so the default scheme needs no solver. `scheme="sde"` integrates Wonham's equation, in which
    $\bar h = \sum_j p_j h_j$:

    $$dp_j = (p \Lambda)_j\,dt + p_j (h_j - \bar h)^\top R^{-1} (dy - \bar h\,dt).$$

    The estimate has `probabilities` and `log_probabilities`, with the shape (times, modes). Its
    `mean` and `cov` are those of the mode's indicator.

    Reference: W. M. Wonham, "Some applications of stochastic differential equations to optimal
    nonlinear filtering", *SIAM Journal on Control* 2(3), 347-369, 1964.

    Args:
        model: A `MarkovChain`.
    """

    model: AbstractSwitchingModel
    takes_any_reading = True
    _takes_empty_steps = True

    def __check_init__(self) -> None:
        if not isinstance(self.model, MarkovChain):
            raise ModelError(
                f"WonhamFilter takes a MarkovChain, not a {type(self.model).__name__}. For modes "
                "with a continuous state, use IMMFilter."
            )

    def initial(self, t: Time, u: Input) -> Logs:
        return safe_log(self.model.initial_probabilities())

    def vector_field(self, t: Time, belief: Logs, u: Input) -> Logs:
        return mode_probabilities.inflows(self.model.generator_matrix(), belief, belief).sum(axis=0)

    def propagate(self, belief: Logs, step: Step) -> tuple[Logs, Float[Array, ""]]:
        logs, _ = mode_probabilities.jump(belief, self.model.generator_matrix(), step.length)
        return logs, jnp.zeros_like(step.length)

    def update(
        self, t: Time, belief: Logs, u: Input, observation: Observation
    ) -> tuple[Logs, Float[Array, ""]]:
        # Only an integrated equation lets the sum of the probabilities stray from one.
        logs = mode_probabilities.normalize(belief).logs if self.scheme == "sde" else belief
        return mode_probabilities.weigh(logs, self._log_densities(t, u, observation))

    def observed_field(self, t: Time, belief: Logs, u: Input, observation: Observation) -> Logs:
        readings = jnp.stack([model.sensor_at(t, x, u) for model, x in self._modes()])
        noises = [square(model.noise_at(t, x, u)) for model, x in self._modes()]
        return self.vector_field(t, belief, u) + mode_probabilities.evidence(
            belief, readings, noises, observation
        )

    def magnitude(self, belief: Logs) -> Logs:
        return jnp.ones_like(belief)

    def summarize(self, belief: Logs) -> dict[str, Array]:
        summary = mode_probabilities.summary(belief)
        p = summary["probabilities"]
        own = jnp.eye(p.size, dtype=bool)
        # The others' sum is accurate where 1 - p is not.
        across = jnp.where(own, 0, jnp.outer(p, p))
        return {"mean": p, "cov": jnp.diag(across.sum(axis=1)) - across, **summary}

    def advice(self, status: Status) -> str:
        if self.scheme == "sde" and status in (Status.NOT_FINITE, Status.STEP_TOO_SMALL):
            return mode_probabilities.UNSTABLE + "."
        return super().advice(status)

    def smoothed(self, data: Record | Experiment, *, throw: bool | None = None) -> Estimate:
        """The modes' probabilities at each time, given the whole record."""
        if isinstance(data, Experiment):
            return self.with_params(data.params).smoothed(data.data, throw=throw)
        return _smoothed(self, data, self(data, throw=throw))

    def _modes(self) -> list[tuple[Model, State]]:
        models = [self.model.mode(mode) for mode in self.model.modes]
        return [(model, model.initial_law().mean) for model in models]

    def _log_densities(self, t: Time, u: Input, observation: Observation) -> Logs:
        return jnp.stack([log_weight(model, t, x, u, observation) for model, x in self._modes()])


@model_jit
def _smoothed(flt: WonhamFilter, data: Record, filtered: Estimate) -> Estimate:
    """The filtered probabilities, times the likelihood of all that is seen later."""
    flt, data = cast_floats((flt, data))
    timeline, generator = events_of(data, flt.model.t0, "split"), flt.model.generator_matrix()

    def log_passage(stop: Stop) -> mode_probabilities.Matrix:
        """Row j, column i: from mode i at the stop before, to mode j and what is seen here."""
        reading, (start, end, *_) = stop.at, stop.interval
        if reading.span is not None:
            reading = reading._replace(span=jnp.where(reading.seen.any(), reading.span, 1))
        seen = mode_probabilities.floored(flt._log_densities(end, stop.u, reading.observation()))
        moves = safe_log(transition(generator, end - start, squarings=64))
        return moves.T + mode_probabilities.normalize(seen).logs[:, None]

    def look_back(later: Logs, passage: mode_probabilities.Matrix) -> tuple[Logs, Logs]:
        earlier = mode_probabilities.normalize(passage + later[:, None]).log_total
        return mode_probabilities.floored(earlier - earlier.max()), later

    passages = jax.vmap(log_passage)(timeline.stops)
    _, later = jax.lax.scan(look_back, jnp.zeros_like(generator[0]), passages, reverse=True)
    ok = filtered.status == 0
    logs = jnp.where(
        ok, mode_probabilities.floored(filtered.log_probabilities) + later[timeline.position], 0
    )
    extras = jax.tree.map(lambda rows: jnp.where(ok, rows, jnp.nan), jax.vmap(flt.summarize)(logs))
    return replace_fields(filtered, mean=extras.pop("mean"), cov=extras.pop("cov"), extras=extras)
