"""sktime finds rows by their labels, and a `Fit` by their positions: from the one to the other."""

import numpy as np
import pandas as pd

from .._data.dates import TimeIndex, is_positional
from .._data.frequency import with_freq


def check_unit_steps(index: pd.Index) -> None:
    """Refuse whole-number labels on which one of sktime's steps would not be one row."""
    if index.dtype.kind in "iu" and (step := TimeIndex(index).spacing) not in (1, None):
        raise ValueError(
            f"the index of y goes in steps of {step}, but sktime's horizons count whole-number "
            "labels in steps of 1: number the rows, or use dates"
        )


def merged(old: pd.DataFrame, new: pd.DataFrame, argument: str) -> pd.DataFrame:
    """Return the rows of both. Where both have a number for a cell, the `new` one counts."""
    if set(new.columns) != set(old.columns):
        raise ValueError(
            f"{argument} has the columns {list(new.columns)}, but the model has {list(old.columns)}"
        )
    index = old.index.union(new.index).rename(old.index.name)
    earlier, later = (table[old.columns].astype(float).reindex(index) for table in (old, new))
    return later.where(later.notna(), earlier)


def without_skips(y: pd.DataFrame, end: pd.Index) -> pd.DataFrame:
    """Put a row of NaN at each label that `y` skips after `end`, a cutoff with its frequency."""
    first, last = end[0], y.index[-1]
    if isinstance(end, pd.PeriodIndex):
        labels = pd.period_range(first, last, freq=end.freq)
    elif not isinstance(end, pd.DatetimeIndex):
        labels = pd.RangeIndex(first, last + 1)
    elif end.freq is not None:
        labels = pd.date_range(first, last, freq=end.freq, unit=end.unit)
    else:
        return y
    index = y.index.union(labels).rename(y.index.name)
    if isinstance(index, pd.DatetimeIndex):
        index = with_freq(index, end.freq)
    return y.reindex(index)


def exog_beside(y: pd.DataFrame, X: pd.DataFrame | None, has_sums: bool) -> pd.DataFrame | None:
    """Return the regressors at the rows of `y`.

    Where nothing is observed any value will do, unless a later row's sum takes it in.
    """
    if X is None:
        return None
    exog = X.astype(float).reindex(y.index)
    is_empty = y.isna().all(axis=1).to_numpy() & (not has_sums)
    exog.loc[is_empty] = exog.ffill().bfill().loc[is_empty]
    _check_complete(exog)
    return exog


def exog_ahead(
    known: pd.DataFrame | None,
    X: pd.DataFrame | None,
    labels: pd.Index,
    steps: np.ndarray,
    reach: int,
) -> np.ndarray | None:
    """Return a row of regressors for each of `labels`, which run to the last of `steps`.

    In a regression with VARMA errors, a forecast depends on the regressors of its own row, and of
    the `reach` rows before it that a sum takes in. Other rows may be missing, and are then zero.
    """
    if known is None:
        if X is not None:
            raise ValueError("X was given, but the model was fitted without regressors")
        return None
    if X is not None:
        if is_positional(X.index) and len(X) in (len(steps), len(labels)):
            X = X.set_axis(labels[steps - 1] if len(X) == len(steps) else labels)  # was an array
        if X.columns.equals(pd.RangeIndex(known.shape[1])) and set(X) != set(known):
            X = X.set_axis(known.columns, axis=1)
        known = merged(known, X, "X")
    exog = known.reindex(labels)
    _check_complete(exog.iloc[np.unique((steps[:, None] - 1 - np.arange(reach + 1)).clip(0))])
    return np.nan_to_num(exog.to_numpy(float))


def _check_complete(exog: pd.DataFrame) -> None:
    missing = np.argwhere(exog.isna().to_numpy())
    if len(missing):
        row, column = missing[0]
        raise ValueError(
            f"the model has the regressor {exog.columns[column]!r}, and X has no value of it for "
            f"{exog.index[row]}"
        )
