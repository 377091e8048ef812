"""Cells that hold more than a value: a flag, a limit, or the end of a span of time.

Each function returns the plain value of such a cell, and any other cell as it is.
"""

import re
from decimal import Decimal

from .date_forms import is_plain_number, is_year, read_clock, read_date
from .numerals import read_numeral

_BRACKETED = r"[(\[](?:[A-Za-z]{1,3}|[Nn]ote \d+)[)\]]"
_FLAG = re.compile(rf"(?: ?(?:{_BRACKETED}|[*†‡]+|[preEPRᵖʳᵉ]|[@|][CN])| [bcdefinprsuz]{{1,3}})+$")
_MULTIPLIER = re.compile(r"\b(k|mn?|bn|tn|mio|mrd|cr)\b", re.IGNORECASE)
_FLAGGED_GAP = re.compile(rf": ?[@|]?[A-Za-z]{{1,3}}|{_BRACKETED}")
_LIMIT = re.compile(r"[<≤] ?(.+?)( ?%)?")
_SEPARATOR = re.compile(r" (?:to|until|bis|au|al?) | ?(?:--|[-/~\u2013\u2014]) ?", re.IGNORECASE)
_ZONE_NAME = re.compile(r" ?\([A-Z/]{2,9}\)")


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
