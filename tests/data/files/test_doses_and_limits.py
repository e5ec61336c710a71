"""Columns of doses and of deviations, censored cells, and NONMEM's dosing items."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
from support.tables import advised, assert_holds, model_of, read

import bucy

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("error")
ORAL = model_of("gut", "blood").replace(sensor=lambda t, x, u, p: x[1:], outputs=["conc"])


def assert_doses(record, t, amounts):
    np.testing.assert_allclose(record.doses.t, t, atol=1e-12)
    np.testing.assert_array_equal(record.doses.amounts, amounts)


def test_dose_columns_in_wide_and_long_tables_and_frames():
    wide = "t;conc;oral (mg);iv\n2;3,5;;0,5\n0;;100;\n1;4;0;"
    frame = pd.read_csv(io.StringIO(wide), sep=";", decimal=",")
    doses = {"gut": "oral", "blood": "iv"}
    for record in (read(wide, ORAL, doses=doses), bucy.read_table(frame, ORAL, doses=doses)):
        assert_holds(record, [0, 1, 2], [NAN, 4, 3.5])
        assert_doses(record, [0, 2], [[100, 0], [0, 0.5]])
    long = "t,name,value,dose\n0,a,1,\n0,b,2,\n1,b,,7\n2,a,3,"
    assert_doses(read(long, model_of("a", "b"), doses={"b": "dose"}), [1], [[0, 7]])


def test_a_dose_column_is_never_a_reading_and_is_not_overlooked():
    unnamed = lambda n: bucy.Model(lambda t, x, u, p: -x, prior=bucy.Gaussian(np.zeros(n), 0))
    text = "t,Dose (mg),conc\n0,100,0\n1,0,5"
    with pytest.raises(bucy.DataError, match='no column is found.*"conc"'):
        read(text, unnamed(2))
    with pytest.warns(UserWarning, match="seems to hold doses") as caught:
        assert_holds(read(text, unnamed(1)), [0, 1], [0, 5])
    assert_doses(
        read(text, unnamed(1), **advised(caught[0].message, "pass (doses={.*})")), [0], [[100]]
    )
    assert read(text, unnamed(1), doses=False).doses is None
    with pytest.raises(bucy.DataError, match="row 3"):
        read("t,dose,conc\n0,,1\n,100,\n1,,5", ORAL, doses={"gut": "dose"})


def test_nonmem_subjects_with_compartments_and_additional_doses():
    text = """ID,TIME,AMT,DV,MDV,EVID,CMT,ADDL,II,RATE
    1,0,100,.,1,1,1,2,12,0
    1,5,.,4.1,0,0,2,.,.,.
    1,30,20,.,1,1,2,0,0,0
    2,0,.,0.1,0,0,2,.,.,."""
    first, second = read(text, ORAL, split="ID")
    assert_holds(first.data, [0, 5, 30], [NAN, 4.1, NAN])
    assert_doses(first.data, [0, 12, 24, 30], [[100, 0], [100, 0], [100, 0], [0, 20]])
    assert second.data.doses is None
    days = read(text.replace("TIME", "TIME (h)"), ORAL, split="ID", time_unit="day")[0]
    np.testing.assert_allclose(days.data.doses.t, [0, 0.5, 1, 1.25])
    with pytest.raises(bucy.DataError, match='several subjects. Pass split="ID"'):
        read(text, ORAL)


def test_a_row_of_totals_is_no_subject():
    with pytest.raises(bucy.DataError, match="summary"):
        read("ID,TIME,AMT,DV\n1,0,9,0\n1,2,0,5\nTotal,2,9,5", model_of("DV"), split="ID")


def test_without_a_compartment_the_first_state_is_named():
    text = "ID,TIME,AMT,DV\n1,0,100,0\n1,1,0,5"
    with pytest.warns(UserWarning, match='added to the first state, "gut"'):
        assert_doses(read(text, ORAL), [0], [[100, 0]])
    assert_doses(read(text, ORAL, doses={"blood": "AMT"}), [0], [[0, 100]])


@pytest.mark.parametrize("double", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_nonmem_sample_above_its_dose_is_the_trough(double):
    text = """ID,TIME,AMT,DV,EVID,ADDL,II
    1,0,0,9,0,0,0
    1,0,1,0,1,1,6
    1,6,0,9,0,0,0
    1,12,0,9,0,0,0
    1,12,10,0,1,0,0
    1,12,0,9,0,0,0"""
    with jax.enable_x64(double):
        model = bucy.Model(lambda t, x, u, p: 0 * x, noise=1.0, prior=bucy.Gaussian(0.0, 0.0))
        record = read(text, model)
        found = bucy.ExtendedFilter(model)(record).mean[~np.isnan(record.y)]
    np.testing.assert_allclose(found, [0, 1, 2, 12])


REFUSED = {
    "RATE makes this an infusion": "RATE\n1,0,100,0,1,50",
    "SS makes this a dose at steady state": "SS\n1,0,100,0,1,1",
    "positive interval in a column II": "ADDL\n1,0,100,0,1,3",
    '"3" is not a state': "CMT\n1,0,100,0,1,3",
    "has an amount, but is not a dose row": "CMT\n1,0,100,5,0,1",
    "EVID 3 and 4 are not supported": "CMT\n1,0,100,0,1,1\n1,9,100,0,4,1",
    'row 2, column "TIME"': "CMT\n1,n/a,100,.,1,1\n1,9,.,2,0,2",
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_nonmem_says_and_is_not_supported_is_refused(message):
    with pytest.raises(bucy.DataError, match=message):
        read(f"ID,TIME,AMT,DV,EVID,{REFUSED[message]}", ORAL)


def test_censored_cells_are_offered_and_read():
    text = "t;a;b\n0;<0,01;2\n1;1;≥ 1.500,5\n2;<LOD;<= 3"
    with pytest.raises(bucy.DataError, match='row 2, column "a".*censored=True'):
        read(text, model_of("a", "b"))
    record = read(text, model_of("a", "b"), censored=True, missing=["<LOD"])
    assert_holds(record, [0, 1, 2], [[0.01, 2], [1, 1500.5], [NAN, 3]])
    assert record.censored.tolist() == [[-1, 0], [0, 1], [0, -1]]


def test_nonmem_flags_of_censoring():
    record = read("TIME,DV,CENS\n0,0.1,1\n1,2,0\n2,9,-1", model_of("DV"), censored=True)
    assert record.censored[:, 0].tolist() == [-1, 0, 1]
    record = read("TIME,DV,BLQ,LLOQ\n0,0,1,0.2\n1,2,0,0.2", model_of("DV"), censored=True)
    assert_holds(record, [0, 1], [0.2, 2])
    with pytest.raises(bucy.DataError, match="put its limit here"):
        read("TIME,DV,BLQ\n0,0,1\n1,2,0", model_of("DV"), censored=True)


def test_deviations_follow_their_values():
    model = model_of("a", "b")
    wide = read("t,a,a sd,b\n1,3,0.3,4\n0,1,0.1,2\n2,,,5", model, sd={"a": "a sd"})
    assert wide.sd.tolist() == [[0.1, 0], [0.3, 0], [0, 0]]
    long = read("t,name,value,e\n0,b,2,0.2\n0,a,<1,\n1,b,4,0.4", model, sd="e", censored=True)
    assert_holds(long, [0, 1], [[1, 2], [NAN, 4]])
    assert (long.sd.tolist(), long.censored.tolist()) == ([[0, 0.2], [0, 0.4]], [[-1, 0], [0, 0]])
    for cell in ("", "-1"):
        with pytest.raises(bucy.DataError, match='row 2, column "e": a reading needs a deviation'):
            read(f"t,a,e\n0,1,{cell}", model_of("a"), sd="e")


def test_bad_options_are_named():
    with pytest.raises(bucy.OptionError, match="'conc' is not one of them: gut, blood"):
        read("t,conc,d\n0,1,2", ORAL, doses={"conc": "d"})
    with pytest.raises(bucy.OptionError, match="for samples"):
        read("t,conc\n0,\n1,2", ORAL, censored=True, kind="increments")
