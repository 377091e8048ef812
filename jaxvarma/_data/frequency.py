"""The frequency of dates, and the units in which times are counted.

Two questions are asked of dates. `Frequency` is the exact rule that they keep to, which labels
later rows, and uneven dates have none. `step_of` is the usual time between them, which tolerates
gaps, and from which the seasons and a calendar's regressors follow.

A *clock* is an array of local times as `datetime64[s]`, and durations on it are seconds. Exact
rules count *ticks*, which are whole microseconds since 1970; their units end in `_US`.
"""

from __future__ import annotations

import contextlib
import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

DAY = 86400
YEAR = 365.2425 * DAY
SECOND_US = 10**6
HOUR_US, DAY_US, _WEEK_US = 3600 * SECOND_US, DAY * SECOND_US, 7 * DAY * SECOND_US
_MONDAY = -3 * DAY_US  # 1970 began on a Thursday.

_LONGEST_HOLIDAY = 6  # open days in a row, as at the Chinese New Year
_MOST_ABSENT = 0.15  # of the open times, if that is more than one such holiday
_MOST_MOVED = 4 * DAY_US  # from a set day of the month to a working day
_PERIOD_BY_STEP = {
    **{YEAR / count: count for count in (2, 3, 4, 6, 12, 24)},
    7 * DAY: 52,
    DAY: 7,
    **{DAY / count: count for count in (2, 3, 4, 6, 8, 12, 24, 48, 96)},
}


class Frequency(NamedTuple):
    """The `step` between dates, and those dates as they read on the clock that it keeps to.

    That is the wall clock, unless `in_utc`. A daily step on the wall clock is 23 or 25 hours long
    at a clock change; one in UTC moves by an hour on the wall clock.
    """

    step: pd.offsets.BaseOffset | Timetable
    naive: pd.DatetimeIndex
    in_utc: bool

    @classmethod
    def of(cls, index: pd.DatetimeIndex) -> Frequency | None:
        """Return the frequency of increasing dates, or `None` if they keep none."""
        if not index.is_monotonic_increasing:  # A reversed index keeps its `freq`, negated.
            return None
        if index.tz is None:
            step = index.freq or _inferred_step(index)
            return None if step is None else cls(step, index, False)
        utc, wall = index.tz_convert(None), _wall_clock(index)
        if _is_duration(index.freq):
            return cls(index.freq, utc, True)
        # pandas finds a monthly `freq` even in dates whose time of day moves.
        at_utc, at_wall = (len(np.unique(ticks_of(naive) % DAY_US)) for naive in (utc, wall))
        moves = at_utc == 1 < at_wall
        if index.freq is not None and not moves and with_freq(wall, index.freq).freq is not None:
            return cls(index.freq, wall, False)
        # Between two clock changes both clocks fit. Hours and UTC's midnights then keep to UTC.
        is_brief = len(index) > 1 and (np.diff(ticks_of(utc)) < DAY_US - HOUR_US).all()
        prefers_utc = moves or is_brief or (utc.is_normalized and not wall.is_normalized)
        for in_utc in (prefers_utc, not prefers_utc):
            step = _inferred_step(naive := utc if in_utc else wall)
            # On the wall clock, a clock change would hide a lost hour.
            is_hourly = is_brief and not in_utc and np.diff(ticks_of(wall)).max() <= HOUR_US
            if step is not None and not is_hourly:
                return cls(step, naive, bool(in_utc))
        return None

    def following(self, count: int) -> pd.DatetimeIndex:
        """Return the next `count` dates, on the clock that the step keeps to."""
        import pandas as pd

        step, past, last, ahead = self.step, self.naive, self.naive[-1], np.arange(1, count + 1)
        if isinstance(step, Timetable):
            ticks = step.ticks(step.positions(ticks_of(past[-1:])) + ahead)
            return pd.DatetimeIndex(ticks.astype("M8[us]"))
        if type(step) is pd.DateOffset and set(step.kwds) == {"months"}:
            day = int(past.day.max()) if last.is_month_end else last.day  # February must not stick.
            months = (step.n * step.kwds["months"] * ahead).tolist()
            return pd.DatetimeIndex([last + pd.DateOffset(months=k, day=day) for k in months])
        dates = pd.date_range(last, periods=count + 1, freq=step, unit=past.unit)[1:]
        if len(dates) == count:
            return dates
        # pandas took `count` steps for one step `count` times as long.
        return pd.DatetimeIndex(list(itertools.accumulate([step] * count, initial=last))[1:])


