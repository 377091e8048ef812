"""The trace and largest-eigenvalue tests, and their report."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._core.boundary import checked_choice, checked_count
from ..._core.sizes import LARGEST_STATE, MOST_SERIES
from ..._data.labels import check_cells
from ..figures import frozen
from ..text import WIDTH, Report, aligned, labelled
from . import cautions, limits, regression
from .restrictions import Restricted, RestrictionData, Space, restricted

_SIGNIFICANCE = 0.05
_TERMS = {
    "none": "no constant",
    "level": "a constant in the relations only",
    "drift": "a free constant",
    "trend": "a free constant, and a trend in the relations",
}


@dataclass(frozen=True, eq=False, repr=False)
class CointegrationTest(Report):
    """What `cointegration_test` returns. Entry `r` of an array tests that the rank is `r`."""

    series: tuple[str, ...]
    nobs: int
    p: int
    trend: str
    eigenvalues: np.ndarray
    trace: np.ndarray
    p_value: np.ndarray
    max_eigenvalue: np.ndarray
    max_eigenvalue_p_value: np.ndarray
    _cautions: tuple[str, ...]
    _problem: RestrictionData

    @property
    def rank(self) -> int:
        """The first rank that the trace test does not reject at 5%; `m` if it rejects them all."""
        stands = self.p_value >= _SIGNIFICANCE
        return int(stands.argmax()) if stands.any() else len(self.series)

    def restrict(
        self,
        rank: int,
        *,
        vectors: "Space | None" = None,
        loading: "Space | None" = None,
        known: "Space | None" = None,
    ) -> Restricted:
        """Test restrictions on `rank` relations, by Johansen's likelihood ratio.

        Each restriction is a matrix with a row for each series, or a list of the series' names.
        Returns `.statistic`, `.df` and `.p_value`, and the restricted `.vectors` and `.loading`.

        Args:
            rank: The number of cointegrating relations.
            vectors: Every cointegrating vector is a combination of these columns or series.
            loading: So is every column of loadings. Series left out are weakly exogenous.
            known: These columns are cointegrating vectors, and any others are free.

        Example:
            `jv.cointegration_test(rates, 4).restrict(1, vectors=[1, -1]).p_value`
        """
        return restricted(self._problem, rank, vectors, loading, known)

    def _lines(self) -> list[str]:
        facts = [
            ("Series", ", ".join(self.series)),
            ("Model", f"VAR({self.p}) in levels with {_TERMS[self.trend]}, on {self.nobs} rows"),
        ]
        cells = [["rank", "eigenvalue", "trace", "p", "max eigenvalue", "p"]] + [
            [
                str(r),
                f"{self.eigenvalues[r]:.4f}",
                f"{self.trace[r]:.2f}",
                _p_text(self.p_value[r]),
                f"{self.max_eigenvalue[r]:.2f}",
                _p_text(self.max_eigenvalue_p_value[r]),
            ]
            for r in range(len(self.series))
        ]
        verdict = f"The trace test at {_SIGNIFICANCE:.0%} chooses rank {self.rank}: "
        notes = [verdict + _meaning(self.rank, len(self.series)), *self._cautions]
        return [
            "Johansen's tests of the rank of cointegration",
            *labelled(facts),
            "",
            *aligned(cells),
            "",
            *(line for note in notes for line in textwrap.wrap(note, WIDTH)),
        ]


def _p_text(p_value: float) -> str:
    least = limits.SMALLEST_SIMULATED
    return f"<{least:.4f}" if p_value < least else f"{p_value:.4f}"


def _meaning(rank: int, m: int) -> str:
    if rank == 0:
        return "it finds no stationary relation among the levels."
    if rank == m:
        return "the levels look stationary."
    return "one stationary relation." if rank == 1 else f"{rank} stationary relations."


def johansen(
    y: np.ndarray,
    names: tuple[str, ...],
    exog: np.ndarray,
    exog_names: Sequence[str],
    p: int,
    trend: str,
) -> tuple[CointegrationTest, list[str]]:
    """Return the tests, and the cautions about the user's data that call for a warning."""
    checked_choice("trend", trend, regression.TRENDS)
    p, m = checked_count("p, the AR order in levels,", p, 1), len(names)
    if m > MOST_SERIES:
        raise ValueError(f"y has {m} series, and the limit is {MOST_SERIES}")
    check_cells(y, names, "y", True)
    rows = regression.usable_rows(y, p)
    _check_rows(y, names, len(rows), regression.least_rows(m, len(exog_names), p, trend), p)
    if m * p > LARGEST_STATE:
        raise ValueError(f"p times the number of series must be at most {LARGEST_STATE}")
    columns = regression.series_columns(y, names, rows, p, trend)
    regressors = regression.exog_columns(exog, exog_names, rows)
    columns.short_run.extend(regressors)
    factor = regression.concentrated(columns)
    eigenvalues, log_ratios = regression.eigenvalues(factor, m)
    largest = len(rows) * log_ratios
    trace = largest[::-1].cumsum()[::-1]
    alerts = [*cautions.on_gaps(rows), *cautions.on_exog(regressors, rows, trend)]
    test = CointegrationTest(
        series=names,
        nobs=len(rows),
        p=p,
        trend=trend,
        eigenvalues=frozen(eigenvalues),
        trace=frozen(trace),
        p_value=_p_values(trace, "trace", trend),
        max_eigenvalue=frozen(largest),
        max_eigenvalue_p_value=_p_values(largest, "max_eigenvalue", trend),
        _cautions=(*alerts, *cautions.on_length(m, p, len(rows))),
        _problem=RestrictionData(factor, np.nanmax(np.abs(y), axis=0), names, len(rows)),
    )
    return test, alerts


def _p_values(values: np.ndarray, statistic: str, trend: str) -> np.ndarray:
    m = len(values)
    return frozen(
        np.array([limits.upper_tail(values[r], statistic, trend, m - r) for r in range(m)])
    )


def _check_rows(y: np.ndarray, names: Sequence[str], usable: int, needed: int, p: int) -> None:
    if usable >= needed:
        return
    gaps = np.isnan(y).sum(axis=0)
    cause = f"the first {p} serve only as lags"
    if gaps.any():
        cause += (
            f", and a gap costs its own row and the next {p}; column {names[gaps.argmax()]!r} has "
            f"the most gaps, {gaps.max()}"
        )
    raise ValueError(
        f"too few rows: the test needs {needed} for {len(names)} series with p={p}, and can use "
        f"{usable} of {len(y)} ({cause})"
    )
