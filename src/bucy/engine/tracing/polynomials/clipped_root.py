"""The square root in chemical Langevin noise."""

import jax
from jaxtyping import Array

from ....common.arrays import safe_root


@jax.jit
def clipped_root(rate: Array) -> Array:
    """The root of a rate, or zero where noise has carried the rate below zero.

    The Gaussian filters know this function by its name, and take its square to be `rate`.
    """
    return safe_root(rate)
