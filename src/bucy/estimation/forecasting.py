"""The state's law at times after the end of a record."""

import jax
import jax.numpy as jnp

from ..common.arrays import replace_fields
from ..common.types import Values
from ..data.records import Doses, Experiment, Inputs, Record
from ..data.timeline import input_at
from ..driver.estimate import Estimate, wholly_blanked
from ..driver.run import drive
from ..filters.base import AbstractFilter
from .online import Online


def forecast(
    flt: AbstractFilter,
    data: Record | Experiment,
    t: Values,
    inputs: Inputs | None = None,
    *,
    throw: bool | None = None,
    doses: Doses | None = None,
) -> Estimate:
    """Filter the record, and carry the belief on to the times `t`, with no more observations.

    Args:
        flt: Any filter.
        data: The record.
        t: One time or several, none before the record's last.
        inputs: The future inputs. The input at the record's end leads up to their first row.
            By default the record's own inputs go on.
        throw: Whether a failed run raises, or only sets `status`. The default is the filter's.
        doses: Future doses, besides any that the record has after its end.
    """
    online = Online(flt)
    throw = flt.throw if throw is None else throw
    if isinstance(data, Experiment):
        flt, data = flt.with_params(data.params), data.data
    past, belief = drive(flt, data, throw=throw)
    u = None if data.inputs is None else input_at(data.inputs, past.t[-1:])[0]
    reached = {"t": past.t[-1], "u": u, "belief": belief, "doses": data.doses}
    online = replace_fields(online, filter=flt, log_likelihood=past.log_likelihood, **reached)
    ahead = online.forecast(t, data.inputs if inputs is None else inputs, throw=throw, doses=doses)
    return ahead if throw else _failed_with(past, ahead)


@jax.jit
def _failed_with(past: Estimate, ahead: Estimate) -> Estimate:
    failed = past.status != 0
    return replace_fields(
        wholly_blanked(ahead, failed),
        status=jnp.where(failed, past.status, ahead.status),
        failed_between=jnp.where(failed, *(vars(run)["failed_between"] for run in (past, ahead))),
    )
