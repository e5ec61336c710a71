"""Output files, written whole or not at all."""

import contextlib
import csv
import errno
import io
import math
import os
import pathlib
import secrets
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from ...errors import BucyError, DataError

if TYPE_CHECKING:
    import pandas as pd

FilePath = str | os.PathLike[str]

_FORMULA_STARTS = ("=", "+", "-", "@")
_SHEET_ROWS, _SHEET_COLUMNS = 2**20, 2**14


@contextlib.contextmanager
def atomic_path(path: FilePath) -> Iterator[pathlib.Path]:
    """Yield a temporary path with the same suffix, and move it to `path` if the block succeeds."""
    with _explained(path):
        given = pathlib.Path(path).expanduser()
        if given.exists() and not (given.is_file() or given.is_dir()):
            # A pipe or a device must be written to, not replaced.
            with tempfile.TemporaryDirectory() as folder:
                draft = pathlib.Path(folder, f"draft{given.suffix}")
                yield draft
                given.write_bytes(draft.read_bytes())
            return
        draft, target = _new_draft(given)
        try:
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)


def check_writable(path: FilePath) -> None:
    """Raise now what `atomic_path` would raise later, so that no long work is lost."""
    with _explained(path):
        given = pathlib.Path(path).expanduser()
        if not given.exists() or given.is_file() or given.is_dir():
            _new_draft(given)[0].unlink()


def write_frame(frame: "pd.DataFrame", path: FilePath) -> None:
    """Write a table's columns, and not its index, as CSV, or as TSV or xlsx by the suffix."""
    with atomic_path(path) as draft:
        suffix = draft.suffix.lower()
        if suffix == ".xlsx":
            _write_workbook(frame, draft)
        else:
            text = frame_as_text(frame, "\t" if suffix == ".tsv" else ",")
            draft.write_text(text, encoding="utf-8", newline="")


def frame_as_text(frame: "pd.DataFrame", delimiter: str = ",") -> str:
    """A table as CSV. Numbers keep every digit, and no text can be taken for a formula."""
    text = io.StringIO()
    rows = ([_field(cell) for cell in row] for row in _rows(frame))
    # Quoting the names keeps one that holds another dialect's delimiter in one piece.
    names = next(rows)
    plain = all(name.replace("_", "").isalnum() for name in names)
    quoting = csv.QUOTE_MINIMAL if plain else csv.QUOTE_ALL
    csv.writer(text, delimiter=delimiter, lineterminator="\n", quoting=quoting).writerow(names)
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue()


def guard_text(text: str) -> str:
    """Lead with an apostrophe where a spreadsheet would run the text as a formula."""
    return f"'{text}" if text.lstrip("'").lstrip().startswith(_FORMULA_STARTS) else text


def unguard_text(text: str) -> str:
    """The inverse of `guard_text`."""
    return text[1:] if text.startswith("'") and guard_text(text[1:]) == text else text


def _rows(frame: "pd.DataFrame") -> Iterator[Sequence[object]]:
    yield [str(name) for name in frame.columns]
    yield from frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)


def _field(cell: object) -> str:
    if isinstance(cell, str):
        return guard_text(cell)
    return "" if cell is None else str(cell)


def _write_workbook(frame: "pd.DataFrame", path: pathlib.Path) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(frame) >= _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        raise DataError(f"A table of shape {frame.shape} does not fit on a sheet. Write it as CSV.")
    workbook = openpyxl.Workbook(write_only=True)
    sheet = workbook.create_sheet()

    def typed(value: object) -> object:
        if not isinstance(value, str | float):
            return value
        # Left to itself, openpyxl makes a formula of "=..." and drops a float's last digit.
        number = isinstance(value, float) and math.isfinite(value)
        text = ILLEGAL_CHARACTERS_RE.sub(" ", str(value))
        cell = WriteOnlyCell(sheet, guard_text(text) if text.startswith("'") else text)
        cell.data_type = "n" if number else "s"
        return cell

    for row in _rows(frame):
        sheet.append([typed(value) for value in row])
    workbook.save(path)


def _new_draft(path: pathlib.Path) -> tuple[pathlib.Path, pathlib.Path]:
    """An empty file beside the target, with the permissions of any new file; and the target."""
    target = pathlib.Path(os.path.realpath(path))
    if target.is_dir():
        raise OSError(errno.EISDIR, "it is a folder")
    if not target.parent.is_dir():
        raise OSError(errno.ENOENT, f"the folder {path.parent} does not exist")
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, "it is read-only")
    draft = target.with_name(f".bucy-{secrets.token_hex(6)}{path.suffix}")
    draft.touch(exist_ok=False)
    return draft, target


@contextlib.contextmanager
def _explained(path: object) -> Iterator[None]:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"A file's path must be text or a Path, not {type(path).__name__}.")
    try:
        yield
    except (BucyError, BrokenPipeError):
        raise
    except OSError as cause:
        raise DataError(f"Cannot write {path}: {cause.strerror or cause}.") from cause
