"""The JAX primitive that carries an operation through `vmap`, `jvp` and transposition.

A batch stays one call, so that the kernel can spread it over lanes and threads.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ..native.kernel import Kernel, Level, Unsupported, refusal, warn_of_fallback
from ..tracing.jaxprs import equations_within
from ..tracing.loop_program import Extension, Program
from ..tracing.meshes import batch_sharding, left_to_the_compiler
from .adjoint import always_updates, scored_run
from .operations import Operation, Pullback, Push, Run, Score
from .tangent import tangent_run

_T = TypeVar("_T")
Levels = tuple[Level, ...]
"""The enclosing vmaps, outermost first. Their axes lead, in order, and every result has all."""

_loop = Primitive("bucy_loop")
_loop.multiple_results = True


def perform(
    operation: Operation, backend: str, arguments: Sequence[Array], levels: Levels = ()
) -> list[Array]:
    return _loop.bind(*arguments, operation=operation, backend=backend, levels=levels)


def kernel_for(program: Program, backend: str, warn: bool = False) -> Kernel | None:
    """The program's kernel, or None where XLA is to run it."""
    if backend != "xla" and backend not in program.derived:
        try:
            program.derived[backend] = Kernel(program, demanded=backend == "native")
        except Unsupported as reason:
            if backend == "native":
                raise refusal(reason) from None
            program.derived[backend] = reason.without_frames()
    found = program.derived.get(backend)
    if isinstance(found, Unsupported) and warn:
        warn_of_fallback(found, program)
    return found if isinstance(found, Kernel) else None


def backend_of(jaxpr: Jaxpr) -> str:
    """`"native"` if the kernel serves every loop of a traced log-likelihood, or of its gradient."""
    found = "xla"
    for equation in equations_within(jaxpr):
        if equation.primitive is _loop:
            params, operation = equation.params, equation.params["operation"]
            run = getattr(operation, "inner", operation)
            if isinstance(run, Run) and always_updates(run.program):
                continue
            kernel = isinstance(operation, Score) and kernel_for(
                operation.program, params["backend"]
            )
            if not (kernel and kernel.serves(operation.wanted, params["levels"], warn=False)):
                return "xla"
            found = "native"
    return found


def _types(
    *arguments: ShapedArray, operation: Operation, levels: Levels, **_: object
) -> list[ShapedArray]:
    depth = lambda i: sum(level.mapped[i] for level in levels)
    single = [jax.ShapeDtypeStruct(a.shape[depth(i) :], a.dtype) for i, a in enumerate(arguments)]
    batch = tuple(level.size for level in levels)
    split = batch_sharding(arguments, [level.mapped for level in levels])
    return [ShapedArray(batch + t.shape, t.dtype, sharding=split) for t in operation.types(single)]


def _over(levels: Levels, function: Callable[[Sequence[Array]], _T]) -> Callable[..., _T]:
    mapped = lambda *arguments: function(arguments)
    for level in reversed(levels):
        axes = tuple(0 if flag else None for flag in level.mapped)
        mapped = jax.vmap(mapped, in_axes=axes, axis_size=level.size)
    return mapped


def _rearranged(levels: Sequence[Level], sources: Sequence[int | None]) -> Levels:
    """The levels for other arguments: each is batched as its source is, or as a result if None."""
    flags = lambda level: tuple(i is None or level.mapped[i] for i in sources)
    return tuple(Level(level.size, flags(level)) for level in levels)


def _on_xla(
    *arguments: Array, operation: Operation, levels: Levels, on_cpu: bool = False, **_: object
) -> list[Array]:
    return _over(levels, lambda point: operation.lower(point, on_cpu))(*arguments)


def _on_cpu(*arguments: Array, operation: Operation, backend: str, levels: Levels) -> list[Array]:
    if isinstance(operation, Run) and (kernel := kernel_for(operation.program, backend, True)):
        return kernel.run(arguments, levels, operation.rows)
    if isinstance(operation, Score) and (kernel := kernel_for(operation.program, backend, True)):
        if kernel.serves(operation.wanted, levels):
            return kernel.score(arguments, levels, operation.wanted)
    if isinstance(operation, Push) and isinstance(operation.inner, Run) and backend != "xla":
        tangent = tangent_run(operation.inner, operation.moved)
        if kernel := kernel_for(tangent.program, "auto", True):
            zeros = [jnp.zeros(t.shape, t.dtype) for t in tangent.zeros]
            shared = [Level(size, (*mapped, *(False for _ in zeros))) for size, mapped in levels]
            point = [[*arguments, *zeros][i] for i in tangent.sources]
            results = kernel.run(point, _rearranged(shared, tangent.sources), operation.inner.rows)
            return [results[i] for i in tangent.results]
    if isinstance(operation, Pullback) and backend != "xla":
        scored = scored_run(operation, arguments[-1 - len(operation.seeded)].shape[-1])
        if scored and (kernel := kernel_for(scored.program, "auto")):
            zeros = [jnp.zeros(t.shape, t.dtype) for t in scored.zeros]
            shared = [Level(size, (*mapped, False, False)) for size, mapped in levels]
            inner = _rearranged(shared, scored.sources)
            if kernel.serves(scored.wanted, inner, warn=False):
                point = [[*arguments, *zeros][i] for i in scored.sources]
                return kernel.score(point, inner, scored.wanted)[-len(scored.wanted) :]
    return _on_xla(*arguments, operation=operation, levels=levels, on_cpu=True)


