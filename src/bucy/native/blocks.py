"""A program as straight-line blocks, which read and write numbered slots in a few areas.

A slot holds one scalar of each lane. The areas are:

    fixed     flags, the consts, the report, sums of adjoints, and the work on consts alone.
              The flags and the sums change, so they are read as the areas "flags" and "sums".
    event     the current event, then its adjoint
    before    a row: the state, then the control
    after     the row that a move writes
    bar       the adjoint of the state after a move
    new_bar   the adjoint of the state before it
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .adjoint import MARKS, active_nodes, backward
from .elementary import expansions
from .graph import BOOL, Graph, kind_of
from .host import host
from .interpreter import Interpreter, TooLarge
from .program import Parts, Piece, Program, Shared
from .scalar import Scalar
from .tensors import Nodes

Place = tuple[str, int]
Block = dict[Place, int]
"""The node to store at each place."""

PENDING, DUE, LIVE, ACCEPTED = range(4)
"""The first slots of "fixed" are flags."""
_FLAGS = 4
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
    """A program's pieces in one graph, with their inputs laid out in slots."""

    def __init__(self, program: Program, most_operations: int, follow_rules: bool = False):
        self.graph = graph = Graph()
        types = program.types
        if 8 * sum(t.size for t in types.state) + sum(t.size for t in types.flat()) > most_operations:
            raise TooLarge("the step is too large for it")
        rows = lay_out("before", 0, [*types.state, *types.control])
        self.leaves = Parts(
            lay_out("fixed", _FLAGS, types.consts),
            rows[: len(types.state)],
            rows[len(types.state) :],
            lay_out("event", 0, types.event),
        )
        pairs = zip(self.leaves.flat(), types.flat(), strict=True)
        inputs = program.split([np.reshape(np.int64(self.read(a)), t.shape) for a, t in pairs])
        interpreter = Interpreter(graph, 6 * most_operations, follow_rules)

        def run(piece: Piece, control: Sequence[Nodes] = inputs.control) -> list[Nodes]:
            consts = [(inputs.consts[c.index],) if isinstance(c, Shared) else c for c in piece.captured]
            return interpreter.results(piece.jaxpr, consts, [*inputs.state, *control, *inputs.event])

        tests = lambda control: [int(run(p, control)[0]) for p in (program.pending, program.due)]
        self.row = _flat([*inputs.state, *inputs.control])
        self.state_size = len(_flat(inputs.state))
        self.tests = tests(inputs.control)
        advanced, updated = (program.split_move(run(getattr(program, name))) for name in MOVES)
        self.moves = [Move(_flat([*s, *c]), int(accept)) for s, c, accept in (advanced, updated)]
        self.tests_after_advance = tests(advanced[1])
        self.finished, self.report = _flat(run(program.finish)), _flat(run(program.report))
        self.met_rules = interpreter.met_rules
        self.plain = _Plain(graph)
        roots = [*self.report, *(node for m in self.moves for node in (*m.row, m.accept))]
        self.operations = len(graph.ancestors(self.plain(roots)))
        if self.operations > most_operations:
            raise TooLarge(f"a step of {self.operations:,} operations is too large for it")

    def read(self, leaf: Leaf) -> list[int]:
        return [self.graph.input(leaf.area, slot, leaf.kind) for slot in leaf.slots]


