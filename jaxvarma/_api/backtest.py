"""`backtest`: forecast from many origins, each time from the rows before it alone."""

import inspect
import math
import operator
import re
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._analysis.text import Report, check_level
from .._core.params import checked_count
from .._data.dates import TimeIndex, is_dated, standard
from .._data.labels import (
    DataFrame,
    Excerpt,
    Frame,
    Index,
    Labels,
    Table,
    check_cells,
    is_pandas,
    read_exog,
    read_y,
)
from .._data.matching import beside, common_times, placed
from .._data.panel import Id, Keys, checked_absent, panel_grid, read_panel, with_gaps
from .._data.tables import if_listed
from .._data.totals import checked_levels, summed
from .._distributions.closed_forms import Student
from .._families.delta import frozen
from .._forecast import scores
from .._forecast.forecasting import checked_steps
from .._forecast.result import all_scores
from .._forecast.scores import Scored, Trials, baselines, naive_errors
from .._model.aggregation import Aggregate
from .._runtime.compiler import cores
from .._runtime.executors import completed
from .._runtime.programs import in_bulk
from .._runtime.progress import progress_bar, without_bars
from .alerts import gathering, warn
from .auto import auto
from .auto_many import auto_many
from .fit import Fit
from .panel_trials import PanelJob, takes_panel, without_covariates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Maker = Callable[..., Any]  # of a `Fit`, or if it takes a panel, of a `Fits`
_BASELINES = ("mean", "last")


class Failure(NamedTuple):
    """A model that raised an error at an origin, counted in rows before it.

    An error that recurs at every later origin is listed once, and its `message` says so. In a
    panel, the message begins with the member's id.
    """

    model: str
    origin: int
    message: str


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Report):
    """What `backtest` returns. `failures` lists the `model`, `origin` and `message` of each."""

    _trials: Trials
    failures: tuple[Failure, ...]
    _ids: list[Hashable] | None = None  # of a panel's members
    _keys: Keys = Keys()  # noqa: RUF009

    @property
    def errors(self) -> dict[str, np.ndarray]:
        """Each model's actual less forecast values, `(origins, steps, m)`.

        They are NaN past the end, at a gap, and where the model failed. For a panel they lead with
        the member, in the order of `table`.
        """
        found = {name: scored.errors for name, scored in self._trials.models.items()}
        if self._ids is not None:
            shape = (-1, len(self._ids), self._trials.steps, len(self._trials.series))
            found = {name: each.reshape(shape).swapaxes(0, 1) for name, each in found.items()}
        return {name: frozen(each) for name, each in found.items()}

    @property
    def origins(self) -> np.ndarray:
        """How many rows came before each origin; in a panel, how many of all its times."""
        return frozen(self._trials.origins[:: self._trials.members])

    @cached_property
    def table(self) -> DataFrame:
        """By `model`, `series` and `step`: `rmse`, `mae`, `coverage`, the `count` of errors, the
        mean `crps` and `log_score`, and `mase`. A higher log score is better. For a panel, the
        level `id`, or one for each of several keys, follows `model`.
        """
        import pandas as pd

        if self._ids is None:
            return self.overall
        whole = pd.concat([scores.table(self._trials.member(i)) for i in range(len(self._ids))])
        named = self._keys.columns(self._ids, ("model", "series", "step", *whole.columns))
        ids = [own.rename(name).repeat(len(self.overall)) for name, own in named.items()]
        whole = whole.set_index(ids, append=True).reorder_levels(
            ["model", *named, "series", "step"]
        )
        by_model = np.arange(len(whole)).reshape(len(self._ids), len(self._trials.models), -1)
        return whole.iloc[by_model.swapaxes(0, 1).ravel()]

    @cached_property
    def overall(self) -> DataFrame:
        """The figures of `table` over all of a panel's members, by `model`, `series` and `step`."""
        return scores.table(self._trials)

    def compare(self, a: str, b: str, loss: str = "mse") -> DataFrame:
        """Return a DataFrame of Diebold and Mariano's test of equal loss, by `series` and `step`.

        A negative `statistic` favours `a`, as does a ratio such as `mse_ratio` below 1, or a
        positive `log_score_gain`. `p_value` is two-sided. Only the origins at which both models
        have an error count. For a panel, the test is of the members' mean loss at each origin.

        Args:
            a, b: The names of two models, which may be baselines such as `"last"`.
            loss: `"mse"`, `"mae"`, `"crps"` or `"log_score"`.

        Example:
            `test.compare("auto", "last", loss="crps")`
        """
        return scores.compare(self._trials, a, b, loss)

    def plot(self) -> "Figure":
        """Return a matplotlib figure of each model's errors, by step and over time.

        Example:
            `test.plot().savefig("errors.png")`
        """
        from .._reports.plots import forecasts

        return forecasts.plot_backtest(self._trials)

    def plot_calibration(self) -> "Figure":
        """Return a matplotlib figure of the share of outcomes below each forecast quantile.

        A calibrated model follows the diagonal, within the grey band at 95% of the points.

        Example:
            `test.plot_calibration().savefig("calibration.png")`
        """
        from .._reports.plots import forecasts

        return forecasts.plot_calibration(self._trials)

    def _lines(self) -> list[str]:
        names = ", ".join(dict.fromkeys(repr(failure.model) for failure in self.failures))
        failed = ["", f"{names} failed at some origins: see .failures"] if names else []
        return [*scores.overview(self._trials), *failed]


