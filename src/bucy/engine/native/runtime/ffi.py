"""XLA's foreign function interface, as machine code sees it.

The offsets are those of the structs in jaxlib's `xla/ffi/api/c_api.h`, on a 64-bit machine.
"""

import contextlib
import functools
import pathlib
import sys

import jaxlib
from llvmlite import ir

from ..graph.nodes import Unsupported
from .builder import BYTE, Code, Word
from .ffi_header import Header

_EXTENSION, _API, _CONTEXT, ARGUMENTS, RESULTS = 8, 16, 24, 40, 80
"""In a call frame."""
_LIST_ITEMS, _BUFFER_DATA = 32, 24
_EXTENSION_TYPE, _METADATA, _IS_METADATA = 8, 24, 1
_MAJOR, _MINOR, _TRAITS = 24, 28, 32
"""In the metadata."""
_CREATE_ERROR, _DESTROY_ERROR, _SCHEDULE, _COUNT_THREADS = (48 + 8 * i for i in (0, 2, 11, 12))
"""In the table of XLA's functions."""
_RESOURCE_EXHAUSTED = 8
_FIRST_FIELD = 16
"""Of any struct: it follows the struct's size and its extensions."""

_LAYOUT = {
    "CallFrame": {
        "extension_start": _EXTENSION,
        "api": _API,
        "ctx": _CONTEXT,
        "args": ARGUMENTS,
        "rets": RESULTS,
    },
    "Args": {"args": _LIST_ITEMS},
    "Rets": {"rets": _LIST_ITEMS},
    "Buffer": {"data": _BUFFER_DATA},
    "Metadata_Extension": {"metadata": _METADATA},
    "Metadata": {"api_version": 8, "traits": _TRAITS},
    "Api_Version": {"major_version": _MAJOR - 8, "minor_version": _MINOR - 8},
    "Api": {
        "Error_Create": _CREATE_ERROR,
        "Error_Destroy": _DESTROY_ERROR,
        "ThreadPool_Schedule": _SCHEDULE,
        "ThreadPool_NumThreads": _COUNT_THREADS,
    },
    "Error_Create_Args": {"message": _FIRST_FIELD, "errc": _FIRST_FIELD + 8},
    "Error_Destroy_Args": {"error": _FIRST_FIELD},
    "ThreadPool_Schedule_Args": {
        "ctx": _FIRST_FIELD,
        "task": _FIRST_FIELD + 8,
        "data": _FIRST_FIELD + 16,
    },
    "ThreadPool_NumThreads_Args": {"ctx": _FIRST_FIELD, "num_threads": _FIRST_FIELD + 8},
}


@functools.cache
def api_version() -> tuple[int, int]:
    """Raises `Unsupported` unless the installed header has every field where it is expected."""
    if sys.maxsize < 2**32 or sys.platform == "win32":
        raise Unsupported("it needs a 64-bit Linux or macOS")
    path = pathlib.Path(jaxlib.__file__).parent / "include/xla/ffi/api/c_api.h"
    with contextlib.suppress(OSError, KeyError):
        header = Header(path.read_text(errors="replace"))
        found = {s: {name: header.offset(s, name) for name in own} for s, own in _LAYOUT.items()}
        # The name of an extension's struct differs between versions.
        type_offset = header.offset(header.target("CallFrame", "extension_start"), "type")
        numbers = (header.number("API_MAJOR"), header.number("Extension_Metadata"), type_offset)
        if found == _LAYOUT and numbers == (0, _IS_METADATA, _EXTENSION_TYPE):
            return 0, header.number("API_MINOR")
    raise Unsupported("it does not know this version of XLA's foreign function interface")


def answer_metadata(code: Code, frame: Word) -> None:
    """Return at once, if the call only asks for the version."""
    extension = code.load(frame + _EXTENSION)
    with code.when(extension.differs(0)):
        with code.when(code.load(extension + _EXTENSION_TYPE, 4).equals(_IS_METADATA)):
            metadata = code.load(extension + _METADATA)
            for offset, value in zip((_MAJOR, _MINOR, _TRAITS), (*api_version(), 0), strict=True):
                code.store(metadata + offset, value, 4)
            code.give(0)


def buffer_data(code: Code, frame: Word, side: int, k: Word) -> Word:
    """The address of an array among the `ARGUMENTS` or the `RESULTS`."""
    return code.load(code.load(code.load(frame + (side + _LIST_ITEMS)) + k * 8) + _BUFFER_DATA)


def thread_count(code: Code, frame: Word) -> Word:
    """One, if XLA has no pool."""
    count = code.stack(1)
    code.store(count, 1)
    _try(code, frame, _COUNT_THREADS, code.load(frame + _CONTEXT), count)
    return code.load(count)


def schedule(code: Code, frame: Word, function: Code, argument: Word) -> Word:
    """Have one of XLA's threads make a call. The result is not zero if none will."""
    context = code.load(frame + _CONTEXT)
    return _try(code, frame, _SCHEDULE, context, code.address_of(function.function), argument)


def out_of_memory(code: Code, frame: Word) -> Word:
    text = bytearray(b"The compiled kernel ran out of memory.\0")
    kind = ir.ArrayType(BYTE, len(text))
    message = ir.GlobalVariable(code.module, kind, code.module.get_unique_name("message"))
    message.initializer, message.global_constant, message.linkage = kind(text), True, "internal"  # type: ignore
    return _ask(code, frame, _CREATE_ERROR, code.address_of(message), _RESOURCE_EXHAUSTED)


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
