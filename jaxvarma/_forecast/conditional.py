"""Conditional forecasts that set averages, or that only chosen shocks may bring about.

Each path of the free forecast is moved until it meets the conditions, by the least change of the
shocks that may move. The other shocks keep their distribution, and the chosen ones offset them
(Antolin-Diaz, Petrella and Rubio-Ramirez 2021). If all may move, that is ordinary conditioning.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._analysis.responses.scheme import ResponseRequest, Sample, Scheme, caution
from .._analysis.responses.structural import Identify, is_ordered, read_scheme
from .._data.dates import standard
from .._data.labels import Index
from .._data.series import Series
from .._distributions.base import Distribution, Draw, Sampled
from .._distributions.closed_forms import Student, root_of
from .._families.delta import Directions, jacobian_along, lacking_errors
from .._families.results import Results
from .._families.varma.estimation_error import forecast_jacobian
from .._families.varma.paths import Paths, least_errors
from .._model.aggregation import series_position
from .._model.structure import Structure

_MET = 1e-6  # in standard deviations of the condition under the free forecast
ABSURD = 50.0  # a shock, in standard deviations
Averages = Sequence[tuple[Any, Any, Any, float]]
Drivers = int | str | Sequence[int | str]
_MOST_CELLS = 4000


class Conditions(NamedTuple):
    """The arguments of a conditional forecast, as the user gave them."""

    averages: Averages | None = None
    driven_by: Drivers | None = None
    identify: Identify | None = None

    def __bool__(self) -> bool:
        return any(argument is not None for argument in self)


@dataclass(frozen=True, eq=False)
class Conditioned:
    """Draws the `free` paths, and moves each by `gain (targets - weights path)`."""

    free: Draw
    scenario: "Scenario"
    gain: np.ndarray  # (cells, conditions)
    largest: float  # of the shocks that take the free mean there

    def moved(self, paths: np.ndarray) -> np.ndarray:
        """Return `(..., steps, m)` paths that meet the conditions."""
        weights, targets, cells = self.scenario.weights, self.scenario.targets, self.scenario.cells
        flat = paths.reshape(*paths.shape[:-2], -1)
        found = (flat + (targets - flat @ weights.T) @ self.gain.T).reshape(paths.shape)
        return np.where(np.isnan(cells), found, cells)

    def covariance(self, errors: np.ndarray) -> np.ndarray:
        """Return each step's, given the effects of independent errors on the free cells."""
        cells, left = self.scenario.cells, errors - self.gain @ (self.scenario.weights @ errors)
        left = left.reshape(*cells.shape, -1) * np.isnan(cells)[..., None]
        return left @ left.mT

    def __call__(self, count: int, seed: int) -> np.ndarray:
        return self.moved(self.free(count, seed))


