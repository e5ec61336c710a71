"""Solves with a matrix near a multiple of the identity, by LU factorisation without pivoting.

Without pivoting the factors do not depend on the units of the unknowns, and an entry that is
exactly zero stays so. The kernel makes its own sparse factors, in `native/graph/sparse.py`.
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


def factorized(matrix: Matrix) -> Callable[[Vector], Vector]:
    """The function `b -> inv(matrix) @ b`, for a matrix whose pivots are of order one or more."""
    factors = lax.cond(is_unrolled(), jnp.zeros_like, _factor, lax.stop_gradient(matrix))
    return lambda rhs: _solve.bind(matrix, factors, rhs, transposed=False)


def _factor(matrix: Matrix) -> Matrix:
    """L below the diagonal, and U on and above it."""
    size = len(matrix)
    if size > _BLOCK:
        half = size // 2
        corner = _factor(matrix[:half, :half])
        solve = functools.partial(lax.linalg.triangular_solve, corner)
        upper = solve(matrix[:half, half:], left_side=True, lower=True, unit_diagonal=True)
        lower = solve(matrix[half:, :half], left_side=False, lower=False)
        rest = _factor(matrix[half:, half:] - lower @ upper)
        return jnp.block([[corner, upper], [lower, rest]])
    index = jnp.arange(size)

    def eliminate(k: Array, work: Matrix) -> Matrix:
        pivot = jnp.where(jnp.abs(work[k, k]) < LEAST_PIVOT, jnp.nan, work[k, k])
        column = jnp.where(index > k, work[:, k], 0) / pivot
        work = work - jnp.outer(column, jnp.where(index > k, work[k], 0))
        return jnp.where((index > k)[:, None] & (index == k), column[:, None], work)

    return lax.fori_loop(0, size, eliminate, matrix)


def _substitute(matrix: Array, factors: Array, rhs: Array, *, transposed: bool) -> Array:
    solution = rhs[..., None]
    for lower in (not transposed, transposed):
        solution = lax.linalg.triangular_solve(
            factors, solution, left_side=True, lower=lower, transpose_a=transposed,
            unit_diagonal=lower,
        )  # fmt: skip
    return solution[..., 0]


def _jvp(
    point: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, transposed: bool
) -> tuple[Array, Array]:
    (matrix, factors, rhs), (matrix_change, _, change) = point, tangents
    solution = _solve.bind(matrix, factors, rhs, transposed=transposed)
    if not isinstance(matrix_change, ad.Zero):
        pattern = "...ji,...j->...i" if transposed else "...ij,...j->...i"
        product = jnp.einsum(pattern, matrix_change, solution)
        change = -product if isinstance(change, ad.Zero) else change - product
    return solution, _solve.bind(
        matrix, factors, ad.instantiate_zeros(change), transposed=transposed
    )


def _transpose(
    cotangent: Array, matrix: Array, factors: Array, _: object, *, transposed: bool
) -> list[Array | None]:
    rhs = ad.instantiate_zeros(cotangent)
    return [None, None, _solve.bind(matrix, factors, rhs, transposed=not transposed)]


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None], *, transposed: bool
) -> tuple[Array, int]:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    leading = [batching.bdim_at_front(array, axis, size) for array, axis in pairs]
    return _solve.bind(*leading, transposed=transposed), 0


_solve = Primitive("bucy_sparse_solve")
_solve.def_impl(_substitute)
_solve.def_abstract_eval(lambda matrix, factors, rhs, **_: ShapedArray(rhs.shape, rhs.dtype))
ad.primitive_jvps[_solve] = _jvp
ad.primitive_transposes[_solve] = _transpose
batching.primitive_batchers[_solve] = _batch
mlir.register_lowering(_solve, mlir.lower_fun(_substitute, multiple_results=False))
