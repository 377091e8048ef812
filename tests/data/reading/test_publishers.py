"""Grids, period codes, flags, spans and clocks, as agencies and meters write them.

The figures in `files` are made up.
"""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxvarma._data.dates import TimeIndex
from jaxvarma._data.reading.series import read_series, read_series_quietly

FILES = Path(__file__).parent / "files"
MONTH_NAMES = list(pd.date_range("2000", periods=12, freq="MS").strftime("%b"))
nan = np.nan


def read(rows, mark=",", **settings):
    text = "".join(mark.join(map(str, row)) + "\n" for row in rows)
    return read_series_quietly(io.StringIO(text), **settings)


def dated(times, name="time", mark=",", **settings):
    return read([(name, "x"), *((time, i + 0.5) for i, time in enumerate(times))], mark, **settings)


@pytest.mark.parametrize(
    ("name", "shape", "first", "following", "period", "cell", "note"),
    [
        ("eurostat_flags.tsv", (60, 2), "2019-01", "2024-01", 12, (20, 0, 8.2), "flag"),
        ("bls_long.csv", (60, 1), "2019-01", "2024-01", 12, (3, 0, 99.6), "Series ID"),
        ("bls_m13.csv", (60, 1), "2019-01", "2024-01", 12, (12, 0, 99.6), '"M13"'),
        ("bls_grid.csv", (288, 1), "2000-01", "2024-01", 12, (12, 0, 100.3), "grid"),
        ("entsoe.csv", (336, 2), "2023-05-01", "2023-05-15", 24, (1, 1, 5269), "start"),
        ("daily_offsets.csv", (200, 1), "2023-01-20", "2023-08-08", 7, (1, 0, 133.1), "written"),
        (
            "meter_local_dst.csv",
            (335, 1),
            "2023-10-20",
            "2023-11-02 23",
            24,
            (218, 0, 5484),
            "mean",
        ),
        ("bundesbank_m.csv", (60, 1), "2019-01", "2024-01", 12, (0, 0, 3.34), '"BBXX.M.MADE.UP"'),
        ("sdmx_oecd.csv", (60, 1), "2005Q1", "2020Q1", 4, (0, 0, 99.7), 'of "OBS_VALUE".'),
        ("trends.csv", (80, 2), "2022-01-02", "2023-07-16", 52, (7, 1, 0.5), '"<1"'),
        ("serial_dates.csv", (70, 1), "2023-01-01", "2023-03-12", 7, (0, 0, 877), "day numbers"),
        ("monday_to_saturday.csv", (312, 1), "2024-01-01", "2024-12-30", 6, (5, 0, 176), "weekly"),
    ],
)
def test_the_files_need_no_setting(name, shape, first, following, period, cell, note):
    frame = read_series(FILES / name)
    assert frame.shape == shape
    assert str(frame.index[0]).startswith(first)
    assert str(TimeIndex(frame.index).following(1)[0]).startswith(following)
    assert TimeIndex(frame.index).period == period
    assert frame.iat[cell[:2]] == cell[2]
    assert note in " ".join(frame.attrs["notes"])


PARTS = {
    "months": (MONTH_NAMES, "M", 1),
    "capitals": ([name.upper() for name in MONTH_NAMES], "M", 1),
    "M01": ([f"M{n:02}" for n in range(1, 13)], "M", 1),
    "Q1": (["Q1", "Q2", "Q3", "Q4"], "Q", 1),
    "Q01": (["Q01", "Q02", "Q03", "Q04"], "Q", 1),
    "Qtr1": (["Qtr1", "Qtr2", "Qtr3", "Qtr4"], "Q", 1),
    "T1": (["T1", "T2", "T3", "T4"], "Q", 1),
    "1st": (["1st Quarter", "2nd Quarter", "3rd Quarter", "4th Quarter"], "Q", 1),
    "S01": (["S01", "S02"], "M", 6),
    "H1": (["H1", "H2"], "M", 6),
}


