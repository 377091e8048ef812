"""Dates of every type are checked for order, and working days may skip holidays."""

import datetime
import json
import shutil
import zoneinfo
from pathlib import Path

import dateutil.tz
import numpy as np
import pandas as pd
import pytest

import jaxvarma as jv
from jaxvarma._data.dates import TimeIndex, local_clock
from jaxvarma._data.labels import Labels
from jaxvarma._saving import indexes
from tests import oracle

NAG = oracle.shipped("nag")
MONTHS = pd.date_range("2019-01-01", periods=50, freq="MS")
TYPES = {
    "date": lambda times: pd.Index(times.date),
    "datetime": lambda times: times.astype(object),
    "category": pd.CategoricalIndex,
    "arrow": lambda times: times.astype("timestamp[us][pyarrow]"),
    "arrow date": lambda times: pd.Index(times.date, dtype="date32[pyarrow]"),
    "arrow zone": lambda times: times.tz_localize("Europe/Rome").astype(
        "timestamp[s, tz=Europe/Rome][pyarrow]"
    ),
}
FORMS = ["%Y-%m-%d", "%Y-%m", "%d/%m/%Y", "%m/%d/%y %H:%M", "%b %Y", "%B %d, %Y", "%YM%m", "%Y%m"]
ORDERED = {form: MONTHS.strftime(form) for form in FORMS} | {
    "quarters": pd.period_range("2000Q1", periods=50, freq="Q").astype(str),
    "quarter first": pd.period_range("2000Q1", periods=50, freq="Q").strftime("Q%q %Y"),
    "days first": pd.date_range("2020-01-01", periods=12).strftime("%d.%m.%Y"),
    "durations": MONTHS - MONTHS[0],
}


@pytest.mark.parametrize("kind", TYPES)
def test_dates_of_another_type_are_checked_continued_and_saved(kind, tmp_path):
    if "arrow" in kind:
        pytest.importorskip("pyarrow")
    index = TYPES[kind](MONTHS)
    with pytest.warns(jv.FitWarning, match="not in increasing order"):
        jv.fit(NAG.set_axis(index[:48])[::-1], (1, 0))
    fit = jv.fit(NAG.set_axis(index[:48]), (1, 0))
    assert fit.fitted().index.equals(index[:48])
    fit.save(tmp_path / "fit.json")
    for result in (fit, jv.load(tmp_path / "fit.json")):
        later = result.update(NAG[:1].set_axis(index[48:49]))
        assert str(later.forecast(1).mean.index[0])[:10] == "2023-02-01"
        with pytest.warns(jv.FitWarning, match="The rows skip"):
            result.update(NAG[:1].set_axis(index[49:]))
    assert list(fit.forecast(2).mean.index) == list(index[48:])


@pytest.mark.parametrize("name", ORDERED)
def test_text_and_durations_are_checked_for_order(name):
    index = ORDERED[name]
    assert TimeIndex(index).irregularity() is None
    assert f"{index[-1]} is followed by {index[-2]}" in TimeIndex(index[::-1]).irregularity()
    assert TimeIndex(index[:-2]).extended(2, index[-2:]).equals(index)
    with pytest.raises(ValueError, match="must follow that of y: row 1"):
        TimeIndex(index[:-2]).extended(2, index[-2:][::-1])


@pytest.mark.parametrize("labels", [["c", "b", "a"], ["run 30", "run 20", "run 10"], [(2, 1)] * 3])
def test_other_labels_have_no_order(labels):
    assert TimeIndex(pd.Index(labels)).irregularity() is None


def days(*texts):
    return pd.DatetimeIndex(texts)


WEEKDAYS = pd.bdate_range(end="2023-12-22", periods=48)
TRADING = pd.bdate_range(end="2023-12-22", periods=49).drop("2023-11-23")


@pytest.mark.parametrize("index", [WEEKDAYS, TRADING, TRADING.tz_localize("America/New_York")])
def test_working_days_skip_holidays_before_and_after_saving(index, tmp_path):
    def rows(*texts):
        return NAG[: len(texts)].set_axis(days(*texts).tz_localize(index.tz))

    fit = jv.fit(NAG.set_axis(index), (1, 0))
    fit.save(tmp_path / "fit.json")
    for result in (fit, jv.load(tmp_path / "fit.json")):
        assert list(result.forecast(2).mean.index.day) == [25, 26]
        result.update(rows("2023-12-26", "2023-12-29")).save(tmp_path / "later.json")
        later = jv.load(tmp_path / "later.json").update(rows("2024-01-02"))
        assert list(later.forecast(4).mean.index.day) == [3, 4, 5, 8]
        for wrong in ("2023-12-23", "2023-12-26 12:00"):
            with pytest.raises(ValueError, match="index of rows differs"):
                result.update(rows(wrong))
        with pytest.warns(jv.FitWarning, match="skip 2023-12-25.* and 6 more"):
            result.update(rows("2024-01-03"))


