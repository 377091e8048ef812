"""Holidays: their objects, observed days, weekends, omissions, and names that change."""

import copy
import json
import pickle
import warnings
from dataclasses import replace
from pathlib import Path

import holidays
import numpy as np
import pandas as pd
import pytest
from holidays.countries.united_states import UnitedStates

import jaxvarma as jv
from jaxvarma._prep import design, holiday_dates
from jaxvarma._prep.calendar import Rows, Schedule

SAVED = Path(__file__).parents[1] / "saving" / "saved"
DAYS = pd.date_range("2022-01-01", "2026-12-31")


def rows_at(index):
    return Rows(np.arange(len(index)), index.to_numpy().astype("M8[s]"), np.zeros((len(index), 0)))


def schedule_of(given, index=DAYS, **options):
    return Schedule.of(jv.Calendar(holidays=given, **options), rows_at(index))


def terms(given, index, **options):
    groups = design.groups(schedule_of(given, index, **options), rows_at(index))
    return {name: column for g in groups for name, column in zip(g.names, g.columns, strict=True)}


def among(index, days):
    return np.array([day in days for day in index.date])


def shop(shut, first="2022-01-01", last="2026-06-25"):
    index = pd.date_range(first, last)
    y = 100 + 3 * np.random.default_rng(0).normal(size=len(index))
    return pd.Series(y * ~among(index, shut), index, name="sales")


def forecast(fit, steps):
    return fit.forecast(steps).mean.iloc[:, 0]


@pytest.fixture
def release(monkeypatch):
    """Return a function that stands for another release, by changing each `(date, name)`."""
    real = holidays.country_holidays

    def forget():
        for function in vars(holiday_dates).values():
            getattr(function, "cache_clear", lambda: None)()
        monkeypatch.setattr("jaxvarma._data.memo._kept", {})
        monkeypatch.setattr("jaxvarma._data.memo._kept_bytes", [0])

    def install(rename):
        def changed(*arguments, **options):
            found = real(*arguments, **options)
            for day in list(found):
                names = [rename(day, name) for name in found.get_list(day)]
                found.pop(day)
                for name in filter(None, names):
                    found[day] = name
            return found

        monkeypatch.setattr(holidays, "country_holidays", changed)
        forget()

    yield install
    forget()


def swapped(day, name):
    return {"Labor Day": "Thanksgiving Day", "Thanksgiving Day": "Labor Day"}.get(name, name)


@pytest.mark.parametrize(
    "rename",
    [
        lambda day, name: name.upper(),
        lambda day, name: name.replace("Thanksgiving", "Harvest") if day.year > 2023 else name,
        swapped,
    ],
    ids=["all", "from one year on", "swapped"],
)
def test_a_saved_fit_follows_renamed_holidays(rename, release, tmp_path):
    y = shop(holidays.US(years=range(2022, 2027)).get_named("Thanksgiving"))
    y[among(y.index, holidays.US(years=range(2022, 2027)).get_named("Labor"))] += 40
    fit = jv.auto(y, holidays="US")
    before = forecast(fit, 200)
    assert before["2026-11-26"] == 0 and before["2026-09-07"] == pytest.approx(140, abs=6)
    fit.save(tmp_path / "fit.json")
    release(rename)
    np.testing.assert_allclose(forecast(jv.load(tmp_path / "fit.json"), 200), before)


def test_a_holiday_keeps_its_name_when_its_dates_are_corrected():
    rule = holiday_dates.Rule(
        added=(("Eid", ("2023-04-22", "2024-04-10")), ("May", ("2024-05-01",)))
    )
    dates = ("2023-04-21 2024-04-09", "2024-05-01")
    assert holiday_dates.fitted_names(rule, ("Eid", "Labour"), dates) == {
        "Eid": "Eid",
        "May": "Labour",
    }


def test_a_holiday_that_is_gone_is_warned_of(release, tmp_path):
    y = shop([], "2024-01-01", "2024-12-01")
    fits = jv.auto_many({"a": y, "b": y[100:]}, holidays="US")
    fits.save(tmp_path / "fits.json", data=False)
    pickled = pickle.dumps(fits["a"])
    release(lambda day, name: None if name == "Columbus Day" else name.upper())
    for opening in (lambda: jv.load(tmp_path / "fits.json"), lambda: pickle.loads(pickled)):
        with pytest.warns(jv.FitWarning, match="no longer has 'Columbus Day', so") as caught:
            opening()
        assert [one.filename for one in caught] == [__file__]


def test_an_old_file_warns_of_a_name_or_a_code_that_is_gone(release):
    release(lambda day, name: name.replace("Labor", "Labour"))
    with pytest.warns(jv.FitWarning, match="no longer has 'Labor Day', so"):
        jv.load(SAVED / "everyday_v3.json")
    release(lambda day, name: {}[name])
    with pytest.warns(jv.FitWarning, match="no longer has .New Year"):
        fit = jv.load(SAVED / "everyday_v3.json")
    with pytest.raises(ValueError, match="'US' is not a country"):
        fit.forecast(1)


