"""`read_series`: choose the series of a file, sort its rows by time, refuse repeats, and make gaps
of the periods without a row.
"""

from __future__ import annotations

import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from ..frequency import DAY_US, HOUR_US, DaysOfMonth, Timetable, freq_of, months_of, with_freq
from .cells import Column, read_numeral
from .date_forms import read_date
from .dates import Times, without_drift
from .layouts import as_plain_table, check_frequency, with_one_frequency
from .names import find_column, is_named, loosely, named_series, same_name
from .numbers import NumberReader
from .options import Notes, ReadArgs, check_options, count, listing, on_lines, quote, setting
from .source import Source, read_grid
from .table import Table, find_table
from .time_numbers import TimeFinder, steps

if TYPE_CHECKING:
    import pandas as pd

Fills = Literal["all", "periods", "none"]
_ABSENT = -1


def read_series(
    source: Source,
    *,
    columns: str | Iterable[str] | None = None,
    time: str | Iterable[str] | Literal[False] | None = None,
    id: str | Iterable[str] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    frequency: str | None = None,
    header: bool | None = None,
    skip_rows: int | None = None,
    missing: str | float | Iterable[str | float] = (),
) -> pd.DataFrame:
    """Read time series from CSV, TSV, whitespace-separated text or xlsx.

    A setting left at None is worked out from the file. Where the file cannot settle it, the
    error names the line, the value and the setting that does.

    Args:
        source: A path, "-" for standard input, or an open file.
        columns: The series to read, in this order. By default, every column of numbers that
            does not date or number the rows.
        time: The column of dates or row numbers; False (or "none") if there is none. Or a list
            of the columns that the time is spread over, such as `["Date", "Hour"]`.
        id: In a long file of many series, the column that tells them apart, or a list of such.
        sheet: A workbook's sheet, by name or by position from 1.
        encoding: The encoding of a text file without a byte-order mark.
        delimiter: One character, "tab", or "space" for runs of whitespace.
        decimal: "." or ",".
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2020.
        frequency: "yearly", "quarterly" or "monthly": the rows to read from a file that lists
            several frequencies. By default, the finest.
        header: Whether the file has a row of column names.
        skip_rows: The number of lines above the header, or above the data if there is none.
        missing: More spellings of a gap, such as "-" or 0. Codes such as -999, far from a
            column's other values, are gaps too, unless a number or "NaN" is listed here.

    Returns:
        Columns of float64, oldest row first, with NaN for gaps. The index holds periods, dates
        or integers; with `id` it has a level for each key, and then the time.
        `attrs["notes"]` lists what was
        read, left out and reordered.

    Raises:
        ValueError: The file is ambiguous, malformed or too large, or a setting is wrong.
        FileNotFoundError: There is no such file.
        ImportError: The file is a workbook and openpyxl is not installed.

    Warns:
        UserWarning: A column was left out unasked, rows are short of cells, a number that
            could be a value was read as a gap, or the times are unevenly spaced.

    Example:
        `jv.read_series("data/us_rates.csv", columns=["infl", "unemp"])`
    """
    frame, notes = _read("all", **locals())
    if notes.warnings:
        warnings.warn(" ".join(notes.warnings), UserWarning, stacklevel=2)
    return frame


def read_series_quietly(source: Source, fills: Fills = "all", **settings: Any) -> pd.DataFrame:
    """`read_series` without warnings, for a caller that shows `attrs["notes"]` itself.

    A few later rows cannot show which days and hours are closed, so `fills` may say that only
    absent "periods" become gaps; or "none", where an absent row has another meaning.
    """
    return _read(fills, source, **(read_series.__kwdefaults__ or {}) | settings)[0]


def _read_table(
    source: Source, options: ReadArgs, notes: Notes
) -> tuple[Table, Column | Literal[False] | None]:
    """Return the table, and its time column if that is already known (False if it has none)."""
    table = find_table(read_grid(source, options, notes), options, notes)
    table = as_plain_table(table, options, notes)
    name = options.time
    says_none = name and name.lower() == "none" and all(c.name != name for c in table.columns)
    if name is False or says_none:
        return table, False
    time = table.time or (None if name is None else find_column(table.columns, name, "time"))
    series = named_series(table.columns, options.columns or [])
    candidates = (
        [time] if time else [c for c in table.columns if not is_named(c, *options.id_columns)]
    )
    table, stacked = with_one_frequency(table, candidates, series, options, notes)
    return table, stacked or time


