"""The square root in chemical Langevin noise."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


@jax.jit
def clipped_root(rate: Array) -> Array:
    """The root of a rate, or zero where noise has carried the rate below zero.

    The Gaussian filters know this function by its name, and take its square to be `rate`.
    """
    off = rate <= 0
    return jnp.where(off, 0, jnp.sqrt(jnp.where(off, 1, rate)))
