"""The reverse pass, which reads the tape backwards.

A long record is run in stretches, which take the two halves of the tape by turns. The first row
of each is kept as a checkpoint. While one half is read, the stretch before it is run again into
the other. An idle thread does that if there is one, and then the second pass costs no time.
"""

from llvmlite import ir

from ..codegen.unrolled import ACCEPTED, MOVES
from .builder import Code, Variable, Word
from .memory import LINK, MASK, MOVE, Layout, Memory
from .threads import FIELDS, Job, Workers
from .transfers import deliver

_WORKSPACE, _TAPE, _SIZE = range(FIELDS, FIELDS + 24, 8)
"""In a job of running a stretch again."""


def write_refill(module: ir.Module, layout: Layout, forward: Code) -> Workers:
    code = Code(module, "refill", 1)
    job = Job(code, *code.arguments)
    with job.parts():
        tape = job.get(_TAPE)
        code.call(forward, job.get(_WORKSPACE), tape, code.load(tape + MOVE) // 2)
    code.give()
    return Workers(code)


class Tape:
    """`row` is where the pass stands, in the half `current`."""

    def __init__(self, memory: Memory, row: Word):
        self.memory, self.code, self.layout = memory, memory.code, memory.layout
        self.row, self.checkpoint = Variable(self.code, row), Variable(self.code, 0)
        self.current, self.other = (
            Variable(self.code, memory.at(half)) for half in ("tape", "other_tape")
        )

    def record(self, forward: Code) -> None:
        code, memory, size = self.code, self.memory, self.layout.checkpoint_bytes
        with code.repeat(lambda: memory.get("reached") < memory.get("events")):
            copy = self._unless_null(code.call("malloc", size))
            code.call("memcpy", copy, self.current.get(), size)
            code.store(copy + LINK, self.checkpoint.get())
            self.checkpoint.set(copy)
            self.current.swap(self.other)
            code.call("memcpy", self.current.get(), self.row.get(), size)
            self.row.set(
                code.call(forward, memory.start, self.current.get(), memory.get("reached"))
            )

    def rewind(self, fetch: Code, refill: Workers) -> None:
        code, memory, layout = self.code, self.memory, self.layout
        bar, new_bar = (Variable(code, memory.at(name)) for name in ("bar", "new_bar"))
        block = lambda name: memory.run(name, self.row.get(), None, [bar.get(), new_bar.get()])
        gradients, current = range(layout.first_gradient, len(layout.ports)), Variable(code, -1)
        event_bytes = layout.blocks.event_size * layout.slot_bytes

        def leave_event() -> None:
            if any(layout.ports[index].rows is not None for index in gradients):
                with code.when(current.get() > -1):
                    deliver(memory, gradients, {"event": memory.at("event")}, current.get())
                code.call("memset", memory.at("event", event_bytes), 0, event_bytes)

        def undo(move: Word) -> None:
            with code.when((move // 2).differs(current.get())):
                leave_event()
                current.set(move // 2)
                code.call(fetch, memory.start, current.get())
            for which, name in enumerate(MOVES):
                with code.when((move & 1).equals(which)):
                    block(f"undo_{name}")
            with code.when(memory.some_lane(ACCEPTED, False)):
                block("restore_bar")
            bar.swap(new_bar)

        block("seed")
        job = Variable(code, 0)
        with code.repeat(lambda: self.row.get() > self.current.get()):
            self.row.set(self.row.get() - layout.row_bytes)
            code.copy_bytes(memory.flag(ACCEPTED), self.row.get() + MASK, layout.lanes)
            with code.when(memory.some_lane(ACCEPTED, True)):
                undo(code.load(self.row.get() + MOVE))
            with code.when(self.row.get().equals(self.current.get())):
                with code.when(self.checkpoint.get().differs(0)):
                    self._turn_back(refill, job)
        leave_event()
        block("epilogue")
        deliver(memory, gradients, {"fixed": memory.at("fixed"), "bar": bar.get()})

    def _turn_back(self, refill: Workers, job: Variable) -> None:
        """Go to the end of the other half, and start to refill this one."""
        code, memory, layout = self.code, self.memory, self.layout
        # At the first turn there is no job, for the other half still holds its stretch.
        with code.when(job.get().differs(0)):
            refill.finish(Job(code, job.get()))
        self._release()
        self.current.swap(self.other)
        self.row.set(self.current.get() + layout.stretch_bytes)
        with code.when(self.checkpoint.get().differs(0)):
            fresh = Job.new(code, _SIZE, 1, self._unless_null)
            code.call("memcpy", self.other.get(), self.checkpoint.get(), layout.checkpoint_bytes)
            code.call("memcpy", memory.at("spare"), memory.start, layout.workspace_bytes)
            fresh.set(_WORKSPACE, memory.at("spare"))
            fresh.set(_TAPE, self.other.get())
            with code.when(memory.get("frame").differs(0)):
                refill.start(fresh, memory.get("frame"), 1)
            job.set(fresh.address)

    def _release(self) -> None:
        latest = self.checkpoint.get()
        self.checkpoint.set(self.code.load(latest + LINK))
        self.code.call("free", latest)

    def _unless_null(self, address: Word) -> Word:
        """If memory has run out, free the checkpoints and return zero."""
        with self.code.when(address.equals(0)):
            with self.code.repeat(lambda: self.checkpoint.get().differs(0)):
                self._release()
            self.code.give(0)
        return address
