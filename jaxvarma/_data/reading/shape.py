"""The shape of a file's typical row, against which the rows at either end are judged."""

import re
from collections import Counter
from itertools import islice

from .cells import Grid, Row
from .kinds import are_times, has_value, is_date, is_value, is_word
from .messages import quote_row, setting
from .options import Options

_SEARCHED = 2000
_REMARK = re.compile(
    r"#(?!\w+[/!?])|[*`©]|<\d.*>|[-=_]{3}|\D[^:]*:(?!\d)|(sources?|notes?)\b", re.I
)


class Shape:
    """Which columns are used, and which of them hold values, dates and labels."""

    def __init__(self, grid: Grid, options: Options) -> None:
        self.grid, self.rows, self.options = grid, grid.rows, options
        filled = islice((i for i, row in enumerate(grid.rows) if any(row)), _SEARCHED)
        self.head = list(filled)
        if not self.head:
            after = " after the skipped lines" if options.skip_rows else ""
            raise ValueError(f"The file is empty{after}.")
        valued = (grid.rows[i] for i in self.head if has_value(grid.rows[i]))
        self.sample = list(islice(valued, 100))
        if not self.sample:
            raise ValueError(
                f"Found no rows of numbers in the file, which starts on {self.show(self.head[0])}"
                f"; if there are some, name their separator, as in {setting('delimiter', ':')}."
            )
        self.width = Counter(map(len, reversed(self.sample))).most_common(1)[0][0]
        columns = [self.cells(j) for j in range(max(map(len, self.sample)))]
        self.reach = len(columns)
        self.used = [j for j, cells in enumerate(columns) if any(cells)]
        self.valued = [j for j in self.used if self._mostly_values(columns[j])]
        self.dated = [j for j in self.valued if is_date(columns[j][len(columns[j]) // 2])]
        self.lead = self.used[0]
        timed = [j for j in self.valued if len(self.used) > 1 and are_times(columns[j])]
        # Dates beyond the first column need not be the time if the user has chosen.
        self.timed = self.lead in timed or (bool(timed) and options.time is None)
        self.side = timed[0] if self.timed else self.lead  # the column that labels the rows
        worded = [j for j in self.used if any(is_word(c, options.gaps) for c in columns[j])]
        self.labelling = {*self.dated, *timed, *(j for j in worded if j not in self.valued)}

    def cells(self, j: int) -> list[str]:
        return [row[j] for row in self.sample if j < len(row)]

    def _mostly_values(self, cells: list[str]) -> bool:
        values = sum(map(is_value, cells))
        return values > 0 and values >= sum(is_word(cell, self.options.gaps) for cell in cells)

    def show(self, i: int) -> str:
        return f"line {self.grid.lines[i]} with {quote_row(self.rows[i])}"

    def words(self, row: Row) -> list[int]:
        return [j for j, cell in enumerate(row) if is_word(cell, self.options.gaps)]

    def label(self, row: Row) -> str:
        return row[self.side] if self.side < len(row) else ""

    def is_quoted_gap(self, row: Row) -> bool:
        """pandas writes a gap in a one-column file as a pair of quotation marks."""
        return row == ("",) and self.width == 1 and not self.grid.from_workbook

    def is_remark(self, row: Row) -> bool:
        first = next(filter(None, row), "")
        return is_word(first, self.options.gaps) and bool(_REMARK.match(first))
