"""Taking in later or revised rows at the same estimates, and a panel's forecasts and updates.

A panel's tables are split by member, and each member is then treated as one fit is.
"""

import contextlib
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._data.dates import check_same, is_dated
from .._data.labels import (
    Excerpt,
    Index,
    Labels,
    Table,
    check_cells,
    check_found,
    empty_rows,
    read_rows,
    with_gaps_for,
)
from .._data.matching import Placement, beside, on_rows, placed
from .._data.memo import remembering
from .._data.panel import as_long, split_any, split_long
from .._data.series import ROUNDING, Series
from .._data.tables import misdated
from .._distributions.base import Distribution, Sampled
from .._distributions.wrappers import Stack
from .._families.base import Future
from .._families.delta import lacking_errors
from .._families.results import PanelResults, Results, rows_in
from .._optimize.status import Status
from .._prep.calendar import Rows
from .forecasting import ForecastRequest, later_exog, later_rows, predictive, with_scenario
from .given import as_given, read_release
from .refiltering import Updated, check_values, refiltered, settled_rows, taken_in
from .result import Forecast, Origin, labelled

_USUAL = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])  # quantiles
_MOST_KEPT = 2**24  # numbers
_MEMBERS_AT_ONCE = 512


def update(results: Results, rows: Table, exog: "Table | None", counts: Counter[str]) -> Updated:
    """See `Fit.update`. Adds the new, repeated and revised rows that have a value to `counts`."""
    model, labels, sums = results.model, results.labels, results.structure.aggregation
    y, index = read_release(rows, results, may_lack_series=bool(sums or results.family.latent))
    if len(y) == 0:
        return results, []
    results.check_fitted()
    needs_none = empty_rows(y) & (not sums)
    is_lenient = bool(results.decisions) and not sums  # as `auto` is, with a missing regressor
    x, of_exog, notes = np.zeros((len(y), 0)), None, list[str]()
    if exog is not None and model.regressors:
        x, of_exog = read_rows(exog, Labels(model.regressors), "exog")
    place = placed(labels.index, index)
    if place is None or (exog is None) != (not model.regressors):
        later = later_exog(model, exog, len(y), labels.index, needs_none | is_lenient)
        y, notes = with_gaps_for(y, np.isnan(later.values), model.regressors)
        counts["new"] += int((~empty_rows(y)).sum())
        labels = labels.extended(len(y), index, later.index)
        results, found = taken_in(results, y, later.values, labels)
        return results, notes + found
    if model.regressors:
        x = _beside(x, on_rows(of_exog, labels.index), index, needs_none[:, 0])
        is_old = np.isin(place.rows, place.old)[:, None]
        check_cells(x, model.regressors, "exog", needs_none | is_old | is_lenient)
        lacked = np.full((len(place.labels), x.shape[1]), is_lenient)
        lacked[place.old] &= results.series is None or np.isnan(results.table.exog[0])
        y, notes = with_gaps_for(y, np.isnan(x) & lacked[place.rows], model.regressors)
    results, found = _by_date(results, np.hstack([y, x]), place, counts)
    return results, notes + found


def _beside(
    x: np.ndarray, of_exog: "Index | None", index: Index, may_lack: np.ndarray
) -> np.ndarray:
    """Return the regressors of the rows with this `index`: by date if they have dates."""
    if (found := beside(index, of_exog)) is not None:
        check_found(found, index, may_lack)
        return np.where(found[:, None] < 0, np.nan, x[found])
    if len(x) != len(index):
        raise ValueError(f"exog has {len(x)} rows, but {len(index)} are needed")
    if of_exog is not None and is_dated(of_exog):
        check_same(of_exog, index, "exog", "rows")
    return x


