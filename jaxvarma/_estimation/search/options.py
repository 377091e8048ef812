"""The arguments of `fit` that steer the search, checked."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

from ..._core.boundary import checked_choice, checked_count

STDERR_KINDS = ("hessian", "fixed_sigma", "opg", "robust", None)
BY_INFORMATION = "information"  # the kind that `auto` uses, which needs no Hessian
MOST_STARTS = 1000


class Progress(NamedTuple):
    """What a `monitor` is told.

    `gradient_norm` is the largest slope in a free parameter, on data scaled to unit variance.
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