def _read(fills: Fills, source: Source, **settings: Any) -> tuple[pd.DataFrame, Notes]:
    import pandas as pd

    options, notes = check_options(**settings), Notes()
    table, time = _read_table(source, options, notes)
    numbers = NumberReader(table, options, notes)

    keys = [find_column(table.columns, name, "id") for name in options.id_columns]
    ids, groups = [_read_ids(key, notes) for key in keys], np.zeros(len(table.lines), int)
    for known, codes in ids:
        groups = pd.factorize(groups * len(known) + codes)[0]
    others = [column for column in table.columns if column not in keys]
    finder = TimeFinder(table, others, groups, numbers, options, notes)
    series = named_series(table.columns, options.columns or [])
    for key in keys:
        if is_named(key, *options.time_columns) or key in series or keys.count(key) > 1:
            raise ValueError(f"The column of {setting('id', key.name)} can have no other use.")
    times = finder.find() if time is None else finder.read(time) if time else None
    undated = time is None and (times is None or times.unit == "row")
    start = finder.declared_start() if undated else None
    times = start or times
    check_frequency(times, options.frequency, notes)

    others = [column for column in others if not (times and column in times.columns)]
    if not series:
        series = _default_series(others, finder, time is False)
    elif unused := [column.name for column in others if column not in series]:
        notes.add(f"Left out the columns not asked for: {listing(unused)}.")
    values = np.column_stack([numbers.values(column) for column in series])

    if times and not start:
        notes.blank_rows(table.empty_lines)
        line = _in_time_order(times, values, groups, None if ids else table.columns, notes)
    else:
        line = _in_file_order(table, groups if ids else None, notes)
    if start:
        line = line._replace(ticks=line.ticks + start.ticks[0])
    elif times and (fills == "all" or (fills == "periods" and times.unit not in ("us", "utc"))):
        line = _with_gaps(line, times, notes)
    index = to_index(line.ticks, times) if times else pd.Index(line.ticks)
    if keys:
        firsts = np.unique(groups, return_index=True)[1][line.groups]
        levels = [*((own, codes[firsts]) for own, codes in ids), index.factorize(sort=True)[::-1]]
        names = [*(key.name for key in keys), index.name]
        index = pd.MultiIndex(*zip(*levels, strict=True), names=names)
    values = np.where((line.rows == _ABSENT)[:, None], np.nan, values[line.rows])
    frame = pd.DataFrame(values, index if times or ids else None, [c.name for c in series])
    frame.attrs["notes"] = [*_summary(frame, times, table), *notes.sentences]
    return frame, notes


def _summary(frame: pd.DataFrame, times: Times | None, table: Table) -> list[str]:
    gaps, ids = int(np.isnan(frame.to_numpy()).sum()), frame.index.names[:-1]
    sentences = [
        f"Read {count(len(frame), 'row')} of {listing(list(frame.columns))}"
        + (
            f" for {count(frame.index.droplevel(-1).nunique(), 'id')} in {listing(ids)}"
            if ids
            else ""
        )
        + (f", with {count(gaps, 'missing value')}." if gaps else ".")
    ]
    if times is None:
        return [*sentences, "No dates were read; the rows keep the file's order."]
    index = frame.index.get_level_values(-1)
    first, last = (str(end).removesuffix(" 00:00:00") for end in (index.min(), index.max()))
    what = "Row numbers" if times.unit == "row" else "Dates"
    names = [column.name for column in times.columns if column.named or column is table.time]
    source = listing(names) if names else "a column without a name"
    return [*sentences, f"{what} run from {first} to {last}, read from {source}."]


