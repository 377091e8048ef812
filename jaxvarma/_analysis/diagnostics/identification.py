"""The sample statistics from which orders are guessed."""

from dataclasses import dataclass

import numpy as np

from ..._core.sizes import LARGEST_STATE
from ..._data.labels import check_cells
from ..chi_square import ChiSquare
from ..text import Report, aligned
from . import correlations, partials
from .correlations import SIGN_KEY, LagMatrices, sign_table

_MOST_UNASKED = 24  # lags


@dataclass(frozen=True, eq=False, repr=False)
class Identification(Report):
    """What `identify` returns. It prints as tables of `+`, `.` and `-`."""

    series: tuple[str, ...]
    nobs: int
    cross_correlation: LagMatrices
    partial_lag_correlation: LagMatrices
    partial_autoregression: LagMatrices
    order_tests: tuple[ChiSquare, ...]  # `[k]`: that the last matrix of a VAR(k + 1) is zero

    def _lines(self) -> list[str]:
        tables = {
            "Cross-correlations: an MA(q) has none after lag q": self.cross_correlation,
            "Partial lag correlations: an AR(p) has none after lag p": self.partial_lag_correlation,
            "Partial autoregressions: an AR(p) has none after lag p": self.partial_autoregression,
        }
        lines = [f"{len(self.series)} series, {self.nobs} rows", ""]
        for heading, matrices in tables.items():
            lines += [heading, *sign_table(matrices, self.series)]
        cells = [["lag", "statistic", "df", "p"]] + [
            [str(lag), f"{test.statistic:.2f}", str(test.df), f"{test.p_value:.3f}"]
            for lag, test in enumerate(self.order_tests, 1)
            if not np.isnan(test.statistic)
        ]
        heading = "Tests that the partial autoregression matrix is zero"
        return [*lines, *SIGN_KEY, *(["", heading, *aligned(cells)] if cells[1:] else [])]


def sample_statistics(
    values: np.ndarray, names: tuple[str, ...], lags: int | None
) -> Identification:
    """See `identify`."""
    _check_columns(values, names)
    values = correlations.trimmed(values)
    (n, m), seen = values.shape, ~np.isnan(values)
    if lags is None:
        lags = max(1, min(correlations.usual_lags(n, m), _MOST_UNASKED, n // 4, LARGEST_STATE // m))
    lags = correlations.checked_lags(lags, n, m, "y")
    if lags * m > LARGEST_STATE:
        raise ValueError(f"lags times the number of series must be at most {LARGEST_STATE}")
    z, spread = correlations.standardize(values)
    cross = correlations.cross_correlation(z, correlations.pair_counts(seen, lags))
    fitted = partials.regressions(z, seen.all(axis=1), spread, lags)
    # Correlations over different pairs need not fit together, so gaps call for the regressions.
    partial = fitted.correlation
    if seen.all():
        value = partials.partial_lag_correlation(z.T @ z / n, cross.value)
        partial = LagMatrices(value, np.where(np.isnan(value), np.nan, cross.stderr))
    nobs = int(seen.any(axis=1).sum())
    return Identification(names, nobs, cross, partial, fitted.autoregression, fitted.tests)


def _check_columns(values: np.ndarray, names: tuple[str, ...]) -> None:
    check_cells(values, names, "y", True)
    for name, column in zip(names, values.T, strict=True):
        observed = column[~np.isnan(column)]
        if len(observed) < 3:
            raise ValueError(f"column {name!r} of y has {len(observed)} numbers, and needs 3")
        if observed.min() == observed.max():
            raise ValueError(f"column {name!r} of y is constant, so it has no correlations")
