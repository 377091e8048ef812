"""`auto`'s model of a few slow series with no seasons: a shrunk VARMA, by exact likelihood."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data import series as patterns
from .._families.regarima.separate import Separate, has_ties
from .._families.results import Results
from .._model.model import Model
from .._model.specification import specify
from .._optimize.status import BY_INFORMATION, Options, Status
from .._prep.design import Design
from .._prep.outliers import Outlier
from .._prep.preprocessing import Preprocessing
from .._reports.summary import by_kind
from .preprocessing import Context, estimate_with_prep

_PERSISTENT = 0.8  # an autocorrelation at lag 1, corrected for its bias
_CLEARLY_BELOW_ONE = 50  # over the rows: Dickey and Fuller's 1% point is 21
_KPSS_LIMIT = 0.57  # the test's 2.5% point
_LEAST_DRIFT = 1.0  # standard errors
_LAGS, _MONTHLY_LAGS = 4, 6
_MOST_COEFFICIENTS = 800  # in phi
_CHEAP_STATE = 100
_REPULSION = 0.5
_SERIES, _ROWS = range(2, 21), range(30, 2001)  # for which the exact likelihood is worth its time
_CLEAR = 1e-3  # the p-value of a calendar effect or a curve
_LARGE = 0.3  # its variance over that of the errors; seasonal adjustment leaves less
_IDLE = 0.05  # of a parameter, below which a column has been shrunk away
_DRIFTING = 0.3  # the share of an error that a seasonal factor keeps
_SKEWED = 0.25  # what a transform adds to the log-likelihood of a row, if it is needed
_GLARING, _RECENT = 9.0, 6  # an outlier's t statistic, and its rows from the end
_REVERSING = -0.15  # an autocorrelation at lag 1
_COVERAGE = (0.68, 0.92)  # that the 80% intervals must have in the sample


class Trend(NamedTuple):
    """What one series does over the long run."""

    is_persistent: bool
    wanders: bool
    drifts: bool
    persistence: float  # the autocorrelation at lag 1 that is left after differencing

    @property
    def is_differenced(self) -> bool:
        return self.is_persistent or self.wanders


def suits(separate: Separate, context: Context) -> bool:
    """Whether the separate fits found nothing that this model lacks."""
    prep, schedule, rows = separate.prep, separate.prep.design.schedule, context.rows
    is_sized = len(prep.transforms) in _SERIES and len(rows.numbers) in _ROWS
    if not (is_sized and rows.is_slow) or prep.relations or prep.has_spells:
        return False
    if schedule and (schedule.holidays is not None or "calendar" in context.given):
        return False
    for j, fit in separate.fits.items():
        y = separate.tasks[j].y
        is_sparse = np.nanmin(y) == 0 and (prep.supports[j].is_count or has_ties(y))
        if is_sparse or fit.solution.gain > _SKEWED * len(y) or has_pattern(separate, j):
            return False
    return True


def has_pattern(separate: Separate, j: int) -> bool:
    """Whether the calendar or a curve clearly matters to series `j`, or it has a drifting season.

    Wald's test allows for the ARIMA errors, so a random walk has no more false seasons than noise.
    Columns that their prior has shrunk away add nothing to it, and so no degrees of freedom.
    """
    from scipy.special import chdtrc

    fit, own = separate.fits[j], slice(2, separate.prep.coefficients.shape[1])
    mean, root = fit.posterior.mean[own], fit.posterior.root[:, own]
    units = fit.posterior.errors[own]
    statistic = mean / units @ np.linalg.solve(root.T @ root / units / units[:, None], mean / units)
    seasonal = fit.solution.arima.blocks(fit.solution.c)[2:]
    drifts = any(
        ar[0] - ma[0] > _DRIFTING for ar, ma in zip(seasonal[::2], seasonal[1::2], strict=True)
    )
    is_large = statistic > _LARGE * len(fit.u)
    df = max(np.sum(fit.posterior.used[own] > _IDLE), len(mean) / 2)
    return bool(is_large and chdtrc(df, statistic) < _CLEAR) or drifts


def economic_results(separate: Separate, context: Context) -> Results | None:
    """Return the fit, or `None` if it fails, or its intervals do not cover in the sample."""
    y, rows, labels = context[:3]
    prep = _steps(separate, y, context)
    trends = [trend_of(_less_regression(z, rows.exog)) for z in prep.forward(y, rows).T]
    may_drift = not np.isclose(np.diff(rows.exog, 2, axis=0), 0, 0, 1e-9).all(axis=0).any()
    drifts = [t.is_persistent and t.drifts and may_drift for t in trends]
    model = _model(trends, drifts, context)
    options = Options(BY_INFORMATION, tol=1e-3, compiles=False)
    estimates, prep = estimate_with_prep(model, y, rows, prep, None, options)
    if estimates.status[0] > Status.NOT_IDENTIFIED:
        return None
    causes = [
        "once (autocorrelation above 0.8)" * t.is_persistent or "once (the KPSS test)" * t.wanders
        for t in trends
    ]
    causes = [cause + ", with a drift" * drift for cause, drift in zip(causes, drifts, strict=True)]
    reasons = (
        ("Model", "no seasons are clear, so one VARMA, with its lags shrunk as the data suggest"),
        ("Differences", by_kind(labels.names, causes) or "none: no series trends or wanders"),
        ("Intervals", f"from {'t' if 'df' in model.structure.keys else 'normal'} shocks"),
    )
    results = context.results(model, estimates, options.stderr, decisions=reasons, prep=prep)
    return results if _covers(results) else None


def _steps(separate: Separate, y: np.ndarray, context: Context) -> Preprocessing:
    """Keep the floors, and what was asked for.

    t shocks forecast economic data better than outliers do, since most large shocks persist. So
    only a glaring outlier counts, and only while the forecast starts from it. A series whose moves
    reverse is itself a difference, in which the model foresees the opposite of a jump.
    """
    prep, none = separate.prep, Preprocessing.none(y.shape[1], len(y))
    if prep.watch and "outliers" not in context.given:
        rows = {o.row for o in prep.outliers if abs(o.t) > _GLARING and o.row >= len(y) - _RECENT}
        reversing = tuple(j for j, column in enumerate(y.T) if _reverses(column))
        kept = tuple(
            o._replace(size=o.size * (o.series not in reversing))
            for o in prep.outliers
            if o.row >= min(rows, default=len(y))
            if o.kind == "additive" or o.series not in reversing
        )
        limits = tuple(max(limit, _GLARING) for limit in prep.watch.limits)
        watch = prep.watch._replace(limits=limits, reversing=reversing)
        prep = replace(prep, outliers=kept, watch=watch)
    if any(t.power != 1 for t in prep.transforms) and "transform" not in context.given:
        outliers = tuple(_untransformed(o, prep, y[o.row, o.series]) for o in prep.outliers)
        prep = replace(prep, transforms=none.transforms, outliers=outliers)
    zeros = none.coefficients
    supports = tuple(own._replace(is_count=False, total=None) for own in prep.supports)
    return replace(
        prep, design=Design(len(y)), coefficients=zeros, errors=zeros, supports=supports, once=()
    )


def _untransformed(outlier: Outlier, prep: Preprocessing, value: np.ndarray) -> Outlier:
    """Return the outlier with its size in the units of `y`, at its own row."""
    transform = prep.transforms[outlier.series]
    usual = transform.inverse(transform.forward(value) - outlier.size)
    return outlier._replace(size=float(np.nan_to_num(value - usual)) * bool(outlier.size))


def _reverses(column: np.ndarray) -> bool:
    """Judge by ranks, which the wild cells themselves cannot sway."""
    ranks = column[~np.isnan(column)].argsort().argsort().astype(float)
    return patterns.autocorrelation(ranks) < min(_REVERSING, -2.5 / np.sqrt(len(ranks)))


def _covers(results: Results) -> bool:
    from scipy.special import stdtrit

    df = min(float(results.structure.df(results.reduced)), 1e6)
    limit = stdtrit(df, 0.9) * np.sqrt((df - 2) / df) * results.filter.spread
    misses = np.abs(results.data.y[0] - results.predicted) - limit
    counts = (~np.isnan(misses)).sum(axis=0).clip(1)
    shares, slack = (misses <= 0).sum(axis=0) / counts, 0.8 / np.sqrt(counts)
    return bool(((shares > _COVERAGE[0] - slack) & (shares < _COVERAGE[1] + slack)).all())


def _less_regression(column: np.ndarray, exog: np.ndarray) -> np.ndarray:
    """Return the residuals of the observed rows, scaled."""
    both = np.column_stack([column, exog])
    both = both[np.isfinite(both).all(axis=1)]
    both = both - both.mean(axis=0)
    both /= np.abs(both).max(axis=0) + 1e-300
    return both[:, 0] - both[:, 1:] @ np.linalg.lstsq(both[:, 1:], both[:, 0])[0]


def trend_of(x: np.ndarray) -> Trend:
    """Judge one series."""
    if len(x) < 5:
        return Trend(False, False, False, 0.0)
    limit = max(_PERSISTENT, 1 - _CLEARLY_BELOW_ONE / len(x))
    is_persistent = patterns.autocorrelation(x) + min(3 / len(x), 0.2) > limit
    wanders = patterns.kpss(x) > _KPSS_LIMIT
    persistence = patterns.autocorrelation(np.diff(x) if is_persistent or wanders else x)
    return Trend(is_persistent, wanders, patterns.drift_ratio(x) > _LEAST_DRIFT, persistence)


def _model(trends: list[Trend], drifts: list[bool], context: Context) -> Model:
    """Return the model, with its prior."""
    series, regressors = context.labels.names, context.regressors
    m, period = len(series), max(context.periods, default=1)
    d, persistence = (
        [int(t.is_differenced) for t in trends],
        np.array([t.persistence for t in trends]),
    )
    p = max(1, min(_MONTHLY_LAGS if period == 12 else _LAGS, _MOST_COEFFICIENTS // m**2))
    fixed = {"mu": np.where(np.greater(d, drifts), 0, np.nan)}
    # Each series' first AR and MA coefficients are centred on its persistence.
    first_lags = {
        "phi": (persistence.clip(0), 1.0),
        "theta": ((-1.5 * persistence).clip(0, 0.8), 1.0),
    }
    # A seasonal AR term catches what seasonal adjustment leaves, where it is cheap.
    if has_season := period > 1 and m * (period + p) <= _CHEAP_STATE:
        fixed["seasonal_phi"] = np.where(np.eye(m), np.nan, 0)
        first_lags["seasonal_phi"] = (np.zeros(m), 0.5)
    return specify(
        series,
        regressors,
        (p, d[0] if len(set(d)) == 1 else d, 1),
        (1, 0, 0, period) if has_season else None,
        mean=True,
        fixed=fixed,
        # With regressors, `mu` is only a part of the drift.
        shrink={
            "first_lags": first_lags,
            "drifts": not regressors and drifts,
            "repulsion": _REPULSION,
        },
        shocks="normal" if context.is_robust is False else "t",
        volatility="garch" if context.volatility else None,
    )
