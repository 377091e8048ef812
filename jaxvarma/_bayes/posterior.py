"""`Posterior`, which `sample` returns, with its summary and its forecasts.

The posterior predictive distribution is an equal mixture of each draw's forecast. In a scenario
with `averages` or `driven_by`, each draw meets the conditions by itself.
"""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpyro.infer import MCMC

from .._analysis.responses.bands import Bands, SignBands, impulse_response, variance_decomposition
from .._analysis.responses.scheme import caution
from .._analysis.responses.structural import Identify
from .._analysis.text import WIDTH, Summary, aligned
from .._core.params import Params
from .._data.labels import DataFrame, Table
from .._data.series import Series
from .._distributions.base import Distribution, Sampled, check_sample_size, seeds, variances
from .._distributions.closed_forms import Mixture
from .._families.delta import frozen
from .._families.varma.family import ahead_of
from .._families.varma.paths import Paths
from .._forecast import conditional
from .._forecast.conditional import ABSURD, Averages, Conditioned, Conditions, Drivers, Scenario
from .._forecast.forecasting import ForecastRequest, later_rows
from .._forecast.result import Forecast, Origin, labelled
from .._kalman.filter import filter_to_end, latest
from .._model.shrinkage import GROUPS
from .._model.structure import Structure
from .chains import bulk_ess, r_hat
from .checks import to_arviz
from .draws import Draws, NutsDraws, as_mcmc

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = ("#.6g", "#.4g", "#.6g", "#.6g", ".0f", ".3f")
_NUMBERS_AT_ONCE = 2**23
_LEAST_ROWS = 256  # that the filter makes room for
_LEAST_COMPONENTS = 2000  # with t shocks, where each is also a draw of the shocks' scales
_MOST_FOR_PATHS = 1000  # posterior draws


def columns(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Return the columns of the table of parameters, from `(chains, draws, k)` values."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    return {
        "mean": draws.mean(axis=(0, 1)),
        "sd": draws.std(axis=(0, 1), ddof=1),
        "lower": lower,
        "upper": upper,
        "ess": bulk_ess(draws),
        "r_hat": r_hat(draws),
    }


def summarize(draws: Draws) -> Summary:
    """Return the whole report."""
    model, (chains, length, _), thin = draws.model, draws.by_chain.shape, draws.options.thin
    lines = [f"Posterior of {model.title}", "", *("    " + line for line in model.equations), ""]
    spacing = f", {thin} transitions apart" if thin != 1 else ""
    lines.append(
        f"Chains: {chains}   Draws per chain: {length}{spacing}   Divergences: {draws.divergences}"
    )
    if problems := draws.problems:
        lines += textwrap.wrap(" ".join(["Warning:", *problems]), WIDTH, subsequent_indent=" " * 9)
    cells = [["parameter", "mean", "sd", "2.5%", "97.5%", "ESS", "R-hat"]]
    for name, *row in zip(draws.names, *columns(draws.by_chain).values(), strict=True):
        cells.append([name, *map(format, row, _FORMATS)])
    return Summary("\n".join([*lines, "", *aligned(cells)]))


def forecast(draws: Draws, request: ForecastRequest) -> Forecast:
    """See `Posterior.forecast`."""
    request, s = request.checked(), draws.model.structure
    later, index = later_rows(draws.model, draws.labels, request)
    is_scenario = bool(request.steering) or not np.isnan(later.y).all()
    if s.shocks.varies or (is_scenario and not s.shocks.is_normal):
        check_sample_size(later.y.shape)  # before every draw is filtered
    x, scenario, impact = draws.reduced, None, None
    if request.steering:
        y, exog = later.y[0], later.exog[0]
        scenario = conditional.read_scenario(draws.results, request.steering, y, exog, index)
        later = later._replace(y=later.y * np.nan)
        if scenario.drivers is not None:
            x, impact = scenario.scheme.sample(draws.results, x)[:2]
    each = _EachDraw(s, x, latest(s, draws.series), later, request.aggregated, scenario, impact)
    origin = Origin(draws.labels, int(draws.series.lengths[0]), index)
    return labelled(each.conditional() if scenario else each.mixture(), request.level, [origin])


