"""Taking in later or revised rows at the same estimates."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._data.dates import check_same, is_dated
from .._data.labels import (
    Excerpt,
    Index,
    Labels,
    check_cells,
    check_found,
    empty_rows,
    read_rows,
    with_gaps_for,
)
from .._data.matching import Placement, beside, on_rows, placed
from .._data.series import ROUNDING, Series
from .._data.tables import misdated
from .._families.results import Results
from .forecasting import later_exog
from .given import read_release
from .membership import absent_row, split_exog, used_regressors, with_cells
from .refiltering import Updated, check_values, refiltered, settled_rows, taken_in


def update(results: Results, rows: Any, exog: Any, counts: Counter[str]) -> Updated:
    """See `Fit.update`. Adds the new, repeated and revised rows that have a value to `counts`."""
    if not (own := results.membership):
        return _updated(results, rows, exog, counts)
    (exog, every), labels = split_exog(results, exog), results.labels
    y, index = read_release(
        rows, results, may_lack_series=bool(results.structure.aggregation or results.family.latent)
    )
    if len(y) == 0:
        return results, []
    place, x = placed(labels.index, index), np.full((len(y), len(own.regressors)), np.nan)
    if every and place:
        x = _beside(every.values, on_rows(every.index, labels.index), index, np.ones(len(y), bool))
    elif every:
        x = later_exog(own, every, len(y), labels.index, True).values
    cells, old = np.hstack([y, x]), place.old if place else np.arange(results.length)
    at = place.rows if place else results.length + np.arange(len(y))
    if own.is_absent_zero and place and (count := len(place.skipped)):
        at = np.append(at, place.skipped)
        cells, index = (
            np.vstack([cells, np.tile(absent_row(results), (count, 1))]),
            place.labels[at],
        )
        (y, x), counts["new"] = np.hsplit(cells, [y.shape[1]]), counts["new"] - count
        exog = exog and Excerpt(x[:, used_regressors(results)], index)
    found, notes = _updated(results, Excerpt(y, index), exog, counts)
    return found if own.cells is None else with_cells(found, cells, at, old), notes


def _updated(results: Results, rows: Any, exog: Any, counts: Counter[str]) -> Updated:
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