class _Outcome(NamedTuple):
    forecasts: np.ndarray  # (origins, fields of Scored, steps, m)
    failures: list[tuple[int, str]]
    warnings: list[str]


class _Member(NamedTuple):
    y: Frame
    exog: "Frame | None"
    places: np.ndarray  # of its rows, among all the times


class _Study(NamedTuple):
    """The data: one table, or a panel's members by position."""

    members: dict[int, _Member]
    ids: list[Hashable] | None
    series: tuple[str, ...]
    length: int
    times: "Index | None"
    notes: list[str]
    keys: Keys = Keys()

    def naming(self, i: int) -> str:
        return "" if self.ids is None else f"series {self.ids[i]!r}: "


def backtest(
    y: Table,
    models: Mapping[str, Maker],
    *,
    steps: int = 1,
    start: Any = 0.6,
    refit: int = 1,
    window: int | None = None,
    exog: "Table | None" = None,
    level: float = 0.95,
    executor: Any = None,
    progress: bool | None = None,
    period: int | None = None,
    id: Id = None,
    time: Hashable = None,
    aggregate: Aggregate | None = None,
    totals: Sequence[Sequence[Hashable]] | None = None,
    absent: str = "gap",
) -> Backtest:
    """Score forecasts out of sample, from every row after `start`.

    Args:
        y, exog: As in `fit`. Later values of `exog` count as known.
        steps: How many rows to forecast from each origin.
        level: The level of the intervals whose coverage is counted.
        models: Names, and functions that fit the rows before an origin, such as
            `{"auto": jv.auto, "var": lambda y: jv.fit(y, (2, 0))}`. With `exog`, one that takes
            that argument is called as `model(y, exog=...)`. The models `"mean"` and `"last"` are
            always added, and `"season"` where there is one.
        start: The first date to forecast; or the number of rows before it, or their share.
        refit: Fit at every so many origins, and `update` between them.
        window: The most rows that a fit sees.
        executor, progress: As in `fit_many`.
        period: The rows in a season, for `"season"` and the MASE. By default the dates give it.
        id, time: The columns that make `y` a long table, as in `fit_many`; `exog` then names its
            columns too. `start` counts all the panel's times. Each member is fitted alone,
            unless a model has the argument `id`, as `auto_many` does, and so gets the whole table.
        aggregate: Passed on to each model that takes this argument, as `auto` does.
        totals, absent: As in `auto_many`. Totals are scored as members. `auto` and `auto_many`
            make them add up, and any other model forecasts each alone.

    A model that raises at an origin loses that origin alone. One `FitWarning` sums up such
    failures, and the fits' own warnings. If every model fails everywhere, that is an error.

    Returns:
        A report to print, with `.table`, `.overall`, `.errors`, `.origins`, `.failures`,
        `.compare(a, b)`, `.plot()` and `.plot_calibration()`.

    Example:
        `jv.backtest(y, {"auto": jv.auto}, steps=4, refit=20).table`
    """
    _check_models(models)
    if aggregate is not None:
        models = {
            name: partial(make, aggregate=aggregate) if _takes(make, "aggregate") else make
            for name, make in models.items()
        }
    check_level(level)
    steps, refit = checked_steps(steps), checked_count("refit", refit, 1)
    window = None if window is None else checked_count("window", window, 2)
    if id is not None or time is not None:
        y, models = without_covariates(y, models, id)
        study = _of_panel(y, exog, id, time, totals, checked_absent(absent))
    elif totals or checked_absent(absent):
        raise ValueError("totals and absent need a long table, with id= and time=")
    else:
        study = _of_one(y, exog)
    models = {name: _for_totals(make) if totals else make for name, make in models.items()}
    n, ids, m = study.length, study.ids, len(study.series)
    first, most_rows = _first_origin(start, n, study.times), window or n
    period = _checked_period(period, study.times, min(first, most_rows))
    jobs = {i: _Job(*own[:2], m, steps, most_rows, level) for i, own in study.members.items()}
    # Each member's own rows that are origins. They need two rows before them.
    origins = {
        i: range(max(2, int(own.places.searchsorted(first))), len(own.places))
        for i, own in study.members.items()
    }
    shape = (n - first, 1 if ids is None else len(ids))

    def blank() -> np.ndarray:
        return np.full((*shape, len(Scored._fields), steps, m), np.nan)

    def places(i: int, rows: range) -> tuple[np.ndarray, int]:
        return study.members[i].places[rows.start : rows.stop] - first, i

    joint = {name for name, make in models.items() if takes_panel(make)}
    whole = joint and PanelJob.of(study, totals, steps, most_rows, level)
    work: dict[int | None, Any] = {None: whole, **jobs}  # type: ignore[dict-item]
    tasks = (
        ((name, i, rows[k : k + refit]), partial(work[i].run, make, rows[k : k + refit]))
        for name, make in models.items()
        for i, rows in ([(None, range(first, n))] if name in joint else origins.items())
        for k in range(0, len(rows), refit)
    )
    found, count = {name: blank() for name in models}, sum(map(len, origins.values()))
    failed: dict[str, dict[int, list[tuple[int, str]]]] = {name: {} for name in models}
    notes, redone = list[tuple[str, str]](), list[BaseException]()
    with progress_bar(len(models) * count, "forecasts", progress) as bar:
        for (name, one, some), done in completed(operator.call, tasks, executor, cores(), redone):
            each: list[Any] = done[0] if one is None else [(one, some, *done[:2])]
            for i, rows, forecasts, errors in each:
                found[name][places(i, rows)] = forecasts
                failed[name].setdefault(i, []).extend(
                    (int(study.members[i].places[t]), study.naming(i) + text) for t, text in errors
                )
                bar.update(len(rows))
            notes += [(name, text) for text in done[-1]]
    pooled = {name: [f for part in own.values() for f in part] for name, own in failed.items()}
    if not count:
        raise ValueError("no series has an origin after start with two rows before it")
    if models and all(len(own) == count for own in pooled.values()):
        reasons = (f"{name!r} failed at every origin: {max(pooled[name])[1]}" for name in pooled)
        raise ValueError(". ".join(reasons))
    _warn_about(pooled, notes, redone, study.notes)

    units = np.full((*shape, m), np.nan)
    for i, rows in origins.items():
        if rows:
            simple, units[places(i, rows)] = _baselines(jobs[i], rows, period)
            for name in (name for name in simple if name not in models):
                if name not in found:
                    found[name] = blank()
                found[name][places(i, rows)] = np.stack(simple[name], axis=1)
    scored = {
        name: Scored._make(each.reshape(-1, *each.shape[2:]).swapaxes(0, 1))
        for name, each in found.items()
    }
    failures = [
        failure
        for name, own in failed.items()
        for i in sorted(own)
        for failure in _listed(name, sorted(own[i]), int(study.members[i].places[-1]) + 1)
    ]
    repeated = np.arange(first, n).repeat(shape[1])
    scales = units.reshape(-1, m)
    trials = Trials(scored, scales, study.series, repeated, study.times, level, shape[1])
    return Backtest(trials, tuple(failures), ids, study.keys)


