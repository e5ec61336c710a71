"""Searches as coroutines, so that several of them share each batch of evaluations.

A search yields the values of `z` that it wants to know about, and is sent a `Point` for each.
"""

import math
from collections.abc import Callable, Generator, Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from ...common.arrays import float_dtype
from ..problem.parameter_vector import Vector

T = TypeVar("T")


class ConvergenceWarning(UserWarning):
    """A fit stopped short of the optimum."""


class Point(NamedTuple):
    z: Vector
    cost: float
    """Minus the log-likelihood and the log prior. It is infinite where the filter fails."""
    gradient: Vector

    @property
    def failed(self) -> bool:
        return not math.isfinite(self.cost)

    @property
    def rounding(self) -> float:
        """A change of the cost that may be no more than rounding."""
        return 8 * float(np.finfo(float_dtype()).eps) * (1 + abs(self.cost))

    @property
    def tolerance(self) -> float:
        """A gain too small to matter: 0.001 is a move of a twentieth of a standard error."""
        return max(1e-3, self.rounding)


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
        points = iter((yield [z for request in requests.values() for z in request]))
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
