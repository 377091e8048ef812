"""`select_indices`: rank Kronecker indices by regressions, and fit only the likeliest."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._analysis.figures import CRITERIA
from ..._core.boundary import checked_choice, checked_count
from ..._data.kinds import DataFrame, Table
from ..._data.labels import read_exog, read_y
from ..._data.series import Series
from ..._estimation.estimating import estimate_in_bulk
from ..._estimation.likelihood.preparation import problems
from ..._estimation.record import Record
from ..._estimation.screening import screen
from ..._estimation.search.options import Options
from ..._estimation.status import Status
from ..._model.forms.echelon import Echelon, free_entries, regression_terms
from ..._model.model import Model
from ..._model.shrinkage import Shrinkage
from ..._model.starts.least_squares import lagged_columns, least_squares
from ..._runtime.progress import progress_bar
from ..alerts import warn_about
from ..fit import Fit
from ..fitting import split_options
from .selection import preference, verdict

Indices = tuple[int, ...]
_FIRST_FITS = 3
_HOPELESS = 25.0  # behind the best, in the regressions' criterion
_FAR_AHEAD = 10.0
_OFF_THE_CIRCLE = Shrinkage(scales=(2.0,) * 4, learned=(False,) * 4, repulsion=1.0)


@dataclass(frozen=True, eq=False)
class IndexSelection:
    """`best` is the `Fit` with the chosen `indices`. `table` has a row for each candidate that was
    fitted, best first, with `indices`, `score`, `loglike`, the criteria, `status` and
    `degenerate`. `score` is the criterion that ranks them.
    """

    indices: Indices
    best: Fit
    table: DataFrame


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
    fit is never chosen: one that is far ahead is fitted again, with a wide prior that keeps its
    roots off the circle. `options` are those of `fit`, less `fixed` and `start`.

    A higher index adds many parameters at once, and the usual BIC seldom allows it. So `"bic"`
    here charges `log(n) - 1` for each.
    """
    import pandas as pd

    checked_choice("criterion", criterion, CRITERIA)
    most = checked_count("max_index", max_index)
    make_model, settings, start = split_options(options)
    if start is not None or options.get("fixed"):
        raise ValueError(
            "select_indices takes no start or fixed: the parameters vary with the indices"
        )
    values, labels = read_y(y)
    regressors, exog_labels = read_exog(exog, len(values), labels.index)
    series, m = Series.of([values], [regressors]), values.shape[1]

    tamed: set[Indices] = set()

    def model_of(indices: Indices) -> Model:
        model = make_model(labels.names, exog_labels.names, Echelon(indices))
        return model.shrunk(_OFF_THE_CIRCLE) if indices in tamed else model

    def fit_of(indices: Indices, how: Options, first: np.ndarray | None = None) -> Fit:
        model = model_of(indices)
        hints = [] if first is None else [first]
        return Fit(
            Record(
                model, estimate_in_bulk(model, series, how, hints=hints), how.stderr, labels, series
            )
        )

    if reason := screen(model_of((0,) * m), series)[0]:
        raise ValueError(reason)
    score = _regression_score(model_of((most,) * m), series, criterion)
    quick = replace(settings, stderr=None, starts=settings.starts or 2)
    fits: dict[Indices, Fit] = {}
    with progress_bar(None, "fits", progress) as bar:
        for indices in _worth_fitting(fits, score, m, most, criterion):
            fits[indices] = fit_of(indices, quick)
            bar.update()
    for indices in _too_good_to_pass_over(fits, criterion):
        tamed.add(indices)
        fits[indices] = fit_of(indices, replace(quick, starts=1))
    ranked = sorted(fits, key=lambda indices: _preference(fits[indices], criterion))
    chosen = ranked[0]
    # More starts could find a higher maximum, but a degenerate one is no better.
    for how in (settings, replace(quick, stderr=settings.stderr)):
        best = fit_of(chosen, how, fits[chosen]._record.estimates.x[0])
        if not best.degenerate:
            break
    fits[chosen] = best
    warn_about(best._record)
    rows = [
        {"indices": indices, "score": _score(fits[indices], criterion)} | verdict(fits[indices])
        for indices in ranked
    ]
    return IndexSelection(chosen, best, pd.DataFrame(rows))


def _score(fit: Fit, criterion: str) -> float:
    parameters = fit.aic / 2 + fit.loglike
    return getattr(fit, criterion) - (criterion == "bic") * parameters


def _preference(fit: Fit, criterion: str) -> tuple[bool, bool, bool, float]:
    return *preference(fit, criterion)[:3], _score(fit, criterion)


def _too_good_to_pass_over(fits: dict[Indices, Fit], criterion: str) -> list[Indices]:
    """Return the best degenerate maximum, if it is far ahead of every sound fit."""
    leader = min(fits.values(), key=lambda fit: _preference(fit, criterion))
    ahead = [
        indices
        for indices, fit in fits.items()
        if fit.degenerate
        and fit.shrink is None
        and _score(fit, criterion) < _score(leader, criterion) - _FAR_AHEAD
    ]
    return sorted(ahead, key=lambda indices: _score(fits[indices], criterion))[:1]


def _worth_fitting(
    fits: dict[Indices, Fit], score: Callable[[Indices], float], m: int, most: int, criterion: str
) -> Iterator[Indices]:
    """Yield the next candidate to fit, given the `fits` so far."""
    ranked = sorted(_descents(score, m, most), key=score)
    limit = score(ranked[0]) + _HOPELESS
    yield from (indices for indices in ranked[:_FIRST_FITS] if score(indices) <= limit)
    while True:
        leader = min(fits, key=lambda indices: _preference(fits[indices], criterion))
        is_sound = not fits[leader].degenerate and fits[leader].status != Status.BAD_DATA
        near = [one for one in _neighbours(leader, most) if one not in fits]
        if is_sound:  # Errors in the estimated shocks make the regressions favour higher indices.
            near = [one for one in near if score(one) <= limit or one < leader]
        if near:
            yield min(near, key=score)
        elif is_sound or (0,) * m in fits:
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


def _regression_score(largest: Model, series: Series, criterion: str) -> Callable[[Indices], float]:
    """Return the criterion of any indices within `largest`, from one table of cross-products."""
    ((_, problem),) = problems(largest, series)
    sample, p = problem.sample, largest.structure.ar_degree
    rows = slice(min(2 * p, sample.lengths[0] // 4), sample.lengths[0])
    columns, w = (
        lagged_columns(regression_terms(largest.form, sample))[0, :, rows],
        sample.w[0, rows],
    )
    gram, cross, n = columns @ columns.T, (columns @ w).T, len(w)
    penalty = {"bic": math.log(n) - 1, "hqic": 2 * math.log(math.log(n + 2))}.get(criterion, 2)

    @functools.cache
    def score(indices: Indices) -> float:
        is_free = np.hstack(list(np.concatenate(free_entries(indices, p))))
        if is_free.sum(axis=1).max() >= n - w.shape[1]:
            return math.inf
        residuals = w - (least_squares(gram, cross, np.where(is_free, np.nan, 0)) @ columns).T
        return n * np.linalg.slogdet(residuals.T @ residuals / n)[1] + penalty * is_free.sum()

    return score
