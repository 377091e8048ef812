"""Turn columns of text into numbers, settling the decimal mark from the file's own evidence."""

import re
from collections.abc import Sequence
from functools import cache, cached_property, partial

import numpy as np

from .cells import Column, Formula, Stored, is_value, read_numeral
from .options import UNCALCULATED, Notes, ReadArgs, count, quote, setting
from .table import Table

_NOT_PLAIN = re.compile(r"[^-+0-9eE.,\n]")
_ONE_GROUP = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SAMPLE = 1000
_NINES = [(10**n - 1) / 10**k for n in range(2, 10) for k in range(min(n - 1, 4))]  # 99, 99.9, ...
_SENTINELS = np.outer([-1, 1], [*_NINES, 32767, 32768, 1e20, 1e30, 9.96921e36])


class Readings:
    """Both readings of a column, NaN where a cell has none. `words` are rows with neither."""

    def __init__(self, column: Column, gaps: frozenset[str]) -> None:
        self.point = np.full(len(column.cells), np.nan)
        self.comma = self.point.copy()
        self.words: list[int] = []
        self.units: dict[str, int] = {}
        rows, cells = np.arange(len(column.cells)), column.cells
        if not gaps.isdisjoint(map(str.lower, cells)):
            rows = np.flatnonzero([cell.lower() not in gaps for cell in cells])
            cells = [cells[i] for i in rows.tolist()]
        if not self._read_plain(rows, cells):
            self._read_each(rows.tolist(), cells)

    def _read_plain(self, rows: np.ndarray, cells: list[str]) -> bool:
        """The fast path, for a column with one kind of mark and no units or words."""
        text = "\n".join(cells)
        if _NOT_PLAIN.search(text) or ("." in text and "," in text):
            return False
        mark = "," if "," in text else "."
        own, other = (self.point, self.comma) if mark == "." else (self.comma, self.point)
        pointed = cells if mark == "." else text.replace(",", ".").split("\n")
        try:
            own[rows] = values = np.fromiter(map(float, pointed), float, len(cells))
        except ValueError:
            return False
        other[rows] = values
        if mark in text:
            for i, cell in enumerate(cells):
                if mark in cell and not isinstance(cell, Stored):
                    if not _ONE_GROUP.fullmatch(cell):
                        other[rows[i]] = np.nan
                        break  # one such cell rules the other reading out
                    other[rows[i]] = float(cell.replace(mark, ""))
        return True

    def _read_each(self, rows: list[int], cells: list[str]) -> None:
        for row, cell in zip(rows, cells, strict=True):
            numeral = read_numeral(cell)
            if numeral is None:
                self.words.append(row)
                continue
            self.point[row], self.comma[row] = numeral.point, numeral.comma  # None becomes NaN.
            if numeral.unit:
                self.units.setdefault(numeral.unit, row)

    def under(self, mark: str) -> np.ndarray:
        return self.point if mark == "." else self.comma

    def needing(self, mark: str) -> np.ndarray:
        """The rows that are numbers only with this decimal mark."""
        other = self.comma if mark == "." else self.point
        return np.flatnonzero(np.isnan(other) & ~np.isnan(self.under(mark)))

    @cached_property
    def marks(self) -> set[str]:
        return {mark for mark in ".," if self.needing(mark).size}


