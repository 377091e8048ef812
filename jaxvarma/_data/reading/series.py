"""`read_series`: from a file to a frame of series."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from . import timeline
from .cells import Column, Grid, Table
from .decoding import to_lines
from .delimited import split_text
from .frequencies import check_frequency, with_one_frequency
from .layouts import as_plain_table
from .messages import Notes, count, listing, on_lines, quote, setting
from .numbers import NumberReader
from .options import Options, check_options
from .selection import default_series, find_column, named_series, read_ids
from .source import Source, fetch
from .table import find_table
from .ticks import Times
from .time_column import TimeFinder
from .workbook import is_workbook, split_workbook

if TYPE_CHECKING:
    import pandas as pd


def read_series(
    source: Source,
    *,
    columns: str | Iterable[str] | None = None,
    time: str | Literal[False] | None = None,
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
        time: The column of dates or row numbers; False (or "none") if there is none.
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
        missing: More spellings of a gap, such as "-" or -999.

    Returns:
        Columns of float64, oldest row first, with NaN for gaps. The index holds periods, dates
        or integers; with `id` it has the two levels (id, time). `attrs["notes"]` lists what was
        read, left out and reordered.

    Raises:
        ValueError: The file is ambiguous, malformed or too large, or a setting is wrong.
        FileNotFoundError: There is no such file.
        ImportError: The file is a workbook and openpyxl is not installed.

    Warns:
        UserWarning: A column was left out unasked, rows are short of cells, or the times are
            unevenly spaced.

    Example:
        `jv.read_series("data/us_rates.csv", columns=["infl", "unemp"])`
    """
    options = check_options(
        columns=columns,
        time=time,
        id=id,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        date_order=date_order,
        frequency=frequency,
        header=header,
        skip_rows=skip_rows,
        missing=missing,
    )
    frame, notes = _read(source, options)
    if notes.warnings:
        warnings.warn(" ".join(notes.warnings), UserWarning, stacklevel=2)
    return frame


def read_series_quietly(source: Source, fills_days: bool = True, **settings: Any) -> pd.DataFrame:
    """`read_series` without warnings, for a caller that shows `attrs["notes"]` itself.

    A few later rows cannot show which days and hours are closed. Without `fills_days`, those
    that are absent do not become gaps.
    """
    options = check_options(**(read_series.__kwdefaults__ or {}) | settings)
    return _read(source, options, fills_days)[0]


def _read_grid(source: Source, options: Options, notes: Notes) -> Grid:
    content = fetch(source)
    if isinstance(content, bytes) and is_workbook(content):
        return split_workbook(content, options, notes)
    if options.sheet is not None:
        raise ValueError(
            f"The file is not a workbook; leave out {setting('sheet', options.sheet)}."
        )
    return split_text(to_lines(content, options.encoding, notes), options, notes)


def _read_table(
    grid: Grid, options: Options, notes: Notes
) -> tuple[Table, Column | Literal[False] | None]:
    """Return the table, and its time column if that is already known (False if it has none)."""
    table = as_plain_table(find_table(grid, options, notes), options, notes)
    time = table.time or _time_setting(table, options.time)
    if time is False:
        return table, False
    series = named_series(table, options.columns or [])
    candidates = [time] if time else [c for c in table.columns if c.name != options.id]
    table, stacked = with_one_frequency(table, candidates, series, options, notes)
    return table, stacked or time


