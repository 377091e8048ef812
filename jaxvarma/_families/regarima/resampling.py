"""The paths of `method="multistep"`, which resample its own residuals.

A path follows consecutive residuals, so it keeps their clusters and their dependence across series.
It also counts the error of the estimates, outliers at the rate at which they have recurred, and in
`auto`'s fits the chance that a trend turns.

The equation of `method="multistep"` over a few later rows, as one triangular system.

With the rows stacked, `A u = M a + what the state carries`. For a short horizon, solving that once
is many times faster than taking every path through the rows one at a time.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._core.densities import InnovationDistribution
from ..._data.memo import kept
from ..._prep.calendar import Rows
from ..._prep.outliers import Outlier
from .filter import Equation, RecursionState, ResidualBootstrap

_MOST_CELLS = 256  # rows times series, beyond which the recursion is as fast
_BLOCKS = 20  # that the residuals are cut into
_LARGEST_SCALE = 25.0  # of a path's variance over the long-run one, unless it starts higher
_LONGEST_GAP = 500  # at the end of the sample, beyond which it adds no more variance
# Independent streams of random numbers.
_ORDER, _JITTER, _ESTIMATES, _SPIKES, _JUMPS, ROUNDING, SPELLS, ONCE, _TURNS = range(9)


class Unrolled:
    """An `equation` over so many `rows`."""

    def __init__(self, equation: Equation, rows: int) -> None:
        self.equation, self.rows, self.m = equation, rows, len(equation.sigma)
        self.is_short = rows * self.m <= _MOST_CELLS

    def predict(self, state: RecursionState, steps: int) -> np.ndarray:
        """Return the `(steps, m)` rows that follow `state` with no shocks; `steps <= rows`."""
        e, first, zeros = self.equation, len(state.values), np.zeros((steps, self.m))
        if not self.is_short:
            return e.predict(state, zeros * np.nan)[0][first:]
        u, a = (np.concatenate([past, zeros]) for past in (state.values, state.shocks))
        times = first + np.arange(steps)[:, None]
        carried = np.einsum("lij,tlj->ti", e.ar, u[times - e.ar_lags])
        carried -= np.einsum("li,tli->ti", e.ma, a[times - e.ma_lags])
        return (self._inverse[: zeros.size, : zeros.size] @ carried.ravel()).reshape(zeros.shape)

    def respond(self, shocks: np.ndarray) -> np.ndarray:
        """Return what `(rows, m, paths)` shocks add to the series."""
        e = self.equation
        if not self.is_short:
            return e.respond(shocks)
        responses = self._inverse @ self._stacked(e.ma_lags, e.ma[..., None] * np.eye(self.m))
        return (responses @ shocks.reshape(len(responses), -1)).reshape(shocks.shape)

    @cached_property
    def _inverse(self) -> np.ndarray:
        """The transpose needs no pivots, so zeros stay exact whatever the series' units."""
        return np.linalg.inv(self._stacked(self.equation.ar_lags, self.equation.ar).T).T

    def _stacked(self, lags: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """Return the matrix that applies `I - sum matrices[i] B^lags[i]` to the stacked rows."""
        by_lag, times = np.zeros((2 * self.rows, self.m, self.m)), np.arange(self.rows)
        by_lag[0], by_lag[lags[lags < self.rows]] = np.eye(self.m), -matrices[lags < self.rows]
        return by_lag[times[:, None] - times].swapaxes(1, 2).reshape(self.rows * self.m, -1)


@dataclass(frozen=True, eq=False)
class Resampler:
    """Draws `(count, steps, m)` paths in the model's units. More steps leave earlier ones alone."""

    equation: Equation
    noise: ResidualBootstrap
    state: RecursionState
    rows: Rows
    baseline: np.ndarray  # the part of the mean and the regressors, (steps, m)
    sizes: np.ndarray  # the relative standard deviation of each shock; 0 in a closed cell
    given: np.ndarray  # NaN where free
    outliers: tuple[Outlier, ...]

    def __call__(self, count: int, seed: int) -> np.ndarray:
        """The work is laid out as `(rows, m, count)`, along which NumPy is fastest."""
        (steps, m), df = self.given.shape, self.noise.df + 2
        lead, estimates = len(self._sizes) - steps, _stream(seed, _ESTIMATES)
        shocks = self._standard(lead + steps, count, seed)
        shocks *= np.sqrt(df / estimates.chisquare(df, (count, m))).T
        shocks *= self._sizes[..., None]
        shocks += ((self._sizes > 0) * self.noise.bias * self.equation.deviations)[..., None]
        errors = estimates.standard_normal((m, -(-count // 2), 2)) @ self.noise.drift
        line = np.concatenate([errors, -errors], axis=1)[:, :count].mT  # a level and a trend
        since = (1 + self.rows.numbers - self.noise.rows)[:, None] ** np.arange(2)
        shocks[lead:] += ((since * (self.sizes.T > 0)[..., None]) @ line).swapaxes(0, 1)
        paths = self._unrolled.respond(shocks)[lead:]
        paths += self.centre[..., None]
        if np.any(self.noise.turn):
            paths += self._turns(count, seed)
        for j in range(m):
            for kind in ("additive", "level"):
                self._add_recurring(paths[:, j], j, kind, seed)
        return self._conditioned(paths.transpose(2, 0, 1))

    @cached_property
    def _unrolled(self) -> Unrolled:
        return Unrolled(self.equation, len(self._sizes))

    @cached_property
    def centre(self) -> np.ndarray:
        """The prediction, with no cell given."""
        return self._unrolled.predict(self.state, len(self.given)) + self.baseline

    @cached_property
    def _sizes(self) -> np.ndarray:
        """Each shock's standard deviation, from the first of any gaps that end the sample."""
        unseen = self.state.unseen.clip(0, _LONGEST_GAP) * (self.equation.deviations > 0)
        before = np.arange(unseen.max(), 0, -1)[:, None] <= unseen
        return np.concatenate([before, self.sizes]) * self.equation.deviations

    def _standard(self, rows: int, count: int, seed: int) -> np.ndarray:
        """Every row of the pool is used equally often at each step."""
        pool, e = self.noise.pool, self.equation
        (n, m), length = pool.shape, max(1, len(pool) // _BLOCKS)
        shocks, around = np.empty((rows, m, count)), np.concatenate([pool, pool[:length]]).T
        starts = (_places(seed, count, -(-rows // length)) * n / count).astype(int)
        for t, row in enumerate(shocks):
            around[:, t % length :].take(starts[t // length], 1, row, "clip")
        if n < 1000:  # A kernel smooths the few residuals, and reaches past the largest.
            width = _median(np.abs(pool - _median(pool))) * 1.5 * n ** (-1 / 3)
            shocks += width[:, None] * _jitter(seed, rows, m, count)
            shocks *= (1 + width**2 / (pool.var(axis=0) + 1e-12))[:, None] ** -0.5
        if e.arch.any():
            scale, most = self.state.scale, np.maximum(self.state.scale, _LARGEST_SCALE)
            for row in shocks.mT:
                row *= np.sqrt(scale)
                scale = np.minimum(
                    InnovationDistribution(None, e.arch, e.garch).next_scale(scale, row**2), most
                )
        return shocks

    def _turns(self, count: int, seed: int) -> np.ndarray:
        """Return what a trend's turn and its end add. Pairs of paths turn in opposite ways."""
        from scipy.special import ndtri

        (steps, m), ahead = self.given.shape, np.arange(1, len(self.given) + 1)[:, None, None]
        chance, mean, spread, slope, age = np.array(self.noise.turn)[..., None]
        when, size, end = uniforms(seed, (_TURNS,), (3, m, -(-count // 2))).clip(1e-12)
        before = np.tile(np.floor(np.log(when) / np.log1p(-chance.clip(1e-12))), 2)[:, :count]
        changes = mean + spread * np.hstack([size := ndtri(size), -size])[:, :count]
        # A clear decline may end, but turned into growth it would undo the whole fall.
        changes = np.where(4 * abs(mean) < -slope, np.minimum(changes, -slope), changes)
        lasting = (
            np.minimum(ahead, np.tile(age / end, 2)[:, :count]) if steps > age.min() else ahead
        )
        return changes * (lasting - before).clip(0) - slope * (ahead - lasting)

    @property
    def usual_variance(self) -> np.ndarray | None:
        """That of each cell's ordinary errors, which pass, if the mean is to rest on them alone."""
        if not np.any(self.noise.passing):
            return None
        return (self.sizes * self.equation.deviations) ** 2 * self.noise.passing

    def _add_recurring(self, paths: np.ndarray, j: int, kind: str, seed: int) -> None:
        """A single outlier of a kind is taken for an accident. A shift may go either way."""
        sizes = [one.size for one in self.outliers if (one.series, one.kind) == (j, kind)]
        if len(sizes) < 2:
            return
        rate, is_level = (len(sizes) - 1) / self.state.rows, kind == "level"
        chance = uniforms(seed, (_JUMPS if is_level else _SPIKES, j), paths.shape).ravel()
        hits, options = np.flatnonzero(chance < rate), np.array(sizes)
        options = np.concatenate([options, -options]) if is_level else options
        drawn = np.zeros(paths.shape)
        drawn.flat[hits] = options[(chance[hits] / rate % 1 * len(options)).astype(int)]
        paths += drawn.cumsum(axis=0) if is_level else drawn

    def _conditioned(self, paths: np.ndarray) -> np.ndarray:
        """Move each path to the given cells, as conditioning would were the shocks normal.

        The equation says `A u = M a` for the stacked rows, with sparse matrices. The least shocks
        that meet the cells then solve one sparse system, in linear time.
        """
        if not (is_given := ~np.isnan(self.given)).any():
            return paths
        from scipy import sparse
        from scipy.sparse.linalg import splu

        e, rows = self.equation, len(self._sizes)
        units = np.where(e.deviations > 0, e.deviations, 1)

        def stacked(lags: np.ndarray, matrices: np.ndarray) -> Any:
            pairs = [(lag, c) for lag, c in zip(lags, matrices, strict=True) if lag < rows]
            terms = (sparse.kron(sparse.eye_array(rows, k=-lag), c, "csc") for lag, c in pairs)
            return sparse.eye_array(rows * len(units), format="csc") - sum(terms)

        ar = stacked(e.ar_lags, e.ar * units / units[:, None])
        # A shock that cannot move is given a trace of variance, which keeps the system regular.
        sizes = sparse.diags_array((self._sizes / units).ravel().clip(1e-6))
        ma = stacked(e.ma_lags, e.ma[..., None] * np.eye(len(units))) @ sizes
        cov = ma @ sparse.kron(sparse.eye_array(rows), e.correlation, "csc") @ ma.T
        is_set = np.pad(is_given, ((rows - len(is_given), 0), (0, 0))).ravel()
        free, set_ = ar[:, ~is_set], ar[:, is_set]
        system = splu(sparse.block_array([[cov, -free], [-free.T, None]], format="csc"))
        gaps = ((self.given - paths) / units)[:, is_given].T
        moves = system.solve(np.pad(set_ @ gaps, ((0, free.shape[1]), (0, 0))))
        paths = np.where(is_given, self.given, paths)
        later = moves[len(moves) - (~is_given).sum() :].T
        paths[:, ~is_given] += later * np.broadcast_to(units, is_given.shape)[~is_given]
        return paths


def _median(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values, axis=0)
    return (ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def _stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


@kept
def uniforms(seed: int, key: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
    """Return the first uniform numbers of the stream `key`."""
    return _stream(seed, *key).random(shape)


@kept
def _places(seed: int, count: int, blocks: int) -> np.ndarray:
    """Return evenly spaced points from 0 to `count`, in another order for each block."""
    order = _stream(seed, _ORDER)
    spaced = np.arange(count) + order.random()
    return np.array([order.permutation(spaced) for _ in range(blocks)])


@kept
def _jitter(seed: int, rows: int, m: int, count: int) -> np.ndarray:
    half = _stream(seed, _JITTER).standard_normal((rows, -(-count // 2), m), np.float32)
    return np.concatenate([half, -half], axis=1)[:, :count].mT.astype(float, "C")
