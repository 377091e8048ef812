"""Joint draws of later rows: the forecast, plus errors from the state and the later shocks."""

from dataclasses import dataclass, replace

import numpy as np

from ..._model.structure import Structure
from ..recursion import Recursion
from .distributions import seeds
from .distributions.closed_forms import nonzero, root_of
from .result import MOST_NUMBERS, too_many_paths


@dataclass(frozen=True, eq=False)
class Paths:
    """Draws `(count, members, steps, m)` when called with a count and a seed.

    The arrays lead with the member. Without that axis, the paths lack it too.
    """

    s: Structure
    x: np.ndarray
    state_cov: np.ndarray
    mean: np.ndarray
    is_given: np.ndarray  # the cells of the data that a scenario sets
    is_set: np.ndarray  # the cells of `mean` that have no error as a result
    slopes: np.ndarray  # (..., directions, steps, m): the effects of the estimates' errors
    aggregated: bool

    @property
    def need_sampling(self) -> bool:
        """Whether the distribution is known only by its paths: that of a scenario with t shocks."""
        return bool(self.is_given.any() and np.isfinite(self.s.df(self.x)).any())

    def member(self, i: int) -> "Paths":
        """Return what draws one member's paths."""
        arrays = {name: a[i] for name, a in vars(self).items() if isinstance(a, np.ndarray)}
        return replace(self, **arrays)

    def __call__(self, count: int, seed: int) -> np.ndarray:
        if self.x.ndim > 1:
            streams = enumerate(seeds(seed, len(self.x)))
            return np.stack([self.member(i)(count, own) for i, own in streams], axis=1)
        s, x, mean, is_given = self.s, self.x, self.mean, self.is_given
        size = s.state_size if self.aggregated or is_given.any() else s.process_size
        if count * size > MOST_NUMBERS:
            raise too_many_paths(count, len(mean))
        if not (np.isfinite(self.state_cov).all() and np.isfinite(mean).all()):
            return np.full((count, *mean.shape), np.nan)
        rng, df = np.random.default_rng(seed), float(s.df(x))
        errors = _Errors(s, x, self.state_cov[:size, :size])
        start = _draws(rng, (count, size), df)
        shocks = np.empty((count, *mean.shape))
        for t in range(len(mean)):
            shocks[:, t] = _draws(rng, (count, s.m), df)
        if is_given.any():
            errors.condition(start, shocks, is_given)
        result = errors.run(start, shocks, self.aggregated)
        if len(self.slopes):
            result += np.tensordot(rng.standard_normal((count, len(self.slopes))), self.slopes, 1)
        result[:, self.is_set] = 0
        result += mean
        return result


class _Errors:
    """Forecast errors, as a linear function of standardized errors of the state and shocks."""

    def __init__(self, s: Structure, x: np.ndarray, state_cov: np.ndarray) -> None:
        sigma = s.block(x, "sigma")
        spread, earlier = np.sqrt(np.diagonal(sigma)), [j for j, _ in s.aggregation.remembered]
        units = np.append(np.resize(spread, s.process_size), spread[earlier])[: len(state_cov)]
        self.s, self.recursion = s, Recursion.of(s, x)
        self.start_root, self.shock_root = root_of(state_cov, units), root_of(sigma, spread)

    def run(self, start: np.ndarray, shocks: np.ndarray, aggregated: bool) -> np.ndarray:
        """Return the errors, `(count, steps, m)`. A shock first shows in the row after its own."""
        s, whole = self.s, start @ self.start_root.T
        reach = s.aggregation.reach if aggregated else 0
        state = whole[:, : s.process_size]
        result = np.zeros((len(start), reach + shocks.shape[1], s.m))
        for t in range(shocks.shape[1]):
            result[:, reach + t] = state[:, : s.m]
            state = self.recursion.step(state, shocks[:, t] @ self.shock_root.T)
        if not aggregated:
            return result
        for place, (j, lag) in enumerate(s.aggregation.remembered, s.process_size):
            result[:, reach - lag, j] = whole[:, place]
        return s.aggregation.of(result)[:, reach:]

    def condition(self, start: np.ndarray, shocks: np.ndarray, is_given: np.ndarray) -> None:
        """Project out, in place, the part of the draws that would move the given cells.

        What is left has the conditional covariance, and if the draws are normal, the whole
        conditional distribution.
        """
        (rows, series), size, m = np.nonzero(is_given), start.shape[1], self.s.m
        steps = rows.max() + 1
        if len(rows) * (size + steps * m) > MOST_NUMBERS // 10:
            raise ValueError(f"a scenario of {len(rows)} cells is too large to draw paths from")
        units, impulses = np.eye(size + m), np.zeros((size + m, steps, m))
        impulses[:, 0] = units[:, size:]
        responses = self.run(units[:, :size], impulses, aggregated=True)
        lags = (rows[:, None] - np.arange(steps)).clip(0)  # A shock has no effect at lag 0.
        of_shocks = responses[size:, lags, series[:, None]].transpose(1, 2, 0)
        effects = np.hstack([responses[:size, rows, series].T, of_shocks.reshape(len(rows), -1)])
        effects /= nonzero(np.linalg.norm(effects, axis=1, keepdims=True))
        _, sizes, directions = np.linalg.svd(effects, full_matrices=False)
        basis = directions[sizes > 1e-10]
        draws = np.hstack([start, shocks[:, :steps].reshape(len(start), -1)])
        draws -= draws @ basis.T @ basis
        start[:], shocks[:, :steps] = draws[:, :size], draws[:, size:].reshape(-1, steps, m)


def _draws(rng: np.random.Generator, shape: tuple[int, int], df: float) -> np.ndarray:
    """Return rows of unit covariance, each multivariate t or, if `df` is infinite, normal."""
    normal = rng.standard_normal(shape)
    if np.isinf(df):
        return normal
    return normal * np.sqrt((df - 2) / rng.chisquare(df, (shape[0], 1)))
