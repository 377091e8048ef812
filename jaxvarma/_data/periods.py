"""The length of a season, from the spacing of dates."""

import numpy as np

from .index_kinds import is_dated
from .kinds import Index

_DAY = 86400  # seconds
_YEAR = 365.25 * _DAY
_BY_SPACING = {
    **{_YEAR / count: count for count in (2, 3, 4, 6, 12)},
    7 * _DAY: 52,
    _DAY: 7,
    **{_DAY / count: count for count in (2, 3, 4, 6, 8, 12, 24, 48, 96)},
}
_ROWS = 200


def period_of(index: "Index | None") -> int:
    """Return the rows in a year, a week or a day, whichever the dates suggest; or else 1."""
    if index is None or len(index) < 3 or not is_dated(index):
        return 1
    latest = index[-_ROWS:]
    if hasattr(latest, "asfreq"):  # Periods reach further than timestamps do.
        seconds = latest.asfreq("s", "start").asi8
    else:
        seconds = latest.as_unit("s").asi8
    step = np.median(np.diff(seconds))
    period = next((rows for size, rows in _BY_SPACING.items() if abs(step / size - 1) < 0.05), 1)
    if abs(step / _DAY - 1) < 0.05 and len(latest) > 7:
        return len(set(latest.day_of_week))  # 5 for working days
    return period
