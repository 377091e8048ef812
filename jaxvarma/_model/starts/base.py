"""What a form's starting points are made from, and what they offer the search."""

import abc
from typing import NamedTuple

import numpy as np

AR_START, MA_START = 0.9995, 0.97  # the largest inverse roots of a start


class StartData(NamedTuple):
    """The first rows of each member, as the search sees them."""

    w: np.ndarray  # (members, rows, m): scaled, differenced, less the regression, gaps filled
    lengths: np.ndarray
    fixed: np.ndarray  # (members, size): search vectors, NaN where free
    zero: np.ndarray  # (members, size): the search vectors of a user's vector of zeros


class Starts(abc.ABC):
    """Search vectors, numbered from 0. Start `i` of a member depends on no other member."""

    @property
    @abc.abstractmethod
    def simplest(self) -> np.ndarray:
        """Each member's most cautious point, which also completes a user's partial start."""

    @abc.abstractmethod
    def points(self, numbers: range, members: np.ndarray) -> np.ndarray:
        """Return the starts `numbers` of each member, `(len(numbers) * len(members), size)`."""

    def along_the_trend(self, members: np.ndarray) -> np.ndarray:
        """Return rounds of further starts for series that trend, if the form has any."""
        return self.simplest[:0]

    @property
    def reach(self) -> np.ndarray:
        """How far each member's first step from a later start may move a lag coefficient."""
        return np.full(len(self.simplest), np.inf)
