"""The entry point that XLA calls, which shares the groups of a batch among XLA's threads."""

from llvmlite import ir

from . import ffi as xla
from .builder import Code, Variable, Word
from .event_loop import write_run_group
from .memory import EVENTS, RUNS, Layout, Memory
from .threads import FIELDS, Job, Workers

_FRAME, _BUFFERS = FIELDS, FIELDS + 8
"""In a job, whose parts are the groups. The frame is zero unless some thread gets no group."""
_WORK_PER_THREAD = 300_000
"""Operations that repay waking a thread."""


def write_handler(module: ir.Module, layout: Layout) -> None:
    """Add the function `handler` to the module, and all that it calls but the blocks."""
    workers = Workers(_write_work(module, layout))
    code = Code(module, "handler", 1, exported=True)
    (frame,) = code.arguments
    xla.answer_metadata(code, frame)

    def unless_null(address: Word) -> Word:
        with code.when(address.equals(0)):
            code.give(xla.out_of_memory(code, frame))
        return address

    table = xla.buffer_data(code, frame, xla.ARGUMENTS, code.word(0))
    runs, events = (code.load(table + 4 * place, 4) for place in (RUNS, EVENTS))
    groups = (runs + (layout.lanes - 1)) // layout.lanes
    job = Job.new(code, _BUFFERS + 8 * (1 + len(layout.ports)), groups, unless_null)
    target = job.address + _BUFFERS
    sides = {xla.ARGUMENTS: 1 + len(layout.arguments), xla.RESULTS: len(layout.results)}
    for side, count in sides.items():
        with code.count(count) as k:
            code.store(target + k * 8, xla.buffer_data(code, frame, side, k))
        target = target + 8 * count
    threads = xla.thread_count(code, frame)
    job.set(_FRAME, code.choose(groups < threads, frame, 0))
    worthwhile = groups * events * layout.blocks.unrolled.operations // _WORK_PER_THREAD
    workers.start(job, frame, groups.at_most(worthwhile).at_most(threads) - 1)
    with code.when(workers.finish(job).differs(0)):
        code.give(xla.out_of_memory(code, frame))
    code.give(0)


def _write_work(module: ir.Module, layout: Layout) -> Code:
    run_group = write_run_group(module, layout)
    code = Code(module, "work", 1)
    job, block = Job(code, *code.arguments), Variable(code, 0)
    aligned = lambda: Memory(layout, code, (block.get() + 63) & -64)
    with job.parts() as group:
        with code.when(block.get().equals(0)):
            block.set(code.call("malloc", layout.memory_bytes + 64))
            with code.when(block.get().differs(0)):
                memory = aligned()
                memory.set("table", memory.at("own_table"))
                memory.set("frame", job.get(_FRAME))
                memory.set("tabled", 0)
                memory.set("common", 0)
        succeeded = Variable(code, 0)
        with code.when(block.get().differs(0)):
            succeeded.set(code.call(run_group, aligned().start, job.address + _BUFFERS, group))
        with code.when(succeeded.get().equals(0)):
            job.fail()
    code.call("free", block.get())
    code.give()
    return code
