"""Checks of the options that users pass."""

from typing import Any

import numpy as np

from ..errors import OptionError
from .arrays import is_traced, real_array, to_device


def setting(name: str, may_be_zero: bool = False) -> Any:
    """A converter to an array, so that a new value is no new program."""

    def convert(value: Any) -> Any:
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
