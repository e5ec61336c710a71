"""Type aliases that several layers share."""

from collections.abc import Mapping

import numpy.typing
from jaxtyping import Array, Bool, Float, PyTree

Scalar = Float[Array, ""]
Setting = Scalar | float
Flag = Bool[Array, ""]
Time = Float[Array, ""]
State = Float[Array, " n"]
Input = Float[Array, " q"]
Vector = Float[Array, " size"]
Matrix = Float[Array, "size size"]
Values = Array | numpy.typing.ArrayLike
"""Numbers as a user gives them: a number, an array, or nested lists."""
Params = Mapping[str, PyTree]
"""The `p` of a model's functions: each parameter's value, by name."""
