"""The argument `holidays`, and the days that it stands for.

A fit keeps a rule and not its dates, so it follows the `holidays` package as that learns of new
days. An *observed* day is a day off in lieu of a holiday, or of work at a weekend.
"""

import contextlib
import copy
import datetime
import re
import threading
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

Holidays = str | Iterable[Any] | Mapping[str, Iterable[Any]]
Named = tuple[tuple[str, tuple[str, ...]], ...]  # names, with their ISO dates
Part = tuple[str, tuple[str, ...], bool]  # a code, its categories, and whether days are observed
WEEKEND = (5, 6)
_OBSERVED = re.compile(r"\((observed|substituted)")
_YEARS = range(1950, 2101)  # in which an object's own rules are read; the package ends with them
_MOST_REGIONS = 0.6  # the share of a country's regions that makes a holiday a usual one
_lock = threading.Lock()


class Rule(NamedTuple):
    """Some of the package's calendars, and the changes to them. It is saved as a plain list."""

    title: str = ""
    parts: tuple[Part, ...] = ()
    added: Named = ()
    removed: tuple[str, ...] = ()
    years: tuple[int, ...] | None = None  # to which the parts are confined
    weekend: tuple[int, ...] = ()  # if it is not the first part's

    @classmethod
    def of(cls, checked: Any) -> "Rule":
        """Return the rule of what `checked_holidays` gave, before or after it was saved."""
        if isinstance(checked, str):
            return cls(checked, ((checked, (), True),))
        return (
            cls(*checked) if checked and isinstance(checked[0], str) else cls(added=checked or ())
        )

    def days_in(self, years: Iterable[int]) -> Iterator[tuple[str, str, bool]]:
        """Yield the parts' ISO dates, each with its name and whether it is an observed day."""
        removed = set(self.removed)
        for year in (year for year in years if self.years is None or year in self.years):
            for part in self.parts:
                yield from (entry for entry in _entries(part, year) if entry[0] not in removed)


def checked_holidays(holidays: Holidays | None) -> str | Named | Rule | None:
    """Return a known code as it is, any list of dates under a name, and an object's rule."""
    if isinstance(holidays, str):
        _calendar((holidays, (), True), 2020)
    if holidays is None or isinstance(holidays, str | Rule):
        return holidays
    if isinstance(holidays, dict) and hasattr(holidays, "get_list"):
        return _of_object(holidays)
    if isinstance(holidays, tuple) and all(isinstance(pair, tuple) for pair in holidays):
        holidays = dict(holidays)
    named = holidays if isinstance(holidays, Mapping) else {"holiday": holidays}
    return tuple((str(name), _iso_dates(dates)) for name, dates in named.items())


def _of_object(given: Any) -> str | Rule:
    """Return the rule of an object of the package, or its code if that says it all.

    Edits, subclasses and options are all found in one way, as the dates that differ from those of
    the package's own calendars.
    """
    terms, parts, held = getattr(given, "holidays", [given]), [], dict[str, str]()
    years = sorted({*given.years, *(_YEARS if given.expand else ())})
    for term in map(copy.deepcopy, terms):  # Looking up a date adds its year to an object.
        code = getattr(term, "market", None) or getattr(term, "country", "")
        categories = () if term.categories == {term.default_category} else sorted(term.categories)
        part = (f"{code}-{term.subdiv}" if term.subdiv else code, tuple(categories), term.observed)
        with contextlib.suppress(ValueError):  # The package does not know a user's own class.
            _calendar(part, 2020)
            parts.append(part)
        term.expand = True
        with _caught():
            for year in years:
                term.get(datetime.date(year, 1, 1))
        held |= {str(day): names for day, names in term.items() if day.year not in given.years}
    held |= {str(day): names for day, names in given.items()}
    title = " + ".join(part[0] for part in parts) or type(given).__name__
    rule = Rule(title, tuple(parts), years=None if given.expand else tuple(years))
    usual, added = {entry[0] for entry in rule.days_in(years)}, dict[str, list[str]]()
    for day in sorted(held.keys() - usual):
        for name in str(held[day]).split("; "):
            added.setdefault(name, []).append(day)
    weekend = vars(given).get("weekend", terms[0].weekend)
    is_usual = parts and weekend == _calendar(parts[0], max(given.years, default=2020))[0].weekend
    rule = rule._replace(
        added=tuple((name, tuple(days)) for name, days in added.items()),
        removed=tuple(sorted(usual - held.keys())),
        weekend=() if is_usual else tuple(sorted(map(int, weekend))),
    )
    return title if rule == Rule.of(title) else rule


