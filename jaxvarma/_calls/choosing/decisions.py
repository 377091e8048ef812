"""What `auto` decides from the data before its one fit: seasons, differences and drift."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..._data import patterns

_SEASONAL_P_VALUE = 1e-3
_STRONG_SEASONS = 0.9  # the share of the detrended variance
_PERSISTENT = 0.8  # an autocorrelation at lag 1, corrected for its bias
_CLEARLY_BELOW_ONE = 50  # over the rows: Dickey and Fuller's 1% point is 21
_KPSS_LIMIT = 0.57  # the test's 2.5% point
_LEAST_DRIFT = 1.0  # standard errors
_LEAST_ROWS = 5
_MOST_ROWS = 20_000


class Decisions(NamedTuple):
    """Arrays have an entry for each series."""

    period: int  # 1 if there is none, or too few rows to tell
    is_seasonal: np.ndarray
    seasonal_difference: bool
    is_differenced: np.ndarray
    has_drift: np.ndarray
    memory: np.ndarray  # the autocorrelation at lag 1 that is left after differencing
    reasons: list[tuple[str, str]]  # for the summary


class _Trend(NamedTuple):
    is_persistent: bool
    wanders: bool
    drifts: bool


def decide(y: np.ndarray, exog: np.ndarray, names: Sequence[str], period: int) -> Decisions:
    """Look at each series, less its regression on `exog`."""
    y, exog = y[-_MOST_ROWS:], exog[-_MOST_ROWS:]
    columns = [_less_regression(column, exog) for column in y.T]
    found = [_seasons(column, period) for column in columns]
    is_seasonal = np.array([one is not None and one.p_value < _SEASONAL_P_VALUE for one in found])
    is_strong = is_seasonal.all() and all(one and one.strength > _STRONG_SEASONS for one in found)
    seasonal_difference = bool(is_strong and not _repeats(exog, period).any())
    trends, memory = [], []
    for column, one, has_seasons in zip(columns, found, is_seasonal, strict=True):
        if seasonal_difference:
            column = column[period:] - column[:-period]
        elif one and has_seasons:
            column = one.adjusted
        observed = column[~np.isnan(column)]
        trends.append(trend := _trend(observed))
        left = np.diff(observed) if trend.is_persistent or trend.wanders else observed
        memory.append(patterns.autocorrelation(left) if len(left) >= _LEAST_ROWS else 0.0)
    is_persistent, wanders, drifts = np.transpose(trends)
    may_drift = not seasonal_difference and not _repeats(np.diff(exog, axis=0), 1).any()
    has_drift = is_persistent & drifts & may_drift
    reasons = [
        ("Seasons", _on_seasons(names, period, any(found), is_seasonal, seasonal_difference)),
        ("Differences", _on_differences(names, is_persistent, wanders & ~is_persistent)),
    ]
    if (is_persistent | wanders).any():
        reasons.append(("Drift", _on_drift(names, has_drift)))
    period = period if any(found) else 1
    is_differenced = is_persistent | wanders
    return Decisions(
        period,
        is_seasonal,
        seasonal_difference,
        is_differenced,
        has_drift,
        np.array(memory),
        reasons,
    )


def _less_regression(column: np.ndarray, exog: np.ndarray) -> np.ndarray:
    """Return the residuals, scaled, from the first observed row to the last."""
    seen = np.isfinite(column) & np.isfinite(exog).all(axis=1)
    if not seen.any():
        return column[:0]
    residuals = np.full(len(column), np.nan)
    both = np.column_stack([column, exog])[seen]
    both = both - both.mean(axis=0)
    both /= np.abs(both).max(axis=0) + 1e-300
    residuals[seen] = both[:, 0] - both[:, 1:] @ np.linalg.lstsq(both[:, 1:], both[:, 0])[0]
    return residuals[seen.argmax() : len(seen) - seen[::-1].argmax()]


def _repeats(exog: np.ndarray, lag: int) -> np.ndarray:
    """Return which regressors a difference at `lag` would wipe out."""
    return np.isclose(exog[lag:], exog[:-lag], 1e-9, 0).all(axis=0)


def _seasons(column: np.ndarray, period: int) -> patterns.Seasons | None:
    seen = np.flatnonzero(~np.isnan(column))
    if period == 1 or len(seen) < 2 * period + 4 or len(np.unique(seen % period)) < period:
        return None
    found = patterns.seasons(np.interp(np.arange(len(column)), seen, column[seen]), period)
    return found._replace(adjusted=np.where(np.isnan(column), np.nan, found.adjusted))


def _trend(x: np.ndarray) -> _Trend:
    if len(x) < _LEAST_ROWS:
        return _Trend(False, False, False)
    limit = max(_PERSISTENT, 1 - _CLEARLY_BELOW_ONE / len(x))
    return _Trend(
        is_persistent=patterns.autocorrelation(x) + min(3 / len(x), 0.2) > limit,
        wanders=patterns.kpss(x) > _KPSS_LIMIT,
        drifts=patterns.drift_ratio(x) > _LEAST_DRIFT,
    )


def _listed(names: Sequence[str], chosen: np.ndarray) -> str:
    return "every series" if chosen.all() and len(names) > 1 else ", ".join(compress(names, chosen))


def _on_seasons(
    names: Sequence[str], period: int, was_tested: bool, is_seasonal: np.ndarray, differenced: bool
) -> str:
    if period == 1:
        return "none: no period was given or implied by dates"
    if not was_tested:
        return f"none: a period of {period} needs {2 * period + 4} rows"
    if not is_seasonal.any():
        return f"no clear pattern of period {period}"
    found = f"a pattern of period {period} in {_listed(names, is_seasonal)}"
    return found + (", so strong that it is differenced out" if differenced else "")


def _on_differences(names: Sequence[str], is_persistent: np.ndarray, wanders: np.ndarray) -> str:
    causes = (
        (is_persistent, f"autocorrelation above {_PERSISTENT}"),
        (wanders, "the level moves, by the KPSS test"),
    )
    parts = [f"{_listed(names, chosen)} ({cause})" for chosen, cause in causes if chosen.any()]
    return f"once, of {'; '.join(parts)}" if parts else "none: no series trends or wanders"


def _on_drift(names: Sequence[str], has_drift: np.ndarray) -> str:
    if not has_drift.any():
        return "none: no series shows a clear trend of its own"
    return f"in {_listed(names, has_drift)} (the mean change exceeds its standard error)"