def _read_ids(column: Column, notes: Notes) -> tuple[list[str], np.ndarray]:
    """Return the ids in order of first appearance, and each row's position among them.

    An accent is the same whether it is stored with its letter or after it.
    """
    places: dict[str, int] = {}
    of_cell = {
        cell: places.setdefault(unicodedata.normalize("NFC", cell), len(places))
        for cell in dict.fromkeys(column.cells)
    }
    if "" in places:
        raise ValueError(
            f"{column.where(column.cells.index(''))}: the cell is empty in the column chosen with "
            f"{setting('id', column.name)}; give every row its id."
        )
    firsts: dict[str, str] = {}
    for key in places:
        if (first := firsts.setdefault(loosely(key).rstrip(".,;"), key)) != key:
            both = f"The ids {quote(first)} and {quote(key)} are read as two series"
            notes.add(f"{both}; if they are one, spell them alike.", warn=True)
            break
    return list(places), np.array([of_cell[cell] for cell in column.cells])


def _default_series(columns: list[Column], finder: TimeFinder, keep_counters: bool) -> list[Column]:
    """Every column of numbers that does not merely date or number the rows."""
    series, numbers, notes = [], finder.numbers, finder.notes
    for column in columns:
        sample = numbers.filled(column)
        if not sample:
            reason = "is empty"
        elif finder.holds_dates(column):
            reason = f"holds dates such as {quote(sample[0])}"
        elif not numbers.is_numeric(column):
            reason = f"holds text such as {quote(sample[0])}"
        elif not keep_counters and finder.is_bookkeeping(column):
            reason = f"dates or numbers the rows; {setting('columns', column.name)} reads it"
        else:
            series.append(column)
            continue
        notes.add(f"Left out column {quote(column.name)}, which {reason}.", warn=True)
    if not series:
        found = "".join(f" {sentence}" for sentence in notes.warnings[:3])
        raise ValueError(
            f"Found no column of numbers to read as a series; check the delimiter, as in "
            f"{setting('delimiter', ';')}, or use {setting('time', False)}.{found}"
        )
    for name, times in Counter(column.name for column in series).items():
        if times > 1:
            raise same_name(name)
    return series


class Timeline(NamedTuple):
    """For each row of the result: its row in the table (or `_ABSENT`), its series and its time."""

    rows: np.ndarray
    groups: np.ndarray
    ticks: np.ndarray


def _in_file_order(table: Table, groups: np.ndarray | None, notes: Notes) -> Timeline:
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
    rows[rows >= len(table.lines)] = _ABSENT
    return Timeline(rows, np.zeros_like(rows), np.arange(len(rows)))


def _in_time_order(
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
    if not (changes > 0).any() or HOUR_US % (step := changes[changes > 0].min()):
        return np.zeros(len(repeats), bool)
    ticks = line.ticks[repeats]
    days, time = np.divmod(ticks + HOUR_US, DAY_US)  # Some clocks go back from midnight to 23:00.
    month = months_of(days * DAY_US) % 12 + 1
    is_likely = (days % 7 == 3) & (time <= 5 * HOUR_US) & np.isin(month, (3, 4, 9, 10, 11))
    _, night = np.unique([line.groups[repeats], days], axis=1, return_inverse=True)
    for own in (night.ravel() == k for k in np.unique(night.ravel()[is_likely])):
        is_hour = np.array_equal(ticks[own], ticks[own][0] + np.arange(0, HOUR_US, step))
        is_likely[own] &= is_hour
    return is_likely


def _repeated(times: Times, first: int, again: int, ids: list[Column] | None) -> ValueError:
    column, several = times.columns[0], "add the column that tells them apart to the id, "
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


def _with_gaps(line: Timeline, times: Times, notes: Notes) -> Timeline:
    """Add the rows that an even spacing lacks, unless they would outnumber those of the file."""
    is_date = times.unit in ("us", "utc")
    monthly = DaysOfMonth.single(line.ticks) if is_date else None
    ticks = months_of(line.ticks) if monthly else line.ticks
    inside = np.diff(line.groups) == 0
    if not inside.any() or np.ptp(np.diff(ticks)[inside]) == 0:
        return line
    if is_date and monthly is None and DaysOfMonth.of(np.unique(ticks)):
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
    grid = monthly or table
    rows = np.where(offsets == 0, np.repeat(line.rows, spans), _ABSENT)
    return Timeline(rows, np.repeat(line.groups, spans), grid.ticks(ticks) if grid else ticks)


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
    return with_freq(index, freq_of(index))
