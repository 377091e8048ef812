"""`read_series`: from a file to a frame of series."""

from __future__ import annotations

import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .cells import Column
from .dates import Times
from .layouts import as_plain_table, check_frequency, with_one_frequency
from .messages import Notes, Options, check_options, count, listing, quote, setting
from .names import find_column, is_named, loosely, named_series, same_name
from .numbers import NumberReader
from .source import Source, read_grid
from .table import Table, find_table
from .time_numbers import TimeFinder
from .timeline import in_file_order, in_time_order, to_index, with_gaps

if TYPE_CHECKING:
    import pandas as pd


def read_series(
    source: Source,
    *,
    columns: str | Iterable[str] | None = None,
    time: str | Iterable[str] | Literal[False] | None = None,
    id: str | None = None,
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
        id: In a long file of many series, the column that tells them apart.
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
        or integers; with `id` it has the two levels (id, time). `attrs["notes"]` lists what was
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
    frame, notes = _read(True, **locals())
    if notes.warnings:
        warnings.warn(" ".join(notes.warnings), UserWarning, stacklevel=2)
    return frame


def read_series_quietly(source: Source, fills_days: bool = True, **settings: Any) -> pd.DataFrame:
    """`read_series` without warnings, for a caller that shows `attrs["notes"]` itself.

    A few later rows cannot show which days and hours are closed. Without `fills_days`, those
    that are absent do not become gaps.
    """
    return _read(fills_days, source, **(read_series.__kwdefaults__ or {}) | settings)[0]


def _read_table(
    source: Source, options: Options, notes: Notes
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
    candidates = [time] if time else [c for c in table.columns if c.name != options.id]
    table, stacked = with_one_frequency(table, candidates, series, options, notes)
    return table, stacked or time


def _read(fills_days: bool, source: Source, **settings: Any) -> tuple[pd.DataFrame, Notes]:
    import pandas as pd

    options, notes = check_options(**settings), Notes()
    table, time = _read_table(source, options, notes)
    numbers = NumberReader(table, options, notes)

    key = None if options.id is None else find_column(table.columns, options.id, "id")
    ids, groups = _read_ids(key, notes) if key else ([], np.zeros(len(table.lines), int))
    others = [column for column in table.columns if column is not key]
    finder = TimeFinder(table, others, groups, numbers, options, notes)
    series = named_series(table.columns, options.columns or [])
    if key and (is_named(key, *options.time_columns) or key in series):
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
        line = in_time_order(times, values, groups, None if ids else table.columns, notes)
    else:
        line = in_file_order(table, groups if ids else None, notes)
    if start:
        line = line._replace(ticks=line.ticks + start.ticks[0])
    elif times and (fills_days or times.unit not in ("us", "utc")):
        line = with_gaps(line, times, notes)
    index = to_index(line.ticks, times) if times else pd.Index(line.ticks)
    names = [column.name for column in series]
    if key:
        codes, level = index.factorize(sort=True)
        index = pd.MultiIndex([ids, level], [line.groups, codes], names=[key.name, index.name])
    frame = pd.DataFrame(line.take(values), index if times or ids else None, names)
    frame.attrs["notes"] = [*_summary(frame, times, table), *notes.sentences]
    return frame, notes


def _summary(frame: pd.DataFrame, times: Times | None, table: Table) -> list[str]:
    gaps, ids = int(np.isnan(frame.to_numpy()).sum()), frame.index.unique(0)
    sentences = [
        f"Read {count(len(frame), 'row')} of {listing(list(frame.columns))}"
        + (f" for {count(len(ids), 'id')} in {quote(ids.name)}" if frame.index.nlevels > 1 else "")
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
