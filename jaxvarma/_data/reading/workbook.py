"""Read one sheet of an xlsx workbook as rows of cells."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from contextlib import closing
from datetime import date
from itertools import chain, islice
from typing import TYPE_CHECKING

from .cells import Formula, Grid, Row, Stored
from .kinds import has_value
from .messages import Notes, listing, quote, setting
from .options import Options
from .source import MAX_CELLS, MAX_LINES, check_size

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

MAX_UNPACKED_BYTES = 100_000_000
_NO_RESULT = re.compile(
    rb'<c (?![^>]{0,200}t="str")[^>]{0,200}><f[^<]*(?:</f>|/>)(?:<v ?/>|<v></v>)?</c>'
)
_ZERO_RESULT = re.compile(rb"(?:</f>|<f [^<]*/>)<v>0</v>")
# A program that cannot calculate stores 0 for each formula, and marks the results as not current.
_NOT_CURRENT = re.compile(rb'fullCalcOnLoad="(?:1|true)"|calcOnSave="(?:0|false)"')
_DAMAGED = "The file is a damaged workbook or another kind of zip archive; save it as xlsx or CSV."


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def split_workbook(content: bytes, options: Options, notes: Notes) -> Grid:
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
        chosen = next(filter(_holds_data, visible), visible[0])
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


def _holds_data(sheet: ReadOnlyWorksheet) -> bool:
    return sum(map(has_value, _rows(sheet, 200))) > 2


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
