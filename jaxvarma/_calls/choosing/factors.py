"""`auto`'s model of a wide table, or of one with aggregates: dynamic factors."""

from dataclasses import replace
from itertools import compress

import numpy as np

from ..._analysis import in_sample
from ..._core.sizes import MOST_PARAMETERS, MOST_SERIES
from ..._data.series import Series
from ..._data.steps.calendar import Rows
from ..._data.steps.steps import Steps
from ..._estimation.estimates import Estimates
from ..._estimation.factors.passes import FactorPass
from ..._estimation.multistep.each_series import Separate
from ..._estimation.record import Checks, Record
from ..._estimation.search.options import Options
from ..._estimation.status import Status
from ..._families.base import estimate
from ..._model.aggregation import Aggregate
from ..._model.forms.factors import Factors, FactorStructure
from ..._model.model import Model
from ..._model.specification import specify
from ..._reports.steps import listed
from . import sums
from .context import Context
from .economic import has_pattern
from .factor_shape import (
    Blocks,
    IndicatorModel,
    count_factors,
    has_wild_rows,
    indicators_of,
    own_errors,
    shrunk_loadings,
    with_indicators,
)

FEWEST_SERIES = 21  # without aggregates; fewer can afford a coefficient for each pair
_MOST_FACTORS = 8
_USUAL_FACTORS = 3  # where the eigenvalues fall off with no clear gap
_SERIES_FOR_TWO = 8  # from which a nowcast has at least two, as one misses the slow movements
_ROWS_A_FACTOR = 15
_LAGS = 2
_ROUGH, _FINE = 0.5, 0.02  # standard errors
_MOST_EVALUATIONS = 1000
_TREND_SHARE = 0.25  # of a slow series' variance, for its trend to be kept
_CLEARLY_WORSE = 1.15  # a squared error over that of the separate fits
_FIRST_ROWS = 0.1  # the share that a comparison leaves out, as the filters start differently


def may_suit(separate: Separate, context: Context) -> bool:
    """Whether to try factors on a table that other models could take."""
    return len(separate.fits) >= FEWEST_SERIES and not context.volatility


def better_of(other: Record, separate: Separate, context: Context) -> Record:
    """Return factors if they predict the sample better than the `other` model, one row ahead."""
    try:
        factors = factor_record(separate, context)
    except ValueError:  # The table is too short, or too long for their filter.
        return other
    if factors.status > Status.NOT_IDENTIFIED:
        return other
    y = other.table.y[0]
    ratio = _error_ratio(y - in_sample.fitted(factors), y - in_sample.fitted(other))
    best = factors if ratio < 1 else other
    text = f"factors have {ratio:.2f} times the one-step squared error of separate regressions"
    return replace(best, decisions=(*best.decisions, ("Compared", text)))


