"""Times as integers: the calendar's arithmetic, and how the times are spaced."""

from dataclasses import dataclass

import numpy as np

from ..timetable import DAY, SECOND
from .cells import Column


@dataclass(frozen=True)
class Times:
    """One integer per row, read from `columns`.

    `unit` is "Y", "Q" or "M" (periods since 1970), "us" or "utc" (microseconds since 1970), or
    "row" (plain integers).
    """

    ticks: np.ndarray
    unit: str
    columns: tuple[Column, ...]


def periods(year: np.ndarray, part: np.ndarray, per_year: int) -> np.ndarray:
    """Count months or quarters since 1970."""
    return (year - 1970) * per_year + part - 1


def calendar_days(
    year: np.ndarray, month: np.ndarray, day: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return days since 1970, and which of the dates exist."""
    months = periods(year, month, 12).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    exists = (year >= 1) & (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return days.astype(np.int64), exists


def as_months(ticks: np.ndarray) -> tuple[np.ndarray, int] | None:
    """If all dates are one day of the month, or all the last: months, and the shift from day 1."""
    for shift in (-DAY, int(ticks[0] - month_starts(_months(ticks[:1]))[0])):
        months = _months(ticks - shift)
        if shift < 28 * DAY and (month_starts(months) + shift == ticks).all():
            return months, shift
    return None


def _months(ticks: np.ndarray) -> np.ndarray:
    return ticks.astype("M8[us]").astype("M8[M]").astype(np.int64)


def month_starts(months: np.ndarray) -> np.ndarray:
    return months.astype("M8[M]").astype("M8[us]").astype(np.int64)


def is_even(ticks: np.ndarray) -> bool:
    """Whether the distinct dates are one duration, or one number of months, apart."""
    distinct = np.unique(ticks)
    monthly = as_months(distinct)
    return len(np.unique(np.diff(distinct if monthly is None else monthly[0]))) <= 1


def without_drift(ticks: np.ndarray) -> np.ndarray | None:
    """Round times that stray from evenly spaced seconds, as sums of 1/24 of a day do."""
    rounded = (ticks + SECOND // 2) // SECOND * SECOND
    drift = ticks - rounded
    if (drift == drift[0]).all():
        return None
    steps = np.diff(np.unique(rounded))
    on_grid = steps.size > 1 and not (steps % steps.min()).any()
    return rounded if on_grid and abs(drift).max() < steps.min() / 100 else None
