"""The one compiled program of a fit: the cost and its gradient, at a batch of points."""

import math
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from ..analysis.mesh import checked_mesh, device_count, is_first_process, spread, to_host
from ..arrays import float_dtype
from .objective import Objective
from .search import Point, Search, T, carry_out
from .space import Vector

_WIDEST = 16


class Evaluator:
    """Answers searches, in batches of one fixed width, and remembers the best point."""

    def __init__(self, objective: Objective, starts: int = 1, mesh: Mesh | None = None):
        self.objective, self.mesh = objective, checked_mesh(mesh)
        self.width = min(starts, _WIDEST * device_count(mesh))
        self.count = 0
        self.best: Point | None = None

    def run(self, search: Search[T], bar: Any = None) -> T:
        return carry_out(search, lambda wanted: self.evaluate(wanted, bar))

    def evaluate(self, wanted: list[Vector], bar: Any) -> list[Point]:
        points = []
        for first in range(0, len(wanted), self.width):
            chunk = wanted[first : first + self.width]
            batch = np.array(chunk + chunk[:1] * (self.width - len(chunk)), float_dtype())
            costs, gradients = to_host(_program(self.objective, batch, self.mesh))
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


@eqx.filter_jit
def _program(
    objective: Objective, batch: Float[Array, "width free"], mesh: Mesh | None
) -> tuple[Float[Array, " width"], Float[Array, "width free"]]:
    if len(batch) == 1:
        cost, gradient = jax.value_and_grad(objective.cost)(batch[0], mesh)
        return cost[None], gradient[None]
    batched = lambda objective, rows: jax.vmap(jax.value_and_grad(objective.cost))(rows)
    return spread(batched, mesh)(objective, batch)


def progress_bar(title: str, shown: bool | None) -> Any:
    with warnings.catch_warnings():
        # In a notebook without widgets, tqdm warns and falls back on text, which is fine.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    shown = shown if is_first_process() else False
    return tqdm(
        desc=title,
        unit=" evaluations",
        leave=False,
        delay=0 if shown else 2,
        disable=None if shown is None else not shown,
    )
