"""Likelihood ratio tests of restrictions on cointegrating vectors and loadings, given the rank.

Each hypothesis leaves a smaller reduced-rank regression (Johansen 1995, chapters 7 and 8). A
constant or a trend in the relations stays free.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._core.boundary import checked_count
from ..._data.labels import Labels, Table, is_pandas, read_rows, read_table
from ..._model.johansen_regression import canonical, triangular_factor
from ..._model.names import series_position
from ..chi_square import chi_square

Space: TypeAlias = "Table | Sequence[str]"
_DEPENDENT = 1e-9


class RestrictionData(NamedTuple):
    """What the tests need of the data."""

    factor: np.ndarray  # of the long run and the changes, given the short run
    units: np.ndarray  # of each series in that factor
    series: tuple[str, ...]
    rows: int


class Restricted(NamedTuple):
    """A chi-square test, and the `(m, rank)` estimates under its hypothesis.

    The first rows of `vectors` that can be the identity are so.
    """

    statistic: float
    df: int
    p_value: float
    vectors: np.ndarray
    loading: np.ndarray


def restricted(
    problem: RestrictionData,
    rank: int,
    vectors: "Space | None",
    loading: "Space | None",
    known: "Space | None",
) -> Restricted:
    """See `CointegrationTest.restrict`."""
    m, units = len(problem.series), problem.units[:, None]
    if checked_count("rank", rank, 1) > m:
        raise ValueError(f"rank is {rank}, but there are only {m} series")
    allowed = np.eye(m) if vectors is None else _basis(problem, vectors, "vectors", units)
    adjusting = np.eye(m) if loading is None else _basis(problem, loading, "loading", 1 / units)
    given = np.eye(m, 0) if known is None else _basis(problem, known, "known", units)
    for name, basis in (("vectors", allowed), ("loading", adjusting)):
        if basis.shape[1] < rank:
            raise ValueError(f"{name} has {basis.shape[1]} columns, too few for rank {rank}")
    if given.shape[1] > rank:
        raise ValueError(f"known has {given.shape[1]} columns, too many for rank {rank}")
    if np.abs(given - allowed @ allowed.T @ given).max(initial=0) > _DEPENDENT:
        raise ValueError("known must be combinations of the columns of vectors")
    if given.size and len(problem.factor) > 2 * m and given.shape[1] < rank:
        raise ValueError(
            "known, with fewer columns than the rank, does not go with a constant or a trend in "
            "the relations only: test with trend='drift'"
        )
    df = rank * (2 * m - allowed.shape[1] - adjusting.shape[1])
    df += given.shape[1] * (allowed.shape[1] - rank)
    if df == 0:
        raise ValueError("these vectors, loading and known restrict nothing, so there is no test")
    if given.shape[1] == rank:
        allowed, given = given, given[:, :0]
    free = _solve(problem.factor, rank, np.eye(m), np.eye(m), given[:, :0])[0]
    volume, relations, weights = _solve(problem.factor, rank, allowed, adjusting, given)
    top = _first_independent(relations[:m])
    scale = relations[top] / units[top]
    found = relations[:m] / units @ np.linalg.inv(scale), weights * units @ scale.T
    test = chi_square(max(problem.rows * (volume - free), 0), df)
    return Restricted(test.statistic, test.df, test.p_value, *found)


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


def _basis(problem: RestrictionData, space: Any, argument: str, units: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span a user's `space`, in the units of the regression."""
    names, m = problem.series, len(problem.series)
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
