"""`Calendar`, and what it comes to for one table's dates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._data.frequency import DAY, YEAR, after, months_in, moved, step_of
from .._data.memo import kept
from . import holiday_dates
from .holiday_dates import WEEKEND, Holidays, Rule, checked_holidays

CYCLES = {"day": DAY, "week": 7 * DAY, "year": YEAR, "month": YEAR / 12}
SLOTS = 24  # the most places in a cycle, by which the size of the shocks may vary
_LEAST_CYCLES = 1.1  # Any shorter, and a cycle cannot be told from the level's own movement.


@dataclass(frozen=True)
class Calendar:
    """Regressors that come from the dates, for `fit`'s argument `calendar`.

    Args:
        cycles: Any of `"day"`, `"week"`, `"month"` and `"year"`, by the local clock. `"month"` is
            a cycle over the days of the month, and its working days from either end. A whole number
            is a cycle of so many rows, which needs no dates. A cycle that the rows are too far
            apart to show, or that they do not span, is left out.
        holidays: A code of the `holidays` package, such as `"US"` or `"DE-BY"`, or one of its
            objects, which also set the weekend; a list of dates; or a dict from names to such
            lists. List the future dates too.
        trading_days: Whether months or quarters depend on their weekdays, leap days and Easter.
        shrink: Whether each group of regressors has a normal prior, whose scale is learned. If
            not, the effects are maximum likelihood estimates.

    Example:
        `jv.fit(y, (1, 1), calendar=jv.Calendar(cycles=("week",), holidays="US"))`
    """

    cycles: Sequence[str | int] = ("day", "week", "year")
    holidays: Holidays | None = None
    trading_days: bool = False
    shrink: bool = True

    def __post_init__(self) -> None:
        cycles = [self.cycles] if isinstance(self.cycles, str | int) else list(self.cycles or ())
        for cycle in cycles:
            is_rows = isinstance(cycle, int | np.integer) and cycle > 1
            if not is_rows and not (isinstance(cycle, str) and cycle in CYCLES):
                raise ValueError(
                    f"cycles has {cycle!r}: each must be 'day', 'week', 'month', 'year', "
                    "or 2 or more rows"
                )
        for name in ("trading_days", "shrink"):
            if not isinstance(flag := getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {flag!r}")
        unique = dict.fromkeys(c if isinstance(c, str) else int(c) for c in cycles)
        vars(self).update(cycles=tuple(unique), holidays=checked_holidays(self.holidays))


class Rows(NamedTuple):
    """Some consecutive rows: their numbers, counted from the first row of `y`, and regressors."""

    numbers: np.ndarray
    clock: np.ndarray | None  # the local times, as `datetime64[s]`
    exog: np.ndarray
    adstocks: np.ndarray | None = None  # (rows, count), from `Design.with_adstocks`
    is_unsettled: np.ndarray | None = None  # whether the clocks have changed within a day

    @property
    def is_slow(self) -> bool:
        """Whether the rows are undated, or a month or more apart."""
        return not 0 < step_of(self.clock) < YEAR / 13

    def take(self, part: slice | np.ndarray) -> "Rows":
        """Return some of the rows."""
        return Rows._make(None if field is None else field[part] for field in self)


@dataclass(frozen=True)
class Schedule:
    """A calendar as it applies to one table. This fixes the regressors, for later rows too."""

    step: float  # the usual seconds between rows; 0 without dates
    cycles: tuple[str | int, ...]
    holidays: Holidays | None = None
    names: tuple[str, ...] = ()  # of the holidays in the sample
    peaks: tuple[int, ...] = ()  # days that stand out every year, as `day_of_year` numbers them
    trading_days: bool = False
    shrink: bool = True
    # Each name's ISO dates in the sample, between spaces. Lists of dates and old files have none.
    dates: tuple[str, ...] = ()
    weekend: tuple[int, ...] = WEEKEND  # as at the sample's end, with 0 for Monday
    moving: tuple[str, ...] = ()  # the `names` whose dates move by a week or more between years

    @classmethod
    def of(cls, calendar: Calendar, rows: Rows, peaks: Sequence[int] = ()) -> "Schedule":
        """Keep the cycles that these rows can show. Raises if dates are needed but absent."""
        in_rows = tuple(c for c in calendar.cycles if isinstance(c, int) and c < len(rows.numbers))
        wants_dates = any(isinstance(cycle, str) for cycle in calendar.cycles)
        if not (wants_dates or calendar.holidays is not None or calendar.trading_days):
            return cls(0, in_rows, shrink=calendar.shrink)
        if not (step := step_of(rows.clock)) or rows.clock is None:
            what = "a calendar" if calendar.holidays is None else "a calendar of holidays"
            raise ValueError(
                f"{what} needs dates: give y a DatetimeIndex or a PeriodIndex, oldest row first"
            )
        span = (rows.clock[-1] - rows.clock[0]).astype(float) + step
        dated = tuple(
            name
            for name, length in CYCLES.items()
            if name in calendar.cycles and 1.9 * step < length < span / _LEAST_CYCLES
        )
        rule, days = Rule.of(calendar.holidays), rows.clock.astype("M8[D]")
        met = holiday_dates.days_within(rule, days)
        nearby = holiday_dates.days_of(rule, days, observed=False) if step >= 2 * DAY else {}
        return cls(
            step,
            dated + in_rows,
            calendar.holidays,
            tuple(met),
            tuple(peaks),
            calendar.trading_days and months_in(step) in (1, 2, 3),
            calendar.shrink,
            tuple(map(" ".join, met.values())) if rule.parts else (),
            holiday_dates.weekend_of(rule, days[-1].item()),
            tuple(name for name in met if name in nearby and _moves(nearby[name])),
        )

    def holidays_near(
        self, days: np.ndarray, observed: bool = True
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return the dates of each of `names`, and of all holidays, with any `observed` days."""
        rule, named = Rule.of(self.holidays), dict.fromkeys(self.names, days[:0])
        renamed = holiday_dates.fitted_names(rule, self.names, self.dates) if self.dates else {}
        found = holiday_dates.days_of(rule, days, observed)
        for name, dates in found.items():
            if (fitted := renamed.get(name, name)) in named:
                named[fitted] = np.concatenate([named[fitted], dates])
        return named, np.concatenate([days[:0], *found.values()])

    def omissions(self, clock: np.ndarray | None) -> tuple[str, ...]:
        """Say which holidays are lacking for a sample at these times, or for the next row."""
        assert clock is not None
        ends = np.append(clock[:1], after(clock[-1], self.step, 1)).astype("M8[Y]").astype(int)
        return holiday_dates.omissions(Rule.of(self.holidays), *(ends + 1970).tolist())

    def lost_names(self, clock: np.ndarray | None) -> list[str]:
        """Return the `names` that match nothing in the installed package, for such a sample."""
        assert clock is not None
        try:
            named, _ = self.holidays_near(clock.astype("M8[D]"))
        except ValueError:  # The code itself is gone. The fit still opens.
            return list(self.names)
        return [name for name, dates in named.items() if not len(dates)]

    def slots(self, rows: Rows) -> np.ndarray:
        """Number each row by its place in the shortest cycle. The shocks' size may vary by it."""
        cycle = self.cycles[0] if self.cycles else 1
        if isinstance(cycle, int):
            return rows.numbers % cycle * min(cycle, SLOTS) // cycle
        assert rows.clock is not None
        if cycle == "week":
            return weekday(rows.clock)
        if cycle == "month":
            return day_of_year(rows.clock, DAY) % 100 * SLOTS // 32
        unit, count = ("M8[h]", 24) if cycle == "day" else ("M8[M]", 12)
        return rows.clock.astype(unit).astype(int) % count

    def occasions(self, rows: Rows) -> dict[str, np.ndarray]:
        """Number the rows in each way in which a series may always be zero, as when a shop is shut.

        A row that is no such occasion has -1. `"days off"` has 0 on a holiday's own date, and 1 on
        an observed day. `"holidays"` has the position in `names`, plus their count on an observed
        day.
        """
        found = {str(c): rows.numbers % c for c in self.cycles if isinstance(c, int)}
        return found | self._dated(rows.clock) if self.step and rows.clock is not None else found

    @kept
    def _dated(self, clock: np.ndarray) -> dict[str, np.ndarray]:
        seconds, days = clock.astype(int), clock.astype("M8[D]")
        found: dict[str, np.ndarray] = {
            c: seconds % CYCLES[c] for c in ("day", "week") if c in self.cycles
        }
        if "year" in self.cycles and (months_in(self.step) or self.step < 2 * DAY):
            found["year"] = day_of_year(clock, self.step)
        if self.names and self.step < 2 * DAY:
            off, each = found["days off"], found["holidays"] = np.full((2, len(days)), -1)
            for observed in (True, False):  # A holiday's own date prevails.
                named, every = self.holidays_near(days, observed)
                off[np.isin(days, every)] = observed
                if observed or self.dates:  # In old files, an observed day has its holiday's key.
                    for i, dates in enumerate(named.values()):
                        each[np.isin(days, dates)] = i + len(self.dates) * observed
        return found


def _moves(days: np.ndarray) -> bool:
    """Whether a holiday has, in two years or more, fallen far from its dates of the year before."""
    later = days[days > moved(days.min(), 330)] if len(days) else days
    distances = np.abs((later[:, None] - days).astype(int) - 365).min(axis=1, initial=365)
    return len(np.unique(later[distances > 7].astype("M8[Y]"))) > 1


def weekday(clock: np.ndarray) -> np.ndarray:
    """Return 0 for Monday, up to 6 for Sunday."""
    return (clock.astype("M8[D]").astype(int) + 3) % 7


def day_of_year(clock: np.ndarray, step: float) -> np.ndarray:
    """Return a number that recurs every year: 1225 for 25 December; the month, or the ISO week."""
    days, months = clock.astype("M8[D]"), clock.astype("M8[M]")
    if months_in(step):
        return months.astype(int) % 12 + 1
    if step >= 2 * DAY:
        thursday = moved(days, 3 - weekday(days))
        return (thursday - thursday.astype("M8[Y]")).astype(int) // 7 + 1
    return 100 * (months.astype(int) % 12 + 1) + (days - months).astype(int) + 1
