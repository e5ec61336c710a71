import datetime as dt

import numpy as np
import pytest
from support.tables import model_of, read, workbook

import bucy

MODEL = model_of("a")


def times(cells, model=MODEL, title="time", **options):
    text = f"{title};a\n" + "".join(f"{cell};1\n" for cell in cells)
    return np.asarray(read(text, model, **options).t).tolist()


@pytest.mark.parametrize(
    ("cells", "hours"),
    [
        (["2024-02-28", "2024-03-01"], 48),
        (["2024/02/28 23:00", "2024/02/29 00:30:00"], 1.5),
        (["2024-03-31T00:30+01:00", "2024-03-31T03:30:00+02:00"], 2),
        (["2024-01-01T00:00Z", "2023-12-31 20:00 -0500"], 1),
        (["12.01.2024", "13.01.2024"], 24),
        (["1/12/2024 11:00 PM", "1/13/2024 12:15 AM"], 1.25),
        (["1 Feb 2024", "02-Feb-24"], 24),
        (["Feb 1, 2024", "February 2, 2024 06:00"], 30),
        (["2024-01", "2024-02"], 31 * 24),
        (["09:15", "10:45"], 1.5),
        (["00:00:00", "25:00:04.5"], 25.00125),
        (["0 days 00:00:00", "1 day, 1:30:00"], 25.5),
    ],
)
def test_dates_and_clock_times(cells, hours):
    assert times(cells, time_unit="h") == [0, hours]
    with pytest.raises(bucy.DataError, match='row 2, column "time".*time_unit='):
        times(cells)


@pytest.mark.parametrize(
    ("cells", "option", "answers"),
    [
        (["01/02/2024", "01/03/2024"], "day_first", {True: 29 * 1440, False: 1440}),
        (["13/02/24", "14/02/24"], "day_first", {True: 1440}),
        (["23:50", "09:50"], "past_midnight", {True: 600, False: 840}),
        (["00:00", "01:30"], "time_format", {"%H:%M": 90, "%M:%S": 1.5}),
        (["1:30", "7:00"], "time_format", {"%H:%M": 330, "%M:%S": 5.5}),
    ],
)
def test_what_is_unclear_is_asked(cells, option, answers):
    with pytest.raises(bucy.DataError, match=rf'row \d, column "time".*{option}='):
        times(cells, time_unit="min")
    for value, minutes in answers.items():
        assert times(cells, time_unit="min", **{option: value}) == [0, minutes]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["13/01/2024", "01/14/2024"], "month first"),
        (["2024-01-01 10:00", "2024-01-01 11:00Z"], "time zone"),
        (["2024-01-01", "2024-02-30"], "row 3.*not a number, a date"),
        (["2024-01-01", "7"], "row 2.*not a number"),
    ],
)
def test_columns_that_contradict_themselves(cells, message):
    with pytest.raises(bucy.DataError, match=message):
        times(cells, time_unit="h")


def test_a_model_with_its_own_time_zero_needs_an_origin():
    model, cells = model_of("a", t0=0.0), ["2024-01-01 10:30", "2024-01-01 11:00"]
    with pytest.raises(bucy.DataError, match='origin="2024-01-01T10:30:00"'):
        times(cells, model, time_unit="h")
    for origin in ("2024-01-01T10:00:00", dt.datetime(2024, 1, 1, 10)):
        assert times(cells, model, time_unit="h", origin=origin) == [0.5, 1]
    assert times(cells, model, time_unit="h", origin="first") == [0, 0.5]
    assert times(["00:10:00"], model, time_unit="min", origin="00:00") == [10]


def test_numbers_are_converted_only_from_a_stated_unit():
    assert times([30, 90], title="Time (min)") == [30, 90]
    assert times([30, 90], title="Time (min)", time_unit="h") == [0.5, 1.5]
    assert times(["[min]", 30, 90], time_unit="h", origin=30) == [0, 1]
    with pytest.raises(bucy.DataError, match="no unit"):
        times([30, 90], time_unit="h")


def test_dates_written_as_numbers():
    cells = [20240131, 20240201]
    with pytest.raises(bucy.DataError, match="time_format="):
        times(cells, title="Date")
    assert times(cells, title="Date", time_format="%Y%m%d", time_unit="day") == [0, 1]


def test_a_date_column_beside_a_clock_column():
    body = "\n2024-01-01 23:00 1\n2024-01-03 01:00 2"
    assert read("Date Time a" + body, MODEL, time_unit="h").t.tolist() == [0, 26]
    assert read("Tag Uhr a" + body, MODEL, time=("Tag", "Uhr"), time_unit="h").t.tolist() == [0, 26]


@pytest.mark.parametrize(
    ("unit", "seconds"), [("mm:ss", 50), ("min", 50), ("hh:mm", 3000), ("h", 3000)]
)
def test_the_title_says_what_a_clock_s_parts_are(unit, seconds):
    assert times(["10:10", "11:00"], title=f"Time ({unit})", time_unit="s") == [0, seconds]
    assert times([unit, "10:10", "11:00"], time_unit="s") == [0, seconds]


@pytest.mark.parametrize(
    ("title", "days"), [("Datum", ("13.01.2024", "14.01.2024")), ("Day", ("1", "2"))]
)
@pytest.mark.parametrize("options", [{}, {"time": "Time"}], ids=["found", "named"])
def test_days_under_another_title_are_not_ignored(title, days, options):
    table = f"{title};Time;a\n{{}};09:00;1\n{{}};10:00;2"
    hours = lambda days, **more: read(table.format(*days), MODEL, time_unit="h", **more).t
    with pytest.raises(bucy.DataError, match=rf'row 3.*time=\("{title}", "Time"\)'):
        hours(days, **options)
    assert np.diff(hours(days, time=(title, "Time"))) == 25
    assert np.diff(hours(days, past_midnight=False, **options)) == 1
    assert np.diff(hours(days[:1] * 2, **options)) == 1


def test_a_date_written_once_for_its_day():
    table = "Date,Time,a\n2024-01-01,09:00,1\n,10:00,1\n{},08:00,1"
    assert read(table.format("2024-01-02"), MODEL, time_unit="h").t.tolist() == [0, 1, 23]
    with pytest.raises(bucy.DataError, match="row 4.*no date"):
        read(table.format(""), MODEL, time_unit="h")


@pytest.mark.parametrize(
    ("cells", "hours"),
    [
        ([dt.datetime(2024, 1, 1, 6), dt.date(2024, 1, 2)], [0, 18]),
        ([dt.time(0, 30), dt.time(2)], [0, 1.5]),
        ([dt.timedelta(hours=1), dt.timedelta(hours=30)], [1, 30]),
    ],
)
def test_a_workbook_s_own_dates(cells, hours):
    content = workbook(data=[["t", "a"], *([cell, 1] for cell in cells)])
    assert read(content, MODEL, time_unit="h").t.tolist() == hours


def test_dates_that_a_spreadsheet_half_converted():
    content = workbook(data=[["t", "a"], [dt.date(2024, 12, 1), 1], ["13/01/2024", 1]])
    with pytest.raises(bucy.DataError, match="mistakes the day for the month"):
        read(content, MODEL, time_unit="day")
