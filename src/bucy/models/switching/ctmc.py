"""The arithmetic of a finite Markov chain, in forms that keep small probabilities accurate."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

LOG_ZERO = -1e30
"""The logarithm of an impossible event. It is finite, so that no difference of two is NaN."""

_TERMS = 12
_TAYLOR_REACH = 0.25


def safe_log(probability: Array) -> Array:
    """The logarithm, with `LOG_ZERO` and a zero gradient at zero. NaN stays NaN."""
    impossible = probability <= 0
    return jnp.where(impossible, LOG_ZERO, jnp.log(jnp.where(impossible, 1, probability)))


def transition(
    generator: Float[Array, "k k"], length: Float[Array, ""], squarings: int = 20
) -> Float[Array, "k k"]:
    """`expm(generator * length)`, with no negative entry and no loop of unknown length.

    It is NaN if more than `2 ** (squarings - 2)` jumps are expected from some mode.
    """
    count = generator.shape[0]
    identity = jnp.eye(count, dtype=generator.dtype)
    if count == 2:
        return _two_modes(generator, length)
    jumps = jax.lax.stop_gradient(-jnp.diagonal(generator).min() * length)
    halved = jumps > _TAYLOR_REACH * 2.0 ** jnp.arange(squarings, dtype=generator.dtype)
    share = jnp.where(halved, 0.5, 1).prod()
    # The shift leaves no negative term, so nothing cancels. Scaling the rows to 1 undoes it.
    shifted = (generator * length + jumps * identity) * share

    def add_term(total: Array, order: Array) -> tuple[Array, None]:
        return identity + shifted @ total * (1 / order), None

    def square(matrix: Array, wanted: Array) -> tuple[Array, None]:
        return jnp.where(wanted, _stochastic(matrix @ matrix), matrix), None

    orders = jnp.arange(max(_TERMS, count), 0, -1, dtype=generator.dtype)
    small, _ = jax.lax.scan(add_term, identity, orders)
    matrix, _ = jax.lax.scan(square, _stochastic(small), halved)
    return jnp.where(jumps * share > _TAYLOR_REACH, jnp.nan, matrix)


def stationary(generator: Float[Array, "k k"]) -> Float[Array, " k"]:
    """The law that the chain keeps, or NaN if there are several.

    This is the elimination of Grassmann, Taksar and Heyman. It never subtracts, so a rare mode's
    probability is as accurate as a common one's, in any unit of time.
    """
    count = generator.shape[0]
    index = jnp.arange(count)
    rates = jnp.where(index[:, None] == index, 0, generator)
    remaining, removals = jnp.ones(count, bool), []
    for _ in range(count - 1):
        # An absorbing mode cannot be removed, so take the one that is left soonest.
        leaving = rates.sum(axis=1)
        removed = index == jnp.argmax(jnp.where(remaining, leaving, -1))
        arrivals = rates @ removed.astype(rates.dtype) / jnp.where(removed, leaving, 0).sum()
        remaining &= ~removed
        rates = rates + jnp.outer(arrivals, removed.astype(rates.dtype) @ rates)
        rates = jnp.where(remaining[:, None] & remaining & (index[:, None] != index), rates, 0)
        removals.append((removed, arrivals))
    weights = remaining.astype(generator.dtype)
    for removed, arrivals in reversed(removals):
        weights = jnp.where(removed, weights @ arrivals, weights)
    return weights / weights.sum()


def _two_modes(generator: Float[Array, "2 2"], length: Float[Array, ""]) -> Float[Array, "2 2"]:
    out, back = generator[0, 1] * length, generator[1, 0] * length
    total = out + back
    # The quotient's derivative cancels near zero, and its series does not.
    short = total < jnp.finfo(total.dtype).eps ** 0.25
    series = 1 - total * (1 / 2 - total * (1 / 6 - total * (1 / 24)))
    settled = jnp.where(short, series, -jnp.expm1(-total) / jnp.where(short, 1, total))
    unsettled = jnp.exp(-total)
    out, back = out * settled, back * settled
    return jnp.array([[unsettled + back, out], [back, unsettled + out]])


def _stochastic(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    return matrix * (1 / matrix.sum(axis=1, keepdims=True))
