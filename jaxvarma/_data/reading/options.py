"""The reader's settings, checked before the file is opened, and the wording of its messages."""

import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

UNCALCULATED = (
    "is a formula with no stored result; recalculate the file in a spreadsheet program and save "
    "it again."
)
GAP_MARKERS = frozenset(
    {"", ".", "..", "...", ":", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>"}
    | {"nan", "-nan", "nat", "null", "none"}
)
WHITESPACE = " "
FREQUENCIES = {"yearly": "Y", "quarterly": "Q", "monthly": "M"}
_DELIMITER_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "space": WHITESPACE,
    "whitespace": WHITESPACE,
    "comma": ",",
    "semicolon": ";",
}


@dataclass
class Notes:
    """What the reader did. `warnings` is the part that a Python caller must not overlook."""

    sentences: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, sentence: str, *, warn: bool = False) -> None:
        self.sentences.append(sentence)
        if warn:
            self.warnings.append(sentence)

    def blank_rows(self, lines: Sequence[int], place: str = "") -> None:
        if lines:
            self.add(f"Left out {count(len(lines), 'blank row')}{place} ({on_lines(lines)}).")


def setting(name: str, value: str | int | bool) -> str:
    """Spell a setting for Python and for the command line: `decimal="," (--decimal ,)`."""
    flag = "--" + name.replace("_", "-")
    if name == "header":
        return f"header={value} ({flag if value else '--no-header'})"
    if value is False:
        return f"{name}=False ({flag} none)"
    if isinstance(value, int):
        return f"{name}={value} ({flag} {value})"
    value = _shorten(value)
    literal = repr(value) if '"' in value else f'"{value}"'
    if name in ("columns", "missing"):
        literal = f"[{literal}]"
    joint = "=" if value.startswith("-") else " "
    return f"{name}={literal} ({flag}{joint}{shlex.quote(value)})"


def _shorten(text: str) -> str:
    text = "".join(c if c.isprintable() else " " for c in text[:61])
    return text if len(text) <= 60 else text[:57] + "..."


def quote(text: str) -> str:
    """Show text from a file on one short line, without control characters."""
    return f'"{_shorten(text)}"'


def quote_row(cells: Sequence[str]) -> str:
    return quote(" ".join(filter(None, cells)))


def listing(items: Sequence[str], limit: int = 30) -> str:
    shown = ", ".join(map(quote, items[:limit]))
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def on_lines(lines: Sequence[int]) -> str:
    shown = ", ".join(map(str, lines[:5])) + (", ..." if len(lines) > 5 else "")
    return f"line{'' if len(lines) == 1 else 's'} {shown}"


@dataclass(frozen=True)
class ReadArgs:
    """The arguments of `read_series`; `gaps` and `gap_numbers` stand for `missing`.

    `time_columns` holds every name given for the time, and `time` the first of them. So it is
    with `id_columns` and `id`.
    """

    columns: list[str] | None
    time: str | Literal[False] | None
    time_columns: list[str]
    id: str | None
    id_columns: list[str]
    sheet: str | int | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    date_order: str | None
    frequency: str | None
    header: bool | None
    skip_rows: int | None
    gaps: frozenset[str]
    gap_numbers: tuple[float, ...]


def check_options(
    *, columns: Any, time: Any, id: Any, delimiter: Any, missing: Any, **rest: Any
) -> ReadArgs:
    """Return the settings in one spelling, or say which one is wrong."""
    markers = [str(marker).strip() for marker in _as_list(missing)]
    times = _as_list(time)
    are_names = times and all(isinstance(name, str) for name in times)
    ids = _as_list(id)
    are_ids = ids and all(isinstance(name, str) for name in ids)
    options = ReadArgs(
        id=ids[0] if are_ids else id,
        id_columns=ids if are_ids else [],
        time=times[0] if are_names else time,
        time_columns=times if are_names else [],
        columns=None if columns is None else [str(name) for name in _as_list(columns)],
        delimiter=_DELIMITER_NAMES.get(str(delimiter), delimiter),
        gaps=GAP_MARKERS | {marker.lower() for marker in markers},
        gap_numbers=tuple(n for n in map(as_number, markers) if n is not None),
        **rest,
    )
    for name, valid, expected, example in _rules(options):
        value = getattr(options, name)
        if value is not None and not valid:
            raise ValueError(
                f"{name} must be {expected}, as in {setting(name, example)}, "
                f"not {quote(str(value))}."
            )
    return options


def _rules(options: ReadArgs) -> list[tuple[str, bool, str, str | int]]:
    mark, skip = options.delimiter, options.skip_rows
    is_time = bool(options.time_columns) or options.time is False
    is_frequency = options.frequency in list(FREQUENCIES)
    one_mark = isinstance(mark, str) and len(mark) == 1 and mark not in '"\r\n0123456789.'
    return [
        ("columns", bool(options.columns), "one or more names", "NAME"),
        ("time", is_time, "one or more names, or False", "date"),
        ("id", isinstance(options.id, str), "one or more names", "store"),
        ("sheet", type(options.sheet) in (str, int), "a name or a position from 1", 1),
        ("encoding", _is_encoding(options.encoding), "the name of a text encoding", "cp1252"),
        ("delimiter", one_mark, 'one separating character, "tab" or "space"', ";"),
        ("decimal", options.decimal in (".", ","), "a point or a comma", ","),
        ("date_order", options.date_order in ("dmy", "mdy", "ymd"), "dmy, mdy or ymd", "dmy"),
        ("frequency", is_frequency, "yearly, quarterly or monthly", "monthly"),
        ("header", isinstance(options.header, bool), "True or False", True),
        ("skip_rows", type(skip) is int and skip >= 0, "a number of lines", 2),
    ]


def _is_encoding(name: Any) -> bool:
    try:
        "a".encode(name)
    except (LookupError, TypeError, ValueError):
        return False
    return True


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return list(value) if several else [value]


def as_number(text: str) -> float | None:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None
