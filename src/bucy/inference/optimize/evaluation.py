"""The one compiled program of a fit: the cost and its gradient, at a batch of points."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from ...common.arrays import Boxed, float_dtype, replace_fields
from ...common.sharding import checked_mesh, device_count, spread, to_host
from ..problem.objective import Objective
from ..problem.parameter_vector import Vector
from .coroutines import Point, Search, T, carry_out

_WIDEST = 16


class Evaluator:
    """Answers searches, in batches of one fixed width, and remembers the best point."""

    def __init__(self, objective: Objective, starts: int = 1, mesh: Mesh | None = None):
        self.objective, self.mesh = objective, checked_mesh(mesh)
        self.width = min(starts, _WIDEST * device_count(mesh))
        boxed = Boxed(objective)
        program = _program(replace_fields(boxed, arrays=()), mesh)
        self._compute = functools.partial(program, jax.device_put(boxed.arrays))
        self.count = 0
        self.best: Point | None = None

    def run(self, search: Search[T], bar: Any = None) -> T:
        return carry_out(search, lambda wanted: self.evaluate(wanted, bar))

    def evaluate(self, wanted: list[Vector], bar: Any) -> list[Point]:
        points = []
        for first in range(0, len(wanted), self.width):
            chunk = wanted[first : first + self.width]
            batch = np.array(chunk + chunk[:1] * (self.width - len(chunk)), float_dtype())
            costs, gradients = to_host(self._compute(batch))
            for z, cost, gradient in zip(chunk, costs, gradients.astype(float), strict=False):
                if not np.isfinite(gradient).all() or not np.isfinite(cost):
                    cost, gradient = math.inf, np.zeros_like(z)
                points.append(Point(z, float(cost), gradient))
                if cost < (math.inf if self.best is None else self.best.cost):
                    self.best = points[-1]
            self.count += len(chunk)
            if bar is not None:
                if self.best is not None:
                    bar.set_postfix_str(f"best {-self.best.cost:.10g}", refresh=False)
                bar.update(len(chunk))
        return points


@functools.lru_cache(maxsize=32)
def _program(frame: Boxed, mesh: Mesh | None) -> Callable[..., Any]:
    """It takes the objective's arrays alone, since flattening would cost as much as a small run."""

    def batched(objective: Objective, rows: Float[Array, "width free"]) -> tuple[Array, Array]:
        return jax.vmap(jax.value_and_grad(objective.cost))(rows)

    def cost_and_gradient(arrays: tuple[Array, ...], rows: Array) -> tuple[Array, Array]:
        objective = replace_fields(frame, arrays=arrays).open()
        if len(rows) > 1:
            return spread(batched, mesh)(objective, rows)
        cost, gradient = jax.value_and_grad(objective.cost)(rows[0], mesh)
        return cost[None], gradient[None]

    return jax.jit(cost_and_gradient)
