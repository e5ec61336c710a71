"""A program as machine code, called from JAX."""

import contextlib
import functools
import gc
import math
import warnings
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...errors import BackendError
from ..tracing.jaxprs import eagerly, equations_within
from ..tracing.loop_program import Parts, Piece, Program
from .codegen.blocks import Blocks, Place
from .codegen.unrolled import Unrolled
from .graph import sparse
from .graph.interpreter import WorthLoops
from .graph.nodes import TooLarge, Unsupported
from .runtime.lanes import lanes_for

__all__ = ["Kernel", "Level", "Unsupported", "refusal", "warn_of_fallback"]

_WORTH_COMPILING = 120_000
"""Operations in a step. The kernel is still the faster here, but compiles for tens of seconds."""
_MOST_OPERATIONS = 600_000
_LEAST_SAVING = 5
"""Loops repay their calls, and the lanes of a batch, if the code is that many times shorter."""
_warned: set[Hashable] = set()


class Level(NamedTuple):
    """One `vmap` around a call."""

    size: int
    mapped: tuple[bool, ...]
    """Which arguments have its axis."""


@contextlib.contextmanager
def _without_collector() -> Iterator[None]:
    """A graph is millions of small tuples with no cycle, which Python would search many times."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def _reading_jaxprs() -> Iterator[None]:
    """A newer JAX may rename a primitive's parameters, and XLA can still run the program."""
    try:
        yield
    except (AttributeError, ImportError, KeyError, TypeError) as cause:
        what = f"{type(cause).__name__}: {cause}"
        raise Unsupported(f"it cannot read a program of JAX {jax.__version__} ({what})") from cause


class Kernel:
    """Raises `Unsupported` if it cannot run the program. Code is compiled when it is first needed.

    Args:
        demanded: Whether the user asked for the kernel by name. It then takes larger steps, and a
            gradient that it cannot take is an error.
    """

    @_without_collector()
    @_reading_jaxprs()
    def __init__(self, program: Program, demanded: bool):
        if jax.default_backend() != "cpu":
            raise Unsupported(f"it runs on the CPU, and JAX is using {jax.default_backend()}")
        if not hasattr(jax.core, "eval_context"):  # type: ignore
            raise Unsupported(f"it needs jax.core.eval_context, which JAX {jax.__version__} lacks")
        if program is not _probe() and (fault := _self_test()):
            raise Unsupported(f"it failed its self-test ({fault})")
        self.program, self.demanded = program, demanded
        # XLA's factors are dense, so a sparse factorisation repays a longer compilation.
        names = {equation.primitive.name for equation in equations_within(program.advance.jaxpr)}
        has_factors = not names.isdisjoint(sparse.RULES)
        self.limit = _MOST_OPERATIONS if demanded or has_factors else _WORTH_COMPILING
        self.unrolled = _unrolled(program, self.limit)
        self._blocks: dict[tuple[tuple[int, ...], bool], Blocks] = {}
        self._targets: dict[tuple[Blocks, int, bool, tuple[int, ...]], str] = {}

    def __repr__(self) -> str:
        return f"Kernel({self.unrolled.operations} operations)"

    def serves(self, wanted: tuple[int, ...], levels: Sequence[Level], warn: bool = True) -> bool:
        """Whether it can take the score's gradient in these arguments."""
        try:
            self._blocks_for(wanted, self._lanes(levels, wanted))
        except Unsupported as reason:
            if self.demanded:
                raise refusal(reason) from None
            if warn:
                warn_of_fallback(reason, self.program, "the gradient")
            return False
        return True

    def run(self, arguments: Sequence[Array], levels: Sequence[Level], rows: int) -> list[Array]:
        """The final state and control, and the reports. The last argument is each event's slot."""
        _, state, control, _ = self.program.types
        tables = [
            jax.ShapeDtypeStruct((rows, *t.shape), t.dtype) for t in self.program.report_types
        ]
        return self._call(arguments, levels, [*state, *control, *tables], (), rows)

    def score(
        self, arguments: Sequence[Array], levels: Sequence[Level], wanted: tuple[int, ...]
    ) -> list[Array]:
        """The score, the final control, and the gradient, which is zero for a failed run."""
        _, state, control, _ = self.program.types
        types = [state[0], *control, *(_single(arguments[i], levels, i) for i in wanted)]
        results = self._call(arguments, levels, types, wanted, None)
        count, failed = 1 + len(control), results[1] != 0
        lifted = lambda leaf: jnp.expand_dims(failed, range(failed.ndim, leaf.ndim))
        return results[:count] + [jnp.where(lifted(leaf), 0, leaf) for leaf in results[count:]]

    def _call(
        self,
        arguments: Sequence[Array],
        levels: Sequence[Level],
        types: Sequence[jax.ShapeDtypeStruct],
        wanted: tuple[int, ...],
        rows: int | None,
    ) -> list[Array]:
        batch = tuple(level.size for level in levels)
        types = [jax.ShapeDtypeStruct(batch + t.shape, t.dtype) for t in types]
        if math.prod(batch) == 0:
            return [jnp.zeros(t.shape, t.dtype) for t in types]
        last = len(arguments) - 1
        table = [math.prod(batch), _single(arguments[last], levels, last).shape[0], rows or 0]
        operands = []
        for index, argument in enumerate(arguments):
            operand, *position = _addressed(argument, levels, index)
            operands.append(operand)
            table += position
        lanes = self._lanes(levels, wanted)
        is_shared = [not any(level.mapped[i] for level in levels) for i in range(len(arguments))]
        shared = tuple(i for i, flag in enumerate(is_shared) if flag and lanes > 1)
        key = (self._blocks_for(wanted, lanes), lanes, rows is not None, shared)
        if key not in self._targets:
            self._targets[key] = _compile(*key)
        call = jax.ffi.ffi_call(self._targets[key], types)
        return list(call(np.array(table, np.int32), *operands))

    def _lanes(self, levels: Sequence[Level], wanted: tuple[int, ...]) -> int:
        if self.unrolled.graph.has_loops:
            return 1
        runs, score = math.prod(level.size for level in levels), self.program.types.state[0]
        return lanes_for(runs, self.unrolled.operations, score.dtype.itemsize, bool(wanted))

    @_without_collector()
    @_reading_jaxprs()
    def _blocks_for(self, wanted: tuple[int, ...], lanes: int) -> Blocks:
        key = (wanted, lanes > 1)
        if key not in self._blocks:
            unrolled = self.unrolled
            if wanted and unrolled.met_rules:
                unrolled = Unrolled(
                    self.program,
                    2 * self.limit,
                    follow_rules=True,
                    has_loops=unrolled.graph.has_loops,
                )
            self._blocks[key] = Blocks(unrolled, wanted, masked=lanes > 1)
        return self._blocks[key]


