"""Tell values from words, to find the shape of a file before anything is converted."""

from collections.abc import Sequence
from itertools import pairwise

from .cells import Formula, Row
from .date_forms import is_year, read_date
from .marks import unmarked
from .numerals import read_numeral


def is_value(cell: str) -> bool:
    if isinstance(cell, Formula) or read_numeral(cell) or read_date(cell):
        return True
    return unmarked(cell) != cell


def is_date(cell: str) -> bool:
    return read_date(unmarked(cell)) is not None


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
