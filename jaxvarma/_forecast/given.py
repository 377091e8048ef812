"""Tables that set some cells of a fit: the rows of a release, and the scenario `given`."""

from typing import Any

import numpy as np

from .._data.dates import check_unique, clock_of, is_dated, is_positional, standard
from .._data.labels import DataFrame, Excerpt, Index, Labels, Table, is_pandas, read_rows
from .._data.matching import frequency_among, on_rows
from .._data.memo import remembered
from .._data.tables import as_frames, as_pandas, if_listed, is_foreign, is_listed, joined
from .._families.results import Results

_LATEST = 12  # values of a series, which show its frequency


def read_given(
    given: "Table | None", labels: Labels, steps: int, argument: str = "given"
) -> tuple[np.ndarray, "Index | None"]:
    """Return `(steps, m)` cells, NaN where free, and their row labels if every row has one.

    A DataFrame may leave out series, and if it has dates, rows.
    """
    cells = np.full((steps, len(labels.names)), np.nan)
    if given is None:
        return cells, None
    table = with_every_series(as_pandas(given, argument), labels)
    values, index = read_rows(table, labels, argument)
    index = on_rows(index, labels.index)
    if len(values) == steps:
        labels.times.check_follows(index, argument)
        return values, index
    future = labels.future(steps)
    if index is None or future is None or is_positional(index) or len(values) > steps:
        raise ValueError(
            f"{argument} has {len(values)} rows, but steps is {steps}: it needs a row for each "
            "step, with NaN where a cell has no value"
        )
    cells[_rows_among(index, future, argument)] = values
    return cells, None


def with_every_series(given: "Table | DataFrame", labels: Labels) -> "Table":
    """Add empty columns to a table that names only some of the series."""
    if not is_pandas(given):
        return given
    table: DataFrame = given
    if table.ndim == 1 and set(map(str, table.index)) <= set(labels.names):
        table = table.to_frame(0).T  # one row, by name
    elif table.ndim == 1 and str(table.name) in labels.names:
        table = table.to_frame()
    names = list(map(str, getattr(table, "columns", ())))
    if names and len(set(names)) == len(names) and set(names) < set(labels.names):
        return table.set_axis(names, axis=1).reindex(columns=list(labels.names))
    return table


def as_given(given: Any, results: Results) -> Any:
    """Return a scenario with any dates of its own placed as those of a release are."""
    given = as_pandas(given, "given")
    is_table = is_pandas(given) and is_dated(given.index)
    if is_table or is_listed(given) or isinstance(given, Excerpt):
        return Excerpt(*read_release(given, results, "given"))
    return given


def read_release(
    rows: Any, results: Results, argument: str = "rows", may_lack_series: bool = True
) -> tuple[np.ndarray, "Index | None"]:
    """Return the cells of a table, or of a list of them, and the labels of the fit's rows for them.

    Each value goes where `combine` would put it. A few timestamps do not show their frequency, so
    that comes from the rows in which the fit has seen the series.
    """
    labels, times = results.labels, results.labels.index
    if is_foreign(rows) and len(getattr(rows, "shape", ())) > 1:  # A column may be one flat row.
        rows = as_pandas(rows, argument)
    if times is None or not is_dated(times):
        rows = with_every_series(if_listed(rows), labels) if may_lack_series else if_listed(rows)
        return read_rows(rows, labels, argument)
    import pandas as pd

    is_row = is_pandas(rows) and rows.ndim == 1 and not is_dated(rows.index)
    if is_row and isinstance(rows.name, pd.Timestamp | pd.Period):
        rows = rows.to_frame().T  # It keeps its date.
    frames, is_list = [], is_listed(rows)
    for table in as_frames(rows) if is_list else [rows]:
        table = with_every_series(table, labels) if may_lack_series or is_list else table
        y, index = read_rows(table, labels, argument)
        if index is None or not len(y) or not is_dated(index):
            continue
        if is_list or results.structure.aggregation or not _are_alike(index, times):
            frames += _placed(pd.DataFrame(y, index).dropna(axis=1, how="all"), results, is_list)
    if not frames:
        return y, index
    for frame in frames:
        check_unique(frame.index, argument)
    whole = joined(frames, times.name) if len(frames) > 1 else frames[0]
    return whole.reindex(columns=range(y.shape[1])).to_numpy(float), whole.index


@remembered
def _are_alike(index: Index, times: Index) -> bool:
    """Whether both are timestamps, or both periods of one frequency."""
    a, b = standard(index).dtype, standard(times).dtype
    return a == b or a.kind == b.kind == "M"


def _placed(table: DataFrame, results: Results, is_list: bool) -> list[DataFrame]:
    """Split a table, whose columns are series' positions, by frequency, and label it by row."""
    times, sums = results.labels.index, results.structure.aggregation.columns
    assert times is not None
    index, seen = standard(table.index), _observed(results)
    kinds: dict[str | None, list[int]] = {}
    for j in table:
        rows = np.flatnonzero(seen[:, j])[-_LATEST:] + len(times) - len(seen)
        is_slow = len(rows) > (j not in sums) and (np.diff(rows) > 1).all()
        kinds.setdefault(frequency_among(times[rows], times) if is_slow else None, []).append(j)
    if index.dtype.kind != "M":
        return [table.set_axis(on_rows(index, times, is_list or bool(sums) or None not in kinds))]
    parts, are_alike = [], _are_alike(index, times) and not is_list
    for frequency, columns in kinds.items():
        # Among faster series, only a sum is known not to be a value of the row that it is in.
        moved = [j for j in columns if j in sums or not (None in kinds or are_alike)]
        if not (frequency and moved):
            continue
        part = table[moved].dropna(how="all")
        days = clock_of(part.index).normalize()
        periods = days.to_period(frequency)
        is_at_edge = (days == periods.start_time) | (days == periods.end_time.normalize())
        # A fit's own timestamp in the middle of a period dates a rolling sum.
        if periods.is_unique and (is_at_edge.all() or not are_alike):
            parts.append(part.set_axis(on_rows(periods, times, True)))
            table = table.drop(columns=moved)
    return parts + [table.set_axis(on_rows(index, times))] * (not parts or table.size > 0)


def _observed(results: Results) -> np.ndarray:
    """Return which cells of the latest rows have values. Without the data, checksums tell."""
    if results.series is not None:
        return ~np.isnan(results.series.y[0])
    if not results.digests:
        return np.zeros((0, results.structure.m), bool)
    gaps, n = np.full(results.digests.latest.shape, np.nan), results.length
    return results.digests.compared(gaps, np.arange(n - len(gaps), n), n)[0]


def _rows_among(index: Index, future: Index, argument: str) -> list[int]:
    places = {label: row for row, label in enumerate(standard(future))}
    rows: list[int] = []
    for label in standard(index):
        if label not in places:
            raise ValueError(
                f"{argument} has a row for {label}, which is not one of the {len(future)} rows "
                f"from {future[0]} to {future[-1]}"
            )
        if places[label] in rows:
            raise ValueError(f"{argument} has two rows for {label}")
        rows.append(places[label])
    return rows