def _batch(
    arguments: Sequence[Array], axes: Sequence[int | None], *, levels: Levels, **params: object
) -> tuple[list[Array], list[int]]:
    pairs = list(zip(arguments, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    leading = [array if axis is None else jnp.moveaxis(array, axis, 0) for array, axis in pairs]
    level = Level(size, tuple(axis is not None for axis in axes))
    results = _loop.bind(*leading, levels=(level, *levels), **params)
    return results, [0] * len(results)


def _jvp(
    point: Sequence[Array],
    tangents: Sequence[Array | ad.Zero],
    *,
    operation: Operation,
    backend: str,
    levels: Levels,
) -> tuple[list[Array], list[Array | ad.Zero]]:
    given = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}
    moved = tuple(i for i, t in given.items() if t.dtype != jax.dtypes.float0)
    direction = [given[i] for i in moved]
    if moved and isinstance(operation, Run | Score) and (extend := operation.program.extend):
        made, key = operation.program.derived, ("extension", moved)
        made[key] = made[key] if key in made else extend(operation.program, moved)
        if made[key] is not None:
            return _extended_jvp(made[key], point, tangents, operation, backend, levels)
    if not moved:
        results, found = perform(operation, backend, point, levels), {}
    elif isinstance(operation, Score) and not operation.wanted:
        # One gradient serves both modes: the tangent is an inner product, which JAX can transpose.
        results = perform(Score(operation.program, moved), backend, point, levels)
        results, gradient = results[: -len(moved)], results[-len(moved) :]
        paired = _rearranged(levels, [*(None for _ in moved), *moved])
        found = {0: _over(paired, _inner_product)(*gradient, *direction)}
    else:
        results = perform(operation, backend, point, levels)
        extended = _rearranged(levels, [*range(len(point)), *moved])
        pushed = perform(Push(operation, moved), backend, [*point, *direction], extended)
        found = dict(zip(operation.smooth(), pushed, strict=True))
    return results, [found[i] if i in found else _zero(r) for i, r in enumerate(results)]


def _extended_jvp(
    extension: Extension,
    point: Sequence[Array],
    tangents: Sequence[Array | ad.Zero],
    operation: Run | Score,
    backend: str,
    levels: Levels,
) -> tuple[list[Array], list[Array | ad.Zero]]:
    """The derivative by way of an extended program, whose own results are left out."""
    program = operation.program
    prepare = lambda arguments: extension.prepare(program.split(arguments))
    consts, control = _over(levels, prepare)(*jax.lax.stop_gradient(list(point)))
    first = len(program.types.consts)
    second = first + len(program.types.state) + len(program.types.control)

    def widened(old: Sequence[_T], new: Callable[[Array], _T]) -> list[_T]:
        more_consts, more_control = map(new, consts), map(new, control)
        return [*old[:first], *more_consts, *old[first:second], *more_control, *old[second:]]

    if isinstance(operation, Score) and operation.wanted:
        places = widened(range(len(point)), lambda _: -1)
        operation = Score(program, tuple(map(places.index, operation.wanted)))
    values, changes = _jvp(
        widened(point, lambda array: array),
        widened(tangents, _zero),
        operation=dataclasses.replace(operation, program=extension.program),
        backend=backend,
        levels=_rearranged(levels, widened(range(len(point)), lambda _: None)),
    )
    end = second - first if isinstance(operation, Run) else operation.first_gradient
    del values[end : end + len(control)], changes[end : end + len(control)]
    return values, changes


def _zero(array: Array) -> ad.Zero:
    return ad.Zero(jax.typeof(array).to_tangent_aval())


def _inner_product(arrays: Sequence[Array]) -> Array:
    half = len(arrays) // 2
    terms = [jnp.sum(a * b) for a, b in zip(arrays[:half], arrays[half:], strict=True)]
    return functools.reduce(jnp.add, terms)


def _transpose(
    cotangents: Sequence[Array | ad.Zero],
    *arguments: Array,
    operation: Operation,
    backend: str,
    levels: Levels,
) -> list[Array | None]:
    if not isinstance(operation, Push):
        raise NotImplementedError("A loop is linear only in the tangents of its arguments.")
    point, tangents = operation.unpack(arguments)
    wanted = tuple(i for i, tangent in tangents.items() if ad.is_undefined_primal(tangent))
    pairs = zip(operation.inner.smooth(), cotangents, strict=True)
    seeds = {i: seed for i, seed in pairs if not isinstance(seed, ad.Zero)}
    if not seeds:
        return [None] * len(arguments)
    extended = _rearranged(levels, [*range(len(point)), *(None for _ in seeds)])
    pullback = Pullback(operation.inner, tuple(seeds), wanted)
    pulled = perform(pullback, backend, [*point, *seeds.values()], extended)
    results: list[Array | None] = [None] * len(arguments)
    for i, cotangent in zip(wanted, pulled, strict=True):
        place = len(point) + operation.moved.index(i)
        shared = tuple(axis for axis, level in enumerate(levels) if not level.mapped[place])
        results[place] = cotangent.sum(shared)
    return results


def _eagerly(*arguments: Array, **params: object) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_loop.bind, **params))(*arguments)


_loop.def_impl(_eagerly)
_loop.def_abstract_eval(_types)
batching.primitive_batchers[_loop] = _batch
ad.primitive_jvps[_loop] = _jvp
ad.primitive_transposes[_loop] = _transpose
mlir.register_lowering(_loop, left_to_the_compiler(mlir.lower_fun(_on_xla)))
mlir.register_lowering(_loop, left_to_the_compiler(mlir.lower_fun(_on_cpu)), platform="cpu")
