"""The columns of the regression behind the tests, checked and named for error messages.

y(t) - y(t-1) = Pi long_run(t) + Gamma short_run(t) + a(t)
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._data.labels import check_cells
from ..._model.johansen_regression import canonical, triangular_factor

TRENDS = ("none", "level", "drift", "trend")
WITH_FREE_CONSTANT = ("drift", "trend")
_ROUNDING = 16 * np.finfo(float).eps


class Variable(NamedTuple):
    """A variable at the usable rows, in units of the largest number that it was made from.

    So rounding has disturbed every column about equally.
    """

    source: str
    values: np.ndarray


class JohansenColumns(NamedTuple):
    """Lagged changes and free terms; lagged levels and terms of the relations; the changes."""

    short_run: list[Variable]
    long_run: list[Variable]
    changes: list[Variable]


def usable_rows(y: np.ndarray, p: int) -> np.ndarray:
    """Return the positions of the rows that are complete, as are the `p` before them."""
    if len(y) <= p:
        return np.arange(0)
    is_complete = ~np.isnan(y).any(axis=1)
    return p + np.flatnonzero(sliding_window_view(is_complete, p + 1).all(axis=1))


def least_rows(m: int, regressors: int, p: int, trend: str) -> int:
    """Return how many usable rows leave the residuals a covariance of full rank."""
    deterministic = {"none": 0, "level": 1, "drift": 1, "trend": 2}[trend]
    return m * p + regressors + deterministic + m


def series_columns(
    y: np.ndarray, names: Sequence[str], rows: np.ndarray, p: int, trend: str
) -> JohansenColumns:
    """Return the regression at `rows`, without regressors."""
    regression = JohansenColumns([], [], [])
    for name, series in zip(names, y.T, strict=True):
        levels, changes = series[rows - 1], np.diff(series, prepend=np.nan)
        source, size = f"column {name!r} of y", np.nanmax(np.abs(series))
        if np.abs(changes[rows]).max() <= _ROUNDING * size:
            raise ValueError(f"{source} is constant in the rows that the test can use")
        if trend != "none":  # The constant absorbs the shift, which saves digits.
            levels = levels - levels[0]
        regression.changes.append(Variable(source, changes[rows] / size))
        regression.long_run.append(Variable(source, levels / size))
        regression.short_run.extend(Variable(source, changes[rows - i] / size) for i in range(1, p))
    constant = Variable(f"the constant of trend={trend!r}", np.ones(len(rows)))
    if trend == "level":
        regression.long_run.append(constant)
    if trend in WITH_FREE_CONSTANT:
        regression.short_run.append(constant)
    if trend == "trend":
        regression.long_run.append(Variable("the line of trend='trend'", rows / rows[-1]))
    return regression


def exog_columns(exog: np.ndarray, names: Sequence[str], rows: np.ndarray) -> list[Variable]:
    """Return the regressors at `rows`. Others may be missing, as the first of differences is."""
    check_cells(exog, names, "exog", ~np.isin(np.arange(len(exog)), rows)[:, None])
    columns = []
    for name, values in zip(names, exog[rows].T, strict=True):
        if not values.any():
            raise ValueError(f"exog {name!r} is zero in all the rows that the test can use")
        columns.append(Variable(f"exog {name!r}", values / np.abs(values).max()))
    return columns


def concentrated(regression: JohansenColumns) -> np.ndarray:
    """Return the triangular factor of the long run and the changes, both given the short run."""
    columns = [*regression.short_run, *regression.long_run, *regression.changes]
    factor = triangular_factor(np.column_stack([column.values for column in columns]))
    _check_independent(factor, columns)
    return factor[len(regression.short_run) :, len(regression.short_run) :]


def eigenvalues(factor: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the squared canonical correlations `x`, largest first, and `-log(1 - x)`."""
    odds = canonical(factor, 0, m).odds
    return odds / (1 + odds), np.log1p(odds)


def _check_independent(factor: np.ndarray, columns: list[Variable]) -> None:
    """Raise if some combination of the columns is no larger than their rounding."""
    noise = _ROUNDING * np.sqrt(len(columns) * len(columns[0].values))
    if np.linalg.svdvals(factor)[-1] > noise:
        return
    combination = np.linalg.svd(factor).Vh[-1]
    parts = np.abs(combination) * np.maximum(np.linalg.norm(factor, axis=0), noise)
    involved = [columns[j].source for j in np.flatnonzero(parts > 1e-4 * parts.max())]
    raise ValueError(
        "the test's regression is collinear, to within rounding: an exact relation holds among "
        f"the levels, changes or lags of {', '.join(dict.fromkeys(involved))}. Drop a column that "
        "the rest determine"
    )
