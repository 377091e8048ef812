"""Cut the data out of a file's rows, from among titles, units, notes and totals, and name the
columns. The rows at either end are judged against the shape of the typical row.
"""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

from .cells import Column, Grid, Row, are_times, counts_up, has_value, is_value, is_word, unmarked
from .date_forms import is_date_or_year, read_date
from .names import header_layers, is_time_name, join_labels, says_time
from .options import WHITESPACE, Notes, ReadArgs, count, on_lines, quote_row, setting
from .source import MAX_CELLS, check_size

_SEARCHED = 2000
_REMARK = re.compile(
    r"#(?!\w+[/!?])|[*`©]|<\d.*>|[-=_]{3}|\D[^:]*:(?!\d)|(sources?|notes?)\b", re.I
)

_FORMAT = re.compile(
    r"\d+[sdn]|(str|string|text|char|int|integer|float|double|numeric|date|datetime)\d*", re.I
)
_DATE_FORMAT = re.compile(r"[(\[]?[ymdhs]{2,4}([-/.: T][ymdhs]{1,4})+[)\]]?", re.IGNORECASE)
_UNIT = re.compile(r"|[(\[].*[)\]]|[-=:_%$€£]+|units?:?", re.IGNORECASE)
_FAILED_VALUE = re.compile(r"[-+]?inf(inity)?|#[\w/]+[!?]|=.+|\?+", re.IGNORECASE)

_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|insgesamt|totale|mean|average|median|min|max)\W*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Table:
    """The data of a file, without titles, notes and blank rows.

    `empty_lines` are the blank rows that are gaps unless a time or id column places the rows.
    `date_system` is the year from which a spreadsheet's day numbers count. `start` holds the
    time of the first row, where a line above the data declares it. `time` is the column of times,
    where a layout has made one. `parts` names the column of each part of the time, such as the
    hour, where the user has listed them.
    """

    columns: list[Column]
    lines: list[int]
    empty_lines: list[int]
    header_line: int | None
    delimiter: str | None
    date_system: int
    start: Column | None
    time: Column | None = None
    parts: dict[str, str] = field(default_factory=dict)

    def rows(self, rows: list[int]) -> "Table":
        """Return the table with these rows, in this order."""
        columns = [
            replace(old, cells=[old.cells[i] for i in rows], lines=[old.lines[i] for i in rows])
            for old in self.columns
        ]
        time = self.time and columns[self.columns.index(self.time)]
        return replace(self, columns=columns, lines=[self.lines[i] for i in rows], time=time)


