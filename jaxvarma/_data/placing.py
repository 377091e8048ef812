"""Old names, until their importer uses `matching`."""

from typing import Any

from . import matching


def rows_at(labels: Any, *others: Any) -> Any:
    """Return `matching.rows_at`."""
    return matching.rows_at(labels.index, *others)


def row_at(labels: Any, time: Any) -> int:
    """Return `matching.row_at`."""
    return matching.row_at(labels.index, time)
