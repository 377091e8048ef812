"""Which rows a VAR with `stationary=False` is conditional on.

After `p` complete rows, a VAR(p) owes nothing to earlier ones. So the model starts at the first
such run, and a forecast needs only the last.
"""

import numpy as np

from ..._data.series import Series
from ..._model.structure import Structure


def run_starts(y: np.ndarray, p: int) -> np.ndarray:
    """Return whether each row of `(..., rows, m)` begins `p` complete ones."""
    rows = y.shape[-2]
    counts = np.cumsum(~np.isnan(y).any(axis=-1), axis=-1)
    counts = np.pad(counts, [(0, 0)] * (y.ndim - 2) + [(1, p)])
    return counts[..., p : p + rows] - counts[..., :rows] == p


def unmodelled(s: Structure, y: np.ndarray) -> np.ndarray:
    """Return which rows, `(members, rows, 1)`, come before the model's first one-step error."""
    if s.stationary:
        return np.zeros((*y.shape[:2], 1), bool)
    starts = run_starts(y, s.lost)
    if not starts.any(axis=1).all():
        raise ValueError(no_start(s.lost))
    return (np.arange(y.shape[1]) < starts.argmax(axis=1)[:, None] + s.lost)[..., None]


def no_start(p: int) -> str:
    """Say that the data have too many gaps."""
    return f"stationary=False needs {p} complete rows in a row to start from, and y has none"


def latest(s: Structure, series: Series) -> Series:
    """Return the rows of a single member that its forecasts depend on."""
    if s.stationary:
        return series
    starts = np.flatnonzero(run_starts(series.y[0, :-1], s.lost))
    first = int(starts.max(initial=0))
    return Series(series.y[:, first:], series.exog[:, first:], series.lengths - first)
