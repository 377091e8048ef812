"""Put the rows in order of time, refuse repeats, and make gaps of the periods without a row."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .messages import Notes, count, on_lines, quote, setting
from .ticks import Times, are_working_days, as_months, month_starts, without_drift
from .time_numbers import steps

if TYPE_CHECKING:
    import pandas as pd

ABSENT = -1


class Timeline(NamedTuple):
    """For each row of the result: its row in the table (or `ABSENT`), its series and its time."""

    rows: np.ndarray
    groups: np.ndarray
    ticks: np.ndarray


def in_file_order(groups: np.ndarray) -> Timeline:
    """Number the rows of each series from zero."""
    rows = np.argsort(groups, kind="stable")
    ordered = groups[rows]
    return Timeline(rows, ordered, np.arange(len(rows)) - np.searchsorted(ordered, ordered))


def with_empty_lines(lines: list[int], empty: list[int], notes: Notes) -> Timeline:
    """Without times only position places a row, so an empty row is a gap."""
    if empty:
        notes.add(f"Read {count(len(empty), 'empty row')} as missing values ({on_lines(empty)}).")
    rows = np.argsort(lines + empty, kind="stable")
    rows[rows >= len(lines)] = ABSENT
    return Timeline(rows, np.zeros_like(rows), np.arange(len(rows)))


def in_time_order(times: Times, groups: np.ndarray, has_id: bool, notes: Notes) -> Timeline:
    if times.unit in ("us", "utc") and (rounded := without_drift(times.ticks)) is not None:
        notes.add("Rounded the times to whole seconds, which spaces them evenly.")
        times = replace(times, ticks=rounded)
    rows = np.lexsort((times.ticks, groups))
    line = Timeline(rows, groups[rows], times.ticks[rows])
    _refuse_repeats(line, times, has_id)
    changes = steps(times.ticks, groups)
    if changes.size and (changes < 0).all():
        notes.add("The rows were newest first and were reversed.")
    elif (changes < 0).any():
        moved = rows[1:][(np.diff(rows) < 0) & (np.diff(line.groups) == 0)].min()
        notes.add(
            f"The rows were out of order (see line {times.columns[0].lines[moved]}) and were "
            "sorted by time."
        )
    return _fill(line, times, notes)


def _written(times: Times, row: int) -> str:
    return quote(" ".join(column.cells[row] for column in times.columns))


def _refuse_repeats(line: Timeline, times: Times, has_id: bool) -> None:
    repeats = np.flatnonzero((np.diff(line.ticks) == 0) & (np.diff(line.groups) == 0))
    if not repeats.size:
        return
    at = repeats[line.rows[repeats + 1].argmin()]
    first, again, column = line.rows[at], line.rows[at + 1], times.columns[0]
    several = (
        "" if has_id else f"name the column that tells series apart with {setting('id', 'NAME')}, "
    )
    raise ValueError(
        f"{column.where(again)}: {_written(times, again)} in column {quote(column.name)} repeats "
        f"line {column.lines[first]}{' for the same id' if has_id else ''}; remove one row, "
        f"{several}or keep the file's order with {setting('time', False)}."
    )


def _fill(line: Timeline, times: Times, notes: Notes) -> Timeline:
    """Add the rows that an even spacing lacks, unless they would outnumber those of the file."""
    is_date = times.unit in ("us", "utc")
    monthly = as_months(line.ticks) if is_date else None
    ticks = line.ticks if monthly is None else monthly[0]
    inside = np.diff(line.groups) == 0
    changes = np.diff(ticks)
    if not inside.any() or (changes[inside] == (step := changes[inside].min())).all():
        return line
    jumps = inside & (changes != step)
    if is_date and monthly is None and are_working_days(ticks, inside, in_utc=times.unit == "utc"):
        notes.add("The dates are working days; days without a row are not counted as gaps.")
        return line
    after = line.rows[jumps.argmax()]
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
    return Timeline(
        np.where(offsets == 0, np.repeat(line.rows, spans), ABSENT),
        np.repeat(line.groups, spans),
        ticks if monthly is None else month_starts(ticks) + monthly[1],
    )


def to_index(ticks: np.ndarray, times: Times | None) -> pd.Index:
    import pandas as pd

    if times is None:
        return pd.Index(ticks)
    first = times.columns[0]
    name = first.name if first.named and len(times.columns) == 1 else None
    if times.unit == "row":
        return pd.Index(ticks, name=name)
    if times.unit in ("Y", "Q", "M"):
        return pd.PeriodIndex.from_ordinals(ticks, freq=times.unit, name=name)
    zone = "UTC" if times.unit == "utc" else None
    return pd.DatetimeIndex(ticks.astype("M8[us]"), name=name, tz=zone, freq="infer")
