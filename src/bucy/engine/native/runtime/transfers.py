"""Copies between the buffers of a call, which hold run after run, and the lanes of the slots."""

from collections.abc import Callable, Container, Iterable, Mapping

from llvmlite import ir

from .builder import Code, Variable, Word
from .memory import ROWS, Layout, Memory

_MOST_UNROLLED = 64
"""Entries that are copied without a loop."""


def write_fetch(module: ir.Module, layout: Layout) -> Code:
    """`fetch(memory, k)` brings the event `k` into its slots, and finds its common work."""
    code = Code(module, "fetch", 2)
    memory, k = Memory(layout, code, code.arguments[0]), code.arguments[1]
    if layout.common_bytes:
        # The first group of a thread meets the events in order, and leaves the table to the rest.
        fits, tabled = k < layout.table_rows, memory.get("table") + k * layout.common_bytes
        memory.set("common", code.choose(fits, tabled, memory.at("untabled")))
        with code.when(k > memory.get("tabled") - 1):
            _gather(memory, k, layout.emitted.common.event_slots, 1)
            for name in layout.emitted.common.names:
                memory.run(name)
            memory.set("tabled", (k + 1).at_most(layout.table_rows))
    _gather(memory, k, layout.emitted.event_slots, layout.lanes)
    code.give()
    return code


def report(memory: Memory, row: Word, k: Word) -> None:
    """Report at the event `k`, for the runs that keep it."""
    code, layout = memory.code, memory.layout
    slots, runs = len(layout.arguments) - 1, layout.lanes
    slot_of = lambda lane: code.load(memory.address(slots, lane) + k * 4, 4)
    tables = [index for index, port in enumerate(layout.ports) if port.rows == ROWS]

    def copy_lane(lane: Word | int, slot: Word) -> None:
        for index in tables:
            copy(memory, index, lane, memory.at("fixed"), slot)

    if slots in layout.shared:
        slot, entries = slot_of(0), max(1, sum(layout.ports[i].leaf.size for i in tables))
        with code.when(slot < memory.get("rows")):
            memory.run("report", row)
            _for_each(code, runs, lambda lane: copy_lane(lane, slot), _MOST_UNROLLED // entries)
        return
    done = Variable(code, 0)
    with code.count(runs) as lane:
        slot = slot_of(lane)
        with code.when(slot < memory.get("rows")):
            with code.when(done.get().equals(0)):
                memory.run("report", row)
                done.set(1)
            copy_lane(lane, slot)


def deliver(
    memory: Memory, ports: Iterable[int], areas: Mapping[str, Word], row: Word | None = None
) -> None:
    """Copy out those of some results that lie in the given areas."""
    with memory.code.count(memory.layout.lanes) as lane:
        for index in ports:
            if (area := memory.layout.ports[index].leaf.area) in areas:
                copy(memory, index, lane, areas[area], row)


def copy(memory: Memory, index: int, lane: Word | int, area: Word, row: Word | None = None) -> None:
    """Copy one lane of an argument into its slots, or of a result out of them."""
    code, layout = memory.code, memory.layout
    port, outside = layout.ports[index], memory.address(index, lane)
    outside = outside if row is None else outside + row * (port.leaf.size * port.width)
    inside = area + lane * port.width

    def copy_entry(k: Word | int) -> None:
        places = [outside + k * port.width, inside + (k + port.leaf.first) * layout.slot_bytes]
        source, target = places if index < len(layout.arguments) else places[::-1]
        code.store(target, code.load(source, port.width), port.width)

    _for_each(code, port.leaf.size, copy_entry, 4)


def _gather(memory: Memory, k: Word, slots: Container[int], lanes: int) -> None:
    layout = memory.layout
    for index, port in enumerate(layout.arguments):
        used = [slot for slot in port.leaf.slots if slot in slots and port.leaf.area == "event"]
        if not used:
            continue
        offset = k * (port.leaf.size * port.width)
        rows = [memory.address(index, lane) + offset for lane in range(lanes)]
        if lanes == 1 and len(used) > _MOST_UNROLLED:
            copy(memory, index, 0, memory.at("event"), k)
            continue
        for slot in used:
            entries = [row + (slot - port.leaf.first) * port.width for row in rows]
            target = memory.at("event", slot * layout.slot_bytes)
            memory.code.store_lanes(target, entries, port.width)


def _for_each(code: Code, count: int, body: Callable[[Word | int], None], unrolled: int) -> None:
    if count <= unrolled:
        for k in range(count):
            body(k)
    else:
        with code.count(count) as k:
            body(k)
