"""The filter of `method="multistep"`: the model's own equation, from zeros before the first row.

A gap takes its prediction, so that its shock is zero. Only the lags that are not zero are stored,
and the cost does not grow with the length of a season.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import densities
from ..._core.densities import InnovationDistribution
from ..._core.innovations import Innovations
from ..._core.kalman import observed_block
from ..._core.linalg import cholesky_pair, log_determinant, matmul
from ..._core.polynomials import psi_weights, weights
from ..._model.lag_algebra import solve
from ..._model.structure import AR_KEYS, MA_KEYS, Structure
from .arima import filtered, rows_unseen, variance_path

_LONG_RUN = 32  # complete rows in a row, from which they are filtered at once
LONGEST_GAP = 2000  # beyond which a gap adds no more variance
_GAPS_AT_ONCE = 200
_REACH = 3  # rows after a gap that are used, in units of the model's longest lag


class RecursionState(NamedTuple):
    """All that the rows so far say about later ones."""

    values: np.ndarray  # the latest rows, less the regression, with gaps filled: (lags, m)
    shocks: np.ndarray
    unseen: np.ndarray  # (m,): the rows since each series was last observed
    scale: np.ndarray  # (m,): the next row's variance over the long-run one
    rows: int  # how many have been taken in


class ResidualBootstrap(NamedTuple):
    """The innovation distribution, which is that of the residuals themselves."""

    pool: np.ndarray  # (rows, m): consecutive residuals, each over its standard deviation
    by_slot: np.ndarray  # (slots, m): relative standard deviations
    drift: np.ndarray  # (m, 2, 2): a root of the covariance of the shocks' mean, and of its trend
    df: np.ndarray  # (m,): the degrees of freedom behind each variance
    rows: int  # of the sample that it comes from
    bias: np.ndarray | int = 0  # (m,): the shocks' mean, which no change of their size scales
    # The rest are `auto`'s alone. `turn`, (5, m), has each row's chance of a new trend, the mean
    # and standard deviation of the change, the present trend, and the rows that it has lasted.
    turn: np.ndarray | int = 0
    passing: np.ndarray | int = (
        0  # (m,): the variance of the errors that do not last, over a shock's
    )


class Pass(NamedTuple):
    """What the filter found in some rows. Arrays are `(rows, m)`."""

    predicted: np.ndarray
    spread: np.ndarray  # the standard deviations of the one-step errors
    shock_spread: np.ndarray  # those of the shocks, which are smaller after a gap
    state: RecursionState


@dataclass(frozen=True, eq=False)
class Equation:
    """`u(t) = sum ar[i] u(t - ar_lags[i]) + a(t) - sum ma[i] a(t - ma_lags[i])`."""

    ar_lags: np.ndarray
    ar: np.ndarray  # (lags, m, m)
    ma_lags: np.ndarray
    ma: np.ndarray  # (lags, m): the diagonals
    sigma: np.ndarray
    arch: np.ndarray
    garch: np.ndarray
    df: float

    @classmethod
    def of(cls, s: Structure, x: np.ndarray) -> "Equation":
        """Multiply out the factors and differences of a reduced-form vector."""
        one = np.eye(s.m)[None]
        left = [(s.spacing(key), s.block(x, key)) for key in AR_KEYS if key in s.keys]
        left += [(lag, one) for lag in s.lags] + [
            (1, s.projection(x)[None]) for _ in s.integration[:1]
        ]
        right = [(s.spacing(key), s.block(x, key)) for key in MA_KEYS if key in s.keys]
        (ar_lags, ar), (ma_lags, ma) = _product(left, s.m), _product(right, s.m)
        arch, garch = (s.block(x, k) if k in s.keys else np.zeros(s.m) for k in ("arch", "garch"))
        diagonals = ma.diagonal(axis1=1, axis2=2)
        return cls(
            ar_lags, ar, ma_lags, diagonals, s.block(x, "sigma"), arch, garch, float(s.df(x))
        )

    @cached_property
    def deviations(self) -> np.ndarray:
        """The long-run standard deviation of each shock."""
        return np.sqrt(self.sigma.diagonal())

    def blank(self) -> RecursionState:
        """Return the state before the first row."""
        m = len(self.sigma)
        zeros = np.zeros((max(self.ar_lags.max(initial=1), self.ma_lags.max(initial=1)), m))
        return RecursionState(zeros, zeros, np.zeros(m, int), np.ones(m), 0)

    def respond(self, shocks: np.ndarray) -> np.ndarray:
        """Return what `(rows, m, paths)` shocks add to the series."""
        values = shocks.copy()
        for lag, diagonal in zip(self.ma_lags, self.ma, strict=True):
            values[lag:] -= diagonal[:, None] * shocks[:-lag]
        return solve(self.ar, values, self.ar_lags)

    def responses(self, rows: int) -> np.ndarray:
        """Return the response to each unit shock: `(rows, series, shock)`."""
        shocks = np.zeros((rows, *self.sigma.shape))
        shocks[0] = np.eye(len(self.sigma))
        return self.respond(shocks)

    def predict(self, state: RecursionState, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the state's values and shocks, followed by those of the rows `w`."""
        first, gaps = len(state.values), np.isnan(w)
        u = np.concatenate([state.values, np.where(gaps, 0, w)])
        a, is_whole = np.concatenate([state.shocks, np.zeros(w.shape)]), ~gaps.any(axis=1)
        edges = [0, *(np.flatnonzero(np.diff(is_whole)) + 1), len(w)]
        for start, stop in pairwise(edges):
            if stop - start >= _LONG_RUN and is_whole[start]:
                self._filter_at_once(u, a, first + start, first + stop)
                continue
            for t in range(first + start, first + stop):
                ahead = np.einsum("lij,lj->i", self.ar, u[t - self.ar_lags])
                ahead -= np.einsum("li,li->i", self.ma, a[t - self.ma_lags])
                np.copyto(u[t], ahead, where=gaps[t - first])
                a[t] = u[t] - ahead
        return u, a

    def _filter_at_once(self, u: np.ndarray, a: np.ndarray, start: int, stop: int) -> None:
        known = u[start:stop].copy()
        for lag, matrix in zip(self.ar_lags, self.ar, strict=True):
            known -= u[start - lag : stop - lag] @ matrix.T
        for lag, diagonal in zip(self.ma_lags, self.ma, strict=True):  # These rows' are still zero.
            known += diagonal * a[start - lag : stop - lag]
        reached = self.ma_lags < stop - start
        bottom = np.eye(1, self.ma_lags[reached].max(initial=0) + 1)[0]
        for j, diagonal in enumerate(self.ma.T):
            bottom[self.ma_lags[reached]] = -diagonal[reached]
            a[start:stop, j] = filtered(np.ones(1), bottom, known[:, j])

    def run(
        self, state: RecursionState, w: np.ndarray, closed: np.ndarray, sizes: np.ndarray
    ) -> Pass:
        """Filter the rows `w`. `sizes` are their slots' relative standard deviations.

        Cells that are `closed` are gaps which add no variance.
        """
        (u, a), first = self.predict(state, w), len(state.values)
        unseen = rows_unseen(np.isnan(w) & ~closed, state.unseen).clip(0, LONGEST_GAP)
        spread = self.deviations * sizes
        usual = spread.copy()
        if unseen[:-1].any():
            own = self.responses(unseen[:-1].max() + 1).diagonal(axis1=1, axis2=2)
            spread *= np.take_along_axis(np.sqrt(np.square(own).cumsum(axis=0)), unseen[:-1], 0)
        scale = np.ones((len(w) + 1, w.shape[1]))
        for j in np.flatnonzero(self.arch):
            squares = np.where(np.isnan(w[:, j]), np.nan, (a[first:, j] / spread[:, j]) ** 2)
            scale[:, j] = variance_path(squares, self.arch[j], self.garch[j], state.scale[j])
        last = [part.copy() for part in (u[-first:], a[-first:], unseen[-1], scale[-1])]
        root, after = np.sqrt(scale[:-1]), RecursionState._make([*last, state.rows + len(w)])
        return Pass((u - a)[first:], spread * root, usual * root, after)

    @cached_property
    def correlation(self) -> np.ndarray:
        """That of the shocks. A series with no variance is independent of the others."""
        sizes = np.where(self.deviations > 0, self.deviations, 1)
        return self.sigma / sizes / sizes[:, None] + np.diag(self.deviations == 0)

    def loglike(self, errors: np.ndarray, spread: np.ndarray) -> float:
        """Return the log density of one-step `errors`, which are NaN at gaps."""
        seen, total = ~np.isnan(errors), 0.0
        dist = InnovationDistribution(self.df if self.df < np.inf else None)
        if not seen.any():
            return total
        patterns, place = (
            (seen[:1], 0) if seen.all() else np.unique(seen, axis=0, return_inverse=True)
        )
        for i, cells in enumerate(patterns):
            part = np.ix_((np.ravel(place) == i) & seen.any(axis=1), cells)
            root = np.linalg.cholesky(self.correlation[np.ix_(cells, cells)])
            squares = np.square(np.linalg.inv(root) @ (errors[part] / spread[part]).T).sum(axis=0)
            density = dist.unit_density(squares, cells.sum(keepdims=True), len(cells))
            total += (density - np.log(root.diagonal()).sum()).sum() - np.log(spread[part]).sum()
        return total


