"""The predictive distribution of a fit, from its filter's last state."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._core.boundary import checked_count, checked_flag
from ..._data import dates
from ..._data.cells import check_cells
from ..._data.kinds import Index, Table
from ..._data.labels import Excerpt, Labels, read_rows
from ..._data.matching import following_rows
from ..._data.series import Series
from ..._estimation.filter.filtering import FilterState, filter_more
from ..._estimation.filter.smoothing import pinned, smooth_more
from ..._estimation.record import Record, Records
from ..._model.model import Model
from ..._model.structure import Structure
from ..directions import lacking_errors
from ..tails import check_level
from .conditions import Steering, read_scenario
from .distributions import Distribution, Draw, Patched, Sampled, Stack, Student, StudentSums
from .estimation_error import forecast_slopes
from .factor_paths import factor_forecast
from .paths import Paths
from .resampling import resampler
from .result import MOST_NUMBERS, Forecast, Origin, checked_paths, labelled, too_many_paths
from .scenarios import read_given
from .undoing import sampled, undone

MOST_STEPS = 1_000_000
_MEMBERS_AT_ONCE = 512


class Question(NamedTuple):
    """The arguments of `forecast`. `exog` and `given` are tables, or for `Fits`, many of them."""

    steps: int
    exog: Any = None
    level: float = 0.95
    given: Any = None
    estimation_error: bool = False
    aggregated: bool = False
    steering: Steering = Steering()

    def checked(self) -> "Question":
        """Return the question, or raise for an argument that no model could take."""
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
    model: Model,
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
    dates.check_follows(given, index, "exog")
    return Excerpt(values, given)


def forecast(record: Record, question: Question) -> Forecast:
    """See `Fit.forecast`."""
    distribution, origin = predictive(record, question)
    return labelled(distribution, question.level, [origin])


def simulate(record: Record, steps: int, paths: int, exog: "Table | None", seed: int) -> np.ndarray:
    """See `Fit.simulate`."""
    count = checked_count("paths", paths, 1)
    state = None if record.noise or record.has_factors else record.state
    if count * checked_steps(steps) * record.structure.m > MOST_NUMBERS:
        raise too_many_paths(count, steps)
    if state and not (np.isfinite(state.mean).all() and np.isfinite(state.cov).all()):
        raise ValueError(
            f"the estimates give no forecasts to draw from: {record.estimates.message[0]}"
        )
    return checked_paths(predictive(record, Question(steps, exog))[0], count, seed)


def predictive(record: Record, question: Question) -> tuple[Distribution, Origin]:
    """Return one fit's distribution of the later rows, and what labels them."""
    question, steps = question.checked(), record.steps
    record.check_fitted()
    later, index = later_rows(record.model, record.labels, question)
    origin = Origin(record.labels, record.length, index)
    if not steps:
        return _of_the_model(record, later, question, index), origin
    rows, given = record.later_rows(later.exog[0], index), later.y[0]
    strict = tuple(transform._replace(least=0) for transform in steps.transforms)
    replace(steps, transforms=strict).check(given, record.labels.names, "given")
    if set_aside := [
        record.labels.names[j] for j in steps.aside if not np.isnan(given[:, j]).all()
    ]:
        raise ValueError(f"given sets {set_aside[0]!r}, which is forecast by its exact relation")
    values = np.full(given.shape, np.nan) if np.isnan(given).all() else steps.forward(given, rows)
    if record.noise:
        draw: Draw
        draw = free = resampler(record, rows, values * np.nan if question.steering else values)
        if question.steering:
            scenario = read_scenario(record, question.steering, values, later.exog[0], index)
            draw = scenario.resampled(record, free, free.centre)
        return sampled(draw, steps, rows, given, usual=free.usual_variance), origin
    base = _of_the_model(record, later._replace(y=values[None]), question, index)
    if not question.aggregated:  # A given sum is no value of its series.
        given = np.where(
            np.isin(range(len(given.T)), record.structure.aggregation.columns), np.nan, given
        )
    steps = record.steps_of(question.aggregated) or steps
    return undone(base, steps, rows, given, record.structure.shocks.is_normal), origin


