"""`aggregate`: series that are seen only as weighted sums of their latest rows."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._core.kalman import Window
from .._core.linalg import Numbers
from .._core.params import checked_choice

Aggregate = Mapping[Hashable, ArrayLike]
NAMED_WEIGHTS = ("sum", "mean", "growth")
_ITSELF = (1.0,)


def series_position(key: object, series: Sequence[str], argument: str) -> int:
    """Return the position that a name or a position stands for. An integer is never a name."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        if -len(series) <= key < len(series):
            return int(key) % len(series)
    elif str(key) in series:
        return series.index(str(key))
    raise ValueError(
        f"{argument} has {key!r}, which is neither one of the series "
        f"{', '.join(map(repr, series))} nor a position below {len(series)}"
    )


@dataclass(frozen=True)
class Aggregation:
    """Column `j` of the data is `sum_k weights[j][k] series_j(t - k)`.

    Without any `weights` it is false, and every series is seen as it is.
    """

    weights: tuple[tuple[float, ...], ...] = ()

    def __bool__(self) -> bool:
        return bool(self.weights)

    @cached_property
    def columns(self) -> list[int]:
        """The series that are not seen as they are."""
        return [j for j, own in enumerate(self.weights) if own != _ITSELF]

    @cached_property
    def reach(self) -> int:
        """The longest lag in any sum."""
        return max(map(len, self.weights), default=1) - 1

    @cached_property
    def remembered(self) -> list[tuple[int, int]]:
        """The series and the lag of each earlier value that a filter must carry."""
        return [(j, lag) for j, own in enumerate(self.weights) for lag in range(1, len(own))]

    @cached_property
    def _by_lag(self) -> np.ndarray:
        """The weights as `(reach + 1, m)`."""
        return np.array([np.pad(own, (0, self.reach + 1 - len(own))) for own in self.weights]).T

    @property
    def totals(self) -> np.ndarray | float:
        """What each column shows of a series that stays at 1."""
        return self._by_lag.sum(axis=0) if self else 1.0

    def of(self, values: Numbers) -> Numbers:
        """Return what is seen of series `(..., rows, m)` that are zero before their first row."""
        if not self:
            return values
        xp, rows = values.__array_namespace__(), values.shape[-2]
        before = xp.zeros((*values.shape[:-2], self.reach, values.shape[-1]), values.dtype)
        padded = xp.concatenate([before, values], axis=-2)
        terms = [w * padded[..., k : k + rows, :] for k, w in enumerate(self._by_lag[::-1])]
        return sum(terms[1:], terms[0])

    def reaches_back(self, rows: int) -> np.ndarray:
        """Return which cells, `(rows, m)`, are sums that begin before the first row."""
        return np.arange(rows)[:, None] < [len(own) - 1 for own in self.weights or [_ITSELF]]

    def window(self, size: int) -> Window | None:
        """Return how a filter sees a state of this `size`, once the `remembered` values follow."""
        if not self:
            return None
        places = {(j, 0): j for j in range(len(self.weights))}
        places |= {value: size + i for i, value in enumerate(self.remembered)}
        identity = np.eye(size + len(self.remembered))
        observation = [
            np.array(own) @ identity[[places[j, lag] for lag in range(len(own))]]
            for j, own in enumerate(self.weights)
        ]
        sources = np.array([places[j, lag - 1] for j, lag in self.remembered], int)
        return Window(np.array(observation), identity[sources])

    def latest(self, values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Return what is `remembered` after `lengths` rows of `(members, rows, m)` values."""
        series, lags = np.array(self.remembered, int).reshape(-1, 2).T
        rows = lengths[:, None] - lags
        return np.where(rows < 0, 0, values[np.arange(len(values))[:, None], rows.clip(0), series])

    def as_levels(self, y: np.ndarray) -> np.ndarray:
        """Return each sum in `(members, rows, m)` as an average, in the middle row of its span.

        The first `reach` rows must be empty.
        """
        levels = y / self.totals if self else y
        for j in self.columns:
            sizes = np.abs(self.weights[j])
            middle = round(np.average(range(len(sizes)), weights=sizes))
            levels[..., j] = np.roll(levels[..., j], -middle, axis=1)
        return levels


def with_weights(
    aggregate: Aggregate | None, series: Sequence[str], y: np.ndarray | None
) -> Aggregate | None:
    """Replace `"sum"`, `"mean"` and `"growth"` by their weights, for the data `y`."""
    if not isinstance(aggregate, Mapping) or y is None:
        return aggregate
    found = dict(aggregate)
    for key, name in ((key, name) for key, name in aggregate.items() if isinstance(name, str)):
        checked_choice(f"aggregate[{key!r}], if it is no list of weights,", name, NAMED_WEIGHTS)
        rows = np.flatnonzero(~np.isnan(y[:, series_position(key, series, "aggregate")]))
        if (span := np.gcd.reduce(np.diff(rows))) < 2:
            raise ValueError(
                f"aggregate[{key!r}] is {name!r}, but that column's values are not a fixed number "
                "of rows apart: put each in the last row of its period, as combine does, or give "
                "the weights"
            )
        ones = np.ones(span)
        named = {"sum": ones, "mean": ones / span, "growth": np.convolve(ones, ones) / span}
        found[key] = named[name]
    return found


def checked_aggregation(aggregate: Aggregate | None, series: Sequence[str]) -> Aggregation:
    """Return what the argument `aggregate` asks for."""
    if not isinstance(aggregate, Mapping | None):
        raise ValueError(
            f"aggregate must be a dict, such as {{{series[0]!r}: [1, 1, 1]}}, not {aggregate!r}"
        )
    weights: dict[int, tuple[float, ...]] = {}
    for key, given in (aggregate or {}).items():
        j = series_position(key, series, "aggregate")
        if j in weights:
            raise ValueError(f"aggregate has two entries for {series[j]!r}")
        weights[j] = _checked_weights(given, f"aggregate[{key!r}]")
    every = tuple(weights.get(j, _ITSELF) for j in range(len(series)))
    return Aggregation(every if set(every) != {_ITSELF} else ())


def _checked_weights(given: ArrayLike, label: str) -> tuple[float, ...]:
    try:
        weights = np.array(given, float)
    except (TypeError, ValueError):
        weights = np.array(np.nan)
    if weights.ndim != 1 or not len(weights) or not np.isfinite(weights).all():
        raise ValueError(
            f"{label} must be a list of finite weights, latest row first, such as [1, 1, 1] for a "
            f"sum of three rows, not {given!r}"
        )
    if abs(weights.sum()) <= 1e-10 * np.abs(weights).sum():
        raise ValueError(
            f"the weights in {label} add up to zero, so they would hide the level of the series"
        )
    return tuple(np.trim_zeros(weights, "b").tolist())


def roughened(aggregation: Aggregation, w: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return `(members, rows, m)` series with seeded noise in each aggregated column.

    Straight lines would pass for a persistent series with tiny shocks, and mislead both the starts
    and the prior of `shrink`. The size of the shocks is read from an autoregression at the span of
    the sum: over it, an average of white noise shrinks by `sqrt(span)`, and a random walk's step
    grows by as much.
    """
    if not aggregation:
        return w
    w, live = w.copy(), np.arange(w.shape[1]) < lengths[:, None]
    for j in aggregation.columns:
        span = len(aggregation.weights[j])
        column = w[..., j] * live
        squares = np.maximum((column**2).sum(axis=1), 1e-300)
        rho = ((column[:, span:] * column[:, :-span]).sum(axis=1) / squares).clip(0, 1)
        size = np.sqrt(squares / lengths * (1 - rho**2)) * span ** (0.5 - rho)
        noise = np.random.default_rng([0, j]).standard_normal(w.shape[1])
        w[..., j] += size[:, None] * noise * live
    return w
