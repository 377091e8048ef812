"""To and from the parameter vector of statsmodels' `VARMAX`, which is not imported.

That vector holds an intercept, each equation's AR coefficients, each equation's MA coefficients
with a plus sign, and then the lower triangle of `chol(sigma)` or the diagonal of `sigma`.
"""

from typing import Any

import jax
import numpy as np

from .._core.params import Params, checked_choice, checked_count, checked_params
from .._data.labels import is_pandas


def to_statsmodels(
    params: Params, *, trend: str = "c", error_cov_type: str = "unstructured"
) -> np.ndarray:
    """Return the vector that gives `params` in statsmodels' `VARMAX(y, order=(p, q), ...)`.

    Args:
        params: The model, as `Params`.
        trend: `"c"` or `"n"`, as given to `VARMAX`.
        error_cov_type: `"unstructured"` or `"diagonal"`, as given to `VARMAX`.

    Example:
        `VARMAX(y, order=(1, 1)).loglike(jv.to_statsmodels(fit.params))`
    """
    has_mean, is_diagonal = _options(trend, error_cov_type)
    with jax.enable_x64(True):
        phi, theta, sigma, mu = map(np.asarray, checked_params(params))
    if not all(np.isfinite(part).all() for part in (phi, theta, sigma, mu)):
        raise ValueError("params holds NaN or an infinity")
    if not has_mean and mu.any():
        raise ValueError("trend='n' has no intercept, but mu is not zero: use trend='c'")
    if is_diagonal and np.tril(sigma, -1).any():
        raise ValueError("error_cov_type is 'diagonal', but sigma is not")
    try:
        root = np.linalg.cholesky(sigma)
    except np.linalg.LinAlgError:
        raise ValueError("sigma is not positive definite") from None
    intercept = mu - phi.sum(axis=0) @ mu if has_mean else mu[:0]
    noise = np.diagonal(sigma) if is_diagonal else root[np.tril_indices(len(mu))]
    return np.concatenate([intercept, *(c.swapaxes(0, 1).ravel() for c in (phi, -theta)), noise])


def from_statsmodels(
    vector: Any, m: int, p: int, q: int, *, trend: str = "c", error_cov_type: str = "unstructured"
) -> Params:
    """Return the `Params` of a `VARMAX` vector, such as `results.params`, for `m` series.

    This inverts `to_statsmodels`. Regressors, time trends and measurement error have no
    counterpart: in `VARMAX`, `exog` enters the recursion and is no regression with VARMA errors.

    Args:
        vector: The parameters, in the order of `VARMAX`.
        m, p, q: The number of series, and the AR and MA orders.
        trend, error_cov_type: As in `to_statsmodels`.

    Example:
        `jv.from_statsmodels(results.params, 2, 1, 0)`
    """
    has_mean, is_diagonal = _options(trend, error_cov_type)
    m, p, q = checked_count("m", m, 1), checked_count("p", p), checked_count("q", q)
    sizes = [m * has_mean, p * m * m, q * m * m, m if is_diagonal else m * (m + 1) // 2]
    intercept, ar, ma, noise = np.split(_checked_vector(vector, sizes), np.cumsum(sizes)[:-1])
    phi, theta = (c.reshape(m, k, m).swapaxes(0, 1).copy() for c, k in ((ar, p), (-ma, q)))
    if is_diagonal:
        sigma, is_positive = np.diag(noise), (noise > 0).all()
    else:
        root = np.zeros((m, m))
        root[np.tril_indices(m)] = noise
        sigma, is_positive = root @ root.T, np.diagonal(root).all()
    if not is_positive:
        raise ValueError("vector gives a sigma that is not positive definite")
    try:
        mu = np.linalg.solve(np.eye(m) - phi.sum(axis=0), intercept) if has_mean else np.zeros(m)
    except np.linalg.LinAlgError:
        raise ValueError("the AR part has a unit root, so the intercept gives no mean") from None
    return Params._make([phi, theta, sigma, mu])


def _options(trend: str, error_cov_type: str) -> tuple[bool, bool]:
    checked_choice("trend", trend, ("c", "n"))
    checked_choice("error_cov_type", error_cov_type, ("unstructured", "diagonal"))
    return trend == "c", error_cov_type == "diagonal"


def _checked_vector(vector: Any, sizes: list[int]) -> np.ndarray:
    try:
        values = np.array(vector, float)
    except (TypeError, ValueError):
        raise ValueError("vector must hold numbers, as results.params does") from None
    if values.shape != (sum(sizes),):
        raise ValueError(
            f"vector has shape {values.shape}, but these orders and options need ({sum(sizes)},). "
            "A VARMAX with exog, a time trend or measurement error cannot be converted"
        )
    if not np.isfinite(values).all():
        raise ValueError("vector holds NaN or an infinity")
    if is_pandas(vector) and all(isinstance(name, str) for name in vector.index):
        kinds = np.repeat(["intercept", "AR coefficient", "MA coefficient", "covariance"], sizes)
        for name, kind in zip(vector.index, kinds, strict=True):
            if _kind(name) != kind:
                raise ValueError(
                    f"vector has {name!r} where these orders and options put the {kind}s"
                )
    return values


def _kind(name: str) -> str | None:
    """Tell what statsmodels' label names. Different models can have vectors of one length."""
    head, _, rest = name.partition(".")
    if head[:1] == "L" and head[1:].isdigit():
        return "MA coefficient" if rest.startswith("e(") else "AR coefficient"
    return {"intercept": "intercept", "sqrt": "covariance", "sigma2": "covariance"}.get(head)
