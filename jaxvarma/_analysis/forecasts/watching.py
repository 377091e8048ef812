"""Outliers among later rows, and the words for them and for spells of zeros.

A wild cell is first taken for an additive outlier, so the forecast keeps to its path, and widens.
Three in a row on the same side are a level shift. Each row is judged from those before it alone, so
several updates give what one does.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._data.frequency import DAY
from ..._data.labels import Labels
from ..._data.steps.calendar import Rows, Schedule
from ..._data.steps.calendar_terms import WEEKDAYS
from ..._data.steps.life import ONGOING, Spell
from ..._data.steps.outliers import Outlier
from ..._data.steps.steps import Steps
from ..._estimation.record import Record

_CONFIRMING = 3  # wild rows in a row
_ROWS_AT_ONCE = 256
_MOST_NAMED = 5
_KINDS = {"day": "of the day", "week": "of the week", "year": "of the year"}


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
