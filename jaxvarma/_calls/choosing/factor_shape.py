"""The shape of `auto`'s factor model: its common factors, and the indicators of each aggregate.

Common factors describe what most series share. An aggregate often follows a few series more closely
than that, as GDP follows consumption. So the noise of each such *indicator* becomes a factor of its
own, on which the aggregate loads too.
"""

from itertools import chain, zip_longest
from typing import NamedTuple

import numpy as np

from ..._data import patterns
from ..._estimation.factors.passes import FactorPass
from ..._model.aggregation import Aggregation
from .economic import trend_of

_CLEAR_GAP = 1.5  # an eigenvalue over the next
_MOST_INDICATORS, _MOST_IN_ALL = 4, 6  # of one aggregate, and of a model
_SUMS_AN_INDICATOR = 8
_PRIOR_PRECISION = 25.0  # of an aggregate's standardised coefficient on an indicator
_WILD, _WILD_SHARE = 10.0, 0.15  # standard deviations, and a share of the series
_LEFT_TO_NOISE = 0.01  # of an indicator's own variance; the rest goes to its factor

Blocks = dict[str, np.ndarray]


class Count(NamedTuple):
    """How many principal components stand out."""

    above_noise: int
    before_a_gap: int  # of those, up to the last that is clearly larger than the next


def own_errors(z: np.ndarray, exog: np.ndarray) -> np.ndarray:
    """Return roughly the errors of each series' regression with AR(1) noise. Gaps are zero."""
    gaps, z = np.where(np.isnan(z), np.nan, 0), np.nan_to_num(z - np.nanmean(z, axis=0))
    if exog.size:
        x = np.nan_to_num(exog - np.nanmean(exog, axis=0))
        x /= np.linalg.norm(x, axis=0) + 1e-300
        z = z - x @ np.linalg.lstsq(x, z)[0]
    memory = [patterns.autocorrelation(column) for column in np.nan_to_num(z + gaps).T]
    return np.nan_to_num((z + gaps)[1:] - memory * (z + gaps)[:-1])


def has_wild_rows(errors: np.ndarray) -> bool:
    """Whether in some row many series are far outside their usual range, as in April 2020."""
    usual = 1.25 * np.quantile(np.abs(errors), 0.58, axis=0)  # a normal standard deviation, nearly
    is_wild = (np.abs(errors) > _WILD * usual) & (usual > 0)
    return bool(is_wild.mean(axis=1).max() > _WILD_SHARE)


def count_factors(errors: np.ndarray) -> Count:
    """Judge the errors' correlations.

    Those of independent series have no eigenvalue much past Marchenko and Pastur's edge.
    """
    errors = errors / (np.linalg.norm(errors, axis=0) + 1e-300)
    sizes, (n, m) = np.append(np.linalg.svd(errors, compute_uv=False) ** 2, 0), errors.shape
    count = int((sizes > (1 + np.sqrt(m / n)) ** 2).sum())
    gaps = np.flatnonzero(sizes[:count] > _CLEAR_GAP * sizes[1 : count + 1])
    return Count(count, int(gaps.max(initial=-1)) + 1)


def indicators_of(common: FactorPass) -> dict[int, list[int]]:
    """Return each aggregate's indicators, best first, from the pass of a model without any."""
    s, series = common.s, common.smoothed(False) - common.baseline(False)
    ordinary = np.setdiff1d(np.arange(s.m), s.aggregation.columns)
    found = {
        j: ordinary[_forward_selection(_regression_table(common, j, series[:, ordinary]))].tolist()
        for j in s.aggregation.columns
    }
    ranked = dict.fromkeys(i for i in chain(*zip_longest(*found.values())) if i is not None)
    kept = list(ranked)[: min(_MOST_IN_ALL, len(ordinary) - s.k)]
    return {j: [i for i in own if i in kept] for j, own in found.items()}


def _regression_table(fitted: FactorPass, j: int, values: np.ndarray) -> np.ndarray:
    """Return aggregate `j` and the sums of `values`, centred, and differenced if it wanders."""
    seen, weights = (fitted.y - fitted.baseline(True))[:, j], fitted.s.aggregation.weights[j]
    is_whole = ~np.isnan(seen) & (np.arange(len(seen)) >= len(weights) - 1)
    table = np.column_stack([seen, _summed(values, weights)])[is_whole]
    table = np.diff(table, axis=0) if trend_of(table[:, 0]).is_persistent else table
    return table - table.sum(axis=0) / max(len(table), 1)


def _summed(values: np.ndarray, weights: tuple[float, ...]) -> np.ndarray:
    return Aggregation((weights,) * values.shape[1]).of(values)