def _of_the_model(
    record: Record, later: Series, question: Question, index: "Index | None"
) -> Distribution:
    """Return the distribution of what the steps leave of the rows `later`."""
    s, x = record.structure, record.estimates.plain
    if record.has_factors:
        if question.steering:
            raise ValueError("driven_by and identify do not go with Factors: use given alone")
        asked = question.aggregated, question.estimation_error
        return factor_forecast(record, later.y[0], later.exog[0], *asked)
    if question.steering:
        scenario = read_scenario(record, question.steering, later.y[0], later.exog[0], index)
        later = later._replace(y=later.y * np.nan)
        free = ahead_of(s, x, record.state, later, False)[0].member(0)
        return scenario.distribution(record, free, later, question.estimation_error)
    paths, cov = ahead_of(s, x, record.state, later, question.aggregated)
    paths = paths.member(0)
    if question.estimation_error:
        paths = replace(paths, slopes=forecast_slopes(record, later, question.aggregated))
        if np.isnan(paths.slopes).any():
            raise lacking_errors(record, "a forecast with estimation_error")
    return _distribution(paths, cov[0])


def one_step(record: Record, rows: np.ndarray) -> Distribution:
    """Return the distribution of each of these `rows` of the data, given the rows before it."""
    mean = record.predicted[rows]
    if record.noise:
        spread = record.recursion.spread[rows, :, None]
        cov = record.equation.correlation * spread * spread.mT
    elif record.has_factors:
        cov = record.factor_pass.one_step_cov(np.arange(record.length)[rows])
    else:
        cov = record.filtered.scaled_cov[0, rows]
    is_unknown = np.isnan(mean)[..., None] | np.isnan(mean)[..., None, :]
    base = Student(mean, np.where(is_unknown, np.nan, cov), record.structure.df(record.plain))
    if not (steps := record.steps):
        return base
    free = np.full(mean.shape, np.nan)
    supports = tuple(own._replace(total=None) for own in steps.supports)
    steps = replace(steps, watch=None, supports=supports, once=())
    return undone(base, steps, record.rows.take(rows), free, record.structure.shocks.is_normal)


def forecast_many(records: Records, question: Question) -> Forecast:
    """Forecast members of one model in batches. `exog` and `given` have an entry for each."""
    question, s, fitted = question.checked(), records.structure, records.fitted
    exogs, givens = question.exog, question.given
    if question.estimation_error and records.stderr_kind is None:
        raise lacking_errors(records.member(0), "a forecast with estimation_error")
    pairs = zip(records.members, records.state.rows.tolist(), strict=True)
    origins = [Origin(member.labels, rows) for member, rows in pairs]

    def later_of(i: int) -> Series:
        own = question._replace(exog=exogs[i], given=givens[i])
        try:
            later, index = later_rows(records.model, origins[i].labels, own)
        except ValueError as error:
            raise ValueError(f"series {records.ids[i]!r}: {error}") from None
        origins[i] = origins[i]._replace(later=index)
        return later

    parts: list[tuple[int | np.ndarray, Distribution]] = []
    for first in range(0, len(fitted), _MEMBERS_AT_ONCE):
        part = fitted[first : first + _MEMBERS_AT_ONCE]
        x, state, each = (
            records.estimates.plain[part],
            records.state.take(part),
            [*map(later_of, part)],
        )
        later = Series(*map(np.concatenate, zip(*each, strict=True)))
        if question.steering or records.has_factors:
            for i, one in zip(part, each, strict=True):
                parts.append((i, _of_the_model(records.member(i), one, question, origins[i].later)))
            continue
        paths, cov = ahead_of(s, x, state, later, question.aggregated)
        if not (question.estimation_error or paths.need_sampling):
            parts.append((part, _distribution(paths, cov)))
            continue
        for k, i in enumerate(part):
            own = paths.member(k)
            if question.estimation_error:
                asked = (records.member(i), each[k], question.aggregated, len(fitted))
                own = replace(own, slopes=forecast_slopes(*asked))
            parts.append((i, _distribution(own, cov[k])))
    stack = Stack(parts, (len(origins), question.steps, s.m))
    return labelled(stack, question.level, origins, records.ids, records.keys)


