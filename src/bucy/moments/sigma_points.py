"""Sigma-point rules: a pair of points along each column of the covariance's Cholesky factor."""

import abc
import math
import numbers
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..engine.tracing.polynomials.degree import degree_at_most
from ..errors import OptionError
from .ldl import ldl
from .rule import Cov, Function, Linearization, Mean, Rule, tangent_at


class _Pairs(NamedTuple):
    """A function at `mean ± step[j] * lower[:, j]`, with a row for each j."""

    centre: Array
    bend: Array
    """The mean of the pair, less the value at the centre."""
    rise: Array
    """Half the difference of the pair."""
    lower: Cov
    step: Mean
    """One where there is no spread, so that it can divide."""
    spread: Array
    """Whether the column has any variance."""


class SigmaRule(Rule):
    """The unscented transform, arranged so that a singular covariance does no harm.

    Along a column with no variance the rule takes its limit, which is the tangent.
    """

    @abc.abstractmethod
    def _reach(self, n: int) -> float:
        """The squared distance of the points from the mean, in standard deviations."""

    def _centre_boost(self) -> float:
        """How much more the central point weighs in a covariance than in a mean."""
        return 0.0

    def expect(self, function: Function, mean: Mean, cov: Cov) -> Array:
        if degree_at_most(1, function, mean):
            return function(mean)
        pairs = self._pairs(function, mean, cov)
        return pairs.centre + self._shift(pairs)

    def linearize(self, function: Function, mean: Mean, cov: Cov) -> Linearization:
        tangent = tangent_at(function, mean)
        if degree_at_most(1, function, mean):
            return tangent
        pairs = self._pairs(function, mean, cov)
        secants = pairs.rise * (1 / pairs.step)[:, None]
        excess = jnp.where(pairs.spread[:, None], secants - (tangent.slope @ pairs.lower).T, 0)
        correction = jax.lax.linalg.triangular_solve(
            pairs.lower, excess.T, lower=True, unit_diagonal=True
        )
        return Linearization(pairs.centre + self._shift(pairs), tangent.slope + correction)

    def residual(self, function: Function, mean: Mean, cov: Cov) -> Float[Array, "m m"] | None:
        if degree_at_most(1, function, mean):
            return None
        # The fit passes through each pair's difference, so only the bends are left.
        pairs, reach = self._pairs(function, mean, cov), self._reach(mean.size)
        shift = self._shift(pairs)
        if self._is_close(mean):
            # The same sum, less the two terms of size 1 / reach that cancel.
            own = pairs.bend.T @ pairs.bend * (1 / reach)
            return own + (self._centre_boost() - 1) * jnp.outer(shift, shift)
        centred = pairs.bend - shift[None]
        centre_weight = 1 - mean.size / reach + self._centre_boost()
        return centred.T @ centred * (1 / reach) + centre_weight * jnp.outer(shift, shift)

    def _shift(self, pairs: _Pairs) -> Array:
        return pairs.bend.sum(axis=0) * (1 / self._reach(len(pairs.bend)))

    def _is_close(self, mean: Mean) -> bool:
        """Whether differences between the points would be mostly rounding."""
        return self._reach(mean.size) < 1e6 * float(jnp.finfo(mean.dtype).eps)

    def _pairs(self, function: Function, mean: Mean, cov: Cov) -> _Pairs:
        lower, pivots = ldl(cov)
        spread = pivots > 0
        step = jnp.sqrt(jnp.where(spread, self._reach(mean.size) * pivots, 1))
        offsets = lower.T * jnp.where(spread, step, 0)[:, None]
        if self._is_close(mean):
            bend, rise = jax.vmap(lambda offset: _by_derivatives(function, mean, offset))(offsets)
            return _Pairs(function(mean), bend, rise, lower, step, spread)
        above = jax.vmap(function)(mean[None] + offsets)
        below = jax.vmap(function)(mean[None] - offsets)
        centre = function(mean)
        bend = ((above - centre[None]) + (below - centre[None])) / 2
        return _Pairs(centre, bend, (above - below) / 2, lower, step, spread)


def _by_derivatives(function: Function, mean: Mean, offset: Mean) -> tuple[Array, Array]:
    """A pair's bend and rise with no subtraction: as integrals of derivatives between its points.

    Gauss's rule with two nodes makes both exact for a polynomial of degree four.
    """
    slope = lambda x: jax.jvp(function, (x,), (offset,))[1]
    curvature = lambda x: jax.jvp(slope, (x,), (offset,))[1]
    both = lambda f, node: f(mean + node * offset) + f(mean - node * offset)
    return both(curvature, 6**-0.5) / 4, both(slope, 3**-0.5) / 2


class CubatureRule(SigmaRule):
    """The third-degree spherical cubature rule: 2n points of equal weight."""

    def _reach(self, n: int) -> float:
        return n


class UnscentedRule(SigmaRule):
    """The scaled unscented transform, with points at `alpha * sqrt(n + kappa)` deviations.

    With the defaults no weight is negative, so a covariance stays positive semidefinite.
    """

    alpha: float = eqx.field(static=True)
    beta: float = eqx.field(static=True)
    kappa: float = eqx.field(static=True)

    def __init__(self, alpha: float = 1.0, beta: float = 2.0, kappa: float = 0.0):
        for name, value in (("alpha", alpha), ("beta", beta), ("kappa", kappa)):
            if not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise OptionError(f"{name} must be a finite number, but it is {value!r}.")
        if alpha <= 0:
            raise OptionError(f"alpha must be positive, but it is {alpha}.")
        self.alpha, self.beta, self.kappa = float(alpha), float(beta), float(kappa)

    def _reach(self, n: int) -> float:
        if n + self.kappa <= 0:
            raise OptionError(f"kappa must exceed -{n} for {n} states, but it is {self.kappa}.")
        return self.alpha**2 * (n + self.kappa)

    def _centre_boost(self) -> float:
        return 1 - self.alpha**2 + self.beta
