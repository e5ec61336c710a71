"""Going downhill: optax's L-BFGS with a line search, or any optax optimizer.

The loops run in Python, so that the likelihood is compiled once, a failed point can be stepped
back from, and Ctrl-C is heard.
"""

import math
from collections.abc import Callable
from typing import cast

import jax
import numpy as np
import optax
from jaxtyping import ArrayLike, PyTree

from ...common.arrays import float_dtype
from ...common.compilation import model_jit
from ..problem.objective import Objective
from ..problem.parameter_vector import Matrix, Space, Vector
from .coroutines import Descent, Point, Search, visit

MEMORY = 40
_LBFGS = optax.scale_by_lbfgs(memory_size=MEMORY)
SUFFICIENT, FLATTER = 1e-4, 0.9
TRIALS = 25
_PATIENCE = 100


def lbfgs(
    point: Point, space: Space, steps: int, metric: Matrix | None = None, gain: float = 1e-9
) -> Search[Descent]:
    """Descend until a step gains, and the next one is expected to gain, less than `gain`.

    The search moves along the columns of `metric`, and is quickest if they whiten the Hessian.

    J. Nocedal and S. J. Wright, *Numerical Optimization*, 2nd ed., Springer, 2006, section 7.2.
    """
    units = space.sizes(point.z)
    forward, backward = _maps(units if metric is None else metric)
    costs: list[float] = []
    moved, state, last_gain = np.zeros_like(point.z), None, math.inf
    while len(costs) < steps and not point.failed:
        if metric is None and np.max(np.abs(np.log(space.sizes(point.z) / units))) > 2:
            # A parameter has outgrown the size that it started with.
            units, state = space.sizes(point.z), None
            forward, backward = _maps(units)
        gradient, is_fresh = backward(point.gradient), state is None
        turned, state = _lbfgs_direction(_rounded(gradient), state, _rounded(moved))
        step = -np.asarray(turned, float)
        if is_fresh:
            step = -gradient / max(1.0, float(np.linalg.norm(gradient)))
        expected = -float(gradient @ step)
        if 0 <= expected < gain and last_gain < max(gain, point.rounding) or not gradient.any():
            break
        found, length = point, 0.0
        if 0 < expected < math.inf:
            found, length = yield from line_search(point, forward(step), space)
        if length == 0:
            if is_fresh or 0 < expected < 1e-3 * point.tolerance:
                break
            state = None
            continue
        if (backward(found.gradient) - gradient) @ step <= 0:
            # A pair with negative curvature would spoil the memory.
            state = None
        last_gain, point, moved = point.cost - found.cost, found, moved + length * step
        costs.append(point.cost)
        if len(costs) > 10 and costs[-11] - point.cost < max(10 * gain, point.rounding):
            break
    return Descent(point, costs)


def line_search(point: Point, direction: Vector, space: Space) -> Search[tuple[Point, float]]:
    """A point that meets Wolfe's conditions, or else the best that was found, and its length."""
    slope = float(point.gradient @ direction)
    # No parameter changes by more than a factor of e at once: far away lie stiffness and plateaus.
    longest = 1 / float(np.max(np.abs(direction) / space.sizes(point.z)))
    best, low, high, length = point, 0.0, math.inf, min(1.0, longest)
    for _ in range(TRIALS):
        trial = yield from visit(point.z + length * direction)
        trial_slope = float(trial.gradient @ direction)
        rise = trial.cost - point.cost
        # Where rounding hides the gain, the slope still shows it.
        is_lower = rise <= SUFFICIENT * length * slope or (
            rise <= point.rounding and abs(trial_slope) <= -FLATTER * slope
        )
        if is_lower:
            best, low = trial, length
            if trial_slope >= FLATTER * slope or length >= longest:
                break
        else:
            high = length
        if math.isinf(high):
            length = min(4 * length, longest)
        elif -slope * high < 1e-6 * point.tolerance or high - low < 0.05 * high:
            break
        elif low == 0 and not trial.failed:
            length *= min(max(-slope * length / (2 * (rise - slope * length)), 0.05), 0.5)
        else:
            length = low + (0.5 if low else 0.25) * (high - low)
    return best, low


def follow(
    point: Point, objective: Objective, steps: int, optimizer: optax.GradientTransformation
) -> Search[Descent]:
    """Take an optimizer's steps until they stop gaining, and return the best point met."""
    best, costs, last_progress, space = point, [], 0, objective.space
    scaled = lambda z: (z - space.centre) / space.unit
    state = optimizer.init(space.arrange(jax.device_put(_rounded(scaled(point.z)))))
    while len(costs) < min(steps, last_progress + _PATIENCE) and not point.failed:
        where = map(_rounded, (scaled(point.z), point.cost, point.gradient * space.unit))
        step, state = _optimizer_step(optimizer, objective, state, *where)
        for halvings in range(TRIALS):
            trial = yield from visit(point.z + np.asarray(step, float) * space.unit / 2**halvings)
            if not trial.failed:
                break
        else:
            break
        point = trial
        costs.append(point.cost)
        if point.cost < best.cost - 1e-6 * point.tolerance:
            last_progress = len(costs)
        best = min(best, point, key=lambda each: each.cost)
    return Descent(best, costs)


def _lbfgs_direction(gradient: Vector, state: PyTree, where: Vector) -> tuple[PyTree, PyTree]:
    return _lbfgs_update(gradient, _lbfgs_init(where) if state is None else state, where)


_lbfgs_init, _lbfgs_update = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)


@model_jit
def _optimizer_step(
    optimizer: optax.GradientTransformation,
    objective: Objective,
    state: PyTree,
    z: Vector,
    cost: ArrayLike,
    gradient: Vector,
) -> tuple[ArrayLike, PyTree]:
    """The optimizer sees a dict of the parameters, so that it can treat each in its own way."""
    space = objective.space
    updates, state = optax.with_extra_args_support(optimizer).update(
        space.arrange(gradient),
        state,
        space.arrange(z),
        value=cost,
        grad=space.arrange(gradient),
        value_fn=lambda position: objective.cost(
            space.gather(position) * space.unit + space.centre
        ),
    )
    return space.gather(cast(dict, updates)), state


def _maps(metric: np.ndarray) -> tuple[Callable[[Vector], Vector], Callable[[Vector], Vector]]:
    """From the search's own coordinates to `z` for a step, and the other way for a gradient."""
    if metric.ndim == 1:
        return (lambda step: metric * step), (lambda gradient: gradient * metric)
    return (lambda step: metric @ step), (lambda gradient: gradient @ metric)


def _rounded(values: ArrayLike) -> np.ndarray:
    return np.asarray(values, float_dtype())
