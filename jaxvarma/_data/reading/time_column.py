"""Choose the column that says when each row was observed."""

import numpy as np

from ..timetable import DAY
from .cells import Column, Table
from .date_forms import read_clock, read_date
from .dates import read_dates, require
from .messages import Notes
from .names import role
from .numbers import NumberReader
from .options import Options
from .ticks import Times
from .time_numbers import (
    as_calendar,
    is_time,
    is_time_like,
    is_whole,
    read_time_numbers,
    steps,
)


class TimeFinder:
    """Sorts the columns of a table into times and the rest. `groups` numbers each row's id."""

    def __init__(
        self,
        table: Table,
        columns: list[Column],
        groups: np.ndarray,
        numbers: NumberReader,
        options: Options,
        notes: Notes,
    ) -> None:
        self._table, self._columns, self._groups = table, columns, groups
        self._numbers, self._options, self._notes = numbers, options, notes

    def holds_dates(self, column: Column) -> bool:
        sample = self._numbers.filled(column)
        sample = sample[:: len(sample) // 50 + 1]
        return 2 * sum(read_date(cell) is not None for cell in sample) >= max(len(sample), 1)

    def _is_row_label(self, column: Column) -> bool:
        """The unnamed first column that pandas and R write."""
        unnamed = not column.named or column.name == "Unnamed: 0"
        has_header = self._table.header_line is not None
        return has_header and unnamed and column is self._table.columns[0]

    def _counts_time(self, column: Column) -> bool:
        if len(self._columns) == 1 or not self._numbers.is_numeric(column):
            return False
        values = self._numbers.peek(column)
        if self._is_row_label(column) and as_calendar(values, column) is None:
            return bool(is_whole(values).all() and (steps(values, self._groups) > 0).all())
        return is_time(values, column, self._groups)

    def is_bookkeeping(self, column: Column) -> bool:
        """True for a numeric column that numbers or dates the rows, and so is not a series."""
        if len(self._columns) == 1:
            return False
        values = self._numbers.peek(column)
        return (
            self._counts_time(column)
            or (self._is_row_label(column) and bool(is_whole(values).all()))
            or is_time_like(values, column, self._groups)
        )

    def find(self) -> Times | None:
        """Prefer written dates, then numbers that are dates, then row numbers."""
        dated = [column for column in self._columns if self.holds_dates(column)]
        named = [c for c in self._columns if role(c) == "date" and self._numbers.filled(c)]
        if dated or (named and len(self._columns) > 1):
            return self.read(next((c for c in dated if c in named), (dated or named)[0]))
        counters = [column for column in self._columns if self._counts_time(column)]
        for column in sorted(counters, key=lambda column: role(column) != "year"):
            if role(column) == "year" or (
                role(column) != "row" and as_calendar(self._numbers.peek(column), column)
            ):
                return self.read(column)
        counters.sort(key=lambda column: role(column) in (None, "row"))
        return self.read(counters[0]) if counters else None

    def read(self, column: Column) -> Times:
        if self.holds_dates(column) or not self._numbers.is_numeric(column):
            return self._with_clock(read_dates(column, self._options.date_order, self._notes))
        values = self._numbers.peek(column)
        return read_time_numbers(values, column, self._table.date_system, self._notes)

    def declared_start(self) -> Times | None:
        """The year, quarter or month of the first row, if the file declares it."""
        start = self._table.start
        times = None if start is None else self.read(start)
        return times if times and times.unit in ("Y", "Q", "M") else None

    def _with_clock(self, times: Times) -> Times:
        """Add a separate column of times of day to the dates."""
        column = next((c for c in self._columns if role(c) == "time"), None)
        if column is None or times.unit != "us" or (times.ticks % DAY).any():
            return times
        if ":" not in column.cells[0] or column in times.columns:
            return times
        clocks = {cell: read_clock(cell) for cell in set(column.cells) if cell}
        local = {cell: clock[0] for cell, clock in clocks.items() if clock and not clock[2]}
        if column.cells[0] not in local:
            return times
        offsets = np.array([local.get(cell, -1) for cell in column.cells])
        require(offsets >= 0, column, "is not a time of day")
        return Times(times.ticks + offsets, "us", (*times.columns, column))
