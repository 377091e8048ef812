"""sktime's forecaster, over whatever call returns a `Fit`."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sktime.datatypes import get_cutoff
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

from .._api.fit import Fit
from .._data.dates import TimeIndex, is_positional
from .._data.frequency import with_freq
from .._distributions.base import Distribution, variances
from .._forecast.forecasting import ForecastRequest, one_step, predictive
from .._forecast.refiltering import can_filter, with_other_data
from .exact_relations import estimate_anyway, values_of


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


class Forecaster(BaseForecaster):
    """Keeps all the data that it has seen, and in `fit_` a `Fit` of those up to the cutoff."""

    _tags: ClassVar[dict[str, Any]] = {
        "authors": "jaxvarma",
        "maintainers": "jaxvarma",
        "y_inner_mtype": "pd.DataFrame",
        "X_inner_mtype": "pd.DataFrame",
        "requires-fh-in-fit": False,
        "capability:multivariate": True,
        "capability:exogenous": True,
        "capability:categorical_in_X": False,
        "capability:missing_values": True,
        "capability:insample": True,
        "capability:pred_int": True,
        "capability:pred_int:insample": True,
        "capability:update": True,
    }

    def _estimate(self, y: pd.DataFrame, exog: pd.DataFrame | None, options: dict) -> Fit:
        raise NotImplementedError

    def _estimate_anyway(self, y: pd.DataFrame, exog: pd.DataFrame | None) -> None:
        options = self.get_params(deep=False)
        self.fit_, self._split = estimate_anyway(self._estimate, y, exog, options)

    @property
    def _has_sums(self) -> bool:
        return bool(getattr(self, "aggregate", None))

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: ForecastingHorizon | None) -> Self:
        if y.index.dtype.kind in "iu" and (step := TimeIndex(y.index).spacing) not in (1, None):
            raise ValueError(
                f"the index of y goes in steps of {step}, but sktime's horizons count whole-number "
                "labels in steps of 1: number the rows, or use dates"
            )
        self._estimate_anyway(y, exog_beside(y, X, self._has_sums))
        self._cur_y = self._y_to_cutoff = y.astype(float)
        self._cur_X = None if X is None else X.astype(float)
        return self

    def _update(
        self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> Self:
        all_y = without_skips(merged(self._cur_y, y, "y"), self._end())
        all_X = self._cur_X
        if X is not None:
            if all_X is None:
                raise ValueError("X was given, but the model was fitted without regressors")
            all_X = merged(all_X, X, "X")
        to_cutoff = all_y.loc[: y.index[-1]]
        exog = exog_beside(to_cutoff, all_X, self._has_sums)
        if update_params:
            self._estimate_anyway(to_cutoff, exog)
        else:
            self._split.warn_if_broken(to_cutoff, exog)
            self.fit_ = self.fit_ and self._taken_in(self.fit_, to_cutoff, exog)
        self._cur_y, self._cur_X, self._y_to_cutoff = all_y, all_X, to_cutoff
        return self

    def _taken_in(self, fit: Fit, y: pd.DataFrame, exog: pd.DataFrame | None) -> Fit:
        """Return the present estimates on the whole of `y`, filtering only what is new.

        If `y` is too short to start the differences, the fit stays, and predictions are NaN.
        """
        results = fit._results
        before, y = self._split.modelled(self._y_to_cutoff), self._split.modelled(y)
        if not can_filter(results, y.to_numpy()):
            return fit
        n, old_exog = (len(before), exog_beside(self._y_to_cutoff, self._cur_X, self._has_sums))
        is_continuation = n == results.length and y.iloc[:n].equals(before)
        if is_continuation and (exog is None or exog.iloc[:n].equals(old_exog)):
            return fit.update(y.iloc[n:], None if exog is None else exog.iloc[n:])
        return Fit(with_other_data(results, y, exog))

    def _end(self) -> pd.Index:
        """The cutoff. After an update by a single row, sktime's own may have lost its frequency."""
        return get_cutoff(self._y_to_cutoff, return_index=True, convert_input=False)

    def _figures(
        self,
        fh: ForecastingHorizon,
        X: pd.DataFrame | None,
        columns: pd.Index,
        figure: Callable[[Distribution], np.ndarray],
    ) -> pd.DataFrame:
        """Return a `figure` of each row's distribution. Past the cutoff that is the forecast; up to
        it, the prediction from the rows before.
        """
        y, end, split = self._y_to_cutoff, self._end(), self._split
        results = None if self.fit_ is None else self.fit_._results
        labels, steps = fh.to_absolute_index(end), fh.to_relative(end).to_numpy()
        result, first = np.full((len(labels), len(columns)), np.nan), split.row_of_first(y)
        has_started = results is None or can_filter(results, split.modelled(y).to_numpy())
        if has_started and (is_ahead := steps > 0).any():
            every = np.arange(steps.max())
            reach = results.structure.aggregation.reach if results else 0
            later = ForecastingHorizon(every + 1, freq=fh.freq).to_absolute_index(end)
            exog = exog_ahead(self._cur_X, X, later, steps[is_ahead], reach)
            request = ForecastRequest(len(every), exog, aggregated=True)
            base = None if results is None else predictive(results, request)[0]
            ahead = split.whole(base, values_of(exog, len(every)), first + len(y) + every)
            result[is_ahead] = figure(ahead).reshape(-1, len(columns))[steps[is_ahead] - 1]
        positions = y.index.get_indexer(labels)
        if has_started and len(rows := positions[positions >= 0]):
            exog = values_of(exog_beside(y, self._cur_X, self._has_sums), len(y))
            base = None if results is None else one_step(results, rows)
            within = split.whole(base, exog[rows], first + rows)
            result[positions >= 0] = figure(within).reshape(-1, len(columns))
        return pd.DataFrame(result, labels.rename(y.index.name), columns)

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        return self._figures(fh, X, self._cur_y.columns, lambda rows: rows.moments[0])

    def _predict_var(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None = None, cov: bool = False
    ) -> pd.DataFrame:
        return self._figures(fh, X, self._cur_y.columns, lambda rows: variances(rows.moments[1]))

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: Sequence[float]
    ) -> pd.DataFrame:
        columns, q = pd.MultiIndex.from_product([self._cur_y.columns, alpha]), np.array(alpha)
        return self._figures(fh, X, columns, lambda rows: np.moveaxis(rows.quantile(q), 0, -1))

    def _get_varnames(self) -> list[Any]:
        """sktime would take the order of the latest update's columns."""
        return list(self._cur_y.columns)