class Blocks:
    """The blocks of one kernel.

    Args:
        wanted: The positions of the flat arguments in which the score's gradient is taken.
        masked: Whether there are several lanes, of which only some may take a move.

    Attributes:
        gradients: Where each wanted gradient is left.
        hoisted: The slot of "fixed" in which "prologue" leaves each invariant node that others use.
    """

    def __init__(self, program: Program, unrolled: Unrolled, wanted: Sequence[int], masked: bool):
        self.unrolled, self.graph, self.masked = unrolled, unrolled.graph, masked
        leaves = unrolled.leaves
        self.reports = lay_out("fixed", _FLAGS + _count(leaves.consts), program.report_types)
        self.fixed_size = _FLAGS + _count(leaves.consts) + _count(self.reports)
        self.row_size, self.event_size = len(unrolled.row), _count(leaves.event)
        self.gradients: list[Leaf] = []
        blocks = self._forward()
        if wanted:
            blocks |= self._reverse([leaves.flat()[i] for i in wanted])
        self.blocks = {
            name: dict(zip(block, unrolled.plain(list(block.values())), strict=True))
            for name, block in blocks.items()
        }
        self.hoisted = {node: self._new_slot() for node in self._invariants()}
        self.blocks["prologue"] |= {("fixed", slot): node for node, slot in self.hoisted.items()}

    def _forward(self) -> dict[str, Block]:
        graph, unrolled = self.graph, self.unrolled
        flags = lambda tests: {("fixed", PENDING): tests[0], ("fixed", DUE): tests[1]}
        first = unrolled.state_size
        changed = zip(itertools.count(first), unrolled.finished, unrolled.row[first:], strict=False)
        slots = (slot for leaf in self.reports for slot in leaf.slots)
        blocks = {
            "prologue": {},
            "test": flags(unrolled.tests),
            "finish": {("before", slot): new for slot, new, old in changed if new != old},
            "report": {("fixed", s): n for s, n in zip(slots, unrolled.report, strict=True)},
        }
        for name, move, test in zip(MOVES, unrolled.moves, (PENDING, DUE), strict=True):
            live = unrolled.tests[test] if self.masked else graph.constant(True, BOOL)
            blocks[name] = {("after", slot): node for slot, node in enumerate(move.row)}
            blocks[name]["fixed", LIVE] = live
            blocks[name]["fixed", ACCEPTED] = graph.apply("and", live, move.accept)
        blocks["advance"] |= flags(unrolled.tests_after_advance)
        # Undoes a move in the lanes that did not take it. The runtime then tests again.
        live, accepted = (graph.input("flags", slot, BOOL) for slot in (LIVE, ACCEPTED))
        blocks["restore"] = {
            ("after", slot): graph.apply(
                "select",
                accepted if slot < first else live,
                graph.input("after", slot, graph.kinds[old]),
                old,
            )
            for slot, old in enumerate(unrolled.row)
        }
        return blocks

    def _reverse(self, wanted: list[Leaf]) -> dict[str, Block]:
        graph, unrolled = self.graph, self.unrolled
        state = {
            slot: node
            for slot, node in enumerate(unrolled.row[: unrolled.state_size])
            if graph.kinds[node][0] == "f"
        }
        sources = [node for leaf in wanted for node in unrolled.read(leaf)]
        active = active_nodes(graph, [*sources, *state.values()])
        zero = lambda node: graph.constant(0, graph.kinds[node])
        accepted = graph.input("flags", ACCEPTED, BOOL) if self.masked else graph.constant(1, BOOL)
        bar = {slot: graph.input("bar", slot, graph.kinds[node]) for slot, node in state.items()}
        is_end = lambda node: graph.invariant[node] or node in graph.places
        sums: dict[int, int] = {}
        blocks: dict[str, Block] = {}
        for name, move in zip(MOVES, unrolled.moves, strict=True):
            ends = backward(graph, [(move.row[slot], bar[slot]) for slot in state], active, is_end)
            block = {("new_bar", slot): ends.pop(node, zero(node)) for slot, node in state.items()}
            for node, adjoint in ends.items():
                if graph.invariant[node]:
                    sums[node] = sums[node] if node in sums else self._new_slot()
                    place = ("sums", sums[node])
                else:
                    place = ("event", self.event_size + graph.places[node][1])
                term = graph.apply("select", accepted, adjoint, zero(node))
                block[place] = graph.apply("add", graph.input(*place, graph.kinds[node]), term)
            blocks[f"undo_{name}"] = block
        moved = lambda slot: graph.input("new_bar", slot, graph.kinds[state[slot]])
        blocks["restore_bar"] = {
            ("new_bar", slot): graph.apply("select", accepted, moved(slot), bar[slot]) for slot in bar
        }
        blocks["seed"] = {("bar", s): graph.constant(s == 0, graph.kinds[n]) for s, n in bar.items()}
        blocks["seed"] |= {("sums", slot): zero(node) for node, slot in sums.items()}
        seeds = [(node, graph.input("sums", slot, graph.kinds[node])) for node, slot in sums.items()]
        totals = backward(graph, seeds, active, graph.places.__contains__)
        blocks["epilogue"] = {}
        for leaf in wanted:
            if leaf.area == "fixed":
                self.gradients.append(leaf._replace(first=self.fixed_size))
                for node in unrolled.read(leaf):
                    blocks["epilogue"]["fixed", self._new_slot()] = totals.get(node, zero(node))
            elif leaf.area == "event":
                self.gradients.append(leaf._replace(first=self.event_size + leaf.first))
            else:
                self.gradients.append(leaf._replace(area="bar"))
        return blocks

    def _new_slot(self) -> int:
        self.fixed_size += 1
        return self.fixed_size - 1

    def _invariants(self) -> list[int]:
        """The computed invariant nodes that the blocks of the loop use."""
        graph = self.graph
        roots = [node for block in self.blocks.values() for node in block.values()]
        varying = [node for node in graph.ancestors(roots) if not graph.invariant[node]]
        used = {*roots, *(arg for node in varying for arg in graph.args[node])}
        return sorted(node for node in used if graph.invariant[node] and graph.args[node])


class _Plain:
    """Rewrites nodes without the marks for derivatives, and with elementary functions expanded."""

    def __init__(self, graph: Graph):
        self.graph, self.done = graph, {}
        self.expansions = expansions(host().has_fma)

    def __call__(self, roots: Sequence[int]) -> list[int]:
        graph, done = self.graph, self.done
        for node in self._unvisited(roots):
            op, old = graph.ops[node], graph.args[node]
            args = tuple(done[arg] for arg in (old[-1:] if op in MARKS else old))
            if op in MARKS:
                done[node] = args[0]
            elif op in self.expansions and args[0] not in graph.values:
                x = Scalar(graph, args[0])
                done[node] = self.expansions[op](x.convert("f8")).convert(x.kind).node
            elif args == old:
                done[node] = node
            elif op in ("convert", "bitcast"):
                done[node] = graph.cast(op, args[0], graph.kinds[node])
            else:
                done[node] = graph.apply(op, *args)
        return [done[root] for root in roots]

    def _unvisited(self, roots: Sequence[int]) -> Iterator[int]:
        found, pending = set(), list(roots)
        while pending:
            node = pending.pop()
            if node not in found and node not in self.done:
                found.add(node)
                args = self.graph.args[node]
                pending += args[-1:] if self.graph.ops[node] in MARKS else args
        return iter(sorted(found))


def lay_out(area: str, first: int, types: Sequence[Any]) -> list[Leaf]:
    firsts = itertools.accumulate((t.size for t in types), initial=first)
    return [Leaf(area, f, t.size, kind_of(t.dtype)) for f, t in zip(firsts, types, strict=False)]


def _count(leaves: Sequence[Leaf]) -> int:
    return sum(leaf.size for leaf in leaves)


def _flat(arrays: Sequence[Nodes]) -> list[int]:
    return [node for nodes in arrays for node in nodes.ravel().tolist()]
