"""Publishers' layouts, each rewritten as a plain table: a column of times, and one per series.

A layout is a function in `_LAYOUTS`. It returns the rewritten table and adds a note, or returns
`None` if the table is not of its kind.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from .cells import Column, are_times, half_of_limit, is_word, start_of_span, without_flag
from .date_forms import is_date_or_year, is_year, read_clock, read_date, read_part
from .dates import Times, days_of_year, require, week_starts
from .names import find_column, is_asked_for, is_named, join_labels, names_part, role, says_time
from .options import FREQUENCIES, Notes, ReadArgs, count, listing, on_lines, quote, setting
from .table import Table
from .time_numbers import find_part, part_values

_PARTS_OF_YEAR = {"M": 12, "Q": 4, "H": 2}
_PARTS_OF_TIME = ("date", "year", "quarter", "month", "week", "day", "hour", "minute", "second")
_NEXT_PART = dict(pairwise(["year", "month", "day", "hour", "minute", "second"]), date="hour")
_WHOLE_TIME = re.compile(
    r"year (quarter|month|week)|(date|year( month)? day)( hour( minute( second)?)?)?"
)
_OBSERVATION = re.compile(r"obs[_ ]?value(:.*)?|value|valeur|wert", re.IGNORECASE)
_FLAGS = re.compile(r"(.*[_ ])?(flags?|footnotes?|footnote_codes|status|\d+_cd)(:.*)?", re.I)
_IDENTIFIER = re.compile(
    r"(.*[_ .])?(id|no|nr|number|code|station|stn|site|lat|latitude|lon|longitude|elevation)"
    r"|.*(?-i:[a-z]I[Dd])",
    re.IGNORECASE,
)
_CODES = re.compile(r"decimals|unit_mult|uom_id|scalar_id|coordinate|powercode code", re.IGNORECASE)

_MONTHS_IN = {"Y": 12, "Q": 3, "M": 1}
_NAMES = {unit: name for name, unit in FREQUENCIES.items()}

Periods = dict[int, range]  # the months that each row covers, counted from the year 0


def as_plain_table(table: Table, options: ReadArgs, notes: Notes) -> Table:
    """Apply each layout that fits, in turn."""
    for layout in _LAYOUTS:
        table = layout(table, options, notes) or table
    return table


def _grid(table: Table, options: ReadArgs, notes: Notes) -> Table | None:
    """Years down the side and their months, quarters or halves across; or days and their hours."""
    names = [column.name for column in table.columns]
    side = next((c for c in table.columns if all(map(_is_time, c.cells[:100]))), None)
    if side is None or options.time is not None:
        return None
    if is_year(_time_in(side.cells[0])):
        parts = _whole_year(names)
    else:
        parts = {j: f" {t}" for j, t in enumerate(map(start_of_span, names)) if read_clock(t)}
        parts = parts if len(parts) > 3 and ":" not in side.cells[0] else {}
    cells = [
        (_time_in(time) + part, row, j)
        for row, time in enumerate(side.cells)
        for j, part in parts.items()
    ]
    return _stacked(table, side, cells, options, notes)


def _grid_of_years_across(table: Table, options: ReadArgs, notes: Notes) -> Table | None:
    """Months or quarters down the side, and years across."""
    side, years = table.columns[0], [_time_in(column.name) for column in table.columns]
    if len(side.cells) > 20 or options.time is not None:
        return None
    cells = [
        (year + part, row, j)
        for row, part in _whole_year(side.cells).items()
        for j, year in enumerate(years)
        if is_year(year)
    ]
    return _stacked(table, side, sorted(cells), options, notes)


def _whole_year(labels: Sequence[str]) -> dict[int, str]:
    """The places of the labels that divide a year, and the ending that each gives a date."""
    parts = [read_part(label, "M") for label in labels]
    for unit, size in _PARTS_OF_YEAR.items():
        own = {j: part[1] for j, part in enumerate(parts) if part and part[0] == unit}
        if sorted(own.values()) != list(range(1, size + 1)):
            continue
        # Q1 to Q5 are quintiles, 1 to 20 are regions, and S1 and S2 could be anything.
        first = next(labels[j] for j in own if own[j] == 1)
        beyond = first.replace("1", str(size + 1))
        if first.upper() == "S1" or (beyond in labels and beyond not in (first, "M13")):
            continue
        return {j: f"-{unit}{number:02}" for j, number in own.items()}
    return {}


def _stacked(
    table: Table, side: Column, cells: list[tuple[str, int, int]], options: ReadArgs, notes: Notes
) -> Table | None:
    """Make one series of a grid's `cells`: each is a time, a row and a column's place."""
    used = [table.columns[j] for j in sorted({j for _, _, j in cells})]
    filled = [time for time, row, j in cells if table.columns[j].cells[row]]
    if not filled or any(is_asked_for(column, options) for column in used):
        return None
    if ":" not in cells[0][0]:  # The end years may be partial.
        first, last = min(filled), max(filled)
        cells = [cell for cell in cells if first <= cell[0] <= last]
    others = [column for column in table.columns if column is not side and column not in used]
    labels = [c for c in others if is_asked_for(c, options) or _holds_words(c)]
    notes.add(
        f"Read the grid of {quote(side.name)} by {quote(used[0].name)} to {quote(used[-1].name)} "
        f"as one series; {setting('time', False)} reads down the columns."
    )
    _leave_out([column for column in others if column not in labels], "are not in the grid", notes)
    table_rows = replace(table, columns=labels).rows([row for _, row, _ in cells])
    times = Column("date", True, [time for time, _, _ in cells], table_rows.lines)
    values = Column("value", True, [table.columns[j].cells[i] for _, i, j in cells], times.lines)
    return replace(table_rows, columns=[times, values, *table_rows.columns], empty_lines=[])


def _series_across(table: Table, options: ReadArgs, notes: Notes) -> Table | None:
    """Times across the header, and words down the side that name a series in each row."""
    # The World Bank's DataBank writes "2001 [YR2001]".
    times = {column: re.sub(r" \[YR\w+\]$", "", column.name) for column in table.columns}
    timed = [column for column, time in times.items() if _is_time(time)]
    if table.header_line is None or len(timed) < 3 or not are_times(list(times.values())):
        return None
    others = [column for column in table.columns if not _is_time(times[column])]
    labels = list(filter(_holds_words, others))
    asks_for_a_time = not {column.name for column in timed}.isdisjoint(options.columns or ())
    if not labels or any(map(_dates_rows, others)) or options.time is not None or asks_for_a_time:
        return None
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
    _leave_out([column for column in others if column not in naming], "are not times", notes)
    lines = [table.header_line] * len(timed)
    columns = [Column("date", True, [times[column] for column in timed], lines)]
    for row, (name, line) in enumerate(zip(names, table.lines, strict=True)):
        cells = [column.cells[row] for column in timed]
        columns.append(Column(name or f"y{row + 2}", bool(name), cells, [line] * len(timed)))
    return replace(table, columns=columns, lines=lines, empty_lines=[])


def _dates_rows(column: Column) -> bool:
    """Times down the side as well, or seasons under a header of years, make a cross-table."""
    cells = column.cells[:100]
    return len(set(cells)) > 1 and (all(map(read_part, cells)) or are_times(cells))


def _has_flags(column: Column) -> bool:
    """Letters and signs after values, which say that they are provisional, revised and so on."""
    if not "".join({cell[-1:] for cell in column.cells}).strip("0123456789"):
        return False
    has_pence = any(cell.startswith("£") for cell in column.cells)
    return not has_pence and not _holds_words(column)


def _has_limits(column: Column) -> bool:
    """Values known only to lie between zero and a limit."""
    return any(map("".join(column.cells).__contains__, "<≤"))


def _has_spans(column: Column) -> bool:
    """Spans of time, which date a row by their start."""
    sample = list(dict.fromkeys(column.cells[:200]))[:50]
    if 2 * sum(start_of_span(cell) != cell for cell in sample) <= len(sample):
        return False
    # 2011/12 could be a month, and 00:00-01:00 a time and its offset; but spans join up.
    joins = sum(_ends_at(a, b) or _ends_at(b, a) for a, b in pairwise(sample))
    return 2 * joins >= len(sample) or not all(map(read_date, sample))


def _ends_at(span: str, other: str) -> bool:
    return start_of_span(other).endswith(span.removeprefix(start_of_span(span))[1:])


def _marked_cells(table: Table, options: ReadArgs, notes: Notes) -> Table:
    """Put the plain form of each cell into the columns that have flags, limits or spans."""
    columns = list(table.columns)
    for applies, plain, how in [
        (_has_flags, without_flag, "without its flag"),
        (_has_limits, half_of_limit, "as half its limit"),
        (_has_spans, start_of_span, "by its start"),
    ]:
        found = []
        for j, old in enumerate(columns):
            cells = (
                set(old.cells) if not is_named(old, *options.id_columns) and applies(old) else set()
            )
            new = {c: p for c in cells if c.lower() not in options.gaps and (p := plain(c)) != c}
            if new:
                found += [(n, c) for n, c in zip(old.lines, old.cells, strict=True) if c in new]
                columns[j] = replace(old, cells=[new.get(cell, cell) for cell in old.cells])
        if found:
            line, cell = min(found)
            more = f", and {count(len(found) - 1, 'other')} likewise" if len(found) > 1 else ""
            notes.add(f"Read {quote(cell)} on line {line} {how}{more}.")
    return replace(table, columns=columns)


def _listed_times(table: Table, options: ReadArgs, notes: Notes) -> Table | None:
    """Several columns given as the time. One whose name says nothing is the next shorter part."""
    if len(options.time_columns) < 2:
        return None
    parts: list[str] = []
    columns = [find_column(table.columns, name, "time") for name in options.time_columns]
    for column in columns:
        cell, following = _time_in(column.cells[0]), _NEXT_PART.get(parts[-1]) if parts else None
        named = [part for part in _PARTS_OF_TIME[1:] if names_part(column, part)]
        part = following if following in named or not named else named[0]
        if read_date(cell) or (len(cell) > 4 and cell.isdecimal() and part != "hour"):
            part = "date"
        elif ":" in cell:
            part = "hour"
        elif part in (None, "year"):
            part = "year" if is_year(cell) else "date"
        parts.append(part or "date")
    if not _WHOLE_TIME.fullmatch(" ".join(sorted(parts, key=_PARTS_OF_TIME.index))):
        raise ValueError(
            f"The columns {listing(options.time_columns)} of time= (--time) were read as "
            f"{', '.join(parts)}; list a date, or a year and then its month and day, quarter, week "
            "or day, and after a day any hour, minute and second."
        )
    time = columns[parts.index("date")] if "date" in parts else None
    return replace(table, time=time, parts={p: c.name for p, c in zip(parts, columns, strict=True)})


def _year_and_parts(table: Table, options: ReadArgs, notes: Notes) -> Table | None:
    """A column of years, and one of months (with perhaps days), quarters, codes such as M01, weeks
    or days of the year.
    """
    given = [c for c in table.columns if is_named(c, table.parts.get("year", options.time))]
    years_named = (c for c in table.columns if options.time is None and names_part(c, "year"))
    year = next(iter(given or years_named), None)
    if year is None or table.time or not is_year(_time_in(year.cells[0])):
        return None
    others = [c for c in table.columns if c is not year and not is_named(c, *options.id_columns)]
    dates = [read_date(c.cells[0]) for c in others if options.time is None]
    if any(date and date.kind in ("day", "either") for date in dates):
        return None
    # A year may be written only in its first row.
    years = list(map(_time_in, year.cells))
    for row in range(1, len(years)):
        years[row] = years[row] or years[row - 1]
    named = {role(c): c for c in reversed(others) if not table.parts}
    coded = (c for c in others if not table.parts and _holds_parts(c))
    column = named.get("month") or named.get("quarter") or next(coded, None)
    if column is None and (table.parts or not (any(dates) or "date" in named)):
        column = find_part(table, "month", [year], options)
        column = column or find_part(table, "quarter", [year], options)
        if column is None:
            return _weeks_or_days(table, year, years, options)
    if column is None or read_date(column.cells[0]):
        return None
    bare = "Q" if names_part(column, "quarter") else "M"
    known = {cell: read_part(cell, bare) for cell in set(column.cells)}
    require(np.array([bool(known[c]) for c in column.cells]), column, "is not a month or a quarter")
    parts = [part for cell in column.cells if (part := known[cell])]
    day = named.get("day") if role(column) == "month" else None
    if day is None and all(unit == "M" for unit, _ in parts):
        day = find_part(table, "day", [year, column], options)
    if day is not None:
        days = (cell.removesuffix(".0") for cell in day.cells)
        times = [f"{y}-{m}-{d}" for y, (_, m), d in zip(years, parts, days, strict=True)]
    else:
        codes = ("" if unit == "Y" else f"-{unit}{n:02}" for unit, n in parts)
        times = [y + code for y, code in zip(years, codes, strict=True)]
    table = _joined(table, [year, column, *filter(None, [day])], times, options)
    return _without_coarser(table, [unit for unit, _ in parts], column, options, notes)


def _weeks_or_days(table: Table, year: Column, years: list[str], options: ReadArgs) -> Table | None:
    week, day = (find_part(table, part, [year], options) for part in ("week", "day"))
    if week and day and np.nanmax(part_values(day, "day")) <= 31:
        day = None  # It counts within the week or the month.
    if (column := day or week) is None:
        return None
    part = "day" if day else "week"
    full, values = part_values(replace(year, cells=years), "year"), part_values(column, part)
    require(full >= 1000, year, "is not a year")
    fields = full.astype(int), np.nan_to_num(values).astype(int)
    days, exists = days_of_year(*fields) if day else week_starts(*fields, column.name)
    require(exists, column, f"is not a {part} of its year")
    return _joined(table, [year, column], days.astype("M8[D]").astype(str).tolist(), options)


def _joined(table: Table, parts: list[Column], times: list[str], options: ReadArgs) -> Table:
    """Put one column of `times` in the place of its parts."""
    kept = [c for c in table.columns if c not in parts or is_named(c, *options.columns or ())]
    time = Column(" and ".join(c.name for c in parts), False, times, table.lines)
    return replace(table, columns=[time, *kept], time=time)


def _holds_parts(column: Column) -> bool:
    """Codes such as S1 and T1 could name shops, so they count only under a name for time."""
    cells = column.cells[:100]
    is_plain = any(read_date(f"2000-{cell}") and cell[:1] not in "SsHhTt" for cell in cells)
    return all(map(read_part, cells)) and (says_time(column.name) or is_plain)


def _without_coarser(
    table: Table, units: list[str], codes: Column, options: ReadArgs, notes: Notes
) -> Table:
    """Leave out rows such as M13, the year's mean. With `frequency`, that setting picks rows."""
    finest = min(set(units), key="MQHY".index)
    dropped = [row for row, unit in enumerate(units) if unit != finest]
    if not dropped or options.frequency in ("yearly", "quarterly"):
        return table
    notes.add(
        f"Left out {count(len(dropped), 'row')} for longer periods, such as "
        f"{quote(codes.cells[dropped[0]])} ({on_lines([table.lines[row] for row in dropped])})."
    )
    return table.rows([row for row, unit in enumerate(units) if unit == finest])


