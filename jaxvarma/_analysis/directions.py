"""The delta method's ingredients: the estimates' covariance as directions, and slopes along them.

With `cov = F F'`, the variance of any function of the estimates is the sum of its squared slopes
along the columns of `F`, so its Jacobian is never held whole.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from .._estimation.record import Record
from .._model.shocks import NEEDS
from .figures import covariance

NOT_DYNAMIC = ("mu", "beta", *NEEDS)  # No response to a shock depends on these blocks.
_IMAGINARY_STEP = 1e-20
_CHUNK_NUMBERS = 2**20


class Directions(NamedTuple):
    """The rows of `F'`, and one generic direction among the entries that have no standard error."""

    known: np.ndarray  # (count, size)
    void: np.ndarray  # (size,)


def own_directions(record: Record, ignored: Collection[str] = ()) -> Directions:
    """Return directions of the form's vector, which leave the `ignored` plain blocks alone."""
    form, free, (cov,) = record.model.form, record.model.free, covariance(record)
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


def plain_directions(record: Record, ignored: Collection[str] = ()) -> Directions:
    """Return the same directions, of the plain vector."""
    own = own_directions(record, ignored)
    if record.model.form.is_plain:
        return own
    (jacobian,) = record.estimates.jacobian
    return Directions(own.known @ jacobian.T, jacobian @ own.void)


def slopes_along(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """Return the slopes of a rational NumPy `function` of vectors `(count, size)`.

    A step along the imaginary axis subtracts nothing, so they are exact to rounding.
    """
    parts = np.array_split(directions, 1 + directions.size // _CHUNK_NUMBERS)
    found = [function(x + 1j * _IMAGINARY_STEP * part).imag for part in parts]
    return np.concatenate(found) / _IMAGINARY_STEP


def lacking_errors(record: Record, what: str) -> ValueError:
    """Return the error for `what`, which has a slope in the `void` direction."""
    if record.stderr_kind is None:
        return ValueError(f"{what} needs standard errors, and the fit was made with stderr=None")
    return ValueError(
        f"{what} depends on parameters that have no standard error. The fit's status is "
        f"{record.status}: {record.estimates.message[0]}"
    )
