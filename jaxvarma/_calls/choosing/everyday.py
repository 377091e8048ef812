"""`auto`'s model of everyday data: regressions on the calendar, with ARIMA errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.labels import Labels
from ..._data.series import Series
from ..._data.steps.calendar import DAY, YEAR, Rows, step_of
from ..._data.steps.design import bends_of
from ..._data.steps.life import launch_of
from ..._data.steps.relations import Relations
from ..._data.steps.support import Support
from ..._data.steps.transform import BoxCox
from ..._estimation.multistep import single
from ..._estimation.multistep.arima import arima_of
from ..._estimation.multistep.each_series import FEW, T_WEIGHTS, Plan, Separate, fit_each
from ..._estimation.multistep.gathering import Finished, finish
from ..._estimation.multistep_record import reach_of, recorded
from ..._estimation.record import Checks, Record
from ..._model.lag_algebra import inverse_roots
from ..._model.model import Model
from ..._model.specification import specify
from ..._model.structure import Season
from ..._reports.steps import by_kind, listed
from ..stepping import Asked, rows_of
from .checking import SLOW, USUAL, StepDown, calibrated, step_downs, with_status

_LEVELS, _DIFFERENCES = (4, 0, 2), (3, 1, 1)
_FEWEST, _FEWEST_SALES = 3, 5  # values, and values other than zero, for a model to be chosen
_STRICTNESS = 1.5  # In weeks or less, a false outlier costs a forecast more than a missed one.
_CLEARLY_STATIONARY = 60.0  # the rows times the largest root's distance from 1
_GAIN_OF_LEVELS = {"slow": 4.0, "fast": 1.0}  # in the log of the marginal likelihood
# If less than this share of a shock lasts, a slow level forecasts better than a difference does.
_WALK, _LEEWAY = 0.6, 10.0
_STEADY = 0.1  # Below this share, the MA term all but cancels the difference.
_LONG = 1000  # rows. Fewer measure that share badly, and earn less of the leeway.
_MOST_ROWS, _LEAST_WEEKS = 10_000, 5
_LONGEST_FACTOR = 2016  # a week of five-minute rows


class Choices(NamedTuple):
    """What the user has settled. `None` leaves it to the data."""

    asked: Asked
    periods: tuple[int, ...]
    volatility: bool | None
    is_robust: bool | None
    given: frozenset[str]  # the names of the choices that the user made


def seasons_of(periods: tuple[int, ...], rows: int) -> tuple[Season, ...]:
    """Return a factor for each period that the rows span twice."""
    return tuple(Season(1, 0, 1, s) for s in periods if 1 < s <= min(rows // 2, _LONGEST_FACTOR))


def fit_separately(
    y: np.ndarray,
    rows: Rows,
    names: tuple[str, ...],
    relations: Relations,
    choices: Choices,
) -> Separate:
    """Find each series' life, choose its transform and difference, and find its outliers.

    A series with too few values for that, or too few sales, gets exponential smoothing.
    """
    asked, step = choices.asked, step_of(rows.clock)
    supports = [*map(Support.learned, asked.supports, y.T)]
    for j, weights in zip(relations.aside, relations.weights, strict=True):
        has_floor = supports[j].is_nonnegative and bool(weights[2 : 2 + len(names)].any())
        supports[j] = asked.supports[j]._replace(is_nonnegative=has_floor)
    has_life = [own.is_nonnegative and j not in relations.aside for j, own in enumerate(supports)]
    launches = [
        launch_of(y[:, j], own.is_count) if has_life[j] else int(np.isnan(y[:, j]).argmin())
        for j, own in enumerate(supports)
    ]
    launch = max(min(*launches, len(y) - 2), 0)
    steps = asked.steps(y, rows, names, launch)
    design = replace(steps.design, bends=bends_of(rows.exog[launch:]))
    steps = replace(
        steps,
        design=design,
        supports=tuple(supports),
        relations=relations if relations.aside else None,
    )
    steps = steps.with_lives(y, rows, has_life)
    most = max(
        _MOST_ROWS,
        3 * max(choices.periods, default=1),
        int(step and _LEAST_WEEKS * 7 * DAY / max(step, 60)),
    )
    first, seen = max(len(y) - most, launch), ~np.isnan(y) & ~steps.closed(rows)
    if (seen[first:].sum(axis=0) < seen.sum(axis=0).clip(0, 100)).any():
        first = launch
    seasons, pace = seasons_of(choices.periods, len(y) - first), "slow" if rows.is_slow else "fast"
    levels, differences = arima_of(_LEVELS, seasons, True), arima_of(_DIFFERENCES, seasons)

    def model(task: single.Task, j: int) -> tuple[single.Task, single.Fitted]:
        values = task.y[~np.isnan(task.y)]
        is_sparse = len(values) >= FEW and np.count_nonzero(values) < _FEWEST_SALES
        if is_sparse or len(values) < _FEWEST or not np.ptp(values):
            return single.smoothed(task, SLOW if is_sparse else USUAL, steps.transforms[j])
        return task, chosen(task, j)

    def chosen(task: single.Task, j: int) -> single.Fitted:
        usual, other = (differences, levels) if pace == "slow" else (levels, differences)
        is_short = asked.powers[j] is None and (~np.isnan(task.y)).sum() < FEW
        fit = single.with_best_power(task, usual, 1 if is_short else asked.powers[j])
        if usual is levels and _is_clearly_stationary(fit):
            return fit
        rival = single.solve(
            task, single.begin(task, fit.solution.transform, other, fit.solution), 2
        )
        level, difference = (rival, fit) if pace == "slow" else (fit, rival)
        needed = _GAIN_OF_LEVELS[pace] + 60 / len(task.y)  # Short walks look stationary.
        if pace == "fast" and YEAR < len(task.y) * step < 2 * YEAR:
            needed += 2  # A yearly cycle that is seen once can take up a walk.
        if pace == "fast" and _lasting_share(difference) < _WALK:
            needed -= _LEEWAY * min(len(task.y) / _LONG, 1)
        return level if level.evidence - difference.evidence > needed else difference

    is_sparing = pace == "fast" and "outliers" not in choices.given
    strictness = (_STRICTNESS if is_sparing else 1.0) if asked.outliers else None
    return fit_each(y, rows, Plan(steps, model, choices.is_robust, strictness, True, True, first))


def _lasting_share(fit: single.Fitted) -> float:
    """Return how much of a shock is left after many rows."""
    return float(fit.solution.arima.weights(fit.solution.c, 60)[-1])


def _is_clearly_stationary(fit: single.Fitted) -> bool:
    """A slow level that keeps only a small share of each error does not count as a root."""
    arima, c = fit.solution.arima, fit.solution.c
    fast, (root, ma) = c[arima.factors[0].ar], c[arima.factors[1].ar.start :][:2]
    largest = max(np.abs(inverse_roots(fast[:, None, None])).max(), root * (root - ma > 0.02))
    return bool(len(fit.u) * (1 - largest) > _CLEARLY_STATIONARY)


def everyday_record(
    separate: Separate,
    labels: Labels,
    regressors: tuple[str, ...],
    series: Series,
    choices: Choices,
) -> Record:
    """Finish the separate fits, check them, and gather them in one record."""
    count, rows = len(separate.groups[0].columns[0]), rows_of(labels, series.exog[0])
    seasons = seasons_of(choices.periods, count)

    def gathered(separate: Separate) -> tuple[Finished, Record]:
        done = finish(separate, reach_of(seasons, count, rows.is_slow), choices.volatility, True)
        return done, recorded(done, _model(done, labels.names, regressors, seasons), labels, series)

    done, record = gathered(separate)
    # Smoothing would drop a calendar that the user has asked for.
    is_bound = "calendar" in choices.given and choices.asked.calendar
    if downs := {} if is_bound else step_downs(record, done.separate, seasons):
        pairs = zip(series.y[0].T, choices.asked.powers, strict=True)
        transforms = [BoxCox.of(y, 1 if power is None else power, False) for y, power in pairs]

        def smoothed(task: single.Task, j: int) -> tuple[single.Task, single.Fitted]:
            return single.smoothed(task, downs[j].arima, transforms[j])

        kept = {j: (separate.tasks[j], fit) for j, fit in separate.fits.items() if j not in downs}
        done, record = gathered(
            fit_each(series.y[0], rows, separate.plan._replace(model=smoothed), kept)
        )
    record, widened = calibrated(record)
    reasons = (*_reasons(done, labels.names, choices, downs), *widened)
    return with_status(replace(record, decisions=reasons))


def _reasons(
    done: Finished, names: tuple[str, ...], choices: Choices, downs: dict[int, StepDown]
) -> Checks:
    fits, total = done.separate.fits, done.separate.steps.design.rows
    used, each = len(done.separate.groups[0].columns[0]), range(len(names))
    model = "each series' regression with ARIMA errors, as the marginal likelihood chose it"
    if fits and all(fit.solution.arima.is_held for fit in fits.values()):
        model = "exponential smoothing, with a fixed weight"
    model += f"; estimated on the last {used} of {total} rows" * (used < total)
    levels = [_level_in_words(fits[j]) if j in fits else "" for j in each]
    kept = [season.period for season in seasons_of(choices.periods, used)]
    has_seasons = any(fit.solution.arima.longest > 1 for fit in fits.values())
    seasons = [f"a factor lets the pattern of {' and '.join(map(str, kept))} rows drift"] * bool(
        kept
    )
    for period in (period for period in choices.periods if period not in kept):
        why = "too long for a factor" if period > _LONGEST_FACTOR else f"needs {2 * period} rows"
        seasons.append(f"that of {period} rows can only be fixed ({why})")
    intervals = "from the residuals, with the error of the estimates"
    if done.garch:
        intervals += f"; GARCH for {listed(names, [j in done.garch for j in each])}"
    found = [
        ("Model", model),
        (
            "Check",
            by_kind(
                names, [f"smoothing, as {downs[j].reason}" if j in downs else "" for j in each]
            ),
        ),
        ("Level", by_kind(names, levels)),
        ("Seasons", "; ".join(seasons) * (has_seasons or not model.startswith("exp"))),
        (
            "Other series",
            "help to predict " * bool(done.cross) + listed(names, [j in done.cross for j in each]),
        ),
        ("Intervals", intervals * bool(fits)),
    ]
    return [(label, text) for label, text in found if text]


def _level_in_words(fit: single.Fitted) -> str:
    if fit.solution.arima.is_held:
        return "follows the latest values, by exponential smoothing"
    if not fit.solution.arima.order[1]:
        return "moves slowly around a trend"
    if _lasting_share(fit) < _STEADY:
        return "moves little, but is differenced so that forecasts can follow it"
    return "wanders, so it is differenced"


def _model(
    done: Finished, names: tuple[str, ...], regressors: tuple[str, ...], seasons: tuple[Season, ...]
) -> Model:
    tasks, fits = done.separate[:2]
    orders = [fit.solution.arima.order for fit in fits.values()] or [(0, 0, 0)]
    p, _, q = np.max(orders, axis=0).tolist()
    d = [fits[j].solution.arima.order[1] if j in fits else 0 for j in range(len(names))]
    is_robust = any(task.df == T_WEIGHTS for task in tasks.values())
    return specify(
        names,
        regressors,
        (p, d[0] if len(set(d)) == 1 else d, q),
        seasons if fits else None,
        mean=True,
        method="multistep",
        shocks="t" if is_robust else "normal",
        volatility="garch" if done.garch else None,
    )
