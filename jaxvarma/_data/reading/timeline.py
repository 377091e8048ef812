"""The time index: sort the rows, refuse repeats, and make gaps of the periods without a row."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..pace import frequency_of, with_freq
from ..timetable import DAY, HOUR, Timetable
from .cells import Column, read_numeral
from .date_forms import read_date
from .dates import Times, as_months, month_starts, months_of, without_drift
from .messages import Notes, count, on_lines, quote, setting
from .table import Table
from .time_numbers import steps

if TYPE_CHECKING:
    import pandas as pd

ABSENT = -1


class Timeline(NamedTuple):
    """For each row of the result: its row in the table (or `ABSENT`), its series and its time."""

    rows: np.ndarray
    groups: np.ndarray
    ticks: np.ndarray

    def take(self, values: np.ndarray) -> np.ndarray:
        return np.where((self.rows == ABSENT)[:, None], np.nan, values[self.rows])


def in_file_order(table: Table, groups: np.ndarray | None, notes: Notes) -> Timeline:
    """Number the rows of each series from zero. In a lone series, an empty row is a gap."""
    empty = table.empty_lines
    if groups is not None:
        notes.blank_rows(empty)
        rows = np.argsort(groups, kind="stable")
        ordered = groups[rows]
        return Timeline(rows, ordered, np.arange(len(rows)) - np.searchsorted(ordered, ordered))
    if empty:
        notes.add(f"Read {count(len(empty), 'empty row')} as missing values ({on_lines(empty)}).")
    rows = np.argsort(table.lines + empty, kind="stable")
    rows[rows >= len(table.lines)] = ABSENT
    return Timeline(rows, np.zeros_like(rows), np.arange(len(rows)))


def in_time_order(
    times: Times, values: np.ndarray, groups: np.ndarray, ids: list[Column] | None, notes: Notes
) -> Timeline:
    """Sort the rows. `ids` are the columns that might tell series apart, unless one already does.

    Rows that a clock change repeats are merged, in `values` itself.
    """
    if times.unit in ("us", "utc") and (rounded := without_drift(times.ticks)) is not None:
        notes.add("Rounded the times to whole seconds, which spaces them evenly.")
        times = replace(times, ticks=rounded)
    rows = np.lexsort((times.ticks, groups))
    line = Timeline(rows, groups[rows], times.ticks[rows])
    line = _without_repeats(line, times, values, ids, notes)
    rows, in_file = line.rows, np.sort(line.rows)
    changes = steps(times.ticks[in_file], groups[in_file])
    if changes.size and (changes < 0).all():
        notes.add("The rows were newest first and were reversed.")
    elif (changes < 0).any():
        moved = rows[1:][(np.diff(rows) < 0) & (np.diff(line.groups) == 0)].min()
        notes.add(
            f"The rows were out of order (see line {times.columns[0].lines[moved]}) and were "
            "sorted by time."
        )
    return line


def _written(times: Times, row: int) -> str:
    return quote(" ".join(column.cells[row] for column in times.columns))


def _without_repeats(
    line: Timeline, times: Times, values: np.ndarray, ids: list[Column] | None, notes: Notes
) -> Timeline:
    repeats = np.flatnonzero((np.diff(line.ticks) == 0) & (np.diff(line.groups) == 0))
    if not repeats.size:
        return line
    wrong = repeats[~_at_clock_change(line, repeats)] if times.unit == "us" else repeats
    if wrong.size:
        at = wrong[line.rows[wrong + 1].argmin()]
        raise _repeated(times, line.rows[at], line.rows[at + 1], ids)
    first, again = line.rows[repeats], line.rows[repeats + 1]
    a, b = values[first], values[again]
    values[first] = np.fmin(a, b) / 2 + np.fmax(a, b) / 2  # the one that is there, if only one is
    notes.add(
        f"The clocks went back at {_written(times, again[0])}; each repeated time "
        f"({on_lines([times.columns[0].lines[row] for row in again])}) has its two rows' mean."
    )
    return Timeline(*(np.delete(part, repeats + 1) for part in line))


def _at_clock_change(line: Timeline, repeats: np.ndarray) -> np.ndarray:
    """Which repeats make up one whole hour, early on a Sunday in either hemisphere's autumn."""
    changes = np.diff(line.ticks)
    if not (changes > 0).any() or HOUR % (step := changes[changes > 0].min()):
        return np.zeros(len(repeats), bool)
    ticks = line.ticks[repeats]
    days, time = np.divmod(ticks + HOUR, DAY)  # Some clocks go back from midnight to 23:00.
    month = months_of(days * DAY) % 12 + 1
    is_likely = (days % 7 == 3) & (time <= 5 * HOUR) & np.isin(month, (3, 4, 9, 10, 11))
    _, night = np.unique([line.groups[repeats], days], axis=1, return_inverse=True)
    for own in (night.ravel() == k for k in np.unique(night.ravel()[is_likely])):
        is_hour = np.array_equal(ticks[own], ticks[own][0] + np.arange(0, HOUR, step))
        is_likely[own] &= is_hour
    return is_likely


