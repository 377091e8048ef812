"""Named arrays laid end to end in one flat vector."""

import abc
import math
from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .._core.linalg import Numbers

Shapes = dict[str, tuple[int, ...]]


class Blocks(abc.ABC):
    """Each block is flattened by rows. Of a symmetric one, only the lower triangle is stored."""

    symmetric: ClassVar[str | None] = "sigma"

    @property
    @abc.abstractmethod
    def shapes(self) -> Shapes:
        """The shape of every block, in order. One that the model lacks may be empty."""

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each block lies in the vector."""
        slices, start = {}, 0
        for key, shape in self.shapes.items():
            size = len(self.triangle[0]) if key == self.symmetric else math.prod(shape)
            slices[key] = slice(start, start + size)
            start += size
        return slices

    @cached_property
    def size(self) -> int:
        return max(part.stop for part in self.slices.values())

    @cached_property
    def keys(self) -> tuple[str, ...]:
        """The blocks that are not empty."""
        return tuple(key for key, shape in self.shapes.items() if math.prod(shape))

    @cached_property
    def triangle(self) -> tuple[np.ndarray, ...]:
        """The rows and columns of `sigma`'s stored entries."""
        return np.tril_indices(self.shapes["sigma"][0])

    @cached_property
    def mirror(self) -> np.ndarray:
        """For each entry of `sigma`, its place among the stored ones."""
        places = np.zeros(self.shapes["sigma"], int)
        places[self.triangle] = range(len(self.triangle[0]))
        return np.maximum(places, places.T)

    def stored(self, sigma: Numbers) -> Numbers:
        """Return the lower triangles of `(..., m, m)` matrices, by rows."""
        rows, columns = self.triangle
        return sigma[..., rows, columns]

    def block(self, x: Numbers, key: str) -> Numbers:
        """Return one block of vectors `(..., size)`. All but a symmetric one are views."""
        part = x[..., self.slices[key]]
        if key == self.symmetric:
            return part[..., self.mirror]
        return part.reshape(x.shape[:-1] + self.shapes[key])

    def mask(self, *keys: str) -> np.ndarray:
        """Return which entries of the vector belong to these blocks, if it has them."""
        chosen = np.zeros(self.size, bool)
        for key in set(keys) & set(self.keys):
            chosen[self.slices[key]] = True
        return chosen

    def split(self, x: Numbers) -> dict[str, Numbers]:
        """Return the blocks that are not empty, with the leading axes of `x`."""
        return {key: self.block(x, key) for key in self.keys}

    def join(
        self, blocks: Mapping[str, ArrayLike], batch: tuple[int, ...] = (), fill: float = 0.0
    ) -> np.ndarray:
        """Invert `split`. Blocks broadcast, and those not given hold `fill`."""
        x = np.full((*batch, self.size), float(fill))
        for key in set(blocks) & set(self.keys):
            if key == self.symmetric:
                x[..., self.slices[key]] = self.stored(np.asarray(blocks[key]))
            else:
                self.block(x, key)[...] = blocks[key]
        return x
