"""What `sample` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpyro.infer import MCMC

from .._analysis.figures import frozen
from .._analysis.forecasts.conditions import Averages, Drivers, Steering
from .._analysis.forecasts.forecasting import Question
from .._analysis.forecasts.result import Forecast
from .._analysis.responses.bands import Bands, SignBands, impulse_response, variance_decomposition
from .._analysis.responses.structural import Identify
from .._analysis.text import Summary
from .._core.params import Params
from .._data.labels import DataFrame, Table
from .._model.shrinkage import GROUPS
from . import predictive, report
from .as_mcmc import as_mcmc
from .axes import axes_of
from .draws import Draws, NutsDraws

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws from `bayes.sample`, in the units of the data. The constructor is private.

    The leading axis of an array of draws holds them chain after chain.
    """

    _draws: Draws

    @cached_property
    def mcmc(self) -> MCMC:
        """NumPyro's own object. Its sites are the keys of `coef`, and `shrink` if there is any.

        A model that `bayes.prior` describes also has that function's own sites. Running it
        continues the chains, and changes nothing else in this posterior.
        """
        if not isinstance(self._draws, NutsDraws):
            raise AttributeError(
                "mcmc does not go with stationary=False, which does not use NumPyro"
            )
        return as_mcmc(self._draws)

    @cached_property
    def params(self) -> Params:
        """The draws of what `Fit.params` holds, as NumPy arrays."""
        each = map(self._draws.model.structure.params, self._draws.plain)
        return Params._make(frozen(np.stack(field)) for field in zip(*each, strict=True))

    @property
    def coef(self) -> dict[str, np.ndarray]:
        """The draws of what `Fit.coef` holds, fixed entries included."""
        return {key: frozen(v) for key, v in self._draws.model.coefficients(self._draws.x).items()}

    @property
    def shrink(self) -> dict[str, np.ndarray] | None:
        """The draws of what `Fit.shrink` holds, or `None` without `shrink`."""
        if not self._draws.model.shrinkage:
            return None
        return dict(zip(GROUPS, map(frozen, self._draws.scales.T), strict=True))

    def summary(self) -> Summary:
        """Return the model, each free parameter's posterior, and any signs of poor mixing.

        Example:
            `print(posterior.summary())`
        """
        return report.summarize(self._draws)

    def table(self) -> DataFrame:
        """Return a DataFrame of `mean`, `sd`, the 95% `lower` and `upper`, `ess` and `r_hat`.

        Example:
            `posterior.table()["r_hat"].max()`
        """
        import pandas as pd

        index = pd.Index(self._draws.names, name="parameter")
        return pd.DataFrame(report.columns(self._draws.by_chain), index)

    def forecast(
        self,
        steps: int,
        exog: "Table | None" = None,
        *,
        level: float = 0.95,
        given: "Table | None" = None,
        aggregated: bool = False,
        averages: Averages | None = None,
        driven_by: Drivers | None = None,
        identify: Identify | None = None,
    ) -> Forecast:
        """Forecast the levels of `y`, allowing for the uncertainty of the parameters.

        The arguments and fields are those of `Fit.forecast`. `lower` and `upper` are quantiles of
        the predictive law, which is not normal. A scenario conditions each draw's forecast, and
        does not revise the parameters.

        Example:
            `posterior.forecast(8, level=0.9).table()`
        """
        steering = Steering(averages, driven_by, identify)
        question = Question(steps, exog, level, given, aggregated=aggregated, steering=steering)
        return predictive.forecast(self._draws, question)

    def impulse_response(
        self,
        steps: int,
        orthogonal: bool = False,
        *,
        cumulative: bool = False,
        levels: bool = False,
        level: float = 0.95,
        identify: Identify | None = None,
    ) -> Bands:
        """Return the posterior `.mean`, standard deviation `.stderr`, and quantiles `.lower` and
        `.upper` of each response. The arguments and shapes are those of `Fit.impulse_response`.
        With sign restrictions, `.mean` is the median.

        Example:
            `posterior.impulse_response(12, identify="cholesky").upper`
        """
        record, x = self._draws.record, self._draws.plain
        return impulse_response(record, steps, orthogonal, cumulative, levels, level, identify, x)

    def variance_decomposition(
        self,
        steps: int,
        *,
        levels: bool = False,
        level: float = 0.95,
        identify: Identify | None = None,
    ) -> Bands:
        """Return the posterior of each shock's share of the forecast error variance.

        It has `.mean`, the standard deviation `.stderr`, and the quantiles `.lower` and `.upper`.
        The arguments and shapes are those of `Fit.variance_decomposition`.

        Example:
            `posterior.variance_decomposition(12).mean[-1]`
        """
        record, x = self._draws.record, self._draws.plain
        return variance_decomposition(record, steps, levels, level, identify, x)

    def plot_forecast(
        self,
        steps: int,
        exog: "Table | None" = None,
        *,
        level: float | Sequence[float] = 0.95,
        given: "Table | None" = None,
        aggregated: bool = False,
        change: int | None = None,
        percent: bool | None = None,
        averages: Averages | None = None,
        driven_by: Drivers | None = None,
        identify: Identify | None = None,
    ) -> "Figure":
        """Return a matplotlib figure of `forecast`, as `Fit.plot_forecast` does.

        Example:
            `posterior.plot_forecast(12, level=[0.5, 0.9])`
        """
        from .._reports.plots import Fan, plot_forecast

        steering = Steering(averages, driven_by, identify)
        question = Question(steps, exog, given=given, aggregated=aggregated, steering=steering)
        answer, fan = partial(predictive.forecast, self._draws), Fan(level, change, percent)
        return plot_forecast(self._draws.record, question, fan, answer, "credible intervals")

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
        """Return a matplotlib figure of `impulse_response`, whose arguments it takes.

        Example:
            `posterior.plot_impulse_response(12, identify="cholesky")`
        """
        from .._reports.plots.responses import draw_responses

        bands = self.impulse_response(
            steps, orthogonal, cumulative=cumulative, levels=levels, level=level, identify=identify
        )
        record = self._draws.record
        return draw_responses(
            record, bands, _note(bands, level), orthogonal, cumulative, levels, identify
        )

    def plot_variance_decomposition(
        self,
        steps: int,
        *,
        levels: bool = False,
        level: float = 0.95,
        identify: Identify | None = None,
    ) -> "Figure":
        """Return a matplotlib figure of `variance_decomposition`, whose arguments it takes.

        Example:
            `posterior.plot_variance_decomposition(12)`
        """
        from .._reports.plots.responses import draw_shares

        bands = self.variance_decomposition(steps, levels=levels, level=level, identify=identify)
        return draw_shares(self._draws.record, bands, _note(bands, level), levels, identify)

    def to_arviz(self) -> Any:
        """Return the draws and the sampler's statistics for ArviZ, labelled with the series.

        Example:
            `arviz.summary(posterior.to_arviz())`
        """
        try:
            import arviz
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError("to_arviz needs ArviZ: pip install arviz") from error
        coords, dims = axes_of(self._draws.model)
        if not isinstance(self._draws, NutsDraws):
            sites = self.coef | ({"shrink": self._draws.scales} if self.shrink else {})
            shape = self._draws.by_chain.shape[:2]
            sites = {key: value.reshape(*shape, *value.shape[1:]) for key, value in sites.items()}
            groups = sites if arviz.__version__.startswith("0.") else {"posterior": sites}
            return arviz.from_dict(groups, coords=coords, dims=dims)
        run = as_mcmc(self._draws)  # `self.mcmc` may have been continued.
        with jax.enable_x64(True):
            return arviz.from_numpyro(run, coords=coords, dims=dims, log_likelihood=False)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _note(bands: Bands, level: float) -> str:
    from .._reports.plots.canvas import percent

    centres = "medians" if isinstance(bands, SignBands) else "means"
    return f"posterior {centres}, with {percent(level)} pointwise credible bands"
