"""The length of a season, from the spacing of dates."""

import numpy as np

from .dates import local_clock
from .kinds import Index
from .timetable import SECOND, Timetable

_DAY = 86400  # seconds
_YEAR = 365.25 * _DAY
_BY_SPACING = {
    **{_YEAR / count: count for count in (2, 3, 4, 6, 12, 24)},
    7 * _DAY: 52,
    _DAY: 7,
    **{_DAY / count: count for count in (2, 3, 4, 6, 8, 12, 24, 48, 96)},
}
_ROWS = 2000


def period_of(index: "Index | None") -> int:
    """Return the rows in a year, a week or a day, whichever the dates suggest; or else 1.

    Weekdays and hours that never occur are not counted: working days have a period of 5.
    """
    clock = local_clock(None if index is None else index[-_ROWS:])
    if clock is None or len(seconds := clock[~np.isnat(clock)].astype(np.int64)) < 3:
        return 1
    if table := Timetable.of(seconds * SECOND):
        return table.period
    steps = np.diff(seconds)
    usual = np.quantile(steps, 0.5, method="lower")
    if usual <= 0:
        return 1
    step = steps[np.abs(steps / usual - 1) < 0.3].mean()  # First Mondays are 28 or 35 days apart.
    period = next((rows for size, rows in _BY_SPACING.items() if abs(step / size - 1) < 0.05), 1)
    if period == 7 and seconds[-1] - seconds[0] > 7 * _DAY:
        # Counted from the first row, so that a clock change near midnight moves no row a day.
        counts = np.bincount(np.round((seconds - seconds[0]) / _DAY).astype(int) % 7)
        return int((3 * counts >= counts.max()).sum())
    return period
