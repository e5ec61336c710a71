"""A user's function in a model: traced when the model is built, and then run from that trace.

JAX tells functions apart by identity, so it would reuse compiled code after a global, a closure or
a dict that the function reads had changed. The trace's fingerprint tells such functions apart.
"""

import contextlib
import functools
import uuid
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, ArrayLike, PyTree

from ..common.arrays import Boxed, float_dtype, replace_fields
from ..common.compilation import matmul_precision
from ..engine.tracing.fingerprint import fingerprint
from ..engine.tracing.root_guards import with_guards


class ModelFunction(Boxed):
    """A function of some arrays, such as `(t, x, u)`, and of the parameters `p`.

    Its roots and powers have finite derivatives at zero. A noise factor's roots of the parameters
    alone are left as they are: the factor is squared, so a slope of zero would be a wrong one.
    """

    traces: "_Traces" = eqx.field(static=True, repr=False)

    def __init__(self, function: Callable[..., PyTree], is_factor: bool = False):
        super().__init__(function)
        self.traces = _Traces(is_factor)

    def evaluate(self, point: tuple[ArrayLike, ...], params: Mapping[str, PyTree]) -> PyTree:
        point = tuple(jnp.asarray(array, float_dtype()) for array in point)
        # As pairs, since JAX would sort a dict.
        call = Boxed((point, self.open(), tuple(params.items())))
        types = tuple(map(_type_of, call.arrays))
        trace = self.traces.of(_Signature(replace_fields(call, arrays=()), types, _context()))
        # A model that was built in float64 may be called in float32.
        cast = lambda array, kind: array if array.dtype == kind.dtype else array.astype(kind.dtype)
        arrays = jaxpr_as_fun(trace.program)(*map(cast, call.arrays, types))
        return replace_fields(trace.result, arrays=tuple(map(_as_jax, arrays))).open()


def boxed_source(source: PyTree, is_factor: bool = False) -> Boxed:
    """A function or a constant, as a model stores it."""
    return ModelFunction(source, is_factor) if callable(source) else Boxed(source)


class _Signature(NamedTuple):
    call: Boxed
    """The point, the function and the parameters, without their arrays."""
    types: tuple[jax.ShapeDtypeStruct, ...]
    context: tuple[object, ...]

    def matches(self, other: "_Signature") -> bool:
        parts = lambda s: (s.types, s.context, s.call.structure, s.call.others)
        return parts(self) == parts(other)


class _Trace(NamedTuple):
    signature: _Signature
    program: ClosedJaxpr
    result: Boxed
    """The function's value, without its arrays."""
    digest: str


class _Traces:
    """A function's trace for each signature. Two are equal if their first traces are."""

    def __init__(self, is_factor: bool):
        self._is_factor = is_factor
        self._known: list[_Trace] = []
        self._digest: str | None = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Traces) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Traces({self._digest})"

    def __deepcopy__(self, memo: dict) -> Self:
        return self

    def __getstate__(self) -> dict[str, object]:
        first = self._known[0].signature if self._known else None
        return {"is_factor": self._is_factor, "digest": self._digest, "first": first}

    def __setstate__(self, state: dict) -> None:
        # A jaxpr cannot be pickled, and what the function reads may be different here.
        self.__init__(state["is_factor"])
        first = state["first"]
        if first is None:
            return
        self._digest = uuid.uuid4().hex
        with contextlib.suppress(Exception):
            self._known.append(self._traced(first._replace(context=_context())))
            self._digest = self._known[0].digest
        if self._known and first.context == _context() and self._digest != state["digest"]:
            _warn_of_change(first)

    def of(self, signature: _Signature) -> _Trace:
        for trace in self._known:
            if trace.signature.matches(signature):
                return trace
        trace = self._traced(signature)
        if self._digest is None:
            self._digest = trace.digest
        elif self._known and self._has_changed(self._known[0]):
            _warn_of_change(signature)
        self._known.append(trace)
        return trace

    def _has_changed(self, first: _Trace) -> bool:
        if first.signature.context != _context() or _holds_tracers(first.program):
            return False
        return self._traced(first.signature).digest != first.digest

    def _traced(self, signature: _Signature) -> _Trace:
        results, counts = [], []

        def run(*arrays: Array) -> tuple[Array, ...]:
            point, function, params = replace_fields(signature.call, arrays=arrays).open()
            value = Boxed(function(*point, dict(params)))
            results.append(replace_fields(value, arrays=()))
            counts.append(len(point))
            return value.arrays

        with jax.default_matmul_precision(matmul_precision()):
            program = jax.make_jaxpr(run)(*signature.types)
        program = ClosedJaxpr(program.jaxpr, [_frozen(const) for const in program.consts])
        numbers = [leaf for leaf in results[0].others if isinstance(leaf, int | float)]
        digest = fingerprint(program) + "".join(f" {number!r}" for number in numbers)
        guarded = with_guards(program, counts[0] if self._is_factor else None)
        return _Trace(signature, guarded, results[0], digest)


def _context() -> tuple[object, ...]:
    """The settings of JAX that a trace depends on."""
    settings = (jax.config.jax_enable_x64, matmul_precision())  # type: ignore
    return (jax.__version__, *settings, str(jax.sharding.get_abstract_mesh()))


def _type_of(array: Array) -> jax.ShapeDtypeStruct:
    return _type(array.shape, jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True))


_type = functools.lru_cache(maxsize=256)(jax.ShapeDtypeStruct)


def _as_jax(array: ArrayLike) -> Array:
    """A constant stays concrete inside a trace."""
    if isinstance(array, jax.Array):
        return array
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array)


def _frozen(const: ArrayLike) -> ArrayLike:
    """A NumPy array may be changed in place, so it is copied."""
    return const if isinstance(const, jax.Array) else np.array(const)


def _holds_tracers(program: ClosedJaxpr) -> bool:
    return any(isinstance(const, jax.core.Tracer) for const in program.consts)  # type: ignore


def _warn_of_change(signature: _Signature) -> None:
    _, function, _ = replace_fields(signature.call, arrays=signature.types).open()
    warnings.warn(
        f"The function {getattr(function, '__name__', type(function).__name__)} reads a value "
        "that is not what it was when the model was built, such as a global. Build the model "
        "again, or declare that value in params.",
        stacklevel=2,
    )
