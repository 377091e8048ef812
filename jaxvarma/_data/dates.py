"""`TimeIndex`: the labels of a table's rows, their spacing, and the labels that follow them.

A pandas index can hold times in many types. `standard` reduces those to pandas's own two, and the
labels that go back to the user have the user's type.
"""

from __future__ import annotations

import contextlib
import datetime
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .frequency import Frequency, Timetable, keeps_wall_clock, period_of, with_freq
from .memo import remembered
from .reading.cells import Column
from .reading.date_forms import read_date
from .reading.dates import Times, read_dates
from .reading.options import Notes
from .reading.series import to_index
from .reading.time_numbers import as_calendar

if TYPE_CHECKING:
    import pandas as pd

_ROW = "row"
_ROWS_FOR_A_PERIOD = 2000


class TimeIndex:
    """The user's `labels`, which are `None` for a plain array. Their frequency is inferred once."""

    def __init__(self, labels: pd.Index | None) -> None:
        self.labels: pd.Index = labels

    @staticmethod
    @remembered
    def of(labels: pd.Index | None) -> TimeIndex:
        """Return the time index, which is one object for a panel's members with these labels."""
        return TimeIndex(labels)

    @cached_property
    def times(self) -> pd.Index:
        """The labels in their `standard` type."""
        return standard(self.labels)

    @cached_property
    def _frequency(self) -> Frequency | None:
        import pandas as pd

        return Frequency.of(self.times) if isinstance(self.times, pd.DatetimeIndex) else None

    @cached_property
    def spacing(self) -> pd.offsets.BaseOffset | Timetable | float | None:
        """The step between all the labels, or `None` if they are uneven.

        Working days are a business day apart, whatever holidays they skip. Other open days and
        hours have a `Timetable`.
        """
        if self.labels is None or (numbers := ordinals(self.times)) is None:
            return None
        if self.times.dtype.kind == "M":
            return self._frequency and self._frequency.step
        if len(steps := np.diff(numbers)) == 0:
            return getattr(self.times, "step", 1)
        is_even = np.allclose(steps, steps[0], rtol=1e-6 * (steps.dtype.kind == "f"), atol=0)
        return steps[0].item() if is_even and numbers[1] > numbers[0] else None

    @property
    def period(self) -> int:
        """The length of a season in rows, as the latest dates suggest it; or else 1."""
        return period_of(last_clock(self.labels, _ROWS_FOR_A_PERIOD))

    @remembered
    def irregularity(self, will_forecast: bool = True) -> str | None:
        """Say how the labels are uneven, if they are. Text and durations need only be in order."""
        if self.labels is None or len(self.labels) < 3 or self.spacing is not None:
            return None
        if (numbers := _order_of(self.times)) is None:
            return None
        steps = np.diff(numbers.astype(float))
        if self.times.hasnans:
            row = max(int(self.times.isna().argmax()) - 1, 0)
            problem, advice = "lacks a label", "Fill it in, or drop that row."
        elif (steps < 0).any():
            row = int((steps < 0).argmax())
            problem, advice = "is not in increasing order", "Sort the rows, oldest first."
        elif (repeats := np.diff(numbers) == 0).any():
            row, problem = int(repeats.argmax()), "repeats a label"
            advice = (
                "Keep one row for each time, or at a clock change give the index its time zone."
            )
        elif ordinals(self.times) is None:
            return None
        else:
            row = int(np.abs(steps - np.median(steps)).argmax())
            problem, advice = "is irregular or skips dates", "To model a gap, insert a row of NaN."
        on_forecasts = ", and forecasts are labelled by row number" if will_forecast else ""
        return (
            f"The index of y {problem}: {self.labels[row]} is followed by {self.labels[row + 1]}. "
            f"The rows were taken as they stand, equally spaced{on_forecasts}. {advice}"
        )

    @remembered
    def following(self, count: int, given: pd.Index | None = None) -> pd.Index:
        """Return the next `count` labels, or row numbers if the spacing is uneven.

        Labels that the user has `given` for those rows are taken if they keep the frequency. They
        settle what the past cannot: which days are holidays, and which clock counts at a clock
        change. A time that is skipped then moves forward, and a repeated one counts once.
        """
        import pandas as pd

        times, name = self.times, self.labels.name
        if isinstance(self.spacing, int | float):
            numbers = np.asarray(ordinals(times))[-1] + self.spacing * np.arange(1, count + 1)
            if isinstance(times, pd.PeriodIndex):
                return pd.PeriodIndex.from_ordinals(numbers, freq=times.freq, name=name)
            return pd.Index(numbers, name=name)
        if self._frequency is None:
            return pd.RangeIndex(len(times), len(times) + count)
        dates = self._frequency.following(count).as_unit(times.unit).rename(name)
        if self._frequency.in_utc:
            dates = dates.tz_localize("UTC").tz_convert(times.tz)
        elif times.tz is not None:
            dates = dates.tz_localize(times.tz, np.ones(count, bool), nonexistent="shift_forward")
        dates = self.in_own_type(dates)
        own = None if given is None or are_same(given, dates) else self._accepted(given)
        return dates if own is None else own

    def _accepted(self, given: pd.Index) -> pd.Index | None:
        """Return `given` in the labels' type and zone, if together they keep the spacing."""
        times, later = self.times, standard(given)
        if later.dtype.kind != "M" or later.hasnans:
            return None
        if (later.tz is None) == (times.tz is None):
            later = later if times.tz is None else later.tz_convert(times.tz)
            if self.spacing == TimeIndex(times.append(later)).spacing:
                return self.in_own_type(later.as_unit(times.unit).rename(self.labels.name))
        # Fixed offsets from UTC differ on the two sides of a clock change.
        if not all(getattr(labels[0], "tzinfo", None) for labels in (self.labels, given)):
            return None
        return given if self.spacing == TimeIndex(self.labels.append(given)).spacing else None

    def in_own_type(self, times: pd.Index) -> pd.Index:
        """Undo `standard` for other `times`, so that they can be joined to the labels."""
        import pandas as pd

        if not isinstance(times, pd.DatetimeIndex):
            return times
        if isinstance(self.labels.dtype, pd.ArrowDtype):
            return times.astype(self.labels.dtype)
        is_plain = type(self.labels[-1]) is datetime.date
        return pd.Index(times.date, name=times.name) if is_plain else times

    def lengthened(self) -> Iterator[pd.Index]:
        """Yield the `times`, and then with more and more of those that follow, for a search."""
        yield self.times
        for count in (64, 4096) if self.spacing is not None else ():
            yield standard(self.labels.append(self.following(count)))

    @remembered
    def check_follows(self, given: pd.Index | None, argument: str) -> None:
        """Raise unless the `given` labels of later rows are the ones that follow.

        After uneven labels those are unknown, and any that keep the order will do.
        """
        if self.labels is None or given is None or not len(given) or is_positional(given):
            return
        if are_same(given, expected := self.following(len(given), given)):
            return
        if self.spacing is not None:
            advice = self._advice_on_later(standard(given), argument)
            check_same(given, expected, argument, "the rows that follow y", advice)
        elif (numbers := _order_of(joined := self.times.append(standard(given)))) is not None:
            early = np.flatnonzero(numbers[1:] <= numbers[:-1]) + 1
            if len(early) and (row := early[0] - len(self.labels)) >= 0:
                raise ValueError(
                    f"the index of {argument} must follow that of y: row {row} (counting from 0) "
                    f"is {joined[early[0]]}, which is not after {joined[early[0] - 1]}"
                )

    def _advice_on_later(self, later: pd.Index, argument: str) -> str:
        """Say how to mend labels that are not the ones that follow."""
        last = self.times[-1]
        try:
            if (later <= last).any():
                return f"The model already has the rows up to {last}: pass only those after it"
        except (TypeError, ValueError):
            return (
                f"Give {argument} labels of the same type and time zone as {last!r}, the last of y"
            )
        if not later.is_monotonic_increasing or not later.is_unique:
            return "Sort the rows, oldest first, and keep one for each time"
        filling = "its values" if argument == "exog" else "NaN where nothing was observed"
        return f"Give a row for each step after {last}, with {filling}, and no other rows"

    @remembered
    def extended(self, count: int, given: pd.Index | None) -> pd.Index:
        """Return the labels with those of `count` later rows, which the user may have `given`."""
        import pandas as pd

        self.check_follows(given, "rows")
        if self.spacing is not None:
            joined = self.labels.append(self.following(count, given))
            is_plain = isinstance(self.labels, pd.DatetimeIndex)
            return with_freq(joined, self.labels.freq) if is_plain else joined
        if given is None or is_positional(given):
            return pd.RangeIndex(len(self.labels) + count)
        return self.labels.append(given)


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
def last_clock(index: pd.Index | None, count: int) -> np.ndarray | None:
    """Return the `local_clock` of the last `count` rows."""
    return None if index is None else local_clock(index[-count:])


