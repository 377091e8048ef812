"""Centre and scale the data, so that the search sees numbers near 1 whatever the user's units.

Each series is only shifted and scaled, never mixed with another, so that a fixed entry stays one
entry. Arrays lead with the member.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._data.series import Series, bucket, difference, interpolated
from ..._model.forms.base import lag_units
from ..._model.model import Model
from ..._model.starts.least_squares import least_squares
from ..._model.structure import LAG_KEYS, Structure


class Scaled(NamedTuple):
    """Padded data, less a first guess at their regression, and the units taken out of them."""

    series: Series  # in the user's units
    columns: np.ndarray  # (members, rows, k): the regression's, in levels
    centre: np.ndarray  # (members, regressors), taken out of those; zero unless all of mu is free
    slopes: np.ndarray  # (members, m, k), in the user's units
    scale: np.ndarray  # (members, m)
    x_scale: np.ndarray  # (members, k)
    w: np.ndarray  # the scaled residuals of the differenced regression, gaps filled
    x: np.ndarray  # its scaled columns
    seen: np.ndarray  # which cells of `w` rest on no gap


def scale_data(model: Model, series: Series) -> Scaled:
    """Pad the members to a shared length, regress them, and scale the residuals."""
    s, lengths = model.structure, series.lengths - model.structure.lost
    # With shapes that ignore the rest of the batch, a member's rounding does too.
    series = series.resized(bucket(lengths.max()) + s.lost, series.lengths)
    live = series.live[:, s.lost :]
    columns, centre = _centred_design(model, series)
    w, x = (difference(a, s.lags) * live for a in (interpolated(series), columns))
    x_scale = _root_mean_square(x, live)
    x = x / x_scale[:, None]

    seen = ~np.isnan(difference(series.y, s.lags))
    has_enough = 4 * seen.sum(axis=1, keepdims=True) >= lengths[:, None, None]
    seen = np.where(has_enough, seen, live)
    slopes = _regress(w, x, seen, s.regression(model.known) * x_scale[:, None])
    w = w - x @ slopes.mT
    scale = _root_mean_square(w, seen)
    slopes, w = slopes / x_scale[:, None], w / scale[:, None]
    return Scaled(series, columns, centre, slopes, scale, x_scale, w, x, seen)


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
    """Regress each series on `x` over its own observed rows, `(members, m, k)`."""
    weighted = x.mT[:, None] * seen.mT[:, :, None]
    cross = weighted @ w.mT[..., None]
    return least_squares(weighted @ x[:, None], cross[..., 0], fixed)


def plain_frame(s: Structure, scaled: Scaled) -> tuple[np.ndarray, np.ndarray]:
    """Return the offset and the unit of each entry of the plain vector."""
    scale, batch = scaled.scale, (len(scaled.scale),)
    units = dict.fromkeys(LAG_KEYS, lag_units(scale))
    units |= s.regression_blocks(scale[:, :, None] / scaled.x_scale[:, None])
    units["sigma"] = scale[:, :, None] * scale[:, None]
    return s.join(s.regression_blocks(scaled.slopes), batch), s.join(units, batch)


@dataclass(frozen=True)
class Coordinates:
    """A search vector `x` stands for `offset + unit * x` in the user's units, except that its `mu`
    is the mean with the regressors at `centre`.
    """

    model: Model
    offset: np.ndarray
    unit: np.ndarray
    centre: np.ndarray

    def scaled(self, x: np.ndarray) -> np.ndarray:
        """Return a vector in the user's units as each member's search vector."""
        moved = self._moved(np.broadcast_to(x, self.unit.shape), self.centre)
        return (moved - self.offset) / self.unit

    def unscaled(self, x: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return search vectors in the user's units, with the fixed entries exactly as given."""
        values = self._moved(self.offset[members] + self.unit[members] * x, -self.centre[members])
        return np.where(self.model.free, values, self.model.fixed)

    def unscaled_gradient(self, gradient: np.ndarray) -> np.ndarray:
        """Return each member's gradient in the user's parameters; zero in the fixed ones."""
        block, result = self.model.form.block, gradient / self.unit
        if self.centre.any():
            block(result, "beta")[:] += block(result, "mu")[..., None] * self.centre[:, None]
        return np.where(self.model.free, result, 0)

    def unscaled_cov(self, cov: np.ndarray) -> np.ndarray:
        """Return each member's covariance of the free entries in the user's parameters."""
        free = self.model.free

        def moved_and_transposed(cov: np.ndarray) -> np.ndarray:
            whole = np.zeros((*cov.shape[:2], len(free)))
            whole[..., free] = cov
            return self._moved(whole, -self.centre[:, None])[..., free].mT

        cov = cov * self.unit[:, free, None] * self.unit[:, None, free]
        if self.centre.any():
            cov = moved_and_transposed(moved_and_transposed(cov))
        return cov / 2 + cov.mT / 2

    def _moved(self, x: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Return `x` with `beta shift` added to `mu`."""
        if not shift.any():
            return x
        block, moved = self.model.form.block, x.copy()
        block(moved, "mu")[:] += (block(x, "beta") * shift[..., None, :]).sum(axis=-1)
        return moved
