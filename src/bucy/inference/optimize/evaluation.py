"""The one compiled program of a fit: the cost and its derivatives, at a batch of points."""

import copy
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from ...common.arrays import Boxed, float_dtype, replace_fields
from ...common.sharding import checked_mesh, device_count, spread, to_host
from ...common.status import Status
from ...filters.base import AbstractFilter
from ..problem.experiments import Stack
from ..problem.information import cost_and_information, has_cheap_sensitivities, has_sensitivities
from ..problem.methods import first_method, next_method
from ..problem.objective import Objective
from ..problem.parameter_vector import Vector
from .coroutines import Point, Required, Search, T, carry_out

if TYPE_CHECKING:
    from tqdm import tqdm

_WIDEST = 16
MOST_OVERRUNS = 3
"""A search that has run into `max_steps` this often is blocked, and worth a stiff solver."""


class Evaluator:
    """Answers searches, in batches of one fixed width, and remembers the best point.

    `method` is the filter that runs. It changes to one with a stiff solver, for good, when a
    required point or several trial points end in `Status.MAX_STEPS`.
    """

    def __init__(
        self,
        objective: Objective,
        starts: int = 1,
        mesh: Mesh | None = None,
        method: AbstractFilter | None = None,
    ):
        self.objective, self.mesh = objective, checked_mesh(mesh)
        self.method = first_method(objective) if method is None else method
        self.width = min(starts, _WIDEST * device_count(mesh))
        self.count = 0
        self.best: Point | None = None
        self._overruns = 0
        self._can_score = has_sensitivities(replace_fields(objective, flt=self.method))
        self._is_forward = self._can_score and has_cheap_sensitivities(objective)
        self._bind()

    def add_information(self) -> bool:
        """Give every later point its Fisher information. False if that changes nothing."""
        if self._is_forward or not self._can_score:
            return False
        self._is_forward = True
        self._bind()
        return True

    def on(self, stacks: tuple[Stack, ...]) -> "Evaluator":
        """An evaluator of single points, with the present method, on records of the same shapes."""
        other = copy.copy(self)
        other.objective = replace_fields(self.objective, stacks=stacks)
        other.width, other.count, other.best = 1, 0, None
        other._bind()
        return other

    def run(self, search: Search[T], bar: "tqdm | None" = None) -> T:
        return carry_out(search, lambda wanted: self.evaluate(wanted, bar))

    def probe(self, search: Search[T], bar: "tqdm | None" = None) -> T:
        """As `run`, for a search whose wild points are no reason to change the method."""
        return carry_out(search, lambda wanted: self._points(wanted, bar))

    def evaluate(self, wanted: list[Vector], bar: "tqdm | None") -> list[Point]:
        points = self._points(wanted, bar)
        overruns = sum(point.status == Status.MAX_STEPS for point in points)
        self._overruns += overruns
        is_blocked = isinstance(wanted, Required) or self._overruns >= MOST_OVERRUNS
        if overruns and is_blocked and (method := next_method(self.objective, self.method)):
            self.method = method
            self._bind()
            return self.evaluate(wanted, bar)
        return points

    def _bind(self) -> None:
        boxed = Boxed(replace_fields(self.objective, flt=self.method))
        program = _program(replace_fields(boxed, arrays=()), self.mesh, self._is_forward)
        self._compute = functools.partial(program, jax.device_put(boxed.arrays))

    def _points(self, wanted: list[Vector], bar: "tqdm | None") -> list[Point]:
        points = []
        for first in range(0, len(wanted), self.width):
            chunk = wanted[first : first + self.width]
            with np.errstate(over="ignore"):
                batch = np.array(chunk + chunk[:1] * (self.width - len(chunk)), float_dtype())
            for z, *results in zip(chunk, *self._results(batch), strict=False):
                points.append(_point(z, *results))
                if points[-1].cost < (math.inf if self.best is None else self.best.cost):
                    self.best = points[-1]
            self.count += len(chunk)
            if bar is not None:
                if self.best is not None:
                    bar.set_postfix_str(f"best {-self.best.cost:.10g}", refresh=False)
                bar.update(len(chunk))
        return points

    def _results(self, batch: np.ndarray) -> tuple[np.ndarray, ...]:
        try:
            results = to_host(self._compute(batch))
        except TypeError as error:
            # A function with a custom_vjp has no forward mode.
            if not self._is_forward or "custom_vjp" not in str(error):
                raise
            self._is_forward = self._can_score = False
            self._bind()
            return self._results(batch)
        return results


def _point(
    z: Vector, cost: float, status: int, gradient: Vector, root: np.ndarray | None = None
) -> Point:
    if not (np.isfinite(cost) and np.isfinite(gradient).all()):
        return Point(z, math.inf, np.zeros_like(z), Status(int(status)))
    is_known = root is not None and float(np.abs(root).max()) < 1e100
    root = np.asarray(root, float) if is_known else None
    return Point(z, float(cost), gradient.astype(float), Status.OK, root)


def derivatives(
    objective: Objective, z: Array, is_forward: bool, mesh: Mesh | None = None
) -> tuple[Array, ...]:
    """The cost, the status, the gradient and, in forward mode, a root of the information."""
    if is_forward:
        cost, status, *others = cost_and_information(objective, z, mesh)
    else:
        (cost, status), *others = jax.value_and_grad(objective.outcome, has_aux=True)(z, mesh)
    # A trial point may fail in a healthy fit, and must not stop it under jax_debug_nans.
    cost, *others = (jnp.where(jnp.isnan(each), jnp.inf, each) for each in (cost, *others))
    return cost, status, *others


@functools.lru_cache(maxsize=32)
def _program(frame: Boxed, mesh: Mesh | None, is_forward: bool) -> Callable[..., tuple[Array, ...]]:
    """It takes the objective's arrays alone, since flattening would cost as much as a small run."""

    def batched(objective: Objective, rows: Float[Array, "width free"]) -> tuple[Array, ...]:
        return jax.vmap(lambda z: derivatives(objective, z, is_forward))(rows)

    def evaluate(arrays: tuple[Array, ...], rows: Array) -> tuple[Array, ...]:
        objective = replace_fields(frame, arrays=arrays).open()
        if len(rows) > 1:
            return spread(batched, mesh)(objective, rows)
        return tuple(each[None] for each in derivatives(objective, rows[0], is_forward, mesh))

    return jax.jit(evaluate)
