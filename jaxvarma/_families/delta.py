"""Standard errors, information criteria, and the delta method.

With `cov = F F'`, the variance of any function of the estimates is the sum of its squared
derivatives along the columns of `F`, so its Jacobian is never held whole.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from .._model.shocks import NEEDS
from .results import Estimated, Results

CRITERIA = ("aic", "aicc", "bic", "hqic")
NOT_DYNAMIC = ("mu", "beta", *NEEDS)  # No response to a shock depends on these blocks.
_IMAGINARY_STEP = 1e-20
_CHUNK_NUMBERS = 2**20


def frozen(array: np.ndarray) -> np.ndarray:
    """Return a view that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def covariance(results: Estimated) -> np.ndarray:
    """Return `(members, k, k)` for the free entries; NaN where there is no standard error."""
    cov, k = results.estimates.cov, int(results.model.free.sum())
    return cov if cov.size else np.full((len(cov), k, k), np.nan)


def standard_errors(results: Estimated) -> np.ndarray:
    """Return `(members, size)`: zero for a fixed entry, NaN where there is none.

    Those of entries that follow from the others come from the delta method.
    """
    model, cov, errors = results.model, results.estimates.cov, np.zeros_like(results.estimates.x)
    errors[:, model.free] = np.sqrt(cov.diagonal(axis1=1, axis2=2)) if cov.size else np.nan
    if model.form.is_reduced:
        return errors
    directions = np.eye(model.form.size)[model.free]
    for i, (x, cov) in enumerate(zip(results.estimates.x, covariance(results), strict=True)):
        jacobian = jacobian_along(model.form.completed, x, directions)
        for place in np.flatnonzero(~model.free & jacobian.any(axis=0)):
            used = jacobian[:, place] != 0
            gradient = jacobian[used, place]
            errors[i, place] = np.sqrt(gradient @ cov[used][:, used] @ gradient)
    return errors


def criterion(results: Estimated, name: str) -> np.ndarray:
    """Return one of the `CRITERIA` for each member."""
    k, n = results.estimates.parameters, np.maximum(results.estimates.nobs, 2)
    spare = n * results.structure.m - k - 1.0
    penalties = {
        "aic": 2 * k,
        "aicc": np.where(spare > 0, 2 * k * (1 + (k + 1) / np.maximum(spare, 1)), np.inf),
        "bic": k * np.log(n),
        "hqic": 2 * k * np.log(np.log(n)),
    }
    return penalties[name] - 2 * results.estimates.loglike


class Directions(NamedTuple):
    """The rows of `F'`, and one generic direction among the entries that have no standard error."""

    known: np.ndarray  # (count, size)
    void: np.ndarray  # (size,)


def own_directions(results: Results, ignored: Collection[str] = ()) -> Directions:
    """Return directions of the model's own vector, which leave the `ignored` blocks alone."""
    form, free, (cov,) = results.model.form, results.model.free, covariance(results)
    matters = ~form.mask(*(set(ignored) & set(form.shared)))
    places, errors = np.flatnonzero(free), np.sqrt(np.diagonal(cov))
    used = matters[free] & (errors > 0)
    errors, lacking = errors[used], places[np.isnan(errors)]
    known, void = np.zeros((len(errors), form.size)), np.zeros(form.size)
    known[:, places[used]] = _root(cov[used][:, used] / errors / errors[:, None]).T * errors
    void[lacking] = np.random.default_rng(0).uniform(1, 2, len(lacking))
    return Directions(known, void)


def _root(correlation: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
        return vectors * np.sqrt(values.clip(0))


def reduced_directions(results: Results, ignored: Collection[str] = ()) -> Directions:
    """Return the same directions, of the reduced form."""
    own = own_directions(results, ignored)
    if results.model.form.is_reduced:
        return own
    (jacobian,) = results.estimates.jacobian
    return Directions(own.known @ jacobian.T, jacobian @ own.void)


def jacobian_along(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """Return the derivatives of a rational NumPy `function` of vectors `(count, size)`.

    A step along the imaginary axis subtracts nothing, so they are exact to rounding.
    """
    parts = np.array_split(directions, 1 + directions.size // _CHUNK_NUMBERS)
    found = [function(x + 1j * _IMAGINARY_STEP * part).imag for part in parts]
    return np.concatenate(found) / _IMAGINARY_STEP


def delta_stderr(along: Callable[[slice], np.ndarray], count: int, batch: int) -> np.ndarray:
    """Return standard errors from the derivatives `along` some of `count` directions at a time.

    The first direction is the `void` one: whatever changes along it gets NaN.
    """
    parts = (slice(first, first + batch) for first in range(1, count, batch))
    variance = sum((along(part) ** 2).sum(axis=0) for part in parts)
    return np.where(along(slice(1))[0] == 0, np.sqrt(variance), np.nan)


def lacking_errors(results: Results, what: str) -> ValueError:
    """Return the error for `what`, which changes in the `void` direction."""
    if results.stderr_kind is None:
        return ValueError(f"{what} needs standard errors, and the fit was made with stderr=None")
    return ValueError(
        f"{what} depends on parameters that have no standard error. The fit's status is "
        f"{results.status}: {results.estimates.message[0]}"
    )
