"""Spreadsheets: xlsx, xls and ods. Only stored values are read: no formula or macro is run."""

import contextlib
import datetime as dt
import functools
import importlib
import io
import re
import types
import warnings
import xml.parsers.expat
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, TYPE_CHECKING, Any

from .... import limits
from ....common.arrays import listing
from ....errors import BucyError, DataError, LimitError, OptionError
from .cells import Cell, Grid, Row, quoted

if TYPE_CHECKING:
    import openpyxl

ZIP_MARK, XLS_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_LAST_ROW = 2**20

_Sheets = tuple[list[str], Callable[[int], Iterator[Row]]]
"""The sheets' titles, and a function from a sheet's index to its rows."""


@contextlib.contextmanager
def sheet_grids(name: str, content: bytes, sheet: str | int | None) -> Iterator[list[Grid]]:
    with warnings.catch_warnings():
        # It warns of styles and extensions that it would drop on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        with _damage_explained(name):
            reader = _xls if content.startswith(XLS_MARK) else _archive_reader(name, content)
            titles, rows = reader(name, content)
        if not titles:
            raise DataError(f"{name} has no sheets.")
        yield [
            Grid(
                f"{name}, sheet {quoted(titles[index])}" if len(titles) > 1 else name,
                functools.partial(rows, index),
                sheet=titles[index],
            )
            for index in _chosen(name, titles, sheet)
        ]


def _xlsx(name: str, content: bytes) -> _Sheets:
    import openpyxl

    @functools.cache
    def load(values: bool) -> openpyxl.Workbook:
        file = io.BytesIO(content)
        return openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False)

    titles = [str(each.title) for each in load(True).worksheets]
    return titles, functools.partial(_xlsx_rows, name, load)


def _xls(name: str, content: bytes) -> _Sheets:
    xlrd = _optional("xlrd", f"{name} is an old or password-protected Excel file")
    try:
        book = xlrd.open_workbook(
            file_contents=content,
            logfile=io.StringIO(),
            on_demand=True,
            ragged_rows=True,
            formatting_info=True,
        )
    except Exception:  # Encryption and damage surface as almost any error.
        raise DataError(
            f"{name} is an old or password-protected Excel file that cannot be opened. Save it as "
            "CSV or xlsx, with no password."
        ) from None

    def value(kind: int, stored: float, style: int) -> Cell:
        if kind == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(stored, "#VALUE!")
        if kind != xlrd.XL_CELL_DATE:
            return stored
        moment = xlrd.xldate_as_datetime(stored, book.datemode)
        form = book.format_map[book.xf_list[style].format_key].format_str
        # A time of less than a year is an elapsed time, and not a date in 1900.
        if re.search(r"\[[hms]+\]", form, re.IGNORECASE) or 1 <= stored < 366:
            return dt.timedelta(milliseconds=round(stored * 86_400_000))
        return moment.time() if stored < 1 else moment

    def rows(index: int) -> Iterator[Row]:
        with _damage_explained(name):
            sheet = book.sheet_by_index(index)
            for row in range(sheet.nrows):
                yield row + 1, [value(c.ctype, c.value, c.xf_index) for c in sheet.row(row)]

    return book.sheet_names(), rows


def _ods(name: str, content: bytes) -> _Sheets:
    calamine = _optional("python_calamine", f"{name} is an OpenDocument file")
    with zipfile.ZipFile(io.BytesIO(content)) as archive, archive.open("content.xml") as part:
        _check_span(name, _ods_span(part))
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))

    def rows(index: int) -> Iterator[Row]:
        with _damage_explained(name):
            yield from enumerate(book.get_sheet_by_index(index).to_python(skip_empty_area=False), 1)

    return book.sheet_names, rows


def _ods_span(part: IO[bytes]) -> int:
    """The cells that the sheets span. A few bytes can repeat a cell a million times."""
    total = row = column = height = width = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal total, row, column, height, width
        if tag == "table:table":
            total, row, height, width = total + height * width, 0, 0, 0
        elif tag == "table:table-row":
            row, column = row + abs(int(attributes.get("table:number-rows-repeated", 1))), 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            column += abs(int(attributes.get("table:number-columns-repeated", 1)))
            if any(key.startswith("office:") or key == "table:formula" for key in attributes):
                height, width = row, max(width, column)

    parser = xml.parsers.expat.ParserCreate()
    parser.StartElementHandler = start
    parser.ParseFile(part)
    return total + height * width


def _optional(module: str, subject: str) -> types.ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f'{subject}. To read it, run pip install "bucy[spreadsheets]", or save it as CSV or '
            "xlsx."
        ) from None


def _check_span(name: str, cells: int) -> None:
    if cells > limits.MAX_FILE_BYTES // 16:
        raise LimitError(
            f"{name} spans more than the limit of {limits.MAX_FILE_BYTES // 16:,} cells."
        )


def _archive_reader(name: str, content: bytes) -> Callable[[str, bytes], _Sheets]:
    """The reader for this kind of archive, once its size is known to be within the limit."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        if sum(member.file_size for member in members) > limits.MAX_FILE_BYTES:
            raise LimitError(
                f"{name}, unpacked, is larger than the limit of {limits.MAX_FILE_BYTES:,} bytes."
            )
        names = archive.namelist()
        is_ods = "mimetype" in names and "content.xml" in names
        if not is_ods and ("[Content_Types].xml" not in names or "xl/workbook.bin" in names):
            raise DataError(f"{name} is an archive, but not an xlsx file. Save it as CSV or xlsx.")
        if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
            raise ValueError("its compression is not a workbook's")
        # This unpacks in small pieces, so it safely finds a member that understates its size.
        if damaged := archive.testzip():
            raise ValueError(f"{damaged} fails its checksum")
    return _ods if is_ods else _xlsx


def _chosen(name: str, titles: list[str], sheet: str | int | None) -> list[int]:
    if sheet is None:
        return list(range(len(titles)))
    for keys in ([title.casefold() for title in titles], map(str, range(1, len(titles) + 1))):
        for index, key in enumerate(keys):
            if key == str(sheet).casefold():
                return [index]
    raise OptionError(f"{name} has no sheet {sheet!r}. It has: {listing(map(quoted, titles))}.")


def _xlsx_rows(name: str, load: Callable[[bool], "openpyxl.Workbook"], index: int) -> Iterator[Row]:
    from openpyxl.cell.read_only import EMPTY_CELL

    def numbered(values: bool) -> Iterator[tuple[int, Any]]:
        sheet = load(values).worksheets[index]
        # Some programs state a wrong size.
        sheet.reset_dimensions()  # type: ignore[attr-defined]
        yield from enumerate(sheet.iter_rows(), 1)

    formulas, count = numbered(False), 0
    with _damage_explained(name):
        for number, cells in numbered(True):
            count += len(cells)
            if number > _LAST_ROW:
                raise ValueError("it has more rows than a sheet can")
            _check_span(name, count)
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
