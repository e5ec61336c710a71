"""What can be asked of a program: a set of operations that is closed under differentiation.

Each takes and returns flat lists of arrays, for one run. `lower` is plain JAX, which forward mode
can differentiate. Reverse mode cannot pass through its loops, so each also supplies `pull`.
Both are told whether XLA will run them on a CPU.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..tracing.loop_program import Program
from .xla_forward import Walk, run_reporting, run_silently
from .xla_reverse import Seeds, Sparse, is_smooth, pull_back

_T = TypeVar("_T")
Shape = jax.ShapeDtypeStruct
Positions = tuple[int, ...]


class Operation(abc.ABC):
    def __call__(self, *arguments: Array) -> list[Array]:
        # JAX's caches hold a primitive's callable parameters weakly, and any others for good.
        return self.lower(arguments, on_cpu=False)

    @abc.abstractmethod
    def types(self, arguments: Sequence[Shape]) -> list[Shape]:
        """The shape and dtype of each result, given those of the arguments."""

    @abc.abstractmethod
    def smooth(self) -> Positions:
        """The results that have derivatives."""

    @abc.abstractmethod
    def lower(self, arguments: Sequence[Array], on_cpu: bool) -> list[Array]: ...

    @abc.abstractmethod
    def pull(
        self, arguments: Sequence[Array], seeds: Sparse, wanted: Positions, on_cpu: bool
    ) -> list[Array]:
        """The cotangents of the `wanted` arguments, given those of some results."""


@dataclasses.dataclass(frozen=True)
class Run(Operation):
    """The final state and control, and the reports. The last argument is each event's slot."""

    program: Program
    rows: int

    def types(self, arguments: Sequence[Shape]) -> list[Shape]:
        table = lambda row: jax.ShapeDtypeStruct((self.rows, *row.shape), row.dtype)
        _, state, control, _ = self.program.types
        return [*state, *control, *map(table, self.program.report_types)]

    def smooth(self) -> Positions:
        _, state, control, _ = self.program.types
        frozen = range(len(state), len(state) + len(control))
        return tuple(i for i, t in enumerate(self.types(())) if is_smooth(t) and i not in frozen)

    def lower(self, arguments: Sequence[Array], on_cpu: bool) -> list[Array]:
        walk = Walk(self.program, self.program.split(arguments), on_cpu)
        end, reports = run_reporting(walk, arguments[-1], self.rows)
        return [*end.state, *end.control, *reports]

    def pull(
        self, arguments: Sequence[Array], seeds: Sparse, wanted: Positions, on_cpu: bool
    ) -> list[Array]:
        parts = self.program.split(arguments)
        first = len(parts.state) + len(parts.control)
        state = {i: seed for i, seed in seeds.items() if i < first}
        reports = {i - first: seed for i, seed in seeds.items() if i >= first}
        walk = Walk(self.program, parts, on_cpu)
        return pull_back(walk, Seeds(state, reports, arguments[-1]), wanted)[1]


@dataclasses.dataclass(frozen=True)
class Score(Operation):
    """The score, the final control, and the score's gradient in the `wanted` arguments.

    The gradient of a failed run is zero.
    """

    program: Program
    wanted: Positions = ()

    @property
    def first_gradient(self) -> int:
        return 1 + len(self.program.types.control)

    def types(self, arguments: Sequence[Shape]) -> list[Shape]:
        _, state, control, _ = self.program.types
        return [state[0], *control, *(arguments[i] for i in self.wanted)]

    def smooth(self) -> Positions:
        return (0, *range(self.first_gradient, self.first_gradient + len(self.wanted)))

    def lower(self, arguments: Sequence[Array], on_cpu: bool) -> list[Array]:
        walk = Walk(self.program, self.program.split(arguments), on_cpu)
        if not self.wanted:
            end = run_silently(walk)
            return [end.state[0], *end.control]
        seeds = Seeds({0: jnp.ones_like(walk.start.state[0])}, {}, None)
        end, gradient = pull_back(walk, seeds, self.wanted)
        gradient = [jnp.where(end.control[0] == 0, leaf, 0) for leaf in gradient]
        return [end.state[0], *end.control, *gradient]

    def pull(
        self, arguments: Sequence[Array], seeds: Sparse, wanted: Positions, on_cpu: bool
    ) -> list[Array]:
        # The Hessian is symmetric, so its transpose is a forward derivative of the gradient.
        first = self.first_gradient
        direction = {self.wanted[i - first]: seed for i, seed in seeds.items() if i}
        gradient = lambda point: Score(self.program, wanted).lower(point, on_cpu)[first:]
        slope, bend = _jvp(gradient, arguments, direction)
        return [b + seeds[0] * s for s, b in zip(slope, bend, strict=True)] if 0 in seeds else bend


