"""Find the columns that date the rows. That is hard where times are written as numbers: in one
column, as 202001, 1990.25 and Unix times are, or with a column for each part, such as the hour.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..frequency import DAY_US, HOUR_US, SECOND_US
from .cells import Column, is_word
from .date_forms import read_clock, read_date
from .dates import Times, calendar_days, days_of_year, periods, read_dates, require, week_starts
from .names import is_named, names_part, role, says_time
from .numbers import NumberReader
from .options import Notes, ReadArgs, as_number, quote
from .table import Table

_DAY_NUMBER_OF_1970 = {1900: 25_569, 1904: 24_107}
_UNIX_NAME = re.compile(r"t|(.*[ _])?(ts|dt|time|timestamp|unix|epoch)([ _].*|time)?", re.I)
_CLOCK_UNITS = {"hour": HOUR_US, "minute": 60 * SECOND_US, "second": SECOND_US}
_LARGEST = {"year": 9999, "quarter": 4, "month": 12, "week": 53, "day": 366}


def steps(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The changes from one row to the next within each series."""
    order = np.argsort(groups, kind="stable")
    changes = np.diff(values[order])[np.diff(groups[order]) == 0]
    return changes[np.isfinite(changes)]


def _is_whole(values: np.ndarray) -> np.ndarray:
    return (values == np.round(values)) & (abs(values) < 2**53)


def _within(values: np.ndarray, low: float, high: float) -> bool:
    return bool(((values >= low) & (values <= high)).all())


def _runs_evenly(changes: np.ndarray, share: float) -> bool:
    """One direction throughout, and at least this share of the steps are of one unit."""
    one_way = (changes >= 0).all() or (changes <= 0).all()
    return bool(changes.size and one_way and np.mean(abs(changes) == 1) >= share)


def _is_regular(changes: np.ndarray) -> bool:
    """Most steps are near the usual one. A running total rises too, but by uneven steps."""
    usual = np.median(changes) if changes.size else 0
    return bool(np.sum(abs(changes - usual) <= 0.11 * usual) >= 0.6 * changes.size)


