"""How a fit ended, and what to tell the user about it."""

import enum
from typing import Any

import numpy as np

from .._model.lag_algebra import inverse_roots
from .._model.model import Model
from .._model.structure import AR_KEYS, Structure

# Squared distances from a stationary point, in standard errors.
_CLOSE_ENOUGH = 1e-3  # for a search that rounding stopped
_ON_A_RIDGE = 1.0  # for one that crept along a ridge or the circle


class Status(enum.IntEnum):
    """How a fit ended. The first three count as converged."""

    CONVERGED = 0
    BOUNDARY = 1
    NOT_IDENTIFIED = 2
    MAX_EVALS = 3
    STALLED = 4
    BAD_DATA = 5

    def __str__(self) -> str:
        return self.name

    def __format__(self, spec: str) -> str:
        return format(self.name, spec)


class FitWarning(UserWarning):
    """A fit has a status other than `CONVERGED`, a degenerate maximum or irregular dates."""


MESSAGES = {
    Status.CONVERGED: "Converged to an interior maximum.",
    Status.MAX_EVALS: "Ran out of evaluations before reaching a maximum, so there are no standard "
    "errors. To go on, pass this fit as start=, or raise max_evals.",
    Status.BAD_DATA: "no starting point has a finite likelihood: check fixed and start against "
    "the data",
}


def decide(is_spent: Any, distance: Any, on_edge: Any = False, is_flat: Any = False) -> np.ndarray:
    """Return the status of a search, or of an array of them, by the first rule that applies.

    `is_spent` if it ran out of evaluations, and `is_flat` if its Hessian cannot be inverted.
    `distance` is squared, from a maximum, in standard errors; zero if it met its tolerance.
    """
    rules = [
        (is_spent, Status.MAX_EVALS),
        (~np.less(distance, _ON_A_RIDGE), Status.STALLED),
        (on_edge, Status.BOUNDARY),
        (is_flat, Status.NOT_IDENTIFIED),
        (np.greater(distance, _CLOSE_ENOUGH), Status.STALLED),
    ]
    return np.select([rule for rule, _ in rules], [int(code) for _, code in rules])


def degenerate_message(model: Model) -> str:
    """Say that a maximum is degenerate. A model with a prior has already taken the usual advice."""
    advice = "To forecast, use auto(y), shrink='auto' or lower orders."
    if model.shrinkage:
        advice = "The prior did not prevent it: fit lower orders, or fewer differences."
    return (
        "This maximum is an accident of the sample, so forecasts from it are unreliable, above all "
        f"after update. {advice}"
    )


def tally(codes: np.ndarray | list[Status]) -> str:
    """Say how many members ended with each status."""
    counts = enumerate(np.bincount(codes))
    return ", ".join(f"{count} {Status(code)}" for code, count in counts if count)


def boundary_message(structure: Structure, x: np.ndarray, keys: list[str]) -> str:
    """Name each root on the circle, and its usual cause."""
    roots = []
    for key in keys:
        values = inverse_roots(structure.block(x, key))
        z = complex(values[np.abs(values).argmax()])
        place = f"{z.real:.4f}" + (f" +/- {abs(z.imag):.4f}i" if abs(z.imag) > 5e-5 else "")
        side = "AR" if key in AR_KEYS else "MA"
        roots.append(
            f"the {side} polynomial {key} has the inverse root {place} (modulus {abs(z):.5f})"
        )
    advice = "The data may be over-differenced, or the orders too high: try less of either."
    if "phi" in keys:
        advice = "The data may not be stationary: try differencing, or a trend in exog."
        advice += " For a VAR in levels, pass stationary=False." * (not structure.ma_degree)
    elif set(AR_KEYS) & set(keys):
        advice = "The seasons hardly fade, as with a seasonal difference or dummies in exog."
    return (
        f"The maximum is on or next to the unit circle: {'; '.join(roots)}. Standard errors that "
        f"mean nothing there are NaN. {advice}"
    )


def first_few(names: np.ndarray) -> str:
    """Name the first few parameters, and count the rest."""
    return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)


def unidentified_message(names: np.ndarray, indefinite: bool, condition: float = np.inf) -> str:
    """Name the parameters that the data cannot tell apart."""
    state = "singular" if condition == np.inf else f"badly conditioned ({condition:.1e})"
    return (
        f"The Hessian is {'indefinite' if indefinite else state} in {first_few(names)}: the data "
        "do not determine these, and their standard errors are NaN."
    )


def stalled_message(collapsed: bool) -> str:
    """Say that the search is stuck, and why if `sigma` has collapsed."""
    cause = "Try more starts, lower orders, or differencing."
    if collapsed:
        cause = (
            "sigma is shrinking to zero, so a series is almost an exact function of the past or of "
            "the others, and the likelihood has no maximum. Difference it, or leave it out."
        )
    return (
        "The search found no better point, yet the gradient is not small, so there are no "
        f"standard errors. {cause}"
    )
