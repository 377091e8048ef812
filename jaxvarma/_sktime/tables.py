"""sktime finds rows by their labels, and a `Fit` by their positions: from the one to the other."""

import numpy as np
import pandas as pd

from .._data import dates
from .._data.index_kinds import is_positional


def check_unit_steps(index: pd.Index) -> None:
    """Refuse whole-number labels on which one of sktime's steps would not be one row."""
    if index.dtype.kind in "iu" and (step := dates.spacing(index)) not in (1, None):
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
        index = dates.with_freq(index, end.freq)
    return y.reindex(index)


def exog_beside(y: pd.DataFrame, X: pd.DataFrame | None) -> pd.DataFrame | None:
    """Return the regressors at the rows of `y`. Where nothing is observed, any value will do."""
    if X is None:
        return None
    exog = X.astype(float).reindex(y.index)
    is_empty = y.isna().all(axis=1).to_numpy()
    exog.loc[is_empty] = exog.ffill().bfill().loc[is_empty]
    _check_complete(exog)
    return exog


def exog_ahead(
    known: pd.DataFrame | None, X: pd.DataFrame | None, labels: pd.Index, steps: np.ndarray
) -> np.ndarray | None:
    """Return a row of regressors for each step up to the last of `steps`, which have `labels`.

    In a regression with VARMA errors a forecast depends on the regressors of its own row alone, so
    the rows that were not asked for are zero.
    """
    if known is None:
        if X is not None:
            raise ValueError("X was given, but the model was fitted without regressors")
        return None
    if X is not None:
        if is_positional(X.index) and len(X) == len(labels):  # as sktime labels an array
            X = X.set_axis(labels)
        if X.columns.equals(pd.RangeIndex(known.shape[1])) and set(X) != set(known):
            X = X.set_axis(known.columns, axis=1)
        known = merged(known, X, "X")
    wanted = known.reindex(labels)
    _check_complete(wanted)
    exog = np.zeros((steps.max(), known.shape[1]))
    exog[steps - 1] = wanted.to_numpy(float)
    return exog


def _check_complete(exog: pd.DataFrame) -> None:
    missing = np.argwhere(exog.isna().to_numpy())
    if len(missing):
        row, column = missing[0]
        raise ValueError(
            f"the model has the regressor {exog.columns[column]!r}, and X has no value of it for "
            f"{exog.index[row]}"
        )
