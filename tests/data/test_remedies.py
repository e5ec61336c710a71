"""Doing what a message says cures the failure. `files/test_exports.py` has more such cases."""

import datetime as dt
import io

import jax
import numpy as np
import pytest
from support.tables import advised, assert_holds, model_of, read, workbook

import bucy

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
A, FED = model_of("a"), model_of("a", inputs=("u",))
DAYS = {"time_unit": "day"}
SKIP = r"(skip_rows=\[\d+\])"

# Each has the content, the model, the options, the advice, and then the right t.
OPTIONS = {
    "no time": ("Acquired,a\n3,1", A, {}, '(time=".*")', [3]),
    "no header": ("3,1\n4,2", A, {}, "as in (time=1 and .*)[.]", [3, 4]),
    "no input": ("t,a\n3,1", FED, {}, "(inputs={.*})", [3]),
    "no input in a long table": ("t,name,value\n3,a,1", FED, {}, "(inputs={.*})", [3]),
    "no values": ("t,name,n\n3,a,1", A, {}, '(values_from=".*")', [3]),
    "not a number": ("t,a\n3,n.d.\n4,1", A, {}, r"(missing=\[.*\])", [3, 4]),
    "a bad time": ("t,a\n3,1\n4?,1", A, {}, SKIP, [3]),
    "no label": ("run,t,a\n1,3,1\n1,4,1\n,5,1", A, {"split": "run"}, SKIP, [3, 4]),
    "one time twice": ("t,a\n3,1\n4,2\n4,2", A, {"kind": "cumulative"}, SKIP, [3, 4]),
    "totals": ("t,a\n3,1\n4,2", A, {"kind": "increments"}, '(kind="cumulative")', [3, 4]),
    "dates": ("t,a\n2024-01-13,1\n2024-01-14,1", A, {}, '(time_unit="s")', [0, 86400]),
    "numbers named date": ("Date,a\n45000,1", A, {}, '(time="Date")', [45000]),
    "dates as numbers": ("Date,a\n20240131,1\n20240201,1", A, DAYS, '(time_format=".*?")', [0, 1]),
    "no origin": ("t,a\n2024-01-13 10:00,1", model_of("a", t0=0.0), DAYS, '(origin=".*?")', [0]),
    "half converted": (
        workbook(data=[["t", "a"], [dt.date(2024, 1, 12), 1], ["13/01/2024", 1]]),
        A, DAYS, "(day_first=True)", [0, 1],
    ),
    "a wrong encoding": (
        "t,a (°C)\n3,1".encode("cp1252"), A, {"encoding": "utf-8"}, '(encoding=".*")', [3]
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", OPTIONS)
def test_an_option(name):
    content, model, options, advice, t = OPTIONS[name]
    with pytest.raises(bucy.DataError, match=advice) as error:
        read(content, model, **options)
    result = read(content, model, **options | advised(error.value, advice))
    assert (result[0].data if "split" in options else result).t.tolist() == t


# Each has the content, the model, the options, the advice, the edit that follows it, and y.
EDITS = {
    "a delimiter in a cell": ("t,a\n0,1,5", A, {}, "quotation marks", ("1,5", '"1,5"'), [1.5]),
    "a short row": ("t a b\n0 1 2\n1 3", A, {}, "Write NA", ("1 3", "1 3 NA"), [1, 3]),
    "row names": ('"t" "a"\n"1" 0 5', A, {}, "give it one", ('"t"', '"row" "t"'), [5]),
    "an open quote": ('t,a,b\n0,1,"\n1,2,x\n2,3,y', A, {}, "Remove it", ('"', ""), [1, 2, 3]),
    "a unit in a value": ("t,a\n0,5 g", A, {}, "unit belongs", ("a\n0,5 g", "a (g)\n0,5"), [5]),
    "a unit in a time": ("t,a\n5 s,1", A, {}, "Move the unit", ("t,a\n5 s", "t (s),a\n5"), [1]),
    "accounts": ("t,a\n0,(0.5)", A, {}, "write it as -0.5", ("(0.5)", "-0.5"), [-0.5]),
    "a late input": ("t,a,u\n0,1,\n1,2,3", FED, {}, "Fill it in", ("1,\n", "1,3\n"), [1, 2]),
    "n times": ("t,a\n0,1\n1,2", A, {"kind": "increments"}, "blank", ("0,1", "0,"), [2]),
    "a summary": ("x,t,a\nq,0,1\nsum,1,2", A, {}, "change the label", ("sum", "all"), [1, 2]),
    "two blocks": (
        "t,a\n0,1\n\nt,b\n1,5", model_of("a", "b"), {}, "side by side",
        ("t,a\n0,1\n\nt,b\n1,5", "t,a,t,b\n0,1,1,5"), [[1, np.nan], [np.nan, 5]],
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", EDITS)
def test_an_edit(name):
    content, model, options, advice, edit, y = EDITS[name]
    with pytest.raises(bucy.DataError, match=advice):
        read(content, model, **options)
    record = read(content.replace(*edit), model, **options)
    assert_holds(record, record.t, y)


def test_a_column_of_names_that_are_numbers():
    text, options = "t,cmt,dv\n0,2,5\n0,3,6", {"columns": {"a": 3}, "values_from": "dv"}
    with pytest.raises(bucy.DataError, match="Pass names_from"):
        read(text, A, **options)
    assert_holds(read(text, A, names_from="cmt", **options), [0], [6])


def test_text_in_place_of_a_path():
    with pytest.raises(bucy.DataError, match="io.StringIO"):
        bucy.read_table("t,a\n0,1", A)
    assert_holds(bucy.read_table(io.StringIO("t,a\n0,1"), A), [0], [1])


def test_times_too_close_for_float32(float32):
    t = 1.7e9 + np.arange(3)
    with pytest.raises(bucy.DataError, match="Subtract the first time.*jax_enable_x64"):
        bucy.Samples(t, t)
    assert bucy.Samples(t - t[0], t).t.tolist() == [0, 1, 2]
    with jax.enable_x64(True):
        assert bucy.Samples(t, t).t.tolist() == t.tolist()


def test_a_batch_of_records():
    t, y = np.arange(3.0), np.ones((5, 3, 2))
    with pytest.raises(bucy.DataError, match="under jax.vmap"):
        bucy.Samples(t, y)
    assert jax.vmap(lambda rows: bucy.Samples(t, rows))(y).y.shape == y.shape


def test_inputs_that_are_absent_or_late():
    flt = bucy.KalmanFilter(FED)
    with pytest.raises(bucy.DataError, match=r"inputs=bucy.Inputs\(t, u\)"):
        flt(bucy.Samples([0.0], [1.0]))
    with pytest.raises(bucy.DataError, match="a row at or before the start"):
        flt(bucy.Samples([0.0], [1.0], bucy.Inputs([1.0], [2.0])))
    estimate = flt(bucy.Samples([0.0], [1.0], bucy.Inputs([0.0, 1.0], [2.0, 2.0])))
    assert estimate.log_likelihood == pytest.approx(-1.515512, abs=1e-6)
