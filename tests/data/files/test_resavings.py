"""The reference data sets, saved again in ordinary ways, give the clean record."""

import pytest
from support.files import columns, data_path
from support.tables import assert_holds, model_of, read, workbook


def joined(rows, delimiter=",", end="\n"):
    return "".join(delimiter.join(row) + end for row in rows)


def typed(rows):
    return [rows[0], *([float(cell) for cell in row] for row in rows[1:])]


def retitled(rows):
    return [[f" {title.upper().replace('_', ' ')} (a.u.)" for title in rows[0]], *rows[1:]]


def with_remarks(rows):
    return [[*reversed(row), "Remark" if row is rows[0] else "ok"] for row in rows]


WAYS = {
    "as it is": joined,
    "Excel UTF-8": lambda rows: joined(rows, end="\r\n").encode("utf-8-sig"),
    "Excel Unicode text": lambda rows: joined(rows, "\t", "\r\n").encode("utf-16"),
    "German Excel": lambda rows: f"Prüfung\n\n{joined(rows, ';')}".replace(".", ",").encode(
        "cp1252"
    ),
    "aligned": lambda rows: joined([[cell.rjust(14) for cell in row] for row in rows], ""),
    "retitled": lambda rows: joined(retitled(rows)),
    "newest first": lambda rows: joined(with_remarks([rows[0], *rows[:0:-1]])),
    "xlsx": lambda rows: workbook(data=typed(rows)),
    "xlsx of text": lambda rows: workbook(data=retitled(rows)),
    "xlsx report": lambda rows: workbook(
        notes=[["Run 1"]], data=[["Results"], [], *([None, *row] for row in typed(rows))]
    ),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", ["nile.csv", "pinene.csv", "terpolymer_run.csv"])
def test_saved_again(name, way):
    rows = [line.split(",") for line in data_path(name).read_text().split()]
    expected = columns(name)
    assert_holds(read(WAYS[way](rows), model_of(*rows[0][1:])), expected[:, 0], expected[:, 1:])
