"""The shape of a model, and the one place that knows how a flat vector becomes coefficients."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._core.linalg import matmul
from .._core.params import Process

AR_KEYS = ("phi", "seasonal_phi")
MA_KEYS = ("theta", "seasonal_theta")
LAG_KEYS = ("phi", "theta", "seasonal_phi", "seasonal_theta")


@dataclass(frozen=True)
class Structure:
    """Everything about a model that sets an array's shape, and so a compilation.

    The flat vector holds `phi`, `theta`, `seasonal_phi`, `seasonal_theta`, `mu`, `beta` and the
    lower triangle of `sigma`, in that order, fixed entries included.
    """

    m: int
    order: tuple[int, int, int]  # p, d, q
    seasonal_order: tuple[int, int, int, int] = (0, 0, 0, 1)  # P, D, Q, period
    mean: bool = True
    regressors: int = 0

    @property
    def period(self) -> int:
        return self.seasonal_order[3]

    @property
    def lags(self) -> tuple[int, ...]:
        """The lag of each difference."""
        return (1,) * self.order[1] + (self.period,) * self.seasonal_order[1]

    @property
    def lost(self) -> int:
        """How many rows differencing uses up."""
        return sum(self.lags)

    @property
    def ar_degree(self) -> int:
        return self.order[0] + self.seasonal_order[0] * self.period

    @property
    def ma_degree(self) -> int:
        return self.order[2] + self.seasonal_order[2] * self.period

    @property
    def state_size(self) -> int:
        """The length of the Kalman filter's state."""
        return self.m * max(self.ar_degree + self.lost, self.ma_degree + 1)

    @property
    def design_width(self) -> int:
        """The number of regression columns, the mean's included."""
        return self.mean + self.regressors

    def spacing(self, key: str) -> int:
        """The number of rows between the lags of the factor `key`."""
        return self.period if key.startswith("seasonal") else 1

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of every block; those that the model lacks are empty."""
        m, counts = self.m, (*self.order[::2], *self.seasonal_order[:3:2])
        lagged = {key: (count, m, m) for key, count in zip(LAG_KEYS, counts, strict=True)}
        return {**lagged, "mu": (m * self.mean,), "beta": (m, self.regressors), "sigma": (m, m)}

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each block lies in the vector."""
        sizes = {key: math.prod(shape) for key, shape in self.shapes.items()}
        sizes["sigma"] = self.m * (self.m + 1) // 2
        ends = np.cumsum(list(sizes.values())).tolist()
        return {key: slice(end - sizes[key], end) for key, end in zip(sizes, ends, strict=True)}

    @property
    def size(self) -> int:
        return self.slices["sigma"].stop

    @cached_property
    def keys(self) -> tuple[str, ...]:
        """The blocks that the model has."""
        return tuple(key for key, shape in self.shapes.items() if math.prod(shape))

    @cached_property
    def factors(self) -> tuple[str, ...]:
        """The lag polynomials that the model has."""
        return tuple(key for key in LAG_KEYS if key in self.keys)

    @cached_property
    def triangle(self) -> tuple[np.ndarray, ...]:
        """The rows and columns of `sigma`'s stored entries."""
        return np.tril_indices(self.m)

    @cached_property
    def mirror(self) -> np.ndarray:
        """For each entry of `sigma`, its place among the stored ones."""
        places = np.zeros((self.m, self.m), int)
        places[self.triangle] = range(len(self.triangle[0]))
        return np.maximum(places, places.T)

    @cached_property
    def duplication(self) -> Any:
        """The matrix that takes `sigma`'s stored entries to all of them, with no scatter."""
        return np.eye(len(self.triangle[0]))[self.mirror.ravel()]

    def block(self, x: Any, key: str) -> Any:
        """Return one block of vectors `(..., size)`. All but `sigma` are views."""
        part = x[..., self.slices[key]]
        if key == "sigma":
            return part[..., self.mirror]
        return part.reshape(x.shape[:-1] + self.shapes[key])

    def split(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Return the blocks that the model has, with the leading axes of `x`."""
        return {key: self.block(x, key) for key in self.keys}

    def join(self, blocks: dict[str, Any], batch: tuple[int, ...] = ()) -> np.ndarray:
        """Invert `split`. Blocks broadcast, and those not given are zero."""
        x = np.zeros((*batch, self.size))
        for key, value in blocks.items():
            if key == "sigma":
                x[..., self.slices[key]] = value[(..., *self.triangle)]
            elif key in self.keys:
                self.block(x, key)[...] = value
        return x

    def process(self, x: Any) -> Process:
        """Return the process of one JAX vector."""
        sigma = matmul(self.duplication, x[self.slices["sigma"], None]).reshape(self.m, self.m)
        phi, theta, seasonal_phi, seasonal_theta = (self.block(x, key) for key in LAG_KEYS)
        return Process(phi, theta, seasonal_phi, seasonal_theta, sigma, self.period)

    def regression(self, x: Any) -> Any:
        """Return `mu` beside `beta` as `(..., m, design_width)`, for NumPy or JAX vectors."""
        mu = self.block(x, "mu").reshape(*x.shape[:-1], self.m, int(self.mean))
        return x.__array_namespace__().concatenate([mu, self.block(x, "beta")], axis=-1)

    def regression_blocks(self, coefficients: np.ndarray) -> dict[str, np.ndarray]:
        """Invert `regression`."""
        first = int(self.mean)
        return {"mu": coefficients[..., :first].sum(axis=-1), "beta": coefficients[..., first:]}

    def names(self, series: tuple[str, ...], regressors: tuple[str, ...]) -> list[str]:
        """Return the label of every entry of the vector."""
        labels = [
            f"{key}{lag + 1}[{a},{b}]"
            for key in LAG_KEYS
            for lag in range(self.shapes[key][0])
            for a in series
            for b in series
        ]
        labels += [f"mu[{a}]" for a in series if self.mean]
        labels += [f"beta[{a},{x}]" for a in series for x in regressors]
        pairs = zip(*self.triangle, strict=True)
        return labels + [f"sigma[{series[i]},{series[j]}]" for i, j in pairs]
