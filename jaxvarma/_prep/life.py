"""The life of a series: the spells in which it is zero, and is no draw from its usual process.

A spell is a run of zeros that the series' own share of zeros makes improbable. It lies either on
every row, as before a launch, in a stockout or after the end, or on one occasion of the calendar,
as when a shop shuts on Sundays. The model takes its rows for gaps. A forecast's paths start and end
spells at the rates that the series has shown.
"""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._data.frequency import DAY, YEAR, moved
from .calendar import Rows, Schedule

Occasions = dict[str, np.ndarray]  # by kind, each row's key; -1 where it is no such occasion
ONGOING = 2**40
_FALSE_ALARM = 0.01  # the chance that an ordinary series shows any spell of a kind
_RARE = ("year", "holidays", "days off")  # kinds of occasion that come a few times a year at most
_NEARBY = 15  # sales, whose sizes and spacing say how likely a count is to be zero
_BY_LUCK = 5  # units of those sales that say nothing, since demand comes in lumps
_LAST_PLACES = 20  # the most rows that count as other places for a run that ends the series
_LEAST_SILENCE = 6  # rows
_RESUMING = 0.8  # the chance that a series which never stopped before comes back
_LEAST_PATIENCE = 12  # rows. Hope fades over a year, or over so many rows if that is more.
_MOST_YEARS = 5  # whose off seasons a forecast repeats


class Spell(NamedTuple):
    """The rows from `first` up to `stop` that have this `key` among the occasions of a `kind`."""

    first: int
    stop: int = ONGOING
    kind: str = ""  # Without one, the spell takes every row.
    key: int = 0
    unnoticed: int = 0  # earlier zeros of the run, which an update had already taken for data


