"""The predictive distribution of a factor model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..._data.series import Series
from ..._estimation.factors.passes import FactorPass
from ..._estimation.factors.smoothing import Smoother
from ..._estimation.record import Record
from ..._families.base import Future
from ..directions import lacking_errors, own_directions
from .distributions import Distribution, Patched, Sampled, Student
from .distributions.closed_forms import root_of

_STEP = 1e-5  # standard errors
_CELLS_AT_ONCE = 2**21


def factor_forecast(record: Record, ahead: FactorPass, future: Future) -> Distribution:
    """Return the distribution of the later rows, from the filter's pass `ahead` over them."""
    _, given, aggregated, estimation_error, _ = future
    smoother, mean = Smoother(ahead.run, aggregated), ahead.smoothed(aggregated)
    find_slopes: Callable[[], np.ndarray] = partial(np.zeros, (0, *mean.shape))
    if estimation_error:
        known, void = own_directions(record, ahead.s.shocks.keys)
        if void[~ahead.s.mask("variance", *ahead.s.shocks.keys)].any():
            raise lacking_errors(record, "a forecast with estimation_error")
        find_slopes = partial(_slopes, record.data, ahead, aggregated, known)
    paths = _Paths(ahead, smoother, aggregated, mean, find_slopes)
    if ahead.s.shocks.is_normal:
        return Student(mean, paths.covariances, draw=paths)
    whole = Sampled(paths, mean.shape, mean, paths.covariances)
    if estimation_error or not np.isnan(given).all():
        return whole
    first = Student(mean[:1], partial(paths.covariances, 1), ahead.s.df(record.plain))
    return Patched(whole, first, np.s_[..., :1, :])


def _slopes(data: Series, ahead: FactorPass, aggregated: bool, known: np.ndarray) -> np.ndarray:
    """Return the effects of independent standard errors of the estimates, by differences.

    A variance at its bound has no standard error, and counts as known.
    """
    s, x = ahead.s, ahead.x
    y, exog = np.vstack([data.y[0], ahead.y]), np.vstack([data.exog[0], ahead.exog])
    moved = np.array(
        [
            FactorPass(s, point, y, exog).smoothed(aggregated)[-len(ahead.y) :]
            for point in (x, *(x + _STEP * known))
        ]
    )
    return (moved[1:] - moved[0]) / _STEP


@dataclass(frozen=True, eq=False)
class _Paths:
    """Draws free errors, and takes out their regression on those of the given cells.

    With t shocks, all that is new in a row shares one random scale. The slopes and covariances of
    many series are large, so they wait until they are asked for.
    """

    ahead: FactorPass
    smoother: Smoother
    aggregated: bool
    mean: np.ndarray
    find_slopes: Callable[[], np.ndarray]

    @cached_property
    def slopes(self) -> np.ndarray:
        return self.find_slopes()

    @cached_property
    def _cov(self) -> np.ndarray:
        cov = self.smoother.covariances() * self.ahead.units * self.ahead.units[:, None]
        cov += self.slopes.transpose(1, 2, 0) @ self.slopes.swapaxes(0, 1)
        return cov

    def covariances(self, steps: int | None = None) -> np.ndarray:
        """Return those of the first `steps` rows, or of all."""
        return self._cov[:steps]

    def __call__(self, count: int, seed: int) -> np.ndarray:
        ahead, rng = self.ahead, np.random.default_rng(seed)
        width = len(self.mean) * max(ahead.system.size, ahead.s.m * ahead.system.layout.slots)
        parts = np.array_split(np.arange(count), min(count, 1 + count * width // _CELLS_AT_ONCE))
        result = np.concatenate([self._errors(rng, len(part)) for part in parts]) * ahead.units
        if len(self.slopes):
            result += np.tensordot(rng.standard_normal((count, len(self.slopes))), self.slopes, 1)
        result[:, self.smoother.is_known] = 0
        return result + self.mean

    def _errors(self, rng: np.random.Generator, count: int) -> np.ndarray:
        ahead, system, smoother = self.ahead, self.ahead.system, self.smoother
        (steps, m), c, carried = self.mean.shape, system.c, system.layout.carried
        (transition, impact), law = system.core, ahead.s.law(ahead.x)
        first = law.draw(rng, (count, system.size + m))
        state = first[:, m:] @ root_of(ahead.run.ahead[0], np.ones(system.size)).T
        row = state @ smoother.slopes(0, system.decay[0], smoother.of_carried).T
        core, factors = state[:, system.first :], slice(ahead.s.k)
        noise = row + first[:, :m] * np.sqrt(system.spread[0]) - core[:, factors] @ c.loadings.T
        sums, series = np.zeros((2, count, steps, m))
        for t in range(steps):
            if t:
                shocks = law.draw(rng, (count, impact.shape[1] + m))
                core = core @ transition.T + shocks[:, m:] @ impact.T
                noise = c.rho * noise + shocks[:, :m] * np.sqrt(c.variance)
            sums[:, t] = series[:, t] = core[:, factors] @ c.loadings.T + noise
            sums[:, t, carried] = core @ system.view[system.collapsed :, system.first :].T
            series[:, t, carried] = core[:, system.heads[:-1]]
        errors = sums if self.aggregated else series
        if system.layout.seen.any():
            return errors - smoother.cells(ahead.run.means(sums))
        return errors
