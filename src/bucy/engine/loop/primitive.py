"""The JAX primitive that carries an operation through `vmap`, `jvp` and transposition.

A batch stays one call, so that the kernel can spread it over lanes and threads.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ..native.kernel import Kernel, Level
from .operations import Operation, Pullback, Push, Run, Score

Levels = tuple[Level, ...]
"""The enclosing vmaps, outermost first. Their axes lead, in order, and every result has all."""

_walk = Primitive("bucy_walk")
_walk.multiple_results = True


def perform(
    operation: Operation, kernel: Kernel | None, arguments: Sequence[Any], levels: Levels = ()
) -> list[Array]:
    return _walk.bind(*arguments, operation=operation, kernel=kernel, levels=levels)


def _types(*arguments: Any, operation: Operation, levels: Levels, **_: Any) -> list[ShapedArray]:
    depth = lambda i: sum(level.mapped[i] for level in levels)
    single = [jax.ShapeDtypeStruct(a.shape[depth(i) :], a.dtype) for i, a in enumerate(arguments)]
    batch = tuple(level.size for level in levels)
    return [ShapedArray(batch + t.shape, t.dtype) for t in operation.types(single)]


def _over(levels: Levels, function: Callable[[Sequence[Array]], Any]) -> Callable[..., Any]:
    mapped = lambda *arguments: function(arguments)
    for level in reversed(levels):
        axes = tuple(0 if flag else None for flag in level.mapped)
        mapped = jax.vmap(mapped, in_axes=axes, axis_size=level.size)
    return mapped


def _rearranged(levels: Levels, sources: Sequence[int | None]) -> Levels:
    """The levels for other arguments: each is batched as its source is, or as a result if None."""
    flags = lambda level: tuple(i is None or level.mapped[i] for i in sources)
    return tuple(Level(level.size, flags(level)) for level in levels)


def _on_xla(*arguments: Array, operation: Operation, levels: Levels, **_: Any) -> list[Array]:
    return _over(levels, operation.lower)(*arguments)


def _on_cpu(
    *arguments: Array, operation: Operation, kernel: Kernel | None, levels: Levels
) -> list[Array]:
    if kernel is not None and isinstance(operation, Run):
        return kernel.run(arguments, levels, operation.rows)
    if kernel is not None and isinstance(operation, Score):
        if kernel.serves(operation.wanted, levels):
            return kernel.score(arguments, levels, operation.wanted)
    return _on_xla(*arguments, operation=operation, levels=levels)


def _batch(
    arguments: Sequence[Array], axes: Sequence[Any], *, levels: Levels, **params: Any
) -> Any:
    pairs = list(zip(arguments, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    leading = [array if axis is None else jnp.moveaxis(array, axis, 0) for array, axis in pairs]
    level = Level(size, tuple(axis is not None for axis in axes))
    results = _walk.bind(*leading, levels=(level, *levels), **params)
    return results, [0] * len(results)


def _jvp(
    point: Sequence[Array],
    tangents: Sequence[Any],
    *,
    operation: Operation,
    kernel: Kernel | None,
    levels: Levels,
) -> tuple[list[Array], list[Any]]:
    moved = tuple(
        i for i, t in enumerate(tangents) if type(t) is not ad.Zero and t.dtype != jax.dtypes.float0
    )
    direction = [tangents[i] for i in moved]
    if not moved:
        results, found = perform(operation, kernel, point, levels), {}
    elif isinstance(operation, Score) and not operation.wanted:
        # One gradient serves both modes: the tangent is an inner product, which JAX can transpose.
        results = perform(Score(operation.program, moved), kernel, point, levels)
        results, gradient = results[: -len(moved)], results[-len(moved) :]
        paired = _rearranged(levels, [*(None for _ in moved), *moved])
        found = {0: _over(paired, _inner_product)(*gradient, *direction)}
    else:
        results = perform(operation, kernel, point, levels)
        extended = _rearranged(levels, [*range(len(point)), *moved])
        pushed = perform(Push(operation, moved), None, [*point, *direction], extended)
        found = dict(zip(operation.smooth(), pushed, strict=True))
    zero = lambda result: ad.Zero(jax.typeof(result).to_tangent_aval())
    return results, [found[i] if i in found else zero(r) for i, r in enumerate(results)]


def _inner_product(arrays: Sequence[Array]) -> Array:
    half = len(arrays) // 2
    terms = [jnp.sum(a * b) for a, b in zip(arrays[:half], arrays[half:], strict=True)]
    return functools.reduce(jnp.add, terms)


def _transpose(
    cotangents: Sequence[Any], *arguments: Any, operation: Operation, levels: Levels, **_: Any
) -> list[Array | None]:
    if not isinstance(operation, Push):
        raise NotImplementedError("A walk is linear only in the tangents of its arguments.")
    point, tangents = operation.unpack(arguments)
    wanted = tuple(i for i, tangent in tangents.items() if ad.is_undefined_primal(tangent))
    pairs = zip(operation.inner.smooth(), cotangents, strict=True)
    seeds = {i: seed for i, seed in pairs if type(seed) is not ad.Zero}
    if not seeds:
        return [None] * len(arguments)
    extended = _rearranged(levels, [*range(len(point)), *(None for _ in seeds)])
    pullback = Pullback(operation.inner, tuple(seeds), wanted)
    pulled = perform(pullback, None, [*point, *seeds.values()], extended)
    results: list[Array | None] = [None] * len(arguments)
    for i, cotangent in zip(wanted, pulled, strict=True):
        place = len(point) + operation.moved.index(i)
        shared = tuple(axis for axis, level in enumerate(levels) if not level.mapped[place])
        results[place] = cotangent.sum(shared)
    return results


def _eagerly(*arguments: Array, **params: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_walk.bind, **params))(*arguments)


_walk.def_impl(_eagerly)
_walk.def_abstract_eval(_types)
batching.primitive_batchers[_walk] = _batch
ad.primitive_jvps[_walk] = _jvp
ad.primitive_transposes[_walk] = _transpose
mlir.register_lowering(_walk, mlir.lower_fun(_on_xla, multiple_results=True))
mlir.register_lowering(_walk, mlir.lower_fun(_on_cpu, multiple_results=True), platform="cpu")
