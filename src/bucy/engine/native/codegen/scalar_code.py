"""Scalar tasks as an LLVM function."""

import itertools
from collections.abc import Iterator, Mapping

from .assembly import Assembler
from .blocks import Block, Blocks, Place
from .host import host
from .instructions import Writer
from .registers import ALIASES, AREAS, STORE_COST, Storage
from .schedule import Task

_PART = 1500
"""Operations in one function. LLVM's time grows faster than a function's length."""
_LEAST_ASSEMBLED = 200
"""A shorter stretch does not repay the stores and loads at its ends."""
_SCRATCH = 2
"""Registers left to LLVM, for constants and for the operands that are just being loaded."""
_TAKE_MEMORY = frozenset("add sub mul fma lt le and or select".split())

Stretch = list[tuple[int, Task]]


class Function:
    """One block. `homes` are the places from which nodes are loaded rather than computed."""

    def __init__(
        self,
        blocks: Blocks,
        writer: Writer,
        tasks: Mapping[int, Task],
        block: Block,
        homes: Mapping[int, Place],
    ):
        self.blocks, self.graph, self.writer = blocks, blocks.graph, writer
        self.tasks = list(tasks.items())
        self.storage = Storage(blocks, list(tasks.values()), block, homes)
        # With AVX-512 an operand can be broadcast as it is read.
        self.pools_constants = writer.lanes > 1 and host().register_bytes < 64
        each = -(-writer.lanes * float_bytes(blocks) // host().register_bytes)
        self.room = (host().registers - _SCRATCH) // each
        self.names: dict[int, str] = {}
        """The IR's names of the values in registers."""

    def write(self, name: str, assembler: Assembler | None) -> None:
        lines, parts = self.writer.lines, list(self._parts(assembler))
        header = f"({', '.join(f'ptr noalias %{area}' for area in AREAS)}) #0 {{"
        names = [name] if len(parts) == 1 else [f"{name}.{k}" for k in range(len(parts))]
        for own, (is_assembled, part) in zip(names, parts, strict=True):
            lines.append(f"define hidden void @{own}{header}")
            if assembler and is_assembled:
                lines.append(assembler.write(part, self.storage))
            else:
                for node, task in part:
                    self._compute(node, task)
                    self._evict(self.room)
            if own == names[-1]:
                self._finish()
            else:
                self._evict(0)
            lines += ["ret void", "}"]
        if len(parts) > 1:
            lines.append(f"define hidden void @{name}{header}")
            areas = ", ".join(f"ptr %{area}" for area in AREAS)
            lines += [*(f"call void @{own}({areas})" for own in names), "ret void", "}"]

    def write_inline(self) -> None:
        """As statements of the function that is being written."""
        for node, task in self.tasks:
            self._compute(node, task)
            self._evict(self.room)
        self._finish()

    def _parts(self, assembler: Assembler | None) -> Iterator[tuple[bool, Stretch]]:
        """The stretches of tasks that each get a function, and whether the assembler writes it."""
        tasks, start, done = self.tasks, 0, 0
        taken = assembler.takes(tasks, self.storage) if assembler and len(tasks) > _PART else []
        for is_taken, group in itertools.groupby(taken):
            end = start + len(list(group))
            if is_taken and end - start >= _LEAST_ASSEMBLED:
                yield from _evenly(tasks[done:start])
                yield True, tasks[start:end]
                done = end
            start = end
        yield from _evenly(tasks[done:]) if tasks else [(False, [])]

    def _finish(self) -> None:
        homes, last_stores = self.storage.homes, self.storage.last_stores
        for node in last_stores.values():
            if homes.get(node) in last_stores:
                self._value(node)
                del homes[node]
        for place, node in last_stores.items():
            self._store(place, node)

    def _compute(self, node: int, task: Task) -> None:
        kinds, operation, storage = self.graph.kinds, self.writer.operation, self.storage
        (op, args, negated), kind = task, kinds[node]
        operands = [self._operand(arg, op) for arg in args if arg not in self.graph.tables]
        for place, is_negated in zip((0, 2), negated, strict=True):
            if is_negated:
                operands[place] = operation("neg", kind, [operands[place]], kind)
        if op == "lookup":
            self.names[node] = self.writer.gather(self._entries(args[-1], operands[0]), kind)
        elif op == "accumulate":
            addresses = self._entries(args[-1], operands[1])
            self.names[node] = self.writer.accumulate(addresses, kind, operands[2])
        else:
            self.names[node] = operation(op, kind, operands, kinds[args[0]])
        for place in storage.stores.get(node, ()):
            self._store(place, node)
            storage.homes[node] = place
        for arg in args:
            storage.uses[arg].pop()
        for value in (*args, node):
            if not storage.uses[value]:
                self.names.pop(value, None)
                if value in storage.spills:
                    storage.release(value)

    def _entries(self, table: int, index: str) -> list[str]:
        """The address of each lane's entry."""
        graph, writer, kind = self.graph, self.writer, self.graph.kinds[table]
        if table in self.blocks.table_slots:
            return writer.slot_entries(self.blocks.table_slots[table], index, kind)
        values = map(graph.values.__getitem__, graph.tables[table])
        return writer.constant_entries(f"@table{table}", values, index, kind)

    def _evict(self, room: int) -> None:
        uses, homes = self.storage.uses, self.storage.homes
        while len(self.names) > room:
            node = max(self.names, key=lambda n: uses[n][-1] + STORE_COST * (n in homes))
            if node not in homes:
                self._store(self.storage.spill(node), node)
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
            area, slot = place = self.storage.homes[node]
            is_private = self.blocks.is_private(place)
            self.names[node] = self.writer.load(ALIASES.get(area, area), slot, kind, is_private)
        return self.names[node]

    def _store(self, place: Place, node: int) -> None:
        (area, slot), kind, value = place, self.graph.kinds[node], self._value(node)
        self.writer.store(ALIASES.get(area, area), slot, kind, value, self.blocks.is_private(place))


def _evenly(tasks: Stretch) -> Iterator[tuple[bool, Stretch]]:
    count = -(-len(tasks) // _PART)
    for k in range(count):
        yield False, tasks[k * len(tasks) // count : (k + 1) * len(tasks) // count]


def float_bytes(blocks: Blocks) -> int:
    return int(blocks.unrolled.leaves.state[0].kind[1])