def unsettled(index: pd.Index | None) -> np.ndarray | None:
    """Return which rows come within a day of a change of the clocks; `None` without a time zone."""
    if index is None or getattr(index, "tz", None) is None:
        return None
    day = np.timedelta64(25, "h")
    return np.asarray(index.tz_localize(None) - (index - day).tz_localize(None) != day)


def clock_of(index: pd.Index) -> pd.DatetimeIndex:
    """Return the local times of dated rows. A period counts by its start."""
    import pandas as pd

    return pd.DatetimeIndex(local_clock(index), name=index.name)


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


def check_unique(labels: pd.Index, argument: str) -> None:
    """Raise if a label comes twice."""
    if not labels.is_unique:
        raise ValueError(f"{argument} has two rows for {spelled(labels[labels.duplicated()][0])}")


def spelled(label: object) -> str:
    """Name a time in a message."""
    return str(label).removesuffix(" 00:00:00")


def standard(index: pd.Index, as_written: bool = False) -> pd.Index:
    """Return Python's and Arrow's dates as a `DatetimeIndex`, and any other labels as they are.

    Times whose zones differ go to UTC, unless they keep to the wall clock or `as_written` is set.
    """
    import pandas as pd

    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.to_numpy(), name=index.name)
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind == "M":
        return _as_times(index.astype(object), as_written)
    if index.dtype != object or len(index) == 0:
        return index
    if isinstance(index[0], datetime.date) and index.inferred_type in ("date", "datetime"):
        return _as_times(index, as_written)
    if index.inferred_type == "period" and len({label.freq for label in index.dropna()}) == 1:
        return pd.PeriodIndex(index)
    return index


