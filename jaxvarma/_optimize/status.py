"""The options of a search, its estimates, and how it ended."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._core.params import checked_choice, checked_count
from .._model.lag_algebra import inverse_roots
from .._model.model import Model
from .._model.structure import AR_KEYS, Structure

# Squared distances from a stationary point, in standard errors.
CLOSE_ENOUGH = 1e-3  # for a search that rounding stopped
_ON_A_RIDGE = 1.0  # for one that crept along a ridge or the circle
COUNTS = ("nobs", "iterations", "evaluations", "starts", "starts_at_best")
STDERR_KINDS = ("hessian", "fixed_sigma", "opg", "robust", None)
BY_INFORMATION = "information"  # the kind that `auto` uses, which needs no Hessian
MOST_STARTS = 1000


class Progress(NamedTuple):
    """What a `monitor` is told.

    `gradient_norm` is the largest derivative in a free parameter, on data scaled to unit variance.
    `condition` is `None` until the last call, where it is the condition number of the Hessian
    scaled to a unit diagonal (of the information matrix, when no Hessian was asked for).
    """

    iteration: int
    evaluations: int
    loglike: float
    gradient_norm: float
    condition: float | None = None

    def __str__(self) -> str:
        end = "" if self.condition is None else f"  condition number {self.condition:.3g}"
        return (
            f"iteration {self.iteration:5d}  evaluations {self.evaluations:5d}  "
            f"loglike {self.loglike:.6f}  gradient {self.gradient_norm:.2e}{end}"
        )


@dataclass(frozen=True)
class Options:
    """How to search, and which standard errors to give."""

    stderr: str | None = "hessian"
    starts: int | None = None
    tol: float = 1e-4
    max_evals: int | None = None
    optimizer: Any = None
    monitor: Any = None
    compiles: bool = True  # `auto` does without: its searches are brief, and its shapes many.
    many: bool = False  # as in `Usage`

    def __post_init__(self) -> None:
        if self.starts is not None and checked_count("starts", self.starts, 1) > MOST_STARTS:
            raise ValueError(f"starts is {self.starts}, and the limit is {MOST_STARTS}")
        if self.max_evals is not None:
            checked_count("max_evals", self.max_evals, 1)
        if not isinstance(self.tol, Real) or not 0 < float(self.tol) < 1:
            raise ValueError(f"tol must be a number between 0 and 1, not {self.tol!r}")
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise ValueError("optimizer must be an optax optimizer, such as optax.adam(0.02)")
        if not (isinstance(self.monitor, bool | None) or callable(self.monitor)):
            checked_count("monitor (an interval, unless True or a callable)", self.monitor, 1)

    @classmethod
    def checked(cls, stderr: str | None = "hessian", **others: Any) -> "Options":
        """Return the options that a user gave."""
        checked_choice("stderr", stderr, STDERR_KINDS)
        return cls(stderr, **others)

    @property
    def needs_hessian(self) -> bool:
        return self.stderr not in (None, BY_INFORMATION)

    @property
    def report(self) -> Callable[[Progress], Any] | None:
        """The function to give progress to, if any."""
        return self.monitor if callable(self.monitor) else print if self.monitor else None

    @property
    def interval(self) -> int:
        """The number of iterations between reports."""
        return 1 if callable(self.monitor) else int(self.monitor or 1)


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


POOLED = "Converged: these are posterior estimates, given the population."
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
        (np.greater(distance, CLOSE_ENOUGH), Status.STALLED),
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


@dataclass
class Estimates:
    """Results in the user's units. Every array leads with the member."""

    x: np.ndarray  # the form's vector
    reduced: np.ndarray  # the reduced form that it stands for
    jacobian: np.ndarray  # of `reduced` in `x`; of size zero where they are the same
    gradient: np.ndarray  # of the log-likelihood
    cov: np.ndarray  # of the free entries; of size zero without standard errors
    loglike: np.ndarray
    parameters: np.ndarray  # the number of free ones; with `shrink`, the effective number
    shrink: np.ndarray  # the prior's scales; of size zero without one
    degenerate: np.ndarray
    status: np.ndarray
    message: np.ndarray
    nobs: np.ndarray
    iterations: np.ndarray
    evaluations: np.ndarray
    starts: np.ndarray
    starts_at_best: np.ndarray

    @classmethod
    def blank(cls, count: int, model: Model, with_errors: bool) -> "Estimates":
        """Return members that have all failed."""

        def unknown(*shape: int) -> np.ndarray:
            return np.full((count, *shape), np.nan)

        size, reduced_size = model.form.size, model.structure.size
        free = int(model.free.sum()) if with_errors else 0
        return cls(
            x=unknown(size),
            reduced=unknown(reduced_size),
            jacobian=unknown(0, 0) if model.form.is_reduced else unknown(reduced_size, size),
            gradient=unknown(size),
            cov=unknown(free, free),
            loglike=unknown(),
            parameters=np.full(count, float(model.free.sum())),
            shrink=unknown(len(model.groups)),
            degenerate=np.zeros(count, bool),
            status=np.full(count, Status.BAD_DATA),
            message=np.full(count, "", object),
            **{name: np.zeros(count, int) for name in COUNTS},
        )

    def take(self, members: np.ndarray | list[int] | slice) -> "Estimates":
        """Return some of the members."""
        return Estimates(*[array[members] for array in vars(self).values()])

    def put(self, members: np.ndarray, other: "Estimates") -> None:
        """Overwrite some of the members."""
        for name, array in vars(self).items():
            array[members] = getattr(other, name)
