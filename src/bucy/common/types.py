"""Type aliases that several layers share."""

from jaxtyping import Array, Bool, Float

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Time = Float[Array, ""]
State = Float[Array, " n"]
Input = Float[Array, " q"]
Vector = Float[Array, " size"]
Matrix = Float[Array, "size size"]
