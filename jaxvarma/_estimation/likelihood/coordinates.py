"""Between the search's vectors, which describe the scaled data, and the user's parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._model.forms.base import lag_units
from ..._model.model import Model
from ..._model.structure import LAG_KEYS, Structure
from .scaling import Scaled


def plain_frame(s: Structure, known: np.ndarray, scaled: Scaled) -> tuple[np.ndarray, np.ndarray]:
    """Return the offset and the unit of each entry of the plain vector."""
    scale, slopes, x_scale = scaled.scale, scaled.slopes, scaled.x_scale
    if s.integration:  # Its design has two columns for `mu`: a level, and a drift.
        is_drifting = s.block(known, "integration") > 0 if s.integration == "diagonal" else True
        mu = np.where(is_drifting, slopes[..., 1], slopes[..., 0])
        slopes, x_scale = np.concatenate([mu[..., None], slopes[..., 2:]], axis=2), x_scale[:, 1:]
    units = dict.fromkeys(LAG_KEYS, lag_units(scale))
    units |= s.regression_blocks(scale[:, :, None] / x_scale[:, None])
    units["sigma"] = scale[:, :, None] * scale[:, None]
    if s.integration == "full":
        units["integration"] = lag_units(scale)[:, 0]
    batch = (len(scale),)
    return s.join(s.regression_blocks(slopes), batch), s.join(units, batch, fill=1)


@dataclass(frozen=True)
class Coordinates:
    """A search vector `x` stands for `offset + unit * x` in the user's units, except that its `mu`
    is the mean with the regressors at `centre`, and its `df` is `log(df - 2)`.
    """

    model: Model
    offset: np.ndarray
    unit: np.ndarray
    centre: np.ndarray

    def scaled(self, x: np.ndarray) -> np.ndarray:
        """Return a vector in the user's units as each member's search vector."""
        x = (
            self._moved(np.broadcast_to(x, self.unit.shape), self.centre) - self.offset
        ) / self.unit
        x[:, self._df] = np.log(x[:, self._df] - 2)
        return x

    def unscaled(self, x: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return search vectors in the user's units, with the fixed entries exactly as given."""
        values = self._moved(self.offset[members] + self.unit[members] * x, -self.centre[members])
        values[:, self._df] = 2 + np.exp(x[:, self._df])
        return np.where(self.model.free, values, self.model.fixed)

    def unscaled_gradient(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return each member's gradient in the user's parameters; zero in the fixed ones."""
        block, result = self.model.form.block, gradient / self._slopes(x)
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

        slopes = self._slopes(x)[:, free]
        cov = cov * slopes[:, :, None] * slopes[:, None]
        if self.centre.any():
            cov = moved_and_transposed(moved_and_transposed(cov))
        return cov / 2 + cov.mT / 2

    @cached_property
    def _df(self) -> np.ndarray:
        return self.model.form.mask("df")

    def _slopes(self, x: np.ndarray) -> np.ndarray:
        """Return the slope of each of the user's parameters in its own entry of `x`."""
        slopes = self.unit.copy()
        slopes[:, self._df] = np.exp(x[:, self._df])
        return slopes

    def _moved(self, x: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Return `x` with `beta shift` added to `mu`."""
        if not shift.any():
            return x
        block, moved = self.model.form.block, x.copy()
        block(moved, "mu")[:] += (block(x, "beta") * shift[..., None, :]).sum(axis=-1)
        return moved
