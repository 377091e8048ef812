"""A posterior's scenarios with `averages` or `driven_by`: each draw meets the conditions."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .._analysis.forecasts.distributions import Distribution, Mixture, Sampled, seeds
from .._analysis.forecasts.distributions.base import variances
from .._analysis.forecasts.forecasting import ahead_of
from .._analysis.forecasts.paths import Paths
from .._analysis.forecasts.steering import ABSURD, Scenario, Steered, warn_if_absurd
from .._analysis.responses.scheme import caution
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
    each = partial(_each, s, latest(s, draws.series), free, x)
    steer = partial(_steered, scenario, impact)
    parts, failure = [], None
    for i, paths, errors in each(np.arange(len(x))):
        try:
            one = steer(i, paths, errors)
            parts.append((i, one.moved(paths.mean), one.covariance(errors), one.largest))
        except ValueError as error:
            failure = error
    if failure and 2 * len(parts) <= len(x):
        raise failure
    kept, means, covs = _without_the_absurd(*map(np.array, zip(*parts, strict=True)), count=len(x))
    mean, draw = means[0] + (means - means[0]).mean(axis=0), partial(_paths, each, steer, kept)
    if not s.shocks.is_normal:
        return Sampled(draw, mean.shape, mean)
    cov = covs.mean(axis=0) + np.einsum("dsi,dsj->sij", means - mean, means - mean) / len(kept)
    return Mixture(mean, cov, draw, means, np.sqrt(variances(covs)), np.array(np.inf))


def _each(
    s: Structure,
    series: Series,
    free: Series,
    x: np.ndarray,
    chosen: np.ndarray,
) -> Iterator[tuple[int, Paths, np.ndarray]]:
    """Yield each of the `chosen` draws, with its free forecast and that forecast's loadings."""
    rows = max(series.y.shape[1], free.y.shape[1], 256)
    pieces = 1 + len(chosen) * (rows * s.m * (s.m + 4) + s.state_size**2) // _NUMBERS_AT_ONCE
    for part in np.array_split(chosen, min(pieces, len(chosen))):
        copies = np.zeros(len(part), int)
        state = filter_to_end(s, x[part], series.take(copies))[1]
        together = ahead_of(s, x[part], state, free.take(copies), False)[0]
        for k, i in enumerate(part):
            paths = together.member(k)
            yield i, paths, paths.loadings()


def _steered(
    scenario: Scenario, impact: np.ndarray | None, i: int, paths: Paths, errors: np.ndarray
) -> Steered:
    own = None if impact is None else impact[i]
    return scenario.steered(paths.s, paths.x, paths, paths.mean, errors, own)


def _without_the_absurd(*parts: np.ndarray, count: int) -> list[np.ndarray]:
    """Drop the draws, if they are few, whose shocks barely move what the scenario sets.

    The last of the `parts` is each draw's largest shock. Such draws would swamp the mean.
    """
    *others, largest = parts
    typical = float(np.median(largest))
    warn_if_absurd(typical)
    is_kept = largest <= (ABSURD if typical <= ABSURD else np.inf)
    if left_out := count - is_kept.sum():
        caution(
            f"{left_out} of {count} draws are left out: in them, the shocks in driven_by cannot "
            f"meet the scenario within {ABSURD:g} standard deviations."
        )
    return [part[is_kept] for part in others]


def _paths(each: partial, steer: partial, kept: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Draw paths from a random choice of the `kept` draws, equally many from each."""
    rng = np.random.default_rng(seed)
    chosen = rng.permutation(kept)[: min(count, _MOST_FOR_PATHS)]
    pairs = zip(each(chosen), seeds(seed, len(chosen)), strict=True)
    found = [steer(*one)(-(-count // len(chosen)), own) for one, own in pairs]
    return rng.permutation(np.concatenate(found))[:count]
