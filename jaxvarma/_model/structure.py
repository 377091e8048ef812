"""The plain VARMA that every form stands for, and how its flat vector becomes coefficients."""

from dataclasses import dataclass, field
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import kalman
from .._core.differencing import Differencing
from .._core.linalg import Numbers, matmul
from .._core.params import Params, Process
from .aggregation import Aggregation
from .blocks import Blocks, Shapes
from .lag_algebra import multiply

AR_KEYS = ("phi", "seasonal_phi")
MA_KEYS = ("theta", "seasonal_theta")
LAG_KEYS = ("phi", "theta", "seasonal_phi", "seasonal_theta")


@dataclass(frozen=True)
class Structure(Blocks):
    """Everything about a process that sets an array's shape, and so a compilation.

    The flat vector holds `phi`, `theta`, `seasonal_phi`, `seasonal_theta`, `mu`, `beta`,
    `integration`, the lower triangle of `sigma` and `df`, in that order, fixed entries included.

    With `integration`, the series also pass through `(I - K B)`. That block is the projection `K`:
    its `"diagonal"`, which is then fixed, or the `"full"` matrix.
    """

    m: int
    order: tuple[int, int, int]  # p, d, q
    seasonal_order: tuple[int, int, int, int] = (0, 0, 0, 1)  # P, D, Q, period
    mean: bool = True
    regressors: int = 0
    student: bool = False
    integration: str = ""
    aggregation: Aggregation = field(default_factory=Aggregation)

    @property
    def period(self) -> int:
        return self.seasonal_order[3]

    @property
    def lags(self) -> tuple[int, ...]:
        """The lag of each difference."""
        return (1,) * self.order[1] + (self.period,) * self.seasonal_order[1]

    @property
    def every_lag(self) -> tuple[int, ...]:
        """The lags of the differences of a series that `K` integrates."""
        return (*self.lags, 1) if self.integration else self.lags

    @property
    def lost(self) -> int:
        """How many rows differencing uses up."""
        return sum(self.every_lag)

    @property
    def lead(self) -> int:
        """How many empty rows go before aggregated data, to start the differences and the sums."""
        return self.lost + self.aggregation.reach if self.aggregation else 0

    @property
    def ar_degree(self) -> int:
        return self.order[0] + self.seasonal_order[0] * self.period

    @property
    def ma_degree(self) -> int:
        return self.order[2] + self.seasonal_order[2] * self.period

    @property
    def process_size(self) -> int:
        """The length of a state from which the series go on."""
        return self.m * max(self.ar_degree + self.lost, self.ma_degree + 1)

    @property
    def state_size(self) -> int:
        """The length of the Kalman filter's state: that, and what aggregates still have to sum."""
        return self.process_size + len(self.aggregation.remembered)

    @property
    def design_width(self) -> int:
        """The number of regression columns, the mean's included."""
        return self.mean + bool(self.integration) + self.regressors

    def spacing(self, key: str) -> int:
        """The number of rows between the lags of the factor `key`."""
        return self.period if key.startswith("seasonal") else 1

    @cached_property
    def shapes(self) -> Shapes:
        """The shape of every block; those that the model lacks are empty."""
        m, counts = self.m, (*self.order[::2], *self.seasonal_order[:3:2])
        lagged = {key: (count, m, m) for key, count in zip(LAG_KEYS, counts, strict=True)}
        return {
            **lagged,
            "mu": (m * self.mean,),
            "beta": (m, self.regressors),
            "integration": {"": (0,), "diagonal": (m,), "full": (m, m)}[self.integration],
            "sigma": (m, m),
            "df": () if self.student else (0,),
        }

    @cached_property
    def factors(self) -> tuple[str, ...]:
        """The lag polynomials that the model has."""
        return tuple(key for key in LAG_KEYS if key in self.keys)

    @cached_property
    def duplication(self) -> np.ndarray:
        """The matrix that takes `sigma`'s stored entries to all of them, with no scatter."""
        return np.eye(len(self.triangle[0]))[self.mirror.ravel()]

    def process(self, x: Array) -> Process:
        """Return the process of one JAX vector."""
        stored = x[self.slices["sigma"], None]
        sigma = matmul(jnp.asarray(self.duplication), stored).reshape(self.m, self.m)
        phi, theta, seasonal_phi, seasonal_theta = (self.block(x, key) for key in LAG_KEYS)
        return Process(phi, theta, seasonal_phi, seasonal_theta, sigma, self.period)

    def projection(self, x: Numbers) -> Numbers:
        """Return `K` as `(..., m, m)`."""
        block = self.block(x, "integration")
        return block if self.integration == "full" else block[..., None] * np.eye(self.m)

    def differencing(self, x: Array) -> Differencing:
        """Return what takes the levels to the process of one JAX vector."""
        return Differencing(self.lags, self.projection(x) if self.integration else None)

    def system(self, process: Process, differencing: Differencing) -> kalman.System:
        """Return the state space in which the data are seen."""
        return kalman.state_space(process, differencing, self.aggregation.window(self.process_size))

    def df(self, x: np.ndarray) -> np.ndarray:
        """Return the degrees of freedom of vectors in the user's units; infinite if normal."""
        return self.block(x, "df") if self.student else np.full(x.shape[:-1], np.inf)

    def regression(self, x: Numbers) -> Numbers:
        """Return the coefficients of the `design`, `(..., m, design_width)`.

        With `integration`, the mean `mu` is made of a level `(I - K) mu` and a drift `K mu`.
        """
        mu = self.block(x, "mu").reshape(*x.shape[:-1], self.m, int(self.mean))
        xp, beta = x.__array_namespace__(), self.block(x, "beta")
        if not self.integration:
            return xp.concatenate([mu, beta], axis=-1)
        slope = self.projection(x) @ mu
        return xp.concatenate([mu - slope, slope, beta], axis=-1)

    def regression_blocks(self, coefficients: np.ndarray) -> dict[str, np.ndarray]:
        """Return `mu` and `beta`, from the two side by side."""
        first = int(self.mean)
        return {"mu": coefficients[..., :first].sum(axis=-1), "beta": coefficients[..., first:]}

    def params(self, x: np.ndarray) -> Params:
        """Return one vector as NumPy `Params`, with the seasonal factors multiplied out."""
        phi, theta = (
            multiply(self.block(x, regular), self.block(x, seasonal), self.period)
            for regular, seasonal in (AR_KEYS, MA_KEYS)
        )
        mu = self.block(x, "mu").copy() if self.mean else np.zeros(self.m)
        return Params._make([phi, theta, self.block(x, "sigma"), mu])

    def design(self, exog: np.ndarray, first_row: np.ndarray | int = 0) -> np.ndarray:
        """Return the regression's columns in levels, for rows that start at `first_row`."""
        if not self.mean:
            return exog
        times = np.reshape(first_row, (-1, 1)) + self.lead + np.arange(exog.shape[1])
        kinds = [self.lags, self.every_lag] if self.integration else [self.lags]
        paths = np.stack([drift(times.max(initial=0) + 1, lags)[times] for lags in kinds], axis=2)
        return np.concatenate([np.broadcast_to(paths, (*exog.shape[:2], len(kinds))), exog], axis=2)


def drift(rows: int, lags: tuple[int, ...]) -> np.ndarray:
    """Return the path in levels whose differences are all 1: the mean's regressor."""
    path = np.ones(rows)
    for lag in lags:
        path = np.pad(path, (0, -rows % lag)).reshape(-1, lag).cumsum(axis=0).ravel()[:rows]
    return path
