"""Times spread over columns or written as numbers, and rows and cells that are not data.

The figures in `files` are made up. Other tables are written by pandas from the expected times.
"""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxvarma._cli import inputs
from jaxvarma._cli.arguments import parser
from jaxvarma._data.reading.series import read_series, read_series_quietly

FILES = Path(__file__).parent / "files"
HOURS = pd.date_range("2023-12-30", periods=96, freq="h")
QUARTER_HOURS = pd.date_range("2023-12-31 20:00", periods=40, freq="15min")
DAYS = pd.date_range("2023-12-13", periods=90)
WEEKS = pd.date_range("2019-10-07", periods=90, freq="7D")
MAY = pd.date_range("2024-05-13", periods=72, freq="h")
nan = np.nan


def values(count):
    return np.arange(count) * 7 % 11 + 0.5


def read(cells, **settings):
    table = pd.DataFrame(cells)
    text = table.assign(x=values(len(table))).to_csv(index=False)
    return read_series_quietly(io.StringIO(text), **settings)


def written(times, forms):
    return {name: times.strftime(form) for name, form in forms.items()}


def check(frame, times):
    assert list(frame.index) == list(times)
    assert frame.to_dict("list") == {"x": values(len(times)).tolist()}


@pytest.mark.parametrize(
    ("name", "series", "times"),
    [
        ("date_and_hour.csv", "Demand", MAY + pd.Timedelta("1h")),
        ("date_and_clock.csv", "Consumed", MAY),
        ("four_columns.csv", "dust", MAY),
        ("year_and_week.csv", "RATE", WEEKS),
        ("year_and_day.csv", "T2M", pd.date_range("2023-12-01", periods=70)),
        ("packed_hours.csv", "TT_TU", MAY),
        ("unix_seconds.csv", "close", MAY.tz_localize("UTC")),
        ("gauge.tsv", "111_00060_00003", pd.date_range("2024-01-01", periods=60)),
    ],
)
def test_the_files_need_no_setting(name, series, times):
    frame = read_series(FILES / name)
    lines = [line for line in (FILES / name).read_text().splitlines() if line[0] != "#"]
    header, *rows = (line.replace(";", ",").replace("\t", ",").split(",") for line in lines)
    cells = [row[header.index(series)] for row in rows[-len(times) :]]
    assert list(frame.index) == list(times)
    assert_array_equal(frame, [[nan if cell == "-999" else float(cell)] for cell in cells])
    assert list(frame.columns) == [series]


FORMS = [
    (HOURS, {"Hour": "%H", "Date": "%d.%m.%Y"}),
    (HOURS, {"Datum": "%Y-%m-%d", "Uhrzeit": "%H:%M"}),
    (HOURS, {"Date": "%Y-%m-%d", "From": "%I:%M %p"}),
    (HOURS, {"Date": "%Y-%m-%d", "Hour": "%I %p"}),
    (HOURS, {"YYYYMMDD": "%Y%m%d", "HH": "%H"}),
    (HOURS, {"YEAR": "%Y", "MO": "%m", "DY": "%d", "HR": "%H"}),
    (HOURS, {"hour": "%H", "day": "%d", "month": "%b", "year": "%Y"}),
    (HOURS, {"Year": "%Y", "DoY": "%j", "Hour (UTC)": "%H%M"}),
    (QUARTER_HOURS, {"YY": "%Y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"}),
    (QUARTER_HOURS, {"<DATE>": "%Y%m%d", "<TIME>": "%H%M%S"}),
    (QUARTER_HOURS, {"date": "%Y-%m-%d", "hour": "%H", "minute": "%M", "second": "%S"}),
    (DAYS, {"day_of_year": "%j", "year": "%Y"}),
    (DAYS, {"year": "%Y", "day": "%j"}),
    (WEEKS, {"ISO_YEAR": "%G", "ISO_WEEK": "%V"}),
    (WEEKS, {"KW": "W%V", "Jahr": "%G"}),
    (HOURS, {"MESS_DATUM": "%Y%m%d%H"}),
    (QUARTER_HOURS, {"TIMESTAMP_START": "%Y%m%d%H%M"}),
    (QUARTER_HOURS, {"time": "%Y%m%d%H%M%S"}),
    (DAYS, {"date": "%Y%j"}),
    (WEEKS, {"yearweek": "%G%V"}),
]


@pytest.mark.parametrize(("times", "forms"), FORMS)
def test_parts_and_packed_times_alone_listed_and_in_panels(times, forms):
    check(read(written(times, forms)), times)
    check(read(written(times, forms), time=list(forms)), times)
    long = {"shop": ["a", "b"] * len(times)} | written(times.repeat(2), forms)
    frame = read(long, id="shop").loc["b"]
    assert list(frame.index) == list(times)
    assert_array_equal(frame, values(2 * len(times))[1::2, None])
    with pytest.raises(ValueError, match="--id shop"):
        read(long)


