"""A step's estimated error, as a multiple of the tolerance."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ScalarLike

from ..common.types import Scalar, Vector


class Tolerance(NamedTuple):
    relative: ScalarLike
    absolute: ScalarLike


def larger(a: Array, b: Array) -> Array:
    """The maximum in one instruction. It passes on a NaN only in `b`."""
    return jnp.where(a > b, a, b)


def error_ratio(
    error: Vector, before: Vector, after: Vector, length: Scalar, span: Scalar, tolerance: Tolerance
) -> Scalar:
    """The greatest over the entries, whose magnitudes are `before` and `after` the step.

    `length` is the step's, and `span` that of the interval which it is part of.
    """
    error, (relative, absolute) = jnp.abs(error), tolerance
    # What grows from nothing as a high power of time has the same relative error in a step of
    # any length. So its first step is excused as it becomes a vanishing share of the interval.
    brief = span * relative**0.5
    excuse = jnp.where(brief > length, brief / length, 1)
    size = jnp.where(before == 0, larger(after, error) * excuse, larger(before, after))
    info = jnp.finfo(error.dtype)
    return jnp.max(error / (relative * size + (absolute + info.tiny / info.eps)), initial=0)
