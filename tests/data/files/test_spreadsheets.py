"""The xls and ods formats, which need optional packages."""

import io
import sys
import zipfile

import numpy as np
import pytest
from support.files import ROOT
from support.tables import assert_holds, model_of, read

import bucy

MODEL = model_of("a", "b")
XLS = (ROOT / "tests/data/tables/old_excel.xls").read_bytes()
_SPACES = " ".join(
    f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
    for name in ("office", "table", "text")
)


def cell(kind, value, repeated=1):
    start = f'<table:table-cell table:number-columns-repeated="{repeated}"'
    if kind is None:
        return f"{start}/>"
    stored = {"float": "value", "string": "string-value"}.get(kind, f"{kind}-value")
    return (
        f'{start} office:value-type="{kind}" office:{stored}="{value}">'
        f"<text:p>{value}</text:p></table:table-cell>"
    )


def row(*cells, repeated=1):
    start = f'<table:table-row table:number-rows-repeated="{repeated}">'
    return f"{start}{''.join(cells)}</table:table-row>"


def ods(*rows):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {_SPACES}><office:body><office:spreadsheet>"
            f'<table:table table:name="data">{"".join(rows)}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return file.getvalue()


HEADER = row(*(cell("string", title) for title in ("time", "a", "b")))


@pytest.mark.parametrize("time", ["Date", "Elapsed"])
def test_xls(time):
    pytest.importorskip("xlrd")
    options = {"time": time, "time_unit": "h"}
    with pytest.raises(bucy.DataError, match='sheet "data", row 5, column "b": "#DIV/0!"'):
        read(XLS, MODEL, **options)
    record = read(XLS, MODEL, missing=["#DIV/0!"], **options)
    assert_holds(record, [0, 25.5], [[1.25, 2], [np.nan, np.nan]])


@pytest.mark.parametrize(
    ("kind", "times"),
    [
        ("date", ["2024-01-02T09:00:00", "2024-01-03T10:30:00"]),
        ("date", ["2024-01-02", "2024-01-03T01:30:00"]),
        ("time", ["PT00H00M00S", "PT25H30M00S"]),
    ],
)
def test_ods(kind, times):
    pytest.importorskip("python_calamine")
    content = ods(
        row(cell(None, None), repeated=2),
        HEADER,
        row(cell(kind, times[0]), cell("float", 1.25, repeated=2), cell(None, None, 16000)),
        row(cell(kind, times[1]), cell(None, None), cell("float", 3)),
        row(cell(None, None, 16000), repeated=1_000_000),
    )
    assert_holds(read(content, MODEL, time_unit="h"), [0, 25.5], [[1.25, 1.25], [np.nan, 3]])


def test_an_ods_row_has_the_number_that_its_program_shows():
    pytest.importorskip("python_calamine")
    values = row(cell("float", 0), cell("string", "n.d."), cell("float", 1))
    with pytest.raises(bucy.DataError, match='row 4, column "a"'):
        read(ods(row(cell(None, None), repeated=2), HEADER, values), MODEL)


def test_a_small_ods_file_that_spans_too_many_cells():
    pytest.importorskip("python_calamine")
    with pytest.raises(bucy.LimitError, match="spans more"):
        read(ods(HEADER, row(cell("float", 1, 1000), repeated=1_000_000)), MODEL)


@pytest.mark.parametrize(
    ("module", "content"), [("xlrd", XLS), ("python_calamine", ods(HEADER))], ids=["xls", "ods"]
)
def test_a_missing_package_is_named(monkeypatch, module, content):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(bucy.DataError, match=r"bucy\[spreadsheets\]"):
        read(content, MODEL)


@pytest.mark.parametrize("content", [XLS[:2000], ods("<table:table-row")], ids=["xls", "ods"])
def test_damage(content):
    with pytest.raises(bucy.DataError):
        read(content, MODEL)
