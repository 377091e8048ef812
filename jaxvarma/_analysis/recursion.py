"""A fit's difference equation in NumPy, for running shocks through it."""

from typing import NamedTuple

import numpy as np

from .._model.structure import Structure


class Recursion(NamedTuple):
    """`state(t) = T state(t-1) + G a(t)`, with the filter's state. Its first block is the row."""

    feedback: np.ndarray  # the first block column of T; the rest of T is a shift
    loading: np.ndarray  # G

    @classmethod
    def of(cls, s: Structure, x: np.ndarray, levels: bool = True) -> "Recursion":
        """Return the recursion of the `levels`, or else of the differences."""
        phi, theta = map(np.asarray, s.params(x)[:2])
        ar = s.with_differences(phi, x) if levels else phi
        return cls(_stacked(ar, s), _stacked(np.concatenate([np.eye(s.m)[None], -theta]), s))

    def step(self, states: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        """Return the next `states`, `(count, size)`, given the next `shocks`, `(count, m)`."""
        m = shocks.shape[1]
        result = states[:, :m] @ self.feedback.T + shocks @ self.loading.T
        result[:, :-m] += states[:, m:]
        return result


def _stacked(blocks: np.ndarray, s: Structure) -> np.ndarray:
    """Return the blocks one under another, with zeros down to the state's length."""
    return np.pad(blocks.reshape(-1, s.m), [(0, s.process_size - len(blocks) * s.m), (0, 0)])
