"""A model inside a wider one, whose other entries are zero. Many models can share its programs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .structure import Structure


@dataclass(frozen=True)
class Widening:
    """Moves arrays between the plain vectors of two structures."""

    narrow: Structure
    wide: Structure

    @cached_property
    def _places(self) -> np.ndarray:
        numbers, places = np.arange(self.wide.size), []
        for key in self.narrow.keys:
            block = self.wide.block(numbers, key)[tuple(map(slice, self.narrow.shapes[key]))]
            places.append(self.narrow.stored(block) if key == "sigma" else block.ravel())
        return np.concatenate(places)

    def _index(self, axes: int) -> tuple:
        return (..., self._places[:, None], self._places) if axes == 2 else (..., self._places)

    def spread(self, a: np.ndarray, axes: int = 1) -> np.ndarray:
        """Widen the last axis of `a`, or its last two `axes`."""
        result = np.zeros((*a.shape[:-axes], *[self.wide.size] * axes))
        result[self._index(axes)] = a
        return result

    def gathered(self, a: np.ndarray, axes: int = 1) -> np.ndarray:
        """Undo `spread`."""
        return a[self._index(axes)]

    def design(self, x: np.ndarray) -> np.ndarray:
        """Give a design `(members, rows, k)` a column of zeros for each term that it lacks."""
        narrow, wide = self.narrow, self.wide
        lacking = (wide.mean - narrow.mean, wide.regressors - narrow.regressors)
        return np.pad(x, ((0, 0), (0, 0), lacking))


def with_orders(s: Structure, orders: list[tuple[int, int]], fill_season: bool) -> Structure:
    """Return `s` with the first of the `(p, q)` that holds its own.

    With `fill_season`, a single season gets both an AR and an MA term, if it has no more than that.
    """
    (p, d, q), seasons = s.order, s.seasons
    p, q = next(((a, b) for a, b in orders if p <= a and q <= b), (p, q))
    if fill_season and len(seasons) == 1 and max(seasons[0].P, seasons[0].Q) <= 1:
        seasons = (seasons[0]._replace(P=1, Q=1),)
    return replace(s, order=(p, d, q), seasons=seasons)
