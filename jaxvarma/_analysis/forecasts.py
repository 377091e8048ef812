"""Forecasts with intervals, from a filter's state."""

from typing import NamedTuple

import numpy as np

from .._core.boundary import checked_count
from .._data import dates
from .._data.cells import check_cells
from .._data.kinds import Frame, Index, Table
from .._data.labels import Labels, read_rows
from .._data.panel import per_member
from .._data.series import Series
from .._estimation.filter.filtering import FilterState, filter_more
from .._estimation.record import Record, Records
from .._model.model import Model
from .tails import check_level, forecast_quantile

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


def forecast(record: Record, steps: int, exog: "Table | None", level: float) -> Forecast:
    """See `Fit.forecast`."""
    future = later_exog(record.model, exog, checked_steps(steps), record.labels.index)
    result = forecast_from(record.model, record.estimates.plain, record.state, future[None], level)
    given = exog_index(record.model, exog)
    return with_labels(Forecast(*(part[0] for part in result)), record.labels, given)


def forecast_many(records: Records, steps: int, exog: object, level: float) -> Forecast:
    """See `Fits.forecast`."""
    steps, m, fitted = checked_steps(steps), records.structure.m, records.fitted
    check_level(level)
    given = per_member(exog, records.ids)

    def future_of(i: int) -> np.ndarray:
        try:
            return later_exog(records.model, given[i], steps, records.members[i].labels.index)
        except ValueError as error:
            raise ValueError(f"series {records.ids[i]!r}: {error}") from None

    shapes = [(m,)] * 4 + [(m, m)]
    result = Forecast(*(np.full((len(given), steps, *shape), np.nan) for shape in shapes))
    for first in range(0, len(fitted), _MEMBERS_AT_ONCE):
        part = fitted[first : first + _MEMBERS_AT_ONCE]
        x, state = records.estimates.plain[part], records.state.take(part)
        found = forecast_from(records.model, x, state, np.stack([*map(future_of, part)]), level)
        for whole, piece in zip(result, found, strict=True):
            whole[part] = piece
    return result


def exog_index(model: Model, exog: "Table | None") -> "Index | None":
    """Return the row labels of later regressors, if any. They may skip holidays."""
    return None if exog is None else read_rows(exog, Labels(model.regressors), "exog")[1]


def forecast_from(
    model: Model, x: np.ndarray, state: FilterState, exog: np.ndarray, level: float
) -> Forecast:
    """Forecast each member over the rows of `exog`, `(members, steps, k)`."""
    count, steps, _ = exog.shape
    check_level(level)
    unknown = Series(
        np.full((count, steps, model.structure.m), np.nan), exog, np.full(count, steps)
    )
    mean, cov, *_ = filter_more(model.structure, x, state, unknown)
    stderr = np.sqrt(np.diagonal(cov, axis1=2, axis2=3))
    reach = stderr * forecast_quantile(level, model.structure.df(x), stderr**2)
    return Forecast(mean, stderr, mean - reach, mean + reach, cov)
