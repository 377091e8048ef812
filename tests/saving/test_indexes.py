"""A saved index is continued by the dates that would have continued the original."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
from dateutil.relativedelta import FR, MO
from pandas import offsets
from pandas.tseries.holiday import USFederalHolidayCalendar

from jaxvarma._data.dates import TimeIndex
from jaxvarma._saving import indexes

HOLIDAYS = ["2024-01-08", "2024-01-10", "2024-05-31", "2024-07-01"]
STEPS = [
    offsets.CustomBusinessMonthEnd(holidays=HOLIDAYS),
    offsets.CustomBusinessMonthBegin(2, holidays=HOLIDAYS, weekmask="Mon Tue Wed"),
    offsets.CustomBusinessDay(holidays=HOLIDAYS),
    offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar()),
    offsets.CustomBusinessDay(calendar=np.busdaycalendar("1111001", HOLIDAYS)),
    offsets.CustomBusinessHour(start="08:00", end="10:00", holidays=["2024-01-04"]),
    offsets.BusinessHour(start=["08:00", "13:00"], end=["11:00", "15:00"]),
    offsets.BusinessDay(offset=datetime.timedelta(hours=1)),
    pd.DateOffset(months=1, day=1, weekday=MO(1)),
    pd.DateOffset(months=1, day=31, weekday=FR(-1)),
    pd.DateOffset(days=1.5),
    pd.DateOffset(2),
    offsets.Easter(),
    offsets.FY5253Quarter(weekday=4, startingMonth=2, variation="last"),
    offsets.SemiMonthEnd(day_of_month=10),
    offsets.WeekOfMonth(week=2, weekday=4),
    offsets.MonthEnd(normalize=True),
    offsets.Week(2),
    offsets.Minute(90),
]


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize("step", STEPS, ids=repr)
def test_every_offset_comes_back(step, zone):
    index = pd.date_range("2024-01-02", periods=3, freq=step, tz=zone)
    loaded = indexes.index_from(json.loads(json.dumps(indexes.index_content(index))))
    assert loaded.equals(index)
    assert TimeIndex(loaded).following(12).equals(TimeIndex(index).following(12))


@pytest.mark.parametrize(
    ("freq", "expected"),
    [
        ({"name": "W-TUE"}, "2024-01-23"),
        ({"n": 1, "calendar": {"months": 2}}, "2024-07-02"),
        ({"n": 1, "weekmask": "Mon Tue Wed Thu Fri", "holidays": ["2024-01-05"]}, "2024-01-08"),
    ],
)
def test_the_records_of_version_1_are_read(freq, expected):
    record = {"kind": "times", "names": [None], "unit": "s", "zone": None, "freq": freq}
    index = indexes.index_from(record | {"first": 1704153600, "step": None, "count": 3})
    assert TimeIndex(index).following(1)[0] == pd.Timestamp(expected)
