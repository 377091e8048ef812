"""The regressors that the library makes itself: a line, a calendar, and curves in `exog`.

A calendar's regressors, in groups that share the scale of a prior.

Saved fits hold a coefficient for each column, so their order here is part of the saved format.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._data.frequency import DAY, YEAR, months_in, moved
from .._data.memo import kept
from .calendar import Rows, Schedule, day_of_year, weekday
from .holiday_dates import easter_sundays

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_MOST_HARMONICS = 24
_MOST_DUMMIES = 31  # for a cycle of rows; a longer one has harmonics
_YEAR_END = (*range(1223, 1232), 101, 102)
_EASTER_IN_MARCH = 0.266  # the share of years in which the Saturday before it is
_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # quantiles of a regressor
_LEAST_VALUES, _LEAST_ROWS = 12, 100  # for a regressor's effect to bend


class Group(NamedTuple):
    """Regressors of one kind."""

    part: str  # the column of `components` that they add to
    names: Sequence[str]
    columns: np.ndarray  # (len(names), rows)
    spread: np.ndarray | float = 1.0  # of each one's prior, over the group's scale
    is_sparse: bool = False  # whether a few may be far larger than the rest
    are_dummies: bool = False  # whether the columns add up to zero


def groups(schedule: Schedule, rows: Rows) -> Iterator[Group]:
    """Yield the regressors of these rows."""
    for cycle in schedule.cycles:
        if isinstance(cycle, int):
            yield from _of_rows(cycle, rows.numbers)
    if schedule.step and rows.clock is not None:
        yield from _shared_groups(schedule, rows.clock)


@kept
def _shared_groups(schedule: Schedule, clock: np.ndarray) -> tuple[Group, ...]:
    return tuple(_of_dates(schedule, clock))


def _of_dates(schedule: Schedule, clock: np.ndarray) -> Iterator[Group]:
    days = clock.astype("M8[D]")
    named, any_holiday = schedule.holidays_near(days)
    if months := months_in(schedule.step):
        yield from _of_months(schedule, clock.astype("M8[M]"), months, any_holiday)
        return
    if "year" in schedule.cycles:
        phase = (clock - clock.astype("M8[Y]")).astype(float) / YEAR
        most = 12 if schedule.step < 2 * DAY else min(20, int(YEAR / schedule.step / 2))
        yield from _long_cycle("year", phase, most)
    if schedule.step >= 2 * DAY:
        yield from _of_weeks(schedule, days, named, any_holiday)
        return
    is_holiday = np.isin(days, any_holiday)
    yield from _of_the_week(schedule, clock, is_holiday)
    yield from _of_special_days(schedule, days, named, any_holiday)


def _long_cycle(part: str, phase: np.ndarray, most: int) -> Iterator[Group]:
    """The slowest waves have a prior of their own, or the many idle ones would shrink them too."""
    yield _harmonics(part, phase, range(1, min(most, 2) + 1))
    yield _harmonics(part, phase, range(3, most + 1))


def _harmonics(part: str, phase: np.ndarray, orders: range, when: str = "") -> Group:
    k = np.repeat(orders, 2)
    waves = np.cos(2 * np.pi * k[:, None] * phase - np.pi / 2 * (np.arange(len(k)) % 2)[:, None])
    names = [f"{wave} {order}{when}" for order in orders for wave in ("cos", "sin")]
    return Group(part, names, waves, 1 / k)


def _dummies(part: str, names: Sequence[str], place: np.ndarray) -> Group:
    columns = (place == np.arange(len(names))[:, None]) - 1 / len(names)
    return Group(part, names, columns, are_dummies=True)


def _of_rows(period: int, numbers: np.ndarray) -> Iterator[Group]:
    part = f"period {period}"
    if period <= _MOST_DUMMIES:
        yield _dummies(part, [f"row {i}" for i in range(period)], numbers % period)
    else:
        yield from _long_cycle(part, numbers / period, min(period // 2, _MOST_HARMONICS))


def _of_the_week(schedule: Schedule, clock: np.ndarray, is_holiday: np.ndarray) -> Iterator[Group]:
    """The weekdays, the shape of a day, and how that shape differs between days."""
    day_number, is_workday = weekday(clock), _is_workday(schedule, clock)
    if "week" in schedule.cycles:
        yield _dummies("week", WEEKDAYS, day_number)
    if "day" not in schedule.cycles:
        return
    phase, most = clock.astype(int) % DAY / DAY, min(int(DAY / schedule.step / 2), _MOST_HARMONICS)
    yield (shape := _harmonics("day", phase, range(1, most + 1)))
    if "week" in schedule.cycles:
        weekends = ~is_workday - len(schedule.weekend) / 7
        names = [f"{name}, at weekends" for name in shape.names]
        yield Group("week", names, shape.columns * weekends, shape.spread)
        coarse = _harmonics("week", phase, range(1, min(most, 6) + 1))
        columns = [coarse.columns * ((day_number == i) - 1 / 7) for i in range(7)]
        names = [f"{name}, {day}" for day in WEEKDAYS for name in coarse.names]
        yield Group("week", names, np.concatenate(columns), np.tile(coarse.spread, 7))
    if schedule.names:
        names = [f"{name}, on holidays" for name in shape.names]
        yield Group("holidays", names, shape.columns * (is_holiday & is_workday), shape.spread)


def _is_workday(schedule: Schedule, clock: np.ndarray) -> np.ndarray:
    return ~np.isin(weekday(clock), schedule.weekend)


def _of_special_days(
    schedule: Schedule, days: np.ndarray, named: dict[str, np.ndarray], any_holiday: np.ndarray
) -> Iterator[Group]:
    is_workday, is_holiday = _is_workday(schedule, days), np.isin(days, any_holiday)
    if named:
        names = ["holiday on a weekday", "holiday at a weekend"]
        yield Group(
            "holidays", names, np.array([is_holiday & is_workday, is_holiday & ~is_workday])
        )
        before, after = (np.isin(moved(days, k), any_holiday) & ~is_holiday for k in (1, -1))
        is_first, is_last = (is_workday & ~_is_workday(schedule, moved(days, k)) for k in (-1, 1))
        bridge = (before & is_first) | (after & is_last)
        names = ["day before a holiday", "day after a holiday", "between a holiday and a weekend"]
        yield Group("holidays", names, np.array([before, after, bridge]))
        each = np.array([np.isin(days, dates) for dates in named.values()])
        yield Group("holidays", list(named), each, is_sparse=True)
    if "year" not in schedule.cycles:
        return
    recurring, special = day_of_year(days, DAY), tuple(dict.fromkeys(_YEAR_END + schedule.peaks))
    each = recurring == np.array(special)[:, None]
    names = [f"{day // 100:02}-{day % 100:02}" for day in special]
    end = len(_YEAR_END)
    yield Group("year", ["23 December to 2 January"], each[:end].any(axis=0)[None])
    yield Group("year", [f"{name}, a weekday" for name in names[:end]], each[:end] & is_workday)
    yield Group("year", names, each, is_sparse=True)
    sundays = easter_sundays(days)
    around = np.array([np.isin(days, moved(sundays, k)) for k in range(-3, 2)])
    yield Group("year", [f"Easter {k:+}" for k in range(-3, 2)], around)


def _of_weeks(
    schedule: Schedule, days: np.ndarray, named: dict[str, np.ndarray], any_holiday: np.ndarray
) -> Iterator[Group]:
    """A row may be dated by its first day or its last, so there are regressors for both."""
    length = round(schedule.step / DAY)

    def around(part: str, events: dict[str, np.ndarray]) -> Group:
        firsts = {"from": days, "up to": moved(days, 1 - length)}
        names = [f"{name}, in the days {side} the date" for name in events for side in firsts]
        counts = [
            _count(dates, first, moved(first, length))
            for dates in events.values()
            for first in firsts.values()
        ]
        return Group(part, names, np.array(counts), is_sparse=True)

    if named:
        yield around("holidays", {"any holiday": any_holiday})
        yield around("holidays", named)
    if "year" in schedule.cycles:
        sundays = easter_sundays(days)
        new_year = moved(sundays.astype("M8[Y]"), 1).astype("M8[D]")
        lags = {"18 December": -14, "Christmas": -7, "New Year": 0}
        events = {name: moved(new_year, lag) for name, lag in lags.items()}
        feasts = around("year", events | {"Easter": sundays})
        weeks = day_of_year(days, schedule.step) == np.array(schedule.peaks)[:, None]
        names = [*feasts.names, *(f"week {week}" for week in schedule.peaks)]
        yield Group("year", names, np.concatenate([feasts.columns, weeks]), is_sparse=True)


def _count(dates: np.ndarray, first: np.ndarray, after: np.ndarray) -> np.ndarray:
    dates = np.unique(dates)
    return np.searchsorted(dates, after) - np.searchsorted(dates, first)


def _of_months(
    schedule: Schedule, month: np.ndarray, length: int, any_holiday: np.ndarray
) -> Iterator[Group]:
    number = month.astype(int) % 12
    if "year" in schedule.cycles and 12 % length == 0:
        word = {1: "month", 3: "quarter"}.get(length, "season")
        yield _dummies("year", [f"{word} {i + 1}" for i in range(12 // length)], number // length)
    month = moved(month, -(number % length))  # A quarter may be dated by its last month.
    first, after = month.astype("M8[D]"), moved(month, length).astype("M8[D]")
    if schedule.names:
        workdays = any_holiday[_is_workday(schedule, any_holiday)]
        yield Group("holidays", ["holidays on weekdays"], _count(workdays, first, after)[None])
    if not schedule.trading_days:
        return
    counts = np.array([np.busday_count(first, after, mask) for mask in np.eye(7, dtype=int)])
    ratio = 7 / len(schedule.weekend) - 1
    contrast = np.where(np.isin(range(7), schedule.weekend), -ratio, 1) @ counts
    yield Group("week", [f"weekdays less {ratio:.3g} times weekend days"], contrast[None])
    if schedule.shrink:
        yield Group("week", [f"{day}s" for day in WEEKDAYS], counts - counts.mean(axis=0))

    def has(wanted: int) -> np.ndarray:
        return number // length == (wanted - 1) // length

    year = month.astype("M8[Y]")
    is_leap = (moved(year, 1).astype("M8[D]") - year).astype(int) == 366
    yield Group("year", ["leap day"], (has(2) * (is_leap - 0.25))[None])
    usual = _EASTER_IN_MARCH * has(3) + (1 - _EASTER_IN_MARCH) * has(4)
    easter = _count(moved(easter_sundays(first), -1), first, after) - usual
    yield Group("holidays", ["the day before Easter"], easter[None])


@dataclass(frozen=True)
class Design:
    """The columns begin with a constant and a trend, which is 0 after the last row of the sample.

    A bend `(column, knot, intercept, slope)` is `max(x - knot, 0)` less its own regression on `x`,
    so that `beta` stays the average slope.
    """

    rows: int
    schedule: Schedule | None = None
    bends: tuple[tuple[int, float, float, float], ...] = ()

    def groups(self, rows: Rows, regressors: tuple[str, ...] = ()) -> list[Group]:
        """Return the regressors of these rows, with none of the groups empty."""
        found = [
            Group("level", ["constant"], np.ones((1, len(rows.numbers)))),
            Group("level", ["trend"], rows.numbers[None] / self.rows - 1),
            *(groups(self.schedule, rows) if self.schedule else ()),
        ]
        for column in dict.fromkeys(bend[0] for bend in self.bends):
            x, name = rows.exog[:, column], regressors[column] if regressors else "exog"
            own = [bend[1:] for bend in self.bends if bend[0] == column]
            curves = [np.maximum(x - knot, 0) - a - b * x for knot, a, b in own]
            names = [f"{name} above {knot:.4g}" for knot, _, _ in own]
            found.append(Group("exog", names, np.nan_to_num(curves)))
        return [group for group in found if group.names]

    def columns(self, rows: Rows) -> np.ndarray:
        """Return all the regressors, `(count, rows)`."""
        return np.concatenate([group.columns for group in self.groups(rows)], dtype=float)


def contrasts(groups: list[Group]) -> np.ndarray:
    """Return the matrix that centres the coefficients of each group of dummies.

    The data say nothing of such a group's mean, which would otherwise swell its standard errors.
    """
    sizes = [len(group.names) for group in groups]
    number = np.repeat(np.arange(len(groups)), sizes)
    shares = [g.are_dummies / max(len(g.names), 1) for g in groups]
    return np.eye(len(number)) - (number == number[:, None]) * np.repeat(shares, sizes)


def bends_of(exog: np.ndarray) -> tuple[tuple[int, float, float, float], ...]:
    """Return the bends of each regressor that takes many values, other than a trend."""
    bends = []
    for column, x in enumerate(exog.T):
        x = x[np.isfinite(x)]
        if len(x) < _LEAST_ROWS or len(np.unique(x)) < _LEAST_VALUES or (np.diff(x) >= 0).all():
            continue
        for knot in np.unique(np.quantile(x, _KNOTS)):
            if x.min() < knot < x.max():
                hinge, centred = np.maximum(x - knot, 0), x - x.mean()
                slope = hinge @ centred / (centred @ centred)
                intercept = hinge.mean() - slope * x.mean()
                bends.append((column, float(knot), float(intercept), float(slope)))
    return tuple(bends)