def _product(factors: list[tuple[int, np.ndarray]], m: int) -> tuple[np.ndarray, np.ndarray]:
    """Multiply out factors `I - c[0] B^spacing - ...`, and return the lags and their `c`."""
    terms = {0: np.eye(m)}
    for spacing, blocks in factors:
        for lag, matrix in list(terms.items()):
            for k, block in enumerate(blocks, 1):
                if block.any():
                    terms[lag + k * spacing] = terms.get(lag + k * spacing, 0) - matrix @ block
    lags = sorted(terms)[1:]
    return np.array(lags, int), -np.reshape([terms[lag] for lag in lags], (-1, m, m))


def impute(equation: Equation, values: np.ndarray, found: Pass) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's mean and standard error: the gaps that make the shocks least."""
    gaps, (n, m), state = np.isnan(values), values.shape, equation.blank()
    mean, stderr = np.where(gaps, found.predicted, values), np.zeros((n, m))
    reach, errors = 200 + _REACH * len(state.values), mean - found.predicted
    for j in np.flatnonzero(gaps.any(axis=0) & (equation.deviations > 0)):
        pulse = np.zeros((n, m))
        pulse[0, j] = 1
        weights = equation.predict(state, pulse)[1][len(state.values) :, j]
        rows, spread = np.flatnonzero(gaps[:, j]), found.shock_spread[:, j]
        for first in range(0, len(rows), _GAPS_AT_ONCE):
            own = rows[first : first + _GAPS_AT_ONCE]
            used = np.unique(own[:, None] + np.arange(reach))
            lags = (used := used[used < n])[:, None] - own
            columns = weights[lags.clip(0)] * (lags >= 0)
            scaled = columns / spread[used, None]
            cov = np.linalg.inv(scaled.T @ scaled)
            change = -cov @ scaled.T @ (errors[used, j] / spread[used])
            mean[own, j] += change
            stderr[own, j] = np.sqrt(cov.diagonal())
            errors[used, j] += columns @ change
    return mean, stderr