def _for_totals(make: Maker) -> Maker:
    """Return `auto_many` in place of `auto`, with the same arguments, and no borrowing."""
    func, keywords = (make.func, make.keywords) if isinstance(make, partial) else (make, {})
    return partial(auto_many, pool=False, **keywords) if func is auto else make


def _of_one(y: Table, exog: "Table | None") -> _Study:
    y, exog = if_listed(y), if_listed(exog)
    values, labels = read_y(y, may_be_wide=True)
    check_cells(values, labels.names, "y", True)
    regressors, exog_labels = read_exog(exog, len(values), labels.index)
    later = None if exog is None else _as_given(exog, regressors, exog_labels)
    member = _Member(_as_given(y, values, labels), later, np.arange(len(values)))
    return _Study({0: member}, None, labels.names, len(values), labels.index, [])


def _of_panel(y: Table, exog: Any, id: Id, time: Hashable, totals: Any, is_zero: bool) -> _Study:
    """Members are lined up by date, or if they have none, by their last rows."""
    import pandas as pd

    panel = read_panel(y, exog, id, time)
    levels = checked_levels(totals, panel.keys, panel.ids)
    panel = with_gaps(panel, is_zero, bool(levels))[0]
    reasons = [m.refusal or "y has an infinity" * int(np.isinf(m.y).any()) for m in panel.members]
    sound = {i: member for i, member in enumerate(panel.members) if not reasons[i]}
    ids, indexes = panel.ids, [member.labels.index for member in sound.values()]
    times = panel_grid(indexes, "totals") if levels else common_times(indexes)
    if levels:
        sums = summed([ids[i] for i in sound], [*sound.values()], levels, times)
        sound, ids = sound | dict(enumerate(sums.values(), len(ids))), [*ids, *sums]
    n = max((len(m.y) for m in sound.values()), default=0) if times is None else len(times)
    members = {}
    for i, (values, x, labels, *_) in sound.items():
        places = beside(labels.index, times)
        if places is None or (np.diff(places) <= 0).any():
            places = np.arange(n - len(values), n)
        regressors = pd.DataFrame(x, labels.index, panel.regressors) if panel.regressors else None
        members[i] = _Member(labels.frame(values), regressors, places)
    left = [(key, reason) for key, reason in zip(panel.ids, reasons, strict=True) if reason]
    notes = [f"{len(left)} series are left out, first {k!r}: {text}." for k, text in left[:1]]
    return _Study(members, ids, panel.series, n, times, notes, panel.keys)


