"""XLA's foreign function interface, as machine code sees it.

The offsets are those of the structs in jaxlib's `xla/ffi/api/c_api.h`, on a 64-bit machine.
"""

import functools
import pathlib
import re
import sys

import jaxlib
from llvmlite import ir

from ..graph.nodes import Unsupported
from .builder import BYTE, Code, Word

_EXTENSION, _API, _CONTEXT, ARGUMENTS, RESULTS = 8, 16, 24, 40, 80
"""In a call frame."""
_LIST_ITEMS, _BUFFER_DATA = 32, 24
_EXTENSION_TYPE, _METADATA, _IS_METADATA = 8, 24, 1
_MAJOR, _MINOR, _TRAITS = 24, 28, 32
"""In the metadata."""
_CREATE_ERROR, _DESTROY_ERROR, _SCHEDULE, _COUNT_THREADS = (48 + 8 * i for i in (0, 2, 11, 12))
"""In the table of XLA's functions."""
_RESOURCE_EXHAUSTED = 8


@functools.cache
def api_version() -> tuple[int, int]:
    header = pathlib.Path(jaxlib.__file__).parent / "include/xla/ffi/api/c_api.h"
    text = header.read_text(errors="replace") if header.exists() else ""
    numbers = re.findall(r"#define XLA_FFI_API_(?:MAJOR|MINOR) (\d+)", text)
    if len(numbers) != 2 or numbers[0] != "0" or sys.maxsize < 2**32 or sys.platform == "win32":
        raise Unsupported("it does not know this version of XLA's foreign function interface")
    return int(numbers[0]), int(numbers[1])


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
