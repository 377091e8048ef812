"""Joint draws of later rows: the forecast, plus errors from the state and the later shocks."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._core.sizes import MOST_NUMBERS, too_many_paths
from ..._distributions.base import seeds
from ..._distributions.closed_forms import nonzero, root_of
from ..._kalman.blocks import feedback_and_loading
from ..._model.structure import Structure

_POWERLESS = 1e-10  # an effect of the errors that may move, relative to that of all the errors


def least_errors(effects: np.ndarray, of_all: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least independent errors that move each condition by 1 and leave the others, and
    the matrix that takes changes in the conditions to what the errors cannot bring about.

    `effects` are those of the errors that may move, and `of_all` those of every error. They are
    `(conditions, errors)`, as the first result is. The second counts standard deviations.
    """
    sizes = nonzero(np.linalg.norm(of_all, axis=1, keepdims=True))
    left, values, right = np.linalg.svd(effects / sizes, False)
    left, values, right = (a[..., values > _POWERLESS] for a in (left, values, right.T))
    return left / values @ right.T / sizes, (np.eye(len(left)) - left @ left.T) / sizes.T


@dataclass(frozen=True, eq=False)
class Paths:
    """Draws `(count, members, steps, m)` when called with a count and a seed.

    The arrays lead with the member. Without that axis, the paths lack it too.
    """

    s: Structure
    x: np.ndarray
    state_cov: np.ndarray
    scale: np.ndarray  # GARCH's multiplier of the first row's variances
    mean: np.ndarray
    # In the cells of the data that a scenario sets, and NaN in the others. With GARCH, this is the
    # given value less its free forecast.
    surprise: np.ndarray
    is_set: np.ndarray  # the cells of `mean` that have no error as a result
    slopes: np.ndarray  # (..., directions, steps, m): the effects of the estimates' errors
    # (..., steps, m, m): the part of the covariance that the shocks after the first row's make. It
    # is zero unless a closed form needs it, as that for t shocks does.
    later_cov: np.ndarray
    aggregated: bool

    @property
    def need_sampling(self) -> bool:
        """Whether the distribution is known only by its paths: with GARCH, or in a scenario with
        t shocks.
        """
        return self.s.shocks.varies or (self.has_scenario and not self.s.shocks.is_normal)

    @property
    def has_scenario(self) -> bool:
        return not np.isnan(self.surprise).all()

    def member(self, i: int) -> "Paths":
        """Return what draws one member's paths."""
        arrays = {name: a[i] for name, a in vars(self).items() if isinstance(a, np.ndarray)}
        return replace(self, **arrays)

    def __call__(self, count: int, seed: int) -> np.ndarray:
        if self.x.ndim > 1:
            streams = enumerate(seeds(seed, len(self.x)))
            return np.stack([self.member(i)(count, own) for i, own in streams], axis=1)
        if count * self.s.state_size > MOST_NUMBERS:
            raise too_many_paths(count, len(self.mean))
        if not self._is_finite:
            return np.full((count, *self.mean.shape), np.nan)
        rng, errors = np.random.default_rng(seed), _Errors(self)
        result = errors.run(errors.draw(rng, count), self.aggregated)
        if len(self.slopes):
            result += np.tensordot(rng.standard_normal((count, len(self.slopes))), self.slopes, 1)
        result[:, self.is_set] = 0
        result += self.mean
        return result

    @property
    def _is_finite(self) -> bool:
        return all(np.isfinite(a).all() for a in (self.state_cov, self.scale, self.mean))

    def scenario_effect(self) -> np.ndarray:
        """Return how far the `surprise` moves one member's forecast, `(steps, m)`."""
        if not (self.has_scenario and self._is_finite):
            return np.zeros_like(self.mean)
        errors = _Errors(self)
        return errors.run(errors.implied[None], self.aggregated)[0]

    def loadings(self) -> np.ndarray:
        """Return the effects of independent errors on one member's free cells, by rows."""
        errors = _Errors(self)
        identity = np.eye(errors._blank(0).shape[1])
        sources = errors._times(identity, errors.start_root.T, errors.shock_roots.mT)
        return errors.run(sources, self.aggregated).reshape(len(sources), -1).T

    def free_covariance(self) -> np.ndarray:
        """Return one member's `(steps, m, m)` with no scenario, from the expected variances."""
        steps, m = self.mean.shape
        if not self._is_finite:
            return np.full((steps, m, m), np.nan)
        errors = _Errors(self)
        of_state, of_shocks = errors.responses(self.aggregated)
        parts = of_state @ errors.start_root
        sigma = self.s.block(self.x, "sigma")
        cov = parts @ parts.mT + (of_shocks @ sigma @ of_shocks.mT).cumsum(axis=0)
        for t in np.flatnonzero(np.abs(errors.scales[1:] - 1).max(axis=1) > 1e-12):
            psi, root = of_shocks[1 : steps - t], errors.shock_roots[t]
            cov[t + 1 :] += psi @ (root @ root.T - sigma) @ psi.mT
        return cov