def test_an_old_schedule_gives_an_observed_day_the_key_of_its_holiday():
    new = schedule_of("US")
    rows, key = rows_at(pd.date_range("2026-07-02", periods=3)), new.names.index("Independence Day")
    assert replace(new, dates=()).occasions(rows)["holidays"].tolist() == [-1, key, key]
    assert new.occasions(rows)["holidays"].tolist() == [-1, key + len(new.names), key]


@pytest.mark.parametrize(
    ("code", "own", "observed"),
    [
        ("US", "2022-12-25", "2022-12-26"),
        ("GB-ENG", "2022-12-26", "2022-12-27"),  # Boxing Day keeps its date.
        ("JP", "2024-02-11", "2024-02-12"),  # "Substitute Holiday"
        ("CN", "2024-05-01", "2024-05-03"),  # for work on a Sunday
        ("NL", "2025-04-26", None),  # King's Day, moved from a Sunday
    ],
)
def test_days_off_are_own_dates_or_observed_days(code, own, observed):
    keys = pd.Series(schedule_of(code).occasions(rows_at(DAYS))["days off"], DAYS)
    assert keys[own] == 0 and (observed is None or keys[observed] == 1)
    np.testing.assert_array_equal(
        keys >= 0, among(DAYS, holidays.country_holidays(*code.split("-")))
    )


def test_a_shop_that_shuts_on_every_day_off_shuts_on_an_observed_one():
    fit = jv.auto(y := shop(holidays.US()), holidays="US")
    ahead = forecast(fit, 200)
    np.testing.assert_array_equal(ahead == 0, among(ahead.index, holidays.US()))
    assert ahead["2026-07-03"] == 0
    parts = fit.components()
    assert parts.filter(like="holidays").loc["2023-11-10"].item() < -0.5 * y.mean()


@pytest.mark.parametrize("first", ["2022-01-01", "2023-11-20"], ids=["open on them", "met none"])
def test_a_shop_that_shuts_on_own_dates_is_not_surely_shut_on_an_observed_day(first):
    fit = jv.auto(shop(holidays.US(observed=False), first), holidays="US")
    upper = fit.forecast(9).upper.iloc[:, 0]
    assert upper["2026-07-03"] > 80 and upper["2026-07-04"] == 0


class Firm(UnitedStates):
    def _populate(self, year):
        super()._populate(year)
        self[f"{year}-03-09"] = "Founder's Day"
        self.pop(f"{year}-11-11", "")


def edited(days):
    days.update({"2023-08-15": "Stocktaking", "2026-08-14": "Stocktaking"})
    days.pop("2024-12-25", "")
    return days


OBJECTS = {
    "market": lambda: holidays.financial_holidays("NYSE"),
    "categories": lambda: holidays.US(categories=("public", "unofficial")),
    "not observed": lambda: holidays.US(observed=False),
    "language": lambda: holidays.DE(subdiv="BY", language="de"),
    "sum": lambda: holidays.US() + holidays.CA(subdiv="ON") + holidays.financial_holidays("ECB"),
    "edited": lambda: edited(holidays.US()),
    "sum of an edited one": lambda: edited(holidays.US()) + holidays.MX(),
    "confined": lambda: edited(holidays.US(years=[2023, 2024], expand=False)),
    "subclass": Firm,
    "own": lambda: edited(holidays.HolidayBase()),
    "warning": holidays.IN,
}


@pytest.mark.parametrize("make", OBJECTS.values(), ids=OBJECTS)
def test_an_object_stands_for_the_very_dates_that_it_has(make):
    given = make()
    before, schedule = copy.deepcopy(given), schedule_of(given, DAYS[:800])
    assert given == before
    reread = holiday_dates.Rule.of(json.loads(json.dumps(schedule.holidays)))
    assert json.dumps(reread) == json.dumps(holiday_dates.Rule.of(schedule.holidays))
    found = schedule.occasions(rows_at(DAYS))["days off"] >= 0
    np.testing.assert_array_equal(found, among(DAYS, given))


def test_a_date_taken_from_a_sum_stays_out():
    both = holidays.US(years=2024) + holidays.MX(years=2024)
    both.pop("2024-12-25")
    keys = pd.Series(schedule_of(both).occasions(rows_at(DAYS))["days off"], DAYS)
    assert keys["2024-12-25"] == -1 and keys["2025-12-25"] == 0


def test_a_plain_object_is_its_code():
    assert jv.Calendar(holidays=holidays.US(subdiv="CA", years=2020)).holidays == "US-CA"


