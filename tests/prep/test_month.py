"""The days of the month, and holidays that move between months and weeks."""

import numpy as np
import pandas as pd
import pytest

import jaxvarma as jv
from jaxvarma._prep.calendar import Rows, Schedule
from jaxvarma._prep.design import of_the_month

DAYS = pd.date_range("2021-03-10", periods=610)
MONTH_ENDS = pd.date_range("2021-01-01", "2024-01-01", freq="BME")
PATTERNS = {
    "the first": DAYS.day == 1,
    "the last working day": DAYS.isin(MONTH_ENDS),
    "the third working day": DAYS.isin(MONTH_ENDS + pd.offsets.BDay(3)),
    "a bulge": np.exp(-(DAYS.day.to_numpy() - 1) / 3),
}
NEW_YEARS = pd.to_datetime(
    [
        "2013-02-10",
        "2014-01-31",
        "2015-02-19",
        "2016-02-08",
        "2017-01-28",
        "2018-02-16",
        "2019-02-05",
        "2020-01-25",
        "2021-02-12",
        "2022-02-01",
        "2023-01-22",
    ]
)


def noisy(mean, size, seed=0):
    return mean * np.exp(size * np.random.default_rng(seed).normal(size=len(mean)))


def ratios(fit, mean):
    return fit.forecast(len(mean)).mean.to_numpy().ravel() / mean.to_numpy()


def test_working_days_agree_with_pandas():
    off = ["2021-04-01", "2021-05-31", "2021-12-31", "2022-01-03"]
    clock = DAYS.to_numpy("M8[s]")
    calendar = jv.Calendar(("month",), off)
    schedule = Schedule.of(calendar, Rows(np.arange(610), clock, np.zeros((610, 0))))
    *_, group = of_the_month(schedule, clock.astype("M8[D]"))
    found = dict(zip(group.names, group.columns, strict=True))
    open_days = pd.bdate_range("2021-03-01", "2022-12-31", freq="C", holidays=off).to_series()
    by_month = open_days.groupby(open_days.index.to_period("M"))
    expected = {f"working day {k}": by_month.nth(k - 1) for k in (1, 2, 10)}
    expected |= {f"working day {k} from the end": by_month.nth(-k) for k in (1, 5)}
    early = open_days[open_days.index.day <= 25]
    expected["day 25, or the working day before"] = early.groupby(early.index.to_period("M")).max()
    for name, dates in expected.items():
        np.testing.assert_array_equal(found[name], DAYS.isin(dates), name)
    np.testing.assert_array_equal(found["day 1 from the end"], DAYS.is_month_end)


@pytest.mark.parametrize("name", PATTERNS)
@pytest.mark.parametrize("seed", [1, 2])
def test_auto_finds_the_peak_days(name, seed):
    mean = pd.Series(100 * (1 + 0.2 * (DAYS.day_of_week > 4)) * (1 + PATTERNS[name]), DAYS)
    fit = jv.auto(noisy(mean, 0.08, seed)[:548])
    found = ratios(fit, mean[548:])
    assert found[PATTERNS[name][548:] > 0.5].mean() == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(found, 1, atol=0.12)
    assert "monthly" in fit.summary()
    assert fit.components().xs("month", axis=1, level="part").to_numpy().std() > 0


@pytest.mark.parametrize("seed", range(3))
def test_a_single_spike_makes_no_cycle(seed):
    y = noisy(pd.Series(100.0, DAYS), 0.08, seed)
    y.iloc[300] *= 5
    assert "month" not in set(jv.auto(y).effects().part)


@pytest.mark.parametrize("shrink", [True, False])
def test_the_cycle_can_be_asked_for_and_saved(shrink, tmp_path):
    mean = pd.Series(100 + 50.0 * PATTERNS["the last working day"], DAYS)
    calendar = jv.Calendar(cycles=("month",), shrink=shrink)
    y = noisy(mean, 0.02)
    jv.fit(y[:540], (1, 0), calendar=calendar, method="multistep").save(tmp_path / "fit.json")
    fit = jv.load(tmp_path / "fit.json").update(y[540:548])
    np.testing.assert_allclose(ratios(fit, mean[548:]), 1, atol=0.04)


def test_weekly_totals_count_the_first_of_the_month():
    days = pd.date_range("2019-01-07", periods=7 * 180)
    mean = pd.Series(100 + 200.0 * (days.day == 1), days).resample("W").sum()
    fit = jv.auto(noisy(mean, 0.02)[:160])
    np.testing.assert_allclose(ratios(fit, mean[160:]), 1, atol=0.03)


@pytest.mark.parametrize(("rule", "steps"), [("MS", 4), ("ME", 4), ("W", 17)])
@pytest.mark.parametrize("length", [7, 14])
def test_the_dip_of_the_lunar_new_year_lands_in_its_own_period(rule, steps, length):
    days = pd.date_range("2013-01-07", "2023-03-26" if rule == "W" else "2023-03-31")
    since = (days.to_numpy()[:, None] - NEW_YEARS.to_numpy()) / np.timedelta64(1, "D")
    is_shut = ((since >= 0) & (since < length)).any(axis=1)
    mean = pd.Series(100 - 60.0 * is_shut, days).resample(rule).sum()[1:]
    fit = jv.auto(noisy(mean, 0.01)[:-steps], holidays="CN")
    np.testing.assert_allclose(ratios(fit, mean[-steps:]), 1, atol=0.04)


@pytest.mark.parametrize("holidays", ["CN", {"new year": NEW_YEARS, "May Day": ["2021-05-01"]}])
def test_a_short_sample_knows_which_holidays_move(holidays):
    months = pd.date_range("2020-06-01", periods=30, freq="MS").to_numpy("M8[s]")
    rows = Rows(np.arange(30), months, np.zeros((30, 0)))
    moving = " ".join(Schedule.of(jv.Calendar(holidays=holidays), rows).moving).lower()
    assert "new year" in moving
    assert "may day" not in moving and "national day" not in moving


def test_auto_keeps_a_month_that_was_asked_for_and_no_other():
    y = noisy(pd.Series(100.0, DAYS[:200]), 0.08)
    assert "month" in set(jv.auto(y, calendar=jv.Calendar(("month",))).effects().part)
    assert "month" not in set(jv.auto(y, calendar="auto").effects().part)
