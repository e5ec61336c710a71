import csv
import os
import stat

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support.tables import assert_holds, model_of

import bucy
from bucy.data.files.writing import atomic_path, check_writable, write_frame

NAMES = ("=1+1", "@x", "-dA", "'=y", 'a;b,"c"', "<b>")


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_permissions_and_links_are_those_of_a_plain_write(tmp_path):
    plain, new, link = tmp_path / "plain", tmp_path / "new", tmp_path / "link"
    plain.touch()
    with atomic_path(new) as draft:
        draft.write_text("first")
    assert new.stat().st_mode == plain.stat().st_mode
    new.chmod(0o600)
    link.symlink_to(new)
    with atomic_path(link) as draft:
        draft.write_text("second")
    assert (new.read_text(), stat.S_IMODE(new.stat().st_mode)) == ("second", 0o600)


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    with atomic_path(pipe) as draft:
        draft.write_text("through")
    assert os.read(reader, 99) == b"through" and pipe.is_fifo()
    os.close(reader)


def test_places_that_cannot_be_written(tmp_path):
    for path, cause in ((tmp_path / "no" / "x.csv", "does not exist"), (tmp_path, "a folder")):
        with pytest.raises(bucy.DataError, match=cause):
            check_writable(path)
    check_writable(tmp_path / "x.csv")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
def test_names_stay_text_and_every_digit_comes_back(tmp_path, suffix):
    y = np.random.default_rng(0).normal(size=(3, len(NAMES)))
    y[1, 2] = np.nan
    path = tmp_path / f"out{suffix}"
    write_frame(pd.DataFrame(y, columns=NAMES).assign(t=[0, 1, 2], run="=cmd"), path)
    (experiment,) = bucy.read_table(path, model_of(*NAMES), split="run")
    assert_holds(experiment.data, [0, 1, 2], y)
    assert experiment.name == "=cmd"
    if suffix == ".xlsx":
        cells = [cell for row in openpyxl.load_workbook(path).active for cell in row]
        assert {cell.data_type for cell in cells} == {"n", "s"}
    else:
        rows = csv.reader(path.read_text().splitlines(), delimiter=",\t"[suffix == ".tsv"])
        header, first, *_ = rows
        assert not any(text.startswith(("=", "+", "-", "@")) for text in [*header, first[-1]])