class Scenario(NamedTuple):
    """Conditions `weights @ path.ravel() == targets`, in the model's units."""

    weights: np.ndarray
    targets: np.ndarray
    names: list[str]  # of the conditions, for messages
    cells: np.ndarray  # (steps, m): those that a condition sets outright, and NaN for the others
    scheme: Scheme
    drivers: list[int] | None  # the scheme's shocks that may move; None for every error

    def distribution(
        self, results: Results, free: Paths, later: Series, estimation_error: bool
    ) -> Distribution:
        """Return the scenario's distribution, from the `free` forecast of the rows `later`."""
        errors = free.loadings()
        impact = self._impact(results)
        conditioned = self.conditioned(free.s, free.x, free, free.mean, errors, impact)
        warn_if_absurd(conditioned.largest)
        if estimation_error:
            jacobian = self._jacobian(results, free.mean, errors, later)
            conditioned = replace(conditioned, free=replace(free, slopes=jacobian))
            errors = np.hstack([errors, jacobian.reshape(len(jacobian), len(errors)).T])
        mean, cov = conditioned.moved(free.mean), conditioned.covariance(errors)
        if free.s.shocks.is_normal:
            return Student(mean, cov, draw=conditioned)
        return Sampled(conditioned, mean.shape, mean, None if free.s.shocks.varies else cov)

    def resampled(self, results: Results, free: Draw, mean: np.ndarray) -> Draw:
        """Return what draws the scenario, for a fit whose `free` paths resample its residuals."""
        s, x = results.structure, results.reduced
        sigma = s.block(x, "sigma")
        errors = _effects(s, x, root_of(sigma, np.sqrt(sigma.diagonal())), len(mean))
        conditioned = self.conditioned(s, x, free, mean, errors, self._impact(results))
        warn_if_absurd(conditioned.largest)
        return conditioned

    def _impact(self, results: Results) -> np.ndarray | None:
        return None if self.drivers is None else self.scheme.impact(results)

    def conditioned(
        self,
        s: Structure,
        x: np.ndarray,
        free: Draw,
        mean: np.ndarray,
        errors: np.ndarray,
        impact: np.ndarray | None,
    ) -> Conditioned:
        """Solve for the gain at one reduced form, or raise if the conditions cannot be met.

        `errors` are the effects on the cells of all the independent sources of forecast error.
        """
        movers = errors if impact is None else _effects(s, x, self._chosen(impact), len(mean))
        gap, of_all = self.targets - self.weights @ mean.ravel(), self.weights @ errors
        least, unmet = least_errors(self.weights @ movers, of_all)
        misses = unmet @ np.column_stack([gap, of_all])
        if (worst := np.abs(misses).max(axis=1)).max() > _MET:
            name = self.names[np.flatnonzero(worst > worst.max() / 2)[-1]]
            if impact is None:
                raise ValueError(f"{name} contradicts the other conditions, or what is known")
            raise ValueError(
                f"the shocks in driven_by cannot meet {name}: they have no effect on it by then, "
                "or are too few for the conditions. Add a shock, or drop a condition"
            )
        return Conditioned(free, self, movers @ least.T, float(np.abs(gap @ least).max()))

    def _chosen(self, impact: np.ndarray) -> np.ndarray:
        if self.drivers is None:
            return impact
        if max(self.drivers) >= impact.shape[-1]:
            raise ValueError(
                f"driven_by has {max(self.drivers)}, but identify gives {impact.shape[-1]} "
                "shocks, which count from 0"
            )
        return impact[..., self.drivers]

    def _jacobian(
        self, results: Results, mean: np.ndarray, errors: np.ndarray, later: Series
    ) -> np.ndarray:
        """Return effects of the estimates' errors on the free forecast that, once it is moved,
        are their effects on the scenario's mean. The state's covariance counts as known.
        """
        s, x, steps = results.structure, results.reduced, len(mean)
        found = self.scheme.uncertainty(results, s.shocks.keys)
        if isinstance(found, Sample):
            raise ValueError(
                "estimation_error does not go with driven_by and signs, which take one rotation: "
                "the forecast of bayes.sample counts the error of both"
            )
        impact, turns = self._chosen(found.impact), self._chosen(found.turns)
        movers = errors if self.drivers is None else _effects(s, x, impact, steps)
        gap = self.targets - self.weights @ mean.ravel()
        least = least_errors(self.weights @ movers, self.weights @ errors)[0]
        pull = (least @ (gap @ least) @ self.weights).reshape(mean.shape)
        shift = partial(_shift, ResponseRequest(s, steps, True), pull, impact.shape)
        moves = np.hstack([found.directions, turns.reshape(len(turns), -1)])
        void, known = np.split(jacobian_along(shift, np.append(x, impact), moves), [1])
        directions = Directions(found.directions[1:], found.directions[0])
        jacobian = forecast_jacobian(results, later, False, directions=directions)
        if np.isnan(jacobian).any() or void.any():
            raise lacking_errors(results, "a forecast with estimation_error")
        return jacobian + known


def warn_if_absurd(largest: float) -> None:
    """Warn if a scenario takes shocks far beyond any that the data could hold."""
    if largest > ABSURD:
        caution(
            f"The scenario takes a shock of {largest:.3g} standard deviations, so the model cannot "
            "be trusted with it. Set fewer rows, or let more shocks drive it."
        )


def _effects(s: Structure, x: np.ndarray, impact: np.ndarray, steps: int) -> np.ndarray:
    """Return the effect of each shock in each later row on each cell, `(steps m, steps k)`."""
    (psi,), lags = ResponseRequest(s, steps, True)(x[None], impact[None]), np.arange(steps)
    lags = lags[:, None] - lags
    return (psi[lags] * (lags >= 0)[..., None, None]).swapaxes(1, 2).reshape(steps * s.m, -1)


def _shift(
    outcome: ResponseRequest, pull: np.ndarray, shape: tuple[int, ...], points: np.ndarray
) -> np.ndarray:
    """Return `effects effects' pull`, for reduced forms that are followed by their impacts."""
    size, steps = outcome.s.size, len(pull)
    psi = outcome(points[:, :size], points[:, size:].reshape(-1, *shape))
    found = np.zeros((len(points), *pull.shape), points.dtype)
    for t in range(steps):
        shocks = np.einsum("nlik,li->nk", psi[:, : steps - t], pull[t:])
        found[:, t:] += np.einsum("nlik,nk->nli", psi[:, : steps - t], shocks)
    return found