class ColumnRoles:
    """Which columns are used, and which of them hold values, dates and labels."""

    def __init__(self, grid: Grid, options: ReadArgs) -> None:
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
                "Found no rows of numbers in the file, which starts on line "
                f"{grid.lines[self.head[0]]} with {quote_row(grid.rows[self.head[0]])}; if there "
                f"are some, name their separator, as in {setting('delimiter', ':')}."
            )
        self.width = Counter(map(len, reversed(self.sample))).most_common(1)[0][0]
        columns = [self.cells(j) for j in range(max(map(len, self.sample)))]
        self.reach = len(columns)
        self.used = [j for j, cells in enumerate(columns) if any(cells)]
        self.valued = [j for j in self.used if self._mostly_values(columns[j])]
        middle = {j: unmarked(columns[j][len(columns[j]) // 2]) for j in self.valued}
        self.dated = [j for j in self.valued if read_date(middle[j])]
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


class Top(NamedTuple):
    """The column names, the rows that hold them, and the first row of data."""

    names: Row | None
    header: list[int]
    start: int


class Header(ColumnRoles):
    """Judges the first rows of a file by its shape."""

    def _is_clean_data(self, row: Row) -> bool:
        words = self.words(row)
        if self.lead in words and (len(row) < self.width or row[self.lead].endswith(":")):
            return False
        return has_value(row) and not set(words) & set(self.valued)

    def _is_names(self, row: Row) -> bool:
        """A row of words that reaches beyond the first column, as a title does not."""
        words = self.words(row)
        if not words or has_value(row) or row[0].startswith("```"):
            return False
        return len(self.used) == 1 or any(row[self.lead + 1 :]) or self._lacks_index_name(row)

    def _lacks_index_name(self, row: Row) -> bool:
        """R leaves out the header's first cell when it writes row names."""
        if len(row) != self.width - 1 or (len(row) == 1 and " " in row[0]):
            return False
        full = [row for row in self.sample if len(row) == self.width][:20]
        if all(map(self._may_hold_split_number, full)):
            return False
        return counts_up([row[0] for row in full]) or 0 in self.dated

    def _may_hold_split_number(self, row: Row) -> bool:
        """An unquoted 1,5 or 1 234 also makes a row one cell longer than the header."""
        mark = self.grid.delimiter
        return mark in (",", WHITESPACE) and any(
            is_value(f"{a}{mark}{b}") for a, b in pairwise(row[1:])
        )

    def _belongs_under(self, row: Row, above: Row) -> bool:
        """Of two rows of words the lower is the header, unless it is units, formats, data or half
        a name.
        """
        names = list(filter(None, row))
        if any(map(_FAILED_VALUE.fullmatch, names)) or all(map(_UNIT.fullmatch, row)):
            return True
        if len(self.used) == 1:
            return not self.is_remark(above) and len(" ".join(above).split()) == 1
        if self._fills_columns(above) and not self.is_remark(above):
            label = self.label(row)
            loses_time = self.timed and is_time_name(self.label(above)) and not says_time(label)
            if loses_time or _DATE_FORMAT.fullmatch(label) or all(map(_FORMAT.fullmatch, names)):
                return True
        unlabelled = not any(row[: self.lead + 1]) and any(above[: self.lead + 1])
        columns = self._series_columns([above, row])
        _, used = join_labels(header_layers([above, row], columns)[::-1])
        spans = len(above) >= len(row) or self.grid.from_workbook
        return unlabelled or (spans and len(used) > 1)

    def _series_columns(self, header: list[Row]) -> list[int]:
        named = {j for row in header for j, cell in enumerate(row[: self.reach]) if cell}
        return sorted(named - self.labelling)

    def _row_of_times(self) -> int | None:
        """The header of a table whose series run across: the first row to fill those columns."""
        for n, i in enumerate(self.head[:50]):
            row = self.rows[i]
            times = [j for j, cell in enumerate(row) if is_date_or_year(unmarked(cell))]
            if len(times) > 2 and times[0] > self.lead and are_times(row):
                above = (self.rows[k][times[0] :] for k in self.head[:n])
                is_first = all(2 * sum(map(bool, cells)) <= len(times) for cells in above)
                return i if is_first and not set(times) & set(self.dated) else None
        return None

    def top(self) -> Top:
        options, rows = self.options, self.rows
        if options.skip_rows is not None and options.header is not None:
            first = self.head[0]
            return self._under(first) if options.header else Top(None, [], first)
        clean = next((i for i in self.head if self._is_clean_data(rows[i])), None)
        if clean is None:
            clean = next(i for i in self.head if has_value(rows[i]))
        above = [i for i in self.head if i < clean]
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
        labels = [self.label(self.rows[i]) for i in (header, last)]
        ends_in_header = last in candidates and (
            self._fills_columns(self.rows[last]) or self._lacks_index_name(self.rows[last])
        )
        if not self.timed or any(map(is_time_name, labels)):
            return header
        listed = list(takewhile(lambda i: self.label(self.rows[i]), range(last, -1, -1)))
        # Above the list, rows with an empty corner hold the keys and titles of the series.
        above = range(last - len(listed), -1, -1)
        keys = list(takewhile(lambda i: i in candidates and self._is_key_row(i), above))
        if keys and len(listed) > 1:
            return keys[-1]
        if ends_in_header:
            return header
        full = [i for i in listed if i in candidates and self._fills_columns(self.rows[i])]
        return min([header, *full])

    def _is_key_row(self, i: int) -> bool:
        return not self.label(self.rows[i]) and self._fills_columns(self.rows[i])

    def _fills_columns(self, row: Row) -> bool:
        return all(j < len(row) and row[j] for j in self.valued if j != self.side)

    def _under(self, header: int) -> Top:
        """The data start under the header and any rows that describe the columns."""
        names = self.rows[header]
        if names and names[0].startswith("#") and names[0] != "#":
            names = (names[0].removeprefix("# "), *names[1:])
        elif names[0] == "#" and len(names) == self.width + 1:
            names = names[1:]
        if self._lacks_index_name(names):
            names = ("", *names)
        elif self.grid.delimiter == WHITESPACE and len(names) != self.width:
            raise ValueError(
                f"Line {self.grid.lines[header]}: {quote_row(names)} has "
                f"{count(len(names), 'name')} for {count(self.width, 'column')}; put "
                f"names that hold spaces in quotation marks, or use {setting('header', False)}."
            )
        below = [i for i in self.head if i > header]
        names, used = self._joined(names, below)
        start = used[-1] + 1 if used else header + 1
        for i in (i for i in below if i not in used):
            row = self.rows[i]
            if i >= start and not self._describes_columns(row, names):
                break
            start = max(start, i + 1)
            if is_time_name(self.label(row)) and not is_time_name(self.label(names)):
                names = (*names[: self.side], self.label(row), *names[self.side + 1 :])
                if sum(map(bool, row)) == 1:
                    used.append(i)
        return Top(names, [header, *used], start)

    def _joined(self, names: Row, below: list[int]) -> tuple[Row, list[int]]:
        """Where names repeat, the rows of words below complete them. Return those rows too."""
        stacked = list(takewhile(lambda i: self._is_names(self.rows[i]), below[:3]))
        rows = [names, *(self.rows[i] for i in stacked)]
        columns = self._series_columns(rows)
        joined, used = join_labels(header_layers(rows, columns))
        if len(used) == 1:
            return names, []
        lowest = {j: cell for k in used for j, cell in enumerate(rows[k]) if cell}
        chosen = lowest | dict(zip(columns, joined, strict=True))
        if is_time_name(self.label(names)):
            chosen[self.side] = self.label(names)
        width = max(len(rows[k]) for k in used)
        return tuple(chosen.get(j, "") for j in range(width)), [stacked[k - 1] for k in used[1:]]

    def _describes_columns(self, row: Row, names: Row) -> bool:
        """Units or codes. A row of numbers is one only if a plain word stands for its time."""
        words, label = self.words(row), self.label(row)
        named_time = is_time_name(self.label(names)) or is_time_name(label)
        timed = self.timed or (named_time and self.side in self.valued and len(self.used) > 1)
        if has_value(row):
            is_plain = not (re.search(r"\d", label) or _FAILED_VALUE.fullmatch(label))
            return timed and self.side in words and is_plain
        names_index = words == [0] and not names[0]
        is_units = all(_UNIT.fullmatch(cell) or _FORMAT.fullmatch(cell) for cell in row)
        return bool(words and (timed or self.dated or names_index or is_units))

    def _start_without_header(self, clean: int) -> int:
        """Rows of gaps, or of values with a stray word, above the first clean row are data."""
        start = clean
        for i in range(clean - 1, -1, -1):
            row = self.rows[i]
            if self.words(row) and (not has_value(row) or self.is_remark(row)):
                break
            if any(row) or self.is_quoted_gap(row):
                start = i
        return start

    def _top_without_names(self, clean: int) -> Top:
        """No row is all words: the header is absent, or some of its names are numbers."""
        start = self._start_without_header(clean)
        row = self.rows[start]
        words = self.words(row)
        names_time = any(is_time_name(row[j]) for j in words if j in self.valued)
        if self.options.header or names_time or set(words) & set(self.dated):
            return self._under(start)
        counter = [cell for cell in row if cell]
        from_pandas = not row[0] and counter == [str(j) for j in range(len(row) - 1)]
        if from_pandas and (0 in self.dated or counts_up(self.cells(0)[1:])):
            return self._under(start)
        rest = [cell for other in self.sample[1:] for cell in other if cell]
        numbered = counter[:1] == ["0"] and (len(counter) == 1 or counts_up(counter))
        labels = numbered or (counts_up(counter) and len(counter[0]) == 4)
        if set(words) & set(self.valued) or (labels and rest and not any(map(str.isdecimal, rest))):
            raise ValueError(
                f"Line {self.grid.lines[start]}: {quote_row(row)} could be column names "
                f"or data; use {setting('header', True)} or {setting('header', False)}."
            )
        return Top(None, [], start)


def end_of_data(shape: ColumnRoles, start: int) -> int:
    """One past the last row of data."""
    end = len(shape.rows)
    for i in range(end - 1, start - 1, -1):
        row = shape.rows[i]
        if any(row) and not _is_note(shape, row, set_apart=i > start and _is_apart(shape, i)):
            break
        if shape.is_quoted_gap(row):
            break
        end = i
    return end


def _is_apart(shape: ColumnRoles, i: int) -> bool:
    """True if a blank row or a remark, and no data, comes between the data and this row."""
    for row in reversed(shape.rows[max(i - 20, 0) : i]):
        if not any(row) or shape.is_remark(row):
            return True
        if has_value(row):
            break
    return False


def _is_note(shape: ColumnRoles, row: Row, *, set_apart: bool) -> bool:
    """A note is prose or a summary. A row of data with a stray word is not one."""
    words = shape.words(row)
    if not words or any(read_date(unmarked(row[j])) for j in shape.dated if j < len(row)):
        return False
    misplaced = [j for j in words if j in shape.valued]
    labels = words if shape.dated else misplaced
    if not labels and row[words[0]] not in shape.cells(words[0])[:-1]:
        labels = words[:1]
    if any(_SUMMARY.fullmatch(row[j]) for j in labels):
        return True
    if not has_value(row):
        text = " ".join(filter(None, row))
        prose = len(text.split()) > (2 if text[0].isdigit() else len(words))
        ragged = len(shape.used) > 1 and (len(row) != shape.width or bool(shape.dated))
        return set_apart or prose or ragged or shape.is_remark(row)
    # A workbook's row ends at its last value, so a short one may be whole.
    ends_early = shape.grid.from_workbook and not misplaced and not shape.is_remark(row)
    if ends_early or (shape.lead not in misplaced and len(row) == shape.width):
        return False
    prose = len(row) != shape.width and len(words) > 1
    return shape.is_remark(row) or prose or len(row[words[0]].split()) > 2


def find_table(grid: Grid, options: ReadArgs, notes: Notes) -> Table:
    shape = Header(grid, options)
    top = shape.top()
    end = end_of_data(shape, top.start)
    body = [i for i in range(top.start, end) if any(grid.rows[i])]
    if not body:
        raise ValueError(
            f"There are no rows of data under the header; if line {grid.lines[top.start - 1]} is "
            f"data, use {setting('header', False)}."
        )
    rows, lines = [grid.rows[i] for i in body], [grid.lines[i] for i in body]
    width = shape.width if top.names is None else len(top.names)
    if grid.from_workbook:
        width = max(width, *map(len, rows))
    check_size(width * len(rows), MAX_CELLS, "cells")
    start = _declared_start(grid, top)
    header_line = grid.lines[top.header[0]] if top.header else None
    _report_margins(grid, top, end, start, options, notes)
    columns = _columns(top.names, _even_out(rows, lines, width, grid, notes), lines, width)
    empty = _empty_lines(grid, range(top.start, end), len(columns), notes)
    return Table(columns, lines, empty, header_line, grid.delimiter, grid.date_system, start)


def _declared_start(grid: Grid, top: Top) -> Column | None:
    """A line such as <1990 Q1> above the data gives the time of the first row."""
    for row, line in zip(grid.rows[: top.start], grid.lines, strict=False):
        found = re.fullmatch(r"<(.+)>", " ".join(filter(None, row)))
        if found and is_date_or_year(found[1].strip()):
            return Column(found[0], False, [found[1].strip()], [line])
    return None


def _report_margins(
    grid: Grid, top: Top, end: int, start: Column | None, options: ReadArgs, notes: Notes
) -> None:
    if options.skip_rows:
        notes.add(f"Skipped the first {count(options.skip_rows, 'line')}.")
    first = min(top.header, default=top.start)
    declaring = start.lines if start else []
    for place, span in [
        ("above the data", [i for i in range(first) if grid.lines[i] not in declaring]),
        ("under the header", [i for i in range(first, top.start) if i not in top.header]),
        ("below the data", range(end, len(grid.rows))),
    ]:
        if filled := [i for i in span if any(grid.rows[i])]:
            text = quote_row(grid.rows[filled[0]]) + (" and more" if len(filled) > 1 else "")
            notes.add(f"Left out {on_lines([grid.lines[i] for i in filled])} {place}: {text}.")
        notes.blank_rows([grid.lines[i] for i in span if not any(grid.rows[i])], f" {place}")
    if not top.header:
        notes.add("The file has no header, so its columns are named y1, y2, ...")


def _even_out(rows: list[Row], lines: list[int], width: int, grid: Grid, notes: Notes) -> list[Row]:
    """Give every row `width` cells, unless that could put a value in the wrong column."""
    short = []
    for i in [i for i, row in enumerate(rows) if len(row) != width]:
        row = rows[i]
        if any(row[width:]) or grid.delimiter == WHITESPACE:
            advice = (
                "write NA for a gap" if len(row) < width else "quote cells that hold the delimiter"
            )
            raise ValueError(
                f"Line {lines[i]}: {quote_row(row)} has {count(len(row), 'cell')} where {width} "
                f"should be; {advice}, or name the delimiter, as in {setting('delimiter', ';')}."
            )
        if len(row) < width:
            short.append(i)
        rows[i] = (row + ("",) * width)[:width]
    if short and not grid.from_workbook:
        used = max(j for j in range(width) if any(row[j] for row in rows)) + 1
        sizes = dict(zip(grid.lines, map(len, grid.rows), strict=True))
        if cut := [lines[i] for i in short if sizes[lines[i]] < used]:
            notes.add(f"Read the cells lacking at the end of {on_lines(cut)} as gaps.", warn=True)
    return rows


def _columns(names: Row | None, rows: list[Row], lines: list[int], width: int) -> list[Column]:
    """Columns with neither a name nor content are margins, or come from a trailing delimiter."""
    columns: list[Column] = []
    for j in range(width):
        name = str(names[j]) if names and j < len(names) else ""
        cells = [row[j] for row in rows]
        if name or any(cells):
            columns.append(Column(name or f"y{len(columns) + 1}", bool(name), cells, lines))
    return columns


def _empty_lines(grid: Grid, span: range, width: int, notes: Notes) -> list[int]:
    """Return the blank rows that may be gaps, and report those that are only spacing."""
    blank = [i for i in span if not any(grid.rows[i])]
    bare = [i for i in blank if not grid.rows[i]]
    double_spaced = len(bare) > 3 and bare in (list(span[0::2]), list(span[1::2]))
    if not bare or (width == 1 and not double_spaced):
        return [grid.lines[i] for i in blank]
    notes.blank_rows([grid.lines[i] for i in bare])
    return [grid.lines[i] for i in blank if grid.rows[i]]