def _inferred_step(naive: pd.DatetimeIndex) -> pd.offsets.BaseOffset | Timetable | None:
    import pandas as pd

    if len(naive) < 3 or not (naive.is_unique and naive.is_monotonic_increasing):
        return None
    offset = pd.DatetimeIndex(naive.to_numpy(), freq="infer").freq
    # pandas calls any eight hours a day nine to five.
    if offset is not None and not isinstance(offset, pd.offsets.BusinessHour):
        return offset
    ticks = ticks_of(naive)
    months = np.diff(months_of(ticks))  # such as the 15th of every month
    if months[0] > 0 and np.ptp(months) == 0 and DaysOfMonth.single(ticks - ticks % DAY_US):
        return pd.DateOffset(months=int(months[0]))
    if days := DaysOfMonth.of(ticks):
        return days
    table = Timetable.of(ticks)
    if table is None or not table.lacks_only_holidays(ticks):
        return None
    return pd.offsets.BusinessDay() if table.is_working_days else table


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


def freq_of(index: pd.DatetimeIndex) -> pd.offsets.BaseOffset | None:
    """Return the frequency as a pandas `freq`, if one would continue `index` in the same way."""
    found = Frequency.of(index)
    if found is None or isinstance(found.step, Timetable):
        return None
    return found.step if index.tz is None or found.in_utc == _is_duration(found.step) else None


def with_freq(index: pd.DatetimeIndex, step: object) -> pd.DatetimeIndex:
    """Give `index` this `freq`, if its dates keep to it. They alone cannot name later holidays."""
    import pandas as pd

    if isinstance(step, pd.offsets.BaseOffset) and index.freq is None:
        with contextlib.suppress(ValueError):
            return pd.DatetimeIndex(index.copy(deep=True), freq=step)
    return index


def ticks_of(naive: pd.DatetimeIndex) -> np.ndarray:
    """Return naive dates as microseconds since 1970."""
    return naive.to_numpy().astype("M8[us]").astype(np.int64)


def months_of(ticks: np.ndarray) -> np.ndarray:
    """Return the months since January 1970."""
    return ticks.astype("M8[us]").astype("M8[M]").astype(np.int64)


def month_starts(months: np.ndarray) -> np.ndarray:
    """Return the ticks at which those months begin."""
    return months.astype("M8[M]").astype("M8[us]").astype(np.int64)


