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
from .._data.dates import last_clock, local_clock, unsettled
from .._data.frequency import DAY
from .._data.labels import Labels, Table, check_cells, empty_rows, read_exog, read_table
from .._data.series import Series
from .._families.results import Results
from .._prep.calendar import Rows, Schedule
from .._prep.design import WEEKDAYS
from .._prep.life import ONGOING, Spell
from .._prep.outliers import RECENT, Outlier
from .._prep.preprocessing import Preprocessing

_CONFIRMING = 3  # wild rows in a row
_LEEWAY = 3.0  # times the usual limit, in the day after a change of the clocks
_ROWS_AT_ONCE = 256
_MOST_NAMED = 5
_KINDS = {"day": "of the day", "week": "of the week", "year": "of the year"}
Updated = tuple[Results, list[str]]  # with what to warn of


def watched(
    results: Results, prep: Preprocessing, values: np.ndarray, rows: Rows, y: np.ndarray
) -> Preprocessing:
    """Return `prep` with the outliers among these `values`: `y` in the model's units."""
    assert prep.watch
    values, limits, allowed = values.copy(), np.array(prep.watch.limits), prep.watch.allows(rows)
    outliers, first, is_unsettled = list(prep.outliers), 0, prep.watch.unsettled(rows)
    leeway = np.where(allowed, np.where(is_unsettled, _LEEWAY, 1), np.inf)[:, None]
    while first < len(values):
        part = slice(first, first + _ROWS_AT_ONCE)
        ahead = results.family.filter_later(results, values[part], rows.take(part))
        errors = values[part] - ahead.predicted
        is_wild = np.abs(errors) / leeway[part] > limits * ahead.spread
        if not is_wild.any():
            results, first = replace(results, known_state=ahead.state), part.stop
            continue
        k = int(is_wild.any(axis=1).argmax())
        for j in np.flatnonzero(is_wild[k]).tolist():
            size, spread = float(errors[k, j]), float(ahead.spread[k, j])
            size, t = size * (j not in prep.watch.reversing), size / spread
            outliers.append(Outlier(int(rows.numbers[first + k]), j, "additive", size, t))
            values[first + k, j] -= size
            # Zeros may make a spell, but no level.
            if (y[first + k, j] or not prep.lives[j]) and not is_unsettled[first + k]:
                values[first + k + 1 :, j] -= _confirm(outliers, limits[j] * spread)
        part = slice(first, first + k + 1)
        ahead = results.family.filter_later(results, values[part], rows.take(part))
        results, first = replace(results, known_state=ahead.state), part.stop
    return replace(prep, outliers=tuple(sorted(outliers)))


def _confirm(outliers: list[Outlier], tolerance: float) -> float:
    """If the last outlier ends a run, put a level shift in the run's place, and return its size."""
    last = outliers[-1]
    run = [
        one
        for one in outliers
        if one[1:3] == last[1:3] and one.row > last.row - _CONFIRMING and one.size * last.size > 0
    ]
    shifts = [one for one in outliers if one[1:3] == (last.series, "level")]
    recent = sum(one.size for one in shifts if one.row > last.row - RECENT)
    if abs(last.size + recent) < abs(recent) / 3:
        size = -recent
    elif len(run) < _CONFIRMING:
        return 0.0
    else:
        sizes = [one.size for one in run]
        size = float(np.mean(sizes)) if np.ptp(sizes) < tolerance else last.size
    for one in run:
        outliers[outliers.index(one)] = one._replace(kind="remainder", size=one.size - size)
    outliers.append(Outlier(run[0].row, last.series, "level", size, size * last.t / last.size))
    return size


def with_doubts(
    prep: Preprocessing, y: np.ndarray, predicted: np.ndarray, rows: Rows
) -> Preprocessing:
    """If the last row observed is wild, note how far each series then was from its prediction."""
    if not prep.watch or not (observed := np.flatnonzero(~np.isnan(y).all(axis=1))).size:
        return prep
    k = observed[-1]
    others = tuple(o for o in prep.outliers if (o.row, o.kind) != (rows.numbers[k], "additive"))
    doubts: tuple[float, ...] = ()
    if len(others) < len(prep.outliers):
        row = rows.take(slice(k, k + 1))
        usual = replace(prep, outliers=others).backward(predicted[[k]], row, y[[k]])
        doubts = tuple(np.nan_to_num(np.abs(y[k] - usual[0])).tolist())
    return replace(prep, watch=prep.watch._replace(doubts=doubts))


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


