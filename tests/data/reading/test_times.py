"""Dates, row numbers, order and long files."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxvarma._data.reading.series import read_series, read_series_quietly

nan = np.nan
MONTHS = pd.period_range("2019-11", periods=3, freq="M")
QUARTERS = pd.period_range("2019Q4", periods=3, freq="Q")
DAYS = pd.date_range("2020-01-30", periods=3)


def read(text, **settings):
    return read_series_quietly(io.StringIO(text), **settings)


def dated(dates, name="date", mark=";"):
    rows = [f"{date}{mark}{i}.5" for i, date in enumerate(dates.split("|"))]
    return "\n".join([f"{name}{mark}x", *rows])


@pytest.mark.parametrize(
    ("dates", "expected"),
    [
        ("2020-01-30|2020-01-31|2020-02-01", DAYS),
        ("30.01.2020|31.01.2020|01.02.2020", DAYS),
        ("1/30/2020|1/31/2020|2/1/2020", DAYS),
        ("1/30/20|1/31/20|2/1/20", DAYS),
        ("30 Jan 2020|Jan 31, 2020|01-Feb-2020", DAYS),
        ("20200130|20200131|20200201", DAYS),
        ("43860|43861|43862", DAYS),
        ("Nov 2019|Dez 2019|January 2020", MONTHS),
        ("2019M11|2019M12|2020M01", MONTHS),
        ("2019-11|2019-12|2020-01", MONTHS),
        ("Nov-19|Dec-19|Jan-20", MONTHS),
        ("201911|201912|202001", MONTHS),
        ("11.2019|12.2019|01.2020", MONTHS),
        ("2019.11|2019.12|2020.01", MONTHS),
        ("2019.833|2019.917|2020", MONTHS),
        ("2019Q4|2020-Q1|Q2 2020", QUARTERS),
        ("2019.75|2020|2020.25", QUARTERS),
        ("1999|2000|2001", pd.period_range("1999", periods=3, freq="Y")),
        ("Nov-49|Dec-49|Jan-50", pd.period_range("1949-11", periods=3, freq="M")),
        (
            "1/30/2020 11:00 AM|1/30/2020 12:00 PM|1/30/2020 1:00 PM",
            pd.date_range("2020-01-30 11:00", periods=3, freq="h"),
        ),
        (
            "2020-10-25T02:00+02:00|2020-10-25T02:00+01:00|2020-10-25T02:00Z",
            pd.date_range("2020-10-25", periods=3, freq="h", tz="UTC"),
        ),
    ],
)
def test_date_forms(dates, expected):
    frame = read(dated(dates))
    assert type(frame.index) is type(expected)
    assert list(frame.index) == list(expected)
    assert frame.index.freq == expected.freq
    assert_array_equal(frame, [[0.5], [1.5], [2.5]])


def test_dates_with_spaces_in_spaced_text():
    assert list(read(dated("Nov 2019|Dec 2019|Jan 2020", mark=" ")).index) == list(MONTHS)


def test_day_and_month_are_never_guessed():
    text = dated("01/02/2020|01/03/2020|01/04/2020")
    with pytest.raises(ValueError, match=r'Line 2.*"01/02/2020".*"dmy" \(--date-order dmy\)'):
        read(text)
    assert list(read(text, date_order="dmy").index.month) == [2, 3, 4]
    assert list(read(text, date_order="mdy").index.day) == [2, 3, 4]


@pytest.mark.parametrize(
    ("dates", "settings", "message"),
    [
        ("2020-01|2020-02|2020-01", {}, r'Line 4: "2020-01".*repeats line 2.*--id'),
        ("2020-02-28|2020-02-30|2020-03-01", {}, 'Line 3: "2020-02-30"'),
        ("2020-01|soon|2020-03", {}, 'Line 3: "soon"'),
        ("2020-01||2020-03", {}, "Line 3: the empty cell"),
        ("2020Q1|2020Q5", {}, 'Line 3: "2020Q5"'),
        ("2020Q1|2020-05", {}, "Line 3.*not written like"),
        ("13/01/2020|14/01/2020|01/15/2020", {}, "Line 4.*order"),
        ("13/01/2020|14/01/2020", {"date_order": "mdy"}, "Line 2.*--date-order dmy"),
        ("2001|2002|x|2004", {}, 'Line 4: "x"'),
        ("Jan-20|Jan-21|Jan-22", {}, "four-digit year"),
        ("spring|summer", {}, r"time=False \(--time none\)"),
    ],
)
def test_bad_dates_are_reported_with_their_line(dates, settings, message):
    with pytest.raises(ValueError, match=message):
        read(dated(dates), **settings)


@pytest.mark.parametrize(
    ("dates", "expected", "note"),
    [
        ("2003|2002|2001", [2.5, 1.5, 0.5], "newest first"),
        ("2020Q2|2020Q1|2020Q3", [1.5, 0.5, 2.5], "out of order"),
        ("2020-01|2020-02|2020-04", [0.5, 1.5, nan, 2.5], "Added 1 row"),
        ("2020-01-31|2020-02-29|2020-04-30", [0.5, 1.5, nan, 2.5], "Added 1 row"),
        ("2020-01-06|2020-01-13|2020-01-27", [0.5, 1.5, nan, 2.5], "Added 1 row"),
        ("2020-01-09|2020-01-10|2020-01-13", [0.5, 1.5, 2.5], "working days"),
        ("2001|2002|2020", [0.5, 1.5, 2.5], "unevenly"),
        ("2000|2005|2010", [0.5, 1.5, 2.5], "from 2000 to 2010"),
    ],
)
def test_order_and_spacing(dates, expected, note):
    frame = read(dated(dates))
    assert_array_equal(frame["x"], expected)
    assert frame.index.is_monotonic_increasing
    assert note in " ".join(frame.attrs["notes"])


def test_dates_spread_over_columns():
    frame = read("Year,Month,x\n2019,Nov,4\n2019,12,2\n2020,1,7\n")
    assert list(frame.index) == list(MONTHS)
    assert list(frame.columns) == ["x"]
    frame = read("date,time,x\n2020-01-30,10:00,4\n2020-01-30,11:00,2\n")
    assert list(frame.index.hour) == [10, 11]


@pytest.mark.parametrize("name", ["deaths", "n", "index", "time", "T"])
@pytest.mark.parametrize("counts", ["1990|2004|1987|2011|1995", "3|0|1|4|1"])
def test_counts_stay_series(name, counts):
    assert list(read(dated(counts, name)).columns) == [name, "x"]


@pytest.mark.parametrize("counts", ["1990|2004|2005|2030|2100", "1|2|3"])
def test_rising_counts_stay_series(counts):
    assert list(read(dated(counts, "cases")).columns) == ["cases", "x"]


def test_years_without_a_header():
    frame = read("2001,4.5\n2002,2.5\n2003,7.5\n")
    assert list(frame.index.year) == [2001, 2002, 2003]
    assert list(frame.columns) == ["y2"]


def test_a_counter_is_a_series_only_on_request():
    text = dated("|".join(map(str, range(-4, 6))), "trend")
    assert list(read(text).columns) == ["x"]
    assert_array_equal(read(text, columns=["x", "trend"])["trend"], range(-4, 6))
    for none in (False, "none"):
        assert list(read(text, time=none).columns) == ["trend", "x"]


def test_named_time_column():
    assert list(read(dated("30|20|10", "wave"), time="wave").index) == [10, 20, 30]


def test_row_numbers_beside_dates_are_left_out():
    with pytest.warns(UserWarning, match="numbers the rows"):
        frame = read_series(io.StringIO(",date,x\n0,2020Q1,4\n1,2020Q2,2\n"))
    assert list(frame.columns) == ["x"]


def test_long_file():
    text = "id,year,x\n9,2002,1\n007,2001,2\n9,2001,3\n007,2002,4\nNA,2001,5\n"
    frame = read(text, id="id")
    assert [(name, time.year) for name, time in frame.index] == [
        ("9", 2001),
        ("9", 2002),
        ("007", 2001),
        ("007", 2002),
        ("NA", 2001),
    ]
    assert_array_equal(frame["x"], [3, 1, 2, 4, 5])
    assert_array_equal(frame.loc["007"]["x"], [2, 4])
    assert list(frame.sort_index().index.unique(0)) == ["007", "9", "NA"]
    with pytest.raises(ValueError, match=r"Line 7.*repeats line 2 for the same id"):
        read(text + "9,2002,6\n", id="id")


def test_long_file_without_dates():
    frame = read("shop,x\nb,4\na,2\nb,7\nTotal,13\n", id="shop")
    assert list(frame.index) == [("b", 0), ("b", 1), ("a", 0)]
    assert_array_equal(frame["x"], [4, 7, 2])


@pytest.mark.parametrize(
    ("form", "order"), [("%d.%m.%Y", "dmy"), ("%m/%d/%Y", "mdy"), ("%d/%m/%y", "dmy")]
)
@pytest.mark.parametrize("step", ["MS", "QS"])
@pytest.mark.parametrize("direction", [1, -1])
def test_even_spacing_shows_the_order_of_day_and_month(form, order, step, direction):
    dates = pd.date_range("2021-01-01", periods=14, freq=step)
    frame = read(dated("|".join(dates[::direction].strftime(form))))
    assert list(frame.index) == list(dates)
    assert f"--date-order {order}), the only order" in " ".join(frame.attrs["notes"])


def test_even_spacing_counts_hours_and_not_repeats():
    hours = pd.date_range("2021-03-01", periods=30, freq="h")
    rows = [f"{shop},{hour:%d/%m/%Y %H:%M},1.5" for shop in "ab" for hour in hours]
    assert list(read("\n".join(["shop,date,x", *rows]), id="shop").loc["b"].index) == list(hours)


def test_uneven_dates_show_no_order():
    with pytest.raises(ValueError, match="cannot be told"):
        read(dated("01/02/2020|01/03/2020|01/07/2020|01/01/2021"))


@pytest.mark.parametrize("zone", [None, "America/New_York", "Europe/London", "Asia/Tokyo"])
@pytest.mark.parametrize("last", ["2024-03-08", "2024-04-30"])
def test_working_days_may_skip_holidays(zone, last):
    days = pd.bdate_range("2024-03-04", last, tz=zone).delete(2)
    frame = read_series(io.StringIO(dated("|".join(map(str, days)))))
    assert list(frame.index.tz_localize(None)) == list(days.tz_localize(None))


def test_times_that_drift_from_even_seconds_are_rounded():
    frame = read(dated("2020-01-01 00:00|2020-01-01 00:59:59.999|2020-01-01 01:59:59.998"))
    assert list(frame.index) == list(pd.date_range("2020-01-01", periods=3, freq="h"))
    assert "Rounded" in " ".join(frame.attrs["notes"])


@pytest.mark.parametrize("step", ["1ms", "250ms", "1001ms", "1h"])
def test_true_fractions_of_a_second_are_kept(step):
    times = pd.date_range("2020-01-01 00:00:00.002", periods=30, freq=step)
    assert list(read(dated("|".join(map(str, times)))).index) == list(times)


def test_the_notes_give_no_made_up_name_to_the_column_of_dates():
    frame = read(",y1\n2020-01-30,1\n2020-01-31,3\n2020-02-01,2")
    assert frame.attrs["notes"][-1].endswith("read from a column without a name.")
    assert read(dated("2020-01-30|2020-01-31")).attrs["notes"][-1].endswith('read from "date".')


@pytest.mark.parametrize("first", ["2019-01-29", "2019-01-30", "2019-01-31 17:00"])
@pytest.mark.parametrize("months", [1, 3])
def test_a_late_day_of_the_month_is_evenly_spaced_and_has_gaps(first, months):
    times = [pd.Timestamp(first) + pd.DateOffset(months=months * k) for k in range(16)]
    for absent in ([], [1, 6]):
        frame = read(dated("|".join(str(t) for k, t in enumerate(times) if k not in absent)))
        assert frame.index.tolist() == times
        assert np.flatnonzero(frame["x"].isna()).tolist() == absent
        assert "unevenly" not in " ".join(frame.attrs["notes"])
