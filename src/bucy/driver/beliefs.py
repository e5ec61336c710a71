"""What the driver knows about any belief: it is a pytree, and may have `Gaussian` nodes."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, ScalarLike

from ..common.arrays import replace_fields
from ..common.types import Matrix, Setting, Vector
from ..models.gaussian import Gaussian, gaussian_like

Belief = PyTree

_MOST_TRIANGULAR = 192
"""States up to which one triangle of a covariance is stored. Larger ones are for XLA alone."""
_NEGATIVE_SHARE = 0.01
"""A variance may fall below zero by this share of its recent size, which is taken for error."""


class PointMass(eqx.Module):
    """The belief that the state is known. It reads like a `Gaussian`, and stores only the mean."""

    mean: Float[Array, " n"]

    @property
    def cov(self) -> Float[Array, "n n"]:
        return jnp.zeros(2 * self.mean.shape, self.mean.dtype)

    def as_gaussian(self) -> Gaussian:
        return gaussian_like(self.mean, self.cov)


_Law = TypeVar("_Law", bound=Gaussian | PointMass)


class _Triangle(NamedTuple):
    mean: Float[Array, "*batch n"]
    upper: Float[Array, "*batch entries"]


def pack(belief: Belief) -> PyTree:
    """The belief with each covariance made exactly symmetric, mostly by dropping a triangle."""

    def packed(law: Gaussian) -> Gaussian | _Triangle:
        n = law.mean.shape[-1]
        if n > _MOST_TRIANGULAR:
            return gaussian_like(law.mean, (law.cov + law.cov.mT) / 2)
        entries = law.cov.reshape(*law.cov.shape[:-2], n * n)
        return _Triangle(law.mean, _take(entries, np.flatnonzero(np.tri(n, dtype=bool).T)))

    return _map_nodes(Gaussian, packed, lambda leaf: leaf, belief)


def unpack(packed: PyTree) -> Belief:
    def whole(triangle: _Triangle) -> Gaussian:
        n = triangle.mean.shape[-1]
        index = np.zeros((n, n), np.int32)
        index[np.triu_indices(n)] = np.arange(math.comb(n + 1, 2))
        return gaussian_like(triangle.mean, _take(triangle.upper, np.maximum(index, index.T)))

    return _map_nodes(_Triangle, whole, lambda leaf: leaf, packed)


def resized(belief: _Law, n: int) -> _Law:
    """The law of the first `n` states. Any that are added are known to be zero."""
    added = max(n - belief.mean.size, 0)
    mean = jnp.pad(belief.mean[:n], (0, added))
    if isinstance(belief, PointMass):
        return replace_fields(belief, mean=mean)
    return replace_fields(belief, mean=mean, cov=jnp.pad(belief.cov[:n, :n], (0, added)))


def mapped(belief: _Law, value: Vector, slope: Matrix | None) -> _Law:
    """The law after a map with this value and slope at the mean. With no slope, it is shifted."""
    if slope is None or isinstance(belief, PointMass):
        return replace_fields(belief, mean=value)
    return replace_fields(belief, mean=value, cov=slope @ belief.cov @ slope.T)


def natural_magnitude(belief: Belief) -> Belief:
    """The size of each entry, in its own units. For a Gaussian, that includes its spread."""

    def of_law(law: Gaussian) -> Gaussian:
        std = jnp.sqrt(jnp.abs(_variances(law)))
        return gaussian_like(jnp.abs(law.mean) + std, std[..., :, None] * std[..., None, :])

    return _map_nodes(Gaussian, of_law, jnp.abs, belief)


def on_covariances(belief: Belief, factor: float) -> Belief:
    """Like the belief, with `factor` for each entry of a covariance and one for any other."""
    of_law = lambda law: gaussian_like(jnp.ones_like(law.mean), jnp.full_like(law.cov, factor))
    return _map_nodes(Gaussian, of_law, jnp.ones_like, belief)


def has_zero_variance(belief: Belief) -> Bool[Array, ""]:
    laws = jax.tree.leaves(belief, is_leaf=lambda node: type(node) is Gaussian)
    return jnp.array([(_variances(a) == 0).any() for a in laws if type(a) is Gaussian], bool).any()


def all_finite(packed: PyTree) -> Bool[Array, ""]:
    # A sum is finite only if its terms are, and it is the cheapest test.
    leaves = [leaf for leaf in jax.tree.leaves(packed) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    return jnp.isfinite(sum(leaf.sum() for leaf in leaves))


def clip_variances(
    belief: Belief, recent: Belief, atol: Setting = 0, when: ScalarLike = True
) -> tuple[Belief, Bool[Array, ""]]:
    """The belief with negative variances set to zero, and whether any was more than error.

    Unless `when` holds, nothing is changed or found.
    """
    verdicts = []

    def clipped(law: Gaussian, before: Gaussian) -> Gaussian:
        variances, dtype = _variances(law), law.cov.dtype
        verdicts.append(when & jnp.any(variances < -atol - _NEGATIVE_SHARE * _variances(before)))
        diagonal = np.broadcast_to(np.eye(law.mean.shape[-1], dtype=bool), law.cov.shape)
        below = law.cov < jnp.where(when, 0, -jnp.inf).astype(dtype)
        return gaussian_like(law.mean, jnp.where(diagonal & below, 0, law.cov))

    belief = _map_nodes(Gaussian, clipped, lambda leaf, _: leaf, belief, recent)
    return belief, jnp.any(jnp.array(verdicts, bool))


def _variances(law: Gaussian) -> Float[Array, "*batch n"]:
    return jnp.diagonal(law.cov, axis1=-2, axis2=-1)


def _take(array: Array, index: np.ndarray) -> Array:
    return array.at[..., index.astype(np.int32)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def _map_nodes(
    kind: type, on_node: Callable[..., PyTree], on_leaf: Callable[..., PyTree], *trees: PyTree
) -> PyTree:
    is_node = lambda item: type(item) is kind
    apply = lambda *items: (on_node if is_node(items[0]) else on_leaf)(*items)
    return jax.tree.map(apply, *trees, is_leaf=is_node)
