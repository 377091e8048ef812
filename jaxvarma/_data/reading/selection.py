"""Match the names a user gave to columns, and choose the series when none were given."""

import unicodedata
from collections import Counter

import numpy as np

from .cells import Column, Table
from .messages import Notes, listing, quote, setting
from .names import loosely
from .numbers import NumberReader
from .time_column import TimeFinder


def find_column(table: Table, name: str, option: str) -> Column:
    """Match a name exactly or, failing that, without regard to case and spacing."""
    found = [column for column in table.columns if column.name == name]
    found = found or [c for c in table.columns if loosely(c.name) == loosely(name)]
    if not found:
        raise ValueError(
            f"There is no column {quote(name)} for {setting(option, name)}; the file has "
            f"{listing([column.name for column in table.columns], 100)}."
        )
    if len(found) > 1:
        raise _same_name(name)
    return found[0]


def _same_name(name: str) -> ValueError:
    return ValueError(
        f"More than one column is named {quote(name)}; rename one, or number the columns "
        f"with {setting('header', False)}."
    )


def named_series(table: Table, names: list[str]) -> list[Column]:
    series = [find_column(table, name, "columns") for name in names]
    for column, times in Counter(series).items():
        if times > 1:
            raise ValueError(f"{setting('columns', column.name)} is given twice; name it once.")
    return series


def read_ids(column: Column, notes: Notes) -> tuple[list[str], np.ndarray]:
    """Return the ids in order of first appearance, and each row's position among them.

    An accent is the same whether it is stored with its letter or after it.
    """
    places: dict[str, int] = {}
    of_cell = {
        cell: places.setdefault(unicodedata.normalize("NFC", cell), len(places))
        for cell in dict.fromkeys(column.cells)
    }
    if "" in places:
        raise ValueError(
            f"{column.where(column.cells.index(''))}: the cell is empty in the column chosen with "
            f"{setting('id', column.name)}; give every row its id."
        )
    firsts: dict[str, str] = {}
    for key in places:
        if (first := firsts.setdefault(loosely(key).rstrip(".,;"), key)) != key:
            both = f"The ids {quote(first)} and {quote(key)} are read as two series"
            notes.add(f"{both}; if they are one, spell them alike.", warn=True)
            break
    return list(places), np.array([of_cell[cell] for cell in column.cells])


def default_series(
    columns: list[Column],
    numbers: NumberReader,
    finder: TimeFinder,
    keep_counters: bool,
    notes: Notes,
) -> list[Column]:
    """Every column of numbers that does not merely date or number the rows."""
    series = []
    for column in columns:
        sample = numbers.filled(column)
        if not sample:
            reason = "is empty"
        elif finder.holds_dates(column):
            reason = f"holds dates such as {quote(sample[0])}"
        elif not numbers.is_numeric(column):
            reason = f"holds text such as {quote(sample[0])}"
        elif not keep_counters and finder.is_bookkeeping(column):
            reason = f"dates or numbers the rows; {setting('columns', column.name)} reads it"
        else:
            series.append(column)
            continue
        notes.add(f"Left out column {quote(column.name)}, which {reason}.", warn=True)
    if not series:
        found = "".join(f" {sentence}" for sentence in notes.warnings[:3])
        raise ValueError(
            f"Found no column of numbers to read as a series; check the delimiter, as in "
            f"{setting('delimiter', ';')}, or use {setting('time', False)}.{found}"
        )
    for name, times in Counter(column.name for column in series).items():
        if times > 1:
            raise _same_name(name)
    return series
