"""The factors and the missing cells, given all the rows.

Between two observed cells, AR(1) noise is a bridge: a weighted sum of the noise at its two ends,
plus an independent error. So a missing cell involves the factors of three rows.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .filtering import CollapsedFilter, Means, times


class Smoother:
    """With `aggregated`, its cells are the sums, and otherwise the underlying series."""

    def __init__(self, run: CollapsedFilter, aggregated: bool) -> None:
        self.run, self.system = run, run.system
        system, layout = run.system, run.system.layout
        (n, m), rows = layout.seen.shape, np.arange(len(layout.seen))[:, None]
        is_plain = ~np.isin(np.arange(m), layout.carried)
        following = np.minimum.accumulate(np.where(layout.seen, rows, n)[::-1])[::-1]
        self.following = np.where(following < n, following, rows)  # the next observed row
        reach = system.powers(self.following - rows) * (self.following > rows) * is_plain
        total = reach**2 * system.spread + system.long_run * (1 - reach**2)
        self.of_next = system.spread * reach / total
        self.of_last = system.decay * (1 - self.of_next * reach)
        self.own_variance = system.spread * (1 - self.of_next * reach) * is_plain
        self.is_known = layout.seen.copy()
        self.of_carried = system.view[system.collapsed :]
        if not aggregated:
            self.is_known[:, system.s.aggregation.columns] = False
            self.of_carried = np.eye(system.size)[system.first + system.heads[:-1]]

    def states(self, found: Means) -> np.ndarray:
        """Return the mean of each row's state."""
        later = self.run.backward(found.errors @ self.system.view)[0]
        return found.filtered + times(self.run.cov, later)

    def shocks(self, found: Means) -> np.ndarray:
        """Return the mean of the factors' shocks, `(n, k)`."""
        system = self.system
        slopes = self.run.backward(found.errors @ system.view)[1]
        return slopes[:, system.first :] @ system.core[1][:, : system.s.k]

    @cached_property
    def _unexplained(self) -> np.ndarray:
        """Each filtered covariance times this is the smoothed one."""
        run = self.run
        return np.eye(self.system.size) - run.backward_matrices(run.curvature) @ run.cov

    @cached_property
    def state_cov(self) -> np.ndarray:
        return self.run.cov @ self._unexplained

    def cells(self, found: Means) -> np.ndarray:
        """Return the mean of every cell, `(..., n, m)`."""
        system, states = self.system, self.states(found)
        now, before = system.projected(states)
        following = (found.y - now)[..., self.following, np.arange(system.s.m)]
        mean = now + self.of_last * (found.earlier - before) + self.of_next * following
        mean[..., system.layout.carried] = states @ self.of_carried.T
        return np.where(self.is_known, found.y, mean)

    def variances(self) -> np.ndarray:
        """Return the variance of every cell."""
        system, of_last, sums = self.system, self.of_last, self.of_carried
        now, cross, before = system.quadratics(self.state_cov)
        result = now - of_last * (2 * cross - of_last * before) + self.own_variance
        result[:, system.layout.carried] = (sums @ self.state_cov * sums).sum(axis=-1)
        result[self.is_known] = 0
        # That holds but for the rows of a bridge, which depend on the row where it ends.
        is_bridged = self.of_next.any(axis=1)
        for t, unknown, slopes, cov in self._rows(is_bridged | np.roll(is_bridged, 1)):
            result[t, unknown] = (slopes @ cov * slopes).sum(axis=1) + self.own_variance[t, unknown]
        return result.clip(0)

    def covariances(self) -> np.ndarray:
        """Return each row's covariance, `(n, m, m)`."""
        n, m = self.is_known.shape
        result = np.zeros((n, m, m))
        for t, unknown, slopes, cov in self._rows(np.ones(n, bool)):
            own = np.diag(self.own_variance[t, unknown])
            result[t][np.ix_(unknown, unknown)] = slopes @ cov @ slopes.T + own
        return (result + result.mT) / 2

    def _rows(self, wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """From the last row back, yield the unknown cells, their slopes in the state and in the
        factors of the later rows where their gaps end, and the covariance of all those.
        """
        system, run, k = self.system, self.run, self.system.s.k
        factors, is_bridged = slice(system.first, system.collapsed), self.of_next != 0
        ends, links, among = np.zeros(0, int), np.zeros((system.size, 0)), np.zeros((0, 0))
        for t in np.flatnonzero(wanted)[::-1].tolist():
            unknown, cross = np.flatnonzero(~self.is_known[t]), run.cov[t] @ links
            cov = np.block([[self.state_cov[t], cross], [cross.T, among]])
            if len(unknown):
                slopes = self.slopes(t, self.of_last[t], self.of_carried)[unknown]
                at_end = (self.following[t, :, None] == ends) * self.of_next[t, :, None]
                later = at_end[unknown, :, None] * system.c.loadings[unknown, None]
                yield t, unknown, np.hstack([slopes, -later.reshape(len(unknown), -1)]), cov
            ends = np.append(t, ends)
            is_needed = np.isin(ends, self.following[t - 1, is_bridged[t - 1]])
            kept = np.repeat(is_needed, k)
            places = np.r_[factors, system.size : len(cov)][kept]
            links = run.carry[t].T @ np.hstack([self._unexplained[t][:, factors], links])[:, kept]
            ends, among = ends[is_needed], cov[np.ix_(places, places)]

    def slopes(self, t: int, of_last: np.ndarray, of_carried: np.ndarray) -> np.ndarray:
        """Return the cells' slopes in row `t`'s state, if they keep so much of the last noise."""
        system = self.system
        shares = np.vstack([system.layout.in_slot[t] * -of_last, np.ones(system.s.m)])
        slopes = np.zeros((system.s.m, system.size))
        slopes[:, : system.collapsed] = (shares.T[..., None] * system.c.loadings[:, None]).reshape(
            system.s.m, -1
        )
        slopes[system.layout.carried] = of_carried
        return slopes