def test_an_object_outlives_saving(tmp_path):
    days = edited(holidays.financial_holidays("NYSE"))
    y = shop(days)
    jv.auto(y[:-5], holidays=days).save(tmp_path / "fit.json")
    ahead = forecast(jv.load(tmp_path / "fit.json").update(y[-5:]), 300)
    ahead = ahead[ahead.index.day_of_week < 5]
    np.testing.assert_array_equal(ahead == 0, among(ahead.index, days))
    assert ahead["2026-08-14"] == ahead["2027-03-26"] == 0  # Stocktaking, and Good Friday


@pytest.mark.parametrize("code", ["IL", "EG"])
def test_a_holiday_matters_on_the_working_days_of_its_country(code):
    index = pd.date_range("2021-01-01", "2025-12-31")
    is_holiday = among(index, holidays.country_holidays(code))
    truth = pd.Series(
        100 - 60.0 * (is_holiday | index.day_name().isin(["Friday", "Saturday"])), index
    )
    y = truth + np.random.default_rng(0).normal(size=len(index))
    error = forecast(jv.auto(y[:-365], holidays=code), 365) - truth[-365:]
    assert error[is_holiday[-365:]].abs().max() < 4


def test_every_regressor_takes_the_weekend_of_the_country():
    hours = pd.date_range("2024-04-01", "2024-06-30", freq="h")
    is_weekend, found = hours.day_name().isin(["Friday", "Saturday"]), terms("IL", hours)
    wave, is_holiday = np.cos(2 * np.pi * hours.hour / 24), among(hours, holidays.IL())
    np.testing.assert_allclose(found["cos 1, at weekends"], wave * (is_weekend - 2 / 7), atol=1e-9)
    np.testing.assert_allclose(
        found["cos 1, on holidays"], wave * is_holiday * ~is_weekend, atol=1e-9
    )
    bridges = hours[found["between a holiday and a weekend"]].strftime("%a %m-%d").unique()
    assert bridges.tolist() == ["Sun 04-28", "Thu 06-13"]
    months = pd.date_range("2022-01-01", "2024-12-01", freq="MS")
    found, days = terms("IR", months, trading_days=True), DAYS[DAYS.year < 2025]
    is_friday = pd.Series(days.day_name() == "Friday", days)
    contrast = (1 - 7 * is_friday).resample("MS").sum()
    np.testing.assert_allclose(found["weekdays less 6 times weekend days"], contrast)
    lost = (among(days, holidays.IR()) & ~is_friday).resample("MS").sum()
    np.testing.assert_array_equal(found["holidays on weekdays"], lost)


def test_the_weekend_is_the_latest_one_or_that_of_the_object():
    assert schedule_of("AE", pd.date_range("2020-01-01", "2021-12-31")).weekend == (4, 5)
    assert schedule_of("AE", pd.date_range("2020-01-01", "2022-12-31")).weekend == (5, 6)
    assert schedule_of(holidays.IL() + holidays.US()).weekend == (4, 5)
    assert schedule_of(holidays.SA(years=[2010, 2020])).weekend == (4, 5)
    assert schedule_of(["2024-01-01"]).weekend == (5, 6)
    own = holidays.US()
    own.weekend = {0, 6}
    assert schedule_of(own).weekend == (0, 6)


@pytest.mark.parametrize(
    ("given", "year", "message"),
    [
        ("GB", 2024, r"'GB' has only .* Easter Monday, .*Summer Bank Holiday.* 'GB-ENG'"),
        ("CA", 2024, r"'CA' has only .* Victoria Day, Thanksgiving.* 'CA-"),
        ("US", 2100, "no dates for 'US' in 2101,"),
        ("XK", 2001, "no dates for 'XK' in 2001 to 2002,"),
        ("IN", 2000, "Of 'IN', the holidays package says: .* only from 2001"),
        (
            holidays.US(years=2024, expand=False),
            2024,
            "expand=False, has no dates for 'US' in 2025",
        ),
    ],
)
def test_holidays_that_are_lacking_are_warned_of(given, year, message):
    y = shop([], f"{year}-11-01", f"{year + 1}-02-01")
    with pytest.warns(jv.FitWarning, match=message) as caught:
        jv.auto(y, holidays=given)
    assert len(caught) == 1
    with pytest.warns(jv.FitWarning, match=message):
        jv.fit(y, (0, 0), calendar=jv.Calendar("week", given), method="multistep")


@pytest.mark.parametrize("code", ["US", "GB-ENG", "CA-ON", "FR", "NYSE", "IN"])
def test_a_whole_calendar_is_not_warned_of(code):
    index = pd.date_range("2001-01-01", "2024-12-31")
    with warnings.catch_warnings(action="error"):
        assert schedule_of(code, index).omissions(rows_at(index).clock) == ()