@pytest.mark.parametrize("parts", PARTS)
@pytest.mark.parametrize("total", [[], ["Annual"]])
@pytest.mark.parametrize("shape", ["grid", "years across", "long", "year once"])
def test_years_and_their_parts(parts, total, shape):
    names, unit, step = PARTS[parts]
    size, years = len(names), range(2019, 2023)
    values = np.arange(4 * size) * 7 % 11 + 0.5
    grid = [[*row, *[99.5] * len(total)] for row in values.reshape(4, size).tolist()]
    rows = [["Year", *names, *total], *([y, *row] for y, row in zip(years, grid, strict=True))]
    if shape == "years across":
        rows = [["", *years], *list(zip(*rows, strict=True))[1:]]
    elif shape != "grid":
        rows = [["Year", "Period", "Value"]] + [
            ["" if shape == "year once" and j > 1 else row[0], rows[0][j], row[j]]
            for row in rows[1:]
            for j in range(1, len(row))
        ]
    frame = read(rows)
    assert_array_equal(frame, values[:, None])
    assert frame.index.equals(pd.period_range("2019", periods=4 * size * step, freq=unit)[::step])
    assert TimeIndex(frame.index).period == size


def test_a_grid_with_numbered_months_a_partial_year_and_ids():
    rows = [["shop", "year", *range(1, 13)]]
    for shop in "ab":
        rows += [[shop, 2020, *np.arange(12) + 0.5], [shop, 2021, 12.5, "13.5(P)", *[""] * 10]]
    frame = read(rows, id="shop").loc["b"]
    assert_array_equal(frame["value"], np.arange(14) + 0.5)
    assert str(frame.index[-1]) == "2021-02"
    assert read(rows, id="shop", time="year").shape == (4, 3 + 9)


def test_a_grid_of_days_and_hours():
    hours = [f"{h:02}:00" for h in range(24)]
    rows = [[f"2024-01-{d}", *np.arange(24) + 24 * (d - 14) + 0.5] for d in (14, 15, 16)]
    frame = read([["date", *hours], *rows])
    assert list(frame.index) == list(pd.date_range("2024-01-14", periods=72, freq="h"))
    assert_array_equal(frame["value"], np.arange(72) + 0.5)


@pytest.mark.parametrize("names", ["Q1 Q2 Q3 Q4 Q5", "S1 S2", "M1 M2 M3", "Jan Feb", "H1 H2 H3"])
def test_names_that_only_look_like_parts_of_a_year(names):
    names = names.split()
    rows = [["year", *names], *([year, *np.arange(len(names)) + 0.5] for year in (2001, 2002))]
    assert list(read(rows).columns) == names


@pytest.mark.parametrize("codes", ["M11 M12 M13", "Q03 Q04 Q05", "S01 S02 S03", "M11 M12 A01"])
def test_the_years_mean_is_left_out_unless_asked_for(codes):
    rows = [[2020, code, i + 0.5] for i, code in enumerate(codes.split())]
    rows = [["year", "period", "value"], *rows]
    assert read(rows)["value"].tolist() == [0.5, 1.5]
    if codes.startswith("M"):
        rows += [[2020, f"M{n:02}", 9.5] for n in range(1, 11)]
        assert read(rows, frequency="yearly")["value"].tolist() == [2.5]


