"""Dates of every type are checked for order, and working days may skip holidays."""

import numpy as np
import pandas as pd
import pytest

import jaxvarma as jv
from jaxvarma._data import dates
from jaxvarma._data.labels import Labels
from jaxvarma._data.periods import period_of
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
        with pytest.raises(ValueError, match="index of rows differs"):
            result.update(NAG[:1].set_axis(index[49:]))
    assert list(fit.forecast(2).mean.index) == list(index[48:])


@pytest.mark.parametrize("name", ORDERED)
def test_text_and_durations_are_checked_for_order(name):
    index = ORDERED[name]
    assert dates.irregularity(index) is None
    assert f"{index[-1]} is followed by {index[-2]}" in dates.irregularity(index[::-1])
    assert dates.extend(index[:-2], 2, index[-2:]).equals(index)
    with pytest.raises(ValueError, match="must follow that of y: row 1"):
        dates.extend(index[:-2], 2, index[-2:][::-1])


@pytest.mark.parametrize("labels", [["c", "b", "a"], ["run 30", "run 20", "run 10"], [(2, 1)] * 3])
def test_other_labels_have_no_order(labels):
    assert dates.irregularity(pd.Index(labels)) is None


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
        for wrong in ("2023-12-22", "2023-12-23", "2023-12-26 12:00", "2024-01-03"):
            with pytest.raises(ValueError, match="index of rows differs"):
                result.update(rows(wrong))


def test_later_regressors_say_which_days_are_holidays():
    exog = pd.DataFrame({"x": np.cos(np.arange(48))}, TRADING)
    fit = jv.fit(NAG.set_axis(TRADING), (1, 0), exog=exog, stderr=None)
    later = exog[:2].set_axis(days("2023-12-26", "2023-12-27"))
    assert list(fit.forecast(2, later).mean.index.day) == [26, 27]
    assert list(fit.update(np.ones((2, 2)), later).fitted().index.day[-2:]) == [26, 27]
    with pytest.raises(ValueError, match="index of exog differs from that of rows"):
        fit.update(NAG[:2].set_axis(days("2023-12-25", "2023-12-27")), later)


YEAR = pd.bdate_range("2023-01-02", periods=260)


@pytest.mark.parametrize(
    "index",
    [
        YEAR.delete(range(20, 27)),
        YEAR[YEAR.day_of_week < 4][:20],
        YEAR.delete(range(0, 260, 4)),
        YEAR.delete(3).insert(4, pd.Timestamp("2023-01-07")),
    ],
    ids=["a long closure", "no Fridays", "a quarter absent", "a Saturday"],
)
def test_more_than_holidays_is_irregular(index):
    assert "irregular" in dates.irregularity(index)


def test_a_calendar_of_holidays_outlives_an_update():
    step = pd.offsets.CustomBusinessDay(holidays=["2023-12-26"])
    index = pd.date_range(end="2023-12-21", periods=9, freq=step, tz="Europe/London")
    assert list(Labels((), None, index).extended(1, None).future(2).day) == [25, 27]


@pytest.mark.parametrize("kind", TYPES)
def test_dates_of_any_type_have_a_clock_and_a_period(kind):
    if "arrow" in kind:
        pytest.importorskip("pyarrow")
    index = TYPES[kind](MONTHS)
    assert np.array_equal(dates.local_clock(index), MONTHS.to_numpy())
    assert dates.local_clock(index).dtype == "M8[s]"
    assert period_of(index) == 12


def test_the_clock_is_local_and_periods_count_by_their_start():
    times = pd.date_range("2023-10-29", periods=3, freq="h", tz="UTC").tz_convert("Europe/Rome")
    assert [time.hour for time in dates.local_clock(times).tolist()] == [2, 2, 3]
    quarters = pd.period_range("1500Q2", periods=2, freq="Q")
    assert dates.local_clock(quarters).astype(str).tolist()[1] == "1500-07-01T00:00:00"
    assert dates.local_clock(pd.RangeIndex(3)) is dates.local_clock(None) is None


def test_months_dated_on_first_mondays_have_a_period():
    assert period_of(pd.date_range("2015", periods=60, freq="WOM-1MON")) == 12
    assert period_of(pd.date_range("2015", periods=60, freq="28D")) == 1
