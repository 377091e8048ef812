"""The argument `holidays`, and the days that it stands for."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

Holidays = str | Iterable[Any] | Mapping[str, Iterable[Any]]
Checked = str | tuple[tuple[str, tuple[str, ...]], ...]  # a code, or names with their ISO dates


def checked_holidays(holidays: Holidays | None) -> Checked | None:
    """Return a known code as it is, and any list of dates under a name."""
    if holidays is None:
        return None
    if isinstance(holidays, str):
        _of_country(holidays, 2020)
        return holidays
    if code := getattr(holidays, "country", None):  # an object of the `holidays` package
        region = getattr(holidays, "subdiv", None)
        return checked_holidays(f"{code}-{region}" if region else code)
    if isinstance(holidays, tuple) and all(isinstance(pair, tuple) for pair in holidays):
        holidays = dict(holidays)
    named = holidays if isinstance(holidays, Mapping) else {"holiday": holidays}
    return tuple((str(name), _iso_dates(dates)) for name, dates in named.items())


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


def days_of(holidays: Checked | None, days: np.ndarray) -> dict[str, np.ndarray]:
    """Return each holiday's dates, at least over the years of `days` and those next to them."""
    if not isinstance(holidays, str):
        return {name: np.array(dates, "M8[D]") for name, dates in holidays or ()}
    named: dict[str, list] = {}
    for year in _years(days):
        for day, name in _of_country(holidays, year):
            named.setdefault(name, []).append(day)
    return {name: np.array(dates, "M8[D]") for name, dates in named.items()}


def easter_sundays(days: np.ndarray) -> np.ndarray:
    """Return the Western Easter Sundays over the same years."""
    from dateutil.easter import easter

    return np.array([easter(year) for year in _years(days)], "M8[D]")


def _years(days: np.ndarray) -> range:
    first, last = (int(day.astype("M8[Y]").astype(int)) + 1970 for day in (days.min(), days.max()))
    return range(max(first - 1, 1), min(last + 1, 9999) + 1)


@lru_cache(maxsize=1024)
def _of_country(code: str, year: int) -> list[tuple[Any, str]]:
    """Return a year's holidays under English names. A day off in lieu has its holiday's name."""
    import holidays

    country, _, region = code.partition("-")
    try:
        found = holidays.country_holidays(country.upper(), region or None, year, language="en_US")
    except (NotImplementedError, AttributeError, TypeError, KeyError):
        raise ValueError(
            f"holidays={code!r} is not a country or region of the holidays package. Codes are like "
            "'US' and 'DE-BY'; holidays.list_supported_countries() has them all"
        ) from None
    return [(day, name.split(" (")[0]) for day in sorted(found) for name in found.get_list(day)]
