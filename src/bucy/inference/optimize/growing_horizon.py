"""A second way to the optimum: fit the start of each record, and then more and more of it.

A model that is slightly wrong drifts out of phase over a long record, which makes false optima.
Over a short one it cannot. Hiding observations changes no shape, so this needs no compile.
"""

from typing import Any

import jax
import numpy as np

from ...common.arrays import replace_fields
from ...data.records import observed
from ..problem.experiments import Stack, with_observed
from ..problem.parameter_vector import Vector
from .evaluation import Evaluator
from .lbfgs import lbfgs

_SHARES, _STEPS = (0.25, 0.5), 12


def approach(evaluator: Evaluator, z: Vector, bar: Any) -> Vector:
    """A point from which to descend on the whole records."""
    objective = evaluator.objective
    for share in _SHARES:
        stacks = tuple(_opening(stack, share) for stack in objective.stacks)
        partial = Evaluator(replace_fields(objective, stacks=stacks), mesh=evaluator.mesh)
        (point,) = partial.evaluate([z], bar)
        z = partial.run(lbfgs(point, objective.space, _STEPS), bar).point.z
        evaluator.count += partial.count
    return z


def _opening(stack: Stack, share: float) -> Stack:
    rows = np.asarray(observed(stack.data))
    seen = np.cumsum(np.isfinite(rows).any(axis=2, keepdims=True), axis=1)
    rows = np.where(seen <= np.ceil(share * seen[:, -1:]), rows, np.nan).astype(rows.dtype)
    return replace_fields(stack, data=with_observed(stack.data, jax.device_put(rows)))
