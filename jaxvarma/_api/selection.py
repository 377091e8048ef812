"""`select_order` and `select_indices`: fit the likely candidates, and choose by a criterion."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .._core.params import checked_choice, checked_count
from .._data.labels import DataFrame, Table, read_exog, read_y
from .._data.series import Series
from .._families.base import estimate, estimate_in_bulk
from .._families.delta import CRITERIA
from .._families.results import Results
from .._model.forms.echelon import Echelon, free_entries, regression_terms
from .._model.lag_algebra import radius
from .._model.model import Model
from .._model.shrinkage import Shrinkage
from .._model.specification import with_order, without_prep
from .._model.starts import lagged_columns
from .._optimize.problem import problems
from .._optimize.screening import screen
from .._optimize.status import BY_INFORMATION, Estimates, Options, Status
from .._runtime.progress import progress_bar
from .alerts import warn_about
from .fit import Fit
from .fitting import split_options

Order = tuple[int, int]
Indices = tuple[int, ...]
_HANDICAP = 50.0  # Out of sample, smaller leads of a fit with an MA unit root did not hold up.
# The standard deviation that all coefficients share, in units of shocks, and its probability.
_SPREADS = {0.4: 0.8, 1.0: 0.15, 2.5: 0.05}
_REWEIGHTINGS, _RIDGE = 3, 1e-10
_FIRST_FITS = 3
_SHARED_LAGS = 2  # Candidates with fewer run in the same programs.
_HOPELESS = 25.0  # behind the best, in the regressions' criterion
_OFF_THE_CIRCLE = Shrinkage(scales=(2.0,) * 4, learned=(False,) * 4, repulsion=1.0)


@dataclass(frozen=True, eq=False)
class Selection:
    """`best` is the chosen `Fit`. `table` is a DataFrame with a row for each order, and the
    columns `p`, `q`, `loglike`, `aic`, `aicc`, `bic`, `hqic`, `status` and `degenerate`.
    """

    best: Fit
    table: DataFrame


def select_order(
    y: Table,
    max_p: int,
    max_q: int,
    *,
    criterion: str = "aicc",
    d: int | Sequence[int] = 0,
    exog: "Table | None" = None,
    progress: bool | None = None,
    **options: Any,
) -> Selection:
    """Fit every order `(p, d, q)` up to `max_p` and `max_q`; return the best by `criterion`.

    `criterion` is `"aic"`, `"aicc"`, `"bic"` or `"hqic"`, and `options` are those of `fit`, with
    `fixed` written for the largest model. Each order also starts from the ones that it contains,
    so it never scores below them. An order with too many parameters for the data has the status
    `BAD_DATA`, and one that is degenerate or did not converge is chosen only if all are. For
    several series without differences, one with an MA root on the unit circle must lead by 50.

    Args:
        y, exog: As in `fit`.
        d: The differences, which all the candidates share.
        progress: Whether to show a bar; by default, in a terminal or a notebook.

    Returns:
        The chosen `Fit` as `.best`, and a `.table` of all the candidates.

    Example:
        `jv.select_order(y, 2, 1, criterion="bic").best`
    """
    import pandas as pd

    checked_choice("criterion", criterion, CRITERIA)
    limits = checked_count("max_p", max_p), checked_count("max_q", max_q)
    make_model, settings, start = split_options(without_prep("select_order", options))
    if start is not None:
        raise ValueError(
            "select_order takes no start: leave it out, as each order starts from the smaller ones"
        )
    values, labels = read_y(y)
    regressors, exog_labels = read_exog(exog, len(values), labels.index)
    largest = make_model(labels.names, exog_labels.names, (max_p, d, max_q), y=values)
    series, quick = Series.of([values], [regressors]), replace(settings, stderr=None)

    def as_fit(order: Order, estimates: Estimates, kind: str | None = None) -> Fit:
        model, kept = _cut(largest, order)
        vectors = {name: getattr(estimates, name)[:, kept] for name in ("x", "reduced", "gradient")}
        return Fit(Results(model, replace(estimates, **vectors), kind, labels, series))

    # Every order is the largest with some lags held at zero, so they share one compilation.
    found: dict[Order, Estimates] = {}
    orders = list(product(range(limits[0] + 1), range(limits[1] + 1)))
    with progress_bar(len(orders), "orders", progress) as bar:
        for order in orders:
            hints = [smaller.x[0] for smaller in _contained(found, order)]
            found[order] = estimate_in_bulk(_held(largest, order), series, quick, hints=hints)
            if order == (0, 0) and found[order].status[0] == Status.BAD_DATA:
                raise ValueError(found[order].message[0])
            _keep_nested_gains(found, largest)
            bar.update()

    fits = {order: as_fit(order, found[order]) for order in orders}
    chosen = min(orders, key=lambda order: preference(fits[order], criterion))
    if settings.stderr is not None:
        before, once = found[chosen], replace(settings, starts=1)
        after = found[chosen] = estimate_in_bulk(_held(largest, chosen), series, once, before.x[0])
        after.starts, after.starts_at_best = before.starts, before.starts_at_best
        after.iterations += before.iterations
        after.evaluations += before.evaluations
        _keep_nested_gains(found, largest)
    best = as_fit(chosen, found[chosen], settings.stderr)
    warn_about(best._results)
    rows = [{"p": p, "q": q} | _cells(as_fit((p, q), found[p, q])) for p, q in orders]
    return Selection(best, pd.DataFrame(rows))


def preference(fit: Fit, criterion: str) -> tuple[bool, bool, bool, float]:
    """Return a key that sorts the best fit first."""
    if fit.status == Status.BAD_DATA:
        return True, True, True, np.inf
    score = getattr(fit, criterion) + _HANDICAP * _has_unit_ma_root(fit)
    return False, fit.degenerate, not fit.converged, score


def _has_unit_ma_root(fit: Fit) -> bool:
    """Whether the fit claims that a combination of several series was differenced once too often.

    That is not degenerate, since the user may have differenced them. But its forecasts sum that
    combination over the whole past, so any error in the weights grows like a random walk.
    """
    s, (reduced,) = fit._results.model.structure, fit._results.estimates.reduced
    is_on_circle = radius(s.block(reduced, "theta")) > 1 - 1 / max(fit.nobs, 100)
    return bool(is_on_circle and s.m > 1 and not s.lost)


def _cells(fit: Fit) -> dict[str, object]:
    """Return a fit's cells in a table of candidates."""
    figures = {name: getattr(fit, name) for name in ("loglike", *CRITERIA)}
    return {**figures, "status": str(fit.status), "degenerate": fit.degenerate}


