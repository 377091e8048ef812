"""Forecasts with intervals, from a filter's state."""

from numbers import Real
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from .._core.boundary import checked_count
from .._data import dates
from .._data.labels import Labels, read_rows
from .._data.series import Series
from .._estimation.filter.filtering import FilterState, filter_more
from .._model.model import Model

MOST_STEPS = 1_000_000


class Forecast(NamedTuple):
    """`mean`, `stderr`, `lower` and `upper` are `(steps, m)`, and DataFrames if `y` was pandas.

    `cov` is the `(steps, m, m)` array of each step's error covariance. From `Fits`, every field is
    an array that leads with the member.
    """

    mean: Any
    stderr: Any
    lower: Any
    upper: Any
    cov: np.ndarray


def with_labels(forecast: Forecast, labels: Labels, given: Any = None) -> Forecast:
    """Give one series' forecast the columns of its `y`, and the row labels that follow."""
    index = labels.future(len(forecast.mean), given)
    mean, stderr, lower, upper = (labels.frame(part, index) for part in forecast[:4])
    return Forecast(mean, stderr, lower, upper, forecast.cov)


def check_level(level: float) -> None:
    """Raise unless `level` can be the probability of an interval."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")


def normal_quantile(level: float) -> float:
    """Return how many standard errors a two-sided interval of this `level` reaches."""
    check_level(level)
    return NormalDist().inv_cdf((1 + level) / 2)


def checked_steps(steps: int) -> int:
    """Return the number of rows to look ahead."""
    if checked_count("steps", steps, 1) > MOST_STEPS:
        raise ValueError(f"steps is {steps}, and the limit is {MOST_STEPS}")
    return int(steps)


def later_exog(model: Model, exog: Any, rows: int, index: Any) -> np.ndarray:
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
    dates.check_follows(given, index, "exog")
    return values


def exog_index(model: Model, exog: Any) -> Any:
    """Return the row labels of later regressors, if any. They may skip holidays."""
    return None if exog is None else read_rows(exog, Labels(model.regressors), "exog")[1]


def forecast_from(
    model: Model, x: np.ndarray, state: FilterState, exog: np.ndarray, level: float
) -> Forecast:
    """Forecast each member over the rows of `exog`, `(members, steps, k)`."""
    count, steps, _ = exog.shape
    reach = normal_quantile(level)
    unknown = Series(
        np.full((count, steps, model.structure.m), np.nan), exog, np.full(count, steps)
    )
    mean, cov, *_ = filter_more(model.structure, x, state, unknown)
    stderr = np.sqrt(np.diagonal(cov, axis1=2, axis2=3))
    return Forecast(mean, stderr, mean - reach * stderr, mean + reach * stderr, cov)
