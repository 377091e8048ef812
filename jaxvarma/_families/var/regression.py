"""One series' VAR as a regression: `phi(B) (y(t) - beta x(t)) = intercept + a(t)`.

A *point* is the reduced form in scaled units, with the intercept in the place of `mu`, since `mu`
passes through infinity as a root passes through 1. If `fixed` holds part of `mu`, it stays `mu`,
as the coefficient of a regressor of ones.

A *window* is a row beside the `p` rows before it, and then a 1. The residual is linear in it.
`rows` stand for the windows: any matrix with the same cross products will do. Given the other
cells, the missing ones are jointly normal, with a banded precision.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._data.series import interpolated
from ..._kalman.filter import no_start, run_starts
from ..._model.forms.error_correction import triangular_factor
from ..._model.model import Model
from ..._model.shrinkage import NO_GROUP, Shape
from ..._model.starts import StartData

_MOST_PAIRS = 30_000_000
_COLLINEAR = 1e-13  # the share of a lag's size that the other lags leave
_FARTHEST_MEAN = 1e10  # in typical changes of the series


class Filled(NamedTuple):
    """The windows that hold a gap, and the entropy of the gaps, which completes the likelihood."""

    windows: np.ndarray
    entropy: float


class Gaps:
    """Where the missing cells lie in the windows of one series."""

    def __init__(self, windows: np.ndarray, rows: np.ndarray, width: int) -> None:
        """`windows` hold NaN at the gaps, and are those of the `rows`, each `width` wide."""
        self.known = np.nan_to_num(windows)
        self.window, self.place = np.nonzero(np.isnan(windows))
        lag, column = np.divmod(self.place, width)
        flat = (rows[self.window] - lag) * width + column
        cells, self.cell = np.unique(flat, return_inverse=True)
        self.count, sizes = len(cells), np.bincount(self.window)
        if np.square(sizes).sum() > _MOST_PAIRS:
            raise ValueError(f"y has too many gaps for stationary=False: {self.count} cells")
        # Every pair of missing cells that share a window, each way round.
        partners, first = sizes[self.window], (sizes.cumsum() - sizes)[self.window]
        one = np.repeat(np.arange(len(self.cell)), partners)
        other = np.arange(len(one)) - np.repeat(partners.cumsum() - partners - first, partners)
        apart, earlier = self.cell[one] - self.cell[other], self.cell[[one, other]].min(axis=0)
        self.is_lower, self.band = apart >= 0, int(apart.max()) + 1
        self.in_band = np.abs(apart) * self.count + earlier
        self.in_window = self.place[one] * windows.shape[1] + self.place[other]

    def filled(self, white: np.ndarray, rng: np.random.Generator | None = None) -> Filled:
        """Return rows whose cross products are the windows' expected ones; or with `rng`, a draw.

        `white` takes a window to its standardized residual.
        """
        from scipy.linalg import cho_solve_banded, cholesky_banded, solve_banded

        size, terms = white.shape[1], (white.T @ white).ravel()[self.in_window] * self.is_lower
        precision = np.bincount(self.in_band, terms, self.band * self.count)
        root = cholesky_banded(precision.reshape(self.band, -1), lower=True)
        pull = (self.known @ white.T @ white)[self.window, self.place]
        values = -cho_solve_banded((root, True), np.bincount(self.cell, pull))
        if rng is not None:
            upper = np.stack([np.roll(row, k) for k, row in enumerate(root)][::-1])
            values += solve_banded((0, self.band - 1), upper, rng.standard_normal(self.count))
        windows = self.known.copy()
        windows[self.window, self.place] = values[self.cell]
        if rng is None:
            spread = np.bincount(self.in_window, _inverse(root).ravel()[self.in_band], size**2)
            used = np.unique(self.place)
            variances, axes = np.linalg.eigh(spread.reshape(size, size)[np.ix_(used, used)])
            windows = np.pad(windows, ((0, len(used)), (0, 0)))
            windows[-len(used) :, used] = (axes * np.sqrt(variances.clip(0))).T
        return Filled(windows, self.count * (1 + np.log(2 * np.pi)) / 2 - np.log(root[0]).sum())


def _inverse(root: np.ndarray) -> np.ndarray:
    """Return the band of a matrix's inverse, from its banded Cholesky factor (Takahashi)."""
    band, count = root.shape
    found, block = np.zeros((count, band)), np.zeros((band, band))
    slopes, variances = (-root[1:] / root[0]).T, root[0] ** -2
    for i in range(count - 1, -1, -1):
        block[1:, 1:] = block[:-1, :-1]
        block[0, 1:] = block[1:, 0] = block[1:, 1:] @ slopes[i]
        block[0, 0] = variances[i] + slopes[i] @ block[0, 1:]
        found[i] = block[0]
    return found.T


