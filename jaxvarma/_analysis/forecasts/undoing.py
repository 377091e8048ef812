"""From a distribution in the model's units to one in the user's, by undoing the steps."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._data.steps.calendar import Rows
from ..._data.steps.steps import Steps
from .distributions import Distribution, Draw, Mapped, Sampled
from .resampling import ROUNDING, uniforms

PATHS = 2000  # behind the figures of resampled residuals
_LEAST_PATHS = 500  # from which a mean is measured
_CHANCE_OF_A_SHIFT = 0.4  # that a wild last row says something about the level
_LARGEST_DOUBT = 1.5  # times the distance to a floor


def undone(base: Distribution, steps: Steps, rows: Rows, given: np.ndarray) -> Distribution:
    """Return the distribution of the user's series, in closed form where the steps allow."""
    if steps.relations or any(steps.closures) or any(steps.counts) or steps.doubts.any():
        return sampled(base.draw, steps, rows, given, None)
    effects = steps.effects(rows)
    forward, inverse = partial(_restored, steps, effects), partial(_transformed, steps, effects)
    return Mapped(base, forward, inverse, steps.log_slopes, steps.lowest_with(given))


def sampled(
    draw: Draw, steps: Steps, rows: Rows, given: np.ndarray, count: int | None = PATHS
) -> Distribution:
    """Return the distribution of paths that are drawn in the model's units."""
    return Sampled(_Undo(draw, steps, rows, steps.effects(rows), given), given.shape, count=count)


def _restored(steps: Steps, effects: np.ndarray, values: np.ndarray) -> np.ndarray:
    return steps.restored(values + effects)


def _transformed(steps: Steps, effects: np.ndarray, y: np.ndarray) -> np.ndarray:
    return steps.transformed(y) - effects


@dataclass(frozen=True, eq=False)
class _Undo:
    draw: Draw
    steps: Steps
    rows: Rows
    effects: np.ndarray
    given: np.ndarray

    def __call__(self, count: int, seed: int) -> np.ndarray:
        steps, is_given = self.steps, ~np.isnan(self.given)
        z = self.draw(max(count, _LEAST_PATHS), seed) + self.effects
        for j in (j for j, transform in enumerate(steps.transforms) if transform.power <= 0):
            z[..., j] = _fenced(z[..., j])
        y = steps.restored(z)
        lowest = steps.lowest_with(self.given)
        y = _cut_keeping_the_mean(y, lowest)
        if steps.doubts.any():
            doubt, pairs = np.random.default_rng([seed, 1]), int(_CHANCE_OF_A_SHIFT * len(y) / 2)
            some, half = (
                doubt.permutation(len(y))[: 2 * pairs],
                doubt.normal(size=(pairs, 1, len(lowest))),
            )
            size = np.minimum(steps.doubts, _LARGEST_DOUBT * (y.mean(axis=0) - lowest))
            y[some] = _cut_keeping_the_mean(y[some] + size * np.concatenate([half, -half]), lowest)
        for j in np.flatnonzero(steps.counts).tolist():
            # Rounding up with the fraction's probability keeps the mean.
            own = y[..., j].T
            own += uniforms(seed, (ROUNDING, j), own.shape)
            np.floor(own, own)
        y = steps.finished(y[:count], self.rows, self.given)
        y[:, is_given] = self.given[is_given]
        return y


def _fenced(logs: np.ndarray) -> np.ndarray:
    """Hold back the wildest paths, one of which could outweigh all the others in the mean.

    The fence lies 4 standard deviations out in a normal law, and further in a heavier tail.
    """
    ordered = np.sort(logs, axis=0)
    inner, outer = ordered[int(0.95 * len(logs))], ordered[int(0.995 * len(logs))]
    return np.minimum(logs, outer + 1.5 * (outer - inner))


def _cut_keeping_the_mean(y: np.ndarray, lowest: np.ndarray) -> np.ndarray:
    """Cutting at zero would raise the mean of a series with many zeros, so the rest is scaled."""
    if not (y < lowest).any():
        return y
    cut = np.maximum(y, lowest)
    mean, after = y.mean(axis=0), cut.mean(axis=0)
    ratio = np.divide(mean, after, np.ones_like(mean), where=(after > 0) & (lowest == 0))
    return cut * ratio.clip(0.5)
