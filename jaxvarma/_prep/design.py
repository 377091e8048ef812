"""The regressors that the library makes itself: a line, a calendar, and responses to `exog`.

A calendar's regressors, in groups that share the scale of a prior.

Saved fits hold a coefficient for each column, so their order here is part of the saved format.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .._data.frequency import DAY, YEAR, months_in, moved
from .._data.memo import kept
from .adstock import Adstock
from .calendar import Rows, Schedule, day_of_year, weekday
from .holiday_dates import easter_sundays

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
Bend = tuple[int, float, float, float]
_MOST_HARMONICS = 24
_MOST_DUMMIES = 31  # for a cycle of rows; a longer one has harmonics
_YEAR_END = (*range(1223, 1232), 101, 102)
_EASTER_IN_MARCH = 0.266  # the share of years in which the Saturday before it is
_KNOTS = (0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97)  # quantiles of a regressor
_LEAST_VALUES, _LEAST_ROWS = 12, 100  # for a regressor's effect to bend
_MOST_FILLED = 0.05  # the share of its rows that may hold a stand-in
_WORKING_DAYS = (*range(1, 11), *range(-5, 0))  # of a month, from its start and from its end
_PAYDAYS = (10, 15, 20, 25)  # which move to the working day before, or after
_ROLLS = {"before": "backward", "after": "forward"}
_DAILY_WAVES = 2  # by which a response differs over the day
_WEEKS_AROUND = {
    "two weeks before": -14,
    "the week before": -7,
    "its first week": 0,
    "its second week": 7,
    "its third week": 14,
}


class Group(NamedTuple):
    """Regressors of one kind."""

    part: str  # the column of `components` that they add to
    names: Sequence[str]
    columns: np.ndarray  # (len(names), rows)
    spread: np.ndarray | float = 1.0  # of each one's prior, over the group's scale
    is_sparse: bool = False  # whether a few may be far larger than the rest
    are_dummies: bool = False  # whether the columns add up to zero
    kind: str = ""  # of a response to a regressor: "lag", "curve" or "hourly"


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
        yield from _of_months(schedule, clock.astype("M8[M]"), months, named, any_holiday)
        return
    if "month" in schedule.cycles:
        yield from of_the_month(schedule, days)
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


def of_the_month(schedule: Schedule, days: np.ndarray) -> Iterator[Group]:
    """Yield a wave over the month, its single days, and its working days from either end.

    A row of several days counts them, and may be dated by its first or its last.
    """
    length = max(round(schedule.step / DAY), 1)
    span = moved(days.min(), np.arange(1 - length, np.ptp(days).astype(int) + length))
    months, month = np.unique(span.astype("M8[M]"), return_inverse=True)
    first, after = months.astype("M8[D]"), moved(months, 1).astype("M8[D]")
    day, from_end = (span - first[month]).astype(int) + 1, (span - after[month]).astype(int)
    open_days = np.busdaycalendar(
        ~np.isin(range(7), schedule.weekend), schedule.holidays_near(span)[1]
    )
    place = (days - span[0]).astype(int)
    if schedule.shrink or length > 1:
        yield from _long_cycle("month", ((day - 1) / (day - 1 - from_end))[place], 6 // length or 2)

    def working(start: np.ndarray, k: int, roll: Any = "forward") -> np.ndarray:
        return span == np.busday_offset(start, k, roll, busdaycal=open_days)[month]

    dated = {f"day {k}": day == k for k in (range(1, 32) if length == 1 else (1, 15))}
    dated |= {f"day {-k} from the end": from_end == k for k in (-1, -2, -3)[: 3 // length]}
    counted = {
        f"working day {abs(k)}{' from the end' * (k < 0)}": working(*own)
        for k in (_WORKING_DAYS if length == 1 else (-1,))
        for own in [(first, k - 1) if k > 0 else (after, k)]
    }
    for k, (side, roll) in product(_PAYDAYS * (length == 1), _ROLLS.items()):
        counted[f"day {k}, or the working day {side}"] = working(moved(first, k - 1), 0, roll)
    events = dated | counted
    if length > 1:
        yield _in_weeks("month", {name: span[on] for name, on in events.items()}, days, length)
    else:
        yield Group("month", list(events), np.array([*events.values()])[:, place], is_sparse=True)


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
    length = round(schedule.step / DAY)
    around = partial(_in_weeks, days=days, length=length)
    if named:
        yield around("holidays", {"any holiday": any_holiday})
        yield around("holidays", named)
    for name in schedule.moving if schedule.shrink else ():
        yield around("holidays", _weeks_around(name, named[name]))._replace(spread=1 / 7)
    if "year" in schedule.cycles:
        sundays = easter_sundays(days)
        new_year = moved(sundays.astype("M8[Y]"), 1).astype("M8[D]")
        lags = {"18 December": -14, "Christmas": -7, "New Year": 0}
        events = {name: moved(new_year, lag) for name, lag in lags.items()}
        feasts = around("year", events | {"Easter": sundays})
        weeks = day_of_year(days, schedule.step) == np.array(schedule.peaks)[:, None]
        names = [*feasts.names, *(f"week {week}" for week in schedule.peaks)]
        yield Group("year", names, np.concatenate([feasts.columns, weeks]), is_sparse=True)


def _in_weeks(part: str, events: dict[str, np.ndarray], days: np.ndarray, length: int) -> Group:
    """A row may be dated by its first day or its last, so there are regressors for both."""
    firsts = {"from": days, "up to": moved(days, 1 - length)}
    names = [f"{name}, in the days {side} the date" for name in events for side in firsts]
    counts = [
        _count(dates, first, moved(first, length))
        for dates in events.values()
        for first in firsts.values()
    ]
    return Group(part, names, np.array(counts), is_sparse=True)


def _weeks_around(name: str, dates: np.ndarray) -> dict[str, np.ndarray]:
    """Return the days of each week around a holiday, since trade slows or swells for longer."""
    firsts = dates[~np.isin(dates, [moved(dates, k) for k in range(1, 8)])]
    return {
        f"{name}, {when}": np.concatenate([moved(firsts, lag + k) for k in range(7)])
        for when, lag in _WEEKS_AROUND.items()
    }


def _count(dates: np.ndarray, first: np.ndarray, after: np.ndarray) -> np.ndarray:
    dates = np.unique(dates)
    return np.searchsorted(dates, after) - np.searchsorted(dates, first)


def _of_months(
    schedule: Schedule,
    month: np.ndarray,
    length: int,
    named: dict[str, np.ndarray],
    any_holiday: np.ndarray,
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
    for name in schedule.moving:
        events = {name: named[name]} | (_weeks_around(name, named[name]) if schedule.shrink else {})
        counts = np.array([_count(dates, first, after) for dates in events.values()])
        yield Group("holidays", list(events), counts, 1 / 7, is_sparse=True)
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

    The *drivers* are the regressors, and then their `adstocks`. A bend `(driver, knot, intercept,
    slope)` is `max(x - knot, 0)` less its own regression on `x`, and an adstock enters less its
    regressor. So `beta` stays the average slope of the response to a lasting change.
    """

    rows: int
    schedule: Schedule | None = None
    bends: tuple[Bend, ...] = ()
    adstocks: tuple[Adstock, ...] = ()
    # The drivers whose effect differs by hour, each with its mean, least and greatest value. That
    # difference grows no further past the sample's range.
    hourly: tuple[tuple[int, float, float, float], ...] = ()
    is_wary: bool = (
        False  # whether forecasts allow for the error of the responses; not in old files
    )

    def groups(self, rows: Rows, regressors: tuple[str, ...] = ()) -> list[Group]:
        """Return the regressors of these rows, with none of the groups empty."""
        found = [
            Group("level", ["constant"], np.ones((1, len(rows.numbers)))),
            Group("level", ["trend"], rows.numbers[None] / self.rows - 1),
            *(groups(self.schedule, rows) if self.schedule else ()),
            *(group for _, group in self.responses(rows, regressors)),
        ]
        return [group for group in found if group.names]

    def responses(self, rows: Rows, names: tuple[str, ...] = ()) -> Iterator[tuple[int, Group]]:
        """Yield what the regressors add beyond their slopes, with the regressor of each group."""
        k, drivers = rows.exog.shape[1], self.drivers(rows)
        for i, x in enumerate(drivers.T):
            own = [bend[1:] for bend in self.bends if bend[0] == i]
            column = i if i < k else self.adstocks[i - k].column
            name = names[column] if names else "exog"
            if i >= k:
                name += f" with a half-life of {self.adstocks[i - k].half_life:.3g} rows"
                lag = np.nan_to_num(x - drivers[:, column])
                yield column, Group("exog", [name], lag[None], kind="lag")
                start = self.adstocks[i - k].start(rows.numbers)
                yield column, Group("exog", [f"{name}, before the first row"], start[None])
            terms = [f"{name} above {knot:.4g}" for knot, _, _ in own]
            if own:
                yield column, _slopes(terms, _hinges(x, own), "curve")
            for _, mean, *limits in (one for one in self.hourly if one[0] == i):
                assert rows.clock is not None
                phase = rows.clock.astype(int) % DAY / DAY
                waves = _harmonics("", phase, range(1, _DAILY_WAVES + 1))
                within = x.clip(*limits)
                shapes = np.array([np.nan_to_num(within - mean), *_hinges(within, own[2::2])])
                terms = [f"{a}, by {b}" for a in (name, *terms[2::2]) for b in waves.names]
                columns = (shapes[:, None] * waves.columns).reshape(len(terms), -1)
                yield column, _slopes(terms, columns, "hourly")

    def beside(self, rows: Rows, table: np.ndarray) -> Iterator[tuple[int, Group, np.ndarray]]:
        """Yield the `responses`, each with its part of an `(m, columns)` table of coefficients."""
        found = list(self.responses(rows))
        first = table.shape[1] - sum(len(group.names) for _, group in found)
        for column, group in found:
            yield column, group, table[:, first : (first := first + len(group.names))]

    def response_spread(self, rows: Rows, errors: np.ndarray) -> np.ndarray:
        """Return how unsure the responses are, `(rows, m)`, given the coefficients' standard
        `errors`. What counts is the slopes past the outer knots, and the differences by hour.
        """
        variance = np.zeros((len(rows.numbers), len(errors)))
        for _, group, own in self.beside(rows, errors) if self.is_wary else ():
            part = {"curve": [0, -1], "hourly": range(len(group.names))}.get(group.kind, [])
            variance += group.columns[part].T ** 2 @ own.T[part] ** 2
        return np.sqrt(variance)

    def drivers(self, rows: Rows) -> np.ndarray:
        """Return the regressors beside their adstocks."""
        adstocks = self.with_adstocks(rows).adstocks
        return rows.exog if adstocks is None else np.hstack([rows.exog, adstocks])

    def with_adstocks(self, rows: Rows) -> Rows:
        """Give adstocks to rows that begin the table or follow it. Any part then stands alone."""
        if rows.adstocks is not None or not self.adstocks or not len(rows.numbers):
            return rows
        each = [one.run(rows.exog, int(rows.numbers[0]))[0] for one in self.adstocks]
        return rows._replace(adstocks=np.transpose(each))

    def after(self, rows: Rows) -> "Design":
        """Return this with the state that such rows leave."""
        states = (one.run(rows.exog, int(rows.numbers[0]))[1] for one in self.adstocks)
        return replace(self, adstocks=tuple(states))

    def columns(self, rows: Rows) -> np.ndarray:
        """Return all the regressors, `(count, rows)`."""
        return np.concatenate([group.columns for group in self.groups(rows)], dtype=float)


