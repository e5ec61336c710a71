"""The doses of a run that comes in pieces. A dose at the time of a known one is the same dose.

Known times are handled on the host, where rows can be dropped. Traced rows become zero instead.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..common.arrays import is_traced, replace_fields
from ..common.types import Flag, Time
from ..errors import DataError
from .records import Doses
from .timeline import is_given_by

Rows = Bool[Array | np.ndarray, " doses"]


def joined(known: Doses | None, new: Doses | None) -> Doses | None:
    """All the doses, with each new one in place of any known at its time."""
    if known is None or new is None:
        return known or new
    xp = jnp if is_traced((known.t, new.t)) else np
    return _concatenated(_only(known, ~xp.isin(known.t, new.t)), new)


def doses_due(
    known: Doses | None, new: Doses | None, now: Time, t: Float[Array, " times"]
) -> Doses | None:
    """Those to give from `now` to the last of `t`. The known ones up to `now` have been given."""
    doses = joined(known, new)
    assert doses is not None
    xp = jnp if is_traced((doses.t, now, t)) else np
    times, reached = xp.asarray(doses.t), xp.asarray(now)
    is_done, is_sound = xp.zeros(times.shape, bool), True
    if known is not None:
        is_done = is_given_by(times, reached) & xp.isin(times, known.t)
        is_sound = new is None or _is_unchanged(doses, is_done, known, reached)
    is_late = ~is_done & ~is_given_by(reached, times)
    if xp is np and is_late.any():
        raise DataError(
            f"The filter has reached t = {float(now):.12g}, and cannot go back for a dose at "
            f"t = {times[is_late][0]:.12g}. Put that dose in the record that covers its time."
        )
    if xp is np and isinstance(is_sound, bool):
        return _only(doses, ~is_done & is_given_by(times, np.asarray(t)[-1]))
    # A traced run cannot raise here. A time of NaN ends it with Status.BAD_RECORD.
    times = jnp.where(is_sound, jnp.where(is_done, now, times), jnp.nan)
    return replace_fields(doses, t=times, amounts=jnp.where(is_done[:, None], 0, doses.amounts))


def _is_unchanged(doses: Doses, is_done: Rows, known: Doses, now: Time | np.ndarray) -> Flag | bool:
    """Whether the doses that were given still have their total."""
    xp = jnp if is_traced((doses, known, is_done)) else np
    total = lambda doses, rows: xp.where(rows[:, None], doses.amounts, 0).sum(axis=0)
    before = total(known, is_given_by(xp.asarray(known.t), now))
    slack = 100 * float(np.finfo(before.dtype).eps)
    is_same = xp.allclose(total(doses, is_done), before, rtol=slack, atol=0)
    if xp is np and not is_same:
        raise DataError(
            f"The filter has reached t = {float(now):.12g}, and the new doses change the amount of "
            "one that it has given. Two doses at one time must come in the same Doses."
        )
    return is_same


def _only(doses: Doses, rows: Rows) -> Doses | None:
    if is_traced(rows):
        return replace_fields(doses, amounts=jnp.where(rows[:, None], doses.amounts, 0))
    t, amounts = (a if is_traced(a) else np.asarray(a) for a in (doses.t, doses.amounts))
    return Doses(t[rows], amounts[rows]) if rows.any() else None


def _concatenated(first: Doses | None, second: Doses) -> Doses:
    if first is None:
        return second
    xp = jnp if is_traced((first.t, second.t)) else np
    t = xp.concatenate([first.t, second.t])
    xp = jnp if is_traced((first, second)) else np
    order = t.argsort()
    return Doses(t[order], xp.concatenate([first.amounts, second.amounts])[order])
