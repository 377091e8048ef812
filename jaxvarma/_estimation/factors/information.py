"""An approximation to a factor model's information, at a cost linear in the number of series.

Were the factors known, each series would be a regression of its own, and so would the factors'
dynamics. That gives blocks, and their inverse gives the steps of the EM algorithm. EM is slow
where all the series move together: to rescale, mix or shift the factors. Those few *joint*
directions are added, as in parameter-expanded EM (Liu, Rubin and Wu 1998).
"""

import numpy as np

from .objective import FactorPoint, Objective
from .smoothing import Smoother
from .starting import as_seen, squared_weights

_LEAST_OWN_SHARE = 1e-4


class Information:
    """The approximation at one point, in the search's coordinates."""

    def __init__(self, objective: Objective, point: FactorPoint) -> None:
        s, system, run = objective.s, point.run.system, point.run
        self.objective, (self.x, self.slopes) = objective, objective.natural(point.z)
        states = Smoother(run, True).states(point.found)
        self.factors = states[:, system.first : system.collapsed]
        shares = system.precision * system.explained_variance(run.cov)
        # How much of each series' noise is taken for the factors.
        self.leverage = shares.sum(axis=0) / objective.seen.sum(axis=0)
        where = np.arange(s.size)
        own = [s.block(where, key).reshape(s.m, -1) for key in ("loadings", "mu", "beta", "rho")]
        self.by_series = np.hstack([*own, s.block(where, "variance")[:, None]])
        self.shared = np.setdiff1d(where, self.by_series)
        self.roots = [
            self._inverse_root(self._of_series(point), self.by_series),
            self._inverse_root(self._of_dynamics()[None], self.shared[None]),
        ]
        self.joint = self._joint(point) * objective.free

    def _of_series(self, point: FactorPoint) -> np.ndarray:
        objective, system = self.objective, point.run.system
        s, seen, rho = objective.s, objective.seen, system.c.rho
        columns = np.concatenate([as_seen(s, self.factors), objective.design], axis=-1)
        noise = point.found.y - (columns[..., : s.k] * system.c.loadings).sum(axis=-1)
        earlier, each = system.layout.earlier, np.arange(s.m)
        before = np.pad(columns, ((1, 0), (0, 0), (0, 0)))[earlier, each]
        columns = columns - system.decay[..., None] * before
        gap, left = system.layout.gap, (1 - self.leverage).clip(_LEAST_OWN_SHARE)
        if s.idiosyncratic:
            lagged = np.pad(noise, ((1, 0), (0, 0)))[earlier, each]
            columns = np.dstack([columns, lagged * gap * system.powers((gap - 1).clip(0))])
        weights = seen * point.weights * left / system.spread / squared_weights(s)
        columns = (columns * np.sqrt(weights)[..., None]).swapaxes(0, 1)
        blocks, counts = np.pad(columns.mT @ columns, ((0, 0), (0, 1), (0, 1))), seen.sum(axis=0)
        blocks[:, -1, -1] = counts * (left / system.c.variance) ** 2 / 2
        if s.idiosyncratic:
            is_carried = np.isin(each, system.layout.carried)
            blocks[:, -2, -2] += (2 * rho**2 / (1 - rho**2) + 1 + counts * is_carried / 4) / (
                1 - rho**2
            )
        return blocks

    def _of_dynamics(self) -> np.ndarray:
        s, (n, k) = self.objective.s, self.factors.shape
        p, matrix = s.order[0], n * np.eye(len(self.shared))
        lags = np.zeros((n, p, k))
        for lag in range(p):
            lags[lag + 1 :, lag] = self.factors[: max(n - lag - 1, 0)]
        gram = np.einsum("tia,tjb,cd->icajdb", lags, lags, np.eye(k)).reshape(p * k * k, p * k * k)
        matrix[: len(gram), : len(gram)] = gram + 0.02 * n * np.eye(len(gram))
        if "df" in s.keys:
            matrix[-1, -1] = n / 2 * (s.m / (s.m + self.x[-1]) / self.x[-1]) ** 2
        return matrix

    def _inverse_root(self, blocks: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return `R` such that `R R'` inverts the blocks in their free coordinates."""
        s, free = self.objective.s, self.objective.free[places]
        slopes = self.slopes[places] * free
        # At a bound the slope vanishes, and what is left is the curvature of the coordinate.
        least = len(self.factors) * (s.mask("variance") + 0.02 * s.mask("rho", "df"))[places]
        identity = np.eye(places.shape[1])
        blocks = blocks * slopes[..., None] * slopes[:, None]
        own = np.maximum(blocks.diagonal(axis1=1, axis2=2), least + 1e-300) + ~free
        blocks = blocks / np.sqrt(own[..., None]) / np.sqrt(own[:, None]) * (1 - identity)
        root = np.linalg.inv(np.linalg.cholesky(blocks + (1 + 1e-10) * identity)).mT
        return root * (free / np.sqrt(own))[..., None]

    def _joint(self, point: FactorPoint) -> np.ndarray:
        """Return the joint directions, each about one standard error long."""
        s, c, (n, k) = self.objective.s, point.run.system.c, self.factors.shape
        mixes = np.eye(k * k).reshape(-1, 1, k, k) / np.sqrt(2 * n)
        blocks = {
            key: getattr(c, key) @ mixes - mixes @ getattr(c, key) for key in ("phi", "theta")
        }
        mixing = s.join(blocks | {"loadings": c.loadings @ mixes[:, 0]}, (k * k,))
        long_run = np.linalg.solve(np.eye(k) - c.phi.sum(axis=0), np.eye(k) - c.theta.sum(axis=0))
        long_run /= np.sqrt(n + np.abs(long_run).max())
        shifting = s.join({"mu": (c.loadings @ long_run).T}, (k,))
        scaling = point.z * s.mask("loadings", "variance") / np.sqrt(2 * n * s.df(self.x))
        return np.vstack([mixing, shifting, scaling])

    def blocks_solve(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply `(size, count)` by the inverse of the blocks."""
        result = np.zeros(vectors.shape)
        for root, places in zip(self.roots, (self.by_series, self.shared[None]), strict=True):
            result[places] = root @ (root.mT @ vectors[places])
        return result

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """Return the step for a gradient."""
        return self.blocks_solve(gradient[:, None])[:, 0] + self.joint @ gradient @ self.joint

    def directions(self, series: np.ndarray) -> np.ndarray:
        """Return a basis of the dynamics and of these series' own parameters, as rows."""
        found = []
        pairs = zip(self.roots[0][series], self.by_series[series], strict=True)
        for root, places in [(self.roots[1][0], self.shared), *pairs]:
            found.append(np.zeros((len(places), len(self.x))))
            found[-1][:, places] = root.T
        rows = np.vstack(found)
        return rows[rows.any(axis=1)]
