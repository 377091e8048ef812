"""Starting points: Hannan-Rissanen, a pure VAR, and seeded variations of them."""

from functools import cached_property

import numpy as np

from .admissible import pulled_inside
from .lag_algebra import damp, invert, multiply, radius
from .problem import Problem
from .series import least_squares
from .structure import AR_KEYS, LAG_KEYS, MA_KEYS

_MOST_ROWS = 20_000
_NOISE = 0.5
_COMMON_RADIUS = 0.92


class Starts:
    """The starting points of a `Problem`. Start `i` of a member depends on no other member."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.structure = problem, problem.structure
        self.w = problem.w[:, :_MOST_ROWS]
        self.n = np.minimum(problem.lengths, _MOST_ROWS)
        self.fixed = problem.scaled(problem.model.fixed)

    def points(self, numbers: range, members: np.ndarray, best: np.ndarray) -> np.ndarray:
        """Return `(len(numbers) * len(members), size)`, given each member's `best` so far."""
        raw = np.concatenate([self._point(number, members, best) for number in numbers])
        return pulled_inside(
            self.problem.model, raw, np.tile(self.fixed[members], (len(numbers), 1))
        )

    def _point(self, number: int, members: np.ndarray, best: np.ndarray) -> np.ndarray:
        if number < 2:
            return (self.autoregression if number else self.hannan_rissanen)[members]
        cycle, kind = divmod(number - 2, 4)
        if kind < 2 and self.structure.ma_degree:
            base = (self.hannan_rissanen if cycle % 2 else self.autoregression)[members]
            return self._with_common_factor(base, cycle, sign=(-1) ** kind)
        base = best if kind == 2 else self.hannan_rissanen[members]
        return self._with_noise(base, number, shared=kind == 2)

    def _random_lags(self, x: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return random coefficients that are of size 1 once the shocks are whitened."""
        m = self.structure.m
        root = np.linalg.cholesky(self.structure.block(x, "sigma") * (1 + 1e-9 * np.eye(m)))
        draws = rng.normal(size=(count, m, m)) / np.sqrt(m)
        return root[:, None] @ draws @ invert(root)[:, None]

    def _with_noise(self, base: np.ndarray, seed: int, shared: bool) -> np.ndarray:
        """Add noise. Noise `shared` by both sides moves along the ridge where they cancel."""
        s, x, rng = self.structure, base.copy(), np.random.default_rng([0, seed])
        longest = max(s.shapes[key][0] for key in LAG_KEYS)
        noise = self._random_lags(x, rng, longest)
        for key in s.factors:
            c = s.block(x, key)
            c += _NOISE * (noise if shared else self._random_lags(x, rng, longest))[:, : c.shape[1]]
        return x

    def _with_common_factor(self, base: np.ndarray, seed: int, sign: int) -> np.ndarray:
        """Multiply both sides by a factor with a root near the circle.

        Most rival maxima are a near-cancelling pair of roots that fits one peak of the spectrum.
        """
        s, x, rng = self.structure, base.copy(), np.random.default_rng([1, seed])
        for ar, ma in zip(AR_KEYS, MA_KEYS, strict=True):
            if ma not in s.keys:
                continue
            degree = 1 + min(s.shapes[ar][0] > 1, s.shapes[ma][0] > 1, seed > 0)
            factor = self._random_lags(x, rng, degree)
            factor = damp(factor, sign * _COMMON_RADIUS / radius(factor))
            for key in (ar, ma):
                c = s.block(x, key)
                c[:] = multiply(factor, c)[:, : c.shape[1]]
        return x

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
        keys = [key for key in s.factors if shocks is not None or key in AR_KEYS]
        sources = {key: self.w if key in AR_KEYS else -shocks for key in keys}  # type: ignore[operator]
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
