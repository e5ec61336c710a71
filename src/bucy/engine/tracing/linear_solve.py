"""Solves with a matrix near a multiple of the identity, by elimination without pivoting.

Without pivoting the result does not depend on the units of the unknowns, and an entry that is
exactly zero stays so. The kernel makes sparse LU factors, in `native/graph/sparse.py`. XLA forms
the inverse, since its triangular solves are serial on a GPU, and on a CPU they go to BLAS threads
that all but stop when the cores are busy.
"""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ...common.types import Matrix, Vector
from .primitives import is_unrolled

LEAST_PIVOT = 1e-5
"""A smaller pivot makes the solution NaN. A solver then rejects its step, and tries a shorter."""
_BLOCK = 32
_dot = functools.partial(jnp.matmul, precision="highest")


def factorized(matrix: Matrix) -> Callable[[Vector], Vector]:
    """The function `b -> inv(matrix) @ b`, for a matrix whose pivots are of order one or more."""
    inverse = lax.cond(is_unrolled(), jnp.zeros_like, _invert, lax.stop_gradient(matrix))
    return lambda rhs: _solve.bind(matrix, inverse, rhs, transposed=False)


def _invert(matrix: Matrix) -> Matrix:
    """By Gauss-Jordan elimination, and by Schur complements where it is large."""
    size = len(matrix)
    if size > _BLOCK:
        half = size // 2
        corner = _invert(matrix[:half, :half])
        right, left = _dot(corner, matrix[:half, half:]), _dot(matrix[half:, :half], corner)
        rest = _invert(matrix[half:, half:] - _dot(matrix[half:, :half], right))
        lower = -_dot(rest, left)
        return jnp.block([[corner - _dot(right, lower), -_dot(right, rest)], [lower, rest]])
    index = jnp.arange(size)

    def eliminate(k: Array, work: Matrix) -> Matrix:
        pivot = jnp.where(jnp.abs(work[k, k]) < LEAST_PIVOT, jnp.nan, work[k, k])
        row = jnp.where(index == k, 1, work[k]) / pivot
        others = jnp.where(index == k, 0, work) - jnp.outer(work[:, k], row)
        return jnp.where((index == k)[:, None], row, others)

    return lax.fori_loop(0, size, eliminate, matrix)


def _substitute(matrix: Array, inverse: Array, rhs: Array, *, transposed: bool) -> Array:
    return _dot(inverse.mT if transposed else inverse, rhs[..., None])[..., 0]


def _jvp(
    point: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, transposed: bool
) -> tuple[Array, Array]:
    (matrix, inverse, rhs), (matrix_change, _, change) = point, tangents
    solution = _solve.bind(matrix, inverse, rhs, transposed=transposed)
    if not isinstance(matrix_change, ad.Zero):
        pattern = "...ji,...j->...i" if transposed else "...ij,...j->...i"
        product = jnp.einsum(pattern, matrix_change, solution)
        change = -product if isinstance(change, ad.Zero) else change - product
    return solution, _solve.bind(
        matrix, inverse, ad.instantiate_zeros(change), transposed=transposed
    )


def _transpose(
    cotangent: Array, matrix: Array, inverse: Array, _: object, *, transposed: bool
) -> list[Array | None]:
    rhs = ad.instantiate_zeros(cotangent)
    return [None, None, _solve.bind(matrix, inverse, rhs, transposed=not transposed)]


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None], *, transposed: bool
) -> tuple[Array, int]:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    leading = [batching.bdim_at_front(array, axis, size) for array, axis in pairs]
    return _solve.bind(*leading, transposed=transposed), 0


_solve = Primitive("bucy_sparse_solve")
_solve.def_impl(_substitute)
_solve.def_abstract_eval(lambda matrix, inverse, rhs, **_: ShapedArray(rhs.shape, rhs.dtype))
ad.primitive_jvps[_solve] = _jvp
ad.primitive_transposes[_solve] = _transpose
batching.primitive_batchers[_solve] = _batch
mlir.register_lowering(_solve, mlir.lower_fun(_substitute, multiple_results=False))
