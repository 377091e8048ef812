"""The values that a series can take: the user's `bounds`, and what the sample has shown."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

Interval = tuple[float | None, float | None]
Bounds = Interval | Mapping[str, Interval | None] | None
_LARGEST_COUNT = 1000  # a mean beyond which rounding would change nothing
_LEAST_RISES = 8  # with no fall, for a series to be a running total
_NEXT_TO_NOTHING = 0.02  # of the mean change


class Support(NamedTuple):
    """One series' limits. `lower` and `upper` are the user's, and later rows may lift the rest."""

    lower: float | None = None
    upper: float | None = None
    is_nonnegative: bool = False
    is_count: bool = False  # whether it is forecast in whole numbers
    largest: float | None = None  # of its values, which limits the mean of a skewed forecast
    total: float | None = None  # the last value of a running total, which never falls

    def learned(self, y: np.ndarray) -> "Support":
        """Return the support with all that a sample shows.

        Steady growth may end, so a series is a running total only if it also stands still at times.
        """
        if not len(y := y[~np.isnan(y)]):
            return self
        is_nonnegative, changes = bool(y.min() >= 0), np.diff(y)
        is_count = is_nonnegative and not (y % 1).any() and y.mean() < _LARGEST_COUNT
        is_total = (changes > 0).sum() >= _LEAST_RISES
        is_total = is_total and 0 <= changes.min() <= _NEXT_TO_NOTHING * changes.mean()
        total = float(y[-1]) if is_total else None
        largest = float(y.max()) if is_nonnegative else None
        return Support(*self[:2], is_nonnegative, bool(is_count), largest, total)

    def after(self, y: np.ndarray) -> "Support":
        """Return the support without the limits that these later values belie."""
        if not len(y := y[~np.isnan(y)]):
            return self
        is_nonnegative = self.is_nonnegative and bool(y.min() >= 0)
        is_count = self.is_count and is_nonnegative and not (y % 1).any()
        largest = None if self.largest is None else max(self.largest, float(y.max()))
        is_total = self.total is not None and np.diff(y, prepend=self.total).min() >= 0
        total = float(y[-1]) if is_total else None
        return Support(*self[:2], is_nonnegative, is_count, largest, total)

    @property
    def bounds(self) -> tuple[float, float]:
        """The user's bounds, with an infinity for an open side."""
        lower, upper = self[:2]
        return -np.inf if lower is None else lower, np.inf if upper is None else upper

    def check(self, y: np.ndarray, name: str, argument: str = "y") -> None:
        """Raise if a value is outside the bounds."""
        lower, upper = self.bounds
        if (bad := (y < lower) | (y > upper)).any():
            raise ValueError(
                f"{name!r} is {y[bad][0]:.12g} in row {bad.argmax()} of {argument} (counting from "
                f"0), which is outside bounds={self.interval}"
            )

    @property
    def interval(self) -> str:
        """The bounds as a user writes them."""
        return "({}, {})".format(*("None" if x is None else f"{x:.12g}" for x in self[:2]))


def by_series(argument: str, value: Any, series: Sequence[str]) -> list[Any]:
    """Return each series' entry of an argument that is one for all, or a dict by name."""
    if not isinstance(value, Mapping):
        return [value] * len(series)
    given = {str(name): own for name, own in value.items()}
    if unknown := [name for name in given if name not in series]:
        raise ValueError(f"{argument} names {unknown[0]!r}, but y has {', '.join(series)}")
    return [given.get(name) for name in series]


def checked_bounds(bounds: Bounds, series: Sequence[str]) -> tuple[Support, ...]:
    """Return each series' support, as far as the argument `bounds` says it."""
    return tuple(map(_checked_interval, by_series("bounds", bounds, series)))


def _checked_interval(pair: Any) -> Support:
    if pair is None:
        return Support()
    is_pair = isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2
    if is_pair and all(x is None or (isinstance(x, Real) and type(x) is not bool) for x in pair):
        lower, upper = Support(*pair).bounds
        if lower < upper:
            sides = [float(x) if np.isfinite(x) else None for x in (lower, upper)]
            return Support(sides[0], sides[1])
    raise ValueError(
        "bounds must be (lower, upper) with lower < upper and None for an open side, or a dict of "
        f"those by series, not {pair!r}"
    )
