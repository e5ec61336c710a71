"""A program's pieces in one graph, with their inputs laid out in numbered slots."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ...tracing.loop_program import Parts, Piece, Program, Shared
from ..graph.arrays.entries import SHORTEST, array_of, entries_of, filled, scalars
from ..graph.arrays.pruning import pruned
from ..graph.arrays.routines import work_of
from ..graph.interpreter import Interpreter, WorthLoops
from ..graph.nodes import Graph, TooLarge, kind_of
from ..graph.tensors import Nodes
from .lowering import Lowering

PENDING, DUE, LIVE, ACCEPTED, FLAGS = range(5)
"""The first slots of the area "fixed" are flags. The consts follow."""
MOVES = ("advance", "update")
_LARGE_STATE = 600
"""With more numbers in the state, loops are tried first."""


class Leaf(NamedTuple):
    """An array whose entries lie in consecutive slots."""

    area: str
    first: int
    size: int
    kind: str

    @property
    def slots(self) -> range:
        return range(self.first, self.first + self.size)


Slots = dict[int, int]
"""The node that starts at each slot."""


class Move(NamedTuple):
    row: Slots
    accept: int


class Unrolled:
    """Raises `Unsupported` if a piece cannot be unrolled, or a step has too many operations.

    Args:
        has_loops: Whether an operation on a large array is one node, which becomes a loop.
        may_loop: Whether to stop with `WorthLoops` as soon as that looks better.

    Attributes:
        nodes: The number of nodes in a step, on which the time of compiling depends.
        operations: The scalar operations that they stand for.
    """

    def __init__(
        self,
        program: Program,
        most_nodes: int,
        follow_rules: bool = False,
        has_loops: bool = False,
        may_loop: bool = False,
    ):
        self.graph = graph = Graph(6 * most_nodes, has_loops)
        types = program.types
        consts, state, control, event = (sum(t.size for t in group) for group in types)
        if may_loop and state > _LARGE_STATE:
            raise WorthLoops
        if consts // 40 + 9 * state + control + event > most_nodes * (8 if has_loops else 1):
            raise TooLarge
        rows = lay_out("before", 0, [*types.state, *types.control])
        self.leaves = Parts(
            lay_out("fixed", FLAGS, types.consts),
            rows[: len(types.state)],
            rows[len(types.state) :],
            lay_out("event", 0, types.event),
        )
        pairs = zip(self.leaves.flat(), types.flat(), strict=True)
        inputs = program.split([self._entries(leaf).reshape(t.shape) for leaf, t in pairs])
        interpreter = Interpreter(graph, follow_rules, may_loop)

        def run(piece: Piece, control: Sequence[Nodes] = inputs.control) -> list[Nodes]:
            consts = [
                (inputs.consts[c.index],) if isinstance(c, Shared) else c for c in piece.captured
            ]
            return interpreter.results(
                piece.jaxpr, consts, [*inputs.state, *control, *inputs.event]
            )

        flag = lambda nodes: int(scalars(graph, nodes))
        tests = lambda control: [flag(run(p, control)[0]) for p in (program.pending, program.due)]
        self.row = self._placed(rows, [*inputs.state, *inputs.control])
        self.state_size, self.row_size = state, state + control
        self.tests = tests(inputs.control)
        advanced, updated = (program.split_move(run(getattr(program, name))) for name in MOVES)
        self.moves = [
            Move(self._placed(rows, [*s, *c]), flag(a)) for s, c, a in (advanced, updated)
        ]
        self.tests_after_advance = tests(advanced[1])
        self.finished = self._placed(self.leaves.control, run(program.finish))
        self.reports = lay_out("fixed", FLAGS + consts, program.report_types)
        self.report = self._placed(self.reports, run(program.report))
        self.met_rules = interpreter.met_rules
        if has_loops:
            self._prune()
        self.lowered = Lowering(graph)
        roots = [
            *self.report.values(),
            *(n for m in self.moves for n in (*m.row.values(), m.accept)),
        ]
        used = graph.ancestors(self.lowered(roots))
        self.nodes = len(used)
        self.operations = sum(map(self._work, used)) if has_loops else self.nodes
        if self.nodes > most_nodes:
            raise TooLarge

    def read(self, leaf: Leaf) -> list[int]:
        if self._is_array(leaf):
            return [self.graph.input(leaf.area, leaf.first, leaf.kind, leaf.size)]
        return [self.graph.input(leaf.area, slot, leaf.kind) for slot in leaf.slots]

    def shaped(self, node: int, like: int) -> int:
        """A scalar that is to fill the slots of an array becomes one."""
        sizes = self.graph.sizes
        return filled(self.graph, node, sizes[like]) if like in sizes else node

    def _is_array(self, leaf: Leaf) -> bool:
        return self.graph.has_loops and leaf.size >= SHORTEST and leaf.kind[0] == "f"

    def _entries(self, leaf: Leaf) -> Nodes:
        if self._is_array(leaf):
            return entries_of(self.graph, self.read(leaf)[0], leaf.size)
        return np.array(self.read(leaf), np.int64)

    def _placed(self, leaves: Sequence[Leaf], arrays: Sequence[Nodes]) -> Slots:
        graph, slots = self.graph, {}
        for leaf, nodes in zip(leaves, arrays, strict=True):
            if self._is_array(leaf):
                slots[leaf.first] = filled(graph, array_of(graph, nodes), leaf.size)
            else:
                slots.update(zip(leaf.slots, scalars(graph, nodes).ravel().tolist(), strict=True))
        return slots

    def _prune(self) -> None:
        def anew(slots: Slots, *flags: int) -> tuple[Slots, list[int]]:
            new = pruned(self.graph, [*slots.values(), *flags])
            nodes = map(self.shaped, new, slots.values())
            return dict(zip(slots, nodes, strict=True)), new[len(slots) :]

        advance, update = self.moves
        row, (accept, *self.tests_after_advance) = anew(
            advance.row, advance.accept, *self.tests_after_advance
        )
        self.moves[0] = Move(row, accept)
        row, (accept,) = anew(*update)
        self.moves[1] = Move(row, accept)

    def _work(self, node: int) -> int:
        routine = self.graph.routines.get(self.graph.ops[node])
        return self.graph.sizes.get(node, 1) if routine is None else work_of(routine)


def lay_out(area: str, first: int, types: Sequence[jax.ShapeDtypeStruct]) -> list[Leaf]:
    firsts = itertools.accumulate((t.size for t in types), initial=first)
    return [Leaf(area, f, t.size, kind_of(t.dtype)) for f, t in zip(firsts, types, strict=False)]