@pytest.mark.parametrize(("times", "forms"), [pair for pair in FORMS if "From" not in pair[1]])
@pytest.mark.parametrize("rows", [slice(1, 2), slice(15, 17), slice(23, 25)])
def test_a_few_later_rows_get_the_times_that_they_have_in_the_whole(times, forms, rows):
    check(read(written(times[rows], forms), columns="x"), times[rows])


@pytest.mark.parametrize("last", ["24", "24:00", "2400", "00:00"])
def test_the_last_hour_ends_at_the_next_midnight(last):
    ending = last[2:]
    hours = [f"{hour + 1:02}{ending}".replace(f"24{ending}", last) for hour in HOURS.hour]
    frame = read({"Date": HOURS.date, "Hour Ending": hours})
    check(frame, HOURS + pd.Timedelta("1h"))
    assert "end of its interval" in " ".join(frame.attrs["notes"])


def test_fractions_of_hours_and_the_start_of_two_clocks():
    hours = QUARTER_HOURS.hour + QUARTER_HOURS.minute / 60
    check(read({"date": QUARTER_HOURS.date, "hour": hours}), QUARTER_HOURS)
    ends = (HOURS + pd.Timedelta("1h")).time
    check(read({"Date": HOURS.date, "End Time": ends, "Start Time": HOURS.time}), HOURS)


@pytest.mark.parametrize(("old", "new"), [(",", ", "), (":00 ", ":00\u202f"), (",", ";")])
def test_clocks_with_other_spaces(old, new):
    text = (FILES / "date_and_clock.csv").read_text().replace(old, new)
    assert read_series(io.StringIO(text)).equals(read_series(FILES / "date_and_clock.csv"))


def test_epidemiological_weeks_start_on_sundays():
    weeks = {"YEAR": [2014] * 3 + [2015] * 2, "WEEK": [51, 52, 53, 1, 2]}
    check(read(weeks), pd.date_range("2014-12-14", periods=5, freq="7D"))
    weeks = {"YEAR": [2015, 2015, 2016], "WEEK": [51, 52, 1]}
    check(read(weeks), pd.date_range("2015-12-20", periods=3, freq="7D"))
    weeks = {"MMWR Year": [2020] * 3, "MMWR Week": [1, 2, 3]}
    check(read(weeks), pd.date_range("2019-12-29", periods=3, freq="7D"))


@pytest.mark.parametrize(
    "columns",
    [
        {"date": DAYS[:6].date, "hour": [17, 18, 9, 17, 8, 19]},
        {"year": range(2001, 2007), "doy": [95, 101, 88, 97, 99, 90]},
        {"year": range(2001, 2007), "mm": [3, 9, 12, 1, 7, 7]},
        {"date": HOURS[:6].date, "hour": range(6), "min": [3, 9, 12, 1, 7, 7]},
        {"date": DAYS[:6].date, "time": 1.5e9 + np.array([5, 1, 90, 33, 7, 400]) * 1e4},
        {"year": range(2001, 2007), "population mid year": 3e8 + 3e6 * np.arange(6)},
    ],
)
def test_series_with_the_name_of_a_time_stay_series(columns):
    name = list(columns)[-1]
    assert_array_equal(read(columns)[name], columns[name])


def test_listed_columns_without_telling_names_go_from_long_to_short():
    forms = {"a": "%Y", "b": "%m", "c": "%d", "d": "%H", "e": "%M"}
    check(read(written(QUARTER_HOURS, forms), time=tuple(forms)), QUARTER_HOURS)
    check(read(written(HOURS, {"b": "%H", "a": "%Y%m%d"}), time=["a", "b"]), HOURS)
    serial = {"a": (HOURS - pd.Timestamp("1899-12-30")).days, "b": HOURS.hour}
    check(read({"date": serial["a"], "b": serial["b"]}, time=["date", "b"]), HOURS)
    quarters = pd.period_range("2020Q1", periods=6, freq="Q")
    check(read({"a": quarters.year, "quarter": quarters.quarter}, time=["a", "quarter"]), quarters)


