"""What reports share: results that show themselves as text, chi-square tests, and levels."""

import abc
import html
import math
import textwrap
from numbers import Real
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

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


class ChiSquare(NamedTuple):
    """A test. `p_value` is NaN where there is no degree of freedom or no statistic."""

    statistic: float
    df: int
    p_value: float

    def __str__(self) -> str:
        if self.df < 1:
            return f"{self.statistic:.2f}, with no degrees of freedom left"
        p = "p < 0.001" if self.p_value < 0.001 else f"p = {self.p_value:.3f}"
        return f"{self.statistic:.2f} on {self.df} df, {p}"


def chi_square(statistic: float, df: int) -> ChiSquare:
    """Return the test that rejects for a large `statistic`."""
    from scipy.special import chdtrc

    p_value = chdtrc(df, max(statistic, 0)) if df >= 1 else math.nan
    return ChiSquare(float(statistic), max(int(df), 0), float(p_value))


def check_level(level: float) -> None:
    """Raise unless `level` can be the probability of an interval."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")


def normal_quantile(level: float) -> float:
    """Return how many standard errors a two-sided interval of this `level` reaches."""
    check_level(level)
    return NormalDist().inv_cdf((1 + level) / 2)


def normal_scores(standardized: np.ndarray, df: float) -> np.ndarray:
    """Stretch each row of t residuals, NaN at a gap, so that they are standard normal."""
    if np.isinf(df):
        return standardized
    from scipy.special import chdtri, fdtrc, ndtri

    cells = np.maximum((~np.isnan(standardized)).sum(axis=1), 1)
    squares = np.maximum(np.nansum(standardized**2, axis=1), 1e-300)
    tail = np.maximum(fdtrc(cells, df, squares / cells * df / (df - 2)), 1e-300)
    # The first is the second for one cell, and many times faster.
    normal = ndtri(tail / 2) ** 2 if standardized.shape[1] == 1 else chdtri(cells, tail)
    return standardized * np.sqrt(normal / squares)[:, None]
