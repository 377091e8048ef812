"""sktime's forecaster, over whatever call returns a `Fit`."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sktime.datatypes import get_cutoff
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

from .._analysis.forecasts.distributions import Distribution
from .._analysis.forecasts.distributions.base import variances
from .._analysis.forecasts.forecasting import Question, one_step, predictive
from .._analysis.forecasts.refiltering import can_filter, with_other_data
from .._calls.fit import Fit
from . import tables
from .exact_relations import estimate_anyway, values_of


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
        tables.check_unit_steps(y.index)
        self._estimate_anyway(y, tables.exog_beside(y, X, self._has_sums))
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
        exog = tables.exog_beside(to_cutoff, all_X, self._has_sums)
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
        record, before, y = (
            fit._record,
            self._split.modelled(self._y_to_cutoff),
            self._split.modelled(y),
        )
        if not can_filter(record, y.to_numpy()):
            return fit
        n, old_exog = (
            len(before),
            tables.exog_beside(self._y_to_cutoff, self._cur_X, self._has_sums),
        )
        is_continuation = n == record.length and y.iloc[:n].equals(before)
        if is_continuation and (exog is None or exog.iloc[:n].equals(old_exog)):
            return fit.update(y.iloc[n:], None if exog is None else exog.iloc[n:])
        return Fit(with_other_data(record, y, exog))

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
        record = None if self.fit_ is None else self.fit_._record
        labels, steps = fh.to_absolute_index(end), fh.to_relative(end).to_numpy()
        result, first = np.full((len(labels), len(columns)), np.nan), split.row_of_first(y)
        has_started = record is None or can_filter(record, split.modelled(y).to_numpy())
        if has_started and (is_ahead := steps > 0).any():
            every, reach = (
                np.arange(steps.max()),
                record.structure.aggregation.reach if record else 0,
            )
            later = ForecastingHorizon(every + 1, freq=fh.freq).to_absolute_index(end)
            exog = tables.exog_ahead(self._cur_X, X, later, steps[is_ahead], reach)
            question = Question(len(every), exog, aggregated=True)
            base = None if record is None else predictive(record, question)[0]
            ahead = split.whole(base, values_of(exog, len(every)), first + len(y) + every)
            result[is_ahead] = figure(ahead).reshape(-1, len(columns))[steps[is_ahead] - 1]
        positions = y.index.get_indexer(labels)
        if has_started and len(rows := positions[positions >= 0]):
            exog = values_of(tables.exog_beside(y, self._cur_X, self._has_sums), len(y))
            base = None if record is None else one_step(record, rows)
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
