"""`combine`, which joins tables of different frequencies."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .dates import clock_of, is_dated, standard
from .foreign import as_pandas, is_foreign
from .matching import PERIODS, length_of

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
    names = [str(name) for frame in frames for name in frame.columns]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"two of the tables to combine have a column named {twice[0]!r}")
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
