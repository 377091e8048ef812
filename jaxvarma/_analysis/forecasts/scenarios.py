"""The argument `given`: the future cells that a scenario sets."""

import numpy as np

from ..._data import dates
from ..._data.combining import if_listed
from ..._data.foreign import as_pandas
from ..._data.index_kinds import is_positional, standard
from ..._data.kinds import DataFrame, Index, Table
from ..._data.labels import Labels, is_pandas, read_rows
from ..._data.placing import in_last_rows
from ..._estimation.record import Record


def read_given(
    given: "Table | None", labels: Labels, steps: int, argument: str = "given"
) -> tuple[np.ndarray, "Index | None"]:
    """Return `(steps, m)` cells, NaN where free, and their row labels if every row has one.

    A DataFrame may leave out series, and if it has dates, rows.
    """
    cells = np.full((steps, len(labels.names)), np.nan)
    if given is None:
        return cells, None
    values, index = read_rows(
        with_every_series(as_pandas(given, argument), labels), labels, argument
    )
    if len(values) == steps:
        dates.check_follows(index, labels.index, argument)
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


def as_release(rows: Table, record: Record) -> Table:
    """Return a table of some series, or a list of such, with the columns and periods of the fit.

    The figure of a longer period stands in that period's last row.
    """
    table: DataFrame = with_every_series(if_listed(rows), record.labels)
    if record.structure.aggregation and is_pandas(table):
        return table.set_axis(in_last_rows(table.index, record.labels.index))
    return table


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