def read_scenario(
    results: Results, asked: Conditions, cells: np.ndarray, exog: np.ndarray, index: "Index | None"
) -> Scenario:
    """Return the conditions that the given `cells`, in the model's units, and the averages make."""
    names, (steps, m) = results.labels.names, cells.shape
    if results.structure.aggregation:
        raise ValueError("averages and driven_by do not go with aggregate: set the sums with given")
    if asked.identify is not None and asked.driven_by is None:
        raise ValueError("identify needs driven_by, the shocks that move to meet the scenario")
    if cells.size > _MOST_CELLS:
        raise ValueError(f"with averages or driven_by, steps must be at most {_MOST_CELLS // m}")
    conditions = [
        (f"{names[j]!r} at step {t + 1}", j, slice(t, t + 1), cells[t, j])
        for t, j in np.argwhere(~np.isnan(cells)).tolist()
    ]
    future = results.labels.future(steps, index)
    for j, span, value in _averages(asked.averages, names, future, steps):
        name = f"the average of {names[j]!r} over steps {span.start + 1} to {span.stop}"
        conditions.append((name, j, span, value - _taken_out(results, j, span, exog, index)))
    if not conditions:
        raise ValueError("there is no scenario to meet: set cells with given, or pass averages")
    weights = np.zeros((len(conditions), steps, m))
    for own, (_, j, span, _) in zip(weights, conditions, strict=True):
        own[span, j] = 1 / (span.stop - span.start)
    labels, _, _, targets = zip(*conditions, strict=True)
    shocks = read_scheme(results, asked.identify), _drivers(asked, names)
    return Scenario(weights.reshape(len(labels), -1), np.array(targets), [*labels], cells, *shocks)


def _drivers(asked: Conditions, names: tuple[str, ...]) -> list[int] | None:
    if asked.driven_by is None:
        return None
    keys = np.array(asked.driven_by, object).ravel().tolist()
    if not keys:
        raise ValueError("driven_by names no shock")
    if is_ordered(asked.identify):
        return sorted({series_position(key, names, "driven_by") for key in keys})
    if not all(
        isinstance(k, int | np.integer) and not isinstance(k, bool) and k >= 0 for k in keys
    ):
        raise ValueError(f"driven_by must number the shocks of identify from 0, not {keys!r}")
    return sorted(set(keys))


def _averages(
    averages: Averages | None, names: tuple[str, ...], future: "Index | None", steps: int
) -> list[tuple[int, slice, float]]:
    entries: Any = () if averages is None else averages
    if not isinstance(entries, list | tuple) or not all(
        isinstance(entry, list | tuple) and len(entry) == 4 for entry in entries
    ):
        raise ValueError(
            f"averages must be a list of (series, first, last, value), not {entries!r}"
        )
    found = []
    for series, first, last, value in entries:
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise ValueError(f"averages has the value {value!r}, which is not a finite number")
        span = slice(_rows(first, future, steps).start, _rows(last, future, steps).stop)
        if span.start >= span.stop:
            raise ValueError(f"averages runs backwards, from {first!r} to {last!r}")
        found.append((series_position(series, names, "averages"), span, float(value)))
    return found


def _rows(when: Any, future: "Index | None", steps: int) -> slice:
    """Return the later rows that a step, a date or a longer period such as a year covers."""
    if isinstance(when, int | np.integer) and not isinstance(when, bool):
        if not 1 <= when <= steps:
            raise ValueError(f"averages has step {when}, but the steps run from 1 to {steps}")
        return slice(int(when) - 1, int(when))
    import pandas as pd

    index = None if future is None else standard(future)
    if not isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        raise ValueError(f"averages has {when!r}, but y has no regular dates: give steps, from 1")
    try:
        key = str(when) if isinstance(when, pd.Period) else when
        found, wider = (labels.slice_indexer(key, key) for labels in (index, _widened(index)))
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"averages has {when!r}, which is neither a step nor a date") from None
    if not 0 < found.stop - found.start == wider.stop - wider.start:
        raise ValueError(
            f"averages has {when!r}, which does not lie within the rows from {index[0]} to "
            f"{index[-1]}"
        )
    return slice(int(found.start), int(found.stop))


def _widened(index: Index) -> Index:
    """Add a row at each end, to show whether a period reaches beyond the forecast."""
    if index.freq is None:
        return index
    return index.union(index.shift(-1)).union(index.shift(1))


def _taken_out(
    results: Results, series: int, span: slice, exog: np.ndarray, index: "Index | None"
) -> float:
    """Return the average of what the calendar and outliers add to the model's series."""
    if not (prep := results.prep):
        return 0.0
    rows, name = results.later_rows(exog, index), results.labels.names[series]
    if prep.transforms[series].power != 1:
        raise ValueError(
            f"averages does not go with a transform of {name!r}, whose average is not linear in "
            "the shocks: set its cells with given, or fit with transform=None"
        )
    if series in prep.aside or prep.closed(rows)[span, series].any():
        raise ValueError(f"averages sets {name!r} in rows that a relation or the calendar settles")
    if (life := prep.lives[series]) and life.is_uncertain:
        raise ValueError(f"averages sets {name!r}, which may be in a spell of zeros: use given")
    if prep.supports[series][:2] != (None, None):
        raise ValueError(f"averages does not go with bounds on {name!r}: set its cells with given")
    offset = prep.transforms[series].forward(np.zeros(1))[0]
    return float(prep.effects(rows)[span, series].mean() - offset)
