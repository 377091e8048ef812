"""Between the search's vectors, which describe the scaled data, and the user's parameters."""

from dataclasses import dataclass

import numpy as np

from ..._model.lag_algebra import invert
from ..._model.model import Model
from ..._model.shocks import Shocks
from ..._model.structure import Structure
from .scaling import Scaled

_IMAGINARY_STEP = 1e-100


def plain_offset(s: Structure, known: np.ndarray, scaled: Scaled) -> np.ndarray:
    """Return each member's plain vector with only the first guess at the regression in it."""
    slopes = scaled.slopes
    if s.integration:  # Its design has two columns for `mu`: a level, and a drift.
        is_drifting = s.block(known, "integration") > 0 if s.integration == "diagonal" else True
        mu = np.where(is_drifting, slopes[..., 1], slopes[..., 0])
        slopes = np.concatenate([mu[..., None], slopes[..., 2:]], axis=2)
    return s.join(s.regression_blocks(slopes), (len(slopes),))


@dataclass(frozen=True)
class Coordinates:
    """A search vector `x` stands for `offset + unit * x` in the user's units, except that its `mu`
    is the mean with the regressors at `centre`, and the law of the shocks has its own coordinates.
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
        for part, own, fixed in self._shocks.by_part(x, self.model.fixed):
            own[:] = part.searched(own, fixed)
        return x

    def unscaled(self, x: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return search vectors in the user's units, with the fixed entries exactly as given."""
        values = self._moved(self.offset[members] + self.unit[members] * x, -self.centre[members])
        self._shocks.entries(values)[:] = self._shocks.natural(x, self.model.fixed)
        return np.where(self.model.free, values, self.model.fixed)

    def unscaled_gradient(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return each member's gradient in the user's parameters; zero in the fixed ones."""
        block, result = self.model.form.block, gradient / self.unit
        if self._shocks.size:
            own = self._shocks.entries(result)
            own[:] = (invert(self._law_slopes(x)).mT @ own[..., None])[..., 0]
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
            slopes = self._law_slopes(x)[:, own][..., own]
            void, cov = np.isnan(cov), np.nan_to_num(cov)
            cov[:, -count:] = slopes @ cov[:, -count:]
            cov[..., -count:] = cov[..., -count:] @ slopes.mT
            cov[void] = np.nan
        if self.centre.any():
            cov = moved_and_transposed(moved_and_transposed(cov))
        return cov / 2 + cov.mT / 2

    @property
    def _shocks(self) -> Shocks:
        return self.model.structure.shocks

    def _law_slopes(self, x: np.ndarray) -> np.ndarray:
        """Return the Jacobian of the law's parameters in `x`; the identity for the fixed ones."""
        shocks, identity = self._shocks, np.eye(self._shocks.size)
        moved = shocks.entries(x)[:, None] + 1j * _IMAGINARY_STEP * identity
        slopes = shocks.natural(moved, self.model.fixed).imag.mT / _IMAGINARY_STEP
        return np.where(shocks.entries(self.model.free), slopes, identity)

    def _moved(self, x: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Return `x` with `beta shift` added to `mu`."""
        if not shift.any():
            return x
        block, moved = self.model.form.block, x.copy()
        block(moved, "mu")[:] += (block(x, "beta") * shift[..., None, :]).sum(axis=-1)
        return moved
