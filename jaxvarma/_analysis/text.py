"""Results that show themselves as text, in a terminal and in a notebook."""

import abc
import html
import textwrap

WIDTH = 88  # of every report


class Summary(str):
    """Text that a terminal prints as it is, and a notebook shows as HTML."""

    _html = ""  # if it has a layout of its own

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html or f"<pre>{escaped(self)}</pre>"


class Report(abc.ABC):
    """A result that shows itself as lines of text, in a terminal and in a notebook."""

    @abc.abstractmethod
    def _lines(self) -> list[str]:
        """Return the text."""

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _repr_html_(self) -> str:
        return Summary(repr(self))._repr_html_()


def aligned(rows: list[list[str]]) -> list[str]:
    """Lay cells out in columns: the first to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def labelled(facts: list[tuple[str, str]], width: int = WIDTH) -> list[str]:
    """Wrap each text beside its label."""
    return [
        line
        for label, text in facts
        for line in textwrap.wrap(
            text, width, initial_indent=label.ljust(17), subsequent_indent=" " * 17
        )
    ]


def escaped(text: str) -> str:
    # A dollar sign stands alone in an element, or a notebook would typeset what lies between two.
    return html.escape(text).replace("$", "<span>$</span>")