def _attributes(table: Table, options: ReadArgs, notes: Notes) -> Table | None:
    """Columns that only describe the values, such as the codes beside SDMX's `OBS_VALUE`, a
    station's number, or the quality levels (`QN_9`) of the German weather service.
    """
    values = [column for column in table.columns if _OBSERVATION.fullmatch(column.name)]
    is_sdmx = any(column.name.lower().startswith("obs") for column in values)
    kept = (*values, table.time)

    def describes(column: Column) -> bool:
        if column in kept or is_asked_for(column, options) or role(column) == "date":
            return False
        first = column.cells[0]
        is_constant = column.cells.count(first) == len(column.cells) > 2
        if _FLAGS.fullmatch(column.name) and not re.search(r"\d", "".join(column.cells)):
            return True
        if is_sdmx:
            return is_constant or not (role(column) or _holds_words(column))
        is_code = (values and _CODES.fullmatch(column.name)) or re.match(r"QN_\d", column.name)
        is_label = _IDENTIFIER.fullmatch(column.name) or re.fullmatch(r"0\d{2,}", first)
        return bool(is_code or (is_constant and (is_label or is_word(first, options.gaps))))

    dropped = list(filter(describes, table.columns))
    if not dropped or len(dropped) == len(table.columns):
        return None
    _leave_out(dropped, "describe the values", notes)
    return replace(table, columns=[column for column in table.columns if column not in dropped])