def _within(largest: Model, order: Order) -> np.ndarray:
    """Which entries of the largest model's vector a smaller order has."""
    kept = np.ones(largest.structure.size, bool)
    for key, count in zip(("phi", "theta"), order, strict=True):
        largest.structure.block(kept, key)[count:] = False
    return kept


def _held(largest: Model, order: Order) -> Model:
    return replace(largest, fixed=np.where(_within(largest, order), largest.fixed, 0))


def _cut(largest: Model, order: Order) -> tuple[Model, np.ndarray]:
    kept = _within(largest, order)
    smaller = with_order(largest, (order[0], largest.order[1], order[1]))
    return replace(smaller, fixed=largest.fixed[kept]), kept


def _contained(found: dict[Order, Estimates], order: Order) -> list[Estimates]:
    """Return the fitted models one lag smaller."""
    p, q = order
    near = [found[key] for key in ((p - 1, q), (p, q - 1)) if key in found]
    return [estimates for estimates in near if np.isfinite(estimates.loglike[0])]


def _keep_nested_gains(found: dict[Order, Estimates], largest: Model) -> None:
    """Give a model the point of one it contains, where its own search ended a rounding lower."""
    if largest.shrinkage:  # The likelihood is then not what was maximised.
        return
    for order, own in found.items():
        for smaller in _contained(found, order):
            if 0 < smaller.loglike[0] - own.loglike[0] < 1e-3:
                own.x, own.reduced, own.loglike = smaller.x, smaller.reduced, smaller.loglike
                own.degenerate = smaller.degenerate


def evidence_score(model: Model, fitted: Estimates) -> float:
    """Return minus twice the log evidence, by Laplace's method, less a part that all indices share.

    BIC is its limit. That charges `log(n)` for every coefficient, however little the data say of
    it, and so seldom allows the `2 m` that a higher index adds.
    """
    form, x = model.form, fitted.x[0]
    assert fitted.cov is not None
    if not np.isfinite(fitted.loglike[0]):
        return math.inf
    sizes = np.sqrt(form.block(x, "sigma").diagonal())
    units = form.units(sizes[None], np.ones((1, len(model.regressors))))[0]
    is_own = model.free & form.mask(*form.own)
    among_free, units = is_own[model.free], units[is_own]
    x, cov = x[is_own] / units, fitted.cov[0][among_free][:, among_free] / np.outer(units, units)
    if not np.isfinite(cov).all():
        cov = np.eye(len(x)) / fitted.nobs[0]
    variances, axes = np.linalg.eigh(cov)
    terms = []
    for spread, probability in _SPREADS.items():
        total = variances + spread**2
        charge = np.sum(np.log(total / variances) + (x @ axes) ** 2 / total)
        terms.append(math.log(probability) - charge / 2)
    return -2 * float(fitted.loglike[0] + np.logaddexp.reduce(terms))


