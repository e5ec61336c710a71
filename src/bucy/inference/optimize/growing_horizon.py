"""A second way to the optimum: fit the start of each record, and then more and more of it.

A model that is slightly wrong drifts out of phase over a long record, which makes false optima.
Over a short one it cannot. Hiding observations changes no shape, so this needs no compile.
"""

from typing import TYPE_CHECKING

import numpy as np

from ...common.arrays import replace_fields
from ...data.records import observed
from ..problem.experiments import Stack, with_observed
from ..problem.parameter_vector import Space, Vector
from .evaluation import Evaluator
from .trust_region import descend

if TYPE_CHECKING:
    from tqdm import tqdm

SHARES, STEPS = (0.25, 0.5), 12
GAIN = 1e-4
"""These optima are only starting points, so they need not be exact."""


def approach(evaluator: Evaluator, space: Space, z: Vector, bar: "tqdm") -> Vector:
    """A point from which to descend on the whole records."""
    for share in SHARES:
        partial = evaluator.on(tuple(opening(stack, share) for stack in evaluator.objective.stacks))
        (point,) = partial.evaluate([z], bar)
        z = partial.probe(descend(point, space, STEPS, gain=GAIN), bar).point.z
        evaluator.count += partial.count
    return z


def opening(stack: Stack, share: float) -> Stack:
    rows = np.asarray(observed(stack.data))
    seen = np.cumsum(np.isfinite(rows).any(axis=-1, keepdims=True), axis=-2)
    rows = np.where(seen <= np.ceil(share * seen[..., -1:, :]), rows, np.nan).astype(rows.dtype)
    return replace_fields(stack, data=with_observed(stack.data, rows))
