"""Row labels that are dates written as text, in any spelling that files may use."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .reading.cells import Column
from .reading.date_forms import read_date
from .reading.dates import Times, read_dates
from .reading.messages import Notes
from .reading.series import to_index
from .reading.time_numbers import as_calendar

if TYPE_CHECKING:
    import pandas as pd


def _read(labels: Sequence[str], order: str | None) -> Times | None:
    column = Column("date", True, [label.strip() for label in labels], [0] * len(labels))
    if all(re.fullmatch(r"\d+(\.\d+)?", cell) for cell in column.cells):
        return as_calendar(np.array(column.cells, float), column)
    with contextlib.suppress(ValueError):
        return read_dates(column, order, Notes()) if read_date(column.cells[0]) else None
    return None


def text_order(labels: Sequence[str]) -> np.ndarray | None:
    """Return numbers in the order of the dates, or `None` if the labels are not all dates.

    Text that can be read in several ways, as day and month can, is read in the most orderly one.
    """
    first = read_date(labels[0].strip())
    orders = ("dmy", "mdy", "ymd") if first and first.kind == "either" else ("ymd",)
    readings = [times.ticks for order in orders if (times := _read(labels, order))]
    return min(readings, key=lambda ticks: (np.diff(ticks) <= 0).sum(), default=None)


def text_as_dates(index: pd.Index, argument: str) -> pd.Index:
    """Return labels of text as dates or periods, and any others as they are."""
    if index.inferred_type != "string" or index.empty:
        return index
    if index.hasnans or (times := _read(index.tolist(), None)) is None:
        raise ValueError(
            f"the labels of {argument}, such as {index[0]!r}, are text that is not all dates, or "
            "that leaves the order of day and month open: convert them with pandas.to_datetime"
        )
    return to_index(times.ticks, times)
