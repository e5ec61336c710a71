"""Tests that are the same for all the runs of a batch, so that loops and branches stay whole."""

import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Bool

_any_lane = Primitive("bucy_any_lane")
_any_lane.def_impl(jnp.any)
_any_lane.def_abstract_eval(lambda flags: ShapedArray((), jnp.bool_))
batching.primitive_batchers[_any_lane] = lambda flags, _: (_any_lane.bind(*flags), None)
mlir.register_lowering(_any_lane, mlir.lower_fun(jnp.any, multiple_results=False))

_is_unrolled = Primitive("bucy_is_unrolled")
_is_unrolled.def_impl(lambda: jnp.array(False))
_is_unrolled.def_abstract_eval(lambda: ShapedArray((), jnp.bool_))
mlir.register_lowering(_is_unrolled, mlir.lower_fun(lambda: False, multiple_results=False))


def is_unrolled() -> Bool[Array, ""]:
    """Whether this runs on the kernel: for a `cond` between two ways to the same result."""
    return _is_unrolled.bind()


def any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether the flag is set in any run of any enclosing `vmap`."""
    return _any_lane.bind(flag)
