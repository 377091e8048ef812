"""Distributions made from others: transformed, patched together, or side by side."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

import numpy as np

from .base import Distribution, Pair, sample_covariance, seeds, variances
from .closed_forms import nonzero

Function = Callable[[np.ndarray], np.ndarray]
_PATHS_FOR_CORRELATIONS = 2000


class Mapped(Distribution):
    """The distribution of `forward(X).clip(floor, ceiling)`, for an increasing function of a cell.

    `inverse` undoes `forward`, and `log_slope` is the log of the derivative of `inverse`; neither
    is called below the `floor`. All three take arrays that end in the `shape`, and by default
    change nothing. The moments come from the base's quadrature rule, and are exact if the function
    is linear. A `cap` holds back the far tail in the moments, quantiles and paths, and leaves every
    outcome its density.
    """

    def __init__(
        self,
        base: Distribution,
        forward: Function = np.positive,
        inverse: Function = np.positive,
        log_slope: Function = np.zeros_like,
        floor: np.ndarray | float = -np.inf,
        ceiling: np.ndarray | float = np.inf,
        cap: np.ndarray | float = np.inf,
    ) -> None:
        self.base, self.shape, self.floor = base, base.shape, floor
        self.ceiling, self.cap = ceiling, np.minimum(cap, ceiling)
        self._forward, self._inverse, self._log_slope = forward, inverse, log_slope
        self.draw = self._paths

    def _paths(self, count: int, seed: int) -> np.ndarray:
        return self._image(self.base.draw(count, seed))

    def _image(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.maximum(np.minimum(self._forward(values), self.cap), self.floor)

    def _preimage(self, values: np.ndarray) -> np.ndarray:
        """A cell with a single value goes back to it exactly, whatever `inverse` rounds to."""
        with np.errstate(divide="ignore"):
            found = self._inverse(np.clip(values, self.floor, self.ceiling))
        mean, cov = self.base.moments
        return np.where((variances(cov) == 0) & (values == self._image(mean)), mean, found)

    @cached_property
    def moments(self) -> Pair:
        """The image is a line in the base, whose moments are known, plus a remainder."""
        (points, weights), (mean, cov) = self.base.nodes(), self.base.moments
        centre = self._image(mean)
        x, y = points - mean, self._image(points) - centre
        bounds, (drift, shift) = (y[0], y[-1]), ((weights * a).sum(axis=0) for a in (x, y))
        x, y = x - drift, y - shift
        slope = (weights * x * y).sum(axis=0) / nonzero((weights * x**2).sum(axis=0))
        left = np.sqrt((weights * (y - slope * x) ** 2).sum(axis=0))
        correlation = np.eye(self.shape[-1])
        if self.shape[-1] > 1 and (left > 1e-6 * slope * np.sqrt(variances(cov))).any():
            paths = self.base.draw(_PATHS_FOR_CORRELATIONS, 0)
            found = sample_covariance(self._image(paths) - slope * paths)
            found /= _outer(nonzero(np.sqrt(variances(found))))
            correlation = np.where(correlation > 0, 1, found)
        mean = centre + (shift - slope * drift).clip(*bounds)
        return mean, cov * _outer(slope) + correlation * _outer(left)

    def quantile(self, q: np.ndarray) -> np.ndarray:
        return self._image(self.base.quantile(q))

    def probabilities(self, values: np.ndarray) -> Pair:
        below, at_most = self.base.probabilities(self._preimage(values))
        below, at_most = below * (values > self.floor), at_most * (values >= self.floor)
        return np.maximum(below, values > self.ceiling), np.maximum(at_most, values >= self.ceiling)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """A point mass keeps its probability, and all that was beyond a limit makes another."""
        before = self._preimage(values)
        below, at_most = self.base.probabilities(before)
        found = self.base.log_density(before)
        with np.errstate(divide="ignore", invalid="ignore"):
            stretched = found + self._log_slope(np.maximum(values, self.floor))
            at_limit = np.log(
                np.where(values == self.floor, at_most, (1 - below) * (values == self.ceiling))
            )
        is_mass = (at_most > below) & np.isclose(np.exp(found.clip(max=1)), at_most - below)
        is_inside = (values > self.floor) & (values < self.ceiling)
        return np.where(is_inside, np.where(is_mass, found, stretched), at_limit)

    def nodes(self) -> Pair:
        points, weights = self.base.nodes()
        return self._image(points), weights


def _outer(values: np.ndarray) -> np.ndarray:
    return values[..., None] * values[..., None, :]


class Patched(Distribution):
    """The distribution `whole`, where `part` knows the marginals of some `cells` better.

    `cells` indexes the last two axes, as `np.s_[..., :1, :]` does the first step.
    """

    def __init__(self, whole: Distribution, part: Distribution, cells: tuple) -> None:
        self.whole, self.part, self.cells = whole, part, cells
        self.shape, self.draw = whole.shape, whole.draw

    def _joined(self, whole: Any, part: Any) -> np.ndarray:
        result = np.array(whole)
        result[self.cells] = part
        return result

    def _at(self, method: str, values: np.ndarray) -> np.ndarray:
        whole, part = (getattr(each, method) for each in (self.whole, self.part))
        return self._joined(whole(values), part(values[self.cells]))

    @property
    def moments(self) -> Pair:
        return self.whole.moments

    def quantile(self, q: np.ndarray) -> np.ndarray:
        return self._joined(self.whole.quantile(q), self.part.quantile(q))

    def probabilities(self, values: np.ndarray) -> Pair:
        below, at_most = self._at("probabilities", values)
        return below, at_most

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return self._at("log_density", values)

    def crps(self, values: np.ndarray) -> np.ndarray:
        return self._at("crps", values)

    def nodes(self) -> Pair:
        """The shorter rule repeats its last point, with no weight."""
        rules = [np.broadcast_arrays(*each.nodes()) for each in (self.whole, self.part)]
        size, others = max(len(points) for points, _ in rules), [(0, 0)] * len(self.shape)
        points = [np.pad(a, [(0, size - len(a)), *others], "edge") for a, _ in rules]
        weights = [np.pad(a, [(0, size - len(a)), *others]) for _, a in rules]
        return self._joined(*points), self._joined(*weights)


class Stack(Distribution):
    """Members' distributions, side by side in the `shape` `(members, steps, m)`.

    Each of `parts` is a position and that member's distribution, or an array of positions and a
    distribution that leads with those members. A member that is in no part is NaN. `draw` takes
    the parts to be independent.
    """

    def __init__(
        self, parts: Iterable[tuple[int | np.ndarray, Distribution]], shape: tuple[int, int, int]
    ) -> None:
        self.parts, self.shape = parts, shape
        self.draw = partial(_stacked_paths, parts, shape)

    def _gathered(self, lead: tuple[int, ...], function: Callable[..., Any]) -> np.ndarray:
        result = np.full((*lead, *self.shape), np.nan)
        for members, part in self.parts:
            result[..., members, :, :] = function(part, members)
        return result

    @cached_property
    def moments(self) -> Pair:
        mean, cov, _ = self.summary(np.array([0.5]))
        return mean, cov

    def summary(self, q: np.ndarray) -> tuple[np.ndarray, ...]:
        # Zeros take no memory until they are written, so a part can still refuse at once.
        mean, cov = np.full(self.shape, np.nan), np.zeros((*self.shape, self.shape[-1]))
        is_absent = np.ones(len(mean), bool)

        def quantiles(part: Distribution, members: int | np.ndarray) -> np.ndarray:
            mean[members], cov[members], found = part.summary(q)
            is_absent[members] = False
            return found

        found = self._gathered((len(q),), quantiles)
        cov[is_absent] = np.nan
        return mean, cov, found

    def quantile(self, q: np.ndarray) -> np.ndarray:
        return self._gathered((len(q),), lambda part, _: part.quantile(q))

    def probabilities(self, values: np.ndarray) -> Pair:
        below, at_most = self._gathered((2,), lambda part, i: part.probabilities(values[i]))
        return below, at_most

    def scores(self, actual: np.ndarray) -> np.ndarray:
        return self._gathered((4,), lambda part, i: part.scores(actual[i]))


def _stacked_paths(
    parts: Iterable[tuple[int | np.ndarray, Distribution]], shape: tuple, count: int, seed: int
) -> np.ndarray:
    result, parts = np.full((count, *shape), np.nan), list(parts)
    for (members, part), own in zip(parts, seeds(seed, len(parts)), strict=True):
        result[:, members] = part.draw(count, own)
    return result


def cut_keeping_the_mean(y: np.ndarray, lowest: np.ndarray) -> np.ndarray:
    """Cutting at a floor would raise the mean of a series that is often on it, so the rest moves
    toward the floor.
    """
    if not (y < lowest).any():
        return y
    cut, floor = np.maximum(y, lowest), np.where(np.isfinite(lowest), lowest, 0)
    mean, after = y.mean(axis=0) - floor, cut.mean(axis=0) - floor
    ratio = np.divide(mean, after, np.ones_like(mean), where=(after > 0) & (lowest == floor))
    return floor + (cut - floor) * ratio.clip(0.1)
