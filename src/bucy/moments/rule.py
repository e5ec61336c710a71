"""What a rule for Gaussian expectations provides, and the simplest one."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..common.arrays import safe_root
from ..engine.tracing.clipped_roots import ClippedRoots, Root
from ..engine.tracing.polynomials.roots import without_roots
from ..models.model import square

Mean = Float[Array, " n"]
Cov = Float[Array, "n n"]
Function = Callable[[Mean], Array]

_FADING = 1e-4


class Linearization(NamedTuple):
    """The best affine fit to a vector function of a Gaussian state."""

    value: Float[Array, " m"]
    """The function's expectation."""
    slope: Float[Array, "m n"]
    """Such that `slope @ cov` is the function's covariance with the state."""


class Rule(eqx.Module):
    """A way to take expectations of functions of x ~ N(mean, cov). `cov` may be singular."""

    follows_mean: ClassVar[bool] = True
    """False for a rule that reads a function at a point of its own, wherever the mean is."""
    takes_jumps: ClassVar[bool] = True
    """False for a rule that takes only continuous functions."""

    @abc.abstractmethod
    def expect(self, function: Function, mean: Mean, cov: Cov) -> Array:
        """The expectation of a function with a value of any shape."""

    @abc.abstractmethod
    def linearize(self, function: Function, mean: Mean, cov: Cov) -> Linearization:
        """The best affine fit to a vector function."""

    def linearize_rate(self, function: Function, mean: Mean, cov: Cov) -> Linearization:
        """The same for a drift, whose slope is integrated in time."""
        return self.linearize(function, mean, cov)

    @abc.abstractmethod
    def residual(self, function: Function, mean: Mean, cov: Cov) -> Float[Array, "m m"] | None:
        """The covariance of what that fit leaves out, or None where it is known to be zero."""

    def expect_square(self, factor: Function, mean: Mean, cov: Cov) -> Array:
        """The expectation of `B @ B.T`. A vector factor is a diagonal, and so is its square.

        Where a column is a multiple of `sqrt(q(x))`, its square is taken to be linear in q. Such a
        column adds nothing if the mean is so far out of the root's domain that it would subtract.
        """
        halves = without_roots(factor, mean)
        if halves is None:
            return self.expect(lambda x: square(factor(x)), mean, cov)
        variances = self.expect(lambda x: jnp.multiply(*halves(x)), mean, cov)
        if variances.ndim == 1:
            return jnp.where(variances < 0, 0, variances)
        dropped = variances.sum(axis=0, keepdims=True) < 0

        def kept_square(x: Mean) -> Array:
            left, right = halves(x)
            return left @ jnp.where(dropped, 0, right).T

        return self.expect(kept_square, mean, cov)


class TangentRule(Rule):
    """Replaces each function by its tangent at the mean, as the extended Kalman filter does."""

    def expect(self, function: Function, mean: Mean, cov: Cov) -> Array:
        return function(mean)

    def linearize(self, function: Function, mean: Mean, cov: Cov) -> Linearization:
        return tangent_at(function, mean)

    def linearize_rate(self, function: Function, mean: Mean, cov: Cov) -> Linearization:
        """The tangent, with the slope of a root like `sqrt(maximum(x, 0))` made continuous.

        That slope falls from infinity to zero as x passes zero. No solver can step over that, and
        a gradient would miss how its time moves. So it is faded out just before.
        """
        roots = ClippedRoots(function, mean)
        if not roots.count:
            return tangent_at(function, mean)
        at_mean = roots.at(mean)
        slopes = jax.jacfwd(lambda x: [root.radicand for root in roots.at(x)])(mean)

        def faded(x: Mean) -> Array:
            pairs = zip(at_mean, slopes, strict=True)

            def replace(root: Root) -> Array:
                fixed, slope = next(pairs)
                share = _kept_share(fixed, ((slope @ cov) * slope).sum(axis=-1))
                return fixed.value + share * (root.value - fixed.value)

            return roots.evaluate(x, replace)

        return Linearization(function(mean), tangent_at(faded, mean).slope)

    def residual(self, function: Function, mean: Mean, cov: Cov) -> None:
        return None


def _kept_share(root: Root, variance: Array) -> Array:
    """One, except within `_FADING` deviations of zero, where it falls smoothly to nothing."""
    width = _FADING * safe_root(variance)
    near = (abs(root.radicand) < width) & (root.order <= 1)
    z = abs(root.radicand) / jnp.where(near, width, 1)
    return jnp.where(near, z * z * (3 - 2 * z), 1)


def tangent_at(function: Function, point: Mean) -> Linearization:
    slope, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(point)
    return Linearization(value, slope)
