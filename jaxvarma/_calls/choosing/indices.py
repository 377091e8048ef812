"""`select_indices`: rank Kronecker indices by regressions, and fit only the likeliest."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._analysis.figures import CRITERIA
from ..._core.boundary import checked_choice, checked_count
from ..._data.labels import DataFrame, Table, read_exog, read_y
from ..._data.series import Series
from ..._estimation.record import Record
from ..._estimation.screening import screen
from ..._estimation.search.options import BY_INFORMATION, Options
from ..._estimation.status import Status
from ..._families.base import estimate
from ..._model.forms.echelon import Echelon
from ..._model.model import Model
from ..._model.shrinkage import Shrinkage
from ..._model.specification import without_steps
from ..._runtime.progress import progress_bar
from ..alerts import warn_about
from ..fit import Fit
from ..fitting import split_options
from .index_scores import Indices, evidence_score, regression_score
from .selection import verdict

_FIRST_FITS = 3
_SHARED_LAGS = 2  # Candidates with fewer run in the same programs.
_HOPELESS = 25.0  # behind the best, in the regressions' criterion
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
    make_model, settings, start = split_options(without_steps("select_indices", options))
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
        hints = [_point(fit, model) for fit in nearby if fit.status != Status.BAD_DATA]
        estimates = estimate(model, series, how, hints=hints)
        return Fit(Record(model, estimates, how.stderr, labels, series))

    def candidate(indices: Indices) -> _Candidate:
        lags = max(*indices, min(most, _SHARED_LAGS))
        model = _within(model_of((lags,) * m), model_of(indices))
        fit = fit_of(model, replace(settings, stderr=None, starts=settings.starts or 2))
        how = replace(settings, stderr=BY_INFORMATION, starts=1)
        held_off = fit_of(model.shrunk(_OFF_THE_CIRCLE), how, fit)
        if fit.degenerate:
            fit = held_off
        if criterion == "bic":
            return _Candidate(fit, evidence_score(model, held_off._record.estimates))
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
    tried[chosen] = _Candidate(
        best, tried[chosen].score if criterion == "bic" else getattr(best, criterion)
    )
    warn_about(best._record)
    rows = [{"indices": one, "score": tried[one].score} | verdict(tried[one].fit) for one in ranked]
    return IndexSelection(chosen, best, pd.DataFrame(rows))


def _within(largest: Model, model: Model) -> Model:
    """Return `model` with further lags of zeros, to the shape of `largest`."""
    return replace(largest, fixed=_resized(model.fixed, model, largest))


def _point(fit: Fit, model: Model) -> np.ndarray:
    return _resized(fit._record.estimates.x[0], fit._record.model, model)


def _resized(x: np.ndarray, old: Model, new: Model) -> np.ndarray:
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
