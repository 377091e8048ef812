"""A posterior's scenarios with `averages` or `driven_by`: each draw meets the conditions."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .._analysis.forecasts.distributions import Distribution, Mixture, Sampled, seeds
from .._analysis.forecasts.distributions.base import variances
from .._analysis.forecasts.forecasting import ahead_of
from .._analysis.forecasts.paths import Paths
from .._analysis.forecasts.steering import Scenario, Steered, warn_if_absurd
from .._data.series import Series
from .._estimation.filter.conditioning import latest
from .._estimation.filter.filtering import filter_to_end
from .._model.structure import Structure
from .draws import Draws

_NUMBERS_AT_ONCE = 2**22
_MOST_FOR_PATHS = 1000  # posterior draws


def steered_mixture(draws: Draws, scenario: Scenario, later: Series) -> Distribution:
    """Return the equal mixture of the draws' scenarios."""
    x, impact, s = draws.plain, None, draws.model.structure
    if scenario.drivers is not None:
        x, impact = scenario.scheme.sample(draws.record, x)[:2]
    free = later._replace(y=np.full_like(later.y, np.nan))
    each = partial(_each, s, latest(s, draws.series), free, scenario, x, impact)
    parts = [
        (one.moved(paths.mean), one.covariance(errors), one.largest)
        for one, paths, errors in each(np.arange(len(x)))
    ]
    means, covs, largest = map(np.array, zip(*parts, strict=True))
    warn_if_absurd(float(largest.mean()))
    mean, draw = means[0] + (means - means[0]).mean(axis=0), partial(_paths, each, len(x))
    if not s.shocks.is_normal:
        return Sampled(draw, mean.shape, mean)
    cov = covs.mean(axis=0) + np.einsum("dsi,dsj->sij", means - mean, means - mean) / len(x)
    return Mixture(mean, cov, draw, means, np.sqrt(variances(covs)), np.array(np.inf))


def _each(
    s: Structure,
    series: Series,
    free: Series,
    scenario: Scenario,
    x: np.ndarray,
    impact: np.ndarray | None,
    chosen: np.ndarray,
) -> Iterator[tuple[Steered, Paths, np.ndarray]]:
    """Yield the scenario, the free forecast and its loadings, for each of the `chosen` draws."""
    rows = max(series.y.shape[1], free.y.shape[1], 256)
    pieces = 1 + len(chosen) * (rows * s.m * (s.m + 4) + s.state_size**2) // _NUMBERS_AT_ONCE
    for part in np.array_split(chosen, min(pieces, len(chosen))):
        copies = np.zeros(len(part), int)
        state = filter_to_end(s, x[part], series.take(copies))[1]
        together = ahead_of(s, x[part], state, free.take(copies), False)[0]
        for k, i in enumerate(part):
            paths, own = together.member(k), None if impact is None else impact[i]
            errors = paths.loadings()
            yield scenario.steered(s, x[i], paths, paths.mean, errors, own), paths, errors


def _paths(each: partial, draws: int, count: int, seed: int) -> np.ndarray:
    """Draw paths from a random choice of the draws, equally many from each."""
    rng = np.random.default_rng(seed)
    chosen = rng.permutation(draws)[: min(count, _MOST_FOR_PATHS)]
    pairs, repeats = (
        zip(each(chosen), seeds(seed, len(chosen)), strict=True),
        -(-count // len(chosen)),
    )
    return rng.permutation(np.concatenate([one(repeats, own) for (one, *_), own in pairs]))[:count]
