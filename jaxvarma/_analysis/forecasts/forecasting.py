"""Forecasts with intervals, from a filter's state."""

from typing import Any, NamedTuple

import numpy as np

from ..._core.boundary import checked_count, checked_flag
from ..._data import dates
from ..._data.cells import check_cells
from ..._data.kinds import Frame, Index, Table
from ..._data.labels import Labels, read_rows
from ..._data.panel import per_member
from ..._data.series import Series
from ..._estimation.filter.filtering import FilterState, filter_more
from ..._estimation.filter.smoothing import pinned, smooth_more
from ..._estimation.record import Record, Records
from ..._model.model import Model
from ..._model.structure import Structure
from ..directions import lacking_errors
from ..tails import check_level, forecast_quantile
from .estimation_error import added_covariance
from .scenarios import read_given

MOST_STEPS = 1_000_000
_MEMBERS_AT_ONCE = 512


class Forecast(NamedTuple):
    """`mean`, `stderr`, `lower` and `upper` are `(steps, m)`, and DataFrames if `y` was pandas.

    `cov` is the `(steps, m, m)` array of each step's error covariance. From `Fits`, every field is
    an array that leads with the member.
    """

    mean: Frame
    stderr: Frame
    lower: Frame
    upper: Frame
    cov: np.ndarray


class Question(NamedTuple):
    """The arguments of `forecast`. `exog` and `given` are tables, or for `Fits`, many of them."""

    steps: int
    exog: Any = None
    level: float = 0.95
    given: Any = None
    estimation_error: bool = False
    aggregated: bool = False

    def checked(self) -> "Question":
        """Return the question, or raise for an argument that no model could take."""
        check_level(self.level)
        checked_flag("estimation_error", self.estimation_error)
        checked_flag("aggregated", self.aggregated)
        return self._replace(steps=checked_steps(self.steps))


def with_labels(forecast: Forecast, labels: Labels, given: "Index | None" = None) -> Forecast:
    """Give one series' forecast the columns of its `y`, and the row labels that follow."""
    index = labels.future(len(forecast.mean), given)
    mean, stderr, lower, upper = (labels.frame(part, index) for part in forecast[:4])
    return Forecast(mean, stderr, lower, upper, forecast.cov)


def checked_steps(steps: int) -> int:
    """Return the number of rows to look ahead."""
    if checked_count("steps", steps, 1) > MOST_STEPS:
        raise ValueError(f"steps is {steps}, and the limit is {MOST_STEPS}")
    return int(steps)


def later_exog(
    model: Model,
    exog: "Table | None",
    rows: int,
    index: "Index | None",
    may_be_missing: np.ndarray | bool = False,
) -> np.ndarray:
    """Return the regressors for the `rows` rows that follow `index`."""
    if not model.regressors:
        if exog is not None:
            raise ValueError("exog was given, but the model was fitted without regressors")
        return np.zeros((rows, 0))
    if exog is None:
        raise ValueError(
            f"the model has the regressors {', '.join(model.regressors)}: pass their values for "
            f"the {rows} later rows as exog"
        )
    values, given = read_rows(exog, Labels(model.regressors), "exog")
    if len(values) != rows:
        raise ValueError(f"exog has {len(values)} rows, but {rows} are needed")
    check_cells(values, model.regressors, "exog", may_be_missing)
    dates.check_follows(given, index, "exog")
    return values


def forecast(record: Record, question: Question) -> Forecast:
    """See `Fit.forecast`."""
    question, model = question.checked(), record.model
    later, index = later_rows(model, record.labels, question)
    state, added = record.state, None
    if question.estimation_error:
        added = added_covariance(record, later, question.aggregated)[None]
        if np.isnan(added).any():
            raise lacking_errors(record, "a forecast with estimation_error")
    result = answer(model.structure, record.estimates.plain, state, later, question, added)
    return with_labels(Forecast(*(part[0] for part in result)), record.labels, index)


def forecast_many(records: Records, question: Question) -> Forecast:
    """See `Fits.forecast`."""
    question, s, fitted = question.checked(), records.structure, records.fitted
    exogs = per_member(question.exog, records.ids)
    givens = per_member(question.given, records.ids, "given")
    if question.estimation_error and records.stderr_kind is None:
        raise lacking_errors(records.member(0), "a forecast with estimation_error")

    def later_of(i: int) -> Series:
        own = question._replace(exog=exogs[i], given=givens[i])
        try:
            return later_rows(records.model, records.members[i].labels, own)[0]
        except ValueError as error:
            raise ValueError(f"series {records.ids[i]!r}: {error}") from None

    shapes = [(s.m,)] * 4 + [(s.m, s.m)]
    result = Forecast(*(np.full((len(exogs), question.steps, *shape), np.nan) for shape in shapes))
    for first in range(0, len(fitted), _MEMBERS_AT_ONCE):
        part = fitted[first : first + _MEMBERS_AT_ONCE]
        x, state = records.estimates.plain[part], records.state.take(part)
        each, added = [*map(later_of, part)], None
        if question.estimation_error:
            pairs = zip(map(records.member, part), each, strict=True)
            added = np.stack(
                [added_covariance(*pair, question.aggregated, len(fitted)) for pair in pairs]
            )
        later = Series(*map(np.concatenate, zip(*each, strict=True)))
        for whole, piece in zip(result, answer(s, x, state, later, question, added), strict=True):
            whole[part] = piece
    return result


def later_rows(model: Model, labels: Labels, question: Question) -> tuple[Series, "Index | None"]:
    """Return the rows to forecast, NaN but for the given cells, and any labels they came with."""
    exog = later_exog(model, question.exog, question.steps, labels.index)
    cells, index = read_given(question.given, labels, question.steps)
    of_exog = exog_index(model, question.exog)
    later = Series(cells[None], exog[None], np.array([question.steps]))
    return later, index if of_exog is None else of_exog


def exog_index(model: Model, exog: "Table | None") -> "Index | None":
    """Return the row labels of later regressors, if any. They may skip holidays."""
    return None if exog is None else read_rows(exog, Labels(model.regressors), "exog")[1]


def answer(
    s: Structure,
    x: np.ndarray,
    state: FilterState,
    later: Series,
    question: Question,
    added: np.ndarray | None,
) -> Forecast:
    """Forecast each member over the rows `later`, with any covariance `added` to the model's."""
    mean, cov = _moments(s, x, state, later, question.aggregated)
    is_set, free_cov = pinned(s, ~np.isnan(later.y), question.aggregated), cov
    if s.student and not np.isnan(later.y).all():  # The tails are those of a free forecast.
        nothing = later._replace(y=np.full_like(later.y, np.nan))
        free_cov = _moments(s, x, state, nothing, question.aggregated)[1]
    quantile = forecast_quantile(question.level, s.df(x), free_cov.diagonal(axis1=2, axis2=3))
    mean, cov = np.where(is_set, later.y, mean), cov if added is None else cov + added
    cov = np.where(is_set[..., None] | is_set[..., None, :], 0, cov)
    stderr = np.sqrt(cov.diagonal(axis1=2, axis2=3).clip(0))
    return Forecast(mean, stderr, mean - quantile * stderr, mean + quantile * stderr, cov)


def _moments(
    s: Structure, x: np.ndarray, state: FilterState, later: Series, aggregated: bool
) -> tuple[np.ndarray, np.ndarray]:
    """With no cell given, the filter's predictions of the data are the answer."""
    if np.isnan(later.y).all() and (aggregated or not s.aggregation):
        return filter_more(s, x, state, later)[:2]
    return smooth_more(s, x, state, later, aggregated)
