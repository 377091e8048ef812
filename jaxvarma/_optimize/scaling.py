"""Centre and scale the data, so that the search sees numbers near 1 whatever the user's units.

Each series is only shifted and scaled, never mixed with another, so that a fixed entry stays one
entry. Arrays lead with the member.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._data.series import Series, bucket, difference, interpolated
from .._model.lag_algebra import invert
from .._model.model import Model
from .._model.shocks import Shocks
from .._model.starts import least_squares
from .._model.structure import Structure

_IMAGINARY_STEP = 1e-100


class Scaled(NamedTuple):
    """Padded data, less a first guess at their regression, and the units taken out of them."""

    series: Series  # in the user's units
    columns: np.ndarray  # (members, rows, k): the design, in levels
    centre: np.ndarray  # (members, regressors), taken out of that; zero unless all of mu is free
    slopes: np.ndarray  # (members, m, k), in the user's units
    scale: np.ndarray  # (members, m)
    x_scale: np.ndarray  # (members, k)
    w: np.ndarray  # the scaled residuals, differenced at the structure's `lags`, gaps filled
    x: np.ndarray  # the scaled design, likewise
    stationary: np.ndarray  # `w` with any known `integration` applied too: for starts


def scale_data(model: Model, series: Series) -> Scaled:
    """Pad the members to a shared length, regress them, and scale the residuals."""
    s = model.structure
    # With shapes that ignore the rest of the batch, a member's rounding does too.
    series = series.resized(bucket(series.lengths.max() - s.lost) + s.lost, series.lengths)
    if np.isnan(series.exog).any():  # in rows where any value would do
        series = series._replace(exog=interpolated(series.exog, series.live))
    levels = series._replace(y=s.aggregation.as_levels(series.y))
    scaled = (_scale_integrated if s.integration else _scale_alike)(model, levels)
    return scaled._replace(series=series)


def _scale_alike(model: Model, series: Series) -> Scaled:
    """Regress and scale series that all have the same differences."""
    s = model.structure
    live = series.live[:, s.lost :]
    columns, centre = _centred_design(model, series)
    w, x = (difference(a, s.lags) * live for a in (interpolated(series.y, series.live), columns))
    x_scale = _root_mean_square(x, live)
    x = x / x_scale[:, None]
    seen = _seen(difference(series.y, s.lags), live)
    slopes = _regress(w, x[:, None], seen, s.regression(model.known) * x_scale[:, None])
    w = w - x @ slopes.mT
    scale = _root_mean_square(w, seen)
    slopes, w = slopes / x_scale[:, None], w / scale[:, None]
    return Scaled(series, columns, centre, slopes, scale, x_scale, w, x, w * seen if s.lost else w)


def _scale_integrated(model: Model, series: Series) -> Scaled:
    """Regress and scale each series in its own differences. While `K` is unknown, in first ones."""
    s, live = model.structure, series.live[:, model.structure.lost :]
    is_known = s.integration == "diagonal"
    d = s.block(model.known, "integration") if is_known else np.ones(s.m)
    columns = s.design(series.exog)
    y, x = (difference(a, s.lags) for a in (interpolated(series.y, series.live), columns))
    own_y = (y[:, 1:] - d * y[:, :-1]) * live
    own_x = (x[:, None, 1:, 2:] - d[:, None, None] * x[:, None, :-1, 2:]) * live[:, None]
    own_x = np.concatenate([np.broadcast_to(live[:, None], (*own_x.shape[:3], 1)), own_x], axis=3)
    with_gaps = difference(series.y, s.lags)
    seen = _seen(with_gaps[:, 1:] - np.where(d > 0, with_gaps[:, :-1], 0), live)
    mu = s.block(model.known, "mu") if is_known else np.full(s.m, np.nan)
    found = _regress(own_y, own_x, seen, np.column_stack([mu, s.block(model.known, "beta")]))
    residuals = own_y - (own_x @ found[..., None])[..., 0].mT
    scale = _root_mean_square(residuals, seen)
    mu, beta = found[..., 0] * is_known, found[..., 1:]
    slopes = np.concatenate([np.stack([mu * (1 - d), mu * d], axis=2), beta], axis=2)
    if is_known:  # Differencing ignores a constant, and rounding does not.
        slopes[..., 0] += d * (y[:, :1] - x[:, :1] @ slopes.mT)[:, 0] * (not s.lags)
    x_scale = np.ones((len(y), s.design_width))
    x_scale[:, 2:] = _root_mean_square(np.diff(x[..., 2:], axis=1), live)
    w = (y - x @ slopes.mT) / scale[:, None] * series.live[:, sum(s.lags) :]
    stationary = residuals * seen / scale[:, None] if is_known else w[:, 1:]
    centre = np.zeros((len(y), s.regressors))
    x = x / x_scale[:, None] * series.live[:, sum(s.lags) :]
    return Scaled(series, columns, centre, slopes, scale, x_scale, w, x, stationary)


def _seen(w: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Return which cells rest on no gap; or all, in a column that would have too few."""
    seen = ~np.isnan(w)
    has_enough = 4 * seen.sum(axis=1, keepdims=True) >= live.sum(axis=1, keepdims=True)
    return np.where(has_enough, seen, live)


