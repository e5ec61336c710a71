"""The graph's operations on constants, with XLA's results at the edges."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

Number: TypeAlias = Any
"""A NumPy scalar of any type. NumPy's own union of them has no arithmetic."""


def convert(value: Number, kind: str) -> Number:
    """A float that does not fit an integer type saturates, and NaN becomes zero."""
    if value.dtype.kind == "f" and kind[0] in "iu":
        info = np.iinfo(kind)
        return 0 if np.isnan(value) else int(min(max(float(value), info.min), info.max))
    with np.errstate(all="ignore"):
        return value.astype(kind)


def _div(a: Number, b: Number) -> Number:
    if a.dtype.kind == "f":
        return a / b
    return (a - np.fmod(a, b)) // b if b else ~a.dtype.type(0)


def _shift(shift: Callable[..., Number], signedness: str) -> Callable[..., Number]:
    def fold(a: Number, b: Number) -> Number:
        kind = f"{signedness}{a.itemsize}"
        return shift(a.view(kind), b.view(kind)).view(a.dtype)

    return fold


FOLDS: dict[str, Callable[..., Number]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _div,
    "rem": lambda a, b: np.fmod(a, b) if b or a.dtype.kind == "f" else a,
    "neg": np.negative,
    "abs": np.abs,
    "max": np.maximum,
    "min": np.minimum,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "shl": _shift(np.left_shift, "u"),
    "lshr": _shift(np.right_shift, "u"),
    "ashr": _shift(np.right_shift, "i"),
    "pow": np.power,
    "atan2": np.arctan2,
    "erf": math.erf,
    "erfc": math.erfc,
    **{name: getattr(np, name) for name in "sqrt floor ceil rint exp expm1 log log1p".split()},
    **{name: getattr(np, name) for name in "sin cos tan sinh cosh tanh cbrt".split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in "sin cos tan sinh cosh tanh".split()},
}
