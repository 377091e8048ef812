"""A fitted model."""

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis import diagnostics, forecasts, innovations, responses
from .._analysis.figures import frozen
from .._analysis.forecasts import Forecast
from .._analysis.paths import simulate
from .._analysis.text import Summary
from .._analysis.updating import update
from .._core.inference import Imputation
from .._core.params import Params
from .._data.kinds import DataFrame, Frame, Table
from .._estimation.filter import smoothing
from .._estimation.record import Record
from .._estimation.status import Status
from .._reports import summary
from .._saving import save
from .figures import Figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Figures):
    """An immutable fitted VARMA model, as `fit` and `load` return it. The constructor is private.

    Results with a row for each time are DataFrames if `y` was pandas, and otherwise `(rows, m)`.
    """

    _record: Record

    def _present(self, values: np.ndarray) -> Any:
        return values.item(0) if values.ndim == 1 else frozen(values[0])

    @property
    def status(self) -> Status:
        """How the fit ended."""
        return self._record.status

    @property
    def order(self) -> tuple[int, int | tuple[int, ...], int]:
        """`(p, d, q)`. Where only some series are differenced, `d` has an entry for each."""
        return self._record.model.outline.order

    @property
    def seasonal_order(self) -> tuple[int, int, int, int] | None:
        """`(P, D, Q, s)`, or `None`."""
        s = self._record.structure
        return s.seasonal_order if s.period > 1 else None

    @property
    def params(self) -> Params:
        """The model of the differences, less any regression, with seasonal factors multiplied
        out: what the transformable functions take.
        """
        return self._record.structure.params(self._record.plain)

    def summary(self) -> Summary:
        """Return the report: a string that a notebook shows as HTML."""
        return summary.summarize(self._record)

    def table(self) -> DataFrame:
        """Return a DataFrame with a row for each parameter: `estimate`, `stderr`, `z`, `p_value`,
        the 95% limits `lower` and `upper`, and `fixed`.
        """
        import pandas as pd

        index = pd.Index(summary.labels(self._record), name="parameter")
        return pd.DataFrame(summary.columns(self._record), index)

    def __repr__(self) -> str:
        return f"<Fit: {self._record.model.title}, loglike {self.loglike:.4f}, {self.status}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def residuals(self, kind: str = "rescaled") -> Frame:
        """Return a row for each row of `y`, NaN where differencing leaves none.

        The kinds are those of `jaxvarma.residuals`.
        """
        return self._record.labels.frame(innovations.residuals(self._record, kind))

    def fitted(self) -> Frame:
        """Return each row's prediction from the rows before it, in the levels of `y`."""
        return self._record.labels.frame(self._record.filtered.predicted[0].copy())

    def impute(self) -> Imputation:
        """Return `.mean`, which is `y` with each gap filled from all the data, and `.stderr`."""
        record = self._record
        record.check_fitted()
        parts = smoothing.impute(record.structure, record.plain, record.data)
        return Imputation(*map(self._record.labels.frame, parts))

    def forecast(self, steps: int, exog: "Table | None" = None, level: float = 0.95) -> Forecast:
        """Forecast the levels of `y`. A model with regressors needs `steps` rows of `exog`.

        `.mean`, `.stderr`, `.lower` and `.upper` are `(steps, m)`, and `.cov` is `(steps, m, m)`.
        Covariances are exact for the finite sample, and take the estimates as known.
        """
        return forecasts.forecast(self._record, steps, exog, level)

    def update(self, rows: Table, exog: "Table | None" = None) -> "Fit":
        """Return a new `Fit` with the same estimates that has taken in the later `rows`.

        `rows` is `(count, m)`, or one flat row, and may hold NaN. The exact log-likelihood of the
        new rows is added to `loglike`; standard errors and status stay those of the estimation.
        """
        return Fit(update(self._record, rows, exog))

    def diagnose(self, lags: int | None = None) -> diagnostics.Diagnostics:
        """Check the residuals up to lag `lags`, and the roots. Print the result for a report.

        It has `.cross_correlation`; the tests `.hosking`, `.li_mcleod` and `.normality`, each with
        `.statistic`, `.df` and `.p_value`; `.skewness` and `.kurtosis`; `.inverse_roots` by factor;
        and `.cancellations`, the AR and MA roots that nearly undo one another.
        """
        return diagnostics.diagnose(self._record, lags)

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
        return responses.impulse_response(
            self._record, steps, orthogonal, cumulative, levels, level
        )

    def variance_decomposition(
        self, steps: int, *, levels: bool = False, level: float = 0.95
    ) -> responses.Bands:
        """Return `jaxvarma.variance_decomposition` of `params`, `(steps, m, m)`, with bands cut to
        lie from 0 to 1. The fields and `levels` are those of `impulse_response`.
        """
        return responses.variance_decomposition(self._record, steps, levels, level)

    def simulate(
        self, steps: int, paths: int = 1000, *, exog: "Table | None" = None, seed: int = 0
    ) -> np.ndarray:
        """Draw `(paths, steps, m)` futures of `y`, in its levels, given all the rows so far.

        Their means and covariances are those of `forecast`: the estimates count as known.
        """
        return simulate(self._record, steps, paths, exog, seed)

    def plot_forecast(
        self, steps: int, exog: "Table | None" = None, level: float = 0.95
    ) -> "Figure":
        """Return a matplotlib figure of `forecast`, after the latest rows if the fit has them."""
        from .._reports.plots import plot_forecast

        return plot_forecast(self._record, steps, exog, level)

    def plot_diagnostics(self, lags: int | None = None) -> "Figure":
        """Return a matplotlib figure of the residuals and of `diagnose`."""
        from .._reports.plots import plot_diagnostics

        return plot_diagnostics(self._record, lags)

    def plot_impulse_response(
        self,
        steps: int,
        orthogonal: bool = False,
        *,
        cumulative: bool = False,
        levels: bool = False,
        level: float = 0.95,
    ) -> "Figure":
        """Return a matplotlib figure of `impulse_response`, with a column for each shock."""
        from .._reports.plots import plot_impulse_response

        return plot_impulse_response(self._record, steps, orthogonal, cumulative, levels, level)

    def save(self, path: str | PathLike[str], data: bool = False) -> None:
        """Write a JSON file that `load` reads.

        A loaded fit summarises, forecasts and updates; for residuals it needs `data=True`.
        """
        save(self._record, path, data)
