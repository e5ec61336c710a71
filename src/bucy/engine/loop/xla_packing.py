"""Many small arrays as one of each type. XLA spends an operation on each array of a loop."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

_MOST_PACKED = 16
"""Entries of an array. A larger one is not worth a copy."""


class Packing:
    """For pytrees like the one given, whose leaves may be only shapes."""

    def __init__(self, like: PyTree):
        self.types, self.structure = jax.tree.flatten(like)
        self.types = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in self.types]
        groups: dict[object, list[int]] = {}
        for i, leaf in enumerate(self.types):
            is_small = isinstance(leaf.dtype, np.dtype) and 0 < leaf.size <= _MOST_PACKED
            groups.setdefault(_stored_as(leaf.dtype).name if is_small else i, []).append(i)
        self.groups = list(groups.values())

    def pack(self, tree: PyTree) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        flat = lambda i: jnp.ravel(leaves[i]).astype(_stored_as(self.types[i].dtype))
        return [
            jnp.concatenate(list(map(flat, group))) if group[1:] else jnp.asarray(leaves[group[0]])
            for group in self.groups
        ]

    def unpack(self, arrays: list[Array]) -> PyTree:
        leaves: dict[int, Array] = {}
        for group, array in zip(self.groups, arrays, strict=True):
            if not group[1:]:
                leaves[group[0]] = array
                continue
            parts = lax.split(array, [self.types[i].size for i in group])
            for i, part in zip(group, parts, strict=True):
                leaves[i] = part.reshape(self.types[i].shape).astype(self.types[i].dtype)
        return jax.tree.unflatten(self.structure, [leaves[i] for i in range(len(leaves))])


def _stored_as(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.int32) if dtype == np.bool_ else dtype