class NumberReader:
    """Reads the columns of one table, each at most once."""

    def __init__(self, table: Table, options: ReadArgs, notes: Notes) -> None:
        self._columns, self._delimiter = table.columns, table.delimiter
        self._options, self._notes = options, notes
        self._readings = cache(partial(Readings, gaps=options.gaps))

    def filled(self, column: Column) -> list[str]:
        """An even sample of the cells that are not gaps."""
        gaps = self._options.gaps
        step = len(column.cells) // _SAMPLE + 1
        sample = [cell for cell in column.cells[::step] if cell.lower() not in gaps]
        return sample or [cell for cell in column.cells if cell.lower() not in gaps][:_SAMPLE]

    def is_numeric(self, column: Column) -> bool:
        """True for numbers with stray words among them, False for text with a stray number."""
        sample = self.filled(column)
        if sample and all(map(read_numeral, sample[:: len(sample) // 10 + 1])):
            return True
        words = [cell for cell in sample if read_numeral(cell) is None]
        if any(isinstance(cell, Formula) for cell in words):
            return True
        return len(sample) - len(words) >= max(len(set(words)), 1)

    def peek(self, column: Column) -> np.ndarray:
        """The likeliest values, NaN for words, to recognise a time column by. Never raises."""
        readings = self._readings(column)
        values = readings.under("," if readings.marks == {","} else ".")
        return np.where(abs(values) < 2**62, values, np.nan)

    def values(self, column: Column) -> np.ndarray:
        """The column's numbers, or an error that names the first cell in doubt."""
        if not self.filled(column):
            raise ValueError(f"The column of {setting('columns', column.name)} holds no values.")
        readings = self._readings(column)
        if readings.words:
            raise _stray_word(column, readings.words[0], self._columns)
        mark = self._decimal_mark(column, readings)
        values = readings.under(mark)
        if mark == "," and self._options.decimal is None:
            self._notes.add(f"Read column {quote(column.name)} with a decimal comma.")
        if np.isinf(values).any():
            raise _stray_word(column, int(np.isinf(values).argmax()), self._columns)
        self._report_units(column, readings)
        gaps = self._options.gap_numbers or self._sentinels(column, values)
        return np.where(np.isin(values, gaps), np.nan, values)

    def _sentinels(self, column: Column, values: np.ndarray) -> tuple[float, ...]:
        """The codes such as -999 that stand for gaps, since they lie far from all other values."""
        is_code = np.isin(values, _SENTINELS)
        if not is_code.any():
            return ()
        others, found = np.unique(values[~is_code & ~np.isnan(values)]), []
        low, high = (others[0], others[-1]) if others.size else (0, 0)
        for code, n in zip(*np.unique(values[is_code], return_counts=True), strict=True):
            is_usual = code <= -999  # Others, such as 999, are often true values.
            is_below = code < low and (low >= 0 or low - code > high - low or (is_usual and n > 1))
            if (is_below or code > 5 * max(high, -low)) and (is_usual or others.size > 5):
                found.append(code)
                self._notes.add(
                    f"Read {column.cite(int(np.argmax(values == code)))} in column "
                    f"{quote(column.name)} as a code for a gap ({count(n, 'cell')}); "
                    f"{setting('missing', 'NaN')} keeps it as a number.",
                    warn=not is_usual,
                )
        return tuple(found)

    def _decimal_mark(self, column: Column, readings: Readings) -> str:
        given = self._options.decimal
        if len(readings.marks) == 2:
            point, comma = (int(readings.needing(mark)[0]) for mark in ".,")
            other = f"{column.cite(point)} needs a decimal point"
            raise column.error(comma, f"needs a decimal comma, but {other}; correct one of them.")
        for mark in readings.marks:
            if given not in (None, mark):
                row, advice = int(readings.needing(mark)[0]), f"use {setting('decimal', mark)}."
                raise column.error(
                    row, f'is not a number with the decimal mark "{given}"; {advice}'
                )
            return mark
        doubtful = np.flatnonzero((readings.point != readings.comma) & ~np.isnan(readings.point))
        if given or not doubtful.size:
            return given or "."
        return self._settle(column, readings, doubtful)

    @cached_property
    def _marks_in_file(self) -> set[str]:
        numeric = filter(self.is_numeric, self._columns)
        return {mark for column in numeric for mark in self._readings(column).marks}

    def _settle(self, column: Column, readings: Readings, doubtful: np.ndarray) -> str:
        """Decide a column in which every mark could separate thousands, as in 1.234."""
        if len(self._marks_in_file) == 1:
            return next(iter(self._marks_in_file))
        if not any("," in column.cells[row] for row in doubtful):
            # 1.234 beside 87 or 987 is what counts with thousands points look like.
            counts = (readings.point == readings.comma) & (abs(readings.point) >= 10)
            if self._delimiter == ",":
                return "."
            if not (self._delimiter == ";" or counts.any() or self._marks_in_file):
                self._notes.add(f"Read column {quote(column.name)} with a decimal point.")
                return "."
        row = int(doubtful[0])
        raise column.error(
            row,
            f"could be {readings.point[row]:g} or {readings.comma[row]:g}; use "
            f"{setting('decimal', '.')} for the first or {setting('decimal', ',')} for the second.",
        )

    def _report_units(self, column: Column, readings: Readings) -> None:
        units = list(readings.units)
        if len(units) > 1:
            problem = f"is in {units[1]}, but earlier values are in {units[0]}; use one unit."
            raise column.error(readings.units[units[1]], problem)
        if units == ["%"]:
            for row in np.flatnonzero(abs(np.fmax(readings.point, readings.comma)) > 0).tolist():
                if not (numeral := read_numeral(column.cells[row])) or not numeral.unit:
                    raise column.error(row, "lacks the % of other values; use one unit.")
        if units:
            self._notes.add(
                f"Read column {quote(column.name)} as written, without its {units[0]} sign."
            )


def _stray_word(column: Column, row: int, columns: Sequence[Column]) -> ValueError:
    cell = column.cells[row]
    if cell.startswith("="):
        return column.error(row, UNCALCULATED)
    other = f"choose other columns with {setting('columns', 'NAME')}"
    if row == 0 and column.lines[0] > 1 and not any(is_value(c.cells[0]) for c in columns):
        other = f"make this line the header with {setting('skip_rows', column.lines[0] - 1)}"
    advice = f"correct it, read it as a gap with {setting('missing', cell)}"
    if re.search(r"\d", cell) and not cell.startswith("#"):  # It holds a value, so it is no gap.
        advice = "write it as one"
    return column.error(row, f"is not a finite number; {advice}, or {other}.")
