"""Text files: finding the encoding, and cutting lines into cells."""

import codecs
import csv
import functools
import io
import re
from collections.abc import Iterator, Sequence

from ....errors import DataError, LimitError, OptionError
from .cells import Grid, Row
from .delimiter import WHITESPACE, choose_delimiter, split_line
from .numbers import is_number

_LONGEST_LINE = 2**22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = "cp1252 cp1250 cp1251 cp1253 cp1254 cp932 gbk cp949 cp950 mac_roman cp850".split()


def text_grid(
    name: str, content: bytes, names: Sequence[str], delimiter: str | None, encoding: str | None
) -> Grid:
    """`names` serve only to choose among legacy code pages."""
    encoding = _encoding(content, names, encoding)
    lines = functools.partial(_lines, name, content, encoding)
    if delimiter is None:
        hint = re.fullmatch(r'"?sep=(.)"?[,;\t]*\r?\n?', next(lines(), ""), re.IGNORECASE)
        chosen = hint[1] if hint and hint[1] not in '"\r' else choose_delimiter(lines())
    elif not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
        raise OptionError(f"delimiter must be one character, not {delimiter!r}.")
    else:
        chosen = choose_delimiter(lines(), WHITESPACE) if delimiter == " " else delimiter
    return Grid(name, lambda: _rows(name, lines(), chosen), chosen)


def _encoding(content: bytes, names: Sequence[str], given: str | None) -> str:
    if given is not None:
        try:
            io.TextIOWrapper(io.BytesIO(), given)
        except (LookupError, TypeError):
            raise OptionError(f'{given!r} is not an encoding. One is "cp1252".') from None
        return given
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) / 4:
            return encoding
    if content.startswith(codecs.BOM_UTF8) or _decodes(content, "utf-8"):
        return "utf-8"
    # Digits are the same in every code page. Only names differ, and the model says what they are.
    foreign = [wanted.casefold() for wanted in names if not wanted.isascii()]
    for encoding in _CODE_PAGES:
        start = content[: 2**18].decode(encoding, "replace").casefold()
        if all(wanted in start for wanted in foreign) and _decodes(content, encoding):
            return encoding
    return "latin-1"


def _decodes(content: bytes, encoding: str) -> bool:
    file = io.TextIOWrapper(io.BytesIO(content), encoding)
    try:
        while file.read(2**20):
            pass
    except UnicodeError:
        return False
    return True


def _lines(name: str, content: bytes, encoding: str) -> Iterator[str]:
    file = io.TextIOWrapper(io.BytesIO(content), encoding, newline=None)
    try:
        for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1):
            if "\0" in line:
                raise DataError(f"{name} is damaged, or not text: row {number} has a zero byte.")
            if len(line) == _LONGEST_LINE:
                raise LimitError(
                    f"{name}, row {number} is past the limit of {_LONGEST_LINE:,} characters."
                )
            # Joined files have a byte-order mark within, and DOS programs end with Ctrl-Z.
            yield line.strip("\ufeff\x1a")
    except UnicodeError:
        raise DataError(
            f"{name} is damaged, or is not {encoding} text. "
            'If it has another encoding, name it, as in encoding="cp1252".'
        ) from None


def _rows(name: str, lines: Iterator[str], delimiter: str) -> Iterator[Row]:
    if delimiter in WHITESPACE:
        return enumerate((split_line(line, delimiter) for line in lines), 1)
    return _delimited_rows(name, lines, delimiter)


def _delimited_rows(name: str, lines: Iterator[str], delimiter: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and any(_hides_rows(cell, delimiter) for cell in cells):
                raise DataError(
                    f'{name}, row {number}: a quotation mark (") is not closed, and hides the '
                    "rows after it. Remove it."
                )
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as cause:
        raise DataError(
            f'{name}, row {number}: {cause}. Is a quotation mark (") not closed?'
        ) from None


def _hides_rows(cell: str, delimiter: str) -> bool:
    return any(
        delimiter in line
        and sum(is_number(piece) or ":" in piece for piece in line.split(delimiter)) > 1
        for line in cell.split("\n")[1:]
    )
