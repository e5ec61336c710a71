"""Checks of the options that users pass."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from ..errors import LimitError, OptionError
from .arrays import is_traced, real_array, to_device


def integer_option(name: str, value: object, least: int = 1, limit: int | None = None) -> int:
    """`value` as an `int`.

    Raises:
        OptionError: It is not an integer, or is less than `least`. `True` is not an integer.
        LimitError: It is greater than `limit`, one of the numbers in `bucy.limits`.
    """
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        kind = "a positive integer" if least == 1 else f"an integer of at least {least}"
        raise OptionError(f"{name} must be {kind}, not {value!r}.")
    if limit is not None and int(value) > limit:
        raise LimitError(f"{name} is {int(value):,}, but the limit is {limit:,}.")
    return int(value)


def setting(name: str, may_be_zero: bool = False) -> Callable[[Any], Any]:
    """A converter to an array, so that a new value is no new program."""

    def convert(value: object) -> Array | None:
        if value is None and not may_be_zero:
            return None
        array = real_array(value, name, OptionError)
        if array.shape != () or not (
            is_traced(array) or (np.isfinite(array) and (array >= 0 if may_be_zero else array > 0))
        ):
            kind = "a number that is not negative" if may_be_zero else "a positive number"
            raise OptionError(f"{name} must be {kind}, but it is {value!r}.")
        return to_device(array)

    return convert
