"""What every predictive distribution can do, and the one that is known only by its paths."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

Draw = Callable[[int, int], np.ndarray]  # from a count and a seed to `(count, *shape)` paths
Covariance = np.ndarray | Callable[[], np.ndarray]  # or what finds it, if it is ever needed
Pair = tuple[np.ndarray, np.ndarray]

_PATHS, _FEWEST_PATHS, _SAMPLE_NUMBERS = 10_000, 1000, 2**22
_MOST_SAMPLE_NUMBERS = 100_000_000
_SAMPLE_SEED = 0
_ATOM = 0.01  # A value that this share of the paths take is a point mass.
_STRAY = 5  # paths' worth of probability, spread widely so that no outcome has zero density


class Distribution:
    """The joint distribution of later rows, of the `shape` `(steps, m)` or `(members, steps, m)`.

    Except for `cov` and `draw`, all is about each cell's marginal distribution. Arguments named
    `values` have the `shape`, and no NaN. To be pickled, every function in it must be picklable.
    """

    shape: tuple[int, ...]
    draw: Draw

    @property
    def moments(self) -> Pair:
        """The mean, and each step's covariance `(..., steps, m, m)`."""
        raise NotImplementedError

    def quantile(self, q: np.ndarray) -> np.ndarray:
        """Return `(len(q), *shape)`, for probabilities strictly between 0 and 1."""
        raise NotImplementedError

    def probabilities(self, values: np.ndarray) -> Pair:
        """Return the chances of less than `values`, and of at most `values`."""
        raise NotImplementedError

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """Return the log density; at a point mass, the log of its probability."""
        raise NotImplementedError

    def nodes(self) -> Pair:
        """Return a quadrature rule: increasing values `(k, *shape)`, and weights that sum to 1."""
        raise NotImplementedError

    def crps(self, values: np.ndarray) -> np.ndarray:
        """Return the continuous ranked probability score, `E|X - value| - E|X - X'| / 2`."""
        points, weights = self.nodes()
        errors, below = points - values, weights.cumsum(axis=0) - weights / 2
        return 2 * (weights * errors * ((errors > 0) - below)).sum(axis=0)

    def summary(self, q: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the `moments` and the quantiles. A stack finds them in one pass."""
        quantiles = self.quantile(q)  # first, so that too many paths are refused at once
        return *self.moments, quantiles

    def scores(self, actual: np.ndarray) -> np.ndarray:
        """Return `crps`, `log_density` and both `probabilities`, stacked; NaN where `actual` is."""
        values = np.where(np.isnan(actual), self.moments[0], actual)
        found = [self.crps(values), self.log_density(values), *self.probabilities(values)]
        return np.where(np.isnan(actual), np.nan, found)


def variances(cov: np.ndarray) -> np.ndarray:
    """Return the diagonals of covariances, where rounding may have left a negative number."""
    return cov.diagonal(axis1=-2, axis2=-1).clip(0)


def sample_covariance(paths: np.ndarray) -> np.ndarray:
    """Return each step's covariance over the leading axis."""
    centred = np.moveaxis(paths - paths[0], 0, -1)  # exactly zero in a cell that does not vary
    centred -= centred.mean(axis=-1, keepdims=True)
    return centred @ centred.mT / len(paths)


def seeds(seed: int, count: int) -> list[int]:
    """Return the seeds of `count` independent streams."""
    return np.random.SeedSequence(seed).generate_state(count, np.uint64).tolist()


class Sampled(Distribution):
    """A distribution whose figures come from `count` paths of `draw`, always with the same seed.

    A `mean` or `cov` that is known exactly takes the place of the paths' own.
    """

    def __init__(
        self,
        draw: Draw,
        shape: tuple[int, ...],
        mean: np.ndarray | None = None,
        cov: Covariance | None = None,
        count: int | None = None,
    ) -> None:
        affordable = _SAMPLE_NUMBERS // (shape[-2] * shape[-1])
        self.draw, self.shape, self._mean, self._cov = draw, tuple(shape), mean, cov
        self.count = count or min(_PATHS, max(_FEWEST_PATHS, affordable))

    @cached_property
    def moments(self) -> Pair:
        mean, cov = self._mean, self._cov() if callable(self._cov) else self._cov
        if mean is None:
            ordered = _sample(self)[0]
            mean = ordered[0] + (ordered - ordered[0]).mean(axis=0)
        return mean, _sample(self)[1] if cov is None else cov

    def quantile(self, q: np.ndarray) -> np.ndarray:
        """Each quantile is the value of some path, so those of counts are counts."""
        return _sample(self)[0][np.ceil(q * self.count - 1e-9).astype(int).clip(1) - 1]

    def probabilities(self, values: np.ndarray) -> Pair:
        ordered = _sample(self)[0]
        return (ordered < values).mean(axis=0), (ordered <= values).mean(axis=0)

    def nodes(self) -> Pair:
        return _sample(self)[0], np.full((self.count, *[1] * len(self.shape)), 1 / self.count)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """Away from the point masses, this is a kernel estimate from the other paths."""
        ordered = _sample(self)[0]
        found = [
            _smoothed_log_density(ordered[:, *cell], float(values[cell]))
            for cell in np.ndindex(self.shape)
        ]
        return np.reshape(found, self.shape)


def check_sample_size(shape: tuple[int, ...], count: int = _FEWEST_PATHS) -> None:
    """Raise if so many paths of this `shape` would not fit in memory."""
    if (numbers := count * math.prod(shape)) > _MOST_SAMPLE_NUMBERS:
        raise ValueError(
            f"this forecast comes from {count} paths, and {shape[-2]} steps of them would not fit "
            f"in memory: ask for at most {_MOST_SAMPLE_NUMBERS * shape[-2] // numbers} steps"
        )


@lru_cache(maxsize=8)  # not kept on the object, as the paths of a whole panel would not fit
def _sample(distribution: Sampled) -> Pair:
    """Return each cell's values in increasing order, and the paths' covariance."""
    check_sample_size(distribution.shape, distribution.count)
    paths = np.asarray(distribution.draw(distribution.count, _SAMPLE_SEED), float)
    by_cell = np.moveaxis(paths, 0, -1).copy()  # Sorting is fastest along contiguous memory.
    by_cell.sort()
    return np.moveaxis(by_cell, -1, 0), sample_covariance(paths)


def _smoothed_log_density(ordered: np.ndarray, value: float) -> float:
    """A normal kernel of Silverman's width, and a little of a t with 3 degrees of freedom."""
    n = len(ordered)
    if np.isnan(ordered[-1]):
        return np.nan
    points, counts = np.unique(ordered, return_counts=True)
    is_atom = counts >= max(2, _ATOM * n)
    if (hit := is_atom & (points == value)).any():
        return np.log(counts[hit][0] / n)
    if len(points) == 1 or np.isinf(value):
        return -np.inf
    rest, share = ordered[~np.repeat(is_atom, counts)], counts[~is_atom].sum() / n
    if (~is_atom).sum() < 2:
        rest, share = ordered, 1.0
    quartiles = rest[3 * len(rest) // 4] - rest[len(rest) // 4]
    spread = min(rest.std(), quartiles / 1.349 or np.inf)
    width = 0.9 * spread * min(len(rest), len(points)) ** -0.2
    near = np.exp(-(((rest - value) / width) ** 2) / 2).mean() / (width * np.sqrt(2 * np.pi))
    stray = 2 / (np.pi * spread * (1 + ((value - rest[len(rest) // 2]) / spread) ** 2) ** 2)
    return np.log((share * near * n + _STRAY * stray) / (n + _STRAY))
