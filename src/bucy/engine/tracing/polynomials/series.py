"""Arrays of polynomials, stored by the monomials that can occur in them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .... import limits
from ....errors import LimitError

Monomial = tuple[int, ...]
"""The indices of the variables that are multiplied, sorted, with repeats."""

# Many pairs of monomials share a product, and a monomial has a coefficient in each entry.
_PAIRS_PER_MONOMIAL = 10
_COEFFICIENTS_PER_MONOMIAL = 250


class Series(NamedTuple):
    """An array of polynomials. The first axis of each field runs over the monomials."""

    monomials: tuple[Monomial, ...]
    pattern: np.ndarray
    """Where a coefficient may differ from zero."""
    coefficients: Any
    """None in a pass that only follows the structure."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pattern.shape[1:]

    @property
    def degree(self) -> int:
        return max(map(len, self.monomials))

    def rearranged(self, move: Callable[[Any, Any], Any]) -> "Series":
        """`move(xp, array)` applied to both arrays, where `xp` is NumPy or `jax.numpy`."""
        moved = None if self.coefficients is None else move(jnp, self.coefficients)
        return pruned(self.monomials, move(np, self.pattern), moved)

    def broadcast(self, shape: Sequence[int]) -> "Series":
        if self.shape == tuple(shape):
            return self
        padded = (len(self.monomials), *(1,) * (len(shape) - len(self.shape)), *self.shape)
        return self.rearranged(lambda xp, a: xp.broadcast_to(a.reshape(padded), (len(a), *shape)))


def pruned(monomials: Sequence[Monomial], pattern: np.ndarray, coefficients: Any) -> Series:
    """A series without the monomials that occur nowhere. It keeps at least one."""
    live = np.flatnonzero(pattern.any(axis=tuple(range(1, pattern.ndim))))
    if len(live) == len(monomials):
        return Series(tuple(monomials), pattern, coefficients)
    kept = tuple(monomials[int(i)] for i in live) or ((),)
    live = live if len(live) else np.zeros(1, int)
    return Series(kept, pattern[live], rows(coefficients, live))


def rows(array: Any, index: Any) -> Any:
    if array is None or np.array_equal(index, np.arange(len(array))):
        return array
    return array[np.asarray(index, np.int32)]


def aligned(operands: Sequence[Series]) -> list[Series]:
    """The same polynomials, over one list of monomials."""
    monomials = tuple(sorted({m for operand in operands for m in operand.monomials}))
    check_size(len(monomials), sum(operand.pattern[0].size for operand in operands))

    def spread(operand: Series) -> Series:
        if operand.monomials == monomials:
            return operand
        place = {monomial: i for i, monomial in enumerate(operand.monomials)}
        index = np.array([place.get(monomial, len(place)) for monomial in monomials])
        pad = lambda xp, a: rows(xp.concatenate([a, xp.zeros_like(a[:1])]), index)
        coefficients = None if operand.coefficients is None else pad(jnp, operand.coefficients)
        return Series(monomials, pad(np, operand.pattern), coefficients)

    return [spread(operand) for operand in operands]


def product(
    left: Series,
    right: Series,
    multiply: Callable[[Array, Array], Array] = jnp.multiply,
    overlap: Callable[[np.ndarray, np.ndarray], np.ndarray] = np.logical_and,
) -> Series:
    """A bilinear function of two series. `overlap` is its action on two stacks of patterns."""
    size = max(left.pattern[0].size, right.pattern[0].size)
    i, j = all_pairs(len(left.monomials), len(right.monomials), size)
    patterns = overlap(left.pattern[i], right.pattern[j])
    live = np.asarray(patterns.any(axis=tuple(range(1, patterns.ndim))))
    live[0] |= not live.any()
    i, j, patterns = i[live], j[live], patterns[live]
    places: dict[Monomial, int] = {}
    products = (joined(left.monomials[a], right.monomials[b]) for a, b in zip(i, j, strict=True))
    target = np.array([places.setdefault(monomial, len(places)) for monomial in products], np.int32)
    check_size(len(places), patterns[0].size)
    pattern = np.zeros((len(places), *patterns.shape[1:]), bool)
    np.logical_or.at(pattern, target, patterns)
    coefficients = None
    if left.coefficients is not None:
        coefficients = jax.vmap(multiply)(rows(left.coefficients, i), rows(right.coefficients, j))
        if len(places) < len(target):
            coefficients = jax.ops.segment_sum(coefficients, target, len(places))
    result = pruned(tuple(places), pattern, coefficients)
    check_degree(result.degree)
    return result


def joined(left: Monomial, right: Monomial) -> Monomial:
    return tuple(sorted(left + right))


def all_pairs(n_left: int, n_right: int, size: int = 1) -> tuple[np.ndarray, np.ndarray]:
    check_size(n_left * n_right // _PAIRS_PER_MONOMIAL, size * _PAIRS_PER_MONOMIAL)
    return np.divmod(np.arange(n_left * n_right), n_right)


def check_degree(degree: float) -> None:
    if degree > limits.MAX_DEGREE:
        raise LimitError(
            f"The polynomial reaches degree {degree:g}, and the limit is {limits.MAX_DEGREE}. "
            "CubatureFilter has no such limit."
        )


def check_size(monomials: int, entries: int = 1) -> None:
    if monomials * max(1, entries / _COEFFICIENTS_PER_MONOMIAL) > limits.MAX_MONOMIALS:
        raise LimitError(
            f"Expanding the polynomial takes more than the limit of {limits.MAX_MONOMIALS:,} "
            "monomials. CubatureFilter has no such limit."
        )
