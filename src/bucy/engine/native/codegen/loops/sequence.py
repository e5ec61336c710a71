"""A block as a sequence of calls to loops, with its scalar tasks between them.

The loops work in the area "fixed" alone, so that one number is an address. Arrays in other areas
are copied in before their first use, and the results are copied out at the end.
"""

import collections
from collections.abc import Iterable, Mapping
from typing import cast

import numpy as np

from ...graph.arrays.routines import Entry, Gather, Index, Product, Scatter
from ...graph.nodes import BOOL
from ..blocks import Block, Blocks, Place
from ..instructions import Writer
from ..registers import ALIASES, AREAS
from ..scalar_code import Function, float_bytes
from ..schedule import Task, schedule
from .elementwise import call_loop, in_layers
from .fusion import Fusion
from .library import LANES, Library
from .tiles import call_product

_PART = 2000
"""Statements in one function. LLVM's time grows faster than a function's length."""
_LINE = 8
"""The slots in a cache line."""


class Sequences:
    """The functions of all the blocks of a kernel, which has one lane.

    Attributes:
        constants: The slot of each constant that is gathered. The prologue fills them.
        zeros: The first of a row of slots that are zero, as long as any array.
    """

    def __init__(self, blocks: Blocks):
        self.blocks, self.library = blocks, Library()
        self.writer = Writer(1, 8, f"i{float_bytes(blocks)}")
        self.event_slots: set[int] = set()
        graph, homes = blocks.graph, {name: blocks.homes(name) for name in blocks.blocks}
        tasks = {n: schedule(graph, block.values(), homes[n]) for n, block in blocks.blocks.items()}
        calls = [t for own in tasks.values() for t in own.items() if t[1][0] in graph.routines]
        constants = sorted({a for _, (_, args, _) in calls for a in args if a in graph.values})
        self.constants = {node: slot for slot, node in enumerate(constants, blocks.fixed_size)}
        self.zeros = blocks.fixed_size + len(constants)
        longest = max((graph.sizes.get(node, 1) for node, _ in calls), default=0)
        self.first_free = self.fixed_size = _whole_lines(self.zeros + longest + LANES)
        for name, block in blocks.blocks.items():
            sequence = _Sequence(self, tasks[name], block, homes[name])
            sequence.write(name)
            self.fixed_size = max(self.fixed_size, sequence.most_slots + LANES)
        declarations = sorted(self.writer.declarations | self.library.declarations)
        self.text = "\n".join([*self.writer.lines, *declarations, *self.library.definitions()])

    def fill_constants(self) -> None:
        values = map(self.blocks.graph.values.__getitem__, self.constants)
        as_bytes = lambda v: bytes([255 * int(v)] * 8) if v.dtype == BOOL else v.tobytes()
        data = b"".join(as_bytes(value).ljust(8, b"\0") for value in values)
        source = self.library.address(np.frombuffer(data, np.int32))
        self.copy(self.address(("fixed", self.blocks.fixed_size)), source, len(self.constants))
        self.clear(self.zeros, self.first_free - self.zeros)

    def address(self, place: Place) -> str:
        area, slot = place
        return self.writer.emit(f"getelementptr i64, ptr %{ALIASES.get(area, area)}, i64 {slot}")

    def copy(self, target: str, source: str, slots: int) -> None:
        self.writer.declarations.add("declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)")
        arguments = f"ptr align 8 {target}, ptr align 4 {source}, i64 {8 * slots}, i1 false"
        self.writer.lines.append(f"call void @llvm.memcpy.p0.p0.i64({arguments})")

    def clear(self, first: int, slots: int) -> None:
        self.writer.declarations.add("declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)")
        arguments = f"ptr align 8 {self.address(('fixed', first))}, i8 0, i64 {8 * slots}, i1 false"
        self.writer.lines.append(f"call void @llvm.memset.p0.i64({arguments})")


