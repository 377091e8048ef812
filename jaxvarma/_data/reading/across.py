"""Turn a table whose series run across the rows, under a header of times."""

import re
from dataclasses import replace

from .cells import Column, Table
from .date_forms import MONTHS
from .kinds import are_times, is_date_or_year, is_word
from .messages import Notes, listing, quote, setting
from .names import join_labels
from .options import Options


def with_series_down(table: Table, options: Options, notes: Notes) -> Table:
    """Return the table as it is, unless times name its columns and words name its rows."""
    # The World Bank's DataBank writes "2001 [YR2001]".
    times = {column: re.sub(r" \[YR\w+\]$", "", column.name) for column in table.columns}
    timed = [column for column, time in times.items() if is_date_or_year(time)]
    if table.header_line is None or len(timed) < 3 or not are_times(list(times.values())):
        return table
    others = [column for column in table.columns if not is_date_or_year(times[column])]
    labels = [c for c in others if all(is_word(cell, frozenset()) for cell in c.cells[:100])]
    labels = [column for column in labels if any(column.cells)]
    asks_for_a_time = not {column.name for column in timed}.isdisjoint(options.columns or ())
    if not labels or any(map(_dates_rows, others)) or options.time is not None or asks_for_a_time:
        return table
    if options.id is not None:
        raise ValueError(
            f"Line {table.header_line} holds the times, so each row is read as a series; leave "
            f"out {setting('id', options.id)}."
        )
    names, used = join_labels([column.cells for column in labels])
    naming = [labels[i] for i in used]
    notes.add(
        f"Read each row as a series, named from {listing([column.name for column in naming])}, "
        f"since line {table.header_line} holds times such as {quote(times[timed[0]])}; "
        f"{setting('time', False)} reads down the columns."
    )
    if unused := [column.name for column in others if column not in naming]:
        notes.add(f"Left out the other columns that are not times: {listing(unused)}.")
    lines = [table.header_line] * len(timed)
    columns = [Column("date", True, [times[column] for column in timed], lines)]
    for row, (name, line) in enumerate(zip(names, table.lines, strict=True)):
        cells = [column.cells[row] for column in timed]
        columns.append(Column(name or f"y{row + 2}", bool(name), cells, [line] * len(timed)))
    return replace(table, columns=columns, lines=lines, empty_lines=[])


def _dates_rows(column: Column) -> bool:
    """Times down the side as well, or seasons under a header of years, make a cross-table."""
    cells = [cell.lower().rstrip(".") for cell in column.cells[:100]]
    seasons = all(cell in MONTHS or re.fullmatch(r"q[1-4]", cell) for cell in cells)
    return len(set(cells)) > 1 and (seasons or are_times(cells))
