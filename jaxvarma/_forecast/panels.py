"""A panel's forecasts and updates. Its tables are split by member, and each member is then treated
as one fit is. No member stops the others.
"""

import contextlib
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.dates import TimeIndex, standard
from .._data.labels import Excerpt, Index, is_pandas
from .._data.matching import beside, common_times
from .._data.memo import remembered, remembering
from .._data.panel import as_long, listed_ids, split_any, split_long
from .._data.totals import is_total, longest_silence, parts_of, strays
from .._distributions.base import Distribution, Sampled
from .._distributions.reconciled import Base, Reconciled
from .._distributions.wrappers import Stack
from .._families.base import Future
from .._families.delta import lacking_errors
from .._families.results import PanelResults, Results, rows_in
from .._optimize.status import Status
from .._prep.calendar import Rows
from .forecasting import ForecastRequest, later_exog, later_rows, predictive, with_scenario
from .given import as_given
from .membership import absent_row, enrolled, known_rows, rows_since_a_value
from .result import Forecast, Origin, labelled
from .updating import update

_LAUNCH_ROWS = 3  # after which a total has taken up the level that a new part adds
Notes = list[tuple[Hashable, str]]  # what to warn of, by id
_USUAL = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])  # quantiles
_MOST_KEPT = 2**24  # numbers
_MEMBERS_AT_ONCE = 512


class _SampledStack(Stack):
    """Members known only by their paths, which are too many to keep.

    The usual quantiles are noted in the pass that finds the mean, so that each is drawn once.
    """

    def summary(self, q: np.ndarray) -> tuple[np.ndarray, ...]:
        mean, cov, found = super().summary(np.concatenate([q, _USUAL]))
        self._usual = found[len(q) :]
        vars(self)["moments"] = mean.copy(), cov.copy()
        return mean, cov, found[: len(q)].copy()

    def quantile(self, q: np.ndarray) -> np.ndarray:
        is_usual = np.abs(q[:, None] - _USUAL) < 1e-14
        if is_usual.any(axis=1).all():
            return self._usual[is_usual.argmax(axis=1)]
        return super().quantile(q)


@contextlib.contextmanager
def _naming(key: Hashable) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"series {key!r}: {error}") from None


def _by_member(
    panel: PanelResults, tables: Any, columns: Sequence[str], argument: str
) -> list[Any]:
    """Return each member's table, or `None` where it has none."""
    if tables is None:
        return [None] * len(panel.ids)
    if not columns:
        raise ValueError("exog was given, but the model was fitted without regressors")
    if long := as_long(tables, panel.keys, argument):
        return split_long(long, panel.ids, columns, argument, needs_all=argument != "given")
    return split_any(tables, panel.ids, argument)


def in_panel(panel: PanelResults, results: Results) -> Results:
    """Return a member's results, such that they take all the panel's regressors."""
    is_ready = results.membership or results.model.regressors == panel.regressors
    return results if is_ready else enrolled(results, regressors=panel.regressors)


def latest_times(panel: PanelResults) -> tuple["Index | None", dict[int, int]]:
    """Return the labels of the longest member that ends last, and how many times of the panel each
    member that ends sooner lacks. Members that cannot be compared by date lack none.
    """
    indexes = {int(i): panel.members[i].labels.index for i in panel.fitted}
    if not indexes or (times := common_times([*indexes.values()])) is None:
        return None, {}
    places = {i: beside(index, times) for i, index in indexes.items()}
    ends = {i: (int(rows[-1]), len(rows)) for i, rows in places.items() if rows is not None}
    lags = {i: len(times) - 1 - end for i, (end, _) in ends.items() if end < len(times) - 1}
    return indexes[max(ends, key=ends.__getitem__)], lags


@remembered
def _is_overdue(index: Index, times: Index) -> bool:
    """A member of a lower frequency is not late before its own next date."""
    both = common_times([times, TimeIndex.of(index).following(1)])
    return both is None or both[-1] == standard(times)[-1]