def _unrolled(program: Program, limit: int) -> Unrolled:
    """Scalar operations for a small step, and loops where they are faster or alone will fit."""
    try:
        return Unrolled(program, limit, may_loop=True)
    except WorthLoops:
        may_fit = True
    except TooLarge:
        may_fit = False
    looped = None
    with contextlib.suppress(TooLarge):
        looped = Unrolled(program, limit, has_loops=True)
    if may_fit and (looped is None or looped.operations < _LEAST_SAVING * looped.nodes):
        with contextlib.suppress(TooLarge):
            return Unrolled(program, limit)
    if looped is None:
        raise TooLarge
    return looped


def refusal(reason: Unsupported) -> BackendError:
    why = _explained(reason)
    return BackendError(f'The compiled kernel cannot serve: {why}. Use backend="auto" or "xla".')


def warn_of_fallback(reason: Unsupported, program: Program, subject: str = "this run") -> None:
    """Each reason is given once in a process. For a large step, that is once for each size."""
    size = sum(t.size for t in program.types.state) if isinstance(reason, TooLarge) else None
    if (key := (_explained(reason), size)) not in _warned:
        warnings.warn(
            f"The compiled kernel cannot serve: {key[0]}. XLA computes {subject} instead, which "
            'may be hundreds of times slower. With backend="xla" there is no warning.',
            RuntimeWarning,
            stacklevel=2,
        )
        _warned.add(key)


def _explained(reason: Unsupported) -> str:
    return f"{reason}, at {reason.source}" if reason.source else str(reason)


@_without_collector()
def _compile(blocks: Blocks, lanes: int, reporting: bool, shared: tuple[int, ...]) -> str:
    # LLVM is loaded only by those who use it.
    from llvmlite import ir

    from .codegen.emit import emit
    from .runtime.handler import write_handler
    from .runtime.linker import register
    from .runtime.memory import Layout

    leaves = [leaf for i, leaf in enumerate(blocks.unrolled.leaves.flat()) if i in shared]
    places: set[Place] = {(a.area, slot) for a in leaves if a.area != "before" for slot in a.slots}
    module, emitted = ir.Module(), emit(blocks, lanes, places)
    write_handler(module, Layout(blocks, emitted, lanes, reporting, shared))
    return register(str(module), emitted.text)


def _single(argument: Array, levels: Sequence[Level], index: int) -> jax.ShapeDtypeStruct:
    depth = sum(level.mapped[index] for level in levels)
    return jax.ShapeDtypeStruct(argument.shape[depth:], argument.dtype)


def _addressed(argument: Array, levels: Sequence[Level], index: int) -> tuple[Array, int, int]:
    """The argument, and `a` and `b` such that the run `r` reads its entry `r // a % b`."""
    axes = [axis for axis, level in enumerate(levels) if level.mapped[index]]
    if not axes:
        return argument, 1, 1
    sizes = [level.size for level in levels]
    span = sizes[axes[0] : axes[-1] + 1]
    gaps = [axis - axes[0] for axis in range(axes[0], axes[-1]) if axis not in axes]
    filled = jnp.expand_dims(argument, gaps)
    filled = jnp.broadcast_to(filled, (*span, *filled.shape[len(span) :]))
    return filled, math.prod(sizes[axes[-1] + 1 :]), math.prod(span)


@functools.cache
def _probe() -> Program:
    """A program that sums the squares of its events."""
    number, status = (jax.ShapeDtypeStruct((), kind) for kind in (np.float32, np.int32))
    piece = lambda function: Piece(jax.make_jaxpr(function)(number, status, number).jaxpr, ())
    add = piece(lambda total, status, x: (jax.lax.add(total, jax.lax.mul(x, x)), status, True))
    never, always = piece(lambda *_: False), piece(lambda *_: True)
    types = Parts((), (number,), (status,), (number,))
    return Program(types, (), never, add, always, add, piece(lambda *a: a[1]), piece(lambda *_: ()))


@functools.cache
def _self_test() -> str | None:
    """What goes wrong with a small kernel on this machine and this JAX, if anything."""
    events = np.arange(6, dtype=np.float32).reshape(2, 3)
    levels = [Level(2, (False, False, True))]
    try:
        kernel = Kernel(_probe(), demanded=True)
        call = jax.jit(lambda *arguments: kernel.score(arguments, levels, ())[0])
        with jax.disable_jit(False):
            totals = np.asarray(eagerly(call, np.float32(1), np.int32(0), events))
    except Unsupported as reason:
        return str(reason)
    except Exception as cause:
        return f"{type(cause).__name__}: {cause}"
    return None if totals.tolist() == [6, 51] else f"it gave {totals}"
