"""Each way of saving a table gives the clean result, or a message that settles it."""

import gzip

import numpy as np
import pytest
from support.tables import assert_holds, model_of, read, workbook

import bucy

MODEL = model_of("a", "b")
T, Y = [0, 0.5, 1000], [[1.25, -2], [np.nan, 4e-3], [1234.5, 6]]
CLEAN = "t,a,b\n0,1.25,-2\n0.5,,4e-3\n1000,1234.5,6\n"
BODY = CLEAN.partition("\n")[2]
SPACED = BODY.replace(",,", ",NA,").replace(",", " ")
ROWS = [["t", "a", "b"], [0, 1.25, -2], [0.5, None, 4e-3], [1000, 1234.5, 6]]

SAME = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.replace(",a,", ",a (°C),").encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman")
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "DOS": CLEAN.replace("\n", "\r\n") + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands points": "t;a;b\n0;1,25;-2\n0,5;;0,004\n1.000;1.234,5;6\n",
    "thousands spaces": "t;a;b\n0;1,25;−2\n0,5;;0,004\n1\u00a0000;1 234,5;6\n",
    "thousands commas": 't,a,b\n0,1.25,-2\n0.5,,4D-3\n"1,000","1,234.5",6\n',
    "quoted decimal commas": 't,a,b\n0,"1,25",-2\n"0,5",,"0,004"\n1000,"1234,5",6\n',
    "separator line": "sep=:\n" + CLEAN.replace(",", ":"),
    "whitespace": "t a b\n" + SPACED,
    "numpy": "# t a b\n" + SPACED,
    "whitespace with units": "time (s) a [mol / L] b\n" + SPACED,
    "aligned": "Elapsed time  a      b\n0      1.25   -2\n0.5    NA 4e-3\n1000   1234.5  6\n",
    "markdown": "|t|a|b|\n|---|---|---|\n"
    + "".join(f"|{r.replace(',', '|')}|\n" for r in BODY.split()),
    "titles": 'Run 7; "best"\nDate,2024-01-02\n\n# t,b,a\n' + CLEAN + "End of run 7\n",
    "units row": "t,a,b\ns,mol/m3,1/s\n" + BODY,
    "comments": CLEAN.replace("-2\n", "-2 # cold\n#0.2,9,9\n,,\n  \n"),
    "other titles": ' Time [s] ,"A, g",[b]\n' + BODY,
    "extra columns": 'n,B,T (K),time,a\n"x,\ny",-2,3,0,1.25\n,4e-3,,.5,#N/A\n,6,1,1e3,1234.5,\n',
    "out of order": "t,a,b\n1000,1234.5,6\n0,1.25,-2\n0.5,n/a,4e-3\n",
    "page header": CLEAN.replace("-2\n", "-2\nt,a,b\n"),
    "xlsx": workbook(data=ROWS),
    "xlsx, later sheet": workbook(
        notes=[["about"]], data=[["Title"], []] + [[None, *r] for r in ROWS]
    ),
    "xlsx, text": workbook(data=[row.split(",") for row in CLEAN.split()]),
}


@pytest.mark.parametrize("name", SAME)
def test_same_result(name):
    assert_holds(read(SAME[name], MODEL), T, Y)


UNCLEAR = [
    ("t,a,b\n0,<0.01,2\n1,1,2", 'row 2, column "a".*missing=', {"missing": "<*"}, [np.nan, 2]),
    ("t,a,b\n0,1,inf\n1,1,2", 'row 2, column "b".*missing=', {"missing": ["inf"]}, [1, np.nan]),
    ("t,a,b\n0,10²,2\n1,1,2", 'row 2, column "a"', {"skip_rows": [2]}, [1, 2]),
    ("t,a,b\n0,1_0,2\n1,1,2", 'row 2, column "a"', {"skip_rows": [2]}, [1, 2]),
    ("t;a;b\n0;1.120;963", 'row 2, column "a".*decimal=', {"decimal": ","}, [1120, 963]),
    ("t\ta\tb\n0\t1.120\t2\n1\t963\t2", "decimal=", {"decimal": "."}, [1.12, 2]),
    ('t,a,b\n0,"1,120",963', 'row 2, column "a".*decimal=', {"decimal": ","}, [1.12, 963]),
    ("t;a;b\n0;1.5;2\n1;2,5;2", 'row 3, column "a".*decimal mark', {"skip_rows": 3}, [1.5, 2]),
    ("t,a,b\n0,1,2\n1,1,5,2", "row 3 has 4 cells", {"skip_rows": [3]}, [1, 2]),
    ("t,a,b\n0,1,2\n1,1", "row 3 has 2 cells", {"skip_rows": [3]}, [1, 2]),
    ("t a b c\n0 1 2 3\n1 1 2", "row 3 has 3 cells", {"skip_rows": [3]}, [1, 2]),
    ("t,a,b\n0,1,2\nMean,1,2", r'row 3, column "t".*skip_rows=\[3\]', {"skip_rows": [3]}, [1, 2]),
    ("t,a,b\n0,1,2\n,1,2", "row 3.*no time", {"skip_rows": [3]}, [1, 2]),
    ("t,a,b\n1,1,2\nt,a,b\n0,3,4", "row 4.*split=", {"skip_rows": [3]}, [3, 4]),
    ("t,a,a,b\n0,1,5,2", "column 2.*or 3.*columns=", {"columns": {"a": 3}}, [5, 2]),
    ("t,x,b\n0,1,2", 'found for "a".*columns={"a": "x"}', {"columns": {"a": "x"}}, [1, 2]),
    ("t,b\n0,2", 'found for "a"', {"columns": {"a": None}}, [np.nan, 2]),
    ("Zeit,a,b\n0,1,2", 'time="Zeit"', {"time": "zeit"}, [1, 2]),
    ("T (K),a,b\n300,1,2", "the time", {"time": "T"}, [1, 2]),
    ("year,month,a,b\n0,1,1,2", "time=1", {"time": "month"}, [1, 2]),
    ("0,1,2\n1,3,4", "no header", {"time": 1, "columns": {"a": 2, "b": 3}}, [1, 2]),
    ("id,t,a,b\n#1,0,1,2", "row 2.*comment=", {"comment": ""}, [1, 2]),
    (workbook(x=ROWS, y=[ROWS[0], [0, 1, 2]]), 'sheet="x"', {"sheet": "y"}, [1, 2]),
    (workbook(x=[ROWS[0], [0, "=1+1", 2], [1, 1, 2]]), "row 2.*formula", {"skip_rows": 2}, [1, 2]),
]