def lagging(panel: PanelResults) -> list[str]:
    """Name the members whose next row is overdue, by the dates of the others."""
    times, lags = latest_times(panel)
    if times is None:
        return []
    late = [i for i in lags if _is_overdue(panel.members[i].labels.index, times)]
    if not late:
        return []
    first = panel.members[max(late, key=lags.__getitem__)].labels
    effect = "Their forecasts start after their own last rows."
    if panel.levels:
        effect = f"They count as late, or after {longest_silence(times)} rows as ended, and zero."
    return [
        f"{len(late)} series lag{'s' * (len(late) == 1)} behind the rest, which end at "
        f"{replace(first, index=times).row_name(-1)}: {listed_ids([panel.ids[i] for i in late])}. "
        f"The earliest ends at {first.row_name(-1)}. {effect} Drop any that have ended, or fit "
        "with absent='zero' if no row means no sales."
    ]


def carried_to(results: Results, times: Index) -> tuple[Results, list[str]]:
    """Return the results with every row up to the last of these `times` taken to be absent."""
    y, x = (
        Excerpt(a[None], times[-1:]) for a in np.split(absent_row(results), [results.structure.m])
    )
    return update(results, y, x if x.values.size else None, Counter())


@remembering()
def forecast_panel(panel: PanelResults, request: ForecastRequest) -> tuple[Forecast, Notes]:
    """See `Fits.forecast`."""
    request = request.checked()
    exogs = _by_member(panel, request.exog, panel.regressors, "exog")
    origins = [Origin(member.labels, 0) for member in panel.members]
    shape, lacking = (len(origins), request.steps, len(panel.series)), dict[int, ValueError]()
    parts: Any
    if panel.levels:
        parts = _reconciled(panel, request._replace(exog=exogs), origins, lacking)
    else:
        givens = _by_member(panel, request.given, panel.series, "given")
        for i in (i for i, given in enumerate(givens) if given is not None):
            with _naming(panel.ids[i]):
                givens[i] = as_given(givens[i], panel.member(i))
        each = _in_batches if panel.batch else _one_by_one
        parts = [*each(panel, request._replace(exog=exogs, given=givens), origins, lacking)]
    if lacking and (request.exog is None or len(lacking) == len(panel.bottom)):
        first = min(lacking)  # The fault is then likely to be in the whole table.
        raise ValueError(f"series {panel.ids[first]!r}: {lacking[first]}")
    is_sampled = panel.levels or all(isinstance(part, Sampled) for _, part in parts)
    kind = _SampledStack if is_sampled and np.prod(shape) * len(_USUAL) < _MOST_KEPT else Stack
    stack = kind(parts, shape)
    if panel.levels:
        stack.draw = parts.draw
    outcome = "It is forecast at its usual regressors" if panel.levels else "Its forecast is NaN"
    notes = [(panel.ids[i], f"{outcome}: {error}.") for i, error in lacking.items()]
    return labelled(stack, request.level, origins, panel.ids, panel.keys), notes


def _one_by_one(
    panel: PanelResults, request: ForecastRequest, origins: list[Origin], lacking: dict
) -> Iterator[tuple[int, Distribution]]:
    """Yield the members' distributions, and fill in their `origins`, or else what is `lacking` in
    their regressors. The request's `exog` and `given` have an entry for each member.
    """
    for i in panel.fitted:
        results = in_panel(panel, panel.member(i))
        own = request._replace(exog=request.exog[i], given=request.given[i])
        try:
            distribution, origins[i] = predictive(results, own)
        except ValueError as error:
            _note_lacking(panel, i, own, error, origins, lacking)
        else:
            yield i, distribution


def _note_lacking(
    panel: PanelResults,
    i: int,
    request: ForecastRequest,
    error: ValueError,
    origins: list[Origin],
    lacking: dict,
) -> None:
    """Note an `error` that lies in one member's regressors, and raise any other."""
    results = panel.member(i)
    try:
        later_exog(panel, request.exog, request.steps, results.labels.index)
    except ValueError:
        lacking[i], origins[i] = error, Origin(results.labels, results.length)
    else:
        raise ValueError(f"series {panel.ids[i]!r}: {error}") from None