def test_the_error_names_the_column_that_tells_series_apart():
    rows = [[2020 + n // 2, f"S{n % 2 + 1}", n + 0.5] for n in range(6)]
    with pytest.raises(ValueError, match=r"\(--id shop\)"):
        read([["year", "shop", "x"], *rows])
    assert read([["year", "shop", "x"], *rows], id="shop").shape == (6, 1)


def test_years_months_and_days_in_columns():
    rows = [["year", "month", "day", "x"], [2020, 2, 28, 4.5], [2020, 2, 29, 2.5], [2020, 3, 1, 7]]
    for settings in ({}, {"time": "year"}):
        assert list(read(rows, **settings).index) == list(pd.date_range("2020-02-28", periods=3))
    assert read(rows, columns=["x", "year", "day"]).iloc[1].tolist() == [2.5, 2020, 29]


@pytest.mark.parametrize("mark", ["\t", ",", ";"])
@pytest.mark.parametrize(
    "flag", [" b", " bep", "p", " r", "(P)", " (r)", "[note 3]", "*", "†", "E", " e@C", " (R)(P)"]
)
def test_flags_after_values_and_dates(mark, flag):
    rows = [["2020Q1", f"8.2{flag}"], ["2020Q2", ": c"], ["2020Q3", "[x]"], [f"2020Q4{flag}", 7]]
    frame = read([["date", "x"], *rows, ["2021Q1", f"-1.5{flag}"]], mark)
    assert_array_equal(frame["x"], [8.2, nan, nan, 7, -1.5])
    assert str(frame.index[3]) == "2020Q4"


@pytest.mark.parametrize(
    "cell", ["1.2 bn", "1.2M", "1.2B", "5 k", "1.2 (m)", ">90", "<0", "<1,000"]
)
def test_what_could_change_a_value_is_not_a_flag(cell):
    with pytest.raises(ValueError, match="Line 3"):
        read([["date", "x"], ["2020Q1", 900], ["2020Q2", cell], ["2020Q3", 800]], ";")


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("2,5|<1|< 0,1", [2.5, 0.5, 0.05]),
        ("3%|<1%|<25%", [3, 0.5, 12.5]),
        ("<5|<5|7", [2.5, 2.5, 7]),
    ],
)
def test_a_limit_is_halved_unless_it_is_named_as_a_gap(cells, expected):
    rows = [["date", "x"], *zip(["2020Q1", "2020Q2", "2020Q3"], cells.split("|"), strict=True)]
    assert read(rows, ";")["x"].tolist() == expected
    assert np.isnan(read(rows, ";", missing=cells.split("|")[1])["x"].iloc[1])


@pytest.mark.parametrize("between", [" - ", "-", " \u2013 ", "/", " to ", " bis ", "--", " ~ "])
@pytest.mark.parametrize(
    ("start", "end", "freq"),
    [
        ("%d.%m.%Y %H:%M", "%d.%m.%Y %H:%M", "h"),
        ("%d/%m/%Y %H:%M:%S (CET)", "%d/%m/%Y %H:%M:%S (CET)", "15min"),
        ("%Y-%m-%d %H:%M", "%H:%M", "h"),
        ("%Y-%m-%dT%H:%MZ", "%Y-%m-%dT%H:%MZ", "h"),
        ("%Y-%m-%d", "%Y-%m-%d", "7D"),
        ("%b %d %Y", "%b %d %Y", "7D"),
    ],
)
def test_a_span_is_dated_by_its_start(between, start, end, freq):
    times = pd.date_range("2023-05-13 00:00", periods=27, freq=freq)
    frame = dated(times[:-1].strftime(start) + between + times[1:].strftime(end))
    assert list(frame.index.tz_localize(None)) == list(times[:-1])


@pytest.mark.parametrize("spans", ["2010/11 2011/12 2012/13", "2010-2011 2011-2012 2012-2013"])
def test_fiscal_years(spans):
    assert list(dated(spans.split(), "year").index.astype(str)) == ["2010", "2011", "2012"]


def test_hours_of_the_day_as_spans_in_their_own_column():
    rows = [["2023-05-13", f"{h:02}:00 - {h + 1:02}:00", h + 0.5] for h in range(24)]
    assert list(read([["date", "time", "x"], *rows]).index.hour) == list(range(24))


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Chicago", "Asia/Kolkata"])
def test_offsets_leave_days_as_written_and_hours_as_instants(zone):
    for freq in ("D", "MS", "bh"):
        times = pd.date_range("2023-03-01 09:00", periods=200, freq=freq)
        assert list(dated(time.isoformat() for time in times.tz_localize(zone)).index) == list(
            times
        )
    for freq in ("h", "24h"):
        times = pd.date_range("2023-03-11", periods=400, freq=freq, tz="UTC")
        index = dated(time.isoformat() for time in times.tz_convert(zone)).index
        assert list(index) == list(times) or (zone, freq) == ("Asia/Kolkata", "24h")


