"""The order of row labels that are dates written as text, in any spelling that files may use."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np

from .reading.cells import Column
from .reading.date_forms import read_date
from .reading.dates import read_dates
from .reading.messages import Notes
from .reading.time_numbers import as_calendar


def text_order(labels: Sequence[str]) -> np.ndarray | None:
    """Return numbers in the order of the dates, or `None` if the labels are not all dates.

    Text that can be read in several ways, as day and month can, is read in the most orderly one.
    """
    column = Column("date", True, [label.strip() for label in labels], [0] * len(labels))
    if all(re.fullmatch(r"\d+(\.\d+)?", cell) for cell in column.cells):
        times = as_calendar(np.array(column.cells, float), column)
        return None if times is None else times.ticks
    if (first := read_date(column.cells[0])) is None:
        return None
    orders = []
    for order in ("dmy", "mdy", "ymd") if first.kind == "either" else ("ymd",):
        with contextlib.suppress(ValueError):
            orders.append(read_dates(column, order, Notes()).ticks)
    return min(orders, key=lambda ticks: (np.diff(ticks) <= 0).sum(), default=None)
