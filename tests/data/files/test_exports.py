"""Files as instruments and other programs export them give the right record, or say what to do."""

import datetime as dt
import warnings

import numpy as np
import pandas as pd
import pytest
from support.files import ROOT
from support.tables import advised, assert_holds, model_of, read, workbook

import bucy

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAN = np.nan
MINUTES = {"time_unit": "min"}


def export(name):
    return (ROOT / "tests/data/tables" / name).read_bytes()


def tabbed(text):
    return text.replace("|", "\t")


GEN5 = tabbed("""Software Version|3.11.19

Plate Number|Plate 1
Date|2/18/2021
Time|10:28:04 AM
Procedure Details

Start Kinetic|Runtime 0:20:00 (HH:MM:SS), Interval 0:10:00, 3 Reads
|Wavelengths:  600

600

Time|T° 600|A1|A2
0:00:20|30.0|0.101|0.111
0:10:20|30.0|0.152|0.162
0:00:00|||
0:00:00|||

Results
|1|2
A|0.75|0.5|Max V [600]
|0.99|0.98|R-Squared [600]
|0:10:20|0:10:20|t at Max V [600]
""")
TECAN = tabbed("""Application: Tecan i-control
Date:|18.02.2021
Time:|10:28:04

Label: OD
Mode||Absorbance
Wavelength||600|nm

Cycle Nr.|1|2|3
Time [s]|0|600.1|1200.2
Temp. [°C]|30|30.1|30
A1|0.1|0.15|0.22
A2|0.11|0.16|0.24

End Time:|18.02.2021 10:48:04
""")
TECAN_GFP = tabbed("""
Label: GFP
Gain||100|Manual

Cycle Nr.|1|2|3
Time [s]|40|640.1|1240.2
Temp. [°C]|30|30.1|30
A1|510|820|1400
""")
GAMRY = tabbed("""EXPLAIN
TAG|CHRONOA
DATE|LABEL|2/18/2021|Date
TIME|LABEL|10:28:04|Time
VPRESTEP|POTEN|0.00000E+000|F|Pre-step Voltage (V)
OCVCURVE|TABLE|2
|Pt|T|Vf|Vm|Ach
|#|s|V vs. Ref.|V|V
|0|0.25|1.1E-001|1.1E-001|1.0E-003
|1|0.5|1.2E-001|1.2E-001|1.0E-003
EOC|QUANT|0.12|Open Circuit (V)
CURVE|TABLE|2
|Pt|T|Vf|Im|Vu|Over
|#|s|V vs. Ref.|A|V|bits
|0|0.1|5.0E-001|2.5E-006|0|...........
|1|0.2|5.1E-001|1.5E-006|0|...........
""")
EC_LAB = tabbed("""EC-Lab ASCII FILE
Nb header lines : 9

Ei (V)              0,000               0,500
ti (h:m:s)          0:00:10,0000        0:01:0,0000
dI                  5,000               5,000
dta (s)             0,1000              0,1000

mode|ox/red|time/s|control/V|Ewe/V|<I>/mA|(Q-Qo)/C|
2|1|0,0E+000|5,0E-001|4,99E-001|1,5E-002|0,0E+000
2|1|1,0E-001|5,0E-001|5,01E-001|1,2E-002|1,0E-006
""")
SOFTMAX = tabbed("""##BLOCKS= 1
Plate:|Plate1|1.3|TimeFormat|Kinetic|Absorbance|Raw|FALSE|3|60|30
Time|Temperature(¡C)|A1|A2|
0:00:00|30.0|0.1|0.2|
0:00:30|30.0|0.3|0.4|

~End
Original Filename: run; Date Last Saved: 2/18/2021 10:28:04 AM
""")

