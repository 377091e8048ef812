"""Row labels: their spacing, the ones that follow, and whether two sets agree."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .index_kinds import in_kind_of, is_positional, is_row_numbers, order_of, ordinals, standard
from .memo import remembered
from .pace import dates_after, pace_of, with_freq
from .timetable import Timetable

if TYPE_CHECKING:
    import pandas as pd


@remembered
def local_clock(index: pd.Index | None) -> np.ndarray | None:
    """Return each row's local wall-clock time as `datetime64[s]`, or `None` if it is undated.

    A period counts by its start.
    """
    if index is None:
        return None
    import pandas as pd

    times = standard(index, as_written=True)
    if isinstance(times, pd.PeriodIndex):  # Periods reach further than timestamps do.
        return times.asfreq("s", "start").asi8.astype("M8[s]")
    if isinstance(times, pd.DatetimeIndex):
        return times.tz_localize(None).to_numpy().astype("M8[s]")
    return None


@remembered
def spacing(index: pd.Index) -> pd.offsets.BaseOffset | Timetable | float | None:
    """Return the step between all the labels, or `None` if they are uneven.

    Working days are a business day apart, whatever holidays they skip. Other open days and hours
    have a `Timetable`.
    """
    import pandas as pd

    index = standard(index)
    if isinstance(index, pd.DatetimeIndex):
        pace = pace_of(index)
        return None if pace is None else pace.step
    numbers = ordinals(index)
    if numbers is None:
        return None
    steps = np.diff(numbers)
    if len(steps) == 0:
        return getattr(index, "step", 1)
    is_even = np.allclose(steps, steps[0], rtol=1e-6 * (steps.dtype.kind == "f"), atol=0)
    return steps[0].item() if is_even and numbers[1] > numbers[0] else None


@remembered
def irregularity(index: pd.Index | None, will_forecast: bool = True) -> str | None:
    """Say how the labels are uneven, if they are. Of text and durations, only the order counts."""
    if index is None or len(index) < 3:
        return None
    times = standard(index)
    if spacing(times) is not None or (numbers := order_of(times)) is None:
        return None
    steps = np.diff(numbers.astype(float))
    if times.hasnans:
        row = max(int(times.isna().argmax()) - 1, 0)
        problem, advice = "lacks a label", "Fill it in, or drop that row."
    elif (steps < 0).any():
        row = int((steps < 0).argmax())
        problem, advice = "is not in increasing order", "Sort the rows, oldest first."
    elif not (np.diff(numbers) != 0).all():
        row = int((np.diff(numbers) == 0).argmax())
        problem = "repeats a label"
        advice = "Keep one row for each time, or at a clock change give the index its time zone."
    elif ordinals(times) is None:
        return None
    else:
        row = int(np.abs(steps - np.median(steps)).argmax())
        problem, advice = "is irregular or skips dates", "To model a gap, insert a row of NaN."
    on_forecasts = ", and forecasts are labelled by row number" if will_forecast else ""
    return (
        f"The index of y {problem}: {index[row]} is followed by {index[row + 1]}. The rows were "
        f"taken as they stand, equally spaced{on_forecasts}. {advice}"
    )


@remembered
def following(index: pd.Index, steps: int, given: pd.Index | None = None) -> pd.Index:
    """Return the `steps` labels after `index`, or row numbers if it has no even spacing.

    Labels that the user has `given` for those rows are taken if they keep the pace. They settle
    what the past cannot: which days are holidays, and which clock counts at a clock change.
    """
    import pandas as pd

    times = standard(index)
    if isinstance(times, pd.DatetimeIndex) and (pace := pace_of(times)):
        dates = in_kind_of(index, dates_after(times, pace, steps))
        if given is None or are_same(given, dates):
            return dates
        own = _in_pace(index, pace.step, given)
        return dates if own is None else own
    step, numbers = spacing(times), ordinals(times)
    if not isinstance(step, int | float) or numbers is None:
        return pd.RangeIndex(len(index), len(index) + steps)
    numbers = numbers[-1] + step * np.arange(1, steps + 1)
    if isinstance(times, pd.PeriodIndex):
        return pd.PeriodIndex.from_ordinals(numbers, freq=times.freq, name=index.name)
    return pd.Index(numbers, name=index.name)


@remembered
def last_clock(index: pd.Index | None, count: int) -> np.ndarray | None:
    """Return the `local_clock` of the last `count` rows."""
    return None if index is None else local_clock(index[-count:])


def _in_pace(index: pd.Index, step: object, given: pd.Index) -> pd.Index | None:
    """Return `given` in the type and zone of `index`, if together they keep its `step`."""
    import pandas as pd

    times, later = standard(index), standard(given)
    if not isinstance(later, pd.DatetimeIndex) or later.hasnans:
        return None
    if (later.tz is None) == (times.tz is None):
        later = later if times.tz is None else later.tz_convert(times.tz)
        if step == spacing(times.append(later)):
            return in_kind_of(index, later.as_unit(times.unit).rename(index.name))
    # Fixed offsets from UTC differ on the two sides of a clock change.
    have_offsets = all(getattr(labels[0], "tzinfo", None) for labels in (index, given))
    return given if have_offsets and step == spacing(index.append(given)) else None


def are_same(a: pd.Index, b: pd.Index) -> bool:
    """Whether the labels agree, though one side may have Python's dates and the other pandas's."""
    return a.equals(b) if a.dtype == b.dtype else standard(a).equals(standard(b))


def check_same(
    given: pd.Index | None,
    expected: pd.Index | None,
    argument: str,
    beside: str,
    advice: str = "Give the two the same labels, in the same order",
) -> None:
    """Raise if two indexes of one length differ."""
    if given is None or expected is None or are_same(given, expected):
        return
    if is_row_numbers(given) or is_row_numbers(expected):
        return
    for row, (a, b) in enumerate(zip(standard(given), standard(expected), strict=True)):
        if a != b:
            raise ValueError(
                f"the index of {argument} differs from that of {beside}: row {row} (counting from "
                f"0) is {a} against {b}. {advice}"
            )


def _advice_on_later(given: pd.Index, index: pd.Index, argument: str) -> str:
    """Say how to mend labels that are not the ones after `index`."""
    last, later = standard(index)[-1], standard(given)
    try:
        is_seen = bool((later <= last).any())
    except (TypeError, ValueError):
        return f"Give {argument} labels of the same type and time zone as {last!r}, the last of y"
    if is_seen:
        return f"The model already has the rows up to {last}: pass only those after it"
    if not later.is_monotonic_increasing or not later.is_unique:
        return "Sort the rows, oldest first, and keep one for each time"
    filling = "its values" if argument == "exog" else "NaN where nothing was observed"
    return f"Give a row for each step after {last}, with {filling}, and no other rows"


@remembered
def check_follows(given: pd.Index | None, index: pd.Index | None, argument: str) -> None:
    """Raise unless the `given` labels of later rows are the ones that follow `index`.

    After an uneven index those are unknown, and any labels that keep it increasing will do.
    """
    if index is None or given is None or is_positional(given):
        return
    expected = following(index, len(given), given)
    if spacing(index) is not None:
        if len(given) and not are_same(given, expected):
            advice = _advice_on_later(given, index, argument)
            check_same(given, expected, argument, "the rows that follow y", advice)
        return
    joined = standard(index).append(standard(given))
    if are_same(given, expected) or (numbers := order_of(joined)) is None:
        return
    early = np.flatnonzero(numbers[1:] <= numbers[:-1]) + 1
    if len(early) and early[0] >= len(index):
        raise ValueError(
            f"the index of {argument} must follow that of y: row {early[0] - len(index)} (counting "
            f"from 0) is {joined[early[0]]}, which is not after {joined[early[0] - 1]}"
        )


@remembered
def extend(index: pd.Index, steps: int, given: pd.Index | None) -> pd.Index:
    """Return `index` with the labels of `steps` later rows."""
    import pandas as pd

    check_follows(given, index, "rows")
    if spacing(index) is not None:
        joined = index.append(following(index, steps, given))
        return with_freq(joined, index.freq) if isinstance(index, pd.DatetimeIndex) else joined
    if given is None or is_positional(given):
        return pd.RangeIndex(len(index) + steps)
    return index.append(given)
