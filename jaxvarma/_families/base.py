"""What a family of models must provide, and the registry that finds a model's family.

A family owns its estimator, its filter, its forecast and the saved form of its state. Updating,
backtests, diagnostics and saving are written once, against `Family` and `Filter`. All arrays here
are in the model's units: preprocessing is applied before a family is called, and undone after.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from .._data.labels import Labels
from .._data.series import Series
from .._model.model import Model
from .._prep.calendar import Rows
from .._prep.preprocessing import Preprocessing
from .._runtime.programs import in_bulk

if TYPE_CHECKING:
    from .._distributions.base import Distribution, Draw
    from .._optimize.status import Estimates, Options
    from .results import PanelResults, Results

# All that the rows so far say about later ones: a family's own named tuple of arrays, whose field
# `rows` counts them.
State = Any


class Filter(Protocol):
    """A filter's pass over some rows. Arrays are `(rows, m)`."""

    @property
    def predicted(self) -> np.ndarray:
        """Each row, as the rows before it predict it."""

    @property
    def spread(self) -> np.ndarray:
        """The standard deviations of those predictions' errors."""

    @property
    def loglike(self) -> float:
        """The log density of these rows, given any before them."""

    @property
    def state(self) -> State:
        """The state after the last row."""

    def one_step_cov(self, rows: np.ndarray) -> np.ndarray:
        """Return the covariance of the errors in the rows at these positions, `(rows, m, m)`."""


class Future(NamedTuple):
    """The rows to forecast, and what is asked of them."""

    rows: Rows
    given: np.ndarray  # (steps, m), NaN where free
    aggregated: bool
    estimation_error: bool
    scenario: Any = None  # the structural shocks that are to bring the given cells about


class Bootstrap(NamedTuple):
    """A forecast that exists only as resampled paths."""

    draw: "Draw"
    usual_variance: np.ndarray | None  # of each cell, without outliers and changes of trend


class Latent(Protocol):
    """The analyses of a family whose shocks are those of unobserved factors."""

    def names(self, results: "Results") -> list[str]:
        """Return the factors' names."""

    def smoothed(self, results: "Results") -> tuple[np.ndarray, np.ndarray]:
        """Return the factors' mean and standard error, given all the rows."""

    def responses(
        self, results: "Results", rows: int, kind: str, identify: object
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return this `kind` of `ResponseRequest`, `(rows, m, k)`, and its standard error."""

    def contributions(self, results: "Results", identify: object) -> tuple[np.ndarray, np.ndarray]:
        """Return the smoothed shocks, `(n, k)`, and what each has added to each series so far."""

    def news(
        self, results: "Results", old: Series, new: Series, target: tuple[int, int]
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """Return every cell's mean given the `old` data, the `target` cell's given the `new`, and
        the weight of every cell in the latter.
        """


class Family(Protocol):
    """A family has no state of its own. Members with a body here are defaults."""

    is_conditional: bool = False  # whether the likelihood is conditional on how the series start
    is_maximum: bool = True  # whether the estimates maximise it
    largest_hessian: float = math.inf  # free parameters, beyond which it keeps the leading terms
    # If each series is estimated apart, with its preprocessing: what joins those fits.
    from_separate_fits: "Callable[[Any, Model, Labels, Series, Rows], Results] | None" = None
    latent: Latent | None = None

    def estimate(
        self,
        model: Model,
        series: Series,
        options: "Options",
        start: np.ndarray | None = None,
        hints: Sequence[np.ndarray] = (),
        vectorize: bool = False,
    ) -> "Estimates":
        """Fit every member. One that cannot be fitted gets `BAD_DATA`, with the reason.

        `start` is a vector in the user's units, NaN where we may choose. `hints` are more points.
        """

    def loglike(
        self, results: "Results", blocks: dict[str, Array], y: Any, exog: Any, rows: Rows | None
    ) -> Array:
        """Return the log-likelihood of any `y` and `exog` at the model's `blocks`, in pure JAX.

        `rows` are given if the results have preprocessing.
        """

    def filter(self, results: "Results") -> Filter:
        """Filter the data from the first row."""

    def filter_later(self, results: "Results", y: np.ndarray, rows: Rows) -> Filter:
        """Filter the values `y` of the `rows` that follow the results' state."""

    def smooth(self, results: "Results", aggregated: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's mean and standard error, given all the rows."""

    def forecast(self, results: "Results", future: Future) -> "Distribution | Bootstrap":
        """Return the distribution of the rows that follow the results' state."""

    def encode(self, results: "Results") -> dict[str, Any]:
        """Return the state, and whatever else forecasts need, as entries of a saved member."""

    def decode(self, saved: dict[str, Any], model: Model) -> dict[str, Any]:
        """Return the fields of a `Results` that `encode` saved."""

    def filter_to_end(self, results: "Results") -> tuple[float, State]:
        """Return only the log-likelihood and the last state of `filter`."""
        return results.filter.loglike, results.filter.state

    def states(self, panel: "PanelResults") -> dict[int, State]:
        """Return the last state of each member of the panel's batch that has estimates."""
        return {i: panel.member(i).state for i in panel.fitted}

    def forecast_batch(
        self, panel: "PanelResults", members: np.ndarray, futures: list[Future]
    ) -> "Iterator[tuple[Any, Distribution | Bootstrap]]":
        """Yield the forecasts of some `members`, each with its position or their positions."""
        for i, future in zip(members, futures, strict=True):
            yield i, self.forecast(panel.member(i, with_state=True), future)

    def prediction_errors(
        self, results: "Results", parts: list[slice]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the one-step errors and their covariances, for consecutive `parts` of the rows."""
        errors, rows = results.data.y[0] - results.filter.predicted, np.arange(results.length)
        return ((errors[part], results.filter.one_step_cov(rows[part])) for part in parts)

    def shocks(self, results: "Results", kind: str) -> np.ndarray:
        """Return the residuals of the kind `"smoothed"` or `"conditional"`."""
        return results.data.y[0] - results.filter.predicted

    def resampled_shocks(self, results: "Results") -> np.ndarray:
        """Return the standardized residuals that its forecasts draw from, if any."""
        return np.zeros((0, results.structure.m))

    def innovation_cov(self, results: "Results") -> np.ndarray:
        """Return the covariance of the one-step errors after a long run of complete rows."""
        return results.structure.block(results.reduced, "sigma")

    def lost(self, model: Model) -> int:
        """Return how many first rows the likelihood leaves out."""
        return model.structure.lost

    def sample_length(self, results: "Results") -> int:
        """Return how many rows came before any update, where that matters to the filter."""
        return results.length

    def launched(self, results: "Results", before: Preprocessing, y: np.ndarray) -> "Results":
        """Return the results, ready for rows `y` in which a series may leave zero for the first
        time. `before` is the preprocessing before those rows.
        """
        return results


def family_of(model: Model) -> Family:
    """Return the family that `specify` chose."""
    return _registered(model.family)


def estimate(model: Model, *args: Any, **kwargs: Any) -> "Estimates":
    """`Family.estimate`, by the model's own family."""
    return family_of(model).estimate(model, *args, **kwargs)


@in_bulk()
def estimate_in_bulk(*args: Any, **kwargs: Any) -> "Estimates":
    """`estimate`, as one of many such calls."""
    return estimate(*args, **kwargs)


@cache
def _registered(name: str) -> Family:
    """Families build on the results, so they are imported only when asked for."""
    return import_module(f"jaxvarma._families.{name}.family").FAMILY
