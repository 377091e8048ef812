"""Cut the data out of a file's rows and name the columns."""

import re

from .cells import Column, Grid, Row, Table
from .date_forms import is_date_or_year
from .footer import end_of_data
from .header import Header, Top
from .messages import Notes, count, on_lines, quote_row, setting
from .options import WHITESPACE, Options
from .shape import Shape
from .source import MAX_CELLS, check_size


def find_table(grid: Grid, options: Options, notes: Notes) -> Table:
    shape = Shape(grid, options)
    top = Header(shape).top()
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
    return Table(columns, lines, empty, header_line, grid.date_system, start)


def _declared_start(grid: Grid, top: Top) -> Column | None:
    """A line such as <1990 Q1> above the data gives the time of the first row."""
    for row, line in zip(grid.rows[: top.start], grid.lines, strict=False):
        found = re.fullmatch(r"<(.+)>", " ".join(filter(None, row)))
        if found and is_date_or_year(found[1].strip()):
            return Column(found[0], False, [found[1].strip()], [line])
    return None


def _report_margins(
    grid: Grid, top: Top, end: int, start: Column | None, options: Options, notes: Notes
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
        if blank := [grid.lines[i] for i in span if not any(grid.rows[i])]:
            notes.add(f"Left out {count(len(blank), 'blank row')} {place} ({on_lines(blank)}).")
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
    spacing = [grid.lines[i] for i in bare]
    notes.add(f"Left out {count(len(spacing), 'blank row')} ({on_lines(spacing)}).")
    return [grid.lines[i] for i in blank if grid.rows[i]]
