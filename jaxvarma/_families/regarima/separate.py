"""Fit every series of a table by itself, and gather their preprocessing.

What the other series' last two rows add to a series' own model.

The coefficients share a normal prior whose scale is learned. They are kept only where they raise
the marginal likelihood. The series' own regular coefficients are then estimated again beside them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.frequency import YEAR, step_of
from ..._prep.calendar import Rows
from ..._prep.design import Group, contrasts
from ..._prep.outliers import Outlier, Watch, yearly_peaks
from ..._prep.preprocessing import Preprocessing
from . import single
from .arima import Arima, filtered, polynomial, robust_weights
from .outlier_search import critical_value, usual_limit
from .single import FEW, Fitted, Prior, Task, best_fit, regress

T_WEIGHTS = 5.0  # the degrees of freedom of the t distribution that weighs errors
_MOST_TIES = 0.25  # of the values, or of their changes
_LAGS = 2
_LEAST_GAIN = 2.0  # in the log of the marginal likelihood
_ROUNDS = 3


class SeriesPlan(NamedTuple):
    """What to fit. Lists have an entry for each series."""

    prep: Preprocessing  # with the design, the supports, the lives and the relations
    arimas: Sequence[tuple[Arima, ...]]  # as `best_fit` takes them
    powers: list[float | None]  # None where it is to be chosen
    is_robust: (
        bool | None
    )  # whether to weigh errors by a t distribution; None: unless values are tied
    strictness: float | None  # the outliers' critical value over the usual one; None for no search
    has_trend: bool = True
    is_automatic: bool = False  # whether to ask less of tied, sparse and short series
    first_row: int = 0  # of those to estimate from


class Separate(NamedTuple):
    """The fits, by the position of the series, and what they say in the user's units."""

    tasks: dict[int, Task]
    fits: dict[int, Fitted]
    prep: Preprocessing
    beta: np.ndarray  # (m, k)
    groups: list[Group]  # the design's, and then one for the user's regressors
    units: np.ndarray  # by which each of their columns was divided
    critical: np.ndarray  # each series' critical value for outliers
    plan: SeriesPlan


def has_ties(y: np.ndarray) -> bool:
    """Whether so many values repeat that t weights would take all the others for outliers."""
    y = y[~np.isnan(y)]
    most_common = np.unique(y, return_counts=True)[1].max(initial=0)
    return bool(max(most_common - 1, (np.diff(y) == 0).sum()) > _MOST_TIES * len(y))


