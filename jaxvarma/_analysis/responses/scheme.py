"""What every way of identifying shocks provides, and the simplest: the order of the series.

Shocks `e(t)` are uncorrelated, and add `impact e(t)` to the model's own errors `a(t)`.
"""

import abc
import inspect
import warnings
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from ..._estimation.record import Record
from ..._estimation.status import FitWarning
from ..._model.structure import Structure
from ..directions import plain_directions

Notes = dict[str, float]  # further attributes of a result, by name


class Linearized(NamedTuple):
    """An impact, and independent errors of it and the plain vector, for the delta method.

    The first direction is the one that has no standard error.
    """

    impact: np.ndarray  # (m, k)
    directions: np.ndarray  # (count, size)
    turns: np.ndarray  # (count, m, k): the slopes of the impact
    notes: Notes


class Sample(NamedTuple):
    """Equally likely plain vectors, `(count, size)`, each with its impact, `(count, m, k)`."""

    x: np.ndarray
    impact: np.ndarray
    notes: Notes
    has_errors: bool = True  # whether the vectors show all the error of the estimates


class Scheme(abc.ABC):
    """A way to identify shocks, as the argument `identify` describes it."""

    @abc.abstractmethod
    def impact(self, record: Record) -> np.ndarray:
        """Return the `(m, k)` impact of shocks of unit variance, at the estimates."""

    @abc.abstractmethod
    def uncertainty(self, record: Record, ignored: Collection[str]) -> Linearized | Sample:
        """Return the impact that responses show, with its error and that of the estimates.

        The errors of the `ignored` blocks are left out.
        """

    @abc.abstractmethod
    def sample(self, record: Record, x: np.ndarray) -> Sample:
        """Return that impact for the posterior draws `x`."""

    def names(self, record: Record, count: int) -> list[str]:
        """Return the names of the shocks."""
        return [f"shock {j + 1}" for j in range(count)]


class Unit(Scheme):
    """No identification: each of the model's own errors moves by 1, and the others by nothing."""

    def impact(self, record: Record) -> np.ndarray:
        return np.eye(record.structure.m)

    def uncertainty(self, record: Record, ignored: Collection[str]) -> Linearized:
        m = record.structure.m
        return linearized(record, ignored, np.eye(m), lambda moves: np.zeros((len(moves), m, m)))

    def sample(self, record: Record, x: np.ndarray) -> Sample:
        return Sample(x, np.tile(self.impact(record), (len(x), 1, 1)), {})


class Ordered(Scheme):
    """Cholesky's shocks: on impact, each moves its own series and the later ones."""

    def impact(self, record: Record) -> np.ndarray:
        return cholesky_impact(record.structure, record.plain)

    def uncertainty(self, record: Record, ignored: Collection[str]) -> Linearized:
        s, root = record.structure, self.impact(record)
        inverse, weights = np.tril(np.linalg.inv(root)), np.tri(s.m) - np.eye(s.m) / 2

        def slopes(directions: np.ndarray) -> np.ndarray:
            return root @ (inverse @ s.block(directions, "sigma") @ inverse.T * weights)

        return linearized(record, ignored, root, slopes)

    def sample(self, record: Record, x: np.ndarray) -> Sample:
        return Sample(x, cholesky_impact(record.structure, x), {})

    def names(self, record: Record, count: int) -> list[str]:
        return [*record.model.series]


def linearized(
    record: Record,
    ignored: Collection[str],
    impact: np.ndarray,
    slopes: Callable[[np.ndarray], np.ndarray],
) -> Linearized:
    """Return the errors of an `impact` that is a function of the estimates, with these `slopes`."""
    known, void = plain_directions(record, ignored)
    directions = np.vstack([void, known])
    return Linearized(impact, directions, slopes(directions), {})


def cholesky_impact(s: Structure, x: np.ndarray) -> np.ndarray:
    """Return the impact of shocks that are ordered as the series are."""
    try:
        return np.linalg.cholesky(s.block(x, "sigma"))
    except np.linalg.LinAlgError:
        raise ValueError("sigma is singular, so there are no orthogonal shocks") from None


def caution(message: str) -> None:
    """Issue a `FitWarning` that points at the user's call."""
    frame, depth = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxvarma."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, FitWarning, stacklevel=depth)
