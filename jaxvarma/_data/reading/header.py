"""Find the column names and the first row of data, among titles, headers and units."""

import re
from itertools import pairwise, takewhile
from typing import NamedTuple

from .cells import Row
from .date_forms import is_date_or_year
from .kinds import are_times, counts_up, has_value, is_value
from .marks import unmarked
from .messages import count, quote_row, setting
from .names import header_layers, is_time_name, join_labels
from .options import WHITESPACE
from .shape import Shape

_UNIT = re.compile(r"|[(\[].*[)\]]|[-=:_%$€£]+|units?:?", re.IGNORECASE)
_FAILED_VALUE = re.compile(r"[-+]?inf(inity)?|#[\w/]+[!?]|=.+|\?+", re.IGNORECASE)


class Top(NamedTuple):
    """The column names, the rows that hold them, and the first row of data."""

    names: Row | None
    header: list[int]
    start: int


class Header:
    """Judges the first rows of a file."""

    def __init__(self, shape: Shape) -> None:
        self._shape, self._rows = shape, shape.rows

    def _is_clean_data(self, row: Row) -> bool:
        words = self._shape.words(row)
        if self._shape.lead in words and (
            len(row) < self._shape.width or row[self._shape.lead].endswith(":")
        ):
            return False
        return has_value(row) and not set(words) & set(self._shape.valued)

    def _is_names(self, row: Row) -> bool:
        """A row of words that reaches beyond the first column, as a title does not."""
        words = self._shape.words(row)
        if not words or has_value(row) or row[0].startswith("```"):
            return False
        return (
            len(self._shape.used) == 1
            or any(row[self._shape.lead + 1 :])
            or self._lacks_index_name(row)
        )

    def _lacks_index_name(self, row: Row) -> bool:
        """R leaves out the header's first cell when it writes row names."""
        if len(row) != self._shape.width - 1 or (len(row) == 1 and " " in row[0]):
            return False
        full = [row for row in self._shape.sample if len(row) == self._shape.width][:20]
        if all(map(self._may_hold_split_number, full)):
            return False
        return counts_up([row[0] for row in full]) or 0 in self._shape.dated

    def _may_hold_split_number(self, row: Row) -> bool:
        """An unquoted 1,5 or 1 234 also makes a row one cell longer than the header."""
        mark = self._shape.grid.delimiter
        return mark in (",", WHITESPACE) and any(
            is_value(f"{a}{mark}{b}") for a, b in pairwise(row[1:])
        )

    def _belongs_under(self, row: Row, above: Row) -> bool:
        """Of two rows of words the lower is the header, unless it is units, data or half a name."""
        names = list(filter(None, row))
        if any(map(_FAILED_VALUE.fullmatch, names)) or all(map(_UNIT.fullmatch, row)):
            return True
        if len(self._shape.used) == 1:
            return not self._shape.is_remark(above) and len(" ".join(above).split()) == 1
        unlabelled = not any(row[: self._shape.lead + 1]) and any(above[: self._shape.lead + 1])
        columns = self._series_columns([above, row])
        _, used = join_labels(header_layers([above, row], columns)[::-1])
        spans = len(above) >= len(row) or self._shape.grid.from_workbook
        return unlabelled or (spans and len(used) > 1)

    def _series_columns(self, header: list[Row]) -> list[int]:
        named = {j for row in header for j, cell in enumerate(row[: self._shape.reach]) if cell}
        return sorted(named - self._shape.labelling)

    def _row_of_times(self) -> int | None:
        """The header of a table whose series run across: the first row to fill those columns."""
        for n, i in enumerate(self._shape.head[:50]):
            row = self._rows[i]
            times = [j for j, cell in enumerate(row) if is_date_or_year(unmarked(cell))]
            if len(times) > 2 and times[0] > self._shape.lead and are_times(row):
                above = (self._rows[k][times[0] :] for k in self._shape.head[:n])
                is_first = all(2 * sum(map(bool, cells)) <= len(times) for cells in above)
                return i if is_first and not set(times) & set(self._shape.dated) else None
        return None

    def top(self) -> Top:
        options, rows = self._shape.options, self._rows
        if options.skip_rows is not None and options.header is not None:
            first = self._shape.head[0]
            return self._under(first) if options.header else Top(None, [], first)
        clean = next((i for i in self._shape.head if self._is_clean_data(rows[i])), None)
        if clean is None:
            clean = next(i for i in self._shape.head if has_value(rows[i]))
        above = [i for i in self._shape.head if i < clean]
        candidates = [i for i in above if self._is_names(rows[i])]
        if options.header is False:
            return Top(None, [], self._start_without_header(clean))
        if (across := self._row_of_times()) is not None:
            return self._under(across)
        if not candidates:
            return self._top_without_names(clean)
        if options.skip_rows is not None:
            return self._under(candidates[0])
        header = candidates[-1]
        while header - 1 in candidates and self._belongs_under(rows[header], rows[header - 1]):
            header -= 1
        return self._under(self._first_of_list(header, candidates, above[-1]))

    def _first_of_list(self, header: int, candidates: list[int], last: int) -> int:
        """A list of properties (title, unit, release) ends in no header: its first names them."""
        labels = [self._shape.label(self._rows[i]) for i in (header, last)]
        ends_in_header = last in candidates and (
            self._fills_columns(self._rows[last]) or self._lacks_index_name(self._rows[last])
        )
        if not self._shape.timed or any(map(is_time_name, labels)):
            return header
        listed = list(takewhile(lambda i: self._shape.label(self._rows[i]), range(last, -1, -1)))
        # Above the list, rows with an empty corner hold the keys and titles of the series.
        above = range(last - len(listed), -1, -1)
        keys = list(takewhile(lambda i: i in candidates and self._is_key_row(i), above))
        if keys and len(listed) > 1:
            return keys[-1]
        if ends_in_header:
            return header
        full = [i for i in listed if i in candidates and self._fills_columns(self._rows[i])]
        return min([header, *full])

    def _is_key_row(self, i: int) -> bool:
        return not self._shape.label(self._rows[i]) and self._fills_columns(self._rows[i])

    def _fills_columns(self, row: Row) -> bool:
        return all(j < len(row) and row[j] for j in self._shape.valued if j != self._shape.side)

    def _under(self, header: int) -> Top:
        """The data start under the header and any rows that describe the columns."""
        names = self._rows[header]
        if names and names[0].startswith("#") and names[0] != "#":
            names = (names[0].removeprefix("# "), *names[1:])
        elif names[0] == "#" and len(names) == self._shape.width + 1:
            names = names[1:]
        if self._lacks_index_name(names):
            names = ("", *names)
        elif self._shape.grid.delimiter == WHITESPACE and len(names) != self._shape.width:
            raise ValueError(
                f"Line {self._shape.grid.lines[header]}: {quote_row(names)} has "
                f"{count(len(names), 'name')} for {count(self._shape.width, 'column')}; put "
                f"names that hold spaces in quotation marks, or use {setting('header', False)}."
            )
        below = [i for i in self._shape.head if i > header]
        names, used = self._joined(names, below)
        start = used[-1] + 1 if used else header + 1
        for i in (i for i in below if i not in used):
            row = self._rows[i]
            if i >= start and not self._describes_columns(row, names):
                break
            start = max(start, i + 1)
            if is_time_name(self._shape.label(row)) and not is_time_name(self._shape.label(names)):
                names = (
                    *names[: self._shape.side],
                    self._shape.label(row),
                    *names[self._shape.side + 1 :],
                )
                if sum(map(bool, row)) == 1:
                    used.append(i)
        return Top(names, [header, *used], start)

    def _joined(self, names: Row, below: list[int]) -> tuple[Row, list[int]]:
        """Where names repeat, the rows of words below complete them. Return those rows too."""
        stacked = list(takewhile(lambda i: self._is_names(self._rows[i]), below[:3]))
        rows = [names, *(self._rows[i] for i in stacked)]
        columns = self._series_columns(rows)
        joined, used = join_labels(header_layers(rows, columns))
        if len(used) == 1:
            return names, []
        lowest = {j: cell for k in used for j, cell in enumerate(rows[k]) if cell}
        chosen = lowest | dict(zip(columns, joined, strict=True))
        if is_time_name(self._shape.label(names)):
            chosen[self._shape.side] = self._shape.label(names)
        width = max(len(rows[k]) for k in used)
        return tuple(chosen.get(j, "") for j in range(width)), [stacked[k - 1] for k in used[1:]]

    def _describes_columns(self, row: Row, names: Row) -> bool:
        """Units or codes. A row of numbers is one only if a plain word stands for its time."""
        words, label = self._shape.words(row), self._shape.label(row)
        named_time = is_time_name(self._shape.label(names)) or is_time_name(label)
        timed = self._shape.timed or (
            named_time and self._shape.side in self._shape.valued and len(self._shape.used) > 1
        )
        if has_value(row):
            is_plain = not (re.search(r"\d", label) or _FAILED_VALUE.fullmatch(label))
            return timed and self._shape.side in words and is_plain
        names_index = words == [0] and not names[0]
        return bool(
            words and (timed or self._shape.dated or names_index or all(map(_UNIT.fullmatch, row)))
        )

    def _start_without_header(self, clean: int) -> int:
        """Rows of gaps, or of values with a stray word, above the first clean row are data."""
        start = clean
        for i in range(clean - 1, -1, -1):
            row = self._rows[i]
            if self._shape.words(row) and (not has_value(row) or self._shape.is_remark(row)):
                break
            if any(row) or self._shape.is_quoted_gap(row):
                start = i
        return start

    def _top_without_names(self, clean: int) -> Top:
        """No row is all words: the header is absent, or some of its names are numbers."""
        start = self._start_without_header(clean)
        row = self._rows[start]
        words = self._shape.words(row)
        names_time = any(is_time_name(row[j]) for j in words if j in self._shape.valued)
        if self._shape.options.header or names_time or set(words) & set(self._shape.dated):
            return self._under(start)
        counter = [cell for cell in row if cell]
        from_pandas = not row[0] and counter == [str(j) for j in range(len(row) - 1)]
        if from_pandas and (0 in self._shape.dated or counts_up(self._shape.cells(0)[1:])):
            return self._under(start)
        rest = [cell for other in self._shape.sample[1:] for cell in other if cell]
        numbered = counter[:1] == ["0"] and (len(counter) == 1 or counts_up(counter))
        labels = numbered or (counts_up(counter) and len(counter[0]) == 4)
        if set(words) & set(self._shape.valued) or (
            labels and rest and not any(map(str.isdecimal, rest))
        ):
            raise ValueError(
                f"Line {self._shape.grid.lines[start]}: {quote_row(row)} could be column names "
                f"or data; use {setting('header', True)} or {setting('header', False)}."
            )
        return Top(None, [], start)
