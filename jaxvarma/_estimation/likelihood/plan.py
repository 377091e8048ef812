"""How a likelihood is computed: the static `Plan`, its `Layout`, and the `Data` that go with it."""

import abc
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar, Generic, NamedTuple

import numpy as np
from jax import Array

from ..._core.innovations import Innovations
from ..._core.law import Law
from ..._core.linalg import Numbers
from ..._core.terms import Terms
from ..._model.forms.base import Form
from ..._model.structure import Structure, trimmed
from .scaling import Scaled


class Data(NamedTuple, Generic[Numbers]):
    """One member's scaled data, all as floats. On the host, each array leads with the member."""

    w: Numbers  # (rows, c, m): the data, then an indicator column for each unknown cell
    design: Numbers  # (rows, k)
    extra: Numbers  # whatever else the layout needs
    design_moments: Numbers  # (2, k, k): cross-products of the differenced design, and of its jumps
    length: Numbers  # rows left after differencing
    truncate: Numbers
    prior: Numbers  # (3, size): the fields of a `Penalty`, where there is one
    spent: Numbers  # the effective number of coefficients in an equation, with `shrink`
    repulsion: Numbers  # the weight of the barrier as a part of the prior
    frame: Numbers  # (2, ..): offsets and units of the form's vector, then of the plain one
    held: Numbers  # the fixed entries of the law of the shocks; NaN for the free ones


@dataclass(frozen=True)
class Layout(abc.ABC):
    """A way to hold the data, with the likelihood that reads them."""

    loses_digits: ClassVar[bool] = False  # where coefficients are huge and roots on the circle
    is_partial: ClassVar[bool] = False  # whether some admissible points are beyond it

    @abc.abstractmethod
    def unknowns(self, s: Structure, gaps: np.ndarray) -> np.ndarray:
        """Return the part of `gaps`, `(members, rows, m)`, that needs indicator columns."""

    @abc.abstractmethod
    def arrays(self, s: Structure, scaled: Scaled, indicators: np.ndarray) -> list[np.ndarray]:
        """Return `w`, `design` and `extra`, given the `indicators` of the unknowns."""

    @abc.abstractmethod
    def terms(self, plan: "Plan", x: Array, data: Data[Array]) -> Terms:
        """Return the likelihood of the plain vector `x`."""

    def innovations(self, plan: "Plan", x: Array, data: Data[Array]) -> Innovations:
        """Return each row's one-step errors at the plain vector `x`."""
        raise TypeError(f"{self} keeps no rows")

    def is_well_inside(self, s: Structure, plain: np.ndarray) -> np.ndarray:
        """Return which plain vectors of the scaled data are far from any that are beyond it."""
        return np.ones(len(plain), bool)

    def compiled_form(self, form: Form) -> Form:
        """Return as much of `form` as the kernels need. By default they get differenced data."""
        return _without_differences(form) if form.structure.lags else form

    def largest_matrix(self, s: Structure) -> int:
        """Return the rows of the largest matrix in the likelihood's loops."""
        return s.state_size

    def filter_numbers(self, s: Structure, columns: int) -> int:
        """Return how many numbers a filter carries from row to row, if there is one."""
        return 0


@lru_cache(maxsize=64)
def _without_differences(form: Form) -> Form:
    s, (p, _, q) = form.structure, form.structure.order
    seasons = trimmed([season._replace(D=0) for season in s.seasons])
    return replace(form, structure=replace(s, order=(p, 0, q), seasons=seasons))


class Plan(NamedTuple):
    """All that a compiled likelihood depends on, besides the shapes of its `Data`."""

    form: Form
    layout: Layout
    conditional: bool = False
    truncated: bool = False
    walled: bool = False  # Roots are kept inside the circle by a barrier, and not left to cross it.
    shrunk: bool = False

    @property
    def ridge(self) -> float:
        """The precision that the search adds to the information on whitened coefficients.

        It keeps steps finite where factors cancel. A prior does that by itself.
        """
        return 1e-3 if self.shrunk else 1.0

    @property
    def structure(self) -> Structure:
        return self.form.structure


def searched_law(s: Structure, x: Numbers, held: Numbers) -> Law:
    """Return the law of the shocks at a search vector."""
    return s.law(s.shocks.natural(x, held))


def plain_vector(plan: Plan, x: Array, frame: Array) -> Array:
    """Return the plain vector of the scaled data, from a search vector of the form."""
    if plan.form.is_plain:
        return x
    (offset, unit), (plain_offset, plain_unit) = frame[:, : len(x)], frame[:, len(x) :]
    return (plan.form.plain(offset + unit * x) - plain_offset) / plain_unit
