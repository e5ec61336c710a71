"""Factors of covariances that may be singular."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..common.arrays import reciprocal


def ldl(cov: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """`cov = lower @ diag(pivots) @ lower.T`, with ones on the diagonal of `lower`.

    A pivot that is lost in rounding is zero, and its column is the identity's. Cholesky would
    give NaN there, and a jitter would make the answer depend on the units.
    """
    n = cov.shape[0]
    index = jnp.arange(n)
    noise_floor = 4 * n * jnp.finfo(cov.dtype).eps * jnp.abs(jnp.diagonal(cov))

    def eliminate(rest: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        row = rest[j]
        lost = jnp.abs(row[j]) <= noise_floor[j]
        column = jnp.where((index > j) & ~lost, row * reciprocal(jnp.where(lost, 1, row[j])), 0)
        pivot = jnp.where(lost, 0, row[j])
        return rest - jnp.outer(column, row), (jnp.where(index == j, 1, column), pivot)

    _, (columns, pivots) = jax.lax.scan(eliminate, cov, index)
    return columns.T, pivots
