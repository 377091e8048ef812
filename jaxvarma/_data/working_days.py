"""Working days with holidays, such as the trading days of an exchange."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

LONGEST_HOLIDAY = 6  # weekdays in a row, as at the Chinese New Year
_MOST_ABSENT = 0.15  # of the weekdays, if that is more than one such holiday


def are_working_days(index: pd.DatetimeIndex) -> bool:
    """Whether the dates run through Monday to Friday at one time of day, with a few absent."""
    if index.hasnans:
        return False
    clock = index.tz_localize(None).to_numpy()
    days = clock.astype("M8[D]")
    if set(index.day_of_week.unique()) != set(range(5)) or len(np.unique(clock - days)) > 1:
        return False
    absent = np.busday_count(days[:-1], days[1:]) - 1
    most = max(LONGEST_HOLIDAY, _MOST_ABSENT * (len(days) + absent.sum()))
    are_short = absent.min() == 0 and absent.max() <= LONGEST_HOLIDAY
    return bool(are_short and absent.sum() <= most and np.median(absent) == 0)
