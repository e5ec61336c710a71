"""The modes' probabilities, held as logarithms so that none underflows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...driver.observation import Observation
from ...models.model import as_matrix
from ...models.switching.ctmc import LOG_ZERO, safe_log, transition
from ...moments.conditioning import NoiseCov, solve_seen

Logs = Float[Array, " k"]
Matrix = Float[Array, "k k"]

UNSTABLE = (
    'The equations of scheme="sde" go unstable at a long step, and need every mode to be possible '
    'and to have the same sensor noise. Use a smaller dt, or scheme="split"'
)

# Sums of LOG_ZERO and ordinary logarithms stay below this.
_IMPOSSIBLE = LOG_ZERO / 2


class Normalized(NamedTuple):
    logs: Array
    probabilities: Array
    log_total: Array


def normalize(log_weights: Array) -> Normalized:
    """Weights, given as logarithms, scaled to sum to one along the first axis."""
    peak, weights = _below_peak(log_weights)
    total = weights.sum(axis=0)
    rest = jnp.log(total)
    return Normalized(
        floored(log_weights - peak - rest), weights * (1 / total), floored(peak + rest)
    )


def floored(logs: Array) -> Array:
    return jnp.where(logs < _IMPOSSIBLE, LOG_ZERO, logs)


def unfloored(logs: Array) -> Array:
    return jnp.where(logs < _IMPOSSIBLE, -jnp.inf, logs)


def jump(logs: Logs, generator: Matrix, length: Float[Array, ""]) -> tuple[Logs, Matrix]:
    """The probabilities after a time, and in column j the law of where mode j came from."""
    # No time at all would cut the links between the modes, and so lose the derivative in it.
    fastest = jax.lax.stop_gradient(generator.max())
    instant = jnp.finfo(length.dtype).tiny ** 0.5 / jnp.where(fastest > 0, fastest, 1)
    moves = transition(generator, length + jnp.where(length == 0, instant, 0))
    peaks, sources = _sources(logs, ~(moves <= 0))
    paths = sources * moves
    total = paths.sum(axis=0)
    # The derivative of a quotient squares its divisor, which may be too small for that.
    scale = jax.lax.stop_gradient(1 / jnp.where(total > 0, total, 1))
    paths = jnp.where(total > 0, paths * scale, jnp.eye(len(logs), dtype=paths.dtype))
    return floored(peaks + safe_log(total)), paths * (1 / paths.sum(axis=0))


def weigh(logs: Logs, log_densities: Logs) -> tuple[Logs, Float[Array, ""]]:
    """Bayes' rule: the probabilities after an observation, and its log density."""
    posterior = normalize(logs + floored(log_densities))
    return posterior.logs, unfloored(posterior.log_total)


def inflows(generator: Matrix, sources: Logs, targets: Logs) -> Matrix:
    """Row i, column j: the rate of jumps from i to j, times `exp(sources[i] - targets[j])`."""
    linked = (generator != 0) & ~jnp.eye(len(sources), dtype=bool)
    return generator * jnp.exp(jnp.where(linked, sources[:, None] - targets, 0))


def held_inflows(generator: Matrix, logs: Logs) -> Matrix:
    """`inflows` among probabilities that have no derivative. Two modes need one exponential."""
    if len(logs) != 2:
        return inflows(generator, logs, logs)
    weights = _below_peak(logs)[1]
    linked = (generator != 0) & ~jnp.eye(2, dtype=bool)
    return generator * jnp.where(linked, weights[:, None] * (1 / weights), 1)


def evidence(
    logs: Logs, readings: Float[Array, "k m"], noises: list[NoiseCov], observation: Observation
) -> Logs:
    """The rate at which a continuous observation changes each logarithm: Wonham's equation.

    An unbroken path shows its noise level at once, so this is NaN unless all modes share one.
    """
    average = normalize(logs).probabilities @ readings
    weighted = solve_seen(noises[0], observation.seen, (readings - average).T).T
    rates = (weighted * (observation.y - (readings + average) / 2)).sum(axis=1)
    return jnp.where(all_alike([as_matrix(noise) for noise in noises]), rates, jnp.nan)


def all_alike(arrays: list[Array]) -> Array:
    """Whether no entry differs from the first array's by more than rounding. NaN does not."""
    stack = jax.lax.stop_gradient(jnp.stack(arrays))
    slack = 64 * jnp.finfo(stack.dtype).eps * jnp.abs(stack[0])
    return ~(jnp.abs(stack - stack[0]) > slack).any()


def summary(logs: Logs) -> dict[str, Array]:
    law = normalize(logs)
    return {"probabilities": law.probabilities, "log_probabilities": unfloored(law.logs)}


def _below_peak(logs: Array) -> tuple[Array, Array]:
    """The greatest along the first axis, and `exp(logs - greatest)`.

    Exponentials are most of a step's cost, and two modes need only one.
    """
    if len(logs) != 2:
        peak = jax.lax.stop_gradient(logs.max(axis=0))
        return peak, jnp.exp(logs - peak)
    leads = logs[0] >= logs[1]
    peak, least = jnp.where(leads, logs, logs[::-1])
    lesser = jnp.exp(least - peak)
    return peak, jnp.stack([jnp.where(leads, 1, lesser), jnp.where(leads, lesser, 1)])


def _sources(logs: Logs, reaches: Bool[Array, "k k"]) -> tuple[Logs, Matrix]:
    """`_below_peak` for each column, among the modes that can reach it."""
    if len(logs) != 2:
        return _below_peak(jnp.where(reaches, logs[:, None], 2 * LOG_ZERO))
    peak, weights = _below_peak(logs)
    both = reaches.all(axis=0)
    peaks = jnp.where(both, peak, jnp.where(reaches[0], logs[0], logs[1]))
    return peaks, jnp.where(both, weights[:, None], reaches.astype(weights.dtype))
