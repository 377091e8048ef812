"""Row labels: their spacing, the ones that follow, and whether two sets agree."""

from __future__ import annotations

import contextlib
import itertools
from typing import TYPE_CHECKING

import numpy as np

from .index_kinds import in_kind_of, is_positional, is_row_numbers, order_of, ordinals, standard
from .working_days import are_working_days

if TYPE_CHECKING:
    import pandas as pd


def local_clock(index: pd.Index | None) -> np.ndarray | None:
    """Return each row's local wall-clock time as `datetime64[s]`, or `None` if it is undated.

    A period counts by its start.
    """
    if index is None:
        return None
    import pandas as pd

    times = standard(index)
    if isinstance(times, pd.PeriodIndex):  # Periods reach further than timestamps do.
        return times.asfreq("s", "start").asi8.astype("M8[s]")
    if isinstance(times, pd.DatetimeIndex):
        return times.tz_localize(None).to_numpy().astype("M8[s]")
    return None


def spacing(index: pd.Index) -> pd.offsets.BaseOffset | float | None:
    """Return the step between all the labels: a number, a pandas offset, or `None` if uneven.

    Working days are a business day apart, whatever holidays they skip.
    """
    import pandas as pd

    index = standard(index)
    if isinstance(index, pd.DatetimeIndex):
        # A reversed index keeps its `freq`, negated.
        return (index.freq or _date_spacing(index)) if index.is_monotonic_increasing else None
    numbers = ordinals(index)
    if numbers is None:
        return None
    steps = np.diff(numbers)
    if len(steps) == 0:
        return getattr(index, "step", 1)
    is_even = np.allclose(steps, steps[0], rtol=1e-6 * (steps.dtype.kind == "f"), atol=0)
    return steps[0].item() if is_even and numbers[1] > numbers[0] else None


def _date_spacing(index: pd.DatetimeIndex) -> pd.offsets.BaseOffset | None:
    import pandas as pd

    if len(index) < 3 or index.hasnans or not index.is_unique:
        return None
    offset = pd.DatetimeIndex(index.copy(deep=True), freq="infer").freq
    if isinstance(offset, pd.offsets.BusinessHour):  # pandas calls any eight hours nine to five.
        return offset if _dates_after(index[:1], offset, len(index) - 1).equals(index[1:]) else None
    if offset is not None:
        return offset
    months = np.diff(index.year * 12 + index.month)  # such as the 15th of every month
    same_day = index.day == np.minimum(index.day.max(), index.days_in_month)
    if same_day.all() and months[0] > 0 and (months == months[0]).all():
        return pd.DateOffset(months=int(months[0]))
    return pd.offsets.BusinessDay() if are_working_days(index) else None


def _dates_after(
    index: pd.DatetimeIndex, step: pd.offsets.BaseOffset, count: int
) -> pd.DatetimeIndex:
    """Return the `count` dates after the last of `index`. Days and longer steps keep to the clock.

    A time that daylight saving skips moves forward, and of one that it repeats, the first counts.
    """
    import pandas as pd

    is_duration = isinstance(step, pd.offsets.Tick) and not isinstance(step, pd.offsets.Day)
    last = index[-1] if is_duration else index[-1].tz_localize(None)
    if type(step) is pd.DateOffset and set(step.kwds) == {"months"}:
        day = int(index.day.max()) if last.is_month_end else last.day  # February must not stick.
        months = (step.n * step.kwds["months"] * np.arange(1, count + 1)).tolist()
        later = [last + pd.DateOffset(months=k, day=day) for k in months]
        dates = pd.DatetimeIndex(later, name=index.name).as_unit(index.unit)
    else:
        dates = pd.date_range(last, periods=count + 1, freq=step, name=index.name, unit=index.unit)
        dates = dates[1:]
        if len(dates) != count:  # pandas takes `count` steps for one step `count` times as long.
            walk = itertools.accumulate([step] * count, initial=last)
            dates = pd.DatetimeIndex(list(walk)[1:], name=index.name).as_unit(index.unit)
    if is_duration or index.tz is None:
        return dates
    return dates.tz_localize(index.tz, ambiguous=np.ones(count, bool), nonexistent="shift_forward")


