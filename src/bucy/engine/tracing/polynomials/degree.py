"""The degree and the Taylor coefficients of a polynomial that is written in ordinary JAX."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ....common.types import State
from ....errors import LimitError
from .interpreter import Expansion, NotPolynomial
from .series import Series

__all__ = ["NotPolynomial", "Polynomial", "degree", "degree_at_most"]

Function = Callable[[State], Array]


class Polynomial:
    """A function of the vector `x`, shown to be a polynomial. Only `x`'s type is used.

    Raises:
        NotPolynomial: If it is not one.
        LimitError: If its degree is past the limit.
    """

    def __init__(self, function: Function, x: State | jax.ShapeDtypeStruct):
        self._function = function
        # A fresh wrapper, as JAX would reuse the trace of a function whose closure has changed.
        self._program = jax.make_jaxpr(lambda x: function(x))(
            jax.ShapeDtypeStruct(x.shape, x.dtype)
        )
        # Along the line x = (s, s, ...), so that there is one monomial per degree.
        survey = Expansion(evaluate=False)
        line = Series(((0,),), np.ones((1, *x.shape), bool), None)
        self.degree = survey.result(self._program, line).degree
        self._awkward = survey.awkward

    def __call__(self, x: State) -> Array:
        """The value, in a form whose derivatives of every order are finite."""
        if not self._awkward:
            return self._function(x)
        point = Series(((),), np.ones((1, *x.shape), bool), x[None])
        return Expansion(evaluate=True).result(self._program, point).coefficients[0]

    def about(self, point: State) -> Series:
        """The polynomial in the deviation from `point`."""
        n = point.size
        x = Series(
            ((), *((i,) for i in range(n))),
            np.concatenate([np.ones((1, n), bool), np.eye(n, dtype=bool)]),
            jnp.concatenate([point[None], np.eye(n, dtype=point.dtype)]),
        )
        return Expansion(evaluate=True, see_zeros=True).result(self._program, x)


def degree(function: Function, x: State | jax.ShapeDtypeStruct) -> int:
    """The degree of a polynomial as it is written: terms that cancel still count.

    `x` is an array, a tracer or a `jax.ShapeDtypeStruct`. Raises as `Polynomial` does.
    """
    return Polynomial(function, x).degree


def degree_at_most(bound: int, function: Function, x: State | jax.ShapeDtypeStruct) -> bool:
    """Whether the function is a polynomial of at most that degree."""
    try:
        return degree(function, x) <= bound
    except (NotPolynomial, LimitError):
        return False
