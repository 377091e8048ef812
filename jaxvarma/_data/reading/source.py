"""From a path or an open file to rows of cells, within the size limits.

Text is decoded and split at its delimiter. Of an xlsx workbook, one sheet is read.
"""

from __future__ import annotations

import codecs
import csv
import io
import os
import re
import sys
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from datetime import date
from itertools import chain, islice
from typing import IO, TYPE_CHECKING, Any

from .cells import Formula, Grid, Row, Stored, counts_up, has_value, is_value, is_word
from .date_forms import MONTHS, read_clock
from .options import WHITESPACE, Notes, ReadArgs, listing, quote, setting

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

Source = str | os.PathLike[str] | IO[Any]

MAX_BYTES = 200_000_000
MAX_LINES = 5_000_000
MAX_CELLS = 25_000_000
MAX_COLUMNS = 20_000

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"\xfd7zXZ": "compressed with xz",
    b"%PDF-": "a PDF document",
    b"PAR1\x15": "a Parquet file",
    b"\x93NUMPY": "a NumPy array",
}
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060"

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

MAX_UNPACKED_BYTES = 100_000_000
_NO_RESULT = re.compile(
    rb'<c (?![^>]{0,200}t="str")[^>]{0,200}><f[^<]*(?:</f>|/>)(?:<v ?/>|<v></v>)?</c>'
)
_ZERO_RESULT = re.compile(rb"(?:</f>|<f [^<]*/>)<v>0</v>")
# A program that cannot calculate stores 0 for each formula, and marks the results as not current.
_NOT_CURRENT = re.compile(rb'fullCalcOnLoad="(?:1|true)"|calcOnSave="(?:0|false)"')
_DAMAGED = "The file is a damaged workbook or another kind of zip archive; save it as xlsx or CSV."


def read_grid(source: Source, options: ReadArgs, notes: Notes) -> Grid:
    """Return every row of a text file, or of one sheet of a workbook."""
    content = fetch(source)
    if isinstance(content, bytes) and content.startswith(b"PK\x03\x04"):
        return _split_workbook(content, options, notes)
    if options.sheet is not None:
        raise ValueError(
            f"The file is not a workbook; leave out {setting('sheet', options.sheet)}."
        )
    return _split_text(_to_lines(content, options.encoding, notes), options, notes)


def check_size(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(
            f"The file is over the limit of {limit:,} {unit}; split it, or in Python load it "
            "yourself and pass the DataFrame."
        )


def fetch(source: Source) -> bytes | str:
    """Return bytes, or text if the source is a file that was opened as text."""
    if isinstance(source, str) and source == "-":
        if sys.stdin is None:
            raise ValueError("Standard input is closed; give the file's path instead.")
        return _drain(getattr(sys.stdin, "buffer", sys.stdin))
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        try:
            with open(os.path.expanduser(name), "rb") as file:
                check_size(os.fstat(file.fileno()).st_size, MAX_BYTES, "bytes")
                return _drain(file)
        except FileNotFoundError:
            raise FileNotFoundError(f"There is no file {name!r}.") from None
        except OSError as error:
            raise ValueError(f"Cannot read {quote(name)}: {error.strerror}.") from None
    if not hasattr(source, "read"):
        raise ValueError(
            f'The source must be a path, "-" or an open file, not {type(source).__name__}.'
        )
    return _drain(source)


def _drain(file: IO[Any]) -> bytes | str:
    """Read in pieces, so that an endless stream stops at the limit."""
    pieces, size = [], 0
    try:
        while piece := file.read(1 << 20):
            size += len(piece)
            check_size(size, MAX_BYTES, "bytes")
            pieces.append(piece)
    except UnicodeError:
        raise ValueError(
            'The open file is not in the encoding it was opened with; open it with "rb" '
            "or pass its path."
        ) from None
    except OSError as error:
        raise ValueError(f"Cannot read the open file: {error}.") from None
    return pieces[0][:0].join(pieces) if pieces else b""


def _to_lines(content: bytes | str, encoding: str | None, notes: Notes) -> list[str]:
    """Decode and split at any line ending. Line `n` of the file is item `n - 1`."""
    text = content if isinstance(content, str) else _decode(content, encoding, notes)
    text = text.rstrip("\x1a")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"Line {line} holds a NUL byte, so this is not plain text; save it as CSV or xlsx, "
            f"or name its encoding, such as {setting('encoding', 'utf-16')}."
        )
    for ending in ("\r\r\n", "\r\n", "\r", "\u2028"):
        text = text.replace(ending, "\n")
    check_size(text.count("\n"), MAX_LINES, "lines")
    return text.removesuffix("\n").split("\n")