def regression_score(largest: Model, series: Series, criterion: str) -> Callable[[Indices], float]:
    """Return the criterion of any indices within `largest`, from one table of cross-products."""
    ((_, problem),) = problems(largest, series)
    sample, p = problem.sample, largest.structure.ar_degree
    rows = slice(min(2 * p, sample.lengths[0] // 4), sample.lengths[0])
    columns = lagged_columns(regression_terms(largest.form, sample))[0, :, rows]
    w = sample.w[0, rows]
    gram, cross, n = columns @ columns.T, (columns @ w).T, len(w)
    penalty = {"bic": math.log(n) - 1, "hqic": 2 * math.log(math.log(n + 2))}.get(criterion, 2)

    @functools.cache
    def score(indices: Indices) -> float:
        is_free = np.hstack(list(np.concatenate(free_entries(indices, p))))
        if is_free.sum(axis=1).max() >= n - w.shape[1]:
            return math.inf
        # Equation by equation, least squares can end far from the least determinant.
        sigma, (equation, term) = w.T @ w / n, np.nonzero(is_free)
        for _ in range(_REWEIGHTINGS):
            weights, found = np.linalg.pinv(sigma, hermitian=True), np.zeros(is_free.shape)
            normal = weights[np.ix_(equation, equation)] * gram[np.ix_(term, term)]
            ridge = _RIDGE * np.diag(normal.diagonal() + 1)
            found[is_free] = np.linalg.solve(normal + ridge, (weights @ cross)[is_free])
            residuals = w.T - found @ columns
            sigma = residuals @ residuals.T / n
        return n * np.linalg.slogdet(sigma)[1] + penalty * is_free.sum()

    return score


@dataclass(frozen=True, eq=False)
class IndexSelection:
    """`best` is the `Fit` with the chosen `indices`. `table` has a row for each candidate that was
    fitted, best first, with `indices`, `score`, `loglike`, the criteria, `status` and
    `degenerate`. `score` is the criterion that ranks them.
    """

    indices: Indices
    best: Fit
    table: DataFrame


class _Candidate(NamedTuple):
    fit: Fit
    score: float

    @property
    def preference(self) -> tuple[bool, bool, float]:
        return self.fit.status == Status.BAD_DATA, self.fit.degenerate, self.score


def select_indices(
    y: Table,
    max_index: int,
    *,
    criterion: str = "bic",
    exog: "Table | None" = None,
    progress: bool | None = None,
    **options: Any,
) -> IndexSelection:
    """Choose the Kronecker indices of an `Echelon` model, each at most `max_index`.

    Regressions on estimated shocks rank the candidates. The first few are fitted by maximum
    likelihood, and then the neighbours of the best, while that improves `criterion`. A degenerate
    maximum gives way to a fit with a wide prior that keeps its roots off the circle.
    `options` are those of `fit`, less `fixed` and `start`.

    `"bic"` ranks by the log evidence that BIC approximates, which is right more often.

    Args:
        y, exog: As in `fit`.
        progress: Whether to show a bar; by default, in a terminal or a notebook.

    Returns:
        The chosen `.indices`, their `Fit` as `.best`, and a `.table` of the candidates fitted.

    Example:
        `jv.select_indices(y, 2).indices`
    """
    import pandas as pd

    checked_choice("criterion", criterion, CRITERIA)
    most = checked_count("max_index", max_index)
    make_model, settings, start = split_options(without_prep("select_indices", options))
    if start is not None or options.get("fixed"):
        raise ValueError(
            "select_indices takes no start or fixed: the parameters vary with the indices"
        )
    values, labels = read_y(y)
    regressors, exog_labels = read_exog(exog, len(values), labels.index)
    series, m = Series.of([values], [regressors]), values.shape[1]

    def model_of(indices: Indices) -> Model:
        return make_model(labels.names, exog_labels.names, Echelon(indices), y=values)

    def fit_of(model: Model, how: Options, *nearby: Fit) -> Fit:
        usable = [fit._results for fit in nearby if fit.status != Status.BAD_DATA]
        hints = [_resized(one.estimates.x[0], one.model, model) for one in usable]
        estimates = estimate(model, series, how, hints=hints)
        return Fit(Results(model, estimates, how.stderr, labels, series))

    def candidate(indices: Indices) -> _Candidate:
        lags = max(*indices, min(most, _SHARED_LAGS))
        largest, own = model_of((lags,) * m), model_of(indices)
        model = replace(largest, fixed=_resized(own.fixed, own, largest))
        fit = fit_of(model, replace(settings, stderr=None, starts=settings.starts or 2))
        how = replace(settings, stderr=BY_INFORMATION, starts=1)
        held_off = fit_of(model.shrunk(_OFF_THE_CIRCLE), how, fit)
        if fit.degenerate:
            fit = held_off
        if criterion == "bic":
            return _Candidate(fit, evidence_score(model, held_off._results.estimates))
        return _Candidate(fit, getattr(fit, criterion))

    if reason := screen(model_of((0,) * m), series)[0]:
        raise ValueError(reason)
    score = regression_score(model_of((most,) * m), series, criterion)
    tried: dict[Indices, _Candidate] = {}
    with progress_bar(None, "fits", progress) as bar:
        for indices in _worth_fitting(tried, score, m, most):
            tried[indices] = candidate(indices)
            bar.update()
        ranked = sorted(tried, key=lambda indices: tried[indices].preference)
        chosen, leader = ranked[0], tried[ranked[0]].fit
        # More starts could find a higher maximum, but a degenerate one is no better.
        model, few = model_of(chosen), replace(settings, starts=1)
        for one, how in ((model, settings), (model, few), (model.shrunk(_OFF_THE_CIRCLE), few)):
            if not (best := fit_of(one, how, leader)).degenerate:
                break
    final = tried[chosen].score if criterion == "bic" else getattr(best, criterion)
    tried[chosen] = _Candidate(best, final)
    warn_about(best._results)
    rows = [{"indices": one, "score": tried[one].score} | _cells(tried[one].fit) for one in ranked]
    return IndexSelection(chosen, best, pd.DataFrame(rows))


def _resized(x: np.ndarray, old: Model, new: Model) -> np.ndarray:
    """Return a vector of the `old` model with the lags of the `new`; further ones are zero."""
    blocks, lags = old.form.split(x), new.structure.ar_degree
    for key in new.form.lagged:
        blocks[key] = np.pad(blocks[key], ((0, lags), (0, 0), (0, 0)))[:lags]
    return new.form.join(blocks)


def _worth_fitting(
    tried: dict[Indices, _Candidate], score: Callable[[Indices], float], m: int, most: int
) -> Iterator[Indices]:
    """Yield the next candidate to fit, given those `tried` so far."""
    ranked = sorted(_descents(score, m, most), key=score)
    limit = score(ranked[0]) + _HOPELESS
    yield from (indices for indices in ranked[:_FIRST_FITS] if score(indices) <= limit)
    while True:
        leader = min(tried, key=lambda indices: tried[indices].preference)
        is_sound = not any(tried[leader].preference[:2])
        near = [one for one in _neighbours(leader, most) if one not in tried]
        if is_sound:  # Errors in the estimated shocks make the regressions favour higher indices.
            near = [one for one in near if score(one) <= limit or one < leader]
        if near:
            yield min(near, key=score)
        elif is_sound or (0,) * m in tried:
            return
        else:
            yield (0,) * m  # White noise is never degenerate.


def _neighbours(indices: Indices, most: int) -> list[Indices]:
    changes = [(k, index + step) for k, index in enumerate(indices) for step in (-1, 1)]
    return [(*indices[:k], new, *indices[k + 1 :]) for k, new in changes if 0 <= new <= most]


def _descents(score: Callable[[Indices], float], m: int, most: int) -> list[Indices]:
    """Return all that is seen on the way down from equal indices, changing one at a time."""
    seen: dict[Indices, None] = {}
    for level in range(most + 1):
        here, before = (level,) * m, None
        while here != before:
            around = [here, *_neighbours(here, most)]
            seen |= dict.fromkeys(around)
            here, before = min(around, key=score), here
    return list(seen)
