"""Distributions whose density needs no paths: the normal, the t, their mixtures and their sums.

Sums of independent t shocks get theirs by inverting the product of their characteristic functions.
That is analytic in the right half plane, so Gil-Pelaez's integral may run along a ray above the
real axis, where `exp(i u x)` decays. In `log |u|` the trapezoidal rule then converges
geometrically, to about 1e-7 in probability. Only the difference from the normal's function is
integrated, since that vanishes at `u = 0`.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from .base import Covariance, Distribution, Draw, Pair, variances

_REACH, _NODES = 8.0, 129  # A quadrature rule spans so many standard deviations to each side.
_AS_GOOD_AS_NORMAL = 1e9  # degrees of freedom
_FAR = 1e100  # standard deviations, whose square is still finite
_RAY, _SPACING, _LOWEST = np.exp(1j * np.pi / 8), 0.15, 1e-4
_TABLE_START, _TABLE_STEP = 1e-5, _SPACING / 4
_RELIABLE = 1e-6  # Below this, a tail or a density comes from its asymptotic form.
_CELLS_AT_ONCE = 2**13
_LARGE_ORDER = 20  # from which Debye's expansion stands in for a Bessel function that overflows
_NORMAL = np.array(np.inf)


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


class StudentSums(Continuous):
    """A row's error is one t from the first row's state, and a t shock for each step since.

    `cov` is the covariance of their sum. `later` is the shocks' part of it, so that what it grows
    by at each step is one shock's. `added` is the covariance of a further, normal, error. `df`
    broadcasts to `(..., 1, 1)`.
    """

    def __init__(
        self,
        mean: np.ndarray,
        cov: np.ndarray,
        later: np.ndarray,
        added: np.ndarray,
        df: np.ndarray,
        draw: Draw,
    ) -> None:
        super().__init__(mean, cov + added, draw)
        self.parts, self.df = (cov, later, added), np.minimum(df, _AS_GOOD_AS_NORMAL)

    def _blocks(self) -> Iterator["_Block"]:
        """Yield the characteristic functions of a few steps at a time."""
        own, later, normal = (np.nan_to_num(variances(part)) for part in self.parts)
        own = nonzero(own)
        unit = own.min(axis=-2, keepdims=True)
        parts = np.diff(later, axis=-2, prepend=0).clip(0) / unit
        first, normal = (own - later).clip(0) / unit, normal / unit
        total = first + parts.cumsum(axis=-2) + normal
        terms = total**2 / (first**2 + (parts**2).cumsum(axis=-2))
        df = np.nan_to_num(self.df, nan=3.0)
        table = _Table(df)
        span = np.log((table.reach * np.sqrt(total)).max() / _LOWEST)
        grid = table.reach[..., None] * np.exp(-np.arange(0, span, _SPACING))
        count, so_far = max(1, _CELLS_AT_ONCE // parts[..., 0, :].size), np.ones(1)
        for start in range(0, self.shape[-2], count):
            rows = np.s_[..., start : start + count, :]
            product = so_far * table(grid * np.sqrt(parts[rows])[..., None]).cumprod(axis=-3)
            so_far, u = product[..., -1:, :, :], _RAY * grid * np.sqrt(total[rows])[..., None]
            product = product * table(grid * np.sqrt(first[rows])[..., None])
            gaussian = np.exp(-(u**2) / 2)
            if normal.any():
                product = product * np.exp(-(u**2) / 2 * (normal / total)[rows][..., None])
            yield _Block(rows, u, product - gaussian, gaussian, df, terms[rows])

    def _over_blocks(self, function: Callable[..., np.ndarray], z: np.ndarray) -> np.ndarray:
        """Apply a method of the blocks to `z`, which may have a further leading axis."""
        if z.ndim == len(self.shape):
            return self._over_blocks(function, z[None])[0]
        z = np.broadcast_to(z, (len(z), *self.shape))
        found = [[function(block, each[block.rows]) for each in z] for block in self._blocks()]
        return np.concatenate(found, axis=-2)

    def _quantile(self, q: np.ndarray) -> np.ndarray:
        tails, places = np.unique(np.minimum(q, 1 - q).astype(np.float64), return_inverse=True)
        distinct = np.append(True, np.diff(tails) > 1e-12 * tails[1:])
        found = self._over_blocks(_Block.quantile, self._leading(tails[distinct]))
        return found[(distinct.cumsum() - 1)[places.ravel()]] * np.sign(0.5 - q)

    def _cdf(self, z: np.ndarray) -> np.ndarray:
        return self._over_blocks(lambda block, z: block.cdf_and_density(z)[0], z)

    def _log_density(self, z: np.ndarray) -> np.ndarray:
        return self._over_blocks(_Block.log_density, z)

    def crps(self, values: np.ndarray) -> np.ndarray:
        return self._scaled_crps(self._over_blocks(_Block.crps, self._standard(values)), values)


class _Block(NamedTuple):
    """Some steps, in standard units. The three functions' last axis runs along the ray."""

    rows: tuple
    u: np.ndarray
    excess: np.ndarray  # of the characteristic function over the normal's
    gaussian: np.ndarray
    df: np.ndarray
    terms: np.ndarray  # how many equal shocks would give the sum's kurtosis

    def _waves(self, z: np.ndarray) -> np.ndarray:
        return self.excess * np.exp(self.u * (1j * np.abs(z))[..., None]) * (_SPACING / np.pi)

    def _density(self, z: np.ndarray, waves: np.ndarray) -> np.ndarray:
        return np.exp(t_log_density(_NORMAL, z)) + (waves * self.u).real.sum(axis=-1)

    @property
    def _like(self) -> Pair:
        """The degrees of freedom and the scale of the t that has the sum's kurtosis."""
        df = np.where(self.df > 4, 4 + (self.df - 4) * self.terms, self.df * self.terms)
        return df, np.sqrt(1 - 2 / df)

    def _far_log_density(self, z: np.ndarray) -> np.ndarray:
        """Far out, the sum is either like one t or the work of a single large shock."""
        scale = np.sqrt((1 - 2 / self.df) / self.terms)
        jump = t_log_density(self.df, z / scale) + np.log(self.terms / scale)
        df, scale = self._like
        return np.maximum(t_log_density(df, z / scale) - np.log(scale), jump)

    def cdf_and_density(self, z: np.ndarray) -> Pair:
        waves, left = self._waves(z), -np.abs(z)
        tail, density = t_cdf(_NORMAL, left) - waves.imag.sum(axis=-1), self._density(z, waves)
        if (is_far := tail < _RELIABLE).any():
            jump = self.terms * t_cdf(self.df, left * np.sqrt(self.terms / (1 - 2 / self.df)))
            df, scale = self._like
            far = np.maximum(t_cdf(df, left / scale), jump).clip(max=_RELIABLE)
            tail = np.where(is_far, far, tail)
            density = np.where(is_far, np.exp(self._far_log_density(z)), density)
        return np.where(z > 0, 1 - tail, tail), density

    def log_density(self, z: np.ndarray) -> np.ndarray:
        density = self._density(z, self._waves(z))
        far = np.minimum(self._far_log_density(z), np.log(_RELIABLE))
        return np.where(density < _RELIABLE, far, np.log(density.clip(_RELIABLE)))

    def quantile(self, q: np.ndarray) -> np.ndarray:
        return q * 0 if q.flat[0] == 0.5 else inverted(self.cdf_and_density, q.flat[0], q.shape)

    def crps(self, z: np.ndarray) -> np.ndarray:
        """`E|X - z|` is the integral of `2 (1 - Re E exp(i u (X - z))) / (pi u^2)`."""
        spread = self.excess * (self.excess + 2 * self.gaussian) * (_SPACING / np.pi)
        return t_crps(_NORMAL, z) + ((spread - 2 * self._waves(z)) / self.u).real.sum(axis=-1)


