"""Additive outliers and level shifts, as effects that are taken out of the series."""

from typing import NamedTuple

import numpy as np

from .calendar import Rows, day_of_year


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


def pattern(kind: str, row: int, numbers: np.ndarray) -> np.ndarray:
    """Return the regressor of an outlier in `row`, for the rows with these `numbers`."""
    return (numbers >= row if kind == "level" else numbers == row).astype(float)


def effect(outliers: tuple[Outlier, ...], numbers: np.ndarray, m: int) -> np.ndarray:
    """Return what the outliers add to the rows with these `numbers`, `(rows, m)`."""
    total = np.zeros((len(numbers), m))
    for one in outliers:
        total[:, one.series] += one.size * pattern(one.kind, one.row, numbers)
    return total