def _repeated(times: Times, first: int, again: int, ids: list[Column] | None) -> ValueError:
    column, several = times.columns[0], ""
    if ids is not None:
        differing = (c for c in ids if c.cells[first] != c.cells[again] and all(c.cells))
        fitting = (
            c.name
            for c in sorted(differing, key=lambda c: bool(read_numeral(c.cells[0])))
            if 2 * len(set(c.cells)) <= len(c.cells)
            and not read_date(c.cells[0])
            and len(set(zip(c.cells, times.ticks.tolist(), strict=True))) == len(c.cells)
            and len(set(c.cells)) == np.unique(times.ticks, return_counts=True)[1].max()
        )
        name = next(fitting, "NAME")
        several = f"name the column that tells series apart with {setting('id', name)}, "
    return ValueError(
        f"{column.where(again)}: {_written(times, again)} in column {quote(column.name)} repeats "
        f"line {column.lines[first]}{' for the same id' if ids is None else ''}; remove one row, "
        f"{several}or keep the file's order with {setting('time', False)}."
    )


def with_gaps(line: Timeline, times: Times, notes: Notes) -> Timeline:
    """Add the rows that an even spacing lacks, unless they would outnumber those of the file."""
    is_date = times.unit in ("us", "utc")
    monthly = as_months(line.ticks) if is_date else None
    ticks = line.ticks if monthly is None else monthly[0]
    inside = np.diff(line.groups) == 0
    if not inside.any() or np.ptp(np.diff(ticks)[inside]) == 0:
        return line
    if table := Timetable.of(np.unique(ticks)) if is_date and monthly is None else None:
        kept = "are working days" if table.is_working_days else "keep a weekly timetable"
        if all(map(table.lacks_only_holidays, np.split(ticks, np.flatnonzero(~inside) + 1))):
            notes.add(f"The dates {kept}; closed times and holidays are not counted as gaps.")
            return line
        ticks = table.positions(ticks)
    changes = np.diff(ticks)
    step = 1 if table else changes[inside].min()
    after = line.rows[(inside & (changes != step)).argmax()]
    place = f"{_written(times, after)} on line {times.columns[0].lines[after]}"
    spans = np.append(np.where(inside, changes // step, 1), 1)
    added = int(spans.sum()) - len(ticks)
    if (changes[inside] % step).any() or added > len(ticks):
        notes.add(
            f"The times are unevenly spaced, first after {place}; each row counts as one step.",
            warn=True,
        )
        return line
    notes.add(f"Added {count(added, 'row')} of gaps for absent times, first after {place}.")
    offsets = np.arange(len(ticks) + added) - np.repeat(np.cumsum(spans) - spans, spans)
    ticks = np.repeat(ticks, spans) + offsets * step
    if monthly is not None:
        ticks = month_starts(ticks) + monthly[1]
    rows = np.where(offsets == 0, np.repeat(line.rows, spans), ABSENT)
    return Timeline(rows, np.repeat(line.groups, spans), table.ticks(ticks) if table else ticks)


def to_index(ticks: np.ndarray, times: Times) -> pd.Index:
    import pandas as pd

    first = times.columns[0]
    name = first.name if first.named and len(times.columns) == 1 else None
    if times.unit == "row":
        return pd.Index(ticks, name=name)
    if times.unit in ("Y", "Q", "M"):
        return pd.PeriodIndex.from_ordinals(ticks, freq=times.unit, name=name)
    zone = "UTC" if times.unit == "utc" else None
    index = pd.DatetimeIndex(ticks.astype("M8[us]"), name=name, tz=zone)
    return with_freq(index, frequency_of(index))
