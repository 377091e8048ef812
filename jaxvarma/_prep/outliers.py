"""Additive outliers and level shifts, as effects that are taken out of the series."""

from typing import NamedTuple

import numpy as np

from .._data.frequency import DAY, YEAR, step_of
from .calendar import Rows, day_of_year

RECENT = 30  # rows, within which one that returns to the old level is enough to end a shift
_PEAK = 5.0  # robust standard deviations


class Outlier(NamedTuple):
    """`size` is in the units of the transformed series, and `t` is that over its standard error."""

    row: int
    series: int
    kind: str  # "additive" or "level"; or "remainder", what a shift leaves of its first rows
    size: float
    t: float


class Watch(NamedTuple):
    """How later rows are judged."""

    limits: tuple[float, ...]  # of each series' one-step error, in standard deviations
    step: float = 0.0  # seconds between rows
    peaks: tuple[int, ...] = ()  # days, weeks or months that stand out every year
    doubts: tuple[float, ...] = ()  # by series: how far a wild last row is from the path, or else 0
    reversing: tuple[int, ...] = ()  # series whose wild cells are reported, but not taken out

    def allows(self, rows: Rows) -> np.ndarray:
        """Return which rows can hold an outlier. A yearly peak is none."""
        if not self.peaks or rows.clock is None:
            return np.ones(len(rows.numbers), bool)
        return ~np.isin(day_of_year(rows.clock, self.step), self.peaks)

    def unsettled(self, rows: Rows) -> np.ndarray:
        """Return the rows in which a change of the clocks has put the day's pattern out of step."""
        if rows.is_unsettled is None or self.step >= DAY:
            return np.zeros(len(rows.numbers), bool)
        return rows.is_unsettled


def pattern(kind: str, row: int, numbers: np.ndarray) -> np.ndarray:
    """Return the regressor of an outlier in `row`, for the rows with these `numbers`."""
    return (numbers >= row if kind == "level" else numbers == row).astype(float)


def effect(outliers: tuple[Outlier, ...], numbers: np.ndarray, m: int) -> np.ndarray:
    """Return what the outliers add to the rows with these `numbers`, `(rows, m)`."""
    total = np.zeros((len(numbers), m))
    for one in outliers:
        total[:, one.series] += one.size * pattern(one.kind, one.row, numbers)
    return total


def yearly_peaks(y: np.ndarray, clock: np.ndarray | None) -> tuple[int, ...]:
    """Return the days, weeks or months on which a column of `y` stands out in most years."""
    step = step_of(clock)
    if clock is None or not DAY <= step < YEAR / 3 or len(y) * step < 1.05 * YEAR:
        return ()
    keys, place = np.unique(day_of_year(clock, step), return_inverse=True)
    lag = 7 if step == DAY else 1
    padded = np.pad(y, ((2 * lag, 2 * lag), (0, 0)), "reflect")
    around = np.sort([padded[k * lag :][: len(y)] for k in range(5)], axis=0)
    peaks = np.zeros(len(keys), bool)
    for excess in (y - around[2]).T:
        seen = ~np.isnan(excess)
        limit = _PEAK * np.quantile(np.abs(excess[seen]), 0.75) if seen.any() else 0
        for sign in (1, -1) if limit else ():
            count = np.bincount(place, sign * excess > limit)
            peaks |= (count >= 2) & (2 * count > np.bincount(place, seen))
    return tuple(keys[peaks].tolist())
