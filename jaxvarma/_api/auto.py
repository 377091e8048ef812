"""`auto`: generous models, shrunk, in place of a choice among many."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._auto import economic, everyday, factors, sums
from .._auto.checking import is_unchecked
from .._auto.preprocessing import Asked, Context, check_data, rows_of, with_last_row
from .._core.params import checked_choice, checked_count
from .._core.sizes import MOST_SERIES
from .._data.frequency import DAY, step_of
from .._data.labels import Labels, Table, empty_rows, read_exog, read_y, with_gaps_for
from .._families.regarima.single import FEW
from .._families.results import Results
from .._forecast.refiltering import notes_on
from .._model.aggregation import Aggregate, checked_aggregation, with_weights
from .._model.forms.factors import check_width
from .._model.shocks import checked_shocks
from .._optimize.status import Status
from .._prep.calendar import CYCLES, Calendar, Rows, weekday
from .._prep.holiday_dates import Holidays
from .._prep.relations import Relations
from .._prep.support import Bounds
from .._runtime.progress import progress_bar
from .alerts import warn_about
from .fit import Fit

_CHOICES = ("transform", "calendar", "volatility", "outliers", "shocks")
_MOST_LACKING = 0.05  # the share of rows that may lack a regressor, and so count as gaps


def auto(
    y: Table,
    *,
    exog: "Table | None" = None,
    period: int | Sequence[int] | None = None,
    holidays: Holidays | None = None,
    aggregate: Aggregate | None = None,
    progress: bool | None = None,
    bounds: Bounds = None,
    **choices: Any,
) -> Fit:
    """Return a model of `y` that forecasts well. Its summary says what was chosen, and why.

    Most data get a regression on the calendar with seasonal ARIMA errors, after a transform, with
    intervals from the residuals themselves. Several series with no seasons, a month or more apart,
    get a shrunk VARMA with t shocks, by the exact likelihood. Tables with `aggregate` or with 51
    to 500 series get `Factors`, as do those of 21 to 50 that factors predict better.

    Args:
        y, exog: As in `fit`. A regressor may also act through a curve and through its recent past.
            If it is missing in up to 5% of the rows, those count as gaps.
        period: The rows in a season, or in each of several. By default they come from the dates; 1
            says that there is none.
        holidays: A code such as `"US"` or `"DE-BY"`, an object of the `holidays` package, a list of
            dates, or a dict of such lists.
        aggregate: As in `fit`, such as `{"gdp": "growth"}` for a quarterly series among monthly
            ones. There is then no transform and no search for outliers, unless asked for.
        progress: Whether to show a bar; by default, in a terminal or a notebook.
        bounds: As in `fit`, such as `(0, 100)` for a percentage.
        **choices: Any of `fit`'s `transform`, `calendar`, `volatility`, `outliers` and `shocks`, in
            place of the choice that would be made. `None` turns one off.

    Example:
        `jv.auto(sales, holidays="US").forecast(28).quantile([0.1, 0.5, 0.9])`
    """
    values, labels = read_y(y, may_be_wide=True)
    check_width(len(labels.names))
    aggregation = checked_aggregation(with_weights(aggregate, labels.names, values), labels.names)
    regressors, exog_labels = read_exog(exog, len(values), labels.index)
    lacks = np.isnan(regressors) & is_nearly_whole(values, regressors) & (not aggregation)
    values, notes = with_gaps_for(values, lacks, exog_labels.names)
    table = values, rows_of(labels, regressors), labels, exog_labels.names, aggregation
    usual = None if aggregation else "auto"
    context = Context(*table, *_checked(labels, table[1], period, holidays, choices, usual, bounds))
    with progress_bar(1, "fit", progress) as bar:
        results = with_last_row(_chosen(context))
        bar.update()
    warn_about(results, Status.NOT_IDENTIFIED, notes + cautions(results))
    return Fit(results)


def is_nearly_whole(y: np.ndarray, exog: np.ndarray) -> np.ndarray:
    """Return which regressors are missing in few of the rows that need them."""
    needed = exog[~empty_rows(y)[:, 0]]
    return np.isnan(needed).sum(axis=0) <= _MOST_LACKING * len(needed)


def _chosen(context: Context) -> Results:
    (y, _, labels, regressors, aggregation), exog = context[:5], context.rows.exog
    context.asked.check_sums(aggregation, labels.names)
    if (is_wide := y.shape[1] > MOST_SERIES) and context.volatility:
        raise ValueError(f"volatility='garch' does not go with more than {MOST_SERIES} series")
    relations = Relations.find(y, exog, aggregation.columns)
    counts, spared = (~np.isnan(y)).sum(axis=0), relations.aside
    if not aggregation and y.shape[1] < factors.FEWEST_SERIES:
        relations = _lasting(relations, counts)
        if not regressors:  # Smoothing needs no more than a pair of ordinary numbers.
            spared += tuple(np.flatnonzero((counts == 2) & ~(np.abs(y) > 1e100).any(axis=0)))
    check_data(y, exog, labels.names, regressors, spared)
    if aggregation:
        separate = sums.fit_the_others(context, relations)
        has_factors = separate.fits and not context.volatility
        return (factors.factor_results if has_factors else sums.small_results)(separate, context)
    separate = everyday.fit_separately(context, relations)
    if is_wide:
        return factors.factor_results(separate, context)
    suits = economic.suits(separate, context)
    results = economic.economic_results(separate, context) if suits else None
    results = results or everyday.everyday_results(separate, context)
    return (
        factors.better_of(results, separate, context)
        if factors.may_suit(separate, context)
        else results
    )


def _lasting(relations: Relations, counts: np.ndarray) -> Relations:
    """Leave out a series that may yet launch, and a short one that is constant or a line so far."""
    kept = [
        i
        for i, (j, weights) in enumerate(zip(*relations, strict=True))
        if weights[2:].any() or (weights.any() and counts[j] >= FEW)
    ]
    return Relations(tuple(relations.aside[i] for i in kept), relations.weights[kept])


def cautions(results: Results) -> list[str]:
    """Return what `auto` warns of, besides the status."""
    prep = results.prep
    notes = notes_on(results, results.length - 1) if prep and prep.doubts.any() else []
    if prep and (relations := prep.relations):
        described = "; ".join(relations.described(results.labels.names, results.model.regressors))
        notes.append(f"{described}. The forecasts take that to hold, with no noise of its own.")
    if is_unchecked(results):
        notes.append(results.estimates.message[0])
    return notes + [text for label, text in results.decisions if label == "Caution"]


def _checked(
    labels: Labels,
    rows: Rows,
    period: int | Sequence[int] | None,
    holidays: Holidays | None,
    given: dict[str, Any],
    usual: str | None,
    bounds: Bounds,
) -> tuple[Asked, tuple[int, ...], bool | None, bool | None, frozenset[str]]:
    """Return the choices, as a `Context` holds them."""
    if unknown := [name for name in given if name not in _CHOICES]:
        raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
    checked_shocks(1, given.get("shocks", "t"), given.get("volatility"))
    if period is None:
        periods = _periods(labels, rows)
    else:
        each = np.ravel(np.array(period, object)).tolist()
        periods = tuple(sorted({checked_count("period", one, 1) for one in each} - {1}))
    calendar = given.get("calendar", "auto")
    if isinstance(calendar, str):
        checked_choice("calendar", calendar, ("auto",))
        calendar = _calendar(rows, periods, period is not None and not periods, "calendar" in given)
    if holidays is not None:
        if not isinstance(calendar, Calendar) or calendar.holidays is not None:
            raise ValueError(f"holidays does not go with calendar={calendar!r}: give them once")
        calendar = replace(calendar, holidays=holidays)
    transform, outliers = given.get("transform", usual), given.get("outliers", usual)
    return (
        Asked.checked(labels.names, transform, calendar, outliers, bounds),
        periods,
        given["volatility"] is not None if "volatility" in given else None,
        given["shocks"] == "t" if "shocks" in given else None,
        frozenset([*given, *["cycles"] * isinstance(given.get("calendar"), Calendar)]),
    )


def _periods(labels: Labels, rows: Rows) -> tuple[int, ...]:
    """Return the seasons that may drift. A year of weeks is left to the calendar."""
    step, period = step_of(rows.clock), labels.times.period
    if not step or rows.clock is None or 2 * DAY <= step < 20 * DAY:
        return ()
    if step >= DAY:
        return (period,) * (period > 1)
    day = period if period > 1 else int(DAY / step) * (DAY % step == 0)
    return tuple(sorted({day, day * len(np.unique(weekday(rows.clock)))})) * (day > 1)


def _calendar(rows: Rows, periods: tuple[int, ...], has_none: bool, is_asked: bool) -> Calendar:
    """Return every cycle that the dates allow, and each period that is none of those."""
    step = step_of(rows.clock)
    if has_none or not (step or is_asked):
        return Calendar(periods)
    assert rows.clock is not None or is_asked

    def is_dated(period: int) -> bool:
        if rows.clock is None or period >= len(rows.clock):
            return True
        span = np.median((rows.clock[period:] - rows.clock[:-period]).astype(float))
        return any(abs(span / CYCLES[cycle] - 1) < 0.02 for cycle in ("day", "week", "year"))

    return Calendar((*CYCLES, *(s for s in periods if not is_dated(s))), trading_days=True)
