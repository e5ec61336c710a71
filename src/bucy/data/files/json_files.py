"""Versioned JSON files. Reading one runs no code."""

import json
import pathlib
from typing import Any

from ...errors import BucyError, DataError, LimitError
from ...limits import MAX_FILE_BYTES
from .writing import FilePath, atomic_path


def write_stored(path: FilePath, kind: str, version: int, content: dict[str, Any]) -> None:
    text = json.dumps({"format": kind, "format_version": version} | content, allow_nan=False)
    with atomic_path(path) as draft:
        draft.write_text(text + "\n", "utf-8")


def read_stored(path: FilePath, kind: str, version: int, what: str) -> dict[str, Any]:
    """The content of a file of this kind, in a version up to `version`. `what` names the kind."""
    try:
        file = pathlib.Path(path).expanduser()
        if file.stat().st_size > MAX_FILE_BYTES:
            raise LimitError(f"{path} is over the limit of {MAX_FILE_BYTES:,} bytes.")
        stored = json.loads(file.read_bytes())
    except BucyError:
        raise
    except (OSError, TypeError) as cause:
        raise DataError(f"Cannot read {path}: {getattr(cause, 'strerror', cause)}.") from None
    except (ValueError, RecursionError) as cause:
        raise DataError(f"{path} is not {what}: it is not valid JSON ({cause}).") from None
    if not isinstance(stored, dict) or stored.get("format") != kind:
        raise DataError(f'{path} is not {what}: it lacks "format": "{kind}".')
    if stored.get("format_version") not in range(1, version + 1):
        raise DataError(
            f"{path} has format version {stored.get('format_version')!r}, and this bucy reads "
            f"version {version}{' and earlier' * (version > 1)}. Upgrade bucy."
        )
    return stored