@dataclass(frozen=True, eq=False)
class _EachDraw:
    """The forecasts at the reduced forms `x`, made a few at a time."""

    s: Structure
    x: np.ndarray
    series: Series
    later: Series
    aggregated: bool
    scenario: Scenario | None
    impact: np.ndarray | None  # each draw's, if only chosen shocks may move

    def _batches(self, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, Paths, np.ndarray]]:
        """Yield a few of the `chosen` draws at a time, with their paths and covariances."""
        s, rows = self.s, max(self.series.y.shape[1], self.later.y.shape[1], _LEAST_ROWS)
        count = 1 + len(chosen) * (rows * s.m * (s.m + 4) + s.state_size**2) // _NUMBERS_AT_ONCE
        for part in np.array_split(chosen, min(count, len(chosen))):
            x, copies = self.x[part], np.zeros(len(part), int)
            state = filter_to_end(s, x, self.series.take(copies))[1]
            yield part, *ahead_of(s, x, state, self.later.take(copies), self.aggregated)

    def _conditioned(self, i: int, free: Paths, errors: np.ndarray) -> Conditioned:
        assert self.scenario
        impact = None if self.impact is None else self.impact[i]
        return self.scenario.conditioned(self.s, free.x, free, free.mean, errors, impact)

    def mixture(self) -> Distribution:
        """Return the distribution with no conditions but the given cells."""
        every = np.arange(len(self.x))
        parts = [
            (paths.mean, variances(cov), variances(paths.later_cov), cov.sum(axis=0, keepdims=True))
            for _, paths, cov in self._batches(every)
        ]
        means, spreads, later, covs = map(np.concatenate, zip(*parts, strict=True))
        (mean, cov), draw, df = _pooled(means, covs), partial(self._paths, every), self.s.df(self.x)
        if self.s.shocks.varies:
            return Sampled(draw, mean.shape, mean)
        if np.isinf(df).all():
            return Mixture(mean, cov, draw, means, np.sqrt(spreads), np.array(np.inf))
        if not np.isnan(self.later.y).all():
            return Sampled(draw, mean.shape, mean, cov)
        return Mixture(mean, cov, draw, *_t_components(means, spreads, later, df))

    def conditional(self) -> Distribution:
        """Return the scenario's distribution, or raise unless most of the draws can meet it."""
        parts, failure = [], None
        for part, together, _ in self._batches(np.arange(len(self.x))):
            for k, i in enumerate(part):
                errors = (free := together.member(k)).loadings()
                try:
                    one = self._conditioned(i, free, errors)
                    parts.append((i, one.moved(free.mean), one.covariance(errors), one.largest))
                except ValueError as error:
                    failure = error
        if failure and 2 * len(parts) <= len(self.x):
            raise failure
        *each, largest = map(np.array, zip(*parts, strict=True))
        is_kept = _plausible(largest, len(self.x))
        kept, means, covs = (part[is_kept] for part in each)
        (mean, cov), draw = _pooled(means, covs), partial(self._paths, kept)
        if not self.s.shocks.is_normal:
            return Sampled(draw, mean.shape, mean)
        return Mixture(mean, cov, draw, means, np.sqrt(variances(covs)), np.array(np.inf))

    def _paths(self, kept: np.ndarray, count: int, seed: int) -> np.ndarray:
        """Draw paths from a random choice of the `kept` draws, equally many from each."""
        rng, found = np.random.default_rng(seed), []
        chosen = rng.permutation(kept)[: min(count, _MOST_FOR_PATHS)]
        streams = iter(seeds(seed, len(chosen)))
        for part, together, _ in self._batches(chosen):
            found.append(paths := together(-(-count // len(chosen)), next(streams)))
            for k, i in enumerate(part if self.scenario else ()):
                free = together.member(k)
                paths[:, k] = self._conditioned(i, free, free.loadings()).moved(paths[:, k])
        return rng.permutation(np.hstack(found).reshape(-1, *paths.shape[2:])[:count])


def _pooled(means: np.ndarray, covs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mixture's mean and covariance. `covs` may be sums over several components."""
    mean = means[0] + (means - means[0]).mean(axis=0)  # exact where a scenario sets the cell
    between = np.einsum("dsi,dsj->sij", means - mean, means - mean)
    return mean, (covs.sum(axis=0) + between) / len(means)


def _plausible(largest: np.ndarray, count: int) -> np.ndarray:
    """Return which draws to keep, from each one's `largest` shock. Those whose shocks barely move
    what the scenario sets would swamp the mean, and are dropped if they are few.
    """
    conditional.warn_if_absurd(typical := float(np.median(largest)))
    is_kept = largest <= (ABSURD if typical <= ABSURD else np.inf)
    if left_out := count - is_kept.sum():
        caution(
            f"{left_out} of {count} draws are left out: in them, the shocks in driven_by cannot "
            f"meet the scenario within {ABSURD:g} standard deviations."
        )
    return is_kept


def _t_components(
    means: np.ndarray, spreads: np.ndarray, later: np.ndarray, df: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the centres, scales and degrees of freedom of t's that mix to the sums of t shocks.

    A t shock is a normal over the root of a chi-square. Given each chi-square's share of their
    total, a sum of `h` shocks is itself t, with `h df` degrees of freedom. So only the shares are
    drawn, and the first step is exact. `later` is the part of the variances `spreads` that the
    shocks after the first row's make.
    """
    each = np.tile(np.arange(len(df)), -(-_LEAST_COMPONENTS // len(df)))
    df, steps = np.minimum(df[each, None, None], 1e9), means.shape[1]
    squares = np.random.default_rng(0).chisquare(df, (len(each), steps, 1))
    first, parts = (spreads - later).clip(0), np.diff(later, axis=1, prepend=0).clip(0)
    weights, total = (df - 2) / squares, df * np.arange(1, steps + 1)[:, None]
    weighted = first[each] * weights[:, :1] + (parts[each] * weights).cumsum(axis=1)
    return means[each], np.sqrt(weighted * squares.cumsum(axis=1) / total), total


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
        each = map(self._draws.model.structure.params, self._draws.reduced)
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
        return summarize(self._draws)

    def table(self) -> DataFrame:
        """Return a DataFrame of `mean`, `sd`, the 95% `lower` and `upper`, `ess` and `r_hat`.

        Example:
            `posterior.table()["r_hat"].max()`
        """
        import pandas as pd

        index = pd.Index(self._draws.names, name="parameter")
        return pd.DataFrame(columns(self._draws.by_chain), index)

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
        the predictive distribution, which is not normal. A scenario conditions each draw's
        forecast, and does not revise the parameters.

        Example:
            `posterior.forecast(8, level=0.9).table()`
        """
        asked = Conditions(averages, driven_by, identify)
        request = ForecastRequest(steps, exog, level, given, aggregated=aggregated, steering=asked)
        return forecast(self._draws, request)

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
        results, x = self._draws.results, self._draws.reduced
        return impulse_response(results, steps, orthogonal, cumulative, levels, level, identify, x)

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
        results, x = self._draws.results, self._draws.reduced
        return variance_decomposition(results, steps, levels, level, identify, x)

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
        from .._reports.plots.forecasts import Fan, plot_forecast

        asked = Conditions(averages, driven_by, identify)
        request = ForecastRequest(steps, exog, given=given, aggregated=aggregated, steering=asked)
        answer, fan = partial(forecast, self._draws), Fan(level, change, percent)
        return plot_forecast(self._draws.results, request, fan, answer, "credible intervals")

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
        from .._reports.plots.analyses import draw_responses

        bands = self.impulse_response(
            steps, orthogonal, cumulative=cumulative, levels=levels, level=level, identify=identify
        )
        results, note = self._draws.results, _note(bands, level)
        return draw_responses(results, bands, note, orthogonal, cumulative, levels, identify)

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
        from .._reports.plots.analyses import draw_shares

        bands = self.variance_decomposition(steps, levels=levels, level=level, identify=identify)
        return draw_shares(self._draws.results, bands, _note(bands, level), levels, identify)

    def to_arviz(self) -> Any:
        """Return the draws, the sampler's statistics and the data for ArviZ, with their labels.

        `log_likelihood` has each row's density given all the others, or with t shocks or GARCH,
        given the earlier ones. `posterior_predictive` has a new series for each draw.

        Example:
            `arviz.loo(posterior.to_arviz())`
        """
        return to_arviz(self._draws)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _note(bands: Bands, level: float) -> str:
    from .._reports.plots.canvas import percent

    centres = "medians" if isinstance(bands, SignBands) else "means"
    return f"posterior {centres}, with {percent(level)} pointwise credible bands"
