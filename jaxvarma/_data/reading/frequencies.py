"""Keep one frequency of a table that lists years, quarters and months in one column."""

from .cells import Column, Table
from .date_forms import is_year, read_date
from .messages import Notes, count, on_lines, quote, setting
from .options import FREQUENCIES, Options
from .ticks import Times

_MONTHS_IN = {"Y": 12, "Q": 3, "M": 1}
_NAMES = {unit: name for name, unit in FREQUENCIES.items()}

Periods = dict[int, range]  # the months that each row covers, counted from the year 0


def with_one_frequency(
    table: Table, candidates: list[Column], series: list[Column], options: Options, notes: Notes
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
        unit = next((u for u in units if _has_values(series, found[u], options)), units[0])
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
            raise ValueError(
                f"{column.where(row)}: {quote(column.cells[row])} in column {quote(column.name)} "
                f"is not written like {quote(column.cells[first])} on line {column.lines[first]}; "
                f"correct it, or keep one kind of row, as with {setting('frequency', finest)}."
            )


def _has_values(series: list[Column], rows: Periods, options: Options) -> bool:
    return all(any(c.cells[row].lower() not in options.gaps for row in rows) for c in series)
