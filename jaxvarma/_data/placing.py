"""Find a date among a fit's rows, or among those that follow them."""

from typing import Any

import numpy as np

from . import dates
from .index_kinds import is_dated, is_positional, standard
from .kinds import Index
from .labels import Labels

_REACHES = (0, 64, 4096)  # rows ahead, tried in turn


def rows_at(labels: Labels, length: int, given: "Index | None", count: int) -> np.ndarray:
    """Return the number of each of `count` rows. Without dates, they follow the `length` so far."""
    if labels.index is None or given is None or is_positional(given):
        return length + np.arange(count)
    rows = _found(labels.index, given)
    if (rows < 0).any():
        raise ValueError(f"rows has the label {given[rows.argmin()]}, {_not_among(labels.index)}")
    if len(set(rows.tolist())) < count:
        raise ValueError(f"rows has two rows for {given[given.duplicated().argmax()]}")
    return rows


def row_at(labels: Labels, time: Any) -> int:
    """Return the number of the row at `time`. A longer period stands for its last row."""
    index, is_number = labels.index, isinstance(time, int | np.integer) and time is not True
    if index is None or (is_number and index.dtype.kind not in "iuf"):
        if not is_number or not time >= 0:
            raise ValueError(f"time must be a row's number, counting from 0, not {time!r}")
        return int(time)
    import pandas as pd

    try:
        row = _found(index, pd.Index([time]))[0] if not is_dated(index) else _dated(index, time)
    except (TypeError, ValueError):
        row = -1
    if row < 0:
        raise ValueError(f"time is {time!r}, {_not_among(index)}")
    return int(row)


def in_last_rows(given: Index, times: "Index | None") -> Index:
    """Move periods that are longer than those of `times` to their last rows. Keep anything else."""
    import pandas as pd

    if not (isinstance(times, pd.PeriodIndex) and isinstance(given, pd.PeriodIndex)):
        return given
    last = given.asfreq(times.freq, "end")
    return last if last.asfreq(given.freq).equals(given) else given


def _not_among(index: Index) -> str:
    return f"which is neither one of the rows from {index[0]} to {index[-1]} nor one that follows"


def _longer(index: Index, reach: int) -> Index:
    is_even = reach and dates.spacing(index) is not None
    return standard(index.append(dates.following(index, reach)) if is_even else index)


def _found(index: Index, given: Index) -> np.ndarray:
    import pandas as pd

    given, times = standard(given), standard(index)
    given = in_last_rows(given, times)
    if isinstance(times, pd.PeriodIndex) and isinstance(given, pd.DatetimeIndex):
        given = given.to_period(times.freq)
    if not times.is_unique:
        raise ValueError("the index of y repeats a label, so rows cannot be found by their labels")
    for reach in _REACHES:
        if ((rows := _longer(index, reach).get_indexer(given)) >= 0).all():
            break
    return rows


def _dated(index: Index, time: Any) -> int:
    import pandas as pd

    period = pd.Period(time) if isinstance(time, str) else time
    times = standard(index)
    if isinstance(times, pd.PeriodIndex) or not isinstance(period, pd.Period):
        if isinstance(period, pd.Period) and isinstance(times, pd.PeriodIndex):
            return _found(index, pd.PeriodIndex([period.asfreq(times.freq, "end")]))[0]
        return _found(index, pd.DatetimeIndex([pd.Timestamp(time)]))[0]
    for reach in _REACHES:
        if (clock := _longer(index, reach).tz_localize(None))[-1] > period.end_time:
            break
    return np.flatnonzero((clock >= period.start_time) & (clock <= period.end_time)).max(initial=-1)