class Regression:
    """The scaled data of one series, and the algebra of its conditional likelihood."""

    def __init__(self, model: Model, y: np.ndarray, exog: np.ndarray) -> None:
        s = self.s = model.structure
        self.model, self.p, starts = model, s.ar_degree, run_starts(y, s.ar_degree)
        if not starts.any():
            raise ValueError(no_start(self.p))
        self.first, last = int(starts.argmax()), np.flatnonzero(~np.isnan(y).all(axis=1))[-1]
        y, exog = y[self.first : last + 1], np.nan_to_num(exog[self.first : last + 1])
        self.n, self.nobs = len(y) - self.p, int((~np.isnan(y[self.p :])).any(axis=1).sum())
        self.has_intercept = bool(s.mean and model.varies("mu").all())
        self._place_coefficients()
        self._check_rows(y)
        table = self._scaled(y, exog)
        self.width, is_gap = table.shape[1], np.isnan(table).any(axis=1)
        self.smooth = interpolated(table[None], np.ones((1, len(table), 1), bool))[0]
        has_gap, windows = sliding_window_view(is_gap, self.p + 1).any(axis=1), self.windows(table)
        self.complete = triangular_factor(windows[~has_gap])
        self.gaps = None
        if has_gap.any():
            self.gaps = Gaps(windows[has_gap], np.flatnonzero(has_gap) + self.p, self.width)

    def _place_coefficients(self) -> None:
        """Find each equation's own coefficients, and the regressors', in a point."""
        s, places = self.s, np.arange(self.s.size)
        lags = s.block(places, "phi").swapaxes(0, 1).reshape(s.m, -1)
        mu, beta = s.block(places, "mu").reshape(s.m, int(s.mean)), s.block(places, "beta")
        self.own = np.hstack([lags, mu]) if self.has_intercept else lags
        self.shared = beta if self.has_intercept else np.hstack([mu, beta])
        self.free = self.model.free & ~s.mask("sigma")
        self.is_shared = np.isin(places, self.shared) & self.free
        is_whole = self.free[self.own].all() and not self.is_shared.any()
        self.is_ordinary = bool(is_whole and not self.model.shrinkage)  # least squares

    def _check_rows(self, y: np.ndarray) -> None:
        s, counted = self.s, self.free & ~self.model.is_shrunk
        spare = s.m if self.model.varies("sigma").all() else 1
        needed = counted[self.own].sum(axis=1) + counted[self.shared].sum(axis=1) + spare
        seen = (~np.isnan(y[self.p :])).sum(axis=0)
        if (short := seen < needed).any():
            j = short.argmax()
            raise ValueError(
                f"too few rows: with stationary=False, column {self.model.series[j]!r} needs "
                f"{needed[j]} after the first {self.first + self.p}, and has {seen[j]}. Lower p"
                + ("" if self.model.shrinkage else ", or pass shrink='auto'")
            )

    def _scaled(self, y: np.ndarray, exog: np.ndarray) -> np.ndarray:
        """Return the series beside the regressors, and set the units of a point."""
        s, table = self.s, np.hstack([y, exog])
        centre = np.nanmean(table, axis=0) * self.has_intercept
        changes = [np.abs(np.diff(own[~np.isnan(own)])).mean() for own in y.T]
        sizes = np.append(changes, np.abs(exog - centre[s.m :]).max(axis=0))
        sizes[sizes == 0] = 1
        self.sizes, of_exog, self.centre = sizes[: s.m], sizes[s.m :], centre / sizes
        column = self.sizes[:, None]
        units = {"phi": column / self.sizes, "beta": column / of_exog, "sigma": column * self.sizes}
        self.units = s.join(units | {"mu": self.sizes})
        self.fixed = self.model.fixed / self.units
        table = (table - centre) / sizes
        return np.insert(table, s.m, 1, axis=1) if s.mean and not self.has_intercept else table

    def windows(self, table: np.ndarray) -> np.ndarray:
        """Return each row beside the `p` before it, and a 1."""
        lagged = [table[self.p - lag : len(table) - lag] for lag in range(self.p + 1)]
        return np.hstack([*lagged, np.ones((self.n, 1))])

    def filled(self, point: np.ndarray, rng: np.random.Generator | None = None) -> Filled:
        """Return the rows, with the gaps as expected at `point`, or with `rng` drawn."""
        if self.gaps is None:
            return Filled(self.complete, 0.0)
        found = self.gaps.filled(self.whitener(point) @ self.weights(point), rng)
        return Filled(np.vstack([self.complete, found.windows]), found.entropy)

    @cached_property
    def prior(self) -> Shape:
        """The prior of `shrink`, which is flat without it."""
        s, w = self.s, self.smooth[:, : self.s.m]
        if not self.model.shrinkage:
            flat = np.zeros((1, s.size))
            return Shape(flat, flat + np.inf, np.full(s.size, NO_GROUP))
        design = np.hstack([self.smooth[:, s.m :], np.ones((len(w), 1))])
        rest = w - design @ np.linalg.lstsq(design, w)[0]
        sample = StartData(rest[None], np.array([len(w)]), self.fixed[None], np.zeros((1, s.size)))
        return self.model.shrinkage.shape(self.model.form, sample)

    def whitener(self, point: np.ndarray) -> np.ndarray:
        """Return the inverse of the Cholesky factor of `sigma`."""
        return np.linalg.inv(np.linalg.cholesky(self.s.block(point, "sigma")))

    def _factors(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the terms of `phi(B)`, and what takes a row to `y - beta x`."""
        identity = np.eye(self.s.m)
        terms = np.concatenate([identity[None], -self.s.block(point, "phi")])
        return terms, np.hstack([identity, -point[self.shared]])

    def weights(self, point: np.ndarray) -> np.ndarray:
        """Return what takes a window to its residual."""
        terms, deviation = self._factors(point)
        intercept = self.s.block(point, "mu") if self.has_intercept else np.zeros(self.s.m)
        return np.column_stack([*(terms @ deviation), -intercept])

    def _by_lag(self, rows: np.ndarray) -> np.ndarray:
        return rows[..., :-1].reshape(*rows.shape[:-1], self.p + 1, self.width)

    def design(self, point: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what each equation's own coefficients multiply, and what they explain."""
        w = self._by_lag(rows) @ self._factors(point)[1].T
        lags, ones = w[..., 1:, :].reshape(*rows.shape[:-1], -1), rows[..., -1:]
        return np.concatenate([lags, ones], axis=-1) if self.has_intercept else lags, w[..., 0, :]

    def ordinary(self, point: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each equation's least squares coefficients, and a root of `(X'X)^-1`."""
        design, explained = self.design(point, rows)
        count, factor = design.shape[1], triangular_factor(np.hstack([design, explained]))
        if (np.abs(factor.diagonal()[:count]) <= _COLLINEAR * np.linalg.norm(design, axis=0)).any():
            raise np.linalg.LinAlgError
        root = np.linalg.inv(factor[:count, :count])
        return (root @ factor[:count, count:]).T, root

    def squares(self, point: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the cross products of the residuals."""
        residuals = rows @ self.weights(point).T
        return residuals.T @ residuals

    def loglike(self, point: np.ndarray) -> float:
        """Return the log-likelihood of the data in the user's units."""
        (rows, entropy), white, m = self.filled(point), self.whitener(point), self.s.m
        each = np.log(white.diagonal() / self.sizes).sum() - m * np.log(2 * np.pi) / 2
        if self.gaps:
            missing = np.unique(self.gaps.cell, return_index=True)[1]
            entropy += np.log(self.sizes[self.gaps.place[missing] % self.width]).sum()
        return self.n * each + entropy - (white @ self.squares(point, rows) * white).sum() / 2

    def score(self, point: np.ndarray, rows: np.ndarray, count: float) -> np.ndarray:
        """Return the log-likelihood's gradient for `count` windows, from `(..., rows, width)`."""
        s, white, weights = self.s, self.whitener(point), self.weights(point)
        precision = white.T @ white
        products = (rows @ weights.T @ precision).mT @ rows
        found = np.zeros((*rows.shape[:-2], s.size))
        found[..., self.own] = self.design(point, products)[0]
        of_exog = self._by_lag(products)[..., s.m :]
        found[..., self.shared] = np.einsum("lij,...ilk->...jk", self._factors(point)[0], of_exog)
        gradient = (products @ weights.T - count * np.eye(s.m)) @ precision
        found[..., s.slices["sigma"]] = s.stored(gradient * (1 - np.eye(s.m) / 2))
        return found

    def information(self, point: np.ndarray, rows: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Return Gauss and Newton's curvature in the `chosen` coefficients."""
        white, (terms, _), size = self.whitener(point), self._factors(point), self.s.size
        precision, design = white.T @ white, self.design(point, rows)[0]
        equation, column = np.zeros((2, size), int)
        for places in (self.own, self.shared):
            equation[places], column[places] = np.indices(places.shape)
        is_own = ~self.is_shared[chosen]
        i, q = equation[chosen][is_own], column[chosen][is_own]
        of_own = precision[i][:, i] * (design.T @ design)[q][:, q]
        if is_own.all():
            return of_own
        j, k = equation[chosen][~is_own], column[chosen][~is_own]
        exog, terms = self._by_lag(rows)[..., self.s.m :], white @ terms
        effects = np.einsum("tlc,lic->tic", exog[..., k], terms[..., j])  # on the white residuals
        found, flat = np.empty((len(is_own),) * 2), effects.reshape(-1, len(j))
        crossed = np.tensordot(design, white.T @ effects, (0, 0))[q, i]
        found[np.ix_(is_own, is_own)], found[np.ix_(~is_own, ~is_own)] = of_own, flat.T @ flat
        found[np.ix_(is_own, ~is_own)], found[np.ix_(~is_own, is_own)] = crossed, crossed.T
        return found

    def at_one(self, point: np.ndarray) -> np.ndarray:
        """Return `phi(1)`, of one point or of many."""
        return np.eye(self.s.m) - self.s.block(point, "phi").sum(axis=-3)

    def reduced(self, points: np.ndarray) -> np.ndarray:
        """Return the reduced forms, in the user's units, of `(count, size)` points."""
        s, x = self.s, points.copy()
        if self.has_intercept:
            mean = np.linalg.solve(self.at_one(x), s.block(x, "mu")[..., None])[..., 0]
            mean += self.centre[: s.m] - s.block(x, "beta") @ self.centre[s.m :]
            s.block(x, "mu")[:] = mean
        return np.where(self.model.free, x * self.units, self.model.fixed)

    def check_mean(self, point: np.ndarray) -> None:
        """Raise if `mu` does not exist, or is too large to compute with."""
        if self.has_intercept and np.linalg.svdvals(self.at_one(point))[-1] * _FARTHEST_MEAN < 1:
            raise ValueError(
                "with stationary=False, phi has an exact unit root, so there is no mu: pass "
                "mean=False, or difference the series that has it"
            )