# Each has the content, the outputs, the options, and the right t and y.
READ = {
    "T beside a longer title": (
        export("temperature_as_time.csv"), "CA", {}, range(4), [1, 0.81, 0.66, 0.53]
    ),
    "T with its unit": (
        export("csv_split_on_spaces.csv"), "CA", {}, range(4), [1, 0.81, 0.66, 0.53]
    ),
    "T beside a unit of time": ("T,Age (h),a\n30,0,1\n31,2,3", "a", {}, [0, 2], [1, 3]),
    "t in degrees": ("t (°C),time,a\n30,0,1\n31,2,3", "a", {}, [0, 2], [1, 3]),
    "t over degrees": ("t,time,a\n°C,s,g\n30,0,1\n31,2,3", "a", {}, [0, 2], [1, 3]),
    "T beside a foreign title": ("T,Zeit,a\n350,0,1\n349,1,2", "a", {}, [0, 1], [1, 2]),
    "T alone": ("T,a\n5,1\n7,3", "a", {}, [5, 7], [1, 3]),
    "T from zero": ("n,T,a\n1,0,1\n2,7,3", "a", {}, [0, 7], [1, 3]),
    "T beside a setting": ("T,Mixing time (s),a\n1,30,1\n2,30,3", "a", {}, [1, 2], [1, 3]),
    "a unit within a name": (
        "T,run_time_min,a\n300,30,1\n301,90,3", "a", {"time_unit": "h"}, [0.5, 1.5], [1, 3]
    ),
    "date and time": (export("date_and_time.csv"), "Gluc", MINUTES, [0, 313 / 60], [0.78, 0.79]),
    "date/time": (
        "Date/Time;pH\n13.01.2024 23:30;7,1\n14.01.2024 00:15;7", "pH", MINUTES, [0, 45], [7.1, 7]
    ),
    "process time": (
        "Batch;Process Time;Phase;DO\n;h;;%\nB7;0;lag;98\nB7;1,5;lag;90\nB7;3;growth;61",
        "DO", {}, [0, 1.5, 3], [98, 90, 61],
    ),
    "titles with spaces": (
        export("tabs_split_on_spaces.txt"), "Level", {}, range(3), [5.4, 5.3, 5.2]
    ),
    "NumPy's header over tabs": ("# t a b\n0\t1\t2\n1\t3\t4", "b", {}, [0, 1], [2, 4]),
    "aligned by tabs": ("t\t\ta\tb\n0.25\t1\t2\n1.25\t3\t4", "a", {}, [0.25, 1.25], [1, 3]),
    "numbers as titles": ("time,260,280\n0,1,2\n1,3,4", "280", {}, [0, 1], [2, 4]),
    "slash units": (export("tabs_slash_units.txt"), "Ewe", {}, range(3), [2.31, 2.35, 2.38]),
    "EC-Lab": (EC_LAB, "Ewe I", {}, [0, 0.1], [[0.499, 0.015], [0.501, 0.012]]),
    "CH Instruments": (
        "Feb. 18, 2021   10:28:04\nInit E (V) = 0.5\nRun Time (sec) = 400\n\n"
        "Time/sec, Current/A\n\n1.000e-1, -2.5e-6\n2.000e-1, -1.5e-6\n",
        "current", {}, [0.1, 0.2], [-2.5e-6, -1.5e-6],
    ),
    "Gamry": (GAMRY, "Im", {}, [0.1, 0.2], [2.5e-6, 1.5e-6]),
    "stopped early": (
        export("plate_stopped_early.txt"), "A1", MINUTES, [0, 4, 8], [0.1, 0.12, 0.15]
    ),
    "Gen5": (GEN5, "A2", MINUTES, [0, 10], [0.111, 0.162]),
    "Gen5, as a workbook": (
        workbook(plate=[
            [600], [], [None, "Time", "T° 600", "A1"],
            [None, dt.time(0, 0, 20), 30, 0.1], [None, dt.time(0, 10, 20), 30, 0.2],
            [None, dt.time(0)], [], ["Results"], [], [None, None, 1, 2], [None, "A", 0.7, 0.5],
        ]),
        "A1", MINUTES, [0, 10], [0.1, 0.2],
    ),
    "SoftMax": (SOFTMAX, "A2", MINUTES, [0, 0.5], [0.2, 0.4]),
    "Tecan": (TECAN, "A2", {}, [0, 600.1, 1200.2], [0.11, 0.16, 0.24]),
    "Tecan, a second label": (
        TECAN + TECAN_GFP, "A1", {"block": "GFP"}, [40, 640.1, 1240.2], [510, 820, 1400]
    ),
    "Tecan, by columns": (
        "Cycle Nr.,Time [s],A1\n1,0,0.1\n2,600,0.2\n\nEnd Time:,18.02.2021 10:48:04,\n",
        "A1", {}, [0, 600], [0.1, 0.2],
    ),
    "a block by its caption": (
        export("plate_two_reads.txt"), "A1", {"block": "GFP:485,528", **MINUTES},
        [0, 10, 20], [510, 820, 1400],
    ),
    "a block of other columns": ("time,a\n0,1\n1,2\n\ntime,b\n0,5\n1,6", "a", {}, [0, 1], [1, 2]),
    "the same, the other way": ("time,a\n0,1\n1,2\n\ntime,b\n0,5\n1,6", "b", {}, [0, 1], [5, 6]),
    "blocks that continue": ("Day 1\nt,a\n0,1\n\nDay 2\nt,a\n24,2", "a", {}, [0, 24], [1, 2]),
    "a remark within": ("t,a\n0,1\n\npaused,pump off\n1,2", "a", {}, [0, 1], [1, 2]),
    "long": (export("tidy_long.csv"), "A B", {}, range(3), [[1, 0], [0.6, 0.4], [0.36, 0.64]]),
    "long, by name, with gaps and other names": (
        "Analyte;Unit;Time (h);Conc;SD\nB;mM;0;0,5;0,1\nB;mM;2;0,7;0,2\nnote;;2;ok;\n"
        "a;mM;0;1;0,1\na;mM;1;2;0,3",
        "A B", {}, range(3), [[1, 0.5], [2, NAN], [NAN, 0.7]],
    ),
    "long, with replicates": (
        "t,rep,name,y\n0,1,A,1\n0,1,B,2\n0,2,A,3\n0,2,B,4\n1,1,A,5\n1,2,A,6\n1,1,B,7",
        "A B", {}, [0, 0, 1, 1], [[1, 2], [3, 4], [5, 7], [6, NAN]],
    ),
    "long, with clock times": (
        "time,well,dose,OD\n0:00:00,A1,5,1\n0:30:00,A1,5,2\n0:00:00,A2,9,3\n0:30:00,A2,9,4",
        "A1 A2", MINUTES, [0, 30], [[1, 3], [2, 4]],
    ),
    "long, with other names for the outputs": (
        "t,tag,value\n0,FI-101,1\n0,TI-7,2\n1,FI-101,3", "flow", {"columns": {"flow": "FI-101"}},
        [0, 1], [1, 3],
    ),
    "replicates": (
        export("wide_replicates.csv"), "A", {}, [0, 0, 0, 1, 1, 1], [1, 1.02, 0.99, 0.6, 0.61, 0.58]
    ),
    "replicates of one of two outputs": (
        "t,A_rep1 (mM),B,A_rep2 (mM)\n0,1,5,2\n1,3,6,", "A B", {},
        [0, 0, 1, 1], [[1, 5], [2, NAN], [3, 6], [NAN, NAN]],
    ),
    "replicates in brackets": ("t,A (rep 1),A (rep 2)\n0,1,2", "A", {}, [0, 0], [1, 2]),
    "replicates first": ("t,Replicate 1 A,Replicate 2 A\n0,1,2", "A", {}, [0, 0], [1, 2]),
    "replicates under a merged title": (
        "t,A,,B,\n,Rep 1,Rep 2,Rep 1,Rep 2\n0,1,2,3,4", "A B", {}, [0, 0], [[1, 3], [2, 4]]
    ),
    "replicates with a label": (
        "t,rep,a\n0,1,1\n0,2,2\n1,1,3\n1,2,4", "a", {}, [0, 0, 1, 1], [1, 2, 3, 4]
    ),
    "T beside a count of rows": ("Sample,T,a\n1,1,1\n2,5,3", "a", {}, [1, 5], [1, 3]),
    "T beside a bare unit": ("T,hrs,a\n350,1,1\n351,2,3", "a", {}, [1, 2], [1, 3]),
    "t from zero, beside a time": ("time,t,a\n900,0,1\n960,1,3", "a", {}, [0, 1], [1, 3]),
    "t in kelvin, in lower case": ("RUN TIME,t (k),a\n0,350,1\n1,351,2", "a", {}, [0, 1], [1, 2]),
    "t beside dates": ("t,date,a\n1,2024-01-13,1\n2,2024-01-14,2", "a", {}, [1, 2], [1, 2]),
    "full-width brackets": ("t （min）,a （g）\n0,1", "a", {}, [0], [1]),
    "means throughout": ("statistic,t,a\nmean,0,1\nmean,1,2", "a", {}, [0, 1], [1, 2]),
    "a footer under aligned columns": (
        "a   b   time\n1   2   0\n3   4   1\nExported 2024-01-13 10:00", "a", {}, [0, 1], [1, 3]
    ),
    "hours beside a run time": ("hours,a,Run time\n1,1,5\n1,2,6", "a", {}, [1, 1], [1, 2]),
    "T beside a flow": ("T,mL/min,a\n0,5,1\n1,4,2", "a", {}, [0, 1], [1, 2]),
    "an amount that is no dose": ("ID,time,Amt,a\n1,0,5,0\n2,1,5,2", "a", {}, [0, 1], [0, 2]),
    "weekdays": (
        "Date_Time,a\nSat Jan 13 23:50:00 2024,1\nSun Jan 14 00:20:00 2024,2", "a", MINUTES,
        [0, 30], [1, 2],
    ),
    "ISO durations": ("time,a\nPT30M,1\nP1DT1.5S,2", "a", MINUTES, [30, 1440.025], [1, 2]),
    "other slash units": (
        "t/s,A/a.u.,E/V vs SCE,w/wt%,pH/-\n0,1,2,3,4", "A E w pH", {}, [0], [[1, 2, 3, 4]]
    ),
    "reads marked as not made": (
        "Time,A1\n0:00:00,1\n0:05:00,2\n0:00:00,?????", "A1", MINUTES, [0, 5], [1, 2]
    ),
    "series with their own times": (
        "Time,A,,Time,B\nmin,g,,min,g\n0,1,,0,5\n#1,9,,1,9\n2,2,,3,6\n,,,4,7", "A B", {},
        [0, 2, 3, 4], [[1, 5], [2, NAN], [NAN, 6], [NAN, 7]],
    ),
    "series with their own clocks": (
        "Time,A,Time.1,B\n0:00:00,1,0:00:30,5\n0:10:00,2,0:10:30,6", "A B", MINUTES,
        [0, 0.5, 10, 10.5], [[1, NAN], [NAN, 5], [2, NAN], [NAN, 6]],
    ),
    "the second of such series": ("t,A,t,B\n0,1,0.5,4\n,,1.5,8", "B", {}, [0.5, 1.5], [4, 8]),
    "a missing observation in NONMEM": (
        "ID,TIME,DV,MDV\n1,0,0,1\n1,1,5,0", "DV", {}, [0, 1], [NAN, 5]
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", READ)
def test_read(name):
    content, outputs, options, t, y = READ[name]
    assert_holds(read(content, model_of(*outputs.split()), **options), list(t), y)


# Each has the content, the outputs, the options, what the message says, and y after its remedy.
ASKED = {
    "a word of a title": (
        export("tabs_split_on_spaces.txt"), "pressure", {},
        '"Time", "Inlet pressure", "Level", "Status".*(columns={.*})', [1.8, 1.5, 1.6],
    ),
    "a word of an aligned title": (
        "Time  Inlet pressure  Level  Status\n0  1.8  5.4  Pump on\n1  1.5  5.3  Pump on",
        "pressure", {}, '"Inlet pressure", "Level".*(columns={.*})', [1.8, 1.5],
    ),
    "true titles, below details": (
        "Date;2024-01-02;by;me;in;lab\n\nZeit;UV 254\n0;1\n1;2", "UV", {"time": "Zeit"},
        'are: "Zeit", "UV 254".*(columns={.*})', [1, 2],
    ),
    "T or an unknown title": ("x,T,a\n0,350,1\n1,349,2", "a", {}, "(time=1)", [1, 2]),
    "two times": ("Run time,Feed time,a\n0,5,1\n1,4,2", "a", {}, "(time=1)", [1, 2]),
    "a residence time": ("Residence time,a\n2,1\n5,2", "a", {}, '(time=".*")', [1, 2]),
    "a time that stands still": ("Read time,a\n2,1\n2,2", "a", {}, '(time=".*")', [1, 2]),
    "a day and a clock": (
        "Date,Sample time,a\n2024-01-13,11:00,2\n2024-01-13,09:00,1", "a", MINUTES,
        r"(time=\(.*\))", [1, 2],
    ),
    "a ratio": ("t,C/C0\n0,1", "C", {}, "(columns={.*})", [1]),
    "two reads": (
        export("plate_two_reads.txt"), "A1", MINUTES,
        '1 ."OD:600", row 3., 2 ."GFP:485,528", row 10.*(block=1)', [0.1, 0.15, 0.22],
    ),
    "two reads, though past midnight": (
        export("plate_two_reads.txt"), "A1", {"past_midnight": True, **MINUTES},
        "(block=1)", [0.1, 0.15, 0.22],
    ),
    "two reads, transposed": (TECAN + TECAN_GFP, "A1", {}, "OD.*GFP.*(block=1)", [0.1, 0.15, 0.22]),
    "two curves": (GAMRY, "Vf", {}, "OCVCURVE.*CURVE.*(block=1)", [0.11, 0.12]),
    "blocks in other units": ("t (s),a\n0,1\nt (min),a\n5,2", "a", {}, "units.*(block=1)", [1]),
    "a repeated header": ("t,a\n0,1\n1,2\nt,a\n0,3", "a", {}, r"(skip_rows=\[4\])", [1, 3, 2]),
    "numbered columns": ("t,A_1,A_2\n0,1,2", "A", {}, "replicates, pass (.*)[.]", [1, 2]),
    "one title twice": ("t,A,A\n0,1,2", "A", {}, "replicates, pass (.*)[.]", [1, 2]),
    "two columns of values": (
        "t,name,area,conc\n0,A,10,1\n1,A,20,2", "A", {}, "(values_from=3)", [10, 20]
    ),
    "two columns of names": ("t,x,z,value\n0,A,B,1\n0,B,A,2", "A", {}, "(names_from=2)", [1]),
    "a name that is absent": (
        "t,name,value\n0,A,1\n0,b2,2", "A B", {}, '"A", "b2".*(columns={"B": "b2"})', [[1, 2]]
    ),
    "a name that was not measured": (
        "t,name,value\n0,A,1", "A B", {}, '(columns={"B": None})', [[1, NAN]]
    ),
    "a value with no name": (
        "t,name,value\n0,A,1\n1,A,2\n1,,3", "A", {}, r"(skip_rows=\[4\])", [1, 2]
    ),
    "t in degrees, with no unit": (
        "Time,t,a\n0,25.3,1\n1,25.1,2", "a", {}, "(time=1)", [1, 2]
    ),
    "t beside a longer title": (
        "REACTION TIME (MIN),t,a\n0,350.2,1\n1,352.9,2\n2,351.4,3", "a", {}, "(time=1)", [1, 2, 3]
    ),
    "totals, with the times summed": (
        "step,t,a\n1,1,1\n1,2,2\nTotal,3,3", "a", {}, r"summary.*(skip_rows=\[4\])", [1, 2]
    ),
    "a product over a substrate": ("t,P/S\n0,1", "P", {}, "(columns={.*})", [1]),
    "an output in another block": (
        "t,A\n0,1\n\nt,B\n0,5", "A B", {}, "another block, at row 4.*(columns={.*})", [[1, NAN]]
    ),
    "replicates with their own times": (
        "t,A,t,A\n0,1,0.5,5\n1,2,1.5,8", "A", {}, "replicates, pass (.*)[.]", [1, 5, 2, 8]
    ),
    "two units for one name": (
        "t,name,value,unit\n0,A,1,mM\n0,B,1,g\n1,A,900,uM", "A", {}, r"(skip_rows=\[4\])", [1]
    ),
    "two kinds of observation": (
        "ID,TIME,DV,MDV,DVID\n1,0,5,0,1\n1,0,70,0,2\n1,1,4,0,1", "DV", {},
        "as in (names_from=.*)[.]", [5, 4],
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", ASKED)
def test_the_remedy_in_an_error_cures_it(name):
    content, outputs, options, pattern, y = ASKED[name]
    model = model_of(*outputs.split())
    with pytest.raises(bucy.DataError, match=pattern) as error:
        read(content, model, **options)
    record = read(content, model, **options | advised(error.value, pattern))
    np.testing.assert_array_equal(record.y, np.reshape(y, record.y.shape))


# Each has the content, what the warning says, y with the warning, and y after its remedy.
WARNED = {
    "T that wanders": ("T,a\n350,1\n349,2\n351,3", '(time="T")', [2, 1, 3], [2, 1, 3]),
    "T beside a rising column": ("T,x,a\n20,5,1\n30,6,2", '(time="x")', [1, 2], [1, 2]),
    "t that rises": ("Time,t,a\n0,25,1\n1,30,2", '(time="Time")', [1, 2], [1, 2]),
    "titles that pandas numbered": ("t,a,a.1\n0,1,2", "replicates, pass (.*?)[.]", [1], [1, 2]),
    "a merged title": ("t,a,,,b\n0,1,2,3,4", "replicates, pass (.*?)[.]", [1], [1, 2, 3]),
    "another quantity": ("t,a,a_2\n0,1,2", "If not, pass (.*)[.]", [1], [1]),
}  # fmt: skip


@pytest.mark.parametrize("name", WARNED)
def test_the_remedy_in_a_warning_ends_it(name):
    content, pattern, before, after = WARNED[name]
    with pytest.warns(UserWarning, match=pattern) as caught:
        assert read(content, model_of("a")).y[:, 0].tolist() == before
    record = read(content, model_of("a"), **advised(caught[0].message, pattern))
    assert record.y[:, 0].tolist() == after


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,A,t,B\nmin,g,s,g\n0,1,0,2", 'row 2.*"min".*"s"'),
        ("t,A,t,B\n0,1,0,2\nt,A,t,B\n0,3,0,4", "row 3.*header is repeated"),
        ("t,A,t,B\n0,1,0,2,5", "row 2 has 5 cells"),
        ("t,A,t,B\n0,1,,2", "row 2.*no time"),
    ],
)
def test_series_side_by_side_that_do_not_fit_together(content, message):
    with pytest.raises(bucy.DataError, match=message):
        read(content, model_of("A", "B"))


def test_two_reads_are_not_taken_for_two_days():
    with pytest.raises(bucy.DataError) as error:
        read(export("plate_two_reads.txt"), model_of("A1"), **MINUTES)
    assert "past_midnight" not in str(error.value)


@pytest.mark.parametrize("block", [3, 0, "RFP", ":", 1.5])
def test_a_block_that_is_not_there(block):
    with pytest.raises(bucy.OptionError, match="block"):
        read(export("plate_two_reads.txt"), model_of("A1"), block=block)


LABELLED = {
    "batches": (export("batches_no_split.csv"), "batch", [[1, 0.5, 0.25], [4, 2, 1]]),
    "any title": ("T_set,t,A\n30,0,1\n30,1,2\n40,0,3\n40,2,4", "T_set", [[1, 2], [3, 4]]),
    "side by side": ("t,Unit,A\n0,R1,1\n0,R2,3\n1,R1,2\n1,R2,4", "Unit", [[1, 2], [3, 4]]),
    "one sample each": (
        "Lot,t,A\n1,0,1\n1,2,2\n2,1,3\n3,1,4\n4,0,5",
        "Lot",
        [[1, 2], [3], [4], [5]],
    ),
    "staggered": ("t,Reactor,A\n0,1,1\n1,2,3\n2,1,2\n3,2,4", "Reactor", [[1, 2], [3, 4]]),
    "written once": ("Flask,t,A\nx,0,1\n,1,2\ny,0,3\n,1,4", "Flask", [[1, 2], [3, 4]]),
    "long": ("ID,t,name,value\n1,0,A,1\n1,1,A,2\n2,0,A,3\n2,1,A,4", "ID", [[1, 2], [3, 4]]),
}


@pytest.mark.parametrize("name", LABELLED)
def test_runs_that_would_merge_are_pointed_out(name):
    content, title, expected = LABELLED[name]
    with pytest.warns(UserWarning, match=f'split="{title}"'):
        assert read(content, model_of("A")).t.size == sum(map(len, expected))
    runs = read(content, model_of("A"), split=title)
    assert [run.data.y[:, 0].tolist() for run in runs] == expected


def test_runs_within_runs():
    rows = [f"{i},{o},{t},{i}{o}{t}" for i in (1, 2) for o in (1, 2) for t in (0, 1)]
    text = "\n".join(["ID,OCC,t,A", *rows])
    with pytest.warns(UserWarning, match=r'split=\["ID", "OCC"\]'):
        read(text, model_of("A"), split="ID")
    runs = read(text, model_of("A"), split=["ID", "OCC"])
    assert [run.name for run in runs] == ["1, 1", "1, 2", "2, 1", "2, 2"]
    assert_holds(runs[2].data, [0, 1], [210, 211])


def test_an_input_may_label_the_runs():
    text, model = "t,T,A\n0,300,1\n1,300,2\n0,320,3\n1,320,4", model_of("A", inputs=("T",))
    with pytest.warns(UserWarning, match='split="T"'):
        read(text, model)
    assert [run.data.inputs.u.tolist() for run in read(text, model, split="T")] == [
        [[300]],
        [[320]],
    ]


def test_a_clock_that_starts_again_with_a_label():
    text = "run,time,A\n1,0:00:00,1\n1,0:30:00,2\n2,0:00:00,3\n2,0:30:00,4"
    with pytest.raises(bucy.DataError, match='split="run"'):
        read(text, model_of("A"), **MINUTES)
    assert_holds(read(text, model_of("A"), split="run", **MINUTES)[1].data, [0, 30], [3, 4])


def test_runs_under_captions():
    text = "t,A\nRun 1\n0,1\n1,2\nRun 2\n0,3\n1,4"
    with pytest.warns(UserWarning, match='"Run 1".*"Run 2".*block=1'):
        read(text, model_of("A"))
    assert_holds(read(text, model_of("A"), block="run 2"), [0, 1], [3, 4])


def test_another_table_below_is_not_read_as_data():
    text = "t,A\n0,1\n5,2\n\nPeak,Area\n1,234"
    with pytest.warns(UserWarning, match=r'"Peak", "Area".*skip_rows=\[5\]'):
        assert_holds(read(text, model_of("A")), [0, 5], [1, 2])
    assert_holds(read(text, model_of("A"), skip_rows=[5]), [0, 1, 5], [1, 234, 2])


DOSED = {
    "MDV": export("nonmem_mdv.csv"),
    "EVID": "#ID TIME AMT DV EVID CMT\n1 0 100 0 1 1\n1 1 . 5.2 0 2\n1 4 . 3.1 0 2",
    "AMT alone": "ID,TIME,AMT,DV\n1,0,100,0\n1,1,0,5.2\n1,4,0,3.1",
    "a row commented out": "C,ID,TIME,AMT,DV,MDV\n.,1,0,100,.,1\n.,1,1,.,5.2,0\nC,1,2,.,99,0\n"
    ".,1,4,.,3.1,0",
}


@pytest.mark.parametrize("name", DOSED)
def test_a_dose_is_no_observation_and_is_applied_unless_it_is_a_parameter(name):
    model = model_of("DV", params={"dose": 1.0})
    record = read(DOSED[name], model)
    assert_holds(record, [0, 1, 4], [NAN, 5.2, 3.1])
    assert (record.doses.t.tolist(), record.doses.amounts.tolist()) == ([0], [[100]])
    experiment = read(DOSED[name], model, params=["dose"], columns={"dose": "AMT"})
    assert experiment.params["dose"] == 100 and experiment.data.doses is None
    assert_holds(experiment.data, [0, 1, 4], [NAN, 5.2, 3.1])


def test_a_later_dose_is_not_covered_by_a_parameter():
    text = "ID,TIME,AMT,CONC,EVID\n1,0,100,0,1\n1,1,0,5,0\n1,12,100,0,1"
    model = model_of("CONC", params={"AMT": 1.0})
    with pytest.warns(UserWarning, match="not applied"):
        assert_holds(read(text, model, params=["AMT"]).data, [0, 1, 12], [NAN, 5, NAN])


def test_compartments_as_outputs():
    text = "ID,TIME,AMT,DV,MDV,CMT\n1,0,100,0,1,1\n1,1,0,5,0,2\n1,1,0,0.5,0,3\n1,2,0,0,1,3"
    record = read(text, model_of("p", "m"), names_from="CMT", columns={"p": 2, "m": 3})
    assert record.doses.amounts.tolist() == [[100, 0]]
    assert_holds(record, [0, 1, 2], [[NAN, NAN], [5, 0.5], [NAN, NAN]])


def test_censored_values_and_resets_are_pointed_out():
    text = "ID,OCC,TIME,DV,EVID,CENS\n1,1,0,5,0,0\n1,1,1,0.1,0,1\n1,2,2,0,3,0\n1,2,3,4,0,0"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read(text, model_of("DV"))
    censored, reset = (str(each.message) for each in caught)
    assert "skip_rows=[3]" in censored and "not reset" in reset
    first, second = read(text, model_of("DV"), skip_rows=[3], split="OCC")
    assert_holds(first.data, [0], [5])
    assert_holds(second.data, [2, 3], [NAN, 4])


def test_inputs_with_slash_units():
    record = read(export("tabs_slash_units.txt"), model_of("Ewe", inputs=("I",)))
    assert record.inputs.u.tolist() == [[0.5]]


def test_a_long_table_gives_what_its_wide_form_does():
    random = np.random.default_rng(0)
    wide = pd.DataFrame(random.normal(size=(9, 4)), columns=["a", "b", "u", "v"])
    wide = wide.assign(t=np.arange(9.0) % 5, run=np.arange(9) // 5)
    long = wide.melt(["t", "run"]).sample(frac=1, random_state=1).sort_values("run")
    model = model_of("a", "b", inputs=("u", "v"))
    for interpolation in ("hold", "linear"):
        runs = [
            bucy.read_table(frame, model, split="run", interpolation=interpolation)
            for frame in (wide, long)
        ]
        for expected, found in zip(*runs, strict=True):
            assert_holds(found.data, expected.data.t, expected.data.y)
            np.testing.assert_array_equal(found.data.inputs.t, expected.data.inputs.t)
            np.testing.assert_array_equal(found.data.inputs.u, expected.data.inputs.u)


def test_only_samples_of_outputs_have_replicates():
    with pytest.raises(bucy.OptionError, match="Replicates are samples"):
        read(export("wide_replicates.csv"), model_of("A"), kind="cumulative")
    with pytest.raises(bucy.OptionError, match="exactly one column"):
        read("t,a,u,v\n0,1,2,3", model_of("a", inputs=("u",)), columns={"u": ["u", "v"]})
