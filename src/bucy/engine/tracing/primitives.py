"""Questions that a traced function may ask of the transformations around it."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.core import ShapedArray, Tracer
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Bool

_T = TypeVar("_T")
_in_loop = contextvars.ContextVar("in_loop", default=False)

_any_lane = Primitive("bucy_any_lane")
_any_lane.def_impl(jnp.any)
_any_lane.def_abstract_eval(lambda flags: ShapedArray((), jnp.bool_))
batching.primitive_batchers[_any_lane] = lambda flags, _: (_any_lane.bind(*flags), None)
mlir.register_lowering(_any_lane, mlir.lower_fun(jnp.any, multiple_results=False))

_is_unrolled = Primitive("bucy_is_unrolled")
_is_unrolled.def_impl(lambda: jnp.array(False))
_is_unrolled.def_abstract_eval(lambda: ShapedArray((), jnp.bool_))
mlir.register_lowering(_is_unrolled, mlir.lower_fun(lambda: False, multiple_results=False))

_is_always = Primitive("bucy_is_always")
_is_always.def_impl(lambda _: jnp.array(False))
_is_always.def_abstract_eval(lambda _: ShapedArray((), jnp.bool_))
batching.primitive_batchers[_is_always] = lambda *_: (jnp.array(False), None)
mlir.register_lowering(_is_always, mlir.lower_fun(lambda _: False, multiple_results=False))

_nothing = Primitive("bucy_nothing")
_nothing.def_impl(lambda: False)
_nothing.def_abstract_eval(lambda: ShapedArray((), jnp.bool_))
mlir.register_lowering(_nothing, mlir.lower_fun(lambda: False, multiple_results=False))


def is_staged() -> bool:
    """Whether results are deferred, as under `jit`. Under `vmap` or `grad` alone they are not."""
    return isinstance(_nothing.bind(), Tracer)


@jax.custom_jvp
def _one_under_jvp(arrays: list[Array]) -> Array:
    return jnp.zeros(())


@_one_under_jvp.defjvp
def _(point: tuple[list[Array]], _: tuple[list[Array]]) -> tuple[Array, Array]:
    return jnp.ones(()), jnp.zeros(())


def is_differentiated(*arrays: Array) -> Bool[Array, ""]:
    """Whether a derivative in the arrays is being taken, even from outside an enclosing `jit`."""
    return _one_under_jvp(list(arrays)) > 0


def is_known_to_be_differentiated(*arrays: Array) -> bool:
    """As `is_differentiated`, but known now, and so blind to a derivative from outside a `jit`."""
    seen = []
    probe = jax.custom_jvp(lambda arrays: jnp.zeros(()))
    probe.defjvp(lambda *_: seen.append(True) or (jnp.zeros(()), jnp.zeros(())))
    probe(list(arrays))
    return bool(seen)


def is_unrolled() -> Bool[Array, ""]:
    """Whether this runs on the kernel: for a `cond` between two ways to the same result."""
    return _is_unrolled.bind()


@contextlib.contextmanager
def tracing_a_loop() -> Iterator[None]:
    token = _in_loop.set(True)
    try:
        yield
    finally:
        _in_loop.reset(token)


def if_always(
    test: Callable[[], Array], special: Callable[[], _T], general: Callable[[], _T]
) -> _T:
    """`general()`, or `special()` in a loop on XLA where the test holds and follows from constants.

    The two must give the same result. The choice costs nothing to run.
    """
    if not _in_loop.get():
        return general()
    return jax.lax.cond(_is_always.bind(test()), special, general)


def any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether the flag is set in any run of any enclosing `vmap`."""
    return _any_lane.bind(flag)
