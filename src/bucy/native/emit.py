"""Blocks as LLVM functions: the order of the operations, fused products, and cutting to size."""

import collections
import os
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from .blocks import Block, Blocks, Place
from .graph import Graph
from .instructions import Writer

AREAS = ("fixed", "event", "before", "after", "bar", "new_bar")
"""Every block takes a pointer to each."""
_ALIASES = {"flags": "fixed", "sums": "fixed"}
_PART = int(os.environ.get("PART", 1500))
"""Operations in one function. LLVM's time grows faster than a function's length."""


class Emitted(NamedTuple):
    text: str
    fixed_size: int
    """The slots of "fixed", with those that carry values from one part of a block to the next."""
    event_slots: set[int]
    """The slots of "event" that are read."""


class _Task(NamedTuple):
    """A node to compute. In a fused task, `signs` are those of the product and of the addend."""

    node: int
    args: tuple[int, ...]
    signs: tuple[bool, bool] | None = None


def emit(blocks: Blocks, lanes: int) -> Emitted:
    graph, writer = blocks.graph, Writer(lanes)
    size, event_slots = blocks.fixed_size, set()
    hoisted = {node: ("fixed", slot) for node, slot in blocks.hoisted.items()}
    for name, block in blocks.blocks.items():
        homes = graph.places if name == "prologue" else graph.places | hoisted
        function = _Function(graph, writer, block, homes, blocks.fixed_size)
        function.write(name)
        size = max(size, function.next_slot)
        event_slots |= {slot for area, slot in function.read if area == "event"}
    return Emitted("\n".join([*writer.lines, *sorted(writer.declarations)]), size, event_slots)


class _Function:
    """One block. `homes` are the places from which nodes are loaded rather than computed."""

    def __init__(
        self, graph: Graph, writer: Writer, block: Block, homes: Mapping[int, Place], free_slot: int
    ):
        self.graph, self.writer, self.homes, self.next_slot = graph, writer, dict(homes), free_slot
        self.read: set[Place] = set()
        self.tasks = list(self._schedule(block))
        self.stores = collections.defaultdict(list)
        # A store waits for the end if the block may still read what it overwrites.
        inputs = {homes[arg] for task in self.tasks for arg in task.args if arg in homes}
        inputs |= {homes[node] for node in block.values() if node in homes}
        self.last_stores: Block = {}
        for place, node in block.items():
            if place in inputs or node in homes or node in graph.values:
                self.last_stores[place] = node
            else:
                self.stores[node].append(place)

    def _schedule(self, block: Block) -> Iterator[_Task]:
        graph, uses = self.graph, collections.Counter(block.values())
        pending, order = list(uses), []
        while pending:
            node = pending.pop()
            if node not in self.homes and node not in graph.values:
                order.append(node)
                for arg in graph.args[node]:
                    uses[arg] += 1
                    if uses[arg] == 1:
                        pending.append(arg)
        tasks = {node: _Task(node, graph.args[node]) for node in sorted(order)}
        for node in list(tasks):
            op, args = graph.ops[node], graph.args[node]
            if op in ("add", "sub") and graph.kinds[node][0] == "f":
                for side in (1, 0):
                    if graph.ops[args[side]] == "mul" and uses[args[side]] == 1:
                        if tasks.pop(args[side], None):
                            signs = (op == "sub" and side == 1, op == "sub" and side == 0)
                            tasks[node] = _Task(node, (*graph.args[args[side]], args[1 - side]), signs)
                            break
        mode = os.environ.get("ORDER", "source")
        if mode == "source":
            return iter(tasks.values())
        return self._depth_first(tasks, sorted(set(block.values())))

    def _depth_first(self, tasks: dict[int, _Task], roots: list[int]) -> Iterator[_Task]:
        done = set()
        stack = [(node, False) for node in reversed(roots)]
        while stack:
            node, ready = stack.pop()
            if ready:
                yield tasks[node]
            elif node in tasks and node not in done:
                done.add(node)
                stack.append((node, True))
                stack += [(arg, False) for arg in sorted(tasks[node].args, reverse=True)]

    def write(self, name: str) -> None:
        lines = self.writer.lines
        count = max(1, -(-len(self.tasks) // _PART))
        length = -(-len(self.tasks) // count)
        parts = [self.tasks[k * length : (k + 1) * length] for k in range(count)]
        last_part = {arg: k for k, part in enumerate(parts) for task in part for arg in task.args}
        last_part |= dict.fromkeys(self.last_stores.values(), count - 1)
        signature = ", ".join(f"ptr noalias %{area}" for area in AREAS)
        arguments = ", ".join(f"ptr %{area}" for area in AREAS)
        spare: list[int] = []
        expiring = collections.defaultdict(list)
        for k, part in enumerate(parts):
            label = name if count == 1 else f"{name}.{k}"
            lines.append(f"define hidden void @{label}({signature}) #0 {{")
            self.names: dict[int, str] = {}
            for task in part:
                self._compute(task)
                if last_part.get(task.node, 0) > k:
                    slot = spare.pop() if spare else self._new_slot()
                    self.homes[task.node] = ("fixed", slot)
                    self._store(("fixed", slot), task.node)
                    expiring[last_part[task.node]].append(slot)
            spare += expiring.pop(k, [])
            if k == count - 1:
                self._finish()
            lines += ["ret void", "}"]
        if count > 1:
            lines.append(f"define hidden void @{name}({signature}) #0 {{")
            lines += [f"call void @{name}.{k}({arguments})" for k in range(count)]
            lines += ["ret void", "}"]

    def _finish(self) -> None:
        for node in self.last_stores.values():
            if self.homes.get(node) in self.last_stores:
                self._value(node)
        for place, node in self.last_stores.items():
            self._store(place, node)

    def _compute(self, task: _Task) -> None:
        graph, writer, kind = self.graph, self.writer, self.graph.kinds[task.node]
        args, op = [self._value(arg) for arg in task.args], graph.ops[task.node]
        if task.signs is not None:
            op = "fma"
            for place, negative in zip((0, 2), task.signs, strict=True):
                if negative:
                    args[place] = writer.operation("neg", kind, [args[place]], kind)
        self.names[task.node] = writer.operation(op, kind, args, graph.kinds[task.args[0]])
        for place in self.stores.get(task.node, ()):
            self._store(place, task.node)

    def _value(self, node: int) -> str:
        if node not in self.names:
            kind = self.graph.kinds[node]
            if node in self.graph.values:
                self.names[node] = self.writer.constant(self.graph.values[node], kind)
            else:
                area, slot = self.homes[node]
                self.read.add((area, slot))
                self.names[node] = self.writer.load(_ALIASES.get(area, area), slot, kind)
        return self.names[node]

    def _store(self, place: Place, node: int) -> None:
        area, slot = place
        self.writer.store(_ALIASES.get(area, area), slot, self.graph.kinds[node], self._value(node))

    def _new_slot(self) -> int:
        self.next_slot += 1
        return self.next_slot - 1