def _by_date(
    results: Results, cells: np.ndarray, place: Placement, counts: Counter[str]
) -> Updated:
    """Take in `cells`, which are series and then regressors, at their places."""
    labels, m = replace(results.labels, index=place.labels), results.structure.m
    first, notes = int(place.old[-1]) + 1, []
    is_past = place.rows < first
    later = np.full((len(place.labels) - first, cells.shape[1]), np.nan)
    later[place.rows[~is_past] - first] = cells[~is_past]
    if sums := results.structure.aggregation.columns:
        spread = np.full((len(place.labels), m), np.nan)
        spread[place.rows] = cells[:, :m]
        notes += misdated(spread, place.labels, labels.names, sums)
    has_value = ~empty_rows(cells[:, :m])[:, 0]
    counts.update(new=int(has_value[~is_past].sum()), repeated=int(has_value[is_past].sum()))
    if len(place.skipped):
        count, name = len(place.skipped), labels.row_name(place.skipped[0])
        if results.structure.aggregation and results.model.regressors:
            raise ValueError(f"rows skips {name}, whose regressors a model with aggregate needs")
        more = f" and {count - 1} more times" if count > 1 else ""
        notes.append(f"The rows skip {name}{more}, which the model takes as a gap.")
    if is_past.any() and results.series is None:
        notes += _checked_repeats(results, cells[is_past], place.rows[is_past], labels, first)
    elif is_past.any():
        seen = np.full((first, cells.shape[1]), np.nan)
        seen[place.old] = np.hstack([results.table.y[0], results.table.exog[0]])
        new, rows = cells[is_past], place.rows[is_past]
        is_same = np.isnan(new) | np.isclose(new, seen[rows], ROUNDING, 0)
        is_changed = ~is_same.all(axis=1)
        is_revised = (~is_same & ~np.isnan(seen[rows])).any(axis=1)
        counts.update(new=int((is_changed & ~is_revised).sum()), revised=int(is_revised.sum()))
        counts["repeated"] -= int((is_changed & has_value[is_past]).sum())
        if is_changed.any() or first > results.length:
            seen[rows] = np.where(is_same, seen[rows], new)
            since = int(rows[is_changed].min(initial=first))
            results, found = _revised(results, np.vstack([seen, later]), labels, place.old, since)
            return results, notes + found
    if not len(later):
        return results, notes
    results, found = taken_in(results, later[:, :m], later[:, m:], labels)
    return results, notes + found


def _checked_repeats(
    results: Results, cells: np.ndarray, rows: np.ndarray, labels: Labels, length: int
) -> list[str]:
    """Raise at a cell that a fit without its data has seen otherwise. Note any it cannot check."""
    names = (*labels.names, *results.model.regressors)
    differs, is_unsure = np.zeros(cells.shape, bool), np.ones(cells.shape, bool)
    if length > results.length:  # A day that counted as a holiday has come after all.
        assert labels.index is not None and results.labels.index is not None
        differs[~labels.index[rows].isin(results.labels.index)] = True
    elif results.digests:
        differs, is_unsure = results.digests.compared(cells, rows, length)
    if len(found := np.argwhere(differs & (~np.isnan(cells) | (length > results.length)))):
        row, column = found[0]
        raise ValueError(
            f"{names[column]!r} at {labels.row_name(rows[row])} is now {cells[row, column]:.12g}, "
            "which is not what the model has seen. A revision needs the data, and the fit was "
            "saved without them: save it with save(path, data=True)"
        )
    if not len(unsure := rows[(is_unsure & ~np.isnan(cells)).any(axis=1)]):
        return []
    return [
        f"The rows up to {labels.row_name(unsure.max())} were seen before and are skipped, with "
        "any revisions in them: the fit was saved without the data to compare them with."
    ]


def _revised(
    results: Results, cells: np.ndarray, labels: Labels, old: np.ndarray, since: int
) -> Updated:
    """Filter the sample again, and then the later rows, as if they had come like this at first.

    `old` is the new position of each old row. Only the rows from `since` on are warned of.
    """
    assert labels.index is not None
    (y, exog), prep = np.split(cells, [results.structure.m], axis=1), results.prep
    needs_none = empty_rows(y) & (not results.structure.aggregation)
    check_cells(exog, results.model.regressors, "exog", needs_none)
    sample = int(old[(prep.design.rows if prep else results.family.sample_length(results)) - 1]) + 1
    if prep:
        check_values(prep, y[since:], labels)
        table = np.full((old[-1] + 1, y.shape[1]), np.nan)
        table[old] = results.table.y[0]
        moved = tuple(one._replace(row=int(old[one.row])) for one in prep.outliers)
        series = Series.of([table], [exog[: len(table)]])
        if len(table) == len(old):
            sample = min(sample, settled_rows(results, y))
        results = replace(results, series=series, prep=replace(prep, outliers=moved))

    def until(stop: int) -> Labels:
        return replace(labels, index=labels.index[:stop])  # type: ignore[index]

    results = refiltered(results, until(sample), Series.of([y[:sample]], [exog[:sample]]))
    notes: list[str] = []
    for start, stop in pairwise(sorted({sample, max(since, sample), len(y)})):
        results, notes = taken_in(results, y[start:stop], exog[start:stop], until(stop))
    return replace(results, labels=labels, is_updated=True), notes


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


def _own_exog(panel: PanelResults, results: Results, exog: Any) -> Any:
    """Return the regressors that a member uses, out of the panel's."""
    used = panel.positions(results.model)
    if exog is None or len(used) == len(panel.regressors):
        return exog
    values, index = read_rows(exog, Labels(panel.regressors), "exog")
    return Excerpt(values[:, used], index) if used else None


