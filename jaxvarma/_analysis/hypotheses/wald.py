"""Wald's test: how many standard errors some functions of the estimates lie from zero."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._estimation.record import Record
from ..._runtime.compiler import own_settings
from ..chi_square import ChiSquare, chi_square
from ..directions import lacking_errors, own_directions, slopes_along

Restrictions = Callable[[dict[str, Array]], Any]
_DEPENDENT = 1e-7  # the share of a restriction's standard error that earlier ones leave
_CONSISTENT = 1e-5  # in standard errors


class Distance(NamedTuple):
    """The test of the independent restrictions, and which of the others contradict those."""

    test: ChiSquare
    contradictory: np.ndarray


def distance(values: np.ndarray, slopes: np.ndarray) -> Distance:
    """Test `values == 0`, given their nonzero `slopes` `(values, directions)`.

    Each restriction in turn is freed of those before it. One with nothing left is not counted.
    """
    errors = np.linalg.norm(slopes, axis=1)
    rows, scores = slopes / errors[:, None], values / errors
    basis, found = np.zeros_like(rows), np.zeros(len(rows))
    count, contradictory = 0, np.zeros(len(rows), bool)
    for i, (row, score) in enumerate(zip(rows, scores, strict=True)):
        for _ in range(2):  # The second pass removes what rounding left of the first.
            overlap = basis[:count] @ row
            row, score = row - overlap @ basis[:count], score - overlap @ found[:count]
        if (size := np.linalg.norm(row)) > _DEPENDENT:
            basis[count], found[count] = row / size, score / size
            count += 1
        else:
            contradictory[i] = abs(score) > _CONSISTENT * (1 + abs(scores[i]))
    return Distance(chi_square(float(found @ found), count), contradictory)


def wald(record: Record, function: Restrictions) -> ChiSquare:
    """See `Fit.wald`."""
    record.check_fitted()
    x, completed = record.estimates.x[0], record.model.form.completed
    own = own_directions(record)  # An entry of `coef` that follows from others moves with them.
    known, (void,) = (slopes_along(completed, x, part) for part in (own.known, own.void[None]))
    values, jacobian = _linearized(record, function, known.any(axis=0) | (void != 0))
    if (jacobian[:, void != 0] != 0).any():
        raise lacking_errors(record, "this Wald test")
    slopes = jacobian @ known.T
    varies = slopes.any(axis=1)
    if (unmet := ~varies & (np.abs(values) > 1e-12)).any():
        i = unmet.argmax()
        raise ValueError(
            f"restriction {i} (counting from 0) is {values[i]:g}, and no free parameter moves it"
        )
    if not varies.any():
        raise ValueError("no free parameter moves the restrictions, so there is nothing to test")
    test, contradictory = distance(values[varies], slopes[varies])
    if contradictory.any():
        i = np.flatnonzero(varies)[contradictory.argmax()]
        raise ValueError(
            f"restriction {i} (counting from 0) contradicts those before it, or repeats them in "
            "another form: drop it"
        )
    return test


def _linearized(
    record: Record, function: Restrictions, moving: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the restrictions as one vector, and its Jacobian in the `moving` entries of `x`."""
    if not callable(function):
        raise ValueError(
            "wald takes a function of a dict like fit.coef, such as "
            f"lambda coef: coef['phi'][:, 0, 1], not {function!r}"
        )

    def flat(x: Array) -> tuple[Array, Array]:
        leaves = jax.tree.leaves(function(record.model.coefficients(x)))
        parts = [jnp.ravel(jnp.asarray(leaf)) for leaf in leaves]
        if not sum(map(len, parts)):
            raise ValueError("the function returned no restrictions")
        if any(part.dtype.kind not in "fi" for part in parts):
            raise ValueError("the function must return real numbers: write a - b for a == b")
        values = jnp.concatenate(parts).astype(float)
        return values, values

    try:
        with own_settings():
            found = jax.jacfwd(flat, has_aux=True)(jnp.asarray(record.estimates.x[0]))
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ValueError(
            "the function is differentiated by JAX, so it must use jax.numpy, not numpy or math"
        ) from error
    jacobian, values = map(np.asarray, found)
    jacobian = np.where(moving, jacobian, 0)
    if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
        raise ValueError("the function or its slope is NaN or infinite at the estimates")
    return values, jacobian
