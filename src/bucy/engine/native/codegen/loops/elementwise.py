"""One loop of vector instructions, for elementwise tasks between gathers and a scatter.

The entries are cut into runs, within which each operand has consecutive slots or just one. A table
gives the length of each run and where its operands start. An operand with no such order is read
through a list of its slots. The last vector of a run reaches past its end, so every array is
followed by spare slots, and a sum masks those lanes.

Every entry takes a slot of eight bytes, as a scalar does.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from ...graph.arrays.routines import Index
from ...graph.nodes import BOOL, Graph
from ..instructions import Writer, scalar_type
from ..schedule import Task
from .library import LANES, Library, load_slots, store_slots

_SHORTEST_RUN = 6
"""With shorter runs on average, a list of slots is faster."""
_MOST_LAYERS = 6
_WORDS = f"<{LANES} x i64>"
_CONSECUTIVE, _REPEATED, _LISTED = "consecutive", "repeated", "listed"

Operands = Mapping[int, Index]
"""The slots of each array's entries."""


def order_of(slots: Index) -> tuple[str, np.ndarray]:
    """How a loop passes over some slots, and between which of them a run must end."""
    steps = np.diff(slots)
    ends = {_CONSECUTIVE: steps != 1, _REPEATED: steps != 0}
    order = min(ends, key=lambda name: np.count_nonzero(ends[name]))
    if np.count_nonzero(ends[order]) * _SHORTEST_RUN > len(slots):
        return _LISTED, np.zeros(len(steps), bool)
    return order, ends[order]


def in_layers(arrays: Operands, targets: Index, zeros: int) -> list[Operands] | None:
    """The operands of the first term of every sum, then of the second, if the sums are short.

    Such sums stay in registers. A sum that lacks a term reads the row of zeros for it.
    """
    counts = np.bincount(targets)
    most = counts.max()
    if order_of(targets)[0] != _CONSECUTIVE or most > min(_MOST_LAYERS, 1.3 * counts.mean()):
        return None
    order, firsts = np.argsort(targets, kind="stable"), np.cumsum(counts) - counts
    blanks = {
        node: zeros + np.arange(len(counts)) * (order_of(slots)[0] == _CONSECUTIVE)
        for node, slots in arrays.items()
    }
    layers = []
    for layer in range(most):
        terms, is_there = order[np.minimum(firsts + layer, len(order) - 1)], layer < counts
        layers.append({n: np.where(is_there, arrays[n][terms], blanks[n]) for n in arrays})
    return layers


def call_loop(
    library: Library,
    graph: Graph,
    tasks: Sequence[tuple[int, Task]],
    result: int,
    layers: Sequence[Operands],
    uniform: Mapping[int, int],
    targets: Index,
    adds: bool = False,
) -> str:
    """The statement that computes the result, and stores it at the targets or adds it to them.

    Args:
        layers: The arrays that the tasks read. With several sets of them, the results are summed.
        uniform: The slot of each scalar that they read.
    """
    streams = [targets, *(slots for arrays in layers for slots in arrays.values())]
    orders, ends = zip(*map(order_of, streams), strict=True)
    starts = np.flatnonzero(np.concatenate([[True], np.logical_or.reduce(ends)]))
    columns = [np.diff(starts, append=len(targets))]
    for slots, order in zip(streams, orders, strict=True):
        if order == _LISTED:
            # Relative to the least slot, one list serves every stage of a solver.
            least = slots.min()
            first = library.table(np.concatenate([slots - least, np.zeros(LANES, slots.dtype)]))
            columns += [np.full(len(starts), least), first + starts]
        else:
            columns.append(slots[starts])
    table = np.concatenate([list(uniform.values()), np.column_stack(columns).ravel()])
    body = _Body(graph)
    body.write(tasks, result, list(uniform), list(map(list, layers)), orders, adds)
    name = library.function("ptr %fixed, ptr %table, i64 %runs", body.writer)
    return f"call void {name}(ptr %fixed, ptr {library.address(table)}, i64 {len(starts)})"