def _unpacked(whole: np.ndarray, column: Column) -> tuple[np.ndarray, np.ndarray]:
    """Return the ticks of dates packed into digits, and which of them exist.

    20200131 may go on with the hour, minute and second. Only a column's name can show that
    2020031 is a day of the year, or 202005 a week.
    """
    digits, clock = len(str(int(np.median(whole)))), 0
    year = np.clip(whole // 10 ** max(digits - 4, 0), 0, 9999)
    is_week = names_part(column, "week") or re.fullmatch("(?i)year.?week|yyyyww", column.name)
    if digits == 6 and is_week:
        days, exists = week_starts(year, whole % 100, column.name)
    elif digits == 7 and role(column):
        days, exists = days_of_year(year, whole % 1000)
    elif digits in (8, 10, 12, 14):
        month, day, *time = (whole * 10 ** (14 - digits) // 100**k % 100 for k in range(4, -1, -1))
        days, exists = calendar_days(year, month, day)
        clock = time[0] * HOUR_US + (60 * time[1] + time[2]) * SECOND_US
        exists &= (clock <= DAY_US) & (time[1] < 60) & (time[2] < 60)
    else:
        return whole, np.zeros(len(whole), bool)
    first, last = (1500, 2500) if digits <= 8 else (1900, 2100)  # 1715010100 is a Unix time.
    return days * DAY_US + clock, exists & (year >= first) & (year <= last)


def _as_unix(values: np.ndarray, column: Column) -> Times | None:
    """Read seconds since 1970, or their thousandths down to nanoseconds, from 1973 to 2103.

    Unless the name says so, the steps must be those of a clock.
    """
    scale = next((k for k in (1, 1e3, 1e6, 1e9) if _within(values / k, 1e8, 4.2e9)), None)
    if scale is None:
        return None
    if role(column) not in ("date", "time") and not _UNIX_NAME.fullmatch(column.name):
        seconds = np.diff(np.unique(values)) / scale
        is_usual = (seconds % 86_400 == 0) | ((seconds % 60 == 0) & (86_400 % seconds == 0))
        if seconds.size < 3 or is_usual.mean() < 0.9:
            return None
    return Times(np.round(values * (SECOND_US / scale)).astype(np.int64), "utc", (column,))


def as_calendar(values: np.ndarray, column: Column) -> Times | None:
    """Read 2020, 202001, packed dates, 2020.01 (months) or 2020.25 (fractions), if all rows fit."""
    if not _within(values, 1, 3e13):
        return None
    whole = np.floor(values + 1e-6).astype(np.int64)
    if _is_whole(values).all():
        if _within(whole, 1000, 2500):
            return Times(whole - 1970, "Y", (column,))
        ticks, exists = _unpacked(whole, column)
        if exists.all():
            return Times(ticks, "us", (column,))
        if _within(whole, 150001, 250012) and _within(whole % 100, 1, 12):
            return Times(periods(whole // 100, whole % 100, 12), "M", (column,))
        return None
    if _within(values, 1.1, 12.25) and all(re.fullmatch(r"\d\d?\.\d{4}", c) for c in column.cells):
        year = np.round((values - whole) * 10000).astype(np.int64)
        months = periods(year, whole, 12)
        return Times(months, "M", (column,)) if _within(year, 1500, 2500) else None
    if not _within(values, 1500, 2500):
        return None
    month = np.round((values - whole) * 100, 6)
    if _is_whole(month).all() and _within(month, 1, 12):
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


def part_values(column: Column, part: str) -> np.ndarray:
    """The numbers in a column for one part of a time, with NaN for any that cannot be one."""
    cells = set(column.cells)
    if part == "hour":
        width = max(len(cell.partition(".")[0]) for cell in cells)
        known = {cell: _hours(cell, width) for cell in cells}
        return np.array([known[cell] for cell in column.cells], float)
    known = {cell: as_number(cell.lstrip("Ww")) for cell in cells}
    values = np.array([known[cell] for cell in column.cells], float)
    is_valid = _is_whole(values) & (values >= (part not in _CLOCK_UNITS))
    return np.where(is_valid & (values <= _LARGEST.get(part, 59)), values, np.nan)


def _hours(cell: str, width: int) -> float | None:
    """Read 9, 9.5, 9 pm or 09:30; or 930 and 93000, in a column of that `width`."""
    number = as_number(cell)
    if number is not None and width <= 2:
        return number if 0 <= number <= 24 and 4 * number % 1 == 0 else None
    if number is not None and number % 1 == 0:
        cell = ":".join(re.findall("..", f"{number:0{width + width % 2}.0f}"))
    clock = read_clock(re.sub(r"(?i)^(\d\d?)(?=\s?[ap]m$)", r"\1:00", cell)) if cell else None
    return clock[0] / HOUR_US if clock and not clock[2] and clock[0] <= DAY_US else None


def find_part(
    table: Table, part: str, longer: Sequence[Column], options: ReadArgs
) -> Column | None:
    """Return the column for this part of the time, given the columns of the `longer` parts.

    Unless the user listed it, its name and values must fit, and the longer parts must need it:
    beside dates that never repeat, `hour` may be the hour of each day's peak.
    """
    if table.parts:
        return next((c for c in table.columns if c.name == table.parts.get(part)), None)

    def is_clock(column: Column) -> bool:
        return part == "hour" and ":" in column.cells[0] and _hours(column.cells[0], 0) is not None

    others = [c for c in table.columns if c not in longer and not is_named(c, *options.id_columns)]
    found = [c for c in others if is_clock(c) or names_part(c, part)]
    found = [c for c in found if is_clock(c) or np.isnan(part_values(c, part)).mean() <= 0.1]
    if not found:
        return None
    column = min(found, key=lambda c: (not names_part(c, part), not is_clock(c)))
    # Words that recur, such as the names of shops, also explain why a time repeats.
    words = [c for c in others if c not in found and is_word(c.cells[0], options.gaps)]
    ids = [c for c in table.columns if is_named(c, *options.id_columns)]
    keys = [*longer, *ids, *(c for c in words if 2 * len(set(c.cells)) <= len(c.cells))]
    rows = len(column.cells)
    repeats = len(set(zip(*(c.cells for c in keys), strict=True))) < rows
    if repeats or (is_clock(column) and role(column) == "time"):
        return column
    # A night's new rows may be too few to repeat.
    is_brief = rows <= 2 * (len(set(ids[0].cells)) if ids else 1) or len(set(column.cells)) == 1
    is_series = is_named(column, *options.columns or ())
    return column if is_brief and names_part(column, part) and not is_series else None


@dataclass(frozen=True)
class TimeFinder:
    """Sorts the columns of a table into times and the rest. `groups` numbers each row's id."""

    table: Table
    columns: list[Column]
    groups: np.ndarray
    numbers: NumberReader
    options: ReadArgs
    notes: Notes

    def holds_dates(self, column: Column) -> bool:
        sample = self.numbers.filled(column)
        sample = sample[:: len(sample) // 50 + 1]
        return 2 * sum(read_date(cell) is not None for cell in sample) >= max(len(sample), 1)

    def _is_row_label(self, column: Column) -> bool:
        """The unnamed first column that pandas and R write, or the index that Arrow stores."""
        unnamed = not column.named or column.name == "Unnamed: 0"
        has_header = self.table.header_line is not None
        is_stored = column.name.startswith("__index_level_")
        return is_stored or (has_header and unnamed and column is self.table.columns[0])

    def is_bookkeeping(self, column: Column) -> bool:
        """True for a numeric column that numbers or dates the rows, and so is not a series.

        Some cannot index the rows: months 1 to 12, or t = 0.1, 0.2, ...
        """
        if len(self.columns) == 1:
            return False
        values = self.numbers.peek(column)
        kind, changes = role(column), steps(values, self.groups)
        whole = _is_whole(values).all()
        if self._is_time(column) or (whole and self._is_row_label(column)):
            return True
        if kind is None or changes.size < 2:
            return False
        top = {"quarter": 4, "month": 12, "day": 31, "time": 53}.get(kind, 0)
        if whole and _within(values, 0, top) and np.mean(changes == 1) >= 0.6:
            return True
        return bool(changes[0] and np.allclose(changes, changes[0], rtol=0.02, atol=0))

    def find(self) -> Times | None:
        """Prefer written dates, then numbers that are dates, then row numbers."""
        dated = [column for column in self.columns if self.holds_dates(column)]
        named = [c for c in self.columns if role(c) == "date" and self.numbers.filled(c)]
        if dated or (named and len(self.columns) > 1):
            return self.read(next((c for c in dated if c in named), (dated or named)[0]))
        counters = [column for column in self.columns if self._is_time(column)]
        for column in sorted(counters, key=lambda column: role(column) != "year"):
            values, kind = self.numbers.peek(column), role(column)
            is_calendar = kind != "row" and as_calendar(values, column)
            if kind == "year" or is_calendar or _as_unix(values, column):
                return self.read(column)
        counters.sort(key=lambda column: role(column) in (None, "row"))
        return self.read(counters[0]) if counters else None

    def read(self, column: Column) -> Times:
        if self.holds_dates(column) or not self.numbers.is_numeric(column):
            return self._with_clock(read_dates(column, self.options.date_order, self.notes))
        return self._with_clock(self._read_numbers(self.numbers.peek(column), column))

    def declared_start(self) -> Times | None:
        """The year, quarter or month of the first row, if the file declares it."""
        times = self.table.start and self.read(self.table.start)
        return times if times and times.unit in ("Y", "Q", "M") else None

    def _is_time(self, column: Column) -> bool:
        """Whether a numeric column is a time: the less its name says, the more its values must."""
        if len(self.columns) == 1 or not self.numbers.is_numeric(column):
            return False
        values = self.numbers.peek(column)
        kind, changes = role(column), steps(values, self.groups)
        if self._is_row_label(column) and as_calendar(values, column) is None:
            return bool(_is_whole(values).all() and (changes > 0).all())
        known = values[np.isfinite(values)]
        if not known.size:
            return False
        if kind == "date" or (kind == "year" and _within(known, 1000, 9999)):
            return True
        is_daily = _are_day_numbers(known, column) and _runs_evenly(changes, 0) and changes.any()
        if is_daily and _is_regular(abs(changes)) and np.median(abs(changes)) <= 366:
            return True
        calendar = as_calendar(known, column)
        if calendar and calendar.unit == "us" and says_time(column.name):
            return True
        if _as_unix(known, column) and _is_regular(np.diff(np.unique(known))):
            return True
        whole = bool(_is_whole(known).all())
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
            moves = steps(calendar.ticks, self.groups)
            if calendar.unit == "us":
                return _runs_evenly(moves, 0) and bool(moves.all())
            if _runs_evenly(moves, 0.8) and (calendar.unit != "Y" or known.min() >= 1500):
                return True
        return whole and changes.size >= (7 if column.named else 3) and bool((changes == 1).all())

    def _read_numbers(self, values: np.ndarray, column: Column) -> Times:
        """Read a numeric column that is known to be the time."""
        require(np.isfinite(values), column, "is not a date or a row number")
        kind = role(column)
        times = as_calendar(values, column) if kind != "row" or is_named(column, "t") else None
        if times and not (times.unit == "Y" and kind != "year" and values.min() < 1500):
            return times
        if says_time(column.name) and _is_whole(values).all():
            exists = _unpacked(values.astype(np.int64), column)[1]
            require(exists | (exists.mean() <= 0.5), column)
        if times := _as_unix(values, column):
            self.notes.add(f"Read column {quote(column.name)} as Unix times, in UTC.")
            return times
        if _are_day_numbers(values, column):
            system = self.table.date_system
            self.notes.add(
                f"Read column {quote(column.name)} as spreadsheet day numbers ({system} system)."
            )
            seconds = np.round((values - _DAY_NUMBER_OF_1970[system]) * 86_400).astype(np.int64)
            return Times(seconds * SECOND_US, "us", (column,))
        require(_is_whole(values), column, "is not a date or a whole number")
        return Times(values.astype(np.int64), "row", (column,))

    def _with_clock(self, times: Times) -> Times:
        """Add to dates the columns for the time of day, or for the hour, minute and second."""
        is_day = (times.ticks % DAY_US == 0) & (times.unit == "us")
        if "hour" in self.table.parts:
            require(is_day, times.columns[0], "is not a day without a time, as the hour needs")
        if not is_day.all():
            return times
        clock, columns = np.zeros_like(times.ticks), times.columns
        for part, unit in _CLOCK_UNITS.items():
            if (column := find_part(self.table, part, columns, self.options)) is None:
                break
            values = part_values(column, part)
            require(~np.isnan(values), column, "is not a time of day")
            clock, columns = clock + np.round(values * unit).astype(np.int64), (*columns, column)
        # Where 00:00 always follows 23:00 or later under one date, it stands for 24:00.
        rows = np.argsort(self.groups, kind="stable")
        is_late = (np.diff(times.ticks[rows]) == 0) & (clock[rows[:-1]] >= 23 * HOUR_US)
        if np.sum(is_late & (clock[rows[1:]] == 0)) == np.sum(clock == 0):
            clock[clock == 0] = DAY_US
        if (clock == DAY_US).any():
            last = f"{columns[1].cite(int(np.argmax(clock == DAY_US)))} is the next day's 00:00"
            self.notes.add(f"Each row is dated by the end of its interval: {last}.")
        return Times(times.ticks + clock, "us", columns)
