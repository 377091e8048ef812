"""The wording shared by errors and notes."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field

UNCALCULATED = (
    "is a formula with no stored result; recalculate the file in a spreadsheet program and save "
    "it again."
)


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