def _centred_design(model: Model, series: Series) -> tuple[np.ndarray, np.ndarray]:
    """Take their means out of the differenced regressors, so that `mu` is not tied to `beta`."""
    s, columns = model.structure, model.structure.design(series.exog)
    centre = np.zeros((len(columns), s.regressors))
    if s.mean and s.regressors and "mu" in model.form.shared and model.varies("mu").all():
        live = series.live[:, s.lost :]
        centre = (difference(series.exog, s.lags) * live).sum(axis=1) / live.sum(axis=1)
        columns[..., 1:] -= columns[..., :1] * centre[:, None]
    return columns, centre


def _root_mean_square(values: np.ndarray, counted: np.ndarray) -> np.ndarray:
    size = np.sqrt((values**2 * counted).sum(axis=1) / counted.sum(axis=1))
    return np.where(size == 0, 1, size)


def _regress(w: np.ndarray, x: np.ndarray, seen: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Regress each series over its own rows on `x`, `(members, 1 or m, rows, k)`."""
    weighted = x.mT * seen.mT[:, :, None]
    cross = weighted @ w.mT[..., None]
    return least_squares(weighted @ x, cross[..., 0], fixed)


def reduced_offset(s: Structure, known: np.ndarray, scaled: Scaled) -> np.ndarray:
    """Return each member's reduced form with only the first guess at the regression in it."""
    slopes = scaled.slopes
    if s.integration:  # Its design has two columns for `mu`: a level, and a drift.
        is_drifting = s.block(known, "integration") > 0 if s.integration == "diagonal" else True
        mu = np.where(is_drifting, slopes[..., 1], slopes[..., 0])
        slopes = np.concatenate([mu[..., None], slopes[..., 2:]], axis=2)
    return s.join(s.regression_blocks(slopes), (len(slopes),))


@dataclass(frozen=True)
class Coordinates:
    """A search vector `x` stands for `offset + unit * x` in the user's units, except that its `mu`
    is the mean with the regressors at `centre`, and the shocks' parameters are transformed.
    """

    model: Model
    offset: np.ndarray
    unit: np.ndarray
    centre: np.ndarray

    def scaled(self, x: np.ndarray) -> np.ndarray:
        """Return a vector in the user's units as each member's search vector."""
        moved = self._moved(np.broadcast_to(x, self.unit.shape), self.centre)
        x = (moved - self.offset) / self.unit
        for part, own, fixed in self._shocks.by_part(x, self.model.fixed):
            own[:] = part.searched(own, fixed)
        return x

    def unscaled(self, x: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return search vectors in the user's units, with the fixed entries exactly as given."""
        values = self._moved(self.offset[members] + self.unit[members] * x, -self.centre[members])
        unit = self._shocks.entries(self.unit[members])
        self._shocks.entries(values)[:] = unit * self._shocks.natural(x, self.model.fixed)
        return np.where(self.model.free, values, self.model.fixed)

    def unscaled_gradient(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return each member's gradient in the user's parameters; zero in the fixed ones."""
        block, result = self.model.form.block, gradient / self.unit
        if self._shocks.size:
            own = self._shocks.entries(result)
            own[:] = (invert(self._shocks_jacobian(x)).mT @ own[..., None])[..., 0]
        if self.centre.any():
            block(result, "beta")[:] += block(result, "mu")[..., None] * self.centre[:, None]
        return np.where(self.model.free, result, 0)

    def unscaled_cov(self, x: np.ndarray, cov: np.ndarray) -> np.ndarray:
        """Return each member's covariance of the free entries in the user's parameters."""
        free = self.model.free

        def moved_and_transposed(cov: np.ndarray) -> np.ndarray:
            whole = np.zeros((*cov.shape[:2], len(free)))
            whole[..., free] = cov
            return self._moved(whole, -self.centre[:, None])[..., free].mT

        cov = cov * self.unit[:, free, None] * self.unit[:, None, free]
        if count := (own := self._shocks.entries(free)).sum():
            jacobian = self._shocks_jacobian(x)[:, own][..., own]
            void, cov = np.isnan(cov), np.nan_to_num(cov)
            cov[:, -count:] = jacobian @ cov[:, -count:]
            cov[..., -count:] = cov[..., -count:] @ jacobian.mT
            cov[void] = np.nan
        if self.centre.any():
            cov = moved_and_transposed(moved_and_transposed(cov))
        return cov / 2 + cov.mT / 2

    @property
    def _shocks(self) -> Shocks:
        return self.model.structure.shocks

    def _shocks_jacobian(self, x: np.ndarray) -> np.ndarray:
        """Return the Jacobian of the shocks' parameters in `x`; the identity for the fixed ones."""
        shocks, identity = self._shocks, np.eye(self._shocks.size)
        moved = shocks.entries(x)[:, None] + 1j * _IMAGINARY_STEP * identity
        jacobian = shocks.natural(moved, self.model.fixed).imag.mT / _IMAGINARY_STEP
        return np.where(shocks.entries(self.model.free), jacobian, identity)

    def _moved(self, x: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Return `x` with `beta shift` added to `mu`."""
        if not shift.any():
            return x
        block, moved = self.model.form.block, x.copy()
        block(moved, "mu")[:] += (block(x, "beta") * shift[..., None, :]).sum(axis=-1)
        return moved
