"""Read one sheet of an xlsx workbook as rows of cells."""

import io
import re
import warnings
import zipfile
from contextlib import closing
from datetime import date
from itertools import islice
from typing import Any

from .cells import Grid, Row, Stored
from .kinds import has_value
from .messages import Notes, listing, quote, setting
from .options import Options
from .source import MAX_CELLS, MAX_LINES, check_size

MAX_UNPACKED_BYTES = 100_000_000
_UNCALCULATED = re.compile(
    rb'<c (?![^>]{0,200}t="str")[^>]{0,200}><f[^<]*(?:</f>|/>)(?:<v ?/>|<v></v>)?</c>'
)
_DAMAGED = "The file is a damaged workbook or another kind of zip archive; save it as xlsx or CSV."


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def split_workbook(content: bytes, options: Options, notes: Notes) -> Grid:
    uncalculated = _inspect(content)
    with warnings.catch_warnings():
        # openpyxl warns about styles and extensions, which have no bearing on values.
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(_open(content, values=True)) as book:
            sheet = _choose_sheet(book, options.sheet, notes)
            rows = _rows(sheet)
        if uncalculated:
            with closing(_open(content, values=False)) as book:
                formulas = _rows(book[sheet.title])
            rows = [
                tuple(value or formula for value, formula in zip(*pair, strict=True))
                for pair in zip(rows, formulas, strict=True)
            ]
    start = options.skip_rows or 0
    return Grid(rows[start:], list(range(start + 1, len(rows) + 1)), None, from_workbook=True)


def _inspect(content: bytes) -> bool:
    """Check the unpacked size, and return whether some formula has no stored result."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            sheets = [name for name in archive.namelist() if "worksheets/" in name]
            found = size <= MAX_UNPACKED_BYTES and any(
                _UNCALCULATED.search(archive.read(name)) for name in sheets
            )
    except Exception as error:  # a damaged archive can fail in many ways
        raise ValueError(_DAMAGED) from error
    check_size(size, MAX_UNPACKED_BYTES, "bytes for an unpacked workbook")
    if not sheets:
        raise ValueError(_DAMAGED)
    return found


def _open(content: bytes, *, values: bool) -> Any:
    try:
        import openpyxl
    except ImportError:
        raise ImportError("Reading xlsx needs openpyxl: pip install openpyxl") from None
    try:
        return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)
    except Exception as error:
        raise ValueError(_DAMAGED) from error


def _choose_sheet(book: Any, wanted: str | int | None, notes: Notes) -> Any:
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


def _holds_data(sheet: Any) -> bool:
    return sum(map(has_value, _rows(sheet, 200))) > 2


def _rows(sheet: Any, limit: int = MAX_LINES + 1) -> list[Row]:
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


def _as_text(value: Any) -> str:
    if value is None:
        return ""
    if type(value) in (int, float):
        return Stored(repr(value).removesuffix(".0"))
    if isinstance(value, date):
        return str(value).removesuffix(" 00:00:00")
    return " ".join(str(value).strip().split("\n"))
