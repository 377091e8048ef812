"""Second derivatives from differences of the search's exact gradient, which need no new program."""

import numpy as np

from ..likelihood.problem import Problem
from ..search.climb import evaluate, value_and_gradient

_STEP, _SHORT_STEP = 1e-4, 1e-5  # standard errors; the second is for sharp bends, as at an edge
_TRUSTED = 1e-6  # the error of the differences, over the least curvature


def hessian(problem: Problem, member: int, x: np.ndarray) -> np.ndarray:
    """Return the Hessian in the free entries, or NaN unless it is positive and accurate.

    The steps are independent standard errors by the information, so the accuracy does not depend
    on how the estimates are correlated. Asymmetry measures the rounding, and second differences
    the truncation.
    """
    free = problem.model.free
    centre = evaluate(problem, np.array([member]), x[None], free)
    unknown, steps = np.full((free.sum(),) * 2, np.nan), np.zeros((free.sum(), len(x)))
    try:
        root = np.linalg.cholesky(centre.inverse[0][np.ix_(free, free)])
    except np.linalg.LinAlgError:
        return unknown
    for size in (_STEP, _SHORT_STEP):
        steps[:, free] = size * root.T
        points = np.vstack([x + steps, x - steps])
        found = value_and_gradient(problem, member, points)[1] - centre.gradient
        ahead, behind = np.split(found[:, free] @ root / size, 2)
        white = (ahead - behind) / 2
        error = np.abs(white - white.T).max() + np.abs(ahead + behind).max() ** 2
        if np.isfinite(error) and error < _TRUSTED * np.linalg.eigvalsh(white + white.T)[0] / 2:
            inverse = np.linalg.inv(root)
            return inverse.T @ white @ inverse
    return unknown


def correct_regression(problem: Problem, member: int, x: np.ndarray, matrix: np.ndarray) -> None:
    """Give the information `matrix` the Hessian's block for `mu` and `beta`, where it is rough."""
    places = np.flatnonzero(problem.model.form.mask("mu", "beta") & problem.model.free)
    sizes = _STEP / np.sqrt(matrix.diagonal()[places])
    points = np.vstack([x, x + sizes[:, None] * np.eye(len(x))[places]])
    found = value_and_gradient(problem, member, points)[1][:, places]
    block = (found[1:] - found[0]) / sizes[:, None]
    if np.isfinite(block).all():
        matrix[np.ix_(places, places)] = (block + block.T) / 2
