"""One-step residuals from the filter's predictions.

The core's `residuals` compiles a filter for each length of undifferenced data. A `Fit` already has
the predictions, in levels, so it finishes in NumPy and compiles nothing more.
"""

import numpy as np


def one_step(errors: np.ndarray, cov: np.ndarray, sigma: np.ndarray, kind: str) -> np.ndarray:
    """Turn prediction `errors` `(n, m)` of covariance `cov` into the residuals of that `kind`.

    A partly missing row uses the block of its observed cells.
    """
    if kind == "prediction":
        return errors
    seen = ~np.isnan(errors)
    both = seen[:, :, None] & seen[:, None]

    def root(matrix: np.ndarray) -> np.ndarray:
        return np.linalg.cholesky(np.where(both, matrix, np.eye(len(sigma))))

    try:
        values = np.linalg.solve(root(cov), np.nan_to_num(errors)[..., None])
        values = root(sigma) @ values if kind == "rescaled" else values
    except np.linalg.LinAlgError:  # sigma has collapsed, as the fit's message says
        return np.full_like(errors, np.nan)
    return np.where(seen, values[..., 0], np.nan)