def _hinges(x: np.ndarray, bends: Sequence[tuple[float, float, float]]) -> np.ndarray:
    return np.nan_to_num([np.maximum(x - knot, 0) - a - b * x for knot, a, b in bends])


def _slopes(names: list[str], columns: np.ndarray, kind: str) -> Group:
    """The fit standardizes the columns. `spread` undoes that, so that a knot near the end of the
    range, of which few rows tell, is allowed no sharper a bend than the others.
    """
    sizes = columns.std(axis=1) + 1e-300
    return Group("exog", names, columns, (sizes / sizes.max()).clip(1e-3), kind=kind)


def contrasts(groups: list[Group]) -> np.ndarray:
    """Return the matrix that centres the coefficients of each group of dummies.

    The data say nothing of such a group's mean, which would otherwise swell its standard errors.
    """
    sizes = [len(group.names) for group in groups]
    number = np.repeat(np.arange(len(groups)), sizes)
    shares = [g.are_dummies / max(len(g.names), 1) for g in groups]
    return np.eye(len(number)) - (number == number[:, None]) * np.repeat(shares, sizes)


def bends_of(drivers: np.ndarray) -> tuple[Bend, ...]:
    """Return the bends of each driver that takes many values, other than a trend.

    One whose median stands in for many unknown values gets none. Where those are the days without
    a sale, a bend would learn that any other price means a sale.
    """
    bends = []
    for column, x in enumerate(drivers.T):
        x = x[np.isfinite(x)]
        if len(x) < _LEAST_ROWS or len(np.unique(x)) < _LEAST_VALUES or (np.diff(x) >= 0).all():
            continue
        values, counts = np.unique(x, return_counts=True)
        second, most = np.sort(counts)[-2:]
        commonest = values[counts.argmax()]
        is_filled = most > max(3 * second, _MOST_FILLED * len(x)) and commonest == np.median(x)
        if is_filled and min(np.sum(x < commonest), np.sum(x > commonest)) > (len(x) - most) / 4:
            continue
        for knot in np.unique(np.quantile(x, _KNOTS)):
            if x.min() < knot < x.max():
                hinge, centred = np.maximum(x - knot, 0), x - x.mean()
                slope = hinge @ centred / (centred @ centred)
                intercept = hinge.mean() - slope * x.mean()
                bends.append((column, float(knot), float(intercept), float(slope)))
    return tuple(bends)
