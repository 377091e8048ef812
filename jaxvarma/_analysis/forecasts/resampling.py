"""The paths of `method="multistep"`, which resample its own residuals.

A path follows consecutive residuals, so it keeps their clusters and their dependence across series.
It also counts the error of the estimates, and outliers at the rate at which they have recurred.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._data.steps.calendar import Rows
from ..._data.steps.outliers import Outlier
from ..._estimation.multistep.recursion import Equation, Memory, Noise
from ..._estimation.record import Record

_BLOCKS = 20  # that the residuals are cut into
_LARGEST_SCALE = 25.0  # of a path's variance over the long-run one, unless it starts higher
_LONGEST_GAP = 500  # at the end of the sample, beyond which it adds no more variance


def resampler(record: Record, rows: Rows, given: np.ndarray) -> "Resampler":
    """Return what draws these later `rows`. `given` is in the model's units."""
    assert record.steps and record.noise
    steps, memory = record.steps, record.memory
    centre = record.recursed(memory, given * np.nan, rows)
    sizes = record.noise.by_slot[steps.slots(rows)] * ~steps.closed(rows)
    parts = (rows, centre.predicted, sizes, given, steps.outliers)
    return Resampler(record.equation, record.noise, memory, *parts)


@dataclass(frozen=True, eq=False)
class Resampler:
    """Draws `(count, steps, m)` paths in the model's units. More steps leave earlier ones alone."""

    equation: Equation
    noise: Noise
    memory: Memory
    rows: Rows
    centre: np.ndarray  # the prediction, (steps, m)
    sizes: np.ndarray  # the relative standard deviation of each shock; 0 in a closed cell
    given: np.ndarray  # NaN where free
    outliers: tuple[Outlier, ...]

    def __call__(self, count: int, seed: int) -> np.ndarray:
        streams = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(5))
        order, jitter, estimates, spikes, jumps = streams
        lead, (steps, m) = len(self._sizes) - len(self.centre), self.centre.shape
        shocks = self._standard(lead + steps, count, order, jitter)
        shocks *= np.sqrt((self.noise.df + 2) / estimates.chisquare(self.noise.df + 2, (count, m)))
        shocks *= self._sizes[:, None]
        errors = estimates.standard_normal((m, -(-count // 2), 2)) @ self.noise.drift
        level, trend = np.concatenate([errors, -errors], axis=1)[:, :count].T
        since = 1 + self.rows.numbers - self.noise.rows
        shocks[lead:] += (level + trend * since[:, None, None]) * (self.sizes > 0)[:, None]
        paths = self.equation.respond(shocks)[lead:] + self.centre[:, None]
        for j in range(m):
            paths[..., j] += self._recurring(j, "additive", count, spikes)
            paths[..., j] += self._recurring(j, "level", count, jumps)
        return self._conditioned(paths.swapaxes(0, 1))

    @cached_property
    def _sizes(self) -> np.ndarray:
        """Each shock's standard deviation, from the first of any gaps that end the sample."""
        unseen = self.memory.unseen.clip(0, _LONGEST_GAP) * (self.equation.deviations > 0)
        before = np.arange(unseen.max(), 0, -1)[:, None] <= unseen
        return np.concatenate([before, self.sizes]) * self.equation.deviations

    def _standard(
        self, rows: int, count: int, order: np.random.Generator, jitter: np.random.Generator
    ) -> np.ndarray:
        """Every row of the pool is used equally often at each step."""
        pool, e = self.noise.pool, self.equation
        n, length = len(pool), max(1, len(pool) // _BLOCKS)
        spaced = ((np.arange(count) + order.random()) * n / count).astype(int)
        starts = np.array([order.permutation(spaced) for _ in range(0, rows, length)])
        place = starts.repeat(length, axis=0)[:rows] + np.arange(rows)[:, None] % length
        shocks = pool.take(place, axis=0, mode="wrap")
        if n < 1000:  # A kernel smooths the few residuals, and reaches past the largest.
            width = np.median(np.abs(pool - np.median(pool, axis=0)), axis=0) * 1.5 * n ** (-1 / 3)
            noise = jitter.standard_normal((rows, -(-count // 2), pool.shape[1]), np.float32)
            shocks += width * np.concatenate([noise, -noise], axis=1)[:, :count]
            shocks /= np.sqrt(1 + width**2 / (pool.var(axis=0) + 1e-12))
        if e.arch.any():
            scale, most = self.memory.scale, np.maximum(self.memory.scale, _LARGEST_SCALE)
            for row in shocks:
                row *= np.sqrt(scale)
                scale = np.minimum(1 + e.arch * (row**2 - 1) + e.garch * (scale - 1), most)
        return shocks

    def _recurring(
        self, j: int, kind: str, count: int, rng: np.random.Generator
    ) -> np.ndarray | float:
        """A single outlier of a kind is taken for an accident. A shift may go either way."""
        sizes = [one.size for one in self.outliers if (one.series, one.kind) == (j, kind)]
        if len(sizes) < 2:
            return 0.0
        rate, steps = (len(sizes) - 1) / self.memory.rows, len(self.centre)
        chance = rng.spawn(1)[0].random((steps, count)) / rate
        options = np.array(sizes if kind == "additive" else [*sizes, *np.negative(sizes)])
        drawn = np.where(chance < 1, options[(chance % 1 * len(options)).astype(int)], 0)
        return drawn if kind == "additive" else drawn.cumsum(axis=0)

    @cached_property
    def _gain(self) -> np.ndarray:
        """The regression of every cell on the given ones, `(cells, steps * m)`."""
        e, sizes, lead = self.equation, self._sizes, len(self._sizes) - len(self.centre)
        step, series = np.nonzero(~np.isnan(self.given))
        lag = step + lead - np.arange(len(sizes))[:, None]
        reach = e.responses(len(sizes))[lag.clip(0), :, series] * (lag >= 0)[..., None]
        shared = e.respond((reach * sizes[:, None]) @ e.correlation * sizes[:, None])[lead:]
        inner = shared[step, :, series]
        units = np.sqrt(inner.diagonal())[:, None] + 1e-300
        outer = shared.swapaxes(0, 1).reshape(len(step), -1)
        return np.linalg.lstsq(inner / units / units.T, outer / units)[0] / units

    def _conditioned(self, paths: np.ndarray) -> np.ndarray:
        """Move each path to the given cells, as conditioning would were the shocks normal."""
        if not (is_given := ~np.isnan(self.given)).any():
            return paths
        return paths + ((self.given[is_given] - paths[:, is_given]) @ self._gain).reshape(
            paths.shape
        )
