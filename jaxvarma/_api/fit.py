"""`Fit`: one fitted model, and all that follows from it."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis import components, diagnostics, hypotheses
from .._analysis.components import SmoothedFactors, factors
from .._analysis.hypotheses import Restrictions, wald
from .._analysis.responses import bands
from .._analysis.responses.structural import Identify
from .._analysis.text import ChiSquare, Summary
from .._core.inference import Imputation
from .._core.params import checked_flag
from .._data.labels import DataFrame, Frame, Table
from .._families.delta import frozen
from .._families.results import Results
from .._forecast import forecasting
from .._forecast.conditional import Averages, Conditions, Drivers
from .._forecast.forecasting import ForecastRequest, simulate
from .._forecast.given import as_given
from .._forecast.news import news
from .._forecast.nowcasting import Nowcast, nowcast
from .._forecast.result import Forecast
from .._forecast.updating import update
from .._optimize.status import Status
from .._reports import summary
from .._saving import derived, save
from .alerts import warn_of
from .figures import Figures, News
from .likelihood import Likelihood

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Figures):
    """An immutable fitted VARMA model, as `fit` and `load` return it. The constructor is private.

    Results with a row for each time are DataFrames if `y` was pandas, and otherwise `(rows, m)`.
    """

    _results: Results

    def _present(self, values: np.ndarray) -> Any:
        return values.item(0) if values.ndim == 1 else frozen(values[0])

    @property
    def status(self) -> Status:
        """How the fit ended."""
        return self._results.status

    @property
    def order(self) -> tuple[int, int | tuple[int, ...], int]:
        """`(p, d, q)`. Where only some series are differenced, `d` has an entry for each."""
        return self._results.model.order

    @property
    def seasonal_order(self) -> tuple[int, ...] | list[tuple[int, ...]] | None:
        """`(P, D, Q, s)`; a list of those if there are several seasons; or `None`."""
        seasons: list[tuple[int, ...]] = [tuple(one) for one in self._results.structure.seasons]
        return seasons[0] if len(seasons) == 1 else seasons or None

    def likelihood(self) -> Callable[..., Any]:
        """Return the whole model's log-likelihood, as a function that JAX can transform.

        Call it as `f(coef)` or `f(coef, y, exog)`, with a dict like `coef`. It has the model's
        differences, seasons, regressors, form and innovation distribution, and NaN in `y` is a
        gap. `f(fit.coef)` is `fit.loglike`. Inadmissible coefficients give `-inf`, with a zero
        gradient.

        Example:
            `jax.grad(fit.likelihood())(fit.coef)`
        """
        return Likelihood(self._results)

    def summary(self) -> Summary:
        """Return the report: a string that a notebook shows as HTML.

        Example:
            `print(fit.summary())`
        """
        return summary.summarize(self._results)

    def table(self) -> DataFrame:
        """Return a DataFrame with a row for each parameter: `estimate`, `stderr`, `z`, `p_value`,
        the 95% limits `lower` and `upper`, and `fixed`.

        Example:
            `fit.table()[["estimate", "stderr"]]`
        """
        import pandas as pd

        index = pd.Index(summary.labels(self._results), name="parameter")
        return pd.DataFrame(summary.columns(self._results), index)

    def __repr__(self) -> str:
        return f"<Fit: {self._results.model.title}, loglike {self.loglike:.4f}, {self.status}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def residuals(self, kind: str = "rescaled") -> Frame:
        """Return the residuals, with a row for each row of `y`.

        Rows that differencing uses up are NaN.

        Args:
            kind: One of the kinds of `jaxvarma.residuals`.

        Example:
            `fit.residuals("standardized")`
        """
        return self._results.labels.frame(diagnostics.residuals(self._results, kind))

    def fitted(self) -> Frame:
        """Return each row's prediction from the rows before it, in the levels of `y`.

        Under a transform it is the median.

        Example:
            `errors = y - fit.fitted()`
        """
        return self._results.labels.frame(components.fitted(self._results))

    def volatility(self) -> Frame:
        """Return each row's standard deviation given the rows before it; NaN where `fitted` is.

        Example:
            `jv.fit(returns, (0, 0), volatility="garch").volatility()`
        """
        return self._results.labels.frame(diagnostics.volatility(self._results))

    @property
    def transform(self) -> dict[str, float]:
        """Each series' Box-Cox power: 0 for the log, and 1 for no transform."""
        prep, names = self._results.prep, self._results.labels.names
        return {name: prep.transforms[j].power if prep else 1.0 for j, name in enumerate(names)}

    @property
    def outliers(self) -> DataFrame:
        """A row for each outlier: `time`, `series`, `kind` (`"additive"` or `"level"`), its `size`
        in the transformed series, and `t`, which is that over its standard error.
        """
        return components.outliers(self._results)

    def components(self) -> DataFrame:
        """Return a DataFrame of the parts that add up to each transformed series.

        Its columns are by series and part. The parts are `level`, one for each cycle of the
        calendar, `holidays`, `exog`, `outliers` and `rest`. Trading days count as `week`, and
        `exog` includes what the regressors' past adds.

        Example:
            `fit.components()["sales"]`
        """
        return components.components(self._results)

    def effects(self) -> DataFrame:
        """Return a DataFrame of the coefficients of the calendar, and of responses to `exog`.

        It has a row for each `series`, `part` and `term`, with its `estimate` and `stderr`.

        Example:
            `jv.auto(sales, holidays="US").effects()`
        """
        return components.effects(self._results)

    def impute(self, *, aggregated: bool = False) -> Imputation:
        """Return `.mean`, which is `y` with each gap filled from all the data, and `.stderr`.

        Args:
            aggregated: With `aggregate`, whether to return the sums, not the underlying series.

        Example:
            `fit.impute().mean`
        """
        parts = components.impute(self._results, checked_flag("aggregated", aggregated))
        return Imputation(*map(self._results.labels.frame, parts))

    def forecast(
        self,
        steps: int,
        exog: "Table | None" = None,
        level: float = 0.95,
        *,
        given: "Table | None" = None,
        estimation_error: bool = False,
        aggregated: bool = False,
        averages: Averages | None = None,
        driven_by: Drivers | None = None,
        identify: Identify | None = None,
    ) -> Forecast:
        """Forecast the levels of `y`. A model with regressors needs `steps` rows of `exog`.

        `.mean`, `.stderr`, `.lower` and `.upper` are `(steps, m)`, and `.cov` is `(steps, m, m)`.
        Covariances are exact for the finite sample. The result is the whole distribution, with
        `.median`, `.quantile(q)`, `.cdf(values)`, `.paths(n)`, `.score(actual)` and `.table()`.

        Args:
            steps: How many rows to forecast.
            exog: The regressors of those rows, if the model has any.
            level: The probability between `.lower` and `.upper`.
            given: A scenario: `(steps, m)` later rows of `y`, NaN where free. The other cells are
                conditional on all of it. A DataFrame may leave out series, and dated rows.
            estimation_error: Whether to add the error that comes from the estimates, which needs
                the data and standard errors. Otherwise the estimates count as known.
            aggregated: With `aggregate`, whether to forecast the sums, not the underlying series.
            averages: More conditions, each `(series, first, last, value)`: the series averages
                `value` over those rows, which are dates or steps from 1.
            driven_by: The only shocks that move to meet the scenario, by their positions among
                those of `identify`, which is as in `impulse_response`.

        Example:
            `fit.forecast(8, level=0.8).upper`
        """
        given, asked = as_given(given, self._results), Conditions(averages, driven_by, identify)
        request = ForecastRequest(steps, exog, level, given, estimation_error, aggregated, asked)
        return forecasting.forecast(self._results, request)

    def update(self, rows: Table, exog: "Table | None" = None) -> "Fit":
        """Return a new `Fit` with the same estimates that has taken in later rows.

        The exact log-likelihood of the new rows is added to `loglike`. Standard errors and status
        stay those of the estimation.

        Dated rows are matched by date. One seen before is skipped if it is the same, and otherwise
        revises the data; NaN revises nothing. Dates that are skipped become gaps, with a warning.

        Args:
            rows: `(count, m)`, or one flat row. It may hold NaN. With `aggregate` or `Factors`, a
                table may name only the series that have new values.
            exog: The regressors of those rows, if the model has any. For a fit from `auto`, a row
                in which one is NaN is a gap, with a warning.

        Example:
            `fit.update(today).forecast(7)`
        """
        results, notes = update(self._results, rows, exog, Counter())
        warn_of(notes)
        return Fit(derived(results, self._results))

    def nowcast(
        self, series: Hashable, time: Any, level: float = 0.95, *, exog: "Table | None" = None
    ) -> Nowcast:
        """Return the `.mean`, `.stderr`, `.lower` and `.upper` of `series` at `time`, as numbers.

        After the table they are those of `forecast`. Inside it they are those of `impute`, which
        needs the data, and a value that was observed has no error.

        Args:
            series, time: As in `news`. For a series in `aggregate`, the result is the aggregate.
            level: The probability between `.lower` and `.upper`.
            exog: The regressors of every row after the fit's last, up to `time`.

        Example:
            `fit.nowcast("gdp", "2024Q2").mean`
        """
        return nowcast(self._results, series, time, level, exog)

    def news(self, rows: Table, series: Hashable, time: Any, exog: "Table | None" = None) -> News:
        """Say how each new or revised cell in `rows` moves the estimate of `series` at `time`.

        The result has `.before` and `.after`, as `impute(aggregated=True)` would give them, a
        `.table` of the cells and their impacts, and `.plot()`.

        Args:
            rows: As for `update`. Dated rows may fill in or revise earlier ones, where NaN leaves a
                cell as it was. A DataFrame may leave out series.
            series: A name or a position. An aggregated series means its sum.
            time: A date, past or future, or a row's number. A longer period, such as `"2024Q2"`
                among months, stands for its last row.
            exog: The regressors of every row after the fit's last, up to `time` or the last of
                `rows`, whichever is later.

        Example:
            `fit.news(may, "gdp", "2024Q2").table`
        """
        return News(*news(self._results, rows, series, time, exog))

    def factors(self) -> SmoothedFactors:
        """Return the `.mean` and `.stderr` of the `Factors`, `(n, k)`, given all the rows.

        Example:
            `jv.fit(y, jv.Factors(2)).factors().mean`
        """
        return factors(self._results)

    def diagnose(self, lags: int | None = None) -> diagnostics.Diagnostics:
        """Check the residuals up to lag `lags`, and the roots. Print the result for a report.

        It has `.cross_correlation`; the tests `.hosking`, `.li_mcleod` and `.normality`, each with
        `.statistic`, `.df` and `.p_value`; `.skewness` and `.kurtosis`; `.inverse_roots` by factor;
        and `.cancellations`, the AR and MA roots that nearly undo one another.

        Args:
            lags: The longest lag to test. By default it depends on the rows, seasons and orders.

        Example:
            `print(fit.diagnose(10))`
        """
        return diagnostics.diagnose(self._results, lags)

    def granger(self, cause: hypotheses.Which, effect: hypotheses.Which | None = None) -> ChiSquare:
        """Test whether the past of `cause` helps to predict `effect` one row ahead.

        The prediction also uses the past of all the other series. The null hypothesis is that their
        block of `theta(B)^-1 phi(B)` is zero.

        Args:
            cause, effect: Each is a name, a position or a list of them. By default, `effect` is
                every other series.

        Returns:
            Wald's `.statistic`, `.df` and `.p_value`.

        Example:
            `fit.granger("unemp", "infl").p_value`
        """
        return hypotheses.granger(self._results, cause, effect)

    def wald(self, function: Restrictions) -> ChiSquare:
        """Test that `function(coef)` is zero. Returns `.statistic`, `.df` and `.p_value`.

        Args:
            function: Takes a dict like `coef`, and returns a number, an array or a list of them.
                JAX differentiates it, so it must use `jax.numpy`. A repeated restriction counts
                once.

        Example:
            `fit.wald(lambda coef: coef["phi"][:, 0, 0].sum() - 1).p_value`
        """
        return wald(self._results, function)

    def impulse_response(
        self,
        steps: int,
        orthogonal: bool = False,
        *,
        cumulative: bool = False,
        levels: bool = False,
        level: float = 0.95,
        identify: Identify | None = None,
    ) -> bands.Bands:
        """Return `.mean`, `.stderr`, `.lower` and `.upper`, `(steps + 1, m, m)`, and `.table()`.

        `.mean` is `jaxvarma.impulse_response` of `params`, so with differencing it describes the
        differences; `levels=True` describes `y` itself. Bands are pointwise, by the delta method.

        `identify` asks for `k` uncorrelated, structural shocks, and the arrays then end in `k`:

        - `"cholesky"`, or `"long_run"` for a lower-triangular long-run effect.
        - `{"impact": array, "long_run": array}`, by series and shock, with 0 where an effect is
          zero and NaN where it is free.
        - `{"instrument": z, "series": name}`: one shock, which raises that series by 1 on impact.
          The result has `.first_stage`, the F statistic.
        - `{"signs": {name: 1 or -1}, "steps": 5}`, or `(m, k)` signs with NaN where free, and any
          zeros as above. `.mean` is the median over `"draws"` of the parameters and rotations,
          the limits are quantiles, and `.accepted` is the share of rotations that were kept.

        Args:
            steps: The last step. Step 0 is the impact.
            orthogonal: Whether the shocks are Cholesky's, in place of one unit of each error.
            cumulative: Whether to sum the responses up to each step.
            level: The probability between `.lower` and `.upper`.

        Example:
            `fit.impulse_response(20, identify={"signs": {"tbilrate": 1, "infl": -1}}).mean`
        """
        return bands.impulse_response(
            self._results, steps, orthogonal, cumulative, levels, level, identify
        )

    def variance_decomposition(
        self,
        steps: int,
        *,
        levels: bool = False,
        level: float = 0.95,
        identify: Identify | None = None,
    ) -> bands.Bands:
        """Return each shock's share of each series' forecast error variance, `(steps, m, k)`.

        The result is like that of `impulse_response`. Bands are cut to lie from 0 to 1.

        Args:
            steps: The longest horizon. Entry `[h, i, j]` is for the forecast `h + 1` rows ahead.
            levels, level, identify: As in `impulse_response`. By default the shocks are Cholesky's.

        Example:
            `fit.variance_decomposition(12).mean[-1]`
        """
        return bands.variance_decomposition(self._results, steps, levels, level, identify)

    def historical_decomposition(
        self, identify: Identify | None = None, *, levels: bool = False
    ) -> bands.History:
        """Return `.shares`, `(n, m, k)`: what each orthogonal shock added to each series and row.

        `.base + .shares.sum(axis=-1)` is `y` after any transform and differences, or with `levels`
        `y` itself, with gaps filled. `.shocks` are the shocks, and `.table()` has names and dates.

        Args:
            identify, levels: As in `impulse_response`. By default the shocks are Cholesky's.

        Example:
            `fit.historical_decomposition("long_run").table()`
        """
        return bands.historical_decomposition(self._results, identify, levels)

    def simulate(
        self, steps: int, paths: int = 1000, *, exog: "Table | None" = None, seed: int = 0
    ) -> np.ndarray:
        """Draw `(paths, steps, m)` futures of `y`, in its levels, given all the rows so far.

        These are the `.paths` of `forecast`, which also takes a scenario and estimation error.

        Args:
            steps, exog: As in `forecast`.
            paths: The number of draws.
            seed: The same seed gives the same draws.

        Example:
            `fit.simulate(6, paths=5000).max(axis=1)`
        """
        return simulate(self._results, steps, paths, exog, seed)

    def plot_forecast(
        self,
        steps: int,
        exog: "Table | None" = None,
        level: float | Sequence[float] = 0.95,
        *,
        given: "Table | None" = None,
        estimation_error: bool = False,
        aggregated: bool = False,
        change: int | None = None,
        percent: bool | None = None,
        averages: Averages | None = None,
        driven_by: Drivers | None = None,
        identify: Identify | None = None,
    ) -> "Figure":
        """Return a matplotlib figure of `forecast`, after the latest rows if the fit has them.

        Args:
            steps, exog, given, estimation_error, aggregated, averages, driven_by, identify: As in
                `forecast`.
            level: That of the band, or a list of levels for a fan.
            change: Draw each series' change over so many rows, in place of its level.
            percent: Whether that change is a growth in percent, or else a difference.

        Example:
            `fit.plot_forecast(12, level=[0.5, 0.8, 0.95])`
        """
        from .._reports.plots import forecasts

        given, asked = as_given(given, self._results), Conditions(averages, driven_by, identify)
        request = ForecastRequest(steps, exog, 0.95, given, estimation_error, aggregated, asked)
        fan = forecasts.Fan(level, change, percent)
        answer = partial(forecasting.forecast, self._results)
        return forecasts.plot_forecast(self._results, request, fan, answer, "intervals")

    def plot_components(self) -> "Figure":
        """Return a matplotlib figure of `components`, for up to six series.

        Below them are the responses to up to three regressors that act through curves or their
        past: each row's effect against the regressor's value, and how the effect of one row fades.

        Example:
            `fit.plot_components().savefig("components.png")`
        """
        from .._reports.plots import analyses

        return analyses.plot_components(self._results)

    def plot_diagnostics(self, lags: int | None = None) -> "Figure":
        """Return a matplotlib figure of the residuals and of `diagnose`.

        Args:
            lags: As in `diagnose`.

        Example:
            `fit.plot_diagnostics().savefig("diagnostics.png")`
        """
        from .._reports.plots import analyses

        return analyses.plot_diagnostics(self._results, lags)

    def plot_impulse_response(
        self,
        steps: int,
        orthogonal: bool = False,
        *,
        cumulative: bool = False,
        levels: bool = False,
        level: float = 0.95,
        identify: Identify | None = None,
    ) -> "Figure":
        """Return a matplotlib figure of `impulse_response`, with a column for each shock.

        Args:
            steps, orthogonal, cumulative, levels, level, identify: As in `impulse_response`.

        Example:
            `fit.plot_impulse_response(20, identify="cholesky")`
        """
        from .._reports.plots import analyses

        kind = orthogonal, cumulative, levels
        found = bands.impulse_response(self._results, steps, *kind, level, identify)
        note = analyses.note_on(found, level)
        return analyses.draw_responses(self._results, found, note, *kind, identify)

    def plot_variance_decomposition(
        self,
        steps: int,
        *,
        levels: bool = False,
        level: float = 0.95,
        identify: Identify | None = None,
    ) -> "Figure":
        """Return a matplotlib figure of `variance_decomposition`, with a column for each shock.

        Args:
            steps, levels, level, identify: As in `variance_decomposition`.

        Example:
            `fit.plot_variance_decomposition(12)`
        """
        from .._reports.plots import analyses

        found = bands.variance_decomposition(self._results, steps, levels, level, identify)
        note = analyses.note_on(found, level)
        return analyses.draw_shares(self._results, found, note, levels, identify)

    def plot_historical_decomposition(
        self, identify: Identify | None = None, *, levels: bool = False
    ) -> "Figure":
        """Return a matplotlib figure of `historical_decomposition`, for the latest 2,000 rows.

        Args:
            identify, levels: As in `historical_decomposition`.

        Example:
            `fit.plot_historical_decomposition("cholesky")`
        """
        from .._reports.plots import analyses

        return analyses.plot_historical_decomposition(self._results, identify, levels)

    def save(self, path: str | PathLike[str], data: bool = False) -> None:
        """Write the fit to a JSON file that `load` reads.

        Args:
            path: The file, which is replaced atomically. If the fit was loaded from it and it has
                changed since, that is a `ValueError`, so that no other job's rows are lost.
            data: Whether to keep the data too. A loaded fit summarises, forecasts and updates
                without them, but needs them for residuals and for revised rows.

        Example:
            `fit.save("fit.json", data=True)`
        """
        save(self._results, path, data)
