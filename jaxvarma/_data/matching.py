"""Find rows by their dates: among the rows that a model has, or after them.

A slow series' date stands for a period, and its value for that period goes in the last row of it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from . import dates
from .dates import TimeIndex, check_unique, is_dated, is_positional, spelled, standard
from .frequency import with_freq
from .memo import remembered

if TYPE_CHECKING:
    import pandas as pd

PERIODS = ("Y", "Q", "M", "W", "D")
_MOST_SKIPPED = 1000  # rows, unless the model has more; beyond that, a date is taken for a slip
_RUN = 8  # rows
_LEAST_FILLED = 0.2  # the share of a regular grid that uneven dates must fill to be put on it


class Placement(NamedTuple):
    """Where some labelled rows belong."""

    labels: pd.Index  # of all the rows, old and new
    rows: np.ndarray  # the position of each given row among those
    old: np.ndarray  # the position of each old row; it moves if a supposed holiday gets a row
    skipped: np.ndarray  # the positions that are neither


@remembered
def _comparable(index: pd.Index | None, given: pd.Index | None) -> tuple[pd.Index, pd.Index] | None:
    """Return both as times of one type, or `None` if rows can only be matched by position.

    Numbers count as times unless they merely number the rows of a table.
    """
    import pandas as pd

    if index is None or given is None or not len(index) or not len(given):
        return None
    times, later = standard(index), standard(given)
    if isinstance(times, pd.DatetimeIndex) and isinstance(later, pd.DatetimeIndex):
        is_alike = (times.tz is None) == (later.tz is None)
        later = later.tz_convert(times.tz) if is_alike and times.tz else later
    elif is_dated(times) or is_dated(later):
        is_alike = times.dtype == later.dtype
    else:
        is_named = times.name is not None and times.name == later.name
        is_named = is_named and not dates.is_row_numbers(times)
        are_whole = times.dtype.kind in "iu" and later.dtype.kind in "iu"
        is_alike = are_whole and (is_named or not (is_positional(times) or is_positional(later)))
    return (times, later) if is_alike and not (times.hasnans or later.hasnans) else None


@remembered
def placed(index: pd.Index | None, given: pd.Index | None) -> Placement | None:
    """Return where the `given` rows belong, or `None` if their labels do not tell."""
    if index is None or given is None or (pair := _comparable(index, given)) is None:
        return None
    (times, later), past = pair, TimeIndex.of(index)
    if not (times.is_monotonic_increasing and times.is_unique):
        return None
    if past.spacing is None and dates.are_same(given, past.following(len(given))):
        return None  # These are the row numbers that label a forecast after uneven times.
    check_unique(later, "rows")
    order, is_past = later.argsort(), later <= times[-1]
    inserted = later[is_past & (times.get_indexer(later) < 0)] if is_past.any() else later[:0]
    past = _with_inserted(past, inserted) if len(inserted) else past
    labels, rows = past.labels, np.empty(len(later), int)
    rows[is_past] = past.times.get_indexer(later[is_past])
    old = past.times.get_indexer(times) if len(inserted) else np.arange(len(index))
    first, new = len(labels), order[~is_past[order]]
    if len(new):
        ahead, places = _ahead(past, given[new])
        labels, rows[new] = past.extended(len(ahead), ahead), first + places
    return Placement(labels, rows, old, np.setdiff1d(np.arange(first, len(labels)), rows))


def _with_inserted(past: TimeIndex, inserted: pd.Index) -> TimeIndex:
    """Return the index with days that it skipped as holidays, or raise for any other labels."""
    index, step = past.labels, past.spacing
    joined = past.times.append(inserted).sort_values().rename(index.name)
    if inserted.min() < past.times[0] or step is None or TimeIndex(joined).spacing != step:
        raise ValueError(
            f"rows has a row for {spelled(inserted.min())}, which is not one of the model's times "
            f"from {spelled(index[0])} to {spelled(index[-1])}, nor after them"
        )
    return TimeIndex(past.in_own_type(joined))


def _ahead(past: TimeIndex, given: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """Return the labels from the end of `past` to that of `given`, and the places of `given`.

    Labels that are off the grid are returned as they are, for `TimeIndex.extended` to refuse.
    """
    count, as_given = len(given), (given, np.arange(len(given)))
    if past.spacing is None:
        return as_given
    grid, most = past.following(count, given), count + max(_MOST_SKIPPED, len(past.labels))
    while (pair := _comparable(grid, given)) and pair[0][-1] < pair[1][-1]:
        if count >= most:
            raise ValueError(
                f"rows has a row for {spelled(given[-1])}, more than {most} rows after the model's "
                f"last, {spelled(past.labels[-1])}. If that is right, give the rows between, as NaN"
            )
        count = min(4 * count, most)
        grid = past.following(count)
    if not pair or ((places := pair[0].get_indexer(pair[1])) < 0).any():
        return as_given
    return grid[: places[-1] + 1], places


@remembered
def beside(wanted: pd.Index | None, given: pd.Index | None) -> np.ndarray | None:
    """Return the row of `given` for each `wanted` label, or -1; `None` if labels do not tell."""
    if (pair := _comparable(wanted, given)) is None or not pair[1].is_unique:
        return None
    return pair[1].get_indexer(pair[0])


@remembered
def following_rows(
    index: pd.Index | None, given: pd.Index | None, count: int
) -> tuple[np.ndarray, pd.Index] | None:
    """Return the positions and labels of the `count` rows of regressors that follow `index`, or
    `None` if labels do not tell.
    """
    given = on_rows(given, index)
    if index is None or given is None or (pair := _comparable(index, given)) is None:
        return None
    (times, later), past = pair, TimeIndex.of(index)
    check_unique(later, "exog")
    order = later.argsort()
    rows = order[(later > times[-1])[order]][:count]
    if past.spacing is None:
        return (rows, given[rows]) if len(rows) == count < len(given) else None
    expected = past.following(count)
    if (exact := beside(expected, given)) is None:
        return None
    if (exact >= 0).all():
        return exact, given[exact]
    if len(rows) == count:  # Working days may skip holidays.
        own = beside(past.following(count, given[rows]), given[rows])
        if own is not None and (own >= 0).all():
            return rows, given[rows]
    raise ValueError(
        f"exog has no row for {spelled(expected[(exact < 0).argmax()])}: the {count} rows that "
        f"follow y run from {spelled(expected[0])} to {spelled(expected[-1])}"
    )


def rows_at(index: pd.Index | None, length: int, given: pd.Index | None, count: int) -> np.ndarray:
    """Return the number of each of `count` rows. Without dates, they follow the `length` so far."""
    if index is None or given is None or is_positional(given):
        return length + np.arange(count)
    rows = _found(index, given)
    if (rows < 0).any():
        raise ValueError(f"rows has the label {given[rows.argmin()]}, {_not_among(index)}")
    if len(set(rows.tolist())) < count:
        raise ValueError(f"rows has two rows for {given[given.duplicated().argmax()]}")
    return rows


def row_at(index: pd.Index | None, time: Any) -> int:
    """Return the number of the row at `time`. A longer period stands for its last row."""
    is_number = isinstance(time, int | np.integer) and time is not True
    if index is None or (is_number and index.dtype.kind not in "iuf"):
        if not is_number or not time >= 0:
            raise ValueError(f"time must be a row's number, counting from 0, not {time!r}")
        return int(time)
    import pandas as pd

    try:
        label = time
        if is_dated(index) and not isinstance(time, pd.Period):
            label = pd.Period(time) if isinstance(time, str) else pd.Timestamp(time)
        if isinstance(label, pd.Period) and isinstance(times := standard(index), pd.PeriodIndex):
            label = label.asfreq(times.freq, "end")  # A day, too, may name its month.
        row = _found(index, on_rows(pd.Index([label]), index, True))[0]
    except (TypeError, ValueError):
        row = -1
    if row < 0:
        raise ValueError(f"time is {time!r}, {_not_among(index)}")
    return int(row)


def _not_among(index: pd.Index) -> str:
    return f"which is neither one of the rows from {index[0]} to {index[-1]} nor one that follows"


def _found(index: pd.Index, given: pd.Index) -> np.ndarray:
    if not index.is_unique:
        raise ValueError("the index of y repeats a label, so rows cannot be found by their labels")
    for times in TimeIndex.of(index).lengthened():
        if ((rows := times.get_indexer(standard(given))) >= 0).all():
            break
    return rows


@remembered
def on_rows(given: pd.Index | None, times: pd.Index | None, is_slow: bool = False) -> Any:
    """Return the `given` dates as labels of the rows `times`, or of the rows that follow those.

    A timestamp goes to the period that holds it, and a period to its last row. Only if `is_slow`
    may a period have several rows. Labels that fit no row are returned as they are.
    """
    import pandas as pd

    if given is None or times is None or not len(given) or not len(times):
        return given
    own, rows = standard(given, as_written=True), standard(times)
    if own.dtype == rows.dtype or own.hasnans or not is_dated(rows):
        return given
    if isinstance(own, pd.DatetimeIndex) and isinstance(rows, pd.PeriodIndex):
        return own.tz_localize(None).to_period(rows.freq)
    if not isinstance(own, pd.PeriodIndex):
        return given
    if isinstance(rows, pd.PeriodIndex):
        last, ratio = own.asfreq(rows.freq, "end"), length_of(own) / length_of(rows)
        is_same = ratio > 0.9 and last.start_time.equals(own.start_time)
        return last if is_same or (is_slow and ratio > 1.5) else given
    for rows in TimeIndex.of(times).lengthened():
        if (clock := rows.tz_localize(None))[-1] > own.max().end_time:
            break
    first, after = (clock.searchsorted(p.start_time) for p in (own, own + 1))
    fits = (after > first).all() and (is_slow or (after == first + 1).all())
    return rows[after - 1] if fits else given


def frequency_among(seen: pd.Index, times: pd.Index) -> str | None:
    """Return the longest kind of period whose last rows, among `times`, are those `seen`."""
    clock = dates.clock_of(seen)
    for frequency in PERIODS:
        if standard(on_rows(clock.to_period(frequency), times, True)).equals(standard(seen)):
            return frequency
    return None


def length_of(index: pd.PeriodIndex) -> float:
    """Return the seconds in the first period."""
    return (index[0].end_time - index[0].start_time).total_seconds()


def common_times(indexes: list[pd.Index | None]) -> pd.Index | None:
    """Return all the times of several tables in order, or `None` if they cannot be compared."""
    distinct = {id(index): index for index in indexes}.values()
    pairs = [pair for index in distinct if (pair := _comparable(indexes[0], index))]
    if not pairs or len(pairs) < len(distinct):
        return None
    return pairs[0][0].append([times for _, times in pairs]).unique().sort_values()


def regular_grid(times: pd.Index) -> pd.Index | None:
    """Return evenly spaced labels that include these increasing ones, if there are any.

    The step is that of some short run of them.
    """
    import pandas as pd

    if (step := TimeIndex(times).spacing) is not None:
        return with_freq(times, step)
    numbers = np.asarray(dates.ordinals(times))
    for first in range(0, len(times) - 2, max(len(times) // 20, 1)):
        step = TimeIndex(times[first : first + _RUN]).spacing
        count = (numbers[-1] - numbers[0]) // (numbers[first + 1] - numbers[first]) + 1
        if step is None or count * _LEAST_FILLED > len(times):
            continue
        grid = times[:0]
        if isinstance(step, pd.offsets.BaseOffset):
            grid = pd.date_range(times[0], times[-1], freq=step, name=times.name, unit=times.unit)
        elif isinstance(step, int):
            grid = pd.Index([times[0] + k * step for k in range(count)], name=times.name)
        if times.isin(grid).all():
            return grid
    return None