def test_the_command_line_repeats_its_flag(tmp_path):
    path = tmp_path / "hours.csv"
    pd.DataFrame({"a": HOURS.date, "b": HOURS.hour, "x": values(96)}).to_csv(path, index=False)
    flags = ["--steps", "2", "--time", "a", "--time", "b"]
    arguments = parser().parse_args(["forecast", *flags, str(path)])
    check(inputs.read(arguments, str(path), None), HOURS)


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({"date": DAYS[0].date(), "hour": range(1, 26)}, {}, 'Line 26: "25".*time of day'),
        ({"year": 2021, "week": range(40, 54)}, {}, 'Line 15: "53".*not a week of its year'),
        ({"year": 2023, "doy": range(350, 367)}, {}, 'Line 18: "366".*not a day of its year'),
        ({"date": [2024051322, 2024051323, 2024051399]}, {}, 'Line 4: "2024051399"'),
        ({"year": 2023, "hour": range(5)}, {"time": ["year", "hour"]}, "read as year, hour"),
        ({"a": HOURS, "b": 1}, {"time": ["a", "b"]}, "not a day without a time"),
        ({"a": HOURS.date, "b": HOURS.hour}, {"time": ["a", "c"]}, 'no column "c"'),
        ({"a": HOURS.date, "b": HOURS.hour}, {"time": ["a", "b"], "id": "b"}, "no other use"),
        ({"a": HOURS}, {"time": []}, "one or more names"),
        ({"a": HOURS}, {"time": ["a", 1]}, "one or more names"),
    ],
)
def test_bad_parts_are_named(columns, settings, message):
    with pytest.raises(ValueError, match=message):
        read(columns, **settings)


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("name", ["time", "timestamp", "open_time", "ts", "created"])
def test_unix_times(unit, name):
    ticks, times = HOURS.as_unit(unit).asi8, HOURS.tz_localize("UTC")
    check(read({"": range(96), name: ticks}), times)
    assert list(read({name: np.roll(ticks[::-1], 5)}).index) == list(times)
    frame = read({"shop": ["a", "b"] * 96, name: ticks.repeat(2)}, id="shop")
    assert list(frame.loc["b"].index) == list(times)
    if name != "created":
        check(read({name: ticks[:1]}), times[:1])


def test_set_days_of_the_month_are_evenly_spaced():
    days = pd.date_range("2023-01-01", periods=30, freq="SMS")
    frame = read({"date": days})
    check(frame, days)
    assert "uneven" not in " ".join(frame.attrs["notes"])


def test_large_row_numbers_are_not_unix_times():
    numbers = 1_715_558_400 + np.arange(12)
    assert list(read({"invoice": numbers}).index) == list(numbers)


USUAL = [12.5, 17, 3, 25, 8, 14, 21]


@pytest.mark.parametrize("code", [-999, -9999, -999.9, -9999.99, -99999, -32768, -1e30])
@pytest.mark.parametrize("others", [USUAL, [0, 50_000, 20], [-20, 15], []])
def test_negative_codes_are_gaps(code, others):
    text = pd.DataFrame({"x": [code, *others]}, DAYS[: len(others) + 1]).to_csv()
    frame = read_series(io.StringIO(text))
    assert_array_equal(frame["x"], [nan, *others])
    assert "code for a gap" in " ".join(frame.attrs["notes"])
    assert_array_equal(read_series(io.StringIO(text), missing="NaN")["x"], [code, *others])


@pytest.mark.parametrize("code", [-99, -99.9, 999, 999.9, 9999, 9.96921e36])
def test_codes_that_could_be_values_are_gaps_with_a_warning(code):
    with pytest.warns(UserWarning, match="line 2 .* code for a gap"):
        frame = read_series(io.StringIO(pd.DataFrame({"x": [code, *USUAL]}, DAYS[:8]).to_csv()))
    assert_array_equal(frame["x"], [nan, *USUAL])


@pytest.mark.parametrize(
    "cells",
    [
        [-999, -1500, 700, 20, -300, 45, 1200],
        [-999, -800, 700, 20, -300, 45, 1200],
        [999, 450, 520, 610, 380, 700, 240],
        [99.9, 98, 97.5, 99.1, 96, 98.2, 95],
        [999, 0, 0, 0, 999, 0, 0],
        [-99, -95, -70, -82, -61, -88, -90],
    ],
)
def test_nines_among_their_like_are_values(cells):
    assert read({"date": DAYS[:7], "y": cells})["y"].tolist() == cells


@pytest.mark.parametrize(
    "header",
    [
        "date,flow,stage\n20d,14n,14n",
        "taken,flow,stage\ndatetime,float64,float64",
        "taken,flow,stage\nYYYY-MM-DD,m3/s,m",
        "TIMESTAMP,flow,stage\nTS,m3/s,m\n,Avg,Smp",
    ],
)
def test_rows_of_formats_and_units_are_no_header(header):
    rows = "".join(f"\n{day.date()},{x},{x + 1}" for day, x in zip(DAYS, values(9), strict=False))
    frame = read_series(io.StringIO(header + rows))
    assert list(frame.columns) == ["flow", "stage"]
    assert_array_equal(frame["flow"], values(9))


def test_a_stations_numbers_are_no_series():
    constants = {"StationID": 901, "site": "0123", "Latitude": 52.5, "QN_9": [3, 3, 1, 1, 1]}
    check(read({"date": DAYS[:5]} | constants), DAYS[:5])
    check(read({"date": DAYS[:5], "__index_level_0__": [7, 2, 9, 4, 1]}), DAYS[:5])
    assert read({"date": DAYS[:5]} | constants, columns="Latitude").iat[0, 0] == 52.5
