"""A program as straight-line blocks, which read and write numbered slots in a few areas.

A slot holds one scalar of each lane. The areas are:

    fixed     flags, the consts, the report, sums of adjoints, and the work on consts alone.
              The flags and the sums change, so they are read as the areas "flags" and "sums".
    event     the current event, then its adjoint
    before    a row: the state, the control, then what the move keeps for its reverse
    after     the row that a move writes
    bar       the adjoint of the state after a move
    new_bar   the adjoint of the state before it
    common    the work on this event that is the same for all runs. Its slots have just one lane.
"""

import itertools
from collections.abc import Sequence

from ..graph.adjoint import active_nodes, backward
from ..graph.arrays.routines import Entry, Gather
from ..graph.nodes import BOOL
from ..graph.rematerialize import worth_keeping
from .unrolled import ACCEPTED, DUE, FLAGS, LIVE, MOVES, PENDING, Leaf, Unrolled

Place = tuple[str, int]
Block = dict[Place, int]
"""The node to store at each place. An array takes the slots that follow too."""


class Blocks:
    """The blocks of one kernel.

    Args:
        wanted: The positions of the flat arguments in which the score's gradient is taken.
        masked: Whether there are several lanes, of which only some may take a move.

    Attributes:
        gradients: Where each wanted gradient is left.
        kept: For the reverse of each move, the nodes that the move leaves in its row.
        hoisted: The slot of "fixed" in which "prologue" leaves each invariant node that others use.
        table_slots: The first slot of "fixed" of each table that is not constant.
    """

    def __init__(self, unrolled: Unrolled, wanted: Sequence[int], masked: bool):
        self.unrolled, self.graph, self.masked = unrolled, unrolled.graph, masked
        leaves = unrolled.leaves
        self.reports = unrolled.reports
        self.fixed_size = FLAGS + _count(leaves.consts) + _count(self.reports)
        self.row_size, self.event_size = unrolled.row_size, _count(leaves.event)
        self.gradients: list[Leaf] = []
        blocks = self._forward()
        if wanted:
            blocks |= self._reverse([leaves.flat()[i] for i in wanted])
        self.blocks = {name: self._lowered(block) for name, block in blocks.items()}
        self.kept = {f"undo_{name}": self._keep(name) for name in MOVES if wanted}
        self.row_size += max((sum(map(self._size, kept)) for kept in self.kept.values()), default=0)
        self._first_private = {"fixed": self.fixed_size, "before": unrolled.row_size, "common": 0}
        used = self._invariants_and_tables()
        self.hoisted = {n: self._new_slot(self._size(n)) for n in used if self.graph.args[n]}
        self.blocks["prologue"] |= {("fixed", slot): node for node, slot in self.hoisted.items()}
        self.table_slots = {n: self._place_table(n) for n in used if not self.graph.invariant[n]}

    def is_private(self, place: Place) -> bool:
        """Whether only the blocks use this place, and never the runtime."""
        area, slot = place
        return slot >= self._first_private.get(area, slot + 1)

    def homes(self, name: str) -> dict[int, Place]:
        """The places from which a block loads nodes, rather than computing them."""
        hoisted = {} if name == "prologue" else {n: ("fixed", s) for n, s in self.hoisted.items()}
        return self.graph.places | hoisted | self.kept.get(name, {})

    def _lowered(self, block: Block) -> Block:
        new = self.unrolled.lowered(list(block.values()))
        return dict(zip(block, map(self.unrolled.shaped, new, block.values()), strict=True))

    def _size(self, node: int) -> int:
        return self.graph.sizes.get(node, 1)

    def _is_hoisted(self, node: int) -> bool:
        """A loop can repeat the entries of an invariant array faster than it can read copies."""
        gather = self.graph.routines.get(self.graph.ops[node])
        if isinstance(gather, Gather) and len(gather.sizes) == 1:
            return self.graph.invariant[node] and self._size(node) <= gather.sizes[0]
        return self.graph.invariant[node]

    def _forward(self) -> dict[str, Block]:
        graph, unrolled = self.graph, self.unrolled
        flags = lambda tests: {("fixed", PENDING): tests[0], ("fixed", DUE): tests[1]}
        first = unrolled.state_size
        blocks = {
            "prologue": {},
            "test": flags(unrolled.tests),
            "finish": {
                ("before", slot): new
                for slot, new in unrolled.finished.items()
                if new != unrolled.row[slot]
            },
            "report": {("fixed", slot): node for slot, node in unrolled.report.items()},
        }
        for name, move, test in zip(MOVES, unrolled.moves, (PENDING, DUE), strict=True):
            live = unrolled.tests[test] if self.masked else graph.constant(True, BOOL)
            blocks[name] = {("after", slot): node for slot, node in move.row.items()}
            blocks[name]["fixed", LIVE] = live
            blocks[name]["fixed", ACCEPTED] = graph.apply("and", live, move.accept)
        blocks["advance"] |= flags(unrolled.tests_after_advance)
        # Undoes a move in the lanes that did not take it. The runtime then tests again.
        live, accepted = (graph.input("flags", slot, BOOL) for slot in (LIVE, ACCEPTED))
        blocks["restore"] = {
            ("after", slot): graph.apply(
                "select",
                accepted if slot < first else live,
                graph.input_like("after", slot, old),
                old,
            )
            for slot, old in unrolled.row.items()
        }
        return blocks

    def _reverse(self, wanted: list[Leaf]) -> dict[str, Block]:
        graph, unrolled = self.graph, self.unrolled
        state = {
            slot: node
            for slot, node in unrolled.row.items()
            if slot < unrolled.state_size and graph.kinds[node][0] == "f"
        }
        sources = [node for leaf in wanted for node in unrolled.read(leaf)]
        active = active_nodes(graph, [*sources, *state.values()])
        zero = lambda node: graph.constant(0, graph.kinds[node])
        found = lambda adjoints, node: self.unrolled.shaped(adjoints.get(node, zero(node)), node)
        accepted = graph.input("flags", ACCEPTED, BOOL) if self.masked else graph.constant(1, BOOL)
        bar = {slot: graph.input_like("bar", slot, node) for slot, node in state.items()}
        is_lookup = lambda node: graph.ops[node] == "lookup"
        is_end = lambda node: self._is_hoisted(node) or node in graph.places or is_lookup(node)
        sums: dict[int, int] = {}
        """The input that holds the sum of the adjoints of an invariant node, or of a table."""
        blocks: dict[str, Block] = {}
        for name, move in zip(MOVES, unrolled.moves, strict=True):
            ends = backward(graph, [(move.row[slot], bar[slot]) for slot in state], active, is_end)
            block = {("new_bar", slot): found(ends, node) for slot, node in state.items()}
            for node, adjoint in ends.items():
                if graph.places.get(node, ("",))[0] == "before":
                    continue
                term = graph.apply("select", accepted, adjoint, zero(node))
                if is_lookup(node):
                    # The slot receives nothing of use. Its number keeps equal terms apart.
                    (index, table), slot = graph.args[node], self._new_slot()
                    operands = (graph.constant(slot, "i4"), index, term, self._sum_for(table, sums))
                    block["fixed", slot] = graph.apply("accumulate", *operands)
                    continue
                if graph.invariant[node]:
                    place = graph.places[self._sum_for(node, sums)]
                else:
                    place = ("event", self.event_size + graph.places[node][1])
                block[place] = graph.apply("add", graph.input_like(*place, node), term)
            blocks[f"undo_{name}"] = block
        moved = lambda slot: graph.input_like("new_bar", slot, state[slot])
        blocks["restore_bar"] = {
            ("new_bar", slot): graph.apply("select", accepted, moved(slot), bar[slot])
            for slot in bar
        }
        blocks["seed"] = {
            ("bar", s): self.unrolled.shaped(graph.constant(s == 0, graph.kinds[n]), n)
            for s, n in bar.items()
        }
        entries = lambda node: graph.tables.get(node, [node])
        seeds = [pair for both in sums.items() for pair in zip(*map(entries, both), strict=True)]
        blocks["seed"] |= {graph.places[total]: found({}, node) for node, total in seeds}
        totals = backward(graph, seeds, active, graph.places.__contains__)
        blocks["epilogue"] = {}
        for leaf in wanted:
            if leaf.area == "fixed":
                self.gradients.append(leaf._replace(first=self.fixed_size))
                for node in unrolled.read(leaf):
                    blocks["epilogue"]["fixed", self._new_slot(self._size(node))] = found(
                        totals, node
                    )
            elif leaf.area == "event":
                self.gradients.append(leaf._replace(first=self.event_size + leaf.first))
            else:
                self.gradients.append(leaf._replace(area="bar"))
        return blocks

    def _sum_for(self, node: int, sums: dict[int, int]) -> int:
        graph = self.graph
        new = lambda: graph.input_like("sums", self._new_slot(self._size(node)), node)
        if node not in sums:
            entries = graph.tables.get(node)
            sums[node] = new() if entries is None else graph.table([new() for _ in entries])
        return sums[node]

    def _place_table(self, table: int) -> int:
        """Inputs that lie side by side serve as they are. The prologue stores any other entries."""
        entries = self.unrolled.lowered(self.graph.tables[table])
        area, first = self._place_of(entries[0])
        if any(self._place_of(n) != (area, slot) for slot, n in enumerate(entries, first)):
            first = self.fixed_size
            self.blocks["prologue"] |= {("fixed", self._new_slot()): node for node in entries}
        return first

    def _place_of(self, node: int) -> Place:
        graph = self.graph
        if isinstance(entry := graph.routines.get(graph.ops[node]), Entry):
            area, first = self._place_of(graph.args[node][0])
            return area, first + entry.offset * bool(area)
        return graph.places.get(node, ("", 0))

    def _keep(self, move: str) -> dict[int, Place]:
        forward = self.blocks[move]
        nodes = worth_keeping(self.graph, forward.values(), self.blocks[f"undo_{move}"].values())
        slots = itertools.accumulate(map(self._size, nodes), initial=self.row_size)
        places = {node: ("before", slot) for node, slot in zip(nodes, slots, strict=False)}
        forward |= {place: node for node, place in places.items()}
        return places

    def _new_slot(self, size: int = 1) -> int:
        self.fixed_size += size
        return self.fixed_size - size

    def _invariants_and_tables(self) -> list[int]:
        """Those that the blocks of the loop use."""
        graph = self.graph
        roots = [node for block in self.blocks.values() for node in block.values()]
        varying = [node for node in graph.ancestors(roots) if not graph.invariant[node]]
        used = {*roots, *(arg for node in varying for arg in graph.args[node])}
        while repeated := {n for n in used if graph.invariant[n] and not self._is_hoisted(n)}:
            used = used - repeated | {graph.args[node][0] for node in repeated}
        return sorted(node for node in used if graph.invariant[node] or node in graph.tables)


def _count(leaves: Sequence[Leaf]) -> int:
    return sum(leaf.size for leaf in leaves)
