"""The Gaussian law, used as a prior and as a filter's belief."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..common.arrays import float_dtype, is_traced, replace_fields, to_device
from ..common.display import Displayed
from ..common.types import Values
from ..errors import ModelError
from .parameters import finite_array


class Gaussian(Displayed, eqx.Module):
    """A Gaussian law.

    Args:
        mean: A vector, or a number for one state.
        cov: A variance for every state, a vector of variances, or a matrix. It may be singular.
    """

    mean: Float[Array, "*batch n"]
    cov: Float[Array, "*batch n n"]

    def __init__(self, mean: Values, cov: Values):
        mean = finite_array(mean, "A Gaussian's mean")
        cov = finite_array(cov, "A Gaussian's cov")
        if mean.ndim > 1 or mean.size == 0:
            raise ModelError(f"A Gaussian's mean must be a vector, but has shape {mean.shape}.")
        mean = mean.reshape(-1)
        n = mean.size
        if cov.shape not in ((), (n,), (n, n)):
            raise ModelError(
                f"A Gaussian with a mean of shape {mean.shape} needs a cov of shape (), ({n},) or "
                f"({n}, {n}), but it has shape {cov.shape}."
            )
        if not is_traced(cov):
            _check_covariance(np.asarray(cov))
        if cov.ndim < 2:
            xp = jnp if is_traced(cov) else np
            cov = xp.diag(xp.broadcast_to(cov, (n,)))
        self.mean = to_device(mean)
        self.cov = to_device(cov)


def gaussian_like(mean: Array, cov: Array) -> Gaussian:
    """A `Gaussian` with no checks: for a stack of laws, or for the rate of change of one."""
    return replace_fields(object.__new__(Gaussian), mean=mean, cov=cov)


def checked_law(law: Gaussian) -> Gaussian:
    """The law, having checked its covariance.

    Traced values cannot raise. Correlations that no law has then come back as NaN.
    """
    if not is_traced(law.cov):
        _check_covariance(np.asarray(law.cov, np.float64))
        return law
    if law.mean.size == 1:
        return law
    cov = jax.lax.stop_gradient(law.cov)
    variances, diagonal = jnp.diagonal(cov), np.eye(len(cov), dtype=bool)
    spread = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    correlation = jnp.where(diagonal, 1 + _slack(), cov / spread[:, None] / spread[None, :])
    valid = jnp.isfinite(jnp.linalg.cholesky(correlation)).all()
    valid &= (abs(correlation - correlation.T) <= _slack()).all()
    valid &= ((variances != 0)[:, None] | (cov == 0)).all()
    # A product, so that a covariance that is zero is still seen to be.
    one = jnp.where(valid, 1, jnp.nan).astype(cov.dtype)
    return gaussian_like(law.mean * one, law.cov * one)


def _slack() -> float:
    """How far rounding may take a correlation matrix from being one."""
    return float(np.finfo(float_dtype()).eps) ** 0.5


def _check_covariance(cov: np.ndarray) -> None:
    variances = np.diag(cov) if cov.ndim == 2 else cov
    if (variances < 0).any():
        raise ModelError(f"A Gaussian's variances cannot be negative, but they are {variances}.")
    if cov.ndim < 2:
        return
    # Judge the correlations, so that the verdict does not depend on the units.
    spread = np.sqrt(np.where(variances > 0, variances, 1.0))
    correlation = cov / np.outer(spread, spread)
    slack = _slack()
    if np.abs(correlation - correlation.T).max() > slack:
        raise ModelError("A Gaussian's cov must be symmetric. Pass a covariance, not its factor.")
    if np.linalg.eigvalsh(correlation).min() < -slack or cov[variances == 0].any():
        raise ModelError("A Gaussian's cov must be positive semidefinite, and this one is not.")