def _decode(data: bytes, encoding: str | None, notes: Notes) -> str:
    for signature, description in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"The file is {description}; save it as plain CSV or xlsx.")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(data)
    try:
        return data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        if known is None and (text := _as_western(data)) is not None:
            notes.add(
                "The file is not UTF-8 and was read as Windows-1252; if names look wrong, give "
                f"its code page, such as {setting('encoding', 'cp1250')}."
            )
            return text
        line = len(data[: error.start + 1].splitlines())
        raise ValueError(
            f"Line {line}: the byte 0x{data[error.start]:02X} is not valid {known or 'UTF-8'}; "
            f"name the file's encoding, such as {setting('encoding', 'cp1251')}."
        ) from None


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits in UTF-16 leave every other byte zero."""
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _as_western(data: bytes) -> str | None:
    """Western text has accented letters here and there; other scripts have whole runs of them."""
    if re.search(rb"[\x80-\x9f\xa1-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        return None
    return data.decode("cp1252")


def _split_text(lines: list[str], options: ReadArgs, notes: Notes) -> Grid:
    start, delimiter = options.skip_rows or 0, options.delimiter
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE)
    if declared:
        start, delimiter = max(start, 1), delimiter or declared[1]
    lines = lines[start:]
    delimiter = delimiter or _find_delimiter(lines, start, options)
    _check_extent(lines, delimiter)
    if delimiter in (WHITESPACE, _ONE_COLUMN):
        rows = [_split_line(line, delimiter) for line in lines]
    elif '"' not in "".join(lines):  # the fast path
        split = (s.split(delimiter) if delimiter in s or s.strip() else () for s in lines)
        rows = [tuple(map(str.strip, cells)) for cells in split]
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


def _find_delimiter(lines: list[str], start: int, options: ReadArgs) -> str:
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
    return sum(len(c) - c.count(" ") for c in row if is_word(c, gaps) and not read_clock(c))


def _one_column_or_several(mark: str, sample: dict[int, str], above: str, options: ReadArgs) -> str:
    """Decide for lines such as `1,5` or `12 345`, which are one value or two."""
    rows = [_split_line(line, mark) for line in sample.values()]
    widths, names = {len(row) for row in rows}, len(_split_line(above, mark))
    numbered = counts_up([row[0] for row in rows[:40]])
    number, line = list(sample.items())[[len(row) > 1 for row in rows].index(True)]
    doubt = f"Line {number}: {quote(line)} could be one number or two; use "
    if mark == WHITESPACE:
        padded = any(cell.startswith("0") for row in rows for cell in row[1:])
        worded = not all(map(is_value, chain(*rows)))
        if len(widths) > 1 or padded or worded or (names == 1 and not numbered):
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


def _split_workbook(content: bytes, options: ReadArgs, notes: Notes) -> Grid:
    placeholders = _inspect(content)
    with warnings.catch_warnings():
        # openpyxl warns about styles and extensions, which have no bearing on values.
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(_open(content, values=True)) as book:
            sheet = _choose_sheet(book, options.sheet, notes)
            rows = _rows(sheet)
            date_system = 1904 if book.epoch.year == 1904 else 1900
        if placeholders:
            with closing(_open(content, values=False)) as book:
                rows = _with_formulas(rows, book[sheet.title], placeholders)
    start = options.skip_rows or 0
    lines = list(range(start + 1, len(rows) + 1))
    return Grid(rows[start:], lines, None, from_workbook=True, date_system=date_system)


def _inspect(content: bytes) -> set[str]:
    """Check the unpacked size, and return what uncalculated formulas hold in place of a result."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            sheets = [name for name in archive.namelist() if "worksheets/" in name]
            placeholders = _placeholders(archive, sheets) if size <= MAX_UNPACKED_BYTES else set()
    except Exception as error:  # a damaged archive can fail in many ways
        raise ValueError(_DAMAGED) from error
    check_size(size, MAX_UNPACKED_BYTES, "bytes for an unpacked workbook")
    if not sheets:
        raise ValueError(_DAMAGED)
    return placeholders