def _iso_dates(dates: Any) -> tuple[str, ...]:
    import pandas as pd

    listed = list(dates) if isinstance(dates, Iterable) and not isinstance(dates, str) else [dates]
    days = set()
    for date in listed:
        try:
            is_number = isinstance(date, int | float | np.number)
            stamp = date.start_time if isinstance(date, pd.Period) else pd.Timestamp(date)
        except (TypeError, ValueError):
            stamp = pd.NaT
        if is_number or stamp is pd.NaT:
            raise ValueError(
                f"holidays has {date!r}, which is not a date. It takes a code such as 'US', a list "
                "of dates, or a dict from names to such lists"
            )
        days.add(stamp.date().isoformat())
    return tuple(sorted(days))


def days_of(rule: Rule, days: np.ndarray, observed: bool = True) -> dict[str, np.ndarray]:
    """Return each holiday's dates, at least over the years of `days` and those next to them."""
    named = {name: list(own) for name, own in rule.added if observed or not _OBSERVED.search(name)}
    for day, name, is_observed in rule.days_in(_years(days)):
        if observed or not is_observed:
            named.setdefault(name, []).append(day)
    return {name: np.array(dates, "M8[D]") for name, dates in named.items()}


def days_within(rule: Rule, days: np.ndarray) -> dict[str, list[str]]:
    """Return the holidays from the first of `days` to the last, with their ISO dates there."""
    first, last, named = days.min(), days.max(), days_of(rule, days)
    within = {name: np.unique(own[(first <= own) & (own <= last)]) for name, own in named.items()}
    return {name: own.astype(str).tolist() for name, own in within.items() if len(own)}


@lru_cache(maxsize=256)
def fitted_names(rule: Rule, names: tuple[str, ...], dates: tuple[str, ...]) -> dict[str, str]:
    """Map the package's present names to a fit's, by the `dates` that those had in its sample.

    The package renames and splits holidays between its releases. Two names match if most dates of
    one are the other's too. Of several matches, the same name wins, and then the nearest.
    """
    then = {name: set(own.split()) for name, own in zip(names, dates, strict=True)}
    found = {}
    for name, now in days_within(rule, np.array(" ".join(dates).split(), "M8[D]")).items():
        matches = [
            (old == name, shared / len(own.union(now)), old)
            for old, own in then.items()
            if 2 * (shared := len(own.intersection(now))) > min(len(own), len(now))
        ]
        found[name] = max(matches)[-1] if matches else name
    return found


def weekend_of(rule: Rule, day: datetime.date) -> tuple[int, ...]:
    """Return the weekend's days as of `day`, with 0 for Monday."""
    if rule.weekend or not rule.parts:
        return rule.weekend or WEEKEND
    found = _calendar(rule.parts[0], day.year)[0]
    if not hasattr(found, "is_weekend"):  # Older releases set `weekend` for the year.
        return tuple(sorted(found.weekend)) or WEEKEND
    week = [day.replace(day=min(day.day, 22) + k) for k in range(7)]
    return tuple(sorted(one.weekday() for one in week if found.is_weekend(one))) or WEEKEND


@lru_cache(maxsize=256)
def omissions(rule: Rule, first: int, last: int) -> tuple[str, ...]:
    """Say which holidays the user would expect in these years, and will not get."""
    notes, years = [], range(first, last + 1)
    for part in rule.parts:
        alone = Rule(parts=(part,), years=rule.years)
        if empty := [year for year in years if not any(alone.days_in([year]))]:
            runs = np.split(empty, np.flatnonzero(np.diff(empty) > 1) + 1)
            spans = ", ".join(f"{run[0]}" + f" to {run[-1]}" * (len(run) > 1) for run in runs)
            source = "package" if rule.years is None else "object, which has expand=False,"
            notes.append(
                f"The holidays {source} has no dates for {part[0]!r} in {spans}, so holidays count "
                "as ordinary days there. Add them to a holidays object, or give a dict of dates."
            )
        for text in dict.fromkeys(text for year in years for text in _calendar(part, year)[1]):
            notes.append(f"Of {part[0]!r}, the holidays package says: {text}")
    if rule == Rule.of(rule.title) and "-" not in rule.title:
        notes += _regional(rule.title, last)
    return tuple(notes)