def _as_times(index: pd.Index, as_written: bool) -> pd.Index:
    import pandas as pd

    if all(type(label) is datetime.date for label in index):
        return pd.DatetimeIndex(np.array(index, "M8[D]"), name=index.name)  # in any century
    zones = {str(getattr(label, "tzinfo", None)) for label in index.dropna()}
    times = pd.to_datetime(index, utc=len(zones) > 1, errors="coerce")
    if len(zones) < 2 or times.hasnans:
        return times
    written = pd.DatetimeIndex([pd.Timestamp(t).tz_localize(None) for t in index], name=index.name)
    wall, utc = (labels.as_unit("us").asi8 for labels in (written, times))
    return written if as_written or keeps_wall_clock(wall, wall - utc) else times


def is_dated(index: pd.Index) -> bool:
    """Whether an index holds times or periods, in any type but text."""
    import pandas as pd

    return isinstance(standard(index), pd.DatetimeIndex | pd.PeriodIndex)


def ordinals(index: pd.Index) -> np.ndarray | None:
    """Return a `standard` index as numbers whose differences are its steps, if it has any."""
    if is_dated(index):
        return index.asi8
    return index.to_numpy() if index.dtype.kind in "iuf" else None


def _order_of(index: pd.Index) -> np.ndarray | None:
    """Return numbers in the order of a `standard` index, be it durations or dates as text.

    Text that can be read in several ways, as day and month can, is read in the most orderly one.
    """
    import pandas as pd

    if index.dtype.kind == "m":
        return pd.TimedeltaIndex(index).asi8
    if not len(index) or index.inferred_type != "string" or index.hasnans:
        return ordinals(index)
    first = read_date(index[0].strip())
    orders = ("dmy", "mdy", "ymd") if first and first.kind == "either" else ("ymd",)
    readings = [times.ticks for order in orders if (times := _read(index.tolist(), order))]
    return min(readings, key=lambda ticks: (np.diff(ticks) <= 0).sum(), default=None)


def holds_dates(index: pd.Index) -> bool:
    """Whether an index holds times or periods, text included."""
    return is_dated(index) or (index.inferred_type == "string" and _order_of(index) is not None)


def row_numbers(count: int) -> pd.Index:
    """Return the index of a table that has no labels for its rows, as polars's have none."""
    import pandas as pd

    return pd.RangeIndex(count, name=_ROW)


def is_row_numbers(index: pd.Index) -> bool:
    """Whether `index` came from `row_numbers`, and so agrees with any other."""
    return index.name == _ROW and is_positional(index)


def is_positional(index: pd.Index) -> bool:
    """Whether `index` is only a numbering from zero."""
    return index.dtype.kind == "i" and np.array_equal(index, range(len(index)))


def text_as_dates(index: pd.Index, argument: str) -> pd.Index:
    """Return labels of text as dates or periods, and any others as they are."""
    if index.inferred_type != "string" or index.empty:
        return index
    if index.hasnans or (times := _read(index.tolist(), None)) is None:
        raise ValueError(
            f"the labels of {argument}, such as {index[0]!r}, are text that is not all dates, or "
            "that leaves the order of day and month open: convert them with pandas.to_datetime"
        )
    return to_index(times.ticks, times)


def _read(labels: Sequence[str], order: str | None) -> Times | None:
    column = Column("date", True, [label.strip() for label in labels], [0] * len(labels))
    if all(re.fullmatch(r"\d+(\.\d+)?", cell) for cell in column.cells):
        return as_calendar(np.array(column.cells, float), column)
    with contextlib.suppress(ValueError):
        return read_dates(column, order, Notes()) if read_date(column.cells[0]) else None
    return None
