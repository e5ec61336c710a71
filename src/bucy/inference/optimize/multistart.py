"""The points from which a fit starts."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ...common.arrays import listing
from ...common.random import generator
from ...errors import LimitError, OptionError
from ...limits import MAX_STARTS
from ..problem.parameter_vector import Space

# A constrained parameter is scattered by a factor of about e, another by half of its size.
_LOG_SPREAD, _PLAIN_SPREAD = 1.0, 0.5


def starting_points(
    space: Space, starts: Any, key: PRNGKeyArray | None
) -> Float[np.ndarray, "starts free"]:
    """The listed points; or the model's own values, and others scattered around them."""
    if isinstance(starts, list | tuple) and starts and all(isinstance(s, Mapping) for s in starts):
        _check_count(len(starts))
        return np.stack([_located(space, start) for start in starts])
    if not isinstance(starts, Integral) or isinstance(starts, bool):
        raise OptionError(
            f"starts must be a count, or a list of dicts of starting values, but it is {starts!r}."
        )
    _check_count(int(starts))
    draws = np.random.default_rng(0) if key is None else generator(key)
    spread = [_LOG_SPREAD if entry.is_constrained else _PLAIN_SPREAD for entry in space.entries()]
    scatter = draws.standard_normal((int(starts) - 1, space.size)) * spread
    return space.start + np.concatenate([np.zeros((1, space.size)), scatter])


def _located(space: Space, values: Mapping[str, Any]) -> np.ndarray:
    parameters = dict(zip(space.names, space.parameters, strict=True))
    unknown = [name for name in values if name not in parameters]
    if unknown:
        raise OptionError(
            f"A start gives {listing(map(repr, unknown))}, but the free parameters are: "
            f"{listing(parameters)}."
        )
    given = {name: parameters[name].with_value(value, name) for name, value in values.items()}
    return space.locate(parameters | given)


def _check_count(count: int) -> None:
    if count < 1:
        raise OptionError(f"starts must be at least 1, but it is {count}.")
    if count > MAX_STARTS:
        raise LimitError(f"A fit takes at most {MAX_STARTS:,} starts, not {count:,}.")
