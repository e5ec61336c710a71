"""The cost and its derivatives for many records, each at a point of its own."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from ...common.arrays import Boxed, float_dtype, replace_fields
from ...common.sharding import spread, to_host
from ...common.status import Status
from ...data.records import observed
from ...filters.base import AbstractFilter
from ..optimize.coroutines import Point, Required, Search, T
from ..optimize.evaluation import MOST_OVERRUNS, derivatives
from ..problem.experiments import Stack
from ..problem.information import has_cheap_sensitivities, has_sensitivities
from ..problem.methods import may_switch
from ..problem.objective import Objective

Stacks = tuple[Stack, ...]
Index = Int[np.ndarray, " lanes"]
PerLane = Float[np.ndarray, " lanes"]
Flags = Bool[np.ndarray, " lanes"]
Vectors = Float[np.ndarray, "lanes free"]


class Points(NamedTuple):
    """A `Point` for each lane, as arrays. A root that is not known is NaN, or has no rows."""

    z: Vectors
    cost: PerLane
    gradient: Vectors
    status: Index
    root: Float[np.ndarray, "lanes rows free"]

    @property
    def failed(self) -> Flags:
        return ~np.isfinite(self.cost)

    @property
    def has_root(self) -> Flags:
        return np.isfinite(self.root[:, :1, 0]).sum(axis=1) > 0

    @property
    def rounding(self) -> PerLane:
        return Point(self.z, self.cost, self.gradient).rounding  # type: ignore

    @property
    def tolerance(self) -> PerLane:
        return np.maximum(Point(self.z, 0.0, self.gradient).tolerance, self.rounding)

    def take(self, lanes: Index | Flags) -> "Points":
        """A copy of some lanes."""
        return Points(*(field[lanes] for field in self))

    def put(self, lanes: Index | Flags, points: "Points") -> None:
        for field, values in zip(self, points, strict=True):
            field[lanes] = values

    def put_one(self, lane: int, point: Point) -> None:
        root = np.nan if point.root is None else point.root
        for field, value in zip(self, point._replace(root=root), strict=True):
            field[lane] = value

    def each(self) -> list[Point]:
        scalars = self.cost.tolist(), self.status.tolist(), self.has_root.tolist()
        return [
            Point(z.copy(), cost, gradient.copy(), Status(status), root.copy() if has else None)
            for z, gradient, root, cost, status, has in zip(
                self.z, self.gradient, self.root, *scalars, strict=True
            )
        ]


class Lanes:
    """Evaluates records of one shape, in calls of one fixed width.

    Only the records that a search still asks about are gathered into a call, so one that takes many
    steps costs the others nothing. A record for which `fit` would change to a stiff solver becomes
    `blocked`, and all its later points fail without a run.

    Args:
        objective: That of any one record.
        method: The filter that runs.
        stacks: The objective's, as NumPy arrays with a further leading axis over the records.
        width: The lanes of one call, over all devices.
        mesh: The devices.
        report: Is told the count of evaluations in each call.
    """

    def __init__(
        self,
        objective: Objective,
        method: AbstractFilter,
        stacks: Stacks,
        width: int,
        mesh: Mesh | None,
        report: Callable[[int], object],
    ):
        self.objective, self.method, self.stacks = objective, method, stacks
        self.width, self.mesh, self.report = width, mesh, report
        count = len(stacks[0].index)
        seen = [np.isfinite(observed(stack.data)).sum(axis=(1, 2, 3)) for stack in stacks]
        self.observations = np.sum(seen, axis=0)
        self.counts, self._overruns = np.zeros((2, count), int)
        self.blocked = np.zeros(count, bool)
        running = replace_fields(objective, flt=method)
        self.can_score = has_sensitivities(running)
        self.is_forward = self.can_score and has_cheap_sensitivities(objective)
        boxed = Boxed(replace_fields(running, stacks=()))
        self._frame, self._shared = replace_fields(boxed, arrays=()), jax.device_put(boxed.arrays)

    def evaluate(
        self,
        records: Index,
        z: Vectors,
        *,
        required: Flags | bool = False,
        probe: bool = False,
        stacks: Stacks | None = None,
    ) -> Points:
        """`required` and `probe` are as for an `Evaluator`. `stacks` stand in for its own."""
        live = np.flatnonzero(~self.blocked[records])
        arrays, structure = jax.tree.flatten(stacks or self.stacks)
        calls = [
            self._call(arrays, structure, records[part], z[part])
            for part in (live[at : at + self.width] for at in range(0, live.size, self.width))
        ]
        cost, status = np.full(len(z), math.inf), np.zeros(len(z), int)
        gradient, root = np.zeros_like(z), np.full((len(z), 0, z.shape[1]), np.nan)
        if self.is_forward:
            root = np.full((len(z), z.shape[1], z.shape[1]), np.nan)
        if calls:
            cost[live], status[live], gradient[live], *roots = map(
                np.concatenate, zip(*calls, strict=True)
            )
            for rows in roots:
                root[live] = np.pad(rows, [(0, 0), (0, z.shape[1] - rows.shape[1]), (0, 0)])
        failed = ~(np.isfinite(cost) & np.isfinite(gradient).all(axis=1))
        cost[failed], gradient[failed], status[~failed] = math.inf, 0, Status.OK
        root[failed | ~(np.abs(root) < 1e100).all(axis=(1, 2))] = np.nan
        np.add.at(self.counts, records[live], 1)
        if not probe and may_switch(self.method):
            overran = status == Status.MAX_STEPS
            np.add.at(self._overruns, records[overran], 1)
            is_enough = required | (self._overruns[records] >= MOST_OVERRUNS)
            self.blocked[records[overran & is_enough]] = True
        return Points(z.copy(), cost, gradient, status, root)

    def run(
        self, searches: Mapping[int, Search[T]], records: Index | None = None, probe: bool = False
    ) -> dict[int, T]:
        """Carry out searches side by side. A key is a record, or an index into `records`."""
        results: dict[int, T] = {}
        replies: dict[int, list[Point] | None] = dict.fromkeys(searches)
        while True:
            requests = {}
            for key, reply in replies.items():
                try:
                    requests[key] = searches[key].send(reply)  # type: ignore
                except StopIteration as end:
                    results[key] = end.value
            if not requests:
                return results
            lengths = [len(request) for request in requests.values()]
            keys = np.repeat(list(requests), lengths)
            z = np.reshape([z for request in requests.values() for z in request], (-1, self._size))
            required = np.repeat([isinstance(r, Required) for r in requests.values()], lengths)
            asked = keys if records is None else records[keys]
            points = iter(self.evaluate(asked, z, required=required, probe=probe).each())
            replies = {key: [next(points) for _ in request] for key, request in requests.items()}

    @functools.cached_property
    def _size(self) -> int:
        return self.objective.space.size

    def _call(
        self, arrays: list[np.ndarray], structure: object, records: Index, z: Vectors
    ) -> tuple[np.ndarray, ...]:
        # The last lanes repeat the others in turn, so that none of those counts for more.
        lanes = np.arange(self.width) % len(z)
        rows = [array[records[lanes]] for array in arrays], z[lanes].astype(float_dtype())
        program = _program(self._frame, structure, self.mesh, self.is_forward)
        try:
            results = to_host(program(self._shared, rows))
        except TypeError as error:
            # A function with a custom_vjp has no forward mode.
            if not self.is_forward or "custom_vjp" not in str(error):
                raise
            self.is_forward = self.can_score = False
            return self._call(arrays, structure, records, z)
        self.report(len(z))
        return tuple(each[: len(z)] for each in results)


@functools.lru_cache(maxsize=16)
def _program(
    frame: Boxed, structure: object, mesh: Mesh | None, is_forward: bool
) -> Callable[..., tuple[Array, ...]]:
    def one(objective: Objective, arrays: list[Array], z: Array) -> tuple[Array, ...]:
        stacks = jax.tree.unflatten(structure, arrays)
        return derivatives(replace_fields(objective, stacks=stacks), z, is_forward)

    def batched(objective: Objective, rows: tuple[list[Array], Array]) -> tuple[Array, ...]:
        return jax.vmap(functools.partial(one, objective))(*rows)

    def evaluate(shared: tuple[Array, ...], rows: tuple[list[Array], Array]) -> tuple[Array, ...]:
        return spread(batched, mesh)(replace_fields(frame, arrays=shared).open(), rows)

    return jax.jit(evaluate)
