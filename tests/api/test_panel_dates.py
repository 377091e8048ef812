"""A panel's members share its frequency, and none stops the others' update."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxvarma as jv

KEYS = {"id": "id", "time": "time"}
DAYS = pd.date_range("2024-01-01", "2024-02-29")


def long(**times):
    rng = np.random.default_rng(0)
    parts = ({"id": k, "time": t, "y": 50 + rng.normal(size=len(t))} for k, t in times.items())
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def quietly(call, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=jv.FitWarning):
        return call(*arguments, **options)


WORKDAYS = pd.bdate_range("2023-12-01", "2024-02-29").drop("2023-12-25")
MONTHS = pd.period_range("2020-01", periods=40, freq="M")


@pytest.mark.parametrize(
    ("times", "own", "later"),
    [
        (DAYS, DAYS[-5::2], pd.date_range("2024-03-01", periods=4)),
        (DAYS, DAYS[-15::7], pd.date_range("2024-03-01", periods=4)),
        (DAYS, pd.bdate_range("2024-02-23", "2024-02-29"), pd.date_range("2024-03-01", periods=4)),
        (WORKDAYS, DAYS[-3:], pd.bdate_range("2024-03-01", periods=4)),
        (MONTHS, MONTHS[-7::3], MONTHS[-4:] + 4),
        (np.arange(5, 45), np.array([40, 42, 44]), np.arange(45, 49)),
    ],
)
def test_a_short_member_has_the_panels_frequency(times, own, later, tmp_path):
    quietly(jv.auto_many, long(a=times, b=own), **KEYS).save(tmp_path / "fits.json")
    fits = jv.load(tmp_path / "fits.json")
    assert_array_equal(fits["b"].forecast(4).mean.index, later)
    fits = quietly(fits.update, long(a=later[:1], b=later[:1]))
    assert_array_equal(fits["b"].forecast(3).mean.index, later[1:])


def test_a_stray_time_or_a_long_weekly_member_changes_no_other():
    weeks = pd.date_range(end="2024-02-29", periods=20, freq="7D")
    table = long(a=DAYS, b=DAYS[-5::2], c=DAYS[-2:] + pd.Timedelta(hours=5), d=weeks)
    fits = quietly(jv.auto_many, table, **KEYS)
    found = [str(fits[key].forecast(1).mean.index[0].date()) for key in "abd"]
    assert found == ["2024-03-01", "2024-03-01", "2024-03-07"]


def test_refused_rows_stop_only_their_own_member():
    fits, today = jv.auto_many(long(a=DAYS, b=DAYS), **KEYS), pd.DatetimeIndex(["2024-03-01"])
    for wrong in (today + pd.Timedelta(hours=5), today.repeat(2), today + pd.DateOffset(years=99)):
        with pytest.warns(jv.FitWarning, match="Series 'b': Its rows are left out: .*03-01"):
            found = fits.update(long(a=today, b=wrong))
        assert list(found.loglike) == [fits[:1].update(long(a=today)).loglike[0], fits.loglike[1]]
        with pytest.raises(ValueError, match="series 'b'"):
            fits.update(long(b=wrong))
    assert_array_equal(fits.update(pd.DataFrame(columns=["id", "time", "y"])).nobs, fits.nobs)
