"""A factor model's pass over some rows, in the user's units."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._model.forms.factors import FactorStructure
from .filtering import CollapsedFilter
from .layout import NEVER, FactorLayout, aged, held_ages
from .smoothing import Smoother
from .system import Coefficients, FactorSystem, design


class FactorState(NamedTuple):
    """All that the rows so far say about later ones. Values are in the `Coefficients.units`."""

    mean: np.ndarray  # of the slots that are still needed, youngest first, and the core
    cov: np.ndarray
    last: np.ndarray  # (m,): each series' last observed deviation
    age: np.ndarray  # (m,): the rows since then
    carried: np.ndarray
    exog: np.ndarray  # the latest regressors, as far back as an aggregate reaches
    rows: int


class FactorPass:
    """The rows `y` and `exog`, after the state `before` or from the stationary one.

    A first pass carries the series `carried` in its state, besides those that it would choose.
    """

    def __init__(
        self,
        s: FactorStructure,
        x: np.ndarray,
        y: np.ndarray,
        exog: np.ndarray,
        before: FactorState | None = None,
        carried: tuple[int, ...] = (),
    ) -> None:
        c, seen = Coefficients.of(s, x), ~np.isnan(y)
        self.s, self.x, self.y, self.exog, self.units = s, x, y, np.nan_to_num(exog), c.units
        layout = FactorLayout.of(s, seen, *((before.age, before.carried) if before else ()))
        if set(carried) - set(layout.carried):
            layout = FactorLayout.of(s, seen, None, np.union1d(layout.carried, carried))
        self.system = system = FactorSystem(s, c.over(self.units), layout)
        self.before = before = before or _stationary(system)
        held = len(before.mean) - system.heads[-1]
        places = np.eye(system.size)[:, np.r_[:held, system.first : system.size]]
        self.run = CollapsedFilter(system, places @ before.cov @ places.T)
        deviations = (y - self.baseline(True)) / self.units
        self.found = self.run.means(deviations, before.last, places @ before.mean)

    def baseline(self, aggregated: bool) -> np.ndarray:
        """Return the mean and the regression, of the sums or of the series."""
        columns = design(self.s, self.exog, self.before.exog, aggregated)
        return (columns * self.s.regression(self.x)).sum(axis=-1)

    @cached_property
    def loglike(self) -> float:
        jacobian = self.system.layout.seen.sum(axis=0) @ np.log(self.units)
        return float(self.run.densities(self.found, self.s.law(self.x)).sum() - jacobian)

    @cached_property
    def state(self) -> FactorState:
        """That after the last row."""
        system, layout, before, k = self.system, self.system.layout, self.before, self.s.k
        age = aged(layout.seen, before.age)
        last = np.where(layout.seen[-1], self.found.y[-1], self.found.earlier[-1])
        slots = [
            layout.in_slot[-1][:, age == held].any(axis=1).argmax()
            for held in held_ages(self.s, age, layout.carried)
        ]
        places = np.array([k * j + i for j in slots for i in range(k)], int)
        places = np.r_[places, system.first : system.size]
        mean, cov = self.found.filtered[-1, places], self.run.cov[-1][np.ix_(places, places)]
        exog = np.vstack([before.exog, self.exog])[len(self.exog) :]
        return FactorState(mean, cov, last, age, layout.carried, exog, before.rows + len(self.y))

    @cached_property
    def predicted(self) -> np.ndarray:
        """Each row as those before it predict it."""
        system, found = self.system, self.found
        mean = system.explained(found.predicted) + system.decay * found.earlier
        mean[:, system.layout.carried] = found.predicted @ system.view[system.collapsed :].T
        return mean * self.units + self.baseline(True)

    @cached_property
    def spread(self) -> np.ndarray:
        """The standard deviations of those predictions' errors."""
        system, sums = self.system, self.system.view[self.system.collapsed :]
        variance = system.explained_variance(self.run.ahead) + system.spread
        variance[:, system.layout.carried] = (sums @ self.run.ahead * sums).sum(axis=-1)
        return np.sqrt(variance) * self.units

    def one_step_cov(self, rows: np.ndarray) -> np.ndarray:
        """Return the covariance of those errors in some rows, `(rows, m, m)`."""
        system, smoother = self.system, Smoother(self.run, True)
        result = np.zeros((len(rows), self.s.m, self.s.m))
        for cov, t in zip(result, rows, strict=True):
            slopes = smoother.slopes(t, system.decay[t], smoother.of_carried) * self.units[:, None]
            cov[:] = slopes @ self.run.ahead[t] @ slopes.T
            np.fill_diagonal(cov, self.spread[t] ** 2)
        return result

    def smoothed(self, aggregated: bool) -> np.ndarray:
        """Return every cell's mean, given all the rows."""
        smoother = Smoother(self.run, aggregated)
        mean = smoother.cells(self.found) * self.units + self.baseline(aggregated)
        return np.where(smoother.is_known, self.y, mean)

    def impute(self, aggregated: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return that mean, and its standard error."""
        variances = Smoother(self.run, aggregated).variances()
        return self.smoothed(aggregated), np.sqrt(variances) * self.units

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors' mean and standard error, given all the rows."""
        smoother, own = Smoother(self.run, True), slice(self.system.first, self.system.collapsed)
        variances = smoother.state_cov.diagonal(axis1=1, axis2=2)[:, own]
        return smoother.states(self.found)[:, own], np.sqrt(variances.clip(0))

    def weights(self, row: int, series: int) -> np.ndarray:
        """Return the slopes of a carried series' smoothed sum in every observed cell.

        Tilting the density by the exponential of that sum adds those to its slopes in the data.
        """
        system, run = self.system, self.run
        tilt = np.zeros((len(self.y), system.size))
        tilt[row] = system.view[system.collapsed + system.layout.carried.searchsorted(series)]
        found = run.means(np.zeros(self.y.shape), shifts=(run.ahead @ tilt[..., None])[..., 0])
        later = run.backward(found.errors @ system.view + tilt)[0]
        return run.data_slopes(found, later)[1] * self.units[series] / self.units


def _stationary(system: FactorSystem) -> FactorState:
    s, cov = system.s, system.core_cov
    exog, ages = np.zeros((s.aggregation.reach, s.regressors)), np.full(s.m, NEVER)
    return FactorState(np.zeros(len(cov)), cov, np.zeros(s.m), ages, system.layout.carried, exog, 0)
