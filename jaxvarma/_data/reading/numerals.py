"""The spellings of one number."""

import re
from typing import NamedTuple

from .cells import Stored

_TO_ASCII = (
    {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # full-width forms
    | dict.fromkeys(map(ord, "\u2212\u2013"), ord("-"))
    | dict.fromkeys(map(ord, "\u00a0\u2009\u202f"), ord(" "))
    | {0x2019: ord("'")}
)
_UNIT = re.compile(r"^([-+(]?) ?([$€£¥₹]) ?| ?([$€£¥₹%])(\)?)$")


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    groups = rf"[1-9]\d{{0,2}}(?P<gap>[{thousands} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    if thousands == ",":
        groups += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # lakhs and crores
    plain = rf"(?:\d+(?:{mark}\d*)?|{mark}\d+)(?:[eEdD][-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{plain}|(?:{groups})(?:{mark}\d+)?)", re.ASCII)


_GRAMMAR = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_FOR_FLOAT = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans(",dD", ".ee", ". '")}


class Numeral(NamedTuple):
    """A cell's value with a decimal point and with a decimal comma; None where it has none."""

    point: float | None
    comma: float | None
    unit: str = ""


def read_numeral(cell: str) -> Numeral | None:
    """Return the readings of a cell, or None if it is not a number in either convention."""
    if isinstance(cell, Stored):
        return Numeral(float(cell), float(cell))
    text, unit = cell, ""
    point, comma = _value(text, "."), _value(text, ",")
    if point is None and comma is None:
        text, unit = _undress(cell)
        point, comma = _value(text, "."), _value(text, ",")
    return None if point is None and comma is None else Numeral(point, comma, unit)


def _value(text: str, decimal: str) -> float | None:
    if _GRAMMAR[decimal].fullmatch(text):
        return float(text.translate(_FOR_FLOAT[decimal]))
    return None


def _undress(cell: str) -> tuple[str, str]:
    """Take off a currency or percent sign, and put an accountant's minus in front."""
    text, unit = cell.translate(_TO_ASCII), ""
    if found := _UNIT.search(text):
        unit = found[2] or found[3]
        text = _UNIT.sub(r"\1\4", text, count=1)
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    return text, unit
