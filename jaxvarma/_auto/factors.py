"""`auto`'s model of a wide table, or of one with aggregates: dynamic factors.

The shape of `auto`'s factor model: its common factors, and the indicators of each aggregate.

Common factors describe what most series share. An aggregate often follows a few series more closely
than that, as GDP follows consumption. So the noise of each such *indicator* becomes a factor of its
own, on which the aggregate loads too.
"""

from dataclasses import replace
from itertools import chain, compress, zip_longest
from typing import NamedTuple

import numpy as np

from .._analysis import components
from .._core.sizes import MOST_PARAMETERS, MOST_SERIES
from .._data import series as patterns
from .._data.series import Series
from .._families.base import estimate
from .._families.factor.filter import FactorPass
from .._families.regarima.separate import Separate
from .._families.results import Checks, Results
from .._model.aggregation import Aggregate, Aggregation
from .._model.forms.factors import Factors, FactorStructure
from .._model.model import Model
from .._model.specification import specify
from .._optimize.status import Estimates, Options, Status
from .._prep.calendar import Rows
from .._prep.preprocessing import Preprocessing
from .._reports.summary import listed
from . import sums
from .economic import has_pattern, trend_of
from .preprocessing import Context

_CLEAR_GAP = 1.5  # an eigenvalue over the next
_MOST_INDICATORS, _MOST_IN_ALL = 4, 6  # of one aggregate, and of a model
_SUMS_AN_INDICATOR = 8
_PRIOR_PRECISION = 25.0  # of an aggregate's standardised coefficient on an indicator
_WILD, _WILD_SHARE = 10.0, 0.15  # standard deviations, and a share of the series
_LEFT_TO_NOISE = 0.01  # of an indicator's own variance; the rest goes to its factor
Blocks = dict[str, np.ndarray]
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


class Count(NamedTuple):
    """How many principal components stand out."""

    above_noise: int
    before_a_gap: int  # of those, up to the last that is clearly larger than the next


def own_errors(z: np.ndarray, exog: np.ndarray) -> np.ndarray:
    """Return roughly the errors of each series' regression with AR(1) noise. Gaps are zero."""
    gaps, z = np.where(np.isnan(z), np.nan, 0), np.nan_to_num(z - np.nanmean(z, axis=0))
    if exog.size:
        x = np.nan_to_num(exog - np.nanmean(exog, axis=0))
        x /= np.linalg.norm(x, axis=0) + 1e-300
        z = z - x @ np.linalg.lstsq(x, z)[0]
    persistence = [patterns.autocorrelation(column) for column in np.nan_to_num(z + gaps).T]
    return np.nan_to_num((z + gaps)[1:] - persistence * (z + gaps)[:-1])


def has_wild_rows(errors: np.ndarray) -> bool:
    """Whether in some row many series are far outside their usual range, as in April 2020."""
    usual = 1.25 * np.quantile(np.abs(errors), 0.58, axis=0)  # a normal standard deviation, nearly
    is_wild = (np.abs(errors) > _WILD * usual) & (usual > 0)
    return bool(is_wild.mean(axis=1).max() > _WILD_SHARE)


def count_factors(errors: np.ndarray) -> Count:
    """Judge the errors' correlations.

    Those of independent series have no eigenvalue much past Marchenko and Pastur's edge.
    """
    errors = errors / (np.linalg.norm(errors, axis=0) + 1e-300)
    sizes, (n, m) = np.append(np.linalg.svd(errors, compute_uv=False) ** 2, 0), errors.shape
    count = int((sizes > (1 + np.sqrt(m / n)) ** 2).sum())
    gaps = np.flatnonzero(sizes[:count] > _CLEAR_GAP * sizes[1 : count + 1])
    return Count(count, int(gaps.max(initial=-1)) + 1)


def indicators_of(common: FactorPass) -> dict[int, list[int]]:
    """Return each aggregate's indicators, best first, from the pass of a model without any."""
    s, series = common.s, common.smoothed(False) - common.baseline(False)
    ordinary = np.setdiff1d(np.arange(s.m), s.aggregation.columns)
    found = {
        j: ordinary[_forward_selection(_regression_table(common, j, series[:, ordinary]))].tolist()
        for j in s.aggregation.columns
    }
    ranked = dict.fromkeys(i for i in chain(*zip_longest(*found.values())) if i is not None)
    kept = list(ranked)[: min(_MOST_IN_ALL, len(ordinary) - s.k)]
    return {j: [i for i in own if i in kept] for j, own in found.items()}


def _regression_table(fitted: FactorPass, j: int, values: np.ndarray) -> np.ndarray:
    """Return aggregate `j` and the sums of `values`, centred, and differenced if it wanders."""
    seen, weights = (fitted.y - fitted.baseline(True))[:, j], fitted.s.aggregation.weights[j]
    is_whole = ~np.isnan(seen) & (np.arange(len(seen)) >= len(weights) - 1)
    table = np.column_stack([seen, _summed(values, weights)])[is_whole]
    table = np.diff(table, axis=0) if trend_of(table[:, 0]).is_persistent else table
    return table - table.sum(axis=0) / max(len(table), 1)


