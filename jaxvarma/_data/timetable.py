"""Data that keep a weekly timetable: working days, Monday to Saturday, or opening hours. And data
that come on set days of each month.

Times are integers here, called ticks: microseconds since 1970 on the wall clock.
"""

from dataclasses import dataclass

import numpy as np

SECOND = 10**6
HOUR = 3600 * SECOND
DAY = 24 * HOUR
_WEEK = 7 * DAY
_MONDAY = -3 * DAY  # 1970 began on a Thursday.

_LONGEST_HOLIDAY = 6  # open days in a row, as at the Chinese New Year
_MOST_ABSENT = 0.15  # of the open times, if that is more than one such holiday
_MOST_MOVED = 4 * DAY  # from a set day of the month to a working day


@dataclass(frozen=True)
class Timetable:
    """The times of the week at which rows occur, in ticks from the start of Monday."""

    slots: tuple[int, ...]

    @classmethod
    def of(cls, ticks: np.ndarray) -> "Timetable | None":
        """Return the timetable that increasing `ticks` mostly fill, if it has closed times."""
        if len(ticks) < 3 or (np.diff(ticks) <= 0).any():
            return None
        is_long = ticks[-1] - ticks[0] >= 2 * _WEEK
        slots = _seen_slots(ticks) if is_long else _likely_slots(ticks)
        if len(set(np.diff(slots, append=slots[:1] + _WEEK))) < 2:
            return None
        table = cls(tuple(slots.tolist()))
        return table if np.median(np.diff(table.positions(ticks))) == 1 else None

    def positions(self, ticks: np.ndarray) -> np.ndarray:
        """Number the open times consecutively."""
        weeks, within = np.divmod(ticks - _MONDAY, _WEEK)
        return weeks * len(self.slots) + np.searchsorted(self.slots, within)

    def ticks(self, positions: np.ndarray) -> np.ndarray:
        """Invert `positions`."""
        weeks, slot = np.divmod(positions, len(self.slots))
        return _MONDAY + weeks * _WEEK + np.array(self.slots)[slot]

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
            days.setdefault(slot // DAY, []).append(slot % DAY)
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
        return self.slots == tuple(self.slots[0] % DAY + day * DAY for day in range(5))


@dataclass(frozen=True)
class DaysOfMonth(Timetable):
    """Two or three days of each month, such as the 1st and 15th, in ticks from its start.

    A short month's last day stands for those that it lacks.
    """

    @classmethod
    def of(cls, ticks: np.ndarray) -> "DaysOfMonth | None":
        """Return the days that increasing `ticks` keep to. Some may have moved to a working day."""
        count = round(30.44 * DAY / np.diff(ticks).mean())
        if count not in (2, 3) or len(ticks) < 4 * count:
            return None
        months = _months(ticks)
        within, is_last = ticks - _starts(months), _months(ticks + DAY) > months
        slots, seen = np.unique(
            np.where(is_last, 30 * DAY + ticks % DAY, within), return_counts=True
        )
        days = cls(tuple(np.sort(slots[np.argsort(-seen, kind="stable")[:count]]).tolist()))
        moved = np.abs(ticks - days.ticks(positions := days.positions(ticks)))
        is_kept = (np.diff(positions) == 1).all() and (moved == 0).mean() > 0.5
        return days if is_kept and moved.max() <= _MOST_MOVED else None

    def positions(self, ticks: np.ndarray) -> np.ndarray:
        """Number the days consecutively, and return the number of the nearest one."""
        count = len(self.slots)
        near = count * _months(ticks)[:, None] + np.arange(-1, count + 1)
        return near[:, 0] + np.abs(self.ticks(near) - ticks[:, None]).argmin(axis=1)

    def ticks(self, positions: np.ndarray) -> np.ndarray:
        """Invert `positions`."""
        months, slot = np.divmod(positions, len(self.slots))
        within = np.array(self.slots)[slot]
        return np.minimum(_starts(months) + within, _starts(months + 1) - DAY + within % DAY)


def _months(ticks: np.ndarray) -> np.ndarray:
    return ticks.astype("M8[us]").astype("M8[M]").astype(np.int64)


def _starts(months: np.ndarray) -> np.ndarray:
    return months.astype("M8[M]").astype("M8[us]").astype(np.int64)


def _seen_slots(ticks: np.ndarray) -> np.ndarray:
    """Return the times of the week that occur, or none if one is absent more often than not."""
    slots, counts = np.unique((ticks - _MONDAY) % _WEEK, return_counts=True)
    return slots if 2 * counts.min() >= (ticks[-1] - ticks[0]) // _WEEK else slots[:0]


def _likely_slots(ticks: np.ndarray) -> np.ndarray:
    """Under two weeks show the hours, but can only tell whether the weekend is closed."""
    times, counts = np.unique(ticks % DAY, return_counts=True)
    if counts.min() < 2:
        return times[:0]
    days = (ticks - _MONDAY) // DAY
    seen, passed = set(days % 7), set(np.arange(days[0], days[-1] + 1) % 7)
    closed = {5, 6} & passed - seen
    if len(times) == 1:
        closed = {5, 6} if max(seen) < 5 else set()
    return np.concatenate([day * DAY + times for day in range(7) if day not in closed])


def keeps_wall_clock(wall: np.ndarray, offsets: np.ndarray) -> bool:
    """Whether times with these offsets from UTC are better read as written than in UTC.

    So they are if they keep to one time of day, or if no row falls in the small hours, when
    clocks change.
    """
    times = wall % DAY
    if not offsets.any() or np.ptp(wall) < DAY:
        return False
    if np.ptp(times) == 0:
        return True
    is_even_in_utc = len(np.unique((wall - offsets) % DAY)) < len(np.unique(times))
    return not is_even_in_utc and bool((times >= 4 * HOUR).all())