@remembering()
def forecast_panel(panel: PanelResults, request: ForecastRequest) -> Forecast:
    """See `Fits.forecast`."""
    request = request.checked()
    exogs = _by_member(panel, request.exog, panel.regressors, "exog")
    givens = _by_member(panel, request.given, panel.series, "given")
    for i in (i for i, given in enumerate(givens) if given is not None):
        with _naming(panel.ids[i]):
            givens[i] = as_given(givens[i], panel.member(i))
    origins = [Origin(member.labels, 0) for member in panel.members]
    parts: list[tuple[int | np.ndarray, Distribution]] = []
    if panel.batch:
        parts += _in_batches(panel, request._replace(exog=exogs, given=givens), origins)
    for i in () if panel.batch else panel.fitted:
        results = panel.member(i)
        with _naming(panel.ids[i]):
            own = request._replace(exog=_own_exog(panel, results, exogs[i]), given=givens[i])
            distribution, origins[i] = predictive(results, own)
        parts.append((i, distribution))
    shape = (len(origins), request.steps, len(panel.series))
    is_sampled = all(isinstance(part, Sampled) for _, part in parts)
    kind = _SampledStack if is_sampled and np.prod(shape) * len(_USUAL) < _MOST_KEPT else Stack
    return labelled(kind(parts, shape), request.level, origins, panel.ids, panel.keys)


def _in_batches(
    panel: PanelResults, request: ForecastRequest, origins: list[Origin]
) -> Iterator[Any]:
    """Yield the distributions of members that share a model, and fill in their `origins`.

    The request's `exog` and `given` have an entry for each member.
    """
    (batch,), ahead = panel.parts, np.arange(request.steps)
    if request.estimation_error and batch.stderr_kind is None:
        raise lacking_errors(panel.member(0), "a forecast with estimation_error")

    def future_of(i: int) -> Future:
        own = request._replace(exog=request.exog[i], given=request.given[i])
        try:  # Not `_naming`, which costs more for each member.
            later, index = later_rows(batch.model, origins[i].labels, own)
        except ValueError as error:
            raise ValueError(f"series {panel.ids[i]!r}: {error}") from None
        first = rows_in(panel.states[i])
        origins[i] = Origin(origins[i].labels, first, index)
        rows = Rows(first + ahead, None, later.exog[0])
        future = Future(rows, later.y[0], own.aggregated, own.estimation_error)
        if not own.steering:
            return future
        return with_scenario(future, panel.member(i, with_state=True), own.steering, index)

    for first in range(0, len(panel.fitted), _MEMBERS_AT_ONCE):
        part = panel.fitted[first : first + _MEMBERS_AT_ONCE]
        yield from batch.family.forecast_batch(panel, part, [*map(future_of, part)])


@remembering()
def update_panel(
    panel: PanelResults, rows: Any, exog: Any, counts: Counter[str]
) -> tuple[PanelResults, list[tuple[Hashable, str]]]:
    """See `Fits.update`. Also returns what to warn of, by id.

    Adds to `counts` as `update` does, and the members whose rows are "refused".
    """
    series, regressors = panel.series, panel.regressors
    exogs, m = _by_member(panel, exog, regressors, "exog"), len(series)
    tables: list[Any]
    if long := as_long(rows, panel.keys, "rows"):
        columns = [*series, *(regressors if exog is None else ())]
        tables = split_long(long, panel.ids, columns, "rows", refuses_new=True)
        for i, both in enumerate(tables):
            if both and len(columns) > m:
                tables[i], exogs[i] = (Excerpt(a, both.index) for a in np.hsplit(both.values, [m]))
    else:
        tables = _short_tables(rows, panel.ids)
    members, notes, refusals, tried = panel.records(), [], [], 0
    for i, (key, table) in enumerate(zip(panel.ids, tables, strict=True)):
        if table is not None and members[i].status == Status.BAD_DATA:
            notes.append((key, "It has no model, so its rows are left out."))
        elif table is not None:
            own, tried = Counter[str](), tried + 1
            try:
                used = _own_exog(panel, members[i], exogs[i])
                members[i], found = update(members[i], table, used, own)
                counts.update(own)
            except ValueError as error:
                refusals.append(f"series {key!r}: {error}")
                found = [f"Its rows are left out: {error}."]
            notes += [(key, text) for text in found]
    if refusals and len(refusals) == tried:  # The fault is then likely to be in the whole table.
        raise ValueError(refusals[0])
    counts["refused"] += len(refusals)
    return replace(panel, members=members, batch=None), notes


def _short_tables(rows: Any, ids: list[Hashable]) -> list[Any]:
    """Return each member's rows from a dict, a list or an array. One table will not do for all."""
    if hasattr(rows, "columns") or hasattr(rows, "to_frame"):
        raise ValueError(
            "rows is one table with no column of ids: give a long table like the one that was "
            "fitted, a dict by id, or a list or an array with an entry for each series"
        )
    is_array = hasattr(rows, "ndim") and rows.ndim > 0
    if not (is_array or isinstance(rows, list | tuple) or hasattr(rows, "keys")):
        raise ValueError(f"rows must be a long table, a dict, a list or an array, not {rows!r}")
    return split_any(list(np.asanyarray(rows)) if is_array else rows, ids, "rows", refuses_new=True)