def test_later_regressors_say_which_days_are_holidays():
    exog = pd.DataFrame({"x": np.cos(np.arange(48))}, TRADING)
    fit = jv.fit(NAG.set_axis(TRADING), (1, 0), exog=exog, stderr=None)
    later = exog[:2].set_axis(days("2023-12-26", "2023-12-27"))
    assert list(fit.forecast(2, later).mean.index.day) == [26, 27]
    assert list(fit.update(np.ones((2, 2)), later).fitted().index.day[-2:]) == [26, 27]
    with pytest.raises(ValueError, match="exog has no row for 2023-12-25"):
        fit.update(NAG[:2].set_axis(days("2023-12-25", "2023-12-27")), later)


YEAR = pd.bdate_range("2023-01-02", periods=260)


@pytest.mark.parametrize(
    "index",
    [
        YEAR.delete(range(20, 27)),
        YEAR.delete(range(0, 260, 4)),
        YEAR.delete(3).insert(4, pd.Timestamp("2023-01-07")),
    ],
    ids=["a long closure", "a quarter absent", "a Saturday"],
)
def test_more_than_holidays_is_irregular(index):
    assert "irregular" in TimeIndex(index).irregularity()


def test_a_calendar_of_holidays_outlives_an_update():
    step = pd.offsets.CustomBusinessDay(holidays=["2023-12-26"])
    index = pd.date_range(end="2023-12-21", periods=9, freq=step, tz="Europe/London")
    assert list(Labels((), None, index).extended(1, None).future(2).day) == [25, 27]


@pytest.mark.parametrize("kind", TYPES)
def test_dates_of_any_type_have_a_clock_and_a_period(kind):
    if "arrow" in kind:
        pytest.importorskip("pyarrow")
    index = TYPES[kind](MONTHS)
    assert np.array_equal(local_clock(index), MONTHS.to_numpy())
    assert local_clock(index).dtype == "M8[s]"
    assert TimeIndex(index).period == 12


def test_the_clock_is_local_and_periods_count_by_their_start():
    times = pd.date_range("2023-10-29", periods=3, freq="h", tz="UTC").tz_convert("Europe/Rome")
    assert [time.hour for time in local_clock(times).tolist()] == [2, 2, 3]
    quarters = pd.period_range("1500Q2", periods=2, freq="Q")
    assert local_clock(quarters).astype(str).tolist()[1] == "1500-07-01T00:00:00"
    assert local_clock(pd.RangeIndex(3)) is local_clock(None) is None


def test_months_dated_on_first_mondays_have_a_period():
    assert TimeIndex(pd.date_range("2015", periods=60, freq="WOM-1MON")).period == 12
    assert TimeIndex(pd.date_range("2015", periods=60, freq="28D")).period == 1


def open_times(weekdays, hours, zone=None, saturday=None):
    """Twelve weeks of a timetable, over the clock changes of spring."""
    times = pd.date_range("2024-02-05", periods=12 * 168, freq="h")
    closes = np.where(times.day_of_week == 5, saturday or 24, 24)
    is_open = times.day_of_week.isin(weekdays) & times.hour.isin(hours) & (times.hour < closes)
    return times[is_open].tz_localize(zone)


TIMETABLES = {
    "Monday to Saturday": (open_times(range(6), [0]), 6),
    "Sunday to Thursday": (open_times([6, 0, 1, 2, 3], [0], "Asia/Jerusalem"), 5),
    "closed on Mondays": (open_times(range(1, 7), [18]), 6),
    "three days a week": (open_times([0, 2, 4], [0]), 3),
    "working days": (open_times(range(5), [16], "America/New_York"), 5),
    "every day's hours": (open_times(range(7), range(8, 20), "Europe/Rome"), 12),
    "nine to five": (open_times(range(5), range(9, 17)), 8),
    "eight other hours": (open_times(range(5), range(10, 18)), 8),
    "a lunch break": (open_times(range(6), [9, 10, 11, 14, 15]), 5),
    "short Saturdays": (open_times(range(6), range(9, 18), saturday=13), 49),
    "weekdays round the clock": (open_times(range(5), range(24)), 24),
}


def reloaded(index):
    return indexes.index_from(json.loads(json.dumps(indexes.index_content(index))))


