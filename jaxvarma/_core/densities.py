"""The innovation distribution: normal or t, with or without GARCH, for NumPy or JAX arrays.

The Gaussian model gives each row a prediction error `v(t)` and its covariance `F(t)`. The others
keep that linear predictor, and change only the density of `v(t)`: its tails, and with GARCH its
covariance, which becomes `D(t) F(t) D(t)` for the diagonal `D(t)` of the roots of the `scales`.

Those are a GARCH(1,1) multiplier `h(t)` of each series' one-step variance (Bollerslev, 1990):

    h(t+1) = 1 - arch - garch + arch v(t)^2 / F(t) + garch h(t)

Its mean is 1, so `sigma` stays the long-run covariance. Where `v(t)` is not known, the square's
expectation `h(t)` takes its place.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import terms
from .innovations import Innovations
from .linalg import Numbers, matmul
from .params import Fault
from .terms import Turns

AS_GOOD_AS_NORMAL = 1e17  # degrees of freedom
_BY_SERIES = 200  # degrees of freedom, past which a difference of log-gammas loses more digits


class Density(NamedTuple):
    """The log density of some rows."""

    rows: Any  # (..., n): each one's, but for its share of `logdet`
    logdet: Any  # the sum of log |F|, and what integrating out any diffuse states adds to it
    # Only with GARCH:
    scale: Any = None  # (..., n + 1, m): the multiplier of each row's variances, and the next row's
    squares: Any = None  # (..., n, m): v^2 / F
    known: Any = None  # (..., n, m): which cells have such a square
    logs: Any = None  # (..., m): the sum of the multipliers' logarithms over those cells

    @property
    def loglike(self) -> Any:
        return self.rows.sum(axis=-1) - self.logdet / 2


class InnovationDistribution(NamedTuple):
    """The distribution's parameters. Those that it lacks are `None`; with none at all it is normal.

    NumPy arrays may lead with a member axis, `...` below.
    """

    df: Any = None  # (...): errors are multivariate Student t, of the same covariance
    arch: Any = None  # (..., m)
    garch: Any = None

    @property
    def is_normal(self) -> bool:
        return all(value is None for value in self)

    @property
    def scatter(self) -> Any:
        """The ratio of the distribution's scale matrix to its covariance."""
        return 1.0 if self.df is None else 1 - 2 / self.df

    @property
    def fault(self) -> Array:
        """The `Fault` of one distribution's parameters."""
        fault = jnp.int32(Fault.NONE)
        if self.arch is not None:
            is_sound = (self.arch >= 0) & (self.garch >= 0) & (self.arch + self.garch < 1)
            fault = jnp.where(is_sound.all(), fault, jnp.int32(Fault.GARCH_OUT_OF_RANGE))
        if self.df is not None:
            fault = jnp.where(self.df > 2, fault, jnp.int32(Fault.DF_NOT_ABOVE_TWO))
        return fault

    def density(self, found: Innovations, first: Any = None, window: Any = None) -> Density:
        """Return the density of the first column. Multiples of the others are integrated out.

        `first` and `window` are those of `scales`.
        """
        z, cells, logdet, turns = found.standardized[..., 0, :], found.cells, found.logdet, None
        if found.standardized.shape[-2] > 1:
            turns = terms.in_turn(found.standardized, found.standardized[:, 1:])
            z, cells = z - turns.shift, cells - turns.pinned
            logdet = logdet + terms.from_rows(found.standardized).logdet
        volatility: tuple = ()
        logs = 0.0
        if self.arch is not None:
            xp, (errors, squares, known) = z.__array_namespace__(), _by_series(z, found, turns)
            scale = self.scales(squares, known, first, window)
            own = xp.where(known, scale[..., :-1, :], 1)
            z, each = errors / xp.sqrt(own), xp.log(own)
            z = matmul(found.roots[1], z[..., None])[..., 0] if found.roots else z
            volatility, logs = (scale, squares, known, each.sum(axis=-2)), each.sum(axis=-1)
        squares = (z**2).sum(axis=-1)
        if turns:
            squares = squares - (matmul(turns.relief, z[..., None]) ** 2).sum(axis=(1, 2))
        rows = self.unit_density(squares, cells, z.shape[-1]) - logs / 2
        return Density(rows, logdet, *volatility)

    def scales(
        self, squares: Numbers, known: Numbers, first: Any = None, window: Any = None
    ) -> Any:
        """Return GARCH's multipliers. Unless the `first` is given, `h` and the square before the
        first row are the mean square in the first `window` rows, or in all of them, as in
        Fiorentini, Calzolari and Panattoni (1996).
        """
        if first is None:
            xp, counted = squares.__array_namespace__(), known
            if window is not None:
                rows = xp.arange(squares.shape[-2], dtype="i4")[:, None]
                counted = known & (rows < xp.asarray(window)[..., None, None])
            count = xp.maximum(counted.sum(axis=-2, dtype=squares.dtype), 1)
            excess = xp.where(counted, squares - 1, 0).sum(axis=-2)
            first = 1 + (self.arch + self.garch) * excess / count
        return scales(self.arch, self.garch, squares, known, first)

    def next_scale(self, scale: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """Return the next multipliers, `(..., paths, m)`, after shocks with these `squares` over
        the variances in `sigma`.
        """
        if self.arch is None:
            return scale
        return 1 + self.arch[..., None, :] * (squares - 1) + self.garch[..., None, :] * (scale - 1)

    def expected_scales(self, scale: np.ndarray, steps: int) -> np.ndarray:
        """Return the multipliers' means, `(..., steps, m)`, from the first ones, `(..., m)`."""
        persistence = 0 * scale if self.arch is None else self.arch + self.garch
        decay = persistence[..., None, :] ** np.arange(steps)[:, None]
        return 1 + decay * (scale - 1)[..., None, :]

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Return `(..., paths, k)` draws. Each row has the identity as its covariance."""
        normal = rng.standard_normal(shape)
        if self.df is None:
            return normal
        df = np.asarray(self.df)[..., None, None]
        return normal * np.sqrt((df - 2) / rng.chisquare(df, (*shape[:-1], 1)))

    def unit_density(self, squares: Numbers, cells: Numbers, m: int) -> Any:
        """Return the log density of each row's `cells <= m` errors, of unit covariance.

        For the t that is `log c(k) - (df + k) / 2 log(1 + squares / (df - 2))`.
        """
        xp, k = squares.__array_namespace__(), cells.astype(squares.dtype)
        if self.df is None:
            return -(k * math.log(2 * math.pi) + squares) / 2
        df = xp.minimum(self.df, AS_GOOD_AS_NORMAL)[..., None]
        counts = xp.arange(m + 1, dtype=squares.dtype).reshape(*[1] * (df.ndim - 1), -1)
        table = _log_constant(counts, df)[..., None, :]
        constants = xp.where(k[..., None] == counts[..., None, :], table, 0).sum(axis=-1)
        return constants - (df + k) / 2 * xp.log1p(squares / (df - 2))

    def unit_slopes(
        self, squares: np.ndarray, cells: np.ndarray, m: int
    ) -> tuple[np.ndarray, float]:
        """Differentiate minus the sum of `unit_density`, in half of each square and in `df`."""
        if (df := self.df) is None:
            return np.ones(len(squares)), 0.0
        from scipy.special import digamma

        counts, weights = np.arange(m + 1), (df + cells) / (df - 2 + squares)
        constants = digamma((df + counts) / 2) - digamma(df / 2) - counts / (df - 2)
        rows = np.log1p(squares / (df - 2)) - weights * squares / (df - 2) - constants[cells]
        return weights, rows.sum() / 2


def scales(
    arch: Numbers, garch: Numbers, squares: Numbers, known: Numbers, first: Numbers
) -> Numbers:
    """Return `h` for each row of `squares`, `(..., n, m)`, and for the row after them."""
    xp, arch, garch = squares.__array_namespace__(), arch[..., None, :], garch[..., None, :]
    added = 1 - arch - garch + xp.where(known, arch * squares, 0)
    kept = garch + xp.where(known, 0, arch)
    if xp is np:
        return _by_doubling(kept, np.concatenate([first[..., None, :], added], axis=-2))
    last, each = lax.scan(lambda h, row: (row[0] * h + row[1], h), first, (kept, added))
    return xp.concatenate([each, last[None]])


def _by_doubling(kept: Any, h: Any) -> Any:
    """Add `kept[t] h[t]` to `h[t+1]` for each `t` in turn, in place, in `log n` array passes."""
    step = 1
    while step < h.shape[-2]:
        h[..., step:, :] += kept * h[..., :-step, :]
        kept, step = kept[..., step:, :] * kept[..., :-step, :], 2 * step
    return h


def _by_series(z: Numbers, found: Innovations, turns: Turns | None) -> tuple[Any, Any, Any]:
    """Return each series' own error, its square over its variance, and where there is one."""
    xp, known = z.__array_namespace__(), found.seen
    errors, variance = z, xp.ones_like(z)
    if found.roots:
        errors = matmul(found.roots[0], z[..., None])[..., 0]
        variance = xp.where(known, (found.roots[0] ** 2).sum(axis=-1), 1)
    if turns:
        spread, unseen = (
            matmul(a, found.roots[0].mT) if found.roots else a for a in (turns.spread, turns.unseen)
        )
        known = known & ~terms.is_blind(unseen, variance)
        variance = variance + (spread**2).sum(axis=1)
    return errors, xp.where(known, errors**2 / variance, 0), known


def _log_constant(k: Numbers, df: Numbers) -> Any:
    """Return `log Gamma((df + k) / 2) - log Gamma(df / 2) - k / 2 log(pi (df - 2))`."""
    xp = k.__array_namespace__()
    lgamma: Any = np.vectorize(math.lgamma, [float]) if xp is np else lax.lgamma
    h, small, large = k / 2, xp.minimum(df, 2 * _BY_SERIES) / 2, xp.maximum(df, 2) / 2
    direct = lgamma(small + h) - lgamma(small) - h * xp.log(small)

    def correction(x: Numbers) -> Numbers:
        """What Stirling's formula lacks."""
        r = 1 / x
        return r * (1 / 12 - r * r * (1 / 360 - r * r / 1260))

    stirling = (large + h - 0.5) * xp.log1p(h / large) - h
    by_series = stirling + correction(large + h) - correction(large)
    ratio = xp.where(df < _BY_SERIES, direct, by_series)
    return ratio - h * (math.log(2 * math.pi) + xp.log1p(-2 / df))
