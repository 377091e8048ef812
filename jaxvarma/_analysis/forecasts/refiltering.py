"""Run a fit's filter over checked rows, later ones or a whole new table, at the same estimates."""

from dataclasses import replace

import numpy as np

from ..._data.dates import last_clock, local_clock
from ..._data.labels import Labels, Table, check_cells, empty_rows, read_exog, read_table
from ..._data.series import Series
from ..._data.steps.calendar import Rows
from ..._data.steps.steps import Steps
from ..._estimation.record import Record
from ..diagnostics import checks
from .watching import described, notes_on, watched, with_doubts

Updated = tuple[Record, list[str]]  # with what to warn of


def check_values(steps: Steps, y: np.ndarray, labels: Labels) -> None:
    """Raise at a value that the steps cannot take."""
    steps.check(y, labels.names, "rows")


def taken_in(record: Record, y: np.ndarray, exog: np.ndarray, labels: Labels) -> Updated:
    """Return the record after checked later rows, given the `labels` of all the rows."""
    steps = before = record.steps
    first = record.length
    clock = last_clock(labels.index, len(y)) if steps else None
    rows, values, jacobian = Rows(first + np.arange(len(y)), clock, exog), y, 0.0
    if steps and before:
        if steps.step and clock is None:
            raise ValueError("the calendar needs the dates of the rows, since y's own are uneven")
        check_values(steps, y, labels)
        steps = steps.after(y, rows)
        record = record.family.launched(replace(record, steps=steps), before, y)
        steps = record.steps
        assert steps
        values, jacobian = steps.forward(y, rows), steps.jacobian(y, rows)
    ahead = record.family.filter_later(record, values, rows)
    errors = np.abs(values - ahead.predicted)
    if steps and steps.watch and (errors > steps.watch.limits * ahead.spread).any():
        steps = watched(record, steps, values, rows, y)
        ahead = record.family.filter_later(record, steps.forward(y, rows), rows)
    estimates = replace(
        record.estimates,
        loglike=record.estimates.loglike + ahead.loglike + jacobian,
        nobs=record.estimates.nobs + (~np.isnan(y)).any(axis=1).sum(),
    )
    result = replace(
        record,
        known_state=ahead.state,
        estimates=estimates,
        labels=labels,
        series=record.series and record.series.followed_by(Series.of([y], [exog])),
        is_updated=True,
        digests=record.digests and record.digests.followed_by(np.hstack([y, exog]), first),
        known_checks=record.known_checks and checks.outdated(record.known_checks),
        steps=steps and with_doubts(steps, y, ahead.predicted, rows),
    )
    if not before:
        return result, []
    notes = notes_on(result, first, before.outliers) + _turns(result, before)
    return result, notes + _surprises(result, y, rows)


def _turns(record: Record, before: Steps) -> list[str]:
    """Name the spells of zeros that have begun or ended."""
    assert record.steps
    notes = []
    for name, life, old in zip(record.labels.names, record.steps.lives, before.lives, strict=True):
        if life and old and (new := [spell for spell in life.spells if spell not in old.spells]):
            text = described(new, record.labels, record.steps.design.schedule)
            notes.append(f"The forecasts follow the zeros of {name!r}: {text}.")
            if life.others and not old.others:
                notes.append(f"The spread of {name!r} is a guess: fit again after a dozen rows.")
    return notes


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
    if record.steps:
        return _with_steps_and_other_data(record, labels, series)
    record = replace(record, labels=labels, series=series, known_state=None)
    loglike, state = record.family.filter_to_end(record)
    return replace(record, estimates=record.scored(loglike), known_state=state)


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
    first = replace(labels, index=None if labels.index is None else labels.index[:count])
    before, rows = record.steps, Rows(np.arange(count), local_clock(first.index), exog[:count])
    steps = replace(before.again(y[:count], rows), outliers=outliers, watch=watch)
    record = record.family.launched(replace(record, steps=steps), before, y[:count])
    steps = record.steps or steps
    head = Series.of([y[:count]], [exog[:count]])
    record = replace(record, labels=first, series=head, steps=steps, known_state=None)
    steps = with_doubts(steps, y[:count], record.predicted, record.rows)
    record = replace(record, estimates=record.scored(), steps=steps)
    return taken_in(record, y[count:], exog[count:], labels)[0] if count < len(y) else record
