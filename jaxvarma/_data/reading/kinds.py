"""Tell values from words, to find the shape of a file before anything is converted."""

from .cells import Formula, Row
from .date_forms import read_date
from .numerals import read_numeral


def is_value(cell: str) -> bool:
    return (
        isinstance(cell, Formula) or read_numeral(cell) is not None or read_date(cell) is not None
    )


def is_word(cell: str, gaps: frozenset[str]) -> bool:
    return cell.lower() not in gaps and not is_value(cell)


def has_value(row: Row) -> bool:
    return any(map(is_value, row))


def counts_up(cells: list[str]) -> bool:
    """True for two or more consecutive whole numbers."""
    if len(cells) < 2 or not all(cell.isdecimal() and len(cell) < 16 for cell in cells):
        return False
    return all(int(cell) == int(cells[0]) + i for i, cell in enumerate(cells))
