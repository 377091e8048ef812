"""Find a date among a fit's rows, or among those that follow them."""

from typing import Any

import numpy as np

from .combining import REACHES, longer, on_rows
from .index_kinds import is_dated, is_positional, standard
from .kinds import Index
from .labels import Labels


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
        label = time
        if is_dated(index) and not isinstance(time, pd.Period):
            label = pd.Period(time) if isinstance(time, str) else pd.Timestamp(time)
        if isinstance(label, pd.Period) and isinstance(times := standard(index), pd.PeriodIndex):
            label = label.asfreq(times.freq, "end")  # A day, too, may name its month.
        row = _found(index, on_rows(pd.Index([label]), index, True))[0]
    except (TypeError, ValueError):
        row = -1
    if row < 0:
        raise ValueError(f"time is {time!r}, {_not_among(index)}")
    return int(row)


def _not_among(index: Index) -> str:
    return f"which is neither one of the rows from {index[0]} to {index[-1]} nor one that follows"


def _found(index: Index, given: Index) -> np.ndarray:
    if not index.is_unique:
        raise ValueError("the index of y repeats a label, so rows cannot be found by their labels")
    for reach in REACHES:
        if ((rows := longer(index, reach).get_indexer(standard(given))) >= 0).all():
            break
    return rows