@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Berlin", "2023-10-28"),
        ("America/New_York", "2023-11-04"),
        ("Australia/Sydney", "2023-04-01"),
        ("America/Santiago", "2023-04-01"),
    ],
)
@pytest.mark.parametrize("freq", ["h", "15min"])
@pytest.mark.parametrize("direction", [1, -1])
def test_the_hour_that_the_clocks_repeat_is_merged(zone, day, freq, direction):
    times = pd.date_range(day, periods=150, freq=freq, tz=zone).tz_localize(None)[::direction]
    frame = dated(times)
    expected = pd.Series(np.arange(150) + 0.5, times).groupby(level=0).mean()
    assert list(frame.index) == list(expected.index)
    assert_array_equal(frame["x"], expected)
    assert "out of order" not in " ".join(frame.attrs["notes"])


@pytest.mark.parametrize("again", ["2023-10-29 14:00", "2023-10-28 02:00"])
def test_other_repeated_hours_are_refused(again):
    with pytest.raises(ValueError, match="repeats line"):
        dated([*pd.date_range("2023-10-28", periods=48, freq="h"), pd.Timestamp(again)])


def test_a_long_closure_becomes_gaps_on_the_open_days_only():
    days = pd.date_range("2024-01-01", periods=100, freq=pd.offsets.CDay(weekmask="1111110"))
    frame = dated(days.delete(range(30, 42)).date)
    assert list(frame.index) == list(days)
    assert frame["x"].isna().sum() == 12


@pytest.mark.parametrize("name", ["time", "Day", "Order date", "DateTime", "week_start", "Period"])
@pytest.mark.parametrize("step", [1, 7, 0.25])
def test_day_numbers_under_a_name_for_time(name, step):
    index = dated(44927 + step * np.arange(20), name).index
    assert list(index) == list(pd.date_range("2023-01-01", periods=20, freq=f"{int(24 * step)}h"))


def test_a_running_total_is_not_a_day_number():
    totals = 30000 + np.cumsum(np.arange(20) * 7 % 11 + 1)
    assert list(dated(totals, "sales to date").columns) == ["sales to date", "x"]


@pytest.mark.parametrize("last", ["last update,2024-01-30 15:41:20", "Stand,30.01.2024 15:41 Uhr"])
def test_a_series_is_named_by_its_key_above_a_list_of_properties(last):
    top = [["", "K.1", "K.1_FLAGS"], ["", "A rate", ""], ["unit", "Percent", ""], [last, ""]]
    frame = read([*top, ["2019-01", 3.5, ""], ["2019-02", ".", "No value"], ["2019-03", 2.5, ""]])
    assert list(frame.columns) == ["K.1"]


def test_attributes_are_not_series():
    rows = [[area, f"2020-Q{q}", q + 0.5, "AE"[q % 2], q // 3] for area in "XY" for q in (1, 2, 3)]
    rows = [["REF_AREA", "TIME_PERIOD", "OBS_VALUE", "OBS_STATUS", "DECIMALS"], *rows]
    with pytest.raises(ValueError, match="--id REF_AREA"):
        read(rows)
    assert list(read(rows, id="REF_AREA").columns) == ["OBS_VALUE"]
    assert list(read(rows, id="REF_AREA", columns="DECIMALS").columns) == ["DECIMALS"]


def test_constant_numbers_and_numeric_flags_stay_series():
    rows = [[f"2020Q{q}", q + 0.5, 0, q % 2] for q in (1, 2, 3)]
    assert read([["date", "value", "idle", "promo_flag"], *rows]).shape == (3, 3)


def test_years_with_a_point_and_tabs_beside_prose():
    grid = (FILES / "bls_grid.csv").read_text()
    pointed = [line.replace(",", ".0,", 1) for line in grid.splitlines()[1:]]
    assert read([[line] for line in [grid.splitlines()[0], *pointed]]).shape == (288, 1)
    rows = [
        line.split(";") for line in (FILES / "bundesbank_m.csv").read_text("utf-8-sig").splitlines()
    ]
    for frame in (read(rows, "\t"), read([row[:2] for row in rows], ";")):
        assert frame.equals(read_series(FILES / "bundesbank_m.csv"))


def test_opening_hours_are_not_taken_for_nine_to_five():
    hours = pd.date_range(
        "2024-01-01 10:00", periods=90, freq=pd.offsets.BusinessHour(1, False, "10:00", "18:00")
    )
    assert TimeIndex(dated(hours[:80]).index).following(10).tolist() == hours[80:].tolist()
