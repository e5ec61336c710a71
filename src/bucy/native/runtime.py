"""The loop around the blocks: it takes one group of runs, a run to a lane, through the events.

For a gradient, each move's row stays on a tape, which is then read backwards. When the tape is
full its first row is kept as a checkpoint, and that stretch is walked again when its turn comes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from llvmlite import ir

from .blocks import Blocks
from .builder import Code, Variable, Word
from .emit import Emitted
from .lanes import Lanes
from .unrolled import ACCEPTED, DUE, MOVES, PENDING, Leaf

RUNS, EVENTS, ROWS, HEADER = range(4)
"""The first argument is a table of int32: these counts, then two numbers for each other argument.
The run `r` reads that argument at the index `r // first % second`."""

_TAPE_BYTES = 24 * 2**20
"""A larger block would be mapped afresh by `malloc` at every call."""
_MOVE, _LINK, _MASK, _ROW_HEADER = 0, 8, 16, 64
"""Offsets in a tape row's header: its event and move, the checkpoint before, its accepted lanes."""


class Port(NamedTuple):
    """A buffer of the call. It has a row for each event or report, or else just one."""

    leaf: Leaf
    rows: int | None = None

    @property
    def width(self) -> int:
        return int(self.leaf.kind[1])


class Runtime:
    """Writes `run_group(memory, buffers, group)`, which returns zero if memory ran out.

    `buffers` lists the addresses of the table, the arguments and the results.
    """

    def __init__(
        self, module: ir.Module, blocks: Blocks, emitted: Emitted, lanes: Lanes, reporting: bool
    ):
        self.module, self.blocks, self.lanes, self.reporting = module, blocks, lanes, reporting
        self.event_slots, self.slot_bytes = emitted.event_slots, lanes.slot_bytes
        consts, state, control, event = blocks.unrolled.leaves
        self.arguments = [
            *map(Port, (*consts, *state, *control)),
            *(Port(e, EVENTS) for e in event),
        ]
        self.results = list(map(Port, (*(state if reporting else state[:1]), *control)))
        if reporting:
            self.arguments.append(Port(Leaf("slots", 0, 1, "i4"), EVENTS))
            self.results += [Port(leaf, ROWS) for leaf in blocks.reports]
        self.first_gradient = len(self.arguments) + len(self.results)
        self.results += [Port(g, EVENTS if g.area == "event" else None) for g in blocks.gradients]
        self.ports = [*self.arguments, *self.results]
        self.taping = bool(blocks.gradients)
        self.row_bytes = _ROW_HEADER + _aligned(blocks.row_size * self.slot_bytes)
        self.capacity = max(64, _TAPE_BYTES // self.row_bytes) if self.taping else 1
        state_bytes = blocks.unrolled.state_size * self.slot_bytes
        sizes = {
            "cursor": 32,
            "addresses": len(self.ports) * lanes.slot_bytes,
            "fixed": emitted.fixed_size * self.slot_bytes,
            "event": 2 * blocks.event_size * self.slot_bytes,
            "bar": state_bytes,
            "new_bar": state_bytes,
            "tape": (self.capacity + 1) * self.row_bytes,
        }
        self.offsets, self.memory_bytes = {}, 0
        for name, size in sizes.items():
            self.offsets[name] = self.memory_bytes
            self.memory_bytes += _aligned(size)
        self.fetch = self._write_fetch()
        self.walk = self._write_walk()
        self.run_group = self._write_run_group()

    def _write_fetch(self) -> Code:
        """`fetch(memory, k)` brings the event `k` into its slots."""
        code = Code(self.module, "fetch", 2)
        memory, k = code.arguments
        for index, port in enumerate(self.arguments):
            used = [
                s for s in port.leaf.slots if s in self.event_slots and port.leaf.area == "event"
            ]
            if not used:
                continue
            offset = k * (port.leaf.size * port.width)
            rows = [
                self._address(code, memory, index, lane) + offset for lane in range(self.lanes.runs)
            ]
            for slot in used:
                entries = [row + (slot - port.leaf.first) * port.width for row in rows]
                target = memory + (self.offsets["event"] + slot * self.slot_bytes)
                for first in range(0, self.lanes.runs, self.lanes.width):
                    vector = entries[first : first + self.lanes.width]
                    code.store_lanes(target + 8 * first, vector, port.width)
        code.give()
        return code

    def _write_walk(self) -> Code:
        """`walk(memory, k)` starts at the event `k` from the first row, and returns the last.

        It stops early if the tape fills. The cursor is left at the event at which it stopped.
        """
        code = Code(self.module, "walk", 2)
        memory, first = code.arguments
        tape, cursor = memory + self.offsets["tape"], memory + self.offsets["cursor"]
        row = Variable(code, tape)
        flag = lambda slot: self._some_lane(code, memory, slot, True)

        def move(which: int, k: Word) -> None:
            before = row.get()
            after = before + self.row_bytes
            if self.taping:
                with code.when(before.equals(tape + self.capacity * self.row_bytes)):
                    code.store(cursor, k)
                    code.give(before)
            else:
                after = code.choose(before.equals(tape), after, tape)
            self._block(code, MOVES[which], memory, before, after)
            if self.taping:
                code.store(before + _MOVE, k * 2 + which)
                for flags, mask in self._accepted(memory, before):
                    code.copy_bytes(mask, flags, self.lanes.width)
            with code.when(self._some_lane(code, memory, ACCEPTED, False)):
                self._block(code, "restore", memory, before, after)
                self._block(code, "test", memory, after)
            row.set(after)

        with code.count(code.load(cursor + 8), first) as k:
            code.call(self.fetch, memory, k)
            self._block(code, "test", memory, row.get())
            with code.repeat(lambda: flag(PENDING)):
                move(0, k)
            with code.when(flag(DUE)):
                move(1, k)
            self._block(code, "finish", memory, row.get())
            if self.reporting:
                self._report(code, memory, row.get(), k)
        code.store(cursor, code.load(cursor + 8))
        code.give(row.get())
        return code

    def _report(self, code: Code, memory: Word, row: Word, k: Word) -> None:
        rows, done = code.load(memory + (self.offsets["cursor"] + 16)), Variable(code, 0)
        with code.count(self.lanes.runs) as lane:
            slot = code.load(self._address(code, memory, len(self.arguments) - 1, lane) + k * 4, 4)
            with code.when(slot < rows):
                with code.when(done.get().equals(0)):
                    self._block(code, "report", memory, row)
                    done.set(1)
                for index, port in enumerate(self.ports):
                    if port.rows == ROWS:
                        self._copy(code, memory, index, lane, memory + self.offsets["fixed"], slot)

    def _write_run_group(self) -> Code:
        code = Code(self.module, "run_group", 3)
        memory, buffers, group = code.arguments
        table, cursor = code.load(buffers), memory + self.offsets["cursor"]
        entry = lambda place: code.load(table + 4 * place, 4)
        code.store(cursor + 8, entry(EVENTS))
        code.store(cursor + 16, entry(ROWS))
        tape = memory + self.offsets["tape"]
        areas = {"fixed": memory + self.offsets["fixed"], "before": tape + _ROW_HEADER}
        with code.count(self.lanes.runs) as lane:
            # Spare lanes repeat the last run, and write the same results over its own.
            run = (group * self.lanes.runs + lane).at_most(entry(RUNS) - 1)
            for index, port in enumerate(self.ports):
                position, stride = run, code.word(port.leaf.size * port.width)
                if index < len(self.arguments):
                    position = run // entry(HEADER + 2 * index) % entry(HEADER + 2 * index + 1)
                stride = stride if port.rows is None else stride * entry(port.rows)
                address = code.load(buffers + 8 * (index + 1)) + position * stride
                code.store(self._address_cell(memory, index, lane), address)
                if index < len(self.arguments) and port.rows is None:
                    self._copy(code, memory, index, lane, areas[port.leaf.area])
                elif index >= self.first_gradient and port.rows is not None:
                    code.call("memset", address, 0, stride)
        self._block(code, "prologue", memory, tape)
        row, checkpoint = Variable(code, code.call(self.walk, memory, 0)), Variable(code, 0)
        if self.taping:
            self._walk_in_stretches(code, memory, row, checkpoint)
        final = range(len(self.arguments), self.first_gradient)
        self._deliver(code, memory, final, {"before": row.get() + _ROW_HEADER})
        if self.taping:
            self._rewind(code, memory, row, checkpoint)
        code.give(1)
        return code

    def _walk_in_stretches(self, code: Code, memory: Word, row: Variable, kept: Variable) -> None:
        tape, cursor = memory + self.offsets["tape"], memory + self.offsets["cursor"]
        with code.repeat(lambda: code.load(cursor) < code.load(cursor + 8)):
            copy = code.call("malloc", self.row_bytes)
            with code.when(copy.equals(0)):
                with code.repeat(lambda: kept.get().differs(0)):
                    self._release(code, kept)
                code.give(0)
            code.call("memcpy", copy, tape, self.row_bytes)
            code.store(copy + _LINK, kept.get())
            kept.set(copy)
            code.call("memcpy", tape, row.get(), self.row_bytes)
            row.set(code.call(self.walk, memory, code.load(cursor)))

    def _release(self, code: Code, checkpoint: Variable) -> None:
        latest = checkpoint.get()
        checkpoint.set(code.load(latest + _LINK))
        code.call("free", latest)

    def _rewind(self, code: Code, memory: Word, row: Variable, checkpoint: Variable) -> None:
        tape, event = memory + self.offsets["tape"], memory + self.offsets["event"]
        bars = [Variable(code, memory + self.offsets[name]) for name in ("bar", "new_bar")]
        block = lambda name: self._block(code, name, memory, row.get(), None, bars)
        gradients = range(self.first_gradient, len(self.ports))
        current = Variable(code, -1)
        event_bytes = self.blocks.event_size * self.slot_bytes

        def leave_event() -> None:
            if any(self.ports[index].rows is not None for index in gradients):
                with code.when(current.get() > -1):
                    self._deliver(code, memory, gradients, {"event": event}, current.get())
                code.call("memset", event + event_bytes, 0, event_bytes)

        block("seed")
        with code.repeat(lambda: row.get() > tape):
            row.set(row.get() - self.row_bytes)
            move = code.load(row.get() + _MOVE)
            for flags, mask in self._accepted(memory, row.get()):
                code.copy_bytes(flags, mask, self.lanes.width)
            with code.when(self._some_lane(code, memory, ACCEPTED, True)):
                with code.when((move // 2).differs(current.get())):
                    leave_event()
                    current.set(move // 2)
                    code.call(self.fetch, memory, current.get())
                for which, name in enumerate(MOVES):
                    with code.when((move & 1).equals(which)):
                        block(f"undo_{name}")
                with code.when(self._some_lane(code, memory, ACCEPTED, False)):
                    block("restore_bar")
                for variable, value in zip(bars, [bars[1].get(), bars[0].get()], strict=True):
                    variable.set(value)
            with code.when(row.get().equals(tape)), code.when(checkpoint.get().differs(0)):
                code.call("memcpy", tape, checkpoint.get(), self.row_bytes)
                self._release(code, checkpoint)
                row.set(code.call(self.walk, memory, code.load(tape + _MOVE) // 2))
                code.call(self.fetch, memory, code.choose(current.get() < 0, 0, current.get()))
        leave_event()
        block("epilogue")
        areas = {"fixed": memory + self.offsets["fixed"], "bar": bars[0].get()}
        self._deliver(code, memory, gradients, areas)

    def _deliver(
        self,
        code: Code,
        memory: Word,
        indices: Sequence[int],
        areas: dict[str, Word],
        row: Word | None = None,
    ) -> None:
        """Copy out those of some results that lie in the given areas."""
        with code.count(self.lanes.runs) as lane:
            for index in indices:
                if self.ports[index].leaf.area in areas:
                    self._copy(code, memory, index, lane, areas[self.ports[index].leaf.area], row)

    def _copy(
        self, code: Code, memory: Word, index: int, lane: Word, area: Word, row: Word | None = None
    ) -> None:
        """Copy one lane of an argument into its slots, or of a result out of them."""
        port = self.ports[index]
        outside = self._address(code, memory, index, lane)
        outside = outside if row is None else outside + row * (port.leaf.size * port.width)
        within = lane % self.lanes.width
        inside = (
            area + (lane - within) * 8 + within * port.width + port.leaf.first * self.slot_bytes
        )

        def copy_entry(k: Word | int) -> None:
            places = [outside + code.word(k) * port.width, inside + code.word(k) * self.slot_bytes]
            source, target = places if index < len(self.arguments) else places[::-1]
            code.store(target, code.load(source, port.width), port.width)

        _for_each(code, port.leaf.size, copy_entry)

    def _block(
        self,
        code: Code,
        name: str,
        memory: Word,
        before: Word,
        after: Word | None = None,
        bars: Sequence[Variable] = (),
    ) -> None:
        unused = code.word(0)
        rows = [before + _ROW_HEADER, unused if after is None else after + _ROW_HEADER]
        shared = [memory + self.offsets[area] for area in ("fixed", "event")]
        code.call_block(name, [*shared, *rows, *([bar.get() for bar in bars] or [unused] * 2)])

    def _address_cell(self, memory: Word, index: int, lane: Word | int) -> Word:
        return memory + (self.offsets["addresses"] + self.slot_bytes * index) + lane * 8

    def _address(self, code: Code, memory: Word, index: int, lane: Word | int) -> Word:
        return code.load(self._address_cell(memory, index, lane))

    def _flags(self, memory: Word, slot: int) -> list[Word]:
        """The address of a flag's bytes in each vector."""
        first = self.offsets["fixed"] + slot * self.slot_bytes
        return [memory + (first + k * self.lanes.vector_bytes) for k in range(self.lanes.vectors)]

    def _accepted(self, memory: Word, row: Word) -> list[tuple[Word, Word]]:
        """For each vector, where it flags the lanes that took a move, and where a row does."""
        flags = enumerate(self._flags(memory, ACCEPTED))
        return [(address, row + (_MASK + k * self.lanes.width)) for k, address in flags]

    def _some_lane(self, code: Code, memory: Word, slot: int, value: bool) -> ir.Value:
        none = bytes([not value]) * self.lanes.width
        tests = [code.bytes_differ(address, none) for address in self._flags(memory, slot)]
        return functools.reduce(code.builder.or_, tests)


def _for_each(code: Code, count: int, body: Callable[[Word | int], None]) -> None:
    if count <= 4:
        for k in range(count):
            body(k)
    else:
        with code.count(count) as k:
            body(k)


def _aligned(size: int) -> int:
    return -(-size // 64) * 64
