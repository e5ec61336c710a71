"""Type aliases that several layers share."""

from collections.abc import Mapping

from jaxtyping import Array, Bool, Float, PyTree

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Time = Float[Array, ""]
State = Float[Array, " n"]
Input = Float[Array, " q"]
Vector = Float[Array, " size"]
Matrix = Float[Array, "size size"]
Params = Mapping[str, PyTree]
"""The `p` of a model's functions: each parameter's value, by name."""
