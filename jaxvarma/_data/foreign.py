"""polars and Arrow tables as pandas ones, through narwhals.

Columns are copied one at a time, because polars's own `to_pandas` needs pyarrow.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .dates import holds_dates, row_numbers, standard

if TYPE_CHECKING:
    import narwhals.stable.v2 as nw
    import pandas as pd

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")  # how Arrow and Parquet store pandas's index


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