def later_rows(model: Model, labels: Labels, question: Question) -> tuple[Series, "Index | None"]:
    """Return the rows to forecast, NaN but for the given cells, and any labels they came with."""
    exog = later_exog(model, question.exog, question.steps, labels.index)
    cells, index = read_given(question.given, labels, question.steps)
    later = Series(cells[None], exog.values[None], np.array([question.steps]))
    return later, index if exog.index is None else exog.index


def ahead_of(
    s: Structure, x: np.ndarray, state: FilterState, later: Series, aggregated: bool
) -> tuple[Paths, np.ndarray]:
    """Return what draws each member's rows `later`, which holds their mean, and each step's
    covariance were the shocks' variances constant. The estimates count as known.
    """
    is_set, surprise = pinned(s, ~np.isnan(later.y), aggregated), later.y
    # The smoother knows nothing of GARCH, whose variances weigh the given cells against each other.
    by_paths = s.shocks.varies and not np.isnan(later.y).all()
    known = later._replace(y=np.full_like(later.y, np.nan)) if by_paths else later
    mean, cov = _moments(s, x, state, known, aggregated)
    if by_paths:
        surprise = later.y - _moments(s, x, state, known, True)[0]
    slopes = np.zeros((len(x), 0, *mean.shape[1:]))
    zeros = np.broadcast_to(0.0, cov.shape)
    paths = Paths(s, x, state.cov, state.scale, mean, surprise, is_set, slopes, zeros, aggregated)
    if not (s.shocks.is_normal or paths.need_sampling or mean.shape[1] == 1):
        from_known_state = _moments(s, x, state._replace(cov=0 * state.cov), later, aggregated)
        paths = replace(paths, later_cov=from_known_state[1])
    if by_paths:
        mean = mean + [paths.member(i).scenario_effect() for i in range(len(x))]
    cov = np.where(is_set[..., None] | is_set[..., None, :], 0, cov)
    return replace(paths, mean=np.where(is_set, later.y, mean)), cov


def _distribution(paths: Paths, cov: np.ndarray) -> Distribution:
    """Return the distribution of these paths, in closed form as far as there is one."""
    mean, df, varies = paths.mean, paths.s.df(paths.x)[..., None, None], paths.s.shocks.varies
    slopes = np.moveaxis(np.where(paths.is_set[..., None, :, :], 0, paths.slopes), -3, -1)
    added = slopes @ slopes.mT
    if paths.has_scenario and paths.need_sampling:
        return Sampled(paths, mean.shape, mean, None if varies else cov + added)
    cov = paths.free_covariance() if varies else cov

    def first_rows(count: int) -> Distribution:
        """With constant variances, or for one row, the error is a sum of independent shocks."""
        centre = mean[..., :count, :]
        own, later, extra = (a[..., :count, :, :] for a in (cov, paths.later_cov, added))
        if np.isinf(df).all() or (count == 1 and not slopes.size):
            return Student(centre, own + extra, df, paths)
        return StudentSums(centre, own, later, extra, df, paths)

    if (steps := mean.shape[-2]) == 1 or paths.s.shocks.is_normal:
        return first_rows(steps)
    whole = Sampled(paths, mean.shape, mean, cov + added) if varies else first_rows(steps)
    return Patched(whole, first_rows(1), np.s_[..., :1, :])


def _moments(
    s: Structure, x: np.ndarray, state: FilterState, later: Series, aggregated: bool
) -> tuple[np.ndarray, np.ndarray]:
    """With no cell given, the filter's predictions of the data are the answer."""
    if np.isnan(later.y).all() and (aggregated or not s.aggregation):
        return filter_more(s, x, state, later)[:2]
    return smooth_more(s, x, state, later, aggregated)