def notes_on(results: Results, first_row: int, before: tuple[Outlier, ...] = ()) -> list[str]:
    """Name the wild cells from `first_row` on, and any level shift that is new since `before`."""
    assert results.prep

    def named(kind: str) -> str:
        assert results.prep
        cells = [
            f"{results.labels.names[one.series]!r} at {results.labels.row_name(one.row)}"
            for one in results.prep.outliers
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
    if notes and results.prep.doubts.any():
        last = max(one.row for one in results.prep.outliers)
        sizes = {one.series: one.size for one in results.prep.outliers if one.row == last}
        if any(sizes.values()):
            notes.append(
                "The last row may be an error or a new level, so the forecasts keep to the old "
                "path, with wider intervals, until later rows tell."
            )
        if names := [repr(results.labels.names[j]) for j, size in sizes.items() if not size]:
            notes.append(
                f"Moves of {', '.join(names)} tend to reverse, and the forecasts expect this one "
                "to, with wider intervals. If it is an error, correct it."
            )
    return notes


def check_values(prep: Preprocessing, y: np.ndarray, labels: Labels) -> None:
    """Raise at a value that the preprocessing cannot take."""
    prep.check(y, labels.names, "rows")


def taken_in(results: Results, y: np.ndarray, exog: np.ndarray, labels: Labels) -> Updated:
    """Return the results after checked later rows, given the `labels` of all the rows."""
    prep = before = results.prep
    first = results.length
    clock = last_clock(labels.index, len(y)) if prep else None
    rows, values, jacobian = Rows(first + np.arange(len(y)), clock, exog), y, 0.0
    if prep and before:
        if prep.step and clock is None:
            raise ValueError("the calendar needs the dates of the rows, since y's own are uneven")
        check_values(prep, y, labels)
        prep = prep.after(y, rows := prep.design.with_adstocks(rows))
        results = results.family.launched(replace(results, prep=prep), before, y)
        prep = results.prep
        assert prep
        values, jacobian = prep.forward(y, rows), prep.jacobian(y, rows)
    ahead = results.family.filter_later(results, values, rows)
    errors = np.abs(values - ahead.predicted)
    if prep and prep.watch and (errors > prep.watch.limits * ahead.spread).any():
        flags = unsettled(None if labels.index is None else labels.index[-len(y) :])
        prep = watched(results, prep, values, rows._replace(is_unsettled=flags), y)
        ahead = results.family.filter_later(results, prep.forward(y, rows), rows)
    estimates = replace(
        results.estimates,
        loglike=results.estimates.loglike + ahead.loglike + jacobian,
        nobs=results.estimates.nobs + (~np.isnan(y)).any(axis=1).sum(),
    )
    result = replace(
        results,
        known_state=ahead.state,
        estimates=estimates,
        labels=labels,
        series=results.series and results.series.followed_by(Series.of([y], [exog])),
        is_updated=True,
        digests=results.digests and results.digests.followed_by(np.hstack([y, exog]), first),
        known_checks=results.known_checks and diagnostics.outdated(results.known_checks),
        prep=prep and with_doubts(prep, y, ahead.predicted, rows),
    )
    if not before:
        return result, []
    notes = notes_on(result, first, before.outliers) + _turns(result, before)
    return result, notes + _surprises(result, y, rows)


def _turns(results: Results, before: Preprocessing) -> list[str]:
    """Name the spells of zeros that have begun or ended."""
    assert results.prep
    notes = []
    for name, life, old in zip(results.labels.names, results.prep.lives, before.lives, strict=True):
        if life and old and (new := [spell for spell in life.spells if spell not in old.spells]):
            text = described(new, results.labels, results.prep.design.schedule)
            notes.append(f"The forecasts follow the zeros of {name!r}: {text}.")
            if life.others and not old.others:
                notes.append(f"The spread of {name!r} is a guess: fit again after a dozen rows.")
    return notes


def _surprises(results: Results, y: np.ndarray, rows: Rows) -> list[str]:
    """Name the series that did what the model holds to be impossible."""
    assert results.prep
    prep, broken = results.prep, np.zeros(y.shape[1], bool)
    if prep.relations:
        broken[prep.aside] = prep.relations.broken(y, rows.exog, int(rows.numbers[0]))
    is_powered = np.array([t.power != 1 for t in prep.transforms])
    causes = {
        "has left its exact relation": broken,
        "is not zero at a time when it always was": (prep.closed(rows) & (np.abs(y) > 0)).any(0),
        "is negative, which its transform rules out": is_powered & (y < 0).any(axis=0),
    }
    return [
        f"{results.labels.names[j]!r} {cause}. The forecasts ignore that: fit the model again."
        for cause, which in causes.items()
        for j in np.flatnonzero(which)[:3]
    ]


def can_filter(results: Results, values: np.ndarray) -> bool:
    """Whether each series has more numbers than its differences use up, if it has any."""
    lost = results.structure.lost
    return not lost or bool((~np.isnan(values)).sum(axis=0).min() > lost)


def with_other_data(results: Results, y: Table, exog: "Table | None") -> Results:
    """Return the results with these data, which have the same columns, in place of all rows."""
    (values, labels), lost = read_table(y), results.structure.lost
    check_cells(values, labels.names, "y", True)
    regressors, exog_labels = read_exog(exog, len(values), labels.index)
    needs_none = empty_rows(values) & (not results.structure.aggregation)
    check_cells(regressors, exog_labels.names, "exog", needs_none)
    if not can_filter(results, values):
        raise ValueError(f"too few rows: each column of y needs at least {lost + 1} observed")
    return refiltered(results, labels, Series.of([values], [regressors]))


def refiltered(results: Results, labels: Labels, series: Series) -> Results:
    """`with_other_data`, for data that have been checked."""
    if results.prep:
        return _with_prep_and_other_data(results, labels, series)
    results = replace(results, labels=labels, series=series, known_state=None)
    loglike, state = results.family.filter_to_end(results)
    return replace(results, estimates=results.scored(loglike), known_state=state)


def settled_rows(results: Results, y: np.ndarray) -> int:
    """Return how many rows come before the first cell that `y` revises by a wild amount.

    From there on, the outliers and level shifts have to be judged anew.
    """
    prep, old = results.prep, results.table.y[0]
    if not (prep and prep.watch):
        return len(y)
    new, spread = y[: len(old)], np.nanmedian(results.filter.spread, axis=0)
    usual = np.where(
        np.isnan(old), prep.restored(results.predicted + prep.effects(results.rows)), old
    )
    changes = np.abs(prep.transformed(new) - prep.transformed(usual))
    rows = np.flatnonzero((changes > prep.watch.limits * spread).any(axis=1))
    return int(rows[rows >= RECENT].min(initial=len(y)))


def _with_prep_and_other_data(results: Results, labels: Labels, series: Series) -> Results:
    """An outlier stays as long as its cell does. Rows past the old ones are taken in as later."""
    assert results.prep
    y, exog, old = series.y[0], series.exog[0], results.series
    count = min(len(y), results.length)
    outliers = tuple(
        one
        for one in results.prep.outliers
        if one.row < count and (one.kind == "level" or not old or old.y[0][one[:2]] == y[one[:2]])
    )
    watch = results.prep.watch and results.prep.watch._replace(doubts=())
    first = replace(labels, index=None if labels.index is None else labels.index[:count])
    before, rows = results.prep, Rows(np.arange(count), local_clock(first.index), exog[:count])
    prep = replace(before.again(y[:count], rows), outliers=outliers, watch=watch)
    results = results.family.launched(replace(results, prep=prep), before, y[:count])
    prep = results.prep or prep
    head = Series.of([y[:count]], [exog[:count]])
    results = replace(results, labels=first, series=head, prep=prep, known_state=None)
    prep = with_doubts(prep, y[:count], results.predicted, results.rows)
    results = replace(results, estimates=results.scored(), prep=prep)
    return taken_in(results, y[count:], exog[count:], labels)[0] if count < len(y) else results
