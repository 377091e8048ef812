"""What the search for a factor model sees: scaled data, and coordinates with no bounds.

A bounded parameter is a sine or a square of its coordinate. A maximum at the bound is then an
ordinary one, which the search reaches at its usual speed.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._model.forms.factors import FactorStructure
from ..._model.lag_algebra import radius
from .filtering import CollapsedFilter, Means
from .layout import FactorLayout
from .score import score
from .system import Coefficients, FactorSystem, design

LEAST_VARIANCE = 1e-6  # of a series' noise, as a share of the series' own
LARGEST_RHO = 0.9999
_TAIL, _TAIL_RANGE = 0.201, 0.199  # of 1 / df, so that df runs from 2.5 to 500


class FactorPoint(NamedTuple):
    """An evaluation, in the search's coordinates."""

    z: np.ndarray
    loglike: float
    gradient: np.ndarray
    run: CollapsedFilter
    found: Means
    weights: np.ndarray  # of the rows, under the t law


class Objective:
    """The log-likelihood of `y`, whose vector is held at `fixed` where that is not NaN.

    A *scaled* vector describes the data less their least-squares regression, over their spread.
    """

    def __init__(
        self, s: FactorStructure, fixed: np.ndarray, y: np.ndarray, exog: np.ndarray
    ) -> None:
        self.s, self.free, self.seen = s, np.isnan(fixed), ~np.isnan(y)
        before = np.zeros((s.aggregation.reach, s.regressors))
        self.design = design(s, np.nan_to_num(exog), before)
        slopes = s.regression(fixed).copy()
        for j, own in enumerate(slopes):
            columns, is_free = self.design[self.seen[:, j], j], np.isnan(own)
            rest = y[self.seen[:, j], j] - columns @ np.nan_to_num(own)
            sizes = np.linalg.norm(columns[:, is_free], axis=0)
            own[is_free] = np.linalg.lstsq(columns[:, is_free] / sizes, rest)[0] / sizes
        y = y - (self.design * slopes).sum(axis=-1)
        scale = np.sqrt(np.nanmean(y**2, axis=0)) / np.abs(s.aggregation.totals) ** 0.5
        self.y, self.jacobian = y / scale, -float(self.seen.sum(axis=0) @ np.log(scale))
        self.origin = s.join(s.regression_blocks(slopes))
        self.units = s.join(
            {"loadings": scale[:, None], "variance": scale**2, "mu": scale, "beta": scale[:, None]},
            fill=1,
        )
        self.fixed, self.layout = self.scaled(fixed), FactorLayout.of(s, self.seen, for_gaps=False)
        self.evaluations = 0

    def scaled(self, x: np.ndarray) -> np.ndarray:
        return (x - self.origin) / self.units

    @cached_property
    def _bounded(self) -> tuple[np.ndarray, ...]:
        return tuple(self.s.mask(key) for key in ("rho", "variance", "df"))

    def natural(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the scaled vector, and the slope of each entry in its coordinate."""
        (rho, variance, df), x, slopes = self._bounded, z.copy(), np.ones(len(z))
        x[rho], slopes[rho] = LARGEST_RHO * np.sin(z[rho]), LARGEST_RHO * np.cos(z[rho])
        x[variance], slopes[variance] = LEAST_VARIANCE + z[variance] ** 2, 2 * z[variance]
        x[df] = 1 / (_TAIL + _TAIL_RANGE * np.sin(z[df]))
        slopes[df] = -(x[df] ** 2) * _TAIL_RANGE * np.cos(z[df])
        return np.where(self.free, x, self.fixed), slopes

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """Invert `natural`, keeping off the bounds, where no slope would lead away."""
        (rho, variance, df), z = self._bounded, np.where(self.free, x, self.fixed)
        z[rho] = np.arcsin((z[rho] / LARGEST_RHO).clip(-0.99999, 0.99999))
        z[variance] = np.sqrt((z[variance] - LEAST_VARIANCE).clip(LEAST_VARIANCE / 100))
        z[df] = np.arcsin(((1 / z[df] - _TAIL) / _TAIL_RANGE).clip(-0.9999, 0.9999))
        return z

    def filtered(self, x: np.ndarray) -> tuple[CollapsedFilter, Means]:
        """Run the filter at a scaled vector."""
        run = CollapsedFilter(FactorSystem(self.s, Coefficients.of(self.s, x), self.layout))
        return run, run.means(self.y - (self.design * self.s.regression(x)).sum(axis=-1))

    def densities(self, z: np.ndarray) -> np.ndarray:
        """Return each row's log density."""
        x = self.natural(z)[0]
        run, found = self.filtered(x)
        return run.densities(found, self.s.law(x))

    def __call__(self, z: np.ndarray) -> FactorPoint | None:
        """Evaluate, or return `None` outside the model."""
        s, (x, slopes) = self.s, self.natural(z)
        if not np.isfinite(x).all() or radius(s.block(x, "phi")) >= 1:
            return None
        self.evaluations += 1
        (run, found), law = self.filtered(x), s.law(x)
        value, of = run.densities(found, law).sum() + self.jacobian, score(run, found, law)
        regression = s.regression_blocks(-np.einsum("tm,tmc->mc", of.cells, self.design))
        gradient = s.join({**of.coefficients._asdict(), **regression, "df": of.df}) * slopes
        if not np.isfinite(value + gradient.sum()):
            return None
        return FactorPoint(z, float(value), gradient * self.free, run, found, of.weights)
