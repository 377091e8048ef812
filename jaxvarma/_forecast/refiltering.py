"""Run a fit's filter over checked rows, later ones or a whole new table, at the same estimates.

Outliers among later rows, and the words for them and for spells of zeros.

A wild cell is first taken for an additive outlier, so the forecast keeps to its path, and widens.
Three in a row on the same side are a level shift. Each row is judged from those before it alone, so
several updates give what one does.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._analysis import diagnostics
from .._data.dates import last_clock, local_clock
from .._data.frequency import DAY
from .._data.labels import Labels, Table, check_cells, empty_rows, read_exog, read_table
from .._data.series import Series
from .._families.results import Record
from .._prep.calendar import Rows, Schedule
from .._prep.design import WEEKDAYS
from .._prep.life import ONGOING, Spell
from .._prep.outliers import Outlier
from .._prep.preprocessing import Steps

_CONFIRMING = 3  # wild rows in a row
_ROWS_AT_ONCE = 256
_MOST_NAMED = 5
_KINDS = {"day": "of the day", "week": "of the week", "year": "of the year"}
Updated = tuple[Record, list[str]]  # with what to warn of


def watched(record: Record, steps: Steps, values: np.ndarray, rows: Rows, y: np.ndarray) -> Steps:
    """Return the steps with the outliers among these `values`: `y` in the model's units."""
    assert steps.watch
    values, limits, allowed = values.copy(), np.array(steps.watch.limits), steps.watch.allows(rows)
    outliers, first = list(steps.outliers), 0
    while first < len(values):
        part = slice(first, first + _ROWS_AT_ONCE)
        ahead = record.family.filter_later(record, values[part], rows.take(part))
        errors = values[part] - ahead.predicted
        is_wild = (np.abs(errors) > limits * ahead.spread) & allowed[part, None]
        if not is_wild.any():
            record, first = replace(record, known_state=ahead.state), part.stop
            continue
        k = int(is_wild.any(axis=1).argmax())
        for j in np.flatnonzero(is_wild[k]).tolist():
            size, spread = float(errors[k, j]), float(ahead.spread[k, j])
            size, t = size * (j not in steps.watch.reversing), size / spread
            outliers.append(Outlier(int(rows.numbers[first + k]), j, "additive", size, t))
            values[first + k, j] -= size
            if y[first + k, j] or not steps.lives[j]:  # Zeros may make a spell, but no level.
                values[first + k + 1 :, j] -= _confirm(outliers, limits[j] * spread)
        part = slice(first, first + k + 1)
        ahead = record.family.filter_later(record, values[part], rows.take(part))
        record, first = replace(record, known_state=ahead.state), part.stop
    return replace(steps, outliers=tuple(sorted(outliers)))


def _confirm(outliers: list[Outlier], tolerance: float) -> float:
    """If the last outlier ends a run, put a level shift in the run's place, and return its size."""
    last = outliers[-1]
    run = [
        one
        for one in outliers
        if one[1:3] == last[1:3] and one.row > last.row - _CONFIRMING and one.size * last.size > 0
    ]
    if len(run) < _CONFIRMING:
        return 0.0
    sizes = [one.size for one in run]
    size = float(np.mean(sizes)) if np.ptp(sizes) < tolerance else last.size
    for one in run:
        outliers[outliers.index(one)] = one._replace(kind="remainder", size=one.size - size)
    outliers.append(Outlier(run[0].row, last.series, "level", size, size * last.t / last.size))
    return size


def with_doubts(steps: Steps, y: np.ndarray, predicted: np.ndarray, rows: Rows) -> Steps:
    """If the last row observed is wild, note how far each series then was from its prediction."""
    if not steps.watch or not (observed := np.flatnonzero(~np.isnan(y).all(axis=1))).size:
        return steps
    k = observed[-1]
    others = tuple(o for o in steps.outliers if (o.row, o.kind) != (rows.numbers[k], "additive"))
    doubts: tuple[float, ...] = ()
    if len(others) < len(steps.outliers):
        row = rows.take(slice(k, k + 1))
        usual = replace(steps, outliers=others).backward(predicted[[k]], row, y[[k]])
        doubts = tuple(np.nan_to_num(np.abs(y[k] - usual[0])).tolist())
    return replace(steps, watch=steps.watch._replace(doubts=doubts))


def described(spells: Sequence[Spell], labels: Labels, schedule: Schedule | None) -> str:
    """Name a series' latest pauses by their rows, and its closures by their occasions."""

    def when(first: int, stop: int) -> str:
        if stop == ONGOING:
            return f"since {labels.row_name(first)}" if first else "always"
        if not first:
            return f"before {labels.row_name(stop)}"
        return f"from {labels.row_name(first)} to {labels.row_name(stop - 1)}"

    pauses = [s for s in spells if not s.kind]
    texts = [
        when(s.first - s.unnoticed, s.stop).replace("always", "so far")
        + ", its launch" * (not s.first and s.stop < ONGOING)
        for s in pauses[-3:]
    ]
    texts += [f"in {len(pauses) - 3} earlier spell{'s' * (len(pauses) > 4)}"] * (len(pauses) > 3)
    for kind in dict.fromkeys(s.kind for s in spells if s.kind):
        own = [s for s in spells if s.kind == kind]
        places = f"at {len(own)} time{'s' * (len(own) > 1)} {_KINDS.get(kind, f'in {kind} rows')}"
        if kind == "week" and schedule and schedule.step == DAY:  # Keys count from a Thursday.
            places = "on " + ", ".join(f"{WEEKDAYS[(s.key // DAY + 3) % 7]}s" for s in own)
        elif kind == "holidays" and schedule:
            places = "on " + ", ".join(
                dict.fromkeys(schedule.names[s.key % len(schedule.names)] for s in own)
            )
        elif kind == "days off":
            places = "on " + " and ".join(("holidays", "days off in lieu")[s.key] for s in own)
        latest = max(own)
        texts.append(f"{places}, {when(latest.first, latest.stop)}".removesuffix(", always"))
    return "; ".join(texts)


def notes_on(record: Record, first_row: int, before: tuple[Outlier, ...] = ()) -> list[str]:
    """Name the wild cells from `first_row` on, and any level shift that is new since `before`."""
    assert record.steps

    def named(kind: str) -> str:
        assert record.steps
        cells = [
            f"{record.labels.names[one.series]!r} at {record.labels.row_name(one.row)}"
            for one in record.steps.outliers
            if one.kind == kind and one not in before and one.row > first_row - _CONFIRMING
            if kind == "level" or one.row >= first_row
        ]
        more = f", and {len(cells) - _MOST_NAMED} more" if len(cells) > _MOST_NAMED else ""
        return ", ".join(cells[:_MOST_NAMED]) + more

    notes = []
    if cells := named("additive"):
        notes.append(f"These cells are far from their predictions, and count as outliers: {cells}.")
    if cells := named("level"):
        notes.append(f"The forecasts follow a new level of {cells}.")
    if notes and record.steps.doubts.any():
        last = max(one.row for one in record.steps.outliers)
        sizes = {one.series: one.size for one in record.steps.outliers if one.row == last}
        if any(sizes.values()):
            notes.append(
                "The last row may be an error or a new level, so the forecasts keep to the old "
                "path, with wider intervals, until later rows tell."
            )
        if names := [repr(record.labels.names[j]) for j, size in sizes.items() if not size]:
            notes.append(
                f"Moves of {', '.join(names)} tend to reverse, and the forecasts expect this one "
                "to, with wider intervals. If it is an error, correct it."
            )
    return notes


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
        known_checks=record.known_checks and diagnostics.outdated(record.known_checks),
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
