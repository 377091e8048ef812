"""Johansen's tests of the rank of cointegration, and of restrictions given the rank, in NumPy.

The regression behind them is `y(t) - y(t-1) = Pi long_run(t) + Gamma short_run(t) + a(t)`. Each
restriction on the vectors or loadings leaves a smaller reduced-rank regression (Johansen 1995,
chapters 7 and 8), in which a constant or a trend in the relations stays free.

The limiting distributions are in `limits.json`, which `benchmarks/johansen_table.py` makes. For
each trend and statistic it gives the square roots of the quantiles at the normal `scores`: as
`rows` for the first dimensions `d`, and for the rest as a `surface`, whose term `(weight, a, b)`
is `weight * d^a * score^b`.
"""

import functools
import json
import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._core.params import checked_choice, checked_count
from .._core.sizes import LARGEST_STATE, MOST_SERIES
from .._data.labels import Labels, Table, check_cells, is_pandas, read_rows, read_table
from .._families.delta import frozen
from .._model.aggregation import series_position
from .._model.forms.error_correction import canonical, triangular_factor
from .text import WIDTH, Report, aligned, chi_square, labelled

SMALLEST_SIMULATED = 1e-4  # p-value
_LAST_KNOTS = 5  # set the slope beyond the table
Space: TypeAlias = "Table | Sequence[str]"
_DEPENDENT = 1e-9
TRENDS = ("none", "level", "drift", "trend")
WITH_FREE_CONSTANT = ("drift", "trend")
_ROUNDING = 16 * np.finfo(float).eps
_MOST_DROPPED = 0.05  # of the rows between the first and the last that are used
_MOST_EXPLAINED = 0.2  # of a constant or a line, by the regressors, beyond chance
_MOST_CROWDING = 0.5  # m^2 p / rows: about the bias of the trace, in standard deviations
_SIGNIFICANCE = 0.05
_TERMS = {
    "none": "no constant",
    "level": "a constant in the relations only",
    "drift": "a free constant",
    "trend": "a free constant, and a trend in the relations",
}


@functools.cache
def _table() -> dict[str, Any]:
    return json.loads(resources.files(__package__).joinpath("limits.json").read_text("utf-8"))


def upper_tail(value: float, statistic: str, trend: str, dimension: int) -> float:
    """Return the chance that `statistic` exceeds `value`, with `dimension` common trends.

    Beyond the table the score goes on straight in the root of `value`: an exponential tail.
    """
    scores, root = np.array(_table()["scores"]), math.sqrt(value)
    entry = _table()[f"{trend} {statistic}"]
    if dimension <= len(entry["rows"]):
        roots = np.array(entry["rows"][dimension - 1])
    else:
        roots = np.sum([weight * dimension**a * scores**b for weight, a, b in entry["surface"]], 0)
    if root < roots[0]:
        return float(np.interp(root, [0, roots[0]], [1, _normal_tail(scores[0])]))
    slope = (scores[-1] - scores[-_LAST_KNOTS]) / (roots[-1] - roots[-_LAST_KNOTS])
    return _normal_tail(np.interp(root, roots, scores) + slope * max(root - roots[-1], 0))


def _normal_tail(score: float) -> float:
    return math.erfc(score / math.sqrt(2)) / 2


class Variable(NamedTuple):
    """A variable at the usable rows, in units of the largest number that it was made from.

    So rounding has disturbed every column about equally.
    """

    source: str
    values: np.ndarray


def series_columns(
    y: np.ndarray, names: Sequence[str], rows: np.ndarray, p: int, trend: str
) -> tuple[list[Variable], list[Variable], list[Variable]]:
    """Return the regression at `rows`, without regressors: lagged changes and free terms; lagged
    levels and terms of the relations; and the changes.
    """
    short_run, long_run, targets = list[Variable](), list[Variable](), list[Variable]()
    for name, series in zip(names, y.T, strict=True):
        levels, changes = series[rows - 1], np.diff(series, prepend=np.nan)
        source, size = f"column {name!r} of y", np.nanmax(np.abs(series))
        if np.abs(changes[rows]).max() <= _ROUNDING * size:
            raise ValueError(f"{source} is constant in the rows that the test can use")
        if trend != "none":  # The constant absorbs the shift, which saves digits.
            levels = levels - levels[0]
        targets.append(Variable(source, changes[rows] / size))
        long_run.append(Variable(source, levels / size))
        short_run.extend(Variable(source, changes[rows - i] / size) for i in range(1, p))
    constant = Variable(f"the constant of trend={trend!r}", np.ones(len(rows)))
    if trend == "level":
        long_run.append(constant)
    if trend in WITH_FREE_CONSTANT:
        short_run.append(constant)
    if trend == "trend":
        long_run.append(Variable("the line of trend='trend'", rows / rows[-1]))
    return short_run, long_run, targets


