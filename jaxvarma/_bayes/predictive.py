"""The posterior predictive distribution: an equal mixture of each draw's forecast.

In a scenario with `averages` or `driven_by`, each draw meets the conditions by itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._analysis.forecasts.conditions import read_scenario
from .._analysis.forecasts.distributions import Distribution, Mixture, Sampled, seeds
from .._analysis.forecasts.distributions.base import check_sample_size, variances
from .._analysis.forecasts.forecasting import Question, later_rows
from .._analysis.forecasts.paths import Paths
from .._analysis.forecasts.result import Forecast, Origin, labelled
from .._analysis.forecasts.steering import ABSURD, Scenario, Steered, warn_if_absurd
from .._analysis.responses.scheme import caution
from .._data.series import Series
from .._estimation.filter.conditioning import latest
from .._estimation.filter.filtering import filter_to_end
from .._families.varma.family import ahead_of
from .._model.structure import Structure
from .draws import Draws

_NUMBERS_AT_ONCE = 2**23
_LEAST_ROWS = 256  # that the filter makes room for
_LEAST_COMPONENTS = 2000  # with t shocks, where each is also a draw of the shocks' scales
_MOST_FOR_PATHS = 1000  # posterior draws


def forecast(draws: Draws, question: Question) -> Forecast:
    """See `Posterior.forecast`."""
    question, s = question.checked(), draws.model.structure
    later, index = later_rows(draws.model, draws.labels, question)
    is_scenario = bool(question.steering) or not np.isnan(later.y).all()
    if s.shocks.varies or (is_scenario and not s.shocks.is_normal):
        check_sample_size(later.y.shape)  # before every draw is filtered
    x, scenario, impact = draws.plain, None, None
    if question.steering:
        scenario = read_scenario(draws.record, question.steering, later.y[0], later.exog[0], index)
        later = later._replace(y=later.y * np.nan)
        if scenario.drivers is not None:
            x, impact = scenario.scheme.sample(draws.record, x)[:2]
    each = _EachDraw(s, x, latest(s, draws.series), later, question.aggregated, scenario, impact)
    origin = Origin(draws.labels, int(draws.series.lengths[0]), index)
    return labelled(each.conditional() if scenario else each.mixture(), question.level, [origin])


@dataclass(frozen=True, eq=False)
class _EachDraw:
    """The forecasts at the plain vectors `x`, made a few at a time."""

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

    def _steered(self, i: int, free: Paths, errors: np.ndarray) -> Steered:
        assert self.scenario
        impact = None if self.impact is None else self.impact[i]
        return self.scenario.steered(self.s, free.x, free, free.mean, errors, impact)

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
                    one = self._steered(i, free, errors)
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
                paths[:, k] = self._steered(i, free, free.loadings()).moved(paths[:, k])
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
    warn_if_absurd(typical := float(np.median(largest)))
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
