"""Recognise times that are written as plain numbers: years, 202001, 1990.25, row numbers."""

import re

import numpy as np

from ..timetable import DAY, SECOND
from .cells import Column
from .dates import Times, calendar_days, periods, require
from .messages import Notes, quote
from .names import role, says_time

_DAY_NUMBER_OF_1970 = {1900: 25_569, 1904: 24_107}


def steps(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The changes from one row to the next within each series."""
    order = np.argsort(groups, kind="stable")
    changes = np.diff(values[order])[np.diff(groups[order]) == 0]
    return changes[np.isfinite(changes)]


def is_whole(values: np.ndarray) -> np.ndarray:
    return (values == np.round(values)) & (abs(values) < 2**53)


def _within(values: np.ndarray, low: float, high: float) -> bool:
    return bool(((values >= low) & (values <= high)).all())


def _runs_evenly(changes: np.ndarray, share: float) -> bool:
    """One direction throughout, and at least this share of the steps are of one unit."""
    one_way = (changes >= 0).all() or (changes <= 0).all()
    return bool(changes.size and one_way and np.mean(abs(changes) == 1) >= share)


def as_calendar(values: np.ndarray, column: Column) -> Times | None:
    """Read 2020, 202001, 20200131, 2020.01 (months) or 2020.25 (fractions), if all rows fit."""
    if not _within(values, 1, 3e7):
        return None
    whole = np.floor(values + 1e-6).astype(np.int64)
    if is_whole(values).all():
        if _within(whole, 1000, 2500):
            return Times(whole - 1970, "Y", (column,))
        if _within(whole, 150001, 250012) and _within(whole % 100, 1, 12):
            return Times(periods(whole // 100, whole % 100, 12), "M", (column,))
        if _within(whole, 15000101, 25001231):
            days, exists = calendar_days(whole // 10000, whole // 100 % 100, whole % 100)
            return Times(days * DAY, "us", (column,)) if exists.all() else None
        return None
    if _within(values, 1.1, 12.25) and all(re.fullmatch(r"\d\d?\.\d{4}", c) for c in column.cells):
        year = np.round((values - whole) * 10000).astype(np.int64)
        return (
            Times(periods(year, whole, 12), "M", (column,)) if _within(year, 1500, 2500) else None
        )
    if not _within(values, 1500, 2500):
        return None
    month = np.round((values - whole) * 100, 6)
    if is_whole(month).all() and _within(month, 1, 12):
        return Times(periods(whole, month.astype(np.int64), 12), "M", (column,))
    for unit, per_year in (("Q", 4), ("M", 12)):
        ticks = (values - 1970) * per_year
        if (abs(ticks - np.round(ticks)) < 0.005 * per_year).all():
            return Times(np.round(ticks).astype(np.int64), unit, (column,))
    return None


def _are_day_numbers(values: np.ndarray, column: Column) -> bool:
    """Whether these are a spreadsheet's days. Under a vaguer name than date: 1954 to 2064."""
    if role(column) == "date":
        return _within(values, 10_000, 80_000)
    return says_time(column.name) and _within(values, 20_000, 60_000)


def read_time_numbers(values: np.ndarray, column: Column, date_system: int, notes: Notes) -> Times:
    """Read a numeric column that is known to be the time."""
    require(np.isfinite(values), column, "is not a date or a row number")
    kind = role(column)
    times = None if kind == "row" and column.name.lower() != "t" else as_calendar(values, column)
    if times is not None and not (times.unit == "Y" and kind != "year" and values.min() < 1500):
        return times
    if _are_day_numbers(values, column):
        notes.add(
            f"Read column {quote(column.name)} as spreadsheet day numbers ({date_system} system)."
        )
        seconds = np.round((values - _DAY_NUMBER_OF_1970[date_system]) * 86_400).astype(np.int64)
        return Times(seconds * SECOND, "us", (column,))
    require(is_whole(values), column, "is not a date or a whole number")
    return Times(values.astype(np.int64), "row", (column,))


def is_time(values: np.ndarray, column: Column, groups: np.ndarray) -> bool:
    """Whether a numeric column is a time: the less its name says, the more its values must."""
    kind, changes = role(column), steps(values, groups)
    known = values[np.isfinite(values)]
    if not known.size:
        return False
    if kind == "date" or (kind == "year" and _within(known, 1000, 9999)):
        return True
    if _are_day_numbers(known, column) and _runs_evenly(changes, 0) and changes.any():
        # A running total, such as "sales to date", rises too, but by uneven steps.
        usual = np.median(abs(changes))
        if np.mean(abs(abs(changes) - usual) <= 0.11 * usual) >= 0.6 and usual <= 366:
            return True
    calendar = as_calendar(known, column)
    whole = bool(is_whole(known).all())
    if kind == "row":
        # A few counts named n can rise by one by chance.
        plausible = column.name == "t" or changes.size >= 7 or known.min() in (0, 1)
        return whole and plausible and _runs_evenly(changes, 0.6)
    if kind is not None:
        if calendar is not None and (calendar.unit != "Y" or _runs_evenly(changes, 0)):
            return True
        return whole and _runs_evenly(changes, 0) and bool(changes.any())
    if known.size < values.size:
        return False
    if calendar is not None and changes.size >= (4 if column.named else 2):
        moves = steps(calendar.ticks, groups)
        if calendar.unit == "us":
            return _runs_evenly(moves, 0) and bool(moves.all())
        if _runs_evenly(moves, 0.8) and (calendar.unit != "Y" or known.min() >= 1500):
            return True
    return whole and changes.size >= (7 if column.named else 3) and bool((changes == 1).all())


def is_time_like(values: np.ndarray, column: Column, groups: np.ndarray) -> bool:
    """True for what cannot index the rows but is no series: months 1 to 12, t = 0.1, 0.2, ..."""
    kind, changes = role(column), steps(values, groups)
    if kind is None or changes.size < 2:
        return False
    top = {"quarter": 4, "month": 12, "day": 31, "time": 53}.get(kind, 0)
    if is_whole(values).all() and _within(values, 0, top) and np.mean(changes == 1) >= 0.6:
        return True
    return bool(changes[0] and np.allclose(changes, changes[0], rtol=0.02, atol=0))
