"""Excel workbooks. Only stored values are read: no formula or macro is run."""

import contextlib
import functools
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

from .... import limits
from ....common.arrays import listing
from ....errors import BucyError, DataError, LimitError, OptionError
from .cells import Grid, Row, quoted

_LAST_ROW = 2**20


@contextlib.contextmanager
def sheet_grids(name: str, content: bytes, sheet: str | int | None) -> Iterator[list[Grid]]:
    import openpyxl

    @functools.cache
    def load(values: bool) -> Any:
        file = io.BytesIO(content)
        return openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False)

    with warnings.catch_warnings():
        # It warns of styles and extensions that it would drop on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        with _damage_explained(name):
            _check_archive(name, content)
            titles = [str(each.title) for each in load(True).worksheets]
        if not titles:
            raise DataError(f"{name} has no sheets.")
        yield [
            Grid(
                f"{name}, sheet {quoted(titles[index])}" if len(titles) > 1 else name,
                functools.partial(_rows, name, load, index),
                sheet=titles[index],
            )
            for index in _chosen(name, titles, sheet)
        ]


def _check_archive(name: str, content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        if sum(member.file_size for member in members) > limits.MAX_FILE_BYTES:
            raise LimitError(
                f"{name}, unpacked, is larger than the limit of {limits.MAX_FILE_BYTES:,} bytes."
            )
        names = archive.namelist()
        if "[Content_Types].xml" not in names or "xl/workbook.bin" in names:
            raise DataError(f"{name} is an archive, but not an xlsx file. Save it as CSV or xlsx.")
        if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
            raise ValueError("its compression is not a workbook's")
        # This unpacks in small pieces, so it safely finds a member that understates its size.
        if damaged := archive.testzip():
            raise ValueError(f"{damaged} fails its checksum")


def _chosen(name: str, titles: list[str], sheet: str | int | None) -> list[int]:
    if sheet is None:
        return list(range(len(titles)))
    for keys in ([title.casefold() for title in titles], map(str, range(1, len(titles) + 1))):
        for index, key in enumerate(keys):
            if key == str(sheet).casefold():
                return [index]
    raise OptionError(f"{name} has no sheet {sheet!r}. It has: {listing(map(quoted, titles))}.")


def _rows(name: str, load: Callable[[bool], Any], index: int) -> Iterator[Row]:
    from openpyxl.cell.read_only import EMPTY_CELL

    def numbered(values: bool) -> Iterator[Row]:
        sheet = load(values).worksheets[index]
        sheet.reset_dimensions()  # Some programs state a wrong size.
        yield from enumerate(sheet.iter_rows(), 1)

    formulas, count = numbered(False), 0
    with _damage_explained(name):
        for number, cells in numbered(True):
            count += len(cells)
            if number > _LAST_ROW:
                raise ValueError("it has more rows than a sheet can")
            if count > limits.MAX_FILE_BYTES // 16:
                raise LimitError(
                    f"{name} spans more than the limit of {limits.MAX_FILE_BYTES // 16:,} cells."
                )
            values = [cell.value for cell in cells]
            # A formula that was never calculated looks blank, but is not a missing value.
            blanks = [
                place
                for place, cell in enumerate(cells)
                if cell is not EMPTY_CELL and cell.value is None and cell.data_type == "n"
            ]
            if blanks:
                written = next(row for other, row in formulas if other == number)
                for place in blanks:
                    if written[place].data_type == "f":
                        formula = written[place].value
                        values[place] = formula if isinstance(formula, str) else "=..."
            yield number, values


@contextlib.contextmanager
def _damage_explained(name: str) -> Iterator[None]:
    try:
        yield
    except (BucyError, MemoryError):
        raise
    except Exception as cause:  # Damage surfaces as almost any error, from zipfile or openpyxl.
        raise DataError(f"{name} is a damaged workbook: {quoted(str(cause))}.") from cause
