"""Cells of text: their rows and columns, the numbers that they spell, and which are words.

Values are told from words to find the shape of a file before anything is converted.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple

from .date_forms import is_plain_number, is_year, read_clock, read_date
from .options import quote

Row = tuple[str, ...]

_TO_ASCII = (
    {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # full-width forms
    | dict.fromkeys(map(ord, "\u2212\u2013"), ord("-"))
    | dict.fromkeys(map(ord, "\u00a0\u2009\u202f"), ord(" "))
    | {0x2019: ord("'")}
)
_UNIT = re.compile(r"^([-+(]?) ?([$€£¥₹]) ?| ?([$€£¥₹%])(\)?)$")

_BRACKETED = r"[(\[](?:[A-Za-z]{1,3}|[Nn]ote \d+)[)\]]"
_FLAG = re.compile(rf"(?: ?(?:{_BRACKETED}|[*†‡]+|[preEPRᵖʳᵉ]|[@|][CN])| [bcdefinprsuz]{{1,3}})+$")
_MULTIPLIER = re.compile(r"\b(k|mn?|bn|tn|mio|mrd|cr)\b", re.IGNORECASE)
_FLAGGED_GAP = re.compile(rf": ?[@|]?[A-Za-z]{{1,3}}|{_BRACKETED}")
_LIMIT = re.compile(r"[<≤] ?(.+?)( ?%)?")
_SEPARATOR = re.compile(r" (?:to|until|bis|au|al?) | ?(?:--|[-/~\u2013\u2014]) ?", re.IGNORECASE)
_ZONE_NAME = re.compile(r" ?\([A-Z/]{2,9}\)")


class Stored(str):
    """A number that a workbook holds as a number, so that no decimal mark applies to it."""

    __slots__ = ()


class Formula(str):
    """A workbook's formula that was never calculated. It stands where a value should."""

    __slots__ = ()


@dataclass(frozen=True)
class Grid:
    """Every row of a file, trimmed. An empty line is `()`; a row of empty cells is not."""

    rows: list[Row]
    lines: list[int]
    delimiter: str | None
    from_workbook: bool = False
    date_system: int = 1900


@dataclass(frozen=True, eq=False)
class Column:
    """The data cells under one name. `named` is False if the name is made up (y1, y2, ...)."""

    name: str
    named: bool
    cells: list[str]
    lines: list[int]

    def where(self, row: int) -> str:
        return f"Line {self.lines[row]}"

    def error(self, row: int, problem: str) -> ValueError:
        """The error that shows a cell and its place, and then says what is wrong with it."""
        cell = quote(self.cells[row]) if self.cells[row] else "the empty cell"
        return ValueError(f"{self.where(row)}: {cell} in column {quote(self.name)} {problem}")

    def cite(self, row: int) -> str:
        return f"{quote(self.cells[row])} on line {self.lines[row]}"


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


def without_flag(cell: str) -> str:
    """`8.2 b`, `8.2(P)` and `8.2*` are 8.2. `: c` and `[x]` are gaps."""
    if _FLAGGED_GAP.fullmatch(cell):
        return ""
    found = _FLAG.search(cell) if len(cell) < 60 else None
    if not found or _MULTIPLIER.search(found[0]) or read_date(cell):
        return cell
    rest = cell[: found.start()]
    return rest if read_numeral(rest) or read_date(rest) else cell


def half_of_limit(cell: str) -> str:
    """`<1` is 0.5, written as `5e-1` so that it suits either decimal mark."""
    found = _LIMIT.fullmatch(cell)
    numeral = read_numeral(found[1]) if found else None
    limits = {numeral.point, numeral.comma} - {None} if numeral else set()
    if not found or len(limits) != 1 or not 0 < (limit := limits.pop() or 0) < 1e300:
        return cell
    _, digits, exponent = (Decimal(repr(limit)) / 2).as_tuple()
    return f"{''.join(map(str, digits))}e{exponent}{found[2] or ''}"


def start_of_span(cell: str) -> str:
    """`2023-05-01 00:00 - 01:00`, `2023-05-01/2023-05-07` and `2019/20` are their starts."""
    if len(cell) > 100 or is_plain_number(cell):
        return cell
    text = _ZONE_NAME.sub("", cell)
    for found in _SEPARATOR.finditer(text):
        start, end = text[: found.start()], text[found.end() :]
        if start.isdecimal():
            after = str(int(start) + 1)
            is_span = is_year(start) and end in (after, after[2:])
        elif ":" in start and ":" in end and read_clock(end):
            is_span = bool(read_date(start) or read_clock(start))
        else:
            is_span = bool(read_date(start) and (read_date(end) or re.fullmatch(r"PT?\d+\w", end)))
        if is_span:
            return start
    return cell


def unmarked(cell: str) -> str:
    """The plain value of any of these cells, to tell values from words."""
    if is_plain_number(cell):
        return cell
    if not any(map(str.isdecimal, cell)):  # Alone, (kg) is a unit and no flag.
        return "" if cell.startswith(":") and _FLAGGED_GAP.fullmatch(cell) else cell
    return cell if read_date(cell) else start_of_span(half_of_limit(without_flag(cell)))


def is_value(cell: str) -> bool:
    if isinstance(cell, Formula) or read_numeral(cell) or read_date(cell):
        return True
    return unmarked(cell) != cell


def is_word(cell: str, gaps: frozenset[str]) -> bool:
    return cell.lower() not in gaps and not is_value(cell)


def has_value(row: Row) -> bool:
    return any(map(is_value, row))


def are_times(cells: Sequence[str]) -> bool:
    """True if most of the values are dates, or years at a usual step, as counts seldom are."""
    values = [unmarked(cell) for cell in cells if is_value(cell)]
    years = [int(cell) for cell in values if is_year(cell)]
    steps = [b - a for a, b in pairwise(years)]
    in_step = max(steps.count(step) for step in (1, -1, 5, -5, 10, -10))
    dates = sum(read_date(cell) is not None for cell in values)
    return 2 * (dates + in_step) > len(values)


def counts_up(cells: list[str]) -> bool:
    """True for two or more consecutive whole numbers."""
    if len(cells) < 2 or not all(cell.isdecimal() and len(cell) < 16 for cell in cells):
        return False
    return all(int(cell) == int(cells[0]) + i for i, cell in enumerate(cells))