def exog_columns(exog: np.ndarray, names: Sequence[str], rows: np.ndarray) -> list[Variable]:
    """Return the regressors at `rows`. Others may be missing, as the first of differences is."""
    check_cells(exog, names, "exog", ~np.isin(np.arange(len(exog)), rows)[:, None])
    columns = []
    for name, values in zip(names, exog[rows].T, strict=True):
        if not values.any():
            raise ValueError(f"exog {name!r} is zero in all the rows that the test can use")
        columns.append(Variable(f"exog {name!r}", values / np.abs(values).max()))
    return columns


def _independent_factor(columns: list[Variable]) -> np.ndarray:
    """Return the triangular factor, or raise if some combination is no larger than its rounding."""
    factor = triangular_factor(np.column_stack([column.values for column in columns]))
    noise = _ROUNDING * np.sqrt(len(columns) * len(columns[0].values))
    if np.linalg.svdvals(factor)[-1] > noise:
        return factor
    combination = np.linalg.svd(factor).Vh[-1]
    parts = np.abs(combination) * np.maximum(np.linalg.norm(factor, axis=0), noise)
    involved = [columns[j].source for j in np.flatnonzero(parts > 1e-4 * parts.max())]
    raise ValueError(
        "the test's regression is collinear, to within rounding: an exact relation holds among "
        f"the levels, changes or lags of {', '.join(dict.fromkeys(involved))}. Drop a column that "
        "the rest determine"
    )


def _alerts(columns: list[Variable], rows: np.ndarray, trend: str) -> Iterator[str]:
    """Shocks in dropped rows move the levels unseen, which makes the statistics smaller.

    Regressors add up in the levels, so a mean or a trend in them is a trend of a new kind.
    """
    span = rows[-1] - rows[0] + 1
    if (dropped := span - len(rows)) > _MOST_DROPPED * span:
        yield (
            f"Gaps cost {dropped} of {span} rows, so the p-values are too large and the test may "
            "miss a relation. Test a stretch with fewer gaps."
        )
    if not columns:
        return
    exog = np.column_stack([column.values for column in columns])
    most = _MOST_EXPLAINED + 2 * len(columns) / len(rows)
    if trend not in WITH_FREE_CONSTANT and _share_explained(np.ones(len(rows)), exog) > most:
        yield (
            f"exog is far from a mean of zero, so it adds a drift, and the p-values of "
            f"trend={trend!r} do not hold. Subtract its mean, or use trend='drift'; leave out "
            "any constant column."
        )
    elif _share_explained(rows - rows.mean(), exog - exog.mean(axis=0)) > most:
        yield (
            "exog trends, wanders or shifts its level, so the p-values do not hold. It explains "
            "the changes of y: for an effect on the levels, pass its differences. For a straight "
            "line, leave it out and use trend='trend'."
        )


def _share_explained(target: np.ndarray, regressors: np.ndarray) -> float:
    fitted = regressors @ np.linalg.lstsq(regressors, target)[0]
    return float(fitted @ fitted / (target @ target))


class Restricted(NamedTuple):
    """A chi-square test, and the `(m, rank)` estimates under its hypothesis.

    The first rows of `vectors` that can be the identity are so.
    """

    statistic: float
    df: int
    p_value: float
    vectors: np.ndarray
    loading: np.ndarray


