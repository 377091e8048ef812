"""Tables of different frequencies, joined into one with the rows of the finest."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .foreign import as_pandas, is_foreign
from .index_kinds import is_dated, standard

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 10_000_000


def combine(*tables: Any) -> pd.DataFrame:
    """Join dated tables of different frequencies, such as monthly and quarterly ones.

    The result has a row for each period of the finest frequency. A slower series has its value in
    the last row of its own period, and NaN in the others, as `aggregate` wants it. `fit`, `auto`,
    `update` and `news` also take a list of tables, and combine it in this way.

    Example:
        `jv.auto(jv.combine(quarterly, monthly), aggregate={"gdp": "growth"})`
    """
    import pandas as pd

    if len(tables) == 1 and isinstance(tables[0], list | tuple):
        tables = tuple(tables[0])
    if not tables:
        raise ValueError("combine needs at least one table")
    frames = [_by_period(table, i + 1) for i, table in enumerate(tables)]
    finest = min((frame.index for frame in frames), key=_length)
    frames = [frame.set_axis(frame.index.asfreq(finest.freq, "end")) for frame in frames]
    names = [str(name) for frame in frames for name in frame.columns]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"two of the tables to combine have a column named {twice[0]!r}")
    numbers = np.concatenate([frame.index.asi8 for frame in frames])
    if np.ptp(numbers) > _MOST_ROWS:
        raise ValueError(f"the combined table would have over {_MOST_ROWS} rows: check the dates")
    rows = np.arange(numbers.min(), numbers.max() + 1)
    index = pd.PeriodIndex.from_ordinals(rows, freq=finest.freq, name=finest.name)
    return pd.concat([frame.reindex(index) for frame in frames], axis=1)


def if_listed(value: Any) -> Any:
    """Combine a list of dated tables. Return anything else as it is."""

    def is_table(item: Any) -> bool:
        is_labelled = hasattr(item, "iloc") and is_dated(item.index)
        return is_labelled or (is_foreign(item) and len(item.shape) == 2)

    is_listed = isinstance(value, list | tuple) and value and all(map(is_table, value))
    return combine(*value) if is_listed else value


def _length(index: pd.PeriodIndex) -> float:
    return (index[0].end_time - index[0].start_time).total_seconds()


def _by_period(table: Any, number: int) -> pd.DataFrame:
    import pandas as pd

    table, label = as_pandas(table, f"table {number}"), f"table {number} of those to combine"
    if not isinstance(table, pd.DataFrame | pd.Series) or not is_dated(table.index):
        raise ValueError(f"{label} must be a DataFrame or a Series with dates as its index")
    if table.ndim == 1:
        table = table.to_frame(f"y{number}" if table.name is None else table.name)
    index = standard(table.index, as_written=True)
    if len(index) == 0 or index.hasnans or not index.is_unique:
        raise ValueError(f"{label} must have some rows, each with a date of its own")
    if isinstance(index, pd.DatetimeIndex):
        index = _periods(index.tz_localize(None), label)
    return table.set_axis(index)


def _periods(times: pd.DatetimeIndex, label: str) -> pd.PeriodIndex:
    """Return the longest periods that keep the dates apart, if some of those are consecutive."""
    for frequency in ("Y", "Q", "M", "W", "D") if len(times) > 2 else ():
        periods = times.to_period(frequency)
        if periods.is_unique:
            if np.median(np.diff(np.sort(periods.asi8))) == 1:
                return periods
            break
    raise ValueError(
        f"the dates of {label} do not show its frequency: give it periods, as with "
        "table.to_period('Q')"
    )
