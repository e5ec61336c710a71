"""The backward pass of the smoother, on arrays.

What the later observations say about a state is kept as n readings with unit noise, and each
filtered belief is conditioned on them (the two-filter form, with square-root information). The
Rauch-Tung-Striebel form inverts the dynamics, which fails for decaying states with no noise, and
the Bryson-Frazier form subtracts variances, which fails for vague priors. This form does neither.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Array, Float

from ..models.gaussian import Gaussian, gaussian_like
from ..moments.conditioning import condition
from ..moments.ldl import ldl
from ..moments.rule import Linearization


class Link(NamedTuple):
    """The linear model that leads from one time of the record to the next, and the reading there.

    A channel that was not seen has a zero slope, a zero innovation and unit noise.
    """

    transition: Float[Array, "n n"]
    state_noise: Float[Array, "n n"]
    predicted: Gaussian
    slope: Float[Array, "m n"]
    sensor_noise: Float[Array, "m m"]
    innovation: Float[Array, " m"]


def look_back(filtered: Gaussian, links: Link) -> Gaussian:
    """The smoothed beliefs. Every leaf has a row per time; `links[k]` leads to time k."""
    n = filtered.mean.shape[-1]

    def step(readings: Array, row: tuple[Gaussian, Link]) -> tuple[Array, Gaussian]:
        # `readings` is [slope | value], for the state's deviation from the filtered mean.
        belief, link = row
        slope, value = readings[:, :n], readings[:, n]
        sensor, unit = Linearization(jnp.zeros_like(value), slope), jnp.ones_like(value)
        smoothed = condition(belief, sensor, unit, value, unit > 0)[0]
        about_prediction = value + slope @ (belief.mean - link.predicted.mean)
        return _carry_back(slope, about_prediction, link), smoothed

    nothing = jnp.zeros((n, n + 1), filtered.mean.dtype)
    smoothed = jax.lax.scan(step, nothing, (filtered, links), reverse=True)[1]
    return gaussian_like(smoothed.mean, (smoothed.cov + smoothed.cov.mT) / 2)


def _carry_back(slope: Array, value: Array, link: Link) -> Float[Array, "n n+1"]:
    """Join the link's reading to those given, and restate all for the state before the link."""
    noise = block_diag(link.sensor_noise, jnp.eye(value.size, dtype=value.dtype))
    slope, value = jnp.concatenate([link.slope, slope]), jnp.concatenate([link.innovation, value])
    lower, variances = ldl(noise + slope @ link.state_noise @ slope.T)
    rows = solve_triangular(lower, jnp.column_stack([slope, value]), lower=True, unit_diagonal=True)
    slope, value = rows[:, :-1], rows[:, -1]
    # An exact reading gets the variance that rounding gives it anyway, and one that was certain
    # beforehand says nothing.
    expected = jnp.einsum("ij,jk,ik->i", slope, link.predicted.cov, slope)
    variances = jnp.where(variances > 0, variances, jnp.finfo(value.dtype).eps * expected)
    weights = _inverse_root(variances, variances > 0)
    return _compress(weights[:, None] * jnp.column_stack([slope @ link.transition, value]))


def _compress(rows: Float[Array, "rows n+1"]) -> Float[Array, "n n+1"]:
    """The triangle of a QR factorisation, by Gram-Schmidt: LAPACK's has no singular gradient."""
    index = jnp.arange(rows.shape[1])
    noise_floor = (4 * rows.shape[0] * jnp.finfo(rows.dtype).eps) ** 2 * jnp.sum(rows**2, axis=0)

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        length = jnp.sum(rest[:, j] ** 2)
        direction = rest[:, j] * _inverse_root(length, length > noise_floor[j])
        row = jnp.where(index >= j, direction @ rest, 0)
        return rest - jnp.outer(direction, row), row

    return jax.lax.scan(eliminate, rows, index[:-1])[1]


def _inverse_root(value: Array, usable: Array) -> Array:
    return jnp.where(usable, jax.lax.rsqrt(jnp.where(usable, value, 1)), 0)
