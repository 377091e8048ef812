"""What every way of identifying shocks provides, Cholesky's way, and the responses to shocks.

Shocks `e(t)` are uncorrelated, and add `impact e(t)` to the model's own errors `a(t)`. Responses
are found in NumPy for many vectors `x`, `(count, size)`, at once. `impact` is then `(count, m, k)`:
the effect of each of `k` shocks in its own row. The arithmetic is rational, so a complex step gives
exact derivatives.
"""

import abc
import inspect
import warnings
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from ..._core.params import checked_flag
from ..._families.delta import reduced_directions
from ..._families.results import Results
from ..._model.lag_algebra import response
from ..._model.model import Model
from ..._model.structure import AR_KEYS, MA_KEYS, Structure
from ..._optimize.status import FitWarning

Notes = dict[str, float]  # further attributes of a result, by name
_MOST_CELLS = 4_000_000
_CACHED_NUMBERS = 2**16  # The lag coefficients of one batch stay in the processor's cache.


class Linearized(NamedTuple):
    """An impact, and independent errors of it and the reduced form, for the delta method.

    The first direction is the one that has no standard error.
    """

    impact: np.ndarray  # (m, k)
    directions: np.ndarray  # (count, size)
    turns: np.ndarray  # (count, m, k): the derivatives of the impact
    notes: Notes


class Sample(NamedTuple):
    """Equally likely reduced forms, `(count, size)`, each with its impact, `(count, m, k)`."""

    x: np.ndarray
    impact: np.ndarray
    notes: Notes
    has_errors: bool = True  # whether the vectors show all the error of the estimates


class Scheme(abc.ABC):
    """A way to identify shocks, as the argument `identify` describes it."""

    @abc.abstractmethod
    def impact(self, results: Results) -> np.ndarray:
        """Return the `(m, k)` impact of shocks of unit variance, at the estimates."""

    @abc.abstractmethod
    def uncertainty(self, results: Results, ignored: Collection[str]) -> Linearized | Sample:
        """Return the impact that responses show, with its error and that of the estimates.

        The errors of the `ignored` blocks are left out.
        """

    @abc.abstractmethod
    def sample(self, results: Results, x: np.ndarray) -> Sample:
        """Return that impact for the posterior draws `x`."""

    def names(self, results: Results, count: int) -> list[str]:
        """Return the names of the shocks."""
        return [f"shock {j + 1}" for j in range(count)]


class Unit(Scheme):
    """No identification: each of the model's own errors moves by 1, and the others by nothing."""

    def impact(self, results: Results) -> np.ndarray:
        return np.eye(results.structure.m)

    def uncertainty(self, results: Results, ignored: Collection[str]) -> Linearized:
        m = results.structure.m
        return linearized(results, ignored, np.eye(m), lambda moves: np.zeros((len(moves), m, m)))

    def sample(self, results: Results, x: np.ndarray) -> Sample:
        return Sample(x, np.tile(self.impact(results), (len(x), 1, 1)), {})


class Ordered(Scheme):
    """Cholesky's shocks: on impact, each moves its own series and the later ones."""

    def impact(self, results: Results) -> np.ndarray:
        return cholesky_impact(results.structure, results.reduced)

    def uncertainty(self, results: Results, ignored: Collection[str]) -> Linearized:
        s, root = results.structure, self.impact(results)
        inverse, weights = np.tril(np.linalg.inv(root)), np.tri(s.m) - np.eye(s.m) / 2

        def jacobian(directions: np.ndarray) -> np.ndarray:
            return root @ (inverse @ s.block(directions, "sigma") @ inverse.T * weights)

        return linearized(results, ignored, root, jacobian)

    def sample(self, results: Results, x: np.ndarray) -> Sample:
        return Sample(x, cholesky_impact(results.structure, x), {})

    def names(self, results: Results, count: int) -> list[str]:
        return [*results.model.series]


def linearized(
    results: Results,
    ignored: Collection[str],
    impact: np.ndarray,
    jacobian: Callable[[np.ndarray], np.ndarray],
) -> Linearized:
    """Return the errors of an `impact` that depends on the estimates, with this `jacobian`."""
    known, void = reduced_directions(results, ignored)
    directions = np.vstack([void, known])
    return Linearized(impact, directions, jacobian(directions), {})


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


def series_response(
    s: Structure, x: np.ndarray, levels: bool, shocks: np.ndarray, rows: int
) -> np.ndarray:
    """Return the `response` of the `levels`, or else of the differences, to rows of `shocks`."""
    ar, ma = s.multiplied(x, AR_KEYS), s.multiplied(x, MA_KEYS)
    return response(s.with_differences(ar, x) if levels else ar, ma, shocks, rows)


class ResponseRequest(NamedTuple):
    """What is asked about some shocks: `rows` of their responses, or of their variance shares."""

    s: Structure
    rows: int
    levels: bool
    kind: str = "responses"  # or "cumulative", or "shares"

    @classmethod
    def checked(cls, model: Model, rows: int, levels: bool, kind: str) -> "ResponseRequest":
        """Return the request for a user's arguments."""
        s = model.structure
        if rows * s.m**2 > _MOST_CELLS:
            raise ValueError(f"steps must be below {_MOST_CELLS // s.m**2} for {s.m} series")
        return cls(s, rows, checked_flag("levels", levels) or model.form.in_levels, kind)

    @property
    def batch(self) -> int:
        """How many vectors to take at once."""
        s = self.s
        lags = s.ar_degree + s.ma_degree + s.lost
        return max(1, min(_CACHED_NUMBERS // (lags + 1), _MOST_CELLS // self.rows) // s.m**2)

    def __call__(self, x: np.ndarray, impact: np.ndarray) -> np.ndarray:
        """Return `(count, rows, m, k)`."""
        one = self._shares if self.kind == "shares" else self._responses
        parts = [slice(i, i + self.batch) for i in range(0, len(x), self.batch)]
        with np.errstate(over="ignore", invalid="ignore"):  # Explosive roots overflow in the end.
            found = np.concatenate([one(x[part], impact[part]) for part in parts])
            return found.cumsum(axis=1) if self.kind == "cumulative" else found

    def _responses(self, x: np.ndarray, impact: np.ndarray) -> np.ndarray:
        return series_response(self.s, x, self.levels, impact[:, None], self.rows)

    def _shares(self, x: np.ndarray, impact: np.ndarray) -> np.ndarray:
        """Fewer shocks than series may be of any size, and explain only part of the variance."""
        if impact.shape[2] == self.s.m > 1:
            parts = (self._responses(x, impact) ** 2).cumsum(axis=1)
            return parts / parts.sum(axis=3, keepdims=True)
        sigma = self.s.block(x, "sigma")
        psi = self._responses(x, np.broadcast_to(np.eye(self.s.m), sigma.shape))
        total = (psi @ sigma[:, None] * psi).sum(axis=3, keepdims=True).cumsum(axis=1)
        sizes = (impact * np.linalg.solve(sigma, impact)).sum(axis=1)[:, None, None]
        return ((psi @ impact[:, None]) ** 2).cumsum(axis=1) / sizes / total