@lru_cache(maxsize=256)
def _regional(code: str, year: int) -> list[str]:
    """Say which working days are holidays in most of a country's regions, but not in all."""
    nation = _calendar((code, (), True), year)[0]
    regions = {r: _calendar((f"{code}-{r}", (), True), year)[0] for r in nation.subdivisions}
    national = {name for _, name, _ in _entries((code, (), True), year)}
    days = [(day, own[day].split(" (")[0]) for own in regions.values() for day in own]
    counts = Counter(day for day, name in days if name not in national)
    usual = {
        day: Counter(name for own, name in days if own == day).most_common(1)[0][0]
        for day, count in sorted(counts.items())
        if count > _MOST_REGIONS * len(regions) and nation.is_working_day(day)
    }
    if not usual:
        return []
    best = max(regions, key=lambda region: sum(day in regions[region] for day in usual))
    return [
        f"The code {code!r} has only the holidays of the whole country. It lacks these, which most "
        f"regions keep: {', '.join(usual.values())}. Name a region, such as '{code}-{best}'."
    ]


def easter_sundays(days: np.ndarray) -> np.ndarray:
    """Return the Western Easter Sundays over the same years."""
    from dateutil.easter import easter

    return np.array([easter(year) for year in _years(days)], "M8[D]")


def _years(days: np.ndarray) -> range:
    first, last = (int(day.astype("M8[Y]").astype(int)) + 1970 for day in (days.min(), days.max()))
    return range(max(first - 1, 1), min(last + 1, 9999) + 1)


@lru_cache(maxsize=4096)
def _entries(part: Part, year: int) -> list[tuple[str, str, bool]]:
    """Return a year of `Rule.days_in`. An observed day has its holiday's name, if it has one.

    A holiday that is moved, and not repeated, has its new date for its own.
    """
    found, reduced = (
        [(str(day), name) for day in sorted(own) for name in own.get_list(day)]
        for own, _ in (_calendar(part, year), _calendar((*part[:2], False), year))
    )
    moved = {name.split(" (")[0] for day, name in reduced if (day, name) not in found}
    entries = []
    for day, name in found:
        is_extra, stem = (day, name) not in reduced or _OBSERVED.search(name), name.split(" (")[0]
        entries.append((day, stem, bool(is_extra) and stem not in moved))
    return entries


@lru_cache(maxsize=1024)
def _calendar(part: Part, year: int) -> tuple[Any, list[str]]:
    """Return the package's calendar of one year, under English names, and what it warned of."""
    import holidays

    (country, _, region), categories, observed = part[0].partition("-"), *part[1:]
    options: dict[str, Any] = {"expand": False, "observed": observed, "language": "en_US"}
    try:
        with _caught() as caught:
            found = holidays.country_holidays(
                country.upper(), region or None, year, categories=categories or None, **options
            )
    except (NotImplementedError, AttributeError, TypeError, KeyError):
        raise ValueError(
            f"holidays={part[0]!r} is not a country or region of the holidays package. Codes are "
            "like 'US' and 'DE-BY'; holidays.list_supported_countries() has them all"
        ) from None
    return found, [str(one.message) for one in caught if one.category is UserWarning]


@contextlib.contextmanager
def _caught() -> Iterator[list[warnings.WarningMessage]]:
    """Hold the package's warnings, as most are of years far from the sample. Threads take turns."""
    with _lock, warnings.catch_warnings(record=True, action="always") as caught:
        yield caught


def restored_holidays(saved: Any) -> str | Named | Rule | None:
    """Return what `checked_holidays` gave, from the bare tuples in which it was saved."""
    return (
        Rule(*saved) if isinstance(saved, tuple) and saved and isinstance(saved[0], str) else saved
    )
