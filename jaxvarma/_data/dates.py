"""Row labels: their spacing, the ones that follow, and whether two sets agree."""

from typing import Any

import numpy as np


def is_dated(index: Any) -> bool:
    """Whether a pandas index holds times or periods."""
    import pandas as pd

    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def _ordinals(index: Any) -> np.ndarray | None:
    """Return labels that have an order as numbers."""
    if is_dated(index):
        return index.asi8
    return index.to_numpy() if index.dtype.kind in "iuf" else None


def spacing(index: Any) -> Any:
    """Return the step between all the labels: a number, a pandas offset, or `None` if uneven."""
    import pandas as pd

    if isinstance(index, pd.DatetimeIndex):
        # A reversed index keeps its `freq`, negated.
        return (index.freq or _date_spacing(index)) if index.is_monotonic_increasing else None
    numbers = _ordinals(index)
    if numbers is None:
        return None
    steps = np.diff(numbers)
    if len(steps) == 0:
        return getattr(index, "step", 1)
    is_even = np.allclose(steps, steps[0], rtol=1e-6 * (steps.dtype.kind == "f"), atol=0)
    return steps[0].item() if is_even and numbers[1] > numbers[0] else None


def _date_spacing(index: Any) -> Any:
    import pandas as pd

    if len(index) < 3 or index.hasnans or not index.is_unique:
        return None
    offset = pd.DatetimeIndex(index.copy(deep=True), freq="infer").freq
    if isinstance(
        offset, pd.offsets.BusinessHour
    ):  # pandas takes any eight hours for nine to five.
        return offset if _dates_after(index[:1], offset, len(index) - 1).equals(index[1:]) else None
    if offset is not None:
        return offset
    months = np.diff(index.year * 12 + index.month)  # such as the 15th of every month
    same_day = index.day == np.minimum(index.day.max(), index.days_in_month)
    if same_day.all() and months[0] > 0 and (months == months[0]).all():
        return pd.DateOffset(months=int(months[0]))
    return None


def _dates_after(index: Any, step: Any, count: int) -> Any:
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
    if is_duration or index.tz is None:
        return dates
    return dates.tz_localize(index.tz, ambiguous=np.ones(count, bool), nonexistent="shift_forward")


def irregularity(index: Any) -> str | None:
    """Say how the labels are uneven, if they are."""
    if index is None or (numbers := _ordinals(index)) is None or spacing(index) is not None:
        return None
    steps = np.diff(numbers.astype(float))
    if len(steps) < 2:
        return None
    if (steps <= 0).any():
        row = int((steps <= 0).argmax())
        problem, advice = "is not in increasing order", "Sort the rows, oldest first."
    else:
        row = int(np.abs(steps - np.median(steps)).argmax())
        problem, advice = "is irregular or skips dates", "To model a gap, insert a row of NaN."
    return (
        f"The index of y {problem}: {index[row]} is followed by {index[row + 1]}. The rows were "
        f"taken as they stand, equally spaced, and forecasts are labelled by row number. {advice}"
    )


def following(index: Any, steps: int) -> Any:
    """Return the `steps` labels after `index`, or row numbers if it has no even spacing."""
    import pandas as pd

    step, numbers = spacing(index), _ordinals(index)
    if step is None or numbers is None:
        return pd.RangeIndex(len(index), len(index) + steps)
    if isinstance(index, pd.DatetimeIndex):
        return _dates_after(index, step, steps)
    numbers = numbers[-1] + step * np.arange(1, steps + 1)
    if isinstance(index, pd.PeriodIndex):
        return pd.PeriodIndex.from_ordinals(numbers, freq=index.freq, name=index.name)
    return pd.Index(numbers, name=index.name)


def _is_positional(index: Any) -> bool:
    """Whether `index` is absent, or only pandas's default numbering from zero."""
    return index is None or (index.dtype.kind == "i" and np.array_equal(index, range(len(index))))


def check_same(given: Any, expected: Any, argument: str, beside: str) -> None:
    """Raise if two indexes of one length differ."""
    if given is None or expected is None or given.equals(expected):
        return
    for row, (a, b) in enumerate(zip(given, expected, strict=True)):
        if a != b:
            raise ValueError(
                f"the index of {argument} differs from that of {beside}: row {row} (counting from "
                f"0) is {a} against {b}. Align them, or pass an array"
            )


def check_follows(given: Any, index: Any, argument: str) -> None:
    """Raise unless the `given` labels of later rows are the ones that follow `index`.

    After an uneven index those are unknown, and any labels that keep it increasing will do.
    """
    if index is None or _is_positional(given):
        return
    expected = following(index, len(given))
    if spacing(index) is not None:
        check_same(given, expected, argument, "the rows that follow y")
    elif _ordinals(index) is not None and index.is_monotonic_increasing and index.is_unique:
        joined = index[-1:].append(given)
        if given.equals(expected) or (numbers := _ordinals(joined)) is None:
            return
        if (early := numbers[1:] <= numbers[:-1]).any():
            row = int(early.argmax())
            raise ValueError(
                f"the index of {argument} must follow that of y: row {row} (counting from 0) is "
                f"{joined[row + 1]}, which is not after {joined[row]}"
            )


def extend(index: Any, steps: int, given: Any) -> Any:
    """Return `index` with the labels of `steps` later rows."""
    import pandas as pd

    check_follows(given, index, "rows")
    if spacing(index) is not None:
        return index.append(following(index, steps))
    return pd.RangeIndex(len(index) + steps) if _is_positional(given) else index.append(given)
