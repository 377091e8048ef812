"""The delta method's ingredients: the estimates' covariance as directions, and slopes along them.

With `cov = F F'`, the variance of any function of the estimates is the sum of its squared slopes
along the columns of `F`, so its Jacobian is never held whole.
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
    """Return `(members, size)`: zero for a fixed entry, NaN where there is none."""
    cov, errors = results.estimates.cov, np.zeros_like(results.estimates.x)
    errors[:, results.model.free] = np.sqrt(cov.diagonal(axis1=1, axis2=2)) if cov.size else np.nan
    if not results.model.form.is_reduced:
        errors += _of_dependent_entries(results)
    return errors


def _of_dependent_entries(results: Estimated) -> np.ndarray:
    """Return the errors of entries that follow from the others, by the delta method.

    `completed` is a polynomial, so a step along the imaginary axis gives its slopes exactly.
    """
    model, step = results.model, 1e-100
    directions, errors = np.eye(model.form.size)[model.free], np.zeros_like(results.estimates.x)
    for i, (x, cov) in enumerate(zip(results.estimates.x, covariance(results), strict=True)):
        slopes = model.form.completed(x + 1j * step * directions).imag / step
        for place in np.flatnonzero(~model.free & slopes.any(axis=0)):
            used = slopes[:, place] != 0
            errors[i, place] = np.sqrt(
                slopes[used, place] @ cov[used][:, used] @ slopes[used, place]
            )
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
    """Return directions of the form's vector, which leave the `ignored` plain blocks alone."""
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
    """Return the same directions, of the plain vector."""
    own = own_directions(results, ignored)
    if results.model.form.is_reduced:
        return own
    (jacobian,) = results.estimates.jacobian
    return Directions(own.known @ jacobian.T, jacobian @ own.void)


def jacobian_along(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """Return the slopes of a rational NumPy `function` of vectors `(count, size)`.

    A step along the imaginary axis subtracts nothing, so they are exact to rounding.
    """
    parts = np.array_split(directions, 1 + directions.size // _CHUNK_NUMBERS)
    found = [function(x + 1j * _IMAGINARY_STEP * part).imag for part in parts]
    return np.concatenate(found) / _IMAGINARY_STEP


def lacking_errors(results: Results, what: str) -> ValueError:
    """Return the error for `what`, which has a slope in the `void` direction."""
    if results.stderr_kind is None:
        return ValueError(f"{what} needs standard errors, and the fit was made with stderr=None")
    return ValueError(
        f"{what} depends on parameters that have no standard error. The fit's status is "
        f"{results.status}: {results.estimates.message[0]}"
    )
