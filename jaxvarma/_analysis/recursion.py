"""A fit's difference equation in NumPy, for running shocks through it."""

from typing import NamedTuple

import numpy as np

from .._estimation.filter.uncompiled import feedback_and_loading
from .._model.structure import Structure


class Recursion(NamedTuple):
    """`state(t) = T state(t-1) + G a(t)`, with the filter's state. Its first block is the row."""

    feedback: np.ndarray  # the first block column of T; the rest of T is a shift
    loading: np.ndarray  # G

    @classmethod
    def of(cls, s: Structure, x: np.ndarray) -> "Recursion":
        """Return the recursion of the levels."""
        return cls(*np.hsplit(feedback_and_loading(s, x)[: s.process_size], 2))

    def step(self, states: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        """Return the next `states`, `(count, size)`, given the next `shocks`, `(count, m)`."""
        m = shocks.shape[1]
        result = states[:, :m] @ self.feedback.T + shocks @ self.loading.T
        result[:, :-m] += states[:, m:]
        return result
