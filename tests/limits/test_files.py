"""Files past the limit are refused before the memory is taken."""

import gzip
import io
import zipfile

import pytest
from support.capped import run_capped
from support.tables import model_of, read, workbook

import bucy
from bucy import limits

SHEET = "xl/worksheets/sheet1.xml"
BOOK = workbook(data=[["t", "flow"], [0, 1]])


def with_sheet(chunks):
    source, file = zipfile.ZipFile(io.BytesIO(BOOK)), io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name in source.namelist():
            with archive.open(name, "w") as member:
                for chunk in chunks if name == SHEET else [source.read(name)]:
                    member.write(chunk)
    return file.getvalue()


@pytest.mark.slow
def test_files_past_the_limit_under_a_cap(tmp_path):
    megabytes = [b" " * 2**20] * (limits.MAX_FILE_BYTES // 2**20 + 1)
    with open(tmp_path / "1.csv", "wb") as sparse:
        sparse.truncate(limits.MAX_FILE_BYTES + 1)
    (tmp_path / "2.csv.gz").write_bytes(gzip.compress(megabytes[0]) * len(megabytes))
    (tmp_path / "3.xlsx").write_bytes(bomb := with_sheet(megabytes))
    size = (len(megabytes) * 2**20).to_bytes(4, "little")
    (tmp_path / "4.xlsx").write_bytes(bomb.replace(size, (1000).to_bytes(4, "little")))
    (tmp_path / "5.csv").write_bytes(b"," * 2**26)
    sheet = zipfile.ZipFile(io.BytesIO(BOOK)).read(SHEET)
    (tmp_path / "6.xlsx").write_bytes(with_sheet([sheet.replace(b'r="2"', b'r="2000000000"')]))
    output = run_capped(f"""
import pathlib
for path in sorted(pathlib.Path({str(tmp_path)!r}).iterdir()):
    try:
        bucy.read_table(path, bucy.catalog.nile())
    except bucy.BucyError as error:
        print(type(error).__name__)
""")
    limit, damage = "LimitError", "DataError"
    assert output.split() == [limit, limit, limit, damage, limit, damage]


@pytest.mark.slow
def test_a_long_file_under_a_cap(tmp_path):
    path = tmp_path / "long.csv"
    path.write_text("t,flow\n" + "".join(f"{k},{k % 997}.5\n" for k in range(500_000)))
    code = f"print(bucy.read_table({str(path)!r}, bucy.catalog.nile()).y.shape)"
    assert run_capped(code).strip() == "(500000, 1)"


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_limit_is_on_the_unpacked_size(monkeypatch, pack):
    content = b"t,a\n" + b"0,1\n" * 99
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", len(content))
    assert read(pack(content), model_of("a")).t.size == 99
    with pytest.raises(bucy.LimitError, match="limit of 400 bytes"):
        read(pack(content + b"\n"), model_of("a"))