def _time_in(cell: str) -> str:
    return without_flag(cell).removesuffix(".0")


def _is_time(cell: str) -> bool:
    return is_date_or_year(_time_in(cell)) or is_date_or_year(start_of_span(cell))


def _holds_words(column: Column) -> bool:
    return all(is_word(cell, frozenset()) for cell in column.cells[:100]) and any(column.cells)


def _leave_out(columns: list[Column], reason: str, notes: Notes) -> None:
    if columns:
        notes.add(f"Left out the columns that {reason}: {listing([c.name for c in columns])}.")


def with_one_frequency(
    table: Table, candidates: list[Column], series: list[Column], options: ReadArgs, notes: Notes
) -> tuple[Table, Column | None]:
    """Keep the frequency asked for, or the finest in which each of `series` has values.

    Return too the column that mixed frequencies, if one of `candidates` did: it is the time.
    """
    column = next(filter(_mixes_periods, candidates), None)
    if column is None or len(found := _periods(column)) < 2:
        return table, None
    units = sorted(found, key=_MONTHS_IN.__getitem__)
    if options.frequency is not None:
        unit = FREQUENCIES[options.frequency]
        if unit not in found:
            raise _absent(options.frequency, f"use {setting('frequency', _NAMES[units[0]])}")
    else:
        _require_overlap(column, [found[unit] for unit in units], _NAMES[units[0]])
        filled = [[cell.lower() not in options.gaps for cell in c.cells] for c in series]
        complete = (u for u in units if all(any(own[row] for row in found[u]) for own in filled))
        unit = next(complete, units[0])
    others = [other for other in units if other != unit]
    dropped = {row for other in others for row in found[other]}
    notes.add(
        f"Read the {_NAMES[unit]} rows and left out {count(len(dropped), 'other')} "
        f"({on_lines([table.lines[row] for row in sorted(dropped)])}); choose another frequency "
        f"with {setting('frequency', _NAMES[others[0]])}."
    )
    kept = table.rows([row for row in range(len(table.lines)) if row not in dropped])
    return kept, kept.columns[table.columns.index(column)]