def longest_gap(y: np.ndarray | None, closed: np.ndarray) -> int:
    """Return the longest run of gaps that adds variance; without `y`, the longest there can be."""
    most = len(closed) if y is None else rows_unseen(np.isnan(y) & ~closed).max()
    return min(int(most), LONGEST_GAP)


def loglike(s: Structure, longest: int, x: Array, w: Array, closed: Array, sizes: Array) -> Array:
    """Return the log density of the rows `w`, which are less the regression and NaN at gaps."""
    process, seen, dist = s.process(x), ~jnp.isnan(w), s.dist(x)
    ar = -s.differencing(x).after(weights(process.ar, s.ar_degree + s.lost + 1))[1:]
    errors, deviations = _errors(s, ar, process.ma, w), jnp.sqrt(jnp.diagonal(process.sigma))
    spread = deviations[None] * sizes
    if longest:
        own = jnp.diagonal(psi_weights(ar, process.ma, longest + 1), axis1=1, axis2=2)
        number = jnp.arange(1, len(w) + 1)[:, None]
        unseen = number - lax.cummax(jnp.where(seen | closed, number, 0))
        before = jnp.pad(unseen[:-1], ((1, 0), (0, 0))).clip(0, longest)
        spread *= jnp.take_along_axis(jnp.sqrt(jnp.square(own).cumsum(axis=0)), before, 0)
    if dist.arch is not None:  # Here a gap counts as the long-run variance.
        squares, first = jnp.where(seen, jnp.square(errors / spread), 1), jnp.ones(s.m)
        spread *= jnp.sqrt(
            densities.scales(dist.arch, dist.garch, squares, seen | True, first)[:-1]
        )
    correlation = process.sigma / jnp.outer(deviations, deviations)
    root, inverse = jax.vmap(lambda row: cholesky_pair(observed_block(correlation, row)))(seen)
    standardized = matmul(inverse, (errors / spread)[..., None]).mT
    logdet = jax.vmap(log_determinant)(root).sum() + 2 * jnp.where(seen, jnp.log(spread), 0).sum()
    return InnovationDistribution(dist.df).density(Innovations(standardized, seen, logdet)).loglike


def _errors(s: Structure, ar: Array, ma: Array, w: Array) -> Array:
    """Run the equation from zeros, over the lags that are not always zero. A gap has no error."""
    pattern = Equation.of(s, np.full(s.size, 0.5))
    ar_places, ma_places = (
        np.asarray(lags, int) - 1 for lags in (pattern.ar_lags, pattern.ma_lags)
    )
    blocks = jnp.concatenate([ar[ar_places], -ma[ma_places]])

    def step(past: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        lagged = jnp.concatenate([past[0][ar_places], past[1][ma_places]])
        predicted = (blocks * lagged[:, None]).sum(axis=(0, 2))
        value = jnp.where(jnp.isnan(row), predicted, row)
        error = value - predicted
        return (jnp.vstack([value, past[0]])[:-1], jnp.vstack([error, past[1]])[:-1]), error

    return lax.scan(step, (jnp.zeros((len(ar), s.m)), jnp.zeros((len(ma), s.m))), w)[1]
