"""Rows and columns of text, each with its line number in the file."""

from dataclasses import dataclass, replace

Row = tuple[str, ...]

GAP_MARKERS = frozenset(
    {"", ".", "..", "...", ":", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>"}
    | {"nan", "-nan", "nat", "null", "none"}
)


class Stored(str):
    """A number that a workbook holds as a number, so that no decimal mark applies to it."""

    __slots__ = ()


class Formula(str):
    """A workbook's formula that was never calculated. It stands where a value should."""

    __slots__ = ()


@dataclass(frozen=True)
class Grid:
    """Every row of a file, trimmed. An empty line is `()`; a row of empty cells is not."""

    rows: list[Row]
    lines: list[int]
    delimiter: str | None
    from_workbook: bool = False
    date_system: int = 1900


@dataclass(frozen=True, eq=False)
class Column:
    """The data cells under one name. `named` is False if the name is made up (y1, y2, ...)."""

    name: str
    named: bool
    cells: list[str]
    lines: list[int]

    def where(self, row: int) -> str:
        return f"Line {self.lines[row]}"


@dataclass(frozen=True)
class Table:
    """The data of a file, without titles, notes and blank rows.

    `empty_lines` are the blank rows that are gaps unless a time or id column places the rows.
    `date_system` is the year from which a spreadsheet's day numbers count. `start` holds the
    time of the first row, where a line above the data declares it. `time` is the column of times,
    where a layout has made one.
    """

    columns: list[Column]
    lines: list[int]
    empty_lines: list[int]
    header_line: int | None
    date_system: int
    start: Column | None
    time: Column | None = None

    def rows(self, rows: list[int]) -> "Table":
        """Return the table with these rows, in this order."""
        columns = [
            replace(old, cells=[old.cells[i] for i in rows], lines=[old.lines[i] for i in rows])
            for old in self.columns
        ]
        time = self.time and columns[self.columns.index(self.time)]
        return replace(self, columns=columns, lines=[self.lines[i] for i in rows], time=time)
