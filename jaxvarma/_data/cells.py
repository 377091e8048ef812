"""Which cells no model can take."""

from collections.abc import Sequence

import numpy as np


def unusable(values: np.ndarray, may_be_missing: np.ndarray | bool) -> np.ndarray:
    """Return where `values` are infinite, or NaN though they may not be."""
    return np.isinf(values) | (np.isnan(values) & np.logical_not(may_be_missing))


def empty_rows(y: np.ndarray) -> np.ndarray:
    """Return the rows in which all of `y` is missing. A regressor's value cannot matter there."""
    return np.isnan(y).all(axis=-1, keepdims=True)


def check_cells(
    values: np.ndarray, names: Sequence[str], argument: str, may_be_missing: np.ndarray | bool
) -> None:
    """Raise at the first unusable cell of `(n, m)` values."""
    if len(bad := np.argwhere(unusable(values, may_be_missing))):
        row, column = bad[0]
        found = "nan" if np.isnan(values[row, column]) else "infinite"
        raise ValueError(
            f"column {names[column]!r} of {argument} is {found} in row {row} (counting from 0)"
        )
