"""A test that is shared by all the runs of a batch, so that loop counters stay unbatched."""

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


def any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether the flag is set in any run of any enclosing `vmap`."""
    return _any_lane.bind(flag)