class _Errors:
    """One member's forecast errors, as a linear function of their *sources*: the error of the
    first row's state, the shock of each later row, and any measurement errors in standard
    deviations, all in one vector.

    The levels follow `state(t) = T state(t-1) + G a(t)`, and the state's first block is the row.
    `feedback` is the first block column of `T`, whose rest is a shift, and `loading` is `G`.
    """

    def __init__(self, paths: Paths) -> None:
        s, x, self.surprise = paths.s, paths.x, paths.surprise
        self.s, self.dist = s, s.dist(x)
        self.noise = np.tile(np.sqrt(s.noise(x)), len(paths.mean) * s.is_noisy)  # by cell
        self.feedback, self.loading = np.hsplit(feedback_and_loading(s, x)[: s.process_size], 2)
        needs_sums = paths.aggregated or paths.has_scenario or s.shocks.varies
        self.size = s.state_size if needs_sums else s.process_size
        self.steps, self.has_scenario = len(paths.mean), paths.has_scenario
        self.end = self.size + (self.steps - 1) * s.m  # of the shocks
        earlier = np.array([j for j, _ in s.aggregation.remembered], int)
        series = np.append(np.arange(s.process_size) % s.m, earlier)[: self.size]
        sigma, cov = s.block(x, "sigma"), paths.state_cov[: self.size, : self.size]
        self.variances = np.diagonal(sigma)
        self.scales = self.dist.expected_scales(paths.scale, self.steps)
        spread, stretch = np.sqrt(self.variances), np.sqrt(self.scales)
        self.start_root = root_of(cov, spread[series])
        self.shock_roots = stretch[1:, :, None] * root_of(sigma, spread)
        if s.shocks.varies:
            # GARCH stretches the first row's error, which the Kalman gain carries into the state.
            window = s.aggregation.window(s.process_size)
            self.seen = window.observation if window else np.eye(s.m, self.size)
            first, first_cov = self.seen @ self.start_root, self.seen @ cov @ self.seen.T
            gain = np.linalg.solve(first_cov, self.seen @ cov).T
            rest = stretch[0, series, None] * (self.start_root - gain @ first)
            self.start_root = gain @ (stretch[0, :, None] * first) + rest
            self.first_variances = np.diagonal(first_cov)

    def _split(self, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return views of the state's errors, and of the shocks as `(count, steps - 1, m)`."""
        shocks = sources[:, self.size : self.end].reshape(len(sources), self.steps - 1, self.s.m)
        return sources[:, : self.size], shocks

    def _blank(self, count: int) -> np.ndarray:
        """Return zeros that lie in memory by source, as the steps are taken one at a time."""
        return np.zeros((self.end + len(self.noise), count)).T

    def run(self, sources: np.ndarray, aggregated: bool) -> np.ndarray:
        """Return the errors, `(count, steps, m)`, of the series or of their sums."""
        s, (start, shocks) = self.s, self._split(sources)
        reach, state = s.aggregation.reach if aggregated else 0, start[:, : s.process_size]
        result = np.zeros((len(start), reach + self.steps, s.m))
        result[:, reach] = state[:, : s.m]
        for t in range(1, self.steps):
            state, shifted = state[:, : s.m] @ self.feedback.T, state[:, s.m :]
            state += shocks[:, t - 1] @ self.loading.T
            state[:, : -s.m] += shifted
            result[:, reach + t] = state[:, : s.m]
        if s.is_noisy:
            result += (sources[:, self.end :] * self.noise).reshape(result.shape)
        if not aggregated:
            return result
        for place, (j, lag) in enumerate(s.aggregation.remembered, s.process_size):
            result[:, reach - lag, j] = start[:, place]
        return s.aggregation.of(result)[:, reach:]

    def responses(self, aggregated: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's Jacobian in the state, `(steps, m, size)`, and in the first shock."""
        sources = self._blank(self.size + self.s.m)
        np.fill_diagonal(sources[:, : self.end], 1)
        found = self.run(sources, aggregated).transpose(1, 2, 0)
        return found[..., : self.size], found[..., self.size :]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return sources of mean zero, which leave any given cells alone."""
        start, shocks = self._split(sources := self._blank(count))
        start[:] = self.dist.draw(rng, start.shape) @ self.start_root.T
        for t, root in enumerate(self.shock_roots):
            shocks[:, t] = self.dist.draw(rng, (count, self.s.m)) @ root.T
        sources[:, self.end :] = rng.standard_normal((count, len(self.noise)))
        self._condition(sources)
        if self.s.shocks.varies:
            self._cluster(sources)
            self._condition(sources)
        return sources

    def _cluster(self, sources: np.ndarray) -> None:
        """Give each shock, in place, the variance that GARCH finds from its own path so far."""
        (start, shocks), (known_start, known) = map(self._split, (sources, self.implied[None]))
        scale = self.scales[0]
        squares = ((start + known_start) @ self.seen.T) ** 2 / self.first_variances
        for t, expected in enumerate(self.scales[1:]):
            scale = self.dist.next_scale(scale, squares)
            shocks[:, t] *= np.sqrt(scale / expected)
            squares = (shocks[:, t] + known[:, t]) ** 2 / self.variances

    def _condition(self, sources: np.ndarray) -> None:
        """Take out, in place, the sources' regression on the errors of the given cells.

        If the sources are normal, what is left has their conditional distribution.
        """
        if self.has_scenario:
            effects, gain = self._regression
            sources -= sources @ effects.T @ gain

    @cached_property
    def implied(self) -> np.ndarray:
        """The sources' best linear prediction from the surprises."""
        if not self.has_scenario:
            return self._blank(1)[0]
        return self.surprise[~np.isnan(self.surprise)] @ self._regression[1]

    @cached_property
    def _regression(self) -> tuple[np.ndarray, np.ndarray]:
        """The given cells' Jacobian in the sources, and the sources' regression coefficients on
        those cells. Each is `(cells, sources)`.
        """
        rows, series = np.nonzero(~np.isnan(self.surprise))
        if len(rows) * (self.size + self.surprise.size) > MOST_NUMBERS // 10:
            raise ValueError(f"a scenario of {len(rows)} cells is too large to draw paths from")
        of_state, of_shocks = self.responses(aggregated=True)
        lags = (rows[:, None] - np.arange(self.steps - 1)).clip(0)  # Row 0 has no response.
        later = of_shocks[lags, series[:, None]].reshape(len(rows), -1)
        is_own = (rows * self.s.m + series)[:, None] == np.arange(len(self.noise))
        effects = np.hstack([of_state[rows, series], later, is_own * self.noise])
        standard = self._times(effects, self.start_root, self.shock_roots)
        least = least_errors(standard, standard)[0]
        return effects, self._times(least, self.start_root.T, self.shock_roots.mT)

    def _times(self, rows: np.ndarray, first: np.ndarray, later: np.ndarray) -> np.ndarray:
        """Return the product of `rows` and the block-diagonal matrix of `first` and `later`."""
        start, shocks = self._split(rows)
        moved = (shocks[:, :, None] @ later).reshape(len(rows), -1)
        return np.hstack([start @ first, moved, rows[:, self.end :]])
