"""The many ways in which a pandas index can hold times, reduced to pandas's own two."""

from __future__ import annotations

import datetime
from typing import TYPE_CHECKING

import numpy as np

from .date_text import text_order
from .timetable import keeps_wall_clock

if TYPE_CHECKING:
    import pandas as pd

_ROW = "row"


def standard(index: pd.Index, as_written: bool = False) -> pd.Index:
    """Return Python's and Arrow's dates as a `DatetimeIndex`, and any other labels as they are.

    Times whose zones differ go to UTC, unless they keep to the wall clock or `as_written` is set.
    """
    import pandas as pd

    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.to_numpy(), name=index.name)
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind == "M":
        return _as_times(index.astype(object), as_written)
    if index.dtype != object or len(index) == 0:
        return index
    if isinstance(index[0], datetime.date) and index.inferred_type in ("date", "datetime"):
        return _as_times(index, as_written)
    if index.inferred_type == "period" and len({label.freq for label in index.dropna()}) == 1:
        return pd.PeriodIndex(index)
    return index


def _as_times(index: pd.Index, as_written: bool) -> pd.Index:
    import pandas as pd

    if all(type(label) is datetime.date for label in index):
        return pd.DatetimeIndex(np.array(index, "M8[D]"), name=index.name)  # in any century
    zones = {str(getattr(label, "tzinfo", None)) for label in index.dropna()}
    times = pd.to_datetime(index, utc=len(zones) > 1, errors="coerce")
    if len(zones) < 2 or times.hasnans:
        return times
    written = pd.DatetimeIndex([pd.Timestamp(t).tz_localize(None) for t in index], name=index.name)
    wall, utc = (labels.as_unit("us").asi8 for labels in (written, times))
    return written if as_written or keeps_wall_clock(wall, wall - utc) else times


def in_kind_of(index: pd.Index, labels: pd.Index) -> pd.Index:
    """Undo `standard` for `labels` that follow `index`, so that the two can be joined."""
    import pandas as pd

    if not isinstance(labels, pd.DatetimeIndex):
        return labels
    if isinstance(index.dtype, pd.ArrowDtype):
        return labels.astype(index.dtype)
    if type(index[-1]) is datetime.date:
        return pd.Index(labels.date, name=labels.name)
    return labels


def is_dated(index: pd.Index) -> bool:
    """Whether an index holds times or periods, in any type but text."""
    import pandas as pd

    return isinstance(standard(index), pd.DatetimeIndex | pd.PeriodIndex)


def ordinals(index: pd.Index) -> np.ndarray | None:
    """Return a `standard` index as numbers whose differences are its steps, if it has any."""
    if is_dated(index):
        return index.asi8
    return index.to_numpy() if index.dtype.kind in "iuf" else None


def order_of(index: pd.Index) -> np.ndarray | None:
    """Return numbers in the order of a `standard` index, be it durations or dates as text."""
    import pandas as pd

    if index.dtype.kind == "m":
        return pd.TimedeltaIndex(index).asi8
    if len(index) and index.inferred_type == "string" and not index.hasnans:
        return text_order(index.tolist())
    return ordinals(index)


def holds_dates(index: pd.Index) -> bool:
    """Whether an index holds times or periods, text included."""
    return is_dated(index) or (index.inferred_type == "string" and order_of(index) is not None)


def row_numbers(count: int) -> pd.Index:
    """Return the index of a table that has no labels for its rows, as polars's have none."""
    import pandas as pd

    return pd.RangeIndex(count, name=_ROW)


def is_row_numbers(index: pd.Index) -> bool:
    """Whether `index` came from `row_numbers`, and so agrees with any other."""
    return index.name == _ROW and is_positional(index)


def is_positional(index: pd.Index) -> bool:
    """Whether `index` is only a numbering from zero."""
    return index.dtype.kind == "i" and np.array_equal(index, range(len(index)))