@pytest.mark.parametrize("name", TIMETABLES)
def test_forecasts_skip_the_days_and_hours_that_never_occur(name):
    times, period = TIMETABLES[name]
    holidays = times.strftime("%m-%d").isin(["02-21", "04-17"])
    for cut in (len(times) // 2, len(times) // 2 + 1, 2 * len(times) // 3 - 1):
        past, later = times[:cut][~holidays[:cut]], times[cut:]
        assert TimeIndex(past).irregularity() is None
        assert TimeIndex(past).period == period
        for index in (past, reloaded(past)):
            assert TimeIndex(index).extended(len(later), None).equals(past.append(later))
        observed = later[~holidays[cut:]]
        assert TimeIndex(past).extended(len(observed), observed).equals(times[~holidays])
        with pytest.raises(ValueError, match="index of rows differs"):
            TimeIndex(past).extended(1, later[:1] + pd.Timedelta(minutes=30))


def test_an_hour_lost_in_the_middle_of_a_day_is_a_gap_and_an_early_closing_is_not():
    times = TIMETABLES["nine to five"][0]
    assert "irregular" in TimeIndex(times.delete(83)).irregularity()
    assert TimeIndex(times.delete([85, 86, 87])).irregularity() is None
    assert TimeIndex(times[:24]).following(1)[0] == times[24]


@pytest.mark.parametrize("zone", ["Europe/London", "America/New_York"])
@pytest.mark.parametrize("freq", ["D", "B", "W", "MS", "6h", "h"])
@pytest.mark.parametrize("in_utc", [True, False])
def test_dates_keep_to_utc_or_to_the_wall_clock(zone, freq, in_utc):
    rows = {"6h": 1500, "h": 8000}.get(freq, 400)
    times = pd.date_range("2019-01-01", periods=rows, freq=freq)
    is_utc = in_utc or freq == "h"
    times = times.tz_localize("UTC").tz_convert(zone) if is_utc else times.tz_localize(zone)
    assert TimeIndex(times).irregularity() is None
    for index in (times[: rows // 2], reloaded(times[: rows // 2])):
        assert TimeIndex(index).extended(rows // 2, None).equals(times)
    # Rows from before any clock change cannot tell which clock counts, so later ones may.
    assert freq == "MS" or TimeIndex(times[:8]).extended(rows - 8, times[8:]).equals(times)


def test_months_at_noon_in_utc():
    times = pd.date_range("2019-01-01 12:00", periods=40, freq="MS", tz="UTC")
    times = times.tz_convert("Europe/Rome")
    assert TimeIndex(times[:20]).extended(20, None).equals(times)


def test_an_hour_lost_at_a_clock_change_is_a_gap():
    times = pd.date_range("2023-10-28", periods=60, freq="h", tz="Europe/Rome").delete(27)
    assert "irregular" in TimeIndex(times).irregularity()


def test_a_midnight_that_the_clocks_skip():
    days = pd.date_range("2018-10-01", "2018-12-01")
    times = days.tz_localize("America/Sao_Paulo", nonexistent="shift_forward")
    for cut in (30, 35, 40):
        assert TimeIndex(times[:cut]).extended(len(times) - cut, None).equals(times)


def test_days_with_fixed_offsets_keep_their_dates():
    days = pd.date_range("2023-03-01", periods=40, tz="Europe/Rome")
    index = pd.Index([datetime.datetime.fromisoformat(day.isoformat()) for day in days])
    assert TimeIndex(index).irregularity() is None
    assert np.array_equal(local_clock(index), days.tz_localize(None))
    assert TimeIndex(index[:30]).following(1)[0] == pd.Timestamp("2023-03-31")
    for cut in (20, 30):
        assert list(TimeIndex(index[:cut]).extended(40 - cut, index[cut:])) == list(days)


@pytest.mark.parametrize("zone", ["Europe/Rome", "America/Indiana/Knox", "Asia/Kolkata"])
@pytest.mark.parametrize("rows", [20, 200])
@pytest.mark.parametrize("is_named", [True, False])
def test_a_dateutil_zone_keeps_its_clock_changes_when_saved(zone, rows, is_named, tmp_path):
    tz = dateutil.tz.gettz(zone)
    if not is_named:
        files = [file for folder in zoneinfo.TZPATH if (file := Path(folder, zone)).exists()]
        if not files:
            pytest.skip("the system has no zone files")
        shutil.copy(files[0], tmp_path / "clock")
        tz = dateutil.tz.tzfile(str(tmp_path / "clock"))
    days = pd.date_range("2023-01-01", periods=400, tz=tz)
    later = TimeIndex(reloaded(days[:rows])).extended(400 - rows, None)
    assert np.array_equal(later.asi8, days.asi8)
    assert later.tz_localize(None).equals(days.tz_localize(None))


@pytest.mark.parametrize(
    ("given", "advice"),
    [
        (MONTHS[47:49], "already has the rows up to 2022-12-01 00:00:00: pass only those after"),
        (MONTHS[49:], "a row for each step after 2022-12-01 00:00:00, with NaN"),
        (MONTHS[48:][::-1], "Sort the rows"),
        (MONTHS[48:].tz_localize("UTC"), "same type and time zone"),
        (MONTHS[48:].to_period(), "same type and time zone"),
    ],
)
def test_advice_on_later_rows_fits_the_mistake(given, advice):
    with pytest.raises(ValueError, match=advice):
        TimeIndex(MONTHS[:48]).extended(len(given), given)


def test_sorting_is_not_advised_where_it_cannot_help():
    assert "Keep one row" in TimeIndex(MONTHS.insert(3, MONTHS[3])).irregularity()
    assert "drop that row" in TimeIndex(MONTHS.insert(3, pd.NaT)).irregularity()