class _Body:
    def __init__(self, graph: Graph):
        self.graph, self.writer = graph, Writer(LANES, 8, "i64")
        self.emit, self.names = self.writer.emit, {}

    def write(
        self,
        tasks: Sequence[tuple[int, Task]],
        result: int,
        uniform: list[int],
        layers: list[list[int]],
        orders: Sequence[str],
        adds: bool,
    ) -> None:
        emit, writer, kinds = self.emit, self.writer, self.graph.kinds
        kind, lines = kinds[result], writer.lines
        lines.append("start:")
        for k, node in enumerate(uniform):
            self.names[node] = self._repeated(self._slot(self._word("%table", k)), kinds[node])
        first = emit(f"getelementptr i32, ptr %table, i64 {len(uniform)}")
        lines += ["br label %run", "run:", f"%row = phi ptr [{first}, %start], [%rows, %end]"]
        lines.append("%left = phi i64 [%runs, %start], [%fewer, %end]")
        length, width, pointers = self._word("%row", 0), 1, []
        for order in orders:
            pointer, listed = self._slot(self._word("%row", width)), ""
            if order == _LISTED:
                listed = emit(
                    f"getelementptr i32, ptr @tables, i64 {self._word('%row', width + 1)}"
                )
            pointers.append((order, pointer, listed))
            width += 1 + bool(listed)
        sources = [
            self._repeated(place[1], kinds[node]) if place[0] == _REPEATED else place[1:]
            for node, place in zip(itertools.chain(*layers), pointers[1:], strict=True)
        ]
        lines += ["br label %next", "next:", "%k = phi i64 [0, %run], [%later, %again]"]
        if is_total := adds and orders[0] == _REPEATED:
            lines.append(
                f"%sum = phi {writer.type(kind)} [zeroinitializer, %run], [%total, %again]"
            )
        value, unread = "", iter(sources)
        for arrays in layers:
            for node, source in zip(arrays, unread, strict=False):
                is_held = isinstance(source, str)
                self.names[node] = source if is_held else self._load(kinds[node], *source)
            for node, task in tasks:
                self.names[node] = self._compute(node, task)
            term = self._value(result)
            value = writer.operation("add", kind, [value, term], kind) if value else term
        if adds:
            self._add(value, kind, length, *pointers[0])
        else:
            store_slots(writer, self._at(pointers[0][1]), kind, value)
        lines += ["br label %again", "again:", f"%later = add i64 %k, {LANES}"]
        lines += [f"br i1 {emit(f'icmp slt i64 %later, {length}')}, label %next, label %end"]
        lines.append("end:")
        if is_total:
            lanes = [
                emit(f"extractelement {writer.type(kind)} %total, i32 {k}") for k in range(LANES)
            ]
            while len(lanes) > 1:
                lanes = [*lanes[2:], emit(f"{_plus(kind)} {lanes[0]}, {lanes[1]}")]
            self._add_one(pointers[0][1], kind, lanes[0])
        lines += [f"%rows = getelementptr i32, ptr %row, i64 {width}", "%fewer = sub i64 %left, 1"]
        lines += [f"br i1 {emit('icmp ne i64 %fewer, 0')}, label %run, label %done", "done:"]

    def _compute(self, node: int, task: Task) -> str:
        (op, args, negated), kinds = task, self.graph.kinds
        operands, kind = list(map(self._value, args)), kinds[node]
        for place, is_negated in zip((0, 2), negated, strict=True):
            if is_negated:
                operands[place] = self.writer.operation("neg", kind, [operands[place]], kind)
        return self.writer.operation(op, kind, operands, kinds[args[0]])

    def _value(self, node: int) -> str:
        if node in self.graph.values:
            return self.writer.constant(self.graph.values[node], self.graph.kinds[node])
        return self.names[node]

    def _add(self, term: str, kind: str, length: str, order: str, start: str, listed: str) -> None:
        emit, writer, vector = self.emit, self.writer, self.writer.type(kind)
        rest = emit(f"sub i64 {length}, %k")
        count = emit(f"call i64 @llvm.smin.i64(i64 {rest}, i64 {LANES})")
        writer.declarations.add("declare i64 @llvm.smin.i64(i64, i64)")
        # The window of a row of ones and then zeros that starts with `count` ones.
        window = emit(f"getelementptr i64, ptr @ones, i64 {emit(f'sub i64 {LANES}, {count}')}")
        mask = emit(f"load {_WORDS}, ptr {window}, align 8")
        inside = emit(f"icmp slt {_WORDS} {mask}, zeroinitializer")
        term = writer.operation("select", kind, [inside, term, "zeroinitializer"], BOOL)
        if order == _REPEATED:
            plus = "fadd" if kind[0] == "f" else "add"
            writer.lines.append(f"%total = {plus} {vector} %sum, {term}")
        elif order == _CONSECUTIVE:
            total = writer.operation("add", kind, [self._load(kind, start, ""), term], kind)
            store_slots(writer, self._at(start), kind, total)
        else:
            for lane, address in enumerate(self._listed(start, listed)):
                self._add_one(address, kind, emit(f"extractelement {vector} {term}, i32 {lane}"))

    def _add_one(self, address: str, kind: str, term: str) -> None:
        old = self.emit(f"load {scalar_type(kind)}, ptr {address}")
        total = self.emit(f"{_plus(kind)} {old}, {term}")
        self.writer.lines.append(f"store {scalar_type(kind)} {total}, ptr {address}")

    def _load(self, kind: str, start: str, listed: str) -> str:
        if not listed:
            return load_slots(self.writer, self._at(start), kind)
        value = "poison"
        for lane, address in enumerate(self._listed(start, listed)):
            entry = f"{scalar_type(kind)} {self._scalar(address, kind)}"
            value = self.emit(
                f"insertelement {self.writer.type(kind)} {value}, {entry}, i32 {lane}"
            )
        return value

    def _listed(self, start: str, listed: str) -> list[str]:
        here = self.emit(f"getelementptr i32, ptr {listed}, i64 %k")
        return [self._slot(self._word(here, lane), start) for lane in range(LANES)]

    def _scalar(self, address: str, kind: str) -> str:
        if kind == BOOL:
            return self.emit(f"trunc i8 {self.emit(f'load i8, ptr {address}')} to i1")
        return self.emit(f"load {scalar_type(kind)}, ptr {address}")

    def _repeated(self, address: str, kind: str) -> str:
        return self.writer.broadcast(self._scalar(address, kind), kind)

    def _word(self, table: str, place: int) -> str:
        address = self.emit(f"getelementptr i32, ptr {table}, i64 {place}")
        return self.emit(f"sext i32 {self.emit(f'load i32, ptr {address}')} to i64")

    def _slot(self, slot: str, start: str = "%fixed") -> str:
        return self.emit(f"getelementptr i64, ptr {start}, i64 {slot}")

    def _at(self, start: str) -> str:
        return self._slot("%k", start)


def _plus(kind: str) -> str:
    return f"{'fadd' if kind[0] == 'f' else 'add'} {scalar_type(kind)}"
