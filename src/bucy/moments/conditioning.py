"""Conditioning a Gaussian on a linear observation, some of whose channels may be missing."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..common.arrays import reciprocal
from ..engine.tracing.primitives import any_lane, if_always, is_unrolled
from ..models.gaussian import Gaussian, gaussian_like
from .direct_channels import absorb_direct, reads_single_states
from .ldl import ldl
from .rule import Cov, Linearization

Channels = Float[Array, " m"]
Seen = Bool[Array, " m"]
NoiseCov = Float[Array, " m"] | Float[Array, "m m"]

_MOST_SEQUENTIAL = 24
"""With more channels than this, one matrix update is faster than one update for each, unless the
states are few and the noises independent."""
_FEWEST_ROUNDINGS = 200
"""A variance that is a difference must be this many times the rounding error of its terms."""


def condition(
    belief: Gaussian, sensor: Linearization, noise_cov: NoiseCov, y: Channels, seen: Seen
) -> tuple[Gaussian, Float[Array, ""], Channels]:
    """The posterior, the log density of the seen channels, and their standardised innovations.

    `noise_cov` is a diagonal or a matrix, and may be singular. So may the belief. In float32, the
    log density is plus infinity if rounding has destroyed a variance, as under a vague prior.
    """
    if seen.size > _MOST_SEQUENTIAL and (
        noise_cov.ndim == 2 or belief.mean.size > _MOST_SEQUENTIAL
    ):
        # The kernel has no matrix routines, but it does see the zeros of a sparse sensor.
        forms = (_condition_in_turn, _condition_at_once)
        return jax.lax.cond(is_unrolled(), *forms, belief, sensor, noise_cov, y, seen)
    return _condition_in_turn(belief, sensor, noise_cov, y, seen)


def score_known(
    value: Channels, noise_cov: NoiseCov, y: Channels, seen: Seen
) -> tuple[Float[Array, ""], Channels]:
    """The log density and the innovations of `condition`, where the sensor's value is certain."""
    # One state that is known and not read serves as well as all of them.
    known = gaussian_like(jnp.zeros(1, value.dtype), jnp.zeros((1, 1), value.dtype))
    sensor = Linearization(value, jnp.zeros((value.size, 1), value.dtype))
    return condition(known, sensor, noise_cov, y, seen)[1:]


def residual_log_density(residual: Channels, noise_cov: NoiseCov, seen: Seen) -> Float[Array, ""]:
    """The log density of the seen channels of `residual` under N(0, noise_cov)."""
    variances, (residual,) = decorrelate(noise_cov, seen, residual)
    used = seen & (variances != 0)
    density = _independent_log_density(residual, variances, used)
    return jnp.where(jnp.any(seen & ~used & (residual != 0)), -jnp.inf, density)


def solve_seen(noise_cov: NoiseCov, seen: Seen, rhs: Float[Array, "m *k"]) -> Float[Array, "m *k"]:
    """`inv(noise_cov) @ rhs` over the seen channels, and zero at the others."""
    if noise_cov.ndim == 1:
        weights = jnp.where(seen, reciprocal(jnp.where(seen, noise_cov, 1)), 0)
        return _by_row(weights, rhs) * rhs
    lower, pivots = ldl(_mask(noise_cov, seen))
    halfway = _solve_unit(lower, _drop_unseen(rhs, seen)) * _by_row(reciprocal(pivots), rhs)
    return _solve_unit(lower, halfway, transpose=True)


def _independent_log_density(residual: Channels, variances: Channels, used: Seen) -> Array:
    safe = jnp.where(used, variances, 1)
    terms = residual * residual * reciprocal(safe) + math.log(2 * math.pi)
    return -0.5 * (jnp.sum(jnp.where(used, terms, 0)) + jnp.log(safe).sum())


def _condition_in_turn(
    belief: Gaussian, sensor: Linearization, noise_cov: NoiseCov, y: Channels, seen: Seen
) -> tuple[Gaussian, Float[Array, ""], Channels]:
    """A channel with no spread adds nothing if it is as predicted, and is otherwise impossible."""
    # A sensor need not be defined where it is not read. The kernel folds this for a constant slope.
    slope = jnp.where(jnp.isfinite(sensor.slope), sensor.slope, _drop_unseen(sensor.slope, seen))
    residual = _drop_unseen(y - sensor.value, seen)
    variances, (rows, residual) = decorrelate(noise_cov, seen, slope, residual)
    # An exact channel may read what is known already. Its spread is then only rounding.
    eps, weights = float(jnp.finfo(y.dtype).eps), slope * slope
    least = jnp.where(variances == 0, eps**0.8, 0) * (weights @ jnp.diagonal(belief.cov))

    def absorb(carry: tuple[Array, Cov], channel: tuple[Array, ...]) -> tuple[tuple, tuple]:
        shift, cov = carry
        row, surprise, variance, is_seen, least = channel
        cross = cov @ row
        innovation, spread = surprise - row @ shift, row @ cross + variance
        used = is_seen & ~(jnp.abs(spread) <= least)
        inverse = reciprocal(jnp.where(used, spread, 1))
        gain = cross * jnp.where(used, inverse, 0)
        after, pivot = shrink(cov, row, gain, cross, jnp.where(used, variance * inverse, 1))
        lost = None
        if y.dtype == np.float32:
            # The rounding of the spread reaches each variance through the square of its gain.
            terms = (row * row) @ jnp.diagonal(cov)
            each = is_rounding(jnp.diagonal(after), jnp.diagonal(cov) + gain * gain * terms)
            lost = is_seen & (variance > 0) & ((each & ~pivot).any() | is_rounding(spread, terms))
        return (shift + gain * innovation, after), (innovation, spread, used, lost)

    start = (jnp.zeros_like(belief.mean), belief.cov)
    channels = (rows, residual, variances, seen, least)
    (shift, cov), (innovations, spreads, used, lost) = if_always(
        lambda: reads_single_states(rows),
        lambda: absorb_direct(belief.cov, channels, is_rounding),
        lambda: jax.lax.scan(absorb, start, channels),
    )
    mean = belief.mean + shift
    standardised = jnp.where(used, innovations, 0) * jax.lax.rsqrt(jnp.where(used, spreads, 1))
    missed = innovations * innovations > eps**1.4 * (weights @ (mean * mean) + y * y)
    density = _independent_log_density(innovations, spreads, used)
    density = jnp.where(jnp.any(seen & ~used & missed), -jnp.inf, density)
    if lost is not None:
        density = jnp.where(lost.any(), jnp.inf, density)
    return gaussian_like(mean, cov), density, standardised


