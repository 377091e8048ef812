"""A fitted model."""

from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from .._analysis import diagnostics, responses
from .._analysis.forecasts import (
    Forecast,
    checked_steps,
    exog_index,
    forecast_from,
    later_exog,
    with_labels,
)
from .._analysis.paths import simulate
from .._analysis.residuals import one_step
from .._core.boundary import checked_choice
from .._core.inference import RESIDUAL_KINDS, Imputation
from .._core.params import Params
from .._data.labels import Labels, read_rows
from .._data.series import Series
from .._estimation.estimating import Estimates
from .._estimation.filter import smoothing
from .._estimation.filter.filtering import Filtered, FilterState, filter_more, filter_series
from .._estimation.status import Status
from .._model.model import Model
from .._reports import summary
from .estimated import Estimated, frozen


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimated):
    """An immutable fitted VARMA model, as `fit` and `load` return it. The constructor is private.

    Results with a row for each time are DataFrames if `y` was pandas, and otherwise `(rows, m)`.
    """

    _model: Model
    _estimates: Estimates  # of one member
    _labels: Labels
    _stderr_kind: str | None
    _series: Series | None  # None after loading a file saved without the data
    _known_state: FilterState | None = None
    _known_checks: list[tuple[str, str]] | None = None  # `_checks`, when loaded without the data

    def _present(self, values: np.ndarray) -> Any:
        return values.item(0) if values.ndim == 1 else frozen(values[0])

    @property
    def _data(self) -> Series:
        if self._series is None:
            raise ValueError(
                "this needs the data, and the fit was saved without them: "
                "save it with save(path, data=True)"
            )
        return self._series

    @cached_property
    def _filtered(self) -> Filtered:
        self._check_fitted()
        return filter_series(self._model.structure, self._estimates.x, self._data)

    @property
    def _state(self) -> FilterState:
        self._check_fitted()
        return self._known_state or self._filtered.state

    @cached_property
    def _checks(self) -> list[tuple[str, str]]:
        """The summary's lines on the residuals, as pairs of a label and a text."""
        if self.status == Status.BAD_DATA:
            return []
        return (self._known_checks or []) if self._series is None else diagnostics.headline(self)

    def _check_fitted(self) -> None:
        if self.status == Status.BAD_DATA:
            raise ValueError(f"this series was not fitted: {self.message}")

    @property
    def status(self) -> Status:
        """How the fit ended."""
        return Status(self._estimates.status[0])

    @property
    def order(self) -> tuple[int, int, int]:
        """`(p, d, q)`."""
        return self._model.structure.order

    @property
    def seasonal_order(self) -> tuple[int, int, int, int] | None:
        """`(P, D, Q, s)`, or `None`."""
        s = self._model.structure
        return s.seasonal_order if s.period > 1 else None

    @property
    def params(self) -> Params:
        """The model of the differences, less any regression, with seasonal factors multiplied
        out: what the transformable functions take.
        """
        return self._model.params(self._estimates.x[0])

    def summary(self) -> summary.Summary:
        """Return the report: a string that a notebook shows as HTML."""
        return summary.summarize(self)

    def table(self) -> Any:
        """Return a DataFrame with a row for each parameter: `estimate`, `stderr`, `z`, `p_value`,
        the 95% limits `lower` and `upper`, and `fixed`.
        """
        import pandas as pd

        return pd.DataFrame(summary.columns(self), pd.Index(self._model.names, name="parameter"))

    def __repr__(self) -> str:
        return f"<Fit: {summary.title(self._model)}, loglike {self.loglike:.4f}, {self.status}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _residuals(self, kind: str) -> np.ndarray:
        checked_choice("kind", kind, RESIDUAL_KINDS)
        self._check_fitted()
        s, x = self._model.structure, self._estimates.x[0]
        if kind in ("smoothed", "conditional"):
            return smoothing.shocks(s, x, self._data, kind == "smoothed")
        errors = self._data.y[0] - self._filtered.predicted[0]
        return one_step(errors, self._filtered.cov[0], s.block(x, "sigma"), kind)

    def residuals(self, kind: str = "rescaled") -> Any:
        """Return a row for each row of `y`, NaN where differencing leaves none.

        The kinds are those of `jaxvarma.residuals`.
        """
        return self._labels.frame(self._residuals(kind))

    def fitted(self) -> Any:
        """Return each row's prediction from the rows before it, in the levels of `y`."""
        return self._labels.frame(self._filtered.predicted[0].copy())

    def impute(self) -> Imputation:
        """Return `.mean`, which is `y` with each gap filled from all the data, and `.stderr`."""
        self._check_fitted()
        parts = smoothing.impute(self._model.structure, self._estimates.x[0], self._data)
        return Imputation(*map(self._labels.frame, parts))

    def forecast(self, steps: int, exog: Any = None, level: float = 0.95) -> Forecast:
        """Forecast the levels of `y`. A model with regressors needs `steps` rows of `exog`.

        `.mean`, `.stderr`, `.lower` and `.upper` are `(steps, m)`, and `.cov` is `(steps, m, m)`.
        Covariances are exact for the finite sample, and take the estimates as known.
        """
        steps = checked_steps(steps)
        future = later_exog(self._model, exog, steps, self._labels.index)
        result = forecast_from(self._model, self._estimates.x, self._state, future[None], level)
        given = exog_index(self._model, exog)
        return with_labels(Forecast(*(part[0] for part in result)), self._labels, given)

    def update(self, rows: Any, exog: Any = None) -> "Fit":
        """Return a new `Fit` with the same estimates that has taken in the later `rows`.

        `rows` is `(count, m)`, or one flat row, and may hold NaN. The exact log-likelihood of the
        new rows is added to `loglike`; standard errors and status stay those of the estimation.
        """
        values, index = read_rows(rows, self._labels, "rows")
        if len(values) == 0:
            return self
        later = Series.of(
            [values], [later_exog(self._model, exog, len(values), self._labels.index)]
        )
        labels = self._labels.extended(len(values), index, exog_index(self._model, exog))
        filtered = filter_more(self._model.structure, self._estimates.x, self._state, later)
        estimates = replace(
            self._estimates,
            loglike=self._estimates.loglike + filtered.loglike,
            nobs=self._estimates.nobs + (~np.isnan(values)).any(axis=1).sum(),
        )
        series = self._series and self._series.followed_by(later)
        checks = diagnostics.outdated(self._checks) if series is None else None
        return Fit(
            self._model, estimates, labels, self._stderr_kind, series, filtered.state, checks
        )

    def diagnose(self, lags: int | None = None) -> diagnostics.Diagnostics:
        """Check the residuals up to lag `lags`, and the roots. Print the result for a report.

        It has `.cross_correlation`; the tests `.hosking`, `.li_mcleod` and `.normality`, each with
        `.statistic`, `.df` and `.p_value`; `.skewness` and `.kurtosis`; `.inverse_roots` by factor;
        and `.cancellations`, the AR and MA roots that nearly undo one another.
        """
        return diagnostics.diagnose(self, lags)

    def impulse_response(
        self,
        steps: int,
        orthogonal: bool = False,
        *,
        cumulative: bool = False,
        levels: bool = False,
        level: float = 0.95,
    ) -> responses.Bands:
        """Return `.mean`, `.stderr`, `.lower` and `.upper`, each `(steps + 1, m, m)`.

        `.mean` is `jaxvarma.impulse_response` of `params`, so with differencing it describes the
        differences; `levels=True` describes `y` itself. Bands are pointwise, by the delta method.
        """
        return responses.impulse_response(self, steps, orthogonal, cumulative, levels, level)

    def variance_decomposition(
        self, steps: int, *, levels: bool = False, level: float = 0.95
    ) -> responses.Bands:
        """Return `jaxvarma.variance_decomposition` of `params`, `(steps, m, m)`, with bands cut to
        lie from 0 to 1. The fields and `levels` are those of `impulse_response`.
        """
        return responses.variance_decomposition(self, steps, levels, level)

    def simulate(
        self, steps: int, paths: int = 1000, *, exog: Any = None, seed: int = 0
    ) -> np.ndarray:
        """Draw `(paths, steps, m)` futures of `y`, in its levels, given all the rows so far.

        Their means and covariances are those of `forecast`: the estimates count as known.
        """
        return simulate(self, steps, paths, exog, seed)

    def plot_forecast(self, steps: int, exog: Any = None, level: float = 0.95) -> Any:
        """Return a matplotlib figure of `forecast`, after the latest rows if the fit has them."""
        from .._reports.plots import plot_forecast

        return plot_forecast(self, steps, exog, level)

    def plot_diagnostics(self, lags: int | None = None) -> Any:
        """Return a matplotlib figure of the residuals and of `diagnose`."""
        from .._reports.plots import plot_diagnostics

        return plot_diagnostics(self, lags)

    def plot_impulse_response(
        self,
        steps: int,
        orthogonal: bool = False,
        *,
        cumulative: bool = False,
        levels: bool = False,
        level: float = 0.95,
    ) -> Any:
        """Return a matplotlib figure of `impulse_response`, with a column for each shock."""
        from .._reports.plots import plot_impulse_response

        return plot_impulse_response(self, steps, orthogonal, cumulative, levels, level)

    def save(self, path: str | PathLike[str], data: bool = False) -> None:
        """Write a JSON file that `load` reads.

        A loaded fit summarises, forecasts and updates; for residuals it needs `data=True`.
        """
        from .._saving import save

        save(self, path, data)