def _solve(
    factor: np.ndarray, rank: int, allowed: np.ndarray, adjusting: np.ndarray, given: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the log-determinant of the residuals' cross products, the vectors and the loadings."""
    m = len(allowed)
    levels, changes, terms = factor[:, :-m], factor[:, -m:], np.eye(len(factor) - m)[:, m:]
    others = allowed @ _complement(allowed.T @ given)
    given, others = (np.pad(part, ((0, terms.shape[1]), (0, 0))) for part in (given, others))
    others, exogenous = np.hstack([others, terms]), changes @ _complement(adjusting)
    first, targets = np.hstack([exogenous, levels @ given]), changes @ adjusting
    whole = triangular_factor(np.hstack([first, levels @ others, targets]))
    found = canonical(whole, first.shape[1], targets.shape[1]).relations
    relations = np.hstack([given, others @ found[:, : rank - given.shape[1]]])
    slopes = np.linalg.lstsq(np.hstack([levels @ relations, exogenous]), targets)[0]
    weights = adjusting @ slopes[:rank].T
    residuals = triangular_factor(changes - levels @ relations @ weights.T)
    return 2 * np.log(np.abs(np.diagonal(residuals))).sum(), relations, weights


def _complement(columns: np.ndarray) -> np.ndarray:
    return np.linalg.qr(columns, mode="complete").Q[:, columns.shape[1] :]


def _first_independent(vectors: np.ndarray) -> list[int]:
    basis, chosen = np.linalg.qr(vectors).Q, list[int]()
    for i in range(len(basis)):
        if np.linalg.matrix_rank(basis[[*chosen, i]], tol=_DEPENDENT) > len(chosen):
            chosen.append(i)
    return chosen


def _basis(names: tuple[str, ...], space: Any, argument: str, units: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span a user's `space`, in the units of the regression."""
    m = len(names)
    space = [space] if isinstance(space, str) else space
    if isinstance(space, list | tuple) and all(isinstance(name, str) for name in space):
        matrix = np.eye(m)[:, [series_position(name, names, argument) for name in space]]
    elif is_pandas(space):
        matrix = read_rows(space.T, Labels(names), f"the transpose of {argument}")[0].T
    else:
        matrix = read_table(space, argument)[0]
    if len(matrix) != m or not matrix.size or not np.isfinite(matrix).all():
        raise ValueError(
            f"{argument} must be a list of series, or a matrix of finite numbers with a row for "
            f"each of the {m} series, not shape {matrix.shape}"
        )
    if np.linalg.matrix_rank(matrix) < matrix.shape[1]:
        raise ValueError(f"the columns of {argument} must be linearly independent")
    return np.linalg.qr(matrix * units).Q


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
    _factor: np.ndarray  # of the long run and the changes, given the short run
    _units: np.ndarray  # of each series in that factor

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
        names, m, units = self.series, len(self.series), self._units[:, None]
        if checked_count("rank", rank, 1) > m:
            raise ValueError(f"rank is {rank}, but there are only {m} series")
        allowed = np.eye(m) if vectors is None else _basis(names, vectors, "vectors", units)
        adjusting = np.eye(m) if loading is None else _basis(names, loading, "loading", 1 / units)
        given = np.eye(m, 0) if known is None else _basis(names, known, "known", units)
        for name, basis in (("vectors", allowed), ("loading", adjusting)):
            if basis.shape[1] < rank:
                raise ValueError(f"{name} has {basis.shape[1]} columns, too few for rank {rank}")
        if given.shape[1] > rank:
            raise ValueError(f"known has {given.shape[1]} columns, too many for rank {rank}")
        if np.abs(given - allowed @ allowed.T @ given).max(initial=0) > _DEPENDENT:
            raise ValueError("known must be combinations of the columns of vectors")
        if given.size and len(self._factor) > 2 * m and given.shape[1] < rank:
            raise ValueError(
                "known, with fewer columns than the rank, does not go with a constant or a trend "
                "in the relations only: test with trend='drift'"
            )
        df = rank * (2 * m - allowed.shape[1] - adjusting.shape[1])
        df += given.shape[1] * (allowed.shape[1] - rank)
        if df == 0:
            raise ValueError(
                "these vectors, loading and known restrict nothing, so there is no test"
            )
        if given.shape[1] == rank:
            allowed, given = given, given[:, :0]
        free = _solve(self._factor, rank, np.eye(m), np.eye(m), given[:, :0])[0]
        volume, relations, weights = _solve(self._factor, rank, allowed, adjusting, given)
        top = _first_independent(relations[:m])
        scale = relations[top] / units[top]
        found = relations[:m] / units @ np.linalg.inv(scale), weights * units @ scale.T
        test = chi_square(max(self.nobs * (volume - free), 0), df)
        return Restricted(*test, *found)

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
        choice = f"The trace test at {_SIGNIFICANCE:.0%} chooses rank {self.rank}: "
        notes = [choice + _meaning(self.rank, len(self.series)), *self._cautions]
        return [
            "Johansen's tests of the rank of cointegration",
            *labelled(facts),
            "",
            *aligned(cells),
            "",
            *(line for note in notes for line in textwrap.wrap(note, WIDTH)),
        ]


def _p_text(p_value: float) -> str:
    least = SMALLEST_SIMULATED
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
    checked_choice("trend", trend, TRENDS)
    p, m = checked_count("p, the AR order in levels,", p, 1), len(names)
    if m > MOST_SERIES:
        raise ValueError(f"y has {m} series, and the limit is {MOST_SERIES}")
    check_cells(y, names, "y", True)
    rows = _usable_rows(y, names, len(exog_names), p, trend)
    if m * p > LARGEST_STATE:
        raise ValueError(f"p times the number of series must be at most {LARGEST_STATE}")
    short_run, long_run, changes = series_columns(y, names, rows, p, trend)
    regressors = exog_columns(exog, exog_names, rows)
    columns, first = [*short_run, *regressors, *long_run, *changes], len(short_run + regressors)
    factor = _independent_factor(columns)[first:, first:]
    odds = canonical(factor, 0, m).odds  # x / (1 - x), of the squared canonical correlations
    largest = len(rows) * np.log1p(odds)
    trace = largest[::-1].cumsum()[::-1]
    alerts = list(_alerts(regressors, rows, trend))
    cautions = list(alerts)
    if m**2 * p > _MOST_CROWDING * len(rows):  # Each equation has few rows for its coefficients.
        cautions.append(
            f"{len(rows)} rows are few for {m} series with p = {p}: the p-values are too small, so "
            "the rank may be too high."
        )
    test = CointegrationTest(
        series=names,
        nobs=len(rows),
        p=p,
        trend=trend,
        eigenvalues=frozen(odds / (1 + odds)),
        trace=frozen(trace),
        p_value=_p_values(trace, "trace", trend),
        max_eigenvalue=frozen(largest),
        max_eigenvalue_p_value=_p_values(largest, "max_eigenvalue", trend),
        _cautions=tuple(cautions),
        _factor=factor,
        _units=np.nanmax(np.abs(y), axis=0),
    )
    return test, alerts


def _p_values(values: np.ndarray, statistic: str, trend: str) -> np.ndarray:
    m = len(values)
    return frozen(np.array([upper_tail(values[r], statistic, trend, m - r) for r in range(m)]))


def _usable_rows(y: np.ndarray, names: Sequence[str], exog: int, p: int, trend: str) -> np.ndarray:
    """Return the positions of the rows that are complete, as are the `p` before them.

    Raise if they are too few to leave the residuals a covariance of full rank.
    """
    needed = len(names) * (p + 1) + exog + {"none": 0, "level": 1, "drift": 1, "trend": 2}[trend]
    rows = np.arange(0)
    if len(y) > p:
        rows = p + np.flatnonzero(sliding_window_view(~np.isnan(y).any(axis=1), p + 1).all(axis=1))
    if len(rows) >= needed:
        return rows
    gaps = np.isnan(y).sum(axis=0)
    cause = f"the first {p} serve only as lags"
    if gaps.any():
        cause += (
            f", and a gap costs its own row and the next {p}; column {names[gaps.argmax()]!r} has "
            f"the most gaps, {gaps.max()}"
        )
    raise ValueError(
        f"too few rows: the test needs {needed} for {len(names)} series with p={p}, and can use "
        f"{len(rows)} of {len(y)} ({cause})"
    )
