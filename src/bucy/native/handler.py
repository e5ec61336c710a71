"""The entry point that XLA calls, which shares the groups of a batch among XLA's threads.

The offsets are those of the structs in jaxlib's `xla/ffi/api/c_api.h`, on a 64-bit machine.
"""

import functools
import pathlib
import re
import sys

import jaxlib
from llvmlite import ir

from .builder import BYTE, Code, Variable, Word
from .graph import Unsupported
from .runtime import EVENTS, RUNS, Runtime

_EXTENSION, _API, _CONTEXT, _ARGUMENTS, _RESULTS = 8, 16, 24, 40, 80
"""In a call frame."""
_LIST_ITEMS, _BUFFER_DATA = 32, 24
_EXTENSION_TYPE, _METADATA, _IS_METADATA = 8, 24, 1
_MAJOR, _MINOR, _TRAITS = 24, 28, 32
"""In the metadata."""
_CREATE_ERROR, _DESTROY_ERROR, _SCHEDULE, _COUNT_THREADS = (48 + 8 * i for i in (0, 2, 11, 12))
"""In the table of XLA's functions."""
_RESOURCE_EXHAUSTED = 8

_NEXT, _DONE, _OWNERS, _FAILED, _GROUPS, _BUFFERS = range(0, 48, 8)
"""In a job, which its last owner frees: a thread may start only after the call has returned."""
_WORK_PER_THREAD = 300_000
"""Operations that repay waking a thread."""


@functools.cache
def api_version() -> tuple[int, int]:
    header = pathlib.Path(jaxlib.__file__).parent / "include/xla/ffi/api/c_api.h"
    text = header.read_text(errors="replace") if header.exists() else ""
    numbers = re.findall(r"#define XLA_FFI_API_(?:MAJOR|MINOR) (\d+)", text)
    if len(numbers) != 2 or numbers[0] != "0" or sys.maxsize < 2**32 or sys.platform == "win32":
        raise Unsupported("it does not know this version of XLA's foreign function interface")
    return int(numbers[0]), int(numbers[1])


def write_handler(runtime: Runtime) -> None:
    """Add the function `handler` to the runtime's module."""
    work, assist = _write_workers(runtime)
    code = Code(runtime.module, "handler", 1, exported=True)
    (frame,) = code.arguments
    _answer_metadata(code, code.load(frame + _EXTENSION))
    job = code.call("calloc", 1, _BUFFERS + 8 * (1 + len(runtime.ports)))
    with code.when(job.equals(0)):
        code.give(_out_of_memory(code, frame))
    target = job + _BUFFERS
    for offset, count in (
        (_ARGUMENTS, 1 + len(runtime.arguments)),
        (_RESULTS, len(runtime.results)),
    ):
        with code.count(count) as k:
            buffer = code.load(code.load(frame + (offset + _LIST_ITEMS)) + k * 8)
            code.store(target + k * 8, code.load(buffer + _BUFFER_DATA))
        target = target + 8 * count
    entry = lambda place: code.load(code.load(job + _BUFFERS) + 4 * place, 4)
    groups = (entry(RUNS) + (runtime.lanes.runs - 1)) // runtime.lanes.runs
    code.store(job + _GROUPS, groups)
    code.store(job + _OWNERS, 1)
    operations = groups * entry(EVENTS) * runtime.blocks.unrolled.operations
    _recruit(code, frame, job, assist, groups.at_most(operations // _WORK_PER_THREAD))
    code.call(work, job)
    with code.repeat(lambda: code.add_atomically(job + _DONE, 0) < groups):
        code.call("sched_yield")
    failed = code.load(job + _FAILED)
    _disown(code, job)
    with code.when(failed.differs(0)):
        code.give(_out_of_memory(code, frame))
    code.give(0)


def _write_workers(runtime: Runtime) -> tuple[Code, Code]:
    work = code = Code(runtime.module, "work", 1)
    (job,) = code.arguments
    claim = lambda: code.add_atomically(job + _NEXT, 1)
    group, block = Variable(code, claim()), Variable(code, 0)
    with code.repeat(lambda: group.get() < code.load(job + _GROUPS)):
        with code.when(block.get().equals(0)):
            block.set(code.call("malloc", runtime.memory_bytes + 64))
        succeeded = Variable(code, 0)
        with code.when(block.get().differs(0)):
            memory = (block.get() + 63) & -64
            succeeded.set(code.call(runtime.run_group, memory, job + _BUFFERS, group.get()))
        with code.when(succeeded.get().equals(0)):
            code.add_atomically(job + _FAILED, 1)
        code.add_atomically(job + _DONE, 1)
        group.set(claim())
    code.call("free", block.get())
    code.give()

    assist = Code(runtime.module, "assist", 1)
    assist.call(work, *assist.arguments)
    _disown(assist, *assist.arguments)
    assist.give()
    return work, assist


def _disown(code: Code, job: Word) -> None:
    with code.when(code.add_atomically(job + _OWNERS, -1).equals(1)):
        code.call("free", job)


def _recruit(code: Code, frame: Word, job: Word, assist: Code, most: Word) -> None:
    """Wake other threads. If XLA has none to give, this one does all the work."""
    context, threads = code.load(frame + _CONTEXT), code.stack(1)
    with code.when(most > 1):
        code.store(threads, 1)
        _try(code, frame, _COUNT_THREADS, context, threads)
        with code.count(most.at_most(code.load(threads)) - 1):
            code.add_atomically(job + _OWNERS, 1)
            error = _try(code, frame, _SCHEDULE, context, code.address_of(assist.function), job)
            with code.when(error.differs(0)):
                code.add_atomically(job + _OWNERS, -1)


def _ask(code: Code, frame: Word, function: int, *fields: Word | int) -> Word:
    """Call one of XLA's functions, each of which takes a struct that starts with its own size."""
    values = (8 * (2 + len(fields)), 0, *fields)
    struct = code.stack(len(values))
    for k, value in enumerate(values):
        code.store(struct + 8 * k, value)
    return code.call(code.load(code.load(frame + _API) + function), struct)


def _try(code: Code, frame: Word, function: int, *fields: Word) -> Word:
    error = _ask(code, frame, function, *fields)
    with code.when(error.differs(0)):
        _ask(code, frame, _DESTROY_ERROR, error)
    return error


def _answer_metadata(code: Code, extension: Word) -> None:
    with code.when(extension.differs(0)):
        with code.when(code.load(extension + _EXTENSION_TYPE, 4).equals(_IS_METADATA)):
            metadata = code.load(extension + _METADATA)
            for offset, value in zip((_MAJOR, _MINOR, _TRAITS), (*api_version(), 0), strict=True):
                code.store(metadata + offset, value, 4)
            code.give(0)


def _out_of_memory(code: Code, frame: Word) -> Word:
    text = bytearray(b"The compiled kernel ran out of memory.\0")
    kind = ir.ArrayType(BYTE, len(text))
    message = ir.GlobalVariable(code.module, kind, code.module.get_unique_name("message"))
    message.initializer, message.global_constant, message.linkage = kind(text), True, "internal"  # type: ignore
    return _ask(code, frame, _CREATE_ERROR, code.address_of(message), _RESOURCE_EXHAUSTED)
