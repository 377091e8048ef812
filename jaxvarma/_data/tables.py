"""Whatever a user passes as a table, as one pandas table.

`combine` joins tables of different frequencies. polars and Arrow tables come through narwhals, a
column at a time, because polars's own `to_pandas` needs pyarrow.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .dates import clock_of, holds_dates, is_dated, row_numbers, standard
from .matching import PERIODS, length_of

if TYPE_CHECKING:
    import narwhals.stable.v2 as nw
    import pandas as pd

_MOST_ROWS = 10_000_000
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")  # how Arrow and Parquet store pandas's index


def combine(*tables: Any) -> pd.DataFrame:
    """Join dated tables of different frequencies, such as monthly and quarterly ones.

    The result has a row for each period of the finest frequency. A slower series has its value in
    the last row of its own period, and NaN in the others, as `aggregate` wants it. `fit`, `auto`,
    `update` and `news` also take a list of tables, and combine it in this way.

    Example:
        `jv.auto(jv.combine(quarterly, monthly), aggregate={"gdp": "growth"})`
    """
    if len(tables) == 1 and isinstance(tables[0], list | tuple):
        tables = tuple(tables[0])
    if not tables:
        raise ValueError("combine needs at least one table")
    frames = [_by_period(frame, i) for i, frame in enumerate(as_frames(tables), 1)]
    finest = min((frame.index for frame in frames), key=length_of)
    frames = [frame.set_axis(frame.index.asfreq(finest.freq, "end")) for frame in frames]
    return joined(frames, finest.name)


def joined(frames: list[pd.DataFrame], name: Hashable) -> pd.DataFrame:
    """Put tables of one frequency side by side. Periods that none of them has get an empty row."""
    import pandas as pd

    names = [str(name) for frame in frames for name in frame.columns]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"two of the tables to combine have a column named {twice[0]!r}")
    indexes = [frame.index for frame in frames]
    if len({i.tz is None if i.dtype.kind == "M" else i.dtype for i in indexes}) > 1:
        raise ValueError("the dates of the tables do not all fall on rows of one frequency")
    index = indexes[0].append(indexes[1:]).unique().sort_values()
    if isinstance(index, pd.PeriodIndex):
        first, last = index.asi8[[0, -1]]
        if last - first > _MOST_ROWS:
            raise ValueError(
                f"the combined table would have over {_MOST_ROWS} rows: check the dates"
            )
        index = pd.PeriodIndex.from_ordinals(np.arange(first, last + 1), freq=index.freq)
    return pd.concat([frame.reindex(index.rename(name)) for frame in frames], axis=1)


def is_listed(value: Any) -> bool:
    """Whether `value` is a list of dated tables."""

    def is_table(item: Any) -> bool:
        is_labelled = hasattr(item, "iloc") and is_dated(item.index)
        return is_labelled or (is_foreign(item) and len(item.shape) == 2)

    return isinstance(value, list | tuple) and bool(value) and all(map(is_table, value))


def if_listed(value: Any) -> Any:
    """Combine a list of dated tables. Return anything else as it is."""
    return combine(*value) if is_listed(value) else value


def as_frames(tables: Sequence[Any]) -> list[pd.DataFrame]:
    """Return dated tables as DataFrames, or raise if they cannot be joined."""
    import pandas as pd

    frames = []
    for number, table in enumerate(tables, 1):
        table, label = as_pandas(table, f"table {number}"), f"table {number} of those to combine"
        if not isinstance(table, pd.DataFrame | pd.Series) or not is_dated(table.index):
            raise ValueError(f"{label} must be a DataFrame or a Series with dates as its index")
        if table.ndim == 1:
            table = table.to_frame(f"y{number}" if table.name is None else table.name)
        if (index := standard(table.index)).hasnans or not index.is_unique:
            raise ValueError(f"{label} must have some rows, each with a date of its own")
        frames.append(table)
    return frames


def _by_period(table: pd.DataFrame, number: int) -> pd.DataFrame:
    """Give `table` the longest periods that keep its dates apart, if most are consecutive."""
    import pandas as pd

    label, index = f"table {number} of those to combine", standard(table.index, as_written=True)
    if len(index) == 0:
        raise ValueError(f"{label} must have some rows, each with a date of its own")
    if isinstance(index, pd.PeriodIndex):
        return table.set_axis(index)
    for frequency in PERIODS if len(index) > 2 else ():
        if (periods := clock_of(index).to_period(frequency)).is_unique:
            if np.median(np.diff(np.sort(periods.asi8))) == 1:
                return table.set_axis(periods)
            break
    raise ValueError(
        f"the dates of {label} do not show its frequency: give it periods, as with "
        "table.to_period('Q')"
    )


def misdated(
    y: np.ndarray, index: pd.Index | None, names: Sequence[str], sums: Sequence[int]
) -> list[str]:
    """Warn of the columns among `sums` that seem to be dated by the starts of their periods.

    They cannot simply be moved: a fiscal year's quarters may well end in those months.
    """
    if not (sums and index is not None and is_dated(index)):
        return []
    clock, notes = clock_of(index), {}
    for frequency, word in (("M", "month"), ("Q", "quarter"), ("Y", "year")):
        periods = clock.to_period(frequency)
        is_first = np.diff(periods.asi8, prepend=periods.asi8[0]) > 0
        is_first[0] = clock[0] == periods[0].start_time
        for j in sums if is_first.mean() < 0.6 else ():
            rows = np.flatnonzero(~np.isnan(y[:, j]))
            is_telling = len(rows) > (is_first.mean() < 0.2)  # One day in 91 may be chance.
            if is_telling and is_first[rows].all() and not clock[rows].is_month_end.all():
                notes[j] = (
                    f"{names[j]!r} has values only in the first row of a {word}, but aggregate "
                    "takes each to cover the rows up to its own. If they are dated by their "
                    "start, as FRED's are, the results are wrong: move each to the last row of its "
                    f"{word}, as combine does."
                )
    return list(notes.values())


def is_foreign(value: object) -> bool:
    """Whether `value` is a table or a named column of polars, Arrow or narwhals."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(value).__mro__}
    if libraries.isdisjoint(("polars", "pyarrow", "narwhals")):
        return False
    return hasattr(type(value), "columns") or hasattr(type(value), "to_frame")