def irregularity(index: pd.Index | None, will_forecast: bool = True) -> str | None:
    """Say how the labels are uneven, if they are. Of text and durations, only the order counts."""
    if index is None or len(index) < 3:
        return None
    times = standard(index)
    if spacing(times) is not None or (numbers := order_of(times)) is None:
        return None
    steps = np.diff(numbers.astype(float))
    if (steps <= 0).any():
        row = int((steps <= 0).argmax())
        problem, advice = "is not in increasing order", "Sort the rows, oldest first."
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


def following(index: pd.Index, steps: int, given: pd.Index | None = None) -> pd.Index:
    """Return the `steps` labels after `index`, or row numbers if it has no even spacing.

    Labels that the user has `given` for those rows say which working days are holidays.
    """
    import pandas as pd

    times = standard(index)
    step, numbers = spacing(times), ordinals(times)
    if step is None or numbers is None:
        return pd.RangeIndex(len(index), len(index) + steps)
    if isinstance(times, pd.DatetimeIndex):
        own = None if given is None else _later_working_days(times, step, standard(given))
        return in_kind_of(index, _dates_after(times, step, steps) if own is None else own)
    numbers = numbers[-1] + step * np.arange(1, steps + 1)
    if isinstance(times, pd.PeriodIndex):
        return pd.PeriodIndex.from_ordinals(numbers, freq=times.freq, name=index.name)
    return pd.Index(numbers, name=index.name)


def _later_working_days(
    index: pd.DatetimeIndex, step: pd.offsets.BaseOffset, given: pd.Index
) -> pd.DatetimeIndex | None:
    """Return `given` in the zone and unit of `index`, if it continues its working days."""
    import pandas as pd

    if step != pd.offsets.BusinessDay() or not isinstance(given, pd.DatetimeIndex):
        return None
    if (given.tz is None) != (index.tz is None):
        return None
    later = given if index.tz is None else given.tz_convert(index.tz)
    if not are_working_days(index.append(later)):
        return None
    return later.as_unit(index.unit).rename(index.name)


def check_same(
    given: pd.Index | None, expected: pd.Index | None, argument: str, beside: str
) -> None:
    """Raise if two indexes of one length differ."""
    if given is None or expected is None or given.equals(expected):
        return
    if is_row_numbers(given) or is_row_numbers(expected):
        return
    for row, (a, b) in enumerate(zip(standard(given), standard(expected), strict=True)):
        if a != b:
            raise ValueError(
                f"the index of {argument} differs from that of {beside}: row {row} (counting from "
                f"0) is {a} against {b}. Align them, or pass an array"
            )


def check_follows(given: pd.Index | None, index: pd.Index | None, argument: str) -> None:
    """Raise unless the `given` labels of later rows are the ones that follow `index`.

    After an uneven index those are unknown, and any labels that keep it increasing will do.
    """
    if index is None or given is None or is_positional(given):
        return
    expected = following(index, len(given), given)
    if spacing(index) is not None:
        check_same(given, expected, argument, "the rows that follow y")
        return
    joined = standard(index).append(standard(given))
    if given.equals(expected) or (numbers := order_of(joined)) is None:
        return
    early = np.flatnonzero(numbers[1:] <= numbers[:-1]) + 1
    if len(early) and early[0] >= len(index):
        raise ValueError(
            f"the index of {argument} must follow that of y: row {early[0] - len(index)} (counting "
            f"from 0) is {joined[early[0]]}, which is not after {joined[early[0] - 1]}"
        )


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


def with_freq(index: pd.DatetimeIndex, step: pd.offsets.BaseOffset | None) -> pd.DatetimeIndex:
    """Give `index` this `freq`, if its dates keep to it. They alone cannot name later holidays."""
    import pandas as pd

    if step is not None and index.freq is None:
        with contextlib.suppress(ValueError):
            return pd.DatetimeIndex(index.copy(deep=True), freq=step)
    return index