def is_rounding(difference: Array, terms: Array) -> Array:
    """Whether a variance has few digits left, having been taken as a difference of larger terms."""
    return difference < _FEWEST_ROUNDINGS * float(jnp.finfo(terms.dtype).eps) * terms


def shrink(cov: Cov, row: Array, gain: Array, cross: Array, kept: Array) -> tuple[Cov, Array]:
    """`cov - gain crossᵀ`, for `cross = cov @ row`. `kept` is the noise's share of the spread.

    Under a vague prior that difference cancels. But the result times `row` is `kept * cross`, so
    the entries of the state that dominates the channel are solved from that identity instead.
    The second result marks that state.
    """
    n = row.size
    plain = cov - jnp.outer(gain, cross)
    plain = jnp.where(np.tri(n, dtype=bool), plain.T, plain)
    touched = row != 0
    dominant = (jnp.arange(n) == jnp.argmax(row * row * jnp.diagonal(cov))) & touched & (kept < 0.5)
    # For a sensor that reads one state, the choice is a constant, and the kernel folds it away.
    pivot = jnp.where(touched.sum() == 1, touched, dominant)
    lead = jnp.where(pivot.any(), jnp.where(pivot, row, 0).sum(), 1)
    ratios = jnp.where(pivot, 0, row) / lead
    along = kept * (jnp.where(pivot[None, :], cov, 0).sum(axis=1) + cov @ ratios)
    column = along - plain @ ratios
    column = jnp.where(pivot, along - column @ ratios, column)
    others = jnp.where(pivot[None, :], column[:, None], plain)
    return jnp.where(pivot[:, None], column[None, :], others), pivot


def _condition_at_once(
    belief: Gaussian, sensor: Linearization, noise_cov: NoiseCov, y: Channels, seen: Seen
) -> tuple[Gaussian, Float[Array, ""], Channels]:
    noise = _mask(jnp.diag(noise_cov) if noise_cov.ndim == 1 else noise_cov, seen)
    slope, residual = _drop_unseen(sensor.slope, seen), _drop_unseen(y - sensor.value, seen)
    cross = slope @ belief.cov
    spread = cross @ slope.T + noise

    def by_cholesky() -> tuple[Gaussian, Float[Array, ""], Channels]:
        root = jnp.linalg.cholesky(spread)
        whiten = jax.scipy.linalg.solve_triangular(root, jnp.eye(seen.size), lower=True)
        gain = (whiten @ cross).T @ whiten
        standardised = whiten @ residual
        # Joseph's form, as a correction of the plain difference.
        plain = belief.cov - gain @ cross
        cov = plain + (gain @ noise - plain @ slope.T) @ gain.T
        density = _independent_log_density(standardised, jnp.ones_like(y), seen)
        density -= jnp.log(jnp.diag(root)).sum()
        return (
            gaussian_like(belief.mean + gain @ residual, (cov + cov.T) / 2),
            density,
            standardised,
        )

    # Under a vague prior, or with exact channels that repeat each other, the factor is lost.
    pivots = jnp.diag(jnp.linalg.cholesky(jax.lax.stop_gradient(spread))) ** 2
    sound = jnp.all(pivots > float(jnp.finfo(y.dtype).eps) ** 0.4 * jnp.diag(spread))
    in_turn = lambda: _condition_in_turn(belief, sensor, noise_cov, y, seen)
    return jax.lax.cond(any_lane(~sound), in_turn, by_cholesky)


def decorrelate(noise_cov: NoiseCov, seen: Seen, *rows: Array) -> tuple[Channels, list[Array]]:
    """The variances and the rows in a basis where the seen channels' noises are independent."""
    if noise_cov.ndim == 1:
        return noise_cov, list(rows)
    lower, pivots = ldl(_mask(noise_cov, seen))
    return pivots, [_solve_unit(lower, _drop_unseen(array, seen)) for array in rows]


def _mask(noise_cov: Float[Array, "m m"], seen: Seen) -> Float[Array, "m m"]:
    return jnp.where(jnp.outer(seen, seen), noise_cov, jnp.eye(seen.size, dtype=noise_cov.dtype))


def _drop_unseen(rows: Array, seen: Seen) -> Array:
    return jnp.where(_by_row(seen, rows), rows, 0)


def _by_row(values: Array, like: Array) -> Array:
    return values.reshape(-1, *(1,) * (like.ndim - 1))


def _solve_unit(lower: Float[Array, "m m"], rhs: Array, transpose: bool = False) -> Array:
    solved = jax.lax.linalg.triangular_solve(
        lower,
        rhs.reshape(len(rhs), -1),
        left_side=True,
        lower=True,
        transpose_a=transpose,
        unit_diagonal=True,
    )
    return solved.reshape(rhs.shape)