def _baselines(job: "_Job", rows: range, period: int) -> tuple[dict[str, Scored], np.ndarray]:
    """Return the scores of the simple forecasts, and the unit of the MASE."""
    values, origins = np.reshape(np.asarray(job.y), (-1, job.m)), np.array(rows)
    firsts = np.maximum(origins - job.window, 0)
    period = period if period < rows.start else 1  # A member may start late.
    padded = np.pad(values, ((0, job.steps), (0, 0)), constant_values=np.nan)
    actual = padded[origins[:, None] + range(job.steps)]
    found = baselines(values, firsts, origins, job.steps, period)
    scored = {name: _scored_normal(actual, *moments, job.level) for name, moments in found.items()}
    return scored, naive_errors(values, firsts, origins, period)


def _scored_normal(
    actual: np.ndarray, mean: np.ndarray, stderr: np.ndarray, level: float
) -> Scored:
    """Score a baseline, each of whose cells is normal."""
    actual, mean, stderr = (a[..., None] for a in np.broadcast_arrays(actual, mean, stderr))
    cells = Student(mean, stderr[..., None] ** 2)
    limits = cells.quantile(np.array([1 - level, 1 + level]) / 2)
    return Scored._make(a[..., 0] for a in Scored.of(actual, mean, limits, cells.scores(actual)))


def _check_models(models: Mapping[str, Maker]) -> None:
    if not isinstance(models, Mapping) or not all(map(callable, models.values())):
        raise ValueError(
            f"models must be a dict of functions, such as {{'auto': jv.auto}}, not {models!r}"
        )
    if taken := [name for name in _BASELINES if name in models]:
        raise ValueError(f"the model {taken[0]!r} is always there: give yours another name")


