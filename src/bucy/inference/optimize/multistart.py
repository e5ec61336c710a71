"""The points from which a fit starts."""

from collections.abc import Mapping, Sequence
from numbers import Integral

import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from ...common.arrays import listing
from ...common.checks import integer_option
from ...common.random import generator
from ...errors import OptionError
from ...limits import MAX_STARTS
from ..problem.parameter_vector import Space
from .coroutines import Point, Search, visit

# A constrained parameter is scattered by a factor of about e, another by half of its size.
_LOG_SPREAD, _PLAIN_SPREAD = 1.0, 0.5
_WIDE = 1e3
"""The ratio of a range's ends from which starts are spread over all of it."""
_DISTANCES = (0.03, 0.3, 1.0, 2.0, 4.0, 8.0)
"""How far a start at which the filter fails is moved, in turn, in units of each entry's size."""
_TRIES = 6


def starting_points(
    space: Space, starts: int | Sequence[Mapping[str, PyTree]], key: PRNGKeyArray | None
) -> Float[np.ndarray, "starts free"]:
    """The listed points; or the model's own values, and others scattered around them."""
    if isinstance(starts, list | tuple) and starts and all(isinstance(s, Mapping) for s in starts):
        integer_option("The count of starts", len(starts), limit=MAX_STARTS)
        return np.stack([_located(space, start) for start in starts])
    if not isinstance(starts, Integral) or isinstance(starts, bool):
        raise OptionError(
            f"starts must be a count, or a list of dicts of starting values, but it is {starts!r}."
        )
    integer_option("starts", starts, limit=MAX_STARTS)
    draws = np.random.default_rng(0) if key is None else generator(key)
    spread = [_LOG_SPREAD if entry.is_constrained else _PLAIN_SPREAD for entry in space.entries()]
    scatter = draws.standard_normal((int(starts) - 1, space.size)) * spread
    points = space.start + scatter
    # A good guess should not be wasted, so every fourth start stays near it.
    far = np.flatnonzero(np.arange(len(points)) % 4 < 3)
    for index, entry in enumerate(space.entries()):
        low, high = sorted(map(abs, (entry.lower, entry.upper)))
        if entry.lower * entry.upper > 0 and _WIDE * low <= high < np.inf:
            # A Latin hypercube in the logarithm: one start in each of as many equal parts.
            shares = (draws.permutation(far.size) + draws.uniform(0.01, 0.99, far.size)) / far.size
            values = np.sign(entry.lower) * low * (high / low) ** shares
            points[far, index] = entry.scale.unconstrain(values)
    return np.concatenate([space.start[None], points])


def move_start(failed: Point, space: Space, working: Point | None) -> Search[Point]:
    """A point near a failed start at which the filter runs, or the start itself if none is found.

    It lies on the way to a `working` start, if there is one.
    """
    if working is not None:
        for share in (0.25, 0.5, 0.75, 0.9):
            point = yield from visit(failed.z + share * (working.z - failed.z))
            if not point.failed:
                return point
        near = yield from move_start(failed._replace(z=working.z), space, None)
        return failed if near.failed else near
    draws, sizes = np.random.default_rng(0), space.sizes(failed.z)
    for distance in _DISTANCES:
        moves = draws.standard_normal((_TRIES // 2, space.size))
        # Rates that are all too fast, or all too slow, are the commonest cause.
        moves[0] = 1
        points = yield list(failed.z + distance * sizes * np.concatenate([moves, -moves]))
        best = min(points, key=lambda point: point.cost)
        if not best.failed:
            return best
    return failed


def _located(space: Space, values: Mapping[str, PyTree]) -> np.ndarray:
    parameters = dict(zip(space.names, space.parameters, strict=True))
    unknown = [name for name in values if name not in parameters]
    if unknown:
        raise OptionError(
            f"A start gives {listing(map(repr, unknown))}, but the free parameters are: "
            f"{listing(parameters)}."
        )
    given = {name: parameters[name].with_value(value, name) for name, value in values.items()}
    return space.locate(parameters | given)
