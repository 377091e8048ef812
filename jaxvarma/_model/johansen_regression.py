"""Johansen's reduced-rank regression, for the tests of rank and for the starts of a fit.

    changes(t) = Pi long_run(t) + Gamma short_run(t) + a(t)

Everything is read from the triangular factor of all the columns. No cross product is formed, which
would lose half of the digits.
"""

from typing import NamedTuple

import numpy as np


class Canonical(NamedTuple):
    """The canonical analysis of the changes and the long run, both given the short run."""

    odds: np.ndarray  # `x / (1 - x)` for each root of `|x S11 - S10 S00^-1 S01| = 0`, largest first
    relations: np.ndarray  # a column for each root: its combination of the long run
    coefficients: np.ndarray  # of the short run and then the long run, with `Pi` of full rank


def triangular_factor(columns: np.ndarray) -> np.ndarray:
    """Return the square `R` of a QR factorisation, however few the rows."""
    factor = np.asarray(np.linalg.qr(columns, mode="r"))
    return np.pad(factor, ((0, columns.shape[1] - len(factor)), (0, 0)))


def canonical(factor: np.ndarray, short_run: int, m: int) -> Canonical:
    """Solve the regression whose columns are the `short_run`, the long run, and the `m` changes.

    The changes, less the short run, split into what the long run explains and the rest. In an
    orthonormal basis, the singular values of the two parts are `sqrt(x)` and `sqrt(1 - x)`, so the
    odds keep their digits at both ends.
    """
    basis = np.linalg.qr(factor[short_run:, -m:]).Q
    directions, cosines, _ = np.linalg.svd(basis[:-m], full_matrices=False)
    with np.errstate(divide="ignore"):  # The fit may be exact.
        odds = (cosines / np.linalg.svdvals(basis[-m:])[::-1][: len(cosines)]) ** 2
    relations = np.linalg.pinv(factor[short_run:-m, short_run:-m]) @ directions
    return Canonical(odds, relations, np.linalg.pinv(factor[:-m, :-m]) @ factor[:-m, -m:])