def fit_each(
    y: np.ndarray, rows: Rows, plan: SeriesPlan, kept: dict[int, tuple[Task, Fitted]] | None = None
) -> Separate:
    """Fit each series that is not set aside, unless an earlier fit of it is `kept`."""
    m, k, prep = y.shape[1], rows.exog.shape[1], plan.prep
    schedule = prep.design.schedule
    y, rows = y[plan.first_row :], rows.take(slice(plan.first_row, None))
    groups, columns, centres, units = _regressors(plan, rows)
    is_plain = schedule is not None and not schedule.shrink
    is_free = (g.kind == "lag" or (is_plain and g.part != "exog") for g in groups[2:-1])
    is_flat = [True, False, *is_free, True]
    prior, closed, slots = Prior.of(groups, is_flat), prep.closed(rows), prep.slots(rows)
    peaks = () if plan.strictness is None else yearly_peaks(y, rows.clock)
    watch = Watch((), step_of(rows.clock), peaks)
    allowed = watch.allows(rows) & ~watch.unsettled(rows)
    tasks, fits, limits, once = {}, {}, np.full(m, np.inf), []
    parts = np.repeat([group.part for group in groups], [len(group.names) for group in groups])
    is_calendar, is_event = ~np.isin(parts, ("level", "exog")), np.isin(parts, ("year", "holidays"))
    for j in (j for j in range(m) if j not in prep.aside):
        own = np.where(closed[:, j], np.nan, y[:, j])
        is_tied = has_ties(own)
        df = T_WEIGHTS if not is_tied and plan.is_robust is not False else math.inf
        seen = np.flatnonzero(~np.isnan(own))
        is_young = plan.is_automatic and np.ptp(seen if len(seen) else 0) * watch.step < YEAR
        is_unused = (parts == "year") * is_young | is_calendar * (
            plan.is_automatic and len(seen) < FEW
        )
        used = columns * ~is_unused[:, None] if is_unused.any() else columns
        is_shut = closed[:, j] & (np.arange(len(own)) > seen.min(initial=len(own)))
        task, earlier = Task(own, is_shut, used, prior, slots, df), (kept or {}).get(j)
        transform = None if plan.powers[j] is None else prep.transforms[j]
        tasks[j], fits[j] = earlier or best_fit(task, plan.arimas[j], transform, watch.step)
        if plan.strictness is not None:
            limits[j] = plan.strictness * critical_value(max(len(seen), 1), m)
            has_enough = np.count_nonzero(own[seen]) >= FEW + len(seen) // 100
            if not earlier and (has_enough or not plan.is_automatic):
                search = limits[j], plan.strictness > 1, is_tied and plan.is_automatic
                fits[j] = single.with_outliers(tasks[j], fits[j], allowed, *search)
        if plan.is_automatic:
            once += [(j, int(column)) for column in _seen_once(tasks[j].columns, is_event, own)]
    (coefficients, errors), centring = np.zeros((2, m, len(columns))), contrasts(groups)
    transforms, outliers = list(prep.transforms), []
    for j, fit in fits.items():
        s, found = fit.solution, fit.posterior
        transforms[j], count = s.transform, len(columns)
        coefficients[j] = found.mean[:count] * s.unit / units
        errors[j] = np.linalg.norm(found.root[:, :count] @ centring, axis=0) * s.unit / units
        coefficients[j, 0] += s.centre - coefficients[j] @ centres
        sizes = zip(s.outliers, found.mean[count:], found.errors[count:], strict=True)
        outliers += [
            Outlier(row + plan.first_row, j, kind, float(size * s.unit), float(size / error))
            for (kind, row), size, error in sizes
        ]
    own_count = len(columns) - k
    prep = replace(
        prep,
        transforms=tuple(transforms),
        coefficients=coefficients[:, :own_count],
        errors=errors[:, :own_count],
        outliers=tuple(sorted(outliers)),
        once=tuple(once),
        watch=None
        if plan.strictness is None
        else watch._replace(limits=_limits(limits, tasks, fits)),
    )
    return Separate(tasks, fits, prep, coefficients[:, own_count:], groups, units, limits, plan)


