"""An old name, until its importer uses `TimeIndex`."""

from typing import Any

from .dates import TimeIndex


def period_of(index: Any) -> int:
    """Return `TimeIndex.period`."""
    return TimeIndex(index).period