def _first_origin(start: Any, n: int, index: "Index | None") -> int:
    if start is not None and np.asarray(start).dtype.kind not in "biuf":
        first = _row_of(start, index)
        if index is not None and not 2 <= first < n:
            raise ValueError(
                f"start must be a date from {index[min(2, n - 1)]} to {index[-1]}, not {start!r}"
            )
        return first
    is_count = isinstance(start, Integral) and not isinstance(start, bool)
    is_share = np.ndim(start) == 0 and 0 < (start or 0) < 1
    first = int(start) if is_count else math.floor(start * n + 1e-9) if is_share else 0
    if not 2 <= first < n:
        raise ValueError(
            f"start must be a date, a number of rows from 2 to {n - 1}, or such a share of y, "
            f"not {start!r}"
        )
    return first


def _row_of(date: Any, index: "Index | None") -> int:
    """Return the first row that is not before `date`. Labels that are not dates must match it."""
    import pandas as pd

    if index is None or not is_dated(index):
        texts = [] if index is None else list(map(str, index))
        if str(date) not in texts:
            raise ValueError(
                f"start is {date!r}, but y has no dates, and no row with that label: give the "
                "number of rows before the first origin"
            )
        return texts.index(str(date))
    times, moment = standard(index), date.start_time if isinstance(date, pd.Period) else date
    try:
        if isinstance(times, pd.PeriodIndex):
            return int((times < pd.Period(moment, times.freq)).sum())
        is_quarter = isinstance(moment, str) and "Q" in moment.upper()
        moment = pd.Period(moment).start_time if is_quarter else pd.Timestamp(moment)
        return int(((times if moment.tz else times.tz_localize(None)) < moment).sum())
    except (TypeError, ValueError):
        raise ValueError(f"start must be a date like {index[-1]}, not {date!r}") from None


def _checked_period(period: int | None, index: "Index | None", rows: int) -> int:
    """Return the period, or 1 if the first fit's `rows` hold no more than one season."""
    if period is None:
        return found if (found := TimeIndex(index).period) < rows else 1
    if checked_count("period", period, 1) >= rows:
        raise ValueError(f"period is {period}, but the first fit sees only {rows} rows")
    return int(period)


def _as_given(table: Table, values: np.ndarray, labels: Labels) -> Frame:
    """Return checked data in the shape that the user's functions expect."""
    frame = labels.frame(values)
    if np.ndim(table) == 1:
        return frame.iloc[:, 0] if is_pandas(frame) else frame[:, 0]
    return frame


def _rows(table: Any, first: int, stop: int) -> Frame:
    """Return a copy, so that nothing leads from it to the other rows."""
    return (table.iloc if is_pandas(table) else table)[first:stop].copy()


