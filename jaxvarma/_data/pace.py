"""The rule by which dates follow one another, and the clock that it keeps to."""

from __future__ import annotations

import contextlib
import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .timetable import DAY, HOUR, DaysOfMonth, Timetable

if TYPE_CHECKING:
    import pandas as pd


class Pace(NamedTuple):
    """The `step` between dates, and those dates as they read on the clock that it keeps to.

    That is the wall clock, unless `in_utc`. A daily step on the wall clock is 23 or 25 hours long
    at a clock change; one in UTC moves by an hour on the wall clock.
    """

    step: pd.offsets.BaseOffset | Timetable
    clock: pd.DatetimeIndex
    in_utc: bool


def pace_of(index: pd.DatetimeIndex) -> Pace | None:
    """Return the pace of increasing dates, or `None` if they keep none."""
    if not index.is_monotonic_increasing:  # A reversed index keeps its `freq`, negated.
        return None
    if index.tz is None:
        step = index.freq or _inferred_step(index)
        return None if step is None else Pace(step, index, False)
    utc, wall = index.tz_convert(None), _wall_clock(index)
    if _is_duration(index.freq):
        return Pace(index.freq, utc, True)
    # pandas finds a monthly `freq` even in dates whose time of day moves.
    moves = len(np.unique(ticks_of(utc) % DAY)) == 1 < len(np.unique(ticks_of(wall) % DAY))
    if index.freq is not None and not moves and with_freq(wall, index.freq).freq is not None:
        return Pace(index.freq, wall, False)
    # Between two clock changes both clocks fit. Hours and UTC's midnights then keep to UTC.
    is_brief = len(index) > 1 and (np.diff(ticks_of(utc)) < DAY - HOUR).all()
    prefers_utc = moves or is_brief or (utc.is_normalized and not wall.is_normalized)
    for in_utc in (prefers_utc, not prefers_utc):
        clock = utc if in_utc else wall
        step = _inferred_step(clock)
        # On the wall clock, a clock change would hide a lost hour.
        is_hourly = is_brief and not in_utc and np.diff(ticks_of(wall)).max() <= HOUR
        if step is not None and not is_hourly:
            return Pace(step, clock, bool(in_utc))
    return None


def frequency_of(index: pd.DatetimeIndex) -> pd.offsets.BaseOffset | None:
    """Return the pace as a pandas `freq`, if one would continue `index` in the same way."""
    pace = pace_of(index)
    if pace is None or isinstance(pace.step, Timetable):
        return None
    return pace.step if index.tz is None or pace.in_utc == _is_duration(pace.step) else None


def ticks_of(clock: pd.DatetimeIndex) -> np.ndarray:
    """Return naive dates as microseconds since 1970."""
    return clock.to_numpy().astype("M8[us]").astype(np.int64)


def _is_duration(step: object) -> bool:
    import pandas as pd

    return isinstance(step, pd.offsets.Tick) and not isinstance(step, pd.offsets.Day)


def _wall_clock(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return the local times. One that a clock change pushed off the usual hour is put back."""
    import pandas as pd

    wall = pd.DatetimeIndex(index.tz_localize(None).to_numpy(), name=index.name)
    if len(wall) < 3:
        return wall
    days = wall.normalize()
    usual = (days + (wall - days).sort_values()[len(wall) // 2]).as_unit(wall.unit)
    moved = usual[usual != wall]
    if 2 * len(moved) > len(wall):
        return wall
    exist = moved.tz_localize(index.tz, ambiguous=np.ones(len(moved), bool), nonexistent="NaT")
    return usual if exist.isna().all() else wall


def _inferred_step(clock: pd.DatetimeIndex) -> pd.offsets.BaseOffset | Timetable | None:
    import pandas as pd

    if len(clock) < 3 or not (clock.is_unique and clock.is_monotonic_increasing):
        return None
    offset = pd.DatetimeIndex(clock.to_numpy(), freq="infer").freq
    # pandas calls any eight hours a day nine to five.
    if offset is not None and not isinstance(offset, pd.offsets.BusinessHour):
        return offset
    ticks = ticks_of(clock)
    months = np.diff(clock.year * 12 + clock.month)  # such as the 15th of every month
    same_day = clock.day == np.minimum(clock.day.max(), clock.days_in_month)
    if same_day.all() and months[0] > 0 and (months == months[0]).all():
        return pd.DateOffset(months=int(months[0]))
    if days := DaysOfMonth.of(ticks):
        return days
    table = Timetable.of(ticks)
    if table is None or not table.lacks_only_holidays(ticks):
        return None
    return pd.offsets.BusinessDay() if table.is_working_days else table


def dates_after(index: pd.DatetimeIndex, pace: Pace, count: int) -> pd.DatetimeIndex:
    """Return the `count` dates after the last of `index`.

    A time that daylight saving skips moves forward, and of one that it repeats, the first counts.
    """
    dates = _continued(pace, count).as_unit(index.unit).rename(index.name)
    if index.tz is None:
        return dates
    if pace.in_utc:
        return dates.tz_localize("UTC").tz_convert(index.tz)
    return dates.tz_localize(index.tz, ambiguous=np.ones(count, bool), nonexistent="shift_forward")


def _continued(pace: Pace, count: int) -> pd.DatetimeIndex:
    import pandas as pd

    step, clock, last, ahead = pace.step, pace.clock, pace.clock[-1], np.arange(1, count + 1)
    if isinstance(step, Timetable):
        ticks = step.ticks(step.positions(ticks_of(clock[-1:])) + ahead)
        return pd.DatetimeIndex(ticks.astype("M8[us]"))
    if type(step) is pd.DateOffset and set(step.kwds) == {"months"}:
        day = int(clock.day.max()) if last.is_month_end else last.day  # February must not stick.
        months = (step.n * step.kwds["months"] * ahead).tolist()
        return pd.DatetimeIndex([last + pd.DateOffset(months=k, day=day) for k in months])
    dates = pd.date_range(last, periods=count + 1, freq=step, unit=clock.unit)[1:]
    if len(dates) == count:
        return dates
    # pandas took `count` steps for one step `count` times as long.
    return pd.DatetimeIndex(list(itertools.accumulate([step] * count, initial=last))[1:])


def with_freq(index: pd.DatetimeIndex, step: object) -> pd.DatetimeIndex:
    """Give `index` this `freq`, if its dates keep to it. They alone cannot name later holidays."""
    import pandas as pd

    if isinstance(step, pd.offsets.BaseOffset) and index.freq is None:
        with contextlib.suppress(ValueError):
            return pd.DatetimeIndex(index.copy(deep=True), freq=step)
    return index
