"""The scalar Riccati equation."""

import jax.numpy as jnp
from jaxtyping import Array


def riccati(start: Array, noise: Array, slope: Array, information: Array, t: Array) -> Array:
    """The solution of `p' = noise + 2 slope p - information p²` with constant coefficients."""
    rate_squared = slope**2 + noise * information
    z = rate_squared * t**2
    short = z < 1e-4
    z = jnp.where(short, z, 0)
    tau = jnp.where(short, t, 0) * (1 - z / 3 + 2 * z**2 / 15)
    early = (start + tau * (noise + slope * start)) / (1 + tau * (information * start - slope))

    # Every term here is positive, so nothing cancels however stiff or unstable the equation is.
    rate = jnp.sqrt(jnp.where(short, 1, rate_squared))
    large = rate + jnp.where(slope < 0, -slope, slope)
    small = noise * information / large
    plus, minus = jnp.where(slope < 0, small, large), jnp.where(slope < 0, large, small)
    decay, grown = jnp.exp(-2 * rate * t), -jnp.expm1(-2 * rate * t)
    below = minus + plus * decay + information * start * grown
    late = (start * (plus + minus * decay) + noise * grown) / jnp.where(short, 1, below)
    return jnp.where(short, early, late)


def riccati_rate(value: Array, noise: Array, slope: Array, information: Array) -> Array:
    return noise + value * (2 * slope - information * value)
