"""A program's pieces in one graph, with their inputs laid out in numbered slots."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ...tracing.loop_program import Parts, Piece, Program, Shared
from ..graph.interpreter import Interpreter
from ..graph.nodes import Graph, TooLarge, kind_of
from ..graph.tensors import Nodes
from .lowering import Lowering

PENDING, DUE, LIVE, ACCEPTED, FLAGS = range(5)
"""The first slots of the area "fixed" are flags. The consts follow."""
MOVES = ("advance", "update")


class Leaf(NamedTuple):
    """An array whose entries lie in consecutive slots."""

    area: str
    first: int
    size: int
    kind: str

    @property
    def slots(self) -> range:
        return range(self.first, self.first + self.size)


class Move(NamedTuple):
    row: list[int]
    accept: int


class Unrolled:
    """Raises `Unsupported` if a piece cannot be unrolled, or a step has too many operations."""

    def __init__(self, program: Program, most_operations: int, follow_rules: bool = False):
        self.graph = graph = Graph(6 * most_operations)
        types = program.types
        consts, state, control, event = (sum(t.size for t in group) for group in types)
        if consts // 40 + 9 * state + control + event > most_operations:
            raise TooLarge
        rows = lay_out("before", 0, [*types.state, *types.control])
        self.leaves = Parts(
            lay_out("fixed", FLAGS, types.consts),
            rows[: len(types.state)],
            rows[len(types.state) :],
            lay_out("event", 0, types.event),
        )
        pairs = zip(self.leaves.flat(), types.flat(), strict=True)
        inputs = program.split(
            [np.array(self.read(a), np.int64).reshape(t.shape) for a, t in pairs]
        )
        interpreter = Interpreter(graph, follow_rules)

        def run(piece: Piece, control: Sequence[Nodes] = inputs.control) -> list[Nodes]:
            consts = [
                (inputs.consts[c.index],) if isinstance(c, Shared) else c for c in piece.captured
            ]
            return interpreter.results(
                piece.jaxpr, consts, [*inputs.state, *control, *inputs.event]
            )

        tests = lambda control: [int(run(p, control)[0]) for p in (program.pending, program.due)]
        self.row = _flat([*inputs.state, *inputs.control])
        self.state_size = len(_flat(inputs.state))
        self.tests = tests(inputs.control)
        advanced, updated = (program.split_move(run(getattr(program, name))) for name in MOVES)
        self.moves = [Move(_flat([*s, *c]), int(accept)) for s, c, accept in (advanced, updated)]
        self.tests_after_advance = tests(advanced[1])
        self.finished, self.report = _flat(run(program.finish)), _flat(run(program.report))
        self.met_rules = interpreter.met_rules
        self.lowered = Lowering(graph)
        roots = [*self.report, *(node for m in self.moves for node in (*m.row, m.accept))]
        self.operations = len(graph.ancestors(self.lowered(roots)))
        if self.operations > most_operations:
            raise TooLarge

    def read(self, leaf: Leaf) -> list[int]:
        return [self.graph.input(leaf.area, slot, leaf.kind) for slot in leaf.slots]


def lay_out(area: str, first: int, types: Sequence[jax.ShapeDtypeStruct]) -> list[Leaf]:
    firsts = itertools.accumulate((t.size for t in types), initial=first)
    return [Leaf(area, f, t.size, kind_of(t.dtype)) for f, t in zip(firsts, types, strict=False)]


def _flat(arrays: Sequence[Nodes]) -> list[int]:
    return [node for nodes in arrays for node in nodes.ravel().tolist()]
