"""The rows that a panel's member keeps beside those of its model.

A model may leave out a regressor that has not yet varied, and a fit may be saved without its data.
A young member still needs all its rows, a later fit needs the regressor, and a total needs the last
value of each part.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._analysis.diagnostics import headline
from .._data.labels import Excerpt, Labels, read_rows
from .._data.panel import Member
from .._data.series import Digests
from .._families.catalogue import Membership
from .._families.results import Results


def enrolled(results: Results, **changes: Any) -> Results:
    """Return the results with these fields of their `Membership`."""
    own = results.membership or Membership(results.model.regressors)
    return replace(results, membership=own._replace(**changes))


def used_regressors(results: Results) -> list[int]:
    """Return the positions of the model's regressors among the panel's."""
    names = (results.membership or results.model).regressors
    return [names.index(name) for name in results.model.regressors]


def known_rows(results: Results) -> Member:
    """Return the latest rows that a member has, which with its data are all, with all the panel's
    regressors.
    """
    own, labels = results.membership or Membership(results.model.regressors), results.labels
    m, k = len(labels.names), len(own.regressors)
    if own.cells is not None:
        y, exog = np.hsplit(own.cells, [m])
    elif results.series is None:
        y, exog = np.zeros((0, m)), np.zeros((0, k))
    else:
        y, exog = results.table.y[0], np.full((results.length, k), np.nan)
        exog[:, used_regressors(results)] = results.table.exog[0]
    if labels.index is not None and len(y) < len(labels.index):
        labels = replace(labels, index=labels.index[len(labels.index) - len(y) :])
    return Member(y, exog, labels, own.regressors)


def has_all_rows(results: Results) -> bool:
    """Whether a member could be fitted again."""
    own = results.membership
    has_cells = own is not None and own.cells is not None and len(own.cells) == results.length
    return has_cells or results.series is not None


def rows_since_a_value(y: np.ndarray) -> np.ndarray:
    """Return how many gaps end each series."""
    return np.isnan(y)[::-1].cumprod(axis=0).sum(axis=0)


def cells_to_keep(results: Results) -> np.ndarray | None:
    """Return the `Membership.cells` of a member that is not to keep its data."""
    if not (own := results.membership) or (own.pool is None and own.errors is None):
        return None
    rows = known_rows(results)
    count = len(rows.y) if own.pool else rows_since_a_value(rows.y).max() + 1
    return np.hstack([rows.y[-count:], rows.exog[-count:]])


def without_data(results: Results) -> Results:
    """Return the results as they are after being saved without their data."""
    if results.membership:
        results = enrolled(results, cells=cells_to_keep(results))
    if results.series is None or not results.length:
        return replace(results, series=None)
    table = np.hstack([results.table.y[0], results.table.exog[0]])
    return replace(
        results,
        series=None,
        known_state=results.state,
        known_checks=results.known_checks or headline(results),
        digests=None if results.labels.index is None else Digests.of(table),
    )


def split_exog(results: Results, exog: Any) -> tuple[Any, Excerpt | None]:
    """Return the regressors that a member's model takes, and all the panel's.

    The user may give either. Those that are not given are NaN.
    """
    own, used = results.membership, used_regressors(results)
    if exog is None or not own or not own.regressors:
        return exog, None
    try:
        values, index = read_rows(exog, Labels(own.regressors), "exog")
    except ValueError:
        if len(used) in (0, len(own.regressors)):
            raise
        some, index = read_rows(exog, Labels(results.model.regressors), "exog")
        values = np.full((len(some), len(own.regressors)), np.nan)
        values[:, used] = some
    return Excerpt(values[:, used], index) if used else None, Excerpt(values, index)


def absent_row(results: Results) -> np.ndarray:
    """Return the series and the panel's regressors at a date that has no row."""
    own, m = results.membership, len(results.labels.names)
    if own and own.is_absent_zero and own.usual is not None:
        return np.append(np.zeros(m), own.usual)
    return np.full(m + len((own or results.model).regressors), np.nan)


def with_cells(results: Results, cells: np.ndarray, rows: np.ndarray, old: np.ndarray) -> Results:
    """Return the results of an update, with its `cells` among those that the member keeps.

    `rows` and `old` are the positions of the given rows and of the earlier ones.
    """
    own = results.membership
    assert own and own.cells is not None
    whole = np.full((results.length, cells.shape[1]), np.nan)
    whole[kept := old[len(old) - len(own.cells) :]] = own.cells
    whole[rows] = np.where(np.isnan(cells), whole[rows], cells)
    return enrolled(results, cells=whole[kept[0] :].copy())
