"""A factor model's predictive distribution, and its responses to the factors' shocks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

import numpy as np

from ..._data.series import Series
from ..._distributions.base import Distribution, Sampled
from ..._distributions.closed_forms import Student, root_of
from ..._distributions.wrappers import Patched
from ..._model.forms.factors import FactorStructure
from ..._model.lag_algebra import response
from ..base import Future
from ..delta import NOT_DYNAMIC, delta_stderr, jacobian_along, lacking_errors, own_directions
from ..results import Results
from .filter import FactorPass, Smoother

_STEP = 1e-5  # standard errors
_CELLS_AT_ONCE = 2**21
_MOST_CELLS = 4_000_000
_RESPONSES_AT_ONCE = 2**20


def factor_forecast(results: Results, future: Future) -> Distribution:
    """Return the distribution of the later rows, from the filter's pass over them."""
    rows, given, aggregated, estimation_error, _ = future
    ahead = FactorPass(structure_of(results), results.reduced, given, rows.exog, results.state)
    smoother, mean = Smoother(ahead.run, aggregated), ahead.smoothed(aggregated)
    find_jacobian: Callable[[], np.ndarray] = partial(np.zeros, (0, *mean.shape))
    if estimation_error:
        known, void = own_directions(results, ahead.s.shocks.keys)
        if void[~ahead.s.mask("variance", *ahead.s.shocks.keys)].any():
            raise lacking_errors(results, "a forecast with estimation_error")
        find_jacobian = partial(_jacobian, results.data, ahead, aggregated, known)
    paths = _Paths(ahead, smoother, aggregated, mean, find_jacobian)
    if ahead.s.shocks.is_normal:
        return Student(mean, paths.covariances, draw=paths)
    whole = Sampled(paths, mean.shape, mean, paths.covariances)
    if estimation_error or not np.isnan(given).all():
        return whole
    first = Student(mean[:1], partial(paths.covariances, 1), ahead.s.df(results.reduced))
    return Patched(whole, first, np.s_[..., :1, :])


def _jacobian(data: Series, ahead: FactorPass, aggregated: bool, known: np.ndarray) -> np.ndarray:
    """Return the effects of independent standard errors of the estimates, by differences.

    A variance at its bound has no standard error, and counts as known.
    """
    s, x = ahead.s, ahead.x
    y, exog = np.vstack([data.y[0], ahead.y]), np.vstack([data.exog[0], ahead.exog])
    passes = (FactorPass(s, point, y, exog) for point in (x, *(x + _STEP * known)))
    moved = np.array([one.smoothed(aggregated)[-len(ahead.y) :] for one in passes])
    return (moved[1:] - moved[0]) / _STEP


