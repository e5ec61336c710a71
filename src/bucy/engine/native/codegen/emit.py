"""Blocks as LLVM functions."""

import collections
from collections.abc import Container, Mapping
from typing import NamedTuple

from ..graph.nodes import Graph
from .batch_invariants import Common
from .blocks import Block, Blocks, Place
from .host import host
from .instructions import Writer
from .registers import Registers
from .schedule import Task, schedule

_AREAS = ("fixed", "event", "before", "after", "bar", "new_bar", "common")
"""Every block takes a pointer to each."""
_ALIASES = {"flags": "fixed", "sums": "fixed"}
_PART = 1500
"""Operations in one function. LLVM's time grows faster than a function's length."""
_TAKE_MEMORY = frozenset("add sub mul fma lt le and or select".split())


class Emitted(NamedTuple):
    text: str
    slot_bytes: int
    fixed_size: int
    """The slots of "fixed", with those that hold the values for which there is no register."""
    event_slots: set[int]
    """The slots of "event" that are read in every lane."""
    common: Common


def emit(blocks: Blocks, lanes: int, shared: Container[Place]) -> Emitted:
    """`shared` are the places of the arguments that are the same for all runs."""
    graph, common = blocks.graph, Common(blocks.graph, shared)
    mask = "i1" if lanes == 1 else f"i{_float_bytes(blocks)}"
    slot_bytes = 8 * lanes
    wide, single = (Writer(width, slot_bytes, mask) for width in (lanes, 1))
    size, event_slots = blocks.fixed_size, set()
    hoisted = {node: ("fixed", slot) for node, slot in blocks.hoisted.items()}
    for name, block in blocks.blocks.items():
        homes = graph.places if name == "prologue" else graph.places | hoisted
        homes = homes | blocks.kept.get(name, {})
        tasks = schedule(graph, block.values(), homes)
        if lifted := common.lift(name, tasks, block, homes):
            function = _Function(blocks, single, lifted.tasks, lifted.block, homes)
            function.write(lifted.name)
            size = max(size, function.next_slot)
            tasks = {node: task for node, task in tasks.items() if node not in lifted.tasks}
            homes = homes | {node: place for place, node in lifted.block.items()}
        function = _Function(blocks, wide, tasks, block, homes)
        function.write(name)
        size = max(size, function.next_slot)
        event_slots |= {slot for area, slot in function.inputs if area == "event"}
    lines = [*wide.lines, *single.lines, *sorted(wide.declarations | single.declarations)]
    return Emitted("\n".join(lines), slot_bytes, size, event_slots, common)


class _Function:
    """One block. `homes` are the places from which nodes are loaded rather than computed."""

    def __init__(
        self,
        blocks: Blocks,
        writer: Writer,
        tasks: Mapping[int, Task],
        block: Block,
        homes: Mapping[int, Place],
    ):
        self.graph: Graph = blocks.graph
        self.blocks, self.writer, self.homes = blocks, writer, dict(homes)
        self.tasks, self.next_slot = list(tasks.items()), blocks.fixed_size
        # With AVX-512 an operand can be broadcast as it is read.
        self.pools_constants = writer.lanes > 1 and host().register_bytes < 64
        read = [*block.values(), *(arg for _, task in self.tasks for arg in task.args)]
        self.inputs = {homes[node] for node in read if node in homes}
        self.stores = collections.defaultdict(list)
        self.last_stores: Block = {}
        for place, node in block.items():
            # A store waits for the end if the block may still read what it overwrites.
            if place in self.inputs or node in homes or node in self.graph.values:
                self.last_stores[place] = node
            else:
                self.stores[node].append(place)
        value_bytes = writer.lanes * _float_bytes(blocks)
        self.registers = Registers(list(tasks.values()), self.last_stores.values(), value_bytes)
        self.names = self.registers.names
        self.spills: dict[int, int] = {}
        self.spare: list[int] = []

    def write(self, name: str) -> None:
        lines = self.writer.lines
        count = max(1, -(-len(self.tasks) // _PART))
        length = -(-len(self.tasks) // count)
        parts = [self.tasks[k * length : (k + 1) * length] for k in range(count)]
        header = f"({', '.join(f'ptr noalias %{area}' for area in _AREAS)}) #0 {{"
        for k, part in enumerate(parts):
            lines.append(f"define hidden void @{name if count == 1 else f'{name}.{k}'}{header}")
            for node, task in part:
                self._compute(node, task)
                self._evict(self.registers.room)
            if k == count - 1:
                self._finish()
            else:
                self._evict(0)
            lines += ["ret void", "}"]
        if count > 1:
            lines.append(f"define hidden void @{name}{header}")
            areas = ", ".join(f"ptr %{area}" for area in _AREAS)
            lines += [*(f"call void @{name}.{k}({areas})" for k in range(count)), "ret void", "}"]

    def _finish(self) -> None:
        for node in self.last_stores.values():
            if self.homes.get(node) in self.last_stores:
                self._value(node)
                del self.homes[node]
        for place, node in self.last_stores.items():
            self._store(place, node)

    def _compute(self, node: int, task: Task) -> None:
        kinds, operation = self.graph.kinds, self.writer.operation
        args, kind = [self._operand(arg, task.op) for arg in task.args], kinds[node]
        for place, negated in zip((0, 2), task.negated, strict=True):
            if negated:
                args[place] = operation("neg", kind, [args[place]], kind)
        self.names[node] = operation(task.op, kind, args, kinds[task.args[0]])
        for place in self.stores.get(node, ()):
            self._keep(node, place)
        dead = self.registers.finish(node, task)
        self.spare += [self.spills.pop(value) for value in dead if value in self.spills]

    def _evict(self, room: int) -> None:
        while len(self.names) > room:
            node = self.registers.least_needed(self.homes)
            if node not in self.homes:
                self.spills[node] = self.spare.pop() if self.spare else self._new_slot()
                self._keep(node, ("fixed", self.spills[node]))
            del self.names[node]

    def _operand(self, node: int, op: str) -> str:
        value, kind = self.graph.values.get(node, 0), self.graph.kinds[node]
        if self.pools_constants and value != 0 and kind in ("f4", "f8", "u8"):
            if op in _TAKE_MEMORY:
                return self.writer.constant_in_memory(value, kind)
        return self._value(node)

    def _value(self, node: int) -> str:
        kind = self.graph.kinds[node]
        if node in self.graph.values:
            return self.writer.constant(self.graph.values[node], kind)
        if node not in self.names:
            area, slot = place = self.homes[node]
            is_private = self.blocks.is_private(place)
            self.names[node] = self.writer.load(_ALIASES.get(area, area), slot, kind, is_private)
        return self.names[node]

    def _keep(self, node: int, place: Place) -> None:
        self._store(place, node)
        self.homes[node] = place

    def _store(self, place: Place, node: int) -> None:
        (area, slot), kind, value = place, self.graph.kinds[node], self._value(node)
        self.writer.store(
            _ALIASES.get(area, area), slot, kind, value, self.blocks.is_private(place)
        )

    def _new_slot(self) -> int:
        self.next_slot += 1
        return self.next_slot - 1


def _float_bytes(blocks: Blocks) -> int:
    return int(blocks.unrolled.leaves.state[0].kind[1])
