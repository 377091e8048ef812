"""Find where the data start and end, among titles, headers, units and notes."""

import re
from collections import Counter
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

from .cells import Grid, Row
from .date_forms import read_date
from .kinds import are_times, counts_up, has_value, is_date_or_year, is_value, is_word
from .messages import count, quote_row, setting
from .names import header_layers, join_labels
from .options import WHITESPACE, Options
from .time_numbers import is_time_name

_SEARCHED = 2000
_UNIT = re.compile(r"|[(\[].*[)\]]|[-=:_%$€£]+|units?:?", re.IGNORECASE)
_FAILED_VALUE = re.compile(r"[-+]?inf(inity)?|#[\w/]+[!?]|=.+|\?+", re.IGNORECASE)
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|insgesamt|totale|mean|average|median|min|max)\W*",
    re.IGNORECASE,
)
_REMARK = re.compile(
    r"#(?!\w+[/!?])|[*`©]|<\d.*>|[-=_]{3}|\D[^:]*:(?!\d)|(sources?|notes?)\b", re.I
)


class Top(NamedTuple):
    """The column names, the rows that hold them, and the first row of data."""

    names: Row | None
    header: list[int]
    start: int


class Margins:
    """Judges the rows at either end of a file against the shape of its typical row."""

    def __init__(self, grid: Grid, options: Options) -> None:
        self._grid, self._rows, self._options = grid, grid.rows, options
        filled = islice((i for i, row in enumerate(grid.rows) if any(row)), _SEARCHED)
        self._head = list(filled)
        if not self._head:
            after = " after the skipped lines" if options.skip_rows else ""
            raise ValueError(f"The file is empty{after}.")
        valued = (grid.rows[i] for i in self._head if has_value(grid.rows[i]))
        self._sample = list(islice(valued, 100))
        if not self._sample:
            raise ValueError(
                f"Found no rows of numbers in the file, which starts on {self._show(self._head[0])}"
                f"; if there are some, name their separator, as in {setting('delimiter', ':')}."
            )
        self.width = Counter(map(len, reversed(self._sample))).most_common(1)[0][0]
        columns = [self._cells(j) for j in range(max(map(len, self._sample)))]
        self._reach = len(columns)
        self._used = [j for j, cells in enumerate(columns) if any(cells)]
        self._valued = [j for j in self._used if self._mostly_values(columns[j])]
        self._dated = [j for j in self._valued if read_date(columns[j][len(columns[j]) // 2])]
        self._lead = self._used[0]
        timed = [j for j in self._valued if len(self._used) > 1 and are_times(columns[j])]
        # Dates beyond the first column need not be the time if the user has chosen.
        self._timed = self._lead in timed or (bool(timed) and options.time is None)
        self._side = timed[0] if self._timed else self._lead  # the column that labels the rows
        worded = [j for j in self._used if any(is_word(c, options.gaps) for c in columns[j])]
        self._labelling = {*self._dated, *timed, *(j for j in worded if j not in self._valued)}

    def _cells(self, j: int) -> list[str]:
        return [row[j] for row in self._sample if j < len(row)]

    def _mostly_values(self, cells: list[str]) -> bool:
        values = sum(map(is_value, cells))
        return values > 0 and values >= sum(is_word(cell, self._options.gaps) for cell in cells)

    def _show(self, i: int) -> str:
        return f"line {self._grid.lines[i]} with {quote_row(self._rows[i])}"

    def _words(self, row: Row) -> list[int]:
        return [j for j, cell in enumerate(row) if is_word(cell, self._options.gaps)]

    def _is_clean_data(self, row: Row) -> bool:
        words = self._words(row)
        if self._lead in words and (len(row) < self.width or row[self._lead].endswith(":")):
            return False
        return has_value(row) and not set(words) & set(self._valued)

    def _is_names(self, row: Row) -> bool:
        """A row of words that reaches beyond the first column, as a title does not."""
        words = self._words(row)
        if not words or has_value(row) or row[0].startswith("```"):
            return False
        return len(self._used) == 1 or any(row[self._lead + 1 :]) or self._lacks_index_name(row)

    def _lacks_index_name(self, row: Row) -> bool:
        """R leaves out the header's first cell when it writes row names."""
        if len(row) != self.width - 1 or (len(row) == 1 and " " in row[0]):
            return False
        full = [row for row in self._sample if len(row) == self.width][:20]
        if all(map(self._may_hold_split_number, full)):
            return False
        return counts_up([row[0] for row in full]) or 0 in self._dated

    def _may_hold_split_number(self, row: Row) -> bool:
        """An unquoted 1,5 or 1 234 also makes a row one cell longer than the header."""
        mark = self._grid.delimiter
        return mark in (",", WHITESPACE) and any(
            is_value(f"{a}{mark}{b}") for a, b in pairwise(row[1:])
        )

    def _belongs_under(self, row: Row, above: Row) -> bool:
        """Of two rows of words the lower is the header, unless it is units, data or half a name."""
        names = list(filter(None, row))
        if any(map(_FAILED_VALUE.fullmatch, names)) or all(map(_UNIT.fullmatch, row)):
            return True
        if len(self._used) == 1:
            return not self._is_remark(above) and len(" ".join(above).split()) == 1
        unlabelled = not any(row[: self._lead + 1]) and any(above[: self._lead + 1])
        columns = self._series_columns([above, row])
        _, used = join_labels(header_layers([above, row], columns)[::-1])
        spans = len(above) >= len(row) or self._grid.from_workbook
        return unlabelled or (spans and len(used) > 1)

    def _series_columns(self, header: list[Row]) -> list[int]:
        named = {j for row in header for j, cell in enumerate(row[: self._reach]) if cell}
        return sorted(named - self._labelling)

    def _label(self, row: Row) -> str:
        return row[self._side] if self._side < len(row) else ""

    def _row_of_times(self) -> int | None:
        """The header of a table whose series run across: the first row to fill those columns."""
        for n, i in enumerate(self._head[:50]):
            row = self._rows[i]
            times = [j for j, cell in enumerate(row) if is_date_or_year(cell)]
            if len(times) > 2 and times[0] > self._lead and are_times(row):
                above = (self._rows[k][times[0] :] for k in self._head[:n])
                is_first = all(2 * sum(map(bool, cells)) <= len(times) for cells in above)
                return i if is_first and not set(times) & set(self._dated) else None
        return None

    def top(self) -> Top:
        options, rows = self._options, self._rows
        if options.skip_rows is not None and options.header is not None:
            first = self._head[0]
            return self._under(first) if options.header else Top(None, [], first)
        clean = next((i for i in self._head if self._is_clean_data(rows[i])), None)
        if clean is None:
            clean = next(i for i in self._head if has_value(rows[i]))
        above = [i for i in self._head if i < clean]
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
        labels = [self._label(self._rows[i]) for i in (header, last)]
        ends_in_header = last in candidates and (
            self._fills_columns(self._rows[last]) or self._lacks_index_name(self._rows[last])
        )
        if not self._timed or ends_in_header or any(map(is_time_name, labels)):
            return header
        listed = takewhile(lambda i: self._label(self._rows[i]), range(last, -1, -1))
        full = [i for i in listed if i in candidates and self._fills_columns(self._rows[i])]
        return min([header, *full])

    def _fills_columns(self, row: Row) -> bool:
        return all(j < len(row) and row[j] for j in self._valued if j != self._side)

    def _under(self, header: int) -> Top:
        """The data start under the header and any rows that describe the columns."""
        names = self._rows[header]
        if names and names[0].startswith("#") and names[0] != "#":
            names = (names[0].removeprefix("# "), *names[1:])
        elif names[0] == "#" and len(names) == self.width + 1:
            names = names[1:]
        if self._lacks_index_name(names):
            names = ("", *names)
        elif self._grid.delimiter == WHITESPACE and len(names) != self.width:
            raise ValueError(
                f"Line {self._grid.lines[header]}: {quote_row(names)} has "
                f"{count(len(names), 'name')} for {count(self.width, 'column')}; put names that "
                f"hold spaces in quotation marks, or use {setting('header', False)}."
            )
        below = [i for i in self._head if i > header]
        names, used = self._joined(names, below)
        start = used[-1] + 1 if used else header + 1
        for i in (i for i in below if i not in used):
            row = self._rows[i]
            if i >= start and not self._describes_columns(row, names):
                break
            start = max(start, i + 1)
            if is_time_name(self._label(row)) and not is_time_name(self._label(names)):
                names = (*names[: self._side], self._label(row), *names[self._side + 1 :])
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
        if is_time_name(self._label(names)):
            chosen[self._side] = self._label(names)
        width = max(len(rows[k]) for k in used)
        return tuple(chosen.get(j, "") for j in range(width)), [stacked[k - 1] for k in used[1:]]

    def _describes_columns(self, row: Row, names: Row) -> bool:
        """Units or codes. A row of numbers is one only if a plain word stands for its time."""
        words, label = self._words(row), self._label(row)
        named_time = is_time_name(self._label(names)) or is_time_name(label)
        timed = self._timed or (named_time and self._side in self._valued and len(self._used) > 1)
        if has_value(row):
            return timed and self._side in words and not re.search(r"\d", label)
        names_index = words == [0] and not names[0]
        return bool(
            words and (timed or self._dated or names_index or all(map(_UNIT.fullmatch, row)))
        )

    def _start_without_header(self, clean: int) -> int:
        """Rows of gaps, or of values with a stray word, above the first clean row are data."""
        start = clean
        for i in range(clean - 1, -1, -1):
            row = self._rows[i]
            if self._words(row) and (not has_value(row) or self._is_remark(row)):
                break
            if any(row) or self._is_quoted_gap(row):
                start = i
        return start

    def _top_without_names(self, clean: int) -> Top:
        """No row is all words: the header is absent, or some of its names are numbers."""
        start = self._start_without_header(clean)
        row = self._rows[start]
        words = self._words(row)
        if self._options.header or set(words) & set(self._dated):
            return self._under(start)
        counter = [cell for cell in row if cell]
        from_pandas = not row[0] and counter == [str(j) for j in range(len(row) - 1)]
        if from_pandas and (0 in self._dated or counts_up(self._cells(0)[1:])):
            return self._under(start)
        rest = [cell for other in self._sample[1:] for cell in other if cell]
        numbered = counter[:1] == ["0"] and (len(counter) == 1 or counts_up(counter))
        labels = numbered or (counts_up(counter) and len(counter[0]) == 4)
        if set(words) & set(self._valued) or (
            labels and rest and not any(map(str.isdecimal, rest))
        ):
            raise ValueError(
                f"Line {self._grid.lines[start]}: {quote_row(row)} could be column names or data; "
                f"use {setting('header', True)} or {setting('header', False)}."
            )
        return Top(None, [], start)

    def end(self, start: int) -> int:
        """One past the last row of data."""
        end = len(self._rows)
        for i in range(end - 1, start - 1, -1):
            row = self._rows[i]
            if any(row) and not self._is_note(row, set_apart=i > start and self._is_apart(i)):
                break
            if self._is_quoted_gap(row):
                break
            end = i
        return end

    def _is_quoted_gap(self, row: Row) -> bool:
        """pandas writes a gap in a one-column file as a pair of quotation marks."""
        return row == ("",) and self.width == 1 and not self._grid.from_workbook

    def _is_apart(self, i: int) -> bool:
        """True if a blank row or a remark, and no data, comes between the data and this row."""
        for row in reversed(self._rows[max(i - 20, 0) : i]):
            if not any(row) or self._is_remark(row):
                return True
            if has_value(row):
                break
        return False

    def _is_remark(self, row: Row) -> bool:
        first = next(filter(None, row), "")
        return is_word(first, self._options.gaps) and bool(_REMARK.match(first))

    def _is_note(self, row: Row, *, set_apart: bool) -> bool:
        """A note is prose or a summary. A row of data with a stray word is not one."""
        words = self._words(row)
        if not words or any(read_date(row[j]) for j in self._dated if j < len(row)):
            return False
        misplaced = [j for j in words if j in self._valued]
        labels = words if self._dated else misplaced
        if not labels and row[words[0]] not in self._cells(words[0])[:-1]:
            labels = words[:1]
        if any(_SUMMARY.fullmatch(row[j]) for j in labels):
            return True
        if not has_value(row):
            text = " ".join(filter(None, row))
            prose = len(text.split()) > (2 if text[0].isdigit() else len(words))
            ragged = len(self._used) > 1 and (len(row) != self.width or bool(self._dated))
            return set_apart or prose or ragged or self._is_remark(row)
        # A workbook's row ends at its last value, so a short one may be whole.
        ends_early = self._grid.from_workbook and not misplaced and not self._is_remark(row)
        if ends_early or (self._lead not in misplaced and len(row) == self.width):
            return False
        prose = len(row) != self.width and len(words) > 1
        return self._is_remark(row) or prose or len(row[words[0]].split()) > 2
