"""The noise's share of one step of an Itô equation.

Between two half steps of the drift, it makes a scheme of weak order two. P. E. Kloeden and
E. Platen, "Numerical Solution of Stochastic Differential Equations", Springer (1992), section 15.1.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..common.types import State
from ..models.model import Factor, as_matrix


def noise_increment(
    factor: Callable[[State], Factor],
    x: State,
    length: Float[Array, ""],
    normals: Float[Array, " k"],
    signs: Float[Array, " k"] | None = None,
) -> State:
    """The change in x under `dx = factor(x) dW`, by Platen's derivative-free scheme.

    `signs`, each 1 or -1 at random, stand in for the Lévy areas. Leave them out if the factor
    does not depend on x, and the step is then exact.
    """
    root = jnp.sqrt(length)
    here = factor(x)
    plain = times(here, root * normals)
    if signs is None:
        return plain
    ahead, behind = neighbours(factor, x, root)
    index = jnp.arange(normals.size)
    above = jnp.where(index[:, None] < index, signs, 0)
    products = jnp.outer(normals, normals) - jnp.eye(normals.size, dtype=x.dtype) + above - above.T
    bend = times((ahead + behind - 2 * here).sum(axis=0), normals)
    slope = jax.vmap(times)(ahead - behind, products).sum(axis=0)
    correction = root / 4 * (bend + slope)
    # At the edge of the factor's domain, a neighbour can be outside it.
    return plain + jnp.where(jnp.isfinite(correction), correction, 0)


def neighbours(
    factor: Callable[[State], Factor], x: State, root: Float[Array, ""]
) -> tuple[Array, Array]:
    """The factor, one standard deviation ahead and behind along each noise."""
    moves = root * as_matrix(factor(x)).T
    return jax.vmap(factor)(x + moves), jax.vmap(factor)(x - moves)


def times(factor: Factor, noise: Float[Array, " k"]) -> Float[Array, " rows"]:
    return factor * noise if factor.ndim == 1 else factor @ noise
