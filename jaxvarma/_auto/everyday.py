"""`auto`'s model of everyday data: regressions on the calendar, with ARIMA errors."""

from dataclasses import replace

import numpy as np

from .._data.frequency import DAY, step_of
from .._families.regarima import single
from .._families.regarima.arima import arima_of
from .._families.regarima.gathering import Finished, finish, reach_of, recorded
from .._families.regarima.separate import T_WEIGHTS, Separate, SeriesPlan, fit_each
from .._families.regarima.single import lasting_share
from .._families.results import Checks, Results
from .._model.model import Model
from .._model.specification import specify
from .._model.structure import Season
from .._prep.design import Design, bends_of
from .._prep.life import launch_of
from .._prep.relations import Relations
from .._prep.support import Support
from .._reports.summary import by_kind, listed
from .checking import StepDown, calibrated, step_downs, with_status
from .drivers import screened
from .preprocessing import Context

_LEVELS, _DIFFERENCES = (4, 0, 2), (3, 1, 1)
_STRICTNESS = 1.5  # In weeks or less, a false outlier costs a forecast more than a missed one.
_STEADY = 0.1  # Below this share, the MA term all but cancels the difference.
_MOST_ROWS, _LEAST_WEEKS = 10_000, 5
_SEASONS_SEEN, _MOST_WITH_CURVES = 400 * DAY, 40_000  # A curve needs last summer and last winter.
_LONGEST_FACTOR = 2016  # a week of five-minute rows


def seasons_of(periods: tuple[int, ...], rows: int) -> tuple[Season, ...]:
    """Return a factor for each period that the rows span twice."""
    return tuple(Season(1, 0, 1, s) for s in periods if 1 < s <= min(rows // 2, _LONGEST_FACTOR))


def fit_separately(context: Context, relations: Relations) -> Separate:
    """Find each series' life, choose its transform and difference, and find its outliers."""
    y, rows, names, asked = context.y, context.rows, context.labels.names, context.asked
    step = step_of(rows.clock)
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
    prep = asked.prep(y, rows, names, launch)
    prep = replace(prep, supports=tuple(supports), relations=relations if relations.aside else None)
    prep = prep.with_lives(y, rows, has_life)
    most = max(
        _MOST_ROWS,
        3 * max(context.periods, default=1),
        int(step and _LEAST_WEEKS * 7 * DAY / max(step, 60)),
        int(step and min(_SEASONS_SEEN / step, _MOST_WITH_CURVES)) * bool(bends_of(rows.exog)),
    )
    first, seen = max(len(y) - most, launch), ~np.isnan(y) & ~prep.closed(rows)
    if (seen[first:].sum(axis=0) < seen.sum(axis=0).clip(0, 100)).any():
        first = launch
    seasons = seasons_of(context.periods, len(y) - first)
    levels, differences = arima_of(_LEVELS, seasons, True), arima_of(_DIFFERENCES, seasons)
    arimas = [(differences, levels) if rows.is_slow else (levels, differences)] * len(names)
    is_sparing = not rows.is_slow and "outliers" not in context.given
    strictness = (_STRICTNESS if is_sparing else 1.0) if asked.outliers else None
    plan = SeriesPlan(prep, arimas, asked.powers, context.is_robust, strictness, True, True, first)
    design = screened(y, rows, plan, "cycles" in context.given)
    plan = plan._replace(prep=replace(prep, design=design))
    return fit_each(y, design.with_adstocks(rows), plan)


def everyday_results(separate: Separate, context: Context) -> Results:
    """Finish the separate fits, check them, and gather them in one result."""
    count, rows, labels = len(separate.groups[0].columns[0]), context.rows, context.labels
    seasons = seasons_of(context.periods, count)

    def gathered(separate: Separate) -> tuple[Finished, Results]:
        done = finish(separate, reach_of(seasons, count, rows.is_slow), context.volatility, True)
        model = _model(done, labels.names, context.regressors, seasons)
        return done, recorded(done, model, labels, context.series)

    done, results = gathered(separate)
    # Smoothing would drop a calendar that the user has asked for.
    is_bound = "calendar" in context.given and context.asked.calendar
    if downs := {} if is_bound else step_downs(results, done.separate, seasons):
        arimas = [(downs[j].arima,) if j in downs else () for j in range(len(labels.names))]
        kept = {j: (separate.tasks[j], fit) for j, fit in separate.fits.items() if j not in downs}
        known = separate.prep.design.with_adstocks(rows)
        done, results = gathered(
            fit_each(context.y, known, separate.plan._replace(arimas=arimas), kept)
        )
    results, widened = calibrated(results)
    return with_status(replace(results, decisions=(*_reasons(done, context, downs), *widened)))


def _reasons(done: Finished, context: Context, downs: dict[int, StepDown]) -> Checks:
    names = context.labels.names
    fits, total = done.separate.fits, done.separate.prep.design.rows
    used, each = len(done.separate.groups[0].columns[0]), range(len(names))
    model = "each series' regression with ARIMA errors, as the marginal likelihood chose it"
    if fits and all(fit.solution.arima.is_held for fit in fits.values()):
        model = "exponential smoothing, with a fixed weight"
    model += f"; estimated on the last {used} of {total} rows" * (used < total)
    levels = [_level_in_words(fits[j]) if j in fits else "" for j in each]
    kept = [season.period for season in seasons_of(context.periods, used)]
    has_seasons = any(fit.solution.arima.longest > 1 for fit in fits.values())
    seasons = [f"a factor lets the pattern of {' and '.join(map(str, kept))} rows drift"] * bool(
        kept
    )
    for period in (period for period in context.periods if period not in kept):
        why = "too long for a factor" if period > _LONGEST_FACTOR else f"needs {2 * period} rows"
        seasons.append(f"that of {period} rows can only be fixed ({why})")
    intervals = "from the residuals, with the error of the estimates"
    if done.garch:
        intervals += f"; GARCH for {listed(names, [j in done.garch for j in each])}"
    checks = [f"smoothing, as {downs[j].reason}" if j in downs else "" for j in each]
    found = [
        ("Model", model),
        ("Check", by_kind(names, checks)),
        ("Regressors", _responses_in_words(done.separate.prep.design, context.regressors)),
        ("Level", by_kind(names, levels)),
        ("Seasons", "; ".join(seasons) * (has_seasons or not model.startswith("exp"))),
        (
            "Other series",
            "help to predict " * bool(done.cross) + listed(names, [j in done.cross for j in each]),
        ),
        ("Intervals", intervals * bool(fits)),
    ]
    return [(label, text) for label, text in found if text]


def _responses_in_words(design: Design, names: tuple[str, ...]) -> str:
    owners, texts = [*range(len(names)), *(one.column for one in design.adstocks)], []
    for column, name in enumerate(names):
        lives = sorted(one.half_life for one in design.adstocks if one.column == column)
        listing = ", ".join(f"{life:.3g}" for life in lives)
        ways = [f"acts through its past (half-life in rows: {listing})"] * bool(lives)
        ways += ["acts differently by hour"] * any(owners[i] == column for i, *_ in design.hourly)
        texts += [f"{name} {', and '.join(ways)}"] * bool(ways)
    return "; ".join(texts)


def _level_in_words(fit: single.Fitted) -> str:
    if fit.solution.arima.is_held:
        return "follows the latest values, by exponential smoothing"
    if not fit.solution.arima.order[1]:
        return "moves slowly around a trend"
    if lasting_share(fit) < _STEADY:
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
