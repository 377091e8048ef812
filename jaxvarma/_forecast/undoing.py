"""Undo the preprocessing: from a distribution in the model's units to one in the user's.

A transform can turn a modest error into a mean that no data support, so the far upper tail is
capped: always where the mean does not exist, and otherwise only as far as the mean needs it.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._analysis.responses.scheme import caution
from .._distributions.base import Distribution, Draw, Sampled
from .._distributions.wrappers import Mapped, cut_keeping_the_mean
from .._families.regarima.resampling import ONCE, ROUNDING, SPELLS, uniforms
from .._prep.calendar import Rows
from .._prep.preprocessing import Preprocessing

PATHS = 2000  # behind the figures of resampled residuals
_LEAST_PATHS = 500  # from which a mean is measured
_CHANCE_OF_A_SHIFT = 0.4  # that a wild last row says something about the level
_LARGEST_DOUBT = 1.5  # times the distance to a floor
_TRUSTED = 500  # rows, which let a mean be twice what the ordinary errors give
_LARGEST_MEAN = 1.5  # times the median, or the largest value so far if that is more
_CHANCE_OF_AN_ACCIDENT = 0.25  # that an effect which was seen once does not recur


def undone(
    base: Distribution, prep: Preprocessing, rows: Rows, given: np.ndarray, is_normal: bool
) -> Distribution:
    """Return the distribution of the user's series, in closed form where `prep` allows."""
    needs_paths = any(own.is_count or own.total is not None for own in prep.supports)
    if needs_paths or prep.relations or prep.has_spells or prep.doubts.any():
        return sampled(base.draw, prep, rows, given, None)
    effects = prep.effects(rows)
    forward, inverse = partial(_restored, prep, effects), partial(_transformed, prep, effects)
    mapped = partial(Mapped, base, forward, inverse, prep.log_slopes, *prep.limits(given))
    powers, cap = np.array([t.power for t in prep.transforms]), np.full(base.shape, np.inf)
    if (lacks_mean := (powers < 0) | ((powers == 0) & (not is_normal))).any():
        shifts = np.array([t.shift for t in prep.transforms])
        inner, outer = np.where(lacks_mean, mapped().quantile(np.array([0.95, 0.995])) + shifts, 1)
        fence = np.exp(_fence(np.log(inner.clip(1e-300)), np.log(outer.clip(1e-300))).clip(max=700))
        cap = np.where(lacks_mean, fence - shifts, np.inf)
    result = mapped(cap)
    if not (powers < 1).any() or not (result.moments[0] > _LARGEST_MEAN * _largest(prep)).any():
        return result
    lower = _cap(*result.nodes(), np.where(powers < 1, _largest(prep), np.inf))
    if np.isfinite(lower).any():
        caution(
            "The transform gives the forecast a mean far beyond its median and the data, so its "
            "upper tail is capped. Rely on the median, or look fewer steps ahead."
        )
    return mapped(np.minimum(cap, lower))


def sampled(
    draw: Draw,
    prep: Preprocessing,
    rows: Rows,
    given: np.ndarray,
    count: int | None = PATHS,
    usual: np.ndarray | None = None,
) -> Distribution:
    """Return the distribution of paths that are drawn in the model's units.

    With the `usual` variance of each cell, only so much of it may raise the mean.
    """
    return Sampled(
        _Undo(draw, prep, rows, prep.effects(rows), given, usual), given.shape, count=count
    )


def _restored(prep: Preprocessing, effects: np.ndarray, values: np.ndarray) -> np.ndarray:
    return prep.restored(values + effects)


def _transformed(prep: Preprocessing, effects: np.ndarray, y: np.ndarray) -> np.ndarray:
    return prep.transformed(y) - effects


