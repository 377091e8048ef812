"""The predictive distribution of a fit, from its filter's last state."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._analysis.text import check_level
from .._core.params import checked_count, checked_flag
from .._core.sizes import MOST_NUMBERS, too_many_paths
from .._data.dates import TimeIndex
from .._data.labels import Excerpt, Index, Labels, Table, check_cells, read_rows
from .._data.matching import following_rows
from .._data.series import Series
from .._distributions.base import Distribution
from .._distributions.closed_forms import Student
from .._families.base import Bootstrap, Future
from .._families.catalogue import Membership
from .._families.results import PanelResults, Results
from .._model.model import Model
from .._prep.calendar import Rows
from .borrowing import borrowed
from .conditional import Conditions, read_scenario
from .given import read_given
from .membership import split_exog
from .result import Forecast, Origin, checked_paths, labelled
from .undoing import sampled, undone

MOST_STEPS = 1_000_000


class ForecastRequest(NamedTuple):
    """The arguments of `forecast`. `exog` and `given` are tables, or for `Fits`, many of them."""

    steps: int
    exog: Any = None
    level: float = 0.95
    given: Any = None
    estimation_error: bool = False
    aggregated: bool = False
    steering: Conditions = Conditions()

    def checked(self) -> "ForecastRequest":
        """Return the request, or raise for an argument that no model could take."""
        check_level(self.level)
        checked_flag("estimation_error", self.estimation_error)
        checked_flag("aggregated", self.aggregated)
        return self._replace(steps=checked_steps(self.steps))


def checked_steps(steps: int) -> int:
    """Return the number of rows to look ahead."""
    if checked_count("steps", steps, 1) > MOST_STEPS:
        raise ValueError(f"steps is {steps}, and the limit is {MOST_STEPS}")
    return int(steps)


def later_exog(
    model: Model | Membership | PanelResults,
    exog: "Table | None",
    rows: int,
    index: "Index | None",
    may_be_missing: np.ndarray | bool = False,
) -> Excerpt:
    """Return the regressors for the `rows` rows that follow `index`, with any labels of theirs,
    which may skip holidays. Dated ones are picked out by date.
    """
    if not model.regressors:
        if exog is not None:
            raise ValueError("exog was given, but the model was fitted without regressors")
        return Excerpt(np.zeros((rows, 0)), None)
    if exog is None:
        raise ValueError(
            f"the model has the regressors {', '.join(model.regressors)}: pass their values for "
            f"the {rows} later rows as exog"
        )
    values, given = read_rows(exog, Labels(model.regressors), "exog")
    if found := following_rows(index, given, rows):
        values, given = values[found[0]], found[1]
    if len(values) != rows:
        raise ValueError(f"exog has {len(values)} rows, but {rows} are needed")
    check_cells(values, model.regressors, "exog", may_be_missing)
    TimeIndex.of(index).check_follows(given, "exog")
    return Excerpt(values, given)


def forecast(results: Results, request: ForecastRequest) -> Forecast:
    """See `Fit.forecast`."""
    distribution, origin = predictive(results, request)
    return labelled(distribution, request.level, [origin])


def simulate(
    results: Results, steps: int, paths: int, exog: "Table | None", seed: int
) -> np.ndarray:
    """See `Fit.simulate`."""
    count = checked_count("paths", paths, 1)
    if count * checked_steps(steps) * results.structure.m > MOST_NUMBERS:
        raise too_many_paths(count, steps)
    if not all(np.isfinite(part).all() for part in results.state):
        raise ValueError(
            f"the estimates give no forecasts to draw from: {results.estimates.message[0]}"
        )
    return checked_paths(predictive(results, ForecastRequest(steps, exog))[0], count, seed)


def predictive(results: Results, request: ForecastRequest) -> tuple[Distribution, Origin]:
    """Return one fit's distribution of the later rows, and what labels them."""
    exog, every = split_exog(results, request.exog)
    found, origin = _of_model(results, request := request._replace(exog=exog))
    if not (own := results.membership) or not own.pool or request.steering:
        return found, origin
    steps, index, cells = (
        request.steps,
        origin.later,
        read_given(request.given, results.labels, request.steps)[0],
    )
    x = np.full((steps, len(own.regressors)), np.nan)
    if every:
        later = later_exog(
            own, every, steps, results.labels.index, np.isnan(every.values).all(axis=0)
        )
        x, index = later.values, later.index if index is None else index
    return borrowed(found, results, x, index, cells), origin


