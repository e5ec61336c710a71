"""Inputs, experiments, increments and DataFrames."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support.tables import assert_holds, model_of, read

import bucy

MODEL, FED = model_of("a", params={"dose": 1.0}), model_of("a", inputs=("u", "v"))


def test_inputs_come_from_the_table():
    text = "t,a,u,v\n0,1,2,TRUE\n1,2,,\n4,3,6,false\n"
    held = read(text, FED).inputs
    assert (held.t.tolist(), held.u.tolist()) == ([0, 4], [[2, 1], [6, 0]])
    joined = read(text, FED, interpolation="linear", inputs={"v": 7}).inputs
    assert (joined.interpolation, joined.u.tolist()) == ("linear", [[2, 7], [3, 7], [6, 7]])


def test_inputs_from_elsewhere():
    constant = read("t,a\n5,1", FED.replace(t0=1.0), inputs={"u": 2, "v": 3}).inputs
    assert (constant.t.tolist(), constant.u.tolist()) == ([1], [[2, 3]])
    assert read("t,a\n5,1", FED, inputs=constant).inputs is constant


def test_inputs_that_are_lacking():
    with pytest.raises(bucy.DataError, match='"u", "v".*inputs='):
        read("t,a\n0,1", FED)
    with pytest.raises(bucy.DataError, match='row 2, column "v".*first time'):
        read("t,a,u,v\n0,1,1,\n1,1,1,1", FED)


@pytest.mark.parametrize(
    "body", ["B,1,2,5\nNA,0,3,7\nB,0,1,5\n", "B,0,1,5\n,1,2,\nNA,0,3,7\n"], ids=["mixed", "merged"]
)
def test_a_column_splits_experiments(body):
    first, second = read("Run,t,a,dose\n" + body, MODEL, split="run", params=["dose"])
    assert [(each.name, each.params["dose"]) for each in (first, second)] == [("B", 5), ("NA", 7)]
    assert_holds(first.data, [0, 1], [1, 2])
    assert_holds(second.data, [0], [3])


def test_each_experiment_s_dates_start_at_zero():
    text = "run,date,a\n1,2024-01-01,1\n2,2024-03-01,1\n2,2024-03-03,1"
    runs = read(text, MODEL, split="run", time_unit="day")
    assert [run.data.t.tolist() for run in runs] == [[0], [0, 2]]


def test_experiments_that_are_unclear():
    with pytest.raises(bucy.DataError, match="row 4.*no experiment"):
        read("run,t,a\n1,0,1\n1,1,1\n,2,1", MODEL, split="run")
    with pytest.raises(bucy.DataError, match='row 3, column "dose".*one value'):
        read("run,t,a,dose\n1,0,1,5\n1,1,1,6", MODEL, split="run", params=["dose"])


@pytest.mark.parametrize(
    ("body", "kind"),
    [
        ("0,\n1,2\n3,4", "increments"),
        ("0,2\n1,4\n3,", "increments"),
        ("0,1\n1,3\n3,7", "cumulative"),
    ],
)
def test_increments(body, kind):
    record = read("t,a\n" + body, MODEL, kind=kind)
    assert isinstance(record, bucy.Increments)
    assert_holds(record, [0, 1, 3], [2, 4])


@pytest.mark.parametrize(("body", "message"), [("0,1\n1,2", r"n \+ 1"), ("0,\n0,1", "distinct")])
def test_increments_that_are_unclear(body, message):
    with pytest.raises(bucy.DataError, match=message):
        read("t,a\n" + body, MODEL, kind="increments")


PLAIN = {"Time": [1.0, 0.0], "A (g)": [None, 0.1], "note": ["x", None]}
DATED = {"date": [dt.datetime(2024, 1, 2), dt.datetime(2024, 1, 1)], "a": [None, 0.1]}


@pytest.mark.parametrize(
    "make",
    [
        dict,
        pd.DataFrame,
        pl.DataFrame,
        pl.LazyFrame,
        lambda columns: pd.DataFrame(columns).convert_dtypes(),
        lambda columns: pd.DataFrame(columns).set_index(next(iter(columns))),
    ],
)
def test_frames(make):
    assert_holds(bucy.read_table(make(PLAIN), MODEL), [0, 1], [0.1, np.nan])
    assert_holds(bucy.read_table(make(DATED), MODEL, time_unit="day"), [0, 1], [0.1, np.nan])


def test_a_series_on_a_zoned_index():
    index = pd.date_range("2024-03-31", periods=2, freq="D", tz="Europe/Paris")
    assert_holds(
        bucy.read_table(pd.Series([1, 2], index, name="a"), MODEL, time_unit="h"), [0, 23], [1, 2]
    )


def test_a_frame_s_rows_count_from_zero():
    with pytest.raises(bucy.DataError, match='row 1, column "a"'):
        bucy.read_table(pd.DataFrame({"t": [0, 1], "a": [1, "<2"]}), MODEL)
    with pytest.raises(bucy.DataError, match="bucy.Samples"):
        bucy.read_table(np.ones((3, 2)), MODEL)


def test_a_parameter_column_makes_one_experiment():
    experiment = read("t,a,dose\n0,1,5\n1,2,", MODEL, params=["dose"])
    assert (experiment.name, experiment.params["dose"]) == (None, 5)
    assert_holds(experiment.data, [0, 1], [1, 2])
