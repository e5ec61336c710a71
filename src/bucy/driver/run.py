"""The one driver: it takes any filter through any record."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..common.arrays import cast_floats, float_dtype, is_traced, listing, replace_fields
from ..common.status import Status, raise_if
from ..data.records import Experiment, Record, Samples, observed
from ..data.timeline import Timeline, check_schedule
from ..engine.loop.run import final_score, traverse
from ..errors import DataError
from .beliefs import Belief, unpack
from .estimate import Estimate
from .predict_update import Control, FilterLoop, State
from .stops import events_of, times_are_differentiated

if TYPE_CHECKING:
    from ..filters.base import AbstractFilter

Start = tuple[Float[Array, ""], Belief]


def drive(
    flt: "AbstractFilter",
    data: Record | Experiment,
    *,
    start: Start | None = None,
    throw: bool,
    extras: bool = True,
) -> tuple[Estimate, Belief]:
    """The estimate and the final belief.

    `start` is a time and a belief that replace the prior. The kernel computes all that it is asked
    for, used or not, so a caller that reads only the mean and the covariance declines the `extras`.
    """
    if start is not None:
        flt = replace_fields(flt, model=replace_fields(flt.model, t0=jnp.asarray(start[0], float)))
    flt, data = checked_call(flt, data)
    estimate, belief = _estimate(flt, data, None if start is None else start[1], extras)
    if throw:
        results = (estimate, belief)
        return raise_on_failure(flt, estimate.status, estimate.failed_between, results)
    return estimate, belief


def score(
    flt: "AbstractFilter", data: Record | Experiment, *, throw: bool = False
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The log-likelihood and the status. No trajectory is stored."""
    flt, data = checked_call(flt, data)
    value, status, failed_between = _score(flt, data)
    return (
        raise_on_failure(flt, status, failed_between, (value, status)) if throw else (value, status)
    )


@eqx.filter_jit
def _estimate(
    flt: "AbstractFilter", data: Record, belief: Belief, with_extras: bool
) -> tuple[Estimate, Belief]:
    moves, state, control, timeline = _set_out(flt, data, belief)
    walk = moves.walk() if with_extras else moves.walk()._replace(report=moves.report_moments)
    every_stop = len(timeline.position) == len(timeline.stops.u)
    keep = None if every_stop else timeline.position
    outcome = traverse(walk, state, control, timeline.stops, keep=keep, backend=flt.backend)
    extras, status = dict(outcome.reports), outcome.control.status
    estimate = Estimate(
        t=cast_floats(data.t),
        mean=extras.pop("mean"),
        cov=extras.pop("cov"),
        log_likelihood=jnp.where(status == 0, outcome.state.log_likelihood, -jnp.inf),
        status=status,
        failed_between=jnp.where(status == 0, jnp.nan, outcome.control.failed_between),
        backend=outcome.backend,
        states=flt.model.states,
        extras=extras,
    )
    return estimate, unpack(outcome.state.packed)


@eqx.filter_jit
def _score(flt: "AbstractFilter", data: Record) -> tuple[Array, Array, Array]:
    moves, state, control, timeline = _set_out(flt, data, None)
    value, end = final_score(moves.walk(), state, control, timeline.stops, backend=flt.backend)
    return jnp.where(end.status == 0, value, -jnp.inf), end.status, end.failed_between


def _set_out(
    flt: "AbstractFilter", data: Record, belief: Belief
) -> tuple[FilterLoop, State, Control, Timeline]:
    flt, data, belief = cast_floats((flt, data, belief))
    check_channels(flt, data)
    timeline = events_of(data, flt.model.t0, flt.scheme)
    if belief is None:
        belief = flt.initial(timeline.start, timeline.start_input)
    belief = cast_floats(jax.tree.map(jnp.asarray, belief))
    moves = FilterLoop(flt, _takes_empty_steps(flt) and times_are_differentiated(timeline))
    return moves, *moves.begin(belief, timeline.start, timeline.in_order), timeline


def _takes_empty_steps(flt: "AbstractFilter") -> bool:
    """A subclass with its own `propagate` does not inherit the claim."""
    kinds = (vars(kind) for kind in type(flt).__mro__)
    nearest = next(own for own in kinds if "propagate" in own or "_takes_empty_steps" in own)
    return flt.scheme == "sde" or nearest.get("_takes_empty_steps", False)


def checked_call(flt: "AbstractFilter", data: Any) -> tuple["AbstractFilter", Record]:
    """The checks that need values, and so come before any tracing."""
    if isinstance(data, Experiment):
        flt, data = flt.with_params(data.params), data.data
    if not isinstance(data, Record):
        kinds = "bucy.Samples(t, y) or bucy.Increments(t, dy)"
        raise DataError(f"A filter takes {kinds}, not {type(data).__name__}.")
    if data.t.ndim != 1 or observed(data).ndim != 2:
        raise DataError(
            f"The record is a batch, with observations of shape {observed(data).shape}. "
            "Call the filter under jax.vmap."
        )
    check_schedule(flt.model, data.t, data.inputs)
    flt.validate(data)
    return flt, data


def check_channels(flt: "AbstractFilter", data: Record) -> None:
    _, channels = flt.model.sizes(0 if data.inputs is None else data.inputs.u.shape[-1])
    rows = observed(data)
    if rows.shape[1] != channels:
        names = "" if flt.model.outputs is None else f" ({listing(flt.model.outputs)})"
        field = "y" if isinstance(data, Samples) else "dy"
        raise DataError(
            f"The sensor has shape ({channels},){names}, so {field} must have shape "
            f"({len(rows)}, {channels}), but it has shape {rows.shape}."
        )


def raise_on_failure(flt: "AbstractFilter", status: Array, between: Array, results: Any) -> Any:
    if not is_traced(status) and int(status) == Status.OK:
        return results
    name, advice = type(flt).__name__, {code: flt.advice(code) for code in Status}

    def describe(code: Any, times: Any) -> str:
        failure, (start, end) = Status(int(code)), times
        when = f"at t = {end:.9g}" if start == end else f"between t = {start:.9g} and t = {end:.9g}"
        return f"{name} failed {when}: {failure.cause}. {advice[failure]}".strip()

    one = raise_if(status != 0, describe, status, between)
    tie = lambda leaf: leaf * one if leaf.dtype == float_dtype() else leaf
    return jax.tree.map(tie, results)