@dataclass(frozen=True, eq=False)
class _Paths:
    """Draws free errors, and takes out their regression on those of the given cells.

    With t shocks, all that is new in a row shares one random scale. The Jacobian and covariances of
    many series are large, so they wait until they are asked for.
    """

    ahead: FactorPass
    smoother: Smoother
    aggregated: bool
    mean: np.ndarray
    find_jacobian: Callable[[], np.ndarray]

    @cached_property
    def jacobian(self) -> np.ndarray:
        return self.find_jacobian()

    @cached_property
    def _cov(self) -> np.ndarray:
        cov = self.smoother.covariances() * self.ahead.units * self.ahead.units[:, None]
        cov += self.jacobian.transpose(1, 2, 0) @ self.jacobian.swapaxes(0, 1)
        return cov

    def covariances(self, steps: int | None = None) -> np.ndarray:
        """Return those of the first `steps` rows, or of all."""
        return self._cov[:steps]

    def __call__(self, count: int, seed: int) -> np.ndarray:
        ahead, rng = self.ahead, np.random.default_rng(seed)
        width = len(self.mean) * max(ahead.system.size, ahead.s.m * ahead.system.layout.slots)
        parts = np.array_split(np.arange(count), min(count, 1 + count * width // _CELLS_AT_ONCE))
        result = np.concatenate([self._errors(rng, len(part)) for part in parts]) * ahead.units
        if directions := len(self.jacobian):
            result += np.tensordot(rng.standard_normal((count, directions)), self.jacobian, 1)
        result[:, self.smoother.is_known] = 0
        return result + self.mean

    def _errors(self, rng: np.random.Generator, count: int) -> np.ndarray:
        ahead, system, smoother = self.ahead, self.ahead.system, self.smoother
        (steps, m), c, carried = self.mean.shape, system.c, system.layout.carried
        (transition, impact), dist = system.core, ahead.s.dist(ahead.x)
        first = dist.draw(rng, (count, system.size + m))
        state = first[:, m:] @ root_of(ahead.run.ahead[0], np.ones(system.size)).T
        row = state @ smoother.jacobian(0, system.decay[0]).T
        core, factors = state[:, system.first :], slice(ahead.s.k)
        noise = row + first[:, :m] * np.sqrt(system.spread[0]) - core[:, factors] @ c.loadings.T
        sums, series = np.zeros((2, count, steps, m))
        for t in range(steps):
            if t:
                shocks = dist.draw(rng, (count, impact.shape[1] + m))
                core = core @ transition.T + shocks[:, m:] @ impact.T
                noise = c.rho * noise + shocks[:, :m] * np.sqrt(c.variance)
            sums[:, t] = series[:, t] = core[:, factors] @ c.loadings.T + noise
            sums[:, t, carried] = core @ system.view[system.collapsed :, system.first :].T
            series[:, t, carried] = core[:, system.heads[:-1]]
        errors = sums if self.aggregated else series
        if system.layout.seen.any():
            return errors - smoother.cells(ahead.run.means(sums))
        return errors


def structure_of(results: Results) -> FactorStructure:
    """Return the structure of a factor model that has estimates."""
    results.check_fitted()
    return cast(FactorStructure, results.structure)


def pass_of(results: Results) -> FactorPass:
    """Return a factor model's pass over its data."""
    return cast(FactorPass, results.filter)


def _check_identify(identify: object) -> None:
    """Raise for any scheme but the model's own, which is recursive."""
    if not (identify is None or (isinstance(identify, str) and identify == "cholesky")):
        raise ValueError(
            "identify does not go with Factors, whose shocks the loadings identify: order the "
            "series, or hold loadings at zero with fixed"
        )


def _responses(s: FactorStructure, x: np.ndarray, rows: int, kind: str) -> np.ndarray:
    """Return responses or variance shares, `(count, rows, m, k)`, by rational arithmetic."""
    psi = response(s.block(x, "phi"), s.block(x, "theta"), np.eye(s.k)[None], rows)
    found = s.block(x, "loadings")[:, None] @ psi
    if kind != "shares":
        return found.cumsum(axis=1) if kind == "cumulative" else found
    decay = s.block(x, "rho")[:, None] ** 2 if s.idiosyncratic else 0 * found[:, :1, :, 0]
    own = np.repeat(decay, rows, 1)
    own[:, 0] = s.block(x, "variance")
    total = (own.cumprod(axis=1) + (found**2).sum(axis=3)).cumsum(axis=1)
    return (found**2).cumsum(axis=1) / total[..., None]


class LatentFactors:
    """The factor family's `Latent`."""

    def names(self, results: Results) -> list[str]:
        return [f"factor {j + 1}" for j in range(structure_of(results).k)]

    def smoothed(self, results: Results) -> tuple[np.ndarray, np.ndarray]:
        return pass_of(results).factors()

    def responses(
        self, results: Results, rows: int, kind: str, identify: object
    ) -> tuple[np.ndarray, np.ndarray]:
        """The standard error is the delta method's."""
        _check_identify(identify)
        s, x = structure_of(results), results.reduced
        if rows > (most := _MOST_CELLS // (s.m * s.k)):
            raise ValueError(f"steps must be below {most} for {s.m} series and {s.k} factors")
        ignored = NOT_DYNAMIC if kind == "shares" else (*NOT_DYNAMIC, "rho", "variance")
        known, void = own_directions(results, ignored)
        at, directions = partial(_responses, s, rows=rows, kind=kind), np.vstack([void, known])

        def along(part: slice) -> np.ndarray:
            return jacobian_along(at, x, directions[part])

        batch = 1 + _RESPONSES_AT_ONCE // (rows * s.m * s.k)
        return at(x[None])[0], delta_stderr(along, len(directions), batch)

    def contributions(self, results: Results, identify: object) -> tuple[np.ndarray, np.ndarray]:
        _check_identify(identify)
        s, done = structure_of(results), pass_of(results)
        shocks, c = Smoother(done.run, True).shocks(done.found), done.system.c
        parts = response(c.phi, c.theta, shocks[:, None] * np.eye(s.k), len(shocks))
        return shocks, s.block(results.reduced, "loadings") @ parts

    def news(
        self, results: Results, old: Series, new: Series, target: tuple[int, int]
    ) -> tuple[np.ndarray, float, np.ndarray]:
        s, x = structure_of(results), results.reduced
        expected = FactorPass(s, x, old.y[0], old.exog[0]).smoothed(True)
        later = FactorPass(s, x, new.y[0], new.exog[0], carried=target[1:])
        return expected, later.smoothed(True)[target], later.weights(*target)
