"""Find the series that a user names."""

from collections.abc import Sequence

import numpy as np


def series_position(key: object, series: Sequence[str], argument: str) -> int:
    """Return the position that a name or a position stands for. An integer is never a name."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        if -len(series) <= key < len(series):
            return int(key) % len(series)
    elif str(key) in series:
        return series.index(str(key))
    raise ValueError(
        f"{argument} has {key!r}, which is neither one of the series "
        f"{', '.join(map(repr, series))} nor a position below {len(series)}"
    )