def _read(source: Source, options: Options, fills_days: bool = True) -> tuple[pd.DataFrame, Notes]:
    notes = Notes()
    grid = _read_grid(source, options, notes)
    table, time = _read_table(grid, options, notes)
    numbers = NumberReader(table.columns, grid.delimiter, options, notes)
    del grid

    id_column = None if options.id is None else find_column(table, options.id, "id")
    ids, groups = read_ids(id_column, notes) if id_column else ([], np.zeros(len(table.lines), int))
    others = [column for column in table.columns if column is not id_column]
    finder = TimeFinder(table, others, groups, numbers, options, notes)
    series = named_series(table, options.columns or [])
    if id_column is not None and (time is id_column or id_column in series):
        raise ValueError(f"The column of {setting('id', id_column.name)} can have no other use.")
    times = finder.find() if time is None else finder.read(time) if time else None
    undated = time is None and (times is None or times.unit == "row")
    start = finder.declared_start() if undated else None
    times = start or times
    check_frequency(times, options.frequency, notes)

    others = [column for column in others if not (times and column in times.columns)]
    if not series:
        series = default_series(others, numbers, finder, time is False, notes)
    elif unused := [column.name for column in others if column not in series]:
        notes.add(f"Left out the columns not asked for: {listing(unused)}.")
    values = np.column_stack([_values(column, numbers) for column in series])

    line = _order_rows(table, None if start else times, values, groups, bool(ids), notes)
    if start:
        line = line._replace(ticks=line.ticks + start.ticks[0])
    elif times and (fills_days or times.unit not in ("us", "utc")):
        line = timeline.with_gaps(line, times, notes)
    frame = _frame(values, [column.name for column in series], line, times, id_column, ids)
    frame.attrs["notes"] = [*_summary(frame, times, id_column, len(ids)), *notes.sentences]
    return frame, notes


def _time_setting(
    table: Table, time: str | Literal[False] | None
) -> Column | Literal[False] | None:
    if time is None or time is False:
        return time
    if time.lower() == "none" and all(column.name != time for column in table.columns):
        return False
    return find_column(table, time, "time")


def _values(column: Column, numbers: NumberReader) -> np.ndarray:
    if not numbers.filled(column):
        raise ValueError(f"The column of {setting('columns', column.name)} holds no values.")
    return numbers.values(column)


def _order_rows(
    table: Table,
    times: Times | None,
    values: np.ndarray,
    groups: np.ndarray,
    has_id: bool,
    notes: Notes,
) -> timeline.Timeline:
    empty = table.empty_lines
    if times is None and not has_id:
        return timeline.with_empty_lines(table.lines, empty, notes)
    if empty:
        notes.add(f"Left out {count(len(empty), 'blank row')} ({on_lines(empty)}).")
    if times is None:
        return timeline.in_file_order(groups)
    return timeline.in_time_order(times, values, groups, None if has_id else table.columns, notes)


def _frame(
    values: np.ndarray,
    names: list[str],
    line: timeline.Timeline,
    times: Times | None,
    id_column: Column | None,
    ids: list[str],
) -> pd.DataFrame:
    import pandas as pd

    index = timeline.to_index(line.ticks, times)
    if id_column is not None:
        codes, level = index.factorize(sort=True)
        index = pd.MultiIndex(
            [ids, level], [line.groups, codes], names=[id_column.name, index.name]
        )
    elif times is None:
        index = pd.RangeIndex(len(index))
    values = np.where((line.rows == timeline.ABSENT)[:, None], np.nan, values[line.rows])
    return pd.DataFrame(values, index=index, columns=names)


def _summary(
    frame: pd.DataFrame, times: Times | None, id_column: Column | None, n_ids: int
) -> list[str]:
    gaps = int(np.isnan(frame.to_numpy()).sum())
    sentences = [
        f"Read {count(len(frame), 'row')} of {listing(list(frame.columns))}"
        + (f" for {count(n_ids, 'id')} in {quote(id_column.name)}" if id_column else "")
        + (f", with {count(gaps, 'missing value')}." if gaps else ".")
    ]
    if times is None:
        return [*sentences, "No dates were read; the rows keep the file's order."]
    index = frame.index.get_level_values(-1)
    first, last = (str(end).removesuffix(" 00:00:00") for end in (index.min(), index.max()))
    what = "Row numbers" if times.unit == "row" else "Dates"
    names = [column.name for column in times.columns if column.named]
    source = listing(names) if names else "a column without a name"
    return [*sentences, f"{what} run from {first} to {last}, read from {source}."]
