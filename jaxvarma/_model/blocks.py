"""Named arrays laid end to end in one flat vector."""

import abc
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core.linalg import Numbers

PAIR = ("series", "other")
# The default prior's numbers, for `bayes.sample` and `bayes.prior` alike.
COEFFICIENT_SCALE = 1.0  # For one series, each partial autocorrelation is then uniform.
WIDE_SCALE = 2.5  # of a mean, a slope or a shock, in standard deviations of the data
CONCENTRATION = 1.0  # of the LKJ distribution, which is then uniform on correlation matrices


class Block(NamedTuple):
    """All that labels, scaling and `bayes.sample` need to know of an array of parameters."""

    shape: tuple[int, ...]
    # Each is one of `PAIR`, "regressor" or "relation"; or the first has a name that ends in "lag".
    axes: tuple[str, ...]
    powers: tuple[int, ...]  # of the unit of each axis' series or regressor
    prior: str  # the kind of default prior; `_bayes/priors.py` lists the kinds
    scale: float = COEFFICIENT_SCALE  # of that prior, unless its kind takes one from the data

    @classmethod
    def of_lags(cls, count: int, m: int, axis: str = "lag") -> "Block":
        """Return the block of a lag polynomial."""
        return cls((count, m, m), (axis, *PAIR), (0, 1, -1), "coefficient")

    def ticks(self, series: Sequence[str], regressors: Sequence[str]) -> list[Sequence[object]]:
        """Return each axis' labels. Lags and relations count from 1, and unnamed axes from 0."""
        if not self.axes:
            return [range(size) for size in self.shape]
        named = dict.fromkeys(PAIR, series) | {"regressor": regressors}
        pairs = zip(self.axes, self.shape, strict=True)
        return [named.get(axis) or range(1, size + 1) for axis, size in pairs]

    def labels(self, key: str, series: Sequence[str], regressors: Sequence[str]) -> list[str]:
        """Return labels such as `beta[a,x]` or `phi1[a,b]`, by rows."""
        ticks, names = self.ticks(series, regressors), [key]
        if self.axes and self.axes[0].endswith("lag"):
            names = [f"{key}{lag}" for lag in ticks.pop(0)]
        places = [f"[{','.join(map(str, place))}]" if place else "" for place in product(*ticks)]
        return [name + place for name in names for place in places]

    def units(self, scale: np.ndarray, x_scale: np.ndarray) -> np.ndarray:
        """Return the entries' units, from each member's units of the series and the regressors."""
        unit = np.ones((len(scale), *[1] * len(self.shape)))
        for i in (i for i, power in enumerate(self.powers) if power):
            own = (x_scale if self.axes[i] == "regressor" else scale)[:, : self.shape[i]]
            own = own.reshape(len(own), *[1] * i, -1, *[1] * (len(self.shape) - i - 1))
            unit = unit * own ** self.powers[i] if self.powers[i] > 0 else unit / own
        return unit


Declared = dict[str, Block]


class Blocks(abc.ABC):
    """Each block is flattened by rows. Of a symmetric one, only the lower triangle is stored."""

    symmetric: ClassVar[str | None] = "sigma"

    @property
    @abc.abstractmethod
    def declared(self) -> Declared:
        """Every block, in order. One that the model lacks may be empty."""

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {key: block.shape for key, block in self.declared.items()}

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
        return max((part.stop for part in self.slices.values()), default=0)

    @cached_property
    def keys(self) -> tuple[str, ...]:
        """The blocks that are not empty."""
        return tuple(key for key, shape in self.shapes.items() if math.prod(shape))

    @cached_property
    def triangle(self) -> tuple[np.ndarray, ...]:
        """The rows and columns of `sigma`'s stored entries, in a type that JAX never converts."""
        return tuple(np.array(np.tril_indices(self.shapes["sigma"][0]), np.int32))

    @cached_property
    def mirror(self) -> np.ndarray:
        """For each entry of `sigma`, its place among the stored ones."""
        places = np.zeros(self.shapes["sigma"], np.int32)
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

    def units(self, scale: np.ndarray, x_scale: np.ndarray) -> np.ndarray:
        """Return the unit of each entry of each member's vector."""
        units = {key: self.declared[key].units(scale, x_scale) for key in self.keys}
        return self.join(units, (len(scale),))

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