def as_pandas(value: Any, argument: str) -> Any:
    """Return a foreign table as a DataFrame with its date column as the index, a foreign column as
    a Series, and anything else as it is, less any column that only stores an old index.
    """
    if not is_foreign(value):
        stored = _unnamed_levels(value.columns) if hasattr(type(value), "columns") else []
        numbered = [name for name in stored if value[name].dtype.kind in "iuf"]
        return value.drop(columns=numbered) if numbered else value
    table = with_all_columns(value, argument)
    if _unnamed_levels(table.index.names):
        table = table.rename_axis([None] * table.index.nlevels)
    return table if table.ndim == 1 else indexed_by_date(table, argument)


def _unnamed_levels(names: Sequence[Hashable]) -> list[Hashable]:
    return [name for name in names if isinstance(name, str) and _UNNAMED_INDEX.fullmatch(name)]


def with_all_columns(value: Any, argument: str) -> pd.DataFrame | pd.Series:
    """Return a foreign table or column in pandas, with its rows numbered, unless it stores the
    index that it had in pandas.
    """
    import narwhals.stable.v2 as nw
    import pandas as pd

    if type(value).__name__ == "RecordBatch":  # narwhals takes only Arrow's Table.
        import pyarrow as pa

        value = pa.table(value)
    try:
        table = nw.from_native(value, allow_series=True)
    except nw.exceptions.DuplicateError as error:
        raise ValueError(f"{argument} has two columns of one name. {error}") from None
    if isinstance(table, nw.LazyFrame):
        raise ValueError(f"{argument} is a lazy table: call its collect() first")
    if table.implementation.is_pandas_like():
        return table.to_pandas()
    if isinstance(table, nw.Series):
        return _column(table).rename(table.name or None).set_axis(row_numbers(len(table)))
    result = pd.DataFrame({name: _column(table[name]) for name in table.columns})
    metadata = getattr(table.to_native().schema, "pandas_metadata", None) or {}
    stored = [*metadata.get("index_columns", ()), *_unnamed_levels(table.columns)]
    levels = [name for name in table.columns if name in stored]
    if 0 < len(levels) < len(table.columns):
        return result.set_index(levels)
    return result.set_axis(row_numbers(len(result)))


def _column(column: nw.Series) -> pd.Series:
    import narwhals.stable.v2 as nw
    import pandas as pd

    dtype = column.dtype
    if dtype.is_integer():  # They may be ids or times, so they stay whole if they can.
        if column.null_count() or dtype in (nw.Int128, nw.UInt128):
            return _integers(column.to_list())
        return pd.Series(column.to_numpy())
    if isinstance(dtype, nw.Decimal):
        cells = column.to_list()
        if all(cell is not None and cell == int(cell) for cell in cells):
            return _integers(list(map(int, cells)))
        floats = pd.Series(np.array(cells, float))
        return floats if floats.nunique(dropna=False) == len(set(cells)) else pd.Series(cells)
    if dtype.is_numeric():
        return pd.Series(column.cast(nw.Float64).to_numpy())
    if not isinstance(dtype, nw.Date | nw.Datetime | nw.Duration):
        return pd.Series(column.to_list(), dtype=object)
    times = pd.Series(column.to_numpy())  # in UTC, if they have a zone
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        return times.dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    return times


def _integers(cells: list[int | None]) -> pd.Series:
    """Convert what the table's own library will not: 128 bits, or large values beside a null."""
    import pandas as pd

    return pd.Series(np.array(cells, float) if None in cells else cells)


def indexed_by_date(
    table: pd.DataFrame, argument: str, others: Sequence[Hashable] = ()
) -> pd.DataFrame:
    """Move the date column, if there is one besides the `others`, to the index."""
    import pandas as pd

    candidates = {
        name: standard(pd.Index(table[name]))
        for name in table.columns
        if name not in others and table[name].dtype.kind in "MO"
    }
    dated = [name for name, labels in candidates.items() if holds_dates(labels.dropna())]
    if not dated:
        return table
    if len(dated) > 1:
        raise ValueError(f"{argument} has the date columns {dated}: keep only one")
    index = candidates[dated[0]]
    if index.hasnans:
        raise ValueError(
            f"column {dated[0]!r} of {argument} has no date in row {index.isna().argmax()} "
            "(counting from 0)"
        )
    return table.drop(columns=dated).set_axis(index)
