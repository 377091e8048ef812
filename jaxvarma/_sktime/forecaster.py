"""sktime's forecaster, over whatever call returns a `Fit`."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from sktime.datatypes import get_cutoff
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

from .._analysis.forecasts.updating import with_other_data
from .._analysis.tails import forecast_quantile
from .._calls.fit import Fit
from . import tables
from .exact_relations import estimate_anyway


class _Prediction(NamedTuple):
    """Each has a row for each point of the horizon."""

    mean: pd.DataFrame
    variance: pd.DataFrame
    reach: pd.DataFrame  # of an interval, to each side of the mean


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

    def _estimate(self, y: pd.DataFrame, exog: pd.DataFrame | None) -> Fit:
        raise NotImplementedError

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: ForecastingHorizon | None) -> Self:
        tables.check_unit_steps(y.index)
        self.fit_ = estimate_anyway(self._estimate, y, tables.exog_beside(y, X))
        self._cur_y = self._y_to_cutoff = y.astype(float)
        self._cur_X = None if X is None else X.astype(float)
        return self

    def _update(
        self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> Self:
        all_y = tables.without_skips(tables.merged(self._cur_y, y, "y"), self._end())
        all_X = self._cur_X
        if X is not None:
            if all_X is None:
                raise ValueError("X was given, but the model was fitted without regressors")
            all_X = tables.merged(all_X, X, "X")
        to_cutoff = all_y.loc[: y.index[-1]]
        exog = tables.exog_beside(to_cutoff, all_X)
        if update_params:
            self.fit_ = estimate_anyway(self._estimate, to_cutoff, exog)
        else:
            self.fit_ = self._take_in(to_cutoff, exog)
        self._cur_y, self._cur_X, self._y_to_cutoff = all_y, all_X, to_cutoff
        return self

    def _take_in(self, y: pd.DataFrame, exog: pd.DataFrame | None) -> Fit:
        """Return the present estimates on the whole of `y`, filtering only what is new."""
        record, n = self.fit_._record, len(self._y_to_cutoff)
        is_continuation = np.array_equal(y.iloc[:n], record.data.y[0], equal_nan=True) and (
            exog is None or np.array_equal(exog.iloc[:n], record.data.exog[0])
        )
        if is_continuation:
            return self.fit_.update(y.iloc[n:], None if exog is None else exog.iloc[n:])
        return Fit(with_other_data(record, y, exog))

    def _end(self) -> pd.Index:
        """The cutoff. After an update by a single row, sktime's own may have lost its frequency."""
        return get_cutoff(self._y_to_cutoff, return_index=True, convert_input=False)

    def _prediction(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, level: float = 0.95
    ) -> _Prediction:
        """Forecast past the cutoff; up to it, predict each row from the rows before it."""
        y, end = self._y_to_cutoff, self._end()
        labels, steps = fh.to_absolute_index(end), fh.to_relative(end).to_numpy()
        mean, variance, reach = np.full((3, len(labels), y.shape[1]), np.nan)
        if (is_ahead := steps > 0).any():
            exog = tables.exog_ahead(self._cur_X, X, labels[is_ahead], steps[is_ahead])
            ahead = self.fit_.forecast(steps.max(), exog, level, aggregated=True)
            rows = steps[is_ahead] - 1
            mean[is_ahead] = np.asarray(ahead.mean)[rows]
            variance[is_ahead] = np.asarray(ahead.stderr)[rows] ** 2
            reach[is_ahead] = np.asarray(ahead.upper)[rows] - mean[is_ahead]
        positions = y.index.get_indexer(labels)
        if (is_within := positions >= 0).any():
            filtered, rows = self.fit_._record.filtered, positions[is_within]
            one_step = forecast_quantile(level, np.array([self.fit_.df]), np.ones((1, 1, 1)))
            mean[is_within] = filtered.predicted[0, rows]
            variance[is_within] = np.diagonal(filtered.cov[0, rows], axis1=1, axis2=2)
            variance[np.isnan(mean)] = np.nan
            reach[is_within] = np.squeeze(one_step) * np.sqrt(variance[is_within])
        labels = labels.rename(y.index.name)
        return _Prediction(*(pd.DataFrame(a, labels, y.columns) for a in (mean, variance, reach)))

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        return self._prediction(fh, X).mean

    def _predict_var(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None = None, cov: bool = False
    ) -> pd.DataFrame:
        return self._prediction(fh, X).variance

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: Sequence[float]
    ) -> pd.DataFrame:
        quantiles = []
        for probability in alpha:
            if probability == 0.5:
                quantiles.append(self._predict(fh, X))
                continue
            mean, _, reach = self._prediction(fh, X, abs(2 * probability - 1))
            quantiles.append(mean + reach if probability > 0.5 else mean - reach)
        labels = quantiles[0].index
        columns = pd.MultiIndex.from_product([self._cur_y.columns, alpha])
        return pd.DataFrame(np.stack(quantiles, axis=2).reshape(len(labels), -1), labels, columns)

    def _get_varnames(self) -> list[Any]:
        """sktime would take the order of the latest update's columns."""
        return list(self._cur_y.columns)