@dataclass(frozen=True)
class _Job:
    """One table's forecasts, made for a stretch of origins at a time."""

    y: Frame
    exog: "Frame | None"
    m: int
    steps: int
    window: int
    level: float

    def run(self, make: Maker, origins: range) -> _Outcome:
        """Fit at the first origin, and again after any failure; otherwise update."""
        forecasts = np.full((len(origins), len(Scored._fields), self.steps, self.m), np.nan)
        failures, fit = [], None
        with gathering() as warnings, without_bars(), in_bulk():
            for k, t in enumerate(origins):
                try:
                    fit = self._fit(make, t) if fit is None else self._updated(fit, t)
                    ahead = self._forecast(fit, t)
                    forecasts[k, :, : ahead.shape[1]] = ahead
                except CancelledError:
                    raise
                except Exception as error:  # The user's function may raise anything.
                    failures.append((t, f"{type(error).__name__}: {error}"))
                    fit = None
        return _Outcome(forecasts, failures, warnings)

    def _fit(self, make: Maker, t: int) -> Fit:
        first, exog = max(0, t - self.window), {}
        if self.exog is not None and _takes(make, "exog"):
            exog["exog"] = _rows(self.exog, first, t)
        fit = make(_rows(self.y, first, t), **exog)
        if not isinstance(fit, Fit):
            raise TypeError(f"the model must return a Fit, not a {type(fit).__name__}")
        return fit

    def _dates(self, fit: Fit, first: int, stop: int) -> "Index | None":
        """Return the labels of these rows if the fit has a calendar, which must know the holidays.

        Any other model takes the rows as they stand, even if their dates are uneven.
        """
        results = fit._results
        if not (results.prep and results.prep.step and is_pandas(self.y)):
            return None
        index = self.y.index  # type: ignore[union-attr]
        found = beside(index[first - 1 : first], results.labels.index)
        return index[first:stop] if found is not None and found[0] == results.length - 1 else None

    def _updated(self, fit: Fit, t: int) -> Fit:
        row = Excerpt(self._actual(t - 1, t), self._dates(fit, t - 1, t))
        return fit.update(row, self._later_exog(fit, t - 1, t))

    def _actual(self, first: int, stop: int) -> np.ndarray:
        return np.reshape(np.asarray(_rows(self.y, first, stop)), (-1, self.m))

    def _later_exog(self, fit: Fit, first: int, stop: int) -> np.ndarray | None:
        """Return the regressors that the fit has, less the dates, which may be uneven."""
        count = len(fit._results.model.regressors)
        if self.exog is None or count == 0:
            return None
        rows = _rows(self.exog, first, stop)
        names = list(map(str, getattr(rows, "columns", ())))
        places = [names.index(name) for name in fit._results.model.regressors if name in names]
        return np.asarray(rows)[:, places] if len(places) == count else np.asarray(rows)

    def _forecast(self, fit: Fit, t: int) -> np.ndarray:
        steps = min(self.steps, len(self.y) - t)
        exog, rows, given = self._later_exog(fit, t, t + steps), np.arange(steps), None
        if place := placed(fit._results.labels.index, self._dates(fit, t, t + steps)):
            # An empty scenario carries the dates. Those that `y` skips are forecast, not scored.
            rows, later = place.rows - len(place.old), place.labels[len(place.old) :]
            given = Excerpt(np.full((len(later), self.m), np.nan), later)
            exog = None if exog is None else exog[rows.searchsorted(np.arange(len(later)))]
        ahead = fit.forecast(int(rows[-1]) + 1, exog, self.level, given=given, aggregated=True)
        found = np.array([ahead.mean, ahead.lower, ahead.upper], float)[:, rows]
        if found.shape != (3, steps, self.m) or not np.isfinite(found[0]).all():
            raise ValueError(f"the forecasts are not {steps} rows of {self.m} finite numbers")
        actual = np.full((rows[-1] + 1, self.m), np.nan)
        actual[rows] = self._actual(t, t + steps)
        scores = all_scores(ahead, actual)[:, rows]
        return np.array(Scored.of(actual[rows], found[0], found[1:], scores))


def _takes(make: Maker, argument: str) -> bool:
    try:
        inspect.signature(make).bind_partial(**{argument: None})
    except TypeError:
        return False
    return True


def _listed(name: str, failed: list[tuple[int, str]], n: int) -> list[Failure]:
    """Return a model's failures. One that lasts to the final origin, `n - 1`, is listed once."""
    kinds = {origin: re.sub(r"\d+", "", message) for origin, message in failed}
    since = n - 1
    while since in kinds and kinds.get(since - 1) == kinds[since]:
        since -= 1
    lasting = f" (and likewise at all {n - 1 - since} later origins)" if since < n - 1 else ""
    return [
        Failure(name, origin, message + lasting * (origin == since))
        for origin, message in failed
        if origin <= since
    ]


def _warn_about(
    failed: dict[str, list[tuple[int, str]]],
    notes: list[tuple[str, str]],
    redone: list[BaseException],
    on_data: list[str],
) -> None:
    parts = on_data + [
        f"{name!r} failed at {len(own)} origins, first at {min(own)[0]} ({min(own)[1]})."
        for name, own in failed.items()
        if own
    ]
    for name, count in Counter(name for name, _ in notes).items():
        parts.append(f"{count} fits of {name!r} warned, such as: {dict(sorted(notes))[name]}")
    if redone:
        parts.append(f"The executor failed on {len(redone)} tasks ({redone[0]!r}); they ran here.")
    warn(parts)
