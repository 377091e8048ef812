"""Take in later or revised rows, at the same estimates."""

from dataclasses import replace

import numpy as np

from ..._data.cells import check_cells, empty_rows
from ..._data.kinds import Table
from ..._data.labels import read_exog, read_rows, read_table
from ..._data.series import Series
from ..._estimation.filter.filtering import filter_more, filter_to_end
from ..._estimation.record import Record
from ..diagnostics import checks
from .forecasting import exog_index, later_exog


def update(record: Record, rows: Table, exog: "Table | None") -> Record:
    """See `Fit.update`."""
    values, index = read_rows(rows, record.labels, "rows")
    if len(values) == 0:
        return record
    needs_none = empty_rows(values) & (not record.structure.aggregation)
    regressors = later_exog(record.model, exog, len(values), record.labels.index, needs_none)
    later = Series.of([values], [regressors])
    labels = record.labels.extended(len(values), index, exog_index(record.model, exog))
    filtered = filter_more(record.structure, record.estimates.plain, record.state, later)
    estimates = replace(
        record.estimates,
        loglike=record.estimates.loglike + filtered.loglike,
        nobs=record.estimates.nobs + (~np.isnan(values)).any(axis=1).sum(),
    )
    return replace(
        record,
        estimates=estimates,
        labels=labels,
        series=record.series and record.series.followed_by(later),
        is_updated=True,
        known_state=filtered.state,
        known_checks=record.known_checks and checks.outdated(record.known_checks),
    )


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
    series = Series.of([values], [regressors])
    loglike, state = filter_to_end(record.structure, record.estimates.plain, series)
    nobs = np.array([(~np.isnan(values)).any(axis=1).sum() - lost])
    estimates = replace(record.estimates, loglike=loglike, nobs=nobs)
    return replace(record, estimates=estimates, labels=labels, series=series, known_state=state)
