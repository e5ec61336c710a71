"""The QR factorisation that turns many readings with unit noise into few that say the same."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def orthogonalised(
    rows: Float[Array, "rows columns"], n: int | None = None
) -> tuple[Float[Array, "n rows"], Float[Array, "n columns"]]:
    """`Qᵀ` and `R`, by modified Gram-Schmidt: LAPACK's have no gradient at a singular matrix.

    With `n`, the columns after the first `n` are only projected.
    """
    index = jnp.arange(rows.shape[1])
    noise_floor = (4 * rows.shape[0] * jnp.finfo(rows.dtype).eps) ** 2 * jnp.sum(rows**2, axis=0)

    def eliminate(rest: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        length = jnp.sum(rest[:, j] ** 2)
        direction = rest[:, j] * inverse_root(length, length > noise_floor[j])
        row = jnp.where(index >= j, direction @ rest, 0)
        return rest - jnp.outer(direction, row), (direction, row)

    return jax.lax.scan(eliminate, rows, index[:n])[1]


def inverse_root(value: Array, usable: Array) -> Array:
    return jnp.where(usable, jax.lax.rsqrt(jnp.where(usable, value, 1)), 0)
