"""Starting points of a plain VARMA: Hannan-Rissanen, a pure VAR, and variations of that."""

from functools import cached_property

import numpy as np

from ..lag_algebra import invert
from ..structure import AR_KEYS, MA_KEYS, Structure
from . import variations
from .base import StartData, Starts
from .least_squares import regress, residual_covariance

_PLACES = (0.0, 1.0, -1.0, 2.0, 0.25, 0.75)  # of a mean, from the first row (0) to the last (1)


class RegressionStarts(Starts):
    """Start 0 is Hannan and Rissanen's, start 1 the autoregression, and the others vary that."""

    def __init__(self, structure: Structure, sample: StartData) -> None:
        self.structure, self.sample = structure, sample

    @cached_property
    def simplest(self) -> np.ndarray:
        """Least squares with the free MA entries at zero."""
        return self._regression(None)

    @cached_property
    def hannan_rissanen(self) -> np.ndarray:
        """Least squares on past values, and on past residuals of a long autoregression."""
        if not self.structure.ma_degree:
            return self.simplest
        return self._regression(estimated_shocks(self.structure, self.sample))

    def points(self, numbers: range, members: np.ndarray) -> np.ndarray:
        first = [self.simplest if i else self.hannan_rissanen for i in numbers if i < 2]
        parts = [x[members] for x in first]
        if later := numbers[len(first) :]:
            parts.append(variations.varied(self.structure, self.simplest[members], later))
        return np.concatenate(parts)

    def along_the_trend(self, members: np.ndarray) -> np.ndarray:
        """Autoregressions around other means than the sample's.

        A stationary model imitates a trend by a slow drift to, or a slow cycle about, a distant
        mean, and each place for that mean has a maximum of its own. The first is that of least
        squares with an intercept; the others lie on the line from the first row to the last.
        """
        s, (w, n, fixed, zero) = self.structure, (part[members] for part in self.sample)
        is_live = (np.arange(w.shape[1]) < n[:, None])[..., None]
        first, last = w[:, 0], w[np.arange(len(w)), n - 1]
        means = [_implied_mean(w, n, max(s.order[0], 1))]
        means += [first + share * (last - first) for share in _PLACES]
        points = []
        for mu in means:
            mu = np.where(np.isnan(s.block(fixed, "mu")), mu, s.block(fixed, "mu"))
            x = RegressionStarts(s, StartData((w - mu[:, None]) * is_live, n, fixed, zero)).simplest
            x[:, s.slices["mu"]] = mu
            points.append(x)
        return np.concatenate(points)

    @cached_property
    def reach(self) -> np.ndarray:
        return variations.reach(self.structure, self.simplest)

    def _regression(self, shocks: np.ndarray | None) -> np.ndarray:
        s, (w, n, known, _) = self.structure, self.sample
        sources = dict.fromkeys(AR_KEYS, w)
        if shocks is not None:
            sources |= dict.fromkeys(MA_KEYS, -shocks)
        keys = [key for key in s.factors if key in sources]
        terms = [
            (sources[key], (lag + 1) * s.spacing(key))
            for key in keys
            for lag in range(s.shapes[key][0])
        ]
        x, residuals, skipped = np.zeros((len(w), s.size)), w, np.zeros(len(w), int)
        if terms:
            places = np.concatenate([s.block(np.arange(s.size), key) for key in keys])
            places = places.swapaxes(0, 1).reshape(s.m, -1)
            fixed = known[:, places]
            if np.isnan(fixed).all():  # Then the equations share one system.
                fixed = fixed[:, :1]
            longest = s.order[0] if shocks is None else s.order[0] + s.order[2]
            skipped = np.minimum(longest, n // 4)
            x[:, places], residuals = regress(w, terms, fixed, skipped, n)
        x[:, s.slices["sigma"]] = s.stored(residual_covariance(residuals, n - skipped))
        return x


def _implied_mean(w: np.ndarray, n: np.ndarray, p: int) -> np.ndarray:
    """Return the mean of a least-squares VAR(`p`) with an intercept."""
    count, rows, m = w.shape
    terms = [(np.ones((count, rows, 1)), 0), *((w, lag + 1) for lag in range(p))]
    found = regress(w, terms, np.full((count, 1, 1 + p * m), np.nan), np.minimum(p, n // 4), n)[0]
    total = found[..., 1:].reshape(count, m, p, m).sum(axis=2)
    return (invert(np.eye(m) - total) @ found[..., :1])[..., 0]


def estimated_shocks(s: Structure, sample: StartData) -> np.ndarray:
    """Return the residuals of an autoregression as long as each member can afford."""
    w, n = sample.w, sample.lengths

    def wanted(n: np.ndarray) -> np.ndarray:
        order = np.maximum(s.order[0] + s.order[2], np.log(n).round()) + 1
        return np.maximum(1, np.minimum(order, n // (4 * s.m))).astype(int)

    lags, own = np.arange(1, wanted(np.array(w.shape[1])) + 1), wanted(n)
    used = lags <= own[:, None]
    for period in (season.period for season in s.seasons if season.P + season.Q):
        seasons = np.setdiff1d(period * np.arange(1, 4)[:, None] + [0, 1], lags)
        lags = np.concatenate([lags, seasons])
        used = np.concatenate([used, 2 * seasons + 8 * s.m < n[:, None]], axis=1)
    fixed = np.where(np.repeat(used, s.m, axis=1), np.nan, 0)[:, None]
    return regress(w, [(w, lag) for lag in lags], fixed, own, n)[1]
