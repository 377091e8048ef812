"""The posterior predictive distribution: an equal mixture of each draw's forecast."""

from dataclasses import dataclass

import numpy as np

from .._analysis.forecasts.conditions import read_scenario
from .._analysis.forecasts.distributions import Distribution, Mixture, Sampled, seeds
from .._analysis.forecasts.distributions.base import variances
from .._analysis.forecasts.forecasting import Question, ahead_of, later_rows
from .._analysis.forecasts.paths import Paths
from .._analysis.forecasts.result import Forecast, Origin, labelled
from .._data.series import Series
from .._estimation.filter.conditioning import latest
from .._estimation.filter.filtering import filter_to_end
from .._model.structure import Structure
from .draws import Draws
from .steering import steered_mixture

_NUMBERS_AT_ONCE = 2**23
_LEAST_ROWS = 256  # that the filter makes room for
_LEAST_COMPONENTS = 2000  # with t shocks, where each is also a draw of the shocks' scales
_MOST_FOR_PATHS = 1000  # posterior draws


def forecast(draws: Draws, question: Question) -> Forecast:
    """See `Posterior.forecast`."""
    question, s = question.checked(), draws.model.structure
    later, index = later_rows(draws.model, draws.labels, question)
    each = _EachDraw(s, draws.plain, latest(s, draws.series), later, question.aggregated)
    origin = Origin(draws.labels, int(draws.series.lengths[0]), index)
    if question.steering:
        scenario = read_scenario(draws.record, question.steering, later.y[0], later.exog[0], index)
        return labelled(steered_mixture(draws, scenario, later), question.level, [origin])
    return labelled(each.mixture(), question.level, [origin])


@dataclass(frozen=True, eq=False)
class _EachDraw:
    """The forecasts at the plain vectors `x`, made a few at a time."""

    s: Structure
    x: np.ndarray
    series: Series
    later: Series
    aggregated: bool

    def _pieces(self, x: np.ndarray) -> list[np.ndarray]:
        s, rows = self.s, max(self.series.y.shape[1], self.later.y.shape[1], _LEAST_ROWS)
        count = 1 + len(x) * (rows * s.m * (s.m + 4) + s.state_size**2) // _NUMBERS_AT_ONCE
        return np.array_split(x, min(count, len(x)))

    def _ahead(self, x: np.ndarray) -> tuple[Paths, np.ndarray]:
        each = np.zeros(len(x), int)
        state = filter_to_end(self.s, x, self.series.take(each))[1]
        return ahead_of(self.s, x, state, self.later.take(each), self.aggregated)

    def mixture(self) -> Distribution:
        parts = [
            (paths.mean, variances(cov), variances(paths.later_cov), cov.sum(axis=0, keepdims=True))
            for paths, cov in map(self._ahead, self._pieces(self.x))
        ]
        means, spreads, later, covs = map(np.concatenate, zip(*parts, strict=True))
        mean = means[0] + (means - means[0]).mean(axis=0)  # exact where a scenario sets the cell
        if self.s.shocks.varies:
            return Sampled(self.paths, mean.shape, mean)
        between = np.einsum("dsi,dsj->sij", means - mean, means - mean)
        cov, df = (covs.sum(axis=0) + between) / len(means), self.s.df(self.x)
        if np.isinf(df).all():
            return Mixture(mean, cov, self.paths, means, np.sqrt(spreads), np.array(np.inf))
        if not np.isnan(self.later.y).all():
            return Sampled(self.paths, mean.shape, mean, cov)
        return Mixture(mean, cov, self.paths, *_t_components(means, spreads, later, df))

    def paths(self, count: int, seed: int) -> np.ndarray:
        """Draw paths from a random choice of the vectors, equally many from each."""
        rng = np.random.default_rng(seed)
        chosen = rng.permutation(len(self.x))[: min(count, _MOST_FOR_PATHS)]
        pieces, repeats = self._pieces(self.x[chosen]), -(-count // len(chosen))
        pairs = zip(pieces, seeds(seed, len(pieces)), strict=True)
        found = np.concatenate([self._ahead(x)[0](repeats, own) for x, own in pairs], axis=1)
        return rng.permutation(found.reshape(-1, *found.shape[2:])[:count])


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
