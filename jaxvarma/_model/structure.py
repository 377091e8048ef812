"""The reduced form that every parameterisation maps to, and the coefficients in its vector."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import kalman
from .._core.densities import InnovationDistribution
from .._core.linalg import Numbers, matmul
from .._core.params import Factor, Params, Process
from .._core.polynomials import Differencing
from .aggregation import Aggregation
from .blocks import PAIR, Block, Blocks, Declared
from .lag_algebra import multiply
from .shocks import NORMAL, Shocks

_PREFIXES = ("", "seasonal_", "seasonal2_", "seasonal3_", "seasonal4_")
MOST_SEASONS = len(_PREFIXES) - 1
AR_KEYS = tuple(f"{prefix}phi" for prefix in _PREFIXES)
MA_KEYS = tuple(f"{prefix}theta" for prefix in _PREFIXES)
PAIRS = tuple(zip(AR_KEYS, MA_KEYS, strict=True))
LAG_KEYS = tuple(key for pair in PAIRS for key in pair)


class Season(NamedTuple):
    """The orders of one seasonal factor. The default is no factor."""

    P: int = 0
    D: int = 0
    Q: int = 0
    period: int = 1


def trimmed(seasons: list[Season]) -> tuple[Season, ...]:
    """Drop the empty seasons at the end. Earlier ones keep their place, which names the blocks."""
    kept = [season if any(season[:3]) else Season() for season in seasons]
    while kept and kept[-1] == Season():
        kept.pop()
    return tuple(kept)


@dataclass(frozen=True)
class Structure(Blocks):
    """Everything about a process that sets an array's shape, and so a compilation.

    The flat vector holds `phi` and `theta`; `seasonal_phi` and `seasonal_theta`, then
    `seasonal2_phi` and so on; `mu`, `beta`, `integration`, the lower triangle of `sigma`, and the
    blocks of the `shocks`, in that order, fixed entries included.

    With `integration`, the series also pass through `(I - K B)`. That block is the projection `K`:
    its `"diagonal"`, which is then fixed, or the `"full"` matrix.

    Unless it is `stationary`, the model is a VAR given its first rows. Then `phi` takes the part of
    the differences, and the process that it leaves is white noise.
    """

    m: int
    order: tuple[int, int, int]  # p, d, q
    seasons: tuple[Season, ...] = ()
    mean: bool = True
    regressors: int = 0
    shocks: Shocks = NORMAL
    integration: str = ""
    aggregation: Aggregation = field(default_factory=Aggregation)
    stationary: bool = True

    @cached_property
    def _orders(self) -> dict[str, Season]:
        """The orders of the factor that each lag polynomial belongs to."""
        every = (Season(*self.order), *self.seasons, *[Season()] * MOST_SEASONS)
        return {key: orders for pair, orders in zip(PAIRS, every, strict=False) for key in pair}

    @property
    def period(self) -> int:
        """The longest season, or 1."""
        return max((season.period for season in self.seasons), default=1)

    @cached_property
    def lags(self) -> tuple[int, ...]:
        """The lag of each difference."""
        return (1,) * self.order[1] + tuple(f.period for f in self.seasons for _ in range(f.D))

    @property
    def every_lag(self) -> tuple[int, ...]:
        """The lags of the differences of a series that `K` integrates."""
        return (*self.lags, 1) if self.integration else self.lags

    @property
    def lost(self) -> int:
        """How many rows differencing uses up, or a VAR in levels is conditional on."""
        return sum(self.every_lag) if self.stationary else self.ar_degree

    @property
    def lead(self) -> int:
        """How many empty rows go before sums or noisy data, which cannot start the differences."""
        return self.lost + self.aggregation.reach if self.aggregation or self.is_noisy else 0

    @property
    def is_noisy(self) -> bool:
        """Whether the series are measured with error."""
        return "noise" in self.shocks.keys

    def noise(self, x: np.ndarray) -> np.ndarray:
        """Return the variances of those errors, `(..., m)`; zeros if there are none."""
        return self.block(x, "noise") if self.is_noisy else np.zeros((*x.shape[:-1], self.m))

    @cached_property
    def ar_degree(self) -> int:
        return self.order[0] + sum(f.P * f.period for f in self.seasons)

    @property
    def ma_degree(self) -> int:
        return self.order[2] + sum(f.Q * f.period for f in self.seasons)

    @property
    def process_size(self) -> int:
        """The length of a state from which the series go on."""
        return self.m * max(self.ar_degree + sum(self.every_lag), self.ma_degree + 1)

    @cached_property
    def state_size(self) -> int:
        """The length of the Kalman filter's state: that, and what aggregates still have to sum."""
        return self.process_size + len(self.aggregation.remembered)

    @property
    def design_width(self) -> int:
        """The number of regression columns, the mean's included."""
        return self.mean + bool(self.integration) + self.regressors

    def spacing(self, key: str) -> int:
        """The number of rows between the lags of the factor `key`."""
        return self._orders[key].period

    @cached_property
    def declared(self) -> Declared:
        m, lagged = self.m, {}
        for ar, ma in PAIRS:
            lagged[ar] = Block.of_lags(self._orders[ar].P, m, ar.replace("phi", "ar_lag"))
            lagged[ma] = Block.of_lags(self._orders[ma].Q, m, ma.replace("theta", "ma_lag"))
        integration = Block((m * bool(self.integration),), ("series",), (0,), "held")
        if self.integration == "full":
            integration = Block((m, m), PAIR, (1, -1), "held")
        return {
            **lagged,
            "mu": Block((m * self.mean,), ("series",), (1,), "located"),
            "beta": Block((m, self.regressors), ("series", "regressor"), (1, -1), "located"),
            "integration": integration,
            "sigma": Block((m, m), PAIR, (1, 1), "covariance"),
            **self.shocks.declared,
        }

    @cached_property
    def factors(self) -> tuple[str, ...]:
        """The lag polynomials that the model has."""
        return tuple(key for key in LAG_KEYS if key in self.keys)

    @cached_property
    def pairs(self) -> tuple[tuple[str, str], ...]:
        """The AR and MA keys of each factor that has either."""
        return tuple(pair for pair in PAIRS if set(pair) & set(self.keys))

    @cached_property
    def duplication(self) -> np.ndarray:
        """The matrix that takes `sigma`'s stored entries to all of them, with no scatter.

        Give it to JAX with a dtype. JAX 0.10 remembers an array's first precision for its lifetime.
        """
        return np.eye(len(self.triangle[0]))[self.mirror.ravel()]

    def process(self, x: Array) -> Process:
        """Return the process of one JAX vector."""
        stored = x[self.slices["sigma"], None]
        sigma = matmul(jnp.asarray(self.duplication, x.dtype), stored).reshape(self.m, self.m)
        seasons = tuple(
            Factor(self.block(x, ar), self.block(x, ma), self.spacing(ar))
            for ar, ma in self.pairs
            if ar != "phi"
        )
        phi = self.block(x, "phi")[: None if self.stationary else 0]
        noise = self.block(x, "noise") if self.is_noisy else None
        return Process(phi, self.block(x, "theta"), sigma, seasons, noise)

    def multiplied(self, x: np.ndarray, keys: tuple[str, ...]) -> np.ndarray:
        """Return the product of the `AR_KEYS` or the `MA_KEYS` of vectors, `(..., lags, m, m)`."""
        product = self.block(x, keys[0]).copy()
        for key in (key for key in keys[1:] if key in self.keys):
            product = multiply(product, self.block(x, key), self.spacing(key))
        return product

    def with_differences(self, ar: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the AR coefficients of the levels, from those of the differences."""
        for lag in self.lags:
            ar = multiply(ar, np.eye(self.m)[None], lag)
        return multiply(ar, self.projection(x)[..., None, :, :]) if self.integration else ar

    def projection(self, x: Numbers) -> Numbers:
        """Return `K` as `(..., m, m)`."""
        block = self.block(x, "integration")
        return block if self.integration == "full" else block[..., None] * np.eye(self.m)

    def differencing(self, x: Array) -> Differencing:
        """Return what takes the levels to the process of one JAX vector."""
        if not self.stationary:
            return Differencing(polynomial=self.block(x, "phi"))
        return Differencing(self.lags, self.projection(x) if self.integration else None)

    def system(self, process: Process, differencing: Differencing) -> kalman.System:
        """Return the state space in which the data are seen."""
        return kalman.state_space(process, differencing, self.aggregation.window(self.process_size))

    @property
    def needs_roots(self) -> bool:
        """Whether the density needs each series' own one-step error, not just standardized ones."""
        return self.shocks.varies and self.m > 1

    def dist(self, x: Numbers) -> InnovationDistribution:
        """Return the innovation distribution, from vectors in the user's units."""
        return self.shocks.dist(x)

    @property
    def student(self) -> bool:
        return "df" in self.keys

    def df(self, x: np.ndarray) -> np.ndarray:
        """Return the degrees of freedom of vectors in the user's units; infinite if normal."""
        return self.block(x, "df") if "df" in self.keys else np.full(x.shape[:-1], np.inf)

    def regression(self, x: Numbers) -> Numbers:
        """Return the coefficients of the `design`, `(..., m, design_width)`.

        With `integration`, the mean `mu` is made of a level `(I - K) mu` and a drift `K mu`.
        """
        mu = self.block(x, "mu").reshape(*x.shape[:-1], self.m, int(self.mean))
        xp, beta = x.__array_namespace__(), self.block(x, "beta")
        if not self.integration:
            return xp.concatenate([mu, beta], axis=-1)
        trend = self.projection(x) @ mu
        return xp.concatenate([mu - trend, trend, beta], axis=-1)

    def regression_blocks(self, coefficients: np.ndarray) -> dict[str, np.ndarray]:
        """Return `mu` and `beta`, from the two side by side."""
        first = int(self.mean)
        return {"mu": coefficients[..., :first].sum(axis=-1), "beta": coefficients[..., first:]}

    def params(self, x: np.ndarray) -> Params:
        """Return vectors as NumPy `Params`, with the seasonal factors multiplied out."""
        phi, theta = self.multiplied(x, AR_KEYS), self.multiplied(x, MA_KEYS)
        mu = self.block(x, "mu").copy() if self.mean else np.zeros((*x.shape[:-1], self.m))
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


@dataclass(frozen=True)
class Widening:
    """Moves arrays between the reduced forms of two structures."""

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
