"""The order of row labels that are dates written as text."""

import datetime
import itertools
import re
from collections.abc import Sequence

import numpy as np

# Each is matched after `_plain` has turned all punctuation between the parts into one space.
_DAYS = (
    *("%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y", "%Y%m%d", "%d%b%Y"),
    *("%d %b %Y", "%d %B %Y", "%d %b %y", "%b %d %Y", "%B %d %Y", "%Y %b %d"),
)
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_MONTHS = ("%Y %m", "%m %Y", "%Y%m", "%YM%m", "%b %Y", "%B %Y", "%b %y", "%Y %b", "%Y %B")
_QUARTERS = ("%YQ%m", "%Y Q%m", "Q%m %Y")  # Read as months, they keep their order.
_FORMS = (*map("".join, itertools.product(_DAYS, _CLOCKS)), *_MONTHS, *_QUARTERS, "%Y")


def text_order(labels: Sequence[str]) -> np.ndarray | None:
    """Return numbers in the order of the dates, or `None` if the labels are not all dates.

    Text that can be read in several ways, as day and month can, is read in the most orderly one.
    """
    import pandas as pd

    if not re.search(r"\d\d", labels[0]):
        return None
    times = pd.to_datetime(labels, format="ISO8601", errors="coerce", utc=True)
    if not times.hasnans:
        return times.asi8
    plain = [_plain(label) for label in labels]
    forms = [form for form in _FORMS if _has_form(plain[0], form)]
    readings = [pd.to_datetime(plain, format=form, errors="coerce") for form in forms]
    orders = [times.asi8 for times in readings if not times.hasnans]
    return min(orders, key=lambda order: (np.diff(order) <= 0).sum(), default=None)


def _plain(label: str) -> str:
    return re.sub(r"[-/.,\s]+", " ", label).strip()


def _has_form(label: str, form: str) -> bool:
    try:
        datetime.datetime.strptime(label, form)
    except ValueError:
        return False
    return True
