"""The spellings of one date."""

import re
from datetime import date
from typing import NamedTuple

_MONTH_NAMES = (
    "january jan januar jänner janvier janv enero ene gennaio gen janeiro januari",
    "february feb februar février févr fév febrero febbraio fevereiro fev februari",
    "march mar märz mär mrz mars marzo março maart mrt",
    "april apr avril avr abril abr aprile",
    "may mai mayo maggio mag maio mei",
    "june jun juni juin junio giugno giu junho",
    "july jul juli juillet juil julio luglio lug julho",
    "august aug août agosto ago augustus",
    "september sep sept septembre septiembre settembre set setembro",
    "october oct oktober okt octobre octubre ottobre ott outubro out",
    "november nov novembre noviembre novembro",
    "december dec dezember dez décembre déc diciembre dic dicembre dezembro",
)
MONTHS = {name: n for n, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}

_NAME = rf"(?P<name>{'|'.join(sorted(MONTHS, key=len, reverse=True))})\.?"
_YEAR = r"(?P<year>\d{4})"
_ANY_YEAR = r"'?(?P<year>\d{4}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_PLAIN_YEAR = re.compile(r"(1[5-9]|2[0-4])\d\d", re.ASCII)
_ZONE = r"(?: ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?))?"
_CLOCK = rf"(?:(?:t|,? +)(?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?:\s?[ap]m)?{_ZONE}))?"
_FORMS = [
    (kind, re.compile(pattern, re.IGNORECASE))
    for kind, pattern in [
        ("day", rf"{_YEAR}([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?){_CLOCK}"),
        ("day", rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)(?=[t ]){_CLOCK}"),
        ("either", rf"(?P<month>\d\d?)([-/.]) ?(?P<day>\d\d?)\2 ?{_ANY_YEAR}{_CLOCK}"),
        ("M", rf"{_YEAR}(?:[-/]|[- :]?mm?)(?P<month>\d\d?)"),
        ("M", rf"(?P<month>\d\d?)[-/]{_YEAR}"),
        ("Q", rf"{_YEAR}[-/ :.]?(?:[qkt]|kw)(?P<month>0?\d)"),
        ("half", rf"{_YEAR}[-/ ]?[hs]0?(?P<month>[12])"),
        ("half", rf"[hs](?P<month>[12])[-/ ]{_YEAR}"),
        ("Q", rf"q(?P<month>\d)[-/ ]?{_ANY_YEAR}"),
        ("Q", rf"(?P<month>\d)q[-/ ]?{_ANY_YEAR}"),
        ("M", rf"{_NAME}[-/ ,]*{_ANY_YEAR}"),
        ("M", rf"{_YEAR}[-/ ]?{_NAME}"),
        ("day", rf"{_WEEKDAY}{_DAY}[-/ ]?{_NAME}[-/ ,]*{_ANY_YEAR}{_CLOCK}"),
        ("day", rf"{_WEEKDAY}{_NAME}[- ]{_DAY}[-, ]+{_ANY_YEAR}{_CLOCK}"),
        ("day", rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}{_CLOCK}"),
        ("day", rf"{_YEAR}年(?P<month>\d\d?)月(?P<day>\d\d?)日"),
        ("M", rf"{_YEAR}年(?P<month>\d\d?)月"),
        ("week", rf"{_YEAR}-?w(?P<month>\d\d)"),
    ]
]
# A code that counts one past the end, as M13 does, is the whole year.
_PARTS = [
    (unit, size, re.compile(rf"(?:{code}) ?(\d\d?)|(\d)(?:st|nd|rd|th|\.)? ?(?:{code})"))
    for unit, size, code in [
        ("M", 12, "m|month"),
        ("Q", 4, "q|qtr|quarter|quartal|t|trimestre"),
        ("H", 2, "h|s|half|semester"),
    ]
]
_WHOLE_YEAR = re.compile(r"a0?1|annual( av\w+)?|year|total|average|avg")
_TIME_OF_DAY = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d)(?:\.(\d+))?)?\s?([ap]m)? ?(z|utc|gmt|([-+])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)


class Written(NamedTuple):
    """The fields of a date as written, not yet checked against the calendar.

    `kind` is "Q" (`month` holds the quarter), "M", "day", or "either" for all-numeric dates that
    do not start with a full year: their fields are `month`, `day`, `year` from left to right.
    """

    kind: str
    year: int
    month: int
    day: int
    clock: str


def is_plain_number(cell: str) -> bool:
    """A quick test that spares most cells the search through every form."""
    return cell.removeprefix("-").replace(".", "", 1).isdecimal()


def is_year(cell: str) -> bool:
    return bool(_PLAIN_YEAR.fullmatch(cell))


def is_date_or_year(cell: str) -> bool:
    return is_year(cell) or read_date(cell) is not None


def read_part(cell: str, bare: str = "") -> tuple[str, int] | None:
    """Read a part of a year, such as March, M03, Q1 or S01, as a unit and a number.

    The unit is "M", "Q", "H" for a half, or "Y" for the whole. A plain number is in unit `bare`.
    """
    text = cell.lower().removesuffix(".0").rstrip(".")
    if text in MONTHS:
        return "M", MONTHS[text]
    for unit, size, form in _PARTS:
        if found := form.fullmatch(bare.lower() + text if text.isdecimal() else text):
            if 1 <= (number := int(found[1] or found[2])) <= size:
                return unit, number
            return ("Y", 1) if number == size + 1 and not text.isdecimal() else None
    return ("Y", 1) if _WHOLE_YEAR.fullmatch(text) else None


def read_date(cell: str) -> Written | None:
    if not 4 <= len(cell) <= 60 or is_plain_number(cell):
        return None
    for kind, form in _FORMS:
        if found := form.fullmatch(cell):
            part = found.groupdict()
            name = part.get("name")
            month = MONTHS.get(name.lower(), 0) if name else int(part["month"])
            if kind == "week":
                return _monday(int(part["year"]), month)
            if kind == "half":  # dated by its first month
                return Written("M", int(part["year"]), 6 * month - 5, 1, "")
            return Written(
                kind, int(part["year"]), month, int(part.get("day", 1)), part.get("clock") or ""
            )
    return None


def _monday(year: int, week: int) -> Written | None:
    try:
        day = date.fromisocalendar(year, week, 1)
    except ValueError:
        return None
    return Written("day", day.year, day.month, day.day, "")


def read_clock(text: str) -> tuple[int, int, bool] | None:
    """Return the time of day and its offset from UTC, in microseconds, and if one was given."""
    if not text:
        return 0, 0, False
    found = _TIME_OF_DAY.fullmatch(text)
    if not found:
        return None
    hour, minute, second = (int(found[i] or 0) for i in (1, 2, 3))
    if hour > (12 if found[5] else 24) or minute > 59 or second > 59:
        return None
    if found[5]:
        hour = hour % 12 + (12 if found[5].lower() == "pm" else 0)
    offset = (60 * int(found[8] or 0) + int(found[9] or 0)) * (-1 if found[7] == "-" else 1)
    fraction = int((found[4] or "").ljust(6, "0")[:6])
    time = (3600 * hour + 60 * minute + second) * 10**6 + fraction
    return time, offset * 60 * 10**6, bool(found[6])