class _Table:
    """`_t_function` by cubic interpolation in `log r`, as Bessel functions are slow.

    What is tabulated is `(1 - function) (1 + r^2) / r^2`, which levels off at both ends.
    """

    def __init__(self, df: np.ndarray) -> None:
        self.reach = 9 + 25 / np.sqrt(df - 2)  # past which the function is as good as zero
        r = np.exp(np.arange(np.log(_TABLE_START), np.log(self.reach.max()) + 0.3, _TABLE_STEP))
        found = _t_function(df[..., None], np.broadcast_to(r, (*df.shape, len(r))))
        self.values, self.size = ((1 - found) * (1 + r**2) / r**2).ravel(), len(r)
        self.starts = self.size * np.arange(df.size).reshape(*df.shape, 1)

    def __call__(self, r: np.ndarray) -> np.ndarray:
        """Each row of `r` must fall by `_SPACING`, so that its entries share their weights."""
        top = np.log(r[..., :1].clip(1e-300) / _TABLE_START) / _TABLE_STEP
        t, steps = top % 1, round(_SPACING / _TABLE_STEP) * np.arange(r.shape[-1])
        places = self.starts + (np.floor(top).astype(int) - steps).clip(1, self.size - 3)
        a, b, c, d = (self.values[places + k] for k in (-1, 0, 1, 2))
        found = a * (t * (1 - t) * (t - 2) / 6) + b * ((t**2 - 1) * (t - 2) / 2)
        found += c * (t * (1 + t) * (2 - t) / 2) + d * (t * (t**2 - 1) / 6)
        return np.where(r < 1.1 * self.reach[..., None], 1 - found * (r**2 / (1 + r**2)), 0)


def _t_function(df: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Return the characteristic function of the t with variance 1, at distances `r` on the ray.

    That is `z^v K_v(z) / (2^(v - 1) Gamma(v))`, for `v = df / 2` and `z = sqrt(df - 2) u`.
    """
    from scipy.special import gammaln, kve

    order = np.broadcast_to(df / 2, r.shape)
    result, points = np.empty(r.shape, complex), _RAY * r * np.sqrt(df - 2)
    is_large = order >= _LARGE_ORDER
    v, z = order[~is_large], points[~is_large]
    result[~is_large] = 2 * kve(v, z) * np.exp(v * np.log(z / 2) - z - gammaln(v))
    v, z = order[is_large], points[is_large]
    root = np.sqrt(1 + (z / v) ** 2)
    w = (z / v) ** 2 / (1 + root) / 2
    log1p = np.where(np.abs(w) < 1e-4, w - w**2 / 2 + w**3 / 3, np.log(1 + w))
    ratio = _debye(v, 1 / root) / _debye(v, np.ones(1))
    result[is_large] = np.exp(v * (log1p - 2 * w)) / np.sqrt(root) * ratio
    return result


def _debye(v: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Return the first terms of the series in Debye's expansion of `K_v`."""
    first, second = p * (3 - 5 * p**2) / 24, p**2 * (81 - 462 * p**2 + 385 * p**4) / 1152
    return 1 - first / v + second / v**2