def _of_model(results: Results, request: ForecastRequest) -> tuple[Distribution, Origin]:
    request, prep = request.checked(), results.prep
    results.check_fitted()
    later, index = later_rows(results.model, results.labels, request)
    origin = Origin(results.labels, results.length, index)
    rows, given = results.later_rows(later.exog[0], index), later.y[0]
    values = _in_model_units(results, given, rows)
    future = Future(rows, values, request.aggregated, request.estimation_error)
    if request.steering:
        future = with_scenario(future, results, request.steering, index)
    base = results.family.forecast(results, future)
    if isinstance(base, Bootstrap):
        assert prep
        return sampled(base.draw, prep, rows, given, usual=base.usual_variance), origin
    if not prep:
        return base, origin
    if not request.aggregated:  # A given sum is no value of its series.
        is_sum = np.isin(range(len(given.T)), results.structure.aggregation.columns)
        given = np.where(is_sum, np.nan, given)
    prep = results.prep_of(request.aggregated) or prep
    return undone(base, prep, rows, given, results.structure.shocks.is_normal), origin


def _in_model_units(results: Results, given: np.ndarray, rows: Rows) -> np.ndarray:
    """Return the `given` cells after preprocessing, or raise at one that it cannot take."""
    if not (prep := results.prep) or np.isnan(given).all():
        return given
    names, strict = results.labels.names, tuple(t._replace(least=0) for t in prep.transforms)
    # A zero that a chosen transform cannot take is a closure, which is a gap to the model.
    is_closable = [t.power != 1 and t.least > 0 >= t.shift for t in prep.transforms]
    given = np.where((given == 0) & is_closable, np.nan, given)
    replace(prep, transforms=strict).check(given, names, "given")
    for j in (j for j in prep.aside if not np.isnan(given[:, j]).all()):
        raise ValueError(f"given sets {names[j]!r}, which is forecast by its exact relation")
    return prep.forward(given, rows)


def with_scenario(
    future: Future, results: Results, conditions: Conditions, index: "Index | None"
) -> Future:
    """Return the `future` with the structural shocks that are to bring its given cells about."""
    if results.family.latent:
        raise ValueError("driven_by and identify do not go with Factors: use given alone")
    scenario = read_scenario(results, conditions, future.given, future.rows.exog, index)
    return future._replace(scenario=scenario)


def one_step(results: Results, rows: np.ndarray) -> Distribution:
    """Return the distribution of each of these `rows` of the data, given the rows before it."""
    mean = results.predicted[rows]
    cov = results.filter.one_step_cov(np.arange(results.length)[rows])
    is_unknown = np.isnan(mean)[..., None] | np.isnan(mean)[..., None, :]
    base = Student(mean, np.where(is_unknown, np.nan, cov), results.structure.df(results.reduced))
    if not (prep := results.prep):
        return base
    free = np.full(mean.shape, np.nan)
    supports = tuple(own._replace(total=None) for own in prep.supports)
    prep = replace(prep, watch=None, supports=supports, once=())
    return undone(base, prep, results.rows.take(rows), free, results.structure.shocks.is_normal)


def later_rows(
    model: Model, labels: Labels, request: ForecastRequest
) -> tuple[Series, "Index | None"]:
    """Return the rows to forecast, NaN but for the given cells, and any labels they came with."""
    exog = later_exog(model, request.exog, request.steps, labels.index)
    cells, index = read_given(request.given, labels, request.steps)
    later = Series(cells[None], exog.values[None], np.array([request.steps]))
    return later, index if exog.index is None else exog.index
