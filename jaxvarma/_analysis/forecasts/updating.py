"""Take in later or revised rows, at the same estimates."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..._data.dates import check_same, is_dated
from ..._data.labels import Index, Labels, Table, check_cells, check_found, empty_rows, read_rows
from ..._data.matching import Placement, beside, on_rows, placed
from ..._data.series import ROUNDING, Series
from ..._data.tables import misdated
from ..._estimation.record import Record
from .forecasting import later_exog
from .refiltering import Updated, check_values, refiltered, taken_in
from .scenarios import read_release


def update(record: Record, rows: Table, exog: "Table | None", counts: Counter[str]) -> Updated:
    """See `Fit.update`. Adds the new, repeated and revised rows that have a value to `counts`."""
    model, labels, sums = record.model, record.labels, record.structure.aggregation
    y, index = read_release(rows, record, may_lack_series=bool(sums or record.family.latent))
    if len(y) == 0:
        return record, []
    record.check_fitted()
    needs_none = empty_rows(y) & (not sums)
    x, of_exog = np.zeros((len(y), 0)), None
    if exog is not None and model.regressors:
        x, of_exog = read_rows(exog, Labels(model.regressors), "exog")
    place = placed(labels.index, index)
    if place is None or (exog is None) != (not model.regressors):
        later = later_exog(model, exog, len(y), labels.index, needs_none)
        counts["new"] += int((~empty_rows(y)).sum())
        return taken_in(record, y, later.values, labels.extended(len(y), index, later.index))
    if model.regressors:
        x = _beside(x, on_rows(of_exog, labels.index), index, needs_none[:, 0])
        check_cells(
            x, model.regressors, "exog", needs_none | np.isin(place.rows, place.old)[:, None]
        )
    return _by_date(record, np.hstack([y, x]), place, counts)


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


def _by_date(record: Record, cells: np.ndarray, place: Placement, counts: Counter[str]) -> Updated:
    """Take in `cells`, which are series and then regressors, at their places."""
    labels, m = replace(record.labels, index=place.labels), record.structure.m
    first, notes = int(place.old[-1]) + 1, []
    is_past = place.rows < first
    later = np.full((len(place.labels) - first, cells.shape[1]), np.nan)
    later[place.rows[~is_past] - first] = cells[~is_past]
    if sums := record.structure.aggregation.columns:
        spread = np.full((len(place.labels), m), np.nan)
        spread[place.rows] = cells[:, :m]
        notes += misdated(spread, place.labels, labels.names, sums)
    has_value = ~empty_rows(cells[:, :m])[:, 0]
    counts.update(new=int(has_value[~is_past].sum()), repeated=int(has_value[is_past].sum()))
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
        is_changed = ~is_same.all(axis=1)
        is_revised = (~is_same & ~np.isnan(seen[rows])).any(axis=1)
        counts.update(new=int((is_changed & ~is_revised).sum()), revised=int(is_revised.sum()))
        counts["repeated"] -= int((is_changed & has_value[is_past]).sum())
        if is_changed.any() or first > record.length:
            seen[rows] = np.where(is_same, seen[rows], new)
            since = int(rows[is_changed].min(initial=first))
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
    sample = int(old[(steps.design.rows if steps else record.family.sample_length(record)) - 1]) + 1
    if steps:
        check_values(steps, y[since:], labels)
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
