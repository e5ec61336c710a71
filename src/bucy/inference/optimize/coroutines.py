"""Searches as coroutines, so that several of them share each batch of evaluations.

A search yields the values of `z` that it wants to know about, and is sent a `Point` for each.
"""

import math
from collections.abc import Callable, Generator, Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from ...common.arrays import float_dtype
from ...common.status import Status
from ..problem.parameter_vector import Matrix, Vector

T = TypeVar("T")


class ConvergenceWarning(UserWarning):
    """A fit stopped short of the optimum."""


class Point(NamedTuple):
    z: Vector
    cost: float
    """Minus the log-likelihood and the log prior. It is infinite where the filter fails."""
    gradient: Vector
    status: Status = Status.OK
    """How the filter's run ended. It is OK too where only the gradient or a prior failed."""
    root: Matrix | None = None
    """A square root of the Fisher information, `root.T @ root`, where that is known."""

    @property
    def failed(self) -> bool:
        return not math.isfinite(self.cost)

    @property
    def rounding(self) -> float:
        """A change of the cost that may be no more than rounding."""
        return 8 * float(np.finfo(float_dtype()).eps) * (1 + abs(self.cost))

    @property
    def resolution(self) -> Vector:
        """The least change of each entry of `z` that is sure to change its parameter."""
        return float(np.finfo(float_dtype()).eps) * np.maximum(np.abs(self.z), 1)

    @property
    def tolerance(self) -> float:
        """A gain too small to matter: 0.001 is a move of a twentieth of a standard error."""
        return max(1e-3, self.rounding)


class Descent(NamedTuple):
    point: Point
    costs: list[float]
    """The cost after each step."""


class Required(list[Vector]):
    """A request for points that a search cannot step back from, and that justify a stiff solver."""


Search = Generator[list[Vector], list[Point], T]


def visit(z: Vector) -> Search[Point]:
    (point,) = yield [z]
    return point


def side_by_side(searches: Iterable[Search[T]]) -> Search[list[T]]:
    """One search that advances all of these together."""
    searches = list(searches)
    results: dict[int, T] = {}
    replies: dict[int, list[Point] | None] = dict.fromkeys(range(len(searches)))
    while True:
        requests = {}
        for index, reply in replies.items():
            try:
                requests[index] = searches[index].send(reply)  # type: ignore
            except StopIteration as end:
                results[index] = end.value
        if not requests:
            return [results[index] for index in range(len(searches))]
        wanted = [z for request in requests.values() for z in request]
        is_required = any(isinstance(request, Required) for request in requests.values())
        points = iter((yield Required(wanted) if is_required else wanted))
        replies = {index: [next(points) for _ in request] for index, request in requests.items()}


def carry_out(search: Search[T], evaluate: Callable[[list[Vector]], list[Point]]) -> T:
    reply = None
    while True:
        try:
            # Far from the optimum, a search's own arithmetic may overflow. It checks for that.
            with np.errstate(all="ignore"):
                request = search.send(reply)  # type: ignore
        except StopIteration as end:
            return end.value
        reply = evaluate(request)
