"""Distributions with a density that can be written down: the normal, the t, and their mixtures."""

from collections.abc import Callable
from functools import cached_property
from statistics import NormalDist

import numpy as np

from .base import Covariance, Distribution, Draw, Pair, variances

_REACH, _NODES = 8.0, 129  # A quadrature rule spans so many standard deviations to each side.
_AS_GOOD_AS_NORMAL = 1e9  # degrees of freedom
_FAR = 1e100  # standard deviations, whose square is still finite


class Continuous(Distribution):
    """A distribution whose cells have a density, or else no variance and a single value.

    A subclass describes the cells in standard units, `z`, with a mean of 0 and a variance of 1.
    """

    def __init__(self, mean: np.ndarray, cov: Covariance, draw: Draw) -> None:
        self.mean, self._cov, self.draw, self.shape = mean, cov, draw, mean.shape

    @cached_property
    def cov(self) -> np.ndarray:
        return self._cov() if callable(self._cov) else self._cov

    @cached_property
    def stderr(self) -> np.ndarray:
        return np.sqrt(variances(self.cov))

    def _quantile(self, q: np.ndarray) -> np.ndarray:
        """`q` is `(len(q), 1, ...)`."""
        raise NotImplementedError

    def _cdf(self, z: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _log_density(self, z: np.ndarray) -> np.ndarray:
        """`z` may have one more leading axis than the `shape`."""
        raise NotImplementedError

    def _standard(self, values: np.ndarray) -> np.ndarray:
        return ((values - self.mean) / nonzero(self.stderr)).clip(-_FAR, _FAR)

    def _leading(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, *[1] * len(self.shape))

    @property
    def moments(self) -> Pair:
        return self.mean, self.cov

    def quantile(self, q: np.ndarray) -> np.ndarray:
        return self.mean + self.stderr * self._quantile(self._leading(q))

    def probabilities(self, values: np.ndarray) -> Pair:
        is_sure, chance = self.stderr == 0, self._cdf(self._standard(values))
        below = np.where(is_sure, values > self.mean, chance)
        return below, np.where(is_sure, values >= self.mean, chance)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        found = self._log_density(self._standard(values)) - np.log(nonzero(self.stderr))
        sure = np.where(values == self.mean, 0, -np.inf)
        return np.where((self.stderr == 0) | np.isinf(values), sure, found)

    def nodes(self) -> Pair:
        """The trapezoidal rule, on a grid that is finest at the centre."""
        t = self._leading(np.linspace(-1, 1, _NODES) * np.arcsinh(2 * _REACH))
        weights = np.exp(self._log_density(np.sinh(t) / 2)) * np.cosh(t)
        return self.mean + self.stderr * np.sinh(t) / 2, weights / weights.sum(axis=0)

    def _scaled_crps(self, standard: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.where(self.stderr == 0, np.abs(values - self.mean), self.stderr * standard)


def nonzero(scales: np.ndarray) -> np.ndarray:
    """Return `scales` with 1 in place of 0, to divide by."""
    return np.where(scales == 0, 1, scales)


def t_cdf(df: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return the distribution function of the t with scale 1; of the normal if `df` is infinite."""
    from scipy.special import ndtr, stdtr

    return ndtr(t) if np.isinf(df).all() else stdtr(np.minimum(df, _AS_GOOD_AS_NORMAL), t)


def t_log_density(df: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return its log density."""
    if np.isinf(df).all():
        return -(t**2 + np.log(2 * np.pi)) / 2
    from scipy.special import betaln

    df = np.minimum(df, _AS_GOOD_AS_NORMAL)
    return -(df + 1) / 2 * np.log1p(t**2 / df) - np.log(df) / 2 - betaln(0.5, df / 2)


def inverted(cdf_and_density: Callable[[np.ndarray], Pair], q: float, shape: tuple) -> np.ndarray:
    """Return the quantile `q` of cells in standard units.

    This is Newton's method on the normal scores, inside a bracket from Cantelli's inequality.
    """
    from scipy.special import ndtri

    low, high = np.full(shape, -np.sqrt((1 - q) / q)), np.full(shape, np.sqrt(q / (1 - q)))
    z = np.full(shape, ndtri(q))
    for _ in range(200):
        chance, density = cdf_and_density(z)
        low, high = np.where(chance < q, z, low), np.where(chance < q, high, z)
        with np.errstate(all="ignore"):
            score = ndtri(chance)
            step = (ndtri(q) - score) * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) / density
        is_inside = (low <= z + step) & (z + step <= high)
        step = np.where(is_inside, step, np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2) - z)
        z = np.where(np.isnan(chance), np.nan, z + step)
        if not (np.abs(step) > np.where(is_inside, 1e-5, 1e-9) * (1 + np.abs(z))).any():
            break
    return z


class Student(Continuous):
    """Each row is multivariate t with this `mean` and `cov`, or normal if `df` is infinite.

    `df` broadcasts to `(..., 1, 1)`. Without `draw`, the rows are independent.
    """

    def __init__(
        self,
        mean: np.ndarray,
        cov: Covariance,
        df: np.ndarray | float = np.inf,
        draw: Draw | None = None,
    ) -> None:
        self.df = np.asarray(df, float)
        super().__init__(mean, cov, draw or self._independent_rows)
        self._scale = np.sqrt(1 - 2 / self.df)

    def _quantile(self, q: np.ndarray) -> np.ndarray:
        if np.isinf(self.df).all():
            return np.reshape([NormalDist().inv_cdf(share) for share in q.flat], q.shape)
        from scipy.special import stdtrit

        t = stdtrit(np.minimum(self.df, _AS_GOOD_AS_NORMAL), q)
        return np.where(q == 0.5, 0, self._scale * t)

    def _cdf(self, z: np.ndarray) -> np.ndarray:
        return t_cdf(self.df, z / self._scale)

    def _log_density(self, z: np.ndarray) -> np.ndarray:
        return t_log_density(self.df, z / self._scale) - np.log(self._scale)

    def crps(self, values: np.ndarray) -> np.ndarray:
        return self._scaled_crps(t_crps(self.df, self._standard(values)), values)

    def _independent_rows(self, count: int, seed: int) -> np.ndarray:
        rng, df = np.random.default_rng(seed), np.minimum(self.df, _AS_GOOD_AS_NORMAL)
        errors = root_of(self.cov, self.stderr) @ rng.standard_normal((count, *self.shape, 1))
        scales = np.sqrt((df - 2) / rng.chisquare(df, (*errors.shape[:-2], 1)))
        return self.mean + errors[..., 0] * scales


def t_crps(df: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return the CRPS of the t with variance 1."""
    from scipy.special import betaln

    scale = np.sqrt(1 - 2 / df)
    t, half_spread = z / scale, 1 / np.sqrt(np.pi)
    if not np.isinf(df).all():
        v = np.minimum(df, _AS_GOOD_AS_NORMAL)
        ratio = np.exp(betaln(0.5, v - 0.5) - 2 * betaln(0.5, v / 2))
        half_spread = 2 * np.sqrt(v) * ratio / (v - 1)
    partial_mean = np.exp(t_log_density(df, t)) * (1 + t**2 / df) / (1 - 1 / df)
    return scale * (t * (2 * t_cdf(df, t) - 1) + 2 * partial_mean - half_spread)


def root_of(cov: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return `f` with `f f' = cov`, which may be singular and mix very different `units`."""
    sizes = nonzero(units)
    values, vectors = np.linalg.eigh(cov / sizes[..., None, :] / sizes[..., None])
    return units[..., None] * (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.mT


class Mixture(Continuous):
    """An equal mixture, of this `mean` and `cov`, of t or normal components.

    `centres`, `scales` and `df` lead with the component.
    """

    def __init__(
        self,
        mean: np.ndarray,
        cov: np.ndarray,
        draw: Draw,
        centres: np.ndarray,
        scales: np.ndarray,
        df: np.ndarray,
    ) -> None:
        super().__init__(mean, cov, draw)
        self._centres, self._df = self._standard(centres), df
        self._scales = nonzero(scales / nonzero(self.stderr))

    def _quantile(self, q: np.ndarray) -> np.ndarray:
        def both(z: np.ndarray) -> Pair:
            return self._cdf(z), np.exp(self._log_density(z))

        return np.stack([inverted(both, share, self.shape) for share in q.flat])

    def _cdf(self, z: np.ndarray) -> np.ndarray:
        return t_cdf(self._df, (z - self._centres) / self._scales).mean(axis=0)

    def _log_density(self, z: np.ndarray) -> np.ndarray:
        from scipy.special import logsumexp

        if z.ndim > len(self.shape):
            return np.stack([self._log_density(each) for each in z])
        each = t_log_density(self._df, (z - self._centres) / self._scales) - np.log(self._scales)
        return logsumexp(each, axis=0) - np.log(len(each))
