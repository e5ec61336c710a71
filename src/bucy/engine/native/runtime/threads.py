"""Work that XLA's threads may help with. If none comes, the thread that asked does it all."""

import contextlib
from collections.abc import Callable, Iterator

from . import ffi as xla
from .builder import Code, Variable, Word

_NEXT, _DONE, _PARTS, _OWNERS, _FAILED, FIELDS = range(0, 48, 8)
"""In a job. Its own fields follow."""


class Job:
    """Some parts to do. Its last owner frees it: a thread may start after the call has returned."""

    def __init__(self, code: Code, address: Word):
        self.code, self.address = code, address

    @classmethod
    def new(cls, code: Code, size: int, parts: Word | int, check: Callable[[Word], Word]) -> "Job":
        """`check` must leave the function if the address is null."""
        job = cls(code, check(code.call("calloc", 1, size)))
        job.set(_PARTS, parts)
        job.set(_OWNERS, 1)
        return job

    def get(self, field: int) -> Word:
        return self.code.load(self.address + field)

    def set(self, field: int, value: Word | int) -> None:
        self.code.store(self.address + field, value)

    @contextlib.contextmanager
    def parts(self) -> Iterator[Word]:
        """A loop over the parts that this thread can claim."""
        part = Variable(self.code, self.add(_NEXT, 1))
        with self.code.repeat(lambda: part.get() < self.get(_PARTS)):
            yield part.get()
            self.add(_DONE, 1)
            part.set(self.add(_NEXT, 1))

    def fail(self) -> None:
        self.add(_FAILED, 1)

    def add(self, field: int, amount: int) -> Word:
        return self.code.add_atomically(self.address + field, amount)

    def disown(self) -> None:
        with self.code.when(self.add(_OWNERS, -1).equals(1)):
            self.code.call("free", self.address)


class Workers:
    """Runs jobs of one kind. `work(job)` does every part that it can claim."""

    def __init__(self, work: Code):
        self.work, self.assist = work, Code(work.module, f"{work.function.name}.assist", 1)
        self.assist.call(work, *self.assist.arguments)
        Job(self.assist, *self.assist.arguments).disown()
        self.assist.give()

    def start(self, job: Job, frame: Word, threads: Word | int) -> None:
        code = job.code
        with code.count(threads):
            job.add(_OWNERS, 1)
            with code.when(xla.schedule(code, frame, self.assist, job.address).differs(0)):
                job.add(_OWNERS, -1)

    def finish(self, job: Job) -> Word:
        """Do what is left, wait for the rest, and give up the job. Returns the failed parts."""
        code = job.code
        code.call(self.work, job.address)
        with code.repeat(lambda: job.add(_DONE, 0) < job.get(_PARTS)):
            code.call("sched_yield")
        failed = job.get(_FAILED)
        job.disown()
        return failed
