"""The backward pass of the smoother.

What the later observations say about a state is kept as n readings with unit noise, and each
filtered belief is conditioned on them (the two-filter form, with square-root information). The
Rauch-Tung-Striebel form inverts the dynamics, which fails for decaying states with no noise, and
the Bryson-Frazier form subtracts variances, which fails for vague priors. This form does neither.

G. J. Bierman, "Factorization Methods for Discrete Sequential Estimation", Academic Press (1977),
chapter 10, and D. Fraser and J. Potter, "The optimum linear smoother as a combination of two
optimum linear filters", IEEE Transactions on Automatic Control 14 (1969), 387-390.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..common.types import Flag, Matrix, Scalar
from ..engine.loop.run import traverse
from ..engine.loop.trace import Loop
from ..filters.gaussian.augmented import Entries
from ..models.gaussian import Gaussian
from ..moments.conditioning import condition
from ..moments.gram_schmidt import inverse_root, orthogonalised
from ..moments.ldl import ldl
from ..moments.rule import Linearization
from .linking import LinearReading, Link, law_from
from .recursion import each, recur

Read = Callable[[Entries, PyTree], LinearReading]
"""A time's reading, given the predicted law and that time's row of some arrays."""


class _Later(NamedTuple):
    """The n readings, of the state's deviation from the filtered mean."""

    triangle: Float[Array, " entries"]
    values: Float[Array, " n"]


class _Row(NamedTuple):
    transition: Float[Array, "n n"]
    noise: Entries
    predicted: Entries
    mean: Float[Array, " n"]
    earlier: Float[Array, " n"]
    """The filtered variances before the link."""
    context: PyTree
    repeats: Flag | None


