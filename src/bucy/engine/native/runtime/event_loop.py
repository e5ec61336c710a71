"""The loop around the blocks: it takes one group of runs, a run to a lane, through the events."""

from llvmlite import ir

from ..codegen.unrolled import ACCEPTED, DUE, MOVES, PENDING
from .builder import Code, Variable, Word
from .memory import EVENTS, HEADER, MASK, MOVE, ROW_HEADER, ROWS, RUNS, Layout, Memory
from .tape import Tape, write_refill
from .transfers import copy, deliver, report, write_fetch


def write_run_group(module: ir.Module, layout: Layout) -> Code:
    """`run_group(memory, buffers, group)` returns zero if memory ran out.

    `buffers` lists the addresses of the table, the arguments and the results.
    """
    fetch = write_fetch(module, layout)
    forward = _write_forward(module, layout, fetch)
    code = Code(module, "run_group", 3)
    memory, (buffers, group) = Memory(layout, code, code.arguments[0]), code.arguments[1:]
    _load_arguments(memory, buffers, group)
    memory.run("prologue", memory.at("tape"))
    last = code.call(forward, memory.start, memory.at("tape"), 0)
    final = range(len(layout.arguments), layout.first_gradient)
    if layout.taping:
        tape = Tape(memory, last)
        tape.record(forward)
        deliver(memory, final, {"before": tape.row.get() + ROW_HEADER})
        tape.rewind(fetch, write_refill(module, layout, forward))
    else:
        deliver(memory, final, {"before": last + ROW_HEADER})
    code.give(1)
    return code


def _load_arguments(memory: Memory, buffers: Word, group: Word) -> None:
    code, layout = memory.code, memory.layout
    table = code.load(buffers)
    entry = lambda place: code.load(table + 4 * place, 4)
    memory.set("events", entry(EVENTS))
    memory.set("rows", entry(ROWS))
    areas = {"fixed": memory.at("fixed"), "before": memory.at("tape", ROW_HEADER)}
    with code.count(layout.lanes) as lane:
        # Spare lanes repeat the last run, and write the same results over its own.
        run = (group * layout.lanes + lane).at_most(entry(RUNS) - 1)
        for index, port in enumerate(layout.ports):
            position, stride = run, code.word(port.leaf.size * port.width)
            if index < len(layout.arguments):
                position = run // entry(HEADER + 2 * index) % entry(HEADER + 2 * index + 1)
            stride = stride if port.rows is None else stride * entry(port.rows)
            address = code.load(buffers + 8 * (index + 1)) + position * stride
            code.store(memory.address_cell(index, lane), address)
            if index < len(layout.arguments) and port.rows is None:
                copy(memory, index, lane, areas[port.leaf.area])
            elif index >= layout.first_gradient and port.rows is not None:
                code.call("memset", address, 0, stride)


def _write_forward(module: ir.Module, layout: Layout, fetch: Code) -> Code:
    """`forward(memory, tape, k)` starts at the event `k` from the first row, and returns the last.

    For a gradient each move's row stays on the tape, and the pass stops early if that fills.
    """
    code = Code(module, "forward", 3)
    memory, (tape, first) = Memory(layout, code, code.arguments[0]), code.arguments[1:]
    row = Variable(code, tape)

    def move(which: int, k: Word) -> None:
        before = row.get()
        after = before + layout.row_bytes
        if layout.taping:
            with code.when(before.equals(tape + layout.stretch_bytes)):
                memory.set("reached", k)
                code.give(before)
        else:
            after = code.choose(before.equals(tape), after, tape)
        memory.run(MOVES[which], before, after)
        if layout.taping:
            code.store(before + MOVE, k * 2 + which)
            code.copy_bytes(before + MASK, memory.flag(ACCEPTED), layout.lanes)
        with code.when(memory.some_lane(ACCEPTED, False)):
            memory.run("restore", before, after)
            memory.run("test", after)
        row.set(after)

    with code.count(memory.get("events"), first) as k:
        code.call(fetch, memory.start, k)
        memory.run("test", row.get())
        with code.repeat(lambda: memory.some_lane(PENDING, True)):
            move(0, k)
        with code.when(memory.some_lane(DUE, True)):
            move(1, k)
        memory.run("finish", row.get())
        if layout.reporting:
            report(memory, row.get(), k)
    memory.set("reached", memory.get("events"))
    code.give(row.get())
    return code
