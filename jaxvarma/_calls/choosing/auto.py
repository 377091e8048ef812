"""`auto`: one generous model, shrunk, in place of a choice among many."""

import numpy as np

from ..._core.boundary import checked_count
from ..._data.kinds import Table
from ..._data.labels import read_exog, read_y
from ..._data.periods import period_of
from ..._data.series import Series
from ..._estimation.estimating import estimate
from ..._estimation.record import Record
from ..._estimation.search.options import BY_INFORMATION, Options
from ..._estimation.status import Status
from ..._model.model import Model
from ..._model.specification import specify
from ..._runtime.progress import progress_bar
from ..alerts import warn_about
from ..fit import Fit
from .decisions import Decisions, decide

_LAGS, _MONTHLY_LAGS = 4, 6
_MOST_COEFFICIENTS = 800  # in phi
_MOST_SEASONAL_STATE, _CHEAP_STATE = 400, 100
_REPULSION = 0.5
_MOST_MA_STATE_FOR_T = 60  # The t's filter costs its square at every row.
_MOST_CELLS = 2_000_000
_MOST_FILTER_NUMBERS = 5_000_000  # rows times the square of a state that is filtered
_LEAST_ROWS_USED = 1000
_MOST_FOR_A_HESSIAN = 300  # parameters
# Prior means and spreads of a series' own seasonal AR and MA coefficients.
_WITHOUT_SEASONS = {"seasonal_phi": (0.5, 0.25), "seasonal_theta": (0.5, 0.15)}
_AR_ALONE = {"seasonal_phi": (0.0, 0.5)}
_WITH_SEASONS = {"seasonal_phi": (0.9, 0.4), "seasonal_theta": (0.7, 0.5)}
_AFTER_A_DIFFERENCE = {"seasonal_phi": (0.0, 0.25), "seasonal_theta": (0.6, 0.3)}


def auto(
    y: Table,
    *,
    exog: "Table | None" = None,
    period: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Return a model of `y` that forecasts well. Its summary says what was decided, and why.

    Seasons, differences and drift are decided for each series. The model is then a VARMA with
    several lags, `shrink="auto"` and `shocks="t"`.

    Args:
        y, exog: As in `fit`.
        period: The rows in a season. By default it comes from the dates; 1 says there is none.
        progress: Whether to show a bar; by default, in a terminal or a notebook.
    """
    values, labels = read_y(y)
    regressors, exog_labels = read_exog(exog, len(values), labels.index)
    period = period_of(labels.index) if period is None else checked_count("period", period, 1)
    with progress_bar(1, "fit", progress) as bar:
        decisions = decide(values, regressors, labels.names, period)
        model = _model(decisions, labels.names, exog_labels.names)
        rows = _rows_to_use(model, values)
        # The information matrix is rough on a regressor's coefficient.
        is_exact = model.regressors and model.free.sum() <= _MOST_FOR_A_HESSIAN
        options = Options("hessian" if is_exact else BY_INFORMATION, tol=1e-3)
        estimates = estimate(model, Series.of([values[-rows:]], [regressors[-rows:]]), options)
        bar.update()
    if estimates.status[0] == Status.BAD_DATA:
        raise ValueError(estimates.message[0])
    reasons = [("Chosen by auto", _on_model(model, rows, len(values))), *decisions.reasons]
    series = Series.of([values], [regressors])
    record = Record(model, estimates, options.stderr, labels, series, decisions=tuple(reasons))
    warn_about(record, tolerated=Status.NOT_IDENTIFIED)
    return Fit(record)


def _model(decisions: Decisions, series: tuple[str, ...], regressors: tuple[str, ...]) -> Model:
    """Return the model. Its shape depends on little, so that data sets share compilations."""
    m, period, d = len(series), decisions.period, decisions.is_differenced.astype(int).tolist()
    p = max(1, min(_MONTHLY_LAGS if period == 12 else _LAGS, _MOST_COEFFICIENTS // m**2))
    P, Q = _seasonal_orders(decisions, m, p)
    fixed = {"mu": np.where(decisions.is_differenced & ~decisions.has_drift, 0, np.nan)}
    if P:
        fixed["seasonal_phi"] = np.where(np.eye(m), np.nan, 0)
    # With regressors, `mu` is only a part of the drift.
    drifts = not regressors and decisions.has_drift.tolist()
    first_lags = _first_lags(decisions, P, Q)
    return specify(
        series,
        regressors,
        (p, d[0] if len(set(d)) == 1 else d, 1),
        (P, int(decisions.seasonal_difference), Q, period),
        mean=True,
        fixed=fixed,
        shrink={"first_lags": first_lags, "drifts": drifts, "repulsion": _REPULSION},
        shocks="t" if m * (1 + Q * period) <= _MOST_MA_STATE_FOR_T else "normal",
    )


def _seasonal_orders(decisions: Decisions, m: int, p: int) -> tuple[int, int]:
    """Seasonal factors also catch what is too weak for the test, as seasonal adjustment leaves.

    So they are there without a clear pattern too, as far as they are cheap.
    """
    state = m * (decisions.period + p)
    if decisions.period == 1 or state > _MOST_SEASONAL_STATE:
        return 0, 0
    if decisions.is_seasonal.any() or (m == 1 and state <= _CHEAP_STATE):
        return 1, 1
    return int(state <= _CHEAP_STATE), 0


def _first_lags(decisions: Decisions, P: int, Q: int) -> dict[str, tuple]:
    """Centre each series' first AR and MA coefficients on its memory, and its seasonal ones on
    the values that its kind of seasons usually has.
    """
    memory = decisions.memory
    priors: dict[str, tuple] = {
        "phi": (memory.clip(0), 1),
        "theta": ((-1.5 * memory).clip(0, 0.8), 1),
    }
    with_seasons = _AFTER_A_DIFFERENCE if decisions.seasonal_difference else _WITH_SEASONS
    without = _WITHOUT_SEASONS if Q else _AR_ALONE
    each = [with_seasons if is_seasonal else without for is_seasonal in decisions.is_seasonal]
    for key in ("seasonal_phi", "seasonal_theta")[: P + Q]:
        priors[key] = [one[key][0] for one in each], [one[key][1] for one in each]
    return priors


def _rows_to_use(model: Model, y: np.ndarray) -> int:
    """Return how many of the latest rows to estimate from: all, unless that would take minutes."""
    s, most = model.structure, _MOST_CELLS // y.shape[1]
    if np.isnan(y).any():
        most = min(most, _MOST_FILTER_NUMBERS // s.state_size**2)
    elif s.student and s.period > 1:
        most = min(most, 10 * _MOST_FILTER_NUMBERS // (s.m * s.ma_degree) ** 2)
    rows = min(len(y), max(most, _LEAST_ROWS_USED, 10 * s.period))
    has_every_series = (~np.isnan(y[-rows:])).sum(axis=0).min() >= min(rows, _LEAST_ROWS_USED) // 10
    return rows if has_every_series else len(y)


def _on_model(model: Model, used: int, rows: int) -> str:
    text = "generous orders, with the lags shrunk as far as the data suggest"
    text += ", and t shocks, which discount outliers" if model.structure.student else ""
    return text + (f"; estimated on the last {used} of {rows} rows" if used < rows else "")
