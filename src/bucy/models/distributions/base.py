"""What the distribution of one channel's reading provides."""

import abc
import dataclasses
import math
import numbers
from collections.abc import Iterator
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...common.arrays import float_dtype, is_traced, listing, replace_fields
from ...common.types import Params, Scalar
from ...errors import ModelError
from .special import normal_below

Argument = float | str
"""A positive number, or the name of a parameter."""
Fault = tuple[Bool[np.ndarray, " times"], str]
"""The rows that break a rule, and the rule."""


class Distribution(eqx.Module):
    """The distribution of a reading `y`, given the sensor's `value` and the noise's `square`.

    The methods act on each entry of their arrays, and need the copy that `at` returns. A `side` is
    -1 for a reading that was below `y`, 1 for one above, and 0 for `y` itself.
    """

    name: ClassVar[str]
    has_scale: ClassVar[bool] = True
    is_discrete: ClassVar[bool] = False
    has_corner: ClassVar[bool] = False

    def __check_init__(self) -> None:
        for role, given in self._arguments():
            if not (isinstance(given, str) or isinstance(given, float) and 0 < given < math.inf):
                raise ModelError(
                    f"{self.name}'s {role} must be a positive number, or the name of a parameter "
                    f"if it is to be fitted or traced, but it is {given!r}."
                )

    def at(self, params: Params) -> Self:
        """A copy whose argument is an array. One that is traced and not positive becomes NaN."""
        found = {}
        for role, given in self._arguments():
            subject = f"{self.name}'s {role}, {given!r},"
            if isinstance(given, str) and given not in params:
                raise ModelError(
                    f"{subject} is not a parameter. The parameters are: {listing(params)}."
                )
            value = params[given] if isinstance(given, str) else given
            if not (isinstance(value, float) or eqx.is_array(value) and np.shape(value) == ()):
                raise ModelError(f"{subject} must be one number.")
            if not is_traced(value) and not np.asarray(value) > 0:
                raise ModelError(f"{subject} must be positive, but it is {value}.")
            value = jnp.asarray(value, float_dtype())
            found[role] = jnp.where(value > 0, value, jnp.nan)
        return replace_fields(self, **found)

    @abc.abstractmethod
    def log_density(self, y: Array, value: Array, square: Array) -> Array: ...

    @abc.abstractmethod
    def log_tail(self, y: Array, value: Array, square: Array, side: Array) -> Array:
        """The log probability of a reading strictly on that side of `y`."""

    @abc.abstractmethod
    def at_score(self, z: Array, value: Array, square: Array) -> Array:
        """The quantile at which a standard normal distribution has `z`."""

    @abc.abstractmethod
    def root_deviance(self, y: Array, value: Array, square: Array) -> Array:
        """The root of twice the log density that `value` loses, with the sign of `y - value`."""

    @abc.abstractmethod
    def information(self, value: Scalar, square: Scalar) -> Float[Array, "terms 3"]:
        """R such that RᵀR is the Fisher information in the value, the square and the argument."""

    def log_probability(self, y: Array, value: Array, square: Array, side: Array | None) -> Array:
        """The log density of a plain reading, and the log probability of a censored one."""
        if side is None:
            return self.log_density(y, value, square)
        tail = self.log_tail(y, value, square, side)
        return jnp.where(side == 0, self.log_density(y, value, square), tail)

    def faults(self, y: np.ndarray, side: np.ndarray) -> Iterator[Fault]:
        """The rules that a channel's values must keep."""
        return iter(())

    def coordinates(self, value: Array, square: Array) -> Float[Array, "... 3"]:
        """What `information` is about: the value, the square and the argument."""
        (argument,) = jax.tree.leaves(self) or [0.0]
        return jnp.stack(jnp.broadcast_arrays(value, square, argument), axis=-1)

    def censored_information(
        self, y: Scalar, value: Scalar, square: Scalar, side: Scalar
    ) -> Float[Array, " 3"]:
        """A row like those of `information`, for a reading that is known to be censored.

        It is Gauss and Newton's: the curvature of the log probability is that of a normal tail.
        """
        tail = lambda law, value, square: law.log_tail(y, value, square, side)
        law, *slopes = jax.jacfwd(tail, (0, 1, 2))(self, value, square)
        z = jnp.clip(-side * self.root_deviance(y, value, square), -1e4, 5)
        _, ratio, variance = normal_below(z)
        return law.coordinates(*slopes) * jnp.sqrt(1 - variance) / ratio

    def corner(self, y: Array, value: Array, square: Array) -> Array:
        """A residual whose absolute value is a term of minus the log density. Zero if none is."""
        return jnp.zeros_like(value)

    def _arguments(self) -> list[tuple[str, Argument]]:
        return [(f.name, getattr(self, f.name)) for f in dataclasses.fields(self)]  # type: ignore


def as_argument(given: Argument) -> Scalar:
    """A number as a Python float, which a model can hash. Anything else is left as it is.

    The field is typed as what `Distribution.at` makes of it.
    """
    is_array = eqx.is_array(given) and not is_traced(given) and np.shape(given) == ()  # type: ignore
    is_number = isinstance(given, numbers.Real) and not isinstance(given, bool)
    return float(given) if is_array or is_number else given  # type: ignore
