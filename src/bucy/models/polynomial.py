"""A polynomial given by its coefficient tensors, as the polynomial-filter papers write it."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..common.arrays import is_traced, to_device
from ..common.types import Input, Params, State, Time, Values
from ..errors import ModelError
from .parameters import finite_array

Coefficient = Values | Callable[[Time, Input, Params], Values] | None


class TensorPolynomial(eqx.Module):
    """What `polynomial` returns. Entry k of `coefficients` has degree k, and None is zero."""

    coefficients: tuple[Coefficient, ...]

    def __call__(self, t: Time, x: State, u: Input, p: Params) -> Float[Array, " m"]:
        tensors = {
            degree: _shaped(source(t, u, p) if callable(source) else source, degree, x.size)
            for degree, source in enumerate(self.coefficients)
            if source is not None
        }
        if len({len(tensor) for tensor in tensors.values()}) > 1:
            shapes = ", ".join(f"a{k} has shape {tensor.shape}" for k, tensor in tensors.items())
            raise ModelError(f"A polynomial's coefficients must share their first axis: {shapes}.")
        if not tensors:
            return jnp.zeros_like(x)
        return sum(_contract(tensor, x) for tensor in tensors.values())  # type: ignore


def polynomial(*coefficients: Coefficient) -> TensorPolynomial:
    """The function `a0 + a1 x + a2 x x + ...`, for use as a model's drift or sensor.

    Entry k of its value is `a0[k] + sum_i a1[k, i] x[i] + sum_ij a2[k, i, j] x[i] x[j] + ...`.
    The tensors need not be symmetric.

    Args:
        *coefficients: `a0`, `a1`, `a2` and so on, of shapes (m,), (m, n), (m, n, n). Each is an
            array, or a function of `(t, u, p)` that returns one. `None` or `0` leaves a degree
            out. With one state and one value, each may be a number.
    """
    if not coefficients:
        raise ModelError("polynomial(a0, a1, ...) needs at least one coefficient.")
    return TensorPolynomial(tuple(_stored(a, degree) for degree, a in enumerate(coefficients)))


def _stored(source: Coefficient, degree: int) -> Coefficient:
    if source is None or callable(source):
        return source
    tensor = finite_array(source, f"The coefficient a{degree}")
    if not is_traced(tensor) and tensor.shape == () and tensor == 0:
        return None
    return to_device(tensor)


def _shaped(tensor: Values, degree: int, n: int) -> Array:
    tensor = jnp.asarray(tensor)
    if tensor.ndim == 0 and (n == 1 or degree == 0):
        return tensor.reshape((1,) * (degree + 1))
    if tensor.ndim == 0 or tensor.shape[1:] != (n,) * degree:
        wanted = "(m" + (f", {n}" * degree or ",") + ")"
        raise ModelError(
            f"The coefficient a{degree} has shape {tensor.shape}, but the state has shape ({n},), "
            f"so it must have shape {wanted}, where m is the length of the polynomial's value."
        )
    return tensor


def _contract(tensor: Array, x: State) -> Float[Array, " m"]:
    for _ in range(tensor.ndim - 1):
        tensor = tensor @ x
    return tensor
