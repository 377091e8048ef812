"""Split lines of text into cells, finding the delimiter."""

import csv
import re
from collections import Counter
from collections.abc import Iterator

from .cells import Grid, Row
from .date_forms import MONTHS
from .kinds import counts_up, has_value, is_value, is_word
from .messages import Notes, quote, setting
from .options import WHITESPACE, Options
from .source import MAX_CELLS, MAX_COLUMNS, check_size

_ONE_COLUMN = "\0"  # never occurs in decoded text
_CANDIDATES = ("\t", ";", "|", ",", WHITESPACE, _ONE_COLUMN)
_MONTH = "|".join(MONTHS)
# A date that holds a space stays one cell: "Jan 2020", "2020 Q1", "2020-01-31 12:00".
_TOKEN = re.compile(
    rf'"([^"]*)"|((?:(?:{_MONTH}|q[1-4]) \d{{4}}|\d{{4}} q[1-4]|<\d{{4}} \w+>)(?![^ \t])'
    r"|[^ \t]+(?: \d\d?:\d\d[^ \t]*)?)",
    re.IGNORECASE,
)
_NEEDS_TOKENS = re.compile(r'[":a-df-z\x80-\U0010ffff]', re.IGNORECASE)
_DAY_AND_MONTH = re.compile(rf"\s*\d\d? (?:{_MONTH}) \d{{4}}(?![^ \t])", re.IGNORECASE)


def split_text(lines: list[str], options: Options, notes: Notes) -> Grid:
    start, delimiter = options.skip_rows or 0, options.delimiter
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE)
    if declared:
        start, delimiter = max(start, 1), delimiter or declared[1]
    lines = lines[start:]
    delimiter = delimiter or _find_delimiter(lines, start, options)
    _check_extent(lines, delimiter)
    if delimiter in (WHITESPACE, _ONE_COLUMN):
        rows = [_split_line(line, delimiter) for line in lines]
    elif '"' not in "".join(lines):
        rows = _split_unquoted(lines, delimiter)
    else:
        records = dict(_records(lines, start, delimiter, notes))
        return Grid(list(records.values()), list(records), delimiter)
    numbers = list(range(start + 1, start + len(rows) + 1))
    return Grid(rows, numbers, None if delimiter == _ONE_COLUMN else delimiter)


def _check_extent(lines: list[str], delimiter: str) -> None:
    """Count the cells before any are stored."""
    if delimiter == WHITESPACE:
        widths = [len(line.split(maxsplit=MAX_COLUMNS)) for line in lines]
    else:
        widths = [line.count(delimiter) + 1 for line in lines]
    check_size(max(widths, default=0), MAX_COLUMNS, "columns")
    check_size(sum(widths), MAX_CELLS, "cells")


def _split_unquoted(lines: list[str], delimiter: str) -> list[Row]:
    """The fast path, for a file without quotation marks."""
    return [
        tuple(map(str.strip, line.split(delimiter))) if delimiter in line or line.strip() else ()
        for line in lines
    ]


def _split_spaces(line: str) -> Row:
    if not _NEEDS_TOKENS.search(line):
        return tuple(line.split())
    if date := _DAY_AND_MONTH.match(line):
        return (date[0].strip(), *_split_spaces(line[date.end() :]))
    return tuple((quoted or bare).strip() for quoted, bare in _TOKEN.findall(line))


def _split_line(line: str, delimiter: str) -> Row:
    if delimiter == WHITESPACE:
        return _split_spaces(line)
    if delimiter == _ONE_COLUMN:
        cell = line.strip()
        if len(cell) > 1 and cell[0] == cell[-1] == '"':
            return (cell[1:-1].replace('""', '"').strip(),)
        return (cell,) if cell else ()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return (line,)
    return tuple(map(str.strip, cells))


def _records(
    lines: list[str], start: int, delimiter: str, notes: Notes
) -> Iterator[tuple[int, Row]]:
    """Yield each row with the number of the line on which it starts."""
    # The extra line shows up an unclosed quotation mark, which would swallow it.
    ended = (line + "\n" for line in [*lines, ""])
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            if done == len(lines):
                return
            if reader.line_num > done + 1:
                if reader.line_num > len(lines):
                    raise csv.Error
                next(csv.reader(lines[done : reader.line_num], reader.dialect, strict=True))
                cells = [" ".join(cell.split("\n")) for cell in cells]
                notes.add(
                    f"Lines {start + done + 1} to {start + reader.line_num} are one row, "
                    "joined by quotation marks."
                )
            blank = len(cells) < 2 and not lines[done].strip()
            yield start + done + 1, () if blank else tuple(map(str.strip, cells))
            done = reader.line_num
    except csv.Error:
        raise ValueError(
            f"Line {start + done + 1}: {quote(lines[done])} has an unclosed quotation mark or an "
            "overlong cell; correct it."
        ) from None


