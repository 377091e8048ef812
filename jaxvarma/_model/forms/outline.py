"""From a user's `order` to a form, once the data say how many series and regressors there are."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..aggregation import Aggregation
from ..shocks import Shocks
from ..structure import Season, Structure
from .base import Form


class Setting(NamedTuple):
    """The arguments that every form shares."""

    m: int
    regressors: int
    seasons: tuple[Season, ...]
    mean: bool | None
    shocks: Shocks
    aggregation: Aggregation
    stationary: bool = True

    def structure(
        self, order: tuple[int, int, int], mean: bool, integration: str = ""
    ) -> Structure:
        """Return the plain VARMA of this order."""
        shared = (self.regressors, self.shocks, integration, self.aggregation, self.stationary)
        return Structure(self.m, order, self.seasons, mean, *shared)

    def refuse_seasons(self, form: str) -> None:
        """Raise if there is a `seasonal_order`, for a `form` that takes none."""
        if self.seasons:
            raise ValueError(
                f"seasonal_order does not go with {form}: put seasonal dummies in exog"
            )


class Outline(NamedTuple):
    """A form, with what tells it from the others that share its compilation."""

    form: Form
    held: np.ndarray  # the entries that are no parameters of it, and are not shown; NaN for others
    order: tuple[int, int | tuple[int, ...], int]
    title: str
    equations: Sequence[str]  # in terms of `y(t)`, for the shocks `a(t)`
    in_levels: bool = False  # whether responses describe `y` itself unasked
    first: np.ndarray | None = None  # the plain vector at a start that came with the form
    saved_as: "Specification | None" = None  # if not as the specification itself


class Specification(abc.ABC):
    """What `fit` takes as an `order`. Each kind is a dataclass, whose fields are what is saved."""

    @abc.abstractmethod
    def _outline(self, setting: Setting) -> Outline:
        """Return the outline, or raise if `setting` does not suit this form."""


def deviation(s: Structure) -> str:
    """Write out `y(t)`, less any regression, and differenced at the lags of `s`."""
    level = "y(t) - beta x(t)" if s.regressors else "y(t)"
    differences = "".join(f"(1 - B^{lag})".replace("^1)", ")") for lag in s.lags)
    differences = ("(I - D B)" if s.integration == "diagonal" else "") + differences
    if not differences:
        return level
    return f"{differences} ({level})" if s.regressors else f"{differences} {level}"
