"""Find rows by their dates: among the rows that a model has, or after them."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from . import dates
from .combining import on_rows
from .index_kinds import in_kind_of, is_dated, is_positional, is_row_numbers, ordinals, standard
from .memo import remembered

if TYPE_CHECKING:
    import pandas as pd

_MOST_SKIPPED = 1000  # rows, unless the model has more; beyond that, a date is taken for a slip
_RUN = 8  # rows
_LEAST_FILLED = 0.2  # the share of a regular grid that uneven dates must fill to be put on it


class Placement(NamedTuple):
    """Where some labelled rows belong."""

    labels: pd.Index  # of all the rows, old and new
    rows: np.ndarray  # the position of each given row among those
    old: np.ndarray  # the position of each old row; it moves if a supposed holiday gets a row
    skipped: np.ndarray  # the positions that are neither


def spelled(label: object) -> str:
    """Name a time in a message."""
    return str(label).removesuffix(" 00:00:00")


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
        is_named = times.name is not None and times.name == later.name and not is_row_numbers(times)
        are_whole = times.dtype.kind in "iu" and later.dtype.kind in "iu"
        is_alike = are_whole and (is_named or not (is_positional(times) or is_positional(later)))
    return (times, later) if is_alike and not (times.hasnans or later.hasnans) else None


def check_unique(labels: pd.Index, argument: str) -> None:
    """Raise if a label comes twice."""
    if not labels.is_unique:
        raise ValueError(f"{argument} has two rows for {spelled(labels[labels.duplicated()][0])}")


@remembered
def placed(index: pd.Index | None, given: pd.Index | None) -> Placement | None:
    """Return where the `given` rows belong, or `None` if their labels do not tell."""
    if index is None or given is None or (pair := _comparable(index, given)) is None:
        return None
    times, later = pair
    if not (times.is_monotonic_increasing and times.is_unique):
        return None
    if dates.spacing(index) is None and dates.are_same(given, dates.following(index, len(given))):
        return None  # These are the row numbers that label a forecast after uneven times.
    check_unique(later, "rows")
    order, is_past = later.argsort(), later <= times[-1]
    inserted = later[is_past & (times.get_indexer(later) < 0)] if is_past.any() else later[:0]
    labels = _with_inserted(index, times, inserted) if len(inserted) else index
    rows = np.empty(len(later), int)
    rows[is_past] = standard(labels).get_indexer(later[is_past])
    old = standard(labels).get_indexer(times) if len(inserted) else np.arange(len(index))
    first, new = len(labels), order[~is_past[order]]
    if len(new):
        ahead, places = _ahead(labels, given[new])
        labels, rows[new] = dates.extend(labels, len(ahead), ahead), first + places
    return Placement(labels, rows, old, np.setdiff1d(np.arange(first, len(labels)), rows))


def _with_inserted(index: pd.Index, times: pd.Index, inserted: pd.Index) -> pd.Index:
    """Return the index with days that it skipped as holidays, or raise for any other labels."""
    joined = times.append(inserted).sort_values().rename(index.name)
    step = dates.spacing(index)
    if inserted.min() < times[0] or step is None or dates.spacing(joined) != step:
        raise ValueError(
            f"rows has a row for {spelled(inserted.min())}, which is not one of the model's times "
            f"from {spelled(index[0])} to {spelled(index[-1])}, nor after them"
        )
    return in_kind_of(index, joined)


def _ahead(index: pd.Index, given: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """Return the labels from the end of `index` to that of `given`, and the places of `given`.

    Labels that are off the grid are returned as they are, for `dates.extend` to refuse.
    """
    count, as_given = len(given), (given, np.arange(len(given)))
    if dates.spacing(index) is None:
        return as_given
    grid, most = dates.following(index, count, given), count + max(_MOST_SKIPPED, len(index))
    while (pair := _comparable(grid, given)) and pair[0][-1] < pair[1][-1]:
        if count >= most:
            raise ValueError(
                f"rows has a row for {spelled(given[-1])}, more than {most} rows after the model's "
                f"last, {spelled(index[-1])}. If that is right, give the rows between, as NaN"
            )
        count = min(4 * count, most)
        grid = dates.following(index, count)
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
    times, later = pair
    check_unique(later, "exog")
    order = later.argsort()
    rows = order[(later > times[-1])[order]][:count]
    if dates.spacing(index) is None:
        return (rows, given[rows]) if len(rows) == count < len(given) else None
    expected = dates.following(index, count)
    if (exact := beside(expected, given)) is None:
        return None
    if (exact >= 0).all():
        return exact, given[exact]
    if len(rows) == count:  # Working days may skip holidays.
        own = beside(dates.following(index, count, given[rows]), given[rows])
        if own is not None and (own >= 0).all():
            return rows, given[rows]
    raise ValueError(
        f"exog has no row for {spelled(expected[(exact < 0).argmax()])}: the {count} rows that "
        f"follow y run from {spelled(expected[0])} to {spelled(expected[-1])}"
    )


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

    if (step := dates.spacing(times)) is not None:
        return dates.with_freq(times, step)
    numbers = np.asarray(ordinals(times))
    for first in range(0, len(times) - 2, max(len(times) // 20, 1)):
        step = dates.spacing(times[first : first + _RUN])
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