def _error_ratio(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Return the geometric mean, over the series, of the ratio of squared errors."""
    pair = np.array([ours, theirs])[:, int(_FIRST_ROWS * len(ours)) :]
    totals = np.where(np.isfinite(pair).all(axis=0), pair**2, 0).sum(axis=1)
    logs = np.log(totals[:, (totals > 0).all(axis=0)])
    return float(np.exp((logs[0] - logs[1]).sum() / max(logs.shape[1], 1)))


def factor_record(separate: Separate, context: Context) -> Record:
    """Fit factors to what the separate fits' transforms, calendar and outliers leave."""
    y, rows, labels, regressors, aggregation = context[:5]
    names, steps = labels.names, _steps(separate, context)
    if aggregation:
        steps = sums.with_patterns(steps, y, rows, aggregation)
    z, is_kept = steps.forward(y, rows), ~np.isin(np.arange(len(names)), steps.aside)
    kept, summed = tuple(compress(names, is_kept)), aggregation.columns
    aggregate: Aggregate = {names[j]: aggregation.weights[j] for j in summed}
    errors = own_errors(np.delete(z, [*summed, *steps.aside], axis=1), rows.exog)
    k, why = _count(errors, len(names), len(regressors), bool(aggregation))
    # A nowcast learns most from the recessions, to which a t law would give little weight.
    is_robust = not aggregation or has_wild_rows(errors)
    shocks = "t" if (is_robust if context.is_robust is None else context.is_robust) else "normal"

    def model_of(series: tuple[str, ...], k: int, fixed: Blocks | None = None) -> Model:
        form = Factors(k, _LAGS if len(y) > 2 * _ROWS_A_FACTOR else 1)
        return specify(series, regressors, form, fixed=fixed, shocks=shocks, aggregate=aggregate)

    model = model_of(kept, k)
    options = Options(None, 1, _ROUGH if aggregation else _FINE, _MOST_EVALUATIONS)
    x = _estimated(model, z[:, is_kept], rows, options, None).x[0]
    assert isinstance(model.structure, FactorStructure)
    common = FactorPass(model.structure, x, z[:, is_kept], rows.exog)
    indicators = indicators_of(common)
    shape = with_indicators(common, indicators)

    fixed, start = _with_set_aside(shape, is_kept)
    model = model_of(names, k + len(shape.own), fixed)
    z[:3, ~is_kept] = [[-1], [0], [1]]  # Screening wants numbers, and these inform nothing.
    x = model.vector(start, "start")
    if aggregation:
        assert isinstance(model.structure, FactorStructure)
        x = _estimated(model, z, rows, options, x).x[0]
        model, x = _regularised(model, FactorPass(model.structure, x, z, rows.exog), k)
    estimates = _estimated(model, z, rows, replace(options, stderr="hessian", tol=_FINE), x)
    record = context.record(model, estimates, "hessian", steps=steps if _acts(steps) else None)
    has_trend = steps.coefficients[:, 1] != 0
    widened = ", widened for the error in the aggregates' coefficients" * bool(aggregation)
    shrunk = "; these loadings are shrunk towards zero, and held" * bool(shape.own)
    reasons = [
        ("Model", f"{k} common factor{'s' * (k > 1)}, as {why}; and AR(1) noise in each series"),
        ("Factors", f"triangular loadings for {', '.join(kept[j] for j in shape.anchors)}"),
        ("Indicators", _described(indicators, shape, kept) + shrunk),
        ("Trends", "a straight line for " * bool(has_trend.any()) + listed(names, has_trend)),
        ("Intervals", f"from {shocks} shocks{widened}"),
        *_caution(record, separate),
    ]
    decisions = tuple((label, text) for label, text in reasons if text)
    return replace(record, estimates=record.scored(), decisions=decisions)


def _estimated(
    model: Model, z: np.ndarray, rows: Rows, options: Options, start: np.ndarray | None
) -> Estimates:
    estimates = estimate(model, Series.of([z], [rows.exog]), options, start)
    if estimates.status[0] == Status.BAD_DATA:
        raise ValueError(estimates.message[0])
    return estimates


def _regularised(model: Model, fitted: FactorPass, k: int) -> tuple[Model, np.ndarray]:
    """Hold each aggregate's loadings past the `k` common ones, and its noise, at safer values.

    Its many coefficients are fitted to few sums, so the likelihood makes those loadings too large
    and the noise too small. The noise gets its size out of sample: Akaike's final prediction error.
    """
    s, x, is_held = fitted.s, fitted.x.copy(), ~model.free
    s.block(x, "loadings")[:] = shrunk_loadings(fitted, k)
    for j in s.aggregation.columns:
        used = sum(s.block(model.free, key)[j].sum() for key in ("loadings", "rho", "mu", "beta"))
        share = min(used / (~np.isnan(fitted.y[:, j])).sum(), 0.5)
        s.block(x, "variance")[j] *= (1 + share) / (1 - share)
        s.block(is_held, "variance")[j] = s.block(is_held, "rho")[j] = True
        s.block(is_held, "loadings")[j, k:] = True
    return replace(model, fixed=np.where(is_held, x, np.nan)), x


def _steps(separate: Separate, context: Context) -> Steps:
    """Slow series are often adjusted for seasons already, so they keep only what is clear."""
    steps, y, rows, m = separate.steps, context.y, context.rows, context.y.shape[1]
    is_kept = np.ones(steps.coefficients.shape, bool)
    is_kept[:, 0] = False
    if rows.is_slow:
        spread = np.nanvar(steps.transformed(y), axis=0)
        is_kept[:, 1] = steps.coefficients[:, 1] ** 2 / 12 > _TREND_SHARE * spread
        schedule = steps.design.schedule
        is_asked = "calendar" in context.given or (schedule and schedule.holidays is not None)
        is_clear = np.array([j in separate.fits and has_pattern(separate, j) for j in range(m)])
        # Where many have a pattern, the others' is more likely weak than absent.
        if not (is_asked or 4 * is_clear.sum() > len(separate.fits)):
            is_kept[~is_clear, 2:] = False
    return replace(
        steps, coefficients=steps.coefficients * is_kept, errors=steps.errors * is_kept, once=()
    )


def _acts(steps: Steps) -> bool:
    return not steps.only_adds or bool(steps.coefficients.any())


def _count(errors: np.ndarray, m: int, regressors: int, is_nowcast: bool) -> tuple[int, str]:
    """Return the number of common factors for `m` series, and the reason."""
    count, rows = count_factors(errors), int((errors != 0).sum(axis=0).mean())
    room = (MOST_PARAMETERS - 500) // m - 3 - regressors
    most = max(1, min(_MOST_FACTORS, rows // _ROWS_A_FACTOR, errors.shape[1] // 2, room))
    k = max(count.before_a_gap, min(count.above_noise, _USUAL_FACTORS))
    if k > most:
        return most, "the size of the table allows no more"
    if is_nowcast and k < 2 <= most and errors.shape[1] >= _SERIES_FOR_TWO:
        return 2, "a nowcast does better with two than with one"
    if k == 0:
        return 1, "no principal component stands out"
    return k, f"{k} principal component{'s stand' if k > 1 else ' stands'} out"


def _with_set_aside(shape: IndicatorModel, is_kept: np.ndarray) -> tuple[Blocks, Blocks]:
    """Return `fixed` and `start` for all the series. One that is set aside is held as noise."""

    def spread(key: str, block: np.ndarray) -> np.ndarray:
        if key in ("phi", "theta", "df"):
            return block
        whole = np.full((len(is_kept), *block.shape[1:]), float(key == "variance"))
        whole[is_kept] = block
        return whole

    start = {key: block for key, block in shape.start.items() if block.size}
    fixed = {key: shape.fixed.get(key, block * np.nan) for key, block in start.items()}
    return {k: spread(k, a) for k, a in fixed.items()}, {k: spread(k, a) for k, a in start.items()}


def _described(
    indicators: dict[int, list[int]], shape: IndicatorModel, names: tuple[str, ...]
) -> str:
    def factor(i: int) -> str:
        return f"{names[i]} (factor {len(shape.anchors) + shape.own.index(i) + 1})"

    return "; ".join(
        f"{names[j]} also follows the own movement of {', '.join(map(factor, own))}"
        for j, own in indicators.items()
        if own
    )


def _caution(record: Record, separate: Separate) -> Checks:
    """Past the size of every other model, say if the series would be better off alone."""
    if record.structure.m <= MOST_SERIES or record.structure.aggregation:
        return []
    errors = record.data.y[0] - record.predicted
    alone = np.full(errors.shape, np.nan)
    for j, fit in separate.fits.items():
        alone[-len(fit.errors) :, j] = fit.errors * fit.solution.unit
    if (ratio := _error_ratio(errors, alone)) < _CLEARLY_WORSE:
        return []
    text = (
        f"The factor model has {ratio:.2f} times the one-step squared error of each series' own "
        "model. Unless the series must be forecast jointly, use auto_many."
    )
    return [("Caution", text)]
