"""Opening a file or a DataFrame, within the limit on size."""

import contextlib
import gzip
import io
import itertools
import os
import pathlib
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, TYPE_CHECKING, Any, TypeAlias

from .... import limits
from ....errors import DataError, LimitError, OptionError
from .cells import Grid, Row
from .text import text_grid
from .workbook import XLS_MARK, ZIP_MARK, sheet_grids

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

_Frame: TypeAlias = "Mapping[str, object] | pd.DataFrame | pd.Series | pl.DataFrame | pl.LazyFrame"
TableSource: TypeAlias = "str | os.PathLike[str] | IO[str] | IO[bytes] | _Frame"

_CHUNK = 2**20
_OTHER_FORMATS = {
    b"%PDF": "a PDF file",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy file",
    b"{\\rtf": "rich text",
}


@contextlib.contextmanager
def open_grids(
    source: TableSource,
    names: Sequence[str],
    delimiter: str | None,
    encoding: str | None,
    sheet: str | int | None,
) -> Iterator[list[Grid]]:
    """A grid for each sheet of a workbook, or the one grid of any other source."""
    if not (isinstance(source, str | os.PathLike) or hasattr(source, "read")):
        yield [_frame_grid(source)]
        return
    name, content = _load(source)
    if content.startswith((ZIP_MARK, XLS_MARK)):
        with sheet_grids(name, content, sheet) as grids:
            yield grids
        return
    for magic, kind in _OTHER_FORMATS.items():
        if content.startswith(magic):
            raise DataError(f"{name} is {kind}. Save it as CSV or xlsx, or pass a DataFrame.")
    if sheet is not None:
        raise OptionError(f"{name} is not a workbook, so it has no sheet {sheet!r}.")
    yield [text_grid(name, content, names, delimiter, encoding)]


def _load(source: Any) -> tuple[str, bytes]:
    is_path = isinstance(source, str | os.PathLike)
    name = os.fspath(source) if is_path else str(getattr(source, "name", "The table"))
    if is_path and "\n" in str(name):
        raise DataError("The path has a line break. To read a table from text, use io.StringIO.")
    try:
        if is_path:
            path = pathlib.Path(source).expanduser()
            _check_size(name, path.stat().st_size)
            with path.open("rb") as file:
                content = b"".join(_chunks(name, file))
        else:
            content = b"".join(_chunks(name, source))
        if content.startswith(b"\x1f\x8b"):
            # Measure first, keeping nothing: a small file can unpack to a huge one.
            for _ in _chunks(f"{name}, unpacked,", gzip.GzipFile(fileobj=io.BytesIO(content))):
                pass
            content = gzip.decompress(content)
    except LimitError:
        raise
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error) as cause:
        raise DataError(f"Cannot read {name}: {getattr(cause, 'strerror', '') or cause}.") from None
    return name, content


def _chunks(name: str, file: IO[str] | IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    size = 0
    while chunk := file.read(_CHUNK):
        size += len(chunk)
        _check_size(name, size)
        yield chunk.encode() if isinstance(chunk, str) else chunk


def _check_size(name: str, size: int) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise LimitError(
            f"{name} is larger than the limit of {limits.MAX_FILE_BYTES:,} bytes. "
            "Split it, or load it yourself and pass arrays to bucy.Samples."
        )


def _frame_grid(frame: Any) -> Grid:
    if hasattr(frame, "collect_schema") and hasattr(frame, "collect"):  # A polars LazyFrame.
        frame = frame.collect()
    if hasattr(frame, "iter_rows"):
        header, body = list(frame.columns), frame.iter_rows
    else:
        frame = _plain_pandas(frame)
        header, body = list(frame.columns), lambda: frame.itertuples(index=False, name=None)

    def rows() -> Iterator[Row]:
        return itertools.chain([(-1, header)], enumerate(body()))

    return Grid("The DataFrame", rows)


def _plain_pandas(frame: object) -> "pd.DataFrame":
    """The frame with any meaningful index as a column, and None for each kind of gap."""
    import pandas as pd

    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    elif isinstance(frame, Mapping):
        try:
            frame = pd.DataFrame(dict(frame))
        except (TypeError, ValueError) as cause:
            raise DataError(f"The columns do not make a table: {cause}.") from None
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"read_table takes a path, an open file or a DataFrame, not {type(frame).__name__}. "
            "For arrays, use bucy.Samples(t, y)."
        )
    if isinstance(frame.columns, pd.MultiIndex):
        titles = [f"{first} ({', '.join(map(str, rest))})" for first, *rest in frame.columns]
        frame = frame.set_axis(titles, axis=1)
    if frame.index.names == [None] and frame.index.dtype.kind in "Mm":
        frame = frame.rename_axis("datetime")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
    return frame.astype(object).where(frame.notna(), None)