def _in_batches(
    panel: PanelResults, request: ForecastRequest, origins: list[Origin], lacking: dict
) -> Iterator[Any]:
    """`_one_by_one`, for members that share a model."""
    (batch,), ahead = panel.parts, np.arange(request.steps)
    if request.estimation_error and batch.stderr_kind is None:
        raise lacking_errors(panel.member(0), "a forecast with estimation_error")

    def future_of(i: int) -> Future | None:
        own = request._replace(exog=request.exog[i], given=request.given[i])
        try:
            later, index = later_rows(batch.model, origins[i].labels, own)
        except ValueError as error:
            _note_lacking(panel, i, own, error, origins, lacking)
            return None
        first = rows_in(panel.states[i])
        origins[i] = Origin(origins[i].labels, first, index)
        rows = Rows(first + ahead, None, later.exog[0])
        future = Future(rows, later.y[0], own.aggregated, own.estimation_error)
        if not own.steering:
            return future
        return with_scenario(future, panel.member(i, with_state=True), own.steering, index)

    for first in range(0, len(panel.fitted), _MEMBERS_AT_ONCE):
        part = panel.fitted[first : first + _MEMBERS_AT_ONCE]
        if futures := {i: future for i in part if (future := future_of(i))}:
            yield from batch.family.forecast_batch(panel, np.array([*futures]), [*futures.values()])


def _reconciled(
    panel: PanelResults, request: ForecastRequest, origins: list[Origin], lacking: dict
) -> Reconciled:
    """Forecast every member from the panel's last time. A total takes its parts' mean `exog`."""
    from scipy import sparse

    if request.given is not None or request.steering:
        raise ValueError(
            "given, averages and driven_by do not go with totals, whose own forecasts know nothing "
            "of a scenario for a part: take the members that it is about, as in fits[ids]"
        )
    (times, lags), steps, m = latest_times(panel), request.steps, len(panel.series)
    assert times is not None
    silence, exogs = longest_silence(times), dict[int, np.ndarray]()
    window = max(len(e) for i in panel.bottom if (e := _errors(panel.member(i))) is not None)

    def base(i: int, exog: np.ndarray | None) -> Base:
        """Without `exog`, the member gets no forecast of its own."""
        results, distribution = panel.member(i), None
        origins[i] = Origin(replace(results.labels, index=times), len(times))
        if exog is not None:
            with _naming(panel.ids[i]):
                results = carried_to(results, times)[0] if i in lags else results
                own = request._replace(exog=Excerpt(exog, None) if panel.regressors else None)
                distribution = predictive(results, own)[0]
        errors, prep = _errors(results), results.prep if exog is not None else None
        limits = (
            prep.limits(np.zeros((0, m))) if prep else (np.full(m, -np.inf), np.full(m, np.inf))
        )
        is_count = np.array([own.is_count for own in prep.supports] if prep else [False] * m)
        errors = np.zeros((window, m)) if errors is None else errors
        return Base(i, distribution, errors, limits, is_count)

    for i in panel.bottom:
        results = panel.member(i)
        assert results.membership and results.membership.usual is not None
        if lags.get(i, 0) + rows_since_a_value(known_rows(results).y).min() < silence:
            try:
                exogs[i] = later_exog(panel, request.exog[i], steps, times).values
            except ValueError as error:
                lacking[i], exogs[i] = error, np.tile(results.membership.usual, (steps, 1))
    parts, totals = [base(i, exogs.get(i)) for i in panel.bottom], []
    groups = parts_of([panel.ids[i] for i in panel.bottom], panel.levels)
    launched = np.array([_just_launched(panel.member(i), lags.get(i, 0)) for i in panel.bottom])
    places = {key: i for i, key in enumerate(panel.ids)}
    for key, own in groups.items():
        live = [exogs[i] for i in panel.bottom[own] if i in exogs]
        is_fit = live and panel.member(places[key]).status < Status.NOT_IDENTIFIED
        total = base(places[key], np.mean(live, axis=0) if is_fit else None)
        # A total takes a large part's first rows for outliers, and would pull all its parts down.
        if total.distribution and (added := launched[own].sum(axis=0)).any():
            low, high = total.distribution.quantile(np.array([0.25, 0.75]))[:, 0]
            total = total._replace(distribution=None) if (added > high - low).any() else total
        totals.append(total)
    rows = np.repeat(np.arange(len(groups)), [*map(len, groups.values())])
    sums = sparse.csc_array((np.ones(len(rows)), (rows, np.concatenate([*groups.values()]))))
    return Reconciled(parts, totals, sums, (len(panel.ids), steps, m))