def _placeholders(archive: zipfile.ZipFile, sheets: list[str]) -> set[str]:
    books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
    patterns = {"": _NO_RESULT}
    if any(_NOT_CURRENT.search(archive.read(name)) for name in books):
        patterns["0"] = _ZERO_RESULT
    parts = map(archive.read, sheets)
    return {held for part in parts for held, pattern in patterns.items() if pattern.search(part)}


def _with_formulas(rows: list[Row], sheet: ReadOnlyWorksheet, placeholders: set[str]) -> list[Row]:
    """Put each uncalculated formula in its cell, or in all the cells of its array."""
    from openpyxl.utils import range_boundaries

    cells = [list(row) for row in rows]
    sheet.reset_dimensions()
    for cell in chain.from_iterable(sheet.iter_rows()):
        if cell.data_type != "f" or rows[cell.row - 1][cell.column - 1] not in placeholders:
            continue
        formula = Formula(getattr(cell.value, "text", cell.value))
        left, top, right, bottom = range_boundaries(getattr(cell.value, "ref", cell.coordinate))
        for row in cells[top - 1 : bottom]:
            row[left - 1 : right] = [formula] * len(row[left - 1 : right])
    return list(map(tuple, cells))


def _open(content: bytes, *, values: bool) -> Workbook:
    try:
        import openpyxl
    except ImportError:
        raise ImportError("Reading xlsx needs openpyxl: pip install openpyxl") from None
    try:
        return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)
    except Exception as error:
        raise ValueError(_DAMAGED) from error


def _choose_sheet(book: Workbook, wanted: str | int | None, notes: Notes) -> ReadOnlyWorksheet:
    sheets = book.worksheets
    names = [sheet.title for sheet in sheets]
    positions = [str(n) for n in range(1, len(names) + 1)]
    if not sheets:
        raise ValueError(_DAMAGED)
    if wanted is None:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
        with_data = (sheet for sheet in visible if sum(map(has_value, _rows(sheet, 200))) > 2)
        chosen = next(with_data, visible[0])
    elif wanted in names:
        chosen = sheets[names.index(wanted)]
    elif str(wanted) in positions:
        chosen = sheets[int(wanted) - 1]
    else:
        raise ValueError(
            f"There is no sheet {quote(str(wanted))}; choose one of {listing(names)}, "
            f"as in {setting('sheet', names[0])}."
        )
    if wanted is None and (others := [name for name in names if name != chosen.title]):
        notes.add(
            f"Read sheet {quote(chosen.title)} and left out {listing(others)}; choose another "
            f"with {setting('sheet', others[0])}."
        )
    return chosen


def _rows(sheet: ReadOnlyWorksheet, limit: int = MAX_LINES + 1) -> list[Row]:
    sheet.reset_dimensions()  # some programs declare a wrong extent
    rows, cells = [], 0
    try:
        for values in islice(sheet.iter_rows(values_only=True), limit):
            rows.append(tuple(map(_as_text, values)) or ("",))
            cells += len(values)
            if cells > MAX_CELLS:
                break
    except Exception as error:
        raise ValueError(_DAMAGED) from error
    check_size(cells, MAX_CELLS, "cells")
    check_size(len(rows), MAX_LINES, "lines")
    return rows


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if type(value) in (int, float):
        return Stored(repr(value).removesuffix(".0"))
    if isinstance(value, date):
        return str(value).removesuffix(" 00:00:00")
    return " ".join(str(value).strip().split("\n"))