def _find_delimiter(lines: list[str], start: int, options: Options) -> str:
    """Each line votes for the delimiters that leave the least of it unexplained as words."""
    picked = sorted({*range(min(len(lines), 60)), *range(0, len(lines), len(lines) // 60 + 1)})
    votes: Counter[str] = Counter()
    data = []
    for i in picked:
        if lines[i].startswith("# "):
            continue
        splits = {mark: _split_line(lines[i][:2000], mark) for mark in _CANDIDATES}
        left = {m: _unexplained(row, options.gaps) for m, row in splits.items() if has_value(row)}
        best = [mark for mark in left if left[mark] == min(left.values())]
        votes.update(best)
        if best:
            data.append((i, best))
    if not votes:
        return ","
    winner = max(_CANDIDATES, key=lambda mark: votes[mark])
    if winner == WHITESPACE and votes["\t"] >= 0.9 * votes[winner]:  # Prose votes for spaces.
        winner = "\t"
    rows = [i for i, best in data if winner in best]
    above = _line_above(lines, rows[0])
    sample = [lines[i] for i in rows]
    widths = [len(_split_line(line, winner)) for line in sample]
    if widths.count(1) <= len(widths) / 2 and winner not in (",", WHITESPACE):
        return WHITESPACE if winner == "\t" and _lined_up([above or sample[0], *sample]) else winner
    whole = [i for i in rows if is_value(_split_line(lines[i], _ONE_COLUMN)[0])]
    if len(whole) < len(rows) and widths.count(1) <= len(widths) / 2:
        return winner
    for mark in (",", WHITESPACE):
        if any(len(_split_line(lines[i], mark)) > 1 for i in whole):
            numbered = {start + i + 1: lines[i] for i in whole}
            return _one_column_or_several(mark, numbered, _line_above(lines, whole[0]), options)
    names = len(_split_line(above, winner))
    return winner if winner != WHITESPACE and 1 < names <= max(widths) else _ONE_COLUMN


def _line_above(lines: list[str], i: int) -> str:
    return next((line for line in reversed(lines[:i]) if line.strip()), "")


def _lined_up(lines: list[str]) -> bool:
    """True if runs of tabs only line the columns up, and do not stand for empty cells."""
    by_tabs = {line.count("\t") for line in lines}
    return len(by_tabs) > 1 and len({len(_split_spaces(line)) for line in lines}) == 1


def _unexplained(row: Row, gaps: frozenset[str]) -> int:
    """Spaces do not count, or splitting at them would seem to explain some of every name."""
    return sum(len(cell) - cell.count(" ") for cell in row if is_word(cell, gaps))


def _one_column_or_several(mark: str, sample: dict[int, str], above: str, options: Options) -> str:
    """Decide for lines such as `1,5` or `12 345`, which are one value or two."""
    rows = [_split_line(line, mark) for line in sample.values()]
    widths, names = {len(row) for row in rows}, len(_split_line(above, mark))
    numbered = counts_up([row[0] for row in rows[:40]])
    number, line = list(sample.items())[[len(row) > 1 for row in rows].index(True)]
    doubt = f"Line {number}: {quote(line)} could be one number or two; use "
    if mark == WHITESPACE:
        padded = any(cell.startswith("0") for row in rows for cell in row[1:])
        if len(widths) > 1 or padded or not _all_values(rows) or (names == 1 and not numbered):
            return _ONE_COLUMN
        if (numbered and len(rows) > 3) or all(len(row[0].lstrip("-")) > 2 for row in rows):
            return mark
        raise ValueError(
            f"{doubt}{setting('delimiter', 'space')} for two, or {setting('delimiter', ';')} "
            "for one."
        )
    if names > 1 and ", " not in above:  # "Price, EUR" may be one name
        return mark
    if options.decimal == "," or (names == 1 and not numbered) or (not names and len(widths) > 1):
        return _ONE_COLUMN
    if names != 1 and numbered and len(rows) > 3:
        return mark
    thousands = any("." in text or text.count(",") > 1 for text in sample.values())
    one = setting("delimiter", ";") if thousands else setting("decimal", ",")
    raise ValueError(f"{doubt}{setting('delimiter', ',')} for two, or {one} for one.")


def _all_values(rows: list[Row]) -> bool:
    return all(is_value(cell) for row in rows for cell in row)
