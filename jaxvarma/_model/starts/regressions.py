"""Starting points: Hannan-Rissanen, a pure VAR, and seeded variations of that."""

from functools import cached_property

import numpy as np

from ..._data.series import least_squares
from ..._estimation.likelihood.problem import Problem
from ..structure import AR_KEYS, MA_KEYS
from .admissible import pulled_inside
from .variations import varied

_MOST_ROWS = 20_000


class Starts:
    """The starting points of a `Problem`. Start `i` of a member depends on no other member."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.structure = problem, problem.structure
        self.w = problem.w[:, :_MOST_ROWS]
        self.n = np.minimum(problem.lengths, _MOST_ROWS)
        self.fixed = problem.scaled(problem.model.fixed)

    def points(self, numbers: range, members: np.ndarray) -> np.ndarray:
        """Return the starts `numbers` of each member, `(len(numbers) * len(members), size)`."""
        plain = [self.autoregression if i else self.hannan_rissanen for i in numbers if i < 2]
        parts = [x[members] for x in plain]
        if later := numbers[len(plain) :]:
            parts.append(varied(self.structure, self.autoregression[members], later))
        fixed = np.tile(self.fixed[members], (len(numbers), 1))
        return pulled_inside(self.problem.model, np.concatenate(parts), fixed)

    @cached_property
    def autoregression(self) -> np.ndarray:
        """Least squares with the free MA entries at zero."""
        return self._regression(None)

    @cached_property
    def hannan_rissanen(self) -> np.ndarray:
        """Least squares on past values, and on past residuals of a long autoregression."""
        return self._regression(self._shocks()) if self.structure.ma_degree else self.autoregression

    def _shocks(self) -> np.ndarray:
        """Return the residuals of an autoregression as long as each member can afford."""
        s = self.structure

        def wanted(n: np.ndarray) -> np.ndarray:
            order = np.maximum(s.order[0] + s.order[2], np.log(n).round()) + 1
            return np.maximum(1, np.minimum(order, n // (4 * s.m))).astype(int)

        lags, own = np.arange(1, wanted(np.array(self.w.shape[1])) + 1), wanted(self.n)
        used = lags <= own[:, None]
        if s.seasonal_order[0] + s.seasonal_order[2]:
            seasons = np.setdiff1d(s.period * np.arange(1, 4)[:, None] + [0, 1], lags)
            lags = np.concatenate([lags, seasons])
            used = np.concatenate([used, 2 * seasons + 8 * s.m < self.n[:, None]], axis=1)
        fixed = np.where(np.repeat(used, s.m, axis=1), np.nan, 0)[:, None]
        return self._least_squares([(self.w, lag) for lag in lags], fixed, own)[1]

    def _regression(self, shocks: np.ndarray | None) -> np.ndarray:
        s, count = self.structure, len(self.w)
        sources = dict.fromkeys(AR_KEYS, self.w)
        if shocks is not None:
            sources |= dict.fromkeys(MA_KEYS, -shocks)
        keys = [key for key in s.factors if key in sources]
        terms = [
            (sources[key], (lag + 1) * s.spacing(key))
            for key in keys
            for lag in range(s.shapes[key][0])
        ]
        x, residuals, skipped = np.zeros((count, s.size)), self.w, np.zeros(count, int)
        if terms:
            places = np.concatenate([s.block(np.arange(s.size), key) for key in keys])
            places = places.swapaxes(0, 1).reshape(s.m, -1)
            fixed = self.fixed[:, places]
            if np.isnan(fixed).all():  # Then the equations share one system.
                fixed = fixed[:, :1]
            skipped = np.minimum(s.order[0] + (shocks is not None) * s.order[2], self.n // 4)
            x[:, places], residuals = self._least_squares(terms, fixed, skipped)
        sigma = residuals.swapaxes(1, 2) @ residuals / (self.n - skipped)[:, None, None]
        sigma = sigma * (1 + 1e-9 * np.eye(s.m)) + 1e-12 * np.eye(s.m)
        x[:, s.slices["sigma"]] = sigma[(..., *s.triangle)]
        return x

    def _least_squares(
        self, terms: list[tuple[np.ndarray, int]], fixed: np.ndarray, skipped: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Regress `w` on delayed series, after `skipped` rows; return coefficients, residuals."""
        count, rows, m = self.w.shape
        lagged: np.ndarray = np.zeros((count, len(terms), m, rows))
        for i, (source, lag) in enumerate(terms):
            lagged[:, i, :, lag:] = source[:, : max(rows - lag, 0)].swapaxes(1, 2)
        times = np.arange(rows)
        counted = (times >= skipped[:, None]) & (times < self.n[:, None])
        lagged = lagged.reshape(count, -1, rows)
        lagged *= counted[:, None]
        gram, cross = lagged @ lagged.swapaxes(1, 2), (lagged @ self.w).swapaxes(1, 2)
        coefficients = least_squares(gram[:, None], cross, fixed)
        return coefficients, self.w * counted[..., None] - (coefficients @ lagged).swapaxes(1, 2)