@pytest.mark.parametrize("case", range(len(UNCLEAR)))
def test_a_message_names_the_option_that_settles_it(case):
    content, message, options, first_row = UNCLEAR[case]
    with pytest.raises(bucy.DataError, match=message):
        read(content, MODEL)
    np.testing.assert_array_equal(read(content, MODEL, **options).y[0], first_row)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("t,a,b\n", "no rows of data"),
        ("t,a,b\n0,1,2\nt,b,a\n1,1,2", "row 3.*another order"),
        ('t,a,b,note\n0,1,2,"\n1,1,2,"\n2,1,2,', "row 2.*quotation mark"),
        (b"\xd0\xcf\x11\xe0....", "old or password-protected"),
        (b"t,a,b\n0,1,2\n\0\0\0", "zero byte"),
        (workbook(data=ROWS)[:900], "damaged workbook"),
        ("t,a,b\n0,(0.5),2", 'row 2, column "a".*negative.*-0.5'),
        ("t,a,b\n0,1,0.5-", 'row 2, column "b".*negative.*-0.5'),
        ("t,a,b\n0,50%,2", 'row 2, column "a".*unit belongs'),
        ('"t" "a" "b"\n"1" 0 1 2', "row 2.*first column has no title"),
    ],
    ids=range(11),
)
def test_refusals(content, message):
    with pytest.raises(bucy.DataError, match=message):
        read(content, MODEL)


@pytest.mark.parametrize(
    "options",
    [
        {"columns": {"c": "a"}},
        {"columns": ["a"]},
        {"time": 0},
        {"decimal": ";"},
        {"delimiter": "ab"},
        {"encoding": "rot13"},
        {"sheet": 1},
        {"kind": "rates"},
        {"time_unit": "m"},
        {"inputs": {"u": 1}},
        {"skip_rows": "all"},
    ],
    ids=str,
)
def test_bad_options(options):
    with pytest.raises(bucy.OptionError):
        read(CLEAN, MODEL, **options)


def test_a_missing_file_and_a_folder(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(bucy.DataError, match="Cannot read"):
            bucy.read_table(path, MODEL)


@pytest.mark.parametrize("encoding", ["cp1251", "cp932", "utf-16"])
def test_the_names_choose_the_code_page(encoding):
    assert_holds(read("t;расход\n0;1,5".encode(encoding), model_of("расход")), [0], [1.5])


def test_names_that_differ_only_in_case():
    assert_holds(read("X (g),T,t,x (g)\n1,2,0,3", model_of("x", "X", "T")), [0], [3, 1, 2])


def test_outputs_with_no_names_take_the_other_columns():
    model = MODEL.replace(states=None, outputs=None)
    assert_holds(read(CLEAN, model), T, Y)
    assert_holds(read("y1,t,z,y0\n2,0,9,1", model), [0], [1, 2])
    with pytest.raises(bucy.DataError, match="y0"):
        read("t,a,b,c\n0,1,2,3", model)


def test_repeated_times_keep_their_order_and_sentinels_are_missing():
    record = read("t,a\n1,5\n0,-999.0\n1,4", model_of("a"), missing=[-999])
    assert_holds(record, [0, 1, 1], [np.nan, 5, 4])


def test_an_empty_column_is_pointed_out():
    with pytest.warns(UserWarning, match='"a" is empty'):
        assert_holds(read("t,a,b\n0,,1", MODEL), [0], [np.nan, 1])