@dataclass(frozen=True)
class Timetable:
    """The times of the week at which rows occur, in ticks from the start of Monday."""

    slots: tuple[int, ...]

    @classmethod
    def of(cls, ticks: np.ndarray) -> Timetable | None:
        """Return the timetable that increasing `ticks` mostly fill, if it has closed times."""
        if len(ticks) < 3 or (np.diff(ticks) <= 0).any():
            return None
        is_long = ticks[-1] - ticks[0] >= 2 * _WEEK_US
        slots = _seen_slots(ticks) if is_long else _likely_slots(ticks)
        if len(set(np.diff(slots, append=slots[:1] + _WEEK_US))) < 2:
            return None
        table = cls(tuple(slots.tolist()))
        return table if np.median(np.diff(table.positions(ticks))) == 1 else None

    def positions(self, ticks: np.ndarray) -> np.ndarray:
        """Number the open times consecutively."""
        weeks, within = np.divmod(ticks - _MONDAY, _WEEK_US)
        return weeks * len(self.slots) + np.searchsorted(self.slots, within)

    def ticks(self, positions: np.ndarray) -> np.ndarray:
        """Invert `positions`."""
        weeks, slot = np.divmod(positions, len(self.slots))
        return _MONDAY + weeks * _WEEK_US + np.array(self.slots)[slot]

    def lacks_only_holidays(self, ticks: np.ndarray) -> bool:
        """Whether the absent times are a few whole days, late openings and early closings."""
        positions = self.positions(ticks)
        absent = np.diff(positions) - 1
        longest = _LONGEST_HOLIDAY * (per_day := len(self.slots) / len(self._days()))
        most = max(longest, _MOST_ABSENT * (len(ticks) + absent.sum()))
        is_at_midday = np.diff(ticks) == (absent + 1) * np.diff(self.slots).min()
        is_gap = is_at_midday & (absent > 0) & (absent < per_day)
        return bool(absent.max(initial=0) <= longest and absent.sum() <= most and not is_gap.any())

    def _days(self) -> dict[int, list[int]]:
        days: dict[int, list[int]] = {}
        for slot in self.slots:
            days.setdefault(slot // DAY_US, []).append(slot % DAY_US)
        return days

    @property
    def period(self) -> int:
        """The rows in a day, if there are several and all days are alike; or else in a week."""
        first, *others = self._days().values()
        are_alike = len(first) > 1 and all(times == first for times in others)
        return len(first) if are_alike else len(self.slots)

    @property
    def is_working_days(self) -> bool:
        """Whether there is one row on each day from Monday to Friday, at one time of day."""
        return self.slots == tuple(self.slots[0] % DAY_US + day * DAY_US for day in range(5))


@dataclass(frozen=True)
class DaysOfMonth(Timetable):
    """Up to three days of each month, such as the 1st and 15th, in ticks from its start.

    A short month's last day stands for those that it lacks.
    """

    @classmethod
    def single(cls, ticks: np.ndarray) -> DaysOfMonth | None:
        """Return the day of the month, if all `ticks` fall on one. Its positions are months."""
        day = cls((int(_within_month(ticks).min()),))
        return day if (day.ticks(months_of(ticks)) == ticks).all() else None

    @classmethod
    def of(cls, ticks: np.ndarray) -> DaysOfMonth | None:
        """Return the two or three days of increasing `ticks`. Some may move to a working day."""
        count = round(30.44 * DAY_US / np.diff(ticks).mean())
        if count not in (2, 3) or len(ticks) < 4 * count:
            return None
        slots, seen = np.unique(_within_month(ticks), return_counts=True)
        days = cls(tuple(np.sort(slots[np.argsort(-seen, kind="stable")[:count]]).tolist()))
        moved = np.abs(ticks - days.ticks(positions := days.positions(ticks)))
        is_kept = (np.diff(positions) == 1).all() and (moved == 0).mean() > 0.5
        return days if is_kept and moved.max() <= _MOST_MOVED else None

    def positions(self, ticks: np.ndarray) -> np.ndarray:
        """Number the days consecutively, and return the number of the nearest one."""
        count = len(self.slots)
        near = count * months_of(ticks)[:, None] + np.arange(-1, count + 1)
        return near[:, 0] + np.abs(self.ticks(near) - ticks[:, None]).argmin(axis=1)

    def ticks(self, positions: np.ndarray) -> np.ndarray:
        """Invert `positions`."""
        months, slot = np.divmod(positions, len(self.slots))
        within = np.array(self.slots)[slot]
        last = month_starts(months + 1) - DAY_US + within % DAY_US
        return np.minimum(month_starts(months) + within, last)


def _within_month(ticks: np.ndarray) -> np.ndarray:
    """Return the ticks since the month began. Its last day counts as the 31st."""
    months = months_of(ticks)
    is_last = months_of(ticks + DAY_US) > months
    return np.where(is_last, 30 * DAY_US + ticks % DAY_US, ticks - month_starts(months))


def _seen_slots(ticks: np.ndarray) -> np.ndarray:
    """Return the times of the week that occur, or none if one is absent more often than not."""
    slots, counts = np.unique((ticks - _MONDAY) % _WEEK_US, return_counts=True)
    return slots if 2 * counts.min() >= (ticks[-1] - ticks[0]) // _WEEK_US else slots[:0]


def _likely_slots(ticks: np.ndarray) -> np.ndarray:
    """Under two weeks show the hours, but can only tell whether the weekend is closed."""
    times, counts = np.unique(ticks % DAY_US, return_counts=True)
    if counts.min() < 2:
        return times[:0]
    days = (ticks - _MONDAY) // DAY_US
    seen, passed = set(days % 7), set(np.arange(days[0], days[-1] + 1) % 7)
    closed = {5, 6} & passed - seen
    if len(times) == 1:
        closed = {5, 6} if max(seen) < 5 else set()
    return np.concatenate([day * DAY_US + times for day in range(7) if day not in closed])


def keeps_wall_clock(wall: np.ndarray, offsets: np.ndarray) -> bool:
    """Whether times with these offsets from UTC are better read as written than in UTC.

    So they are if they keep to one time of day, or if no row falls in the small hours, when
    clocks change.
    """
    times = wall % DAY_US
    if not offsets.any() or np.ptp(wall) < DAY_US:
        return False
    if np.ptp(times) == 0:
        return True
    is_even_in_utc = len(np.unique((wall - offsets) % DAY_US)) < len(np.unique(times))
    return not is_even_in_utc and bool((times >= 4 * HOUR_US).all())


def step_of(clock: np.ndarray | None) -> float:
    """Return the usual number of seconds between rows; 0 if they have no dates in order."""
    if clock is None or len(clock) < 2 or np.isnat(clock).any():
        return 0.0
    return max(float(np.quantile(np.diff(clock).astype(float), 0.5, method="lower")), 0.0)


def months_in(step: float) -> int:
    """Return how many months a step is, or 0 if it is no whole number of them."""
    months = round(12 * step / YEAR)
    return months if months and abs(12 * step / YEAR / months - 1) < 0.1 else 0


def after(last: np.datetime64, step: float, count: int) -> np.ndarray:
    """Return the times of `count` rows that follow `last` at this step."""
    ahead = np.arange(1, count + 1)
    if months := months_in(step):
        return moved(last.astype("M8[M]"), months * ahead).astype("M8[s]")
    return moved(last, int(step) * ahead)


def moved(times: np.ndarray | np.datetime64, count: int | np.ndarray) -> np.ndarray:
    """Return the times, later by `count` of their own unit. NumPy wants that unit stated."""
    return times + np.asarray(count, f"m8[{np.datetime_data(times.dtype)[0]}]")


def period_of(clock: np.ndarray | None) -> int:
    """Return the rows in a year, a week or a day, whichever the times suggest; or else 1.

    Weekdays and hours that never occur are not counted: working days have a period of 5.
    """
    if clock is None or len(clock := clock[~np.isnat(clock)]) < 3 or not (usual := step_of(clock)):
        return 1
    seconds = clock.astype(np.int64)
    if table := Timetable.of(seconds * SECOND_US):
        return table.period
    steps = np.diff(seconds)
    step = steps[np.abs(steps / usual - 1) < 0.3].mean()  # First Mondays are 28 or 35 days apart.
    period = next((n for size, n in _PERIOD_BY_STEP.items() if abs(step / size - 1) < 0.05), 1)
    if period == 7 and seconds[-1] - seconds[0] > 7 * DAY:
        # Counted from the first row, so that a clock change near midnight moves no row a day.
        counts = np.bincount(np.round((seconds - seconds[0]) / DAY).astype(int) % 7)
        return int((3 * counts >= counts.max()).sum())
    return period
