"""Turn a column of written dates into integers, never guessing between day and month."""

import re
from dataclasses import dataclass

import numpy as np

from ..frequency import DAY_US, SECOND_US, DaysOfMonth, keeps_wall_clock, month_starts, months_of
from .cells import Column, Formula
from .date_forms import read_clock, read_date
from .options import UNCALCULATED, Notes, quote, setting

_ISO = re.compile(r"[12]\d{3}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?", re.ASCII)
_LAST_YEAR = 2049
_KINDS = {"Q": 0, "M": 1, "day": 2, "either": 3}


@dataclass(frozen=True)
class Times:
    """One integer per row, read from `columns`.

    `unit` is "Y", "Q" or "M" (periods since 1970), "us" or "utc" (microseconds since 1970), or
    "row" (plain integers).
    """

    ticks: np.ndarray
    unit: str
    columns: tuple[Column, ...]


def periods(year: np.ndarray, part: np.ndarray | int, per_year: int) -> np.ndarray:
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


def days_of_year(year: np.ndarray, day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `calendar_days`, for days that count from 1 January."""
    days = month_starts(periods(year, 1, 12)) // DAY_US + day - 1
    return days, months_of(days * DAY_US) // 12 == year - 1970


def week_starts(year: np.ndarray, week: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """As `calendar_days`, for the Mondays of ISO weeks, or the Sundays of epidemiological ones.

    Both put 4 January in week 1, but they give a week 53 to different years. The second is taken
    if the column's `name` says so, or if its years fit the weeks better.
    """
    fourth = days_of_year(year, np.array(4))[0]
    readings = []
    for before_thursday in (4, 3) if re.search("mmwr|epi", name.lower()) else (3, 4):
        days = fourth - (fourth + before_thursday) % 7 + 7 * (week - 1)
        readings.append((days, months_of((days + 3) * DAY_US) // 12 == year - 1970))
    return min(readings, key=lambda reading: (-reading[1].sum(), np.ptp(reading[0])))


def is_even(ticks: np.ndarray) -> bool:
    """Whether the distinct dates are one duration, or one number of months, apart."""
    distinct = np.unique(ticks)
    numbers = months_of(distinct) if DaysOfMonth.single(distinct) else distinct
    return len(np.unique(np.diff(numbers))) <= 1


def without_drift(ticks: np.ndarray) -> np.ndarray | None:
    """Round times that stray from evenly spaced seconds, as sums of 1/24 of a day do."""
    rounded = (ticks + SECOND_US // 2) // SECOND_US * SECOND_US
    drift = ticks - rounded
    if (drift == drift[0]).all():
        return None
    steps = np.diff(np.unique(rounded))
    on_grid = steps.size > 1 and not (steps % steps.min()).any()
    return rounded if on_grid and abs(drift).max() < steps.min() / 100 else None


def not_a_date(column: Column, row: int, problem: str = "is not a date") -> ValueError:
    """The error for this row, or for the column's first uncalculated formula."""
    if formulas := [i for i, cell in enumerate(column.cells) if isinstance(cell, Formula)]:
        return column.error(formulas[0], UNCALCULATED)
    other = f"{setting('time', 'NAME')} for another column or {setting('time', False)} for none"
    return column.error(row, f"{problem}; correct it, or use {other}.")


def require(valid: np.ndarray, column: Column, problem: str = "is not a date") -> None:
    if not valid.all():
        raise not_a_date(column, int(valid.argmin()), problem)


def read_dates(column: Column, order: str | None, notes: Notes) -> Times:
    if (iso := _read_iso(column.cells)) is not None:
        return Times(iso, "us", (column,))
    fields = _split(column)
    kind, year, month, _, clock, offset, zoned = fields.T
    family = np.minimum(kind, _KINDS["day"])
    unlike = f"is not written like {column.cite(0)}"
    require((family == family[0]) & (zoned == zoned[0]), column, unlike)
    short = year < 100
    if family[0] == _KINDS["day"]:
        ticks = _days(column, fields, order, notes) * DAY_US + clock
        unit = "us"
        if zoned[0] and keeps_wall_clock(ticks, offset):
            notes.add("Read the dates as written, without their offsets from UTC.")
        elif zoned[0]:
            ticks, unit = ticks - offset, "utc"
    else:
        unit, per_year = ("Q", 4) if kind[0] == _KINDS["Q"] else ("M", 12)
        require((month >= 1) & (month <= per_year), column)
        if short.all() and np.mean(np.diff(month, prepend=0) == 0) > 0.5 and year.max() <= 31:
            require(np.diff(year, prepend=year[0]) == 0, column, "has no four-digit year")
        ticks = periods(_full_years(year), month, per_year)
    if short.any():
        notes.add(f"Two-digit years were read as one run of years ending by {_LAST_YEAR}.")
    return Times(ticks, unit, (column,))


def _read_iso(cells: list[str]) -> np.ndarray | None:
    """The fast path, for a column of valid ISO dates and nothing else."""
    if not all(map(_ISO.fullmatch, cells)):
        return None
    try:
        return np.array(cells, dtype="M8[us]").astype(np.int64)
    except ValueError:
        return None


def _split(column: Column) -> np.ndarray:
    """One row per cell: kind, year, month, day, time of day, offset and whether it has one."""
    places: dict[str, int] = {}
    clocks: dict[str, tuple[int, int, bool] | None] = {}
    codes = [places.setdefault(cell, len(places)) for cell in column.cells]
    fields = []
    for cell in places:
        written = read_date(cell)
        if written and written.clock not in clocks:
            clocks[written.clock] = read_clock(written.clock)
        if written is None or (clock := clocks[written.clock]) is None:
            raise not_a_date(column, column.cells.index(cell))
        fields.append((_KINDS[written.kind], written.year, written.month, written.day, *clock))
    return np.array(fields, dtype=np.int64)[codes]


def _full_years(year: np.ndarray) -> np.ndarray:
    """Put two-digit years into the shortest run of years that holds them all."""
    seen = np.unique(year[year < 100])
    if not seen.size:
        return year
    last = seen[np.diff(seen, append=seen[0] + 100).argmax()]
    end = _LAST_YEAR - (_LAST_YEAR - last) % 100
    return np.where(year < 100, end - (last - year) % 100, year)


def _days_in_order(fields: np.ndarray, order: str) -> tuple[np.ndarray, np.ndarray]:
    kind, year, month, day = fields.T[:4]
    either = kind == _KINDS["either"]
    if order == "dmy":
        month, day = np.where(either, (day, month), (month, day))
    elif order == "ymd":
        year, month, day = np.where(either, (month, day, year), (year, month, day))
    return calendar_days(_full_years(year), month, day)


def _days(column: Column, fields: np.ndarray, order: str | None, notes: Notes) -> np.ndarray:
    """Use the order given, or the only one in which the dates exist, or are evenly spaced."""
    either = fields[:, 0] == _KINDS["either"]
    orders = ["dmy", "mdy", "ymd"] if either.any() else ["ymd"]
    if either.any() and any(column.cells[row][1] in "-/." for row in np.flatnonzero(either)):
        orders.remove("ymd")  # a year is never written with one digit
    readings = {name: _days_in_order(fields, name) for name in {*orders, order or orders[0]}}
    possible = [name for name in orders if readings[name][1].all()]
    if order is not None:
        days, exists = readings[order]
        if possible and not exists.all():
            row = int(exists.argmin())
            raise ValueError(
                f"{column.where(row)}: {quote(column.cells[row])} is not a date in the order "
                f"{order}; use {setting('date_order', possible[0])}."
            )
        require(exists, column)
        return days
    if not possible:
        best = max(orders, key=lambda name: readings[name][1].sum())
        require(readings[best][1], column, "is not a date in the order of the other rows")
    first = readings[possible[0]][0]
    differs = np.any([readings[name][0] != first for name in possible], axis=0)
    if not differs.any():
        return first
    clock = fields[:, 4]
    even = [name for name in possible if is_even(readings[name][0] * DAY_US + clock)]
    if len(even) == 1:
        notes.add(
            f"Read the dates with {setting('date_order', even[0])}, the only order in which they "
            "are evenly spaced."
        )
        return readings[even[0]][0]
    row = int(differs.argmax())
    choices = " or ".join(
        f"{setting('date_order', name)} for {readings[name][0][row].astype('M8[D]')}"
        for name in possible
    )
    raise ValueError(
        f"{column.where(row)}: the order of day and month in {quote(column.cells[row])} "
        f"cannot be told from the file; use {choices}."
    )
