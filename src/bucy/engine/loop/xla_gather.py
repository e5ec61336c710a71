"""A gather with constant indices, whose transpose is a gather too.

JAX would transpose it to a scatter, which XLA cannot fuse with its neighbours.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

_MOST_READERS = 4


@dataclasses.dataclass(frozen=True, eq=False)
class _Sums:
    """Entry i of the result is the sum of the entries at `sources[:, i]`, where -1 is none."""

    sources: np.ndarray
    transposed: np.ndarray


def gather(array: Array, sources: np.ndarray) -> Array | None:
    """`array.ravel()[sources]`, or None if some entry is read so often that a scatter is better."""
    flat = sources.ravel()
    counts = np.bincount(flat, minlength=array.size)
    if counts.max() > _MOST_READERS:
        return None
    order = np.argsort(flat, kind="stable")
    rank = np.arange(flat.size) - np.repeat(np.cumsum(counts) - counts, counts)
    readers = np.full((counts.max(), array.size), -1)
    readers[rank, flat[order]] = order
    return _gather.bind(array.ravel(), sums=_Sums(flat[None], readers)).reshape(sources.shape)


def _summed(array: Array, *, sums: _Sums) -> Array:
    def term(index: np.ndarray) -> Array:
        place = array.at[..., np.maximum(index, 0).astype(np.int32)]
        taken = place.get(mode="promise_in_bounds", wrap_negative_indices=False)
        return taken if index.min() >= 0 else jnp.where(index >= 0, taken, 0)

    first, *others = map(term, sums.sources)
    return sum(others, first)


def _type(array: ShapedArray, *, sums: _Sums) -> ShapedArray:
    return ShapedArray((*array.shape[:-1], sums.sources.shape[1]), array.dtype)


def _transpose(cotangent: Array, _: object, *, sums: _Sums) -> list[Array]:
    return [_gather.bind(cotangent, sums=_Sums(sums.transposed, sums.sources))]


def _batch(arrays: list[Array], axes: list[int], *, sums: _Sums) -> tuple[Array, int]:
    return _gather.bind(jnp.moveaxis(arrays[0], axes[0], 0), sums=sums), 0


_gather = Primitive("bucy_gather")
_gather.def_impl(_summed)
_gather.def_abstract_eval(_type)
ad.deflinear2(_gather, _transpose)
batching.primitive_batchers[_gather] = _batch
mlir.register_lowering(_gather, mlir.lower_fun(_summed, multiple_results=False))
