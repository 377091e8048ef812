"""What `auto` does with the aggregated series themselves."""

from dataclasses import replace

import numpy as np

from .._data import series
from .._families.regarima.separate import Separate
from .._families.results import Results
from .._model.aggregation import Aggregation
from .._model.specification import specify
from .._optimize.status import Options, Status
from .._prep.calendar import Rows
from .._prep.preprocessing import Preprocessing
from .._prep.relations import Relations
from .._reports.summary import listed
from . import everyday
from .economic import trend_of
from .preprocessing import Context, estimate_with_prep

_CLEAR = 0.005  # the p-value of a seasonal pattern
_SPARE_SUMS = 4  # beyond the number of its terms
_CLOSED = 0.02  # the share of a lagged cycle that its own regressors may leave unexplained
_TREND_SHARE = 0.25  # of a series' variance, for its trend to be kept
_ROUNDING = 1e-8


def fit_the_others(context: Context, relations: Relations) -> Separate:
    """Fit each ordinary series by itself. The sums are left alone, and no series gets a floor."""
    summed, names = context.aggregation.columns, context.labels.names
    if logged := [names[j] for j in summed if context.asked.powers[j] not in (None, 1)]:
        raise ValueError(
            f"aggregate does not go with a transform of {logged[0]!r}: a sum's log is no sum"
        )
    weights = np.pad(relations.weights, ((0, len(summed)), (0, 0)))
    skipped = Relations((*relations.aside, *summed), weights)
    separate = everyday.fit_separately(context, skipped)
    lives = tuple(life if life and life.spells else None for life in separate.prep.lives)
    prep = replace(separate.prep, supports=context.asked.supports, lives=lives)
    return separate._replace(prep=replace(prep, relations=relations if relations.aside else None))


def with_patterns(
    prep: Preprocessing, y: np.ndarray, rows: Rows, aggregation: Aggregation
) -> Preprocessing:
    """Give each aggregated series its trend and its fixed seasons, where those are clear.

    They are estimated for the underlying series, and kept as the sums show them.
    """
    columns, coefficients = prep.design.columns(rows).T, prep.coefficients.copy()
    errors, groups = prep.errors.copy(), prep.design.groups(rows)[2:]
    is_cycle = [
        False,
        False,
        *(c for g in groups for c in [_is_closed(g.columns.T)] * len(g.names)),
    ]
    used = np.flatnonzero(np.logical_or(is_cycle, np.arange(len(is_cycle)) < 2))
    for j in aggregation.columns:
        weights, own = aggregation.weights[j], columns[:, used]
        first = len(weights) - 1
        summed = Aggregation((weights,) * len(used)).of(own)[first:]
        seen = ~np.isnan(y[first:, j])
        if not (found := _pattern(y[first:, j][seen], summed[seen])):
            continue
        underlying, root = found
        shown = np.linalg.lstsq(own[first:], summed, _ROUNDING)[0]
        # The trend must not take up the rounding of the seasons, nor they of it.
        is_kept = np.r_[False, underlying[1] != 0, [underlying[2:].any()] * (len(used) - 2)]
        coefficients[j, used] = shown @ underlying * is_kept
        errors[j, used] = np.linalg.norm(shown @ root, axis=1) * is_kept
    return replace(prep, coefficients=coefficients, errors=errors)


def _is_closed(columns: np.ndarray) -> bool:
    """Whether these regressors also give their own lags, and so their sums over rows."""
    now = np.column_stack([np.ones(len(columns) - 1), columns[1:]])
    left = columns[:-1] - now @ np.linalg.lstsq(now, columns[:-1].astype(float))[0]
    return bool(np.linalg.norm(left) < _CLOSED * np.linalg.norm(columns))


def _pattern(y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Regress with AR(1) errors on a constant, a trend and cycles, and drop what is not clear.

    Returns the coefficients, and a root of their covariance.
    """
    from scipy.special import fdtrc

    if len(y) < 2 + _SPARE_SUMS:
        return None
    cycles = x[:, 2:] - x[:, 2:].mean(axis=0)
    cycles[:, np.ptp(cycles, axis=0) < _ROUNDING] = 0
    x = np.hstack([x[:, :2], cycles])
    rho = series.autocorrelation(y - x @ np.linalg.lstsq(x, y, _ROUNDING)[0])
    table = np.column_stack([y, x])
    table = np.vstack([table[0] * np.sqrt(1 - rho**2), table[1:] - rho * table[:-1]])

    def fitted(count: int) -> tuple[np.ndarray, float, int]:
        columns = table[:, 1:] * (np.arange(x.shape[1]) < count)
        inverse = np.linalg.pinv(columns, _ROUNDING) * (np.arange(x.shape[1]) < count)[:, None]
        left = table[:, 0] - columns @ (inverse @ table[:, 0])
        return inverse, left @ left + 1e-300, len(y) - round((inverse * columns.T).sum())

    line, full = fitted(2), fitted(x.shape[1])
    terms, best = line[2] - full[2], line
    if terms and full[2] >= _SPARE_SUMS:
        statistic = (line[1] - full[1]) / terms / (full[1] / full[2])
        best = full if fdtrc(terms, full[2], statistic) < _CLEAR else line
    inverse, squares, df = best
    coefficients = inverse @ table[:, 0]
    adjusted = y - x[:, 2:] @ coefficients[2:]
    has_trend = np.var(coefficients[1] * x[:, 1]) > _TREND_SHARE * np.var(adjusted)
    inverse[0], inverse[1] = 0, inverse[1] * (has_trend and trend_of(adjusted).drifts)
    return inverse @ table[:, 0], inverse * np.sqrt(squares / df)


def small_results(separate: Separate, context: Context) -> Results:
    """Return a VAR(1), for sums with no ordinary series to give factors, or with GARCH."""
    y, rows, labels, regressors, aggregation = context[:5]
    names = labels.names
    prep = with_patterns(separate.prep, y, rows, aggregation).without_line()
    if prep.relations:
        described = prep.relations.described(names, regressors)[0]
        raise ValueError(f"{described}: with aggregate and no factors, leave that series out")
    trends = [trend_of(column[~np.isnan(column)]) for column in prep.forward(y, rows).T]
    d = [int(t.is_persistent) for t in trends]
    model = specify(
        names,
        regressors,
        (1, d[0] if len(set(d)) == 1 else d, 0),
        mean=True,
        fixed={"mu": np.where(np.greater(d, [t.drifts for t in trends]), 0, np.nan)},
        shrink="auto" if len(names) > 1 else None,
        shocks="t" if context.is_robust else "normal",
        aggregate={names[j]: aggregation.weights[j] for j in aggregation.columns},
        volatility="garch" if context.volatility else None,
    )
    estimates, prep = estimate_with_prep(model, y, rows, prep, None, Options())
    if estimates.status[0] == Status.BAD_DATA:
        raise ValueError(estimates.message[0])
    why = "factors take no GARCH" if context.volatility else "no other series give factors"
    reasons = (
        ("Model", f"one lag of the underlying series, as {why}"),
        ("Differences", f"once for {listed(names, np.array(d, bool))}" if any(d) else "none"),
    )
    return context.results(model, estimates, "hessian", decisions=reasons, prep=prep)