@dataclass(frozen=True)
class Life:
    """The spells in the `rows` so far, and the counts by which later rows are judged."""

    spells: tuple[Spell, ...] = ()
    rows: int = 0
    zeros: int = 0  # outside the spells, and before the present `run`
    others: int = 0  # values that are not zero
    run: int = 0  # zeros since the last of those
    pace: tuple[float, float] | None = None  # for counts: the latest sales' sum, and their rows
    year: float = 0.0  # in rows, or 0 if they have no dates
    cycles: dict[str, int] = field(default_factory=dict)  # rows, by kind of occasion
    streaks: tuple[tuple[str, int, int], ...] = ()  # kind, key, and visits against its usual state
    doubts: tuple[tuple[str, int, float], ...] = ()  # kind, key, and the chance that it is closed

    @classmethod
    def of(cls, y: np.ndarray, rows: Rows, schedule: Schedule | None, is_count: bool) -> "Life":
        """Find the spells of one series. Each sort hides the other, so they take turns."""
        occasions = schedule.occasions(rows) if schedule else {}
        frequent = {kind: keys for kind, keys in occasions.items() if kind not in _RARE}
        cycles = {kind: len(np.unique(keys)) for kind, keys in frequent.items()}
        life, closures = cls(rows=len(y), year=_rows_a_year(rows), cycles=cycles), []

        def outside(spells: list[Spell]) -> np.ndarray:
            return np.where(cls(tuple(spells), len(y)).closed(rows.numbers, occasions), np.nan, y)

        spells = []
        if (y == 0).any():
            spells = _runs(outside(_closures(y, frequent)), is_count)
            closures = _closures(outside(spells), occasions)
            spells = _runs(left := outside(closures), is_count)
            sale, zero = (np.flatnonzero(a).max(initial=-1) for a in (np.abs(left) > 0, left == 0))
            if zero > sale and _is_due(spells, zero, life.year) and spells[-1].stop != ONGOING:
                spells.append(Spell(int(sale + 1 + (left[sale + 1 :] == 0).argmax())))
        is_open = ~np.isnan(outside(closures))
        values, in_spell = y[is_open], np.isnan(outside(spells))[is_open]
        end = np.flatnonzero(values).max(initial=-1) + 1
        run, is_shut = len(values) - int(end), bool(spells) and spells[-1].stop == ONGOING
        holidays = len(schedule.names) if schedule else 0
        return replace(
            life,
            spells=(*spells, *closures),
            zeros=int(np.sum((values == 0) & ~in_spell)) - run * (not is_shut),
            others=int(np.count_nonzero(values)),
            run=run,
            pace=_pace(values[:end][~in_spell[:end]]) if is_count else None,
            doubts=_doubts(outside(spells), closures, occasions, holidays),
        )

    @cached_property
    def pauses(self) -> list[Spell]:
        """The spells that take every row, in order."""
        return sorted(spell for spell in self.spells if not spell.kind)

    @property
    def launch(self) -> int:
        """The first row of the series' life."""
        return next((min(s.stop, self.rows) for s in self.pauses[:1] if not s.first), 0)

    @property
    def is_shut(self) -> bool:
        """Whether the last row is in a pause."""
        return bool(self.pauses) and self.pauses[-1].stop == ONGOING

    def closed(self, numbers: np.ndarray, occasions: Occasions) -> np.ndarray:
        """Return which rows are in a spell. Of later rows, only those that have always been are."""
        return np.any([numbers < 0, *self.by_kind(numbers, occasions).values()], axis=0)

    def by_kind(self, numbers: np.ndarray, occasions: Occasions) -> dict[str, np.ndarray]:
        """Return `closed` for each kind of spell."""
        found = {}
        for kind, edges in self._edges.items():
            places = (occasions[kind] if kind else 0) * 2 * ONGOING + numbers
            found[kind] = edges.searchsorted(places, "right") % 2 == 1
        return found

    @cached_property
    def _edges(self) -> dict[str, np.ndarray]:
        """Lay the keys of each kind end to end, so that one search finds the spell of any row."""
        found: dict[str, list[int]] = {}
        for first, stop, kind, key, _ in self.spells:
            stop = stop if kind and not first else min(stop, self.rows)
            found.setdefault(kind, []).extend(key * 2 * ONGOING + row for row in (first, stop))
        return {kind: np.sort(edges) for kind, edges in found.items()}

    def after(self, y: np.ndarray, occasions: Occasions) -> "Life":
        """Judge each later row by those before it, so that several updates give what one does."""
        ongoing = {(s.kind, s.key): s for s in self.spells if s.stop == ONGOING}
        ended = [spell for spell in self.spells if spell.stop != ONGOING]
        streaks = Counter({(kind, key): count for kind, key, count in self.streaks})
        zeros, others, run, pace = self.zeros, self.others, self.run, self.pace
        for i in np.flatnonzero(~np.isnan(y)).tolist():
            row, is_zero = self.rows + i, y[i] == 0
            here = [(kind, int(keys[i])) for kind, keys in occasions.items()]
            closures = [place for place in here if place in ongoing]
            for place in closures:  # One sale at such a time is an accident, and two are not.
                streaks[place] = 0 if is_zero else streaks[place] + 1
                if streaks[place] == 2:
                    ended.append(ongoing.pop(place)._replace(stop=row))
                    del streaks[place]
            is_shut = ("", 0) in ongoing
            if any(place in ongoing for place in closures):
                continue
            for place in (place for place in here if place[0] in self.cycles and not is_shut):
                streaks[place] = count = streaks[place] + 1 if is_zero else 0
                # At worst, all the zeros so far have been on this occasion.
                share = (zeros + 0.5) / (zeros + others + 1) * (cycle := self.cycles[place[0]])
                if count >= 3 > run + 1 and min(share, 1) ** count * cycle < _FALSE_ALARM:
                    ongoing[place] = Spell(row, ONGOING, *place, streaks.pop(place) - 1)
            if is_zero:
                run += 1
                is_due = _is_due(ended, row, self.year)
                if not is_shut and (is_due or _has_stopped(run, zeros, others, pace)):
                    ongoing["", 0] = Spell(row, unnoticed=run - 1)
                    streaks = Counter({at: n for at, n in streaks.items() if at in ongoing})
                continue
            if is_shut:
                ended.append(ongoing.pop(("", 0))._replace(stop=row))
            if pace:
                fading = 1 - 1 / _NEARBY
                pace = pace[0] * fading + float(y[i]), pace[1] * fading + 1 + run * (not is_shut)
            zeros, others, run = zeros + run * (not is_shut), others + 1, 0
        spells, kept = (*ended, *ongoing.values()), [(*at, n) for at, n in streaks.items() if n]
        counts = self.rows + len(y), zeros, others, run, pace, self.year, self.cycles
        doubts = [d for d in self.doubts if not (np.abs(y[occasions[d[0]] == d[1]]) > 0).any()]
        return Life(tuple(sorted(spells)), *counts, tuple(sorted(kept)), tuple(doubts))

    @property
    def is_uncertain(self) -> bool:
        """Whether later rows may or may not be in a spell."""
        may_pause = self._chance_shut > 0 or len(self._durations) > 1 or self.seasonality > 0
        return may_pause or bool(self._chances)

    @property
    def _chances(self) -> list[tuple[str, int, float]]:
        """The occasions that may be closed. A closure that began lately may also end."""
        late = [s for s in self.spells if s.kind and s.first and s.stop == ONGOING]
        visits = [(self.rows - s.first) / self.cycles[s.kind] + s.unnoticed for s in late]
        pairs = zip(late, visits, strict=True)
        return [*self.doubts, *((s.kind, s.key, 1 - 0.5 / (count + 1)) for s, count in pairs)]

    def draw(
        self, rows: Rows, occasions: Occasions, is_open: np.ndarray, chance: np.ndarray
    ) -> np.ndarray:
        """Return which later rows of each path are in a spell, `(steps, paths)`.

        `chance` holds `(steps + 4, paths)` uniform numbers, and `is_open` marks the rows that a
        scenario sets to more than zero.
        """
        (now, seasonal, which, lasting), steps = chance[:4], len(is_open)
        age, shut = self.run * (now < self._chance_shut), np.zeros(chance[4:].shape, bool)
        repeats = (seasonal < self.seasonality) & (rows.clock is not None)
        if rows.clock is not None and repeats.any():
            seasons, overdue = self._off_seasons(rows.clock)
            past = (which[repeats] * len(overdue)).astype(int)
            shut[:, repeats], age[repeats] = seasons[:, past], overdue[past]
        # A path that repeats a year has no other pauses to go by.
        ages, sort = self.run + steps + 1, repeats.astype(int)
        hazards = np.array([self._hazards(ages, self._durations), self._hazards(ages, None)])
        for row, own, is_set in zip(shut, chance[4:], is_open, strict=True):
            age = np.where(own < hazards[sort, age], age == 0, age + (age > 0)) * (not is_set)
            row |= age > 0
        for kind, key, closed in self._chances:
            shut[occasions[kind] == key] |= lasting < closed
        return shut

    @cached_property
    def _durations(self) -> np.ndarray:
        """Those of the pauses that have both begun and ended."""
        done = [s for s in self.pauses if s.first and s.stop != ONGOING]
        return np.array([s.stop - s.first + s.unnoticed for s in done])

    @cached_property
    def _chance_shut(self) -> float:
        """Zeros that end the sample may begin a pause, although they are too few to be sure."""
        if self.is_shut or self.run < 2:
            return float(self.is_shut)
        ordinary = _chance_of(self.run, self.zeros, self.others, self.pace)
        odds = 0.3 * self.run / (self.zeros + self.others + 1) / ordinary
        return float(odds / (1 + odds)) if odds > 0.1 else 0.0

    def _hazards(self, ages: int, durations: np.ndarray | None) -> np.ndarray:
        """Return the chance that a pause begins, and then that one of each age from 1 on ends.

        A pause is like one of the earlier `durations`, or has a length with a heavy tail, or is the
        end. The end is likelier for a series that has seldom been on, and has never been off for so
        long. A single pause is taken for an accident, which will not recur. Without `durations`,
        the series is only late to open.
        """
        age, alive = np.arange(ages), self.zeros + self.others
        left, starts = 2 / (age + 2) * np.exp(-age / max(self.year, _LEAST_PATIENCE)), 0
        if durations is not None:
            left += ((1 - 1 / durations.clip(2)) ** age[:, None]).sum(axis=1)
            idle = durations.sum() + self.run + min(self.launch, 3 * self.run)
            ending = (alive + idle) / (_RESUMING * alive + 1e-300) - 1
            left += ending / (1 + (durations > self.run).sum()) ** 2
            starts = max(len(durations) + (1 if self.is_shut else -1), 0)
        left += 1e-300
        return np.append(starts / (alive + 1), 1 - left[1:] / left[:-1]) * (self.others > 0)

    def _was_paused(self, numbers: np.ndarray) -> np.ndarray:
        return Life(tuple(self.pauses), self.rows).closed(numbers, {})

    @cached_property
    def seasonality(self) -> float:
        """The chance that the pauses recur every year, by Cohen's kappa at a lag of a year."""
        if not (self.year > 1.5 and len(self._durations) and self.run < self.year):
            return 0.0
        year = round(self.year)
        first = max(self.launch - year // 4, 0, self.rows - (_MOST_YEARS + 1) * year)
        paused = self._was_paused(np.arange(first, self.rows))
        before, later = paused[:-year], paused[year:]
        if not before.any() or not later.any() or before.all():
            return 0.0
        by_chance = before.mean() * (1 - later.mean()) + later.mean() * (1 - before.mean())
        return float(np.clip((0.7 - np.mean(before != later) / by_chance) / 0.4, 0, 1))

    def _off_seasons(self, clock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each past year's pauses at the times to come, `(steps, years)`, and for how
        many rows the series has been shut although it was open in that year.
        """
        count = np.clip(round((self.rows - self.launch) / self.year), 1, _MOST_YEARS)
        ahead, back = np.arange(len(clock)), -1 - np.arange(max(self.run, 1))
        months, seasons, overdue = clock.astype("M8[M]"), [], []
        for years in np.arange(1, count + 1)[:, None] + ((ahead + 1) / self.year).astype(int):
            days = months.astype("M8[D]") - moved(months, -12 * years).astype("M8[D]")
            then = (
                self.rows + ahead - (days.astype(int) * DAY / YEAR * self.year).round().astype(int)
            )
            own, before = self._was_paused(then), self._was_paused(then[0] + back)
            if not self.run and before[0]:  # It has opened sooner than it did then.
                own &= (~own).cumsum() > 0
            seasons.append(own)
            overdue.append(self.is_shut * int((before.cumsum() == 0).sum()))
        return np.array(seasons).T, np.array(overdue)


def launch_of(y: np.ndarray, is_count: bool) -> int:
    """Return the row of a series' first value, not counting the zeros before a launch."""
    spells = _runs(y, is_count) if (y == 0).any() else []
    has_launched = spells and not spells[0].first and spells[0].stop != ONGOING
    return spells[0].stop if has_launched else int(np.isnan(y).argmin())


def _rows_a_year(rows: Rows) -> float:
    if rows.clock is None or len(rows.clock) < 2 or np.isnat(rows.clock).any():
        return 0.0
    span = (rows.clock[-1] - rows.clock[0]).astype(float)
    return float(YEAR * (len(rows.clock) - 1) / span) if span > 0 else 0.0


def _pace(y: np.ndarray) -> tuple[float, float]:
    latest = y[np.flatnonzero(y)[-_NEARBY:].min(initial=len(y)) :]
    return float(latest.sum()), float(len(latest))


def _chance_of(
    lengths: np.ndarray | int, zeros: int, others: int, pace: tuple | None
) -> np.ndarray:
    """Return the chance of so many zeros in a row, where the share of zeros is itself uncertain.

    Counts may be zero at least as often as a Poisson count is at their `pace` nearby.
    """
    from scipy.special import betaln

    a, b = zeros + (0.5 if zeros else 0.1), others + 0.5
    chance = np.exp(betaln(a + lengths, b) - betaln(a, b)) + 1e-300
    if pace is None:
        return chance
    sold, nearby = pace
    return np.maximum(chance, (nearby / (nearby + lengths)) ** np.maximum(sold - _BY_LUCK, 0.5))


def _is_due(spells: list[Spell], row: int, year: float) -> bool:
    """Whether a pause of several rows took this one a year ago, so that a single zero counts."""
    then = row - round(year)
    return year > 1.5 and any(0 < s.first <= then < s.stop for s in spells if not s.kind)


def _has_stopped(run: int, zeros: int, others: int, pace: tuple[float, float] | None) -> bool:
    """Whether the latest zeros are a pause. They also are if they have outlasted the series."""
    if run >= max(_LEAST_SILENCE, 1.5 * (zeros + others)):
        return True
    trials = min(others, _LAST_PLACES)
    return run > 1 and bool(_chance_of(run, zeros, others, pace) * trials < _FALSE_ALARM)


def _runs(y: np.ndarray, is_count: bool) -> list[Spell]:
    """Return the pauses. All long runs count at first, and those that the rest explain drop out."""
    rows = np.flatnonzero(~np.isnan(y))
    y, others = y[rows], int(np.count_nonzero(y[rows]))
    if not others:
        return [Spell(0)]
    first, stop = np.flatnonzero(np.diff(y == 0, prepend=False, append=False)).reshape(-1, 2).T
    lengths, sums = stop - first, np.append(0, y.cumsum())
    sales, reach = np.flatnonzero(y), lengths.clip(_NEARBY)
    before, after = (
        sales.take(sales.searchsorted(first) + k, mode="clip") for k in (-_NEARBY, _NEARBY - 1)
    )
    left, right = before.clip(first - reach, first), (after + 1).clip(stop, stop + reach)
    pace = (sums[right] - sums[left], right - left - lengths) if is_count else None
    # A launch has only one place in which to be.
    is_last = stop == len(y)
    trials = np.where(first > 0, np.where(is_last, min(others, _LAST_PLACES), others), 0.2)
    has_outlasted = is_last & (
        lengths >= np.maximum(_LEAST_SILENCE, 1.5 * (first - (y != 0).argmax()))
    )
    is_spell = (lengths > 1) | has_outlasted
    if others < 2 * is_spell.sum() - 2:  # Lone orders are lumpy demand, with gaps between them.
        is_edge = (first == 0) | is_last
        is_spell &= is_edge & (lengths > 2 * lengths[~is_edge].max(initial=0))
    while True:
        chance = _chance_of(lengths, int(lengths[~is_spell].sum()), others, pace)
        stays = is_spell & ((chance * trials < _FALSE_ALARM) | has_outlasted)
        if (stays == is_spell).all():
            break
        is_spell = stays
    starts, stops = rows[first] * (first > 0), np.append(rows, ONGOING)[stop]
    return [*map(Spell, starts[is_spell].tolist(), stops[is_spell].tolist())]


def _closures(y: np.ndarray, occasions: Occasions) -> list[Spell]:
    """Return the occasions on which `y` has been zero, always or of late, too often for chance."""
    found, is_open = [], ~np.isnan(y)
    for kind, numbers in occasions.items():
        rows = np.flatnonzero(is_open)
        if not (is_zero := y[rows] == 0).any():
            break
        keys, place = np.unique(numbers[rows], return_inverse=True)
        last_sale = np.full(len(keys), -1)
        last_sale[place[~is_zero]] = np.flatnonzero(~is_zero)
        is_silent = np.arange(len(rows)) > last_sale[place]
        # Zeros come in runs, so those of one day count once on an occasion that spans it.
        visits = np.bincount(place, is_silent & (np.diff(numbers, prepend=-2)[rows] != 0))
        # A few holidays cannot speak for all of them.
        least = np.where(keys, 3, 6) if kind == "days off" else 2 if kind in _RARE else 3
        may = (visits >= least) & ((last_sale < 0) | (kind not in _RARE))
        is_silent &= (may := may & (keys >= 0))[place]
        first = np.zeros(len(keys), int)
        first[place[is_silent][::-1]] = np.flatnonzero(is_silent)[::-1]
        # The share of zeros is that of the other occasions meanwhile, or its own earlier one.
        since = first * (last_sale >= 0)
        zeros, others = ((a & ~is_silent)[::-1].cumsum()[::-1][since] for a in (is_zero, ~is_zero))
        share = (zeros + np.where(zeros, 0.5, 0.1)) / (zeros + others + 1)
        own = np.bincount(place, is_zero & ~is_silent) / (np.bincount(place, ~is_silent) + 1)
        is_shut = may & (others >= np.where(last_sale < 0, 3, visits))
        is_shut &= np.maximum(share, own) ** visits * len(keys) < _FALSE_ALARM
        starts = (rows[first] * (last_sale >= 0))[is_shut].tolist()
        pairs = zip(starts, keys[is_shut].tolist(), strict=True)
        found += [Spell(row, ONGOING, kind, key) for row, key in pairs]
        is_open[rows[is_silent & is_shut[place]]] = False
    return found


def _doubts(
    y: np.ndarray, closures: list[Spell], occasions: Occasions, holidays: int
) -> tuple[tuple[str, int, float], ...]:
    """Return the days off in lieu of a closed holiday that have never been open, with the chance of
    a closure by Laplace's rule.
    """
    shut, found = [(spell.kind, spell.key) for spell in closures], []
    if ("days off", 1) in shut or not (y == 0).any():
        return ()
    for kind, count in {"days off": 1, "holidays": holidays}.items():
        for key in range(count if kind in occasions else 0):
            own, met = (y[(occasions[kind] == k) & ~np.isnan(y)] for k in (key, key + count))
            if len(own) > 1 and not own.any() and not met.any() and (kind, key + count) not in shut:
                found.append((kind, key + count, 1 - 1 / (min(len(met), 2) + 2)))
    return tuple(found)
