"""How a run ended, and how a failure becomes an error."""

import enum
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, ArrayLike, Bool, Float

from ..errors import FilterError, ModelError
from .arrays import float_dtype, is_traced, to_device

_Results = TypeVar("_Results")


class Status(enum.IntEnum):
    """How a run ended. An estimate's `status` is an integer array of these values."""

    OK = 0
    NOT_FINITE = 1
    NOT_POSITIVE = 2
    MAX_STEPS = 3
    STEP_TOO_SMALL = 4
    IMPOSSIBLE = 5
    BAD_RECORD = 6
    LEFT_GRID = 7
    DEGENERATE = 8
    BAD_PRIOR = 9
    IMPRECISE = 10
    ENDLESS = 11
    NO_STEADY_STATE = 12

    @property
    def cause(self) -> str:
        """What happened, in words."""
        return _CAUSES[self]


_CAUSES = {
    Status.OK: "nothing went wrong",
    Status.NOT_FINITE: "a value became infinite or NaN",
    Status.NOT_POSITIVE: "a variance or a probability became negative",
    Status.MAX_STEPS: "the solver needs more than max_steps steps",
    Status.STEP_TOO_SMALL: "the solver's step shrank to nothing, as it does at a blow-up",
    Status.IMPOSSIBLE: "the observation is impossible under the model",
    Status.BAD_RECORD: "the times are out of order, or begin before the prior or the inputs",
    Status.LEFT_GRID: "probability reached the edge of the grid",
    Status.DEGENERATE: "the belief collapsed",
    Status.BAD_PRIOR: "the prior is not valid at these parameters: it must be finite, with a "
    "positive semidefinite covariance",
    Status.IMPRECISE: "an observation shrank a variance by more digits than the floating-point "
    "type holds",
    Status.ENDLESS: "an event fires, or a switch flips, without end",
    Status.NO_STEADY_STATE: "the model reaches no stable equilibrium from the guess of its "
    "SteadyState, under the first inputs",
}


ENDLESS_ADVICE = (
    "An event's `then` must take the state clear of the zero of its `when`. If so many are meant, "
    "raise max_steps."
)


class FailureTimes:
    """The field `failed_between` of a result, which reads as NaN if the `status` is OK.

    What is stored is finite, since `jax_debug_nans` stops at a NaN in the result of a healthy run.
    """

    def __set__(self, result: object, times: Array) -> None:
        vars(result)["failed_between"] = times

    def __get__(self, result: object, owner: type) -> Array:
        times, status = (
            getattr(result, "__dict__", {}).get(n) for n in ("failed_between", "status")
        )
        if not (eqx.is_inexact_array(times) and eqx.is_array(status)):
            return times  # type: ignore
        if is_traced((times, status)):
            return jnp.where(status[..., None] == 0, jnp.nan, times)  # type: ignore
        shown = np.where(np.asarray(status)[..., None] == 0, np.nan, np.asarray(times))
        return to_device(shown)


def first_failure(*statuses: ArrayLike) -> Array:
    """The first of the statuses that is not OK."""
    earlier = lambda a, b: jnp.where(a != 0, a, b)
    return functools.reduce(earlier, [jnp.asarray(status, jnp.int32) for status in statuses])


def status_if(condition: ArrayLike, status: Status) -> Array:
    return jnp.where(condition, np.int32(status), np.int32(Status.OK))


def raise_if(
    failed: Bool[Array, ""], describe: Callable[..., str], *values: ArrayLike
) -> Float[Array, ""]:
    """Raise `FilterError(describe(*values))` if `failed`, and otherwise return one.

    Multiply a result by that one, or a compiled program will drop the check. There the error
    reaches the caller inside JAX's own runtime error.
    """
    arrays = jax.lax.stop_gradient([jnp.asarray(value) for value in (failed, *values)])
    return _raise_if.bind(*arrays, describe=describe)


def warn_if(
    doubtful: Bool[Array, ""], describe: Callable[..., str], *values: ArrayLike
) -> Float[Array, ""]:
    """Like `raise_if`, with a warning in place of the error."""
    warn = lambda *values: warnings.warn(describe(*values), stacklevel=1)
    return raise_if(doubtful, warn, *values)  # type: ignore


def raise_on_status(
    subject: str, advice: Callable[[Status], str], status: Array, between: Array, results: _Results
) -> _Results:
    """`results`, or a `FilterError` that says when the run failed, why, and what to try."""
    if not is_traced(status) and int(status) == Status.OK:
        return results
    remedies = {code: advice(code) for code in Status}

    def describe(code: np.ndarray, times: np.ndarray) -> str:
        failure, (start, end) = Status(int(code)), times
        when = f"at t = {end:.9g}" if start == end else f"between t = {start:.9g} and t = {end:.9g}"
        return f"{subject} failed {when}: {failure.cause}. {remedies[failure]}".strip()

    return tied(results, raise_if(status != 0, describe, status, between))


def tied(results: _Results, one: Float[Array, ""]) -> _Results:
    """The results times a check's one, so that a compiled program keeps the check."""
    tie = lambda leaf: leaf * one if leaf.dtype == float_dtype() else leaf
    return jax.tree.map(tie, results)


def _check(failed: ArrayLike, *values: ArrayLike, describe: Callable[..., str]) -> np.ndarray:
    failed = np.asarray(failed)
    if not failed.any():
        return np.ones((), float_dtype())
    run = tuple(int(i) for i in np.argwhere(failed)[0])
    message = describe(*(np.asarray(value)[run] for value in values))
    if message is None:
        return np.ones((), float_dtype())
    if run:
        message += (
            f" This is run {run[0] if len(run) == 1 else run} of a batch, in which "
            f"{failed.sum()} of {failed.size} failed. With throw=False the others are kept."
        )
    raise FilterError(message)


def _compiled(failed: Array, *values: Array, describe: Callable[..., str]) -> Array:
    one = jnp.ones((), float_dtype())
    check = lambda *arrays: _check(*arrays, describe=describe).astype(one_type.dtype)
    one_type = jax.ShapeDtypeStruct((), one.dtype)
    call_host = lambda: jax.pure_callback(check, one_type, failed, *values)
    return jax.lax.cond(failed.any(), call_host, lambda: one)


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None], **params: object
) -> tuple[Array, None]:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    leading = [batching.bdim_at_front(array, axis, size) for array, axis in pairs]
    return _raise_if.bind(*leading, **params), None


_raise_if = Primitive("bucy_raise_if")
_raise_if.def_impl(lambda *arrays, describe: jnp.asarray(_check(*arrays, describe=describe)))
_raise_if.def_abstract_eval(lambda *_, describe: ShapedArray((), float_dtype()))
batching.primitive_batchers[_raise_if] = _batch
mlir.register_lowering(_raise_if, mlir.lower_fun(_compiled, multiple_results=False))


def refuse_if(
    failed: Bool[Array, ""], describe: Callable[..., str], *values: ArrayLike
) -> Array | float:
    """Raise as soon as the verdict is known. Multiply a result by the 1 that is returned."""
    if is_traced((failed, values)):
        return raise_if(failed, describe, *values)
    if failed:
        raise ModelError(describe(*map(np.asarray, values)))
    return 1.0
