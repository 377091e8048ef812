"""Take in later or revised rows, at the same estimates."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..._data.cells import check_cells, empty_rows
from ..._data.dates import check_same, last_clock
from ..._data.digests import ROUNDING
from ..._data.index_kinds import is_dated
from ..._data.kinds import Index, Table
from ..._data.labels import Labels, check_found, read_exog, read_rows, read_table
from ..._data.matching import Placement, beside, placed
from ..._data.series import Series
from ..._data.steps.calendar import Rows
from ..._data.steps.steps import Steps
from ..._estimation.advancing import advanced
from ..._estimation.filter.filtering import filter_to_end
from ..._estimation.record import Record
from ..diagnostics import checks
from .forecasting import later_exog
from .scenarios import as_release
from .watching import notes_on, watched, with_doubts

Updated = tuple[Record, list[str]]  # with what to warn of


def update(record: Record, rows: Table, exog: "Table | None") -> Updated:
    """See `Fit.update`."""
    if record.structure.aggregation or record.has_factors:  # A release has only some series.
        rows = as_release(rows, record)
    (y, index), model, labels = read_rows(rows, record.labels, "rows"), record.model, record.labels
    if len(y) == 0:
        return record, []
    record.check_fitted()
    needs_none = empty_rows(y) & (not record.structure.aggregation)
    x, of_exog = np.zeros((len(y), 0)), None
    if exog is not None and model.regressors:
        x, of_exog = read_rows(exog, Labels(model.regressors), "exog")
    place = placed(labels.index, index)
    if place is None or (exog is None) != (not model.regressors):
        later = later_exog(model, exog, len(y), labels.index, needs_none)
        return taken_in(record, y, later.values, labels.extended(len(y), index, later.index))
    if model.regressors:
        x = _beside(x, of_exog, index, needs_none[:, 0])
        check_cells(
            x, model.regressors, "exog", needs_none | np.isin(place.rows, place.old)[:, None]
        )
    return _by_date(record, np.hstack([y, x]), place)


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


def _by_date(record: Record, cells: np.ndarray, place: Placement) -> Updated:
    """Take in `cells`, which are series and then regressors, at their places."""
    labels, m = replace(record.labels, index=place.labels), record.structure.m
    first, notes = int(place.old[-1]) + 1, []
    is_past = place.rows < first
    later = np.full((len(place.labels) - first, cells.shape[1]), np.nan)
    later[place.rows[~is_past] - first] = cells[~is_past]
    if len(place.skipped):
        count, name = len(place.skipped), labels.row_name(place.skipped[0])
        if record.structure.aggregation and record.model.regressors:
            raise ValueError(f"rows skips {name}, whose regressors a model with aggregate needs")
        more = f" and {count - 1} more times" if count > 1 else ""
        notes.append(f"The rows skip {name}{more}, which the model takes as a gap.")
    if is_past.any() and record.series is None:
        notes += _checked_repeats(record, cells[is_past], place.rows[is_past], labels, first)
    elif is_past.any():
        seen = np.full((first, cells.shape[1]), np.nan)
        seen[place.old] = np.hstack([record.table.y[0], record.table.exog[0]])
        new, rows = cells[is_past], place.rows[is_past]
        is_same = np.isnan(new) | np.isclose(new, seen[rows], ROUNDING, 0)
        if not is_same.all() or first > record.length:
            seen[rows] = np.where(is_same, seen[rows], new)
            since = int(rows[~is_same.all(axis=1)].min(initial=first))
            record, found = _revised(record, np.vstack([seen, later]), labels, place.old, since)
            return record, notes + found
    if not len(later):
        return record, notes
    record, found = taken_in(record, later[:, :m], later[:, m:], labels)
    return record, notes + found


def _checked_repeats(
    record: Record, cells: np.ndarray, rows: np.ndarray, labels: Labels, length: int
) -> list[str]:
    """Raise at a cell that a fit without its data has seen otherwise. Note any it cannot check."""
    names = (*labels.names, *record.model.regressors)
    differs, is_unsure = np.zeros(cells.shape, bool), np.ones(cells.shape, bool)
    if length > record.length:  # A day that counted as a holiday has come after all.
        assert labels.index is not None and record.labels.index is not None
        differs[~labels.index[rows].isin(record.labels.index)] = True
    elif record.digests:
        differs, is_unsure = record.digests.compared(cells, rows, length)
    if len(found := np.argwhere(differs & (~np.isnan(cells) | (length > record.length)))):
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
    record: Record, cells: np.ndarray, labels: Labels, old: np.ndarray, since: int
) -> Updated:
    """Filter the sample again, and then the later rows, as if they had come like this at first.

    `old` is the new position of each old row. Only the rows from `since` on are warned of.
    """
    assert labels.index is not None
    (y, exog), steps = np.split(cells, [record.structure.m], axis=1), record.steps
    needs_none = empty_rows(y) & (not record.structure.aggregation)
    check_cells(exog, record.model.regressors, "exog", needs_none)
    sample = int(old[_sample_length(record) - 1]) + 1
    if steps:
        _check_transforms(steps, y[since:], labels)
        table = np.full((old[-1] + 1, y.shape[1]), np.nan)
        table[old] = record.table.y[0]
        moved = tuple(one._replace(row=int(old[one.row])) for one in steps.outliers)
        series = Series.of([table], [exog[: len(table)]])
        record = replace(record, series=series, steps=replace(steps, outliers=moved))

    def until(stop: int) -> Labels:
        return replace(labels, index=labels.index[:stop])  # type: ignore[index]

    record = refiltered(record, until(sample), Series.of([y[:sample]], [exog[:sample]]))
    notes: list[str] = []
    for start, stop in pairwise(sorted({sample, max(since, sample), len(y)})):
        record, notes = taken_in(record, y[start:stop], exog[start:stop], until(stop))
    return replace(record, labels=labels, is_updated=True), notes


def _sample_length(record: Record) -> int:
    """Return how many rows came before any update, where that matters to the filter."""
    if record.steps:
        return record.steps.design.rows
    return record.length if record.has_factors else int(record.state.window[0])


def _check_transforms(steps: Steps, y: np.ndarray, labels: Labels) -> None:
    for transform, cells, name in zip(steps.transforms, y.T, labels.names, strict=True):
        transform.check(cells, name, "rows")


def taken_in(record: Record, y: np.ndarray, exog: np.ndarray, labels: Labels) -> Updated:
    """Return the record after checked later rows, given the `labels` of all the rows."""
    steps, first = record.steps, record.length
    clock = last_clock(labels.index, len(y)) if steps else None
    rows, values, jacobian = Rows(first + np.arange(len(y)), clock, exog), y, 0.0
    if steps:
        if steps.step and clock is None:
            raise ValueError("the calendar needs the dates of the rows, since y's own are uneven")
        _check_transforms(steps, y, labels)
        steps = steps.after(y)
        values, jacobian = steps.forward(y, rows), steps.jacobian(y, rows)
    ahead = advanced(record, values, rows)
    errors = np.abs(values - ahead.predicted)
    if steps and steps.watch and (errors > steps.watch.limits * ahead.spread).any():
        steps = watched(record, steps, values, rows)
        ahead = advanced(record, steps.forward(y, rows), rows)
    estimates = replace(
        record.estimates,
        loglike=record.estimates.loglike + ahead.loglike + jacobian,
        nobs=record.estimates.nobs + (~np.isnan(y)).any(axis=1).sum(),
    )
    result = replace(
        ahead.record,
        estimates=estimates,
        labels=labels,
        series=record.series and record.series.followed_by(Series.of([y], [exog])),
        is_updated=True,
        digests=record.digests and record.digests.followed_by(np.hstack([y, exog]), first),
        known_checks=record.known_checks and checks.outdated(record.known_checks),
        steps=steps and with_doubts(steps, y, ahead.predicted, rows),
    )
    if not record.steps:
        return result, []
    return result, notes_on(result, first, record.steps.outliers) + _surprises(result, y, rows)


def _surprises(record: Record, y: np.ndarray, rows: Rows) -> list[str]:
    """Name the series that did what the model holds to be impossible."""
    assert record.steps
    steps, broken = record.steps, np.zeros(y.shape[1], bool)
    if steps.relations:
        broken[steps.aside] = steps.relations.broken(y, rows.exog, int(rows.numbers[0]))
    is_powered = np.array([t.power != 1 for t in steps.transforms])
    causes = {
        "has left its exact relation": broken,
        "is not zero at a time when it always was": (steps.closed(rows) & (np.abs(y) > 0)).any(0),
        "is negative, which its transform rules out": is_powered & (y < 0).any(axis=0),
    }
    return [
        f"{record.labels.names[j]!r} {cause}. The forecasts ignore that: fit the model again."
        for cause, which in causes.items()
        for j in np.flatnonzero(which)[:3]
    ]


def can_filter(record: Record, values: np.ndarray) -> bool:
    """Whether each series has more numbers than its differences use up, if it has any."""
    lost = record.structure.lost
    return not lost or bool((~np.isnan(values)).sum(axis=0).min() > lost)


def with_other_data(record: Record, y: Table, exog: "Table | None") -> Record:
    """Return the record with these data, whose columns are its own, in place of all its rows."""
    (values, labels), lost = read_table(y), record.structure.lost
    check_cells(values, labels.names, "y", True)
    regressors, exog_labels = read_exog(exog, len(values), labels.index)
    needs_none = empty_rows(values) & (not record.structure.aggregation)
    check_cells(regressors, exog_labels.names, "exog", needs_none)
    if not can_filter(record, values):
        raise ValueError(f"too few rows: each column of y needs at least {lost + 1} observed")
    return refiltered(record, labels, Series.of([values], [regressors]))


def refiltered(record: Record, labels: Labels, series: Series) -> Record:
    """`with_other_data`, for data that have been checked."""
    values, lost = series.y[0], record.structure.lost
    if record.steps:
        return _with_steps_and_other_data(record, labels, series)
    if record.has_factors:
        loglike, state = np.array([replace(record, series=series).factor_pass.loglike]), None
    else:
        loglike, state = filter_to_end(record.structure, record.estimates.plain, series)
    nobs = np.array([(~np.isnan(values)).any(axis=1).sum() - lost])
    estimates = replace(record.estimates, loglike=loglike, nobs=nobs)
    return replace(record, estimates=estimates, labels=labels, series=series, known_state=state)


def _with_steps_and_other_data(record: Record, labels: Labels, series: Series) -> Record:
    """An outlier stays as long as its cell does. Rows past the old ones are taken in as later."""
    assert record.steps
    y, exog, old = series.y[0], series.exog[0], record.series
    count = min(len(y), record.length)
    outliers = tuple(
        one
        for one in record.steps.outliers
        if one.row < count and (one.kind == "level" or not old or old.y[0][one[:2]] == y[one[:2]])
    )
    watch = record.steps.watch and record.steps.watch._replace(doubts=())
    steps = replace(record.steps.after(y[:count]), outliers=outliers, watch=watch)
    first = replace(labels, index=None if labels.index is None else labels.index[:count])
    head = Series.of([y[:count]], [exog[:count]])
    record = replace(
        record, labels=first, series=head, steps=steps, known_state=None, known_memory=None
    )
    lost = 0 if record.noise else record.structure.lost
    if record.noise:
        loglike = record.equation.loglike(
            record.data.y[0] - record.predicted, record.recursion.spread
        )
    else:
        loglike = record.factor_pass.loglike if record.has_factors else record.filtered.loglike[0]
    loglike += steps.jacobian(y[:count], record.rows, lost)
    nobs = (~np.isnan(y[:count])).any(axis=1).sum() - lost
    estimates = replace(record.estimates, loglike=np.array([loglike]), nobs=np.array([nobs]))
    steps = with_doubts(steps, y[:count], record.predicted, record.rows)
    record = replace(record, estimates=estimates, steps=steps)
    return taken_in(record, y[count:], exog[count:], labels)[0] if count < len(y) else record