def _just_launched(results: Results, lag: int) -> np.ndarray:
    """Return the size of each series that began in the panel's last few rows, and 0 for others."""
    assert results.prep
    ages = np.array(
        [lag + results.length - (life.launch if life else 0) for life in results.prep.lives]
    )
    latest = np.nan_to_num(np.abs(known_rows(results).y[-_LAUNCH_ROWS:]))
    return latest.max(axis=0, initial=0) * (ages <= _LAUNCH_ROWS)


def _errors(results: Results) -> np.ndarray | None:
    return results.membership.errors if results.membership else None


def split_rows(panel: PanelResults, rows: Any, exog: Any) -> list[tuple[Any, Any]]:
    """Return each member's rows and regressors for `update`. Either may be `None`."""
    series, regressors = panel.series, panel.regressors
    exogs, m = _by_member(panel, exog, regressors, "exog"), len(series)
    tables: list[Any]
    if long := as_long(rows, panel.keys, "rows"):
        columns = [*series, *(regressors if exog is None else ())]
        tables = split_long(long, panel.ids, columns, "rows")
        for i, both in enumerate(tables):
            if both and len(columns) > m:
                tables[i], exogs[i] = (Excerpt(a, both.index) for a in np.hsplit(both.values, [m]))
    elif hasattr(rows, "columns") or hasattr(rows, "to_frame"):
        raise ValueError(
            "rows is one table with no column of ids: give a long table like the one that was "
            "fitted, a dict by id, or a list or an array with an entry for each series"
        )
    else:
        is_array = hasattr(rows, "ndim") and rows.ndim > 0
        if not (is_array or isinstance(rows, list | tuple) or hasattr(rows, "keys")):
            raise ValueError(f"rows must be a long table, a dict, a list or an array, not {rows!r}")
        tables = split_any(list(np.asanyarray(rows)) if is_array else rows, panel.ids, "rows")
    return list(zip(tables, exogs, strict=True))


def refusals_in(panel: PanelResults, tables: list[tuple[Any, Any]]) -> dict[Hashable, str]:
    """Return the members whose rows the panel cannot take, whatever their models, and why."""
    given = {key: own for key, (own, _) in zip(panel.ids, tables, strict=True) if own is not None}
    found = {}
    if panel.catalogue and (panel.levels or panel.catalogue.is_absent_zero):
        ids, indexes = [*given], [*map(index_of, given.values())]
        found = {ids[i]: text for i, text in strays(indexes, latest_times(panel)[0]).items()}
    text = "a total is summed from its parts, and takes no rows of its own"
    return found | {key: text for key in given if panel.levels and is_total(key)}


def index_of(table: Any) -> "Index | None":
    """Return the labels of a member's rows, if they have any."""
    return table.index if isinstance(table, Excerpt) or is_pandas(table) else None


def update_members(
    panel: PanelResults,
    tables: list[tuple[Any, Any]],
    counts: Counter[str],
    refusals: dict[Hashable, str],
) -> tuple[PanelResults, Notes]:
    """Let each member that has a model take in its rows, unless it is among the `refusals`.

    Adds to those, and to `counts` as `update` does, with the members whose rows are "taken".
    """
    members, notes = panel.records(), Notes()
    for i, (key, (table, exog)) in enumerate(zip(panel.ids, tables, strict=True)):
        if table is None or key in refusals or members[i].status == Status.BAD_DATA:
            continue
        own = Counter(taken=1)
        try:
            members[i], found = update(in_panel(panel, members[i]), table, exog, own)
        except ValueError as error:
            refusals[key] = str(error)
        else:
            counts.update(own)
            notes += [(key, text) for text in found]
    return replace(panel, members=members, batch=None), notes