def _summed(values: np.ndarray, weights: tuple[float, ...]) -> np.ndarray:
    return Aggregation((weights,) * values.shape[1]).of(values)


def _forward_selection(table: np.ndarray) -> list[int]:
    """Regress the first column on the others, adding each that does better than chance would.

    The best of `m` useless columns adds about `2 log m` to twice the log-likelihood.
    """
    n, m, chosen = len(table), table.shape[1] - 1, list[int]()
    least = 1e-9 * (table**2).sum(axis=0) + 1e-300
    while len(chosen) < min(_MOST_INDICATORS, n // _SUMS_AN_INDICATOR):
        squares = (table**2).sum(axis=0) + least
        shares = (table[:, 0] @ table[:, 1:]) ** 2 / squares[1:] / squares[0]
        best = int(shares.argmax())
        if -(n - 1 - len(chosen)) * np.log1p(-shares[best]) < 2 * np.log(m) + 2:
            break
        chosen.append(best)
        column = table[:, 1 + best]
        table = table - np.outer(column, column @ table / squares[1 + best])
    return chosen


class IndicatorModel(NamedTuple):
    """A model with indicators. `fixed` is NaN where free, and `start` is complete."""

    fixed: Blocks
    start: Blocks
    anchors: list[int]  # the series whose loadings on the common factors are triangular
    own: list[int]  # the series of each later factor


def with_indicators(common: FactorPass, indicators: dict[int, list[int]]) -> IndicatorModel:
    """Add the indicators' factors, and pin the common ones to the series that show them best."""
    from scipy.linalg import qr

    s, start = common.s, {key: np.array(a) for key, a in common.s.split(common.x).items()}
    own, k = list(dict.fromkeys(chain(*indicators.values()))), s.k
    clarity = start["loadings"] / np.sqrt(start["variance"])[:, None]
    clarity[[*indicators, *own]] *= 1e-6
    anchors = qr(clarity.T, mode="r", pivoting=True)[1][:k]
    rotation, triangle = np.linalg.qr(start["loadings"][anchors].T)
    rotation *= np.where(triangle.diagonal() < 0, -1, 1)
    factors = common.factors()[0]
    noise = common.smoothed(False) - common.baseline(False) - factors @ start["loadings"].T
    more = (0, len(own))
    start["loadings"] = np.pad(start["loadings"] @ rotation, ((0, 0), more))
    start["phi"] = np.pad(rotation.T @ start["phi"] @ rotation, ((0, 0), more, more))
    free = {key: np.ones(start[key].shape, bool) for key in ("loadings", "phi", "rho", "variance")}
    free["loadings"][:, k:] = free["phi"][:, k:] = free["phi"][:, :, k:] = False
    free["loadings"][anchors, :k] = np.tri(k, dtype=bool)
    start["loadings"][anchors] *= free["loadings"][anchors]
    sizes = np.sqrt(start["variance"][own])
    for place, (i, size) in enumerate(zip(own, sizes, strict=True), k):
        start["loadings"][i, place], start["phi"][0, place, place] = size, start["rho"][i]
        start["rho"][i], start["variance"][i] = 0, _LEFT_TO_NOISE * size**2
        free["loadings"][i, place] = free["phi"][:, place, place] = True
        free["rho"][i] = free["variance"][i] = False
    every, seen = (
        np.hstack([factors @ rotation, noise[:, own] / sizes]),
        common.y - common.baseline(True),
    )
    for j in (j for j in indicators if indicators[j]):
        places = [*range(k), *(k + own.index(i) for i in indicators[j])]
        rows = ~np.isnan(seen[:, j])
        columns = _summed(every[:, places], s.aggregation.weights[j])[rows]
        start["loadings"][j, places] = np.linalg.lstsq(columns, seen[rows, j])[0]
        free["loadings"][j, places] = True
    fixed = {key: np.where(is_free, np.nan, start[key]) for key, is_free in free.items()}
    return IndicatorModel(fixed, start, anchors.tolist(), own)


def shrunk_loadings(fitted: FactorPass, k: int) -> np.ndarray:
    """Return the loadings, with ridge estimates for the aggregates' on their indicators' factors.

    Maximum likelihood overstates those, since the same few sums chose the indicators. It does so
    most where an indicator has little noise of its own, so the prior is scaled by the whole series.
    The penalty is in proportion to the unexplained variance, so a close relation is hardly shrunk.
    """
    loadings, factors = fitted.s.block(fitted.x, "loadings").copy(), fitted.factors()[0]
    ordinary = np.delete(loadings, fitted.s.aggregation.columns, axis=0)
    for j in (j for j in fitted.s.aggregation.columns if loadings[j, k:].any()):
        own = k + np.flatnonzero(loadings[j, k:])
        used, indicators = np.r_[:k, own], ordinary[np.abs(ordinary[:, own]).argmax(axis=0)]
        series = factors @ indicators.T / indicators[:, own].diagonal()  # in their factors' units
        table = _regression_table(fitted, j, np.hstack([factors[:, used], series]))
        y, x, series = table[:, 0], table[:, 1 : -len(own)], table[:, -len(own) :]
        explained = x @ loadings[j, used]
        penalty = _PRIOR_PRECISION * np.var(y - explained) / y.var() * series.var(axis=0)
        gram = x.T @ x + np.diag(np.pad(penalty, (k, 0)))
        loadings[j, used] = np.linalg.lstsq(gram, x.T @ explained)[0]
    return loadings


def may_suit(separate: Separate, context: Context) -> bool:
    """Whether to try factors on a table that other models could take."""
    return len(separate.fits) >= FEWEST_SERIES and not context.volatility


def better_of(other: Results, separate: Separate, context: Context) -> Results:
    """Return factors if they predict the sample better than the `other` model, one row ahead."""
    try:
        factors = factor_results(separate, context)
    except ValueError:  # The table is too short, or too long for their filter.
        return other
    if factors.status > Status.NOT_IDENTIFIED:
        return other
    y = other.table.y[0]
    ratio = _error_ratio(y - components.fitted(factors), y - components.fitted(other))
    best = factors if ratio < 1 else other
    text = f"factors have {ratio:.2f} times the one-step squared error of separate regressions"
    return replace(best, decisions=(*best.decisions, ("Compared", text)))


def _error_ratio(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Return the geometric mean, over the series, of the ratio of squared errors."""
    pair = np.array([ours, theirs])[:, int(_FIRST_ROWS * len(ours)) :]
    totals = np.where(np.isfinite(pair).all(axis=0), pair**2, 0).sum(axis=1)
    logs = np.log(totals[:, (totals > 0).all(axis=0)])
    return float(np.exp((logs[0] - logs[1]).sum() / max(logs.shape[1], 1)))


def factor_results(separate: Separate, context: Context) -> Results:
    """Fit factors to what the separate fits' transforms, calendar and outliers leave."""
    y, rows, labels, regressors, aggregation = context[:5]
    names, prep = labels.names, _steps(separate, context)
    if aggregation:
        prep = sums.with_patterns(prep, y, rows, aggregation)
    z, is_kept = prep.forward(y, rows), ~np.isin(np.arange(len(names)), prep.aside)
    kept, summed = tuple(compress(names, is_kept)), aggregation.columns
    aggregate: Aggregate = {names[j]: aggregation.weights[j] for j in summed}
    errors = own_errors(np.delete(z, [*summed, *prep.aside], axis=1), rows.exog)
    k, why = _count(errors, len(names), len(regressors), bool(aggregation))
    # A nowcast learns most from the recessions, to which a t distribution would give little weight.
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
    results = context.results(model, estimates, "hessian", prep=prep if _acts(prep) else None)
    has_trend = prep.coefficients[:, 1] != 0
    widened = ", widened for the error in the aggregates' coefficients" * bool(aggregation)
    shrunk = "; these loadings are shrunk towards zero, and held" * bool(shape.own)
    reasons = [
        ("Model", f"{k} common factor{'s' * (k > 1)}, as {why}; and AR(1) noise in each series"),
        ("Factors", f"triangular loadings for {', '.join(kept[j] for j in shape.anchors)}"),
        ("Indicators", _described(indicators, shape, kept) + shrunk),
        ("Trends", "a straight line for " * bool(has_trend.any()) + listed(names, has_trend)),
        ("Intervals", f"from {shocks} shocks{widened}"),
        *_caution(results, separate),
    ]
    decisions = tuple((label, text) for label, text in reasons if text)
    return replace(results, estimates=results.scored(), decisions=decisions)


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


def _steps(separate: Separate, context: Context) -> Preprocessing:
    """Slow series are often adjusted for seasons already, so they keep only what is clear."""
    prep, y, rows, m = separate.prep, context.y, context.rows, context.y.shape[1]
    is_kept = np.ones(prep.coefficients.shape, bool)
    is_kept[:, 0] = False
    if rows.is_slow:
        spread = np.nanvar(prep.transformed(y), axis=0)
        is_kept[:, 1] = prep.coefficients[:, 1] ** 2 / 12 > _TREND_SHARE * spread
        schedule = prep.design.schedule
        is_asked = "calendar" in context.given or (schedule and schedule.holidays is not None)
        is_clear = np.array([j in separate.fits and has_pattern(separate, j) for j in range(m)])
        # Where many have a pattern, the others' is more likely weak than absent.
        if not (is_asked or 4 * is_clear.sum() > len(separate.fits)):
            is_kept[~is_clear, 2:] = False
    return replace(
        prep, coefficients=prep.coefficients * is_kept, errors=prep.errors * is_kept, once=()
    )


def _acts(prep: Preprocessing) -> bool:
    return not prep.only_adds or bool(prep.coefficients.any())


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


def _caution(results: Results, separate: Separate) -> Checks:
    """Past the size of every other model, say if the series would be better off alone."""
    if results.structure.m <= MOST_SERIES or results.structure.aggregation:
        return []
    errors = results.data.y[0] - results.predicted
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