@dataclass(frozen=True, eq=False)
class _Undo:
    draw: Draw
    prep: Preprocessing
    rows: Rows
    effects: np.ndarray
    given: np.ndarray
    usual: np.ndarray | None

    def __call__(self, count: int, seed: int) -> np.ndarray:
        prep, is_given = self.prep, ~np.isnan(self.given)
        z = self.draw(max(count, _LEAST_PATHS), seed) + self.effects
        self._doubt_single_effects(z, seed)
        if prep.design.bends:
            half = np.random.default_rng([seed, 2]).normal(size=(-(-len(z) // 2), 1, z.shape[2]))
            spread = prep.design.response_spread(self.rows, prep.errors)
            z += np.concatenate([half, -half])[: len(z)] * spread
        y = prep.restored(z)
        for j, (power, shift, _) in enumerate(prep.transforms):
            if power <= 0:
                ordered = np.log(np.sort(y[..., j], axis=0) + shift + 1e-300)
                fence = _fence(*ordered[[int(0.95 * len(y)), int(0.995 * len(y))]])
                y[..., j] = np.minimum(y[..., j], np.exp(fence.clip(max=700)) - shift)
            if power < 1 and self.usual is not None:
                y[..., j] *= _steadying(z[..., j], y[..., j], self.usual[:, j], prep, j)
        lowest, highest = prep.limits(self.given)
        y = cut_keeping_the_mean(y, lowest)
        if np.isfinite(highest).any():
            y = -cut_keeping_the_mean(-y, -highest)
        if prep.doubts.any():
            doubt, pairs = np.random.default_rng([seed, 1]), int(_CHANCE_OF_A_SHIFT * len(y) / 2)
            some, half = (
                doubt.permutation(len(y))[: 2 * pairs],
                doubt.normal(size=(pairs, 1, len(lowest))),
            )
            size = np.minimum(prep.doubts, _LARGEST_DOUBT * (y.mean(axis=0) - lowest))
            y[some] = cut_keeping_the_mean(y[some] + size * np.concatenate([half, -half]), lowest)
        largest = np.where(lowest >= 0, _largest(prep), np.inf)
        if (y.mean(axis=0) > _LARGEST_MEAN * largest).any():
            y = np.minimum(
                y, _cap(np.sort(y, axis=0), np.full((len(y), 1, 1), 1 / len(y)), largest)
            )
        for j, (support, life) in enumerate(zip(prep.supports, prep.lives, strict=True)):
            own = y[..., j].T
            if support.is_count:  # Rounding up with the fraction's probability keeps the mean.
                np.floor(own + uniforms(seed, (ROUNDING, j), own.shape), own)
            if support.total is not None:
                own[:] = _rising(own, support.total, self.given[:, j])
            if life and life.is_uncertain and self.rows.numbers[0] >= life.rows:
                chance = uniforms(seed, (SPELLS, j), (len(own) + 4, len(y)))
                own[
                    life.draw(self.rows, prep.occasions(self.rows), self.given[:, j] > 0, chance)
                ] = 0
        y = y[:count]
        y[:, is_given] = self.given[is_given]
        y = prep.finished(y, self.rows, self.given)
        y[:, is_given] = self.given[is_given]
        return y

    def _doubt_single_effects(self, z: np.ndarray, seed: int) -> None:
        """Take an effect that the sample has shown only once out of some of the paths."""
        if self.prep.once:
            series, column = np.transpose(self.prep.once)
            sizes = np.zeros(self.prep.coefficients.shape)
            sizes[series, column] = self.prep.coefficients[series, column]
            lacks = uniforms(seed, (ONCE,), (len(z),)) < _CHANCE_OF_AN_ACCIDENT
            z[lacks] -= (sizes @ self.prep.design.columns(self.rows)).T


def _largest(prep: Preprocessing) -> np.ndarray:
    return np.array([np.inf if own.largest is None else own.largest for own in prep.supports])


def _fence(inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """Return where to hold back the wildest paths, given the quantiles 0.95 and 0.995 of the logs.

    The fence lies 4 standard deviations out in a normal tail, and further in a heavier one.
    """
    return outer + 1.5 * (outer - inner)


def _steadying(
    z: np.ndarray, y: np.ndarray, usual: np.ndarray, prep: Preprocessing, j: int
) -> np.ndarray:
    """Return the factor that gives each step's paths the mean that the `usual` variance implies.

    Undoing a log or a root turns any doubt about the level into growth, which a series that only
    wanders has never shown. The factor lowers the median too, so it has a limit, and the errors of
    a long series are trusted further.
    """
    centre, share = z.mean(axis=0), np.sqrt(usual / (z.var(axis=0) + 1e-300)).clip(max=1)
    narrow = np.minimum(prep.transforms[j].inverse(centre + (z - centre) * share), y.max(axis=0))
    wanted, mean = (1 + prep.design.rows / _TRUSTED) * narrow.mean(axis=0), y.mean(axis=0)
    return np.divide(wanted, mean, np.ones_like(mean), where=mean > 0).clip(0.5, 1)


def _cap(points: np.ndarray, weights: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """Return the highest cap on increasing `points` that leaves each cell a plausible mean."""
    weights = np.broadcast_to(weights, points.shape)
    above = weights[::-1].cumsum(axis=0)[::-1] - weights
    median = np.take_along_axis(points, (above < 0.5).argmax(axis=0)[None], 0)[0]
    limit = _LARGEST_MEAN * np.maximum(median, largest)
    means = (weights * points).cumsum(axis=0) + above * points  # under a cap at each point
    last = ((means <= limit).sum(axis=0) - 1)[None]
    point, mean, share = (np.take_along_axis(a, last, 0)[0] for a in (points, means, above))
    return np.where(means[-1] > limit, point + (limit - mean) / share.clip(1e-300), np.inf)


def _rising(paths: np.ndarray, total: float, given: np.ndarray) -> np.ndarray:
    """Return `(steps, count)` paths that never fall, and pass through the `given` values."""
    known = np.where(np.isnan(given), np.inf, given)
    ceiling = np.minimum.accumulate(known[::-1])[::-1, None]
    return np.minimum(np.maximum.accumulate(paths.clip(total)), ceiling)
