"""Exact Gaussian expectations of polynomials. No step factors the covariance."""

import functools
from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..engine.tracing.polynomials.degree import Polynomial
from ..engine.tracing.polynomials.series import (
    Monomial,
    Series,
    all_pairs,
    check_size,
    joined,
    rows,
)
from .rule import Cov, Function, Linearization, Mean, Rule, tangent_at


class PolynomialRule(Rule):
    """Exact for a polynomial of any degree. Any other function raises `NotPolynomial`."""

    takes_jumps = False

    def expect(self, function: Function, mean: Mean, cov: Cov) -> Array:
        polynomial = Polynomial(function, mean)
        if polynomial.degree <= 1:
            return polynomial(mean)
        if polynomial.degree <= 3:
            return _expect_cubic(polynomial, cov, mean)
        return _expect_series(polynomial.about(mean), cov)

    def linearize(self, function: Function, mean: Mean, cov: Cov) -> Linearization:
        # By Stein's lemma, the slope is the expectation of the Jacobian.
        polynomial = Polynomial(function, mean)
        if polynomial.degree <= 1:
            return tangent_at(polynomial, mean)
        if polynomial.degree == 2:
            value, slope = tangent_at(polynomial, mean)
            return Linearization(value + _curvature(polynomial, cov, mean), slope)
        if polynomial.degree == 3:
            return tangent_at(functools.partial(_expect_cubic, polynomial, cov), mean)
        series = polynomial.about(mean)
        slope = series.coefficients.T @ _monomial_slopes(series.monomials, cov)
        return Linearization(_expect_series(series, cov), slope)

    def residual(self, function: Function, mean: Mean, cov: Cov) -> Float[Array, "m m"] | None:
        polynomial = Polynomial(function, mean)
        if polynomial.degree <= 1:
            return None
        if polynomial.degree == 2:
            bent = jax.jacfwd(jax.jacfwd(polynomial))(mean) @ cov
            return jnp.einsum("aij,bji->ab", bent, bent) / 2
        # The affine terms would only cancel, and take the digits of a small residual with them.
        series = polynomial.about(mean)
        curved = [k for k, monomial in enumerate(series.monomials) if len(monomial) > 1]
        if not curved:
            return None
        monomials = [series.monomials[k] for k in curved]
        coefficients = rows(series.coefficients, curved)
        pairs = zip(*all_pairs(len(curved), len(curved)), strict=True)
        second = central_moments([joined(monomials[i], monomials[j]) for i, j in pairs], cov)
        value = central_moments(monomials, cov) @ coefficients
        slope = coefficients.T @ _monomial_slopes(monomials, cov)
        square = coefficients.T @ second.reshape(len(curved), -1) @ coefficients
        return square - jnp.outer(value, value) - slope @ cov @ slope.T


def central_moments(monomials: Sequence[Monomial], cov: Cov) -> Float[Array, " k"]:
    """The expectation of each monomial under N(0, cov).

    Stein's recursion, `E[x_i g] = sum_j cov_ij E[dg/dx_j]`, takes one step per even degree and
    visits only the moments that it needs.
    """
    top = max(map(len, monomials)) // 2
    levels: list[dict[Monomial, int]] = [{(): 0}, *({} for _ in range(top))]
    for monomial in monomials:
        if len(monomial) % 2 == 0:
            level = levels[len(monomial) // 2]
            level.setdefault(monomial, len(level))
    steps = []
    for k in range(top, 0, -1):
        check_size(sum(map(len, levels)))
        below = levels[k - 1]
        terms = [
            (place, monomial[0] * len(cov) + j, count, below.setdefault(rest, len(below)))
            for monomial, place in levels[k].items()
            for j, count, rest in _derivatives(monomial[1:])
        ]
        steps.append(np.array(terms, np.int32).reshape(-1, 4).T)
    values = [jnp.ones(1, cov.dtype)]
    for level, (place, entry, count, rest) in zip(levels[1:], reversed(steps), strict=True):
        terms = count.astype(cov.dtype) * (cov.reshape(-1)[entry] * values[-1][rest])
        values.append(jax.ops.segment_sum(terms, place, len(level), indices_are_sorted=True))
    starts = np.cumsum([0, *map(len, levels)])
    index = [
        starts[-1] if len(m) % 2 else starts[len(m) // 2] + levels[len(m) // 2][m]
        for m in monomials
    ]
    return rows(jnp.concatenate([*values, jnp.zeros(1, cov.dtype)]), index)


def _derivatives(monomial: Monomial) -> list[tuple[int, int, Monomial]]:
    """For each variable in the monomial: its index, its power, and the monomial divided by it."""
    without = lambda place: monomial[:place] + monomial[place + 1 :]
    return [(j, count, without(monomial.index(j))) for j, count in Counter(monomial).items()]


def _monomial_slopes(monomials: Sequence[Monomial], cov: Cov) -> Float[Array, "k n"]:
    """The expected gradient of each monomial under N(0, cov)."""
    counts = np.zeros((len(monomials), len(cov)), cov.dtype)
    index = np.zeros(counts.shape, np.int32)
    needed: dict[Monomial, int] = {(): 0}
    for k, monomial in enumerate(monomials):
        for j, count, rest in _derivatives(monomial):
            counts[k, j], index[k, j] = count, needed.setdefault(rest, len(needed))
    return central_moments(list(needed), cov)[index] * counts


def _expect_series(series: Series, cov: Cov) -> Array:
    return jnp.tensordot(central_moments(series.monomials, cov), series.coefficients, 1)


def _expect_cubic(function: Function, cov: Cov, mean: Mean) -> Array:
    return function(mean) + _curvature(function, cov, mean)


def _curvature(function: Function, cov: Cov, mean: Mean) -> Array:
    """Half the trace of `Hessian @ cov`, without forming the Hessian."""

    def second_derivative(axis: Mean, row: Mean) -> Array:
        along_axis = lambda x: jax.jvp(function, (x,), (axis,))[1]
        return jax.jvp(along_axis, (mean,), (row,))[1]

    axes: Any = np.eye(mean.size, dtype=mean.dtype)
    return jax.vmap(second_derivative)(axes, cov).sum(axis=0) / 2