@dataclasses.dataclass(frozen=True)
class Push(Operation):
    """Tangents of the smooth results of `inner`. Its arguments, then tangents of the `moved`."""

    inner: Operation
    moved: Positions

    def unpack(self, arguments: Sequence[_T]) -> tuple[Sequence[_T], dict[int, _T]]:
        count = len(arguments) - len(self.moved)
        return arguments[:count], dict(zip(self.moved, arguments[count:], strict=True))

    def types(self, arguments: Sequence[Shape]) -> list[Shape]:
        types = self.inner.types(self.unpack(arguments)[0])
        return [types[i] for i in self.inner.smooth()]

    def smooth(self) -> Positions:
        return tuple(range(len(self.inner.smooth())))

    def lower(self, arguments: Sequence[Array], on_cpu: bool) -> list[Array]:
        return _push(self.inner, self.inner.smooth(), *self.unpack(arguments), on_cpu)

    def pull(
        self, arguments: Sequence[Array], seeds: Sparse, wanted: Positions, on_cpu: bool
    ) -> list[Array]:
        point, tangents = self.unpack(arguments)
        seeds = {self.inner.smooth()[i]: seed for i, seed in seeds.items()}
        sources = [i if i < len(point) else self.moved[i - len(point)] for i in wanted]
        distinct = tuple(sorted(set(sources)))
        linear, bend = _jvp(
            lambda at: self.inner.pull(at, seeds, distinct, on_cpu), point, tangents
        )
        return [
            (bend if i < len(point) else linear)[distinct.index(source)]
            for i, source in zip(wanted, sources, strict=True)
        ]


@dataclasses.dataclass(frozen=True)
class Pullback(Operation):
    """Cotangents of `inner`'s `wanted` arguments. Its arguments, then those of `seeded` results."""

    inner: Operation
    seeded: Positions
    wanted: Positions

    def unpack(self, arguments: Sequence[Array]) -> tuple[Sequence[Array], Sparse]:
        count = len(arguments) - len(self.seeded)
        return arguments[:count], dict(zip(self.seeded, arguments[count:], strict=True))

    def types(self, arguments: Sequence[Shape]) -> list[Shape]:
        return [arguments[i] for i in self.wanted]

    def smooth(self) -> Positions:
        return tuple(range(len(self.wanted)))

    def lower(self, arguments: Sequence[Array], on_cpu: bool) -> list[Array]:
        return self.inner.pull(*self.unpack(arguments), self.wanted, on_cpu)

    def pull(
        self, arguments: Sequence[Array], seeds: Sparse, wanted: Positions, on_cpu: bool
    ) -> list[Array]:
        point, weights = self.unpack(arguments)
        direction = {self.wanted[i]: seed for i, seed in seeds.items()}
        of_point = tuple(i for i in wanted if i < len(point))
        of_weights = tuple(self.seeded[i - len(point)] for i in wanted if i >= len(point))
        pulled = lambda at: self.inner.pull(at, weights, of_point, on_cpu)
        bend = _jvp(pulled, point, direction)[1] if of_point else []
        return bend + (
            _push(self.inner, of_weights, point, direction, on_cpu) if of_weights else []
        )


def _push(
    inner: Operation, results: Positions, point: Sequence[Array], direction: Sparse, on_cpu: bool
) -> list[Array]:
    def chosen(at: Sequence[Array]) -> list[Array]:
        values = inner.lower(at, on_cpu)
        return [values[i] for i in results]

    return _jvp(chosen, point, direction)[1]


def _jvp(
    function: Callable[[Sequence[Array]], list[Array]], point: Sequence[Array], direction: Sparse
) -> tuple[list[Array], list[Array]]:
    of_moved = lambda moved: function([moved.get(i, array) for i, array in enumerate(point)])
    return jax.jvp(of_moved, ({i: point[i] for i in direction},), (direction,))
