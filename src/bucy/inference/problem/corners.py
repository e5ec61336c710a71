"""Scoring for Laplace readings of an ODE, whose cost has a corner wherever a residual is zero.

The optimum lies on such corners, so the gradient does not vanish there and its differences say
nothing. Scoring takes the gradient of the cost's Moreau envelope in the metric of the information
instead. It is the true one away from the corners, and it vanishes at the optimum. With it, a step
of scoring is one of the prox-linear method.

D. Drusvyatskiy and A. S. Lewis, "Error bounds, quadratic growth, and linear convergence of proximal
methods", Mathematics of Operations Research 43 (2018), 919-948.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...common.types import Matrix, Vector
from ...models.base import AbstractModel
from ...models.distributions.channels import declared_laws


def has_corners(model: AbstractModel) -> bool:
    return any(law.has_corner for law in declared_laws(getattr(model, "distribution", None)))


def envelope_gradient(
    gradient: Vector, root: Matrix, residuals: Float[Array, " rows"], slopes: Matrix
) -> Vector:
    """For a cost with that gradient, which includes the sum of `abs(residuals)`.

    The step s that minimises `g·s + Σ|residuals + slopes s| + ½|root s|²`, where g is the gradient
    of the rest, is found by reweighted least squares. The result is `-rootᵀ root s`.
    """
    eps = float(jnp.finfo(gradient.dtype).eps)
    smooth = gradient - jnp.sign(residuals) @ slopes
    # On whitened axes the equations are as well conditioned as the weights.
    lengths = jnp.linalg.norm(root, axis=0)
    lengths = jnp.where(lengths > 0, lengths, 1)
    _, singular, turn = jnp.linalg.svd(root / lengths, full_matrices=False)
    is_kept = singular > eps**0.75 * singular.max()
    axes = turn.T * jnp.where(is_kept, 1 / jnp.where(is_kept, singular, 1), 0) / lengths[:, None]
    rows, pull, unit = slopes @ axes, smooth @ axes, jnp.eye(singular.size, dtype=root.dtype)

    def reweigh(step: Vector, rounding: Array) -> tuple[Vector, None]:
        weighted = rows.T / jnp.hypot(residuals + rows @ step, rounding)
        return -jnp.linalg.solve(unit + weighted @ rows, pull + weighted @ residuals), None

    roundings = np.geomspace(0.1, eps**0.5, 100).astype(root.dtype)
    step = jax.lax.scan(reweigh, jnp.zeros_like(pull), roundings)[0]
    return gradient - ((step + gradient @ axes) * singular * is_kept) @ turn * lengths
