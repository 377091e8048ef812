"""Fit every series of a table by itself, and gather the steps that they come to."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.steps import recurring
from ..._data.steps.calendar import Rows, step_of
from ..._data.steps.calendar_terms import Group
from ..._data.steps.design import Design, contrasts
from ..._data.steps.outliers import Outlier, Watch
from ..._data.steps.relations import Relations
from ..._data.steps.steps import Steps
from . import single
from .outlier_search import critical_value, usual_limit
from .regression import Prior
from .single import Fitted, Task

T_WEIGHTS = 5.0  # the degrees of freedom of the t law that weighs errors
_MOST_TIES = 0.25  # of the values, or of their changes
_LARGEST_COUNT = 1000  # a mean beyond which rounding would change nothing


class Plan(NamedTuple):
    """What to fit. `model` fits one series' task, given its position."""

    design: Design
    model: Callable[[Task, int], Fitted]
    is_robust: bool | None  # whether to weigh errors by a t law; None: unless values are tied
    strictness: float | None  # the outliers' critical value over the usual one; None for no search
    has_trend: bool = True
    is_automatic: bool = False  # whether to look for floors, counts and closures
    relations: Relations | None = None
    first_row: int = 0  # of those to estimate from


class Separate(NamedTuple):
    """The fits, by the position of the series, and what they say in the user's units."""

    tasks: dict[int, Task]
    fits: dict[int, Fitted]
    steps: Steps
    beta: np.ndarray  # (m, k)
    groups: list[Group]  # the design's, and then one for the user's regressors
    units: np.ndarray  # by which each of their columns was divided
    critical: np.ndarray  # each series' critical value for outliers


def has_ties(y: np.ndarray) -> bool:
    """Whether so many values repeat that a t law would take all the others for outliers."""
    y = y[~np.isnan(y)]
    most_common = np.unique(y, return_counts=True)[1].max()
    return bool(max(most_common - 1, (np.diff(y) == 0).sum()) > _MOST_TIES * len(y))


def fit_each(y: np.ndarray, rows: Rows, plan: Plan) -> Separate:
    """Fit each series that is not set aside."""
    m, k, schedule = y.shape[1], rows.exog.shape[1], plan.design.schedule
    steps = replace(Steps.none(m, len(y)), design=plan.design, relations=plan.relations)
    if plan.is_automatic:
        steps = _with_supports(steps, y, rows)
    y, rows = y[plan.first_row :], rows.take(slice(plan.first_row, None))
    groups, columns, centres, units = _regressors(plan, rows)
    is_plain = schedule is not None and not schedule.shrink
    is_flat = [True, False, *(is_plain and g.part != "exog" for g in groups[2:-1]), True]
    prior, closed, slots = Prior.of(groups, is_flat), steps.closed(rows), steps.slots(rows)
    peaks = () if plan.strictness is None else recurring.yearly_peaks(y, rows.clock)
    watch = Watch((), step_of(rows.clock), peaks)
    tasks, fits, limits = {}, {}, np.full(m, np.inf)
    for j in (j for j in range(m) if j not in steps.aside):
        own = np.where(closed[:, j], np.nan, y[:, j])
        is_tied = has_ties(own)
        df = T_WEIGHTS if not is_tied and plan.is_robust is not False else math.inf
        tasks[j] = task = Task(own, closed[:, j], columns, prior, slots, df)
        fits[j] = plan.model(task, j)
        if plan.strictness is not None:
            limits[j] = plan.strictness * critical_value(int((~np.isnan(own)).sum()), m)
            if not (is_tied and plan.is_automatic):
                fits[j] = single.with_outliers(
                    task, fits[j], watch.allows(rows), limits[j], plan.strictness > 1
                )
    (coefficients, errors), centring = np.zeros((2, m, len(columns))), contrasts(groups)
    transforms, outliers = list(steps.transforms), []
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
    steps = replace(
        steps,
        transforms=tuple(transforms),
        coefficients=coefficients[:, :own_count],
        errors=errors[:, :own_count],
        outliers=tuple(sorted(outliers)),
        watch=None
        if plan.strictness is None
        else watch._replace(limits=_limits(limits, tasks, fits)),
    )
    return Separate(tasks, fits, steps, coefficients[:, own_count:], groups, units, limits)


def _with_supports(steps: Steps, y: np.ndarray, rows: Rows) -> Steps:
    """Note which series are never negative, are counts, or are always zero on some occasions."""
    floors = np.nanmin(y, axis=0) >= 0
    counts = floors & ~(y % 1 > 0).any(axis=0) & (np.nanmean(y, axis=0) < _LARGEST_COUNT)
    schedule = steps.design.schedule
    occasions = schedule.occasions(rows) if schedule and (y == 0).any() else {}
    closures = tuple(recurring.closures(column, occasions) for column in y.T)
    floors[steps.aside] = counts[steps.aside] = False
    return replace(
        steps, floors=tuple(floors.tolist()), counts=tuple(counts.tolist()), closures=closures
    )


def _regressors(plan: Plan, rows: Rows) -> tuple[list[Group], np.ndarray, np.ndarray, np.ndarray]:
    """Return the groups, and their columns less `centres` and over `units`."""
    exog = rows.exog.T
    groups = [*plan.design.groups(rows), Group("exog", [""] * len(exog), exog)]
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
        errors = (fit.errors / fit.sizes)[~np.isnan(tasks[j].y)]
        sizes = np.abs(errors) / (np.sqrt(np.mean(errors**2)) + 1e-300)
        limits[j] = max(limits[j], usual_limit(sizes))
    return tuple(limits.tolist())
