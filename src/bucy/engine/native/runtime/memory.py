"""Where everything lies: the buffers of a call, and the memory of a thread.

A thread's memory is a workspace, then the table of common work, then the tape. For a gradient the
tape has two halves, and there is a spare workspace in which another thread can fill one of them.
"""

from collections.abc import Sequence
from typing import NamedTuple

from llvmlite import ir

from ..codegen.blocks import Blocks
from ..codegen.emit import Emitted
from ..codegen.unrolled import Leaf
from .builder import Code, Word

RUNS, EVENTS, ROWS, HEADER = range(4)
"""The first argument is a table of int32: these counts, then two numbers for each other argument.
The run `r` reads that argument at the index `r // first % second`."""

MOVE, LINK, MASK, ROW_HEADER = 0, 8, 16, 64
"""Offsets in a tape row's header: its event and move, the checkpoint before, its accepted lanes."""

_TAPE_BYTES = 24 * 2**20
"""A larger block would be mapped afresh by `malloc` at every call."""
_TABLE_BYTES = 2**21

_WORDS = (
    "reached",  # The event at which the latest pass stopped.
    "events",
    "rows",
    "table",  # The address of the table of common work.
    "tabled",  # How many events are in it.
    "common",  # The address of the current event's common work.
    "frame",  # XLA's call, if it has threads to spare. Otherwise zero.
)


class Port(NamedTuple):
    """A buffer of the call. It has a row for each event or report, or else just one."""

    leaf: Leaf
    rows: int | None = None

    @property
    def width(self) -> int:
        return int(self.leaf.kind[1])


class Layout:
    """`shared` are the positions of the arguments that are the same for all runs."""

    def __init__(
        self, blocks: Blocks, emitted: Emitted, lanes: int, reporting: bool, shared: Sequence[int]
    ):
        self.blocks, self.emitted, self.lanes = blocks, emitted, lanes
        self.reporting, self.shared, self.taping = reporting, shared, bool(blocks.gradients)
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

        slot = self.slot_bytes = emitted.slot_bytes
        self.row_bytes = ROW_HEADER + _aligned(blocks.row_size * slot)
        self.checkpoint_bytes = ROW_HEADER + blocks.unrolled.row_size * slot
        """The part of a row from which a pass can start."""
        moves = max(8, _TAPE_BYTES // (2 * self.row_bytes)) if self.taping else 1
        self.stretch_bytes = moves * self.row_bytes
        """From a tape's first row to its last."""
        self.common_bytes = 8 * emitted.common.size
        self.table_rows = _TABLE_BYTES // self.common_bytes if self.common_bytes else 0
        workspace = dict.fromkeys(_WORDS, 8) | {
            "padding": -8 * len(_WORDS) % 64,
            "addresses": _aligned(len(self.ports) * slot),
            "fixed": _aligned(emitted.fixed_size * slot),
            "event": _aligned(2 * blocks.event_size * slot),
            "bar": _aligned(blocks.unrolled.state_size * slot),
            "new_bar": _aligned(blocks.unrolled.state_size * slot),
            "untabled": _aligned(self.common_bytes),
        }
        self.workspace_bytes, tape_bytes = sum(workspace.values()), (moves + 1) * self.row_bytes
        sizes = workspace | {
            "spare": self.workspace_bytes * self.taping,
            "own_table": _aligned(self.table_rows * self.common_bytes),
            "tape": tape_bytes,
            "other_tape": tape_bytes * self.taping,
        }
        self.offsets, self.memory_bytes = {}, 0
        for name, size in sizes.items():
            self.offsets[name] = self.memory_bytes
            self.memory_bytes += size


class Memory:
    """A thread's memory, or a spare workspace, as one function sees it."""

    def __init__(self, layout: Layout, code: Code, start: Word):
        self.layout, self.code, self.start = layout, code, start

    def at(self, name: str, offset: int = 0) -> Word:
        return self.start + (self.layout.offsets[name] + offset)

    def get(self, name: str) -> Word:
        return self.code.load(self.at(name))

    def set(self, name: str, value: Word | int) -> None:
        self.code.store(self.at(name), value)

    def address_cell(self, port: int, lane: Word | int) -> Word:
        """It holds the address of a lane's own part of a buffer."""
        return self.at("addresses", self.layout.slot_bytes * port) + lane * 8

    def address(self, port: int, lane: Word | int) -> Word:
        return self.code.load(self.address_cell(port, lane))

    def run(
        self,
        block: str,
        before: Word | None = None,
        after: Word | None = None,
        bars: Sequence[Word] = (),
    ) -> None:
        unused = self.code.word(0)
        rows = [unused if row is None else row + ROW_HEADER for row in (before, after)]
        areas = [self.at("fixed"), self.at("event"), *rows, *(bars or [unused] * 2)]
        self.code.call_block(block, [*areas, self.get("common")])

    def flag(self, slot: int) -> Word:
        """The address of a flag, which has a byte for each lane."""
        return self.at("fixed", slot * self.layout.slot_bytes)

    def some_lane(self, flag: int, value: bool) -> ir.Value:
        return self.code.bytes_differ(self.flag(flag), bytes([not value]) * self.layout.lanes)


def _aligned(size: int) -> int:
    return -(-size // 64) * 64