def look_back(
    links: Link,
    read: Read,
    context: PyTree,
    summarize: Callable[[Gaussian], PyTree],
    backend: str,
    is_as_next: Bool[Array, " times"] | None = None,
) -> PyTree:
    """The summary of each time's smoothed law.

    `is_as_next` is for a linear model with constant coefficients. It marks the times whose link
    has the length of the next one, and the same sensor.
    """
    n = links.transition.shape[1]
    variances = jax.vmap(lambda law: jnp.diagonal(law_from(law).cov))(links.law)
    earlier = jnp.roll(variances, 1, axis=0)
    repeats = None if is_as_next is None else is_as_next & (earlier == variances).all(axis=1)
    rows = _Row(*links[:3], links.law[0], earlier, context, repeats)
    rows = jax.tree.map(lambda table: table[::-1], rows)
    nothing = _Later(*(jnp.zeros(size, variances.dtype) for size in (n * (n + 1) // 2, n)))
    if repeats is None:
        later = recur(lambda later, row: _step_back(later, row, read), nothing, rows, backend)
    else:
        later = _settling_pass(nothing, rows, read, backend)
    # Each link gave the readings of the time before it.
    shifted = lambda table, none: jnp.concatenate([table[-2::-1][: len(table) - 1], none[None]])

    def combine(row: tuple[Entries, _Later]) -> PyTree:
        law, (triangle, values) = row
        sensor = Linearization(jnp.zeros_like(values), _triangular(triangle, n))
        unit = jnp.ones_like(values)
        return summarize(condition(law_from(law), sensor, unit, values, unit > 0)[0])

    return each(combine, (links.law, jax.tree.map(shifted, later, nothing)), backend)


class _Factors(NamedTuple):
    """What restates the link's reading and the later ones for the state before the link."""

    triangle: Float[Array, " entries"]
    lower: Float[Array, " entries"]
    """The factor that makes their noises independent, below its diagonal."""
    weights: Float[Array, " m+n"]
    directions: Float[Array, "n m+n"]

    def restate(self, values: Float[Array, " m+n"]) -> Float[Array, " n"]:
        lower = _triangular(self.lower, values.size, above=1).T
        rest = self.weights * solve_triangular(lower, values, lower=True, unit_diagonal=True)

        def project(rest: Array, direction: Array) -> tuple[Array, Scalar]:
            return rest - direction * (direction @ rest), direction @ rest

        return jax.lax.scan(project, rest, self.directions)[1]


def _factor(later: _Later, row: _Row, reading: LinearReading) -> _Factors:
    n = row.mean.size
    slope = jnp.concatenate([reading.slope, _triangular(later.triangle, n)])
    noise = block_diag(reading.noise, np.eye(n, dtype=slope.dtype))
    lower, variances = ldl(noise + (slope @ law_from(row.noise).cov) @ slope.T)
    slope = slope @ row.transition
    # An exact reading gets the variance that rounding gives it anyway, and one that was certain
    # beforehand says nothing.
    rounding = jnp.finfo(slope.dtype).eps * ((slope * slope) @ row.earlier)
    variances = jnp.where(variances > 0, variances, rounding)
    weights = inverse_root(variances, variances > 0)
    slope = weights[:, None] * solve_triangular(lower, slope, lower=True, unit_diagonal=True)
    directions, triangle = orthogonalised(slope)
    below = lower.T[np.triu_indices(len(lower), 1)]
    return _Factors(triangle[np.triu_indices(n)], below, weights, directions)


def _carry_back(later: _Later, row: _Row, reading: LinearReading, factors: _Factors) -> _Later:
    correction = row.mean - row.predicted[0]
    values = later.values + _triangular(later.triangle, correction.size) @ correction
    return _Later(factors.triangle, factors.restate(jnp.concatenate([reading.innovation, values])))


def _step_back(later: _Later, row: _Row, read: Read) -> _Later:
    reading = read(row.predicted, row.context)
    return _carry_back(later, row, reading, _factor(later, row, reading))


class _Kept(NamedTuple):
    score: Scalar
    """The loop needs one, and it is not used."""
    later: _Later
    factors: _Factors


class _Watch(NamedTuple):
    status: Int[Array, ""]
    is_factored: Flag
    is_settled: Flag
    error: Float[Array, " n"]


def _settling_pass(nothing: _Later, rows: _Row, read: Read, backend: str) -> _Later:
    """The same recursion, which keeps its factors while they repeat.

    As in the filter, they count as settled once an error in the values has died away.
    """
    n, dtype = nothing.values.size, nothing.values.dtype
    first = jax.tree.map(lambda table: table[0], rows)
    like = jax.eval_shape(lambda: _factor(nothing, first, read(first.predicted, first.context)))
    eps, yes, no = float(jnp.finfo(dtype).eps), jnp.array(True), jnp.array(False)
    disturbance = np.random.default_rng(0).uniform(0.5, 1.5, n).astype(dtype)

    def factor(state: _Kept, watch: _Watch, row: _Row) -> tuple[_Kept, _Watch, Flag]:
        reading = read(row.predicted, row.context)
        factors = _factor(state.later, row, reading)
        square = lambda triangle: (_triangular(triangle, n) ** 2).sum(axis=0)
        change, size = square(factors.triangle - state.later.triangle), square(factors.triangle)
        is_calm = cast(Flag, row.repeats) & (change <= 1e-6 * size).all()
        error = factors.restate(jnp.concatenate([jnp.zeros_like(reading.innovation), watch.error]))
        error = jnp.where(is_calm, error, disturbance)
        is_gone = (error * error <= eps).all()
        is_settled = is_gone & (change <= (32 * n * eps) ** 2 * size).all()
        watch = _Watch(watch.status, yes, is_settled, jnp.where(is_gone, 0, error))
        return state._replace(factors=factors), watch, yes

    def carry(state: _Kept, watch: _Watch, row: _Row) -> tuple[_Kept, _Watch, Flag]:
        later = _carry_back(state.later, row, read(row.predicted, row.context), state.factors)
        return state._replace(later=later), watch, yes

    loop = Loop(
        pending=lambda watch, row: ~(watch.is_factored | (watch.is_settled & row.repeats)),
        advance=factor,
        due=lambda watch, row: yes,
        update=carry,
        finish=lambda watch, row: watch._replace(is_factored=no),
        report=lambda state, watch, row: state.later,
    )
    start = _Kept(jnp.zeros((), dtype), nothing, jax.tree.map(jnp.zeros_like, like))
    watch = _Watch(jnp.int32(0), no, no, jnp.asarray(disturbance))
    return traverse(loop, start, watch, rows, backend=backend).reports


def _triangular(entries: Float[Array, " entries"], n: int, above: int = 0) -> Matrix:
    """The upper triangular matrix whose entries begin that far above the diagonal."""
    index = np.zeros((n, n), np.int32)
    index[np.triu_indices(n, above)] = np.arange(entries.size)
    return jnp.where(np.tri(n, k=-above, dtype=bool).T, entries[index], 0)