class _Sequence:
    """One block. `given` are the places from which nodes are loaded rather than computed."""

    def __init__(
        self, shared: Sequences, tasks: Mapping[int, Task], block: Block, given: Mapping[int, Place]
    ):
        self.shared, self.graph, self.lines = shared, shared.blocks.graph, shared.writer.lines
        self.tasks, self.block, self.given = tasks, block, given
        self.fusion = fusion = Fusion(self.graph, tasks, set(block.values()))
        self.sizes, self.slots = fusion.sizes, dict(shared.constants)
        self.next_slot = self.most_slots = shared.first_free
        self.spare: dict[int, list[int]] = collections.defaultdict(list)
        self.reads = {
            step: {source for node in fusion.operands(step) for source in fusion.sources(node)}
            for step in fusion.steps
        }
        self.readers = collections.Counter(n for reads in self.reads.values() for n in reads)
        self.readers.update(block.values())
        for node in self.readers.keys() & given.keys():
            area, first = given[node]
            if area == "event":
                shared.event_slots.update(range(first, first + self.sizes.get(node, 1)))

    def write(self, name: str) -> None:
        areas, parts = ", ".join(f"ptr %{area}" for area in AREAS), []

        def start_part() -> int:
            self.lines += ["ret void", "}"] if parts else []
            parts.append(f"@{name}.{len(parts)}")
            self.lines.append(f"define hidden void {parts[-1]}({areas}) #0 {{")
            return len(self.lines)

        start, stretch = start_part(), []
        if name == "prologue":
            self.shared.fill_constants()
        for step in self.fusion.steps:
            if step not in self.sizes:
                stretch.append(step)
            if step in self.sizes or len(stretch) * 4 >= _PART:
                self._write_scalars(stretch, {})
                stretch = []
                if len(self.lines) - start > _PART:
                    start = start_part()
            if step in self.sizes:
                self._write_array(step)
                self._release(self.reads[step])
        arrays = {place: node for place, node in self.block.items() if node in self.sizes}
        sources = {place: ("fixed", self._slot(node)) for place, node in arrays.items()}
        self._write_scalars(stretch, {p: n for p, n in self.block.items() if p not in arrays})
        for place, node in arrays.items():
            self._copy(place, sources[place], node)
        self.lines += ["ret void", "}", f"define hidden void @{name}({areas}) #0 {{"]
        self.lines += [*(f"call void {part}({areas})" for part in parts), "ret void", "}"]

    def _write_scalars(self, stretch: list[int], results: Block) -> None:
        """Whatever is read after the stretch gets a slot."""
        if not stretch and not results:
            return
        graph, tasks, homes = self.graph, {}, {}
        for node in stretch:
            op, args, _ = self.tasks[node]
            if isinstance(entry := graph.routines.get(op), Entry):
                area, first = self._home(args[0])
                homes[node] = area, first + entry.offset
            else:
                tasks[node] = self.tasks[node]
        reads = [node for step in stretch for node in self.reads[step]]
        for node in {*reads, *results.values()} - tasks.keys() - homes.keys():
            if node not in graph.values and node not in graph.tables and node not in self.sizes:
                homes[node] = self._home(node)
        within = collections.Counter([*reads, *results.values()])
        kept = [node for node in stretch if self.readers[node] > within[node]]
        block = results | {("fixed", self._allocate(node)): node for node in kept}
        function = Function(self.shared.blocks, self.shared.writer, tasks, block, homes)
        function.storage.next_slot = self.next_slot
        function.write_inline()
        self.most_slots = max(self.most_slots, function.storage.next_slot)
        self._release(reads)

    def _write_array(self, step: int) -> None:
        library, graph, (op, args, _) = self.shared.library, self.graph, self.tasks[step]
        routine, size = graph.routines.get(op), self.sizes[step]
        if isinstance(routine, Product):
            shapes = (routine.rows * routine.inner, routine.inner * routine.columns)
            slots = [*map(self._matrix, args, shapes), self._allocate(step)]
            self.lines += call_product(library, routine, graph.kinds[step], *slots)
            return
        tasks, uniform = self.fusion.steps[step], {}
        if isinstance(routine, Gather):
            arrays = {step: self._gathered(step)}
        else:
            read = [node for node in self.fusion.operands(step) if node not in graph.values]
            arrays = {node: self._entries(node) for node in read if node in self.sizes}
            uniform = {node: self._slot(node) for node in read if node not in self.sizes}
        first, result, layers = self._allocate(step), step, [arrays]
        targets, adds = np.arange(size), False
        if isinstance(routine, Scatter):
            # A product of arrays alone is zero where they are.
            is_product = all(task[0] in ("mul", "neg") for _, task in tasks)
            is_product &= all(node in self.sizes for node in self.fusion.operands(step))
            result = args[0]
            layers = in_layers(arrays, routine.targets, self.shared.zeros) if is_product else None
            if layers is None:
                self.shared.clear(first, size)
                layers, targets, adds = [arrays], routine.targets, True
        call = call_loop(library, graph, tasks, result, layers, uniform, first + targets, adds)
        self.lines.append(call)

    def _matrix(self, node: int, size: int) -> int:
        """Simplifying may have left a scalar, for a matrix of equal entries."""
        if node in self.sizes:
            return self._slot(node)
        uniform, first = {node: self._slot(node)}, self._room(size)
        targets, library = first + np.arange(size), self.shared.library
        self.lines.append(call_loop(library, self.graph, [], node, [{}], uniform, targets))
        return first

    def _entries(self, node: int) -> Index:
        """The slot of each entry of an array."""
        if node in self.fusion.views:
            return self._gathered(node)
        return self._slot(node) + np.arange(self.sizes[node])

    def _gathered(self, node: int) -> Index:
        op, args, _ = self.tasks[node]
        gather, parts = cast(Gather, self.graph.routines[op]), []
        for arg, size in zip(args, gather.sizes, strict=True):
            if arg in self.sizes:
                parts.append(self._entries(arg))
            else:
                is_zero = arg in self.graph.values and not any(self.graph.values[arg].tobytes())
                parts.append(np.full(size, self.shared.zeros if is_zero else self._slot(arg)))
        slots = np.concatenate(parts)[gather.indices]
        # Zeros among consecutive slots are read from consecutive slots too.
        is_zero = (slots >= self.shared.zeros) & (slots < self.shared.first_free)
        if is_zero.any() and not is_zero.all():
            places = np.arange(len(slots))
            since = places - np.maximum.accumulate(np.where(is_zero, -1, places)) - 1
            slots = np.where(is_zero, self.shared.zeros + since, slots)
        return slots

    def _copy(self, target: Place, source: Place, node: int) -> None:
        address = self.shared.address
        self.shared.copy(address(target), address(source), self.sizes.get(node, 1))

    def _home(self, node: int) -> Place:
        return self.given.get(node) or ("fixed", self.slots[node])

    def _slot(self, node: int) -> int:
        """Where a node starts in the area "fixed"."""
        if node not in self.slots:
            if self.given[node][0] == "fixed":
                return self.given[node][1]
            self._copy(("fixed", self._allocate(node)), self.given[node], node)
        return self.slots[node]

    def _allocate(self, node: int) -> int:
        self.slots[node] = self._room(self.sizes.get(node))
        return self.slots[node]

    def _room(self, size: int | None) -> int:
        """Slots for an array or a scalar. Those freed last are the likeliest to be in the cache."""
        count = _room_for(size)
        if self.spare[count]:
            return self.spare[count].pop()
        first = self.next_slot if size is None else _whole_lines(self.next_slot)
        self.next_slot = first + count
        self.most_slots = max(self.most_slots, self.next_slot)
        return first

    def _release(self, reads: Iterable[int]) -> None:
        for node in reads:
            self.readers[node] -= 1
            if not self.readers[node] and node in self.sizes and node in self.slots:
                self.spare[_room_for(self.sizes[node])].append(self.slots.pop(node))


def _room_for(size: int | None) -> int:
    """Sizes are rounded up to three leading bits, so that freed slots suit other arrays."""
    if size is None:
        return 1
    unit = max(_LINE, 1 << max((size + LANES).bit_length() - 4, 0))
    return -(-(size + LANES) // unit) * unit


def _whole_lines(slots: int) -> int:
    return -(-slots // _LINE) * _LINE
