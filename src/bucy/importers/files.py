"""The optional libraries, and the reading of a file that is not trusted."""

import importlib
import os
import re
import stat
from types import ModuleType

from ..data.files.writing import FilePath
from ..errors import BucyError, LimitError, OptionError

_DISTRIBUTIONS = {"libsbml": "python-libsbml", "yaml": "petab", "jsonschema": "petab"}
_REMOTE = re.compile(r"\s*([A-Za-z][\w+.-]+://|\\\\)")


class MissingLibraryError(BucyError, ImportError):
    """A library of an optional extra is not installed."""


def library(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as cause:
        raise MissingLibraryError(
            f"This needs {_DISTRIBUTIONS.get(name, name)}, which is part of bucy's extra "
            '"petab". Install it with: pip install "bucy[petab]"'
        ) from cause


def local_path(path: FilePath, error: type[BucyError]) -> str:
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must be the name of a file, not {type(path).__name__}.")
    name = os.fsdecode(path)
    if _REMOTE.match(name):
        raise error(f"{name} is a URL, and bucy fetches nothing. Save the file, and give its path.")
    return name


def read_bytes(path: FilePath, limit: int, error: type[BucyError]) -> bytes:
    name = local_path(path, error)
    try:
        found = os.stat(os.path.expanduser(name))
        # A pipe or a device may never end.
        if stat.S_ISREG(found.st_mode) and found.st_size <= limit:
            with open(os.path.expanduser(name), "rb") as file:
                return file.read(limit)
    except (OSError, ValueError) as cause:
        raise error(f"Cannot read {name}: {getattr(cause, 'strerror', cause)}.") from None
    if not stat.S_ISREG(found.st_mode):
        raise error(f"Cannot read {name}: it is not an ordinary file.")
    raise LimitError(f"{name} has {found.st_size:,} bytes, and the limit is {limit:,}.")


def read_text(path: FilePath, limit: int, error: type[BucyError]) -> str:
    """The text, in any of the encodings that editors and spreadsheets save."""
    content = read_bytes(path, limit, error)
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Identifiers and numbers are ASCII, so only a free-text name can come out wrong.
        text = content.decode("cp1252", "replace")
    if "\0" in text:
        raise error(f"{os.fsdecode(path)} is not a text file. It may be compressed or damaged.")
    return text