def _forward_selection(table: np.ndarray) -> list[int]:
    """Regress the first column on the others, adding each that does better than chance would.

    The best of `m` useless columns adds about `2 log m` to twice the log-likelihood.
    """
    n, m, chosen = len(table), table.shape[1] - 1, list[int]()
    least = 1e-9 * (table**2).sum(axis=0) + 1e-300
    while len(chosen) < min(_MOST_INDICATORS, n // _SUMS_AN_INDICATOR):
        squares = (table**2).sum(axis=0) + least
        shares = (table[:, 0] @ table[:, 1:]) ** 2 / squares[1:] / squares[0]
        best = int(shares.argmax())
        if -(n - 1 - len(chosen)) * np.log1p(-shares[best]) < 2 * np.log(m) + 2:
            break
        chosen.append(best)
        column = table[:, 1 + best]
        table = table - np.outer(column, column @ table / squares[1 + best])
    return chosen


class IndicatorModel(NamedTuple):
    """A model with indicators. `fixed` is NaN where free, and `start` is complete."""

    fixed: Blocks
    start: Blocks
    anchors: list[int]  # the series whose loadings on the common factors are triangular
    own: list[int]  # the series of each later factor


def with_indicators(common: FactorPass, indicators: dict[int, list[int]]) -> IndicatorModel:
    """Add the indicators' factors, and pin the common ones to the series that show them best."""
    from scipy.linalg import qr

    s, start = common.s, {key: np.array(a) for key, a in common.s.split(common.x).items()}
    own, k = list(dict.fromkeys(chain(*indicators.values()))), s.k
    clarity = start["loadings"] / np.sqrt(start["variance"])[:, None]
    clarity[[*indicators, *own]] *= 1e-6
    anchors = qr(clarity.T, mode="r", pivoting=True)[1][:k]
    rotation, triangle = np.linalg.qr(start["loadings"][anchors].T)
    rotation *= np.where(triangle.diagonal() < 0, -1, 1)
    factors = common.factors()[0]
    noise = common.smoothed(False) - common.baseline(False) - factors @ start["loadings"].T
    more = (0, len(own))
    start["loadings"] = np.pad(start["loadings"] @ rotation, ((0, 0), more))
    start["phi"] = np.pad(rotation.T @ start["phi"] @ rotation, ((0, 0), more, more))
    free = {key: np.ones(start[key].shape, bool) for key in ("loadings", "phi", "rho", "variance")}
    free["loadings"][:, k:] = free["phi"][:, k:] = free["phi"][:, :, k:] = False
    free["loadings"][anchors, :k] = np.tri(k, dtype=bool)
    start["loadings"][anchors] *= free["loadings"][anchors]
    sizes = np.sqrt(start["variance"][own])
    for place, (i, size) in enumerate(zip(own, sizes, strict=True), k):
        start["loadings"][i, place], start["phi"][0, place, place] = size, start["rho"][i]
        start["rho"][i], start["variance"][i] = 0, _LEFT_TO_NOISE * size**2
        free["loadings"][i, place] = free["phi"][:, place, place] = True
        free["rho"][i] = free["variance"][i] = False
    every, seen = (
        np.hstack([factors @ rotation, noise[:, own] / sizes]),
        common.y - common.baseline(True),
    )
    for j in (j for j in indicators if indicators[j]):
        places = [*range(k), *(k + own.index(i) for i in indicators[j])]
        rows = ~np.isnan(seen[:, j])
        columns = _summed(every[:, places], s.aggregation.weights[j])[rows]
        start["loadings"][j, places] = np.linalg.lstsq(columns, seen[rows, j])[0]
        free["loadings"][j, places] = True
    fixed = {key: np.where(is_free, np.nan, start[key]) for key, is_free in free.items()}
    return IndicatorModel(fixed, start, anchors.tolist(), own)


def shrunk_loadings(fitted: FactorPass, k: int) -> np.ndarray:
    """Return the loadings, with ridge estimates for the aggregates' on their indicators' factors.

    Maximum likelihood overstates those, since the same few sums chose the indicators. It does so
    most where an indicator has little noise of its own, so the prior is scaled by the whole series.
    The penalty is in proportion to the unexplained variance, so a close relation is hardly shrunk.
    """
    loadings, factors = fitted.s.block(fitted.x, "loadings").copy(), fitted.factors()[0]
    ordinary = np.delete(loadings, fitted.s.aggregation.columns, axis=0)
    for j in (j for j in fitted.s.aggregation.columns if loadings[j, k:].any()):
        own = k + np.flatnonzero(loadings[j, k:])
        used, indicators = np.r_[:k, own], ordinary[np.abs(ordinary[:, own]).argmax(axis=0)]
        series = factors @ indicators.T / indicators[:, own].diagonal()  # in their factors' units
        table = _regression_table(fitted, j, np.hstack([factors[:, used], series]))
        y, x, series = table[:, 0], table[:, 1 : -len(own)], table[:, -len(own) :]
        explained = x @ loadings[j, used]
        penalty = _PRIOR_PRECISION * np.var(y - explained) / y.var() * series.var(axis=0)
        gram = x.T @ x + np.diag(np.pad(penalty, (k, 0)))
        loadings[j, used] = np.linalg.lstsq(gram, x.T @ explained)[0]
    return loadings