def check_frequency(times: Times | None, frequency: str | None, notes: Notes) -> None:
    """The setting picks rows. It neither dates them nor converts them."""
    if frequency is None:
        return
    if times is None or times.unit == "row":
        notes.add(f"No dates were read, so {setting('frequency', frequency)} is unused.", warn=True)
    elif times.unit != FREQUENCIES[frequency]:
        raise _absent(frequency, "leave it out")


def _absent(frequency: str, advice: str) -> ValueError:
    return ValueError(
        f"No rows are written as {frequency} periods, and {setting('frequency', frequency)} only "
        f"picks rows; {advice}."
    )


def _period(cell: str) -> tuple[str, range] | None:
    if is_year(cell):
        unit, year, part = "Y", int(cell), 1
    elif (written := read_date(cell)) and written.kind in _MONTHS_IN:
        unit, year, part = written.kind, written.year, written.month
    else:
        return None
    first = 12 * year + (part - 1) * _MONTHS_IN[unit]
    return unit, range(first, first + _MONTHS_IN[unit])


def _mixes_periods(column: Column) -> bool:
    """A quick look: the column is of periods, and not of plain numbers that could be years."""
    sample = column.cells[:: len(column.cells) // 20 + 1]
    mostly_periods = 2 * sum(_period(cell) is not None for cell in sample) > len(sample)
    return mostly_periods and not all(map(str.isdecimal, column.cells))


def _periods(column: Column) -> dict[str, Periods]:
    known = {cell: _period(cell) for cell in set(column.cells)}
    found: dict[str, Periods] = {}
    for row, cell in enumerate(column.cells):
        if period := known[cell]:
            found.setdefault(period[0], {})[row] = period[1]
    return found


def _require_overlap(column: Column, finest_first: list[Periods], finest: str) -> None:
    """A coarser frequency repeats time that the finest covers. A slip of the pen does not."""
    covered = {month for months in finest_first[0].values() for month in months}
    for periods in finest_first[1:]:
        if not any(map(covered.issuperset, periods.values())):
            first, row = sorted((min(finest_first[0]), min(periods)))
            advice = f"correct it, or keep one kind of row, as with {setting('frequency', finest)}"
            raise column.error(row, f"is not written like {column.cite(first)}; {advice}.")


_LAYOUTS = (
    _grid,
    _grid_of_years_across,
    _series_across,
    _marked_cells,
    _listed_times,
    _year_and_parts,
    _attributes,
)