def _seen_once(columns: np.ndarray, is_event: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the regressors of holidays and feasts that the series has met a single time."""
    events = np.flatnonzero(is_event)
    is_on = columns[events][:, ~np.isnan(y)] != 0
    times = (is_on[:, 1:] & ~is_on[:, :-1]).sum(axis=1) + is_on[:, :1].sum(axis=1)
    return events[(times == 1) & (2 * is_on.sum(axis=1) < is_on.shape[1])]


def _regressors(
    plan: SeriesPlan, rows: Rows
) -> tuple[list[Group], np.ndarray, np.ndarray, np.ndarray]:
    """Return the groups, and their columns less `centres` and over `units`."""
    exog = rows.exog.T
    groups = [*plan.prep.design.groups(rows), Group("exog", [""] * len(exog), exog)]
    columns = np.concatenate([group.columns for group in groups], dtype=float)
    is_given = np.repeat([g.part == "exog" for g in groups], [len(g.names) for g in groups])
    centres, units = np.zeros(len(columns)), np.ones(len(columns))
    if len(exog):
        centres[-len(exog) :] = np.nanmean(exog, axis=1)
        spreads = np.nanstd(columns[is_given], axis=1)
        units[is_given] = np.where(spreads > 0, spreads, 1)
        columns = np.nan_to_num((columns - centres[:, None]) / units[:, None])
    columns[1] *= plan.has_trend
    return groups, columns, centres, units


def _limits(
    usual: np.ndarray, tasks: dict[int, Task], fits: dict[int, Fitted]
) -> tuple[float, ...]:
    """A later error is wild if it passes the critical value, and what this series often does."""
    limits = np.minimum(usual, 1e300)
    for j, fit in fits.items():
        if not len(errors := (fit.errors / fit.sizes)[~np.isnan(tasks[j].y)]):
            continue
        sizes = np.abs(errors) / (np.sqrt(np.mean(errors**2)) + 1e-300)
        limits[j] = max(limits[j], usual_limit(sizes))
    return tuple(limits.tolist())


def with_cross_lags(
    i: int, task: Task, fits: dict[int, Fitted], least_share: float
) -> tuple[Fitted, dict[int, np.ndarray], dict[int, np.ndarray]] | None:
    """Return series `i`'s new fit, and by series its entries of `phi` and their covariance.

    It is `None` unless they explain `least_share` of the one-step variance. Entries are in the
    units of the standardized series.
    """
    fit, seen = fits[i], ~np.isnan(task.y)
    arima, c = fit.solution.arima, fit.solution.c
    others = [j for j in fits if j != i]
    if not others or arima.order[0] <= _LAGS:
        return None
    # Another series' level would be taken for this one's, so it is differenced as this one's is.
    root = c[arima.factors[1].ar][0] if arima.has_level else float(arima.order[1] > 0)
    maps = [_to_lags(0 if fits[j].solution.arima.order[1] else root, fits[j]) for j in others]
    inputs = np.concatenate([_inputs(fits[j], own) for j, own in zip(others, maps, strict=True)])
    spread = np.tile(1 / np.arange(1, _LAGS + 1), len(others)) * fit.errors[seen].std()
    prior = Prior.of([Group("", [""] * len(inputs), inputs, spread)], [False])
    prior = prior._replace(variance=prior.spread * 0.02 / len(others))
    free = slice(arima.factors[int(arima.has_level)].ma.stop)
    is_ar = np.zeros(len(c), bool)
    for factor in arima.factors:
        is_ar[factor.ar] = True
    gamma, first = np.zeros(len(inputs)), fit.errors
    for turn in range(_ROUNDS):
        own, lagged = arima.whiten(c, fit.u), arima.without_ma(c, inputs)
        errors = own - gamma @ lagged
        jacobian = np.where(is_ar[:, None], arima.jacobian(c, own), arima.jacobian(c, errors))[free]
        weights = robust_weights(errors / fit.sizes, seen, task.df)[0] / fit.sizes**2
        table = np.vstack([jacobian, lagged, own]) * np.sqrt(weights)
        gram, k = table @ table.T, len(jacobian)
        gram[:k, :k] += arima.precision[free, free]
        gram[:k, -1] = gram[-1, :k] = gram[:k, -1] + (arima.precision @ (c - arima.mean))[free]
        # The own coefficients are solved for first, which leaves a plain regression.
        solved = np.linalg.solve(gram[:k, :k], gram[:k, k:])
        reduced = gram[k:, k:] - gram[k:, :k] @ solved
        found, prior = regress(reduced, prior, 2)
        gamma = found.mean
        gain = gamma @ reduced[-1, :-1] - gamma @ reduced[:-1, :-1] @ gamma / 2 - found.cost
        if turn == 0 and gain < _LEAST_GAIN + least_share * seen.sum() / 4:
            return None
        step = np.zeros(len(c))
        step[free] = solved[:, -1] - solved[:, :-1] @ gamma
        trials = (arima.bounded(c - step / 2**n) for n in range(8))
        c = next(filter(arima.is_admissible, trials), c)
    errors = (arima.whiten(c, fit.u) - gamma @ arima.without_ma(c, inputs)) * seen
    if np.sum((errors / fit.sizes) ** 2) > (1 - least_share) * np.sum((first / fit.sizes) ** 2):
        return None
    parts = np.arange(len(gamma)).reshape(-1, _LAGS)
    entries = {j: gamma[at] @ to for j, to, at in zip(others, maps, parts, strict=True)}
    roots = {j: found.root[:, at] @ to for j, to, at in zip(others, maps, parts, strict=True)}
    fit = replace(fit, solution=replace(fit.solution, c=c), errors=errors)
    return fit, entries, {j: root.T @ root for j, root in roots.items()}


def _to_lags(root: float, other: Fitted) -> np.ndarray:
    """Return how each coefficient enters `phi` at lags 1 to 3: as `B^lag (1 - root B)`."""
    size = other.errors.std() + 1e-300
    return (np.eye(_LAGS, _LAGS + 1) - root * np.eye(_LAGS, _LAGS + 1, 1)) / size


def _inputs(other: Fitted, to_lags: np.ndarray) -> np.ndarray:
    """`phi` multiplies the series after its differences and its seasonal AR factors."""
    arima, v = other.solution.arima, other.u
    for spacing, ar, _ in arima.factors[1 + arima.has_level :]:
        v = filtered(polynomial(other.solution.c[ar]), np.ones(1), v, spacing)
    for lag in arima.lags:
        v = v - np.pad(v, (lag, 0))[: len(v)]
    return to_lags @ np.array([np.pad(v, (lag, 0))[: len(v)] for lag in range(1, _LAGS + 2)])
