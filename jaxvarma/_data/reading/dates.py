"""Turn a column of written dates into points in time, never guessing between day and month."""

import re

import numpy as np

from ..timetable import DAY, keeps_wall_clock
from .cells import Column, Formula
from .date_forms import read_clock, read_date
from .messages import UNCALCULATED, Notes, quote, setting
from .ticks import Times, calendar_days, is_even, periods

_ISO = re.compile(r"[12]\d{3}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?", re.ASCII)
_LAST_YEAR = 2049
_KINDS = {"Q": 0, "M": 1, "day": 2, "either": 3}


def not_a_date(column: Column, row: int, problem: str = "is not a date") -> ValueError:
    """The error for this row, or for the column's first uncalculated formula."""
    formulas = [i for i, cell in enumerate(column.cells) if isinstance(cell, Formula)]
    row = formulas[0] if formulas else row
    cell = quote(column.cells[row]) if column.cells[row] else "the empty cell"
    start = f"{column.where(row)}: {cell} in column {quote(column.name)}"
    if formulas:
        return ValueError(f"{start} {UNCALCULATED}")
    return ValueError(
        f"{start} {problem}; correct it, or use {setting('time', 'NAME')} for another column or "
        f"{setting('time', False)} for none."
    )


def require(valid: np.ndarray, column: Column, problem: str = "is not a date") -> None:
    if not valid.all():
        raise not_a_date(column, int(valid.argmin()), problem)


def read_dates(column: Column, order: str | None, notes: Notes) -> Times:
    if (iso := _read_iso(column.cells)) is not None:
        return Times(iso, "us", (column,))
    fields = _split(column)
    kind, year, month, _, clock, offset, zoned = fields.T
    family = np.minimum(kind, _KINDS["day"])
    unlike = f"is not written like {quote(column.cells[0])} on line {column.lines[0]}"
    require((family == family[0]) & (zoned == zoned[0]), column, unlike)
    short = year < 100
    if family[0] == _KINDS["day"]:
        ticks = _days(column, fields, order, notes) * DAY + clock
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
    even = [name for name in possible if is_even(readings[name][0] * DAY + clock)]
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
