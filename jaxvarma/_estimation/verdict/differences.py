"""Second derivatives from differences of the search's exact gradient, which need no new program."""

import numpy as np

from ..._core.sizes import HESSIAN_NUMBERS
from ..likelihood.problem import Problem
from ..search.climb import evaluate

_STEP, _SHORT_STEP = 1e-4, 1e-5  # standard errors; the second is for sharp bends, as at an edge
_TRUSTED = 1e-6  # the error of the differences, over the least curvature


def _gradients(problem: Problem, member: int, points: np.ndarray) -> np.ndarray:
    """Return the gradient at each point; NaN where there is no likelihood."""
    parts, step = [], max(1, HESSIAN_NUMBERS // points.shape[1] ** 2)
    for first in range(0, len(points), step):
        x = points[first : first + step]
        found = evaluate(problem, np.full(len(x), member), x, problem.model.free, scoring=False)
        parts.append(np.where(np.isfinite(found.tally.value)[:, None], found.gradient, np.nan))
    return np.concatenate(parts)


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
        found = _gradients(problem, member, np.vstack([x + steps, x - steps])) - centre.gradient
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
    found = _gradients(problem, member, points)[:, places]
    block = (found[1:] - found[0]) / sizes[:, None]
    if np.isfinite(block).all():
        matrix[np.ix_(places, places)] = (block + block.T) / 2
